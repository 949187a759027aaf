// SPDX-License-Identifier: GPL-2.0
//! SDM across a change of prime, on a device that has no empty rows.
//!
//! A taller code needs more rows for each stripe, so some old stripes of a unit give their cells to
//! the others. If stripes had to be runs of rows, most chains would be cut and parity would land on
//! data. But a code only asks that each column lies on one disk. So the new stripes of a unit become
//! one [woven](Code::woven) code, in which each cell that keeps its disk keeps its row too.
//!
//! 1. `grids` numbers the old and the new stripes of a unit, apart from where their rows lie;
//! 2. `embedding` puts the old data into the new stripes, and keeps count of what that costs;
//! 3. `anneal` searches for a cheap embedding;
//! 4. this file gives each new cell its row.

mod anneal;
mod embedding;
mod grids;

use super::band::{BandDraft, Content};
use crate::code::{Cell, Code, MAX_ROWS};
use crate::error::Result;
use crate::layout::Layout;
use crate::list::List;
use crate::reshape::lookup::{planner_fault, Lookup, NO_CELL};
use crate::reshape::unit::gcd;
use crate::reshape::Goal;
use embedding::Embedding;
use grids::{Grids, ParitySet};

/// How every unit changes. Its first columns are those of the unit's first old stripe.
pub struct Weave {
    pub code: Code,
    /// Each old data cell of a unit, with its cell in `code`.
    moves: List<(u32, Cell)>,
    old_stripes: u32,
}

impl Weave {
    /// A cheap way to `goal`, if it is one to weave. Making a code takes much of the kernel's stack,
    /// so both are made here, outside the search.
    #[inline(never)]
    pub fn search(old: &Layout, goal: &Goal<'_>) -> Result<Option<Self>> {
        let Some(rows) = unit_rows(old, goal) else { return Ok(None) };
        let Some(grids) = Grids::new(old, old.code.unwoven()?, goal.code, rows)? else {
            return Ok(None);
        };
        let mut moves = List::new();
        let code = goal.code.woven(embed(&grids, rows, &mut moves)?.entries())?;
        Ok(Some(Self { code, moves, old_stripes: rows / old.code.rows() as u32 }))
    }

    /// Places the kept data of a whole band.
    pub fn apply(&self, draft: &mut BandDraft<'_>) {
        for stripe in 0..draft.stripes {
            let first_old = stripe * self.old_stripes;
            let old_tracks = draft.old.placement.tracks(first_old);
            for column in 0..draft.columns {
                let origin = old_tracks.get(column as usize).copied();
                draft.lay(stripe * draft.columns + column, origin, origin.unwrap_or(column as u8));
            }
            let old_base = first_old * draft.old.code.cells() as u32;
            for &(old, cell) in self.moves.iter() {
                if draft.uses.at(old_base + old) == Content::Kept {
                    draft.assign(
                        old_base + old,
                        stripe * self.code.cells() as u32 + u32::from(cell),
                    );
                }
            }
        }
        draft.turn_added_tracks();
    }
}

/// The height of the woven code, if disks are only added and whole units fill a band.
fn unit_rows(old: &Layout, goal: &Goal<'_>) -> Option<u32> {
    let (before, after) = (&old.code, goal.code);
    let (old_rows, new_rows) = (before.rows() as u32, after.rows() as u32);
    let rows = old_rows / gcd(old_rows, new_rows) * new_rows;
    let only_adds =
        old.placement.role_mask() & !goal.role_mask() == 0 && after.columns() > before.columns();
    let are_arrays = before.prime().is_some() && after.prime().is_some();
    // A plain code with spare columns takes its next disks by whole strips, which is worth more.
    let is_worth_it = before.copies() > 1 || after.max_disks() == after.columns();
    let parities = (rows / new_rows) as usize * after.parity_cells().len();
    let fits = rows as usize <= MAX_ROWS && parities <= ParitySet::BITS as usize;
    let fills_band =
        old.slot_pages % (rows * old.element_pages) < old.element_pages * old_rows.min(new_rows);
    let is_taller = rows > new_rows && new_rows as usize >= before.rows() / before.copies();
    (only_adds && are_arrays && is_worth_it && is_taller && fits && fills_band).then_some(rows)
}

/// Finds the `moves`, and gives the cell of the woven code for each new cell.
#[inline(never)]
fn embed(grids: &Grids<'_>, rows: u32, moves: &mut List<(u32, Cell)>) -> Result<Lookup<Cell>> {
    let embedding = anneal::search(grids)?;
    let places = places(grids, &embedding, rows)?;
    for &old in grids.data.iter() {
        moves.push((grids.old_place(old), places.at(embedding.target(old))))?;
    }
    Ok(places)
}

/// The cell of the woven code for each new cell. Those that can stay take their rows first.
fn places(grids: &Grids<'_>, embedding: &Embedding<'_>, rows: u32) -> Result<Lookup<Cell>> {
    let cells = grids.new_cells();
    let (mut places, mut taken) = (Lookup::new(cells, 0)?, Lookup::new(cells, false)?);
    for stays in [true, false] {
        for cell in (0..cells).filter(|&cell| (embedding.staying(cell) != NO_CELL) == stays) {
            let first = u32::from(embedding.disk(cell)) * rows;
            let place = match embedding.staying(cell) {
                NO_CELL => (first..first + rows).find(|&place| !taken.at(place)),
                old => Some(first + grids.old_row(old)),
            };
            let place = place.ok_or_else(planner_fault)?;
            taken.set(place, true);
            places.set(cell, place as Cell);
        }
    }
    taken.check()?;
    places.check().map(|()| places)
}
