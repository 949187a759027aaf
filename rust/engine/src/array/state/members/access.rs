// SPDX-License-Identifier: GPL-2.0
//! Owns what the I/O path needs of [`Members`] without taking its lock: [`Access`], which each
//! stripe operation copies, and the words of [`CachedState`], which say when to copy it again.

use super::Members;
use crate::array::state::State;
use crate::format::{Mark, SeatState};
use crate::host::{DiskId, Host, MAX_DISKS};
use crate::ids::{DiskSet, Id, Role, RoleSet, Set};
use ecraid_base::Word;

const NO_DISK: DiskId = DiskId::MAX;
const _: () = assert!(MAX_DISKS <= NO_DISK as usize);

/// Which devices serve each role, and how far they are trusted.
#[derive(Clone, Copy)]
pub struct Access {
    version: u64,
    active: [DiskId; 64],
    filling: [DiskId; 64],
    /// Roles that this copy reads from their filling member.
    borrowed_roles: RoleSet,
    pub roles: RoleSet,
    pub readable_roles: RoleSet,
    pub writable_roles: RoleSet,
    pub writable_disks: DiskSet,
    /// The roles of slow members that reads go around, as far as the others can stand in.
    pub shunned_roles: RoleSet,
    /// Whether the array has failed.
    pub failed: bool,
    /// Whether parity in the intent map's regions may be wrong.
    pub is_resync_due: bool,
    /// The same, unless the administrator has accepted that.
    pub needs_resync: bool,
    /// The roles of the active members in each set of the roster's [`Trust`](crate::format::Trust).
    pub unverified_roles: RoleSet,
    pub overwritten_roles: RoleSet,
    pub rebuilt_roles: RoleSet,
    /// Whether the scrub under way checks every unverified member, in the order of the stripes.
    pub is_checking: bool,
    /// The roles that explain all that the last scrub left wrong.
    pub suspect_roles: RoleSet,
    /// Whether sums may be missing or outdated, and whether the scrub under way puts that right.
    pub is_adding_sums: bool,
    pub scrub_adds_sums: bool,
}

fn disk_of(disks: &[DiskId; 64], role: Role) -> Option<DiskId> {
    disks.get(role.index()).copied().filter(|&disk| disk != NO_DISK)
}

impl Access {
    pub const NONE: Self = Self {
        version: 0,
        active: [NO_DISK; 64],
        filling: [NO_DISK; 64],
        borrowed_roles: Set::EMPTY,
        roles: Set::EMPTY,
        readable_roles: Set::EMPTY,
        writable_roles: Set::EMPTY,
        writable_disks: Set::EMPTY,
        shunned_roles: Set::EMPTY,
        failed: false,
        is_resync_due: false,
        needs_resync: false,
        unverified_roles: Set::EMPTY,
        overwritten_roles: Set::EMPTY,
        rebuilt_roles: Set::EMPTY,
        is_checking: false,
        suspect_roles: Set::EMPTY,
        is_adding_sums: false,
        scrub_adds_sums: false,
    };

    /// The device that `role` is read from.
    #[inline]
    pub fn reader(&self, role: Role) -> Option<DiskId> {
        disk_of(if self.borrowed_roles.has(role) { &self.filling } else { &self.active }, role)
    }

    /// The devices that `role` is written to.
    #[inline]
    pub fn writers(&self, role: Role) -> DiskSet {
        Set::maybe(disk_of(&self.active, role)) | Set::maybe(disk_of(&self.filling, role))
    }

    /// Whether what `role` reads may be used with no check against parity.
    pub fn is_trusted(&self, role: Role) -> bool {
        !self.failed && self.unverified_roles.is_empty() && self.readable_roles.has(role)
    }

    /// The same for every role.
    pub fn is_all_trusted(&self) -> bool {
        !self.failed && self.unverified_roles.is_empty() && self.readable_roles == self.roles
    }

    /// The roles that have no [`reader`](Self::reader).
    #[inline]
    pub fn unread_roles(&self) -> RoleSet {
        !(self.readable_roles | self.borrowed_roles)
    }

    /// Reads those of `roles` that have a filling member from that.
    #[inline]
    pub fn borrow_roles(&mut self, roles: RoleSet) {
        self.borrowed_roles =
            roles.iter().filter(|&role| disk_of(&self.filling, role).is_some()).collect();
    }

    pub fn filling_disks(&self) -> DiskSet {
        self.filling.iter().copied().collect()
    }
}

/// Copies of facts in [`Members`], set under its lock and read without it.
pub struct CachedState {
    version: Word,
    journaling: Word,
    volatile: Word,
    direct_disks: Word,
    shunned_disks: Word,
    failed: Word,
    marks: Word,
    degraded: Word,
    adding_sums: Word,
}

impl CachedState {
    pub const fn new() -> Self {
        Self {
            version: Word::new(0),
            journaling: Word::new(0),
            volatile: Word::new(0),
            direct_disks: Word::new(0),
            shunned_disks: Word::new(0),
            failed: Word::new(1),
            marks: Word::new(0),
            degraded: Word::new(0),
            adding_sums: Word::new(0),
        }
    }

    /// Whether every write may go straight to the journal.
    pub fn is_journaling(&self) -> bool {
        self.journaling.get() != 0
    }

    /// Whether writes that ended need a flush of the members, or a commit, to be durable.
    pub fn is_volatile(&self) -> bool {
        self.volatile.get() != 0
    }

    /// The members that may read straight into a request.
    pub fn direct_disks(&self) -> DiskSet {
        Set::from_bits(self.direct_disks.get())
    }

    /// The members that reads go around.
    pub fn shunned_disks(&self) -> DiskSet {
        Set::from_bits(self.shunned_disks.get())
    }

    pub fn has_failed(&self) -> bool {
        self.failed.get() != 0
    }

    /// Whether the list of damage has anything that bears on I/O.
    pub fn has_marks(&self) -> bool {
        self.marks.get() != 0
    }

    /// Whether a role has no active member.
    pub fn is_degraded(&self) -> bool {
        self.degraded.get() != 0
    }

    pub fn is_adding_sums(&self) -> bool {
        self.adding_sums.get() != 0
    }
}

impl Members {
    /// Derives everything that follows from the roster.
    pub(super) fn refresh(&mut self, cached: &CachedState) {
        self.access = self.derive_access();
        self.roster.unlogged &= self.is_recovering || self.wants_unjournaled();
        let (access, damage) = (&self.access, &self.roster.lost);
        let steady = self.is_committed() && !self.roster.unlogged && !access.failed;
        let shunned: DiskSet =
            access.shunned_roles.iter().filter_map(|role| access.reader(role)).collect();
        let direct = self.disks_of(self.active_seats() & !self.unverified_seats()) & !shunned;
        cached.shunned_disks.set(shunned.bits());
        cached.journaling.set((steady && self.roster.dirty).into());
        cached.volatile.set((!steady).into());
        cached.direct_disks.set(if access.failed { 0 } else { direct.bits() });
        cached.failed.set(access.failed.into());
        cached.marks.set((damage.len() - damage.count(Mark::Doubtful)) as u64);
        cached.degraded.set(self.is_degraded().into());
        cached.adding_sums.set(access.is_adding_sums.into());
        cached.version.set(access.version);
    }

    fn derive_access(&self) -> Access {
        let mut access =
            Access { version: self.access.version + 1, roles: self.roles(), ..Access::NONE };
        for member in self.present().filter(|member| member.seat.state.is_written()) {
            let is_active = member.seat.state == SeatState::Active;
            let disks = if is_active { &mut access.active } else { &mut access.filling };
            let Some((role, disk)) =
                member.role().and_then(|role| Some((role, disks.get_mut(role.index())?)))
            else {
                continue;
            };
            *disk = member.device.disk;
            access.writable_roles |= Set::of(role);
            access.writable_disks |= Set::of(member.device.disk);
            access.readable_roles |= Set::maybe(is_active.then_some(role));
        }
        let (roster, roles) = (&self.roster, |seats| self.active_roles(Set::from_bits(seats)));
        access.failed = self.access.failed || self.margin_with(access.readable_roles).is_none();
        access.is_resync_due = roster.resync;
        access.needs_resync = roster.resync && !roster.forced;
        access.unverified_roles = roles(roster.trust.unverified);
        access.overwritten_roles = roles(roster.trust.overwritten);
        access.rebuilt_roles = roles(roster.trust.rebuilt);
        access.is_checking =
            roster.scrub.is_some_and(|scrub| scrub.repair) && !self.has_unchecked();
        let explained =
            roster.last_scrub.filter(|last| last.outstanding() > 0 && last.unexplained == 0);
        access.suspect_roles = roles(explained.map_or(0, |last| last.suspects));
        access.is_adding_sums = roster.checksums.is_some_and(|sums| sums.is_adding);
        access.scrub_adds_sums = roster.checksums.is_some_and(|sums| sums.is_covered);
        for role in self.roles_of(self.shunned).iter() {
            let left = access.readable_roles & !access.shunned_roles & !Set::of(role);
            access.shunned_roles |= Set::maybe(self.margin_with(left).map(|_| role));
        }
        access
    }

    /// The roles of the active members among `disks`.
    pub fn roles_of(&self, disks: DiskSet) -> RoleSet {
        let members = disks.iter().filter_map(|disk| self.find(disk));
        self.active_roles(members.map(|member| member.id).collect())
    }
}

impl<H: Host> State<H> {
    pub fn access(&self) -> Access {
        self.members.with(|members| members.access)
    }

    /// Has reads go around `disks`, and no others.
    pub fn shun(&self, disks: DiskSet) {
        if self.members.with(|members| members.shunned != disks) {
            self.update_members(|members| members.shunned = disks);
        }
    }

    /// The members that get writes.
    pub fn writable_disks(&self) -> DiskSet {
        self.members.with(|members| members.access.writable_disks)
    }

    #[inline]
    pub fn is_current(&self, access: &Access) -> bool {
        access.version == self.cached.version.get()
    }

    /// Brings `access` up to date.
    #[inline]
    pub fn refresh_access(&self, access: &mut Access) {
        if !self.is_current(access) {
            self.members.with(|members| *access = members.access);
        }
    }
}
