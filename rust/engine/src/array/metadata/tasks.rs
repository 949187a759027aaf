// SPDX-License-Identifier: GPL-2.0
//! Owns the two tasks that write metadata for others, the committer and the syncer, and the clean
//! stop that ends them.

use super::Metadata;
use crate::array::state::members::Members;
use crate::array::state::sync_requests::SyncWork;
use crate::host::{Host, Queue};
use crate::sync::Task;

/// While there are writes, a checkpoint is made and the intent map is swept this often.
const PERIOD_MS: u64 = 5000;

impl<H: Host> Metadata<H> {
    pub async fn run_committer(&self, task: Task<'_, H>) {
        loop {
            let has_work = |members: &mut Members| {
                (!members.access().failed
                    && (!members.is_committed() || members.intent().has_wanted()))
                .then_some(())
            };
            self.members.until(task.id, has_work).await;
            let mut writer = self.lock_writer(task).await;
            if self.commit(task, &mut writer).await.is_ok() {
                // Whoever waits for this learns of a failure from the array's state.
                let _ = self.save_intent(task, &mut writer).await;
            }
        }
    }

    pub async fn run_syncer(&self, task: Task<'_, H>) {
        let mut deadline_ms = None;
        loop {
            let SyncWork { mut flushes, is_requested, is_periodic } =
                self.sync_requests.next(task, PERIOD_MS, &mut deadline_ms).await;
            // Nothing is done on a timer while the machine goes to sleep. Thawing sets it again.
            let is_periodic = is_periodic && !self.members.with(|members| members.is_frozen());
            let outcome = match is_requested || is_periodic {
                false if flushes.is_empty() => continue,
                false if self.sync_requests.maps_are_saved() => {
                    apart!(self.flush_data(task))
                }
                _ => apart!(self.checkpoint(task)),
            };
            self.sync_requests.end_round(&self.host);
            while let Some(request) = flushes.pop() {
                self.host.complete(request, outcome);
            }
            if is_requested && self.maps.intent.is_empty() {
                // The period starts anew, as there is nothing else that it times.
                deadline_ms = None;
            }
            if is_periodic && self.sweep_intent(task, false).await == Ok(true) {
                self.schedule_checkpoint();
            }
        }
    }

    /// Leaves nothing for the next start to recover, and keeps the locks so that no other task
    /// starts I/O again. If the array has failed it stays dirty, and that start replays the journal.
    pub async fn shut_down(&self, task: Task<'_, H>) {
        let is_saved = !self.read_only
            && self.is_dirty()
            && apart!(self.checkpoint(task)).is_ok()
            && self.sweep_intent(task, true).await.is_ok();
        let checkpointing = self.checkpointing.lock(task).await;
        let mut writer = self.lock_writer(task).await;
        if is_saved {
            // Ahead of the commit's own look, since a doubt marks the array as running.
            self.look_for_tampering(task, &writer).await;
            self.change(Members::end_run);
            // If this fails, the next start takes the stop for a crash.
            let _ = self.commit(task, &mut writer).await;
        }
        checkpointing.hold_forever();
        writer.hold_forever();
    }
}
