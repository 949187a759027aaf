// SPDX-License-Identifier: GPL-2.0
//! Completes the log's last batch: decodes what the members that lack it would have logged, and
//! writes them those records. Nothing changes in place before that is done, so another crash finds
//! the batch complete or as it was.

use super::bench::Bench;
use super::overlay::Overlay;
use super::replay::Incomplete;
use super::scan::Scan;
use super::verify::Verdict;
use super::{Array, Outcome};
use crate::bits::{bit, ones};
use crate::error::Result;
use crate::format::{Entry, Role, SeatState, Trailer, MAX_ENTRIES};
use crate::host::{DiskId, Host, IoKind, PageId, CALLER, PAGE_BYTES};
use crate::list::{self, List};
use crate::sync::Task;
use core::ops::Range;

/// The record that is being made for one member.
struct Record {
    disk: DiskId,
    seat: usize,
    role: Role,
    /// How far it has been filled, unless it is active.
    filled: Option<u32>,
    /// The pages of the log that are left for it.
    room: Range<u32>,
    pages: u16,
    entries: List<Entry>,
    data_hash: u64,
}

impl<H: Host> Array<H> {
    /// Tells whether the batch is now complete. A read-only array is left with an overlay that
    /// decodes what is lacking whenever it is read.
    pub(super) async fn complete_batch(
        &mut self,
        scan: &Scan,
        last: &Incomplete<'_>,
    ) -> Result<bool> {
        let Some(batch) = last.records.first().map(|record| record.trailer.batch) else {
            return Ok(false);
        };
        let Some(margin) = self.margin_without(last.lacking) else { return Ok(false) };
        self.follow_cursor(scan, batch);
        // With no parity to check the result, this could spread rot, and a cut is a likelier cause
        // of several gaps than damage is.
        let is_risky = margin == 0 && !last.lacking.is_power_of_two() && !last.may_have_ended;
        if is_risky && self.could_spread_rot(scan, last, batch).await? {
            return Ok(false);
        }
        let (roles, disks) = self
            .members
            .with(|members| (members.active_roles(last.lacking), members.access.written_disks));
        self.overlay = Overlay::new(list::copied(&scan.pages)?, batch + 1, disks)
            .lacking(roles, self.planes_of(scan, last.records)?);
        let task = self.as_task(CALLER);
        if !self.read_only {
            // The records may take the place of those that only an older checkpoint would need.
            self.save_map(task, &mut *self.desk.take(task).await, &self.maps.checkpoint).await;
        }
        let mut is_complete = true;
        for seat in ones(last.lacking) {
            is_complete = is_complete && self.make_record(task, scan, last, seat).await?;
        }
        if !is_complete || !self.read_only {
            self.overlay = Overlay::default();
        }
        Ok(is_complete)
    }

    /// Whether, without the last `batch`, a member that the others would be decoded from is wrong
    /// in one of its planes. The old planes of a migration's window cannot be checked.
    async fn could_spread_rot(
        &mut self,
        scan: &Scan,
        last: &Incomplete<'_>,
        batch: u64,
    ) -> Result<bool> {
        if last.records.iter().any(|record| record.trailer.cursor != 0) {
            return Ok(true);
        }
        let (roles, disks) = self
            .members
            .with(|members| (members.active_roles(last.lacking), members.access.written_disks));
        let planes = self.planes_of(scan, last.records)?;
        self.overlay = Overlay::new(list::copied(&scan.pages)?, batch, disks);
        let (task, mut is_wrong) = (self.as_task(CALLER), false);
        for &(side, stripe, plane) in planes.iter() {
            let mut loan = self.borrow(task, stripe).await?;
            let bench = loan.bench(side, stripe)?;
            bench.slots.planes = plane..plane + 1;
            self.begin_planes(bench);
            let verdict = self.verify(task, bench).await;
            self.release(bench);
            is_wrong |= matches!(verdict?, Verdict::Wrong(columns) if columns & !bench.site.columns(roles) != 0);
        }
        self.overlay = Overlay::default();
        Ok(is_wrong)
    }

    /// Tells whether the member in `seat` needs no record any more.
    async fn make_record(
        &self,
        task: Task<'_, H>,
        scan: &Scan,
        last: &Incomplete<'_>,
        seat: usize,
    ) -> Result<bool> {
        let Some((mut record, trailer)) = self.begin_record(scan, last, seat)? else {
            return Ok(true);
        };
        for &(side, stripe, plane) in self.overlay.lacking_planes() {
            let mut loan = self.borrow(task, stripe).await?;
            let bench = loan.bench(side, stripe)?;
            bench.slots.planes = plane..plane + 1;
            let is_added = self.add_plane(task, bench, &mut record).await;
            self.release(bench);
            if !is_added? {
                return Ok(false);
            }
        }
        if self.read_only {
            return Ok(true);
        }
        let (entries, data_hash) = (record.entries.len() as u16, record.data_hash);
        let trailer = Trailer { entries, pages: record.pages, data_hash, ..trailer };
        let log_key = self.members.with(|members| members.roster.log_key);
        let mut sheet = list::filled(PAGE_BYTES, 0)?;
        trailer.encode(
            &record.entries,
            Trailer::seed(log_key, record.seat, record.room.start),
            &mut sheet,
        );
        task.scratch().iter().for_each(|&page| self.host.store(page, 0, &sheet));
        Ok(self.append(task, &mut record, task.scratch()).await)
    }

    /// An empty record in the place that the lost one had, and the trailer of another member's.
    #[inline(never)]
    fn begin_record(
        &self,
        scan: &Scan,
        last: &Incomplete<'_>,
        seat: usize,
    ) -> Result<Option<(Record, Trailer)>> {
        let member = self.members.with(|members| {
            let (_, held, device) = members.present().find(|&(number, ..)| number == seat)?;
            Some((device.disk, held.role.filter(|_| held.state.is_written())?, held.state))
        });
        let Some(((disk, role, state), model)) = member.zip(last.records.first()) else {
            return Ok(None);
        };
        let half_pages = self.frame.log_pages / 2;
        let first = if model.log_page < half_pages { 0 } else { half_pages };
        let half = first..first + half_pages;
        let earlier = scan.records.iter().filter(|record| {
            record.seat == seat
                && record.trailer.batch < model.trailer.batch
                && half.contains(&record.log_page)
        });
        let start = earlier.map(|record| record.log_page + 1).max().unwrap_or(half.start);
        let filled = self.progress.with(|progress| progress.filled.get(seat).copied());
        let record = Record {
            disk,
            seat,
            role,
            filled: filled.filter(|_| state != SeatState::Active),
            room: start..half.end,
            pages: 0,
            entries: List::with_capacity(MAX_ENTRIES)?,
            data_hash: 0,
        };
        Ok(Some((record, model.trailer)))
    }

    /// Adds the member's pages of one plane that differ from what the others decode to. Tells
    /// whether that could be done.
    async fn add_plane(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        record: &mut Record,
    ) -> Outcome<bool> {
        let Some(column) = bench.site.roles.iter().position(|&role| role == record.role) else {
            return Ok(true);
        };
        self.mark_recent(bench.site.first_row);
        if record.filled.is_some_and(|filled| self.sweep_position(bench) >= Some(filled)) {
            return Ok(true);
        }
        self.begin_planes(bench);
        self.refresh_access(&mut bench.access);
        let lacking = self.overlay.lacking_columns(bench);
        let agrees = self.agrees_without(task, bench, 0).await? == Some(true);
        let is_suspect = self.is_unsynced(bench) || bench.access.overwritten_roles != 0;
        if !agrees || is_suspect && bench.spare_parities(lacking) <= Some(0) {
            return Ok(false);
        }
        if self.read_only {
            return Ok(true);
        }
        bench.want_columns(bit(column));
        bench.wanted.subtract(&bench.holes);
        bench.wanted.subtract(&bench.excluded);
        for cell in bench.wanted.iter() {
            let ((_, row), decoded) =
                (bench.site.spot(cell, bench.slots.planes.start), bench.slots.of(cell));
            self.start_read(task, record.disk, row, task.scratch());
            let hash = |pages: &[PageId]| pages.first().map(|&page| self.host.hash(page, row));
            let is_same = task.failures().await == 0 && hash(task.scratch()) == hash(decoded);
            if !is_same && !self.add_page(task, record, row, decoded).await {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn add_page(
        &self,
        task: Task<'_, H>,
        record: &mut Record,
        row: u64,
        page: &[PageId],
    ) -> bool {
        let zero = page.iter().all(|&page| self.host.is_zero(page));
        let leads_here = |entry: &&mut Entry| {
            zero && entry.zero
                && entry.row + u64::from(entry.pages) == row
                && entry.pages < Entry::MAX_PAGES
        };
        if let Some(entry) = record.entries.iter_mut().find(leads_here) {
            entry.pages += 1;
            return true;
        }
        if record.entries.len() == MAX_ENTRIES
            || record.entries.push_within_capacity(Entry { row, pages: 1, zero }).is_err()
        {
            return false;
        }
        if zero {
            return true;
        }
        record.pages += 1;
        page.iter().for_each(|&page| {
            record.data_hash = record.data_hash.wrapping_add(self.host.hash(page, row))
        });
        self.append(task, record, page).await
    }

    /// Writes the record's next page. Tells whether there was room.
    async fn append(&self, task: Task<'_, H>, record: &mut Record, page: &[PageId]) -> bool {
        let Some(log_page) = record.room.next() else { return false };
        task.start(record.disk, IoKind::WriteDurable, self.log_page(log_page), page);
        let failures = task.failures().await;
        self.evict(failures, "failed a write");
        // Once it is out of use, the batch is complete without it.
        true
    }
}
