//! The workspace for one stripe: its plan, and which page holds what.
//!
//! An operation covers some planes of a stripe: the same pages of each cell. Planes are
//! independent, so one plan serves them all.

use super::fetch::Fault;
use super::members::Access;
use super::puts::Puts;
use super::verify::Verdict;
use super::view::Side;
use crate::bits::{bit, Bits};
use crate::code::{Cell, Code};
use crate::error::Result;
use crate::format::Role;
use crate::host::{DiskId, DiskMask, Host, PageId};
use crate::list::{self, List, NoMemory};
use crate::pages::SINK;
use crate::plan::{Decoder, Planner, Slot, Steps};
use core::ops::Range;
use ecraid_base::Shared;

/// A bench for each layout.
pub type Kit = List<Bench>;

/// Which pages hold each slot of the plan.
pub struct Slots {
    /// Each used slot's first entry in `pages`.
    firsts: List<u16>,
    pub pages: List<PageId>,
    pub planes: Range<u32>,
}

impl Slots {
    /// Numbers the `used` slots, and tells how many pages they need.
    pub fn assign(&mut self, used: &Bits) -> usize {
        let mut count = 0;
        for slot in used.iter() {
            if let Some(first) = self.firsts.get_mut(slot) {
                *first = count as u16;
                count += self.planes.len();
            }
        }
        count
    }

    /// Makes `slot` another name for `other`.
    pub fn alias(&mut self, slot: usize, other: usize) {
        if let Some((other, first)) = self.firsts.get(other).copied().zip(self.firsts.get_mut(slot))
        {
            *first = other;
        }
    }

    /// The pages of `slot`, one for each plane.
    #[inline]
    pub fn of(&self, slot: usize) -> &[PageId] {
        let first = self.firsts.get(slot).map_or(0, |&first| usize::from(first));
        self.pages.get(first..first + self.planes.len()).unwrap_or_default()
    }

    /// The page of `slot` for the `index`th of the planes.
    #[inline]
    pub fn page(&self, slot: usize, index: usize) -> PageId {
        let page =
            self.firsts.get(slot).and_then(|&first| self.pages.get(usize::from(first) + index));
        page.copied().unwrap_or(SINK)
    }
}

/// Gathers XOR steps, so that the host runs many at once.
pub struct Xors(List<u32>);

impl Xors {
    /// Room for steps of up to `sources` sources.
    pub fn new(sources: usize) -> core::result::Result<Self, NoMemory> {
        List::with_capacity((sources + 2).max(512)).map(Self)
    }

    #[inline]
    pub fn add(
        &mut self,
        host: &impl Host,
        target: PageId,
        sources: impl ExactSizeIterator<Item = PageId>,
    ) {
        if self.0.len() + sources.len() + 2 > self.0.capacity() {
            self.run(host);
        }
        for word in [target, sources.len() as u32].into_iter().chain(sources) {
            // There is room for any one step.
            let _ = self.0.push_within_capacity(word);
        }
    }

    #[inline]
    pub fn run(&mut self, host: &impl Host) {
        if !self.0.is_empty() {
            host.xor(&self.0);
            self.0.truncate(0);
        }
    }

    /// Runs `steps` on every plane.
    pub fn run_steps(&mut self, host: &impl Host, steps: &Steps, slots: &Slots) {
        self.add_steps(host, steps, slots);
        self.run(host);
    }

    /// The same, for results that go to a disk.
    pub fn run_steps_for_disk(&mut self, host: &impl Host, steps: &Steps, slots: &Slots) {
        self.add_steps(host, steps, slots);
        host.xor_for_disk(&self.0);
        self.0.truncate(0);
    }

    fn add_steps(&mut self, host: &impl Host, steps: &Steps, slots: &Slots) {
        for index in 0..slots.planes.len() {
            for (target, sources) in steps.iter() {
                let page = |slot: Slot| slots.page(slot.into(), index);
                self.add(host, page(target), sources.iter().map(|&source| page(source)));
            }
        }
    }
}

/// Where the stripe on a bench lies.
pub struct Site {
    pub stripe: u32,
    pub first_row: u64,
    /// The role of each column.
    pub roles: List<Role>,
    rows: usize,
    element_pages: u32,
}

impl Site {
    /// The role and the row of `plane` of `cell`.
    #[inline]
    pub fn spot(&self, cell: usize, plane: u32) -> (Role, u64) {
        let role = self.roles.get(cell / self.rows).copied().unwrap_or(Role::MAX);
        (role, self.first_row + u64::from((cell % self.rows) as u32 * self.element_pages + plane))
    }

    /// The columns that `roles` hold, one bit each.
    pub fn columns(&self, roles: u64) -> u64 {
        let held = self.roles.iter().enumerate().filter(|(_, &role)| roles & bit(role) != 0);
        held.fold(0, |columns, (column, _)| columns | bit(column))
    }

    /// Puts the cells of `columns` in `cells`.
    pub fn add_cells(&self, columns: u64, cells: &mut Bits) {
        for column in crate::bits::ones(columns) {
            (column * self.rows..(column + 1) * self.rows).for_each(|cell| cells.insert(cell));
        }
    }
}

/// What is known of the selected planes, beyond what holds for every stripe.
#[derive(Clone, Copy, Default)]
pub struct Findings {
    /// Whether the stripe has holes or excluded pages.
    pub is_marked: bool,
    /// The outcome of their check, if they had one.
    pub verdict: Verdict,
    /// Columns that are decoded although their members can be read.
    pub wrong: u64,
    /// Roles that are read from the member that is being filled.
    pub borrowed_roles: u64,
    /// Whether the members disagree, so that nothing may be decoded.
    pub is_inconsistent: bool,
    /// Whether decoding is sound although the resync has yet to come here.
    pub is_synced: bool,
    /// Whether the check has put cells right.
    pub is_rewritten: bool,
}

pub struct Bench {
    pub side: Shared<Side>,
    pub site: Site,
    pub access: Access,
    pub planner: Planner,
    pub decoder: Decoder,
    /// The columns that `decoder` is the usual one for.
    pub decoder_columns: Option<u64>,
    /// Cells to read, or to write.
    pub wanted: Bits,
    /// Cells to write whose old content is needed too.
    pub partial: Bits,
    /// Cells that no member stores.
    pub absent: Bits,
    /// Cells that failed to read.
    pub bad: Bits,
    /// Cells that the roster marks as junk, and as counting for zeroes.
    pub holes: Bits,
    pub excluded: Bits,
    /// Cells that cannot be had.
    pub hopeless: Bits,
    pub findings: Findings,
    /// Whether the stripe is worked on a plane at a time, because it is damaged.
    by_plane: bool,
    /// Disks whose read error in this stripe has been counted.
    pub counted: DiskMask,
    /// Keeps `wanted` while a repair uses that.
    pub other_wanted: Bits,
    /// Keeps `wanted` through a salvage.
    pub kept_wanted: Bits,
    /// Scratch space for cells.
    pub lost: Bits,
    /// The data pages to read or write, by position, and those that are overwritten whole.
    pub touched: Bits,
    pub whole: Bits,
    pub slots: Slots,
    pub xors: Xors,
    pub puts: Puts,
    /// Scratch space for the pages of one transfer.
    pub transfer: List<PageId>,
    /// Pages read and written since someone reset this.
    pub traffic_pages: u64,
}

impl Bench {
    pub fn new(side: &Shared<Side>) -> Result<Self> {
        let (layout, code) = (&side.layout, &side.layout.code);
        let planner = Planner::new(code)?;
        let (cells, positions) = (code.cells(), layout.stripe_data_pages() as usize);
        let stripe_pages = cells * side.max_planes as usize;
        Ok(Self {
            side: side.clone(),
            site: Site {
                stripe: 0,
                first_row: 0,
                roles: list::filled(code.columns(), 0)?,
                rows: code.rows(),
                element_pages: layout.element_pages,
            },
            access: Access::NONE,
            decoder: Decoder::new(code)?,
            decoder_columns: Some(0),
            wanted: Bits::new(cells)?,
            partial: Bits::new(cells)?,
            absent: Bits::new(cells)?,
            bad: Bits::new(cells)?,
            holes: Bits::new(cells)?,
            excluded: Bits::new(cells)?,
            hopeless: Bits::new(cells)?,
            findings: Findings::default(),
            by_plane: false,
            counted: 0,
            other_wanted: Bits::new(cells)?,
            kept_wanted: Bits::new(cells)?,
            lost: Bits::new(cells)?,
            touched: Bits::new(positions)?,
            whole: Bits::new(positions)?,
            slots: Slots {
                firsts: list::filled(planner.slots(), 0)?,
                pages: List::with_capacity(side.max_pages)?,
                planes: 0..1,
            },
            xors: Xors::new(planner.slots())?,
            puts: Puts::with_capacity(cells, stripe_pages)?,
            transfer: List::with_capacity(stripe_pages)?,
            traffic_pages: 0,
            planner,
        })
    }

    pub fn code(&self) -> &Code {
        &self.side.layout.code
    }

    /// Turns to `stripe`, with nothing touched.
    pub fn turn_to(&mut self, stripe: u32) {
        let layout = &self.side.layout;
        (self.site.stripe, self.site.first_row) = (stripe, layout.first_row(stripe));
        self.site.roles.iter_mut().zip(layout.roles(stripe)).for_each(|(mine, role)| *mine = role);
        (self.by_plane, self.counted) = (false, 0);
        self.untouch();
    }

    #[inline]
    pub fn forget_findings(&mut self) {
        self.bad.clear();
        if self.findings.is_marked {
            self.holes.clear();
            self.excluded.clear();
        }
        self.findings = Findings::default();
        self.access.borrowed_roles = 0;
    }

    /// Selects only the first of the planes, and one at a time from now on. Tells whether there
    /// were more.
    pub fn narrow(&mut self) -> bool {
        let Range { start, end } = self.slots.planes;
        (self.slots.planes, self.by_plane) = (start..start + 1, true);
        end > start + 1
    }

    /// Reads `roles` from their filling members, whose bad sectors are yet to be found.
    pub fn borrow_roles(&mut self, roles: u64) {
        self.findings.borrowed_roles = roles;
        self.bad.clear();
    }

    pub fn swap_wanted(&mut self) {
        core::mem::swap(&mut self.wanted, &mut self.other_wanted);
    }

    /// Sets `hopeless` to what the plan that ended in `fault` cannot get.
    pub fn note_hopeless(&mut self, fault: Fault) {
        self.hopeless.copy_from(match fault {
            Fault::Undecodable => self.decoder.undecodable(),
            Fault::Failed | Fault::Unsynced | Fault::Inconsistent => self.decoder.lost(),
        });
    }

    /// The columns that have any of `cells`.
    pub fn columns_of(&self, cells: &Bits) -> u64 {
        cells.iter().fold(0, |columns, cell| columns | bit(cell / self.site.rows))
    }

    /// The columns that no member is read for.
    #[inline]
    pub fn unread_columns(&self) -> u64 {
        self.site.columns(!(self.access.readable_roles | self.access.borrowed_roles))
            | self.findings.wrong
    }

    /// The columns that have a cell which must be decoded.
    pub fn erased_columns(&self) -> u64 {
        self.unread_columns() | self.columns_of(&self.bad) | self.columns_of(&self.holes)
    }

    /// How many parities are left to check with if `columns` are decoded too.
    pub fn spare_parities(&self, columns: u64) -> Option<usize> {
        self.code().tolerance().checked_sub((self.erased_columns() | columns).count_ones() as usize)
    }

    pub fn reader_of(&self, column: usize) -> Option<DiskId> {
        self.access.reader(*self.site.roles.get(column)?)
    }

    pub fn untouch(&mut self) {
        self.touched.clear();
        self.whole.clear();
    }

    /// Wants the cells of `columns` and no others.
    pub fn want_columns(&mut self, columns: u64) {
        self.wanted.clear();
        self.site.add_cells(columns, &mut self.wanted);
    }

    fn most_planes(&self) -> u32 {
        if self.by_plane {
            1
        } else {
            self.side.max_planes
        }
    }

    /// Selects no plane, so that the next selection starts with the first.
    pub fn rewind(&mut self) {
        self.slots.planes = 0..0;
    }

    /// Selects as many of the following planes as one operation holds. False if none is left.
    pub fn select_next(&mut self) -> bool {
        let (first, planes) = (self.slots.planes.end, self.side.layout.element_pages);
        self.slots.planes = first..planes.min(first + self.most_planes());
        first < planes
    }

    /// Takes the planes from `first` on that are touched alike, and sets `wanted` and `partial`.
    /// False if `first` is past the last.
    pub fn select_touched(&mut self, first: u32) -> bool {
        let layout = &self.side.layout;
        let (data, planes) = (layout.code.data_cells(layout.order), layout.element_pages as usize);
        let (first, limit) = (first as usize, planes.min((first + self.most_planes()) as usize));
        if first >= planes {
            return false;
        }
        let state = |position| (self.touched.has(position), self.whole.has(position));
        let is_alike = |plane| {
            (0..data.len()).all(|at| state(at * planes + plane) == state(at * planes + first))
        };
        let end = (first + 1..limit).find(|&plane| !is_alike(plane)).unwrap_or(limit);
        self.slots.planes = first as u32..end as u32;
        self.wanted.clear();
        self.partial.clear();
        let shift = planes.trailing_zeros();
        for position in self.touched.iter().filter(|position| position & (planes - 1) == first) {
            let cell = data.get(position >> shift).map_or(usize::MAX, |&cell| cell.into());
            self.wanted.insert(cell);
            if !self.whole.has(position) {
                self.partial.insert(cell);
            }
        }
        true
    }

    /// The page with the old or the `new` content at `position`, if this operation covers that.
    #[inline]
    pub fn page_at(&self, position: u32, new: bool) -> Option<PageId> {
        let (cell, plane): (Cell, u32) = self.side.layout.cell(position)?;
        let slot = usize::from(cell) + if new { self.code().cells() } else { 0 };
        let planes = &self.slots.planes;
        planes.contains(&plane).then(|| self.slots.page(slot, (plane - planes.start) as usize))
    }

    /// Adds `cell`, with the content of `slot`, to `puts`.
    #[inline]
    pub fn put(puts: &mut Puts, site: &Site, slots: &Slots, cell: usize, slot: usize) {
        let (role, row) = site.spot(cell, slots.planes.start);
        // The list has room for a whole stripe.
        let _ = puts.add(role, row, slots.of(slot).iter().copied());
    }
}
