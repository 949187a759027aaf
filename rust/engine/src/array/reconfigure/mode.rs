// SPDX-License-Identifier: GPL-2.0
//! Owns the order in which writes stop going through the journal, in bitmap mode. The way back
//! needs none: any change of the roster that calls for the journal takes effect with its commit.

use super::Reconfigure;
use crate::array::request::admission::Fence;
use crate::array::request::ControlGuard;
use crate::array::state::members::Members;
use crate::array::Outcome;
use crate::host::Host;
use crate::sync::Task;

impl<H: Host> Reconfigure<H> {
    /// Lets writes bypass the journal if they should. A replay must never undo one, so the journal
    /// is emptied first.
    pub async fn bypass_journal(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
    ) -> Outcome {
        if !self.members.with(|members| members.should_bypass_journal()) {
            return Ok(());
        }
        self.fence(task, control, Fence::All).await;
        let emptied = self.checkpoint(task).await;
        if emptied.is_ok() {
            self.change(Members::bypass_journal);
        }
        self.lift_fence(control);
        emptied
    }
}
