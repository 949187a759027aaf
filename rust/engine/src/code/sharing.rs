// SPDX-License-Identifier: GPL-2.0
//! Finds sums of data cells that several equations share, so that each is computed once.

use super::tables::{Matrix, Ragged};
use super::{count_ones, set_bits, xor_into, Cell, EquationSet};
use crate::bits::{bit, ones, Bits};
use crate::list::{self, List, NoMemory};

/// The most shared sums in a code. Each takes a page while a stripe is encoded.
const MAX_SUMS: usize = 64;

/// The equations, rewritten over shared sums.
pub(crate) struct Sharing {
    /// By equation: its sources that are in none of its sums.
    rest: Ragged,
    /// By equation: a bit for each sum that it takes.
    sums_used: List<u64>,
    /// By sum: its cells.
    sums: Ragged,
    /// By cell: a bit for each sum that it is in.
    sums_holding: List<u64>,
}

impl Sharing {
    /// Greedy: each equation in turn shares what it has in common with its closest partner.
    pub(super) fn find(
        members: &Matrix,
        parities: &[Cell],
        cells: usize,
    ) -> Result<Self, NoMemory> {
        let count = parities.len();
        let mut sharing = Sharing {
            rest: Ragged::default(),
            sums_used: list::filled(count, 0)?,
            sums: Ragged::default(),
            sums_holding: list::filled(cells, 0)?,
        };
        let (mut unshared, mut common) = (Matrix::new(0, cells)?, Bits::new(cells)?);
        let mut parity_cells = Bits::new(cells)?;
        parities.iter().for_each(|&parity| parity_cells.insert(parity.into()));
        for equation in 0..count {
            common.clear();
            xor_into(common.words_mut(), members.row(equation));
            common.subtract(&parity_cells);
            unshared.push(common.words())?;
        }
        let mut hopeful = EquationSet::below(count);
        while hopeful != EquationSet::EMPTY {
            for equation in { hopeful }.iter() {
                let room = sharing.sums.rows() < MAX_SUMS;
                match room.then(|| best_share(&unshared, count, equation, &mut common)).flatten() {
                    Some(takers) => sharing.add_sum(&common, takers, &mut unshared)?,
                    None => hopeful.remove(equation),
                }
            }
        }
        for (equation, &parity) in parities.iter().enumerate() {
            let left = |&cell: &usize| {
                cell != parity.into() && (parity_cells.has(cell) || unshared.has(equation, cell))
            };
            sharing.rest.push(set_bits(members.row(equation)).filter(left))?;
        }
        Ok(sharing)
    }

    fn add_sum(
        &mut self,
        cells: &Bits,
        takers: EquationSet,
        unshared: &mut Matrix,
    ) -> Result<(), NoMemory> {
        let sum = bit(self.sums.rows());
        for equation in takers.iter() {
            xor_into(unshared.row_mut(equation), cells.words());
            self.sums_used.get_mut(equation).into_iter().for_each(|used| *used |= sum);
        }
        for cell in cells.iter() {
            self.sums_holding.get_mut(cell).into_iter().for_each(|holding| *holding |= sum);
        }
        self.sums.push(cells.iter())
    }

    /// The sources of `equation` that its sums leave out.
    #[inline]
    pub fn rest(&self, equation: usize) -> &[Cell] {
        self.rest.row(equation)
    }

    /// A bit for each sum that `equation` takes.
    #[inline]
    pub fn sums_used(&self, equation: usize) -> u64 {
        self.sums_used.get(equation).copied().unwrap_or(0)
    }

    /// A bit for each sum that `cell` is in.
    #[inline]
    pub fn sums_holding(&self, cell: usize) -> u64 {
        self.sums_holding.get(cell).copied().unwrap_or(0)
    }

    /// The cells of `sum`.
    #[inline]
    pub fn sum(&self, sum: usize) -> &[Cell] {
        self.sums.row(sum)
    }

    pub fn sum_count(&self) -> usize {
        self.sums.rows()
    }

    /// How many sources it takes to encode a whole stripe.
    pub fn term_count(&self) -> usize {
        let uses: usize = self.sums_used.iter().map(|&used| ones(used).count()).sum();
        self.rest.items() + self.sums.items() + uses
    }
}

/// Puts in `common` the most that `equation` has in common with another. If a sum of that saves
/// memory traffic, returns the equations that can take it.
fn best_share(
    unshared: &Matrix,
    count: usize,
    equation: usize,
    common: &mut Bits,
) -> Option<EquationSet> {
    let overlap = |other: usize| {
        unshared.row(equation).iter().zip(unshared.row(other)).map(|(mine, theirs)| mine & theirs)
    };
    let size = |&other: &usize| overlap(other).map(u64::count_ones).sum::<u32>();
    let partner = (0..count).filter(|&other| other != equation).max_by_key(size)?;
    common.words_mut().iter_mut().zip(overlap(partner)).for_each(|(word, both)| *word = both);
    let mut takers = EquationSet::EMPTY;
    for other in 0..count {
        if common.words().iter().zip(unshared.row(other)).all(|(part, whole)| part & !whole == 0) {
            takers.insert(other);
        }
    }
    let (cells, uses) = (count_ones(common.words()), takers.count());
    (cells * uses > cells + 1 + uses).then_some(takers)
}
