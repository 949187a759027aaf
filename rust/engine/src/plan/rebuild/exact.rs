// SPDX-License-Identifier: GPL-2.0
//! Branch and bound over all the choices for one column.

use super::{own_cost, rows_named, Best, Tally, READ_COST};
use crate::bits::{bit, ones};
use crate::code::Code;
use crate::list::{self, NoMemory};

#[derive(Clone, Copy, Default)]
struct Candidate {
    equation: usize,
    /// The lost cells that it names once the chosen equations are eliminated.
    rows: u64,
}

struct BranchAndBound<'a> {
    tally: Tally<'a>,
    best: &'a mut Best,
    budget: usize,
}

/// Replaces `best` with the best of all choices, or of those that `budget` reaches.
pub(super) fn improve(
    code: &Code,
    column: usize,
    budget: usize,
    best: &mut Best,
) -> Result<(), NoMemory> {
    ecraid_base::breathe();
    let candidate = |equation| Candidate { equation, rows: rows_named(code, equation, column) };
    let mut candidates = list::collect(code.preferred_equations().map(candidate))?;
    let mut room = list::filled(candidates.len() * code.rows(), Candidate::default())?;
    let mut search = BranchAndBound { tally: Tally::new(code, column)?, best, budget };
    search.choose(bit(code.rows()).wrapping_sub(1), &mut candidates, &mut room);
    Ok(())
}

impl BranchAndBound<'_> {
    /// Covers the `open` rows. It recurses once per row, and only short strips come here.
    fn choose(&mut self, open: u64, candidates: &mut [Candidate], room: &mut [Candidate]) {
        if open == 0 {
            return self.best.consider(self.tally.equations(), own_cost(&self.tally));
        }
        let (mut named, mut named_twice) = (0, 0);
        for candidate in candidates.iter() {
            named_twice |= named & candidate.rows;
            named |= candidate.rows;
        }
        // Some chosen equation must name each row. Rows with no choice go first.
        let row = ones(open & !named_twice).chain(ones(open)).next().map_or(0, bit);
        while let Some(first) = candidates.iter_mut().find(|candidate| candidate.rows & row != 0) {
            if self.tally.spent > self.budget {
                return;
            }
            // Taking it out keeps the later branches from choosing it again.
            let chosen = core::mem::take(first);
            self.tally.toggle(chosen.equation);
            if self.tally.reads() <= self.best.cost / READ_COST {
                let kept = reduce(candidates, chosen, row, room);
                let (reduced, deeper) = room.split_at_mut_checked(kept).unwrap_or_default();
                self.tally.spent += candidates.len();
                self.choose(open ^ row, reduced, deeper);
            }
            self.tally.toggle(chosen.equation);
        }
    }
}

/// Eliminates `row` from `candidates` with `chosen`. Those of any more use go to the front of `into`.
fn reduce(candidates: &[Candidate], chosen: Candidate, row: u64, into: &mut [Candidate]) -> usize {
    let reduced = candidates.iter().map(|&candidate| match candidate.rows & row {
        0 => candidate,
        _ => Candidate { rows: candidate.rows ^ chosen.rows, ..candidate },
    });
    let mut kept = 0;
    for (place, candidate) in into.iter_mut().zip(reduced.filter(|left| left.rows != 0)) {
        *place = candidate;
        kept += 1;
    }
    kept
}
