// SPDX-License-Identifier: GPL-2.0
//! Owns the lanes, which are the stripe locks. Each stripe belongs to one lane, and a lane has one
//! set of contexts, so whoever holds those has all of the lane's stripes to itself.

use super::context::StripeContext;
use super::Stripes;
use crate::array::state::view::LayoutView;
use crate::array::Outcome;
use crate::error::Result;
use crate::host::{Host, IoFailed, Queue, Request};
use crate::list::{self, List, NoMemory};
use crate::sync::{Monitor, Task};
use core::ops::Range;
use ecraid_base::Owned;

/// The most requests that are served together.
const BATCH_REQUESTS: usize = 256;
/// The most write-backs that a lane is given at once. A fence waits for them all.
const WRITE_BACKS: usize = 4;

/// Pages of the array in one stripe, some of which the write cache has for it.
#[derive(Clone)]
pub struct WriteBack {
    pub side: u8,
    pub stripe: u32,
    pub pages: Range<u64>,
    pub pass: u8,
}

/// A request, and whether it has failed.
pub type BatchEntry<H> = (<H as Host>::Request, bool);
/// A context for each layout.
pub type LaneContexts = List<Owned<StripeContext>>;

pub fn lane_contexts(view: &LayoutView) -> Result<LaneContexts> {
    list::try_collect(view.sides().map(StripeContext::new))
}

pub struct Lane<H: Host> {
    queue: H::Queue,
    /// Oldest first. Each stays until it is done.
    write_backs: List<WriteBack>,
    /// Whether a write-back goes before the requests. They take turns.
    is_write_back_next: bool,
    contexts: Option<LaneContexts>,
    /// Other tasks that wait for the lock. They go before the lane's own.
    waiters: usize,
    /// Memory for the lane's task.
    batch: List<BatchEntry<H>>,
}

impl<H: Host> Lane<H> {
    pub(super) fn new(contexts: LaneContexts) -> core::result::Result<Monitor<Self>, NoMemory> {
        let batch = List::with_capacity(BATCH_REQUESTS)?;
        Monitor::new(Self {
            queue: H::Queue::default(),
            write_backs: List::with_capacity(WRITE_BACKS)?,
            is_write_back_next: false,
            contexts: Some(contexts),
            waiters: 0,
            batch,
        })
    }

    pub fn push(&mut self, request: H::Request) {
        self.queue.push(request);
    }

    pub fn has_requests(&self) -> bool {
        !self.queue.is_empty()
    }

    fn has_work(&self) -> bool {
        self.has_requests() || !self.write_backs.is_empty()
    }

    /// Adds `work`, and tells whether it is the only one. `None` if there is no room.
    pub fn push_write_back(&mut self, work: &WriteBack) -> Option<bool> {
        self.write_backs.push_within_capacity(work.clone()).ok()?;
        Some(self.write_backs.len() == 1)
    }

    /// Drops the oldest write-back, and tells whether it was the last.
    pub fn pop_write_back(&mut self) -> bool {
        let mut is_first = true;
        self.write_backs.retain(|_| !core::mem::take(&mut is_first));
        self.write_backs.is_empty()
    }

    /// The memory for a batch, once.
    pub fn take_batch(&mut self) -> List<BatchEntry<H>> {
        core::mem::take(&mut self.batch)
    }

    /// Moves to `batch` the queued requests for its stripe, or for the oldest's if it is empty.
    pub fn gather(&mut self, batch: &mut List<BatchEntry<H>>) {
        let key = |request: &H::Request| (request.ticket().side, request.ticket().stripe);
        let mut queue = core::mem::take(&mut self.queue);
        while let Some(request) = queue.pop() {
            if batch.first().is_some_and(|(first, _)| key(first) != key(&request)) {
                self.queue.push(request);
            } else if let Err((request, _)) = batch.push_within_capacity((request, false)) {
                self.queue.push(request);
            }
        }
    }
}

/// The lock on a lane's stripes, until this is dropped.
pub struct StripeGuard<'a, H: Host> {
    contexts: LaneContexts,
    lane: &'a Monitor<Lane<H>>,
    host: &'a H,
}

impl<H: Host> StripeGuard<'_, H> {
    /// The context of the layout on `side`, set to `stripe`.
    pub fn context(&mut self, side: u8, stripe: u32) -> Outcome<&mut StripeContext> {
        let is_it = |context: &&mut Owned<StripeContext>| {
            context.layout().side() == side && stripe < context.layout().stripes()
        };
        let context = self.contexts.iter_mut().find(is_it);
        invariant!(self.host, context.is_some(), "a stripe is in one of the layouts");
        let context = context.ok_or(IoFailed)?;
        context.select_stripe(stripe);
        Ok(context)
    }

    /// Gives the lane `contexts`, and takes its old ones.
    pub fn swap(&mut self, contexts: &mut LaneContexts) {
        core::mem::swap(&mut self.contexts, contexts);
    }
}

impl<H: Host> Drop for StripeGuard<'_, H> {
    fn drop(&mut self) {
        let contexts = core::mem::take(&mut self.contexts);
        self.lane.update(self.host, |lane| lane.contexts = Some(contexts));
    }
}

impl<H: Host> Stripes<H> {
    pub fn lanes(&self) -> &[Monitor<Lane<H>>] {
        &self.lanes
    }

    pub fn lane_of(&self, stripe: u32) -> Option<&Monitor<Lane<H>>> {
        self.lanes.get((stripe as usize).checked_rem(self.lanes.len())?)
    }

    /// Locks the lane that `stripe` belongs to.
    pub async fn lock_stripe(&self, task: Task<'_, H>, stripe: u32) -> Outcome<StripeGuard<'_, H>> {
        let lane = self.lane_of(stripe).ok_or(IoFailed)?;
        lane.with(|lane| lane.waiters += 1);
        let contexts =
            lane.until(task.id, |lane| lane.contexts.take().inspect(|_| lane.waiters -= 1)).await;
        Ok(StripeGuard { contexts, lane, host: &self.host })
    }

    /// For a lane's own task: waits for work and for the lock. Gives the write-back that is due, or else
    /// gathers one stripe's requests in `batch`.
    pub async fn lock_for_batch<'a>(
        &'a self,
        task: Task<'_, H>,
        lane: &'a Monitor<Lane<H>>,
        batch: &mut List<BatchEntry<H>>,
    ) -> (StripeGuard<'a, H>, Option<WriteBack>) {
        let start = |lane: &mut Lane<H>| {
            let is_due = (lane.has_work() || !batch.is_empty()) && lane.waiters == 0;
            let contexts = lane.contexts.take_if(|_| is_due)?;
            let may_write_back =
                batch.is_empty() && (lane.is_write_back_next || !lane.has_requests());
            let write_back = lane.write_backs.first().filter(|_| may_write_back).cloned();
            lane.is_write_back_next = write_back.is_none();
            if write_back.is_none() {
                lane.gather(batch);
            }
            Some((contexts, write_back))
        };
        let (contexts, write_back) = lane.until(task.id, start).await;
        (StripeGuard { contexts, lane, host: &self.host }, write_back)
    }
}
