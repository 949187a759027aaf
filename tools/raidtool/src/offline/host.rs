// SPDX-License-Identifier: GPL-2.0
//! The engine's host: synchronous I/O, and a clock that jumps to the next timer.

use super::disk::{aligned, Disk};
use crate::terminal::note;
use anyhow::{ensure, Result};
use ecraid_base::{xxh64, NoMemory};
use ecraid_engine::bits::bit;
use ecraid_engine::host::{
    self, DiskId, DiskInfo, DiskMask, Extent, Host, Io, IoFailed, IoKind, Level, PageId, TaskId,
    Ticket, Transfer, MAX_DISKS, PAGE_BYTES, SECTOR_BYTES,
};
use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// A request and its data.
pub struct Request {
    pub(super) extent: Extent,
    pub(super) ticket: Ticket,
    pub(super) data: Vec<u8>,
}

impl host::Request for Request {
    fn extent(&self) -> Extent {
        self.extent
    }

    fn ticket(&self) -> Ticket {
        self.ticket
    }

    fn set_ticket(&mut self, ticket: Ticket) {
        self.ticket = ticket;
    }
}

#[derive(Default)]
pub struct Queue(VecDeque<Request>);

impl host::Queue<Request> for Queue {
    fn push(&mut self, request: Request) {
        self.0.push_back(request);
    }

    fn pop(&mut self) -> Option<Request> {
        self.0.pop_front()
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[derive(Default)]
struct State {
    pages: Vec<u8>,
    bounce: Vec<u8>,
    failures: BTreeMap<TaskId, DiskMask>,
    woken: VecDeque<TaskId>,
    deadlines_ms: BTreeMap<TaskId, u64>,
    now_ms: u64,
    completed: Option<Result<Vec<u8>, IoFailed>>,
    warns: bool,
}

impl State {
    fn page(&mut self, page: PageId) -> &mut [u8] {
        &mut self.pages[page as usize * PAGE_BYTES..][..PAGE_BYTES]
    }

    fn carry_out(&mut self, disk: &Disk, io: Io<'_>) -> io::Result<()> {
        let start = |&page: &PageId| page as usize * PAGE_BYTES;
        let (starts, bytes) = (io.pages.iter().map(start), io.sectors as usize * SECTOR_BYTES);
        match io.kind {
            IoKind::Read => {
                let buffer = aligned(&mut self.bounce, bytes);
                disk.read(io.sector, buffer)?;
                for (part, start) in buffer.chunks(PAGE_BYTES).zip(starts) {
                    self.pages[start..][..part.len()].copy_from_slice(part);
                }
                Ok(())
            }
            IoKind::Write | IoKind::WriteDurable => {
                let buffer = aligned(&mut self.bounce, bytes);
                for (part, start) in buffer.chunks_mut(PAGE_BYTES).zip(starts) {
                    part.copy_from_slice(&self.pages[start..][..part.len()]);
                }
                disk.write(io.sector, buffer)?;
                if io.kind == IoKind::WriteDurable {
                    disk.flush()?;
                }
                Ok(())
            }
            IoKind::Flush => disk.flush(),
            IoKind::Discard => Ok(()),
        }
    }

    /// Calls `copy` with each piece of `data` and its place in the pages.
    fn each_piece(&mut self, transfer: Transfer<'_>, mut copy: impl FnMut(usize, &mut [u8])) {
        let mut done = 0;
        while done < transfer.bytes {
            let at = transfer.page_offset + done;
            let rest = &mut self.page(transfer.pages[at / PAGE_BYTES])[at % PAGE_BYTES..];
            let bytes = rest.len().min(transfer.bytes - done);
            copy(transfer.request_offset + done, &mut rest[..bytes]);
            done += bytes;
        }
    }
}

/// A host for one thread and one request at a time. Clones share everything.
#[derive(Clone)]
pub struct FileHost {
    disks: Arc<[Disk]>,
    state: Arc<Mutex<State>>,
}

impl FileHost {
    /// A host whose disks are numbered in this order.
    pub fn new(disks: Vec<Disk>) -> Result<Self> {
        let count = disks.len();
        ensure!(count <= MAX_DISKS, "too many devices: {count}, and the limit is {MAX_DISKS}");
        Ok(Self { disks: disks.into(), state: Arc::default() })
    }

    /// A host that cannot write to its disks.
    pub fn read_only(paths: impl IntoIterator<Item: AsRef<Path>>) -> Result<Self> {
        let disks = paths.into_iter().map(|path| Disk::read_only(path.as_ref()));
        Self::new(disks.collect::<Result<_>>()?)
    }

    /// Prints the engine's warnings from now on.
    pub fn show_warnings(&self) {
        self.state().warns = true;
    }

    /// Every disk.
    pub fn all_disks(&self) -> DiskMask {
        (0..self.disks.len()).map(bit).sum()
    }

    /// The path that `disk` was opened by.
    pub fn path(&self, disk: DiskId) -> &Path {
        &self.disks[usize::from(disk)].path
    }

    /// The next task to poll, after moving the clock on if none is ready.
    pub(super) fn next_task(&self) -> Option<TaskId> {
        let mut state = self.state();
        state.woken.pop_front().or_else(|| {
            let (&task, &due_ms) = state.deadlines_ms.iter().min_by_key(|(_, &due_ms)| due_ms)?;
            state.deadlines_ms.remove(&task);
            state.now_ms = state.now_ms.max(due_ms);
            Some(task)
        })
    }

    /// The data of the request that has ended, if one has.
    pub(super) fn take_completed(&self) -> Option<Result<Vec<u8>, IoFailed>> {
        self.state().completed.take()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Host for FileHost {
    type Request = Request;
    type Queue = Queue;

    fn disk(&self, disk: DiskId) -> DiskInfo {
        self.disks.get(usize::from(disk)).map(|disk| disk.info).unwrap_or_default()
    }

    fn submit(&self, task: TaskId, io: Io<'_>) {
        let mut state = self.state();
        let disk = self.disks.get(usize::from(io.disk));
        if disk.is_none_or(|disk| state.carry_out(disk, io).is_err()) {
            *state.failures.entry(task).or_default() |= bit(io.disk);
        }
        drop(state);
        self.wake(task);
    }

    fn take_failures(&self, task: TaskId) -> Option<DiskMask> {
        Some(self.state().failures.remove(&task).unwrap_or(0))
    }

    fn wake(&self, task: TaskId) {
        let woken = &mut self.state().woken;
        if !woken.contains(&task) {
            woken.push_back(task);
        }
    }

    fn wake_after(&self, task: TaskId, delay_ms: u64) {
        let mut state = self.state();
        let due_ms = state.now_ms.saturating_add(delay_ms);
        state.deadlines_ms.insert(task, due_ms);
    }

    fn now_ms(&self) -> u64 {
        self.state().now_ms
    }

    fn random(&self) -> u64 {
        RandomState::new().hash_one(())
    }

    fn log(&self, level: Level, line: fmt::Arguments<'_>) {
        if level == Level::Warning && self.state().warns {
            note!("{line}");
        }
    }

    fn reserve_pages(&self, count: usize) -> Result<(), NoMemory> {
        let pages = &mut self.state().pages;
        if let Some(more) = count.checked_mul(PAGE_BYTES).ok_or(NoMemory)?.checked_sub(pages.len())
        {
            pages.try_reserve_exact(more).map_err(|_| NoMemory)?;
            pages.resize(count * PAGE_BYTES, 0);
        }
        Ok(())
    }

    fn store(&self, page: PageId, offset: usize, bytes: &[u8]) {
        self.state().page(page)[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    fn load(&self, page: PageId, offset: usize, bytes: &mut [u8]) {
        bytes.copy_from_slice(&self.state().page(page)[offset..][..bytes.len()]);
    }

    fn hash(&self, page: PageId, seed: u64) -> u64 {
        xxh64(self.state().page(page), seed)
    }

    fn is_zero(&self, page: PageId) -> bool {
        *self.state().page(page) == [0; PAGE_BYTES]
    }

    fn xor(&self, mut steps: &[u32]) {
        let mut state = self.state();
        while let [target, count, rest @ ..] = steps {
            let sources;
            (sources, steps) = rest.split_at(*count as usize);
            let mut sum = [0; PAGE_BYTES];
            for &source in sources {
                sum.iter_mut().zip(state.page(source)).for_each(|(sum, byte)| *sum ^= *byte);
            }
            state.page(*target).copy_from_slice(&sum);
        }
    }

    fn xor_engine(&self) -> &'static str {
        "portable"
    }

    fn copy_from_request(&self, request: &Request, transfer: Transfer<'_>) {
        self.state().each_piece(transfer, |offset, piece| {
            piece.copy_from_slice(&request.data[offset..][..piece.len()]);
        });
    }

    fn copy_to_request(&self, request: &mut Request, transfer: Transfer<'_>) {
        self.state().each_piece(transfer, |offset, piece| {
            request.data[offset..][..piece.len()].copy_from_slice(piece);
        });
    }

    fn complete(&self, request: Request, outcome: Result<(), IoFailed>) {
        self.state().completed = Some(outcome.map(|()| request.data));
        self.wake(host::CALLER);
    }
}
