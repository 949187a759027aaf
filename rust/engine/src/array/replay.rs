//! Decides what of the log counts after a crash, and writes that in place.
//!
//! A batch is complete if every member in use that should have a record of it has a whole one.
//! Only the last batch can have been cut short. But a record that has rotted looks the same, and
//! then the batch may have been acknowledged, so it is completed from parity wherever that can be.
//!
//! | An incomplete batch | Becomes |
//! |---|---|
//! | Not the last | Replayed. The members that lack it are evicted; if too many do, the start needs force |
//! | The last, and the other members suffice | Completed, then replayed |
//! | The last otherwise | Dropped. If it may have been acknowledged, its stripes are resynced and in doubt |

use super::fetch::Goal;
use super::overlay::{Overlay, Plane, Source};
use super::scan::{Found, Scan};
use super::{Array, Outcome};
use crate::bits::bit;
use crate::ensure;
use crate::error::Result;
use crate::host::{DiskId, Host, IoFailed, IoKind, CALLER};
use crate::list::{self, List};
use crate::pages::{CHUNK_PAGES, SHEETS, ZERO};
use crate::plan::Basis;
use crate::sync::Task;

/// What is left to do after the replay.
#[derive(Default)]
pub struct Repairs {
    /// The planes that a dropped batch may have begun to write.
    dropped: List<Plane>,
    /// The pages of the logs that cannot be read.
    bad_pages: List<(DiskId, u32)>,
}

/// The last batch, when members lack it.
pub struct Incomplete<'a> {
    pub records: &'a [Found],
    /// Their seats.
    pub lacking: u64,
    /// Whether anything suggests that it was once complete.
    pub may_have_ended: bool,
}

impl<H: Host> Array<H> {
    /// Sets the overlay to what the log holds, and moves the tail and the reshape's cursor past it.
    pub(super) async fn find_work(
        &mut self,
        force: bool,
        lacks_tail: bool,
        reinstated: u64,
    ) -> Result<Repairs> {
        let tail = self.progress.with(|progress| progress.log_tail);
        let mut scan = self.scan_logs(self.as_task(CALLER), tail).await?;
        let next_batch = scan.records.last().map_or(tail, |last| last.trailer.batch + 1);
        self.progress.with(|progress| progress.log_tail = next_batch);
        if lacks_tail {
            self.doubt_stripes("the log is not replayed")?;
            return Ok(Repairs { dropped: List::new(), bad_pages: scan.bad_pages });
        }
        if reinstated != 0 && !scan.records.is_empty() {
            // They were taken back because nothing had changed.
            ensure!(
                force,
                Io,
                "too many members are missing",
                "those that left earlier lack only the last writes; force the start to use them all the same"
            );
            self.doubt_everything("members that missed the last writes are in use")?;
        }
        self.judge_earlier_batches(&scan, tail, force)?;
        let (mut end, mut dropped) = (next_batch, List::new());
        if let Some(last) = self.incomplete_batch(self.as_task(CALLER), &scan).await {
            let is_completed = self.complete_batch(&scan, &last).await?;
            if is_completed && self.read_only {
                self.follow_cursor(&scan, end);
                return Ok(Repairs::default());
            }
            if is_completed {
                scan = self.scan_logs(self.as_task(CALLER), tail).await?;
                // A member may have begun to fail between the two readings.
                self.judge_earlier_batches(&scan, tail, force)?;
                // The batch can do without a member whose log does not even keep a new record.
                let lacking = scan.batches().next_back().map_or(0, |last| self.lacking_seats(last));
                if self.can_spare(lacking) {
                    let disks = self.members.with(|members| members.disks_of(lacking));
                    self.evict(disks, "has a damaged log");
                }
            }
        }
        if let Some(last) = self.incomplete_batch(self.as_task(CALLER), &scan).await {
            end = last.records.first().map_or(end, |record| record.trailer.batch);
            self.follow_cursor(&scan, end);
            dropped = self.drop_batch(self.as_task(CALLER), &scan, &last).await?;
        } else if !self.can_spare(scan.unreadable) {
            self.doubt_stripes("an unreadable part of the log may hold the last writes")?;
        }
        self.follow_cursor(&scan, end);
        let disks = self.members.with(|members| members.access.written_disks);
        self.overlay = Overlay::new(scan.pages, end, disks);
        Ok(Repairs { dropped, bad_pages: scan.bad_pages })
    }

    /// Moves the reshape's cursor to where the batches before `end` leave it.
    pub(super) fn follow_cursor(&self, scan: &Scan, end: u64) {
        let counted = scan.records.iter().filter(|record| record.trailer.batch < end);
        let cursor = counted.map(|record| record.trailer.cursor).max().unwrap_or(0);
        self.progress.with(|progress| progress.reshape = progress.reshape.max(cursor));
        self.mark_window_before(cursor);
    }

    /// The seats in use that should have a whole one among `records`, and do not.
    fn lacking_seats(&self, records: &[Found]) -> u64 {
        let in_use =
            self.members.with(|members| members.roster.seats_where(|seat| seat.state.is_written()));
        let holders = records.iter().filter(|record| record.is_whole);
        let holders = holders.fold(0, |seats, record| seats | bit(record.seat));
        records.first().map_or(0, |record| record.trailer.seats & in_use & !holders)
    }

    /// Evicts the members that lack a batch before the last, or whose log mostly fails to read.
    #[inline(never)]
    fn judge_earlier_batches(&self, scan: &Scan, tail: u64, force: bool) -> Result<()> {
        let lacking =
            scan.batches().rev().skip(1).fold(0, |seats, batch| seats | self.lacking_seats(batch));
        let numbers = scan.batches().filter_map(|batch| Some(batch.first()?.trailer.batch));
        let has_gap = numbers.zip(tail..).any(|(number, expected)| number != expected);
        if !has_gap && self.can_spare(lacking | scan.ruined) {
            self.evict(
                self.members.with(|members| members.disks_of(lacking | scan.ruined)),
                "has a damaged log",
            );
            return Ok(());
        }
        ensure!(
            force || scan.ruined == 0,
            Io,
            "the log fails reads on a member that cannot be spared",
            "try again, or force the start; the last writes' stripes may then be wrong"
        );
        ensure!(
            force,
            Io,
            "the log is damaged on too many members",
            "force the start to replay what is left of it"
        );
        Ok(self.doubt_stripes("part of the log is lost")?)
    }

    /// Records that writes may be missing or torn anywhere, and has every stripe checked.
    fn doubt_stripes(&self, why: &str) -> Outcome {
        self.change(|members| members.roster.trust.doubt(members.active_seats(), false));
        self.doubt_everything(why)
    }

    /// How many parities are left without the members in `seats`, unless too few members are.
    pub(super) fn margin_without(&self, seats: u64) -> Option<usize> {
        self.members.with(|members| members.margin(members.active_roles(!seats)))
    }

    fn can_spare(&self, seats: u64) -> bool {
        self.margin_without(seats).is_some()
    }

    async fn incomplete_batch<'a>(
        &self,
        task: Task<'_, H>,
        scan: &'a Scan,
    ) -> Option<Incomplete<'a>> {
        let records = scan.batches().next_back()?;
        let lacking = Some(self.lacking_seats(records)).filter(|&seats| seats != 0)?;
        let reached =
            records.iter().fold(scan.unreadable, |seats, record| seats | bit(record.seat));
        let mut may_have_ended = lacking & !reached == 0;
        for record in records.iter().filter(|record| record.is_whole && record.trailer.pages > 0) {
            // Writes in place begin only once the batch is complete.
            let in_place = self.hash_data(task, scan.pages_of(record), true).await;
            may_have_ended |= in_place == Some(record.trailer.data_hash);
        }
        Some(Incomplete { records, lacking, may_have_ended })
    }

    async fn drop_batch(
        &self,
        task: Task<'_, H>,
        scan: &Scan,
        last: &Incomplete<'_>,
    ) -> Result<List<Plane>> {
        if !last.may_have_ended {
            return Ok(List::new());
        }
        let why = "the last writes before the crash cannot be recovered from the log";
        let known = last.records.iter().fold(0, |seats, record| seats | bit(record.seat));
        let moves_data = last.records.iter().any(|record| record.trailer.cursor != 0);
        if moves_data || !self.can_spare(last.lacking & !known) {
            self.doubt_stripes(why)?;
            return Ok(List::new());
        }
        let planes = self.planes_of(scan, last.records)?;
        for &(side, stripe, _) in planes.iter() {
            self.record_doubt(self.borrow(task, stripe).await?.bench(side, stripe)?, why)?;
        }
        Ok(planes)
    }

    /// The planes with data that `records`, of one batch, may change.
    #[inline(never)]
    pub(super) fn planes_of(&self, scan: &Scan, records: &[Found]) -> Result<List<Plane>> {
        let (view, before) = (self.view(), self.progress.with(|progress| progress.reshape));
        let after = records.iter().map(|record| record.trailer.cursor).fold(before, u32::max);
        let mut planes = List::new();
        for page in records.iter().flat_map(|record| scan.pages_of(record)) {
            let found = view.live(after).find_map(|(side, stripes)| {
                let stripe =
                    side.layout.stripe_at(page.row).filter(|stripe| stripes.contains(stripe))?;
                let plane =
                    (page.row - side.layout.first_row(stripe)) as u32 % side.layout.element_pages;
                side.is_written(stripe).then_some((side.layout.side(), stripe, plane))
            });
            found.into_iter().try_for_each(|plane| planes.push(plane))?;
        }
        // A move within a window changes no parity, so only one member's record may show it.
        if let Some(new) = &view.next {
            let mut window = before..after.min(new.layout.stripes());
            while let Some(stripe) = new.written.first_in(window.clone()) {
                crate::ensure!(
                    planes.len() < 1 << 20,
                    Invalid,
                    "metadata is damaged",
                    "its log makes no sense"
                );
                (0..new.layout.element_pages)
                    .try_for_each(|plane| planes.push((new.layout.side(), stripe, plane)))?;
                window.start = stripe + 1;
            }
        }
        list::sort_by_key(&mut planes, |&plane| plane);
        let mut last = None;
        planes.retain(|&mut plane| last.replace(plane) != Some(plane));
        Ok(planes)
    }

    /// Makes the parity of the dropped planes agree with whatever their data is.
    pub(super) async fn resync_dropped(&self, task: Task<'_, H>, repairs: &Repairs) -> Outcome {
        for &(side, stripe, plane) in repairs.dropped.iter() {
            let mut loan = self.borrow(task, stripe).await?;
            let bench = loan.bench(side, stripe)?;
            bench.slots.planes = plane..plane + 1;
            self.begin_planes(bench);
            bench.wanted.clear();
            bench.partial.clear();
            // Data that had to be decoded may be wrong, and is left for a scrub to find.
            bench.findings.is_inconsistent = true;
            if self.fetch(task, bench, Goal::Write(Basis::Recompute)).await.is_ok() {
                self.write_parity(task, bench).await;
            }
            self.release(bench);
        }
        Ok(())
    }

    /// Overwrites the unreadable pages of the logs, which must be empty. Left as they are, they
    /// would spoil later records, and after each crash might seem to hide one.
    pub(super) async fn heal_logs(&self, task: Task<'_, H>, repairs: &Repairs) {
        for pages in repairs.bad_pages.chunks(CHUNK_PAGES) {
            let in_use = self.members.with(|members| members.access.written_disks);
            for &(disk, page) in pages.iter().filter(|(disk, _)| in_use & bit(*disk) != 0) {
                task.start(disk, IoKind::WriteDurable, self.log_page(page), &[ZERO]);
            }
            self.evict(task.failures().await, "failed a write");
        }
    }

    /// Writes the overlay in place, and evicts members that cannot do their part.
    pub(super) async fn replay(&self, task: Task<'_, H>, overlay: &Overlay) -> Outcome {
        for chunk in overlay.pages().chunks(CHUNK_PAGES) {
            for kind in [IoKind::Read, IoKind::Write] {
                let (in_use, failed) = self
                    .members
                    .with(|members| (members.access.written_disks, members.access.failed));
                if failed {
                    return Err(IoFailed);
                }
                for (page, sheet) in
                    chunk.iter().zip(&SHEETS).filter(|(page, _)| in_use & bit(page.disk) != 0)
                {
                    let place = self.frame.data_page() + page.row;
                    let (at, memory) = match (kind, page.source) {
                        (IoKind::Read, Source::Log(log_page)) => (self.log_page(log_page), sheet),
                        (IoKind::Write, Source::Log(_)) => (place, sheet),
                        (IoKind::Write, Source::Zeroes) => (place, &ZERO),
                        _ => continue,
                    };
                    task.start(page.disk, kind, at, core::slice::from_ref(memory));
                }
                self.evict(task.failures().await, "failed in the log's replay");
            }
            chunk.iter().for_each(|page| self.mark_recent(page.row));
        }
        Ok(())
    }
}
