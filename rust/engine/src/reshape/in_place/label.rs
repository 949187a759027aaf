// SPDX-License-Identifier: GPL-2.0
//! Searches for the labelling of columns under which a unit is cheapest to migrate.

use super::band::{BandDraft, Content};
use crate::code::MAX_COLUMNS;
use crate::error::Result;
use crate::reshape::cost::work;
use crate::reshape::diff::{Change, Codes, Diff};
use crate::reshape::lookup::planner_fault;
use crate::reshape::unit::Unit;

/// The planning steps that one search may take: some tens of milliseconds.
const BUDGET_STEPS: usize = 1 << 18;

/// A permutation whose entry `c` is the old column that the new column `c` continues. It is as
/// long as the wider code, so the entries past the narrower stand for columns that come or go.
type Columns = [u8; MAX_COLUMNS];

/// The best labelling that was found.
#[derive(Clone, Copy)]
pub struct Labels {
    columns: Columns,
    /// Whether it leaves all data, and all parity that stays, as it is.
    pub keeps_cells: bool,
    /// The cells read and written for the first unit.
    transfers: u32,
}

impl Labels {
    /// The column that `column` continues. For an added one, it lies outside the old code.
    pub fn old_column(&self, column: usize) -> usize {
        self.columns.get(column).map_or(usize::MAX, |&old| old.into())
    }
}

struct LabelSearch<'a, 'b> {
    draft: &'b mut BandDraft<'a>,
    unit: Unit,
    diff: Diff,
    width: usize,
    tries_left: usize,
    best: Option<Labels>,
}

/// Tries the likely labellings, then swaps pairs of columns for as long as that helps.
#[inline(never)]
pub fn search(draft: &mut BandDraft<'_>) -> Result<Option<Labels>> {
    let (codes, unit) = (Codes { old: &draft.old.code, new: draft.code }, draft.unit(0));
    let mut diff = Diff::new(codes, unit.0.end, unit.1.end)?;
    draft
        .old_cells(&unit.0)
        .for_each(|old| diff.held.set(old, draft.uses.at(old) != Content::NoData));
    let steps = unit.0.len() * work(codes.old) + unit.1.len() * work(codes.new);
    let width = codes.old.columns().max(codes.new.columns());
    let tries_left = (BUDGET_STEPS / steps.max(1)).max(2);
    let mut search = LabelSearch { draft, unit, diff, width, tries_left, best: None };
    search.try_columns(by_label(codes, width))?;
    search.try_regular(codes.old.columns(), codes.new.columns())?;
    while search.try_swaps()? {}
    Ok(search.best)
}

/// Each column continues the one with its label. The others pair up in order.
fn by_label(codes: Codes<'_>, width: usize) -> Columns {
    let namesake = |new: usize| {
        let label = (new < codes.new.columns()).then(|| codes.new.column_label(new))?;
        (0..codes.old.columns()).find(|&old| codes.old.column_label(old) == label)
    };
    let named = (0..width).filter_map(namesake).fold(0u64, |mask, old| mask | 1 << old);
    let mut others = (0..width).filter(|old| named & 1 << old == 0);
    core::array::from_fn(|new| namesake(new).or_else(|| others.next()).unwrap_or(new) as u8)
}

impl LabelSearch<'_, '_> {
    /// The old order, with the columns that come or go at each place; then turned and mirrored.
    fn try_regular(&mut self, before: usize, after: usize) -> Result<()> {
        let (width, gap) = (self.width, before.abs_diff(after));
        let identity: Columns = core::array::from_fn(|column| column as u8);
        for start in (0..=width - gap).rev() {
            let mut columns = identity;
            let tail = columns.get_mut(start..width).ok_or_else(planner_fault)?;
            if after > before {
                tail.rotate_right(gap);
            } else {
                tail.rotate_left(gap);
            }
            self.try_columns(columns)?;
        }
        for turn in 0..width {
            self.try_columns(core::array::from_fn(|at| ((at + turn) % width) as u8))?;
            self.try_columns(core::array::from_fn(|at| (width - 1 - (at + turn) % width) as u8))?;
        }
        Ok(())
    }

    fn try_swaps(&mut self) -> Result<bool> {
        let mut improved = false;
        for first in (0..self.width).rev() {
            for second in 0..first {
                let Some(Labels { mut columns, .. }) = self.best else { return Ok(false) };
                columns.swap(first, second);
                improved |= self.try_columns(columns)?;
            }
        }
        Ok(improved)
    }

    /// Whether `columns` is the best so far.
    fn try_columns(&mut self, columns: Columns) -> Result<bool> {
        if self.tries_left == 0 || self.best.is_some_and(|best| best.keeps_cells) {
            return Ok(false);
        }
        self.tries_left -= 1;
        ecraid_base::breathe();
        let found = self.evaluate(columns)?;
        let is_better = |new: &Labels| self.best.is_none_or(|best| new.transfers < best.transfers);
        let better = found.filter(is_better);
        self.best = better.or(self.best);
        Ok(better.is_some())
    }

    fn evaluate(&mut self, columns: Columns) -> Result<Option<Labels>> {
        let Self { draft, unit, diff, .. } = self;
        let mut labels = Labels { columns, keeps_cells: true, transfers: 0 };
        unit.1.clone().for_each(|stripe| draft.label(stripe, &labels));
        let Some(displaced) = draft.settle(unit)? else { return Ok(None) };
        let (codes, cells) =
            (Codes { old: &draft.old.code, new: draft.code }, draft.new_cells(&unit.1));
        cells.clone().for_each(|cell| diff.source.set(cell, draft.sources.at(cell)));
        diff.begin(codes, 0);
        for cell in cells {
            let under = draft.origin(cell);
            let change = diff.compare(codes, cell, under)?;
            let logged = change == Change::Content && under.is_some();
            labels.transfers += u32::from(change != Change::Nothing) + u32::from(logged);
            labels.keeps_cells &= change == Change::Nothing || under.is_none();
        }
        labels.transfers += diff.finish(codes)?;
        labels.keeps_cells &= displaced == 0 && codes.old.rows() == codes.new.rows();
        Ok(Some(labels))
    }
}
