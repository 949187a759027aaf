// SPDX-License-Identifier: GPL-2.0
//! Local search over the choices for one column, by swapping one equation for another.

use super::{rows_named, Best, Tally};
use crate::bits::{bit, ones};
use crate::code::{Code, EquationSet, Random};
use crate::list::{self, List, NoMemory};

/// Swaps tried for each pair of a lost cell and a spare equation, if the budget lasts.
const SWAPS_PER_PAIR: usize = 16;

#[derive(Clone, Copy)]
struct Swappable {
    equation: usize,
    /// The lost cells that it names.
    rows: u64,
    /// The chosen equations that sum to the same lost cells, by pivot. It can stand in for any.
    pivots: u64,
}

/// One equation per lost cell, always independent.
pub(super) struct Choice<'a> {
    tally: Tally<'a>,
    /// The equations that name a lost cell, in the code's order of preference.
    candidates: List<Swappable>,
    /// The chosen equations. The place of each in this list is its pivot.
    pivots: List<Option<usize>>,
    plain_reads: usize,
    random: Random,
}

impl<'a> Choice<'a> {
    /// Plain recovery: by rows, where the code has them.
    pub fn new(code: &'a Code, column: usize) -> Result<Self, NoMemory> {
        let candidate =
            |equation| Swappable { equation, rows: rows_named(code, equation, column), pivots: 0 };
        let candidates = code.preferred_equations().map(candidate).filter(|c| c.rows != 0);
        let mut choice = Self {
            tally: Tally::new(code, column)?,
            candidates: list::collect(candidates)?,
            pivots: list::filled(code.rows(), None)?,
            plain_reads: 0,
            random: Random(column as u64),
        };
        choice.take(EquationSet::EMPTY);
        choice.plain_reads = choice.tally.reads();
        Ok(choice)
    }

    pub fn tally(&self) -> &Tally<'a> {
        &self.tally
    }

    pub fn equations(&self) -> EquationSet {
        self.tally.equations()
    }

    pub fn plain_reads(&self) -> usize {
        self.plain_reads
    }

    /// Starts over with as many of `wanted` as are independent, and fills up by preference.
    pub fn take(&mut self, wanted: EquationSet) {
        self.pivots.iter_mut().filter_map(Option::take).for_each(|old| self.tally.toggle(old));
        self.candidates.iter_mut().for_each(|candidate| candidate.pivots = candidate.rows);
        let mut open = u64::MAX;
        for only_wanted in [true, false] {
            for index in 0..self.candidates.len() {
                let Some(&candidate) = self.candidates.get(index) else { continue };
                let Some(pivot) = ones(candidate.pivots & open).next() else { continue };
                if wanted.has(candidate.equation) || !only_wanted {
                    open ^= bit(pivot);
                    self.tally.toggle(candidate.equation);
                    self.install(candidate, pivot);
                }
            }
        }
    }

    fn install(&mut self, incoming: Swappable, pivot: usize) {
        self.pivots.get_mut(pivot).into_iter().for_each(|held| *held = Some(incoming.equation));
        for candidate in self.candidates.iter_mut() {
            let named = (candidate.pivots >> pivot) & 1;
            candidate.pivots ^= (incoming.pivots ^ bit(pivot)) & named.wrapping_neg();
        }
        self.tally.spent += self.candidates.len() / 2;
    }

    /// Moves to the cheapest choice found that reads at most `max_reads`. A swap may raise the
    /// cost by a random amount, up to `heat` at first and half of that in the end.
    pub fn anneal(
        &mut self,
        max_reads: usize,
        budget: usize,
        heat: usize,
        cost: impl Fn(&Tally<'_>) -> usize,
    ) -> Best {
        ecraid_base::breathe();
        let mut best = Best { equations: self.equations(), cost: cost(&self.tally) };
        let mut current = best.cost;
        let spare = self.candidates.len().saturating_sub(self.pivots.len());
        let swaps = SWAPS_PER_PAIR * self.pivots.len() * spare;
        self.tally.spent = 0;
        for swap in 0..swaps {
            let progress = (swap * 256 / swaps).max(self.tally.spent * 256 / budget.max(1));
            let Some((incoming, pivot, outgoing)) = self.pick().filter(|_| progress < 256) else {
                break;
            };
            self.tally.toggle(outgoing);
            self.tally.toggle(incoming.equation);
            let allowance = self.random.below(heat * (512 - progress) / 512);
            match cost(&self.tally) {
                next if next <= current + allowance => {
                    current = next;
                    self.install(incoming, pivot);
                    if self.tally.reads() <= max_reads {
                        best.consider(self.equations(), current);
                    }
                }
                _ => {
                    self.tally.toggle(incoming.equation);
                    self.tally.toggle(outgoing);
                }
            }
        }
        self.take(best.equations);
        best
    }

    /// A spare equation, a pivot that it can take, and the equation now there.
    fn pick(&mut self) -> Option<(Swappable, usize, usize)> {
        let (start, chosen) = (self.random.below(self.candidates.len()), self.equations());
        let (before, after) = self.candidates.split_at_checked(start)?;
        let incoming = *after.iter().chain(before).find(|spare| !chosen.has(spare.equation))?;
        let pivot =
            ones(incoming.pivots).nth(self.random.below(incoming.pivots.count_ones() as usize))?;
        Some((incoming, pivot, (*self.pivots.get(pivot)?)?))
    }
}
