// SPDX-License-Identifier: GPL-2.0
//! SplitMix64, kept here so that no new version of a library changes what a seed means.

use std::ops::Range;

/// Scrambles `word`.
pub fn mix(word: u64) -> u64 {
    let word = word.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

/// A seeded source of choices.
pub struct Random(u64);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(mix(seed))
    }

    pub fn word(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        mix(self.0)
    }

    pub fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.word()) * u128::from(bound)) >> 64) as u64
    }

    pub fn index(&mut self, len: usize) -> usize {
        self.below(len as u64) as usize
    }

    pub fn within(&mut self, range: Range<u64>) -> u64 {
        range.start + self.below(range.end - range.start)
    }

    pub fn one_in(&mut self, count: u64) -> bool {
        self.below(count) == 0
    }

    /// From 1 to `most`, with each order of magnitude about as likely as any other.
    pub fn spread(&mut self, most: u64) -> u64 {
        let shift = self.below(u64::from(most.ilog2()) + 1);
        1 + self.below(most >> shift)
    }

    pub fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.index(items.len())]
    }

    /// The numbers below `count`, in any order.
    pub fn shuffled(&mut self, count: usize) -> Vec<usize> {
        let mut numbers: Vec<_> = (0..count).collect();
        (1..count).for_each(|last| numbers.swap(last, self.index(last + 1)));
        numbers
    }

    /// The position of one of the ones in `mask`.
    pub fn pick_bit(&mut self, mask: u64) -> Option<u8> {
        let skipped = self.index(mask.count_ones() as usize);
        ecraid_engine::bits::ones(mask).nth(skipped).map(|position| position as u8)
    }
}
