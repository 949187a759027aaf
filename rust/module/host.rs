// SPDX-License-Identifier: GPL-2.0
//! The kernel as the engine's [`Host`].

use core::fmt;
use ecraid_engine::array::Expected;
use ecraid_engine::host::{
    self, DiskId, DiskInfo, DiskMask, Extent, Host, Io, IoFailed, IoKind, Level, PageId, Pulse,
    RequestKind, TaskId, Ticket, Transfer, SECTOR_BYTES,
};
use ecraid_engine::list::NoMemory;
use ecraid_engine::text::Text;
use ecraid_wrappers::io::Operation;
use ecraid_wrappers::pages::{OutOfRange, Span};
use ecraid_wrappers::request::{self, Kind, Shape};
use ecraid_wrappers::table::Table;
use ecraid_wrappers::xor::Xor;
use ecraid_wrappers::{context, disks, pages};
use kernel::sync::atomic::{AtomicFlag, Full, Relaxed};
use kernel::sync::Arc;

const _: () = assert!(host::PAGE_BYTES == pages::PAGE_BYTES && host::MAX_DISKS == disks::MAX_DISKS);
const _: () = assert!(host::CALLER == 0);

/// The write cache gets a quarter of the memory that a machine has beyond this.
const SMALL_MACHINE_BYTES: u64 = 384 << 20;
const MIN_CACHE_BYTES: u64 = 4 << 20;

/// What the target keeps with each bio.
#[derive(Clone, Copy, Default)]
pub(crate) struct Notes {
    pub(crate) ticket: Ticket,
    /// The pass of a read that went straight to a member.
    pub(crate) pass: u8,
    /// What such a read must give, while that has yet to be checked.
    pub(crate) expected: Expected,
}

pub(crate) struct Request(pub(crate) request::Request<Notes>);

#[inline]
pub(crate) fn extent(shape: Shape) -> Extent {
    let kind = match shape.kind {
        Kind::Read => RequestKind::Read,
        Kind::Write => RequestKind::Write,
        Kind::WriteZeroes => RequestKind::WriteZeroes,
        Kind::Discard => RequestKind::Discard,
        Kind::Flush => RequestKind::Flush,
    };
    Extent { kind, sector: shape.sector, sectors: shape.sectors, durable: shape.durable }
}

impl host::Request for Request {
    fn extent(&self) -> Extent {
        extent(self.0.shape())
    }

    fn no_unmap(&self) -> bool {
        self.0.shape().no_unmap
    }

    fn ticket(&self) -> Ticket {
        self.0.notes().ticket
    }

    fn set_ticket(&mut self, ticket: Ticket) {
        self.0.set_notes(Notes { ticket, ..Notes::default() });
    }
}

#[derive(Default)]
pub(crate) struct Queue(request::Queue<Notes>);

impl host::Queue<Request> for Queue {
    fn push(&mut self, request: Request) {
        self.0.push(request.0);
    }

    fn pop(&mut self) -> Option<Request> {
        self.0.pop().map(Request)
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

pub(crate) struct Kernel {
    table: Arc<Table>,
    xor: Xor,
    /// The engine has broken an invariant, so nothing that it asks for can be trusted any more.
    broken: AtomicFlag,
}

impl Kernel {
    pub(crate) fn new(table: Arc<Table>, xor: Xor) -> Self {
        Self { table, xor, broken: AtomicFlag::new(false) }
    }

    pub(crate) fn table(&self) -> &Table {
        &self.table
    }

    #[inline]
    fn start(&self, task: TaskId, disk: DiskId, sector: u64, operation: Operation<'_>) {
        if self.broken.load(Relaxed)
            || self.table.submit(task.into(), disk, sector, operation).is_err()
        {
            self.fail_invariant("the engine names only memory that exists");
            self.table.fail_io(task.into(), disk);
        }
    }

    #[inline]
    fn checked<T: Default>(&self, outcome: Result<T, OutOfRange>) -> T {
        outcome.unwrap_or_else(|OutOfRange| {
            self.fail_invariant("the engine names only memory that exists");
            T::default()
        })
    }
}

fn span<'a>(transfer: &Transfer<'a>) -> Span<'a> {
    Span { pages: transfer.pages, offset: transfer.page_offset, bytes: transfer.bytes }
}

impl Host for Kernel {
    type Request = Request;
    type Queue = Queue;

    fn disk(&self, disk: DiskId) -> DiskInfo {
        self.table.disks.facts(disk).map_or_else(DiskInfo::default, |facts| DiskInfo {
            name: Text::of(facts.number),
            sectors: facts.sectors,
            logical_block_bytes: facts.logical_block_bytes,
            physical_block_bytes: facts.physical_block_bytes,
            rotational: facts.rotational,
        })
    }

    fn submit(&self, task: TaskId, io: Io<'_>) {
        let span = Span { pages: io.pages, offset: 0, bytes: io.sectors as usize * SECTOR_BYTES };
        let operation = match io.kind {
            IoKind::Read => Operation::Read(span),
            IoKind::Write => Operation::Write(span),
            IoKind::WriteDurable => Operation::WriteDurable(span),
            IoKind::Flush => Operation::Flush,
            IoKind::Discard => Operation::Discard(io.sectors),
        };
        self.start(task, io.disk, io.sector, operation);
    }

    fn can_zero(&self, disk: DiskId) -> bool {
        self.table.can_zero(disk)
    }

    fn submit_zeroes(&self, task: TaskId, disk: DiskId, sector: u64, sectors: u32) {
        self.start(task, disk, sector, Operation::Zero(sectors));
    }

    fn take_failures(&self, task: TaskId) -> Option<DiskMask> {
        self.table.take_failures(task.into())
    }

    fn pulse(&self, disk: DiskId) -> Option<Pulse> {
        let disks::Pulse { waited_ms, is_draining, is_gone, read_us, write_us } =
            self.table.pulse(disk)?;
        Some(Pulse { waited_ms, is_draining, is_gone, read_us, write_us })
    }

    fn abandon(&self, disk: DiskId) {
        self.table.abandon(disk);
    }

    fn reclaim(&self, disk: DiskId) -> bool {
        self.table.disks.reclaim(disk)
    }

    fn wake(&self, task: TaskId) {
        self.table.tasks.wake(task.into());
    }

    fn wake_after(&self, task: TaskId, delay_ms: u64) {
        self.table.tasks.wake_after(task.into(), delay_ms);
    }

    fn now_ms(&self) -> u64 {
        context::now_ms()
    }

    fn unix_seconds(&self) -> u64 {
        context::unix_seconds()
    }

    fn random(&self) -> u64 {
        context::random()
    }

    fn log(&self, level: Level, line: fmt::Arguments<'_>) {
        match level {
            Level::Detail => self.table.log_limited(line),
            Level::Notice | Level::Warning => {
                self.table.log(level == Level::Warning, line);
                self.table.raise_event();
            }
        }
    }

    #[cold]
    fn fail_invariant(&self, fact: &'static str) {
        if !self.broken.xchg(true, Full) {
            self.log(Level::Warning, format_args!("internal error: it is not true that {fact}; failing all I/O until the next resume"));
        }
    }

    fn cache_bytes(&self) -> u64 {
        let bytes = |pages: u64| pages * host::PAGE_BYTES as u64;
        let (total, available) = context::memory_pages();
        // A table that is resumed again still has its pages.
        let within_reach = bytes(available / 3 + self.table.pages.count() as u64);
        (bytes(total).saturating_sub(SMALL_MACHINE_BYTES) / 4)
            .min(within_reach)
            .max(MIN_CACHE_BYTES)
    }

    fn reserve_pages(&self, count: usize) -> Result<(), NoMemory> {
        self.table.pages.reserve(count).map_err(|_| NoMemory)
    }

    fn store(&self, page: PageId, offset: usize, bytes: &[u8]) {
        self.checked(self.table.pages.store(page, offset, bytes));
    }

    fn load(&self, page: PageId, offset: usize, bytes: &mut [u8]) {
        self.checked(self.table.pages.load(page, offset, bytes));
    }

    fn hash(&self, page: PageId, seed: u64) -> u64 {
        self.checked(self.table.pages.hash(page, seed))
    }

    fn checksum(&self, page: PageId) -> u32 {
        self.checked(self.table.pages.checksum(page))
    }

    fn is_zero(&self, page: PageId) -> bool {
        self.checked(self.table.pages.is_zero(page))
    }

    fn xor(&self, steps: &[u32]) {
        self.checked(self.xor.run(&self.table.pages, steps));
    }

    fn xor_for_disk(&self, steps: &[u32]) {
        self.checked(self.xor.run_for_disk(&self.table.pages, steps));
    }

    fn xor_engine(&self) -> &'static str {
        self.xor.name()
    }

    fn copy_from_request(&self, request: &Request, transfer: Transfer<'_>) {
        self.checked(request.0.copy_to(
            transfer.request_offset,
            &self.table.pages,
            span(&transfer),
        ));
    }

    fn copy_to_request(&self, request: &mut Request, transfer: Transfer<'_>) {
        self.checked(request.0.copy_from(
            transfer.request_offset,
            &self.table.pages,
            span(&transfer),
        ));
    }

    fn complete(&self, request: Request, outcome: Result<(), IoFailed>) {
        request.0.complete(outcome.is_ok() && !self.broken.load(Relaxed));
    }
}
