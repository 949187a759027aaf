// SPDX-License-Identifier: GPL-2.0
//! One band of the new layout, while it is being decided.
//!
//! Cells are numbered through the band, as `stripe * cells + cell`, and strips as
//! `stripe * columns + column`.

use super::label::Labels;
use super::tracks::Tracks;
use crate::bits::{bit, ones};
use crate::code::Code;
use crate::error::Result;
use crate::layout::{Layout, Method, Pattern, Placement, Runs};
use crate::list::{self, List};
use crate::reshape::diff::split;
use crate::reshape::lookup::{planner_fault, Lookup, NO_CELL};
use crate::reshape::outline::Outline;
use crate::reshape::unit::{data_cells, unit_in_band, Unit};
use crate::reshape::{space, Goal};
use core::ops::Range;
use ecraid_base::{Owned, Shared};

/// What an old cell holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    /// Parity or zeroes.
    NoData,
    /// Data past the new capacity.
    Dropped,
    /// Data that needs a place.
    Kept,
}

pub struct BandDraft<'a> {
    pub old: &'a Layout,
    pub code: &'a Code,
    pub rows: u32,
    pub columns: u32,
    pub stripes: u32,
    pub tracks: Tracks,
    /// The indexes below this are kept.
    height: u32,
    /// By old cell.
    pub uses: Lookup<Content>,
    /// By old strip number, but counting tracks: the column on the track.
    old_columns: Lookup<u8>,
    /// By new strip: the old track whose cells it starts out with.
    origins: Lookup<Option<u8>>,
    /// By new strip: the track that it lies on.
    pub homes: Lookup<u8>,
    /// By new cell: the old cell that it gets.
    pub sources: Lookup<u32>,
    /// By old cell: the new cell that gets it.
    pub targets: Lookup<u32>,
    /// By old parity: the new parity that most of its chain has gone to.
    pub heirs: Lookup<u32>,
    /// By new cell: scratch for finding heirs, zero between uses.
    pub votes: Lookup<u16>,
    /// Scratch: the free data cells of a unit.
    pub free: List<u32>,
}

impl<'a> BandDraft<'a> {
    #[inline(never)]
    pub fn new(old: &'a Layout, goal: &Goal<'a>, height: u32) -> Result<Owned<Self>> {
        let code = goal.code;
        let (rows, columns) = (code.rows() as u32, code.columns() as u32);
        let stripes = old.slot_pages / (rows * old.element_pages);
        let old_cells = old.band_stripes() * old.code.cells() as u32;
        let mut draft = Owned::new(Self {
            old,
            code,
            rows,
            columns,
            stripes,
            tracks: Tracks::new(old, goal)?,
            height,
            uses: Lookup::new(old_cells, Content::NoData)?,
            old_columns: Lookup::new(old.band_stripes() * old.code.columns() as u32, 0)?,
            origins: Lookup::new(stripes * columns, None)?,
            homes: Lookup::new(stripes * columns, 0)?,
            sources: Lookup::new(stripes * columns * rows, NO_CELL)?,
            targets: Lookup::new(old_cells, NO_CELL)?,
            heirs: Lookup::new(old_cells, NO_CELL)?,
            votes: Lookup::new(stripes * columns * rows, 0)?,
            free: List::new(),
        })?;
        draft.survey_old();
        Ok(draft)
    }

    fn survey_old(&mut self) {
        let (old, used) = (self.old, space::height(self.old, u64::MAX));
        for stripe in 0..old.band_stripes() {
            for (column, &track) in (0..).zip(old.placement.tracks(stripe)) {
                self.old_columns.set(stripe * old.code.columns() as u32 + u32::from(track), column);
            }
            for (position, cell) in data_cells(old) {
                let found = match old.pattern.index(stripe * old.stripe_data_pages() + position) {
                    Some(index) if index < self.height => Content::Kept,
                    Some(index) if index < used => Content::Dropped,
                    _ => Content::NoData,
                };
                self.uses.set(stripe * old.code.cells() as u32 + cell, found);
            }
            ecraid_base::breathe();
        }
    }

    /// The unit that holds the new `stripe`.
    pub fn unit(&self, stripe: u32) -> Unit {
        unit_in_band(self.old, self.code, stripe)
    }

    pub fn old_cells(&self, stripes: &Range<u32>) -> Range<u32> {
        let cells = self.old.code.cells() as u32;
        stripes.start * cells..stripes.end * cells
    }

    pub fn new_cells(&self, stripes: &Range<u32>) -> Range<u32> {
        let cells = self.code.cells() as u32;
        stripes.start * cells..stripes.end * cells
    }

    pub fn strip_cells(&self, strip: u32) -> Range<u32> {
        strip * self.rows..(strip + 1) * self.rows
    }

    pub fn is_parity(&self, cell: u32) -> bool {
        self.code.is_parity(split(self.code, cell).1)
    }

    pub fn is_taken(&self, cell: u32) -> bool {
        self.sources.at(cell) != NO_CELL
    }

    pub fn is_free(&self, cell: u32) -> bool {
        !self.is_taken(cell) && !self.is_parity(cell)
    }

    pub fn gains_data_cells(&self) -> bool {
        let count = |code: &Code| code.data_cells(self.old.order).len();
        count(self.code) > count(&self.old.code)
    }

    /// The old cell that the new `cell` starts out with.
    pub fn origin(&self, cell: u32) -> Option<u32> {
        let (old_code, strip) = (&self.old.code, cell / self.rows);
        let (old_rows, old_columns) = (old_code.rows() as u32, old_code.columns() as u32);
        let row = strip / self.columns * self.rows + cell % self.rows;
        let (stripe, track) = (row / old_rows, self.origins.at(strip)?);
        let column = u32::from(self.old_columns.at(stripe * old_columns + u32::from(track)));
        let cell = (stripe * old_columns + column) * old_rows + row % old_rows;
        (stripe < self.old.band_stripes()).then_some(cell)
    }

    /// Gives the new `cell` the old cell `source`, which leaves any place that it had.
    pub fn assign(&mut self, source: u32, cell: u32) {
        let left = self.targets.at(source);
        if left != NO_CELL {
            self.sources.set(left, NO_CELL);
        }
        self.sources.set(cell, source);
        self.targets.set(source, cell);
    }

    /// Starts afresh, with every stripe labelled.
    pub fn label_all(&mut self, labels: &Labels) {
        self.sources.clear();
        (0..self.stripes).for_each(|stripe| self.label(stripe, labels));
    }

    /// Lays each column of `stripe` over the one that it continues in the old stripe at its middle.
    pub fn label(&mut self, stripe: u32, labels: &Labels) {
        let middle = (stripe * self.rows + self.rows / 2) / self.old.code.rows() as u32;
        let old_tracks = self.old.placement.tracks(middle.min(self.old.band_stripes() - 1));
        let strips = stripe * self.columns..(stripe + 1) * self.columns;
        let mut vacant = bit(self.columns as usize) - 1;
        let (mut moving, mut empty) = (0, 0);
        for (strip, column) in strips.clone().zip(0..) {
            let origin = old_tracks.get(labels.old_column(column)).copied();
            self.origins.set(strip, origin);
            match origin.map(|track| self.tracks.after(track)) {
                Some(Some(home)) => {
                    self.homes.set(strip, home);
                    vacant &= !bit(home);
                }
                Some(None) => moving |= bit(column),
                None => empty |= bit(column),
            }
        }
        // Added tracks come last, and what is written to them needs no log.
        for (column, home) in ones(empty).chain(ones(moving)).zip(ones(vacant)) {
            self.homes.set(strips.start + column as u32, home as u8);
        }
    }

    /// Puts `strip` on the track `home`, with the cells of the old track `origin`.
    pub fn lay(&mut self, strip: u32, origin: Option<u8>, home: u8) {
        self.origins.set(strip, origin);
        self.homes.set(strip, home);
    }

    /// Lets the added tracks take turns at the columns that they have, which costs nothing.
    pub fn turn_added_tracks(&mut self) {
        let first = u32::from(self.tracks.first_added());
        for strip in 0..self.stripes * self.columns {
            if let Some(added) = u32::from(self.homes.at(strip)).checked_sub(first) {
                let turned = (added + strip / self.columns) % (self.columns - first);
                self.homes.set(strip, (first + turned) as u8);
            }
        }
    }

    /// Lets every strip start out with what lies on its own track.
    pub fn continue_home_tracks(&mut self) {
        for strip in 0..self.stripes * self.columns {
            self.origins.set(strip, self.tracks.before(self.homes.at(strip)));
        }
    }

    /// The kept indexes where their cells went, and then the free cells as new indexes.
    fn pattern(&self) -> Result<Pattern> {
        let (old, element_pages) = (self.old, self.old.element_pages);
        let (data, cells) = (self.code.data_cells(old.order), self.code.cells() as u32);
        let mut ordinals = Lookup::new(cells, 0)?;
        (0..).zip(data).for_each(|(ordinal, &cell)| ordinals.set(cell.into(), ordinal));
        let kept = (0..self.height).step_by(element_pages as usize).filter_map(|index| {
            let (position, _) = old.pattern.position(index)?;
            let stripe = position / old.stripe_data_pages();
            let (cell, _) = old.cell(position % old.stripe_data_pages())?;
            let target = self.targets.at(stripe * old.code.cells() as u32 + u32::from(cell));
            (target != NO_CELL).then_some(target)
        });
        ordinals.check()?;
        // One that is left out would shift all later indexes.
        if kept.clone().count() != self.height.div_ceil(element_pages) as usize {
            return Err(planner_fault());
        }
        let all = (0..self.stripes)
            .flat_map(|stripe| data.iter().map(move |&cell| stripe * cells + u32::from(cell)));
        Pattern::new(kept.chain(all.filter(|&cell| !self.is_taken(cell))).map(|cell| {
            let ordinal = cell / cells * data.len() as u32 + ordinals.at(cell % cells);
            (ordinal * element_pages, element_pages)
        }))
    }

    /// Fails if any step so far has written past the end of a table.
    pub fn check(&self) -> Result<()> {
        self.uses.check()?;
        self.old_columns.check()?;
        self.origins.check()?;
        self.homes.check()?;
        self.sources.check()?;
        self.targets.check()?;
        self.heirs.check()?;
        self.votes.check()
    }

    /// The layout in which every band is like this one.
    #[inline(never)]
    pub fn layout(&self, runs: Runs, map_key: u64) -> Result<Shared<Layout>> {
        let (columns, turns) =
            (list::copied(self.homes.entries())?, list::copied(&self.tracks.turns)?);
        let outline = Outline {
            element_pages: self.old.element_pages,
            slots: self.old.slots.moved(Method::InPlace)?,
            runs,
            pattern: self.pattern()?,
            placement: Placement::new(self.code.columns(), columns, turns),
            map_key,
        };
        outline.with_code(self.code, self.old)
    }
}
