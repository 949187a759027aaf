// SPDX-License-Identifier: GPL-2.0
//! Ways to damage the array on a rig, and to see what came of it.

use crate::rig::{Rig, MIB};
use ecraid_engine::control::MemberStatus;
use ecraid_engine::format::End;
use ecraid_engine::host::{DiskId, RequestKind};
use ecraid_sim::atlas::Atlas;
use ecraid_sim::content::{garbage, Page};
use std::ops::Range;

/// Longer than a write goes without a checkpoint, or a blocked job without a try.
pub const PATIENCE_MS: u64 = 11_000;

impl Rig {
    /// A full array of 6 that tolerates the loss of `parity` members, with nothing in its log.
    pub fn with_parity(parity: u8) -> Self {
        Self::settled(&format!("parity {parity}"))
    }

    /// The same without checksums, so that only parity can tell a wrong page.
    pub fn plain_with_parity(parity: u8) -> Self {
        Self::settled(&format!("parity {parity} checksums off"))
    }

    fn settled(options: &str) -> Self {
        let mut rig = Self::new(1, "crs", options, 6, 8 * MIB).filled();
        rig.restart(rig.all);
        rig
    }

    pub fn peek(&self, (disk, page): (DiskId, u64)) -> Page {
        self.machine.world().disk(disk).peek(page)
    }

    /// Fills a page with noise, and gives what it held.
    pub fn rot(&self, (disk, page): (DiskId, u64)) -> Page {
        let good = self.peek((disk, page));
        self.machine.world().disk(disk).poke(page, garbage(page << 8 | u64::from(disk)));
        good
    }

    /// Zeroes so many `pages` at one end of `disk`.
    pub fn wipe(&self, disk: DiskId, end: End, pages: u64) {
        let mut world = self.machine.world();
        let first = end.first_page(world.disk(disk).pages, pages as u32);
        (first..first + pages).for_each(|page| world.disk(disk).poke(page, [0; 8]));
    }

    /// A new disk that holds what `disk` does now.
    pub fn snapshot(&self, disk: DiskId) -> DiskId {
        let (id, copy) = (self.new_disk(), self.machine.world().disk(disk).clone());
        *self.machine.world().disk(id) = copy;
        id
    }

    pub fn end_faults(&self) {
        self.machine.world().disks.iter_mut().for_each(|disk| disk.faults = Default::default());
    }

    pub fn member(&self, disk: DiskId) -> MemberStatus {
        let status = self.status();
        let member = status.members.iter().find(|one| one.device.is_some_and(|(id, _)| id == disk));
        member.expect("a member").clone()
    }

    pub fn suspects(&self) -> Vec<DiskId> {
        let status = self.status();
        let suspects = status.members.iter().filter(|member| member.suspect);
        suspects.map(|member| member.device.unwrap().0).collect()
    }

    pub fn lost(&self) -> Vec<Range<u64>> {
        self.status().lost_sectors.to_vec()
    }

    pub fn in_doubt(&self) -> Vec<Range<u64>> {
        self.status().doubtful_sectors.to_vec()
    }

    pub fn can_read(&mut self, sectors: Range<u64>) -> bool {
        self.request(RequestKind::Read, sectors, &[]).is_some()
    }

    /// Checks all data but that in `ranges`.
    pub fn check_outside(&mut self, mut ranges: Vec<Range<u64>>) {
        ranges.sort_by_key(|range| range.start);
        let mut start = 0;
        for range in ranges {
            self.check_range(start..range.start.max(start));
            start = start.max(range.end);
        }
        self.check_range(start..self.size_sectors());
    }

    /// The sectors of a stripe. The first starts at 0.
    pub fn stripe_sectors(&self) -> u64 {
        u64::from(Atlas::of(&self.machine).layout().stripe_data_pages()) * 8
    }

    /// What each disk holds at `pages`.
    pub fn contents(&self, pages: Range<u64>) -> Vec<Vec<Page>> {
        let disks = &self.machine.world().disks;
        disks.iter().map(|disk| pages.clone().map(|page| disk.peek(page)).collect()).collect()
    }

    /// Runs `action`, and gives the writes to members that it brought about.
    pub fn writes_in(&mut self, action: impl FnOnce(&mut Self)) -> Vec<(DiskId, Range<u64>)> {
        self.machine.world().history = Some(Vec::new());
        action(self);
        let history = self.machine.world().history.take();
        history.unwrap()
    }
}
