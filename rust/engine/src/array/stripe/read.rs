// SPDX-License-Identifier: GPL-2.0
//! Reads the touched pages of a stripe for users.

use super::context::StripeContext;
use super::fetch::{Fault, FetchGoal};
use super::Stripes;
use crate::array::state::members::Members;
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
            let is_fetched =
                self.cached.shunned_disks().any() && apart!(self.fetch_around(task, context));
            let outcome = match is_fetched {
                true => Ok(()),
                false => self.fetch_sound(task, context, FetchGoal::Read).await,
            };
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

    /// Decodes what slow members hold, and tells whether that went without a hitch. They have the
    /// data, so at any doubt about the stripe it is better to wait for them.
    async fn fetch_around(&self, task: Task<'_, H>, context: &mut StripeContext) -> bool {
        self.begin_planes(context);
        self.refresh_access(&mut context.access);
        let access = &context.access;
        let has_doubt =
            |members: &mut Members| members.damage().len() > 0 || members.rebuilt_seats().any();
        let is_doubted = access.unverified_roles.any()
            || access.is_resync_due
            || access.is_adding_sums
            || !self.overlay.is_empty()
            || self.members.with(has_doubt)
            || self.outstanding_mismatches() > 0;
        if is_doubted {
            return false;
        }
        context.findings.wrong = context.site.columns(access.shunned_roles);
        let outcome = self.fetch(task, context, FetchGoal::Read).await;
        outcome.is_ok() && context.bad.is_empty() && !context.findings.has_new_sums
    }
}
