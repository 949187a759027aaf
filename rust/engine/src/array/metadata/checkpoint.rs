// SPDX-License-Identifier: GPL-2.0
//! Owns the order of a checkpoint: the journal's batches are applied, the members flushed, and then
//! the written maps, the journal's tail and the jobs' cursors are saved.

use super::writer::MetadataWriter;
use super::Metadata;
use crate::array::state::maps::{store_census, StoredMap};
use crate::array::Outcome;
use crate::format::Checkpoint;
use crate::host::Host;
use crate::ids::Set;
use crate::pages::{self, CHUNK_PAGES, MAP_STAGING_PAGES};
use crate::sync::Task;

/// Where in the checkpoint's sector the flush log's tail lies.
pub const FLUSH_TAIL_WORD: usize = 56;

impl<H: Host> Metadata<H> {
    /// Makes all work so far durable, and frees the journal of every batch that was sealed by now.
    pub async fn checkpoint(&self, task: Task<'_, H>) -> Outcome {
        let _guard = self.checkpointing.lock(task).await;
        self.activate();
        // Read before the tail, so that no batch older than a cursor is replayed behind it.
        let mut progress = self.progress.snapshot();
        progress.log_tail = self.journal.applied(task).await;
        // Read after the tail, as the batches before that may have moved it.
        progress.reshape = self.progress.reshape();
        let outcome = self.save_checkpoint(task, &progress).await;
        self.journal.free_up_to(&self.host, outcome.map(|()| progress.log_tail));
        outcome
    }

    async fn save_checkpoint(&self, task: Task<'_, H>, progress: &Checkpoint) -> Outcome {
        // Read before the flush and the written maps, which make the epochs before it needless.
        let flush_tail = self.flush_tail.get();
        let mut writer = self.lock_writer(task).await;
        if self.grown_disks().any() {
            self.change(|_| ());
        }
        apart!(self.commit(task, &mut writer))?;
        // A reshape, a failed replacement or a crash may leave marks that no member needs.
        if self.members.with(|members| members.is_whole() && members.is_committed()) {
            self.maps.changed.clear();
        }
        let (view, map_changes) = (self.view(), self.sync_requests.map_changes());
        let mut flushed = false;
        for side in view.sides() {
            flushed |= self.save_written(task, &mut writer, &side.written).await?;
        }
        if flushed {
            // Sectors that are newer than the checkpoint count as used, and would hide a lost one.
            self.maps.checkpoint.mark_unsaved(0);
        } else {
            self.flush_members(task, &mut writer).await?;
        }
        self.stage_checkpoint(progress, flush_tail);
        self.write_checkpoint(task, &mut writer).await;
        apart!(self.commit(task, &mut writer))?;
        self.sync_requests.set_saved_map_changes(map_changes);
        self.progress.set_saved(progress);
        Ok(())
    }

    #[inline(never)]
    fn stage_checkpoint(&self, progress: &Checkpoint, flush_tail: u64) {
        let mut payload = progress.encode();
        payload.get_mut(FLUSH_TAIL_WORD).into_iter().for_each(|word| *word = flush_tail);
        for side in self.view().sides() {
            store_census(&mut payload, &side.layout, side.written.saved_sectors());
        }
        self.maps.checkpoint.set_payload(&payload);
    }

    /// Writes the checkpoint to each end in turn. If data was written since the floor last rose,
    /// the headers go with it and raise the floor, so that an earlier copy of a member is stale.
    async fn write_checkpoint(&self, task: Task<'_, H>, writer: &mut MetadataWriter) {
        let (map, page) = (&self.maps.checkpoint, pages::first(&MAP_STAGING_PAGES, 1));
        let is_unsaved = map.take_unsaved(0).is_some();
        let version = writer.next_version();
        page.iter().for_each(|&page| map.seal_page(&self.host, 0, version, page));
        // Only members that the recorded roster leaves out may be left below the floor.
        let disks = self
            .members
            .with(|members| members.is_committed().then_some(members.access().writable_disks));
        let mut disks = disks.filter(|_| !writer.since_floor().is_empty()).unwrap_or_default();
        let floors @ [_, floor] = writer.next_floors();
        for (end, floor) in map.ends().into_iter().zip(floors) {
            if disks.any() {
                writer.next_generation();
            }
            for (member, device) in self.seated(disks) {
                self.start_header(task, writer, floor, member, &device);
            }
            // At the front it lies right after the header, so this order saves a turn of the disk.
            if is_unsaved {
                self.start_map_writes(task, map, end, 0, page);
            }
            if !self.end_round(disks, task.wait_io().await) {
                disks = Set::EMPTY;
            }
        }
        if disks.any() {
            writer.raise_floor(floor);
        }
    }

    /// A set bit vouches for its stripe, so pages are copied, then the members flushed, and only
    /// then the copies written. Tells whether there were any.
    async fn save_written(
        &self,
        task: Task<'_, H>,
        writer: &mut MetadataWriter,
        map: &StoredMap,
    ) -> Outcome<bool> {
        let mut numbers = [0u16; CHUNK_PAGES];
        let mut next = 0;
        loop {
            let (version, mut count) = (writer.next_version(), 0);
            for (number, &stage) in numbers.iter_mut().zip(&MAP_STAGING_PAGES) {
                let Some(page) = map.take_unsaved(next) else { break };
                map.save_page(&self.host, page, version, stage);
                (*number, next, count) = (page as u16, page + 1, count + 1);
            }
            if count == 0 {
                return Ok(next > 0);
            }
            self.flush_members(task, writer).await?;
            for end in map.ends() {
                for (&number, stage) in numbers.iter().zip(&MAP_STAGING_PAGES).take(count) {
                    self.start_map_writes(
                        task,
                        map,
                        end,
                        number.into(),
                        core::slice::from_ref(stage),
                    );
                }
                self.evict(task.wait_io().await, "failed a write");
            }
        }
    }
}
