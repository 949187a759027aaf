// SPDX-License-Identifier: GPL-2.0
//! Gives one stripe to the members that are being filled, and leaves holes where it cannot.

use super::context::StripeContext;
use super::fetch::{Fault, FetchGoal};
use super::mend::Remedy;
use super::Stripes;
use crate::array::Outcome;
use crate::format::Mark;
use crate::host::{Host, IoFailed};
use crate::ids::{DiskSet, Role};
use crate::sync::Task;

/// What is read to fill a member.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reads {
    /// The member that it replaces, or the whole strips that decoding needs.
    Plain,
    /// The fewest cells.
    Fewest,
    /// Every member, so that the parity to spare checks the result.
    Verified,
}

impl<H: Host> Stripes<H> {
    pub async fn fill_stripe(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        disks: DiskSet,
        reads: Reads,
    ) -> Outcome {
        self.refresh_access(&mut context.access);
        let is_filled = |&role: &Role| (context.access.writers(role) & disks).any();
        let columns = context.site.columns(context.site.roles().iter().filter(is_filled).collect());
        self.refresh_stripe_sums(task, context).await;
        context.rewind();
        while columns.any() && context.select_next() {
            context.want_columns(columns);
            let mut fetched = match reads {
                Reads::Plain => self.fetch_sound(task, context, FetchGoal::Read).await,
                Reads::Fewest => self.fetch_sound(task, context, FetchGoal::Rebuild).await,
                Reads::Verified => {
                    self.fetch_verified(task, context, FetchGoal::Read, Remedy::Likely).await
                }
            };
            while let Err(fault) = fetched {
                self.leave_holes(context, fault)?;
                fetched = self.fetch(task, context, FetchGoal::Read).await;
            }
            self.write_recovered(task, context, disks).await;
        }
        Ok(())
    }

    /// Records the wanted cells that cannot be had as holes, and wants them no longer. The other
    /// members stay as they are, so the holes can be filled if what they lack comes back.
    #[inline(never)]
    fn leave_holes(&self, context: &mut StripeContext, fault: Fault) -> Outcome {
        if matches!(fault, Fault::Failed | Fault::Unsynced)
            || self.members.with(|members| members.is_uncheckable())
        {
            return Err(IoFailed);
        }
        if fault == Fault::Inconsistent {
            self.record_doubt(
                context,
                "its members disagree, and no parity is left to tell which is wrong",
            )?;
        }
        context.note_hopeless(fault);
        self.record_unreadable(context)?;
        context.other_wanted.copy_from(&context.wanted);
        context.wanted.subtract(&context.hopeless);
        context.other_wanted.subtract(&context.wanted);
        self.mark_cells(context, Mark::Hole, &context.other_wanted)
    }
}
