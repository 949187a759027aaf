// SPDX-License-Identifier: GPL-2.0
//! Holds the array still while the machine sleeps or restarts. Hibernation brings back the memory
//! of an earlier moment, so from then on the members must change only for users' requests.

use crate::array::cache::Hold;
use crate::array::Admin;
use crate::assemble::loaded_header;
use crate::format::End;
use crate::host::Host;
use crate::pages::{self, METADATA_PAGES};
use crate::sync::Task;

impl<H: Host> Admin<H> {
    pub async fn freeze(&self, task: Task<'_, H>) {
        self.members.with(|members| members.set_frozen(true));
        let _control = self.lock_control(task).await;
        self.empty_cache(task, Hold::Sleep).await;
        if !self.read_only && self.is_dirty() {
            // If this fails so has the array, which then writes nothing.
            let _ = self.checkpoint(task).await;
        }
    }

    pub async fn thaw(&self, task: Task<'_, H>) {
        let has_moved_on = self.has_moved_on(task).await;
        self.update_members(|members| {
            members.set_frozen(false);
            if has_moved_on {
                members.fail_array();
            }
        });
        self.cache.release(Hold::Sleep);
        if has_moved_on {
            self.warn(format_args!("was written while the machine slept, so it has failed; stop it and assemble it again"));
        } else if !self.read_only && self.is_dirty() {
            self.schedule_checkpoint();
        }
    }

    async fn has_moved_on(&self, task: Task<'_, H>) -> bool {
        let writer = self.lock_writer(task).await;
        let disks = self.writable_disks();
        for device in disks.iter().filter_map(|disk| self.device(disk)) {
            for end in End::BOTH {
                let at = end.header_page(device.pages);
                if task.read(device.disk, at, pages::first(&METADATA_PAGES, 1)).await
                    && loaded_header(&self.host).is_ok_and(|header| {
                        header.array == self.id && header.generation > writer.generation()
                    })
                {
                    return true;
                }
            }
        }
        false
    }
}
