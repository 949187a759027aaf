// SPDX-License-Identifier: GPL-2.0
//! Owns the order in which a map goes to the members. A cut may garble every sector that is being
//! written, so one end of all members is written first, and then the other.

use super::writer::MetadataWriter;
use super::Metadata;
use crate::array::state::maps::{StoredMap, MAP_PAGE_SECTORS};
use crate::array::state::members::device::Device;
use crate::array::state::members::Members;
use crate::array::state::view::LayoutView;
use crate::array::Outcome;
use crate::bits::{bit, ones};
use crate::format::End;
use crate::host::{Host, IoKind, PageId, SECTOR_BYTES};
use crate::ids::{DiskSet, Set};
use crate::pages::{self, CHUNK_PAGES, METADATA_PAGES};
use crate::sync::Task;

impl<H: Host> Metadata<H> {
    /// Starts to write `pages`, which hold `map` from its page `first` on, to `end` of `device`.
    fn start_map_write(
        &self,
        task: Task<'_, H>,
        device: &Device,
        map: &StoredMap,
        end: End,
        first: usize,
        pages: &[PageId],
    ) {
        let sectors = map
            .sectors()
            .saturating_sub((first + pages.len()).saturating_sub(1) * MAP_PAGE_SECTORS);
        let last_bytes =
            (sectors.min(MAP_PAGE_SECTORS) * SECTOR_BYTES).next_multiple_of(device.write_bytes);
        let at = self.frame.map_page(map.kind, end, device.pages) + first as u64;
        task.start_bytes(device.disk, IoKind::WriteDurable, at, pages, last_bytes);
    }

    /// Starts to write the same to every member in use.
    pub(super) fn start_map_writes(
        &self,
        task: Task<'_, H>,
        map: &StoredMap,
        end: End,
        first: usize,
        pages: &[PageId],
    ) {
        let disks = self.writable_disks();
        for device in disks.iter().filter_map(|disk| self.device(disk)) {
            self.start_map_write(task, &device, map, end, first, pages);
        }
    }

    /// Makes the unsaved pages of a small map durable, and evicts members that fail to take them.
    pub async fn save_map(&self, task: Task<'_, H>, writer: &mut MetadataWriter, map: &StoredMap) {
        let version = writer.next_version();
        let unsaved =
            core::iter::successors(map.take_unsaved(0), |&page| map.take_unsaved(page + 1));
        let mut sealed = 0;
        invariant!(
            &self.host,
            map.pages() <= METADATA_PAGES.len(),
            "a small map fits in the fixed pages"
        );
        for (page, &buffer) in unsaved.filter_map(|page| Some((page, METADATA_PAGES.get(page)?))) {
            map.seal_page(&self.host, page, version, buffer);
            sealed |= bit(page);
        }
        for end in map.ends() {
            for (page, buffer) in
                ones(sealed).filter_map(|page| Some((page, METADATA_PAGES.get(page..=page)?)))
            {
                self.start_map_writes(task, map, end, page, buffer);
            }
            self.evict(task.wait_io().await, "failed a write");
        }
    }

    /// Overwrites whatever `device` holds of `map`. Gives the failures.
    async fn copy_map(
        &self,
        task: Task<'_, H>,
        writer: &mut MetadataWriter,
        map: &StoredMap,
        device: &Device,
    ) -> DiskSet {
        let version = writer.next_version();
        for first in (0..map.pages()).step_by(CHUNK_PAGES) {
            let buffers = pages::first(&METADATA_PAGES, map.pages() - first);
            (first..)
                .zip(buffers)
                .for_each(|(page, &buffer)| map.seal_page(&self.host, page, version, buffer));
            for end in map.ends() {
                self.start_map_write(task, device, map, end, first, buffers);
                let failures = task.wait_io().await;
                if failures.any() {
                    return failures;
                }
            }
        }
        Set::EMPTY
    }

    /// The same for every map. Gives the failures.
    pub async fn copy_maps(
        &self,
        task: Task<'_, H>,
        writer: &mut MetadataWriter,
        view: &LayoutView,
        device: &Device,
    ) -> DiskSet {
        let mut failures = Set::EMPTY;

        for side in view.sides() {
            failures |= self.copy_map(task, writer, &side.written, device).await;
        }
        // Last, so that the checkpoint is newer than the sectors that it counts.
        for map in self.maps.stored() {
            failures |= self.copy_map(task, writer, map, device).await;
        }
        failures
    }

    /// Gives every sector of the checkpoint and the region maps a valid copy, so that later starts
    /// can tell one that is lost. It also saves the repairs that this start has found due.
    pub async fn complete_maps(&self, task: Task<'_, H>) -> Outcome {
        let mut writer = self.lock_writer(task).await;
        let exist = self.members.with(|members| members.roster().maps_exist);
        for map in self.maps.stored() {
            (0..map.pages()).filter(|_| !exist).for_each(|page| map.mark_unsaved(page));
            self.save_map(task, &mut writer, map).await;
        }
        if !exist {
            self.change(Members::note_maps_exist);
        }
        self.commit(task, &mut writer).await
    }
}
