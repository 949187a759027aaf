// SPDX-License-Identifier: GPL-2.0
//! Owns [`StripeContext`], the workspace for one stripe: where it lies, its plan and its memory.
//!
//! An operation covers some *planes* of a stripe: the same pages of each cell. Planes are
//! independent, so one plan serves them all.

use super::buffers::{Buffers, Xors};
use super::findings::Findings;
use crate::array::state::member_io::IoList;
use crate::array::state::members::access::Access;
use crate::array::state::view::LayoutState;
use crate::bits::Bits;
use crate::code::Code;
use crate::error::Result;
use crate::host::PageId;
use crate::ids::{Column, ColumnSet, DiskSet, Id, Role, RoleSet, Set};
use crate::layout::{Layout, Tiers};
use crate::list::{self, List};
use crate::pages::ZERO;
use crate::plan::{Decoder, Planner};
use core::ops::Range;
use ecraid_base::{Owned, Shared};

/// Where a stripe lies.
pub(super) struct Site {
    pub stripe: u32,
    /// Its lowest member page, whose region stands for all of it.
    pub first_page: u64,
    /// The role of each column, or none if the stripe lacks it, and its first member page.
    roles: List<Role>,
    first_pages: List<u64>,
    rows: usize,
    element_pages: u32,
}

impl Site {
    #[inline]
    pub fn column_of(&self, cell: usize) -> Column {
        Column::at(cell / self.rows)
    }

    #[inline]
    pub fn role_of(&self, column: Column) -> Role {
        self.roles.get(column.index()).copied().unwrap_or(Role::NONE)
    }

    /// The role and the member page of `plane` of `cell`.
    #[inline]
    pub fn spot(&self, cell: usize, plane: u32) -> (Role, u64) {
        let role = self.roles.get(cell / self.rows).copied().unwrap_or(Role::NONE);
        let first_page = self.first_pages.get(cell / self.rows).copied().unwrap_or(0);
        (role, first_page + u64::from((cell % self.rows) as u32 * self.element_pages + plane))
    }

    /// The columns that `roles` hold.
    pub fn columns(&self, roles: RoleSet) -> ColumnSet {
        let held = self.roles.iter().enumerate().filter(|(_, &role)| roles.has(role));
        held.map(|(column, _)| Column::at(column)).collect()
    }

    pub fn roles(&self) -> RoleSet {
        self.roles.iter().copied().collect()
    }

    /// The columns that have any of `cells`.
    pub fn columns_of(&self, cells: &Bits) -> ColumnSet {
        cells.iter().map(|cell| self.column_of(cell)).collect()
    }

    /// Puts the cells of `columns` in `cells`.
    pub fn add_cells(&self, columns: ColumnSet, cells: &mut Bits) {
        for first in columns.iter().map(|column| column.index() * self.rows) {
            (first..first + self.rows).for_each(|cell| cells.insert(cell));
        }
    }
}

pub struct StripeContext {
    pub(super) side: Shared<LayoutState>,
    pub(super) site: Site,
    pub(super) access: Access,
    pub(super) planner: Planner,
    pub(super) decoder: Decoder,
    /// The columns that `decoder` is the usual one for.
    pub(super) decoder_columns: Option<ColumnSet>,
    /// Cells to read, or to write.
    pub(super) wanted: Bits,
    /// Keep `wanted` through a repair, and through a salvage.
    pub(super) other_wanted: Bits,
    pub(super) kept_wanted: Bits,
    /// Cells to write whose old content is needed too.
    pub(super) partial: Bits,
    /// Cells that no member stores.
    pub(super) absent: Bits,
    /// Cells that count as zeroes and are never read: those of unwritten tiers, and of the columns
    /// that the stripe lacks.
    pub(super) blank: Bits,
    /// Cells that failed to read, or failed their checksum.
    pub(super) bad: Bits,
    /// Cells that the roster marks as junk, and as counting for zeroes.
    pub(super) holes: Bits,
    pub(super) excluded: Bits,
    /// Cells that cannot be had.
    pub(super) hopeless: Bits,
    /// Scratch space for cells that are decoded.
    pub(super) erased: Bits,
    pub(super) findings: Findings,
    /// Disks whose read error in this stripe has been counted.
    pub(super) counted: DiskSet,
    /// The same for checksum errors.
    pub(super) blamed: DiskSet,
    /// The data pages to read or write, by position, and those that are overwritten whole.
    pub(super) touched: Bits,
    pub(super) whole: Bits,
    pub(super) buffers: Buffers,
    pub(super) xors: Xors,
    pub(super) io_list: IoList,
    /// Scratch space for the pages of one transfer.
    pub(super) transfer: List<PageId>,
    pub(super) traffic_pages: u64,
    /// Whether the stripe is worked on a plane at a time, because it is damaged.
    by_plane: bool,
    /// Whether a write's caller offers the memory of the pages that it overwrites whole.
    is_borrowing: bool,
}

impl StripeContext {
    #[inline(never)]
    pub(super) fn new(side: &Shared<LayoutState>) -> Result<Owned<Self>> {
        let (layout, code) = (&side.layout, &side.layout.code);
        let planner = Planner::new(code)?;
        let stripe_pages = code.cells() * side.max_planes as usize;
        let (cells, positions) =
            (|| Bits::new(code.cells()), || Bits::new(layout.stripe_data_pages() as usize));
        Ok(Owned::new(Self {
            side: side.clone(),
            site: Site {
                stripe: 0,
                first_page: 0,
                roles: list::filled(code.columns(), Role::NONE)?,
                first_pages: list::filled(code.columns(), 0)?,
                rows: code.rows(),
                element_pages: layout.element_pages,
            },
            access: Access::NONE,
            decoder: Decoder::new(code)?,
            decoder_columns: Some(Set::EMPTY),
            wanted: cells()?,
            other_wanted: cells()?,
            kept_wanted: cells()?,
            partial: cells()?,
            absent: cells()?,
            blank: cells()?,
            bad: cells()?,
            holes: cells()?,
            excluded: cells()?,
            hopeless: cells()?,
            erased: cells()?,
            findings: Findings::default(),
            counted: Set::EMPTY,
            blamed: Set::EMPTY,
            touched: positions()?,
            whole: positions()?,
            buffers: Buffers::new(planner.buffers(), side.max_pages)?,
            xors: Xors::new(planner.buffers())?,
            io_list: IoList::with_capacity(code.cells(), stripe_pages)?,
            transfer: List::with_capacity(stripe_pages)?,
            traffic_pages: 0,
            by_plane: false,
            is_borrowing: false,
            planner,
        })?)
    }

    pub fn layout(&self) -> &Layout {
        &self.side.layout
    }

    pub(super) fn code(&self) -> &Code {
        &self.side.layout.code
    }

    pub fn stripe(&self) -> u32 {
        self.site.stripe
    }

    /// Whether the stripe holds data.
    pub fn is_written(&self) -> bool {
        self.side.is_written(self.site.stripe)
    }

    /// The pages read and written since the stripe was selected.
    pub fn traffic_pages(&self) -> u64 {
        self.traffic_pages
    }

    /// Goes on to `stripe`, with nothing touched.
    pub(super) fn select_stripe(&mut self, stripe: u32) {
        let layout = &self.side.layout;
        (self.site.stripe, self.site.first_page) = (stripe, layout.first_member_page(stripe));
        let columns = self.site.roles.iter_mut().zip(self.site.first_pages.iter_mut());
        for ((role, first_page), strip) in columns.zip(layout.strips(stripe)) {
            (*role, *first_page) =
                strip.map_or((Role::NONE, 0), |(role, page)| (Role::from_stored(role), page));
        }
        if layout.is_tiered() || layout.is_appended() {
            self.set_tiers(self.side.tiers(stripe));
        }
        (self.by_plane, self.counted, self.traffic_pages) = (false, Set::EMPTY, 0);
        self.blamed = Set::EMPTY;
        self.untouch();
    }

    /// Takes `written` for the stripe's written tiers.
    #[inline(never)]
    pub(super) fn set_tiers(&mut self, written: Tiers) {
        self.blank.clear();
        let cells = self.side.layout.blank_cells(self.site.stripe, written);
        cells.for_each(|cell| self.blank.insert(cell.into()));
        self.planner.set_free(&self.blank);
    }

    /// The tiers that have a touched page.
    pub(super) fn touched_tiers(&self) -> Tiers {
        let (layout, stripe) = (&self.side.layout, self.site.stripe);
        if !layout.is_tiered() {
            return 1;
        }
        self.touched.iter().fold(0, |tiers, at| tiers | layout.tier(stripe, at as u32))
    }

    pub(super) fn most_planes(&self) -> u32 {
        if self.by_plane {
            1
        } else {
            self.side.max_planes
        }
    }

    /// Selects no plane, so that the next selection starts with the first.
    pub(super) fn rewind(&mut self) {
        self.buffers.planes = 0..0;
    }

    pub fn select_plane(&mut self, plane: u32) {
        self.buffers.planes = plane..plane + 1;
    }

    /// Selects as many of the following planes as one operation holds. False if none is left.
    pub(super) fn select_next(&mut self) -> bool {
        let (first, planes) = (self.buffers.planes.end, self.side.layout.element_pages);
        self.buffers.planes = first..planes.min(first + self.most_planes());
        first < planes
    }

    /// Selects only the first of the planes, and one at a time from now on. Tells whether there
    /// were more.
    pub(super) fn narrow(&mut self) -> bool {
        let Range { start, end } = self.buffers.planes;
        (self.buffers.planes, self.by_plane) = (start..start + 1, true);
        end > start + 1
    }

    /// Wants the cells of `columns` and no others.
    pub(super) fn want_columns(&mut self, columns: ColumnSet) {
        self.wanted.clear();
        self.site.add_cells(columns, &mut self.wanted);
    }

    /// Wants nothing, so that a write only recomputes the parity.
    pub(super) fn want_nothing(&mut self) {
        self.wanted.clear();
        self.partial.clear();
    }

    pub(super) fn swap_wanted(&mut self) {
        core::mem::swap(&mut self.wanted, &mut self.other_wanted);
    }

    /// Has writes take the memory of whole pages from [`offer_page`](Self::offer_page) instead of the
    /// pool. Gives the setting before.
    pub fn set_borrowing(&mut self, is_borrowing: bool) -> bool {
        core::mem::replace(&mut self.is_borrowing, is_borrowing)
    }

    /// Numbers the buffers of the plan, and tells how many pages they need from the pool.
    #[inline]
    pub(super) fn assign_buffers(&mut self, is_write: bool) -> usize {
        let (used, cells) = (self.planner.program().used(), self.side.layout.code.cells());
        if !is_write || !self.is_borrowing {
            return self.buffers.assign(used);
        }
        let (wanted, partial) = (&self.wanted, &self.partial);
        self.buffers.assign_except(used, |buffer| {
            buffer.checked_sub(cells).is_some_and(|cell| wanted.has(cell) && !partial.has(cell))
        })
    }

    /// Whether `io_list` gives each member that is written all of its strip, as data.
    pub(super) fn lists_whole_stripe(&self) -> bool {
        let strip_pages = self.side.layout.strip_pages() as usize;
        let is_strip = |pages: &[PageId]| pages.len() == strip_pages && !pages.contains(&ZERO);
        let roles = self.io_list.iter().map(|(role, _, pages)| is_strip(pages).then_some(role));
        let roles: Option<RoleSet> = roles.collect();
        roles.is_some_and(|roles| {
            (self.site.roles() & self.access.writable_roles & !roles).is_empty()
        })
    }

    /// The member pages of the strip that `role` holds.
    pub fn strip_of(&self, role: Role) -> Option<Range<u64>> {
        let column = self.site.columns(Set::of(role)).first()?;
        let (_, first) = self.site.spot(column.index() * self.site.rows, 0);
        Some(first..first + u64::from(self.side.layout.strip_pages()))
    }

    /// Whether every cell and position that the operation has named is in the stripe.
    pub(super) fn is_in_bounds(&self) -> bool {
        let sets = [&self.wanted, &self.partial, &self.bad, &self.erased, &self.touched];
        !sets.iter().any(|set| set.has_overflowed())
    }

    /// Adds `cell`, with the content of `buffer`, to `io_list`.
    #[inline]
    pub(super) fn put(
        io_list: &mut IoList,
        site: &Site,
        buffers: &Buffers,
        cell: usize,
        buffer: usize,
    ) {
        let (role, member_page) = site.spot(cell, buffers.planes.start);
        io_list.add(role, member_page, buffers.of(buffer).iter().copied());
    }
}
