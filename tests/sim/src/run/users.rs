// SPDX-License-Identifier: GPL-2.0
//! Requests of all kinds, sizes and alignments, each checked against the model.

use super::accidents::Accident;
use super::Run;
use crate::model::{overlap, pages, sectors, Meeting};
use crate::random::Random;
use ecraid_engine::host::{Extent, RequestKind};
use std::ops::Range;

/// Most requests fall in a few areas, so that they meet in the same stripes.
const AREAS: usize = 3;
const MAX_REQUEST_SECTORS: u64 = 2048;
const MAX_READ_SECTORS: u64 = 1 << 21;

/// What users ask for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Appetite {
    Reads,
    /// Anything, in whole pages.
    Pages,
    Anything,
}

pub struct Users {
    pub appetite: Appetite,
    /// Where each area starts, in thousandths of the array.
    areas: [u64; AREAS],
    area_sectors: u64,
    /// Requests stay below this sector.
    pub limit: u64,
    depth: usize,
    pause_steps: u64,
    /// One write in so many is durable, and as many flushes come.
    flush_rarity: u64,
    /// One request in so many goes on from the last of the stream.
    stream_rarity: u64,
    stream: Range<u64>,
    /// Of the changes that overlap one in flight, one in so many is made.
    overlap_rarity: u64,
}

impl Users {
    pub fn new(random: &mut Random) -> Self {
        Self {
            appetite: Appetite::Anything,
            areas: [0, random.below(1000), 1000],
            area_sectors: random.pick(&[300, 1500, 5000]),
            limit: 0,
            depth: 1,
            pause_steps: 1,
            flush_rarity: 1,
            stream_rarity: 1,
            stream: 0..8,
            overlap_rarity: 1,
        }
    }

    pub fn change_habits(&mut self, random: &mut Random) {
        self.depth = random.spread(32) as usize;
        self.pause_steps = random.pick(&[1, 4, 15, 300]);
        self.flush_rarity = random.pick(&[3, 10, 100]);
        self.stream_rarity = random.pick(&[1, 2, 20, 20]);
        self.overlap_rarity = random.pick(&[1, 10, 1000, 1000]);
    }

    fn area(&self, index: usize) -> Range<u64> {
        let length = self.area_sectors.min(self.limit);
        let start = (self.limit - length) * self.areas[index] / 1000 / 8 * 8;
        start..start + length
    }

    pub fn pick_sector(&self, random: &mut Random) -> u64 {
        let area = self.area(random.index(AREAS));
        let range = if random.one_in(12) { 0..self.limit } else { area };
        random.within(range)
    }

    fn pick_request(&mut self, random: &mut Random, block_sectors: u64) -> Extent {
        let durable = random.one_in(self.flush_rarity);
        if random.one_in(self.flush_rarity + 2) {
            return Extent { kind: RequestKind::Flush, sector: 0, sectors: 0, durable: false };
        }
        let streams = random.one_in(self.stream_rarity)
            && !random.one_in(8)
            && self.appetite == Appetite::Anything;
        let kind = match random.below(16) {
            _ if self.appetite == Appetite::Reads => RequestKind::Read,
            _ if streams => RequestKind::Write,
            0..=4 => RequestKind::Read,
            5 => RequestKind::Discard,
            6 => RequestKind::WriteZeroes,
            _ => RequestKind::Write,
        };
        let has_data = matches!(kind, RequestKind::Read | RequestKind::Write);
        let most = if has_data { MAX_REQUEST_SECTORS } else { 4 * MAX_REQUEST_SECTORS };
        let unit =
            if self.appetite == Appetite::Pages { 8 } else { random.pick(&[block_sectors, 8]) };
        let (start, length) = match streams && self.stream.end < self.limit && !random.one_in(30) {
            true => (self.stream.end, self.stream.end - self.stream.start),
            false => {
                (self.pick_sector(random) / unit * unit, random.spread(most).next_multiple_of(unit))
            }
        };
        let end = self.limit.min(start + length);
        if streams {
            self.stream = start..end;
        }
        Extent { kind, sector: start, sectors: (end - start) as u32, durable }
    }
}

impl Run {
    pub(super) fn use_array(&mut self) {
        let has_room = self.machine.requests_in_flight() < self.users.depth;
        if has_room && self.random.one_in(self.users.pause_steps) {
            let block_sectors = u64::from(self.block_bytes / 512);
            let extent = self.users.pick_request(&mut self.random, block_sectors);
            if !self.model.overlaps(&extent) || self.random.one_in(self.users.overlap_rarity) {
                self.issue(extent);
            }
        }
    }

    fn issue(&mut self, extent: Extent) {
        let count = if extent.kind == RequestKind::Write { extent.sectors } else { 0 };
        let data: Vec<_> = (0..count).map(|_| self.random.word()).collect();
        let number = if extent.kind == RequestKind::WriteZeroes && self.random.one_in(2) {
            self.count("zeroes that must not unmap");
            self.machine.issue_no_unmap(extent)
        } else {
            self.machine.issue(extent, data.clone())
        };
        if let Some(accident) = self.accident.as_mut().filter(|_| extent.kind != RequestKind::Read)
        {
            accident.changed.extend(Some(pages(&sectors(&extent))).filter(|it| !it.is_empty()));
        }
        match self.model.begin(number, extent, data) {
            Meeting::Nothing => {}
            Meeting::Race => self.count("reads and changes that race"),
            Meeting::Overlap => self.count("changes that overlap in flight"),
        }
    }

    /// A write may be lost from the cache only where it could have failed without one.
    pub(super) fn follow_cache(&mut self) {
        let lines = std::mem::take(&mut self.machine.world().details);
        for line in lines {
            if line.ends_with("back from the flush log") {
                self.count("starts that replay the flush log");
            }
            let Some(range) = line.strip_prefix("lost a write to sectors ") else { continue };
            let (start, end) = range.split_once(" to ").expect("a range");
            let lost = start.parse().expect("a sector")..end.parse().expect("a sector");
            let may_refuse =
                |accident: &Accident| pages(&lost).all(|page| accident.may_refuse.contains(&page));
            let is_excused =
                self.ledger.may_have_lost_data || self.accident.as_ref().is_some_and(may_refuse);
            assert!(is_excused || self.has_outage, "a write to {lost:?} is lost within tolerance");
            self.model.dropped.extend(pages(&lost));
            self.lost_from.get_or_insert(self.model.next_request);
            self.ledger.may_doubt = true;
            self.count("cached writes lost beyond tolerance");
        }
    }

    pub(super) fn end_requests(&mut self) {
        self.follow_cache();
        for request in self.machine.take_ended() {
            self.count(if request.failed {
                "requests failed beyond tolerance"
            } else {
                "requests"
            });
            let awaits_cache = request.extent.kind == RequestKind::Flush || request.extent.durable;
            let is_due = awaits_cache
                && !matches!(request.extent.kind, RequestKind::Read | RequestKind::Discard)
                && self.lost_from.is_some_and(|from| request.number >= from);
            assert!(request.failed || !is_due, "a flush ends well after a write was lost");
            let is_excused = self.has_outage
                || awaits_cache && self.lost_from.is_some()
                || self.ledger.may_have_lost_data
                || self.accident.as_ref().is_some_and(|accident| {
                    let excused = match request.extent.kind {
                        RequestKind::Read => &accident.may_fail,
                        _ => &accident.may_refuse,
                    };
                    excused.range(pages(&sectors(&request.extent))).next().is_some()
                });
            assert!(!request.failed || is_excused, "{:?} fails within tolerance", request.extent);
            // The next start may have other members, and so other parts of an unfinished write.
            self.model.end(&request, !self.read_only && !self.has_outage);
        }
    }

    /// Serves `range`, leaving out what is in `holes`, with requests of `kind`.
    pub(super) fn cover(&mut self, kind: RequestKind, range: Range<u64>, holes: &[Range<u64>]) {
        let mut sector = range.start;
        while sector < range.end {
            let end = range.end.min(sector + 8 * self.random.spread(MAX_REQUEST_SECTORS / 8));
            let mut extent =
                Extent { kind, sector, sectors: (end - sector) as u32, durable: false };
            sector = end;
            if let Some(hole) = holes.iter().find(|hole| overlap(hole, &sectors(&extent))) {
                extent.sectors = hole.start.saturating_sub(extent.sector) as u32;
                sector = hole.end;
            }
            if extent.sectors > 0 {
                self.issue(extent);
            }
        }
        self.drain();
    }

    pub(super) fn flush(&mut self) {
        self.drain();
        self.issue(Extent { kind: RequestKind::Flush, sector: 0, sectors: 0, durable: false });
        self.drain();
    }

    /// Reads all but `holes`. Of a huge array, only what was ever changed and a little more.
    pub(super) fn read_all(&mut self, holes: &[Range<u64>]) {
        let limit = self.users.limit;
        if limit <= MAX_READ_SECTORS {
            return self.cover(RequestKind::Read, 0..limit, holes);
        }
        let any = self.random.below(limit) / 8 * 8;
        let ranges: Vec<_> = self.model.tags.used().chain(Some(any..any + 4096)).collect();
        for range in ranges {
            self.cover(RequestKind::Read, range.start..range.end.min(limit), holes);
        }
    }

    /// Reads the areas.
    pub(super) fn read_back(&mut self) {
        for index in 0..AREAS {
            let area = self.users.area(index);
            self.cover(RequestKind::Read, area.start..area.end / 8 * 8, &[]);
        }
    }
}
