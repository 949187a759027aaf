// SPDX-License-Identifier: GPL-2.0
//! A place in the new stripes for each old data cell, and the transfers that it takes.
//!
//! A new parity may have an old one as its *parent*. It is then made from that, and from the data
//! cells that only one of the two covers: its *strays*. One with no parent has only strays.
//!
//! | Cell | Reads | Writes |
//! |---|---|---|
//! | Data that keeps its disk | 1 if it is a stray | |
//! | Data that moves | 1 | 1, and 1 for the log unless the disk is added |
//! | Parity on its parent's disk, with no strays | | |
//! | Other parity | 1 if it has a parent | as for data that moves |

use super::grids::{members, Grids, ParitySet};
use crate::error::Result;
use crate::reshape::diff::support;
use crate::reshape::lookup::{planner_fault, Lookup, NO_CELL};
use core::ops::Range;

/// The score of one transfer.
pub const TRANSFER: i32 = 16;
/// The score of a parity cell too many or too few on the added disks. It outweighs the log.
const UNEVEN_PARITY: i32 = 20;
/// The score of a data cell too many or too few on one disk. Rotation evens out most of that.
const UNEVEN_DISK: i32 = 2;

/// A first guess: each new stripe takes one old stripe in this way, and the rest fill the gaps.
#[derive(Clone, Copy)]
pub struct Start {
    /// The old column before which the added ones go.
    pub column: u32,
    /// The new row of the first old one.
    pub row: u32,
}

pub struct Embedding<'a> {
    pub grids: &'a Grids<'a>,
    /// By new strip: its disk.
    disks: Lookup<u8>,
    /// By old data cell: its new cell.
    targets: Lookup<u32>,
    /// By new data cell: its old cell.
    sources: Lookup<u32>,
    /// By new parity: its parent.
    parents: Lookup<u32>,
    /// By old parity: the new one whose parent it is.
    heirs: Lookup<u32>,
    /// By old data cell: the new parities whose parents cover it.
    inherited: Lookup<ParitySet>,
    /// By new parity: how many strays it has.
    strays: Lookup<i32>,
    /// By disk: its data cells.
    loads: Lookup<i32>,
    parities_on_added: i32,
    transfers: i32,
}

impl<'a> Embedding<'a> {
    #[inline(never)]
    pub fn new(grids: &'a Grids<'a>, start: Start) -> Result<Self> {
        let (columns, parities) = (grids.new.columns() as u32, grids.parity_count());
        let mut embedding = Self {
            grids,
            disks: Lookup::new(grids.new_stripes * columns, u8::MAX)?,
            targets: Lookup::new(grids.old_cells(), NO_CELL)?,
            sources: Lookup::new(grids.new_cells(), NO_CELL)?,
            parents: Lookup::new(parities, NO_CELL)?,
            heirs: Lookup::new(grids.old_cells(), NO_CELL)?,
            inherited: Lookup::new(grids.old_cells(), 0)?,
            strays: Lookup::new(parities, 0)?,
            loads: Lookup::new(columns, 0)?,
            parities_on_added: 0,
            transfers: 0,
        };
        (0..grids.new_stripes).for_each(|stripe| embedding.take_stripe(stripe, start));
        for &old in grids.data.iter() {
            if embedding.target(old) == NO_CELL {
                let cell = embedding.nearest_free_cell(old).ok_or_else(planner_fault)?;
                embedding.put(old, cell);
            }
        }
        Ok(embedding)
    }

    fn take_stripe(&mut self, stripe: u32, start: Start) {
        let grids = self.grids;
        let (old_rows, rows) = (grids.old.rows() as u32, grids.new.rows() as u32);
        let (old_columns, columns) = (grids.old.columns() as u32, grids.new.columns() as u32);
        let first_old = stripe * grids.old_stripes / grids.new_stripes * grids.old.cells() as u32;
        let added = columns - old_columns;
        let strip = |disk: u32| match disk {
            _ if disk < start.column => stripe * columns + disk,
            _ if disk < old_columns => stripe * columns + disk + added,
            _ => stripe * columns + start.column + disk - old_columns,
        };
        for column in 0..columns {
            let old_disk =
                (column < old_columns).then(|| grids.old_disk(first_old + column * old_rows));
            self.disks.set(strip(column), old_disk.unwrap_or(column as u8));
            self.count_parities(strip(column), 1);
        }
        for &old in grids.old.data_cells(crate::code::Order::Strip) {
            let old = u32::from(old);
            let cell = strip(old / old_rows) * rows + start.row + old % old_rows;
            if !grids.is_new_parity(cell) {
                self.put(first_old + old, cell);
            }
        }
        for &old in grids.old.parity_cells() {
            self.adopt_closest(stripe, first_old + u32::from(old));
        }
    }

    /// Makes `parent` that of the parity of `stripe` that is most like it, if any is.
    fn adopt_closest(&mut self, stripe: u32, parent: u32) {
        let grids = self.grids;
        let covers = || support(&grids.old, parent).map(|old| grids.covers.at(self.target(old)));
        let count = grids.new.parity_cells().len() as u32;
        let likeness = |parity: u32| {
            let cell = grids.parities.at(parity);
            let shared = covers().filter(|set| set & grids.covers.at(cell) != 0).count() as i32;
            let stays = self.disk(cell) == grids.old_disk(parent);
            (shared > 1).then(|| (2 * shared - self.strays.at(parity) + i32::from(stays), parity))
        };
        let orphans =
            (stripe * count..(stripe + 1) * count).filter(|&at| self.parent(at) == NO_CELL);
        if let Some((_, parity)) = orphans.filter_map(likeness).max() {
            self.set_parent(parity, parent);
        }
    }

    fn nearest_free_cell(&self, old: u32) -> Option<u32> {
        let grids = self.grids;
        let is_free = |&cell: &u32| self.source(cell) == NO_CELL && !grids.is_new_parity(cell);
        (0..grids.new_cells()).filter(is_free).min_by_key(|&cell| {
            let strays = members(grids.covers.at(cell) ^ self.inherited(old)).count();
            strays + usize::from(self.disk(cell) != grids.old_disk(old))
        })
    }

    #[inline]
    pub fn disk(&self, cell: u32) -> u8 {
        self.disks.at(cell / self.grids.new.rows() as u32)
    }

    #[inline]
    pub fn target(&self, old: u32) -> u32 {
        self.targets.at(old)
    }

    #[inline]
    pub fn source(&self, cell: u32) -> u32 {
        self.sources.at(cell)
    }

    #[inline]
    pub fn parent(&self, parity: u32) -> u32 {
        self.parents.at(parity)
    }

    pub fn heir(&self, old: u32) -> u32 {
        self.heirs.at(old)
    }

    #[inline]
    pub fn inherited(&self, old: u32) -> ParitySet {
        self.inherited.at(old)
    }

    /// The old cell on the same disk that the new `cell` continues, if there is one.
    pub fn staying(&self, cell: u32) -> u32 {
        let old = match self.grids.is_new_parity(cell) {
            true => self.parent(self.grids.covers.at(cell).trailing_zeros()),
            false => self.source(cell),
        };
        if self.grids.old_disk(old) == self.disk(cell) {
            return old;
        }
        NO_CELL
    }

    /// The transfers and the unevenness, times the number of disks. Each data cell that the added
    /// disks lack or have too many scores `uneven_data`.
    pub fn score(&self, uneven_data: i32) -> i32 {
        let grids = self.grids;
        let (disks, cells) = (grids.new.columns() as i32, grids.data.len() as i32);
        let added = disks - grids.old.columns() as i32;
        let excess = self.loads.entries().iter().map(|load| load * disks - cells);
        let parity_excess = self.parities_on_added * disks - grids.parity_count() as i32 * added;
        TRANSFER * disks * self.transfers
            + uneven_data * excess.clone().skip(grids.old.columns()).sum::<i32>().abs()
            + UNEVEN_PARITY * parity_excess.abs()
            + UNEVEN_DISK * excess.map(i32::abs).sum::<i32>()
    }

    /// Exchanges what two data cells hold.
    pub fn swap_cells(&mut self, first: u32, second: u32) {
        let held = [(self.source(first), second), (self.source(second), first)];
        for (old, cell) in held {
            self.count_data(old, -1);
            self.sources.set(cell, NO_CELL);
        }
        for (old, cell) in held.into_iter().filter(|&(old, _)| old != NO_CELL) {
            self.put(old, cell);
        }
    }

    /// Exchanges the disks of two strips of one stripe.
    pub fn swap_disks(&mut self, first: u32, second: u32) {
        let cells = self.strip_cells(first).chain(self.strip_cells(second));
        cells.clone().for_each(|cell| self.count_data(self.source(cell), -1));
        [first, second].into_iter().for_each(|strip| self.count_parities(strip, -1));
        self.disks.swap(first, second);
        [first, second].into_iter().for_each(|strip| self.count_parities(strip, 1));
        cells.for_each(|cell| self.count_data(self.source(cell), 1));
    }

    /// Gives `parity` a `parent` that no other has, or none.
    pub fn set_parent(&mut self, parity: u32, parent: u32) {
        let (grids, former) = (self.grids, self.parent(parity));
        self.transfers -= self.parity_transfers(parity);
        self.parents.set(parity, parent);
        self.transfers += self.parity_transfers(parity);
        let own = grids.covers.at(grids.parities.at(parity));
        for (old_parity, heir) in [(former, NO_CELL), (parent, parity)] {
            if old_parity == NO_CELL {
                continue;
            }
            self.heirs.set(old_parity, heir);
            for old in support(&grids.old, old_parity) {
                self.count_data(old, -1);
                self.inherited.update(old, |set| set ^ own);
                self.count_data(old, 1);
            }
        }
    }

    pub fn strip_cells(&self, strip: u32) -> Range<u32> {
        let rows = self.grids.new.rows() as u32;
        strip * rows..(strip + 1) * rows
    }

    /// Fails if any change has written past the end of a table.
    pub fn check(&self) -> Result<()> {
        self.disks.check()?;
        self.targets.check()?;
        self.sources.check()?;
        self.parents.check()?;
        self.heirs.check()?;
        self.inherited.check()?;
        self.strays.check()?;
        self.loads.check()
    }

    fn put(&mut self, old: u32, cell: u32) {
        self.targets.set(old, cell);
        self.sources.set(cell, old);
        self.count_data(old, 1);
    }

    /// Adds the cell `old` to the counts, or with a `sign` of -1 takes it out, if it has a place.
    fn count_data(&mut self, old: u32, sign: i32) {
        let cell = self.target(old);
        if cell == NO_CELL {
            return;
        }
        let (disk, stray_of) = (self.disk(cell), self.grids.covers.at(cell) ^ self.inherited(old));
        let stays = disk == self.grids.old_disk(old);
        self.transfers +=
            sign * if stays { i32::from(stray_of != 0) } else { 1 + self.writes(disk) };
        self.loads.update(disk.into(), |load| load + sign);
        for parity in members(stray_of) {
            // A parity's transfers depend only on whether it has any.
            let turns = self.strays.at(parity) == i32::from(sign < 0);
            let before = if turns { self.parity_transfers(parity) } else { 0 };
            self.strays.update(parity, |strays| strays + sign);
            self.transfers += if turns { self.parity_transfers(parity) - before } else { 0 };
        }
    }

    fn count_parities(&mut self, strip: u32, sign: i32) {
        let grids = self.grids;
        for cell in self.strip_cells(strip).filter(|&cell| grids.is_new_parity(cell)) {
            self.transfers += sign * self.parity_transfers(grids.covers.at(cell).trailing_zeros());
            self.parities_on_added += sign * i32::from(grids.is_added(self.disk(cell)));
        }
    }

    fn parity_transfers(&self, parity: u32) -> i32 {
        let disk = self.disk(self.grids.parities.at(parity));
        match (self.parent(parity), self.strays.at(parity)) {
            // Zeroes take no room in the log.
            (NO_CELL, 0) => 1,
            (NO_CELL, _) => self.writes(disk),
            (parent, 0) if self.grids.old_disk(parent) == disk => 0,
            _ => 1 + self.writes(disk),
        }
    }

    fn writes(&self, disk: u8) -> i32 {
        2 - i32::from(self.grids.is_added(disk))
    }
}
