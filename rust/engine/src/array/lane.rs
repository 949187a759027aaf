//! Lanes serve users' requests. Each stripe belongs to one lane, which works on one stripe at a
//! time, so holding a lane's kit is the lock on its stripes. Jobs borrow it.

use super::bench::{Bench, Kit};
use super::fetch::{Fault, Goal};
use super::{Array, Outcome};
use crate::format::{LostRanges, Mark};
use crate::host::{Host, IoFailed, Queue, Request, RequestKind, Transfer};
use crate::host::{PAGE_BYTES, PAGE_SECTORS, SECTOR_BYTES};
use crate::list::{List, NoMemory};
use crate::sync::{Monitor, Task};
use core::ops::Range;

/// The most requests that are served together.
const BATCH_REQUESTS: usize = 256;

/// A request, and whether it has failed.
type Entry<H> = (<H as Host>::Request, bool);

pub struct Lane<H: Host> {
    queue: H::Queue,
    kit: Option<Kit>,
    /// Other tasks that wait for the kit. They go first.
    borrowers: usize,
    /// Memory for the lane's task.
    batch: List<Entry<H>>,
}

impl<H: Host> Lane<H> {
    pub fn new(kit: Kit) -> Result<Monitor<Self>, NoMemory> {
        let batch = List::with_capacity(BATCH_REQUESTS)?;
        Monitor::new(Self { queue: H::Queue::default(), kit: Some(kit), borrowers: 0, batch })
    }

    /// Moves to `batch` the queued requests for its stripe, or for the oldest's if it is empty.
    fn gather(&mut self, batch: &mut List<Entry<H>>) {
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

    fn take_kit(&mut self) -> Option<Kit> {
        self.kit.take_if(|_| self.borrowers == 0)
    }
}

/// A lane's kit, until this is dropped.
pub struct Loan<'a, H: Host> {
    kit: Kit,
    lane: &'a Monitor<Lane<H>>,
    host: &'a H,
}

impl<H: Host> Loan<'_, H> {
    /// The bench of the layout on `side`, turned to `stripe`.
    pub fn bench(&mut self, side: u8, stripe: u32) -> Outcome<&mut Bench> {
        let bench =
            self.kit.iter_mut().find(|bench| bench.side.layout.side() == side).ok_or(IoFailed)?;
        bench.turn_to(stripe);
        Ok(bench)
    }

    /// Gives the lane `kit`, and takes its old one.
    pub fn swap(&mut self, kit: &mut Kit) {
        core::mem::swap(&mut self.kit, kit);
    }
}

impl<H: Host> Drop for Loan<'_, H> {
    fn drop(&mut self) {
        let kit = core::mem::take(&mut self.kit);
        self.lane.update(self.host, |lane| lane.kit = Some(kit));
    }
}

/// The array's sectors in the piece of `request` that is being served.
fn sectors(request: &impl Request) -> Range<u64> {
    let start = request.extent().sector + u64::from(request.ticket().done_sectors);
    start..start + u64::from(request.ticket().piece_sectors)
}

/// Where that piece lies, in bytes of the stripe's data.
fn stripe_bytes(request: &impl Request) -> Range<usize> {
    let ticket = request.ticket();
    let start = ticket.position as usize * PAGE_BYTES
        + (sectors(request).start % PAGE_SECTORS) as usize * SECTOR_BYTES;
    start..start + ticket.piece_sectors as usize * SECTOR_BYTES
}

fn is_read(request: &impl Request) -> bool {
    request.extent().kind == RequestKind::Read
}

fn touch(bench: &mut Bench, request: &impl Request) {
    let bytes = stripe_bytes(request);
    (bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES))
        .for_each(|position| bench.touched.insert(position));
    if !is_read(request) {
        (bytes.start.div_ceil(PAGE_BYTES)..bytes.end / PAGE_BYTES)
            .for_each(|position| bench.whole.insert(position));
    }
}

/// Calls `copy` for each stretch of `bytes` that the operation on `bench` covers. `bytes` are those
/// of the request from `request_offset` on.
fn transfers(
    bench: &mut Bench,
    bytes: Range<usize>,
    request_offset: usize,
    new: bool,
    mut copy: impl FnMut(Transfer<'_>),
) {
    let (mut position, end) = (bytes.start / PAGE_BYTES, bytes.end.div_ceil(PAGE_BYTES));
    while position < end {
        let start = bytes.start.max(position * PAGE_BYTES);
        bench.transfer.truncate(0);
        while let Some(page) = bench.page_at(position as u32, new).filter(|_| position < end) {
            // The list has room for a whole stripe.
            let _ = bench.transfer.push_within_capacity(page);
            position += 1;
        }
        if !bench.transfer.is_empty() {
            copy(Transfer {
                request_offset: request_offset + start - bytes.start,
                pages: &bench.transfer,
                page_offset: start % PAGE_BYTES,
                bytes: bytes.end.min(position * PAGE_BYTES) - start,
            });
        }
        position += 1;
    }
}

impl<H: Host> Array<H> {
    fn lane_of(&self, stripe: u32) -> Option<&Monitor<Lane<H>>> {
        self.lanes.get((stripe as usize).checked_rem(self.lanes.len())?)
    }

    #[inline]
    pub(super) fn send_to_lane(&self, request: H::Request) {
        let Some(lane) = self.lane_of(request.ticket().stripe) else {
            return self.end_piece(request, Err(IoFailed));
        };
        if !is_read(&request) {
            self.streams.write_began();
        }
        lane.update(&self.host, |lane| lane.queue.push(request));
    }

    /// Borrows the kit of the lane that `stripe` belongs to.
    pub(super) async fn borrow(&self, task: Task<'_, H>, stripe: u32) -> Outcome<Loan<'_, H>> {
        let lane = self.lane_of(stripe).ok_or(IoFailed)?;
        lane.with(|lane| lane.borrowers += 1);
        let kit =
            lane.until(task.id, |lane| lane.kit.take().inspect(|_| lane.borrowers -= 1)).await;
        Ok(Loan { kit, lane, host: &self.host })
    }

    pub(super) async fn run_lane(&self, task: Task<'_, H>, number: usize) {
        let Some(lane) = self.lanes.get(number) else { return };
        let mut batch = lane.with(|lane| core::mem::take(&mut lane.batch));
        loop {
            let start = |lane: &mut Lane<H>| {
                let kit =
                    (!lane.queue.is_empty() || !batch.is_empty()).then(|| lane.take_kit())??;
                lane.gather(&mut batch);
                Some(kit)
            };
            let mut loan = Loan { kit: lane.until(task.id, start).await, lane, host: &self.host };
            let Some(ticket) = batch.first().map(|(first, _)| first.ticket()) else { continue };
            match loan.bench(ticket.side, ticket.stripe) {
                Ok(bench)
                    if !bench.side.is_written(ticket.stripe)
                        && self.is_being_trimmed(ticket.stripe) =>
                {
                    drop(loan);
                    self.wait_for_trim(task, ticket.stripe).await;
                    continue;
                }
                Ok(bench) => {
                    self.await_neighbours(task, lane, &mut batch, bench).await;
                    self.serve_reads(task, bench, &mut batch).await;
                    self.serve_writes(task, bench, &mut batch).await;
                }
                Err(IoFailed) => batch.iter_mut().for_each(|(_, failed)| *failed = true),
            }
            drop(loan);
            let writes = batch.iter().filter(|(request, _)| !is_read(request)).count();
            if writes > 0 {
                self.streams.writes_ended(&self.host, writes);
            }
            batch.reverse();
            while let Some((request, failed)) = batch.pop() {
                self.end_piece(request, if failed { Err(IoFailed) } else { Ok(()) });
            }
            if lane.with(|lane| !lane.queue.is_empty()) {
                // A stripe that needs no I/O must not keep the host's thread for ever.
                task.pass().await;
            }
        }
    }

    /// Holds a stream's partial stripe back while the rest of it is likely to come.
    async fn await_neighbours(
        &self,
        task: Task<'_, H>,
        lane: &Monitor<Lane<H>>,
        batch: &mut List<Entry<H>>,
        bench: &Bench,
    ) {
        let mut since_ms = None;
        while batch.iter().all(|(request, _)| !is_read(request))
            && batch.last().is_some_and(|(last, _)| last.ticket().streaming)
        {
            let sectors: u64 =
                batch.iter().map(|(request, _)| u64::from(request.ticket().piece_sectors)).sum();
            if sectors >= u64::from(bench.side.layout.stripe_data_pages()) * PAGE_SECTORS {
                return;
            }
            let (count, since_ms) =
                (batch.len(), *since_ms.get_or_insert_with(|| self.host.now_ms()));
            let has_news =
                || lane.test(task.id, |lane| (!lane.queue.is_empty()).then_some(())).is_some();
            if !self.streams.linger(task, count, since_ms, has_news).await {
                return;
            }
            lane.with(|lane| lane.gather(batch));
            if batch.len() == count {
                return;
            }
        }
    }

    async fn serve_reads(&self, task: Task<'_, H>, bench: &mut Bench, batch: &mut [Entry<H>]) {
        if !batch.iter().any(|(request, _)| is_read(request)) {
            return;
        }
        let is_written = bench.side.is_written(bench.site.stripe);
        if is_written && batch.iter().any(|(request, _)| is_read(request) && self.is_lost(request))
        {
            // If this fails so has the array, and the reads will show it.
            let _ = self.revive(task, bench).await;
        }
        for (request, failed) in batch.iter_mut().filter(|(request, _)| is_read(request)) {
            *failed = self.is_lost(request);
            if !is_written {
                self.read_zeroes(
                    request,
                    request.ticket().done_sectors,
                    request.ticket().piece_sectors,
                );
            }
        }
        if !is_written || self.read(task, bench, batch).await.is_ok() {
            return;
        }
        // Only the requests that need what is missing fail.
        for entry in batch.iter_mut().filter(|(request, _)| is_read(request)) {
            entry.1 |= self.read(task, bench, core::slice::from_mut(entry)).await.is_err();
        }
    }

    async fn read(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        batch: &mut [Entry<H>],
    ) -> Result<(), Fault> {
        let is_due = |(request, failed): &&mut Entry<H>| is_read(request) && !failed;
        bench.untouch();
        batch.iter_mut().filter(is_due).for_each(|(request, _)| touch(bench, request));
        bench.rewind();
        while bench.select_touched(bench.slots.planes.end) {
            if bench.wanted.is_empty() {
                continue;
            }
            let outcome = self.fetch_sound(task, bench, Goal::Read).await;
            for (request, _) in batch.iter_mut().filter(is_due).filter(|_| outcome.is_ok()) {
                let offset = request.ticket().done_sectors as usize * SECTOR_BYTES;
                transfers(bench, stripe_bytes(request), offset, false, |transfer| {
                    self.host.copy_to_request(request, transfer)
                });
            }
            self.release(bench);
            outcome?;
        }
        if self.hints.marks.get() != 0 && !self.read_only {
            for (request, _) in batch.iter_mut().filter(is_due) {
                // One that the list has no room to split is only listed for longer.
                let _ = self.unmark(Mark::Unreadable, &sectors(request));
            }
        }
        Ok(())
    }

    async fn serve_writes(&self, task: Task<'_, H>, bench: &mut Bench, batch: &mut [Entry<H>]) {
        let count = batch.iter().filter(|(request, _)| !is_read(request)).count();
        if count == 0 || self.write(task, bench, batch).await.is_ok() {
            return;
        }
        for entry in batch.iter_mut().filter(|(request, _)| !is_read(request)) {
            entry.1 =
                count == 1 || self.write(task, bench, core::slice::from_ref(entry)).await.is_err();
        }
    }

    async fn write(&self, task: Task<'_, H>, bench: &mut Bench, batch: &[Entry<H>]) -> Outcome {
        let writes =
            || batch.iter().map(|(request, _)| request).filter(|request| !is_read(*request));
        bench.untouch();
        writes().for_each(|request| touch(bench, request));
        let fresh = !bench.side.is_written(bench.site.stripe);
        self.write_touched(task, bench, fresh, |bench| {
            writes().for_each(|request| self.fill(bench, request))
        })
        .await?;
        if self.hints.marks.get() != 0 {
            for request in writes() {
                self.heal(task, sectors(request)).await?;
            }
        }
        Ok(())
    }

    fn fill(&self, bench: &mut Bench, request: &H::Request) {
        let offset = request.ticket().done_sectors as usize * SECTOR_BYTES;
        transfers(bench, stripe_bytes(request), offset, true, |transfer| {
            match request.extent().kind {
                RequestKind::Write => self.host.copy_from_request(request, transfer),
                _ => self.clear(transfer),
            }
        });
    }

    fn clear(&self, transfer: Transfer<'_>) {
        let bytes = transfer.page_offset..transfer.page_offset + transfer.bytes;
        for (start, &page) in (0..).step_by(PAGE_BYTES).zip(transfer.pages) {
            let part = bytes.start.saturating_sub(start)..(bytes.end - start).min(PAGE_BYTES);
            if part.len() == PAGE_BYTES {
                self.host.xor(&[page, 0]);
            } else {
                part.step_by(SECTOR_BYTES)
                    .for_each(|offset| self.host.store(page, offset, &[0; SECTOR_BYTES]));
            }
        }
    }

    pub(super) fn is_lost(&self, request: &H::Request) -> bool {
        self.hints.marks.get() != 0
            && self.members.with(|members| members.roster.lost.meets(&sectors(request)))
    }

    /// Takes `sectors`, which have been overwritten, off the list of lost ones.
    pub(super) async fn heal(&self, task: Task<'_, H>, sectors: Range<u64>) -> Outcome {
        let is_listed =
            |lost: &LostRanges| lost.meets(&sectors) || lost.has(Mark::Unreadable, &sectors);
        if !self.members.with(|members| is_listed(&members.roster.lost)) {
            return Ok(());
        }
        self.change(|members| members.roster.lost.heal(&sectors)).then_some(()).ok_or(IoFailed)?;
        self.recorded(task).await
    }
}
