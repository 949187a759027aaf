// SPDX-License-Identifier: GPL-2.0
//! Owns the pool of workers, which take the stripes or the lots of a step in turn, so that reads, XOR
//! and writes overlap.

use super::restripe::Window;
use super::Jobs;
use crate::array::state::members::jobs::ScrubDepth;
use crate::array::stripe::fill::Reads;
use crate::array::stripe::lot::Lot;
use crate::array::Outcome;
use crate::format::ScrubTally;
use crate::host::{Host, IoFailed};
use crate::ids::DiskSet;
use crate::list::{List, NoMemory};
use crate::sync::{Monitor, Task};
use ecraid_base::Shared;

/// The most stripes in a step.
pub const STEP_STRIPES: usize = 256;

/// The most lots that are read at once. A disk would mix the reads of more, so that they all ended
/// together and none was written meanwhile.
const READING_LOTS: usize = 2;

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
    /// The same two for a cancelled restripe: read a new stripe, and write to an old one.
    GatherBack(Window),
    ScatterBack(Window),
}

enum Work {
    Stripe(StripeOp, StepItem),
    Lot(Shared<Lot>),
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
    /// The lot that waits for a worker.
    lot: Option<Shared<Lot>>,
    /// How many lots have been handed over and not yet read.
    reading: usize,
    /// How many stripes and lots have not ended.
    pending: usize,
    failed: bool,
    result: StepResult,
}

impl WorkerPool {
    pub fn new() -> core::result::Result<Monitor<Self>, NoMemory> {
        let (items, result) = (List::with_capacity(STEP_STRIPES)?, StepResult::default());
        Monitor::new(Self {
            op: None,
            items,
            taken: 0,
            lot: None,
            reading: 0,
            pending: 0,
            failed: false,
            result,
        })
    }

    fn take(&mut self) -> Option<Work> {
        if let Some(lot) = self.lot.take() {
            return Some(Work::Lot(lot));
        }
        let (op, item) = self.op.zip(self.items.get(self.taken).copied())?;
        self.taken += 1;
        Some(Work::Stripe(op, item))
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
        self.workers.update(&self.host, |workers| {
            (workers.op, workers.pending) = (Some(op), workers.items.len())
        });
        self.await_workers(task).await
    }

    /// Has a worker move `lot`. [`Self::await_workers`] must follow.
    pub async fn hand_over(&self, task: Task<'_, H>, lot: Shared<Lot>) {
        let has_room = |workers: &mut WorkerPool| {
            (workers.lot.is_none() && workers.reading < READING_LOTS).then_some(())
        };
        self.workers.until(task.id, has_room).await;
        self.workers.update(&self.host, |workers| {
            workers.lot = Some(lot);
            workers.reading += 1;
            workers.pending += 1;
        });
    }

    /// Waits until the workers have done all that they were given.
    pub async fn await_workers(&self, task: Task<'_, H>) -> Outcome<StepResult> {
        let ended = |workers: &mut WorkerPool| {
            (workers.pending == 0).then_some(())?;
            workers.items.truncate(0);
            (workers.op, workers.taken) = (None, 0);
            let result = core::mem::take(&mut workers.result);
            Some(if core::mem::take(&mut workers.failed) { Err(IoFailed) } else { Ok(result) })
        };
        self.workers.until(task.id, ended).await
    }

    pub async fn run_worker(&self, task: Task<'_, H>) {
        loop {
            let work = self.workers.until(task.id, WorkerPool::take).await;
            let mut result = StepResult::default();
            let outcome = match work {
                Work::Stripe(op, item) => apart!(self.work_on(task, op, item, &mut result)),
                Work::Lot(lot) => {
                    // The scheduler may wait to hand over the next.
                    self.workers.update(&self.host, |_| ());
                    apart!(self.read_lot(task, &lot));
                    self.workers.update(&self.host, |workers| workers.reading -= 1);
                    let moved = apart!(self.work_on_lot(task, &lot));
                    moved.map(|pages| result.traffic_pages = pages)
                }
            };
            let is_last = self.workers.with(|workers| {
                workers.pending -= 1;
                workers.failed |= outcome.is_err();
                workers.result.traffic_pages += result.traffic_pages;
                workers.result.tally.add(&result.tally);
                workers.pending == 0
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
            StripeOp::Scatter(window) => apart!(self.scatter(task, context, window)),
            StripeOp::ScatterBack(window) => {
                apart!(self.scatter_back(task, context, window))
            }
            _ if !context.is_written() => Ok(()),
            StripeOp::GatherBack(window) => apart!(self.gather_back(task, context, window)),
            StripeOp::Gather(window) => apart!(self.gather(task, context, window)),
            StripeOp::Fill(reads) => {
                apart!(self.fill_stripe(task, context, item.disks, reads))
            }
            StripeOp::Scrub(depth) => {
                apart!(self.scrub_stripe(task, context, depth)).map(|tally| result.tally = tally)
            }
            StripeOp::Resync => apart!(self.resync_stripe(task, context)),
        };
        self.release(context);
        result.traffic_pages = context.traffic_pages();
        outcome
    }
}
