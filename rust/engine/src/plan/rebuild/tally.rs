// SPDX-License-Identifier: GPL-2.0
//! Counts the reads of a changing set of equations.

use super::Loads;
use crate::code::{set_bits, Code, EquationSet, MAX_COLUMNS};
use crate::list::{self, List, NoMemory};

#[derive(Clone, Copy)]
struct CellCount {
    /// How many of the equations name the cell.
    equations: u8,
    /// From the lost column.
    distance: u8,
}

pub(super) struct Tally<'a> {
    code: &'a Code,
    equations: EquationSet,
    uses: List<CellCount>,
    /// Distance 0 counts the lost cells themselves.
    loads: Loads,
    named: usize,
    /// Cells visited so far, which is what a search's budget counts.
    pub spent: usize,
}

impl<'a> Tally<'a> {
    pub fn new(code: &'a Code, column: usize) -> Result<Self, NoMemory> {
        let distances =
            (0..code.columns()).map(|other| (other + code.columns() - column) % code.columns());
        let unused = distances.map(|distance| CellCount { equations: 0, distance: distance as u8 });
        let uses = list::collect(unused.flat_map(|cell| core::iter::repeat_n(cell, code.rows())))?;
        let (equations, loads) = (EquationSet::EMPTY, [0; MAX_COLUMNS]);
        Ok(Self { code, equations, uses, loads, named: 0, spent: 0 })
    }

    /// Adds `equation`, or takes it out if it is in.
    pub fn toggle(&mut self, equation: usize) {
        let adding = !self.equations.has(equation);
        self.equations ^= EquationSet::only(equation);
        let (step, unused_before) = if adding { (1, 0) } else { (-1, 1) };
        let members = self.code.members(equation);
        self.spent += members.len() + 8;
        for cell in set_bits(members) {
            let Some(cell) = self.uses.get_mut(cell) else { continue };
            let change = step * i8::from(cell.equations == unused_before);
            cell.equations = cell.equations.wrapping_add_signed(step);
            self.named = self.named.wrapping_add_signed(change.into());
            if let Some(load) = self.loads.get_mut(usize::from(cell.distance)) {
                *load = load.wrapping_add_signed(change.into());
            }
            self.spent += 1;
        }
    }

    pub fn equations(&self) -> EquationSet {
        self.equations
    }

    pub fn loads(&self) -> &Loads {
        &self.loads
    }

    pub fn reads(&self) -> usize {
        self.named - usize::from(self.loads[0])
    }

    /// The sum of the squares of the survivors' loads.
    pub fn squares(&self) -> usize {
        let survivors = self.loads.iter().take(self.code.columns()).skip(1);
        survivors.map(|&load| usize::from(load).pow(2)).sum()
    }
}
