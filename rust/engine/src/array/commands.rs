//! What the administrator's messages do.

use super::members::Members;
use super::Array;
use crate::bits::{bit, ones};
use crate::control::{Keyword, Message};
use crate::error::Result;
use crate::format::{Role, Seat, SeatState, Settings};
use crate::host::{DiskId, Host, IoFailed, Level, CALLER};
use crate::sync::Task;
use crate::{ensure, error};
use core::fmt::Write;

impl<H: Host> Array<H> {
    /// Carries out `message`, as [`CALLER`]. Only those that change nothing write to `out`, whose
    /// overflow is the host's to notice. It waits for at most one step of a job.
    pub async fn command(&self, message: Message, out: &mut (dyn Write + Send)) -> Result<()> {
        let task = self.as_task(CALLER);
        match message {
            Message::Report => return self.report(out),
            Message::Locate(offset) => return self.locate(offset, out),
            Message::Reshape(reshape) if reshape.dry_run => return self.dry_run(&reshape, out),
            _ => {}
        }
        ensure!(!self.read_only, ReadOnly, "the array is read-only");
        if self.members.with(|members| members.access.failed) {
            return Err(IoFailed.into());
        }
        match message {
            Message::Fail(disk) => self.fail(task, disk).await?,
            Message::Remove(disk) => self.remove(task, disk).await?,
            Message::Add { disk, force } => self.add(task, disk, None, force).await?,
            Message::Replace { old, new, force } => self.add(task, new, Some(old), force).await?,
            Message::Scrub { repair } => self.order_scrub(task, repair, false).await?,
            Message::RecomputeParity => self.order_scrub(task, true, true).await?,
            Message::Cancel => self.cancel_scrub(task).await?,
            Message::Reshape(reshape) => self.start_reshape(task, &reshape).await?,
            Message::Pause => self.pause(task).await?,
            Message::Resume => self.set("jobs resumed", |settings| settings.paused = false),
            Message::Throttle(rate) => {
                self.set("throttle changed", |settings| settings.throttle_bytes = rate)
            }
            Message::RebuildReads(reads) => {
                self.set("rebuild reads changed", |settings| settings.rebuild_reads = reads)
            }
            Message::Consistency(mode) => {
                self.set(format_args!("consistency is now {}", mode.word()), |settings| {
                    settings.consistency = mode
                });
                let _control = self.control.take(task).await;
                self.leave_log(task).await?;
            }
            Message::Report | Message::Locate(_) => {}
        }
        Ok(self.recorded(task).await?)
    }

    fn set(&self, what: impl core::fmt::Display, edit: impl FnOnce(&mut Settings)) {
        self.change(|members| edit(&mut members.roster.settings));
        self.host.log(Level::Notice, format_args!("{what}"));
    }

    async fn pause(&self, task: Task<'_, H>) -> Result<()> {
        self.set("jobs paused", |settings| settings.paused = true);
        let _control = self.control.take(task).await;
        Ok(self.checkpoint(task).await?)
    }

    /// The seat of `disk`.
    pub(super) fn member(&self, disk: DiskId) -> Result<(usize, Seat)> {
        let found =
            self.members.with(|members| members.find(disk)).map(|(number, seat, _)| (number, seat));
        found.ok_or_else(|| {
            error!(Invalid, "not a member", "{} is not in this array", self.host.disk(disk).name)
        })
    }

    async fn fail(&self, task: Task<'_, H>, disk: DiskId) -> Result<()> {
        self.member(disk)?;
        if self.members.with(|members| members.can_do_without(disk)) {
            // With nothing unflushed, a member that returns has only later writes to catch up on.
            // The flush may also find that another member is gone.
            self.checkpoint(task).await?;
            self.evict_if(disk, "was failed on request", |members| members.can_do_without(disk));
        }
        let name = self.host.disk(disk).name;
        let in_use = self.member(disk)?.1.state != SeatState::Failed;
        let resync = self.members.with(|members| members.access.distrust);
        ensure!(
            !in_use || !resync,
            Busy,
            "a resync is running",
            "the data of {name} cannot be rebuilt until it ends"
        );
        ensure!(
            !in_use,
            Busy,
            "the array cannot do without it",
            "failing {name} would stop the array"
        );
        Ok(())
    }

    async fn remove(&self, task: Task<'_, H>, disk: DiskId) -> Result<()> {
        let _control = self.control.take(task).await;
        let (number, seat) = self.member(disk)?;
        let name = self.host.disk(disk).name;
        ensure!(
            !seat.state.is_written(),
            Busy,
            "the member is in use",
            "replace {name}, or fail it first"
        );
        self.change(|members| {
            // A failed member keeps its seat, so that it can return and catch up.
            members.put(number, Some(seat).filter(|seat| seat.role.is_some()), None);
            members.leaving |= bit(disk);
        });
        let wiped = if seat.state == SeatState::Spare { bit(disk) } else { 0 };
        Ok(self.release_leavers(task, wiped).await?)
    }

    async fn add(
        &self,
        task: Task<'_, H>,
        disk: DiskId,
        replaces: Option<DiskId>,
        force: bool,
    ) -> Result<()> {
        let _control = self.control.take(task).await;
        let mut newcomer = self.vet(task, disk, force).await?;
        let role = match replaces {
            Some(old) => Some(self.role_to_replace(old)?),
            None => self.members.with(|members| role_to_fill(members, disk, newcomer.returning)),
        };
        let own_role = newcomer.returning.and_then(|number| {
            self.members.with(|members| (*members.roster.seats.get(number)?)?.role)
        });
        newcomer.returning = newcomer.returning.filter(|_| own_role == role);
        self.join(task, newcomer, role).await?;
        let what = match (role, newcomer.returning, replaces) {
            (None, ..) => "is a spare",
            (_, Some(_), _) => "is back and catches up",
            (_, _, Some(_)) => "is being filled as a replacement",
            _ => "is being rebuilt",
        };
        self.host.log(Level::Notice, format_args!("{} {what}", self.host.disk(disk).name));
        Ok(self.release_leavers(task, 0).await?)
    }

    fn role_to_replace(&self, old: DiskId) -> Result<Role> {
        let name = self.host.disk(old).name;
        let role = self.member(old)?.1.role;
        let role = role.ok_or_else(|| {
            error!(Invalid, "nothing to replace", "{name} holds no data; remove it")
        })?;
        let filling =
            self.members.with(|members| members.roster.roles_where(SeatState::is_filling));
        ensure!(filling & bit(role) == 0, Busy, "already being replaced or rebuilt", "{name}");
        Ok(role)
    }

    async fn order_scrub(&self, task: Task<'_, H>, repair: bool, recomputes: bool) -> Result<()> {
        let _control = self.control.take(task).await;
        self.check_idle()?;
        let margin = self.members.with(|members| members.margin(members.access.readable_roles));
        ensure!(
            margin > Some(0),
            Busy,
            "no redundancy is left to check",
            "replace the missing members first"
        );
        Ok(self.start_scrub(task, repair, recomputes).await?)
    }

    async fn cancel_scrub(&self, task: Task<'_, H>) -> Result<()> {
        let _control = self.control.take(task).await;
        ensure!(
            self.members.with(|members| members.roster.scrub.is_some()),
            Invalid,
            "no scrub is running"
        );
        ensure!(
            self.members.with(|members| members.access.unverified_roles == 0),
            Busy,
            "members are being checked",
            "their metadata was damaged; pause the scrub if it must wait"
        );
        self.abandon_scrub("scrub cancelled");
        Ok(())
    }

    pub(super) fn check_idle(&self) -> Result<()> {
        match self.members.with(|members| members.job()) {
            Some(job) => {
                Err(error!(Busy, "another job is running", "wait for the {} to end", job.word()))
            }
            None => Ok(()),
        }
    }
}

/// The role that an added device takes: the one it had if that is vacant, else any vacant one.
fn role_to_fill(members: &Members, disk: DiskId, returning: Option<usize>) -> Option<Role> {
    let old_seat = returning.and_then(|number| *members.roster.seats.get(number)?);
    let own =
        old_seat.or_else(|| members.find(disk).map(|(_, seat, _)| seat)).and_then(|seat| seat.role);
    own.filter(|&role| members.vacant_roles() & bit(role) != 0).or_else(|| members.neediest_role())
}

impl Members {
    /// A vacant role, and if possible not one whose own member is here and may be added again.
    pub fn neediest_role(&self) -> Option<Role> {
        let waiting = self.present().filter(|(_, seat, device)| seat.may_catch_up && device.stale);
        let waiting =
            waiting.filter_map(|(_, seat, _)| seat.role).fold(0, |roles, role| roles | bit(role));
        let vacant = self.vacant_roles();
        ones(vacant & !waiting).chain(ones(vacant)).next().map(|role| role as Role)
    }
}
