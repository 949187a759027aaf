// SPDX-License-Identifier: GPL-2.0
//! Owns the destager, which takes each generation of the write cache through the stripes in the order
//! of its addresses, and the calls that switch the cache on and off or empty it.
//!
//! It hands each stripe's part to that stripe's lane, with a pass as a request has, so a fence holds
//! it back and waits for it. It takes no control lock, whose holder may wait for it.

use super::loan::Loan;
use super::route::Pass;
use super::{ControlGuard, Requests};
use crate::array::cache::flush_log::Logged;
use crate::array::cache::{Age, Hold, GENERATION_CHUNKS};
use crate::array::stripe::lock::{Lane, WriteBack};
use crate::array::DESTAGER;
use crate::error::Result;
use crate::host::{Host, Queue, RequestKind, PAGE_SECTORS};
use crate::list::{List, NoMemory};
use crate::sync::{until, Monitor, Task};
use core::ops::Range;

/// The longest that a write waits for its generation to be closed, if the one before is retired.
const MAX_AGE_MS: u64 = 5000;

/// What the destager is asked for.
pub struct Destaging<H: Host> {
    /// Requests that need room, or need sectors to leave the cache.
    pub waiting: H::Queue,
    /// Flushes and durable writes that wait for the stripes.
    pub flushes: H::Queue,
    pub(super) loan: Loan,
    is_requested: bool,
    /// How many generations have been closed or are about to be, and how many retired.
    begun: u64,
    ended: u64,
    /// Memory for the destager's task.
    spans: List<Range<u64>>,
}

impl<H: Host> Destaging<H> {
    pub fn new() -> core::result::Result<Monitor<Self>, NoMemory> {
        let (waiting, flushes, spans) = (H::Queue::default(), H::Queue::default(), List::new());
        let (loan, is_requested) = (Loan::None, false);
        Monitor::new(Self { waiting, flushes, loan, is_requested, begun: 0, ended: 0, spans })
    }
}

impl<H: Host> Requests<H> {
    /// Gives the cache its memory unless it has that, and at least `recovered_pages`, each of which may
    /// be a chunk of its own.
    #[inline(never)]
    pub fn provide_cache(&self, recovered_pages: usize) -> Result<()> {
        let pages = self.budget.cache_pages.max(recovered_pages);
        if self.cache.pages() > 0 || pages == 0 {
            return Ok(());
        }
        let chunks = GENERATION_CHUNKS.max(recovered_pages).next_power_of_two();
        let mut spans = List::with_capacity(chunks)?;
        self.cache.provide(self.pool.set_aside(&self.host, pages)?, chunks)?;
        self.destaging.with(|work| core::mem::swap(&mut work.spans, &mut spans));
        Ok(())
    }

    /// Lets the cache take writes, if the array can have one.
    pub async fn start_caching(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
    ) -> Result<()> {
        if self.budget.cache_pages == 0 {
            return Ok(());
        }
        self.provide_cache(0)?;
        self.provide_flush_log(&mut *self.flush_log.lock(task).await)?;
        // Changes that found no cache were not counted as they went past it.
        self.drain(task, control).await;
        self.resume_cache(control);
        self.cache.release(Hold::Off);
        self.is_caching.set(1);
        Ok(())
    }

    pub async fn stop_caching(&self, task: Task<'_, H>) {
        self.is_caching.set(0);
        self.empty_cache(task, Hold::Off).await;
    }

    /// Writes back all that the cache has, and has it take no more until `reason` is released.
    pub async fn empty_cache(&self, task: Task<'_, H>, reason: Hold) {
        self.cache.hold(reason);
        self.settle(task).await;
    }

    /// Ends a [`Hold::Change`], with the limits that suit the layouts as they are now.
    #[inline(never)]
    pub fn resume_cache(&self, _control: &ControlGuard<'_, H>) {
        let (view, pages) = (self.view(), self.cache.pages());
        // A generation may overshoot by a few stripes, and one more than there are lanes would cost
        // a batch of its own.
        let stripe_pages = view.layouts.current.stripe_data_pages() as usize;
        let (round, most) = (self.lanes().len() * stripe_pages, pages / 4 * 3);
        let ample_pages = match most.checked_div(round) {
            _ if !self.budget.is_rotational => pages / 4,
            Some(rounds @ 1..) => (rounds * round).saturating_sub(3 * stripe_pages).max(round / 2),
            _ => most,
        };
        self.cache.set_limits(view.layouts.capacity_pages() * PAGE_SECTORS, ample_pages);
        self.cache.release(Hold::Change);
    }

    /// Waits until every write that has ended is in its stripe. No fence may be up.
    pub async fn settle(&self, task: Task<'_, H>) {
        if self.read_only || self.cache.is_empty() {
            return;
        }
        let begun = self.destaging.update(&self.host, |work| {
            work.is_requested = true;
            work.begun
        });
        self.destaging.until(task.id, |work| (work.ended > begun).then_some(())).await;
    }

    /// Has the open generation written back soon.
    pub fn request_write_back(&self) {
        self.destaging.update(&self.host, |work| work.is_requested = true);
    }

    pub async fn run_destager(&self, task: Task<'_, H>) {
        if self.read_only {
            return;
        }
        loop {
            let begin = |work: &mut Destaging<H>| {
                let is_due = core::mem::take(&mut work.is_requested)
                    || !work.waiting.is_empty()
                    || !work.flushes.is_empty()
                    || self.cache.opened_ms().is_some_and(|at_ms| task.is_due(at_ms + MAX_AGE_MS));
                work.begun += u64::from(is_due);
                is_due.then(|| core::mem::take(&mut work.flushes))
            };
            let mut flushes = self.destaging.until(task.id, begin).await;
            apart!(self.destage(task));
            self.destaging.update(&self.host, |work| work.ended += 1);
            core::iter::from_fn(|| flushes.pop()).for_each(|request| self.end_flush(request));
            self.retry_waiting();
            task.yield_now().await;
        }
    }

    async fn destage(&self, task: Task<'_, H>) {
        let mut log = self.flush_log.lock(task).await;
        self.cache.close(&self.host);
        log.close();
        drop(log);
        self.retry_waiting();
        until(|| (!self.cache.has_older_bypass()).then_some(())).await;

        let mut spans = self.destaging.with(|work| core::mem::take(&mut work.spans));
        invariant!(&self.host, self.cache.list_closed(&mut spans), "a generation can be listed");
        let losses = self.losses.get();
        self.hand_out(task, &spans).await;
        self.destaging.with(|work| core::mem::swap(&mut work.spans, &mut spans));
        until(|| (self.writing_back.get() == 0).then_some(())).await;
        if self.losses.get() != losses {
            self.warn(format_args!("writes that had ended could not be stored; flushes fail until the array is started again"));
        }
        self.lend_generation(task, self.losses.get() == losses).await;

        let mut log = self.flush_log.lock(task).await;
        let tail = match core::mem::take(log.of(Age::Closed)) {
            Logged::Nothing => None,
            Logged::Records { epoch, .. } => Some(epoch.wrapping_add(1)),
            Logged::Recovered => Some(self.host.random()),
        };
        if let Some(tail) = tail {
            self.flush_tail.set(tail);
            // If this fails so has the array, and its next start finds the records.
            let _ = apart!(self.checkpoint(task));
        }
        self.cache.retire();
    }

    fn retry_waiting(&self) {
        let mut waiting = self.destaging.with(|work| core::mem::take(&mut work.waiting));
        core::iter::from_fn(|| waiting.pop()).for_each(|request| self.route(request));
    }

    /// Gives the lanes every stripe that has any of `spans`, which rise.
    async fn hand_out(&self, task: Task<'_, H>, spans: &[Range<u64>]) {
        // The journal waits for the lanes that have work, so it must not miss those that soon will.
        let mut is_expected = true;
        self.journal.gathering.expect();
        let mut stop_expecting = || {
            if core::mem::take(&mut is_expected) {
                self.journal.gathering.forget(&self.host);
            }
        };
        let mut next_page = 0;
        for span in spans {
            while let Some(run) =
                self.cache.first_closed(span.start.max(next_page * PAGE_SECTORS)..span.end)
            {
                let page = run.start / PAGE_SECTORS;
                let admitted = until(|| {
                    let admitted = self.admit_write_back(page);
                    admitted.is_none().then(&mut stop_expecting);
                    admitted
                });
                let admitted = admitted.await;
                let lane = admitted.as_ref().and_then(|work| self.lane_of(work.stripe));
                invariant!(&self.host, lane.is_some(), "the cache has only pages of the array");
                let Some((work, lane)) = admitted.zip(lane) else { return stop_expecting() };
                next_page = work.pages.end;
                self.writing_back.add(1);
                let push = |lane: &mut Lane<H>| match lane.push_write_back(&work) {
                    Some(is_only) => Some(is_only.then(|| self.journal.gathering.expect())),
                    None => {
                        stop_expecting();
                        None
                    }
                };
                lane.until(task.id, push).await;
                lane.update(&self.host, |_| ());
            }
        }
        stop_expecting();
    }

    /// The array's pages from `page` on that lie in one stripe, with a pass. `None` at a fence.
    fn admit_write_back(&self, page: u64) -> Option<Option<WriteBack>> {
        let Some(shard) = self.admission.of(page * PAGE_SECTORS) else { return Some(None) };
        shard.with(|shard| {
            let at = |page: u64| {
                let piece = shard.piece(page * PAGE_SECTORS, u32::MAX)?;
                Some(((piece.layout.side(), piece.place.stripe), u64::from(piece.place.pages)))
            };
            let is_stopped = |page: u64| shard.stops(page * PAGE_SECTORS, RequestKind::Write);
            (!is_stopped(page)).then_some(())?;
            let Some((key @ (side, stripe), _)) = at(page) else { return Some(None) };
            let mut end = page;
            while let Some((_, pages)) = at(end).filter(|&(at, _)| at == key && !is_stopped(end)) {
                end += pages;
            }
            let pass = self.admission.enter(shard.pass).0;
            Some(Some(WriteBack { side, stripe, pages: page..end, pass }))
        })
    }

    pub(super) fn end_write_back(&self, work: &WriteBack) {
        self.leave(Pass(work.pass));
        if self.writing_back.add(u64::MAX) == 1 {
            self.host.wake(DESTAGER);
        }
    }
}
