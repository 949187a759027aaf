// SPDX-License-Identifier: GPL-2.0
//! Owns the pool of workers, which take the stripes of a step in turn, so that reads, XOR and writes
//! overlap.

use super::restripe::Window;
use super::Jobs;
use crate::array::state::members::jobs::ScrubDepth;
use crate::array::stripe::fill::Reads;
use crate::array::Outcome;
use crate::format::ScrubTally;
use crate::host::{Host, IoFailed};
use crate::ids::DiskSet;
use crate::list::{List, NoMemory};
use crate::sync::{Monitor, Task};

/// The most stripes in a step.
pub const STEP_STRIPES: usize = 256;

/// What to do with each stripe.
#[derive(Clone, Copy)]
pub enum StripeOp {
    Resync,
    /// Fill the disks that the item names.
    Fill(Reads),
    Scrub(ScrubDepth),
    /// Copy what the window needs of this stripe of the old layout.
    Gather(Window),
    /// Write this stripe of the new layout from the window.
    Scatter(Window),
}

/// One stripe of a step.
#[derive(Clone, Copy)]
pub struct StepItem {
    pub side: u8,
    pub stripe: u32,
    pub disks: DiskSet,
}

/// What the workers have to tell of a step.
#[derive(Default)]
pub struct StepResult {
    pub traffic_pages: u64,
    pub tally: ScrubTally,
}

pub struct WorkerPool {
    op: Option<StripeOp>,
    items: List<StepItem>,
    taken: usize,
    ended: usize,
    failed: bool,
    result: StepResult,
}

impl WorkerPool {
    pub fn new() -> core::result::Result<Monitor<Self>, NoMemory> {
        let (items, result) = (List::with_capacity(STEP_STRIPES)?, StepResult::default());
        Monitor::new(Self { op: None, items, taken: 0, ended: 0, failed: false, result })
    }

    fn take(&mut self) -> Option<(StripeOp, StepItem)> {
        let (op, item) = self.op.zip(self.items.get(self.taken).copied())?;
        self.taken += 1;
        Some((op, item))
    }
}

impl<H: Host> Jobs<H> {
    /// Adds a stripe to the next step, which holds [`STEP_STRIPES`].
    pub fn assign(&self, item: StepItem) {
        let has_room =
            self.workers.with(|workers| workers.items.push_within_capacity(item).is_ok());
        invariant!(&self.host, has_room, "a step has room for its stripes");
    }

    /// Has `op` done on the assigned stripes.
    pub async fn dispatch(&self, task: Task<'_, H>, op: StripeOp) -> Outcome<StepResult> {
        self.workers.update(&self.host, |workers| workers.op = Some(op));
        let ended = |workers: &mut WorkerPool| {
            (workers.ended == workers.items.len()).then_some(())?;
            workers.items.truncate(0);
            (workers.op, workers.taken, workers.ended) = (None, 0, 0);
            let result = core::mem::take(&mut workers.result);
            Some(if core::mem::take(&mut workers.failed) { Err(IoFailed) } else { Ok(result) })
        };
        self.workers.until(task.id, ended).await
    }

    pub async fn run_worker(&self, task: Task<'_, H>) {
        loop {
            let (op, item) = self.workers.until(task.id, WorkerPool::take).await;
            let mut result = StepResult::default();
            let outcome = self.work_on(task, op, item, &mut result).await;
            let is_last = self.workers.with(|workers| {
                workers.ended += 1;
                workers.failed |= outcome.is_err();
                workers.result.traffic_pages += result.traffic_pages;
                workers.result.tally.add(&result.tally);
                workers.ended == workers.items.len()
            });
            if is_last {
                self.workers.update(&self.host, |_| ());
            }
        }
    }

    async fn work_on(
        &self,
        task: Task<'_, H>,
        op: StripeOp,
        item: StepItem,
        result: &mut StepResult,
    ) -> Outcome {
        let mut guard = self.lock_stripe(task, item.stripe).await?;
        let context = guard.context(item.side, item.stripe)?;

        let outcome = match op {
            StripeOp::Scatter(window) => self.scatter(task, context, window).await,
            _ if !context.is_written() => Ok(()),
            StripeOp::Gather(window) => self.gather(task, context, window).await,
            StripeOp::Fill(reads) => self.fill_stripe(task, context, item.disks, reads).await,
            StripeOp::Scrub(depth) => {
                self.scrub_stripe(task, context, depth).await.map(|tally| result.tally = tally)
            }
            StripeOp::Resync => self.resync_stripe(task, context).await,
        };
        self.release(context);
        result.traffic_pages = context.traffic_pages();
        outcome
    }
}
