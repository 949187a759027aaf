// SPDX-License-Identifier: GPL-2.0
//! Records in the log rot or fail reads between a crash and the next start.

use super::super::users::Appetite;
use super::super::Run;
use super::ids;
use crate::atlas::{Atlas, Slice};
use crate::content::garbage;
use ecraid_engine::bits::bit;
use ecraid_engine::format::Frame;
use ecraid_engine::host::{DiskId, DiskMask};
use std::collections::BTreeSet;
use std::ops::Range;

impl Run {
    pub(super) fn lose_records(&mut self) {
        let (atlas, tolerance) = (Atlas::of(&self.machine), self.machine.status().tolerance);
        self.pick_slices(&atlas);
        self.settle_in("journal");
        self.accident().changed.clear();
        self.machine.world().history = Some(Vec::new());
        self.bustle(Appetite::Anything);
        if self.random.one_in(2) {
            self.write_something();
            self.flush();
        }
        let missing = self.random.index(tolerance + 1);
        let (gone, active) = (self.pick_members(missing), self.attached);
        self.crash();
        ids(gone).for_each(|disk| self.machine.world().pull(disk));
        let history = self.machine.world().history.take().expect("a history");
        let count = 1 + self.random.index(tolerance + 1 - missing);
        let is_tolerated = missing + count <= tolerance;
        let (mut spoiled, records) = (0, records(&history, atlas.frame(), active & !gone));
        for (disk, pages) in records.into_iter().rev() {
            if (spoiled | bit(disk)).count_ones() as usize <= count && !self.random.one_in(3) {
                spoiled |= bit(disk);
                self.spoil_record(disk, pages, is_tolerated);
            }
        }
        if is_tolerated {
            self.note("logs damaged within tolerance", spoiled);
            self.boot(false);
        } else {
            self.note("logs damaged beyond tolerance", spoiled);
            self.start_without_records(&atlas);
        }
    }

    fn spoil_record(&mut self, id: DiskId, pages: Range<u64>, is_tolerated: bool) {
        let (mut world, page) = (self.machine.world(), self.random.within(pages.clone()));
        // If all trailers of a batch rot, nothing shows that there ever was one.
        let rots = self.random.one_in(2) && (is_tolerated || page + 1 < pages.end);
        world.trace(1, format_args!("d{id} page {page} of record {pages:?}, rots: {rots}"));
        match rots {
            true => world.disk(id).poke(page, garbage(self.random.word())),
            false => world.disk(id).tear(page, 0..8),
        }
    }

    /// The stripes that were being written may be wrong, but not in silence.
    fn start_without_records(&mut self, atlas: &Atlas) {
        let changed = self.accident().changed.clone().into_iter().flatten();
        let slices: BTreeSet<Slice> = changed.map(|page| atlas.locate(page).0).collect();
        self.model.exposed = slices.iter().flat_map(|&slice| atlas.addresses(slice)).collect();
        self.accident().may_fail = self.model.exposed.clone();
        if let Err(refusal) = self.try_boot(false, false) {
            assert!(refusal.to_string().contains("force"), "no way out is named: {refusal}");
            self.count("forced starts with a damaged log");
            self.try_boot(false, true).unwrap_or_else(|error| panic!("force fails: {error}"));
        }
        let wrong = self.find_wrong();
        self.check_in_doubt(&wrong);
    }
}

/// The writes to the logs of `disks`.
fn records(
    history: &[(DiskId, Range<u64>)],
    frame: Frame,
    disks: DiskMask,
) -> Vec<(DiskId, Range<u64>)> {
    let log = u64::from(frame.area_pages)..frame.data_page();
    let is_record = |(disk, pages): &&(DiskId, Range<u64>)| {
        disks & bit(*disk) != 0 && log.contains(&pages.start)
    };
    history.iter().filter(is_record).cloned().collect()
}
