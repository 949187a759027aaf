//! Where requests come in: each finds its stripe, or waits at a fence, and is counted while in
//! flight. The gates are copies of each other, so that requests share no lock.

use super::api::{Leg, Pass, Route};
use super::view::View;
use super::Array;
use crate::bits::bit;
use crate::code::Order;
use crate::format::{role_pages, Mark};
use crate::host::{DiskId, Extent, Host, IoFailed, Queue, Request, RequestKind, TaskId, Ticket};
use crate::host::{Transfer, MAX_IO_PAGES, PAGE_BYTES, PAGE_SECTORS, SECTOR_BYTES};
use crate::layout::{Layout, Place};
use crate::list::{self, List, NoMemory};
use crate::pages::ZEROES;
use crate::sync::{until, Task};
use core::ops::Range;
use ecraid_base::{Lock, Shared, Word};

const GATES: u8 = 8;
/// Counters are this many words apart, to give each gate its own cache line.
const COUNTER_STRIDE: u8 = 8;

/// Which requests must wait.
#[derive(Clone, Default)]
pub enum Fence {
    #[default]
    None,
    All,
    /// Those whose data belongs in these stripes of the migration's layout; reads only if so said.
    Window {
        stripes: Range<u32>,
        reads: bool,
    },
}

struct Gate<H: Host> {
    view: Shared<View>,
    cursor: u32,
    fence: Fence,
    parked: H::Queue,
    /// The counter that requests enter.
    pass: Pass,
    /// The device of each role. [`Hints::direct_disks`](super::members::Hints) says if it is good.
    disks: [DiskId; 64],
}

pub struct Gates<H: Host> {
    gates: List<Lock<Gate<H>>>,
    in_flight: List<Word>,
    /// One more than the task that waits for a counter to reach zero, or 0.
    drainer: Word,
}

/// Where the next sectors of a request lie.
struct Piece<'a> {
    layout: &'a Layout,
    place: Place,
    /// As many as have consecutive positions in the stripe.
    sectors: u32,
    is_written: bool,
}

enum Step<R> {
    Lane(R),
    Trim(R),
    /// So many sectors were never written.
    Blank(R, u32),
    End(R, Result<(), IoFailed>),
    Parked,
}

impl<H: Host> Gate<H> {
    #[inline]
    fn piece(&self, sector: u64, sectors: u32) -> Option<Piece<'_>> {
        let (layout, place) = self.view.layouts.locate(sector / PAGE_SECTORS, self.cursor)?;
        let room = place.pages * PAGE_SECTORS as u32 - (sector % PAGE_SECTORS) as u32;
        let is_written = self.view.side(layout.side()).is_written(place.stripe);
        Some(Piece { layout, place, sectors: sectors.min(room), is_written })
    }

    #[inline]
    fn stops(&self, sector: u64, kind: RequestKind) -> bool {
        match &self.fence {
            Fence::None => false,
            Fence::All => true,
            Fence::Window { stripes, reads } => {
                let place = self
                    .view
                    .next
                    .as_ref()
                    .and_then(|next| next.layout.locate(sector / PAGE_SECTORS));
                (*reads || kind != RequestKind::Read)
                    && place.is_some_and(|place| stripes.contains(&place.stripe))
            }
        }
    }
}

impl<H: Host> Gates<H> {
    pub fn new(view: &Shared<View>) -> Result<Self, NoMemory> {
        let gate = |number| {
            let (fence, parked, pass) =
                (Fence::None, H::Queue::default(), Pass(number * COUNTER_STRIDE));
            Lock::new(Gate {
                view: view.clone(),
                cursor: 0,
                fence,
                parked,
                pass,
                disks: [DiskId::MAX; 64],
            })
        };
        Ok(Self {
            gates: list::try_collect((0..GATES).map(gate))?,
            in_flight: list::collect((0..GATES * COUNTER_STRIDE).map(|_| Word::new(0)))?,
            drainer: Word::new(0),
        })
    }

    #[inline]
    fn of(&self, sector: u64) -> Option<&Lock<Gate<H>>> {
        self.gates.get((sector >> 7) as usize % usize::from(GATES))
    }

    fn each(&self, mut action: impl FnMut(&mut Gate<H>)) {
        self.gates.iter().for_each(|gate| gate.with(&mut action));
    }

    #[inline]
    fn enter(&self, pass: Pass) -> Pass {
        if let Some(count) = self.in_flight.get(usize::from(pass.0)) {
            count.add(1);
        }
        pass
    }

    #[inline]
    pub fn leave(&self, host: &H, pass: Pass) {
        if self.in_flight.get(usize::from(pass.0)).is_some_and(|count| count.add(u64::MAX) == 1) {
            if let Some(task) = self.drainer.get().checked_sub(1) {
                host.wake(task as TaskId);
            }
        }
    }
}

impl<H: Host> Array<H> {
    /// The layouts now.
    pub(super) fn view(&self) -> Shared<View> {
        self.view.with(|view| view.clone())
    }

    /// Cuts a read or write at the end of its strip if one member can serve that, else of its stripe.
    #[inline]
    pub(super) fn cut(&self, extent: Extent) -> Route {
        let route = self.gates.of(extent.sector).and_then(|gate| {
            gate.with(|gate| {
                let piece = gate.piece(extent.sector, extent.sectors)?;
                if extent.kind == RequestKind::Read {
                    return Some(match self.direct(gate, extent, &piece) {
                        Some(leg) => Route::Direct { leg, pass: self.gates.enter(gate.pass) },
                        None => Route::Queued { sectors: piece.sectors, ticket: Ticket::default() },
                    });
                }
                let fills_to_end = piece.place.position + piece.sectors / PAGE_SECTORS as u32
                    >= piece.layout.stripe_data_pages();
                let streaming = self.streams.follow(extent, piece.sectors) && !fills_to_end;
                Some(Route::Queued {
                    sectors: piece.sectors,
                    ticket: Ticket { streaming, ..Ticket::default() },
                })
            })
        });
        match route {
            Some(Route::Direct { leg, pass }) if self.is_damaged(extent, leg) => {
                self.gates.leave(&self.host, pass);
                Route::Queued { sectors: leg.sectors, ticket: Ticket::default() }
            }
            Some(route) => route,
            None => Route::Queued { sectors: extent.sectors, ticket: Ticket::default() },
        }
    }

    /// Whether the list of damage has any of `leg`, which starts `extent`.
    #[inline]
    fn is_damaged(&self, extent: Extent, leg: Leg) -> bool {
        self.hints.marks.get() != 0 && self.is_listed(extent, leg)
    }

    #[cold]
    fn is_listed(&self, extent: Extent, leg: Leg) -> bool {
        let sectors = extent.sector..extent.sector + u64::from(leg.sectors);
        let first = leg.sector - self.frame.data_page() * PAGE_SECTORS;
        let rows = first / PAGE_SECTORS..(first + u64::from(leg.sectors)).div_ceil(PAGE_SECTORS);
        self.members.with(|members| {
            let (role, lost) =
                (members.find(leg.disk).and_then(|(_, seat, _)| seat.role), &members.roster.lost);
            // An excluded page is among the lost sectors.
            lost.meets(&sectors)
                || lost.has(Mark::Unreadable, &sectors)
                || role.is_none_or(|role| lost.has(Mark::Hole, &role_pages(role, rows)))
        })
    }

    /// The start of a read, if one member can serve it. For the holder of a pass.
    pub(super) fn leg(&self, extent: Extent) -> Option<Leg> {
        self.gates
            .of(extent.sector)?
            .with(|gate| self.direct(gate, extent, &gate.piece(extent.sector, extent.sectors)?))
            .filter(|&leg| !self.is_damaged(extent, leg))
    }

    #[inline]
    fn direct(&self, gate: &Gate<H>, extent: Extent, piece: &Piece<'_>) -> Option<Leg> {
        let Piece { layout, place, .. } = *piece;
        let plain = piece.is_written && self.overlay.is_empty();
        if !plain || gate.stops(extent.sector, RequestKind::Read) {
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
            if run_pages < 4 || is_long && self.hints.degraded.get() != 0 {
                return None;
            }
        }
        let (cell, plane) = layout.cell(place.position)?;
        let (role, row) = layout.spot(place.stripe, cell, plane)?;
        let disk = *gate.disks.get(usize::from(role))?;
        let sector = (self.frame.data_page() + row) * PAGE_SECTORS + within;
        (self.hints.direct_disks.get() & bit(disk) != 0).then_some(Leg { disk, sector, sectors })
    }

    /// Whether `sectors` were never written, so that reading them would only give zeroes.
    pub fn is_blank(&self, mut sectors: Range<u64>) -> bool {
        if self.members.with(|members| members.roster.lost.meets(&sectors)) {
            return false;
        }
        while !sectors.is_empty() {
            let blank = self.gates.of(sectors.start).and_then(|gate| {
                gate.with(|gate| {
                    let piece = gate.piece(sectors.start, u32::MAX)?;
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
        loop {
            let (extent, ticket) = (request.extent(), request.ticket());
            let sector = extent.sector.saturating_add(ticket.done_sectors.into());
            if ticket.done_sectors >= extent.sectors {
                return self.finish(request);
            }
            let Some(gate) = self.gates.of(sector) else {
                return self.host.complete(request, Err(IoFailed));
            };
            match gate.with(|gate| self.next_step(gate, request, sector)) {
                Step::Lane(request) => return self.send_to_lane(request),
                Step::Trim(request) => return self.send_to_trimmer(request),
                Step::End(request, outcome) => return self.host.complete(request, outcome),
                Step::Parked => return,
                Step::Blank(blank, sectors) => {
                    request = blank;
                    if extent.kind == RequestKind::Read {
                        self.read_zeroes(&mut request, ticket.done_sectors, sectors);
                    }
                    request.set_ticket(Ticket {
                        done_sectors: ticket.done_sectors + sectors,
                        ..ticket
                    });
                }
            }
        }
    }

    #[inline]
    fn next_step(
        &self,
        gate: &mut Gate<H>,
        mut request: H::Request,
        sector: u64,
    ) -> Step<H::Request> {
        let (extent, ticket) = (request.extent(), request.ticket());
        if gate.stops(sector, extent.kind) {
            gate.parked.push(request);
            return Step::Parked;
        }
        let piece = gate.piece(sector, extent.sectors - ticket.done_sectors);
        let Some(piece) = piece.filter(|_| self.hints.failed.get() == 0) else {
            return Step::End(request, Err(IoFailed));
        };
        let reshaping = gate.view.next.is_some();
        let trims = matches!(extent.kind, RequestKind::Discard | RequestKind::WriteZeroes)
            && !reshaping
            && piece.sectors == piece.layout.stripe_data_pages() * PAGE_SECTORS as u32;
        if extent.kind == RequestKind::Discard && (reshaping || !piece.layout.pattern.is_tidy()) {
            // No stripe could be freed, and zeroing all free space at each trim would only wear.
            return Step::End(request, Ok(()));
        }
        if !trims
            && !piece.is_written
            && extent.kind != RequestKind::Write
            && self.hints.marks.get() == 0
        {
            return Step::Blank(request, piece.sectors);
        }
        request.set_ticket(Ticket {
            piece_sectors: piece.sectors,
            stripe: piece.place.stripe,
            position: piece.place.position,
            side: piece.layout.side(),
            pass: self.gates.enter(gate.pass).0,
            ..ticket
        });
        if trims {
            Step::Trim(request)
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
    pub(super) fn end_piece(&self, mut request: H::Request, outcome: Result<(), IoFailed>) {
        let ticket = request.ticket();
        self.gates.leave(&self.host, Pass(ticket.pass));
        if outcome.is_err() {
            return self.host.complete(request, outcome);
        }
        request.set_ticket(Ticket {
            done_sectors: ticket.done_sectors + ticket.piece_sectors,
            ..ticket
        });
        self.route(request);
    }

    #[inline]
    fn finish(&self, request: H::Request) {
        let extent = request.extent();
        if extent.durable && extent.kind != RequestKind::Read {
            self.queue_flush(request);
        } else {
            self.host.complete(request, Ok(()));
        }
    }

    /// Waits for every request that is in flight now. For the holder of the control turn.
    pub(super) async fn drain(&self, task: Task<'_, H>) {
        let mut old = 0u64;
        self.gates.each(|gate| {
            old |= bit(gate.pass.0);
            gate.pass.0 ^= 1;
        });
        let waiter = u64::from(task.id) + 1;
        self.gates.drainer.add(waiter);
        let is_idle =
            |pass: usize| self.gates.in_flight.get(pass).is_none_or(|count| count.get() == 0);
        until(|| crate::bits::ones(old).all(is_idle).then_some(())).await;
        self.gates.drainer.set(0);
    }

    /// Puts up `fence`, and waits for the requests that got in before it.
    pub(super) async fn fence(&self, task: Task<'_, H>, fence: Fence) {
        self.gates.each(|gate| gate.fence = fence.clone());
        self.drain(task).await;
    }

    /// Shows `visit` each request that waits at the fence.
    pub(super) fn visit_parked(&self, visit: impl Fn(&mut H::Request)) {
        for gate in self.gates.gates.iter() {
            let mut parked = gate.with(|gate| core::mem::take(&mut gate.parked));
            while let Some(mut request) = parked.pop() {
                visit(&mut request);
                gate.with(|gate| gate.parked.push(request));
            }
        }
    }

    /// Takes the fence down, with the gates' cursor where the progress has it.
    pub(super) fn lift_fence(&self) {
        let cursor = self.progress.with(|progress| progress.reshape);
        // Once a write passes one gate at its new place, no other may still read the old one.
        self.gates.each(|gate| gate.cursor = cursor);
        let mut ready = H::Queue::default();
        self.gates.each(|gate| {
            gate.fence = Fence::None;
            core::iter::from_fn(|| gate.parked.pop()).for_each(|request| ready.push(request));
        });
        core::iter::from_fn(|| ready.pop()).for_each(|request| self.route(request));
    }

    /// Gives every gate `view`. All requests must be fenced out.
    pub(super) fn set_view(&self, view: &Shared<View>) {
        let old = self.view.with(|old| core::mem::replace(old, view.clone()));
        self.gates.each(|gate| gate.view = view.clone());
        // Held until here, so that no gate drops the last reference under its lock.
        drop(old);
    }

    /// Tells the gates which device each role is read from.
    pub(super) fn publish_roles(&self) {
        let access = self.members.with(|members| members.access);
        let disks = core::array::from_fn(|role| access.reader(role as u8).unwrap_or(DiskId::MAX));
        self.gates.each(|gate| gate.disks = disks);
    }
}
