// SPDX-License-Identifier: GPL-2.0
//! Owns [`Members`]: the roster as it is now and the device in each seat, under one spin lock.
//!
//! The rule here is that no write relies on a change of the roster before that is on the members.
//! So every change goes through [`State::change`], which holds writes back until it is committed.

pub mod access;
pub mod checksums;
pub mod device;
pub mod evict;
pub mod jobs;
pub mod notes;
pub mod seats;
pub mod trust;

use super::intent::Intent;
use super::maps::region_bits;
use super::State;
use crate::array::Outcome;
use crate::assemble::Seated;
use crate::error;
use crate::error::Result;
use crate::format::{Consistency, LostRanges, Oversight, Roster, Seat, SeatState, Settings, Shape};
use crate::host::{DiskId, Host, IoFailed};
use crate::ids::{DiskSet, Id, Role, RoleSet, SeatId, SeatSet, Set};
use crate::layout::Layouts;
use crate::list::{self, List};
use crate::sync::Task;
use access::Access;
use device::Device;

/// The roles of each layout, and how many of them it can do without.
type Needs = [Option<(RoleSet, usize)>; 2];

fn needs(layouts: &Layouts) -> Needs {
    let mut each = layouts
        .iter()
        .map(|layout| (Set::from_bits(layout.placement.role_mask()), layout.code.tolerance()));
    [each.next(), each.next()]
}

/// A seat that has a device.
#[derive(Clone, Copy)]
pub struct Member {
    pub id: SeatId,
    pub seat: Seat,
    pub device: Device,
}

impl Member {
    pub fn role(&self) -> Option<Role> {
        self.seat.role.map(Role::from_stored)
    }
}

pub struct Members {
    roster: Roster,
    /// The device in each seat.
    devices: List<Option<Device>>,
    /// Devices that have lost their seats but may still have I/O.
    leaving: DiskSet,
    /// Devices that are read only where nothing else will do.
    shunned: DiskSet,
    needs: Needs,
    intent: Intent,
    access: Access,
    /// How many changes the roster has had, and how many of them are on the members.
    changes: u64,
    committed: u64,
    /// Whether the roster is kept as the last run left it, because that run is being recovered.
    is_recovering: bool,
    /// Whether a member has a seat while writes that did not know it are not yet in the changed map.
    is_joining: bool,
    /// Whether the machine is going to sleep.
    is_frozen: bool,
    /// Why the jobs cannot go on.
    stuck: Option<&'static str>,
    /// What the step under way has run into, if that may pass.
    setback: Option<&'static str>,
}

impl Members {
    pub fn new(
        host: &impl Host,
        roster: Roster,
        seated: &[Option<Seated>],
        shape: &Shape,
    ) -> Result<Self> {
        let devices = seated.iter().zip(roster.seats.iter()).map(|(seated, seat)| {
            let mut device = Device::new(host, (*seated)?, shape.frame.block_bytes);
            device.stale = seat.is_some_and(|seat| seat.state == SeatState::Failed);
            Some(device)
        });
        Ok(Self {
            devices: list::collect(devices)?,
            roster,
            leaving: Set::EMPTY,
            shunned: Set::EMPTY,
            needs: needs(&shape.layouts),
            intent: Intent::new(region_bits(&shape.frame))?,
            access: Access::NONE,
            changes: 0,
            committed: 0,
            is_recovering: true,
            is_joining: false,
            is_frozen: false,
            stuck: None,
            setback: None,
        })
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn damage(&self) -> &LostRanges {
        &self.roster.lost
    }

    pub(super) fn damage_mut(&mut self) -> &mut LostRanges {
        &mut self.roster.lost
    }

    pub fn access(&self) -> &Access {
        &self.access
    }

    pub fn intent(&mut self) -> &mut Intent {
        &mut self.intent
    }

    pub fn edit_settings(&mut self, edit: impl FnOnce(&mut Settings)) {
        edit(&mut self.roster.settings);
    }

    pub fn oversight(&mut self) -> &mut Oversight {
        &mut self.roster.oversight
    }

    pub fn seat(&self, id: SeatId) -> Option<Seat> {
        *self.roster.seats.get(id.index())?
    }

    pub fn member(&self, id: SeatId) -> Option<Member> {
        Some(Member { id, seat: self.seat(id)?, device: (*self.devices.get(id.index())?)? })
    }

    /// The members that have a device.
    pub fn present(&self) -> impl Iterator<Item = Member> + Clone + '_ {
        SeatSet::ALL.iter().filter_map(|id| self.member(id))
    }

    /// The member that `disk` is.
    pub fn find(&self, disk: DiskId) -> Option<Member> {
        let holds =
            |device: &Option<Device>| device.as_ref().is_some_and(|device| device.disk == disk);
        self.member(SeatId::at(self.devices.iter().position(holds)?))
    }

    pub fn seats_where(&self, test: impl Fn(SeatState) -> bool) -> SeatSet {
        Set::from_bits(self.roster.seats_where(|seat| test(seat.state)))
    }

    pub fn active_seats(&self) -> SeatSet {
        self.seats_where(|state| state == SeatState::Active)
    }

    pub fn disks_of(&self, seats: SeatSet) -> DiskSet {
        seats.iter().filter_map(|id| self.member(id)).map(|member| member.device.disk).collect()
    }

    pub fn disks_where(&self, test: impl Fn(SeatState) -> bool) -> DiskSet {
        self.disks_of(self.seats_where(test))
    }

    pub fn held_disks(&self) -> DiskSet {
        self.disks_of(Set::ALL) | self.leaving
    }

    /// The roles that either layout uses.
    pub fn roles(&self) -> RoleSet {
        self.needs.iter().flatten().fold(Set::EMPTY, |all, &(roles, _)| all | roles)
    }

    /// The roles of the active members among `seats`.
    pub fn active_roles(&self, seats: SeatSet) -> RoleSet {
        (seats & self.active_seats())
            .iter()
            .filter_map(|id| self.seat(id)?.role)
            .map(Role::from_stored)
            .collect()
    }

    /// The roles that have a member which is being filled.
    pub fn filling_roles(&self) -> RoleSet {
        Set::from_bits(self.roster.roles_where(SeatState::is_filling))
    }

    pub fn is_degraded(&self) -> bool {
        (self.roles() & !self.access.readable_roles).any()
    }

    /// Whether every role has an active member and none is being filled.
    pub fn is_whole(&self) -> bool {
        !self.is_degraded() && self.filling_roles().is_empty()
    }

    fn is_reshaping(&self) -> bool {
        self.needs.iter().flatten().count() > 1
    }

    /// How many more members could fail, unless too many have.
    pub fn margin(&self) -> Option<usize> {
        self.margin_with(self.access.readable_roles)
    }

    /// The same if only `roles` had active members.
    pub fn margin_with(&self, roles: RoleSet) -> Option<usize> {
        let margin = |&(needed, tolerance): &(RoleSet, usize)| {
            tolerance.checked_sub((needed & !roles).len())
        };
        self.needs.iter().flatten().map(margin).min().flatten()
    }

    /// Whether writes should bypass the journal.
    pub fn wants_unjournaled(&self) -> bool {
        self.roster.settings.consistency == Consistency::Bitmap
            && self.is_whole()
            && !self.is_reshaping()
            && !self.roster.resync
    }

    /// Whether they should, and do not yet.
    pub fn should_bypass_journal(&self) -> bool {
        self.wants_unjournaled() && !self.roster.unlogged
    }

    pub fn bypass_journal(&mut self) {
        self.roster.unlogged = true;
    }

    /// Ends the recovery of the last run. `journal_key` voids all of its records.
    pub fn begin_run(&mut self, journal_key: u64) {
        self.is_recovering = false;
        self.roster.log_key = journal_key;
        self.roster.unlogged = self.wants_unjournaled();
    }

    /// Leaves the next start nothing to recover.
    pub fn end_run(&mut self) {
        (self.roster.dirty, self.roster.unlogged) = (false, false);
        self.set_flush_log(false);
    }

    pub fn set_flush_log(&mut self, counts: bool) {
        self.roster.has_flush_log = counts;
    }

    pub fn note_maps_exist(&mut self) {
        self.roster.maps_exist = true;
    }

    /// Fails all I/O from now on, and records nothing.
    pub fn fail_array(&mut self) {
        self.access.failed = true;
    }

    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn is_committed(&self) -> bool {
        self.committed == self.changes
    }

    /// Notes that the first so many `changes` are on all of `disks`.
    pub fn end_commit(&mut self, changes: u64, disks: DiskSet) {
        self.committed = changes;
        let reached = self.devices.iter_mut().flatten().filter(|device| disks.has(device.disk));
        reached.for_each(|device| device.committed_pages = Some(device.pages));
        self.changes += u64::from(self.forget_absences(disks));
    }
}

impl<H: Host> State<H> {
    /// Changes the roster. Writes wait until the committer has put it on the members.
    pub fn change<R>(&self, edit: impl FnOnce(&mut Members) -> R) -> R {
        self.update_members(|members| {
            members.roster.dirty = true;
            members.stuck = None;
            let result = edit(members);
            members.changes += u64::from(!self.read_only);
            result
        })
    }

    /// Makes a change that needs no commit of its own, and derives all that follows from it.
    pub fn update_members<R>(&self, edit: impl FnOnce(&mut Members) -> R) -> R {
        self.members.update(&self.host, |members| {
            let result = edit(members);
            members.refresh(&self.cached);
            result
        })
    }

    /// Waits until every change so far is on the members.
    pub async fn wait_committed(&self, task: Task<'_, H>) -> Outcome {
        let wanted = self.members.with(|members| members.changes);
        let reached = |members: &mut Members| match members.access.failed {
            true => Some(Err(IoFailed)),
            false => (members.committed >= wanted).then_some(Ok(())),
        };
        self.members.until(task.id, reached).await
    }

    /// Whether the members say that the array runs, or soon will.
    pub fn is_dirty(&self) -> bool {
        self.members.with(|members| members.roster.dirty)
    }

    /// Marks the array as running, if it was opened without: that is put off while a member is
    /// absent, so that it does not become stale until something is written.
    pub fn activate(&self) {
        if !self.is_dirty() {
            self.change(|_| ());
        }
    }

    /// The device of `disk`, while it has a seat.
    pub fn device(&self, disk: DiskId) -> Option<Device> {
        self.members.with(|members| members.find(disk)).map(|member| member.device)
    }

    /// The member that `disk` is, or a refusal for the administrator.
    pub fn member(&self, disk: DiskId) -> Result<Member> {
        let found = self.members.with(|members| members.find(disk));
        found.ok_or_else(|| {
            error!(Invalid, "not a member", "{} is not in this array", self.disk_name(disk))
        })
    }
}
