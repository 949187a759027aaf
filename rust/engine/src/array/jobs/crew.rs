//! Workers take the stripes of a step in turn, so that reads, XOR and writes overlap.

use super::super::{Array, Outcome};
use super::rebuild::Reads;
use super::restripe::Window;
use super::scrub::Depth;
use crate::format::ScrubTally;
use crate::host::{DiskMask, Host, IoFailed};
use crate::list::{List, NoMemory};
use crate::sync::{Monitor, Task};

/// The most stripes in a step.
pub const STEP_STRIPES: usize = 256;

/// What to do with each stripe.
#[derive(Clone, Copy)]
pub enum Chore {
    Resync,
    /// Fill the disks that the item names.
    Fill(Reads),
    Scrub(Depth),
    /// Copy what the window needs of this stripe of the old layout.
    Gather(Window),
    /// Write this stripe of the new layout from the window.
    Scatter(Window),
}

/// One stripe of a step.
#[derive(Clone, Copy)]
pub struct Item {
    pub side: u8,
    pub stripe: u32,
    pub disks: DiskMask,
}

/// What the workers have to tell of a step.
#[derive(Default)]
pub struct Yield {
    pub traffic_pages: u64,
    pub tally: ScrubTally,
}

pub struct Crew {
    chore: Option<Chore>,
    items: List<Item>,
    taken: usize,
    ended: usize,
    failed: bool,
    result: Yield,
}

impl Crew {
    pub fn new() -> Result<Monitor<Self>, NoMemory> {
        let (items, result) = (List::with_capacity(STEP_STRIPES)?, Yield::default());
        Monitor::new(Self { chore: None, items, taken: 0, ended: 0, failed: false, result })
    }

    fn take(&mut self) -> Option<(Chore, Item)> {
        let (chore, item) = self.chore.zip(self.items.get(self.taken).copied())?;
        self.taken += 1;
        Some((chore, item))
    }
}

impl ScrubTally {
    pub(super) fn add(&mut self, other: &Self) {
        self.mismatches = self.mismatches.saturating_add(other.mismatches);
        self.repaired = self.repaired.saturating_add(other.repaired);
        self.unexplained = self.unexplained.saturating_add(other.unexplained);
        self.suspects |= other.suspects;
    }
}

impl<H: Host> Array<H> {
    /// Adds a stripe to the next step, which holds [`STEP_STRIPES`].
    pub(super) fn assign(&self, item: Item) {
        self.crew.with(|crew| {
            let _ = crew.items.push_within_capacity(item);
        });
    }

    /// Has `chore` done on the assigned stripes.
    pub(super) async fn dispatch(&self, task: Task<'_, H>, chore: Chore) -> Outcome<Yield> {
        self.crew.update(&self.host, |crew| crew.chore = Some(chore));
        let ended = |crew: &mut Crew| {
            (crew.ended == crew.items.len()).then_some(())?;
            crew.items.truncate(0);
            (crew.chore, crew.taken, crew.ended) = (None, 0, 0);
            let result = core::mem::take(&mut crew.result);
            Some(if core::mem::take(&mut crew.failed) { Err(IoFailed) } else { Ok(result) })
        };
        self.crew.until(task.id, ended).await
    }

    pub(in super::super) async fn run_worker(&self, task: Task<'_, H>) {
        loop {
            let (chore, item) = self.crew.until(task.id, Crew::take).await;
            let mut result = Yield::default();
            let outcome = self.work_on(task, chore, item, &mut result).await;
            let is_last = self.crew.with(|crew| {
                crew.ended += 1;
                crew.failed |= outcome.is_err();
                crew.result.traffic_pages += result.traffic_pages;
                crew.result.tally.add(&result.tally);
                crew.ended == crew.items.len()
            });
            if is_last {
                self.crew.update(&self.host, |_| ());
            }
        }
    }

    async fn work_on(
        &self,
        task: Task<'_, H>,
        chore: Chore,
        item: Item,
        result: &mut Yield,
    ) -> Outcome {
        let mut loan = self.borrow(task, item.stripe).await?;
        let bench = loan.bench(item.side, item.stripe)?;
        bench.traffic_pages = 0;
        let outcome = match chore {
            Chore::Scatter(window) => self.scatter(task, bench, window).await,
            _ if !bench.side.is_written(item.stripe) => Ok(()),
            Chore::Gather(window) => self.gather(task, bench, window).await,
            Chore::Fill(reads) => self.fill_stripe(task, bench, item.disks, reads).await,
            Chore::Scrub(depth) => {
                self.scrub_stripe(task, bench, depth).await.map(|tally| result.tally = tally)
            }
            Chore::Resync => self.resync_stripe(task, bench).await,
        };
        self.release(bench);
        result.traffic_pages = bench.traffic_pages;
        outcome
    }
}
