//! Sectors of the array that are beyond repair. They hold zeroes, and reading them fails.

use crate::error::Result;
use crate::list::{List, NoMemory};
use crate::wire::{absurd, Reader, Writer};
use core::ops::Range;

/// The most ranges that are kept.
const MAX_RANGES: usize = 4096;
/// The most that are recorded. The rest is room for writes that heal the middle of a range.
const MAX_RECORDED: usize = MAX_RANGES / 2;

/// Ranges that neither overlap nor touch, rising. Changing them never allocates.
pub struct LostRanges(List<Range<u64>>);

impl LostRanges {
    pub(super) const MAX_BYTES: usize = 4 + 16 * MAX_RANGES;

    pub(super) fn new() -> core::result::Result<Self, NoMemory> {
        List::with_capacity(MAX_RANGES).map(Self)
    }

    /// The ranges.
    pub fn list(&self) -> &[Range<u64>] {
        &self.0
    }

    /// Whether any of `sectors` is lost.
    pub fn meets(&self, sectors: &Range<u64>) -> bool {
        let after = self.0.get(self.0.partition_point(|lost| lost.end <= sectors.start));
        after.is_some_and(|lost| lost.start < sectors.end)
    }

    /// Records `sectors` as lost. False if the list is full.
    #[must_use]
    pub fn add(&mut self, sectors: Range<u64>) -> bool {
        let (mut merged, before) = (sectors, self.0.len());
        self.0.retain(|lost| {
            let apart = lost.end < merged.start || merged.end < lost.start;
            if !apart {
                merged = merged.start.min(lost.start)..merged.end.max(lost.end);
            }
            apart
        });
        (self.0.len() < before || before < MAX_RECORDED) && self.insert(merged)
    }

    /// Records that `sectors` were written. False if that needs a range more than the list holds.
    #[must_use]
    pub fn heal(&mut self, sectors: &Range<u64>) -> bool {
        let around = |lost: &Range<u64>| lost.start < sectors.start && sectors.end < lost.end;
        let tail = self.0.iter().find(|lost| around(lost)).map(|lost| sectors.end..lost.end);
        if tail.is_some_and(|tail| !self.insert(tail)) {
            return false;
        }
        self.0.retain(|lost| {
            if lost.start < sectors.start {
                lost.end = lost.end.min(sectors.start);
            } else {
                lost.start = lost.start.max(sectors.end);
            }
            !lost.is_empty()
        });
        true
    }

    pub(super) fn encode(&self, out: &mut Writer<'_>) {
        out.u32(self.0.len() as u32);
        self.0.iter().flat_map(|lost| [lost.start, lost.end]).for_each(|field| out.u64(field));
    }

    pub(super) fn decode(input: &mut Reader<'_>) -> Result<Self> {
        let mut ranges = Self::new()?;
        for _ in 0..input.count(16)? {
            let lost = input.u64()?..input.u64()?;
            let rising = ranges.0.last().is_none_or(|last| last.end < lost.start);
            if lost.is_empty() || !rising || !ranges.insert(lost) {
                return Err(absurd("list of lost sectors"));
            }
        }
        Ok(ranges)
    }

    fn insert(&mut self, range: Range<u64>) -> bool {
        let at = self.0.partition_point(|lost| lost.start < range.start);
        let fits = self.0.len() < MAX_RANGES && self.0.push_within_capacity(range).is_ok();
        if fits {
            (at + 1..self.0.len()).rev().for_each(|later| self.0.swap(later - 1, later));
        }
        fits
    }
}
