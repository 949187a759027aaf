// SPDX-License-Identifier: GPL-2.0
//! Members are away for a while. They must catch up on what they missed, and on no more.

use super::super::users::Appetite;
use super::super::Run;
use super::ids;
use crate::atlas::Atlas;
use crate::model::Pages;
use ecraid_engine::bits::bit;
use ecraid_engine::control::MemberState;
use ecraid_engine::host::DiskMask;
use std::collections::BTreeSet;

impl Run {
    pub(super) fn suffer_absence(&mut self) {
        let atlas = Atlas::of(&self.machine);
        let slices = self.pick_slices(&atlas);
        self.settle_in("journal");
        self.machine.world().history = Some(Vec::new());
        let (gone, appetite) =
            (self.pick_tolerated(), self.random.pick(&[Appetite::Reads, Appetite::Anything]));
        self.bustle(appetite);
        self.send_away(gone);
        self.live_on(appetite);
        let is_in_step = self.accident().changed.is_empty();
        if is_in_step && self.random.one_in(3) {
            return self.lose_another(gone);
        }
        self.order("pause");
        self.take_back(gone);
        if is_in_step {
            // With no other redundancy left, only those that catch up can stand in for it.
            let slice = *slices.first().expect("a slice");
            let (disk, page) = atlas.spot(slice, self.random.pick(&atlas.stored_cells(slice)));
            if gone & bit(disk) == 0 {
                self.machine.world().disk(disk).faults.bad_pages.insert(page, true);
                self.note("bad pages beside members that catch up", bit(disk));
                self.read_pages(&atlas.addresses(slice).collect::<Pages>());
            }
        }
        self.order("resume");
        self.machine.finish_jobs();
        self.check_catch_up(&atlas, gone);
    }

    fn send_away(&mut self, gone: DiskMask) {
        self.note("absences", gone);
        match self.random.below(3) {
            0 => self.fail_all(gone),
            1 => ids(gone).for_each(|disk| self.machine.world().pull(disk)),
            _ => {
                self.stop();
                ids(gone).for_each(|disk| self.machine.world().pull(disk));
                self.boot(false);
            }
        }
    }

    fn take_back(&mut self, gone: DiskMask) {
        self.restore_all();
        for disk in ids(gone) {
            self.machine.world().log.clear();
            self.order(&format!("add d{disk}"));
            let catches_up =
                self.machine.world().log.iter().any(|line| line.contains("catches up"));
            assert!(catches_up, "d{disk} could catch up, and is rebuilt whole");
            self.count("members that catch up");
        }
    }

    /// Those that were away were written only in regions where the others were.
    fn check_catch_up(&mut self, atlas: &Atlas, gone: DiskMask) {
        let (frame, layout) = (atlas.frame(), atlas.layout());
        let history = self.machine.world().history.take().expect("a history");
        let rows = |disks: DiskMask| {
            let writes = history.iter().filter(move |(disk, _)| disks & bit(*disk) != 0);
            let pages = writes.flat_map(|(_, pages)| pages.clone());
            pages
                .filter_map(|page| page.checked_sub(frame.data_page()))
                .filter(|&row| row < layout.rows())
        };
        // A stripe is filled whole if any of its rows is in a changed region.
        let strip =
            u64::from(if layout.is_appended() { layout.slot_pages } else { layout.strip_pages() });
        let near =
            |row: u64| (row.saturating_sub(strip)..=row + strip).map(|row| frame.region(row));
        let changed = self.accident().changed.clone().into_iter().flatten();
        let changed = changed.map(|page| layout.first_row(atlas.locate(page).0.stripe));
        let starts: BTreeSet<_> = changed.chain(rows(!gone)).collect();
        // A page of checksums that they missed counts for all the rows that it covers.
        let leaf = 126 * (8u64.div_ceil(atlas.code().columns() as u64) + 1);
        let leaf = if self.machine.status().checksums { leaf } else { 0 };
        let starts =
            starts.into_iter().flat_map(|row| (row.saturating_sub(leaf)..=row + leaf).step_by(63));
        let regions: BTreeSet<_> = starts.flat_map(near).collect();
        let needless = rows(gone).find(|&row| !near(row).any(|region| regions.contains(&region)));
        assert_eq!(needless, None, "a member catches up on a row that never changed");
    }

    /// One member too many is missing at a start, but those that left have missed nothing.
    fn lose_another(&mut self, gone: DiskMask) {
        self.machine.world().history = None;
        self.order("resume");
        let count = self.machine.status().failures_left + 1;
        let others = self.pick_members(count);
        self.stop();
        self.restore_all();
        ids(others).for_each(|disk| self.machine.world().pull(disk));
        self.note("starts that need members which had dropped out", gone);
        self.boot(false);
        assert!(ids(gone).any(|disk| self.state(disk) == Some(MemberState::Active)));
        self.live_on(Appetite::Anything);
    }
}
