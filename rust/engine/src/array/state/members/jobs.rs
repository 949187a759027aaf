// SPDX-License-Identifier: GPL-2.0
//! The part of [`Members`] that says which job is due, what holds it up and how it ended. That
//! follows from the roster alone, so a job resumes after any restart.

use super::Members;
use crate::array::state::State;
use crate::control::Keyword;
use crate::error;
use crate::error::Result;
use crate::format::{JobEnd, JobKind, Mark, Scrub, ScrubTally, SeatState};
use crate::host::{DiskId, Host};
use crate::ids::Role;

/// What a scrub may change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ScrubDepth {
    /// Only holes, which hold nothing.
    Check,
    /// What is surely wrong.
    Repair,
    /// That, and the parity of stripes whose mismatch no member explains.
    Recompute,
}

impl Members {
    /// The job that is due.
    pub fn job(&self) -> Option<JobKind> {
        let filling = self.filling_roles();
        let due = [
            (self.roster.resync, JobKind::Resync),
            (
                (filling & !self.access.readable_roles).any() || self.promotion().is_some(),
                JobKind::Rebuild,
            ),
            (filling.any(), JobKind::Replace),
            (self.is_reshaping() || self.has_sums_to_move(), JobKind::Reshape),
            (self.roster.scrub.is_some() || self.is_check_due(), JobKind::Scrub),
        ];
        due.into_iter().find(|&(is_due, _)| is_due).map(|(_, kind)| kind)
    }

    /// Whether a scrub must start for the sake of an unverified member, or to add checksums.
    pub fn is_check_due(&self) -> bool {
        (self.has_unchecked() || self.has_sums_to_add()) && self.margin() > Some(0)
    }

    /// A spare, and the vacant role that it should take.
    pub fn promotion(&self) -> Option<(DiskId, Role)> {
        let role = self.neediest_role()?;
        Some((self.disks_where(|state| state == SeatState::Spare).first()?, role))
    }

    /// Why no job can go on.
    pub fn obstacle(&self) -> Option<&'static str> {
        if self.access.failed {
            Some("the array has failed")
        } else if self.access.needs_resync && self.is_degraded() {
            Some("a member failed during the resync; stop the array and assemble it with force")
        } else if self.is_uncheckable() {
            Some("an overwritten member cannot be checked; stop the array and assemble it with the missing members, or with force")
        } else {
            self.stuck
        }
    }

    /// Stops the jobs until the roster changes, or with `None` lets them try again.
    pub fn set_stuck(&mut self, why: Option<&'static str>) {
        self.stuck = why;
    }

    pub fn is_stuck(&self) -> bool {
        self.stuck.is_some()
    }

    /// What the last step ran into, if that may pass.
    pub fn take_setback(&mut self) -> Option<&'static str> {
        self.setback.take()
    }

    pub fn is_frozen(&self) -> bool {
        self.is_frozen
    }

    pub fn set_frozen(&mut self, is_frozen: bool) {
        self.is_frozen = is_frozen;
    }

    pub fn note_job_lost_data(&mut self) {
        self.roster.job_lost_data = true;
    }

    pub fn note_reshape_moves(&mut self) {
        self.roster.reshape_unmoved = false;
    }

    pub fn cancel_reshape(&mut self) {
        self.roster.reshape_cancelled = true;
    }

    pub fn scrub_depth(&self) -> ScrubDepth {
        match self.roster.scrub.is_some_and(|scrub| scrub.repair) {
            true if self.roster.recomputes => ScrubDepth::Recompute,
            true => ScrubDepth::Repair,
            false => ScrubDepth::Check,
        }
    }

    pub fn start_scrub(&mut self, depth: ScrubDepth) {
        let (repair, unverified) =
            (depth != ScrubDepth::Check, self.unverified_seats() & self.active_seats());
        let roster = &mut self.roster;
        (roster.scrub, roster.recomputes) =
            (Some(Scrub { repair }), depth == ScrubDepth::Recompute);
        roster.trust.checked |= if repair { unverified.bits() } else { 0 };
        roster.job_lost_data = false;
        self.edit_checksums(|sums| sums.is_covered = sums.is_adding && repair);
    }

    pub fn cancel_scrub(&mut self, tally: ScrubTally) {
        self.edit_checksums(|sums| sums.is_covered = false);
        let roster = &mut self.roster;
        (roster.scrub, roster.recomputes, roster.trust.checked) = (None, false, 0);
        // What it has found stands, although it has not looked everywhere.
        if tally.outstanding() > roster.last_scrub.map_or(0, |last| last.outstanding()) {
            roster.last_scrub = Some(tally);
        }
        roster.last_job = Some((JobKind::Scrub, JobEnd::Cancelled));
    }

    pub fn end_scrub(&mut self, tally: ScrubTally) {
        self.edit_checksums(|sums| sums.is_adding &= !core::mem::take(&mut sums.is_covered));
        let (depth, seats, is_whole) =
            (self.scrub_depth(), self.active_seats().bits(), !self.is_degraded());
        let roster = &mut self.roster;
        (roster.scrub, roster.last_scrub, roster.recomputes) = (None, Some(tally), false);
        roster.last_job = Some((JobKind::Scrub, JobEnd::Done));
        if depth != ScrubDepth::Check {
            // While a mismatch stands, an overwritten member's share of it must not be served.
            let doubted = if tally.outstanding() > 0 { roster.trust.overwritten } else { 0 };
            roster.trust.accept(roster.trust.checked & seats & !doubted);
        }
        if is_whole && tally.outstanding() == 0 {
            roster.trust.rebuilt = 0;
        }
        if depth == ScrubDepth::Recompute {
            roster.lost.unmark_all(Mark::Doubtful, &(0..u64::MAX));
        }
    }

    /// Makes a resync due if writes past the journal were `torn`. Tells whether the array can
    /// start: a resync needs every member, unless the administrator has used `force`.
    pub fn judge_resync(&mut self, torn: bool, force: bool) -> bool {
        self.roster.resync |= torn;
        self.roster.job_lost_data &= !torn;
        let lacks_members = self.is_degraded() && self.roster.resync;
        self.roster.forced |= lacks_members && force;
        !lacks_members || self.roster.forced
    }

    pub fn end_resync(&mut self) {
        (self.roster.resync, self.roster.forced) = (false, false);
        self.roster.last_job = Some((JobKind::Resync, JobEnd::Done));
    }
}

impl<H: Host> State<H> {
    /// Says why the job's step is about to fail, which has it tried again later.
    pub fn hold_job(&self, why: &'static str) {
        self.members.with(|members| members.setback = Some(why));
    }

    /// Refuses while a job is due.
    pub fn check_idle(&self) -> Result<()> {
        match self.members.with(|members| members.job()) {
            Some(job) => {
                Err(error!(Busy, "another job is running", "wait for the {} to end", job.word()))
            }
            None => Ok(()),
        }
    }
}
