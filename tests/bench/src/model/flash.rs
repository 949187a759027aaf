// SPDX-License-Identifier: GPL-2.0
//! A SATA flash disk with a volatile write cache. It never stops to collect garbage.

use super::{Action, Command, Timing};

const LINK_BYTES_PER_S: f64 = 500e6;
const PROGRAM_BYTES_PER_S: f64 = 400e6;
const CACHE_BYTES: f64 = (32 << 20) as f64;
/// A read holds one of the dies this long before its data crosses the link.
const READ_S: f64 = 80e-6;
const DIES: usize = 8;
/// For a write to the cache, a flush with nothing to do, or a change of the map: zeroes or a discard.
const COMMAND_S: f64 = 20e-6;
/// What a flush or FUA costs once the cache is empty.
const COMMIT_S: f64 = 500e-6;

#[derive(Default)]
pub struct Flash {
    /// When the link, each die and the cache have done all that was accepted.
    link_s: f64,
    dies_s: [f64; DIES],
    programmed_s: f64,
    /// When all that was accepted is durable, if a flush has been asked for since.
    flushed_s: Option<f64>,
    ends: Vec<(f64, Command)>,
}

impl Flash {
    fn transfer(&mut self, from_s: f64, bytes: u64) -> f64 {
        self.link_s = self.link_s.max(from_s) + bytes as f64 / LINK_BYTES_PER_S;
        self.link_s
    }

    fn end_s(&mut self, now_s: f64, command: Command) -> f64 {
        let taken_s = match command.action {
            Action::Read => {
                self.dies_s.sort_unstable_by(f64::total_cmp);
                self.dies_s[0] = self.dies_s[0].max(now_s) + READ_S;
                return self.transfer(self.dies_s[0], command.len);
            }
            Action::Flush => {
                let commit_s = self.programmed_s.max(now_s) + COMMIT_S;
                return self.flushed_s.get_or_insert(commit_s).max(now_s + COMMAND_S);
            }
            Action::Write => {
                let has_room_s = self.programmed_s - CACHE_BYTES / PROGRAM_BYTES_PER_S;
                let taken_s = self.transfer(now_s.max(has_room_s), command.len);
                self.programmed_s =
                    self.programmed_s.max(taken_s) + command.len as f64 / PROGRAM_BYTES_PER_S;
                taken_s
            }
            Action::Zero | Action::Discard => now_s,
        };
        if command.fua {
            return self.programmed_s.max(taken_s) + COMMIT_S;
        }
        self.flushed_s = None;
        taken_s + COMMAND_S
    }
}

impl Timing for Flash {
    fn accept(&mut self, now_s: f64, command: Command) {
        let end_s = self.end_s(now_s, command);
        self.ends.push((end_s, command));
    }

    fn advance(&mut self, now_s: f64, ended: &mut Vec<Command>) -> Option<f64> {
        ended.extend(self.ends.iter().filter(|end| end.0 <= now_s).map(|end| end.1));
        self.ends.retain(|end| end.0 > now_s);
        self.ends.iter().map(|end| end.0).reduce(f64::min)
    }
}
