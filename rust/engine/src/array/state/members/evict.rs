// SPDX-License-Identifier: GPL-2.0
//! Takes members out of use, and owns the rule for when read errors are reason enough.

use super::{Member, Members};
use crate::array::state::State;
use crate::format::{JobEnd, JobKind, SeatState};
use crate::host::{DiskId, Host};
use crate::ids::{DiskSet, Set};
use core::fmt;

impl Members {
    /// Whether all data can still be had if `disk` is taken out of use.
    pub fn can_do_without(&self, disk: DiskId) -> bool {
        let active = self.find(disk).filter(|member| member.seat.state == SeatState::Active);
        active.and_then(|member| member.role()).is_none_or(|role| {
            // An overwritten member needs a parity to check it with.
            let needed = usize::from((self.access.overwritten_roles & !Set::of(role)).any());
            !self.access.needs_resync
                && self.margin_with(self.access.readable_roles & !Set::of(role)) >= Some(needed)
        })
    }

    /// Tells whether it was a replacement, whose old member now stays.
    fn fail(&mut self, mut member: Member) -> bool {
        let is_filling = member.seat.state.is_filling();
        let is_copy =
            is_filling && member.role().is_some_and(|role| self.access.reader(role).is_some());
        if is_filling {
            let kind = if is_copy { JobKind::Replace } else { JobKind::Rebuild };
            self.roster.last_job = Some((kind, JobEnd::TargetFailed));
            member.seat.role = member.seat.role.filter(|_| !is_copy);
        }
        member.seat.fail();
        self.put(member.id, Some(member.seat), Some(member.device));
        is_copy
    }
}

impl<H: Host> State<H> {
    /// Takes `disks` out of use, because each `did` something.
    #[cold]
    pub fn evict(&self, disks: DiskSet, did: &str) {
        disks.iter().for_each(|disk| self.evict_if(disk, did, |_| true));
    }

    /// Takes `disk` out of use if it is in use and `allowed`, which is asked in the same breath.
    pub fn evict_if(&self, disk: DiskId, did: &str, allowed: impl Fn(&Members) -> bool) {
        let due = |members: &mut Members| {
            let in_use = members.find(disk).filter(|member| member.seat.state != SeatState::Failed);
            in_use.filter(|_| !members.access.failed && allowed(members))
        };
        if self.members.with(due).is_none() {
            return;
        }
        if let Some(was_copy) =
            self.change(|members| due(members).map(|member| members.fail(member)))
        {
            self.stop_waiting_for(disk);
            self.report_eviction(disk, did, was_copy);
        }
    }

    fn report_eviction(&self, disk: DiskId, did: &str, was_copy: bool) {
        let name = self.disk_name(disk);
        let warn = |outcome: fmt::Arguments<'_>| {
            self.warn(format_args!("{name} {did} and is out of use; {outcome}"))
        };
        match self.members.with(|members| members.margin()) {
            None => warn(format_args!("too many members are gone, so the array has failed")),
            Some(_) if was_copy => {
                warn(format_args!("the replacement is given up and the old member stays in place"))
            }
            Some(left) => warn(format_args!("{left} more may fail")),
        }
    }

    /// Counts a stripe that `disk` failed to read, and evicts it if that has become a pattern and
    /// the array can afford to.
    pub fn count_read_error(&self, disk: DiskId) {
        let now_ms = self.host.now_ms();
        let is_worn =
            self.members.with(|members| Some(members.device_mut(disk)?.count_read_error(now_ms)));
        if is_worn == Some(true) {
            self.evict_if(disk, "keeps failing reads", |members| {
                // With damage on record, other members are failing too, and this one may be needed.
                members.is_whole() && members.can_do_without(disk) && !self.cached.has_marks()
            });
        }
    }

    /// Counts a stripe in which `disk` was wrong and has been put right.
    pub fn count_correction(&self, disk: DiskId) {
        self.members.with(|members| {
            members
                .device_mut(disk)
                .into_iter()
                .for_each(|device| device.corrected = device.corrected.saturating_add(1));
        });
    }
}
