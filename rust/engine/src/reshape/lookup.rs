// SPDX-License-Identifier: GPL-2.0
//! A fixed-size array that cannot panic.

use crate::error;
use crate::error::{Error, Result};
use crate::list::{self, List};
use core::ops::Range;

/// Stands for no cell in a table of cell numbers.
pub const NO_CELL: u32 = u32::MAX;

/// The error for a fault of the planner's own. It is not `Invalid`, which only makes the search
/// pass on to its next candidate.
pub fn planner_fault() -> Error {
    error!(Io, "internal error in planning the reshape")
}

/// Entries start blank, and read as blank past the end. That is right unless a write there was
/// dropped, so whatever is worked out with one must end with [`check`](Self::check).
pub struct Lookup<T> {
    entries: List<T>,
    blank: T,
    overflowed: bool,
}

impl<T: Copy> Lookup<T> {
    pub fn new(len: u32, blank: T) -> Result<Self> {
        Ok(Self { entries: list::filled(len as usize, blank)?, blank, overflowed: false })
    }

    #[inline]
    pub fn at(&self, index: u32) -> T {
        self.entries.get(index as usize).copied().unwrap_or(self.blank)
    }

    #[inline]
    pub fn set(&mut self, index: u32, value: T) {
        self.update(index, |_| value);
    }

    #[inline]
    pub fn update(&mut self, index: u32, change: impl FnOnce(T) -> T) {
        match self.entries.get_mut(index as usize) {
            Some(entry) => *entry = change(*entry),
            None => self.overflowed = true,
        }
    }

    pub fn update_all(&mut self, change: impl Fn(T) -> T) {
        self.entries.iter_mut().for_each(|entry| *entry = change(*entry));
    }

    pub fn swap(&mut self, first: u32, second: u32) {
        let held = self.at(first);
        self.set(first, self.at(second));
        self.set(second, held);
    }

    pub fn clear(&mut self) {
        self.entries.fill(self.blank);
    }

    pub fn clear_range(&mut self, range: Range<u32>) {
        match self.entries.get_mut(range.start as usize..range.end as usize) {
            Some(entries) => entries.fill(self.blank),
            None => self.overflowed = true,
        }
    }

    pub fn entries(&self) -> &[T] {
        &self.entries
    }

    /// Fails if a write has ever fallen past the end.
    pub fn check(&self) -> Result<()> {
        (!self.overflowed).then_some(()).ok_or_else(planner_fault)
    }
}

#[cfg(test)]
mod tests {
    use super::Lookup;

    #[test]
    fn a_dropped_write_fails_every_later_check() {
        let slips: [fn(&mut Lookup<u8>); 3] =
            [|table| table.set(4, 1), |table| table.swap(0, 4), |table| table.clear_range(3..5)];
        for slip in slips {
            let mut table = Lookup::new(4, 0).unwrap();
            table.set(3, table.at(4));
            table.check().unwrap();
            slip(&mut table);
            table.clear();
            table.check().unwrap_err();
        }
    }
}
