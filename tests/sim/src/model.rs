// SPDX-License-Identifier: GPL-2.0
//! What each sector of the array may hold.

use crate::content::{NumberMap, Tag};
use crate::machine::Ended;
use crate::tags::Tags;
use ecraid_engine::host::{Extent, RequestKind, PAGE_SECTORS};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// Pages of the array.
pub type Pages = BTreeSet<u64>;

/// A change that a crash may still undo.
struct Change {
    /// All that its sectors may hold without it.
    before: Vec<(u64, Tag)>,
    /// The first request that began after it ended.
    ended: Option<u64>,
}

struct Flight {
    extent: Extent,
    /// Of a write.
    data: Vec<Tag>,
    /// Of a read: what the changes that it races have replaced. Of a change: what it and the
    /// changes that it overlaps write there, as they may land in any order.
    rivals: NumberMap<Vec<Tag>>,
}

/// What a request meets in flight.
pub enum Meeting {
    Nothing,
    /// One reads, and the other changes.
    Race,
    /// Both change.
    Overlap,
}

#[derive(Default)]
pub struct Model {
    pub tags: Tags,
    /// What else some sectors may hold, until a read shows which it is.
    others: NumberMap<Vec<Tag>>,
    changes: BTreeMap<u64, Change>,
    in_flight: BTreeMap<u64, Flight>,
    pub next_request: u64,
    /// Pages to which the array has owned up to losing a write. They hold whatever they are found to.
    pub dropped: Pages,
    /// Pages that an accident may have made wrong.
    pub exposed: Pages,
    /// Those of them that were found wrong, for the accident to judge.
    pub wrong: Pages,
}

pub fn sectors(extent: &Extent) -> Range<u64> {
    extent.sector..extent.sector + u64::from(extent.sectors)
}

/// The pages that `sectors` touch.
pub fn pages(sectors: &Range<u64>) -> Range<u64> {
    sectors.start / PAGE_SECTORS..sectors.end.div_ceil(PAGE_SECTORS)
}

pub fn overlap(first: &Range<u64>, second: &Range<u64>) -> bool {
    first.start.max(second.start) < first.end.min(second.end)
}

impl Flight {
    fn reads(&self) -> bool {
        self.extent.kind == RequestKind::Read
    }

    fn new_tag(&self, sector: u64) -> Tag {
        self.data.get((sector - self.extent.sector) as usize).copied().unwrap_or(0)
    }

    fn rivals_in(&self, sector: u64) -> &[Tag] {
        self.rivals.get(&sector).map_or(&[], Vec::as_slice)
    }
}

impl Model {
    /// New sectors hold zeroes.
    pub fn resize(&mut self, sectors: u64) {
        if sectors < self.tags.size_sectors() {
            self.others.retain(|&sector, _| sector < sectors);
            for change in self.changes.values_mut() {
                change.before.retain(|&(sector, _)| sector < sectors);
            }
        }
        self.tags.resize(sectors);
    }

    /// Lets the sectors from `first` on hold zeroes too: a cancelled shrink may have dropped them.
    pub fn may_drop(&mut self, first: u64) {
        let dropped = self.tags.used().flatten().filter(|&sector| sector >= first);
        self.allow(&dropped.map(|sector| (sector, 0)).collect::<Vec<_>>());
    }

    /// Whether `extent` changes sectors that a request in flight changes.
    pub fn overlaps(&self, extent: &Extent) -> bool {
        extent.kind != RequestKind::Read && self.meeting(extent).any(|(_, other)| !other.reads())
    }

    /// The requests in flight that overlap `extent`.
    fn meeting<'a>(&'a self, extent: &'a Extent) -> impl Iterator<Item = (&'a u64, &'a Flight)> {
        self.in_flight
            .iter()
            .filter(|(_, other)| overlap(&sectors(&other.extent), &sectors(extent)))
    }

    pub fn begin(&mut self, number: u64, extent: Extent, data: Vec<Tag>) -> Meeting {
        let mut met: Vec<_> = self.meeting(&extent).map(|(&at, one)| (one.reads(), at)).collect();
        // Changes first, so that the reads learn of all that this one replaces.
        met.sort_unstable();
        let flight = Flight { extent, data, rivals: NumberMap::default() };
        let reads = flight.reads();
        if !reads && extent.kind != RequestKind::Flush {
            self.change(number, &flight);
        }
        self.in_flight.insert(number, flight);
        self.next_request = number + 1;
        let mut meeting = Meeting::Nothing;
        for (other_reads, other) in met {
            match (reads, other_reads) {
                (true, true) => continue,
                (true, false) => self.race(number, other),
                (false, true) => self.race(other, number),
                (false, false) => {
                    self.contend(other, number);
                    meeting = Meeting::Overlap;
                }
            }
            if matches!(meeting, Meeting::Nothing) {
                meeting = Meeting::Race;
            }
        }
        meeting
    }

    fn change(&mut self, number: u64, flight: &Flight) {
        let mut before = Vec::with_capacity(flight.extent.sectors as usize);
        for sector in sectors(&flight.extent) {
            let (new, start) = (flight.new_tag(sector), before.len());
            let old = self.tags.replace(sector, new);
            before.extend((old != new).then_some((sector, old)));
            before.extend(self.others.remove(&sector).into_iter().flatten().map(|o| (sector, o)));
            if flight.extent.kind == RequestKind::Discard {
                self.allow(&before[start..]);
            }
        }
        self.changes.insert(number, Change { before, ended: None });
    }

    fn race(&mut self, read: u64, change: u64) {
        let read = self.in_flight.get_mut(&read).expect("a read");
        let range = sectors(&read.extent);
        for (sector, tag) in
            self.changes[&change].before.iter().filter(|(at, _)| range.contains(at))
        {
            read.rivals.entry(*sector).or_default().push(*tag);
        }
    }

    /// Either change may land last in each sector that they share.
    fn contend(&mut self, earlier: u64, later: u64) {
        let [first, second] = [earlier, later].map(|number| &self.in_flight[&number]);
        let end = sectors(&first.extent).end.min(sectors(&second.extent).end);
        let both: Vec<_> = (first.extent.sector.max(second.extent.sector)..end)
            .flat_map(|sector| [first, second].map(|flight| (sector, flight.new_tag(sector))))
            .collect();
        self.allow(&both);
        for number in [earlier, later] {
            self.changes.get_mut(&number).expect("a change").before.extend(&both);
            let rivals = &mut self.in_flight.get_mut(&number).expect("a request").rivals;
            both.iter().for_each(|&(sector, tag)| rivals.entry(sector).or_default().push(tag));
        }
    }

    /// With `settles`, what a read finds must stay.
    pub fn end(&mut self, request: &Ended, settles: bool) {
        let flight = self.in_flight.remove(&request.number).expect("a request");
        let range = sectors(&request.extent);
        match (request.extent.kind, request.failed) {
            (RequestKind::Read | RequestKind::Flush, true) => {}
            (RequestKind::Read, false) => self.check(request, &flight, settles),
            (RequestKind::Flush, false) => {
                self.changes.retain(|_, change| change.ended.is_none_or(|at| at > request.number));
            }
            (_, true) => {
                let mut change = self.changes.remove(&request.number).expect("a change");
                self.allow(&change.before);
                change.before.extend(range.map(|sector| (sector, flight.new_tag(sector))));
                change.ended = Some(self.next_request);
                self.changes.insert(request.number, change);
            }
            // A discard may do nothing, and so settles no other change.
            (kind, false) if request.extent.durable && kind != RequestKind::Discard => {
                self.changes.remove(&request.number);
                for change in self.changes.values_mut() {
                    change.before.retain(|(sector, tag)| {
                        !range.contains(sector) || flight.rivals_in(*sector).contains(tag)
                    });
                }
            }
            (_, false) => {
                let change = self.changes.get_mut(&request.number).expect("a change");
                change.ended = Some(self.next_request);
            }
        }
    }

    /// Any change that was not flushed may be undone.
    pub fn crash(&mut self) {
        self.in_flight.clear();
        for change in std::mem::take(&mut self.changes).values() {
            self.allow(&change.before);
        }
    }

    /// The pages with changes that a crash may undo.
    pub(crate) fn unflushed(&self) -> impl Iterator<Item = u64> + '_ {
        let sectors = self.changes.values().flat_map(|change| &change.before);
        sectors.map(|&(sector, _)| sector / PAGE_SECTORS)
    }

    /// A clean stop makes every change durable.
    pub fn stop(&mut self) {
        self.changes.clear();
    }

    fn allow(&mut self, contents: &[(u64, Tag)]) {
        for &(sector, tag) in contents {
            let others = self.others.entry(sector).or_default();
            if !others.contains(&tag) {
                others.push(tag);
            }
        }
    }

    fn check(&mut self, read: &Ended, flight: &Flight, settles: bool) {
        for (sector, &found) in sectors(&read.extent).zip(&read.data) {
            let expected = self.tags.get(sector);
            let others = self.others.get(&sector).map_or(&[][..], Vec::as_slice);
            if found == expected && others.is_empty() {
                continue;
            }
            let replaced = flight.rivals_in(sector);
            let is_right =
                found == expected || others.contains(&found) || replaced.contains(&found);
            if !is_right && self.dropped.contains(&(sector / PAGE_SECTORS)) {
                self.allow(&[(sector, found)]);
                continue;
            }
            if self.exposed.contains(&(sector / PAGE_SECTORS)) {
                self.wrong.extend((!is_right).then_some(sector / PAGE_SECTORS));
                continue;
            }
            assert!(
                is_right,
                "wrong data: request {} finds {found:x} in sector {sector}, not {expected:x} or one of {others:x?}",
                read.number
            );
            if settles && replaced.is_empty() {
                self.tags.replace(sector, found);
                self.others.remove(&sector);
            }
        }
    }
}
