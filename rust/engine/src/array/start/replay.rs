// SPDX-License-Identifier: GPL-2.0
//! Owns the rules for what of the journal counts after a crash, and writes that in place.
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

use super::scan::{Scan, ScannedRecord};
use crate::array::jobs::course::Course;
use crate::array::jobs::migrate::batch_stripes;
use crate::array::state::overlay::{Overlay, Plane, Source};
use crate::array::{Admin, Outcome};
use crate::ensure;
use crate::error::Result;
use crate::format::{SeatState, Trailer};
use crate::host::{DiskId, Host, IoFailed, IoKind, CALLER};
use crate::ids::{Role, SeatSet, Set};
use crate::list::{self, List};
use crate::pages::{CHUNK_PAGES, METADATA_PAGES, ZERO};
use crate::sync::Task;

/// What is left to do after the replay.
#[derive(Default)]
pub struct Repairs {
    /// The planes that a dropped batch may have begun to write.
    dropped: List<Plane>,
    /// The planes that any batch writes, if there are checksums.
    pub written: List<Plane>,
    /// The pages of the journals that cannot be read.
    bad_pages: List<(DiskId, u32)>,
}

/// The last batch, when members lack it.
pub struct Incomplete<'a> {
    pub records: &'a [ScannedRecord],
    /// Their seats.
    pub lacking: SeatSet,
    /// Whether anything suggests that it was once complete.
    pub may_have_ended: bool,
}

impl<H: Host> Admin<H> {
    /// Sets the overlay to what the journal holds, and moves the tail and the reshape's cursor past it.
    pub async fn find_work(
        &mut self,
        force: bool,
        lacks_tail: bool,
        reinstated: SeatSet,
    ) -> Result<Repairs> {
        let tail = self.progress.journal_tail();
        let mut scan = self.scan_journals(self.task(CALLER), tail).await?;
        let next_batch = scan.records.last().map_or(tail, |last| last.trailer.batch + 1);
        self.progress.set_journal_tail(next_batch);
        if lacks_tail {
            self.doubt_stripes("the log is not replayed")?;
            return Ok(Repairs { bad_pages: scan.bad_pages, ..Repairs::default() });
        }
        if reinstated.any() && !scan.records.is_empty() {
            // They were taken back because nothing had changed.
            ensure!(force, Io, "too many members are missing", "those that left earlier lack only the last writes; force the start to use them all the same");
            self.doubt_everything("members that missed the last writes are in use")?;
        }
        self.judge_earlier_batches(&scan, tail, force)?;
        let written = self.planes_with_sums(&scan)?;
        let (mut end, mut dropped) = (next_batch, List::new());
        if let Some(last) = self.incomplete_batch(self.task(CALLER), &scan).await {
            let is_completed = apart!(self.complete_batch(&scan, &last))?;
            if is_completed && self.read_only {
                self.follow_cursor(&scan, end);
                return Ok(Repairs::default());
            }
            if is_completed {
                scan = self.scan_journals(self.task(CALLER), tail).await?;
                // A member may have begun to fail between the two readings.
                self.judge_earlier_batches(&scan, tail, force)?;
                // The batch can do without a member whose journal does not even keep a new record.
                let lacking =
                    scan.batches().next_back().map_or(Set::EMPTY, |last| self.lacking_seats(last));
                if self.can_spare(lacking) {
                    self.evict(
                        self.members.with(|members| members.disks_of(lacking)),
                        "has a damaged log",
                    );
                }
            }
        }
        if let Some(last) = self.incomplete_batch(self.task(CALLER), &scan).await {
            end = last.records.first().map_or(end, |record| record.trailer.batch);
            self.follow_cursor(&scan, end);
            dropped = self.drop_batch(self.task(CALLER), &scan, &last).await?;
        } else if !self.can_spare(scan.unreadable) {
            self.doubt_stripes("an unreadable part of the log may hold the last writes")?;
        }
        self.follow_cursor(&scan, end);
        let disks = self.writable_disks();
        self.overlay = Overlay::new(scan.pages, end, disks);
        Ok(Repairs { dropped, written, bad_pages: scan.bad_pages })
    }

    /// Moves the reshape's cursor to where the batches before `end` leave it.
    pub fn follow_cursor(&self, scan: &Scan, end: u64) {
        let counted = scan.records.iter().filter(|record| record.trailer.batch < end);
        let mut last = 0;
        for stored in counted.map(|record| record.trailer.cursor).filter(|&stored| stored != 0) {
            if core::mem::replace(&mut last, stored) != stored {
                self.replay_cursor(stored);
            }
        }
    }

    /// The seats in use that should have a whole one among `records`, and do not.
    fn lacking_seats(&self, records: &[ScannedRecord]) -> SeatSet {
        let in_use = self.members.with(|members| members.seats_where(SeatState::is_written));
        let holders = records.iter().filter(|record| record.is_whole);
        let holders = holders.fold(Set::EMPTY, |seats, record| seats | Set::of(record.seat));
        records
            .first()
            .map_or(Set::EMPTY, |record| Set::from_bits(record.trailer.seats) & in_use & !holders)
    }

    /// Evicts the members that lack a batch before the last, or whose journal mostly fails to read.
    #[inline(never)]
    fn judge_earlier_batches(&self, scan: &Scan, tail: u64, force: bool) -> Result<()> {
        let lacking = scan
            .batches()
            .rev()
            .skip(1)
            .fold(Set::EMPTY, |seats, batch| seats | self.lacking_seats(batch));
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
            force || scan.ruined.is_empty(),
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

    /// Records that writes may be missing or torn anywhere, and has every stripe checked. The
    /// checksums stay: the log may have lost nothing, and only they tell a page that was wrong before.
    fn doubt_stripes(&self, why: &str) -> Outcome {
        self.change(|members| members.doubt(members.active_seats(), false));
        self.doubt_everything(why)
    }

    /// How many parities are left without the members in `seats`, unless too few members are.
    pub fn margin_without(&self, seats: SeatSet) -> Option<usize> {
        self.members.with(|members| members.margin_with(members.active_roles(!seats)))
    }

    fn can_spare(&self, seats: SeatSet) -> bool {
        self.margin_without(seats).is_some()
    }

    async fn incomplete_batch<'a>(
        &self,
        task: Task<'_, H>,
        scan: &'a Scan,
    ) -> Option<Incomplete<'a>> {
        let records = scan.batches().next_back()?;
        let lacking = Some(self.lacking_seats(records)).filter(|&seats| seats.any())?;
        let reached =
            records.iter().fold(scan.unreadable, |seats, record| seats | Set::of(record.seat));
        let mut may_have_ended = (lacking & !reached).is_empty();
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
        let known =
            last.records.iter().fold(Set::EMPTY, |seats, record| seats | Set::of(record.seat));
        let moves_data = last.records.iter().any(|record| record.trailer.cursor != 0);
        if moves_data || !self.can_spare(last.lacking & !known) {
            self.doubt_stripes(why)?;
            return Ok(List::new());
        }
        let planes = self.planes_of(scan, last.records)?;
        for &(side, stripe, _) in planes.iter() {
            self.record_doubt(self.lock_stripe(task, stripe).await?.context(side, stripe)?, why)?;
        }
        Ok(planes)
    }

    /// The planes with data that `records`, of one batch, may change.
    #[inline(never)]
    pub fn planes_of(&self, scan: &Scan, records: &[ScannedRecord]) -> Result<List<Plane>> {
        self.planes_since(scan, records, self.progress.reshape())
    }

    /// The planes whose sums `records` may change. A checkpoint can save the cursor of a batch whose
    /// sums it lacks, so the first one's window counts even if the cursor has passed it.
    #[inline(never)]
    fn planes_with_sums(&self, scan: &Scan) -> Result<List<Plane>> {
        if !self.has_sums() || self.read_only {
            return Ok(List::new());
        }
        let (view, saved) = (self.view(), self.progress.reshape());
        let first = scan.records.iter().find_map(|it| Trailer::read_cursor(it.trailer.cursor));
        let before = first.and_then(|(cursor, is_back)| {
            let course = Course::new(&view, is_back)?;
            let (reach, end) = (batch_stripes(&course), course.migration.layout.stripes());
            Some(match is_back {
                true => saved.max(cursor.saturating_add(reach).min(end)),
                false => saved.min(cursor.saturating_sub(reach)),
            })
        });
        self.planes_since(scan, &scan.records, before.unwrap_or(saved))
    }

    fn planes_since(
        &self,
        scan: &Scan,
        records: &[ScannedRecord],
        before: u32,
    ) -> Result<List<Plane>> {
        let (view, cursors) = (self.view(), records.iter().map(|record| record.trailer.cursor));
        let after = cursors.fold(self.progress.reshape(), Trailer::advance);
        let mut planes = List::new();
        for page in records.iter().flat_map(|record| scan.pages_of(record)) {
            let role = self.members.with(|members| members.find(page.disk)?.role());
            let found = view.live(after).find_map(|(side, stripes)| {
                let (stripe, plane) = side
                    .layout
                    .stripe_at(role.map(Role::stored), page.member_page)
                    .filter(|(stripe, _)| stripes.contains(stripe))?;
                side.is_written(stripe).then_some((side.layout.side(), stripe, plane))
            });
            found.into_iter().try_for_each(|plane| planes.push(plane))?;
        }
        // A move within a window changes no parity, so only one member's record may show it.
        if let Some(course) = Course::new(&view, after < before) {
            let (new, mut window) = (course.target(), course.targets(before, after));
            while let Some(stripe) = new.written.first_in(window.clone()) {
                ensure!(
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
    pub async fn resync_dropped(&self, task: Task<'_, H>, repairs: &Repairs) -> Outcome {
        for &(side, stripe, plane) in repairs.dropped.iter() {
            let mut guard = self.lock_stripe(task, stripe).await?;
            let context = guard.context(side, stripe)?;
            context.select_plane(plane);
            self.resync_plane(task, context).await;
        }
        Ok(())
    }

    /// Overwrites the unreadable pages of the journals, which must be empty. Left as they are, they
    /// would spoil later records, and after each crash might seem to hide one.
    pub async fn heal_journals(&self, task: Task<'_, H>, repairs: &Repairs) {
        for pages in repairs.bad_pages.chunks(CHUNK_PAGES) {
            let in_use = self.writable_disks();
            for &(disk, page) in pages.iter().filter(|(disk, _)| in_use.has(*disk)) {
                task.start(disk, IoKind::WriteDurable, self.journal_page(page), &[ZERO]);
            }
            self.evict(task.wait_io().await, "failed a write");
        }
    }

    /// Writes the overlay in place, and evicts members that cannot do their part.
    pub async fn replay(&self, task: Task<'_, H>, overlay: &Overlay) -> Outcome {
        for chunk in overlay.pages().chunks(CHUNK_PAGES) {
            for kind in [IoKind::Read, IoKind::Write] {
                let (in_use, failed) = self
                    .members
                    .with(|members| (members.access().writable_disks, members.access().failed));
                if failed {
                    return Err(IoFailed);
                }
                for (page, buffer) in
                    chunk.iter().zip(&METADATA_PAGES).filter(|(page, _)| in_use.has(page.disk))
                {
                    let place = self.frame.data_page() + page.member_page;
                    let (at, memory) = match (kind, page.source) {
                        (IoKind::Read, Source::Journal(journal_page)) => {
                            (self.journal_page(journal_page), buffer)
                        }
                        (IoKind::Read, Source::InPlace) if self.has_sums() => (place, buffer),
                        (IoKind::Write, Source::Journal(_)) => (place, buffer),
                        (IoKind::Write, Source::Zeroes) => (place, &ZERO),
                        _ => continue,
                    };
                    task.start(page.disk, kind, at, core::slice::from_ref(memory));
                }
                self.evict(task.wait_io().await, "failed in the log's replay");
            }
            apart!(self.replay_sums(task, chunk, &METADATA_PAGES));
            chunk.iter().for_each(|page| self.mark_recent(page.member_page));
        }
        Ok(())
    }
}
