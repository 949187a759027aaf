// SPDX-License-Identifier: GPL-2.0
//! Holds the array still while the machine sleeps or restarts. Hibernation brings back the memory
//! of an earlier moment, so from then on the members must change only for users' requests.

use super::Array;
use crate::assemble::loaded_header;
use crate::bits::ones;
use crate::format::End;
use crate::host::{DiskId, Host, Level, CALLER};
use crate::pages::{self, SHEETS};
use crate::sync::Task;

impl<H: Host> Array<H> {
    /// Ends the job's step, makes a checkpoint, and starts no more I/O of its own accord until
    /// [`thaw`](Self::thaw). Users' requests are still served. Runs as [`CALLER`].
    pub async fn freeze(&self) {
        let task = self.as_task(CALLER);
        self.members.with(|members| members.is_frozen = true);
        let _control = self.control.take(task).await;
        if !self.read_only && self.members.with(|members| members.roster.dirty) {
            // If this fails so has the array, which then writes nothing.
            let _ = self.checkpoint(task).await;
        }
    }

    /// Lets the jobs go on. If the members were written since the memory was saved, it no longer
    /// describes them, and the array fails instead. Runs as [`CALLER`].
    pub async fn thaw(&self) {
        let has_moved_on = self.has_moved_on(self.as_task(CALLER)).await;
        self.members.update(&self.host, |members| {
            members.is_frozen = false;
            members.access.failed |= has_moved_on;
            members.refresh(&self.hints);
        });
        if has_moved_on {
            self.host.log(
                Level::Warning,
                format_args!("was written while the machine slept, so it has failed; stop it and assemble it again"),
            );
        } else if !self.read_only && self.members.with(|members| members.roster.dirty) {
            self.stir();
        }
    }

    async fn has_moved_on(&self, task: Task<'_, H>) -> bool {
        let desk = self.desk.take(task).await;
        let disks = self.members.with(|members| members.access.written_disks);
        for device in ones(disks).filter_map(|disk| self.device(disk as DiskId)) {
            for end in End::BOTH {
                let at = end.header_page(device.pages);
                if task.read(device.disk, at, pages::first(&SHEETS, 1)).await
                    && loaded_header(&self.host).is_ok_and(|header| {
                        header.array == self.id && header.generation > desk.generation
                    })
                {
                    return true;
                }
            }
        }
        false
    }
}
