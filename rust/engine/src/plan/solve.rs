// SPDX-License-Identifier: GPL-2.0
//! Recovers lost cells along chains, and by a search or elimination over GF(2) where no chain starts.

use super::decoder::{expand, Decoder, Recipe};
use crate::bits::Bits;
use crate::code::{xor_into, Code, EquationSet};
use crate::list::{self, List, NoMemory};

/// With so few equations all their sums are tried, which saves a sixth of a dense code's XORs.
const MAX_SEARCHED_EQUATIONS: usize = 12;

/// The cells of an equation that are not yet recovered.
#[derive(Clone, Copy, Default)]
struct Unknowns {
    count: u16,
    /// The XOR of their numbers, so the cell itself once there is one.
    cells: u16,
}

/// A sum of equations in the elimination.
#[derive(Clone, Copy, Default)]
struct Combination {
    equations: EquationSet,
    pivot: Option<u16>,
    /// It also names an unknown cell that has no combination of its own.
    spoilt: bool,
    names_current: bool,
}

pub(super) struct Solver {
    unknowns: List<Unknowns>,
    sums: List<Combination>,
    named: Bits,
}

impl Solver {
    pub fn new(code: &Code) -> Result<Self, NoMemory> {
        Ok(Self {
            unknowns: list::filled(code.equation_count(), Unknowns::default())?,
            sums: list::filled(code.equation_count(), Combination::default())?,
            named: Bits::new(code.cells())?,
        })
    }

    /// Recovers what the `allowed` equations can. Until then a cell counts as undecodable.
    pub fn solve(&mut self, code: &Code, lost: &Bits, allowed: EquationSet, into: &mut Decoder) {
        self.start(code, lost, allowed, into);
        if into.undecodable.is_empty() {
            return;
        }
        self.eliminate(code, allowed, &into.undecodable);
        // One cell from the elimination is often enough to start a chain, which costs less.
        while let Some((cell, equations)) = self.lightest_sum(&into.undecodable) {
            self.recover(code, cell, equations, into);
            self.follow_chains(code, allowed, into);
        }
    }

    /// The same with every equation, and by a search instead of elimination if they are few.
    pub fn solve_thoroughly(&mut self, code: &Code, lost: &Bits, into: &mut Decoder) {
        let all = EquationSet::below(code.equation_count());
        if code.equation_count() > MAX_SEARCHED_EQUATIONS {
            return self.solve(code, lost, all, into);
        }
        self.start(code, lost, all, into);
        while !into.undecodable.is_empty() {
            let Some((cell, equations)) = self.shortest_sum(code, &into.undecodable) else { break };
            self.recover(code, cell, equations, into);
        }
    }

    fn start(&mut self, code: &Code, lost: &Bits, allowed: EquationSet, into: &mut Decoder) {
        into.lost.copy_from(lost);
        into.undecodable.copy_from(lost);
        into.recipes.truncate(0);
        self.unknowns.fill(Unknowns::default());
        lost.iter().for_each(|cell| self.count(code, cell, 1));
        self.follow_chains(code, allowed, into);
    }

    fn count(&mut self, code: &Code, cell: usize, change: i16) {
        for equation in code.named_in(cell).iter() {
            if let Some(unknowns) = self.unknowns.get_mut(equation) {
                unknowns.count = unknowns.count.wrapping_add_signed(change);
                unknowns.cells ^= cell as u16;
            }
        }
    }

    fn sole_unknown(&self, equation: usize) -> Option<usize> {
        self.unknowns.get(equation).filter(|left| left.count == 1).map(|left| left.cells.into())
    }

    /// Advances all chains a step at a time, so that each cell hangs on the shortest.
    fn follow_chains(&mut self, code: &Code, allowed: EquationSet, into: &mut Decoder) {
        loop {
            let mut ready = EquationSet::EMPTY;
            let starts = allowed.iter().filter(|&equation| self.sole_unknown(equation).is_some());
            starts.for_each(|equation| ready.insert(equation));
            if ready == EquationSet::EMPTY {
                return;
            }
            for equation in code.preferred_equations().filter(|&equation| ready.has(equation)) {
                if let Some(cell) = self.sole_unknown(equation) {
                    self.recover(code, cell, EquationSet::only(equation), into);
                }
            }
        }
    }

    fn recover(&mut self, code: &Code, cell: usize, chained: EquationSet, into: &mut Decoder) {
        expand(code, &chained, &mut self.named);
        let mut direct = chained;
        for earlier in into.recipes.iter().filter(|earlier| self.named.has(earlier.cell)) {
            direct ^= earlier.direct;
        }
        into.undecodable.remove(cell);
        into.add(Recipe { cell, chained, direct });
        self.count(code, cell, -1);
    }

    /// Of all sums of equations that name one `unknown` cell, the one with the fewest cells.
    fn shortest_sum(&mut self, code: &Code, unknown: &Bits) -> Option<(usize, EquationSet)> {
        let mut equations = EquationSet::EMPTY;
        self.named.clear();
        // In Gray code order, each sum differs from the last by one equation.
        let sums = (1..1u32 << code.equation_count()).filter_map(|step| {
            let equation = step.trailing_zeros() as usize;
            equations ^= EquationSet::only(equation);
            xor_into(self.named.words_mut(), code.members(equation));
            let words = self.named.words().iter().zip(unknown.words());
            let unknowns: u32 = words.map(|(named, unknown)| (named & unknown).count_ones()).sum();
            (unknowns == 1).then(|| (self.named.count(), equations))
        });
        let (_, equations) = sums.min_by_key(|&(cells, _)| cells)?;
        expand(code, &equations, &mut self.named);
        Some((self.named.iter().find(|&cell| unknown.has(cell))?, equations))
    }

    /// Gauss-Jordan on the `unknown` cells, keeping only which equations each combination sums.
    fn eliminate(&mut self, code: &Code, allowed: EquationSet, unknown: &Bits) {
        for (sum, equation) in self.sums.iter_mut().zip(code.preferred_equations()) {
            *sum = Combination {
                equations: EquationSet::only(equation) & allowed,
                ..Combination::default()
            };
        }
        for cell in unknown.iter() {
            let column = code.named_in(cell);
            self.sums.iter_mut().for_each(|sum| sum.names_current = sum.equations.dot(&column));
            let free = self.sums.iter_mut().filter(|sum| sum.names_current && sum.pivot.is_none());
            let pivot = free.min_by_key(|sum| sum.equations.count()).map(|sum| {
                (sum.pivot, sum.names_current) = (Some(cell as u16), false);
                sum.equations
            });
            for sum in self.sums.iter_mut().filter(|sum| sum.names_current) {
                match pivot {
                    Some(equations) => sum.equations ^= equations,
                    None => sum.spoilt = true,
                }
            }
        }
    }

    fn lightest_sum(&self, unknown: &Bits) -> Option<(usize, EquationSet)> {
        let clean = self.sums.iter().filter(|sum| !sum.spoilt);
        let solved = clean.filter_map(|sum| Some((usize::from(sum.pivot?), sum.equations)));
        solved.filter(|&(cell, _)| unknown.has(cell)).min_by_key(|(_, sum)| sum.count())
    }
}
