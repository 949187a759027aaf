// SPDX-License-Identifier: GPL-2.0
//! Owns discards and write-zeroes of whole stripes, which become unwritten.
//!
//! A first write is not journaled, so none may reach those stripes until that is durable and the
//! journal is free of them. Only then may the members forget their content.

use super::Requests;
use crate::array::state::view::LayoutState;
use crate::array::Outcome;
use crate::bits::bit;
use crate::host::{Host, Io, IoFailed, IoKind, Queue, Request, Ticket, PAGE_SECTORS};
use crate::list::{List, NoMemory};
use crate::sync::{Monitor, Task};
use core::ops::Range;

/// The most requests, and the most stretches of stripes, that share a checkpoint.
const BATCH: usize = 64;
/// The most bands that one request passes before others get their turn.
const MAX_BANDS: usize = 4096;

pub struct Discards<H: Host> {
    queue: H::Queue,
    /// Covers all stripes that are being discarded.
    stripes: Range<u32>,
    /// Memory for the discarder's task.
    batch: (List<H::Request>, List<Range<u32>>),
}

impl<H: Host> Discards<H> {
    pub fn new() -> core::result::Result<Monitor<Self>, NoMemory> {
        let batch = (List::with_capacity(BATCH)?, List::with_capacity(BATCH)?);
        Monitor::new(Self { queue: H::Queue::default(), stripes: 0..0, batch })
    }
}

impl<H: Host> Requests<H> {
    pub(super) fn send_to_discarder(&self, request: H::Request) {
        self.discards.update(&self.host, |discards| discards.queue.push(request));
    }

    pub(super) fn is_being_discarded(&self, stripe: u32) -> bool {
        self.discards.with(|discards| discards.stripes.contains(&stripe))
    }

    pub(super) async fn wait_for_discard(&self, task: Task<'_, H>, stripe: u32) {
        self.discards
            .until(task.id, |discards| (!discards.stripes.contains(&stripe)).then_some(()))
            .await;
    }

    pub async fn run_discarder(&self, task: Task<'_, H>) {
        let (mut requests, mut stretches) =
            self.discards.with(|discards| core::mem::take(&mut discards.batch));
        loop {
            let mut next =
                Some(self.discards.until(task.id, |discards| discards.queue.pop()).await);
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
                if let Err(request) = requests.push_within_capacity(request) {
                    invariant!(&self.host, false, "a batch of discards has room");
                    self.end_piece(request, Err(IoFailed));
                }
                let has_room = requests.len() < BATCH && stretches.len() < BATCH;
                next = self.discards.with(|discards| has_room.then(|| discards.queue.pop())?);
            }

            let discarded = apart!(self.discard(task, &side, &stretches, kept));
            self.discards.update(&self.host, |discards| discards.stripes = 0..0);
            stretches.truncate(0);
            while let Some(request) = requests.pop() {
                let start = request.extent().sector + u64::from(request.ticket().done_sectors);
                let sectors = start..start + u64::from(request.ticket().piece_sectors);
                let outcome =
                    if discarded.is_ok() { self.heal(task, sectors).await } else { discarded };
                self.end_piece(request, outcome);
            }
            // The other tasks that waited for the stripes get their turn before the next batch.
            task.yield_now().await;
        }
    }

    async fn discard(
        &self,
        task: Task<'_, H>,
        side: &LayoutState,
        stretches: &[Range<u32>],
        kept: u64,
    ) -> Outcome {
        let Some(hull) =
            stretches.iter().cloned().reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
        else {
            return Ok(());
        };
        self.activate();
        self.discards.with(|discards| discards.stripes = hull);
        for stripe in stretches.iter().cloned().flatten() {
            let _guard = self.lock_stripe(task, stripe).await?;
            self.set_written(&side.written, stripe, false);
        }
        self.checkpoint(task).await?;
        for stripes in stretches {
            self.forget_marks(task, side, stripes.clone()).await?;
        }
        let disks = self.writable_disks();
        for (_, stripes) in
            stretches.iter().enumerate().filter(|&(index, _)| kept & bit(index) == 0)
        {
            let sector = (self.frame.data_page() + side.layout.first_member_page(stripes.start))
                * PAGE_SECTORS;
            let sectors = stripes.len() as u32 * side.layout.strip_pages() * PAGE_SECTORS as u32;
            for disk in disks.iter() {
                self.host.submit(
                    task.id,
                    Io { disk, kind: IoKind::Discard, sector, sectors, pages: &[] },
                );
            }
        }
        task.wait_io().await;
        Ok(())
    }
}

/// Makes the piece of `request` as many whole stripes as `stretches` has room for, and adds the
/// stretches that have a written one.
fn measure(side: &LayoutState, request: &mut impl Request, stretches: &mut List<Range<u32>>) {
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
