// SPDX-License-Identifier: GPL-2.0
//! Sets of equations, which double as vectors over GF(2).

use super::MAX_PARITY_CELLS;
use crate::bits::bit;
use crate::list::{self, List, NoMemory};
use core::ops::{BitAnd, BitOrAssign, BitXorAssign};
use ecraid_base::Word;

/// Room for every equation that a draft accepts, so that no set drops one.
const WORDS: usize = MAX_PARITY_CELLS.div_ceil(64);

/// A set of equation numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct EquationSet([u64; WORDS]);

impl EquationSet {
    pub const EMPTY: Self = Self([0; WORDS]);

    #[inline]
    pub fn only(equation: usize) -> Self {
        let mut set = Self::EMPTY;
        set.insert(equation);
        set
    }

    /// The equations numbered below `count`.
    pub fn below(count: usize) -> Self {
        Self(core::array::from_fn(|word| bit(count.saturating_sub(word * 64)).wrapping_sub(1)))
    }

    #[inline]
    pub fn has(&self, equation: usize) -> bool {
        self.0.get(equation / 64).is_some_and(|word| word & bit(equation % 64) != 0)
    }

    #[inline]
    pub fn insert(&mut self, equation: usize) {
        if let Some(word) = self.0.get_mut(equation / 64) {
            *word |= bit(equation % 64);
        }
    }

    #[inline]
    pub fn remove(&mut self, equation: usize) {
        if let Some(word) = self.0.get_mut(equation / 64) {
            *word &= !bit(equation % 64);
        }
    }

    #[inline]
    pub fn count(&self) -> usize {
        super::count_ones(&self.0)
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = usize> + '_ {
        super::set_bits(&self.0)
    }

    #[inline]
    pub fn first(&self) -> Option<usize> {
        self.iter().next()
    }

    #[inline]
    pub fn take_last(&mut self) -> Option<usize> {
        let (index, word) = self.0.iter_mut().enumerate().rfind(|(_, word)| **word != 0)?;
        let position = word.ilog2() as usize;
        *word ^= bit(position);
        Some(index * 64 + position)
    }

    /// Whether the sets share an odd number of equations: the dot product of the vectors.
    #[inline]
    pub fn dot(&self, other: &Self) -> bool {
        (*self & *other).0.iter().fold(0, |sum, word| sum ^ word).count_ones() % 2 == 1
    }

    /// Adds `pivot` if this holds `position`: a step of elimination, with no branch to mispredict.
    #[inline]
    pub fn eliminate(&mut self, pivot: &Self, position: usize) {
        let mask = u64::from(self.has(position)).wrapping_neg();
        self.0.iter_mut().zip(pivot.0).for_each(|(mine, theirs)| *mine ^= theirs & mask);
    }
}

impl BitAnd for EquationSet {
    type Output = Self;
    #[inline]
    fn bitand(mut self, other: Self) -> Self {
        self.0.iter_mut().zip(other.0).for_each(|(mine, theirs)| *mine &= theirs);
        self
    }
}

impl BitOrAssign for EquationSet {
    #[inline]
    fn bitor_assign(&mut self, other: Self) {
        super::or_into(&mut self.0, &other.0);
    }
}

impl BitXorAssign for EquationSet {
    #[inline]
    fn bitxor_assign(&mut self, other: Self) {
        super::xor_into(&mut self.0, &other.0);
    }
}

/// A set for each column, worked out when first needed. Threads that race store the same sets.
pub(crate) struct Memo {
    ready: Word,
    sets: List<[Word; WORDS]>,
}

impl Memo {
    pub fn new(columns: usize) -> Result<Self, NoMemory> {
        let sets = list::collect((0..columns).map(|_| core::array::from_fn(|_| Word::new(0))))?;
        Ok(Self { ready: Word::new(0), sets })
    }

    pub fn get(&self, column: usize) -> Option<EquationSet> {
        let words = self.sets.get(column).filter(|_| self.ready.get() != 0)?;
        Some(EquationSet(words.each_ref().map(Word::get)))
    }

    pub fn set(&self, sets: &[EquationSet]) {
        for (words, set) in self.sets.iter().zip(sets) {
            words.iter().zip(set.0).for_each(|(word, value)| word.set(value));
        }
        self.ready.set(1);
    }
}
