// SPDX-License-Identifier: GPL-2.0
//! The plain stripes of one unit, old and new, which stay the same throughout a search.
//!
//! Cells are numbered as `stripe * cells + cell`. A *disk* is a column of the unit's first old
//! stripe, or past those an added one. New parities also have numbers of their own, from 0.

use crate::code::{Cell, Code};
use crate::error::Result;
use crate::layout::Layout;
use crate::list::{self, List};
use crate::reshape::diff::{parities_of, split};
use crate::reshape::lookup::{Lookup, NO_CELL};
use ecraid_base::Owned;

/// New parities, one bit each.
pub type ParitySet = u128;

pub struct Grids<'a> {
    pub old: Code,
    pub new: &'a Code,
    pub old_stripes: u32,
    pub new_stripes: u32,
    /// The old data cells.
    pub data: List<u32>,
    /// By new parity: its cell.
    pub parities: Lookup<u32>,
    /// By new cell: the parities that cover it, or for a parity itself.
    pub covers: Lookup<ParitySet>,
    /// By old cell: its disk.
    old_disks: Lookup<u8>,
    /// By old cell: its number among the unit's cells as they are stored, which may be woven.
    old_places: Lookup<u32>,
    stored_rows: u32,
}

/// The numbers in `set`, rising.
#[inline]
pub fn members(mut set: ParitySet) -> impl Iterator<Item = u32> + Clone {
    core::iter::from_fn(move || {
        let lowest = (set != 0).then(|| set.trailing_zeros())?;
        set &= set - 1;
        Some(lowest)
    })
}

impl<'a> Grids<'a> {
    /// For units of `rows`, unless they differ in more than a renumbering of the disks. `old` is
    /// the plain form of the layout's code.
    #[inline(never)]
    pub fn new(
        layout: &Layout,
        old: Code,
        new: &'a Code,
        rows: u32,
    ) -> Result<Option<Owned<Self>>> {
        let stored = &layout.code;
        let stored_stripes = rows / stored.rows() as u32;
        let disk = |stripe: u32, column: usize| {
            let track = layout.placement.tracks(stripe).get(column);
            let first = layout.placement.tracks(stripe - stripe % stored_stripes);
            first.iter().position(|other| Some(other) == track).unwrap_or(0) as u8
        };
        let is_like_first_unit = |stripe: u32| {
            (0..stored.columns()).all(|at| disk(stripe, at) == disk(stripe % stored_stripes, at))
        };
        if !(0..layout.band_stripes()).all(is_like_first_unit) {
            return Ok(None);
        }
        let places = match stored.copies() {
            1 => list::collect(0..old.cells() as Cell)?,
            _ => stored.places(&old)?,
        };
        let (old_cells, new_stripes) = (rows * old.columns() as u32, rows / new.rows() as u32);
        let mut grids = Owned::new(Self {
            old_stripes: rows / old.rows() as u32,
            new_stripes,
            data: list::collect((0..old_cells).filter(|&at| !old.is_parity(split(&old, at).1)))?,
            parities: Lookup::new(new_stripes * new.parity_cells().len() as u32, NO_CELL)?,
            covers: Lookup::new(rows * new.columns() as u32, 0)?,
            old_disks: Lookup::new(old_cells, u8::MAX)?,
            old_places: Lookup::new(old_cells, NO_CELL)?,
            stored_rows: stored.rows() as u32,
            old,
            new,
        })?;
        for stripe in 0..stored_stripes {
            let first = stripe * stored.cells() as u32;
            for (cell, &place) in (first..).zip(places.iter()) {
                grids.old_disks.set(cell, disk(stripe, stored.place(place).1));
                grids.old_places.set(cell, first + u32::from(place));
            }
        }
        grids.number_parities();
        grids.old_disks.check()?;
        grids.old_places.check()?;
        grids.parities.check()?;
        grids.covers.check().map(|()| Some(grids))
    }

    fn number_parities(&mut self) {
        let (new, cells) = (self.new, 0..self.new_cells());
        let parities = cells.clone().filter(|&cell| new.is_parity(split(new, cell).1));
        for (number, cell) in (0..ParitySet::BITS).zip(parities) {
            self.parities.set(number, cell);
            self.covers.set(cell, 1 << number);
        }
        for cell in cells {
            let set = parities_of(new, cell).fold(0, |set, parity| set | self.covers.at(parity));
            self.covers.update(cell, |own| own | set);
        }
    }

    pub fn old_cells(&self) -> u32 {
        self.old_stripes * self.old.cells() as u32
    }

    pub fn new_cells(&self) -> u32 {
        self.new_stripes * self.new.cells() as u32
    }

    pub fn parity_count(&self) -> u32 {
        self.parities.entries().len() as u32
    }

    #[inline]
    pub fn is_new_parity(&self, cell: u32) -> bool {
        self.new.is_parity(split(self.new, cell).1)
    }

    #[inline]
    pub fn is_added(&self, disk: u8) -> bool {
        usize::from(disk) >= self.old.columns()
    }

    #[inline]
    pub fn old_disk(&self, old: u32) -> u8 {
        self.old_disks.at(old)
    }

    pub fn old_place(&self, old: u32) -> u32 {
        self.old_places.at(old)
    }

    /// The row of the unit that the cell `old` lies in.
    pub fn old_row(&self, old: u32) -> u32 {
        let (place, rows) = (self.old_place(old), self.stored_rows);
        place / (rows * self.old.columns() as u32) * rows + place % rows
    }
}
