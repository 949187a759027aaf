// SPDX-License-Identifier: GPL-2.0
//! Owns the completion of the journal's last batch: it decodes what the members that lack it would
//! have recorded, and writes them those records. Nothing changes in place before that is done, so
//! another crash finds the batch complete or as it was.

use super::replay::Incomplete;
use super::scan::Scan;
use crate::array::state::overlay::Overlay;
use crate::array::stripe::context::StripeContext;
use crate::array::{Admin, Outcome};
use crate::error::Result;
use crate::format::{Entry, SeatState, Trailer, MAX_ENTRIES};
use crate::host::{DiskId, Host, IoKind, PageId, CALLER, PAGE_BYTES};
use crate::ids::{Id, Role, RoleSet, SeatId};
use crate::list::{self, List};
use crate::sync::Task;
use core::ops::Range;

/// The record that is being made for one member.
struct NewRecord {
    disk: DiskId,
    seat: SeatId,
    role: Role,
    /// How far it has been filled, unless it is active.
    filled: Option<u32>,
    /// The pages of the journal that are left for it.
    room: Range<u32>,
    /// Whether the batch is too long to list page by page, and so wrote only whole stripes.
    has_strips: bool,
    pages: u16,
    entries: List<Entry>,
    data_hash: u64,
}

impl<H: Host> Admin<H> {
    /// Tells whether the batch is now complete. A read-only array is left with an overlay that
    /// decodes what is lacking whenever it is read.
    pub async fn complete_batch(&mut self, scan: &Scan, last: &Incomplete<'_>) -> Result<bool> {
        let Some(batch) = last.records.first().map(|record| record.trailer.batch) else {
            return Ok(false);
        };
        let Some(margin) = self.margin_without(last.lacking) else { return Ok(false) };
        self.follow_cursor(scan, batch);
        // With no parity to check the result, this could spread rot, and a cut is a likelier cause
        // of several gaps than damage is.
        let is_risky = margin == 0 && !last.lacking.is_single() && !last.may_have_ended;
        if is_risky && self.could_spread_rot(scan, last, batch).await? {
            return Ok(false);
        }
        let (roles, disks) = self
            .members
            .with(|members| (members.active_roles(last.lacking), members.access().writable_disks));
        self.overlay = Overlay::new(list::copied(&scan.pages)?, batch + 1, disks)
            .lacking(roles, self.planes_of(scan, last.records)?);
        let task = self.task(CALLER);
        if !self.read_only {
            // The records may take the place of those that only an older checkpoint would need.
            self.save_map(task, &mut *self.lock_writer(task).await, &self.maps.checkpoint).await;
        }
        let mut is_complete = true;
        for seat in last.lacking.iter() {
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
        let lacking = self.members.with(|members| members.active_roles(last.lacking));
        let planes = self.planes_of(scan, last.records)?;
        self.overlay = Overlay::new(list::copied(&scan.pages)?, batch, self.writable_disks());
        let (task, mut is_wrong) = (self.task(CALLER), false);
        for &(side, stripe, plane) in planes.iter() {
            let mut guard = self.lock_stripe(task, stripe).await?;
            let context = guard.context(side, stripe)?;
            context.select_plane(plane);
            is_wrong |= (self.wrong_roles(task, context).await? & !lacking).any();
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
        seat: SeatId,
    ) -> Result<bool> {
        let Some((mut record, trailer)) = self.begin_record(scan, last, seat)? else {
            return Ok(true);
        };
        for &(side, stripe, plane) in self.overlay.lacking_planes() {
            let mut guard = self.lock_stripe(task, stripe).await?;
            let context = guard.context(side, stripe)?;
            context.select_plane(plane);
            let is_added = self.add_plane(task, context, &mut record).await;
            self.release(context);
            if !is_added? {
                return Ok(false);
            }
        }
        if self.read_only {
            return Ok(true);
        }
        let (entries, data_hash) = (record.entries.len() as u16, record.data_hash);
        let trailer = Trailer { entries, pages: record.pages, data_hash, ..trailer };
        let log_key = self.members.with(|members| members.roster().log_key);
        let mut buffer = list::filled(PAGE_BYTES, 0)?;
        trailer.encode(
            &record.entries,
            Trailer::seed(log_key, record.seat.index(), record.room.start),
            &mut buffer,
        );
        task.scratch().iter().for_each(|&page| self.host.store(page, 0, &buffer));
        Ok(self.append(task, &mut record, task.scratch()).await)
    }

    /// An empty record in the place that the lost one had, and the trailer of another member's.
    #[inline(never)]
    fn begin_record(
        &self,
        scan: &Scan,
        last: &Incomplete<'_>,
        seat: SeatId,
    ) -> Result<Option<(NewRecord, Trailer)>> {
        let member = self.members.with(|members| {
            let member = members.member(seat).filter(|member| member.seat.state.is_written())?;
            Some((member.device.disk, member.role()?, member.seat.state))
        });
        let Some(((disk, role, state), model)) = member.zip(last.records.first()) else {
            return Ok(None);
        };
        let half_pages = self.frame.log_pages / 2;
        let first = if model.journal_page < half_pages { 0 } else { half_pages };
        let half = first..first + half_pages;
        let earlier = scan.records.iter().filter(|record| {
            record.seat == seat
                && record.trailer.batch < model.trailer.batch
                && half.contains(&record.journal_page)
        });
        let start = earlier.map(|record| record.journal_page + 1).max().unwrap_or(half.start);
        let record = NewRecord {
            disk,
            seat,
            role,
            filled: (state != SeatState::Active).then(|| self.progress.filled(seat)),
            room: start..half.end,
            has_strips: last
                .records
                .iter()
                .any(|record| usize::from(record.trailer.pages) > self.frame.record_pages()),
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
        context: &mut StripeContext,
        record: &mut NewRecord,
    ) -> Outcome<bool> {
        let (layout, stripe) = (context.layout(), context.stripe());
        if !RoleSet::from_bits(layout.placement.role_mask()).has(record.role) {
            return Ok(true);
        }
        if record.filled.is_some_and(|filled| self.sweep_position(layout, stripe) >= Some(filled)) {
            self.mark_recent(layout.first_member_page(stripe));
            return Ok(true);
        }
        let is_decoded = self.decode_lacking(task, context).await?;
        if !is_decoded || self.read_only {
            return Ok(is_decoded);
        }
        if record.has_strips {
            return Ok(self.add_to_strip(task, context, record).await);
        }
        for (member_page, decoded) in context.pages_held_by(record.role) {
            self.start_read(task, record.disk, member_page, task.scratch());
            let hash =
                |pages: &[PageId]| pages.first().map(|&page| self.host.hash(page, member_page));
            let is_same = task.wait_io().await.is_empty() && hash(task.scratch()) == hash(decoded);
            // A page that has reached its place is in the record for the sake of its sum.
            let is_same = is_same
                && (self.overlay.has(record.disk, member_page)
                    || self.is_as_written(task, (record.role, member_page), decoded, false).await);
            if !is_same && !self.add_page(task, record, member_page, decoded).await {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Adds all of the member's pages of one plane, each in its place in the entry of its strip.
    async fn add_to_strip(
        &self,
        task: Task<'_, H>,
        context: &StripeContext,
        record: &mut NewRecord,
    ) -> bool {
        let Some(strip) = context.strip_of(record.role) else { return true };
        let pages = (strip.end - strip.start) as u16;
        if record.entries.last().is_none_or(|last| last.row != strip.start) {
            let entry = Entry { row: strip.start, pages, zero: false };
            if record.room.nth(usize::from(pages) - 1).is_none()
                || record.entries.len() == MAX_ENTRIES
                || record.entries.push_within_capacity(entry).is_err()
            {
                return false;
            }
            record.pages += pages;
        }
        let first = self.journal_page(record.room.start - u32::from(pages));
        let mut count = 0;
        for (member_page, decoded) in context.pages_held_by(record.role) {
            task.start(
                record.disk,
                IoKind::WriteDurable,
                first + member_page - strip.start,
                decoded,
            );
            for &page in decoded {
                record.data_hash =
                    record.data_hash.wrapping_add(self.journal_hash(page, member_page));
            }
            count += 1;
        }
        self.evict(task.wait_io().await, "failed a write");
        count == context.layout().code.rows()
    }

    async fn add_page(
        &self,
        task: Task<'_, H>,
        record: &mut NewRecord,
        member_page: u64,
        page: &[PageId],
    ) -> bool {
        let zero = page.iter().all(|&page| self.host.is_zero(page));
        let leads_here = |entry: &&mut Entry| {
            zero && entry.zero
                && entry.row + u64::from(entry.pages) == member_page
                && entry.pages < Entry::MAX_PAGES
        };
        if let Some(entry) = record.entries.iter_mut().find(leads_here) {
            entry.pages += 1;
            return true;
        }
        if record.entries.len() == MAX_ENTRIES
            || record
                .entries
                .push_within_capacity(Entry { row: member_page, pages: 1, zero })
                .is_err()
        {
            return false;
        }
        if zero {
            return true;
        }
        record.pages += 1;
        page.iter().for_each(|&page| {
            record.data_hash = record.data_hash.wrapping_add(self.journal_hash(page, member_page))
        });
        self.append(task, record, page).await
    }

    /// Writes the record's next page. Tells whether there was room.
    async fn append(&self, task: Task<'_, H>, record: &mut NewRecord, page: &[PageId]) -> bool {
        let Some(journal_page) = record.room.next() else { return false };
        task.start(record.disk, IoKind::WriteDurable, self.journal_page(journal_page), page);
        let failures = task.wait_io().await;
        self.evict(failures, "failed a write");
        // Once it is out of use, the batch is complete without it.
        true
    }
}
