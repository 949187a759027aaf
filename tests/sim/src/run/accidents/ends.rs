// SPDX-License-Identifier: GPL-2.0
//! Another program overwrites the start or the end of members while the array is stopped.

use super::super::users::Appetite;
use super::super::Run;
use super::ids;
use crate::atlas::Atlas;
use crate::content::garbage;
use ecraid_engine::control::MemberState;
use ecraid_engine::format::{End, Frame};
use ecraid_engine::host::DiskId;

const MIB_PAGES: u64 = 256;

impl Run {
    pub(super) fn lose_ends(&mut self) {
        let (frame, tolerance) =
            (Atlas::of(&self.machine).frame(), self.machine.status().tolerance);
        self.settle_in("journal");
        self.bustle(Appetite::Anything);
        let (victim, hits_all) = (self.pick_members(1), self.random.one_in(3));
        if hits_all {
            // A commit that is cut leaves one end, and that must not be the one that goes.
            self.drain();
            self.machine.run_until("work", |machine| machine.is_idle());
        }
        let is_clean = self.random.one_in(2);
        match is_clean {
            true => self.stop_cleanly(),
            false => self.crash(),
        }
        let end = if hits_all { End::Front } else { self.random.pick(&End::BOTH) };
        if hits_all {
            self.note("starts with the first MiB of every member lost", self.attached);
            ids(self.attached).for_each(|disk| self.overwrite(disk, end, MIB_PAGES));
        }
        // Among members that are all suspect, one parity cannot tell which is wrong.
        if hits_all && tolerance < 2 {
            self.boot_without_ends(hits_all && !is_clean);
            return self.live_on(Appetite::Anything);
        }
        let (disk, pages) = (victim.trailing_zeros() as DiskId, self.pick_depth(frame, end));
        self.overwrite(disk, end, pages);
        self.note("members with an end overwritten", victim);
        self.boot_without_ends(hits_all && !is_clean);
        let status = self.machine.status();
        let is_unverified = |one: &ecraid_engine::control::MemberStatus| {
            one.unverified && one.device.is_some_and(|(id, _)| id == disk)
        };
        let is_trusted = self.state(disk) == Some(MemberState::Active)
            && !status.members.iter().any(is_unverified);
        let is_evident = is_clean || pages >= frame.area_pages.into();
        assert!(!is_evident || !is_trusted, "d{disk} is trusted: {}", status.json());
        self.live_on(Appetite::Anything);
    }

    /// Writes that only the flush log had may be gone with it, but not in silence.
    fn boot_without_ends(&mut self, lacks_flush_log: bool) {
        self.boot(false);
        if lacks_flush_log && !self.machine.status().doubtful_sectors.is_empty() {
            let changed = self.accident().changed.clone();
            self.model.exposed.extend(changed.into_iter().flatten());
        }
    }

    fn pick_depth(&mut self, frame: Frame, end: End) -> u64 {
        let metadata = if end == End::Front { frame.data_page() } else { frame.area_pages.into() };
        match self.random.one_in(4) {
            true => self.random.spread(metadata),
            false => metadata + self.random.spread(1100),
        }
    }

    fn overwrite(&mut self, id: DiskId, end: End, pages: u64) {
        let (mut world, noise) = (self.machine.world(), self.random.word());
        world.trace(1, format_args!("d{id} loses {pages} pages at its {end:?}"));
        let disk = world.disk(id);
        let first = end.first_page(disk.pages, pages as u32);
        for page in first..first + pages {
            disk.poke(page, if noise % 2 == 0 { [0; 8] } else { garbage(noise ^ page) });
        }
    }
}
