// SPDX-License-Identifier: GPL-2.0
//! Owns a step of a restripe that was cancelled. The cursor goes back, and the data that it passes
//! is written to its old places as a user's would be: an old stripe may hold data that never moved.

use super::restripe::{destination, sort_unique, sources, step_stripes, Window, SKIPPED_BANDS};
use super::worker::StripeOp;
use super::Jobs;
use crate::array::request::ControlGuard;
use crate::array::state::view::{LayoutState, LayoutView, WindowPages};
use crate::array::stripe::context::StripeContext;
use crate::array::stripe::touch::Content;
use crate::array::Outcome;
use crate::error::Result;
use crate::host::{Host, IoFailed};
use crate::layout::Migration;
use crate::list::List;
use crate::sync::Task;
use core::ops::Range;

impl<H: Host> Jobs<H> {
    pub async fn restripe_back_step(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        view: &LayoutView,
        budget_pages: u64,
    ) -> Result<u64> {
        let (migration, new) =
            view.layouts.next.as_ref().zip(view.next.as_ref()).ok_or(IoFailed)?;
        let (cursor, band_stripes) = (self.progress.reshape(), new.layout.band_stripes());
        // The next band's data goes to this one's slot, which is free only once the cursor is saved.
        let band_start = cursor.saturating_sub(1) / band_stripes * band_stripes;
        let furthest = band_start.saturating_sub(SKIPPED_BANDS * band_stripes);
        let skipped = skip_empty(migration, new, furthest..cursor);
        let moved = band_start.max(cursor.saturating_sub(step_stripes(&new.layout, budget_pages)));
        let steps = if skipped < cursor { skipped..cursor } else { moved..cursor };

        self.fence_steps(task, control, migration, steps.clone()).await;
        let moved = match skipped < cursor {
            true => Ok((skip_empty(migration, new, steps), 0)),
            false => self.move_back(task, view, control, steps).await.map(|pages| (moved, pages)),
        };
        self.end_restripe_step(task, control, moved).await
    }

    /// Moves the stripes that `steps` of the cursor stand for, and gives the traffic.
    async fn move_back(
        &self,
        task: Task<'_, H>,
        view: &LayoutView,
        memory: &WindowPages,
        steps: Range<u32>,
    ) -> Result<u64> {
        let (migration, new) =
            view.layouts.next.as_ref().zip(view.next.as_ref()).ok_or(IoFailed)?;
        let (old, band_stripes) = (&view.current, new.layout.band_stripes());
        if steps.end % band_stripes == 0 {
            // No sweep covers the old band yet, so what a failed step has put there does not count.
            let band = migration.stripes(steps.clone()).start / band_stripes;
            let count = old.layout.band_stripes();
            old.written.remove_all(band * count..(band + 1) * count);
        }
        // A first write that a crash undid would else come back with its copy.
        self.checkpoint(task).await?;
        let mut traffic_pages = 0;
        for window in self.windows(memory, &new.layout, steps) {
            let (mut news, mut olds) = (List::new(), List::new());
            for stripe in window.stripes(migration).filter(|&at| new.is_written(at)) {
                news.push(stripe)?;
                sources(view, migration, stripe).try_for_each(|(_, old)| olds.push(old.stripe))?;
            }
            sort_unique(&mut olds);
            let (gather, scatter) = (StripeOp::GatherBack(window), StripeOp::ScatterBack(window));
            traffic_pages += self.dispatch_all(task, gather, &new.layout, &news).await?;
            traffic_pages += self.dispatch_all(task, scatter, &old.layout, &olds).await?;
        }
        Ok(traffic_pages)
    }

    /// Checks the new stripe on `context`, and copies its data to `window`.
    pub async fn gather_back(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        window: Window,
    ) -> Outcome {
        let (view, stripe) = (self.view(), context.stripe());
        let migration = view.layouts.next.as_ref().ok_or(IoFailed)?;
        for (position, old) in sources(&view, migration, stripe) {
            context.touch_pages(position..position + old.pages, false);
        }
        let memory = |position| window.page(migration, stripe, position);
        self.gather_touched(task, context, true, memory).await
    }

    /// Writes what `window` has of the old stripe on `context`. Where a new stripe is unwritten, so
    /// were the old places of its data, and they still hold zeroes.
    pub async fn scatter_back(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        window: Window,
    ) -> Outcome {
        let (view, stripe) = (self.view(), context.stripe());
        let (migration, new) =
            view.layouts.next.as_ref().zip(view.next.as_ref()).ok_or(IoFailed)?;
        let old = &view.current.layout;
        let memory = |position| {
            let place = destination(old, migration, stripe, position);
            let place = place.filter(|place| new.is_written(place.stripe))?;
            window.page(migration, place.stripe, place.position)
        };
        for position in (0..old.stripe_data_pages()).filter(|&at| memory(at).is_some()) {
            context.touch_pages(position..position + 1, true);
        }
        let copy_in =
            |context: &mut StripeContext| context.copy_touched(&self.host, Content::New, memory);
        let fresh = !context.is_written();
        self.write_touched(task, context, fresh, copy_in).await.inspect_err(|_| {
            self.hold_job("a stripe that data must go back to cannot be written");
        })
    }
}

/// How far the cursor can go back through `steps` before a band with a written stripe.
fn skip_empty(migration: &Migration, new: &LayoutState, steps: Range<u32>) -> u32 {
    let (mut cursor, band_stripes) = (steps.end, new.layout.band_stripes());
    while cursor > steps.start {
        let start = (cursor - 1) / band_stripes * band_stripes;
        if new.written.first_in(migration.stripes(start..cursor)).is_some() {
            break;
        }
        cursor = start;
    }
    cursor
}
