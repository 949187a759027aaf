// SPDX-License-Identifier: GPL-2.0
//! A crash in `bitmap` mode, after which the resync lacks a page or whole members.

use super::super::users::Appetite;
use super::super::Run;
use super::ids;
use crate::atlas::{Atlas, Slice};
use crate::model::Pages;
use ecraid_engine::bits::bit;
use std::collections::BTreeSet;

impl Run {
    pub(super) fn crash_unlogged(&mut self) {
        let atlas = Atlas::of(&self.machine);
        let slices = self.pick_slices(&atlas);
        self.settle_in("bitmap");
        self.accident().changed.clear();
        self.write_something();
        self.bustle(Appetite::Anything);
        let torn = self.changed_slices(&atlas);
        match self.random.one_in(2) {
            true => self.resync_over_bad_pages(&atlas, &slices, &torn),
            false => self.force_start(&atlas, &torn),
        }
    }

    fn changed_slices(&mut self, atlas: &Atlas) -> BTreeSet<Slice> {
        let changed = self.accident().changed.clone().into_iter().flatten();
        changed.map(|page| atlas.locate(page).0).collect()
    }

    /// Only a page that a spare parity cannot vouch for may fail, and only while it is unreadable.
    fn resync_over_bad_pages(
        &mut self,
        atlas: &Atlas,
        slices: &BTreeSet<Slice>,
        torn: &BTreeSet<Slice>,
    ) {
        let (tolerance, mut unreadable) = (self.machine.status().tolerance, Pages::new());
        self.crash();
        for &slice in slices {
            let cell = self.random.pick(&atlas.stored_cells(slice));
            let ((disk, page), address) = (atlas.spot(slice, cell), atlas.address(slice, cell));
            self.machine.world().disk(disk).faults.bad_pages.insert(page, true);
            self.machine.world().trace(1, format_args!("d{disk} page {page} is bad: {address:?}"));
            self.count("bad sectors in a resync");
            unreadable.extend(address);
            let is_vouched_for = tolerance > 1 && !torn.contains(&slice);
            self.accident().may_fail.extend(address.filter(|_| !is_vouched_for));
        }
        self.boot(false);
        let crashes = self.tally.all_crashes();
        self.live_on(Appetite::Pages);
        if self.tally.all_crashes() > crashes {
            // Another crash may have torn what was written since.
            let torn = self.changed_slices(atlas);
            let beside = unreadable.iter().filter(|&&page| torn.contains(&atlas.locate(page).0));
            self.accident().may_fail.extend(beside);
        }
        self.machine.finish_jobs();
        self.read_pages(&unreadable);
        self.take_stock();
        self.restore_all();
        self.read_pages(&unreadable);
        self.accident().may_fail.clear();
        self.take_stock();
    }

    /// Only what the missing members held of the stripes that were being written may be wrong.
    fn force_start(&mut self, atlas: &Atlas, torn: &BTreeSet<Slice>) {
        let gone = self.pick_tolerated();
        self.crash();
        ids(gone).for_each(|disk| self.machine.world().pull(disk));
        let Err(refusal) = self.try_boot(false, false) else { return self.read_all(&[]) };
        assert_eq!(refusal.summary, "the array is dirty and degraded");
        self.note("forced starts, dirty and degraded", gone);
        for &slice in torn {
            let missing =
                atlas.cells(slice).filter(|&cell| gone & bit(atlas.spot(slice, cell).0) != 0);
            self.model.exposed.extend(missing.filter_map(|cell| atlas.address(slice, cell)));
        }
        self.accident().may_fail = self.model.exposed.clone();
        self.try_boot(false, true).unwrap_or_else(|error| panic!("force fails: {error}"));
        self.live_on(Appetite::Anything);
    }
}
