// SPDX-License-Identifier: GPL-2.0
//! Owns the scheduler's task. It waits for something to be due, does one step of that under the
//! control lock, and between steps rests and lets commands in.

use super::pace::Pace;
use super::Jobs;
use crate::array::state::members::jobs::ScrubDepth;
use crate::array::state::members::Members;
use crate::error::{Cause, Result};
use crate::format::JobKind;
use crate::host::{DiskId, Host};
use crate::ids::Role;
use crate::sync::Task;

/// How long to wait for memory that a step could not get.
const RETRY_MS: u64 = 500;
/// How long to wait before a step that ran into damage is tried again.
const SETBACK_MS: u64 = 10_000;

/// What the scheduler does next.
#[derive(Clone, Copy)]
enum Action {
    Promote(DiskId, Role),
    BypassJournal,
    /// Start the scrub that checks unverified members.
    Check,
    Step(JobKind),
}

fn next_action(members: &Members) -> Option<Action> {
    if members.obstacle().is_some() || members.is_frozen() {
        return None;
    }
    let job = members.job().filter(|_| !members.roster().settings.paused).map(|kind| match kind {
        JobKind::Scrub if members.is_check_due() => Action::Check,
        kind => Action::Step(kind),
    });
    let promotion = members.promotion().map(|(disk, role)| Action::Promote(disk, role));
    promotion.or(members.should_bypass_journal().then_some(Action::BypassJournal)).or(job)
}

impl<H: Host> Jobs<H> {
    pub async fn run_scheduler(&self, task: Task<'_, H>) {
        if self.read_only {
            return;
        }
        let (mut pace, mut retry_ms, mut reported) = (Pace::default(), None, None);
        loop {
            let ready = |members: &mut Members| {
                if members.is_stuck() && retry_ms.is_some_and(|at_ms| task.is_due(at_ms)) {
                    members.set_stuck(None);
                }
                match next_action(members)? {
                    Action::Step(_) => task
                        .is_due(pace.next_ms(members.roster().settings.throttle_bytes))
                        .then_some(()),
                    _ => Some(()),
                }
            };
            self.members.until(task.id, ready).await;
            let outcome = apart!(self.act(task, &mut pace));
            let setback = self.members.with(Members::take_setback);
            if outcome.is_err() || self.members.with(|members| members.job().is_none()) {
                self.forget_rate();
            }
            match outcome {
                Ok(()) => {
                    reported = None;
                    task.yield_now().await;
                }
                Err(error) if error.cause == Cause::NoMemory => task.sleep(RETRY_MS).await,
                Err(error) => {
                    retry_ms = setback.map(|_| self.host.now_ms() + SETBACK_MS);
                    let why = self.members.with(|members| {
                        members.set_stuck(Some(setback.unwrap_or(error.summary)));
                        members.obstacle()
                    });
                    if let Some(why) = why.filter(|&why| reported.replace(why) != Some(why)) {
                        self.warn(format_args!("the job cannot go on: {why}"));
                    }
                }
            }
        }
    }

    async fn act(&self, task: Task<'_, H>, pace: &mut Pace) -> Result<()> {
        let mut control = self.lock_control(task).await;
        // Asked again, since a command may have come first.
        match self.members.with(|members| next_action(members)) {
            Some(Action::Promote(disk, role)) => {
                apart!(self.promote_spare(task, &control, disk, role))
            }
            Some(Action::BypassJournal) => apart!(self.bypass_journal(task, &control))?,
            Some(Action::Check) => apart!(self.start_scrub(task, &control, ScrubDepth::Repair))?,
            Some(Action::Step(kind)) => apart!(self.paced_step(task, &mut control, kind, pace))?,
            None => {}
        }
        Ok(())
    }
}
