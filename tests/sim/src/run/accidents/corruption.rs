// SPDX-License-Identifier: GPL-2.0
//! Pages change in silence on an array with checksums. No read may be wrong, however many members
//! are, and reads may fail only where that is more than the code tolerates.

use super::super::users::Appetite;
use super::super::Run;
use super::ids;
use crate::atlas::{Atlas, Slice};
use ecraid_engine::host::DiskMask;

impl Run {
    pub(super) fn suffer_corruption(&mut self) {
        let atlas = Atlas::of(&self.machine);
        let slices = self.pick_slices(&atlas);
        self.settle_in("journal");
        let tolerance = self.machine.status().tolerance;
        let is_beyond = self.random.one_in(3);
        let (mut guilty, mut stripes) = (0, 0);
        for &slice in slices.iter().filter(|&&slice| !is_beyond || atlas.is_full(slice)) {
            let count = 1 + self.random.index(tolerance) + if is_beyond { tolerance } else { 0 };
            let disks = self.pick_members(count);
            stripes += u64::from(self.corrupt(&atlas, slice, disks));
            guilty |= disks;
            if is_beyond {
                self.accident().may_fail.extend(atlas.addresses(slice));
                self.accident().may_refuse.extend(atlas.addresses(slice));
            }
        }
        if is_beyond {
            self.note("corruptions beyond tolerance", guilty);
            self.live_on(Appetite::Anything);
        } else if self.random.one_in(2) {
            self.note("corruptions that a scrub names", guilty);
            let tally = self.scrub("scrub");
            assert_eq!((tally.mismatches, tally.unexplained), (stripes, 0), "the scrub is wrong");
            assert_eq!(self.suspects() & !guilty, 0, "a sound member is blamed");
        } else if let Some(line) = self.reshape().filter(|line| line.contains("restripe")) {
            self.note("corruptions that meet a reshape with checksums", guilty);
            // The dry run does not know whether there is room to move the checksums.
            self.begin_command(line);
            self.drain();
            self.live_on(Appetite::Anything);
            self.machine.finish_jobs();
            self.take_stock();
        }
        let tally = self.scrub("scrub repair");
        assert!(is_beyond || tally.mismatches == tally.repaired, "a repair leaves {tally:?}");
    }

    /// Spoils some pages that `disks` have in `slice`. Tells whether there were any.
    fn corrupt(&mut self, atlas: &Atlas, slice: Slice, disks: DiskMask) -> bool {
        let mut is_spoilt = false;
        for id in ids(disks) {
            let spots = atlas.stored_cells(slice).into_iter().map(|cell| atlas.spot(slice, cell));
            let pages: Vec<_> = spots.filter(|&(disk, _)| disk == id).map(|spot| spot.1).collect();
            let mut world = self.machine.world();
            for _ in 0..self.random.spread(2 * pages.len() as u64 + 1).min(2 * pages.len() as u64) {
                let page = self.random.pick(&pages);
                let mut content = world.disk(id).peek(page);
                content[self.random.index(8)] ^= self.random.word();
                world.disk(id).poke(page, content);
                is_spoilt = true;
            }
        }
        is_spoilt
    }
}
