// SPDX-License-Identifier: GPL-2.0
//! How each lost cell is recovered.

use crate::bits::Bits;
use crate::code::{xor_into, Code, EquationSet};
use crate::list::{List, NoMemory};

/// Two sums of equations that both give `cell`.
#[derive(Clone, Copy)]
pub(super) struct Recipe {
    pub cell: usize,
    /// Names survivors and the cells of earlier recipes. On a chain it is a single equation.
    pub chained: EquationSet,
    /// Names survivors only.
    pub direct: EquationSet,
}

/// The recovery of one set of lost cells.
pub struct Decoder {
    pub(super) lost: Bits,
    pub(super) undecodable: Bits,
    /// In the order in which they run. Each takes up an equation, which bounds their number.
    pub(super) recipes: List<Recipe>,
    /// The most sources that a program's decoding may have.
    pub(super) source_room: usize,
}

impl Decoder {
    /// A decoder for `code` with nothing lost.
    pub fn new(code: &Code) -> Result<Decoder, NoMemory> {
        Ok(Decoder {
            lost: Bits::new(code.cells())?,
            undecodable: Bits::new(code.cells())?,
            recipes: List::with_capacity(code.equation_count())?,
            source_room: super::fetch::source_room(code),
        })
    }

    /// Becomes equal to `other`, a decoder for the same code.
    pub fn copy_from(&mut self, other: &Decoder) {
        self.lost.copy_from(&other.lost);
        self.undecodable.copy_from(&other.undecodable);
        self.recipes.truncate(0);
        other.recipes.iter().for_each(|&recipe| self.add(recipe));
    }

    /// The cells that cannot be read.
    #[inline]
    pub fn lost(&self) -> &Bits {
        &self.lost
    }

    /// The lost cells that nothing recovers.
    #[inline]
    pub fn undecodable(&self) -> &Bits {
        &self.undecodable
    }

    pub(super) fn add(&mut self, recipe: Recipe) {
        if self.recipes.push_within_capacity(recipe).is_err() {
            self.undecodable.insert(recipe.cell);
        }
    }
}

/// Puts in `cells` those that the sum of `equations` names.
#[inline]
pub(super) fn expand(code: &Code, equations: &EquationSet, cells: &mut Bits) {
    cells.clear();
    equations.iter().for_each(|equation| xor_into(cells.words_mut(), code.members(equation)));
}
