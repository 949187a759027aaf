//! Discards and write-zeroes of whole stripes, which become unwritten.
//!
//! Until that is durable and the log is free of them, a first write, which is not logged, must not
//! reach those stripes. Only then may the members forget their content.

use super::view::Side;
use super::{Array, Outcome};
use crate::bits::{bit, ones};
use crate::host::{DiskId, Host, Io, IoKind, Queue, Request, Ticket, PAGE_SECTORS};
use crate::list::{List, NoMemory};
use crate::sync::{Monitor, Task};
use core::ops::Range;

/// The most requests, and the most stretches of stripes, that share a checkpoint.
const BATCH: usize = 64;
/// The most bands that one request passes before others get their turn.
const MAX_BANDS: usize = 4096;

pub struct Trims<H: Host> {
    queue: H::Queue,
    /// Covers all stripes that are being trimmed.
    stripes: Range<u32>,
    /// Memory for the trimmer's task.
    batch: (List<H::Request>, List<Range<u32>>),
}

impl<H: Host> Trims<H> {
    pub fn new() -> Result<Monitor<Self>, NoMemory> {
        let batch = (List::with_capacity(BATCH)?, List::with_capacity(BATCH)?);
        Monitor::new(Self { queue: H::Queue::default(), stripes: 0..0, batch })
    }
}

impl<H: Host> Array<H> {
    pub(super) fn send_to_trimmer(&self, request: H::Request) {
        self.trims.update(&self.host, |trims| trims.queue.push(request));
    }

    pub(super) fn is_being_trimmed(&self, stripe: u32) -> bool {
        self.trims.with(|trims| trims.stripes.contains(&stripe))
    }

    pub(super) async fn wait_for_trim(&self, task: Task<'_, H>, stripe: u32) {
        self.trims.until(task.id, |trims| (!trims.stripes.contains(&stripe)).then_some(())).await;
    }

    pub(super) async fn run_trimmer(&self, task: Task<'_, H>) {
        let (mut requests, mut stretches) =
            self.trims.with(|trims| core::mem::take(&mut trims.batch));
        loop {
            let mut next = Some(self.trims.until(task.id, |trims| trims.queue.pop()).await);
            // The requests are in flight, so the layout stays.
            let side = self.view().current.clone();
            // The stretches whose space stays allocated, one bit each.
            let mut kept = 0;
            while let Some(mut request) = next {
                let first = stretches.len();
                measure(&side, &mut request, &mut stretches);
                if request.no_unmap() {
                    (first..stretches.len()).for_each(|index| kept |= bit(index));
                }
                let _ = requests.push_within_capacity(request);
                let has_room = requests.len() < BATCH && stretches.len() < BATCH;
                next = self.trims.with(|trims| has_room.then(|| trims.queue.pop())?);
            }
            let trimmed = self.trim(task, &side, &stretches, kept).await;
            self.trims.update(&self.host, |trims| trims.stripes = 0..0);
            stretches.truncate(0);
            while let Some(request) = requests.pop() {
                let start = request.extent().sector + u64::from(request.ticket().done_sectors);
                let sectors = start..start + u64::from(request.ticket().piece_sectors);
                let outcome =
                    if trimmed.is_ok() { self.heal(task, sectors).await } else { trimmed };
                self.end_piece(request, outcome);
            }
            // The other tasks that waited for the stripes get their turn before the next batch.
            task.pass().await;
        }
    }

    async fn trim(
        &self,
        task: Task<'_, H>,
        side: &Side,
        stretches: &[Range<u32>],
        kept: u64,
    ) -> Outcome {
        let Some(hull) =
            stretches.iter().cloned().reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
        else {
            return Ok(());
        };
        self.activate();
        self.trims.with(|trims| trims.stripes = hull);
        for stripe in stretches.iter().cloned().flatten() {
            let _loan = self.borrow(task, stripe).await?;
            self.set_written(&side.written, stripe, false);
        }
        self.checkpoint(task).await?;
        for stripes in stretches {
            self.forget_marks(task, side, stripes.clone()).await?;
        }
        let disks = self.members.with(|members| members.access.written_disks);
        for (_, stripes) in
            stretches.iter().enumerate().filter(|&(index, _)| kept & bit(index) == 0)
        {
            let sector =
                (self.frame.data_page() + side.layout.first_row(stripes.start)) * PAGE_SECTORS;
            let sectors = stripes.len() as u32 * side.layout.strip_pages() * PAGE_SECTORS as u32;
            for disk in ones(disks).map(|disk| disk as DiskId) {
                self.host.submit(
                    task.id,
                    Io { disk, kind: IoKind::Discard, sector, sectors, pages: &[] },
                );
            }
        }
        task.failures().await;
        Ok(())
    }
}

/// Makes the piece of `request` as many whole stripes as `stretches` has room for, and adds the
/// stretches that have a written one.
fn measure(side: &Side, request: &mut impl Request, stretches: &mut List<Range<u32>>) {
    let (extent, ticket) = (request.extent(), request.ticket());
    let start = (extent.sector + u64::from(ticket.done_sectors)) / PAGE_SECTORS;
    let (mut page, end) = (start, (extent.sector + u64::from(extent.sectors)) / PAGE_SECTORS);
    for _ in 0..MAX_BANDS {
        let Some(stripes) = side.layout.whole_stripes(page..end) else { break };
        let pages = stripes.len() as u64 * u64::from(side.layout.stripe_data_pages());
        if side.written.first_in(stripes.clone()).is_some()
            && stretches.push_within_capacity(stripes).is_err()
        {
            break;
        }
        page += pages;
    }
    request.set_ticket(Ticket { piece_sectors: ((page - start) * PAGE_SECTORS) as u32, ..ticket });
}
