// SPDX-License-Identifier: GPL-2.0
//! Owns a step of a reshape in place, forward or back.
//!
//! The scheduler plans a window lot by lot. Meanwhile the workers read the lots, compute their new
//! cells and write those that overwrite nothing, so the reads of one overlap the writes of another.
//! If there are other cells, a checkpoint follows, and they go through the journal in batches that
//! also carry the cursor, so each unit is either all old or all new. If not, the next window follows
//! at once, and one checkpoint ends the step.

use super::course::{between, Course};
use super::window::{BatchLimits, InPlaceWindow, Lender};
use super::Jobs;
use crate::array::cache::copy_page;
use crate::array::request::admission::Fence;
use crate::array::request::ControlGuard;
use crate::array::stripe::context::StripeContext;
use crate::array::stripe::lot::Lot;
use crate::array::{Outcome, WORKERS};
use crate::ensure;
use crate::error::Result;
use crate::format::Trailer;
use crate::host::{
    Host, PageId, Request, RequestKind, Ticket, Transfer, PAGE_BYTES, PAGE_SECTORS, SECTOR_BYTES,
};
use crate::ids::DiskSet;
use crate::layout::Tiers;
use crate::reshape::UnitPlanner;
use crate::sync::Task;
use core::ops::Range;
use ecraid_base::Owned;

/// A batch moves the cursor past this many stripes and a band at most. That is part of the format: a
/// replay counts on it for the journal of whichever release ran last.
const BATCH_STRIPES: u32 = 128;
/// The most stripes without data that one window passes.
const SKIPPED_STRIPES: u32 = 1 << 22;

/// What a window is made with.
struct Step<'a> {
    course: Course<'a>,
    planner: UnitPlanner,
    window: InPlaceWindow<'a>,
    budget_pages: u64,
    lot_pages: u32,
    has_loan: bool,
}

/// How far a step may go.
#[derive(Clone, Copy)]
struct Reach {
    end: u32,
    budget_pages: u64,
    /// Whether it has a generation of the write cache on loan.
    has_loan: bool,
}

pub fn batch_stripes(course: &Course<'_>) -> u32 {
    BATCH_STRIPES + course.migration.layout.band_stripes()
}

impl<H: Host> Jobs<H> {
    pub async fn migrate_step(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        course: Course<'_>,
        budget_pages: u64,
    ) -> Result<u64> {
        // About as many as the step takes if a strip of each moves, so that few wait in vain.
        let stripes = (budget_pages / 2) as u32 / course.migration.layout.strip_pages();
        let cursor = self.progress.reshape();
        let first = course.skip_empty(cursor, course.ahead(cursor, SKIPPED_STRIPES));
        let end = course.ahead(first, stripes.max(BATCH_STRIPES));
        let has_loan = self.is_worth_a_loan(&course, between(cursor, end))
            && self.borrow_generation(task, control).await;

        self.fence(task, control, Fence::Window { stripes: between(cursor, end), reads: true })
            .await;
        let (reach, mut is_saved) = (Reach { end, budget_pages, has_loan }, true);
        let moved = apart!(self.move_in_place(task, control, course, reach, &mut is_saved));
        // Even after a failure: no user may write behind a cursor that a crash would take back.
        let saved = if is_saved { Ok(()) } else { apart!(self.checkpoint(task)) };
        self.lift_fence(control);
        if has_loan {
            self.return_generation(control);
        }
        saved?;
        moved
    }

    /// A loan has the write cache written back early, which pays only if most of it is in `stripes`.
    #[inline(never)]
    fn is_worth_a_loan(&self, course: &Course<'_>, stripes: Range<u32>) -> bool {
        let place = |page| course.migration.layout.locate(page);
        !self.cached.has_marks()
            && self
                .cache
                .is_mostly(|page| place(page).is_some_and(|at| stripes.contains(&at.stripe)))
    }

    /// Moves one window after another as far as `reach`, and gives the traffic.
    /// `is_saved` tells whether the cursor is durable.
    async fn move_in_place(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        course: Course<'_>,
        Reach { end, budget_pages, has_loan }: Reach,
        is_saved: &mut bool,
    ) -> Result<u64> {
        let mut traffic_pages = 0;
        loop {
            let left_pages = budget_pages - traffic_pages;
            let mut step = self.begin_step(course, control.0.clone(), left_pages, has_loan)?;
            *is_saved = apart!(self.move_window(task, &mut step, self.progress.reshape(), end))?;
            traffic_pages += step.window.traffic_pages;
            if self.progress.reshape() == end || traffic_pages >= budget_pages {
                return Ok(traffic_pages);
            }
        }
    }

    #[inline(never)]
    fn begin_step<'a>(
        &self,
        course: Course<'a>,
        memory: Range<PageId>,
        budget_pages: u64,
        has_loan: bool,
    ) -> Result<Owned<Step<'a>>> {
        let limits = BatchLimits {
            record_pages: self.frame.record_pages(),
            stripes: batch_stripes(&course),
        };
        let lot_pages = (memory.len() / WORKERS) as u32;
        let window = InPlaceWindow::new(&course.source().layout, self.access(), limits, memory)?;
        Ok(Owned::new(Step {
            course,
            planner: course.planner()?,
            window,
            budget_pages,
            lot_pages,
            has_loan,
        })?)
    }

    /// Tells whether the cursor is then durable.
    async fn move_window(
        &self,
        task: Task<'_, H>,
        step: &mut Step<'_>,
        cursor: u32,
        end: u32,
    ) -> Result<bool> {
        let planned = apart!(self.plan_window(task, step, cursor, end));
        let computed = self.await_workers(task).await;
        let reached = planned?;
        step.window.traffic_pages += computed?.traffic_pages;
        let is_saved = apart!(self.store_window(task, step, reached))?;
        let (lots, source) = (&step.window.lots, &step.course.source().layout);
        self.serve_parked_reads(|page| lots.iter().find_map(|lot| lot.page(source, page)));
        Ok(is_saved)
    }

    /// Takes units into the window until it is full, and gives the cursor after them.
    async fn plan_window(
        &self,
        task: Task<'_, H>,
        step: &mut Step<'_>,
        mut cursor: u32,
        end: u32,
    ) -> Result<u32> {
        let Step { course, planner, window, budget_pages, lot_pages, has_loan } = step;
        let copy_lent = |page, memory| self.copy_lent(page, memory);
        let lender = has_loan.then_some::<Lender<'_>>(&copy_lent);
        loop {
            cursor = course.skip_empty(cursor, end);
            if cursor == end || !window.made.is_empty() && window.traffic_pages >= *budget_pages {
                break;
            }
            let unit = course.plan(planner, cursor)?;
            if !window.admit(planner, cursor, &unit, lender)? {
                let has_any = !window.made.is_empty();
                ensure!(has_any, Invalid, "a unit of the reshape does not fit in the log");
                break;
            }
            self.clear_marks(task, course.source(), unit.source).await?;
            cursor = unit.after;
            if window.lot_pages() >= *lot_pages {
                self.hand_over(task, window.close_lot()?).await;
                task.yield_now().await;
            }
            ecraid_base::breathe();
        }
        window.close_batch()?;
        self.hand_over(task, window.close_lot()?).await;
        Ok(cursor)
    }

    /// Copies the array's `page` to `memory`, if the generation on loan has all of it.
    fn copy_lent(&self, page: u64, memory: PageId) -> bool {
        let mut is_copied = false;
        self.cache.visit_closed(page..page + 1, |cached| {
            is_copied = cached.sectors == u8::MAX;
            copy_page(&self.host, memory, cached.memory, cached.sectors);
        });
        is_copied
    }

    /// A worker's part of a window. Gives the pages that it has read beyond the plan.
    pub(super) async fn work_on_lot(&self, task: Task<'_, H>, lot: &Lot) -> Outcome<u64> {
        let serve =
            |context: &StripeContext| self.serve_parked_reads(|page| context.fetched_page(page));
        let traffic_pages = self.move_lot(task, lot, serve).await?;
        let view = self.view();
        self.serve_parked_reads(|page| lot.page(&view.side(lot.side).layout, page));
        Ok(traffic_pages)
    }

    /// Tells whether the cursor is then durable. A window that overwrites nothing leaves that to the
    /// end of the step, since a crash before then loses only work.
    async fn store_window(
        &self,
        task: Task<'_, H>,
        step: &Step<'_>,
        reached: u32,
    ) -> Outcome<bool> {
        let Step { course, window, .. } = step;
        window.made.iter().for_each(|&(stripe, tiers)| self.mark_moved(course, stripe, tiers));
        if window.batches.iter().all(|batch| batch.writes.is_empty()) {
            self.progress.set_reshape(reached);
            return Ok(false);
        }
        self.checkpoint(task).await?;
        for batch in window.batches.iter() {
            let (access, before) = (self.access(), self.progress.reshape());
            self.begin_write(task, None).await?;
            let stored = Trailer::stored_cursor(batch.cursor, course.is_back);
            let journaled = self.write_to_journal(task, &batch.writes, &access, stored).await;
            if journaled.is_ok() {
                self.progress.set_reshape(batch.cursor);
                self.write_in_place(task, &batch.writes, &access, DiskSet::ALL).await;
                self.mark_batch(course, before, batch.cursor);
            }
            self.journal.apply(task);
            journaled?;
        }
        self.wait_committed(task).await.map(|()| true)
    }

    /// Notes that `tiers` of the target's `stripe` hold data, and have just been written.
    fn mark_moved(&self, course: &Course<'_>, stripe: u32, tiers: Tiers) {
        let target = course.target();
        self.mark_recent(target.layout.first_member_page(stripe));
        self.set_tiers(&target.written, stripe, tiers);
    }

    /// Counts as just written what a batch may have changed that moved the cursor `before` to `after`.
    fn mark_batch(&self, course: &Course<'_>, before: u32, after: u32) {
        let (target, most) = (course.target(), batch_stripes(course));
        let before = before.clamp(after.saturating_sub(most), after.saturating_add(most));
        let stripes = course.targets(before, after).filter(|&stripe| target.is_written(stripe));
        stripes.for_each(|stripe| self.mark_recent(target.layout.first_member_page(stripe)));
    }

    /// Moves the cursor as the `stored` one of a replayed batch says. Its moves need change no
    /// parity, so the other members' records may not show what an absent member has missed.
    pub fn replay_cursor(&self, stored: u32) {
        let view = self.view();
        let Some((cursor, is_back)) = Trailer::read_cursor(stored) else { return };
        let Some(course) = Course::new(&view, is_back) else { return };
        let cursor = cursor.min(course.migration.layout.stripes());
        self.progress.set_reshape(Trailer::advance(self.progress.reshape(), stored));
        self.mark_batch(&course, if is_back { u32::MAX } else { 0 }, cursor);
    }

    /// Gives the reads that wait for the window as much as `in_memory` has of the array's pages.
    fn serve_parked_reads(&self, in_memory: impl Fn(u64) -> Option<PageId>) {
        self.visit_parked(|request| {
            let (extent, ticket) = (request.extent(), request.ticket());
            let mut done = ticket.done_sectors;
            let may_serve = extent.kind == RequestKind::Read && !self.cached.has_marks();
            while may_serve && done < extent.sectors {
                let sector = extent.sector + u64::from(done);
                let Some(page) = in_memory(sector / PAGE_SECTORS) else { break };
                let page_offset = (sector % PAGE_SECTORS) as usize * SECTOR_BYTES;
                let bytes =
                    (PAGE_BYTES - page_offset).min((extent.sectors - done) as usize * SECTOR_BYTES);
                let request_offset = done as usize * SECTOR_BYTES;
                let transfer = Transfer { request_offset, pages: &[page], page_offset, bytes };
                self.host.copy_to_request(request, transfer);
                done += (bytes / SECTOR_BYTES) as u32;
            }
            request.set_ticket(Ticket { done_sectors: done, ..ticket });
        });
    }
}
