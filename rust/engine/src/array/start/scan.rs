// SPDX-License-Identifier: GPL-2.0
//! Owns the [`Scan`]: the records that the members' journals hold after a crash, and which are whole.

use crate::array::state::overlay::{JournaledPage, Source};
use crate::array::Admin;
use crate::bits::{bit, ones};
use crate::error::Result;
use crate::format::{Entry, Trailer};
use crate::host::{DiskId, Host, PageId, MAX_DISKS, PAGE_BYTES};
use crate::ids::{Id, SeatId, SeatSet, Set};
use crate::list::{self, List};
use crate::pages::{self, CHUNK_PAGES, METADATA_PAGES};
use crate::sync::Task;
use crate::wire::absurd;
use core::ops::Range;

/// Far more than the windows of a migration between two checkpoints can zero.
const MAX_ZEROED_PAGES: u64 = 1 << 21;

/// A record whose trailer is valid.
#[derive(Clone)]
pub struct ScannedRecord {
    pub trailer: Trailer,
    pub seat: SeatId,
    /// Where in the journal the trailer is.
    pub journal_page: u32,
    /// Which of the scan's pages are its own.
    pub pages: Range<usize>,
    /// Whether its data can be had, from the journal or from its place.
    pub is_whole: bool,
}

/// What the journals hold from the tail on.
#[derive(Default)]
pub struct Scan {
    pub pages: List<JournaledPage>,
    /// By batch.
    pub records: List<ScannedRecord>,
    /// Seats whose journal has pages that cannot be read, and more of them than one cut explains.
    pub unreadable: SeatSet,
    pub ruined: SeatSet,
    /// Those pages.
    pub bad_pages: List<(DiskId, u32)>,
    zeroed_pages: u64,
}

impl Scan {
    /// The records of each batch.
    pub fn batches(&self) -> impl DoubleEndedIterator<Item = &[ScannedRecord]> {
        self.records.chunk_by(|first, second| first.trailer.batch == second.trailer.batch)
    }

    pub fn pages_of(&self, record: &ScannedRecord) -> &[JournaledPage] {
        self.pages.get(record.pages.clone()).unwrap_or_default()
    }
}

impl<H: Host> Admin<H> {
    pub async fn scan_journals(&self, task: Task<'_, H>, tail: u64) -> Result<Scan> {
        let mut scan = Scan::default();
        for disk in self.writable_disks().iter() {
            let first = scan.records.len();
            self.find_trailers(task, disk, tail, &mut scan).await?;
            for record in scan.records.iter_mut().skip(first) {
                let pages = scan.pages.get_mut(record.pages.clone()).unwrap_or_default();
                let expected = Some(record.trailer.data_hash);
                let source = if self.hash_data(task, pages, false).await == expected {
                    continue;
                } else if self.hash_data(task, pages, true).await == expected {
                    Source::InPlace
                } else {
                    Source::Nowhere
                };
                record.is_whole = source == Source::InPlace;
                let spoilt = pages
                    .iter_mut()
                    .filter(|page| !record.is_whole || page.source != Source::Zeroes);
                spoilt.for_each(|page| page.source = source);
            }
        }
        list::sort_by_key(&mut scan.records, |record| record.trailer.batch);
        Ok(scan)
    }

    async fn find_trailers(
        &self,
        task: Task<'_, H>,
        disk: DiskId,
        tail: u64,
        scan: &mut Scan,
    ) -> Result<()> {
        let found =
            self.members.with(|members| Some((members.find(disk)?.id, members.roster().log_key)));
        let Some((seat, log_key)) = found else { return Ok(()) };
        let (mut buffer, known_pages) = (list::filled(PAGE_BYTES, 0)?, scan.bad_pages.len());
        for first in (0..self.frame.log_pages).step_by(CHUNK_PAGES) {
            let buffers = pages::first(&METADATA_PAGES, (self.frame.log_pages - first) as usize);
            let unread = self.read_what_can_be(task, disk, self.journal_page(first), buffers).await;
            ones(unread).try_for_each(|index| scan.bad_pages.push((disk, first + index as u32)))?;
            for (journal_page, &page) in (first..).zip(buffers) {
                let mut mark = [0; 8];
                self.host.load(page, 0, &mut mark);
                if !Trailer::is_marked(&mark) {
                    continue;
                }
                self.host.load(page, 0, &mut buffer);
                let found =
                    Trailer::decode(&buffer, Trailer::seed(log_key, seat.index(), journal_page));
                if let Some((trailer, entries)) = found.filter(|(trailer, _)| trailer.batch >= tail)
                {
                    let start = scan.pages.len();
                    self.list_pages(disk, &trailer, entries, journal_page, scan)?;
                    let pages = start..scan.pages.len();
                    scan.records.push(ScannedRecord {
                        trailer,
                        seat,
                        journal_page,
                        pages,
                        is_whole: true,
                    })?;
                }
            }
        }
        let unreadable_pages = scan.bad_pages.len() - known_pages;
        scan.unreadable |= if unreadable_pages > 0 { Set::of(seat) } else { Set::EMPTY };
        scan.ruined |= if unreadable_pages > self.frame.log_pages as usize / 2 {
            Set::of(seat)
        } else {
            Set::EMPTY
        };
        Ok(())
    }

    /// Of up to 64 `pages`, those that cannot be read become zeroes. Gives them, one bit each.
    pub async fn read_what_can_be(
        &self,
        task: Task<'_, H>,
        disk: DiskId,
        at: u64,
        pages: &[PageId],
    ) -> u64 {
        if task.read(disk, at, pages).await {
            return 0;
        }
        let mut failures = 0;
        for (index, page) in pages.iter().enumerate() {
            if !task.read(disk, at + index as u64, core::slice::from_ref(page)).await {
                self.host.xor(&[*page, 0]);
                failures |= bit(index);
            }
        }
        failures
    }

    fn list_pages(
        &self,
        disk: DiskId,
        trailer: &Trailer,
        entries: impl Iterator<Item = Entry>,
        trailer_page: u32,
        scan: &mut Scan,
    ) -> Result<()> {
        let end_page = self.view().layouts.current.end_member_page();
        let zeroed_limit = MAX_ZEROED_PAGES.min(end_page.saturating_mul(MAX_DISKS as u64));
        let listed_limit = zeroed_limit as usize + MAX_DISKS * self.frame.log_pages as usize;
        let mut next =
            trailer_page.checked_sub(trailer.pages.into()).ok_or_else(|| absurd("log"))?;
        for Entry { row: member_page, pages, zero } in entries {
            scan.zeroed_pages += if zero { pages.into() } else { 0 };
            if member_page + u64::from(pages) > end_page
                || scan.zeroed_pages > zeroed_limit
                || scan.pages.len() > listed_limit
            {
                return Err(absurd("log"));
            }
            for member_page in member_page..member_page + u64::from(pages) {
                let source = if zero { Source::Zeroes } else { Source::Journal(next) };
                scan.pages.push(JournaledPage {
                    disk,
                    member_page,
                    batch: trailer.batch,
                    source,
                })?;
                next += u32::from(!zero);
            }
        }
        Ok(())
    }

    /// The hash of one record's data, as the journal holds it or as it is `in_place`, unless a read fails.
    pub async fn hash_data(
        &self,
        task: Task<'_, H>,
        pages: &[JournaledPage],
        in_place: bool,
    ) -> Option<u64> {
        let place = |page: &JournaledPage| match page.source {
            Source::Zeroes | Source::Nowhere => None,
            Source::Journal(journal_page) if !in_place => Some(self.journal_page(journal_page)),
            Source::Journal(_) | Source::InPlace => Some(self.frame.data_page() + page.member_page),
        };
        let mut hash = 0u64;
        let stretches =
            pages.chunk_by(|first, second| place(first).map(|at| at + 1) == place(second));
        for pages in stretches.flat_map(|pages| pages.chunks(CHUNK_PAGES)) {
            let Some((disk, at)) =
                pages.first().and_then(|first| Some((first.disk, place(first)?)))
            else {
                continue;
            };
            let buffers = pages::first(&METADATA_PAGES, pages.len());
            (self.read_what_can_be(task, disk, at, buffers).await == 0).then_some(())?;
            for (&buffer, page) in buffers.iter().zip(pages) {
                hash = hash.wrapping_add(self.journal_hash(buffer, page.member_page));
            }
        }
        Some(hash)
    }
}
