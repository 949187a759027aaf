//! Background jobs. Which one is due follows from the roster alone, so a job resumes after any
//! restart. The foreman runs it in steps, and between steps it paces, checkpoints and lets
//! commands in.

mod crew;
mod migrate;
mod pace;
mod rebuild;
mod restripe;
mod resync;
mod scrub;
mod sweep;

pub use crew::Crew;

use super::gate::Fence;
use super::members::Members;
use super::view::Reserve;
use super::{Array, Outcome};
use crate::bits::{bit, ones};
use crate::control::JobStatus;
use crate::error::{Cause, Result};
use crate::format::{JobKind, Role, SeatState};
use crate::host::{DiskId, Host, Level, PAGE_BYTES};
use crate::layout::Method;
use crate::sync::Task;
use pace::Pace;

/// How long to wait for memory that a step could not get.
const RETRY_MS: u64 = 500;
/// How long to wait before a step that ran into damage is tried again.
const SETBACK_MS: u64 = 10_000;

/// What the foreman does next.
#[derive(Clone, Copy)]
enum Duty {
    Promote(DiskId, Role),
    LeaveLog,
    /// Start the scrub that checks unverified members.
    Check,
    Step(JobKind),
}

impl Members {
    /// The job that is due.
    pub fn job(&self) -> Option<JobKind> {
        let filling = self.roster.roles_where(SeatState::is_filling);
        let due = [
            (self.roster.resync, JobKind::Resync),
            (
                filling & !self.access.readable_roles != 0 || self.promotion().is_some(),
                JobKind::Rebuild,
            ),
            (filling != 0, JobKind::Replace),
            (self.needs.iter().flatten().count() > 1, JobKind::Reshape),
            (self.roster.scrub.is_some() || self.is_check_due(), JobKind::Scrub),
        ];
        due.into_iter().find(|&(is_due, _)| is_due).map(|(_, kind)| kind)
    }

    /// Whether an unverified member is left that no scrub has been started for.
    fn is_check_due(&self) -> bool {
        let trust = self.roster.trust;
        self.active_roles(trust.unverified & !trust.checked) != 0
            && self.margin(self.access.readable_roles) > Some(0)
    }

    /// A spare, and the vacant role that it should take.
    fn promotion(&self) -> Option<(DiskId, Role)> {
        let role = self.neediest_role()?;
        Some((
            ones(self.disks_where(|seat| seat.state == SeatState::Spare)).next()? as DiskId,
            role,
        ))
    }

    fn obstacle(&self) -> Option<&'static str> {
        if self.access.failed {
            Some("the array has failed")
        } else if self.access.distrust && self.is_degraded() {
            Some("a member failed during the resync; stop the array and assemble it with force")
        } else if self.is_uncheckable() {
            Some("an overwritten member cannot be checked; stop the array and assemble it with the missing members, or with force")
        } else {
            self.stuck
        }
    }

    fn duty(&self) -> Option<Duty> {
        if self.obstacle().is_some() || self.is_frozen {
            return None;
        }
        let promotion = self.promotion().map(|(disk, role)| Duty::Promote(disk, role));
        promotion.or((self.wants_unlogged() && !self.roster.unlogged).then_some(Duty::LeaveLog)).or(
            self.job().filter(|_| !self.roster.settings.paused).map(|kind| match kind {
                JobKind::Scrub if self.is_check_due() => Duty::Check,
                kind => Duty::Step(kind),
            }),
        )
    }
}

impl<H: Host> Array<H> {
    pub(super) async fn run_foreman(&self, task: Task<'_, H>) {
        if self.read_only {
            return;
        }
        let (mut pace, mut retry_ms, mut reported) = (Pace::default(), None, None);
        loop {
            let ready = |members: &mut Members| {
                if members.stuck.is_some() && retry_ms.is_some_and(|at_ms| task.is_due(at_ms)) {
                    members.stuck = None;
                }
                match members.duty()? {
                    Duty::Step(_) => task
                        .is_due(pace.next_ms(members.roster.settings.throttle_bytes))
                        .then_some(()),
                    _ => Some(()),
                }
            };
            self.members.until(task.id, ready).await;
            let mut reserve = self.control.take(task).await;
            let outcome = match self.members.with(|members| members.duty()) {
                Some(Duty::Promote(disk, role)) => {
                    self.promote_spare(task, disk, role).await;
                    Ok(())
                }
                Some(Duty::LeaveLog) => self.leave_log(task).await.map_err(Into::into),
                Some(Duty::Check) => self.start_scrub(task, true, false).await.map_err(Into::into),
                Some(Duty::Step(kind)) => {
                    self.paced_step(task, &mut reserve, kind, &mut pace).await
                }
                None => Ok(()),
            };
            drop(reserve);
            let setback = self.members.with(|members| members.setback.take());
            match outcome {
                Ok(()) => {
                    reported = None;
                    task.pass().await;
                }
                Err(error) if error.cause == Cause::NoMemory => task.sleep(RETRY_MS).await,
                Err(error) => {
                    retry_ms = setback.map(|_| self.host.now_ms() + SETBACK_MS);
                    let why = self.members.with(|members| {
                        members.stuck = Some(setback.unwrap_or(error.summary));
                        members.obstacle()
                    });
                    if let Some(why) = why.filter(|&why| reported.replace(why) != Some(why)) {
                        self.host.log(Level::Warning, format_args!("the job cannot go on: {why}"));
                    }
                }
            }
        }
    }

    async fn paced_step(
        &self,
        task: Task<'_, H>,
        reserve: &mut Reserve,
        kind: JobKind,
        pace: &mut Pace,
    ) -> Result<()> {
        self.activate();
        self.recorded(task).await?;
        let (throttle, disks) = self
            .members
            .with(|members| (members.roster.settings.throttle_bytes, members.access.written_disks));
        // Asked each time, since administrators correct this flag on a running system.
        let rotational = ones(disks).any(|disk| self.host.disk(disk as DiskId).rotational);
        let budget_pages = pace.begin(self.host.now_ms(), self.activity.get(), throttle);
        if matches!(kind, JobKind::Rebuild | JobKind::Reshape) {
            self.doubt_unchecked_mismatches()?;
        }
        let pages = match kind {
            JobKind::Resync => self.resync_step(task, budget_pages).await?,
            JobKind::Rebuild | JobKind::Replace => {
                self.fill_step(task, budget_pages, kind, rotational).await?
            }
            JobKind::Reshape => self.reshape_step(task, reserve, budget_pages).await?,
            JobKind::Scrub => self.scrub_step(task, budget_pages).await?,
        };
        if pace.end(self.host.now_ms(), self.activity.get(), pages, rotational) {
            self.checkpoint(task).await?;
        }
        Ok(())
    }

    async fn reshape_step(
        &self,
        task: Task<'_, H>,
        reserve: &mut Reserve,
        budget_pages: u64,
    ) -> Result<u64> {
        let (view, cursor) = (self.view(), self.progress.with(|progress| progress.reshape));
        match view.layouts.next.as_ref().zip(view.next.as_ref()) {
            Some((migration, side)) if cursor < side.layout.stripes() => match migration.method {
                Method::InPlace => self.migrate_step(task, &view, reserve, budget_pages).await,
                Method::Forward | Method::Backward => {
                    self.restripe_step(task, &view, reserve, budget_pages).await
                }
            },
            _ => self.finish_reshape(task, reserve).await.map(|()| 0),
        }
    }

    /// Lets writes bypass the log if they should. A replay must never undo one, so the log is
    /// emptied first. For the holder of the control turn.
    pub(super) async fn leave_log(&self, task: Task<'_, H>) -> Outcome {
        if !self.members.with(|members| members.wants_unlogged() && !members.roster.unlogged) {
            return Ok(());
        }
        self.fence(task, Fence::All).await;
        let emptied = self.checkpoint(task).await;
        if emptied.is_ok() {
            self.change(|members| members.roster.unlogged = true);
        }
        self.lift_fence();
        emptied
    }

    /// Progress is that of the last checkpoint, so that not even a crash sets it back.
    pub(super) fn job_status(&self) -> Option<JobStatus> {
        let (kind, blocked, filling, is_check_due) = self.members.with(|members| {
            let filling = members.roster.seats_where(|seat| seat.state.is_filling());
            Some((members.job()?, members.obstacle(), filling, members.is_check_due()))
        })?;
        let (view, saved) = (self.view(), self.saved_progress.with(|saved| *saved));
        let cursor = self.progress.with(|progress| progress.reshape);
        let layout = view.next.as_ref().map_or(&view.current.layout, |next| &next.layout);
        let (done, total, stripe_pages) = match kind {
            JobKind::Rebuild | JobKind::Replace => {
                let stripes = u64::from(sweep::length(&view, cursor));
                let cursors = (0..)
                    .zip(saved.filled)
                    .filter(|&(seat, _): &(usize, _)| filling & bit(seat) != 0);
                let done = cursors.map(|(_, cursor)| stripes.min(cursor.into())).sum();
                (done, stripes * u64::from(filling.count_ones().max(1)), layout.strip_pages())
            }
            JobKind::Resync => {
                (saved.resync.into(), layout.stripes().into(), layout.stripe_data_pages())
            }
            JobKind::Reshape => {
                (saved.reshape.into(), layout.stripes().into(), layout.stripe_data_pages())
            }
            JobKind::Scrub => (
                if is_check_due { 0 } else { saved.scrub.into() },
                layout.stripes().into(),
                layout.stripe_data_pages(),
            ),
        };
        let bytes = |stripes: u64| stripes.min(total) * u64::from(stripe_pages) * PAGE_BYTES as u64;
        let blocked = blocked.or(self.read_only.then_some("the array is read-only"));
        Some(JobStatus { kind, done_bytes: bytes(done), total_bytes: bytes(total), blocked })
    }
}
