// SPDX-License-Identifier: GPL-2.0
//! Owns how a flush, or a durable write, gets what the write cache has onto the members: through the
//! flush log if that is a few pages and seeks are slow, and else by waiting for the destager.

use super::Requests;
use crate::array::cache::flush_log::{FlushLog, Logged};
use crate::array::cache::Age;
use crate::array::state::members::Members;
use crate::array::Outcome;
use crate::format::FlushHeader;
use crate::host::{Extent, Host, IoFailed, IoKind, Queue, PAGE_BYTES, PAGE_SECTORS};
use crate::ids::DiskSet;
use crate::list::{self, List, NoMemory};
use crate::sync::Task;
use core::ops::Range;

impl<H: Host> Requests<H> {
    #[inline(never)]
    pub(super) fn provide_flush_log(&self, log: &mut FlushLog) -> Result<(), NoMemory> {
        if self.budget.is_rotational && log.pages.is_empty() {
            log.entries = List::with_capacity(FlushHeader::MAX_PAGES)?;
            log.buffer = list::filled(PAGE_BYTES, 0)?;
            log.pages =
                list::collect(self.pool.set_aside(&self.host, FlushHeader::MAX_PAGES + 1)?)?;
        }
        Ok(())
    }

    /// The pages of each device that the flush log has, unless the written map needs them.
    #[inline(never)]
    pub fn flush_log_pages(&self) -> Option<Range<u64>> {
        let map_pages = self.view().sides().map(|side| side.written.pages()).max();
        self.frame.flush_log(map_pages.unwrap_or(0) as u64)
    }

    /// Whether the durable write `extent` ends sooner by way of the cache than past it.
    #[cold]
    pub(super) fn is_cheap_to_flush(&self, extent: Extent) -> bool {
        let pages = (u64::from(extent.sectors) / PAGE_SECTORS) as usize + 2;
        self.budget.is_rotational
            && !self.cached.is_degraded()
            && self.cache.unlogged_pages(Age::Closed) <= FlushHeader::MAX_PAGES
            && self.cache.unlogged_pages(Age::Open) + pages <= FlushHeader::MAX_PAGES
    }

    /// Ends `request` once every write that has ended is durable.
    pub(super) fn flush(&self, request: H::Request) {
        if self.read_only || self.cache.is_empty() {
            self.end_flush(request);
        } else if self.budget.is_rotational {
            self.flushes.update(&self.host, |flushes| flushes.push(request));
        } else {
            self.destaging.update(&self.host, |work| work.flushes.push(request));
        }
    }

    /// Goes on with `request` once the cache has nothing that it needs. After a write was lost, all
    /// fail: before Linux 7.3, device-mapper drops the error of a flush that comes with data.
    pub(super) fn end_flush(&self, request: H::Request) {
        match self.losses.get() {
            0 => self.queue_flush(request),
            _ => self.host.complete(request, Err(IoFailed)),
        }
    }

    pub async fn run_flusher(&self, task: Task<'_, H>) {
        loop {
            let take = |queue: &mut H::Queue| (!queue.is_empty()).then(|| core::mem::take(queue));
            let mut flushes = self.flushes.until(task.id, take).await;
            let mut log = self.flush_log.lock(task).await;
            let mut logged = Ok(());
            for age in [Age::Closed, Age::Open] {
                if logged.is_ok() {
                    logged = apart!(self.log_generation(task, &mut log, age));
                }
            }
            drop(log);
            while let Some(request) = flushes.pop() {
                match logged {
                    Ok(()) => self.end_flush(request),
                    Err(_) => self.destaging.update(&self.host, |work| work.flushes.push(request)),
                }
            }
            task.yield_now().await;
        }
    }

    /// Gives the log what it lacks of a generation, in one record. A failure means that it cannot.
    async fn log_generation(&self, task: Task<'_, H>, log: &mut FlushLog, age: Age) -> Outcome {
        let place = match *log.of(age) {
            Logged::Nothing => 0,
            Logged::Records { end_page, is_sealed: false, .. } => end_page,
            Logged::Records { .. } | Logged::Recovered => return Err(IoFailed),
        };
        let count = self.cache.unlogged_pages(age);
        if count == 0 {
            return Ok(());
        }
        let area = self.flush_log_pages().ok_or(IoFailed)?;
        let half_pages = (area.end - area.start) / 2;
        let room = log.pages.len().min((half_pages - u64::from(place)) as usize);
        (count < room && self.members.with(|members| members.is_whole()))
            .then_some(())
            .ok_or(IoFailed)?;
        self.announce_flush_log(task).await?;

        let epoch = match *log.of(age) {
            Logged::Records { epoch, .. } => epoch,
            _ => log.next_epoch(self.flush_tail.get()),
        };
        let disks = self.members.with(|members| keepers(members, epoch)).ok_or(IoFailed)?;
        *log.of(age) = Logged::Records { epoch, end_page: place, is_sealed: true };
        let pages = self.stage_record(log, age, epoch, place, room)?;
        let at = area.start + epoch % 2 * half_pages + u64::from(place);
        for disk in disks.iter() {
            task.start(disk, IoKind::WriteDurable, at, crate::pages::first(&log.pages, pages));
        }
        let failures = task.wait_io().await;
        if failures.any() {
            self.evict(failures, "failed a write");
            return Err(IoFailed);
        }
        let end_page = place + pages as u32;
        *log.of(age) = Logged::Records { epoch, end_page, is_sealed: false };
        if matches!(age, Age::Open) && u64::from(end_page) > half_pages / 4 * 3 {
            // In time for the next generation to get the other half, before a flush has to wait.
            self.request_write_back();
        }
        Ok(())
    }

    /// Has the members say that the log counts, from an epoch that no old record has.
    async fn announce_flush_log(&self, task: Task<'_, H>) -> Outcome {
        if !self.members.with(|members| members.roster().has_flush_log) {
            self.flush_tail.set(self.host.random());
            apart!(self.checkpoint(task))?;
            self.change(|members| members.set_flush_log(true));
        }
        self.wait_committed(task).await
    }

    /// Copies the unlogged pages, which users may go on changing, and gives the record's length.
    #[inline(never)]
    fn stage_record(
        &self,
        log: &mut FlushLog,
        age: Age,
        epoch: u64,
        place: u32,
        room: usize,
    ) -> Outcome<usize> {
        let FlushLog { pages, entries, buffer, .. } = log;
        let (&first, data) = crate::pages::first(pages, room).split_first().ok_or(IoFailed)?;
        let mut fits = true;
        entries.truncate(0);
        self.cache.take_unlogged(age, |page| {
            let Some(&copy) = data.get(entries.len()) else { return fits = false };
            self.host.xor(&[copy, 1, page.memory]);
            let entry = FlushHeader::entry(page.address, page.sectors);
            fits &= entries.push_within_capacity(entry).is_ok();
        });
        let hashes =
            data.iter().zip(entries.iter()).map(|(&page, &seed)| self.host.hash(page, seed));
        let data_hash = hashes.fold(0, u64::wrapping_add);
        FlushHeader { epoch, data_hash, place, pages: entries.len() as u32 }
            .encode(entries, buffer);
        self.host.store(first, 0, buffer);
        fits.then_some(entries.len() + 1).ok_or(IoFailed)
    }
}

/// One member more than the array can lose, if it has them all. The epochs take them in turn.
fn keepers(members: &Members, epoch: u64) -> Option<DiskSet> {
    // Until a reshape has moved something, the array may start without any of the disks that it adds.
    (!members.roster().reshape_unmoved).then_some(())?;
    let copies = members.margin().filter(|_| members.is_whole() && members.is_committed())? + 1;
    let disks = members.access().writable_disks;
    let first = epoch.checked_rem(disks.len() as u64)? as usize;
    let chosen: DiskSet = disks.iter().chain(disks.iter()).skip(first).take(copies).collect();
    (chosen.len() == copies).then_some(chosen)
}
