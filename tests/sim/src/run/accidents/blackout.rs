// SPDX-License-Identifier: GPL-2.0
//! More of a stripe fails reads than the code tolerates, and later reads again.

use super::super::users::Appetite;
use super::super::Run;
use super::PATIENCE_MS;
use crate::atlas::{Atlas, Slice};
use crate::model::Pages;
use ecraid_engine::bits::bit;
use ecraid_engine::host::DiskMask;
use std::collections::BTreeSet;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Job {
    None,
    Scrub,
    Rebuild,
    Replace,
    Reshape,
}

/// Pages of the array.
#[derive(Default)]
struct Damage {
    /// Those whose own cell cannot be read.
    erased: Pages,
    /// Those of them that the rest does not give.
    beyond_repair: Pages,
    /// Those of them that lay on a member that is missing, or that leaves.
    missing: Pages,
}

impl Run {
    pub(super) fn suffer_blackout(&mut self) {
        let atlas = Atlas::of(&self.machine);
        let slices = self.pick_slices(&atlas);
        self.settle_in("journal");
        let job =
            self.random.pick(&[Job::None, Job::Scrub, Job::Rebuild, Job::Replace, Job::Reshape]);
        let is_degraded = job == Job::Rebuild || job == Job::None && self.random.one_in(2);
        let gone = if is_degraded { self.pick_tolerated() } else { 0 };
        self.fail_all(gone);
        let replaced = if job == Job::Replace { self.pick_members(1) } else { 0 };
        let mut damage = Damage::default();
        slices
            .into_iter()
            .for_each(|slice| self.black_out(&atlas, slice, gone, replaced, &mut damage));
        // A reshape changes the equations under the unreadable pages.
        let may_fail = if job == Job::Reshape { &damage.erased } else { &damage.beyond_repair };
        self.accident().may_fail = may_fail.clone();
        self.accident().may_refuse =
            if is_degraded { damage.missing.clone() } else { Pages::new() };
        self.note("passing faults beyond tolerance", gone);
        self.start_in_blackout(job, gone | replaced);
        let appetite = self.random.pick(&[Appetite::Reads, Appetite::Pages, Appetite::Anything]);
        self.live_on(appetite);
        self.machine.run_until("a job", |machine| {
            machine.is_idle() && machine.status().job.is_none_or(|job| job.blocked.is_some())
        });
        self.read_pages(&damage.erased);
        self.take_stock();
        if !self.lost_pages().is_empty() {
            self.count("lost ranges checked against the equations");
        }

        self.restore_all();
        self.accident().may_refuse.clear();
        self.machine.wait(PATIENCE_MS);
        self.machine.finish_jobs();
        self.take_stock();
        match gone == 0 && self.random.one_in(2) {
            true => _ = self.scrub("scrub repair"),
            false => self.read_pages(&damage.erased),
        }
        // A write changes the parity that a missing cell hung on, or leaves part of a page unknown.
        // One that a crash cuts short may have replaced a dark page, and not yet taken it off the list.
        self.accident().may_fail = match appetite {
            Appetite::Reads => Pages::new(),
            Appetite::Pages => &damage.missing | &(may_fail & &self.accident().cut),
            Appetite::Anything => may_fail.clone(),
        };
        self.read_pages(&damage.erased);
        self.take_stock();
    }

    fn black_out(
        &mut self,
        atlas: &Atlas,
        slice: Slice,
        gone: DiskMask,
        replaced: DiskMask,
        damage: &mut Damage,
    ) {
        let count = self.machine.status().tolerance + self.random.index(3);
        let (dark, rarity) = (self.pick_members(count), self.random.pick(&[1, 1, 2, 4]));
        let mut erased = BTreeSet::new();
        let stored = atlas.stored_cells(slice);
        for cell in atlas.cells(slice) {
            let (disk, page) = atlas.spot(slice, cell);
            if dark & bit(disk) != 0 && stored.contains(&cell) && self.random.one_in(rarity) {
                self.machine.world().disk(disk).faults.bad_pages.insert(page, true);
                self.machine
                    .world()
                    .trace(1, format_args!("d{disk} page {page} is dark: {slice:?}"));
            } else if gone & bit(disk) == 0 {
                continue;
            }
            erased.insert(cell);
        }
        damage.erased.extend(erased.iter().filter_map(|&cell| atlas.address(slice, cell)));
        for cell in atlas.beyond_repair(&erased) {
            let page = atlas.address(slice, cell);
            damage.beyond_repair.extend(page);
            damage
                .missing
                .extend(page.filter(|_| (gone | replaced) & bit(atlas.spot(slice, cell).0) != 0));
        }
    }

    fn start_in_blackout(&mut self, job: Job, gone: DiskMask) {
        match job {
            Job::None => {}
            Job::Scrub => {
                let line =
                    self.random.pick(&["scrub", "scrub repair", "scrub repair recompute_parity"]);
                self.order(line);
            }
            Job::Rebuild => _ = self.rebuild(gone),
            Job::Replace => {
                let (old, new) = (gone.trailing_zeros(), self.new_disk());
                self.order(&format!("replace d{old} d{new}"));
            }
            Job::Reshape => self.reshape().into_iter().for_each(|line| self.begin_command(line)),
        }
    }
}
