// SPDX-License-Identifier: GPL-2.0
//! Owns the recovery of the flush log: its records go back into the write cache, oldest first, and
//! reach their stripes from there. A read-only array keeps them in the cache.

use crate::array::cache::flush_log::Logged;
use crate::array::cache::{Age, CachedPage, WriteCache};
use crate::array::Admin;
use crate::ensure;
use crate::error::Result;
use crate::format::FlushHeader;
use crate::host::{DiskId, Host, PAGE_BYTES};
use crate::list::{self, List};
use crate::pages::{self, CHUNK_PAGES, METADATA_PAGES};
use crate::sync::Task;
use crate::wire::absurd;
use core::ops::Range;

/// One member's copy of a record, whose header is valid.
struct Copy {
    /// 0 for the first epoch that counts, and 1 for the next.
    rank: u64,
    header: FlushHeader,
    disk: DiskId,
    /// Where its data begins on the device.
    data_page: u64,
    /// Which of the entries that were found are its own.
    entries: Range<usize>,
}

#[derive(Default)]
struct Found {
    copies: List<Copy>,
    entries: List<u64>,
}

impl Found {
    /// The copies of each record, oldest first.
    fn records(&self) -> impl Iterator<Item = &[Copy]> {
        self.copies.chunk_by(|a, b| (a.rank, a.header.place) == (b.rank, b.header.place))
    }

    fn entries_of(&self, copy: &Copy) -> &[u64] {
        self.entries.get(copy.entries.clone()).unwrap_or_default()
    }
}

impl<H: Host> Admin<H> {
    /// Puts what was flushed, and may not be in its stripes, back in the cache.
    pub async fn recover_flushed(&self, task: Task<'_, H>, force: bool) -> Result<()> {
        let mut found = Found::default();
        for disk in self.writable_disks().iter() {
            self.find_copies(task, disk, &mut found).await?;
        }
        list::sort_by_key(&mut found.copies, |copy| (copy.rank, copy.header.place));
        if !found.copies.is_empty() {
            self.provide_for_records(&found)?;
        }
        // Only the last record can have been cut short, and no flush has relied on that.
        let (mut next, mut is_whole, mut kib) = ((0, 0), true, 0);
        for copies in found.records() {
            let Some(Copy { rank, header, .. }) = copies.first() else { continue };
            is_whole &= header.place == if *rank == next.0 { next.1 } else { 0 };
            next = (*rank, header.place);
            for copy in copies {
                if self.restore_copy(task, copy, found.entries_of(copy)).await? {
                    (next.1, kib) = (header.place + 1 + header.pages, kib + 4 * header.pages);
                    break;
                }
            }
        }
        if !is_whole {
            ensure!(
                force,
                Io,
                "the flush log is damaged on too many members",
                "force the start to replay what is left of it"
            );
            self.doubt_everything("part of the flush log is lost")?;
        }
        // It lies among the metadata, and a record that is wiped from all its keepers leaves no trace.
        if self.margin_without(self.members.with(|members| members.overwritten_seats())).is_none() {
            self.doubt_everything("the flush log may have been overwritten")?;
        }
        if self.cache.is_empty() {
            // A member that is away may have a record, which must never count.
            self.flush_tail.set(self.host.random());
        } else {
            *self.flush_log.lock(task).await.of(Age::Open) = Logged::Recovered;
            self.request_write_back();
            self.detail(format_args!("took {kib} KiB back from the flush log"));
        }
        Ok(())
    }

    #[inline(never)]
    fn provide_for_records(&self, found: &Found) -> Result<()> {
        let mut pages = list::collect(found.entries.iter().map(|&it| FlushHeader::split(it).0))?;
        list::sort_by_key(&mut pages, |&page| page);
        let end = self.view().layouts.capacity_pages();
        pages.last().is_none_or(|&last| last < end).then_some(()).ok_or_else(|| absurd("log"))?;
        let distinct = pages.chunk_by(|a, b| a == b).filter_map(|same| same.first().copied());
        self.provide_cache(WriteCache::pages_to_hold(distinct))
    }

    async fn find_copies(&self, task: Task<'_, H>, disk: DiskId, found: &mut Found) -> Result<()> {
        let Some(area) = self.flush_log_pages() else { return Ok(()) };
        let (half_pages, tail) = ((area.end - area.start) / 2, self.flush_tail.get());
        let mut buffer = list::filled(PAGE_BYTES, 0)?;
        // Copies never overlap, so no member can have more of them than fit.
        let mut free_from = area.start;
        for first in area.clone().step_by(CHUNK_PAGES) {
            let buffers = pages::first(&METADATA_PAGES, (area.end - first) as usize);
            self.read_what_can_be(task, disk, first, buffers).await;
            for (at, &page) in (first..).zip(buffers) {
                let mut mark = [0; 8];
                self.host.load(page, 0, &mut mark);
                if at < free_from || !FlushHeader::is_marked(&mark) {
                    continue;
                }
                self.host.load(page, 0, &mut buffer);
                let Some((header, entries)) = FlushHeader::decode(&buffer) else { continue };
                let (rank, place) = (header.epoch.wrapping_sub(tail), u64::from(header.place));
                if rank < 2
                    && at == area.start + header.epoch % 2 * half_pages + place
                    && place + u64::from(header.pages) < half_pages
                {
                    let start = found.entries.len();
                    { entries }.try_for_each(|entry| found.entries.push(entry))?;
                    let entries = start..found.entries.len();
                    found.copies.push(Copy { rank, header, disk, data_page: at + 1, entries })?;
                    free_from = at + 1 + u64::from(header.pages);
                }
            }
        }
        Ok(())
    }

    /// Tells whether the copy is whole.
    async fn restore_copy(&self, task: Task<'_, H>, copy: &Copy, entries: &[u64]) -> Result<bool> {
        let buffers = pages::first(&METADATA_PAGES, entries.len());
        let is_read = task.read(copy.disk, copy.data_page, buffers).await;
        let hashes = buffers.iter().zip(entries).map(|(&page, &entry)| self.host.hash(page, entry));
        if !is_read || hashes.fold(0, u64::wrapping_add) != copy.header.data_hash {
            return Ok(false);
        }
        for (&memory, &entry) in buffers.iter().zip(entries) {
            let (address, sectors) = FlushHeader::split(entry);
            let has_room = self.cache.restore(&self.host, CachedPage { address, sectors, memory });
            invariant!(&self.host, has_room, "the cache has room for the flush log");
        }
        Ok(true)
    }
}
