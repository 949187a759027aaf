// SPDX-License-Identifier: GPL-2.0
//! Owns the reading of the checkpoint and the maps at a start, and the rules for sectors that have no
//! valid copy. Nothing is guessed: what takes their place errs on the safe side, or needs force.

use crate::array::metadata::checkpoint::FLUSH_TAIL_WORD;
use crate::array::state::maps::{load_census, StoredMap, MAP_PAGE_SECTORS};
use crate::array::state::members::device::Device;
use crate::array::state::members::Members;
use crate::array::state::view::LayoutState;
use crate::array::Admin;
use crate::bits::Bits;
use crate::ensure;
use crate::error::Result;
use crate::format::{Checkpoint, End, MapKind, Seal};
use crate::host::{Host, PageId, SECTOR_BYTES};
use crate::list::{self, List};
use crate::pages::{self, CHUNK_PAGES, METADATA_PAGES, ZEROES};
use crate::sync::Task;

/// What a start must know of the maps that it has read.
#[derive(Default)]
pub struct Loaded {
    /// Whether any copy is damaged or behind.
    pub needs_repair: bool,
    /// Whether the journal's tail is unknown.
    pub lacks_checkpoint: bool,
}

/// The copies of one sector.
#[derive(Clone, Copy, Default)]
struct Copies {
    /// The highest version, or 0 if none is valid.
    version: u64,
    /// How many are valid, at the front and at the back.
    valid: [u8; 2],
    /// Whether one was looked at, and whether one is blank or looks like a sector of another map.
    is_seen: bool,
    may_be_unwritten: bool,
}

/// The copies of a whole map.
struct Census {
    highest: u64,
    /// The sectors that have no valid copy.
    missing: Bits,
    /// Whether one of them is noise in every copy, or cannot be read in any.
    has_noise: bool,
    has_unread: bool,
    /// The sectors that hold a bit, or that were emptied after the checkpoint.
    used: u64,
}

impl<H: Host> Admin<H> {
    pub async fn load_maps(&self, task: Task<'_, H>, force: bool) -> Result<Loaded> {
        let (view, mut loaded) = (self.view(), Loaded::default());
        let (mut highest, mut checkpoint_version) = (0, 0);
        let exist = self.members.with(|members| members.roster().maps_exist);
        for map in self.maps.stored() {
            let census = self.load_map(task, map, u64::MAX).await?;
            let is_lost = census.has_noise || exist && !census.missing.is_empty();
            if map.kind == MapKind::Checkpoint {
                (checkpoint_version, loaded.lacks_checkpoint) = (census.highest, is_lost);
            } else if is_lost {
                // Taking every region as being written, or as changed, only costs time.
                census.missing.iter().for_each(|sector| map.fill_sector(sector));
            }
            highest = highest.max(census.highest);
            loaded.needs_repair |= map.has_unsaved() || is_lost;
        }
        self.adopt_checkpoint(loaded.lacks_checkpoint, force)?;
        for side in view.sides() {
            let mut census = self.load_map(task, &side.written, checkpoint_version).await?;
            // Earlier accidents may have left noise in unused sectors, so it counts only for want
            // of the checkpoint's count.
            census.has_noise &= !exist || loaded.lacks_checkpoint;
            self.judge_written(side, &census, force)?;
            highest = highest.max(census.highest);
            loaded.needs_repair |= side.written.has_unsaved();
        }
        self.lock_writer(task).await.start_versions_after(highest);
        Ok(loaded)
    }

    #[inline(never)]
    fn adopt_checkpoint(&self, is_lost: bool, force: bool) -> Result<()> {
        if is_lost {
            ensure!(
                self.view().next.is_none(),
                Io,
                "the checkpoint is damaged",
                "no copy says how far the reshape has come, so the data cannot be found"
            );
            ensure!(
                force || !self.is_dirty(),
                Io,
                "the checkpoint is damaged",
                "no copy says which part of the log counts; force the start to go without the last writes"
            );
            self.warn(format_args!("the checkpoint is damaged; jobs start anew"));
            self.maps.checkpoint.mark_unsaved(0);
        }
        let checkpoint = Checkpoint::decode(&self.maps.checkpoint.payload(0))?;
        self.progress.resume(&checkpoint);
        self.flush_tail.set(self.maps.checkpoint.word(FLUSH_TAIL_WORD));
        Ok(())
    }

    /// A sector that was never written has no valid copy either, so the checkpoint counts those in use.
    #[inline(never)]
    fn judge_written(&self, side: &LayoutState, census: &Census, force: bool) -> Result<()> {
        let is_short = census.used < load_census(&self.maps.checkpoint, &side.layout);
        if census.missing.is_empty() || !is_short && !census.has_noise {
            return Ok(());
        }
        ensure!(
            force,
            Io,
            "the map of written stripes is damaged",
            "data would read as zeroes; force the start to take those stripes as written, then scrub"
        );
        census.missing.iter().for_each(|sector| side.written.fill_sector(sector));
        self.change(Members::doubt_checksums);
        Ok(self.doubt_everything("the map of written stripes is damaged")?)
    }

    /// Reads `map` from the members in use. Pages whose copies differ become unsaved.
    async fn load_map(&self, task: Task<'_, H>, map: &StoredMap, since: u64) -> Result<Census> {
        let disks = self.writable_disks();
        let missing = Bits::new(map.sectors())?;
        let mut census =
            Census { highest: 0, missing, has_noise: false, has_unread: false, used: 0 };
        let mut copies: List<Copies> =
            list::filled(CHUNK_PAGES * MAP_PAGE_SECTORS, Copies::default())?;
        let mut valid = [0; 2];
        for first in (0..map.pages()).step_by(CHUNK_PAGES) {
            let buffers = pages::first(&METADATA_PAGES, map.pages() - first);
            copies.fill(Copies::default());
            for device in disks.iter().filter_map(|disk| self.device(disk)) {
                for end in End::BOTH {
                    let at = self.frame.map_page(map.kind, end, device.back_pages) + first as u64;
                    let is_read = task.read(device.disk, at, buffers).await;
                    for ((page, at), (buffer, copies)) in (first..)
                        .zip(at..)
                        .zip(buffers.iter().zip(copies.chunks_mut(MAP_PAGE_SECTORS)))
                    {
                        if is_read
                            || task.read(device.disk, at, core::slice::from_ref(buffer)).await
                        {
                            self.merge_page(map, page, *buffer, (&device, end), copies);
                        } else {
                            map.mark_unsaved(page);
                        }
                    }
                }
            }
            for (page, copies) in (first..map.pages()).zip(copies.chunks(MAP_PAGE_SECTORS)) {
                self.count_page(map, page, copies, since, &mut census, &mut valid);
            }
        }
        ensure!(!census.has_unread, Io, "no member can read the array's maps");
        // The end that a cut has garbled, or that growth has moved, is written before the other.
        let [front, back] = valid;
        if front != back {
            map.set_first_end(if back < front { End::Back } else { End::Front });
        }
        Ok(census)
    }

    #[inline(never)]
    fn merge_page(
        &self,
        map: &StoredMap,
        page: usize,
        from: PageId,
        (device, end): (&Device, End),
        copies: &mut [Copies],
    ) {
        let is_blank = self.host.is_zero(from);
        let mut sector = [0; SECTOR_BYTES];
        for (number, copies) in (page * MAP_PAGE_SECTORS..map.sectors()).zip(copies) {
            let was_seen = core::mem::replace(&mut copies.is_seen, true);
            if is_blank && copies.version == 0 {
                copies.may_be_unwritten = true;
                continue;
            }
            self.host.load(from, number % MAP_PAGE_SECTORS * SECTOR_BYTES, &mut sector);
            let (version, differs) = map.merge_sector(number, &sector, copies.version);
            let has_moved = version > 0 && end == End::Back && device.back_pages != device.pages;
            if was_seen && differs || has_moved {
                map.mark_unsaved(page);
            }
            copies.version = copies.version.max(version);
            copies.may_be_unwritten |= Seal::is_plausible(&sector);
            let [front, back] = &mut copies.valid;
            *(if end == End::Front { front } else { back }) += u8::from(version > 0 && !has_moved);
        }
    }

    fn count_page(
        &self,
        map: &StoredMap,
        page: usize,
        copies: &[Copies],
        since: u64,
        census: &mut Census,
        valid: &mut [u64; 2],
    ) {
        // Only small areas are zeroed whole when they are made. Larger ones start out as noise.
        let was_wiped = self.frame.area_pages as usize <= ZEROES.len();
        let members = self.writable_disks().len() as u8;
        let mut saved = 0;
        for (number, copies) in (page * MAP_PAGE_SECTORS..map.sectors()).zip(copies) {
            let has_bits = !map.is_sector_empty(number);
            saved += u64::from(has_bits);
            census.used += u64::from(has_bits || copies.version > since);
            census.highest = census.highest.max(copies.version);
            census.has_unread |= !copies.is_seen;
            valid.iter_mut().zip(copies.valid).for_each(|(all, here)| *all += u64::from(here));
            if copies.version == 0 {
                census.missing.insert(number);
                census.has_noise |= was_wiped && !copies.may_be_unwritten;
            } else if copies.valid != [members; 2] && !matches!(map.kind, MapKind::Written(_)) {
                map.mark_unsaved(page);
            }
        }
        map.set_saved_sectors(page, saved);
    }
}
