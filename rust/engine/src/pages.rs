// SPDX-License-Identifier: GPL-2.0
//! The host's pages: those with a fixed use, and the pool that stripes draw on.

use crate::bits::Bits;
use crate::host::{DiskId, Host, Io, IoKind, PageId, TaskId};
use crate::host::{MAX_DISKS, MAX_IO_PAGES, PAGE_BYTES, PAGE_SECTORS, TASKS};
use crate::ids::DiskSet;
use crate::list::{self, List, NoMemory};
use crate::sync::{until, Task};
use core::ops::Range;
use ecraid_base::Lock;

/// Holds zeroes, always.
pub const ZERO: PageId = 0;

/// [`ZERO`], as often as one I/O can name it.
pub static ZEROES: [PageId; MAX_IO_PAGES] = [ZERO; MAX_IO_PAGES];
/// The pages in [`MAP_STAGING_PAGES`] and in [`METADATA_PAGES`].
pub const CHUNK_PAGES: usize = 64;
/// Metadata headers, one for each disk.
pub static HEADERS: [PageId; MAX_DISKS] = numbered(2);
/// Log trailers, one for each disk.
pub static TRAILERS: [PageId; MAX_DISKS] = numbered(66);
/// Pages of a written map that wait for a flush.
pub static MAP_STAGING_PAGES: [PageId; CHUNK_PAGES] = numbered(130);
/// All other metadata on its way in or out.
pub static METADATA_PAGES: [PageId; CHUNK_PAGES] = numbered(194);
/// One for each task, for reads outside any plan. Reads in flight must not share a page: a disk
/// with protection information checks the memory after the transfer.
static SCRATCH: [PageId; TASKS] = numbered(258);
const FIXED_PAGES: PageId = 258 + TASKS as PageId;
/// Fewer pages of zeroes than this are not worth a request of their own.
const HOLE_PAGES: usize = 4;
/// The most pages of one array: 1 GiB.
const MAX_PAGES: usize = 1 << 18;

#[allow(clippy::indexing_slicing, reason = "evaluated when compiling")]
const fn numbered<const N: usize>(first: PageId) -> [PageId; N] {
    let mut pages = [0; N];
    let mut index = 0;
    while index < N {
        pages[index] = first + index as PageId;
        index += 1;
    }
    pages
}

/// Makes the pages with a fixed use exist.
pub fn reserve_fixed(host: &impl Host) -> Result<(), NoMemory> {
    host.reserve_pages(FIXED_PAGES as usize)?;
    host.xor(&[ZERO, 0]);
    Ok(())
}

/// The page of `pages` that belongs to `disk`, as a list for an [`Io`].
pub fn of_disk(pages: &'static [PageId; MAX_DISKS], disk: DiskId) -> &'static [PageId] {
    pages.get(disk.into()..=disk.into()).unwrap_or_default()
}

/// The first `count` of `pages`, or all.
pub fn first(pages: &[PageId], count: usize) -> &[PageId] {
    pages.get(..count).unwrap_or(pages)
}

impl<H: Host> Task<'_, H> {
    /// Starts I/O on `pages`, which lie on `disk` from its page `at` on.
    pub fn start(self, disk: DiskId, kind: IoKind, at: u64, pages: &[PageId]) {
        self.start_bytes(disk, kind, at, pages, PAGE_BYTES);
    }

    /// The same, for only `last_bytes` of the last page.
    pub fn start_bytes(
        self,
        disk: DiskId,
        kind: IoKind,
        at: u64,
        pages: &[PageId],
        last_bytes: usize,
    ) {
        let mut sector = at * PAGE_SECTORS;
        let mut left = (pages.len() * PAGE_BYTES).saturating_sub(PAGE_BYTES - last_bytes) / 512;
        for pages in pages.chunks(MAX_IO_PAGES) {
            let sectors = left.min(pages.len() * PAGE_SECTORS as usize);
            self.host.submit(self.id, Io { disk, kind, sector, sectors: sectors as u32, pages });
            sector += sectors as u64;
            left -= sectors;
        }
    }

    /// Starts to write `pages`, and has `disk` make the longer stretches of [`ZERO`] by itself if it
    /// can, which spares flash the wear. Tells whether it may have been asked to.
    #[inline]
    pub fn start_sparse_write(self, disk: DiskId, mut at: u64, mut pages: &[PageId]) -> bool {
        if !pages.contains(&ZERO) || !self.host.can_zero(disk) {
            self.start(disk, IoKind::Write, at, pages);
            return false;
        }
        while !pages.is_empty() {
            let is_hole = |pages: &[PageId]| pages.iter().all(|&page| page == ZERO);
            let data = pages.windows(HOLE_PAGES).position(is_hole).unwrap_or(pages.len());
            let (data, rest) = pages.split_at_checked(data).unwrap_or_default();
            self.start(disk, IoKind::Write, at, data);
            at += data.len() as u64;
            let zeroes = rest.iter().take_while(|&&page| page == ZERO).count() as u64;
            if zeroes > 0 {
                let sectors = (zeroes * PAGE_SECTORS) as u32;
                self.host.submit_zeroes(self.id, disk, at * PAGE_SECTORS, sectors);
            }
            (at, pages) = (at + zeroes, rest.get(zeroes as usize..).unwrap_or_default());
        }
        true
    }

    /// The task's own page, as a list for an [`Io`].
    pub fn scratch(self) -> &'static [PageId] {
        SCRATCH.get(self.id.into()..=self.id.into()).unwrap_or_default()
    }

    /// Reads `pages` from page `at` of `disk` on. Tells whether that worked.
    pub async fn read(self, disk: DiskId, at: u64, pages: &[PageId]) -> bool {
        self.start(disk, IoKind::Read, at, pages);
        self.wait_io().await.is_empty()
    }

    /// Starts a flush of each of `disks`.
    pub fn start_flush(self, disks: DiskSet) {
        for disk in disks.iter() {
            let io = Io { disk, kind: IoKind::Flush, sector: 0, sectors: 0, pages: &[] };
            self.host.submit(self.id, io);
        }
    }
}

struct Stock {
    free: Bits,
    free_count: usize,
    /// No word of `free` before this one has a page.
    lowest_word: usize,
    owned: usize,
    end: PageId,
    /// Tasks that wait, and for how many pages, oldest first.
    line: List<(TaskId, usize)>,
}

/// Hands out all the pages of an operation at once, in turn, so that none can starve or deadlock.
/// The lowest go first: they are in the CPU's cache, and neighbours make short scatter lists.
pub struct Pool(Lock<Stock>);

impl Pool {
    pub fn new() -> Result<Self, NoMemory> {
        let (free, line) = (Bits::new(MAX_PAGES)?, List::with_capacity(TASKS)?);
        Lock::new(Stock { free, free_count: 0, lowest_word: 0, owned: 0, end: FIXED_PAGES, line })
            .map(Self)
    }

    /// Gets `count` new pages from the host that are not in the pool. One caller at a time.
    pub fn set_aside(&self, host: &impl Host, count: usize) -> Result<Range<PageId>, NoMemory> {
        let start = self.0.with(|stock| stock.end);
        let end = Some(start as usize + count).filter(|&end| end <= MAX_PAGES).ok_or(NoMemory)?;
        host.reserve_pages(end)?;
        self.0.with(|stock| stock.end = end as PageId);
        Ok(start..end as PageId)
    }

    /// Grows the pool to at least `count` pages.
    pub fn grow(&self, host: &impl Host, count: usize) -> Result<(), NoMemory> {
        let lacking = count.saturating_sub(self.0.with(|stock| stock.owned));
        let mut added = list::collect(self.set_aside(host, lacking)?)?;
        self.0.with(|stock| stock.owned += lacking);
        self.give(host, &mut added);
        Ok(())
    }

    /// Fills the empty `pages`, which has the room, with `count` pages.
    pub async fn take<H: Host>(&self, task: Task<'_, H>, count: usize, pages: &mut List<PageId>) {
        let (mut in_line, mut has_place) = (false, true);
        until(|| {
            self.0.with(|stock| {
                let is_next = stock.line.first().is_none_or(|&(first, _)| first == task.id);
                if !is_next || stock.free_count < count {
                    if !core::mem::replace(&mut in_line, true) {
                        has_place = stock.line.push_within_capacity((task.id, count)).is_ok();
                    }
                    return None;
                }
                stock.hand_out(count, pages);
                if in_line {
                    stock.line.retain(|&mut (waiting, _)| waiting != task.id);
                    stock.wake_next(task.host);
                }
                Some(())
            })
        })
        .await;
        invariant!(
            task.host,
            has_place && pages.len() == count,
            "the pool gives an operation all its pages"
        );
    }

    /// How many tasks wait for pages.
    pub fn waiters(&self) -> usize {
        self.0.with(|stock| stock.line.len())
    }

    /// Takes back all of `pages`.
    pub fn give(&self, host: &impl Host, pages: &mut List<PageId>) {
        if pages.is_empty() {
            return;
        }
        self.0.with(|stock| {
            for &page in pages.iter() {
                stock.free.insert(page as usize);
                stock.lowest_word = stock.lowest_word.min(page as usize / 64);
            }
            stock.free_count += pages.len();
            stock.wake_next(host);
        });
        pages.truncate(0);
    }
}

impl Stock {
    fn hand_out(&mut self, count: usize, pages: &mut List<PageId>) {
        while let Some(word) = self.free.words_mut().get_mut(self.lowest_word) {
            while *word != 0 && pages.len() < count {
                let page = self.lowest_word as PageId * 64 + word.trailing_zeros();
                if pages.push_within_capacity(page).is_err() {
                    return;
                }
                *word &= *word - 1;
                self.free_count -= 1;
            }
            if pages.len() >= count {
                return;
            }
            self.lowest_word += 1;
        }
    }

    fn wake_next(&self, host: &impl Host) {
        if let Some(&(task, _)) = self.line.first().filter(|&&(_, count)| count <= self.free_count)
        {
            host.wake(task);
        }
    }
}
