// SPDX-License-Identifier: GPL-2.0
//! Owns what each of the administrator's messages does, and when it is refused.

use crate::array::state::members::jobs::ScrubDepth;
use crate::array::state::members::Members;
use crate::array::Admin;
use crate::control::{Keyword, Message};
use crate::error::Result;
use crate::format::{SeatState, Settings};
use crate::host::{DiskId, Host, IoFailed, CALLER};
use crate::ids::{Role, SeatId, Set};
use crate::sync::Task;
use crate::{ensure, error};
use core::fmt::Write;

impl<H: Host> Admin<H> {
    pub async fn command(&self, message: Message, out: &mut (dyn Write + Send)) -> Result<()> {
        let task = self.task(CALLER);
        let settles = match message {
            Message::Report | Message::Room => false,
            Message::Resume | Message::Throttle(_) | Message::Deadline(_) => false,
            Message::Fail(disk) => {
                self.announce_fail(disk);
                // A refusal must not wait for the disk.
                self.members.with(|members| members.can_do_without(disk))
            }
            _ => true,
        };
        if settles {
            // What the administrator asks for, or asks about, takes in every write that has ended.
            self.settle(task).await;
        }
        match message {
            Message::Report => self.report(out),
            Message::Room => self.room(out),
            Message::Locate(offset) => self.locate(offset, out),
            Message::Reshape(ref reshape) if reshape.dry_run => self.dry_run(reshape, out),
            _ => apart!(self.carry_out(task, &message)),
        }
    }

    async fn carry_out(&self, task: Task<'_, H>, message: &Message) -> Result<()> {
        ensure!(!self.read_only, ReadOnly, "the array is read-only");
        if self.members.with(|members| members.access().failed) {
            return Err(IoFailed.into());
        }
        match *message {
            Message::Fail(disk) => apart!(self.fail(task, disk))?,
            Message::Remove(disk) => apart!(self.remove(task, disk))?,
            Message::Add { disk, force } => self.add(task, disk, None, force).await?,
            Message::Replace { old, new, force } => self.add(task, new, Some(old), force).await?,
            Message::Scrub { repair } => {
                self.order_scrub(task, if repair { ScrubDepth::Repair } else { ScrubDepth::Check })
                    .await?
            }
            Message::RecomputeParity => self.order_scrub(task, ScrubDepth::Recompute).await?,
            Message::Cancel => self.cancel_scrub(task).await?,
            Message::Reshape(ref reshape) => self.start_reshape(task, reshape).await?,
            Message::CancelReshape => apart!(self.cancel_reshape(task))?,
            Message::CancelReplace => apart!(self.cancel_replace(task))?,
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
                let control = self.lock_control(task).await;
                self.bypass_journal(task, &control).await?;
            }
            Message::Checksums(true) => apart!(self.turn_checksums_on(task))?,
            Message::Checksums(false) => apart!(self.turn_checksums_off(task))?,
            Message::WriteCache(is_on) => apart!(self.switch_cache(task, is_on))?,
            Message::Rename(ref name) => self.rename(name),
            Message::Home(home) => self.set_home(home),
            Message::Label(ref labels) => self.set_labels(labels)?,
            Message::Deadline(seconds) => {
                self.change(|members| members.oversight().deadline_seconds = seconds);
                self.notice(format_args!("deadline changed"));
            }
            Message::Report | Message::Room | Message::Locate(_) => {}
        }
        Ok(self.wait_committed(task).await?)
    }

    fn set(&self, what: impl core::fmt::Display, edit: impl FnOnce(&mut Settings)) {
        self.change(|members| members.edit_settings(edit));
        // A pause or a throttle makes the job's rate so far meaningless.
        self.forget_rate();
        self.notice(format_args!("{what}"));
    }

    async fn switch_cache(&self, task: Task<'_, H>, is_on: bool) -> Result<()> {
        if is_on {
            self.start_caching(task, &self.lock_control(task).await).await?;
        } else {
            self.stop_caching(task).await;
            self.change(|members| members.set_flush_log(false));
        }
        self.set(
            format_args!("the write cache is now {}", if is_on { "on" } else { "off" }),
            |settings| settings.write_cache = is_on,
        );
        Ok(())
    }

    async fn pause(&self, task: Task<'_, H>) -> Result<()> {
        self.set("jobs paused", |settings| settings.paused = true);
        let _control = self.lock_control(task).await;
        Ok(self.checkpoint(task).await?)
    }

    async fn fail(&self, task: Task<'_, H>, disk: DiskId) -> Result<()> {
        self.member(disk)?;
        if self.members.with(|members| members.can_do_without(disk)) {
            // With nothing unflushed, a member that returns has only later writes to catch up on.
            // The flush may also find that another member is gone.
            self.checkpoint(task).await?;
            self.evict_if(disk, "was failed on request", |members| members.can_do_without(disk));
        }
        let name = self.disk_name(disk);
        let seat = self.member(disk)?.seat;
        let in_use = seat.state != SeatState::Failed;
        match in_use {
            true => self.watch.with(|watch| watch.unwanted &= !Set::of(disk)),
            false => self.change(|members| members.oversight().dismiss(seat.member)),
        }
        let resync = self.members.with(|members| members.access().needs_resync);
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
        let control = self.lock_control(task).await;
        let member = self.member(disk)?;
        let name = self.disk_name(disk);
        ensure!(
            !member.seat.state.is_written(),
            Busy,
            "the member is in use",
            "replace {name}, or fail it first"
        );
        self.change(|members| {
            members.remove(&member);
            // A spare loses its headers, and so cannot come back.
            if member.seat.state != SeatState::Spare {
                members.oversight().dismiss(member.seat.member);
            }
        });
        let wiped = Set::maybe((member.seat.state == SeatState::Spare).then_some(disk));
        Ok(self.release_leavers(task, &control, wiped).await?)
    }

    async fn add(
        &self,
        task: Task<'_, H>,
        disk: DiskId,
        replaces: Option<DiskId>,
        force: bool,
    ) -> Result<()> {
        let control = self.lock_control(task).await;
        let mut newcomer = self.validate_device(task, &control, disk, force).await?;
        let role = match replaces {
            Some(old) => Some(self.role_to_replace(old)?),
            None => self.members.with(|members| role_to_fill(members, disk, newcomer.returning)),
        };
        let own_role = self
            .members
            .with(|members| members.seat(newcomer.returning?)?.role)
            .map(Role::from_stored);
        newcomer.returning = newcomer.returning.filter(|_| own_role == role);
        self.join(task, &control, newcomer, role).await?;
        let what = match (role, newcomer.returning, replaces) {
            (None, ..) => "is a spare",
            (_, Some(_), _) => "is back and catches up",
            (_, _, Some(_)) => "is being filled as a replacement",
            _ => "is being rebuilt",
        };
        self.notice(format_args!("{} {what}", self.disk_name(disk)));
        Ok(self.release_leavers(task, &control, Set::EMPTY).await?)
    }

    fn role_to_replace(&self, old: DiskId) -> Result<Role> {
        let name = self.disk_name(old);
        let role = self.member(old)?.role();
        let role = role.ok_or_else(|| {
            error!(Invalid, "nothing to replace", "{name} holds no data; remove it")
        })?;
        let filling = self.members.with(|members| members.filling_roles());
        ensure!(!filling.has(role), Busy, "already being replaced or rebuilt", "{name}");
        Ok(role)
    }

    async fn order_scrub(&self, task: Task<'_, H>, depth: ScrubDepth) -> Result<()> {
        let control = self.lock_control(task).await;
        self.check_idle()?;
        let margin = self.members.with(|members| members.margin());
        ensure!(
            margin > Some(0),
            Busy,
            "no redundancy is left to check",
            "replace the missing members first"
        );
        Ok(self.start_scrub(task, &control, depth).await?)
    }

    async fn cancel_scrub(&self, task: Task<'_, H>) -> Result<()> {
        let control = self.lock_control(task).await;
        ensure!(
            self.members.with(|members| members.roster().scrub.is_some()),
            Invalid,
            "no scrub is running"
        );
        ensure!(
            self.members.with(|members| members.access().unverified_roles.is_empty()),
            Busy,
            "members are being checked",
            "their metadata was damaged; pause the scrub if it must wait"
        );
        ensure!(
            !self.cached.is_adding_sums(),
            Busy,
            "checksums are being added",
            "pause the scrub if it must wait, or turn checksums off"
        );
        self.abandon_scrub(&control, "scrub cancelled");
        Ok(())
    }
}

/// The role that an added device takes: the one it had if that is vacant, else any vacant one.
fn role_to_fill(members: &Members, disk: DiskId, returning: Option<SeatId>) -> Option<Role> {
    let seat = returning.and_then(|id| members.seat(id)).or_else(|| Some(members.find(disk)?.seat));
    let own = seat.and_then(|seat| seat.role).map(Role::from_stored);
    own.filter(|&role| members.vacant_roles().has(role)).or_else(|| members.neediest_role())
}
