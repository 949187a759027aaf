// SPDX-License-Identifier: GPL-2.0
//! Gets the old content of some cells: reads the survivors among them and decodes the rest.

use super::decoder::{expand, Decoder, Recipe};
use super::{Program, Steps, Undecodable};
use crate::bits::{ones, Bits};
use crate::code::{count_ones, or_into, set_bits, Code, EquationSet};
use crate::list::NoMemory;

/// Up to this many lost cells, saving reads is worth summing each from the survivors anew.
const MAX_DIRECT_CELLS: usize = 4;

/// The first buffer that decoding may use for itself. Encoding has those before it.
pub(super) fn first_temporary(code: &Code) -> usize {
    2 * code.cells() + code.sharing().sum_count()
}

pub(super) fn temporaries(code: &Code) -> usize {
    code.equation_count().max(code.sharing().sum_count())
}

/// Enough sources for any decoding by syndromes, and for chains after a few dense steps.
pub(super) fn source_room(code: &Code) -> usize {
    let equations = code.equation_count();
    let members: usize = (0..equations).map(|equation| count_ones(code.members(equation))).sum();
    members + equations * equations + MAX_DIRECT_CELLS * code.cells()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Decoding {
    /// Nothing wanted is lost.
    Plain,
    /// Each cell from survivors and cells recovered before it: the fewest XORs.
    Chained,
    /// Each cell from survivors alone, so that those which cancel along a chain are not read.
    Direct,
    /// The survivors of each equation are summed first. It bounds the program for any code.
    Syndromes,
}

pub(super) struct Fetch {
    pub wanted: Bits,
    /// The cells that are read or decoded.
    needed: Bits,
    other: Bits,
    named: Bits,
    decoding: Decoding,
}

impl Fetch {
    pub fn new(code: &Code) -> Result<Self, NoMemory> {
        let set = || Bits::new(code.cells());
        Ok(Self {
            wanted: set()?,
            needed: set()?,
            other: set()?,
            named: set()?,
            decoding: Decoding::Plain,
        })
    }

    /// Chooses how to get the wanted cells, and returns how many reads that takes.
    pub fn choose(&mut self, code: &Code, decoder: &Decoder) -> Result<usize, Undecodable> {
        // Sets made for a smaller code would drop cells as they are copied and combined.
        let room = self.wanted.words().len().min(decoder.lost.words().len()) * 64;
        if room < code.cells() || self.wanted.has_overflowed() {
            return Err(Undecodable);
        }
        self.needed.copy_from(&self.wanted);
        self.decoding = Decoding::Plain;
        if !self.wanted.meets(&decoder.lost) {
            return Ok(self.needed.count());
        }
        if self.wanted.meets(&decoder.undecodable) {
            return Err(Undecodable);
        }
        self.decoding = Decoding::Chained;
        let (mut sources, mut has_chain) = (0, false);
        for recipe in decoder.recipes.iter().rev() {
            if self.needed.has(recipe.cell) {
                expand(code, &recipe.chained, &mut self.named);
                self.needed.union_with(&self.named);
                sources += self.named.count();
                has_chain |= recipe.chained != recipe.direct;
            }
        }
        if sources > decoder.source_room {
            self.take_syndromes(code, decoder);
        }
        if has_chain && recipes_of(decoder, &self.wanted).nth(MAX_DIRECT_CELLS).is_none() {
            self.take_direct_if_cheaper(code, decoder);
        }
        Ok(survivors(&self.needed, decoder))
    }

    fn take_syndromes(&mut self, code: &Code, decoder: &Decoder) {
        self.decoding = Decoding::Syndromes;
        self.needed.copy_from(&self.wanted);
        for equation in self.syndromes(decoder).iter() {
            or_into(self.needed.words_mut(), code.members(equation));
        }
    }

    fn take_direct_if_cheaper(&mut self, code: &Code, decoder: &Decoder) {
        self.other.copy_from(&self.wanted);
        for recipe in recipes_of(decoder, &self.wanted) {
            expand(code, &recipe.direct, &mut self.named);
            self.other.union_with(&self.named);
        }
        if survivors(&self.other, decoder) < survivors(&self.needed, decoder) {
            core::mem::swap(&mut self.needed, &mut self.other);
            self.decoding = Decoding::Direct;
        }
    }

    fn syndromes(&self, decoder: &Decoder) -> EquationSet {
        let mut equations = EquationSet::EMPTY;
        recipes_of(decoder, &self.wanted).for_each(|recipe| equations |= recipe.direct);
        equations
    }

    /// Puts the reads and the decoding of the chosen way in `program`.
    pub fn emit(&mut self, code: &Code, decoder: &Decoder, program: &mut Program) {
        program.reads.copy_from(&self.needed);
        program.reads.subtract(&decoder.lost);
        let steps = &mut program.decode;
        match self.decoding {
            Decoding::Plain => {}
            Decoding::Syndromes => self.emit_syndromes(code, decoder, steps),
            Decoding::Direct => {
                for recipe in recipes_of(decoder, &self.wanted) {
                    emit_sum(code, recipe.cell, &recipe.direct, &mut self.named, steps);
                }
            }
            Decoding::Chained => self.emit_chains(code, decoder, steps),
        }
    }

    fn emit_chains(&mut self, code: &Code, decoder: &Decoder, steps: &mut Steps) {
        let sharing = code.sharing();
        let sums_of = |recipe: &Recipe| match recipe.chained.first() {
            Some(equation) if recipe.chained == EquationSet::only(equation) => {
                sharing.sums_used(equation) & !sharing.sums_holding(recipe.cell)
            }
            _ => 0,
        };
        let (mut seen, mut repeated, mut computed) = (0, 0, 0);
        if sharing.sum_count() > 0 {
            for sums in recipes_of(decoder, &self.needed).map(sums_of) {
                repeated |= seen & sums;
                seen |= sums;
            }
        }
        for recipe in recipes_of(decoder, &self.needed) {
            let sums = if repeated == 0 { 0 } else { repeated & sums_of(recipe) };
            for sum in ones(sums & !computed) {
                sharing.sum(sum).iter().for_each(|&cell| steps.source(cell.into()));
                steps.store(first_temporary(code) + sum);
            }
            computed |= sums;
            ones(sums).for_each(|sum| steps.source(first_temporary(code) + sum));
            expand(code, &recipe.chained, &mut self.named);
            self.named.remove(recipe.cell);
            for &cell in ones(sums).flat_map(|sum| sharing.sum(sum)) {
                self.named.remove(cell.into());
            }
            set_bits(self.named.words()).for_each(|cell| steps.source(cell));
            steps.store(recipe.cell);
        }
    }

    fn emit_syndromes(&self, code: &Code, decoder: &Decoder, steps: &mut Steps) {
        for equation in self.syndromes(decoder).iter() {
            let survivors = set_bits(code.members(equation)).filter(|&c| !decoder.lost.has(c));
            survivors.for_each(|cell| steps.source(cell));
            steps.store(first_temporary(code) + equation);
        }
        for recipe in recipes_of(decoder, &self.wanted) {
            recipe
                .direct
                .iter()
                .for_each(|equation| steps.source(first_temporary(code) + equation));
            steps.store(recipe.cell);
        }
    }
}

fn recipes_of<'a>(decoder: &'a Decoder, cells: &'a Bits) -> impl Iterator<Item = &'a Recipe> {
    decoder.recipes.iter().filter(|recipe| cells.has(recipe.cell))
}

fn survivors(cells: &Bits, decoder: &Decoder) -> usize {
    let words = cells.words().iter().zip(decoder.lost.words());
    words.map(|(cells, lost)| (cells & !lost).count_ones() as usize).sum()
}

fn emit_sum(code: &Code, cell: usize, sum: &EquationSet, named: &mut Bits, steps: &mut Steps) {
    expand(code, sum, named);
    named.remove(cell);
    set_bits(named.words()).for_each(|source| steps.source(source));
    steps.store(cell);
}
