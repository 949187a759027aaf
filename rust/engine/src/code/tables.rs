// SPDX-License-Identifier: GPL-2.0
//! Two-dimensional tables in one allocation, and bit masks as slices of words.

use crate::bits::bit;
use crate::list::{self, List, NoMemory};

/// The positions of the ones in `words`, rising.
#[inline]
pub(crate) fn set_bits(words: &[u64]) -> impl Iterator<Item = usize> + Clone + '_ {
    let (mut words, mut word, mut end) = (words.iter(), 0u64, 0usize);
    core::iter::from_fn(move || {
        while word == 0 {
            word = *words.next()?;
            end += 64;
        }
        let position = end - 64 + word.trailing_zeros() as usize;
        word &= word - 1;
        Some(position)
    })
}

#[inline]
pub(crate) fn count_ones(words: &[u64]) -> usize {
    words.iter().map(|word| word.count_ones() as usize).sum()
}

#[inline]
pub(crate) fn xor_into(target: &mut [u64], source: &[u64]) {
    target.iter_mut().zip(source).for_each(|(mine, theirs)| *mine ^= theirs);
}

#[inline]
pub(crate) fn or_into(target: &mut [u64], source: &[u64]) {
    target.iter_mut().zip(source).for_each(|(mine, theirs)| *mine |= theirs);
}

/// Bit masks of one length.
#[derive(PartialEq, Eq)]
pub(super) struct Matrix {
    mask_words: usize,
    words: List<u64>,
}

impl Matrix {
    pub fn new(rows: usize, mask_bits: usize) -> Result<Self, NoMemory> {
        let mask_words = mask_bits.div_ceil(64);
        Ok(Self { mask_words, words: list::filled(rows * mask_words, 0)? })
    }

    pub fn push(&mut self, row: &[u64]) -> Result<(), NoMemory> {
        row.iter().try_for_each(|&word| self.words.push(word))
    }

    #[inline]
    pub fn row(&self, row: usize) -> &[u64] {
        self.words.get(row * self.mask_words..(row + 1) * self.mask_words).unwrap_or_default()
    }

    pub fn row_mut(&mut self, row: usize) -> &mut [u64] {
        self.words.get_mut(row * self.mask_words..(row + 1) * self.mask_words).unwrap_or_default()
    }

    pub fn has(&self, row: usize, position: usize) -> bool {
        self.row(row).get(position / 64).is_some_and(|word| word & bit(position % 64) != 0)
    }
}

/// Lists of small numbers, each of its own length.
#[derive(Default)]
pub(super) struct Ragged {
    bounds: List<(u32, u32)>,
    items: List<u16>,
}

impl Ragged {
    pub fn push(&mut self, row: impl IntoIterator<Item = usize>) -> Result<(), NoMemory> {
        let start = self.items.len() as u32;
        row.into_iter().try_for_each(|item| self.items.push(item as u16))?;
        self.bounds.push((start, self.items.len() as u32))
    }

    #[inline]
    pub fn row(&self, row: usize) -> &[u16] {
        let bounds = self.bounds.get(row);
        bounds.and_then(|&(start, end)| self.items.get(start as usize..end as usize)).unwrap_or(&[])
    }

    pub fn rows(&self) -> usize {
        self.bounds.len()
    }

    pub fn items(&self) -> usize {
        self.items.len()
    }
}
