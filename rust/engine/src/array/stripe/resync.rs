// SPDX-License-Identifier: GPL-2.0
//! Makes the parity of one stripe agree with its data after a crash.

use super::context::StripeContext;
use super::fetch::FetchGoal;
use super::findings::Verdict;
use super::mend::Remedy;
use super::Stripes;
use crate::array::state::members::Members;
use crate::array::Outcome;
use crate::host::Host;
use crate::ids::DiskSet;
use crate::plan::Basis;
use crate::sync::Task;

impl<H: Host> Stripes<H> {
    pub async fn resync_stripe(&self, task: Task<'_, H>, context: &mut StripeContext) -> Outcome {
        let goal = FetchGoal::Write(Basis::Recompute);
        context.rewind();
        while context.select_next() {
            context.want_nothing();
            let mut fetched = self.fetch_sound(task, context, goal).await;
            if context.findings.wrong.any()
                && !matches!(context.findings.verdict, Verdict::Wrong(_))
            {
                self.record_doubt(
                    context,
                    "a crash has left nothing to check an overwritten member with",
                )?;
                context.findings.overrule();
                fetched = self.fetch(task, context, goal).await;
            }
            match fetched {
                Ok(()) => self.write_parity(task, context).await,
                Err(fault) => {
                    self.salvage(task, context, fault).await?;
                    self.members.with(Members::note_job_lost_data);
                }
            }
        }
        Ok(())
    }

    /// Writes the parity of the data that was fetched. The intent map or the journal still covers the
    /// stripe, so after another crash this is done again.
    pub(super) async fn write_parity(&self, task: Task<'_, H>, context: &mut StripeContext) {
        self.encode(context, false);
        context.traffic_pages += context.io_list.page_count() as u64;
        self.write_in_place(task, &context.io_list, &context.access, DiskSet::ALL).await;
        self.forget_unstored(task, context).await;
        self.mark_recent(context.site.first_page);
        self.close_holes(context, |context, cell| context.planner.program().writes().has(cell));
    }

    /// The same for the one selected plane, at a start, and only if all of its data can be read. What
    /// had to be decoded may be wrong, and is left for a scrub to find.
    pub async fn resync_plane(&self, task: Task<'_, H>, context: &mut StripeContext) {
        self.begin_planes(context);
        if self.has_sums() {
            // The old sums, or parity, may still lead to a whole plane.
            if apart!(self.mend(task, context, Remedy::Sure)) == Ok(Verdict::Agrees) {
                return self.release(context);
            }
            self.begin_planes(context);
        }
        context.want_nothing();
        context.findings.is_inconsistent = true;
        if self.fetch(task, context, FetchGoal::Write(Basis::Recompute)).await.is_ok() {
            self.write_parity(task, context).await;
        }
        self.release(context);
    }
}
