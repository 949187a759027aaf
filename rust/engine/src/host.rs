// SPDX-License-Identifier: GPL-2.0
//! What the engine asks of the kernel, the simulator or the tool.
//!
//! The engine is a fixed set of tasks, each a future that the host polls with a no-op waker
//! whenever [`Host::wake`] names it. Data lives in the host's pages, which the engine knows only
//! by number.

use crate::list::NoMemory;
use crate::text::Text;
use core::fmt;
use core::ops::Range;

/// Bytes in a sector, the unit of addresses in requests and member I/O.
pub const SECTOR_BYTES: usize = 512;
/// Bytes in a page, the unit of memory, XOR and layout.
pub const PAGE_BYTES: usize = 4096;
/// Sectors in a page.
pub const PAGE_SECTORS: u64 = 8;
/// The most devices in one array, spares and replacements included.
pub const MAX_DISKS: usize = 64;
/// The most pages in one [`Io`].
pub const MAX_IO_PAGES: usize = 256;
/// How many tasks there are. Their ids are below this.
pub const TASKS: usize = 255;
/// The task that opens, commands and closes an array: the host's own thread, one call at a time.
pub const CALLER: TaskId = 0;
/// The tasks that run rebuilds, scrubs and reshapes, whose I/O may give way to that of others.
pub const JOB_TASKS: Range<TaskId> = 4..13;
/// The task that looks at the members every second. Its timer never rests.
pub const WATCHER: TaskId = 13;
/// The tasks from this one on serve users' requests. Their polls are short and never allocate.
pub const FIRST_LANE: TaskId = 16;

/// A device that the host has opened, numbered below [`MAX_DISKS`].
pub type DiskId = u8;
/// A set of devices, one bit each.
pub type DiskMask = u64;
/// One of the host's pages.
pub type PageId = u32;
/// One of the engine's tasks.
pub type TaskId = u8;

/// What the host knows of a device.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskInfo {
    /// How messages and status name it: `major:minor` in the kernel, a path in the tool.
    pub name: Text<64>,
    /// Its size now.
    pub sectors: u64,
    /// The smallest I/O that it takes.
    pub logical_block_bytes: u32,
    /// The smallest write that it makes without reading.
    pub physical_block_bytes: u32,
    /// Whether seeks are slow.
    pub rotational: bool,
}

/// How a device has been answering.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pulse {
    /// How long its oldest request has gone unanswered.
    pub waited_ms: u64,
    /// Whether it is [abandoned](Host::abandon) and still has I/O under way.
    pub is_draining: bool,
    /// Whether it has been unplugged.
    pub is_gone: bool,
    /// The mean time of some of the reads that ended since the last pulse, other than the jobs'.
    pub read_us: Option<u32>,
    /// The same for writes and flushes.
    pub write_us: Option<u32>,
}

/// What an [`Io`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoKind {
    /// Reads into the pages.
    Read,
    /// Writes the pages, perhaps only to a volatile cache.
    Write,
    /// Writes the pages to stable storage (FUA).
    WriteDurable,
    /// Makes every write that has ended durable. Has no range.
    Flush,
    /// Gives up a range, which may then read as anything. Has no pages, and never counts as failed.
    Discard,
}

/// One request to a member.
#[derive(Clone, Copy, Debug)]
pub struct Io<'a> {
    /// The member.
    pub disk: DiskId,
    /// What to do.
    pub kind: IoKind,
    /// The first sector, always at a page boundary.
    pub sector: u64,
    /// The length, in whole logical blocks. Only the last page may be used in part.
    pub sectors: u32,
    /// The memory. A write may name one page many times.
    pub pages: &'a [PageId],
}

/// What a user's request does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestKind {
    /// Reads.
    Read,
    /// Writes.
    Write,
    /// Makes the range read as zeroes.
    WriteZeroes,
    /// Gives up the range: each sector keeps its content or reads as zeroes.
    Discard,
    /// Makes every write that has ended durable. Has no range.
    Flush,
}

/// A user's request, without its data.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    /// What to do.
    pub kind: RequestKind,
    /// The first sector of the array.
    pub sector: u64,
    /// The length.
    pub sectors: u32,
    /// Whether the change must be on stable storage when the request ends (FUA).
    pub durable: bool,
}

/// The engine's notes on a request, which the host keeps with it. Starts as the default.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ticket {
    pub(crate) done_sectors: u32,
    pub(crate) piece_sectors: u32,
    pub(crate) stripe: u32,
    pub(crate) position: u32,
    pub(crate) side: u8,
    pub(crate) pass: u8,
    pub(crate) streaming: bool,
    /// Where the write cache counts this piece, if it goes past.
    pub(crate) bypass: Option<(u8, bool)>,
    /// Whether it is a durable write of which the write cache may have some.
    pub(crate) is_cached: bool,
}

/// A request failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IoFailed;

/// A user's request that the engine owns until it calls [`Host::complete`].
pub trait Request: Send + Sync {
    /// What is asked.
    fn extent(&self) -> Extent;
    /// The engine's notes.
    fn ticket(&self) -> Ticket;
    /// Replaces the engine's notes.
    fn set_ticket(&mut self, ticket: Ticket);
    /// Whether a write of zeroes must leave the members' space allocated (`REQ_NOUNMAP`).
    fn no_unmap(&self) -> bool {
        false
    }
}

/// A first-in, first-out queue of requests that never fails to take one.
pub trait Queue<R>: Default + Send + Sync {
    /// Appends `request`.
    fn push(&mut self, request: R);
    /// Takes the oldest request.
    fn pop(&mut self) -> Option<R>;
    /// Whether there is none.
    fn is_empty(&self) -> bool;
}

/// A stretch of a request's data, and where it lies in pages that follow each other.
#[derive(Clone, Copy, Debug)]
pub struct Transfer<'a> {
    /// Bytes from the start of the request.
    pub request_offset: usize,
    /// The pages.
    pub pages: &'a [PageId],
    /// Bytes into the first page.
    pub page_offset: usize,
    /// The length.
    pub bytes: usize,
}

/// How much a logged line matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    /// A change of state that is good or was asked for.
    Notice,
    /// A change of state for the worse.
    Warning,
    /// No change of state, so no event.
    Detail,
}

/// The world around the engine.
///
/// Only [`wake`](Self::wake), [`wake_after`](Self::wake_after) and [`now_ms`](Self::now_ms) are
/// called from an interrupt. Under a spin lock, so are the methods that copy or XOR memory, for
/// 64 KiB or so at a time, and [`fail_invariant`](Self::fail_invariant).
pub trait Host: Send + Sync + Sized + 'static {
    /// A user's request.
    type Request: Request;
    /// A queue of them.
    type Queue: Queue<Self::Request>;

    /// Describes an open device.
    fn disk(&self, disk: DiskId) -> DiskInfo;
    /// Starts `io` for `task`, and wakes the task when the last of its I/O ends.
    fn submit(&self, task: TaskId, io: Io<'_>);
    /// Whether `disk` can zero a range without being sent the zeroes.
    fn can_zero(&self, _disk: DiskId) -> bool {
        false
    }
    /// As [`submit`](Self::submit) for a write of zeroes, on a disk that [can](Self::can_zero) do it.
    /// If that fails, the engine sends the zeroes after all.
    fn submit_zeroes(&self, _task: TaskId, _disk: DiskId, _sector: u64, _sectors: u32) {
        self.fail_invariant("a host that can zero a range does so");
    }
    /// `None` while `task` has I/O under way; then the disks on which any failed since it last asked.
    fn take_failures(&self, task: TaskId) -> Option<DiskMask>;

    /// How `disk` has been answering. `None` if it is not open, or the host does not keep track.
    fn pulse(&self, _disk: DiskId) -> Option<Pulse> {
        None
    }
    /// Gives up on `disk`: the I/O that tasks have on it counts as failed, and so does all that
    /// follows, until it is [reclaimed](Self::reclaim). It is called again while the disk drains.
    ///
    /// That I/O may still take effect. The host leaves it the memory that it has, and puts copies
    /// under those page numbers. So no task may change a page while another's write has it.
    fn abandon(&self, _disk: DiskId) {}
    /// Lets `disk` be used again, unless I/O that was abandoned on it, in this run or any other, is
    /// still under way. Tells whether it may be.
    fn reclaim(&self, _disk: DiskId) -> bool {
        true
    }

    /// Has `task` polled soon, and once more if it is being polled now.
    fn wake(&self, task: TaskId);
    /// Wakes `task` after `delay_ms`, in place of any such wake still to come.
    fn wake_after(&self, task: TaskId, delay_ms: u64);
    /// Milliseconds on a clock that never goes back.
    fn now_ms(&self) -> u64;
    /// Seconds since 1970, or 0 if the host does not know.
    fn unix_seconds(&self) -> u64 {
        0
    }
    /// 64 random bits.
    fn random(&self) -> u64;
    /// Logs one line and, unless it is a [`Level::Detail`], raises an event.
    fn log(&self, level: Level, line: fmt::Arguments<'_>);

    /// The engine has found `fact` false, which only a fault in it can cause, so it must not be
    /// believed any more. A host that cannot panic logs this once, and from then on fails every
    /// [`submit`](Self::submit) and every request.
    #[allow(clippy::panic, reason = "for tests and tools; the kernel has its own")]
    fn fail_invariant(&self, fact: &'static str) {
        panic!("internal error: it is not true that {fact}");
    }

    /// The most memory that an array's write cache should take. With 0, it has none.
    fn cache_bytes(&self) -> u64 {
        0
    }
    /// Makes pages `0..count` exist. Those that did keep their content; new ones hold anything.
    fn reserve_pages(&self, count: usize) -> Result<(), NoMemory>;
    /// Copies `bytes` into `page` at `offset`.
    fn store(&self, page: PageId, offset: usize, bytes: &[u8]);
    /// Fills `bytes` from `page` at `offset`.
    fn load(&self, page: PageId, offset: usize, bytes: &mut [u8]);
    /// Copies the sector at `offset` of `source` to the same place in `target`.
    #[inline(never)]
    fn copy_sector(&self, target: PageId, source: PageId, offset: usize) {
        let mut bytes = [0; SECTOR_BYTES];
        self.load(source, offset, &mut bytes);
        self.store(target, offset, &bytes);
    }
    /// XXH64 of `page`.
    fn hash(&self, page: PageId, seed: u64) -> u64;
    /// The checksum of `page`, as `Documentation/format.md` defines it.
    fn checksum(&self, page: PageId) -> u32 {
        ecraid_base::checksum(|offset, sector| self.load(page, offset, sector))
    }
    /// Whether `page` holds only zeroes.
    fn is_zero(&self, page: PageId) -> bool;
    /// Runs steps of the form `target, count, source…` in order; each sets the target page to the
    /// XOR of its sources. No source gives zeroes, and the target may be the first source.
    fn xor(&self, steps: &[u32]);
    /// The same, for results that go to a disk and so need not stay in the CPU's cache.
    fn xor_for_disk(&self, steps: &[u32]) {
        self.xor(steps);
    }
    /// The name of the XOR loop in use, such as `avx2`.
    fn xor_engine(&self) -> &'static str;

    /// Copies from a write request into pages.
    fn copy_from_request(&self, request: &Self::Request, transfer: Transfer<'_>);
    /// Copies from pages into a read request.
    fn copy_to_request(&self, request: &mut Self::Request, transfer: Transfer<'_>);
    /// Ends a request.
    fn complete(&self, request: Self::Request, outcome: Result<(), IoFailed>);
}
