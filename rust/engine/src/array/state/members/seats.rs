// SPDX-License-Identifier: GPL-2.0
//! The changes of [`Members`] by which devices take seats, become active and leave.

use super::device::Device;
use super::{Member, Members};
use crate::array::state::damage::pages_of_role;
use crate::format::{Absence, JobEnd, JobKind, Mark, Seat, SeatState};
use crate::host::{DiskId, PAGE_SECTORS};
use crate::ids::{DiskSet, Id, Role, RoleSet, SeatId, SeatSet, Set};
use crate::layout::Layouts;

impl Members {
    pub(super) fn put(&mut self, id: SeatId, seat: Option<Seat>, device: Option<Device>) {
        if let Some(places) =
            self.roster.seats.get_mut(id.index()).zip(self.devices.get_mut(id.index()))
        {
            (*places.0, *places.1) = (seat, device);
        }
    }

    /// Roles that no member is written for.
    pub fn vacant_roles(&self) -> RoleSet {
        self.roles() & !self.access.writable_roles
    }

    /// A vacant role, and if possible not one whose own member is here and may be added again.
    pub fn neediest_role(&self) -> Option<Role> {
        let waiting =
            self.present().filter(|member| member.seat.may_catch_up && member.device.stale);
        let waiting: RoleSet = waiting.filter_map(|member| member.role()).collect();
        (self.vacant_roles() & !waiting).first().or(self.vacant_roles().first())
    }

    /// The seat that `disk` has, or else a free one that is not among `taken`.
    pub fn free_seat(&self, disk: DiskId, taken: SeatSet) -> Option<SeatId> {
        let mut empty = (!taken).iter().filter(|&id| self.member(id).is_none());
        let own = self.find(disk).map(|member| member.id);
        own.or_else(|| empty.clone().find(|&id| self.seat(id).is_none()))
            .or_else(|| empty.find(|&id| self.seat(id).is_some_and(|seat| seat.role.is_none())))
    }

    /// Puts `seat` in place `id`. Its device leaves any other seat, and failed members lose their
    /// claim to its role.
    pub fn take_seat(&mut self, id: SeatId, seat: Seat, device: Device) {
        for other in SeatSet::ALL.iter() {
            let Some(mut old) = self.seat(other) else { continue };
            let held = self
                .member(other)
                .map(|member| member.device)
                .filter(|held| held.disk != device.disk);
            if other == id {
                self.leaving |= Set::maybe(held.map(|held| held.disk));
                continue;
            }
            if old.state == SeatState::Failed && old.role == seat.role {
                old.role = None;
            }
            let stays = held.is_some() || old.role.is_some() || old.state == SeatState::Spare;
            self.put(other, stays.then_some(old), held);
        }
        self.clear_suspects(Set::of(id));
        if self.seat(id).is_none_or(|old| old.member != seat.member) {
            self.roster.trust.forget(Set::of(id).bits());
        }
        self.put(id, Some(seat), Some(device));
    }

    /// Takes a seat while writes go on. [`end_join`](Self::end_join) must follow.
    pub fn begin_join(&mut self, id: SeatId, seat: Seat, device: Device) {
        self.take_seat(id, seat, device);
        self.is_joining = true;
        self.roster.job_lost_data &= seat.role.is_none();
    }

    /// Notes that the changed map has every write that did not know the new member.
    pub fn end_join(&mut self) {
        self.is_joining = false;
    }

    /// Makes those of `seats` that are still being filled active, and gives their devices.
    pub fn activate_filled(&mut self, seats: SeatSet, kind: JobKind) -> DiskSet {
        let disks: DiskSet = seats.iter().filter_map(|id| self.activate(id)).collect();
        if disks.any() {
            self.roster.last_job = Some((kind, JobEnd::Done));
        }
        disks
    }

    fn activate(&mut self, id: SeatId) -> Option<DiskId> {
        let member = self.member(id).filter(|member| member.seat.state.is_filling())?;
        let seat = Seat { state: SeatState::Active, ..member.seat };
        self.dismiss(|old| old.role == seat.role && old.state == SeatState::Active);
        self.take_seat(id, seat, member.device);
        // A scrub that ran meanwhile has not looked at it.
        self.roster.trust.checked &= !Set::of(id).bits();
        // It holds the zeroes that parity counts on.
        self.roster.lost.unmark_all(Mark::Excluded, &pages_of_role(member.role()?, 0..u64::MAX));
        Some(member.device.disk)
    }

    /// Lets a member that is out of use go. If it failed it keeps its seat, so that it can return
    /// and catch up.
    pub fn remove(&mut self, member: &Member) {
        self.put(member.id, Some(member.seat).filter(|seat| seat.role.is_some()), None);
        self.leaving |= Set::of(member.device.disk);
    }

    /// Empties the seats that `test` picks. Their devices are then leaving.
    fn dismiss(&mut self, test: impl Fn(&Seat) -> bool) {
        let seats = Set::from_bits(self.roster.seats_where(test));
        self.leaving |= self.disks_of(seats);
        seats.iter().for_each(|id| self.put(id, None, None));
        self.clear_suspects(seats);
        self.roster.trust.forget(seats.bits());
    }

    fn clear_suspects(&mut self, seats: SeatSet) {
        if let Some(tally) = &mut self.roster.last_scrub {
            tally.suspects &= !seats.bits();
        }
    }

    /// Devices that have lost their seats but may still have I/O.
    pub fn leaving(&self) -> DiskSet {
        self.leaving
    }

    pub fn let_go(&mut self, disks: DiskSet) {
        self.leaving &= !disks;
    }

    /// Brings the roster in line with new layouts.
    pub fn follow(&mut self, layouts: &Layouts) {
        self.needs = super::needs(layouts);
        let roles = self.roles();
        self.dismiss(|seat| seat.role.is_some_and(|role| !roles.has(Role::from_stored(role))));
        for mark in [Mark::Lost, Mark::Unreadable, Mark::Doubtful] {
            self.roster.lost.unmark_all(mark, &(layouts.capacity_pages() * PAGE_SECTORS..u64::MAX));
        }
        for role in (!roles).iter() {
            self.roster.lost.unmark_all(Mark::Hole, &pages_of_role(role, 0..u64::MAX));
        }
        self.roster.job_lost_data = false;
        self.roster.reshape_unmoved = layouts.next.is_some();
        if core::mem::take(&mut self.roster.reshape_cancelled) {
            self.roster.last_job = Some((JobKind::Reshape, JobEnd::Cancelled));
        } else if layouts.next.is_none() {
            self.roster.last_job = Some((JobKind::Reshape, JobEnd::Done));
        }
    }

    /// Lets go of the disks that are being filled for a role that a member still holds. Tells
    /// whether there were any.
    pub fn cancel_replacements(&mut self) -> bool {
        let roles = self.replaced_roles();
        let is_replaced = |role| roles.has(Role::from_stored(role));
        self.dismiss(|seat| seat.state.is_filling() && seat.role.is_some_and(is_replaced));
        if roles.any() {
            self.roster.last_job = Some((JobKind::Replace, JobEnd::Cancelled));
        }
        roles.any()
    }

    /// The roles that have both an active member and one that is being filled.
    pub fn replaced_roles(&self) -> RoleSet {
        self.filling_roles() & self.active_roles(Set::ALL)
    }

    /// Whether a device has failed since the last commit.
    pub fn has_new_failure(&self) -> bool {
        self.present()
            .any(|member| member.seat.state == SeatState::Failed && !member.seat.absence.is_dated())
    }

    /// Gives each member that has failed since the last commit its `absence`.
    pub fn date_absences(&mut self, absence: Absence) {
        let seats = self.roster.seats.iter_mut().flatten();
        let new = seats.filter(|seat| seat.state == SeatState::Failed && !seat.absence.is_dated());
        new.for_each(|seat| seat.absence = absence);
    }

    /// Drops the absence of members that have returned, now that a commit has reached `disks`.
    /// Tells whether that has changed the roster.
    pub(super) fn forget_absences(&mut self, disks: DiskSet) -> bool {
        let mut has_changed = false;
        for disk in disks.iter() {
            let is_back =
                |member: &Member| member.seat.state.is_written() && member.seat.absence.is_dated();
            if let Some(Member { id, seat, device }) = self.find(disk).filter(is_back) {
                self.put(id, Some(Seat { absence: Absence::UNDATED, ..seat }), Some(device));
                has_changed = true;
            }
        }
        has_changed
    }
}
