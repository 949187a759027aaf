// SPDX-License-Identifier: GPL-2.0
//! Owns the layouts as the running array holds them, each with its written map and its decoders.
//! During a reshape there are two, which are called *sides*.

use super::budget::DEFAULT_POOL_PAGES;
use super::maps::StoredMap;
use super::State;
use crate::error::Result;
use crate::format::{Frame, Shape};
use crate::host::{Host, PageId};
use crate::ids::{Column, ColumnSet, Id, Set};
use crate::layout::{Layout, Layouts, Method, Place, Tiers};
use crate::list::{self, List};
use crate::plan::{Decoder, Planner};
use crate::reshape::UNIT_PAGES;
use core::ops::Range;
use ecraid_base::{Lock, Shared};

/// One operation takes as many pages of each cell as fit in this.
const OPERATION_PAGES: usize = 4096;

/// The window of a reshape on rotational members, beside the default pool: 32 MiB.
const LONG_WINDOW_PAGES: usize = 8192;

/// One layout, its written map and its plans.
pub struct LayoutState {
    pub layout: Shared<Layout>,
    pub written: StoredMap,
    /// Decoders, each with the lost columns that it is for. One is made when a failure first
    /// brings its columns about, in memory that is already there.
    decoders: List<Lock<(ColumnSet, Decoder)>>,
    /// For each column, the decoder that reads least, once a rebuild has asked for them.
    rebuild_plans: Lock<Option<Shared<List<Decoder>>>>,
    /// The most pages of each cell in one operation.
    pub max_planes: u32,
    /// The most pages that one operation holds.
    pub max_pages: usize,
}

impl LayoutState {
    fn new(array: u128, frame: &Frame, layout: &Shared<Layout>) -> Result<Self> {
        let code = &layout.code;
        let buffers = Planner::new(code)?.buffers();
        let planes = (OPERATION_PAGES / buffers).min(frame.record_pages() / code.rows());
        let max_planes = (planes as u32).clamp(1, layout.element_pages);
        let decoders =
            (0..4 * code.columns() + 1).map(|_| Lock::new((Set::EMPTY, Decoder::new(code)?)));
        Ok(Self {
            layout: layout.clone(),
            written: StoredMap::written(array, layout)?,
            decoders: list::try_collect(decoders)?,
            rebuild_plans: Lock::new(None)?,
            max_planes,
            max_pages: buffers * max_planes as usize,
        })
    }

    #[inline]
    pub fn is_written(&self, stripe: u32) -> bool {
        self.written.has(stripe as usize)
    }

    /// The tiers of `stripe` that are written.
    #[inline]
    pub fn tiers(&self, stripe: u32) -> Tiers {
        self.written.get(stripe as usize) & self.layout.all_tiers()
    }

    /// Whether `place` may hold anything but zeroes.
    #[inline]
    pub fn is_written_at(&self, place: Place) -> bool {
        self.written.get(place.stripe as usize) & self.layout.tier(place.stripe, place.position)
            != 0
    }

    /// Works out the decoder that reads least for each column, unless that has been done.
    pub fn plan_rebuilds(&self) -> Result<()> {
        if !self.has_rebuild_plans() {
            let code = &self.layout.code;
            let plans = (0..code.columns()).map(|column| Decoder::for_rebuild(code, column));
            let made = Shared::new(list::try_collect(plans)?)?;
            self.rebuild_plans.with(|plans| *plans = Some(made));
        }
        Ok(())
    }

    pub fn has_rebuild_plans(&self) -> bool {
        self.rebuild_plans.with(|plans| plans.is_some())
    }

    /// Copies the decoder that reads least for `column` to `into`, if it has been made.
    pub fn recall_rebuild(&self, column: Column, into: &mut Decoder) -> bool {
        let plans = self.rebuild_plans.with(|plans| plans.clone());
        plans
            .as_ref()
            .and_then(|plans| plans.get(column.index()))
            .map(|plan| into.copy_from(plan))
            .is_some()
    }

    /// Copies the decoder for the loss of `columns` to `into`, if it has been made.
    pub fn recall(&self, columns: ColumnSet, into: &mut Decoder) -> bool {
        self.places(columns).any(|place| {
            place
                .with(|(key, decoder)| (*key == columns).then(|| into.copy_from(decoder)))
                .is_some()
        })
    }

    pub fn remember(&self, columns: ColumnSet, decoder: &Decoder) {
        if let Some(place) = self.free_place(columns).or_else(|| self.places(columns).next()) {
            place.with(|(key, kept)| {
                *key = columns;
                kept.copy_from(decoder);
            });
        }
    }

    /// Where the decoder for `columns` could be kept without displacing another.
    pub fn free_place(&self, columns: ColumnSet) -> Option<&Lock<(ColumnSet, Decoder)>> {
        self.places(columns).find(|place| place.with(|(key, _)| key.is_empty()))
    }

    fn places(&self, columns: ColumnSet) -> impl Iterator<Item = &Lock<(ColumnSet, Decoder)>> {
        let first = (columns.bits().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize;
        (first..first + 4).filter_map(|at| self.decoders.get(at % self.decoders.len()))
    }
}

/// All that is replaced when the layouts change.
pub struct LayoutView {
    pub layouts: Layouts,
    pub current: Shared<LayoutState>,
    pub next: Option<Shared<LayoutState>>,
}

impl LayoutView {
    /// A view with empty written maps.
    pub fn new(array: u128, frame: &Frame, layouts: &Layouts) -> Result<Shared<Self>> {
        let side =
            |layout| -> Result<_> { Ok(Shared::new(LayoutState::new(array, frame, layout)?)?) };
        let next = layouts.next.as_ref().map(|next| side(&next.layout)).transpose()?;
        Ok(Shared::new(Self { layouts: layouts.clone(), current: side(&layouts.current)?, next })?)
    }

    pub fn sides(&self) -> impl Iterator<Item = &Shared<LayoutState>> + Clone {
        core::iter::once(&self.current).chain(&self.next)
    }

    /// The side whose layout has this [`Layout::side`].
    #[inline]
    pub fn side(&self, number: u8) -> &LayoutState {
        self.next.as_ref().filter(|next| next.layout.side() == number).unwrap_or(&self.current)
    }

    /// The stripes that may hold data while the migration's cursor is at `cursor`.
    pub fn live(
        &self,
        cursor: u32,
    ) -> impl Iterator<Item = (&Shared<LayoutState>, Range<u32>)> + Clone {
        let old = &self.layouts.current;
        let moved = self.layouts.next.as_ref().zip(self.next.as_ref());
        let unmoved =
            moved.map_or(0..old.stripes(), |(migration, _)| migration.old_stripes(old, cursor));
        let moved = moved.map(|(migration, side)| (side, migration.stripes(0..cursor)));
        moved.into_iter().chain([(&self.current, unmoved)])
    }
}

/// Pages outside the pool that hold a migration's window, so that it never waits for the lanes'
/// pages while they wait for it.
#[derive(Default)]
pub struct WindowPages(pub Range<PageId>);

impl<H: Host> State<H> {
    /// Makes sure of the pages that `view` needs.
    pub fn provide_for(&self, view: &LayoutView, reserve: &mut WindowPages) -> Result<()> {
        let operation = view.sides().map(|side| side.max_pages).max().unwrap_or(0);
        self.pool.grow(&self.host, self.budget.pool_pages.max(operation))?;
        let window = view.layouts.next.as_ref().filter(|_| !self.read_only).map_or(0, |next| {
            match next.method {
                // For the outputs of a unit, and for the cells that they are made from.
                Method::InPlace => 2 * UNIT_PAGES,
                Method::Forward | Method::Backward => {
                    UNIT_PAGES.max(next.layout.stripe_data_pages() as usize)
                }
            }
        });
        let mut provide = |pages: usize| -> Result<()> {
            if reserve.0.len() < pages {
                reserve.0 = self.pool.set_aside(&self.host, pages.next_power_of_two())?;
            }
            Ok(())
        };
        let long = if window > 0 { self.long_window_pages(&view.current.layout) } else { 0 };
        provide(window.max(long)).or_else(|_| provide(window))
    }

    /// How many pages of data a restripe of `layout` gathers at once, unless one stripe has more.
    pub fn restripe_window_pages(&self, layout: &Layout) -> usize {
        self.long_window_pages(layout).max(UNIT_PAGES)
    }

    /// The window that makes seeks rare, as far as the array and its pool are large enough for it.
    fn long_window_pages(&self, layout: &Layout) -> usize {
        let disks = self.members.with(|members| members.held_disks());
        if !disks.iter().any(|disk| self.host.disk(disk).rotational) {
            return 0;
        }
        let share = LONG_WINDOW_PAGES * self.budget.pool_pages / DEFAULT_POOL_PAGES;
        let band = layout.slot_pages as usize * layout.code.columns();
        LONG_WINDOW_PAGES.min(share).min(band)
    }

    /// The layouts now.
    pub fn view(&self) -> Shared<LayoutView> {
        self.view.with(|view| view.clone())
    }

    pub fn shape(&self) -> Shape {
        Shape { name: self.name, frame: self.frame, layouts: self.view().layouts.clone() }
    }

    /// Replaces the layouts, and gives the old ones, which must not be dropped under a spin lock.
    pub fn replace_view(&self, view: &Shared<LayoutView>) -> Shared<LayoutView> {
        self.view.with(|old| core::mem::replace(old, view.clone()))
    }

    /// How many stripes a sweep passes before `stripe` of `layout`.
    pub fn sweep_position(&self, layout: &Layout, stripe: u32) -> Option<u32> {
        let (view, cursor) = (self.view(), self.progress.reshape());
        let mut passed = 0;
        for (side, stripes) in view.live(cursor) {
            if side.layout.side() == layout.side() && stripes.contains(&stripe) {
                return Some(passed + stripe - stripes.start);
            }
            passed += stripes.len() as u32;
        }
        None
    }
}
