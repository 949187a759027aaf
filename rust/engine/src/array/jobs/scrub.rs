// SPDX-License-Identifier: GPL-2.0
//! Owns the scrub's sweep over the array, and its tally. `stripe/scrub.rs` does each stripe.

use super::sweep;
use super::worker::StripeOp;
use super::Jobs;
use crate::array::request::ControlGuard;
use crate::array::state::members::jobs::ScrubDepth;
use crate::array::state::State;
use crate::array::Outcome;
use crate::error::Result;
use crate::format::{Mark, ScrubTally};
use crate::host::{Host, PAGE_SECTORS};
use crate::ids::Set;
use crate::sync::Task;

impl<H: Host> Jobs<H> {
    pub async fn start_scrub(
        &self,
        task: Task<'_, H>,
        _control: &ControlGuard<'_, H>,
        depth: ScrubDepth,
    ) -> Outcome {
        // Saved first, so that after a crash the new scrub does not go on from the old one's end.
        self.progress.restart_scrub();
        apart!(self.checkpoint(task))?;
        self.change(|members| members.start_scrub(depth));
        self.notice(format_args!("scrub started"));
        Ok(())
    }

    pub(super) async fn scrub_step(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        budget_pages: u64,
    ) -> Result<u64> {
        let (depth, rebuilt) =
            self.members.with(|members| (members.scrub_depth(), members.access().rebuilt_roles));
        if rebuilt.any() {
            // They tell a mismatch that the rebuild may have spread from one that it cannot have.
            self.view().sides().try_for_each(|side| side.plan_rebuilds())?;
        }
        let (reached, is_over) =
            self.assign_sweep(self.progress.scrub()..u32::MAX, budget_pages, |_| Some(Set::EMPTY));
        let mut result = self.dispatch(task, StripeOp::Scrub(depth)).await?;
        let length = sweep::length(&self.view(), self.progress.reshape());
        result.traffic_pages +=
            apart!(self.scrub_sums(task, self.progress.scrub()..reached, length));
        // What was read after the last parity to spare went has not been checked.
        if self.members.with(|members| members.margin()) <= Some(0) {
            self.abandon_scrub(control, "scrub cancelled: no redundancy is left to check");
            return Ok(result.traffic_pages);
        }
        let tally = self.progress.advance_scrub(reached, &result.tally);
        if is_over {
            // Empties the journal, so that no replay brings back what was repaired.
            apart!(self.checkpoint(task))?;
            let now = self.host.unix_seconds();
            self.change(|members| {
                members.end_scrub(tally);
                members.notes_mut().scrub_finished = now;
            });
            let ScrubTally { mismatches, repaired, unexplained, .. } = tally;
            let say = if mismatches > repaired { State::warn } else { State::notice };
            say(self, format_args!("scrub done: {mismatches} stripes wrong, {repaired} repaired, {unexplained} unexplained"));
        }
        Ok(result.traffic_pages)
    }

    /// Ends the scrub early.
    pub fn abandon_scrub(&self, _control: &ControlGuard<'_, H>, notice: &str) {
        let tally = self.progress.tally();
        self.change(|members| members.cancel_scrub(tally));
        self.notice(format_args!("{notice}"));
    }

    /// A job with no parity to spare makes the stripes agree that a scrub has found wrong, and
    /// nothing says which they were. That is harmless only if the members to blame are gone.
    #[inline(never)]
    pub(super) fn doubt_unchecked_mismatches(&self) -> Outcome {
        let running = self.progress.tally();
        let is_due = self.members.with(|members| {
            let tallies = [members.roster().last_scrub, members.roster().scrub.map(|_| running)];
            members.margin() == Some(0)
                && tallies.iter().flatten().any(|tally| members.stands_by(tally))
        });
        let sectors = 0..self.view().layouts.capacity_pages() * PAGE_SECTORS;
        if is_due && !self.is_all_marked(Mark::Doubtful, &sectors) {
            self.doubt_everything(
                "a scrub found mismatches, and no parity is left to find them again",
            )?;
        }
        Ok(())
    }
}
