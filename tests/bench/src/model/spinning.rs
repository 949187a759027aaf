// SPDX-License-Identifier: GPL-2.0
//! A 7,200 rpm disk with a write cache, which serves whatever its head reaches first.

use super::{Action, Command, Timing};

const BYTES_PER_S: f64 = 200e6;
const TURN_S: f64 = 60.0 / 7200.0;
const TRACK_BYTES: f64 = BYTES_PER_S * TURN_S;
/// A seek takes the first, and the second times the root of the share of the disk that it crosses.
const SETTLE_S: f64 = 0.001;
const STROKE_S: f64 = 0.014;
const READ_AHEAD_BYTES: u64 = 2 << 20;
const CACHE_BYTES: u64 = 32 << 20;
const CACHE_EXTENTS: usize = 128;
/// An extent in the cache grows no further once it is this long.
const EXTENT_BYTES: u64 = 1 << 20;
/// So that rounding does not cost a turn between two neighbours.
const SLACK_TURNS: f64 = 1e-4;

#[derive(Clone, Copy)]
struct Extent {
    at: u64,
    end: u64,
}

#[derive(Clone, Copy)]
enum Work {
    Queued(usize),
    Cached(usize),
}

#[derive(Default)]
pub struct Spinning {
    bytes: u64,
    queue: Vec<Command>,
    cache: Vec<Extent>,
    cached_bytes: u64,
    /// Where the head's latest work ends, and when.
    head: u64,
    free_s: f64,
    /// Whether that was a read, after which the disk reads on.
    reads_ahead: bool,
    is_busy: bool,
    /// The command that the head serves, unless it empties the cache.
    serving: Option<Command>,
}

/// Zeroes must reach the platter like any data.
fn goes_to_cache(command: &Command) -> bool {
    command.action != Action::Read && !command.fua
}

impl Spinning {
    pub fn new(bytes: u64) -> Self {
        Self { bytes, ..Self::default() }
    }

    fn is_cache_full(&self) -> bool {
        self.cache.len() >= CACHE_EXTENTS || self.cached_bytes >= CACHE_BYTES
    }

    fn keep(&mut self, at: u64, end: u64) {
        let joins =
            |old: &&mut Extent| (old.at..=old.end).contains(&at) && old.end - old.at < EXTENT_BYTES;
        if let Some(old) = self.cache.iter_mut().find(joins) {
            self.cached_bytes += end.saturating_sub(old.end);
            old.end = old.end.max(end);
        } else {
            self.cached_bytes += end - at;
            self.cache.push(Extent { at, end });
        }
    }

    /// Ends what needs no head. As on SATA, nothing passes a flush.
    fn serve_from_cache(&mut self, ended: &mut Vec<Command>) {
        let mut index = 0;
        while let Some(&command) = self.queue.get(index) {
            let (at, end) = (command.at, command.at + command.len);
            let is_served = match command.action {
                Action::Flush if !self.cache.is_empty() => return,
                Action::Flush if self.is_busy && self.serving.is_none() => return,
                Action::Flush => true,
                Action::Read => self.cache.iter().any(|held| held.at <= at && end <= held.end),
                _ if goes_to_cache(&command) && !self.is_cache_full() => {
                    self.keep(at, end);
                    true
                }
                _ => false,
            };
            if is_served {
                ended.push(self.queue.remove(index));
            } else {
                index += 1;
            }
        }
    }

    /// When a transfer at `at` can begin, if the head leaves at `now_s`.
    fn arrival_s(&self, now_s: f64, at: u64, is_read: bool) -> f64 {
        let distance = at.abs_diff(self.head);
        if is_read && self.reads_ahead && at >= self.head && distance < READ_AHEAD_BYTES {
            return self.free_s + distance as f64 / BYTES_PER_S;
        }
        let mut on_track_s = now_s;
        if distance as f64 >= TRACK_BYTES {
            on_track_s += SETTLE_S + STROKE_S * (distance as f64 / self.bytes as f64).sqrt();
        }
        let turns = at as f64 / TRACK_BYTES - on_track_s / TURN_S;
        on_track_s + (turns - (turns + SLACK_TURNS).floor()) * TURN_S
    }

    /// Sends the head to the nearest work. The cache waits for an idle moment, or until it is full.
    fn start(&mut self, now_s: f64) {
        let ahead = self.queue.iter().take_while(|command| command.action != Action::Flush);
        let waiting = ahead.enumerate().filter(|(_, command)| !goes_to_cache(command));
        let queued = waiting.map(|(index, command)| {
            (self.arrival_s(now_s, command.at, command.action == Action::Read), Work::Queued(index))
        });
        let sooner = |a: &(f64, Work), b: &(f64, Work)| a.0.total_cmp(&b.0);
        let mut nearest = queued.min_by(sooner);
        if nearest.is_none() || self.is_cache_full() {
            let cached = self.cache.iter().enumerate().map(|(index, extent)| {
                (self.arrival_s(now_s, extent.at, false), Work::Cached(index))
            });
            nearest = nearest.into_iter().chain(cached).min_by(sooner);
        }
        let Some((begin_s, work)) = nearest else { return };
        let Extent { at, end } = match work {
            Work::Queued(index) => {
                let command = *self.serving.insert(self.queue.remove(index));
                Extent { at: command.at, end: command.at + command.len }
            }
            Work::Cached(index) => {
                let extent = self.cache.remove(index);
                self.cached_bytes -= extent.end - extent.at;
                extent
            }
        };
        self.reads_ahead = self.serving.is_some_and(|command| command.action == Action::Read);
        (self.head, self.is_busy) = (end, true);
        self.free_s = begin_s + (end - at) as f64 / BYTES_PER_S;
    }
}

impl Timing for Spinning {
    fn accept(&mut self, _now_s: f64, command: Command) {
        self.queue.push(command);
    }

    fn advance(&mut self, now_s: f64, ended: &mut Vec<Command>) -> Option<f64> {
        loop {
            // The head goes on from the moment that it came free, however late this call is.
            let mut from_s = now_s;
            if self.is_busy && self.free_s <= now_s {
                ended.extend(self.serving.take());
                (self.is_busy, from_s) = (false, self.free_s);
            }
            self.serve_from_cache(ended);
            if self.is_busy {
                return Some(self.free_s);
            }
            self.start(from_s);
            if !self.is_busy {
                return None;
            }
        }
    }
}
