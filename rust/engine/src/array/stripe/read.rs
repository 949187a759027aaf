// SPDX-License-Identifier: GPL-2.0
//! Reads the touched pages of a stripe for users.

use super::context::StripeContext;
use super::fetch::{Fault, FetchGoal};
use super::Stripes;
use crate::array::Outcome;
use crate::host::Host;
use crate::sync::Task;

impl<H: Host> Stripes<H> {
    /// Fetches the touched pages, some planes at a time, and lets `copy` take each lot.
    pub async fn read_touched(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        mut copy: impl FnMut(&mut StripeContext),
    ) -> Outcome {
        context.rewind();
        while context.select_touched(context.buffers.planes.end) {
            if context.wanted.is_empty() {
                continue;
            }
            let outcome = self.fetch_sound(task, context, FetchGoal::Read).await;
            if outcome.is_ok() {
                copy(context);
            }
            self.release(context);
            if outcome.is_err_and(|fault| fault != Fault::Failed)
                && context.findings.corrupt.any()
                && !self.read_only
            {
                self.record_unreadable(context)?;
            }
            outcome?;
        }
        Ok(())
    }
}
