// SPDX-License-Identifier: GPL-2.0
//! What the layers above do with sums: set them as pages are written, and compare them as pages
//! are read. Whatever waits here needs a task that has no I/O under way.

use super::cache::{Block, Key};
use super::load::{tag_in, UNWRITTEN};
use super::{Spot, Sums};
use crate::array::state::member_io::IoList;
use crate::array::state::members::access::Access;
use crate::format::{SumTable, BLOCK_SECTORS, SECTOR_SUMS};
use crate::host::{DiskId, Host, PageId};
use crate::ids::{DiskSet, Id, Role};
use crate::pages::ZERO;
use crate::sync::Task;
use core::ops::Range;
use ecraid_base::xxh64;

/// Stands for a sum that is not known.
const UNKNOWN: u32 = 0;
/// The most sums that are handled at once.
const PIECE: usize = 32;

fn stored(checksum: u32) -> u32 {
    checksum.max(1)
}

/// The [`Sums::journal_hash`] of a page whose checksum is known.
#[inline]
pub fn hash_of_checksum(checksum: u32, member_page: u64) -> u64 {
    xxh64(&checksum.to_le_bytes(), member_page)
}

/// Stands for the checksums of some pages, in their order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest(u64);

impl Digest {
    /// Adds the next page, by its [`Host::checksum`].
    #[inline]
    pub fn add(&mut self, checksum: u32) {
        let mixed = (self.0 ^ u64::from(stored(checksum))).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        self.0 = mixed.rotate_left(32);
    }
}

/// A page in memory that does not have the sum of its place.
#[derive(Clone, Copy)]
pub struct Mismatch {
    pub role: Role,
    pub member_page: u64,
    pub page: PageId,
    /// Whether the place has a sum at all.
    pub is_known: bool,
}

/// What becomes of the sum after a [`Mismatch`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Amend {
    Keep,
    /// It becomes that of the page.
    Adopt,
    Forget,
}

pub type Judge<'a> = &'a mut (dyn FnMut(Mismatch) -> Amend + Send);

/// Cuts `pages` of a member so that the sums of each piece lie in one sector.
fn pieces(mut pages: Range<u64>) -> impl Iterator<Item = (u64, usize)> {
    core::iter::from_fn(move || {
        let (first, room) =
            (pages.start, SECTOR_SUMS - (pages.start % SECTOR_SUMS as u64) as usize);
        let count = (pages.end - first).min(room.min(PIECE) as u64);
        pages.start += count;
        (count > 0).then_some((first, count as usize))
    })
}

/// The same for pages in memory, whose place starts at `first`.
fn pieces_of(first: u64, pages: &[PageId]) -> impl Iterator<Item = (u64, &[PageId])> {
    pieces(first..first + pages.len() as u64).filter_map(move |(at, count)| {
        Some((at, pages.get((at - first) as usize..)?.get(..count)?))
    })
}

fn sums_at<'a>(block: &'a mut Block<'_>, spot: Spot, count: usize) -> &'a mut [u32] {
    let words = block.sectors.get_mut(spot.sector);
    words.and_then(|words| words.get_mut(spot.word..spot.word + count)).unwrap_or_default()
}

impl<H: Host> Sums<H> {
    /// Sets the sums of `io_list`, and writes it in place on those of `disks` that hold its roles.
    /// Evicts any that fail, and tells whether none did.
    #[inline]
    pub async fn write_in_place(
        &self,
        task: Task<'_, H>,
        io_list: &IoList,
        access: &Access,
        disks: DiskSet,
    ) -> bool {
        if self.has_sums() {
            io_list.check(&self.host);
            let mut noted = io_list.checksums();
            for (role, member_page, pages) in io_list.iter() {
                if disks == DiskSet::ALL || (access.writers(role) & disks).any() {
                    apart!(self.set_sums(task, role, member_page, pages, noted));
                }
                noted = noted.get(pages.len()..).unwrap_or_default();
            }
        }
        self.write_members(task, io_list, access, disks).await
    }

    /// Notes that `role` holds `pages` from `member_page` on. `noted` has the checksums of the first.
    pub async fn set_sums(
        &self,
        task: Task<'_, H>,
        role: Role,
        member_page: u64,
        pages: &[PageId],
        noted: &[u32],
    ) {
        let mut sums = [UNKNOWN; PIECE];
        for (first, pages) in pieces_of(member_page, pages) {
            let Some(spot) = self.locate(role, first) else { continue };
            for ((at, sum), &page) in ((first - member_page) as usize..).zip(&mut sums).zip(pages) {
                *sum = noted.get(at).map_or_else(|| self.sum_of(page), |&noted| stored(noted));
            }
            self.put(task, spot, sums.get(..pages.len()).unwrap_or_default()).await;
        }
    }

    /// Notes that nobody knows what `role` holds in `pages`.
    pub async fn forget_sums(&self, task: Task<'_, H>, role: Role, pages: Range<u64>) {
        for (first, count) in pieces(pages) {
            let Some(spot) = self.locate(role, first) else { continue };
            self.put(task, spot, [UNKNOWN; PIECE].get(..count).unwrap_or_default()).await;
        }
    }

    /// Has all copies of the sums of `pages` of `role` written again.
    pub async fn refresh_sums(&self, task: Task<'_, H>, role: Role, pages: Range<u64>) {
        for spot in pieces(pages).filter_map(|(first, _)| self.locate(role, first)) {
            self.rewrite_leaf(task, spot.leaf).await;
        }
    }

    pub(super) async fn rewrite_leaf(&self, task: Task<'_, H>, leaf: Key) {
        self.with_leaf(task, leaf, &mut |block| block.way.is_dirty = true).await;
        self.note_unsaved();
    }

    /// Shows `judge` each page of `io_list` that does not have the sum of its place.
    pub async fn compare_sums(&self, task: Task<'_, H>, io_list: &IoList, judge: Judge<'_>) {
        for (role, member_page, pages) in io_list.iter() {
            self.compare_stretch(task, role, member_page, pages, judge).await;
        }
    }

    /// The same for `pages`, which `role` holds from `member_page` on.
    pub async fn compare_stretch(
        &self,
        task: Task<'_, H>,
        role: Role,
        member_page: u64,
        pages: &[PageId],
        judge: Judge<'_>,
    ) {
        let mut sums = [UNKNOWN; PIECE];
        for (first, pages) in pieces_of(member_page, pages) {
            let Some(spot) = self.locate(role, first) else { continue };
            self.get(task, spot, sums.get_mut(..pages.len()).unwrap_or_default()).await;
            let mut is_amended = false;
            for ((member_page, &page), sum) in (first..).zip(pages).zip(&mut sums) {
                let found = self.sum_of(page);
                if found != *sum {
                    let amend =
                        judge(Mismatch { role, member_page, page, is_known: *sum != UNKNOWN });
                    is_amended |= amend != Amend::Keep;
                    match amend {
                        Amend::Keep => {}
                        Amend::Adopt => *sum = found,
                        Amend::Forget => *sum = UNKNOWN,
                    }
                }
            }
            if is_amended && !self.read_only {
                self.put(task, spot, sums.get(..pages.len()).unwrap_or_default()).await;
            }
        }
    }

    /// Whether every page of `io_list` has the sum of its place, or the array has no sums.
    pub async fn sums_match(&self, task: Task<'_, H>, io_list: &IoList) -> bool {
        let mut is_sound = true;
        if self.has_sums() {
            let mut note = |_| {
                is_sound = false;
                Amend::Keep
            };
            apart!(self.compare_sums(task, io_list, &mut note));
        }
        is_sound
    }

    /// Adds the sums of `pages` of `disk` to `digest`, and tells whether all are known. `None` if
    /// they are not in memory. Never waits.
    #[inline]
    pub fn add_expected(
        &self,
        disk: DiskId,
        pages: Range<u64>,
        digest: &mut Digest,
    ) -> Option<bool> {
        let role = Role::from_stored(self.roles.get(disk.index())?.get() as u8);
        pieces(pages).try_fold(true, |is_known, (first, count)| {
            let spot = self.locate(role, first)?;
            self.leaves.peek(spot.leaf, |mut block| {
                let sums = sums_at(&mut block, spot, count);
                sums.iter().for_each(|&sum| digest.add(sum));
                is_known && !sums.contains(&UNKNOWN)
            })
        })
    }

    /// Gives `next` the sums that `table` has in `chunk`, which must all be saved. Tells whether
    /// there may be any.
    pub async fn copy_chunk(
        &self,
        task: Task<'_, H>,
        table: &SumTable,
        next: &SumTable,
        chunk: u32,
    ) -> bool {
        if self.is_chunk_blank(task, table, chunk).await {
            return false;
        }
        let (leaves, mut sums) = (next.leaves(chunk), [UNKNOWN; SECTOR_SUMS]);
        for sector in leaves.start * BLOCK_SECTORS as u64..leaves.end * BLOCK_SECTORS as u64 {
            let (role, member_page) = next.covered_by(sector);
            sums.fill(UNKNOWN);
            if let Some(source) = SumTable::sector_of(table.roles, role, member_page) {
                let spot = Spot::new(table.side(), source, 0);
                self.get(task, spot, &mut sums).await;
            }
            let spot = Spot::new(next.side(), sector, 0);
            self.put(task, spot, &sums).await;
            if sums != [UNKNOWN; SECTOR_SUMS] {
                // An attempt that a crash cut short may have left these in only one copy.
                self.rewrite_leaf(task, spot.leaf).await;
            }
        }
        true
    }

    /// Whether no leaf of `chunk` has ever been saved.
    async fn is_chunk_blank(&self, task: Task<'_, H>, table: &SumTable, chunk: u32) -> bool {
        let (mut leaf, end) = (table.leaves(chunk).start, table.leaves(chunk).end);
        while leaf < end {
            let ((index, at), run) = (table.tag_of(leaf), table.run_from(leaf));
            let mut is_blank = false;
            let mut look = |index: Block<'_>| {
                is_blank = (at..at + run as usize).all(|at| tag_in(index.sectors, at) == UNWRITTEN);
            };
            self.with_index(task, table, index, &mut look).await;
            if !is_blank {
                return false;
            }
            leaf += run;
        }
        true
    }

    /// What `page` adds to the hash of a journal record that has it for `member_page`. The checksum
    /// takes a fifth of the time of XXH64, which arrays without them keep for older releases.
    #[inline]
    pub fn journal_hash(&self, page: PageId, member_page: u64) -> u64 {
        match self.has_sums() {
            true => hash_of_checksum(self.host.checksum(page), member_page),
            false => self.host.hash(page, member_page),
        }
    }

    /// Computes the checksums of `io_list` once, for both the journal and the table.
    #[inline(never)]
    pub fn note_checksums(&self, io_list: &mut IoList) {
        if self.has_sums() {
            io_list.note_checksums(|page| self.checksum_of(page));
        }
    }

    #[inline]
    fn checksum_of(&self, page: PageId) -> u32 {
        if page == ZERO {
            self.map.zero_sum.get() as u32
        } else {
            self.host.checksum(page)
        }
    }

    #[inline]
    fn sum_of(&self, page: PageId) -> u32 {
        stored(self.checksum_of(page))
    }

    async fn get(&self, task: Task<'_, H>, spot: Spot, sums: &mut [u32]) {
        let mut copy = |mut block: Block<'_>| {
            let known = sums_at(&mut block, spot, sums.len());
            sums.iter_mut().zip(known).for_each(|(sum, known)| *sum = *known);
        };
        self.with_leaf(task, spot.leaf, &mut copy).await;
    }

    async fn put(&self, task: Task<'_, H>, spot: Spot, sums: &[u32]) {
        let mut differs = false;
        let mut put = |mut block: Block<'_>| {
            let known = sums_at(&mut block, spot, sums.len());
            differs = known != sums;
            known.iter_mut().zip(sums).for_each(|(known, &sum)| *known = sum);
            block.way.is_dirty |= differs;
        };
        self.with_leaf(task, spot.leaf, &mut put).await;
        if differs {
            self.note_unsaved();
        }
    }
}
