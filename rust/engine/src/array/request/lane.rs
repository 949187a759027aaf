// SPDX-License-Identifier: GPL-2.0
//! Owns the lanes' tasks. Each gathers the requests for one of its stripes, locks that, and serves
//! them together: reads first, then writes. In between it takes write-backs from the cache.

use super::Requests;
use crate::array::stripe::context::StripeContext;
use crate::array::stripe::lock::{BatchEntry, Lane};
use crate::array::stripe::touch::Content;
use crate::array::Outcome;
use crate::format::Mark;
use crate::host::{
    Host, IoFailed, Request, RequestKind, Transfer, PAGE_BYTES, PAGE_SECTORS, SECTOR_BYTES,
};
use crate::list::List;
use crate::sync::{Monitor, Task};
use core::ops::Range;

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

impl<H: Host> Requests<H> {
    #[inline]
    pub(super) fn send_to_lane(&self, request: H::Request) {
        let Some(lane) = self.lane_of(request.ticket().stripe) else {
            return self.end_piece(request, Err(IoFailed));
        };
        if !is_read(&request) {
            self.streams.write_began();
        }
        lane.update(&self.host, |lane| lane.push(request));
    }

    pub async fn run_lane(&self, task: Task<'_, H>, number: usize) {
        let Some(lane) = self.lanes().get(number) else { return };
        let mut batch = lane.with(Lane::take_batch);
        loop {
            let (mut guard, write_back) = self.lock_for_batch(task, lane, &mut batch).await;
            if let Some(work) = write_back {
                apart!(self.write_back(task, lane, guard, work));
                continue;
            }
            let Some(ticket) = batch.first().map(|(first, _)| first.ticket()) else { continue };
            match guard.context(ticket.side, ticket.stripe) {
                Ok(context) if !context.is_written() && self.is_being_discarded(ticket.stripe) => {
                    drop(guard);
                    self.wait_for_discard(task, ticket.stripe).await;
                    continue;
                }
                Ok(context) => {
                    self.await_neighbours(task, lane, &mut batch, context).await;
                    apart!(self.serve_reads(task, context, &mut batch));
                    for (request, failed) in batch.iter_mut().filter(|(it, _)| is_read(it)) {
                        self.overlay_cache(request, sectors(request));
                        // An array that has failed drops its cache, which may have had newer data.
                        *failed |= self.cached.has_failed();
                    }
                    apart!(self.serve_writes(task, context, &mut batch));
                }
                Err(IoFailed) => batch.iter_mut().for_each(|(_, failed)| *failed = true),
            }
            drop(guard);
            let writes = batch.iter().filter(|(request, _)| !is_read(request)).count();
            if writes > 0 {
                self.streams.writes_ended(&self.host, writes);
            }
            batch.reverse();
            while let Some((request, failed)) = batch.pop() {
                self.end_piece(request, if failed { Err(IoFailed) } else { Ok(()) });
            }
            if lane.with(|lane| lane.has_requests()) {
                // A stripe that needs no I/O must not keep the host's thread for ever.
                task.yield_now().await;
            }
        }
    }

    /// Holds a stream's partial stripe back while the rest of it is likely to come.
    async fn await_neighbours(
        &self,
        task: Task<'_, H>,
        lane: &Monitor<Lane<H>>,
        batch: &mut List<BatchEntry<H>>,
        context: &StripeContext,
    ) {
        let mut since_ms = None;
        while batch.iter().all(|(request, _)| !is_read(request))
            && batch.last().is_some_and(|(last, _)| last.ticket().streaming)
        {
            let sectors: u64 =
                batch.iter().map(|(request, _)| u64::from(request.ticket().piece_sectors)).sum();
            if sectors >= u64::from(context.layout().data_pages(context.stripe())) * PAGE_SECTORS {
                return;
            }
            let (count, since_ms) =
                (batch.len(), *since_ms.get_or_insert_with(|| self.host.now_ms()));
            let has_news =
                || lane.test(task.id, |lane| lane.has_requests().then_some(())).is_some();
            if !self.streams.linger(task, count, since_ms, has_news).await {
                return;
            }
            lane.with(|lane| lane.gather(batch));
            if batch.len() == count {
                return;
            }
        }
    }

    async fn serve_reads(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        batch: &mut [BatchEntry<H>],
    ) {
        if !batch.iter().any(|(request, _)| is_read(request)) {
            return;
        }
        let is_written = context.is_written();
        if is_written && batch.iter().any(|(request, _)| is_read(request) && self.is_lost(request))
        {
            // If this fails so has the array, and the reads will show it.
            let _ = self.revive(task, context).await;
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
        if !is_written || self.read(task, context, batch).await.is_ok() {
            return;
        }
        // Only the requests that need what is missing fail.
        for entry in batch.iter_mut().filter(|(request, _)| is_read(request)) {
            entry.1 |= self.read(task, context, core::slice::from_mut(entry)).await.is_err();
        }
    }

    async fn read(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        batch: &mut [BatchEntry<H>],
    ) -> Outcome {
        let is_due = |(request, failed): &&mut BatchEntry<H>| is_read(request) && !failed;
        context.untouch();
        batch
            .iter_mut()
            .filter(is_due)
            .for_each(|(request, _)| context.touch(stripe_bytes(request), false));
        let copy_out = |context: &mut StripeContext| {
            for (request, _) in batch.iter_mut().filter(is_due) {
                let offset = request.ticket().done_sectors as usize * SECTOR_BYTES;
                context.transfer(
                    &self.host,
                    stripe_bytes(request),
                    offset,
                    Content::Old,
                    |transfer| self.host.copy_to_request(request, transfer),
                );
            }
        };
        self.read_touched(task, context, copy_out).await?;
        if self.cached.has_marks() && !self.read_only {
            for (request, _) in batch.iter_mut().filter(is_due) {
                self.forget_unreadable(&sectors(request));
            }
        }
        Ok(())
    }

    async fn serve_writes(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        batch: &mut [BatchEntry<H>],
    ) {
        let count = batch.iter().filter(|(request, _)| !is_read(request)).count();
        if count == 0 || self.write(task, context, batch).await.is_ok() {
            return;
        }
        for entry in batch.iter_mut().filter(|(request, _)| !is_read(request)) {
            entry.1 = count == 1
                || self.write(task, context, core::slice::from_ref(entry)).await.is_err();
        }
    }

    async fn write(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        batch: &[BatchEntry<H>],
    ) -> Outcome {
        let writes =
            || batch.iter().map(|(request, _)| request).filter(|request| !is_read(*request));
        context.untouch();
        writes().for_each(|request| context.touch(stripe_bytes(request), true));
        let fresh = !context.is_written();
        self.write_touched(task, context, fresh, |context| {
            writes().for_each(|request| self.copy_in(context, request))
        })
        .await?;
        if self.cached.has_marks() {
            for request in writes() {
                self.heal(task, sectors(request)).await?;
            }
        }
        Ok(())
    }

    fn copy_in(&self, context: &mut StripeContext, request: &H::Request) {
        let offset = request.ticket().done_sectors as usize * SECTOR_BYTES;
        context.transfer(&self.host, stripe_bytes(request), offset, Content::New, |transfer| {
            match request.extent().kind {
                RequestKind::Write => self.host.copy_from_request(request, transfer),
                _ => self.zero_out(transfer),
            }
        });
    }

    fn zero_out(&self, transfer: Transfer<'_>) {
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

    fn is_lost(&self, request: &H::Request) -> bool {
        self.cached.has_marks() && self.has_mark(Mark::Lost, &sectors(request))
    }
}
