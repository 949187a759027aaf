//! A fixed-size array that cannot panic.

use crate::error::Result;
use crate::list::{self, List};
use core::ops::Range;

/// Stands for no cell in a table of cell numbers.
pub const NO_CELL: u32 = u32::MAX;

/// Entries start blank. Outside the table they read as blank and ignore writes.
pub struct Lookup<T> {
    entries: List<T>,
    blank: T,
}

impl<T: Copy> Lookup<T> {
    pub fn new(len: u32, blank: T) -> Result<Self> {
        Ok(Self { entries: list::filled(len as usize, blank)?, blank })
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
        if let Some(entry) = self.entries.get_mut(index as usize) {
            *entry = change(*entry);
        }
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
        let entries = self.entries.get_mut(range.start as usize..range.end as usize);
        entries.unwrap_or_default().fill(self.blank);
    }

    pub fn entries(&self) -> &[T] {
        &self.entries
    }
}
