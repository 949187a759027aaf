// SPDX-License-Identifier: GPL-2.0
//! Owns the resync's sweep, after a crash in bitmap mode, over the regions that were being written.
//! A mismatch there is to be expected and blames nobody, so the data wins.

use super::worker::StripeOp;
use super::Jobs;
use crate::array::state::members::Members;
use crate::error::Result;
use crate::host::Host;
use crate::ids::Set;
use crate::sync::Task;

impl<H: Host> Jobs<H> {
    pub async fn resync_step(&self, task: Task<'_, H>, budget_pages: u64) -> Result<u64> {
        let start = self.progress.resync();
        let is_marked = |pages: core::ops::Range<u64>| {
            self.maps.intent.has(self.frame.region(pages.start)).then_some(Set::EMPTY)
        };
        let (reached, is_over) = self.assign_sweep(start..u32::MAX, budget_pages, is_marked);
        let result = self.dispatch(task, StripeOp::Resync).await?;
        self.progress.set_resync(reached);
        if is_over {
            // Empties the journal, whose parity may stem from the wrong one.
            self.checkpoint(task).await?;
            self.change(Members::end_resync);
            self.schedule_checkpoint();
            self.notice(format_args!("resync done"));
        }
        Ok(result.traffic_pages)
    }
}
