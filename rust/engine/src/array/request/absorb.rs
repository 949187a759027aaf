// SPDX-License-Identifier: GPL-2.0
//! Owns how users' requests meet the write cache: which writes it takes, what reads get from it, and
//! when a change may go past it.

use super::route::Pass;
use super::Requests;
use crate::array::cache::{by_chunk, Refusal};
use crate::host::{Extent, Host, Queue, Request, RequestKind, Ticket, PAGE_SECTORS};
use core::ops::Range;

/// The sectors of `request` that are still to be served.
#[inline]
pub(super) fn rest_of(request: &impl Request) -> Range<u64> {
    let extent = request.extent();
    let at = |sectors: u32| extent.sector.saturating_add(sectors.into());
    at(request.ticket().done_sectors)..at(extent.sectors)
}

#[inline]
fn advance(request: &mut impl Request, sector: u64) {
    let done_sectors = (sector - request.extent().sector) as u32;
    request.set_ticket(Ticket { done_sectors, ..request.ticket() });
}

impl<H: Host> Requests<H> {
    /// Whether `extent` is a write that the cache is likely to take. While damage is on record
    /// a write may well fail, and its caller should be the one to hear of it.
    #[inline]
    pub(super) fn is_for_cache(&self, extent: Extent) -> bool {
        extent.kind == RequestKind::Write
            && self.is_caching.get() != 0
            && !self.cached.has_marks()
            && !self.cached.has_failed()
    }

    /// Serves as much of `request` as the cache can. Gives it back, unless it now waits for room.
    #[inline]
    pub(super) fn try_cache(&self, mut request: H::Request) -> Option<H::Request> {
        let extent = request.extent();
        if self.is_for_cache(extent) && (!extent.durable || self.is_cheap_to_flush(extent)) {
            return self.absorb(request);
        }
        if extent.kind == RequestKind::Read && !self.cache.is_empty() && !self.cached.has_failed() {
            for part in by_chunk(rest_of(&request)) {
                if !self.cache.read(&self.host, &mut request, &part) {
                    break;
                }
                advance(&mut request, part.end);
            }
        }
        Some(request)
    }

    #[inline]
    fn absorb(&self, mut request: H::Request) -> Option<H::Request> {
        if request.extent().durable {
            request.set_ticket(Ticket { is_cached: true, ..request.ticket() });
        }
        // Where the open generation ends, once it is ample.
        let mut stop = None;
        loop {
            let (rest, turnovers) = (rest_of(&request), self.cache.turnovers());
            let end = stop.map_or(rest.end, |stop| rest.end.min(stop));
            let written = match by_chunk(rest.start..end).next() {
                Some(part) => {
                    self.cache.write(&self.host, &request, &part, stop.is_some()).map(|()| part.end)
                }
                None if rest.is_empty() => return Some(request),
                None => {
                    self.cache.set_full();
                    Err(Refusal::Full)
                }
            };
            match written {
                Ok(end) => advance(&mut request, end),
                Err(Refusal::Held) => return Some(request),
                // A stream that is cut between stripes leaves none to be written twice.
                Err(Refusal::Ample) => stop = Some(self.next_stripe_start(rest.start)),
                Err(Refusal::Full) => {
                    (request, stop) = (self.await_turnover(request, turnovers)?, None)
                }
            }
        }
    }

    /// The first sector from `sector` on that does not continue a stripe.
    #[cold]
    fn next_stripe_start(&self, sector: u64) -> u64 {
        let left = self.admission.of(sector).and_then(|shard| {
            shard.with(|shard| {
                let piece = shard.piece(sector, u32::MAX)?;
                (piece.place.position > 0 || sector % PAGE_SECTORS > 0).then_some(piece.sectors)
            })
        });
        sector + u64::from(left.unwrap_or(0))
    }

    /// Leaves `request` with the destager, unless the cache has changed since `turnovers`.
    #[cold]
    fn await_turnover(&self, request: H::Request, turnovers: u64) -> Option<H::Request> {
        self.destaging.update(&self.host, |work| {
            if self.cache.turnovers() != turnovers {
                return Some(request);
            }
            work.waiting.push(request);
            None
        })
    }

    /// Lets `request`, which has a pass, go on to the stripes with `sectors`. A change must not
    /// overtake what the cache has of them, so it waits for that to leave. So does a read that a lost
    /// range could fail, although the cache has overwritten it. Gives an error if it must start anew.
    #[inline]
    pub(super) fn pass_cache(
        &self,
        mut request: H::Request,
        sectors: Range<u64>,
    ) -> Result<H::Request, Option<H::Request>> {
        let is_read = request.extent().kind == RequestKind::Read;
        if self.cache.pages() == 0 || is_read && (self.read_only || !self.cached.has_marks()) {
            return Ok(request);
        }
        let turnovers = self.cache.turnovers();
        let bypass = (!is_read).then(|| self.cache.begin_bypass(sectors.start)).flatten();
        if !self.cache.overlaps(&sectors) {
            request.set_ticket(Ticket { bypass, ..request.ticket() });
            return Ok(request);
        }
        bypass.into_iter().for_each(|bypass| self.cache.end_bypass(&self.host, bypass));
        self.leave(Pass(request.ticket().pass));
        Err(self.await_turnover(request, turnovers))
    }

    /// Lays what the cache has over `sectors` of a read, which its stripe has filled. The stripe must
    /// still be locked, so that nothing has been written back and retired in between.
    #[inline]
    pub(super) fn overlay_cache(&self, request: &mut H::Request, sectors: Range<u64>) {
        if !self.cache.is_empty() {
            by_chunk(sectors).for_each(|part| _ = self.cache.read(&self.host, request, &part));
        }
    }
}
