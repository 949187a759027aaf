// SPDX-License-Identifier: GPL-2.0
//! The list of damage: sectors of the array that are lost or in doubt, and pages of the members
//! that do not hold what parity counts on.

use super::Role;
use crate::error::Result;
use crate::list::{List, NoMemory};
use crate::wire::{absurd, Reader, Writer};
use core::ops::Range;

/// The most ranges that are kept.
const MAX_RANGES: usize = 4096;
/// The most that are recorded. The rest is room for writes that heal the middle of a range.
const MAX_RECORDED: usize = MAX_RANGES / 2;
/// From so many ranges on, those that only inform grow instead of multiplying.
const MAX_EXACT: usize = MAX_RECORDED / 2;
/// A stored number has its [`Mark`] from this bit up, and a member page its role from the next.
const MARK_SHIFT: u32 = 60;
const ROLE_SHIFT: u32 = 48;
const MAX_NUMBER: u64 = (1 << MARK_SHIFT) - 1;

/// What is wrong with a range. The first three count sectors of the array, the others
/// [pages of a role](role_pages).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mark {
    /// Parity counts it as zeroes, and reading it fails until it is written.
    Lost,
    /// It could not be had when last tried. Nothing was changed, so it may come back.
    Unreadable,
    /// It can be read, but may be wrong in a way that no scrub can see.
    Doubtful,
    /// The member holds junk there. Parity has the content.
    Hole,
    /// Parity counts it as zeroes. The member still has the content, should it ever read again,
    /// unless it is a hole too.
    Excluded,
}

impl Mark {
    fn keys(self, range: &Range<u64>) -> Range<u64> {
        let key = |number: u64| (self as u64) << MARK_SHIFT | number.min(MAX_NUMBER);
        key(range.start)..key(range.end)
    }
}

/// How `pages` of the member that holds `role` are numbered under a [`Mark`].
pub(crate) fn role_pages(role: Role, pages: Range<u64>) -> Range<u64> {
    let key = |page: u64| u64::from(role) << ROLE_SHIFT | page.min((1 << ROLE_SHIFT) - 1);
    key(pages.start)..key(pages.end)
}

/// Ranges that neither overlap nor touch, rising. Changing them never allocates.
pub struct LostRanges(List<Range<u64>>);

impl LostRanges {
    pub(super) const MAX_BYTES: usize = 4 + 16 * MAX_RANGES;

    pub(super) fn new() -> core::result::Result<Self, NoMemory> {
        List::with_capacity(MAX_RANGES).map(Self)
    }

    /// The sectors that are lost until they are written.
    pub fn list(&self) -> &[Range<u64>] {
        self.stored(Mark::Lost)
    }

    /// Whether any of `sectors` is lost.
    pub fn meets(&self, sectors: &Range<u64>) -> bool {
        self.has(Mark::Lost, sectors)
    }

    /// Records `sectors` as lost. False if the list is full.
    #[must_use]
    pub fn add(&mut self, sectors: Range<u64>) -> bool {
        self.mark(Mark::Lost, &sectors)
    }

    /// Records that `sectors` were written. False if that needs a range more than the list holds.
    #[must_use]
    pub fn heal(&mut self, sectors: &Range<u64>) -> bool {
        self.unmark(Mark::Unreadable, sectors) & self.unmark(Mark::Lost, sectors)
    }

    /// How many ranges there are, of all kinds.
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn count(&self, mark: Mark) -> usize {
        self.stored(mark).len()
    }

    pub(crate) fn ranges(&self, mark: Mark) -> impl Iterator<Item = Range<u64>> + '_ {
        self.stored(mark).iter().map(|keys| keys.start & MAX_NUMBER..keys.end & MAX_NUMBER)
    }

    /// The first stretch of `range` that has `mark`.
    pub(crate) fn first_in(&self, mark: Mark, range: &Range<u64>) -> Option<Range<u64>> {
        let keys = mark.keys(range);
        let after = self.0.get(self.0.partition_point(|held| held.end <= keys.start))?;
        let shared = after.start.max(keys.start)..after.end.min(keys.end);
        (!shared.is_empty()).then_some(shared.start & MAX_NUMBER..shared.end & MAX_NUMBER)
    }

    /// Whether any of `range` has `mark`.
    pub(crate) fn has(&self, mark: Mark, range: &Range<u64>) -> bool {
        self.first_in(mark, range).is_some()
    }

    /// Whether all of `range` has `mark`.
    pub(crate) fn covers(&self, mark: Mark, range: &Range<u64>) -> bool {
        self.first_in(mark, range).is_some_and(|found| found == *range)
    }

    /// False if the list is full.
    #[must_use]
    pub(crate) fn mark(&mut self, mark: Mark, range: &Range<u64>) -> bool {
        let (mut merged, before) = (mark.keys(range), self.0.len());
        if merged.is_empty() {
            return true;
        }
        let only_informs = matches!(mark, Mark::Unreadable | Mark::Doubtful);
        if only_informs && before >= MAX_EXACT {
            let gap = |held: &&Range<u64>| {
                held.start.saturating_sub(merged.end).max(merged.start.saturating_sub(held.end))
            };
            if let Some(nearest) = self.stored(mark).iter().min_by_key(gap) {
                merged = merged.start.min(nearest.start)..merged.end.max(nearest.end);
            }
        }
        self.0.retain(|held| {
            let apart = held.end < merged.start || merged.end < held.start;
            if !apart {
                merged = merged.start.min(held.start)..merged.end.max(held.end);
            }
            apart
        });
        // Overwriting is the way out of a full list, and an excluded page is a hole meanwhile.
        let has_room =
            before < MAX_RECORDED || mark == Mark::Hole && self.has(Mark::Excluded, range);
        (self.0.len() < before || has_room || only_informs) && self.insert(merged)
    }

    /// False if that needs a range more than the list holds.
    #[must_use]
    pub(crate) fn unmark(&mut self, mark: Mark, range: &Range<u64>) -> bool {
        let keys = mark.keys(range);
        if keys.is_empty() {
            return true;
        }
        let around = |held: &Range<u64>| held.start < keys.start && keys.end < held.end;
        let tail = self.0.iter().find(|held| around(held)).map(|held| keys.end..held.end);
        if tail.is_some_and(|tail| !self.insert(tail)) {
            return false;
        }
        self.0.retain(|held| {
            if held.start < keys.start {
                held.end = held.end.min(keys.start);
            } else {
                held.start = held.start.max(keys.end);
            }
            !held.is_empty()
        });
        true
    }

    /// Takes `mark` off all of `range`, which must reach past every range that it meets, so that
    /// none is split.
    pub(crate) fn unmark_all(&mut self, mark: Mark, range: &Range<u64>) {
        let _cannot_split = self.unmark(mark, range);
    }

    pub(super) fn encode(&self, out: &mut Writer<'_>) {
        out.u32(self.0.len() as u32);
        self.0.iter().flat_map(|held| [held.start, held.end]).for_each(|field| out.u64(field));
    }

    pub(super) fn decode(input: &mut Reader<'_>) -> Result<Self> {
        let mut ranges = Self::new()?;
        for _ in 0..input.count(16)? {
            let keys = input.u64()?..input.u64()?;
            let rising = ranges.0.last().is_none_or(|last| last.end < keys.start);
            let mark = keys.start >> MARK_SHIFT;
            let known = mark <= Mark::Excluded as u64 && keys.end >> MARK_SHIFT == mark;
            if keys.is_empty() || !rising || !known || !ranges.insert(keys) {
                return Err(absurd("list of lost sectors"));
            }
        }
        Ok(ranges)
    }

    fn stored(&self, mark: Mark) -> &[Range<u64>] {
        let before = |mark: u64| self.0.partition_point(|held| held.start >> MARK_SHIFT < mark);
        self.0.get(before(mark as u64)..before((mark as u64).saturating_add(1))).unwrap_or_default()
    }

    #[allow(clippy::arithmetic_side_effects, reason = "the indexes are at most MAX_RANGES")]
    fn insert(&mut self, range: Range<u64>) -> bool {
        let at = self.0.partition_point(|held| held.start < range.start);
        let fits = self.0.len() < MAX_RANGES && self.0.push_within_capacity(range).is_ok();
        if fits {
            (at + 1..self.0.len()).rev().for_each(|later| self.0.swap(later - 1, later));
        }
        fits
    }
}
