// SPDX-License-Identifier: GPL-2.0
//! Hurts disks, and keeps count so that the harm stays within what the code tolerates.

use super::Run;
use crate::disk::{Disk, Faults};
use crate::model::pages;
use ecraid_engine::bits::{bit, ones};
use ecraid_engine::control::{Health, MemberState, Status};
use ecraid_engine::format::{Consistency, JobKind};
use ecraid_engine::host::{DiskId, DiskMask, MAX_DISKS};

/// Stands for the role of a disk that a reshape is taking in.
const NEW_ROLE: u8 = 63;

/// What may be missing after a crash now. It only gets better when the array is idle or has just
/// started, since what status says is then on the members.
pub struct Ledger {
    tolerance: usize,
    /// Roles without an active member, or with one that has been hurt.
    weak_roles: u64,
    /// Disks with faults.
    hurt: DiskMask,
    /// Disks that may hold wrong pages, until a scrub has repaired them.
    pub silent: DiskMask,
    roles: [Option<u8>; MAX_DISKS],
    /// Whether a crash now may need a resync, which needs every member.
    pub is_unlogged: bool,
    /// The array is never smaller than this.
    pub least_sectors: u64,
    pub may_have_lost_data: bool,
    /// Whether a start may have found a log that cannot be told from one which has lost a write.
    pub may_doubt: bool,
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            tolerance: 0,
            weak_roles: 0,
            hurt: 0,
            silent: 0,
            roles: [None; MAX_DISKS],
            is_unlogged: false,
            least_sectors: 0,
            may_have_lost_data: false,
            may_doubt: false,
        }
    }
}

impl Ledger {
    fn role_of(&self, disk: DiskId) -> u64 {
        self.roles[usize::from(disk)].map_or(0, bit)
    }

    /// Counts `disk` as lost, unless that is more than the code tolerates.
    pub fn afford(&mut self, disk: DiskId) -> bool {
        let weak_roles = self.weak_roles | self.role_of(disk);
        let is_tolerated = weak_roles.count_ones() as usize <= self.tolerance;
        if is_tolerated {
            self.weak_roles = weak_roles;
        }
        is_tolerated
    }

    pub fn is_hurt(&self, disk: DiskId) -> bool {
        self.hurt & bit(disk) != 0
    }

    pub fn is_whole(&self) -> bool {
        self.weak_roles == 0
    }

    /// Notes the `roles` that a new array has no member for.
    pub fn begin_without(&mut self, roles: u64) {
        self.weak_roles = roles;
    }

    pub fn begin_replace(&mut self, old: DiskId, new: DiskId) {
        self.roles[usize::from(new)] = self.roles[usize::from(old)];
    }

    /// The new code is not known yet, but every code tolerates one loss.
    pub fn begin_reshape(&mut self, added: DiskMask) {
        self.tolerance = 1;
        (0..).zip(ones(added)).for_each(|(at, disk)| self.roles[disk] = Some(NEW_ROLE - at));
    }

    fn recount(&mut self, status: &Status, is_strict: bool) {
        let roles = |test: &dyn Fn(MemberState, Option<DiskId>) -> bool| {
            let members = status.members.iter();
            let members = members.filter(|one| test(one.state, one.device.map(|(disk, _)| disk)));
            members.filter_map(|member| member.role).fold(0, |roles, role| roles | bit(role))
        };
        let lacking = roles(&|_, _| true) & !roles(&|state, _| state == MemberState::Active);
        let hurt_newcomers = (self.weak_roles >> 56).count_ones();
        assert!(
            (lacking & !self.weak_roles).count_ones() <= hurt_newcomers || !is_strict,
            "a member that nothing hurt is out of use: {}",
            status.json()
        );
        let hurt = roles(&|state, disk| {
            matches!(state, MemberState::Active | MemberState::Rebuilding)
                && disk.is_some_and(|disk| self.is_hurt(disk) || self.silent & bit(disk) != 0)
        });
        (self.weak_roles, self.tolerance) = (lacking | hurt, status.tolerance);
        self.roles = [None; MAX_DISKS];
        for member in status.members.iter() {
            if let Some((disk, _)) = member.device {
                self.roles[usize::from(disk)] = member.role;
            }
        }
        self.is_unlogged = status.settings.consistency == Consistency::Bitmap || resyncs(status);
    }
}

pub fn resyncs(status: &Status) -> bool {
    status.job.is_some_and(|job| job.kind == JobKind::Resync)
}

/// The devices of the members whose state `test` picks.
pub fn members(status: &Status, test: impl Fn(MemberState) -> bool) -> DiskMask {
    let devices = status.members.iter().filter(|one| test(one.state)).filter_map(|one| one.device);
    devices.fold(0, |disks, (disk, _)| disks | bit(disk))
}

impl Run {
    /// Learns the size and the members. The array must be idle or just started.
    pub(super) fn take_stock(&mut self) {
        let status = self.machine.status();
        let sectors = status.size_bytes / 512;
        assert!(sectors >= self.ledger.least_sectors, "the array shrank to {sectors} sectors");
        self.users.limit = sectors.min(self.model.tags.size_sectors());
        if self.read_only || self.has_outage {
            return;
        }
        assert!(status.health != Health::Failed, "the array failed within its tolerance");
        let may_fail = |page| self.accident.as_ref().is_some_and(|it| it.may_fail.contains(&page));
        let mut lost = status.lost_sectors.iter().flat_map(pages);
        let needless = lost.find(|&page| !may_fail(page) && !self.ledger.may_have_lost_data);
        assert_eq!(needless, None, "a page is lost that need not be");
        let may_doubt = self.ledger.may_doubt || self.accident.is_some();
        assert!(
            may_doubt || status.doubtful_sectors.is_empty(),
            "needless doubt: {}",
            status.json()
        );
        self.ledger.recount(&status, self.accident.is_none() && !self.ledger.may_have_lost_data);
        // A shrink that is under way may yet be cancelled.
        if status.job.is_none() || sectors > self.model.tags.size_sectors() {
            self.model.resize(sectors);
        }
        (self.users.limit, self.ledger.least_sectors) = (sectors, sectors);
        (self.family, self.attached) = (status.family, self.attached | self.machine.held_disks());
        self.check_progress();
    }

    /// Puts a new disk in the place of `disk`.
    pub(super) fn renew(&mut self, disk: DiskId) {
        let mut new = Disk::new(self.member_bytes, self.random.word());
        new.pages += self.random.pick(&[0, 0, 1, 37]);
        new.logical_block_bytes = self.block_bytes;
        new.physical_block_bytes = self.random.pick(&[self.block_bytes, 4096]);
        new.rotational = self.spins || self.random.one_in(40);
        new.can_zero = self.random.one_in(2);
        new.faults.refuses_zeroes = self.random.one_in(4);
        self.machine.world().fail_flights(disk);
        *self.machine.world().disk(disk) = new;
        self.ledger.hurt &= !bit(disk);
        self.ledger.silent &= !bit(disk);
        self.ledger.roles[usize::from(disk)] = None;
    }

    pub(super) fn pulled(&self) -> DiskMask {
        let world = self.machine.world();
        let pulled = world.disks.iter().enumerate().filter(|(_, disk)| disk.faults.pulled);
        pulled.fold(0, |disks, (disk, _)| disks | bit(disk))
    }

    pub(super) fn may_be_torn(&self) -> bool {
        self.ledger.is_unlogged && self.pulled() != 0
    }

    /// Ends the faults of `disk`. Its cache stays lost, so a running array must have evicted it.
    pub(super) fn restore(&mut self, disk: DiskId) {
        self.machine.world().disk(disk).faults = Faults::default();
        self.ledger.hurt &= !bit(disk);
    }

    pub(super) fn restore_all(&mut self) {
        (0..super::DISKS).for_each(|disk| self.restore(disk));
    }

    /// Hurts a member of the running array.
    pub(super) fn hurt(&mut self) {
        let Some(disk) = self.random.pick_bit(self.attached) else { return };
        if self.is_lossy && self.random.one_in(2) {
            self.spoil_stripe();
        } else if self.random.one_in(3) {
            self.corrupt_member();
        } else if self.random.one_in(3) {
            self.stall(disk);
        } else if !resyncs(&self.machine.status()) && self.ledger.afford(disk) {
            self.break_disk(disk);
        }
    }

    /// Only a hang past the deadline may cost the array a member.
    fn stall(&mut self, disk: DiskId) {
        let is_hung = self.machine.world().disk(disk).faults.hung_until_ms != 0;
        let event = match self.random.below(4) {
            _ if is_hung => return,
            0 => {
                self.machine.world().delay(disk, self.random.pick(&[60, 300, 1000]));
                "disks are slow"
            }
            1 => {
                self.machine.world().hang(disk, self.random.within(1000..30_000));
                "disks spin up"
            }
            _ if !resyncs(&self.machine.status()) && self.ledger.afford(disk) => {
                self.ledger.hurt |= bit(disk);
                self.ledger.may_doubt = true;
                self.machine.world().hang(disk, self.random.within(60_000..200_000));
                "disks hang"
            }
            _ => return,
        };
        self.note(event, bit(disk));
    }

    /// Waits until the array has seen that no disk stalls any more.
    pub(super) fn await_calm(&mut self) {
        let logged = std::mem::take(&mut self.machine.world().log);
        for (text, event) in [("is hung", "members abandoned"), ("is slow", "members found slow")] {
            logged.iter().filter(|line| line.contains(text)).for_each(|_| self.count(event));
        }
        for _ in 0..100 {
            if !self.machine.world().is_watched {
                return;
            }
            self.machine.watch_for(1100);
            self.machine.run_until("work", |machine| machine.is_idle());
            let status = self.machine.status();
            self.machine.world().is_watched =
                status.members.iter().any(|member| member.conduct.slow || member.conduct.hung);
        }
        panic!("a sound member counts as slow or hung: {}", self.machine.status().json());
    }

    fn break_disk(&mut self, id: DiskId) {
        self.ledger.hurt |= bit(id);
        self.ledger.may_doubt = true;
        let (mut world, random) = (self.machine.world(), &mut self.random);
        let count = random.pick(&[1, 1, 5, u32::MAX]);
        let (disk, mut is_pulled) = (world.disk(id), false);
        let event = match random.below(8) {
            0 => {
                disk.faults.writes = count;
                "disks fail writes"
            }
            1 => {
                disk.faults.flushes = count;
                "disks fail flushes"
            }
            2 => {
                disk.faults.reads = count;
                "disks fail reads"
            }
            3 | 4 => {
                for _ in 0..random.spread(300) {
                    let page = disk.pick_page(random);
                    disk.faults.bad_pages.insert(page, !random.one_in(4));
                }
                "disks get bad sectors"
            }
            _ => {
                is_pulled = true;
                "disks are pulled"
            }
        };
        match is_pulled {
            true if count == 1 => world.unplug(id),
            true => world.pull(id),
            false => {}
        }
        drop(world);
        self.note(event, bit(id));
    }

    /// Makes the same rows unreadable on many members.
    fn spoil_stripe(&mut self) {
        let first = self.frame.data_page() + self.random.spread(1100) - 1;
        let disks = self.attached & (self.random.word() | self.random.word());
        for disk in ones(disks) {
            let bad = (first..first + self.random.spread(40)).map(|page| (page, true));
            self.machine.world().disks[disk].faults.bad_pages.extend(bad);
        }
        self.ledger.may_have_lost_data = true;
        self.note("stripes get bad sectors beyond tolerance", disks);
    }

    /// While the array is stopped, disks come back, and up to as many as tolerated go.
    pub(super) fn shuffle_members(&mut self) {
        let is_fragile = self.ledger.is_unlogged;
        let mended = self.random.word() | if is_fragile { !self.pulled() } else { 0 };
        ones(self.ledger.hurt & mended).for_each(|disk| self.restore(disk as DiskId));
        if self.has_outage {
            return self.restore_all();
        }
        let losses = if self.is_restless { &[0, 1, 8][..] } else { &[0, 0, 0, 0, 0, 1, 1, 8] };
        for _ in 0..self.random.pick(losses) {
            let disk = self.random.pick_bit(self.attached);
            let Some(disk) = disk.filter(|&disk| self.ledger.afford(disk)) else { continue };
            if is_fragile || !self.random.one_in(4) {
                self.ledger.hurt |= bit(disk);
                self.machine.world().pull(disk);
                self.note("disks are lost before a start", bit(disk));
            } else {
                self.break_disk(disk);
            }
        }
    }

    /// More members vanish at once than the code tolerates, and the array is stopped.
    pub(super) fn suffer_outage(&mut self) {
        let status = self.machine.status();
        // Two layouts may share the losses, and go on with no parity left for a silent member.
        let reshapes = self.command.starts_with("reshape")
            || status.job.is_some_and(|job| job.kind == JobKind::Reshape);
        if resyncs(&status) || reshapes && self.ledger.silent != 0 {
            return self.crash();
        }
        let (active, mut gone) = (members(&status, |state| state == MemberState::Active), 0u64);
        while gone != active
            && (gone.count_ones() as usize <= status.tolerance || self.random.one_in(2))
        {
            gone |= self.random.pick_bit(active & !gone).map_or(0, bit);
        }
        self.note("outages", gone);
        self.ledger.may_doubt = true;
        for disk in ones(gone).map(|disk| disk as DiskId) {
            self.machine.world().pull(disk);
            self.ledger.weak_roles |= self.ledger.role_of(disk);
        }
        self.has_outage = true;
        for _ in 0..self.random.spread(3000) {
            self.use_array();
            self.step();
        }
        match self.random.one_in(2) {
            true => self.stop(),
            false => self.crash(),
        }
    }
}
