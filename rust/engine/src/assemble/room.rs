// SPDX-License-Identifier: GPL-2.0
//! Finds a new array the room for its checksums.

use crate::format::{Frame, SumTable};

/// The most that checksums take of the capacity, in thousandths, while the log can give the rest.
const SHARE: u64 = 3;

/// What the members of a new array offer.
pub(super) struct Room {
    pub frame: Frame,
    pub disk_pages: u64,
    pub slot_pages: u64,
    pub roles: u64,
    pub tolerance: usize,
}

impl Room {
    /// The frame and the bands of an array that would have `most` bands without checksums, and must
    /// have `least`. If nothing else helps, they take of the slack that lets a smaller disk replace one.
    pub fn divide(&self, least: u64, most: u64) -> Option<(Frame, u64)> {
        let cheap = most.saturating_mul(SHARE).saturating_sub(1) / 1000;
        let usable = self.frame.usable_pages(self.disk_pages);
        let whole = self.disk_pages.saturating_sub(self.frame.overhead_pages());
        let fits = |bands: u64, pages: u64, from_log: bool| {
            let lacking = self.needed_pages(bands).saturating_sub(pages);
            let frame =
                self.frame.with_shorter_log(lacking).filter(|_| from_log || lacking == 0)?;
            (bands >= least.max(1)).then_some((frame, bands))
        };
        let fewest = most.saturating_sub(cheap);
        // The table takes less than a tenth, so the search for more room ends soon.
        let fewer = fewest.saturating_sub(most / 10).saturating_sub(2)..=fewest;
        (fewest..=most)
            .rev()
            .find_map(|bands| fits(bands, usable, false))
            .or_else(|| fewer.rev().find_map(|bands| fits(bands, usable, true)))
            .or_else(|| [false, true].into_iter().find_map(|log| fits(least, whole, log)))
    }

    fn needed_pages(&self, bands: u64) -> u64 {
        let slots_end = bands.saturating_add(1).saturating_mul(self.slot_pages);
        let table = SumTable::new(0, slots_end, self.roles, self.tolerance);
        slots_end.saturating_add(table.reserved_pages())
    }
}
