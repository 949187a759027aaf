// SPDX-License-Identifier: GPL-2.0
//! Owns the way of a request: to the write cache, straight to a member, or piece by piece to the lanes of its stripes,
//! to the discarder, or to wait at a fence.

use super::admission::{Piece, Shard, DIRECT};
use super::discard::frees;
use super::Requests;
use crate::array::state::damage::pages_of_role;
use crate::array::Outcome;
use crate::code::Order;
use crate::format::Mark;
use crate::host::{
    DiskId, Extent, Host, IoFailed, Queue, Request, RequestKind, Ticket, Transfer, MAX_IO_PAGES,
    PAGE_BYTES, PAGE_SECTORS, SECTOR_BYTES,
};
use crate::pages::ZEROES;
use core::ops::Range;

/// Stands for a request in flight, which a change of layout or members must wait for.
#[derive(Clone, Copy, Debug)]
pub struct Pass(pub u8);

/// Sectors of a read that one member can serve as they are.
#[derive(Clone, Copy, Debug)]
pub struct Leg {
    /// The member.
    pub disk: DiskId,
    /// Where on it.
    pub sector: u64,
    /// How much of the request.
    pub sectors: u32,
}

/// How the first part of a request is served. The host offers the rest again.
#[derive(Clone, Copy, Debug)]
pub enum Route {
    /// The host reads from a member straight into the request, then calls
    /// [`direct_done`](crate::array::Array::direct_done). If the read fails it also [`submit`](crate::array::Array::submit)s
    /// the request, with the default ticket.
    Direct {
        /// What to read. The host may add some of [`legs_after`](crate::array::Array::legs_after) it.
        leg: Leg,
        /// For `direct_done`.
        pass: Pass,
    },
    /// The host [`submit`](crate::array::Array::submit)s the request.
    Queued {
        /// How much of the request. Submitting more works too, but its stripes then take turns.
        sectors: u32,
        /// The request's first ticket.
        ticket: Ticket,
    },
}

enum Step<R> {
    Lane(R),
    Discard(R),
    /// So many sectors were never written.
    Blank(R, u32),
    End(R, Outcome),
    Parked,
}

impl<H: Host> Requests<H> {
    /// Decides how the start of `extent` is served. Never waits.
    #[inline]
    pub fn admit(&self, extent: Extent) -> Route {
        // Mostly only read, so that the CPUs can all keep it in their caches.
        if self.is_active.get() == 0 {
            self.is_active.set(1);
        }
        match extent.kind {
            _ if self.is_for_cache(extent) && !extent.durable => {
                Route::Queued { sectors: extent.sectors, ticket: Ticket::default() }
            }
            RequestKind::Read | RequestKind::Write => self.split(extent),
            _ => Route::Queued { sectors: extent.sectors, ticket: Ticket::default() },
        }
    }

    /// Takes a request, and ends it in time. Never waits.
    #[inline]
    pub fn submit(&self, request: H::Request) {
        match request.extent().kind {
            RequestKind::Flush => self.flush(request),
            RequestKind::Read => self.route(request),
            _ if self.read_only => self.host.complete(request, Err(IoFailed)),
            _ => self.route(request),
        }
    }

    /// Counts I/O that is no user's as in flight, so that no member leaves under it.
    pub fn enter(&self) -> Option<Pass> {
        Some(self.admission.of(0)?.with(|shard| self.admission.enter(shard.pass)))
    }

    /// Counts the request with `pass` as no longer in flight.
    #[inline]
    pub fn leave(&self, pass: Pass) {
        self.admission.leave(&self.host, pass);
    }

    /// Splits a read or write at the end of its strip if one member can serve that, else of its stripe.
    #[inline]
    fn split(&self, extent: Extent) -> Route {
        let route = self.admission.of(extent.sector).and_then(|shard| {
            shard.with(|shard| {
                let piece = shard.piece(extent.sector, extent.sectors)?;
                if extent.kind == RequestKind::Read {
                    return Some(match self.direct(shard, extent, &piece) {
                        Some(leg) => {
                            let pass = self.admission.enter(Pass(shard.pass.0 | DIRECT));
                            Route::Direct { leg, pass }
                        }
                        None => Route::Queued { sectors: piece.sectors, ticket: Ticket::default() },
                    });
                }
                let fills_to_end = piece.place.position + piece.sectors / PAGE_SECTORS as u32
                    >= piece.layout.data_pages(piece.place.stripe);
                let streaming = self.streams.follow(extent, piece.sectors) && !fills_to_end;
                Some(Route::Queued {
                    sectors: piece.sectors,
                    ticket: Ticket { streaming, ..Ticket::default() },
                })
            })
        });
        match route {
            Some(Route::Direct { leg, pass }) if self.is_outdated(extent, leg) => {
                self.admission.leave(&self.host, pass);
                Route::Queued { sectors: leg.sectors, ticket: Ticket::default() }
            }
            Some(route) => route,
            None => Route::Queued { sectors: extent.sectors, ticket: Ticket::default() },
        }
    }

    /// Whether the write cache or the list of damage has any of `leg`, which starts `extent`.
    #[inline]
    fn is_outdated(&self, extent: Extent, leg: Leg) -> bool {
        self.cache.overlaps(&(extent.sector..extent.sector + u64::from(leg.sectors)))
            || self.cached.has_marks() && self.is_listed(extent, leg)
    }

    #[cold]
    fn is_listed(&self, extent: Extent, leg: Leg) -> bool {
        let sectors = extent.sector..extent.sector + u64::from(leg.sectors);
        let first = leg.sector - self.frame.data_page() * PAGE_SECTORS;
        let pages = first / PAGE_SECTORS..(first + u64::from(leg.sectors)).div_ceil(PAGE_SECTORS);
        let role = self.members.with(|members| members.find(leg.disk)?.role());
        // An excluded page is among the lost sectors.
        self.is_listed_as_lost(&sectors)
            || role.is_none_or(|role| self.has_mark(Mark::Hole, &pages_of_role(role, pages)))
    }

    /// The start of a read, if one member can serve it. For the holder of a pass.
    pub fn leg(&self, extent: Extent) -> Option<Leg> {
        self.admission
            .of(extent.sector)?
            .with(|shard| self.direct(shard, extent, &shard.piece(extent.sector, extent.sectors)?))
            .filter(|&leg| !self.is_outdated(extent, leg))
    }

    #[inline]
    fn direct(&self, shard: &Shard<H>, extent: Extent, piece: &Piece<'_>) -> Option<Leg> {
        let Piece { layout, place, .. } = *piece;
        let plain = piece.is_written && shard.lends && self.overlay.is_empty();
        if !plain || shard.stops(extent.sector, RequestKind::Read) {
            return None;
        }
        let within = extent.sector % PAGE_SECTORS;
        let sectors =
            piece.sectors.min(layout.reach(place.position) * PAGE_SECTORS as u32 - within as u32);
        if sectors < piece.sectors {
            // A lane merges short cells into long reads, and decodes from cells that it reads anyway.
            let run_pages = if layout.order == Order::Strip {
                layout.strip_pages()
            } else {
                layout.element_pages
            };
            let is_long = piece.sectors > 2 * run_pages * PAGE_SECTORS as u32;
            let decodes = || self.cached.is_degraded() || self.cached.shunned_disks().any();
            if run_pages < 4 || is_long && decodes() {
                return None;
            }
        }
        let (cell, plane) = layout.cell(place.position)?;
        let (role, member_page) = layout.spot(place.stripe, cell, plane)?;
        let disk = *shard.disks.get(usize::from(role))?;
        let sector = (self.frame.data_page() + member_page) * PAGE_SECTORS + within;
        self.cached.direct_disks().has(disk).then_some(Leg { disk, sector, sectors })
    }

    /// Whether `sectors` were never written, so that reading them would only give zeroes.
    pub fn is_blank(&self, mut sectors: Range<u64>) -> bool {
        if self.cache.overlaps(&sectors) || self.has_mark(Mark::Lost, &sectors) {
            return false;
        }
        while !sectors.is_empty() {
            let blank = self.admission.of(sectors.start).and_then(|shard| {
                shard.with(|shard| {
                    let piece = shard.piece(sectors.start, u32::MAX)?;
                    (!piece.is_written).then_some(piece.sectors)
                })
            });
            let Some(blank) = blank else { return false };
            sectors.start += u64::from(blank);
        }
        true
    }

    /// Sends what is left of `request` to its next stripe, or ends it.
    pub(super) fn route(&self, mut request: H::Request) {
        // Whether the next piece may count as zeroes if its stripe is unwritten.
        let mut may_skip = true;
        loop {
            let Some(rest) = self.try_cache(request) else { return };
            request = rest;
            let (extent, ticket) = (request.extent(), request.ticket());
            let sector = extent.sector.saturating_add(ticket.done_sectors.into());
            if ticket.done_sectors >= extent.sectors {
                return self.finish(request);
            }
            let Some(shard) = self.admission.of(sector) else {
                return self.host.complete(request, Err(IoFailed));
            };
            let turnovers = self.cache.turnovers();
            let may_skip_now = core::mem::replace(&mut may_skip, true);
            let piece = |sectors: u32| sector..sector + u64::from(sectors);
            request = match shard.with(|shard| self.next_step(shard, request, sector, may_skip_now))
            {
                Step::Lane(request) => {
                    let sectors = piece(request.ticket().piece_sectors);
                    match self.pass_cache(request, sectors) {
                        Ok(request) => return self.send_to_lane(request),
                        Err(Some(request)) => request,
                        Err(None) => return,
                    }
                }
                // The discarder may take all that is left of it.
                Step::Discard(request) => {
                    match self.pass_cache(request, piece(extent.sectors - ticket.done_sectors)) {
                        Ok(request) => return self.send_to_discarder(request),
                        Err(Some(request)) => request,
                        Err(None) => return,
                    }
                }
                Step::End(request, outcome) => return self.host.complete(request, outcome),
                Step::Parked => return,
                // The cache has some of it, or may have had when its stripe was still unwritten.
                Step::Blank(request, sectors)
                    if may_skip_now
                        && (self.cache.overlaps(&piece(sectors))
                            || self.cache.turnovers() != turnovers) =>
                {
                    may_skip = false;
                    request
                }
                Step::Blank(mut request, sectors) => {
                    if extent.kind == RequestKind::Read {
                        self.read_zeroes(&mut request, ticket.done_sectors, sectors);
                    }
                    request.set_ticket(Ticket {
                        done_sectors: ticket.done_sectors + sectors,
                        ..ticket
                    });
                    request
                }
            };
        }
    }

    #[inline]
    fn next_step(
        &self,
        shard: &mut Shard<H>,
        mut request: H::Request,
        sector: u64,
        may_skip: bool,
    ) -> Step<H::Request> {
        let (extent, ticket) = (request.extent(), request.ticket());
        if shard.stops(sector, extent.kind) {
            shard.parked.push(request);
            return Step::Parked;
        }
        let piece = shard.piece(sector, extent.sectors - ticket.done_sectors);
        let Some(piece) = piece.filter(|_| !self.cached.has_failed()) else {
            return Step::End(request, Err(IoFailed));
        };
        let reshaping = shard.view.next.is_some();
        if extent.kind == RequestKind::Discard && reshaping {
            return Step::End(request, Ok(()));
        }
        let discards = matches!(extent.kind, RequestKind::Discard | RequestKind::WriteZeroes)
            && !reshaping
            && frees(&piece, sector..extent.sector + u64::from(extent.sectors));
        // With no bit for each part of a stripe, each discard would zero all free space anew.
        let would_only_wear = extent.kind == RequestKind::Discard
            && piece.layout.shares_stripes()
            && !piece.layout.is_tiered();
        let is_blank = !piece.is_written && extent.kind != RequestKind::Write;
        if !discards && (would_only_wear || may_skip && is_blank && !self.cached.has_marks()) {
            return Step::Blank(request, piece.sectors);
        }
        request.set_ticket(Ticket {
            piece_sectors: piece.sectors,
            stripe: piece.place.stripe,
            position: piece.place.position,
            side: piece.layout.side(),
            pass: self.admission.enter(shard.pass).0,
            ..ticket
        });
        if discards {
            Step::Discard(request)
        } else {
            Step::Lane(request)
        }
    }

    pub(super) fn read_zeroes(&self, request: &mut H::Request, done_sectors: u32, sectors: u32) {
        let start = done_sectors as usize * SECTOR_BYTES;
        let end = start + sectors as usize * SECTOR_BYTES;
        for request_offset in (start..end).step_by(MAX_IO_PAGES * PAGE_BYTES) {
            let bytes = (end - request_offset).min(MAX_IO_PAGES * PAGE_BYTES);
            self.host.copy_to_request(
                request,
                Transfer { request_offset, pages: &ZEROES, page_offset: 0, bytes },
            );
        }
    }

    /// Ends the piece of `request` that its ticket names.
    #[inline]
    pub(super) fn end_piece(&self, mut request: H::Request, outcome: Outcome) {
        let ticket = request.ticket();
        self.admission.leave(&self.host, Pass(ticket.pass));
        ticket.bypass.into_iter().for_each(|bypass| self.cache.end_bypass(&self.host, bypass));
        if outcome.is_err() {
            return self.host.complete(request, outcome);
        }
        request.set_ticket(Ticket {
            done_sectors: ticket.done_sectors + ticket.piece_sectors,
            bypass: None,
            ..ticket
        });
        self.route(request);
    }

    #[inline]
    fn finish(&self, request: H::Request) {
        let extent = request.extent();
        if request.ticket().is_cached {
            self.flush(request);
        } else if extent.durable && extent.kind != RequestKind::Read {
            self.end_flush(request);
        } else {
            self.host.complete(request, Ok(()));
        }
    }
}
