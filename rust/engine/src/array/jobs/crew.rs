//! Workers take the stripes of a step in turn, so that reads, XOR and writes overlap.

use super::super::{Array, Outcome, FIRST_WORKER, WORKERS};
use crate::format::ScrubTally;
use crate::host::{DiskMask, Host, IoFailed, PageId};
use crate::list::{List, NoMemory};
use crate::sync::{Monitor, Task};

/// The most stripes in a step.
pub const STEP_STRIPES: usize = 256;

/// What to do with each stripe.
#[derive(Clone, Copy)]
pub enum Chore {
    Resync,
    /// Fill the disks that the item names, if so told with the fewest reads.
    Fill {
        fewest: bool,
    },
    Scrub {
        repair: bool,
    },
    /// Gather it from the old layout. Each worker has `pages` pages of those from `first_page` on.
    Restripe {
        first_page: PageId,
        pages: u32,
        workers: usize,
    },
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
    /// The role that a scrub last found wrong, which it tries first.
    pub last_suspect: Option<u8>,
}

impl Crew {
    pub fn new() -> Result<Monitor<Self>, NoMemory> {
        let (items, result) = (List::with_capacity(STEP_STRIPES)?, Yield::default());
        Monitor::new(Self {
            chore: None,
            items,
            taken: 0,
            ended: 0,
            failed: false,
            result,
            last_suspect: None,
        })
    }

    fn take(&mut self, worker: usize) -> Option<(Chore, Item)> {
        let chore = self.chore?;
        let workers = if let Chore::Restripe { workers, .. } = chore { workers } else { WORKERS };
        let item = *self.items.get(self.taken).filter(|_| worker < workers)?;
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
        let worker = usize::from(task.id - FIRST_WORKER);
        loop {
            let (chore, item) = self.crew.until(task.id, |crew| crew.take(worker)).await;
            let mut result = Yield::default();
            let outcome = match chore {
                Chore::Restripe { first_page, pages, .. } => {
                    self.restripe(
                        task,
                        item.stripe,
                        first_page + worker as u32 * pages,
                        &mut result,
                    )
                    .await
                }
                _ => self.work_on(task, chore, item, &mut result).await,
            };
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
        let mut found = ScrubTally::default();
        for planes in bench.all_planes() {
            if !bench.side.is_written(item.stripe) {
                break;
            }
            bench.slots.planes = planes;
            let outcome = match chore {
                Chore::Fill { fewest } => self.fill_planes(task, bench, item.disks, fewest).await,
                Chore::Scrub { repair } => self.scrub_planes(task, bench, repair, &mut found).await,
                _ => self.resync_planes(task, bench).await,
            };
            self.tidy(task, bench).await;
            outcome?;
        }
        // A stripe counts once, however many of its planes are wrong.
        let repaired = u64::from(found.mismatches > 0 && found.repaired == found.mismatches);
        result.tally = ScrubTally {
            mismatches: found.mismatches.min(1),
            unexplained: found.unexplained.min(1),
            repaired,
            ..found
        };
        result.traffic_pages = bench.traffic_pages;
        Ok(())
    }
}
