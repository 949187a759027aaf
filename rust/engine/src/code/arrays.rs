// SPDX-License-Identifier: GPL-2.0
//! The equations of the two-parity array codes, each over a prime `p`.
//!
//! Cells are `(row, column)` in the unshortened code. One that is not in the grid is zero.

use super::{Code, Draft, Family, Identity};
use crate::error::Result;
use crate::list::{self, List};
use crate::wire::absurd;

type RowColumn = (usize, usize);

struct Grid {
    rows: usize,
    labels: List<u16>,
    draft: Draft,
}

impl Grid {
    fn define(
        &mut self,
        parity: RowColumn,
        sources: impl Iterator<Item = RowColumn>,
    ) -> Result<()> {
        let stored = |(row, label): RowColumn| {
            let column = self.labels.iter().position(|&kept| usize::from(kept) == label)?;
            (row < self.rows).then_some((row, column))
        };
        let sources = sources.filter(|&source| source != parity).filter_map(stored);
        self.draft.add(stored(parity).unwrap_or(parity), sources)
    }
}

/// The height of `family` over `p`.
pub(super) fn rows(family: Family, p: usize) -> usize {
    match family {
        Family::Xcode | Family::Gxcode => p,
        Family::Pcode => p.saturating_sub(1) / 2,
        _ => p.saturating_sub(1),
    }
}

/// The code of `family` over `p`, whose widths include `disks`.
pub(super) fn build(family: Family, p: usize, disks: usize) -> Result<Code> {
    let rows = rows(family, p);
    let labels = kept_columns(family, p, disks)?;
    let mut grid = Grid { rows, draft: Draft::labelled(rows, &labels)?, labels };
    let define = match family {
        Family::Rdp => rdp,
        Family::Evenodd => evenodd,
        Family::Gevenodd => gevenodd,
        Family::Xcode => xcode,
        Family::Gxcode => gxcode,
        Family::Pcode => pcode,
        Family::Hcode => hcode,
        Family::Hdp => hdp,
        Family::Scode if disks < p => scode_narrow,
        Family::Scode if disks == p => scode_square,
        Family::Scode if disks == p + 1 => scode_wide,
        Family::Scode => evenodd,
        Family::BlaumRoth => blaum_roth,
        Family::Crs | Family::Rbec | Family::Custom => return Err(absurd("family")),
    };
    define(&mut grid, p)?;
    let max_disks = if family.can_be_shortened() { *family.widths(p).end() } else { disks };
    grid.draft.finish(Identity { prime: Some(p as u8), ..Identity::built_in(family, max_disks, 2) })
}

/// The columns left after shortening. Those of a narrower code are among those of a wider one.
fn kept_columns(family: Family, p: usize, disks: usize) -> Result<List<u16>> {
    let (full, last_with_parity) = match family {
        Family::Rdp | Family::BlaumRoth => (p + 1, 2),
        Family::Evenodd => (p + 2, 2),
        Family::Gevenodd => (p + 2, 3),
        Family::Gxcode => {
            // Columns go in the order middle + 1, middle - 1, middle + 2 and so on.
            let (middle, dropped) = (p / 2, p - disks);
            let gap = middle - dropped / 2..=middle + dropped.div_ceil(2);
            let kept = (0..p).filter(|column| *column == middle || !gap.contains(column));
            return Ok(list::collect(kept.map(|column| column as u16))?);
        }
        _ => (disks, 0),
    };
    let kept = (0..disks - last_with_parity).chain(full - last_with_parity..full);
    Ok(list::collect(kept.map(|column| column as u16))?)
}

fn row(row: usize, columns: usize) -> impl Iterator<Item = RowColumn> {
    (0..columns).map(move |column| (row, column))
}

/// The cells whose row and column add up to `sum`.
fn diagonal(p: usize, sum: usize) -> impl Iterator<Item = RowColumn> {
    (0..p).map(move |column| ((sum + p - column) % p, column))
}

/// The cells whose row exceeds their column by `difference`.
fn antidiagonal(p: usize, difference: usize) -> impl Iterator<Item = RowColumn> {
    (0..p).map(move |column| ((difference + column) % p, column))
}

fn except(
    cells: impl Iterator<Item = RowColumn>,
    left_out: RowColumn,
) -> impl Iterator<Item = RowColumn> {
    cells.filter(move |&cell| cell != left_out)
}

fn rdp(grid: &mut Grid, p: usize) -> Result<()> {
    (0..p - 1).try_for_each(|i| grid.define((i, p - 1), row(i, p - 1)))?;
    (0..p - 1).try_for_each(|i| grid.define((i, p), diagonal(p, i)))
}

fn evenodd(grid: &mut Grid, p: usize) -> Result<()> {
    (0..p - 1).try_for_each(|i| grid.define((i, p), row(i, p)))?;
    (0..p - 1).try_for_each(|i| grid.define((i, p + 1), diagonal(p, i).chain(diagonal(p, p - 1))))
}

fn gevenodd(grid: &mut Grid, p: usize) -> Result<()> {
    let corner = (0, p - 1);
    (0..p - 1).try_for_each(|i| grid.define((i, p), except(row(i, p), corner)))?;
    (0..p - 1).try_for_each(|i| grid.define((i, p + 1), diagonal(p, i)))?;
    grid.define(corner, diagonal(p, p - 1))
}

fn xcode(grid: &mut Grid, p: usize) -> Result<()> {
    (0..p).try_for_each(|i| grid.define((p - 2, i), (0..p - 2).map(|k| (k, (i + k + 2) % p))))?;
    (0..p).try_for_each(|i| grid.define((p - 1, i), (0..p - 2).map(|k| (k, (i + p - k - 2) % p))))
}

fn gxcode(grid: &mut Grid, p: usize) -> Result<()> {
    let middle = p / 2;
    // The diagonals of one slope end in the last row but one, those of the other in the last.
    let data = move |last_row: usize| {
        move |(row, column): RowColumn| match (1..p - 1).contains(&column) {
            true if row < p - 2 => Some((row, column)),
            true if row == p - 2 && column != middle => Some((last_row, column)),
            _ => None,
        }
    };
    for j in 0..p {
        grid.define((j, 0), diagonal(p, j).filter_map(data(p - 2)))?;
        grid.define((j, p - 1), antidiagonal(p, j + 1).filter_map(data(p - 1)))?;
    }
    (p - 2..p).try_for_each(|last| grid.define((last, middle), row(last, p - 1).skip(1)))
}

fn pcode(grid: &mut Grid, p: usize) -> Result<()> {
    let place_of_pair = |a: usize, b: usize| {
        let sum = (a + b) % p;
        let pairs_above = (1..a.min(b)).filter(|&low| low < (sum + p - low) % p).count();
        (usize::from(sum != 0) + pairs_above, (sum + p - 1) % p)
    };
    (1..p).try_for_each(|a| {
        grid.define((0, a - 1), (1..p).filter(|&b| b != a).map(|b| place_of_pair(a, b)))
    })
}

fn hcode(grid: &mut Grid, p: usize) -> Result<()> {
    (0..p - 1).try_for_each(|i| grid.define((i, p), except(row(i, p), (i, i + 1))))?;
    (0..p - 1).try_for_each(|i| grid.define((i, i + 1), antidiagonal(p, p - 2 - i)))
}

fn hdp(grid: &mut Grid, p: usize) -> Result<()> {
    (0..p - 1).try_for_each(|i| grid.define((i, p - 2 - i), antidiagonal(p, 2 * i + 2)))?;
    (0..p - 1).try_for_each(|i| grid.define((i, i), row(i, p - 1)))
}

fn scode_narrow(grid: &mut Grid, p: usize) -> Result<()> {
    (0..p - 1).try_for_each(|i| grid.define((i, i), except(row(i, p - 1), (i, p - 2 - i))))?;
    scode_diagonals(grid, p, p - 1)
}

fn scode_square(grid: &mut Grid, p: usize) -> Result<()> {
    (0..p - 1).try_for_each(|i| grid.define((i, p - 1), except(row(i, p - 1), (i, p - 2 - i))))?;
    scode_diagonals(grid, p, p - 1)
}

fn scode_wide(grid: &mut Grid, p: usize) -> Result<()> {
    (0..p - 1).try_for_each(|i| grid.define((i, p), except(row(i, p), (i, p - 1 - i))))?;
    scode_diagonals(grid, p, p)
}

/// Each parity sits in the one column, of the first `columns`, that its diagonal misses.
fn scode_diagonals(grid: &mut Grid, p: usize, columns: usize) -> Result<()> {
    (0..p - 1).try_for_each(|i| {
        let column = columns - 1 - i;
        grid.define((i, column), diagonal(p, column + p - 1).take(columns))
    })
}

/// Cells count from 1 here, and where a diagonal meets cell 0 two other cells stand in.
fn blaum_roth(grid: &mut Grid, p: usize) -> Result<()> {
    (0..p - 1).try_for_each(|i| grid.define((i, p - 1), row(i, p - 1)))?;
    (1..p).try_for_each(|l| {
        let sources = (0..p - 1).flat_map(|i| {
            let cells = match (l + i) % p {
                0 => [Some(i), Some(i * p.div_ceil(2) % p)],
                cell => [Some(cell), None],
            };
            cells.into_iter().flatten().map(move |cell| (cell - 1, i))
        });
        grid.define((l - 1, p), sources)
    })
}
