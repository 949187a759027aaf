//! Who the members are now, and the rule that no write relies on a change before it is recorded.

use super::intent::Intent;
use super::{Array, Outcome};
use crate::assemble::Seated;
use crate::bits::{bit, ones};
use crate::format::{Consistency, End, JobEnd, JobKind, Mark, Role, Roster, Seat, SeatState};
use crate::host::{DiskId, DiskMask, Host, IoFailed, Level, MAX_DISKS, PAGE_BYTES, PAGE_SECTORS};
use crate::layout::Layouts;
use crate::list::List;
use crate::sync::Task;
use ecraid_base::Word;

const NO_DISK: DiskId = DiskId::MAX;
/// A member of a healthy array is evicted when this many stripes have failed to read on it.
const READ_ERROR_LIMIT: u32 = 100;
/// The count toward that limit halves this often.
const READ_ERROR_HALF_LIFE_MS: u64 = 600_000;

/// The device in a seat.
#[derive(Clone, Copy)]
pub struct Device {
    pub disk: DiskId,
    /// Its size when it was last looked at, which places its back area.
    pub pages: u64,
    /// The smallest write that costs it no read.
    pub write_bytes: usize,
    pub older_end: End,
    /// Whether it was already outdated when the array started.
    pub stale: bool,
    /// The size that it had when its back area was last written.
    pub back_pages: u64,
    /// Its size when a commit of this run reached both its ends, unless one has been lost since.
    pub committed_pages: Option<u64>,
    pub read_errors: u32,
    /// Stripes in which it was wrong and has been put right.
    pub corrected: u32,
    recent_errors: u32,
    halved_ms: u64,
}

impl Device {
    pub fn new(host: &impl Host, seated: Seated, block_bytes: u32) -> Self {
        let info = host.disk(seated.disk);
        let small_writes = info.physical_block_bytes.max(block_bytes) <= 512;
        Self {
            disk: seated.disk,
            pages: info.sectors / PAGE_SECTORS,
            write_bytes: if small_writes { 512 } else { PAGE_BYTES },
            older_end: seated.older_end,
            stale: false,
            back_pages: seated.back_pages.unwrap_or(info.sectors / PAGE_SECTORS),
            committed_pages: None,
            read_errors: 0,
            corrected: 0,
            recent_errors: 0,
            halved_ms: host.now_ms(),
        }
    }

    pub fn with_older_end(self, older_end: End) -> Self {
        Self { older_end, ..self }
    }
}

/// Which devices serve each role.
#[derive(Clone, Copy)]
pub struct Access {
    version: u64,
    active: [DiskId; 64],
    filling: [DiskId; 64],
    pub readable_roles: u64,
    pub written_roles: u64,
    pub written_disks: DiskMask,
    /// Whether the array has failed.
    pub failed: bool,
    /// Whether parity in the intent map's regions may be wrong.
    pub distrust: bool,
    /// The same, even if the administrator has accepted that.
    pub is_resync_due: bool,
    /// The roles of the active members in each set of the roster's [`Trust`](crate::format::Trust).
    pub unverified_roles: u64,
    pub overwritten_roles: u64,
    pub rebuilt_roles: u64,
    /// Whether the scrub under way checks every unverified member, in the order of the stripes.
    pub is_checking: bool,
    /// The roles that explain all that the last scrub left wrong.
    pub suspect_roles: u64,
    /// Roles that this copy reads from their filling member.
    pub borrowed_roles: u64,
}

impl Access {
    pub const NONE: Self = Self {
        version: 0,
        active: [NO_DISK; 64],
        filling: [NO_DISK; 64],
        readable_roles: 0,
        written_roles: 0,
        written_disks: 0,
        failed: false,
        distrust: false,
        is_resync_due: false,
        unverified_roles: 0,
        overwritten_roles: 0,
        rebuilt_roles: 0,
        is_checking: false,
        suspect_roles: 0,
        borrowed_roles: 0,
    };

    /// The device that `role` is read from.
    #[inline]
    pub fn reader(&self, role: Role) -> Option<DiskId> {
        let disks = if self.borrowed_roles & bit(role) == 0 { &self.active } else { &self.filling };
        disks.get(usize::from(role)).copied().filter(|&disk| disk != NO_DISK)
    }

    /// Reads those of `roles` that have a filling member from that.
    #[inline]
    pub fn borrow_roles(&mut self, roles: u64) {
        let has_one = |&role: &usize| self.filling.get(role).is_some_and(|&disk| disk != NO_DISK);
        self.borrowed_roles = ones(roles).filter(has_one).fold(0, |roles, role| roles | bit(role));
    }

    pub fn filling_disks(&self) -> DiskMask {
        self.filling.iter().fold(0, |disks, &disk| disks | bit(disk))
    }

    /// The devices that `role` is written to.
    #[inline]
    pub fn writers(&self, role: Role) -> DiskMask {
        let of = |disks: &[DiskId; 64]| disks.get(usize::from(role)).map_or(0, |&disk| bit(disk));
        of(&self.active) | of(&self.filling)
    }
}

/// Copies of facts in [`Members`], set under its lock and read without it.
pub struct Hints {
    version: Word,
    /// 1 while every write may go straight to the log.
    logging: Word,
    /// 1 while writes that ended need a flush of the members, or a commit, to be durable.
    volatile: Word,
    /// The members that may read straight into a request.
    pub direct_disks: Word,
    /// 1 once the array has failed.
    pub failed: Word,
    /// How many ranges of the list of damage bear on I/O.
    pub marks: Word,
    /// 1 while a role has no active member.
    pub degraded: Word,
}

impl Hints {
    pub const fn new() -> Self {
        Self {
            version: Word::new(0),
            logging: Word::new(0),
            volatile: Word::new(0),
            direct_disks: Word::new(0),
            failed: Word::new(1),
            marks: Word::new(0),
            degraded: Word::new(0),
        }
    }

    pub fn is_logging(&self) -> bool {
        self.logging.get() != 0
    }

    pub fn is_volatile(&self) -> bool {
        self.volatile.get() != 0
    }
}

/// The roles of a layout, and how many of them it can do without.
pub type Needs = [Option<(u64, usize)>; 2];

pub fn needs(layouts: &Layouts) -> Needs {
    let mut each =
        layouts.iter().map(|layout| (layout.placement.role_mask(), layout.code.tolerance()));
    [each.next(), each.next()]
}

pub struct Members {
    pub roster: Roster,
    /// The device in each seat.
    pub devices: List<Option<Device>>,
    /// Devices that have lost their seats but may still have I/O.
    pub leaving: DiskMask,
    pub needs: Needs,
    pub intent: Intent,
    pub access: Access,
    /// How many changes the roster has had, and how many of them are on the members.
    pub changes: u64,
    pub recorded: u64,
    /// Whether the roster is kept as the last run left it, because that run is being recovered.
    pub recovering: bool,
    /// Why the jobs cannot go on.
    pub stuck: Option<&'static str>,
    /// What the step under way has run into, if that may pass.
    pub setback: Option<&'static str>,
    /// Whether the machine is going to sleep.
    pub is_frozen: bool,
    /// Whether a member has a seat while writes that did not know it are not yet in the changed map.
    pub is_joining: bool,
}

impl Members {
    /// The members that have a device, each with the number of its seat.
    pub fn present(&self) -> impl Iterator<Item = (usize, &Seat, &Device)> + Clone {
        let device = |number: usize| self.devices.get(number)?.as_ref();
        self.roster
            .members()
            .filter_map(move |(number, seat)| Some((number, seat, device(number)?)))
    }

    pub fn disks_where(&self, test: impl Fn(&Seat) -> bool) -> DiskMask {
        self.present()
            .filter(|(_, seat, _)| test(seat))
            .fold(0, |mask, (_, _, device)| mask | bit(device.disk))
    }

    pub fn disks_of(&self, seats: u64) -> DiskMask {
        let picked = self.present().filter(|&(number, ..)| seats & bit(number) != 0);
        picked.fold(0, |disks, (.., device)| disks | bit(device.disk))
    }

    pub fn held_disks(&self) -> DiskMask {
        self.disks_where(|_| true) | self.leaving
    }

    /// The seat that `disk` is in.
    pub fn find(&self, disk: DiskId) -> Option<(usize, Seat, Device)> {
        let found = self.present().find(|(_, _, device)| device.disk == disk);
        found.map(|(number, seat, device)| (number, *seat, *device))
    }

    pub fn put(&mut self, number: usize, seat: Option<Seat>, device: Option<Device>) {
        if let Some(places) = self.roster.seats.get_mut(number).zip(self.devices.get_mut(number)) {
            (*places.0, *places.1) = (seat, device);
        }
    }

    /// Empties the seats that `test` picks. Their devices become `leaving`.
    pub fn dismiss(&mut self, test: impl Fn(&Seat) -> bool) {
        self.leaving |= self.disks_where(&test);
        let seats = self.roster.seats_where(&test);
        ones(seats).for_each(|number| self.put(number, None, None));
        if let Some(tally) = &mut self.roster.last_scrub {
            tally.suspects &= !seats;
        }
        self.roster.trust.forget(seats);
    }

    /// The roles of the active members among `seats`.
    pub fn active_roles(&self, seats: u64) -> u64 {
        let active =
            ones(seats & self.active_seats()).filter_map(|at| (*self.roster.seats.get(at)?)?.role);
        active.fold(0, |roles, role| roles | bit(role))
    }

    pub fn active_seats(&self) -> u64 {
        self.roster.seats_where(|seat| seat.state == SeatState::Active)
    }

    /// Whether a member was overwritten, and no parity is left to check it with.
    pub fn is_uncheckable(&self) -> bool {
        self.access.overwritten_roles != 0 && self.margin(self.access.readable_roles) == Some(0)
    }

    pub fn roles(&self) -> u64 {
        self.needs.iter().flatten().fold(0, |all, (roles, _)| all | roles)
    }

    /// Roles that no member is written for.
    pub fn vacant_roles(&self) -> u64 {
        self.roles() & !self.access.written_roles
    }

    pub fn is_degraded(&self) -> bool {
        self.roles() & !self.access.readable_roles != 0
    }

    /// Whether every role has an active member and none is being filled.
    pub fn is_whole(&self) -> bool {
        !self.is_degraded() && self.roster.roles_where(SeatState::is_filling) == 0
    }

    /// How many more members could fail if only `roles` had active ones, unless too few do.
    pub fn margin(&self, roles: u64) -> Option<usize> {
        let margin = |&(needed, tolerance): &(u64, usize)| {
            tolerance.checked_sub((needed & !roles).count_ones() as usize)
        };
        self.needs.iter().flatten().map(margin).min().flatten()
    }

    /// Whether all data can still be had if `disk` is taken out of use.
    pub fn can_do_without(&self, disk: DiskId) -> bool {
        let active = self.find(disk).filter(|(_, seat, _)| seat.state == SeatState::Active);
        active.and_then(|(_, seat, _)| seat.role).is_none_or(|role| {
            // An overwritten member needs a parity to check it with.
            let needed = usize::from(self.access.overwritten_roles & !bit(role) != 0);
            !self.access.distrust
                && self.margin(self.access.readable_roles & !bit(role)) >= Some(needed)
        })
    }

    /// Whether writes should bypass the log.
    pub fn wants_unlogged(&self) -> bool {
        let reshaping = self.needs.iter().flatten().count() > 1;
        self.roster.settings.consistency == Consistency::Bitmap
            && self.is_whole()
            && !reshaping
            && !self.roster.resync
    }

    pub fn is_recorded(&self) -> bool {
        self.recorded == self.changes
    }

    /// Derives everything that follows from the roster.
    pub fn refresh(&mut self, hints: &Hints) {
        let mut access = Access { version: self.access.version + 1, ..Access::NONE };
        let (mut direct_disks, trust) = (0, self.roster.trust);
        for (number, seat, device) in self.present().filter(|(_, seat, _)| seat.state.is_written())
        {
            let active = seat.state == SeatState::Active;
            let disks = if active { &mut access.active } else { &mut access.filling };
            let Some((role, disk)) =
                seat.role.and_then(|role| Some((role, disks.get_mut(usize::from(role))?)))
            else {
                continue;
            };
            *disk = device.disk;
            access.written_roles |= bit(role);
            access.written_disks |= bit(device.disk);
            if active {
                access.readable_roles |= bit(role);
                direct_disks |=
                    if trust.unverified & bit(number) == 0 { bit(device.disk) } else { 0 };
            }
        }
        access.failed = self.access.failed || self.margin(access.readable_roles).is_none();
        access.distrust = self.roster.resync && !self.roster.forced;
        access.is_resync_due = self.roster.resync;
        access.unverified_roles = self.active_roles(trust.unverified);
        access.overwritten_roles = self.active_roles(trust.overwritten);
        access.rebuilt_roles = self.active_roles(trust.rebuilt);
        access.is_checking = self.roster.scrub.is_some_and(|scrub| scrub.repair)
            && self.active_roles(trust.unverified & !trust.checked) == 0;
        let explained =
            self.roster.last_scrub.filter(|last| last.outstanding() > 0 && last.unexplained == 0);
        access.suspect_roles = explained.map_or(0, |last| self.active_roles(last.suspects));
        self.access = access;
        self.roster.unlogged &= self.recovering || self.wants_unlogged();

        let steady = self.is_recorded() && !self.roster.unlogged && !access.failed;
        hints.logging.set((steady && self.roster.dirty).into());
        hints.volatile.set((!steady).into());
        hints.direct_disks.set(if access.failed { 0 } else { direct_disks });
        hints.failed.set(access.failed.into());
        hints.marks.set((self.roster.lost.len() - self.roster.lost.count(Mark::Doubtful)) as u64);
        hints.degraded.set(self.is_degraded().into());
        hints.version.set(access.version);
    }
}

impl<H: Host> Array<H> {
    /// Changes the roster. Writes wait until the recorder has put it on the members.
    pub(super) fn change<R>(&self, edit: impl FnOnce(&mut Members) -> R) -> R {
        self.members.update(&self.host, |members| {
            members.roster.dirty = true;
            members.stuck = None;
            let result = edit(members);
            members.changes += u64::from(!self.read_only);
            members.refresh(&self.hints);
            result
        })
    }

    /// Waits until every change so far is on the members.
    pub(super) async fn recorded(&self, task: Task<'_, H>) -> Outcome {
        let wanted = self.members.with(|members| members.changes);
        let reached = |members: &mut Members| match members.access.failed {
            true => Some(Err(IoFailed)),
            false => (members.recorded >= wanted).then_some(Ok(())),
        };
        self.members.until(task.id, reached).await
    }

    /// Marks the array as running, if it was opened without: that is put off while a member is
    /// absent, so that it does not become stale until something is written.
    pub(super) fn activate(&self) {
        if !self.members.with(|members| members.roster.dirty) {
            self.change(|_| ());
        }
    }

    #[inline]
    pub(super) fn is_current(&self, access: &Access) -> bool {
        access.version == self.hints.version.get()
    }

    /// Brings `access` up to date.
    #[inline]
    pub(super) fn refresh_access(&self, access: &mut Access) {
        if !self.is_current(access) {
            self.members.with(|members| *access = members.access);
        }
    }

    /// Takes `disks` out of use, because each `did` something.
    #[cold]
    pub(super) fn evict(&self, disks: DiskMask, did: &str) {
        ones(disks).for_each(|disk| self.evict_if(disk as DiskId, did, |_| true));
    }

    /// Takes `disk` out of use if it is in use and `allowed`, which is asked in the same breath.
    pub(super) fn evict_if(&self, disk: DiskId, did: &str, allowed: impl Fn(&Members) -> bool) {
        let due = |members: &mut Members| {
            let in_use = members.find(disk).filter(|(_, seat, _)| seat.state != SeatState::Failed);
            in_use.filter(|_| !members.access.failed && allowed(members))
        };
        if self.members.with(due).is_none() {
            return;
        }
        let evicted = self.change(|members| {
            let (number, mut seat, device) = due(members)?;
            if seat.state.is_filling() {
                let copying = seat.role.is_some_and(|role| members.access.reader(role).is_some());
                let kind = if copying { JobKind::Replace } else { JobKind::Rebuild };
                members.roster.last_job = Some((kind, JobEnd::TargetFailed));
                seat.role = seat.role.filter(|_| !copying);
            }
            let was = seat.state;
            seat.fail();
            members.put(number, Some(seat), Some(device));
            Some((was, seat.role.is_some()))
        });
        if let Some(evicted) = evicted {
            self.log_eviction(disk, did, evicted);
        }
    }

    fn log_eviction(&self, disk: DiskId, did: &str, (was, has_role): (SeatState, bool)) {
        let name = self.host.disk(disk).name;
        let log = |outcome: core::fmt::Arguments<'_>| {
            self.host
                .log(Level::Warning, format_args!("{name} {did} and is out of use; {outcome}"));
        };
        match self.members.with(|members| members.margin(members.access.readable_roles)) {
            None => log(format_args!("too many members are gone, so the array has failed")),
            Some(_) if was.is_filling() && !has_role => {
                log(format_args!("the replacement is given up and the old member stays in place"));
            }
            Some(left) => log(format_args!("{left} more may fail")),
        }
    }

    /// Counts a stripe that `disk` failed to read, and evicts it if that has become a pattern and
    /// the array can afford to.
    pub(super) fn count_read_error(&self, disk: DiskId) {
        let now_ms = self.host.now_ms();
        let worn = self.members.with(|members| {
            let (number, seat, mut device) = members.find(disk)?;
            let halvings = now_ms.saturating_sub(device.halved_ms) / READ_ERROR_HALF_LIFE_MS;
            device.halved_ms += halvings * READ_ERROR_HALF_LIFE_MS;
            device.recent_errors = (device.recent_errors >> halvings.min(31)).saturating_add(1);
            device.read_errors = device.read_errors.saturating_add(1);
            members.put(number, Some(seat), Some(device));
            Some(device.recent_errors >= READ_ERROR_LIMIT)
        });
        if worn == Some(true) {
            self.evict_if(disk, "keeps failing reads", |members| {
                // With damage on record, other members are failing too, and this one may be needed.
                members.is_whole() && members.can_do_without(disk) && self.hints.marks.get() == 0
            });
        }
    }

    /// Counts a stripe in which `disk` was wrong and has been put right.
    pub(super) fn count_correction(&self, disk: DiskId) {
        self.members.with(|members| {
            let device = members.devices.iter_mut().flatten().find(|device| device.disk == disk);
            device
                .into_iter()
                .for_each(|device| device.corrected = device.corrected.saturating_add(1));
        });
    }

    /// Says why the job's step is about to fail, which has it tried again later.
    pub(super) fn hold_job(&self, why: &'static str) {
        self.members.with(|members| members.setback = Some(why));
    }

    /// The device of `disk`, while it has a seat.
    pub(super) fn device(&self, disk: DiskId) -> Option<Device> {
        self.members.with(|members| members.find(disk)).map(|(_, _, device)| device)
    }
}

const _: () = assert!(MAX_DISKS <= NO_DISK as usize);
