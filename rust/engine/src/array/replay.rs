//! Reads the log after a crash, and decides what of it counts.
//!
//! | A batch that a member in use lacks | because its log | is |
//! |---|---|---|
//! | is the last | reads well | dropped: it never began in place |
//! | is the last | fails reads | replayed, and the member evicted, if the array can spare it; else dropped, but only by force |
//! | is an earlier one | was damaged | replayed, and the member evicted |

use super::members::Members;
use super::{Array, Outcome};
use crate::bits::{bit, ones};
use crate::ensure;
use crate::error::Result;
use crate::format::{Entry, SeatState, Trailer};
use crate::host::{DiskId, Host, IoKind, PageId, MAX_DISKS, PAGE_BYTES};
use crate::list::{self, List};
use crate::pages::{self, CHUNK_PAGES, SHEETS, ZERO};
use crate::sync::Task;
use crate::wire::absurd;

/// Stands for the place in the log of a page that becomes zeroes.
const ZEROED: u32 = u32::MAX;
/// Far more than the windows of a migration between two checkpoints can zero.
const MAX_ZEROED_PAGES: u64 = 1 << 21;

/// A page of a member, and where the log holds its content.
#[derive(Clone, Copy)]
struct Logged {
    disk: DiskId,
    row: u64,
    batch: u64,
    log_page: u32,
}

impl Logged {
    /// Neighbouring rows sort together, yet any short stretch of the order spans the members.
    fn key(disk: DiskId, row: u64) -> (u64, DiskId, u64) {
        (row / 16, disk, row)
    }
}

/// The newest logged content of each page that has any.
#[derive(Default)]
pub struct Overlay(List<Logged>);

impl Overlay {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn page_count(&self) -> usize {
        self.0.len()
    }

    fn find(&self, disk: DiskId, row: u64) -> Option<u32> {
        let at = self
            .0
            .binary_search_by_key(&Logged::key(disk, row), |page| Logged::key(page.disk, page.row));
        Some(self.0.get(at.ok()?)?.log_page)
    }
}

/// What the logs of the members in use hold from the tail on.
#[derive(Default)]
struct Scan {
    pages: List<Logged>,
    /// Each trailer, its seat, and whether the data before it is whole.
    records: List<(Trailer, usize, bool)>,
    /// Seats whose log could not be read in full.
    unreadable: u64,
    zeroed_pages: u64,
}

/// What the log holds for replay.
pub struct Recovered {
    pub overlay: Overlay,
    /// The batch after the last that was found.
    pub next_batch: u64,
    /// The furthest migration cursor in a batch that counts.
    pub cursor: u32,
}

impl<H: Host> Array<H> {
    /// Finds the batches from `tail` on, and evicts members whose log is damaged.
    pub(super) async fn read_log(
        &self,
        task: Task<'_, H>,
        tail: u64,
        force: bool,
    ) -> Result<Recovered> {
        let mut scan = Scan::default();
        for disk in ones(self.members.with(|members| members.access.written_disks)) {
            self.scan_member(task, disk as DiskId, tail, &mut scan).await?;
        }
        list::sort_by_key(&mut scan.records, |(trailer, ..)| trailer.batch);
        let next_batch = scan.records.last().map_or(tail, |(trailer, ..)| trailer.batch + 1);
        let in_use =
            self.members.with(|members| members.roster.seats_where(|seat| seat.state.is_written()));
        let (mut damaged, mut end, mut cursor) = (0, next_batch, 0);
        for records in scan.records.chunk_by(|first, second| first.0.batch == second.0.batch) {
            let Some((trailer, ..)) = records.first() else { continue };
            let holders = records
                .iter()
                .filter(|(.., whole)| *whole)
                .fold(0, |mask, &(_, seat, _)| mask | bit(seat));
            let lacking = trailer.seats & in_use & !holders & !damaged;
            let may_be_whole = lacking & !scan.unreadable == 0;
            let excused = may_be_whole && self.can_spare(damaged | lacking);
            if trailer.batch + 1 == next_batch && lacking != 0 && !excused {
                ensure!(
                    force || !may_be_whole,
                    Io,
                    "the log fails reads on a member that cannot be spared",
                    "try again, or force the start; the last writes' stripes may then be wrong"
                );
                end = trailer.batch;
            } else {
                (damaged, cursor) = (damaged | lacking, cursor.max(trailer.cursor));
            }
        }
        if self.can_spare(damaged) {
            let disks = self.members.with(|members| disks_of(members, damaged));
            self.evict(disks, "has a damaged log");
        } else {
            ensure!(
                force,
                Io,
                "the log is damaged on too many members",
                "force the start to replay what is left of it"
            );
        }
        let in_use = self.members.with(|members| members.access.written_disks);
        Ok(Recovered { overlay: newest(scan.pages, end, in_use), next_batch, cursor })
    }

    fn can_spare(&self, seats: u64) -> bool {
        self.members.with(|members| {
            let kept = members.roster.members().filter(|&(number, seat)| {
                seats & bit(number) == 0 && seat.state == SeatState::Active
            });
            members
                .margin(
                    kept.filter_map(|(_, seat)| seat.role).fold(0, |roles, role| roles | bit(role)),
                )
                .is_some()
        })
    }

    async fn scan_member(
        &self,
        task: Task<'_, H>,
        disk: DiskId,
        tail: u64,
        scan: &mut Scan,
    ) -> Result<()> {
        let found =
            self.members.with(|members| Some((members.find(disk)?.0, members.roster.log_key)));
        let Some((seat, log_key)) = found else { return Ok(()) };
        let mut sheet = list::filled(PAGE_BYTES, 0)?;
        let mut trailers = List::new();
        for first in (0..self.frame.log_pages).step_by(CHUNK_PAGES) {
            let sheets = pages::first(&SHEETS, (self.frame.log_pages - first) as usize);
            if !self.read_log_pages(task, disk, first, sheets).await {
                scan.unreadable |= bit(seat);
            }
            for (log_page, &page) in (first..).zip(sheets) {
                let mut mark = [0; 8];
                self.host.load(page, 0, &mut mark);
                if !Trailer::is_marked(&mark) {
                    continue;
                }
                self.host.load(page, 0, &mut sheet);
                let found = Trailer::decode(&sheet, Trailer::seed(log_key, seat, log_page));
                if let Some((trailer, entries)) = found.filter(|(trailer, _)| trailer.batch >= tail)
                {
                    let start = scan.pages.len();
                    self.list_pages(disk, &trailer, entries, log_page, scan)?;
                    trailers.push((trailer, start..scan.pages.len()))?;
                }
            }
        }
        for (trailer, listed) in trailers.iter() {
            let pages = scan.pages.get_mut(listed.clone()).unwrap_or_default();
            let hash = self.hash_logged(task, pages).await;
            if hash.is_none() {
                scan.unreadable |= bit(seat);
            }
            let whole = hash == Some(trailer.data_hash);
            if !whole {
                pages.iter_mut().for_each(|page| page.batch = u64::MAX);
            }
            scan.records.push((*trailer, seat, whole))?;
        }
        Ok(())
    }

    /// Pages that cannot be read become zeroes. Tells whether all could.
    async fn read_log_pages(
        &self,
        task: Task<'_, H>,
        disk: DiskId,
        first: u32,
        pages: &[PageId],
    ) -> bool {
        let at = u64::from(self.frame.area_pages) + u64::from(first);
        task.start(disk, IoKind::Read, at, pages);
        if task.failures().await == 0 {
            return true;
        }
        let mut all = true;
        for (at, page) in (at..).zip(pages) {
            task.start(disk, IoKind::Read, at, core::slice::from_ref(page));
            if task.failures().await != 0 {
                self.host.xor(&[*page, 0]);
                all = false;
            }
        }
        all
    }

    fn list_pages(
        &self,
        disk: DiskId,
        trailer: &Trailer,
        entries: impl Iterator<Item = Entry>,
        trailer_page: u32,
        scan: &mut Scan,
    ) -> Result<()> {
        let rows = self.view().layouts.current.rows();
        let zeroed_limit = MAX_ZEROED_PAGES.min(rows.saturating_mul(MAX_DISKS as u64));
        let listed_limit = zeroed_limit as usize + MAX_DISKS * self.frame.log_pages as usize;
        let mut next =
            trailer_page.checked_sub(trailer.pages.into()).ok_or_else(|| absurd("log"))?;
        for Entry { row, pages, zero } in entries {
            scan.zeroed_pages += if zero { pages.into() } else { 0 };
            if row + u64::from(pages) > rows
                || scan.zeroed_pages > zeroed_limit
                || scan.pages.len() > listed_limit
            {
                return Err(absurd("log"));
            }
            for row in row..row + u64::from(pages) {
                scan.pages.push(Logged {
                    disk,
                    row,
                    batch: trailer.batch,
                    log_page: if zero { ZEROED } else { next },
                })?;
                next += u32::from(!zero);
            }
        }
        Ok(())
    }

    /// The hash of one record's data, which lies in one piece, unless a read fails.
    async fn hash_logged(&self, task: Task<'_, H>, pages: &[Logged]) -> Option<u64> {
        let mut data = pages.iter().filter(|page| page.log_page != ZEROED);
        let mut hash = 0u64;
        while let Some(first) = data.clone().next() {
            let sheets = pages::first(&SHEETS, data.clone().count());
            self.read_log_pages(task, first.disk, first.log_page, sheets).await.then_some(())?;
            for (&sheet, page) in sheets.iter().zip(&mut data) {
                hash = hash.wrapping_add(self.host.hash(sheet, page.row));
            }
        }
        Some(hash)
    }

    /// Writes the overlay in place, and evicts members that cannot do their part.
    pub(super) async fn replay(&self, task: Task<'_, H>, overlay: &Overlay) -> Outcome {
        for chunk in overlay.0.chunks(CHUNK_PAGES) {
            for kind in [IoKind::Read, IoKind::Write] {
                let (in_use, failed) = self
                    .members
                    .with(|members| (members.access.written_disks, members.access.failed));
                if failed {
                    return Err(crate::host::IoFailed);
                }
                for (page, sheet) in
                    chunk.iter().zip(&SHEETS).filter(|(page, _)| in_use & bit(page.disk) != 0)
                {
                    let memory =
                        core::slice::from_ref(if page.log_page == ZEROED { &ZERO } else { sheet });
                    if kind == IoKind::Write {
                        task.start(page.disk, kind, self.frame.data_page() + page.row, memory);
                        self.mark_recent(page.row);
                    } else if page.log_page != ZEROED {
                        task.start(
                            page.disk,
                            kind,
                            u64::from(self.frame.area_pages) + u64::from(page.log_page),
                            memory,
                        );
                    }
                }
                self.evict(task.failures().await, "failed in the log's replay");
            }
        }
        Ok(())
    }

    #[cold]
    pub(super) fn start_read_through_log(
        &self,
        task: Task<'_, H>,
        disk: DiskId,
        row: u64,
        pages: &[PageId],
    ) {
        for (row, page) in (row..).zip(pages) {
            let at = match self.overlay.find(disk, row) {
                None => self.frame.data_page() + row,
                Some(ZEROED) => {
                    self.host.xor(&[*page, 0]);
                    continue;
                }
                Some(log_page) => u64::from(self.frame.area_pages) + u64::from(log_page),
            };
            task.start(disk, IoKind::Read, at, core::slice::from_ref(page));
        }
    }
}

fn disks_of(members: &Members, seats: u64) -> u64 {
    let picked = members.present().filter(|&(number, ..)| seats & bit(number) != 0);
    picked.fold(0, |disks, (.., device)| disks | bit(device.disk))
}

/// The last content that batches before `end` give each page of `disks`.
fn newest(mut pages: List<Logged>, end: u64, disks: u64) -> Overlay {
    pages.retain(|page| page.batch < end && disks & bit(page.disk) != 0);
    list::sort_by_key(&mut pages, |page| {
        (Logged::key(page.disk, page.row), core::cmp::Reverse(page.batch))
    });
    let mut before = None;
    pages.retain(|page| before.replace((page.disk, page.row)) != Some((page.disk, page.row)));
    Overlay(pages)
}
