// SPDX-License-Identifier: GPL-2.0
//! Owns the order of a commit, which puts the shape and the roster on the members: flush, then body
//! and header at one end of every member, then at the other.

use super::writer::MetadataWriter;
use super::Metadata;
use crate::array::state::members::device::Device;
use crate::array::state::members::Members;
use crate::array::sums::save::Save;
use crate::array::Outcome;
use crate::format::SeatState;
use crate::host::{Host, IoFailed, IoKind, PageId, PAGE_BYTES};
use crate::ids::{DiskSet, Set};
use crate::pages::{self, CHUNK_PAGES, HEADERS, METADATA_PAGES};
use crate::sync::Task;

impl<H: Host> Metadata<H> {
    /// Makes every write that has ended durable with its sums, or has its region marked as changed and the
    /// member that missed it recorded as failed.
    pub async fn flush_members(&self, task: Task<'_, H>, writer: &mut MetadataWriter) -> Outcome {
        self.try_flush(task, writer).await;
        self.commit(task, writer).await
    }

    /// The same, for a task that does not hold the writer.
    pub async fn lock_and_flush(&self, task: Task<'_, H>) -> Outcome {
        let mut writer = self.lock_writer(task).await;
        apart!(self.flush_members(task, &mut writer))
    }

    /// The same, but leaves the sums, which a recovery makes again.
    pub async fn flush_data(&self, task: Task<'_, H>) -> Outcome {
        let mut writer = self.lock_writer(task).await;
        self.flush_with(task, &mut writer, None).await;
        apart!(self.commit(task, &mut writer))
    }

    async fn try_flush(&self, task: Task<'_, H>, writer: &mut MetadataWriter) {
        let save = self.begin_save(task).await;
        self.flush_with(task, writer, save.as_ref()).await;
        if let Some(save) = save {
            apart!(self.end_save(task, save));
        }
    }

    async fn flush_with(
        &self,
        task: Task<'_, H>,
        writer: &mut MetadataWriter,
        save: Option<&Save<'_, H>>,
    ) {
        self.maps.recent.with(|recent| writer.begin_flush(recent));
        let (disks, whole) =
            self.members.with(|members| (members.access().writable_disks, members.is_whole()));
        if !whole {
            self.maps.changed.add_all(writer.since_floor());
        }
        if self.maps.changed.has_unsaved() {
            self.save_map(task, writer, &self.maps.changed).await;
        }
        self.maps.set_shows_changes(!whole && !self.maps.changed.is_empty());
        if let Some(save) = save {
            apart!(self.write_leaves(task, save));
        }
        task.start_flush(disks);
        self.evict(task.wait_io().await, "failed a flush");
        if self.writable_disks() == disks {
            writer.end_flush();
        }
    }

    /// Puts the roster on the members if it has changed, and again if that loses a member.
    pub async fn commit(&self, task: Task<'_, H>, writer: &mut MetadataWriter) -> Outcome {
        loop {
            // The roster may say that all writes are journaled, so the last that are not must end.
            let pending = |members: &mut Members| match members.access().failed {
                true => Some(Err(IoFailed)),
                false if members.is_committed() => Some(Ok(None)),
                false => members.intent().is_quiet().then_some(Ok(Some(members.changes()))),
            };
            let Some(changes) = self.members.until(task.id, pending).await? else { return Ok(()) };
            self.probe_members(task).await;
            self.look_for_tampering(task, writer).await;
            self.follow_growth();
            self.try_flush(task, writer).await;
            let unchanged = |members: &mut Members| {
                (members.changes() == changes).then(|| snapshot(members, writer))
            };
            let Some(disks) = self.members.with(unchanged) else { continue };
            // Two rounds, one for each end, so that a whole copy always remains.
            let [old_floor, floor] = writer.next_floors();
            if self.write_round(task, writer, disks, old_floor).await
                && self.write_round(task, writer, disks, floor).await
            {
                writer.raise_floor(floor);
                self.update_members(|members| members.end_commit(changes, disks));
            }
        }
    }

    /// Writes the next generation to the older end of `disks`. Tells whether all took it.
    async fn write_round(
        &self,
        task: Task<'_, H>,
        writer: &mut MetadataWriter,
        disks: DiskSet,
        floor: u64,
    ) -> bool {
        writer.next_generation();
        let failures = self.write_copies(task, writer, floor, self.seated(disks)).await;
        self.end_round(disks, failures)
    }

    /// The identity and the device of each of `disks`.
    pub(super) fn seated(
        &self,
        disks: DiskSet,
    ) -> impl Iterator<Item = (u64, Device)> + Clone + '_ {
        let members =
            disks.iter().filter_map(|disk| self.members.with(|members| members.find(disk)));
        members.map(|member| (member.seat.member, member.device))
    }

    /// Turns to the other end of `disks`, and evicts the `failures`. Tells whether there were none.
    pub(super) fn end_round(&self, disks: DiskSet, failures: DiskSet) -> bool {
        self.members.with(|members| members.swap_ends(disks));
        self.evict(failures, "failed a write");
        failures.is_empty()
    }

    /// Writes the writer's body to the older end of each member's device. Gives the failures.
    pub async fn write_copies(
        &self,
        task: Task<'_, H>,
        writer: &mut MetadataWriter,
        floor: u64,
        targets: impl Iterator<Item = (u64, Device)> + Clone,
    ) -> DiskSet {
        writer.seal_body(&self.host);
        let (area_pages, mut failures) = (self.frame.area_pages, Set::EMPTY);
        for (first, chunk) in
            (0..).step_by(CHUNK_PAGES).zip(writer.body().chunks(CHUNK_PAGES * PAGE_BYTES))
        {
            let buffers = pages::first(&METADATA_PAGES, chunk.len().div_ceil(PAGE_BYTES));
            self.store_bytes(buffers, chunk);
            for (_, device) in targets.clone() {
                let at = device.older_end.body_page(device.pages, area_pages) + first;
                task.start(device.disk, IoKind::WriteDurable, at, buffers);
            }
            failures |= task.wait_io().await;
        }
        // Headers go last: an old one at the front alone tells where a grown member's back area is.
        for (member, device) in targets.filter(|(_, device)| !failures.has(device.disk)) {
            self.start_header(task, writer, floor, member, &device);
            let at = device.older_end.spare_header_page(device.pages, area_pages);
            task.start(
                device.disk,
                IoKind::WriteDurable,
                at,
                pages::of_disk(&HEADERS, device.disk),
            );
        }
        failures | task.wait_io().await
    }

    /// Starts to write the header of the writer's generation to the older end of `device`, which
    /// must hold the writer's body.
    #[inline(never)]
    pub(super) fn start_header(
        &self,
        task: Task<'_, H>,
        writer: &MetadataWriter,
        floor: u64,
        member: u64,
        device: &Device,
    ) {
        invariant!(&self.host, floor <= writer.generation(), "the floor is a past generation");
        let pages = pages::of_disk(&HEADERS, device.disk);
        self.store_bytes(
            pages,
            &writer.header(self.id, member, floor, device.pages, self.frame.area_pages),
        );
        task.start(
            device.disk,
            IoKind::WriteDurable,
            device.older_end.header_page(device.pages),
            pages,
        );
    }

    /// Copies `bytes` to `pages`, with zeroes after them.
    fn store_bytes(&self, pages: &[PageId], bytes: &[u8]) {
        invariant!(
            &self.host,
            bytes.len() <= pages.len() * PAGE_BYTES,
            "metadata fits in its pages"
        );
        for (&page, bytes) in pages.iter().zip(bytes.chunks(PAGE_BYTES)) {
            self.host.xor(&[page, 0]);
            self.host.store(page, 0, bytes);
        }
    }
}

/// Dates the absence of newly failed members, and encodes the roster. Gives the disks that it counts
/// on: all must take it, even one that is evicted meanwhile, or the floor would pass that by.
fn snapshot(members: &mut Members, writer: &mut MetadataWriter) -> DiskSet {
    members.date_absences(writer.absence());
    writer.set_roster(members.roster());
    members.disks_where(|state| state != SeatState::Failed)
}
