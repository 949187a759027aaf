// SPDX-License-Identifier: GPL-2.0
//! Looks at the members before a commit, for what has become of them since the last one: whether
//! they still answer, have been overwritten, or have grown.

use super::writer::MetadataWriter;
use super::Metadata;
use crate::array::state::members::device::Device;
use crate::assemble::is_overwritten;
use crate::format::End;
use crate::host::Host;
use crate::ids::{DiskSet, Set};
use crate::sync::Task;

impl<H: Host> Metadata<H> {
    /// Before a failure is recorded, finds the members that went with it. If they are too many,
    /// nothing is recorded, and none of them is stale when they return.
    pub(super) async fn probe_members(&self, task: Task<'_, H>) {
        let disks = self
            .members
            .with(|members| members.has_new_failure().then_some(members.access().writable_disks));
        for disk in disks.unwrap_or_default().iter() {
            if !self.probe_alive(task, disk).await {
                self.evict(Set::of(disk), "stopped answering");
            }
        }
    }

    /// A commit would wipe out the signs that a member was overwritten while the array ran.
    pub(super) async fn look_for_tampering(&self, task: Task<'_, H>, writer: &MetadataWriter) {
        for disk in self.writable_disks().iter() {
            let Some(Device { pages, .. }) = self.device(disk).filter(Device::has_both_ends) else {
                continue;
            };
            for at in End::BOTH.map(|end| end.body_page(pages, self.frame.area_pages)) {
                if is_overwritten(task, disk, at, writer.body()).await {
                    self.change(|members| members.doubt_overwritten(disk));
                    let name = self.disk_name(disk);
                    self.warn(format_args!("{name} has been overwritten, so its data is checked against parity before use"));
                    break;
                }
            }
        }
    }

    /// The members that are larger than when they were last looked at.
    #[inline(never)]
    pub(super) fn grown_disks(&self) -> DiskSet {
        let devices = self.seated(self.writable_disks()).map(|(_, device)| device);
        devices
            .filter(|device| self.disk_pages(device.disk) > device.pages)
            .map(|device| device.disk)
            .collect()
    }

    /// Moves the back area of each grown member to its new end. Only the front header leads to the
    /// old one, so a cut that garbled the front would leave nothing. The back is written first.
    #[inline(never)]
    pub(super) fn follow_growth(&self) {
        let grown = self.grown_disks();
        if grown.is_empty() {
            return;
        }
        for (disk, pages) in grown.iter().map(|disk| (disk, self.disk_pages(disk))) {
            self.members.with(|members| members.follow_growth(disk, pages));
        }
        let view = self.view();
        for map in self.maps.stored().into_iter().chain(view.sides().map(|side| &side.written)) {
            map.set_first_end(End::Back);
            (0..map.pages()).for_each(|page| map.mark_unsaved(page));
        }
        self.schedule_checkpoint();
    }
}
