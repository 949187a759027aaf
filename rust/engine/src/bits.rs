// SPDX-License-Identifier: GPL-2.0
//! Sets of small numbers.

use crate::list::{self, List, NoMemory};

/// The positions of the ones in `word`, rising.
pub fn ones(mut word: u64) -> impl Iterator<Item = usize> + Clone {
    core::iter::from_fn(move || {
        let position = (word != 0).then(|| word.trailing_zeros() as usize)?;
        word &= word - 1;
        Some(position)
    })
}

/// A word with only bit `position` set, or none if it lies outside the word.
pub fn bit(position: impl Into<usize>) -> u64 {
    match position.into() {
        position @ 0..64 => 1 << position,
        _ => 0,
    }
}

/// A set of numbers below a bound that is fixed when it is made, and rounded up to a multiple of
/// 64. Larger numbers are never in it.
#[derive(Debug, Default, Eq)]
pub struct Bits {
    words: List<u64>,
    overflowed: bool,
}

impl PartialEq for Bits {
    fn eq(&self, other: &Self) -> bool {
        self.words == other.words
    }
}

impl Bits {
    /// An empty set for numbers below `bound`.
    pub fn new(bound: usize) -> Result<Self, NoMemory> {
        Ok(Self { words: list::filled(bound.div_ceil(64), 0)?, overflowed: false })
    }

    /// Whether `number` is in the set.
    #[inline]
    pub fn has(&self, number: usize) -> bool {
        self.words.get(number / 64).is_some_and(|word| word & bit(number % 64) != 0)
    }

    /// Puts `number` in.
    #[inline]
    pub fn insert(&mut self, number: usize) {
        match self.words.get_mut(number / 64) {
            Some(word) => *word |= bit(number % 64),
            None => self.overflowed = true,
        }
    }

    /// Whether [`insert`](Self::insert) has ever dropped a number past the bound. Emptying the set
    /// does not reset this, so one check covers all that was worked out with it.
    #[inline]
    pub(crate) fn has_overflowed(&self) -> bool {
        self.overflowed
    }

    /// Takes `number` out.
    #[inline]
    pub fn remove(&mut self, number: usize) {
        if let Some(word) = self.words.get_mut(number / 64) {
            *word &= !bit(number % 64);
        }
    }

    /// Empties the set.
    #[inline]
    pub fn clear(&mut self) {
        self.words.fill(0);
    }

    /// Whether nothing is in the set.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.words.iter().all(|&word| word == 0)
    }

    /// How many numbers are in the set.
    pub fn count(&self) -> usize {
        self.words.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// The numbers, rising.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = usize> + Clone + '_ {
        let words = self.words.iter().enumerate();
        words.flat_map(|(index, &word)| ones(word).map(move |low| index * 64 + low))
    }

    /// Becomes equal to `other`, as far as the bound allows.
    pub fn copy_from(&mut self, other: &Self) {
        self.clear();
        self.union_with(other);
    }

    /// Adds the numbers of `other`.
    pub fn union_with(&mut self, other: &Self) {
        self.combine(other, |mine, theirs| mine | theirs);
    }

    /// Takes out the numbers of `other`.
    pub fn subtract(&mut self, other: &Self) {
        self.combine(other, |mine, theirs| mine & !theirs);
    }

    /// Whether the sets share a number.
    pub fn meets(&self, other: &Self) -> bool {
        self.words.iter().zip(other.words()).any(|(mine, theirs)| mine & theirs != 0)
    }

    /// The set as words, lowest numbers first.
    #[inline]
    pub fn words(&self) -> &[u64] {
        &self.words
    }

    /// The set as words, lowest numbers first.
    #[inline]
    pub fn words_mut(&mut self) -> &mut [u64] {
        &mut self.words
    }

    fn combine(&mut self, other: &Self, rule: impl Fn(u64, u64) -> u64) {
        for (mine, &theirs) in self.words.iter_mut().zip(other.words()) {
            *mine = rule(*mine, theirs);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Bits;

    #[test]
    fn a_dropped_number_is_remembered() {
        let mut set = Bits::new(64).unwrap();
        set.insert(63);
        assert!(!set.has_overflowed());
        set.insert(64);
        set.clear();
        assert!(set.has_overflowed());
        assert_eq!(set, Bits::new(64).unwrap());
    }
}
