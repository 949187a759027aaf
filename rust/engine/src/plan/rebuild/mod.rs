// SPDX-License-Identifier: GPL-2.0
//! Chooses the equations that rebuild a column with the fewest reads, then the most even load.
//!
//! A choice is one equation per lost cell, independent over the lost column. Equations that cross
//! share their reads, which is what RDOR exploits.

mod anneal;
mod exact;
mod tally;

use super::solve::Solver;
use super::Decoder;
use crate::bits::Bits;
use crate::code::{Code, EquationSet, MAX_COLUMNS};
use crate::ensure;

use crate::list::{self, List, NoMemory};
use anneal::Choice;
use tally::Tally;

/// Strips up to this tall are searched exhaustively, as far as the budget goes.
const EXACT_ROWS: usize = 13;
/// What each stage may spend on all the columns of a code together, in cells visited.
const STAGE_BUDGET: usize = 8_000_000;
/// How far apart the survivors' loads may be over a rotation before reads are given up for it.
const SPREAD_PERCENT: usize = 3;
const LEVELLING_ROUNDS: usize = 4;

/// Reads by distance from the lost column. As stripes rotate, each distance stays on one disk.
type Loads = [u16; MAX_COLUMNS];

/// The best choice found for a column.
#[derive(Clone, Copy)]
struct Best {
    equations: EquationSet,
    cost: usize,
}

impl Best {
    fn consider(&mut self, equations: EquationSet, cost: usize) {
        if cost < self.cost {
            *self = Best { equations, cost };
        }
    }
}

impl Decoder {
    /// The recovery of all of `column` with the fewest reads, and then the most even load.
    ///
    /// The first call on a code searches for all its columns, and later calls are quick.
    pub fn for_rebuild(code: &Code, column: usize) -> crate::error::Result<Decoder> {
        ensure!(column < code.columns(), Invalid, "the code has no such column");
        if code.rebuild_memo().get(column).is_none() {
            code.rebuild_memo().set(&search(code)?);
        }
        let allowed = code.rebuild_memo().get(column).unwrap_or_default();
        let mut lost = Bits::new(code.cells())?;
        (0..code.rows()).for_each(|row| lost.insert(column * code.rows() + row));
        let mut decoder = Decoder::new(code)?;
        Solver::new(code)?.solve(code, &lost, allowed, &mut decoder);
        Ok(decoder)
    }
}

fn search(code: &Code) -> Result<List<EquationSet>, NoMemory> {
    let mut choices = list::try_collect((0..code.columns()).map(|c| fewest_reads(code, c)))?;
    if code.rows() > EXACT_ROWS {
        level(code, &mut choices)?;
    }
    list::collect(choices.iter().map(Choice::equations))
}

/// Reads first. With those equal, the sum of squares is least when the load is most even.
fn own_cost(tally: &Tally<'_>) -> usize {
    tally.reads() * READ_COST + tally.squares()
}

/// More than any sum of squares.
const READ_COST: usize = 1 << 18;

fn fewest_reads(code: &Code, column: usize) -> Result<Choice<'_>, NoMemory> {
    let budget = STAGE_BUDGET / code.columns();
    let mut choice = Choice::new(code, column)?;
    let mut best = Best { equations: choice.equations(), cost: own_cost(choice.tally()) };
    for squares in [true, false] {
        choice.take(residue_pattern(code, column, squares));
        best.consider(choice.equations(), own_cost(choice.tally()));
    }
    choice.take(best.equations);
    best = choice.anneal(usize::MAX, budget, 2 * READ_COST, own_cost);
    if code.rows() <= EXACT_ROWS {
        exact::improve(code, column, 4 * budget, &mut best)?;
        choice.take(best.equations);
    }
    Ok(choice)
}

/// Takes the rows in a shifted set of quadratic residues, or of non-residues, off their first
/// equation. Such a set meets all its own shifts alike, so crossing chains load the disks evenly,
/// and local search would not find it.
fn residue_pattern(code: &Code, column: usize, squares: bool) -> EquationSet {
    let p = (code.rows() + 1..).find(|&number| crate::code::is_prime(number)).unwrap_or(2);
    let mut pattern = EquationSet::EMPTY;
    for row in 0..code.rows() {
        let value = (row + usize::from(code.column_label(column)) + 1) % p;
        let in_set = value != 0 && (1..p).any(|root| root * root % p == value) == squares;
        let named_in = code.named_in(column * code.rows() + row);
        let candidates = code.preferred_equations().filter(|&equation| named_in.has(equation));
        if let Some(equation) = candidates.take(1 + usize::from(in_set)).last() {
            pattern.insert(equation);
        }
    }
    pattern
}

/// Evens out the disks' totals over a rotation, since the busiest disk sets the pace. A column may
/// read a sixteenth more for it, but never more than plain recovery.
fn level(code: &Code, choices: &mut [Choice<'_>]) -> Result<(), NoMemory> {
    let survivors = code.columns() - 1;
    let budget = STAGE_BUDGET / code.columns() / LEVELLING_ROUNDS;
    let ceiling = |choice: &Choice<'_>| choice.plain_reads().min(choice.tally().reads() * 17 / 16);
    let ceilings = list::collect(choices.iter().map(ceiling))?;
    let mut totals: Loads = [0; MAX_COLUMNS];
    choices.iter().for_each(|choice| shift(&mut totals, choice, u16::wrapping_add));
    for _ in 0..LEVELLING_ROUNDS {
        for (choice, &max_reads) in choices.iter_mut().zip(ceilings.iter()) {
            let on_survivors = totals.iter().skip(1).take(survivors).map(|&load| usize::from(load));
            let (least, most) = (on_survivors.clone().min(), on_survivors.max());
            if most.unwrap_or(0) * 100 <= least.unwrap_or(0) * (100 + SPREAD_PERCENT) {
                return Ok(());
            }
            shift(&mut totals, choice, u16::wrapping_sub);
            // A read weighs as much as 8 in the summed squares of the disks' deviations.
            let read_cost = 8 * survivors;
            let cost = |tally: &Tally<'_>| {
                let loads = totals.iter().zip(tally.loads()).skip(1).take(survivors);
                let loads = loads.map(|(&others, &own)| usize::from(others + own));
                let (sum, squares) = loads.fold((0, 0), |(s, q), load| (s + load, q + load * load));
                (survivors * squares - sum * sum) + read_cost * tally.reads()
            };
            choice.anneal(max_reads, budget, 4 * read_cost, cost);
            shift(&mut totals, choice, u16::wrapping_add);
        }
    }
    Ok(())
}

fn shift(totals: &mut Loads, choice: &Choice<'_>, by: fn(u16, u16) -> u16) {
    totals.iter_mut().zip(choice.tally().loads()).for_each(|(sum, &load)| *sum = by(*sum, load));
}

/// The cells of `column` that `equation` names, a bit per row.
fn rows_named(code: &Code, equation: usize, column: usize) -> u64 {
    let named = |&row: &usize| code.named_in(column * code.rows() + row).has(equation);
    (0..code.rows()).filter(named).map(crate::bits::bit).sum()
}
