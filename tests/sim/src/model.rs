//! What each sector of the array may hold. No two changes in flight overlap.

use crate::content::{NumberMap, Tag};
use crate::machine::Ended;
use ecraid_engine::host::{Extent, RequestKind};
use std::collections::BTreeMap;
use std::ops::Range;

/// A change that a crash may still undo.
struct Change {
    /// All that its sectors may have held before.
    before: Vec<(u64, Tag)>,
    /// The first request that began after it ended.
    ended: Option<u64>,
}

#[derive(Default)]
pub struct Model {
    tags: Vec<Tag>,
    /// What else some sectors may hold, until a read shows which it is.
    others: NumberMap<Vec<Tag>>,
    changes: BTreeMap<u64, Change>,
    in_flight: BTreeMap<u64, Extent>,
    /// For each read in flight, what the changes that it races have replaced.
    raced: BTreeMap<u64, NumberMap<Vec<Tag>>>,
    next_request: u64,
}

pub fn sectors(extent: &Extent) -> Range<u64> {
    extent.sector..extent.sector + u64::from(extent.sectors)
}

pub fn overlap(first: &Range<u64>, second: &Range<u64>) -> bool {
    first.start.max(second.start) < first.end.min(second.end)
}

impl Model {
    pub fn size_sectors(&self) -> u64 {
        self.tags.len() as u64
    }

    /// New sectors hold zeroes.
    pub fn resize(&mut self, sectors: u64) {
        if sectors < self.size_sectors() {
            self.others.retain(|&sector, _| sector < sectors);
            for change in self.changes.values_mut() {
                change.before.retain(|&(sector, _)| sector < sectors);
            }
        }
        self.tags.resize(sectors as usize, 0);
    }

    /// Whether `extent` must wait for a request in flight.
    pub fn conflicts(&self, extent: &Extent) -> bool {
        let mut met = self.meeting(extent);
        extent.kind != RequestKind::Read && met.any(|(_, kind)| kind != RequestKind::Read)
    }

    /// The requests in flight that overlap `extent`.
    fn meeting<'a>(&'a self, extent: &'a Extent) -> impl Iterator<Item = (u64, RequestKind)> + 'a {
        let met =
            self.in_flight.iter().filter(|(_, other)| overlap(&sectors(other), &sectors(extent)));
        met.map(|(&number, other)| (number, other.kind))
    }

    /// Tells whether the request races another, of which just one reads.
    pub fn begin(&mut self, number: u64, extent: Extent, data: &[Tag]) -> bool {
        let reads = extent.kind == RequestKind::Read;
        let rivals =
            self.meeting(&extent).filter(|&(_, kind)| (kind == RequestKind::Read) != reads);
        let rivals: Vec<_> = rivals.map(|(rival, _)| rival).collect();
        self.in_flight.insert(number, extent);
        self.next_request = number + 1;
        if !matches!(extent.kind, RequestKind::Read | RequestKind::Flush) {
            self.change(number, extent, data);
        }
        for &rival in &rivals {
            let (read, change) = if reads { (number, rival) } else { (rival, number) };
            let replaced = self.raced.entry(read).or_default();
            for &(sector, tag) in &self.changes[&change].before {
                replaced.entry(sector).or_default().push(tag);
            }
        }
        !rivals.is_empty()
    }

    fn change(&mut self, number: u64, extent: Extent, data: &[Tag]) {
        let mut before = Vec::with_capacity(extent.sectors as usize);
        for (index, sector) in sectors(&extent).enumerate() {
            let new = data.get(index).copied().unwrap_or(0);
            let start = before.len();
            let old = std::mem::replace(&mut self.tags[sector as usize], new);
            before.extend((old != new).then_some((sector, old)));
            before.extend(self.others.remove(&sector).into_iter().flatten().map(|o| (sector, o)));
            if extent.kind == RequestKind::Discard {
                self.allow(&before[start..]);
            }
        }
        self.changes.insert(number, Change { before, ended: None });
    }

    /// With `settles`, what a read finds must stay.
    pub fn end(&mut self, request: &Ended, settles: bool) {
        self.in_flight.remove(&request.number);
        let raced = self.raced.remove(&request.number).unwrap_or_default();
        match (request.extent.kind, request.failed) {
            (RequestKind::Read | RequestKind::Flush, true) => {}
            (RequestKind::Read, false) => self.check(request, &raced, settles),
            (RequestKind::Flush, false) => {
                self.changes.retain(|_, change| change.ended.is_none_or(|at| at > request.number));
            }
            (_, true) => {
                let mut change = self.changes.remove(&request.number).expect("a change");
                self.allow(&change.before);
                let new = sectors(&request.extent).map(|at| (at, self.tags[at as usize]));
                change.before.extend(new);
                change.ended = Some(self.next_request);
                self.changes.insert(request.number, change);
            }
            (_, false) if request.extent.durable => {
                self.changes.remove(&request.number);
                let range = sectors(&request.extent);
                for change in self.changes.values_mut() {
                    change.before.retain(|(sector, _)| !range.contains(sector));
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
        self.raced.clear();
        for change in std::mem::take(&mut self.changes).values() {
            self.allow(&change.before);
        }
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

    fn check(&mut self, read: &Ended, raced: &NumberMap<Vec<Tag>>, settles: bool) {
        for (sector, &found) in sectors(&read.extent).zip(&read.data) {
            let expected = &mut self.tags[sector as usize];
            let others = self.others.get(&sector).map_or(&[][..], Vec::as_slice);
            let replaced = raced.get(&sector).map_or(&[][..], Vec::as_slice);
            assert!(
                found == *expected || others.contains(&found) || replaced.contains(&found),
                "wrong data: request {} finds {found:x} in sector {sector}, not {expected:x} or one of {others:x?}",
                read.number
            );
            if settles && !others.is_empty() && replaced.is_empty() {
                *expected = found;
                self.others.remove(&sector);
            }
        }
    }
}
