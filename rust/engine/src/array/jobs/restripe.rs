// SPDX-License-Identifier: GPL-2.0
//! Owns a step of a reshape by rewriting. Each band of the new layout is written to a slot that holds
//! nothing, so until the cursor is saved a crash loses only work.

use super::worker::{StepItem, StripeOp, STEP_STRIPES};
use super::Jobs;
use crate::array::request::admission::Fence;
use crate::array::request::ControlGuard;
use crate::array::state::view::{LayoutView, WindowPages};
use crate::array::stripe::context::StripeContext;
use crate::array::stripe::touch::Content;
use crate::array::Outcome;
use crate::error::Result;
use crate::host::{Host, IoFailed, PageId};
use crate::ids::Set;
use crate::layout::{Layout, Migration, Place};
use crate::list::{self, List};
use crate::sync::Task;
use core::ops::Range;

/// The most empty bands that one step passes.
pub(super) const SKIPPED_BANDS: u32 = 4096;

/// Stripes of the new layout whose data is gathered in memory, so that each old stripe is read
/// once for all of them.
#[derive(Clone, Copy)]
pub struct Window {
    /// The values of the cursor that it lies between.
    start: u32,
    end: u32,
    first_page: PageId,
}

impl Window {
    pub(super) fn stripes(&self, migration: &Migration) -> Range<u32> {
        migration.stripes(self.start..self.end)
    }

    /// The memory of a data page of the new layout, if that is in the window.
    pub(super) fn page(&self, migration: &Migration, stripe: u32, position: u32) -> Option<PageId> {
        let stripes = self.stripes(migration);
        let before = stripes.contains(&stripe).then(|| stripe - stripes.start)?;
        Some(self.first_page + before * migration.layout.stripe_data_pages() + position)
    }
}

impl<H: Host> Jobs<H> {
    pub async fn restripe_step(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        view: &LayoutView,
        budget_pages: u64,
    ) -> Result<u64> {
        let Some(migration) = &view.layouts.next else { return Ok(0) };
        let new = &migration.layout;
        let cursor = self.progress.reshape();
        let skipped = skip_empty(
            view,
            migration,
            cursor..cursor.saturating_add(SKIPPED_BANDS * new.band_stripes()),
        );
        let count = step_stripes(new, budget_pages);
        // The next band overwrites a slot that is free only once this one's cursor is saved.
        let band_end = (cursor + 1).next_multiple_of(new.band_stripes());
        let end = if skipped > cursor { skipped } else { band_end.min(cursor + count) };

        self.fence_steps(task, control, migration, cursor..end).await;
        let moved = if skipped > cursor {
            Ok((skip_empty(view, migration, cursor..end), 0))
        } else {
            self.move_windows(task, view, control, cursor..end).await.map(|pages| (end, pages))
        };
        self.end_restripe_step(task, control, moved).await
    }

    /// Holds back writes to the stripes that `steps` of the cursor stand for.
    pub(super) async fn fence_steps(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        migration: &Migration,
        steps: Range<u32>,
    ) {
        let stripes = migration.stripes(steps);
        self.fence(task, control, Fence::Window { stripes, reads: false }).await;
    }

    /// Saves the cursor that a step has `moved` to, lifts its fence, and gives its traffic.
    pub(super) async fn end_restripe_step(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        moved: Result<(u32, u64)>,
    ) -> Result<u64> {
        if let Ok((cursor, _)) = moved {
            self.progress.set_reshape(cursor);
        }
        let saved = self.checkpoint(task).await;
        self.lift_fence(control);
        saved?;
        Ok(moved?.1)
    }

    /// Moves the stripes that `steps` of the cursor stand for, and gives the traffic.
    async fn move_windows(
        &self,
        task: Task<'_, H>,
        view: &LayoutView,
        memory: &WindowPages,
        steps: Range<u32>,
    ) -> Result<u64> {
        let migration = view.layouts.next.as_ref().ok_or(IoFailed)?;
        let (old, new) = (&view.current.layout, &migration.layout);
        let mut traffic_pages = 0;
        for window in self.windows(memory, new, steps) {
            let (mut olds, mut news) = (List::new(), List::new());
            for stripe in window.stripes(migration) {
                let before = olds.len();
                let mut blanks = List::new();
                for (position, place) in sources(view, migration, stripe) {
                    match view.current.is_written_at(place) {
                        true => olds.push(place.stripe)?,
                        false => blanks.push(position..position + place.pages)?,
                    }
                }
                if olds.len() > before {
                    news.push(stripe)?;
                    // A write beyond the fence may yet make their old stripe count as written.
                    let blanks = blanks.iter().cloned().flatten();
                    let pages = blanks.filter_map(|at| window.page(migration, stripe, at));
                    pages.for_each(|page| self.host.xor(&[page, 0]));
                }
            }
            sort_unique(&mut olds);
            traffic_pages += self.dispatch_all(task, StripeOp::Gather(window), old, &olds).await?;
            traffic_pages += self.dispatch_all(task, StripeOp::Scatter(window), new, &news).await?;
        }
        Ok(traffic_pages)
    }

    /// Cuts `steps` into as many stripes of `new` as `memory` holds at once.
    pub(super) fn windows(
        &self,
        memory: &WindowPages,
        new: &Layout,
        steps: Range<u32>,
    ) -> impl Iterator<Item = Window> {
        let pages = self.restripe_window_pages(&self.view().current.layout).min(memory.0.len());
        let (most, first_page) = ((pages as u32 / new.stripe_data_pages()).max(1), memory.0.start);
        let starts = steps.clone().step_by(most as usize);
        starts.map(move |start| Window { start, end: steps.end.min(start + most), first_page })
    }

    pub(super) async fn dispatch_all(
        &self,
        task: Task<'_, H>,
        op: StripeOp,
        layout: &Layout,
        stripes: &[u32],
    ) -> Outcome<u64> {
        let mut traffic_pages = 0;
        for stripes in stripes.chunks(STEP_STRIPES) {
            stripes.iter().for_each(|&stripe| {
                self.assign(StepItem { side: layout.side(), stripe, disks: Set::EMPTY })
            });
            traffic_pages += self.dispatch(task, op).await?.traffic_pages;
        }
        Ok(traffic_pages)
    }

    /// Copies the pages of the old stripe on `context` that belong in `window`. The first window to
    /// take any checks the whole stripe, since new parity would make a wrong byte look right.
    pub async fn gather(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        window: Window,
    ) -> Outcome {
        let (view, stripe) = (self.view(), context.stripe());
        let (old, migration) = (&view.current.layout, view.layouts.next.as_ref().ok_or(IoFailed)?);
        let target = |position| destination(old, migration, stripe, position);
        let memory = |place: Place| window.page(migration, place.stripe, place.position);
        let (moved, mut is_checked) = (migration.stripes(0..window.start), false);
        for (position, place) in
            (0..old.stripe_data_pages()).filter_map(|at| Some((at, target(at)?)))
        {
            // No window has come here for an unwritten tier.
            is_checked |= moved.contains(&place.stripe)
                && view.current.tiers(stripe) & old.tier(stripe, position) != 0;
            if memory(place).is_some() {
                context.touch_pages(position..position + 1, false);
            }
        }
        if self.gather_cached(&view, stripe, window, is_checked) {
            return Ok(());
        }
        self.gather_touched(task, context, !is_checked, |position| memory(target(position)?)).await
    }

    /// Takes the pages of an old `stripe` that belong in `window` from the write cache instead. Tells
    /// whether it has them all, and no later window counts on a check that this one leaves out.
    ///
    /// The new parity is computed from them, so to a crash this is only an early write-back.
    #[inline(never)]
    fn gather_cached(
        &self,
        view: &LayoutView,
        stripe: u32,
        window: Window,
        is_checked: bool,
    ) -> bool {
        let Some(migration) = view.layouts.next.as_ref().filter(|_| !self.cache.is_empty()) else {
            return false;
        };
        let old = &view.current;
        let has_data = |&page: &u64| {
            page < migration.kept_pages
                && old.layout.locate(page).is_some_and(|place| old.is_written_at(place))
        };
        let pages =
            (0..old.layout.stripe_data_pages()).filter_map(|at| old.layout.address(stripe, at));
        pages.filter(has_data).all(|page| {
            let place = migration.layout.locate(page);
            match place.and_then(|place| window.page(migration, place.stripe, place.position)) {
                Some(memory) => self.cache.read_page(&self.host, page, memory),
                None => is_checked,
            }
        })
    }

    /// Writes the new stripe on `context` from `window`.
    pub async fn scatter(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        window: Window,
    ) -> Outcome {
        let (view, stripe) = (self.view(), context.stripe());
        let migration = view.layouts.next.as_ref().ok_or(IoFailed)?;
        let is_written = |(_, old): &(u32, Place)| view.current.is_written_at(*old);
        for (position, old) in sources(&view, migration, stripe).filter(is_written) {
            context.touch_pages(position..position + old.pages, true);
        }
        let copy_in = |context: &mut StripeContext| {
            context.copy_touched(&self.host, Content::New, |position| {
                window.page(migration, stripe, position)
            })
        };
        self.write_touched(task, context, true, copy_in).await
    }
}

/// How many stripes of `new` are moved with about `budget_pages` of traffic.
pub(super) fn step_stripes(new: &Layout, budget_pages: u64) -> u32 {
    let stripe_pages =
        u64::from(new.stripe_data_pages()) + new.code.cells() as u64 * u64::from(new.element_pages);
    (budget_pages / stripe_pages).clamp(1, new.band_stripes().into()) as u32
}

pub(super) fn sort_unique(stripes: &mut List<u32>) {
    list::sort_by_key(stripes, |&stripe| stripe);
    let mut last = None;
    stripes.retain(|&mut stripe| last.replace(stripe) != Some(stripe));
}

/// Where a data page of an `old` stripe goes, if it is kept.
pub(super) fn destination(
    old: &Layout,
    migration: &Migration,
    stripe: u32,
    position: u32,
) -> Option<Place> {
    let page = old.address(stripe, position).filter(|&page| page < migration.kept_pages)?;
    migration.layout.locate(page)
}

/// The pieces of a new stripe that come from old ones: their new position and old place.
pub(super) fn sources<'a>(
    view: &'a LayoutView,
    migration: &'a Migration,
    stripe: u32,
) -> impl Iterator<Item = (u32, Place)> + 'a {
    let (old, new) = (&view.current, &migration.layout);
    let source = move |position| {
        let page = new.address(stripe, position).filter(|&page| page < migration.kept_pages)?;
        let place = old.layout.locate(page)?;
        let kept = u32::try_from(migration.kept_pages - page).unwrap_or(u32::MAX);
        Some(Place { pages: place.pages.min(new.locate(page)?.pages).min(kept), ..place })
    };
    let mut position = 0;
    core::iter::from_fn(move || {
        let found = (position..new.stripe_data_pages())
            .find_map(|position| Some((position, source(position)?)))?;
        position = found.0 + found.1.pages;
        Some(found)
    })
}

/// How far within `steps` the cursor can pass whole bands that get no written data.
fn skip_empty(view: &LayoutView, migration: &Migration, steps: Range<u32>) -> u32 {
    let band_stripes = migration.layout.band_stripes();
    let end = steps.end.min(migration.layout.stripes());
    let gets_data = |&step: &u32| {
        step % band_stripes != 0
            || gets_data(view, migration, migration.stripes(step..step + 1).start / band_stripes)
    };
    (steps.start..end).step_by(band_stripes as usize).find(gets_data).unwrap_or(end)
}

/// Whether an old band that feeds the new `band` has a written stripe.
fn gets_data(view: &LayoutView, migration: &Migration, band: u32) -> bool {
    let old = &view.current;
    migration.layout.runs.list().iter().any(|(start, run)| {
        let Some(before) = band.checked_sub(run.band) else { return false };
        let mut page = start + u64::from(before) * u64::from(run.width);
        let end = (page + u64::from(run.width)).min(start + run.pages).min(migration.kept_pages);
        while let Some((band, _, pages)) = old.layout.runs.locate(page).filter(|_| page < end) {
            let first = band * old.layout.band_stripes();
            if old.written.first_in(first..first + old.layout.band_stripes()).is_some() {
                return true;
            }
            page += u64::from(pages);
        }
        false
    })
}
