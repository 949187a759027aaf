// SPDX-License-Identifier: GPL-2.0
//! Owns the watcher's task, which looks every second for members that are hung, gone or slow.
//!
//! Any other task may be waiting for a hung member, with any lock held. So this one waits for
//! nothing but its timer. A member is evicted first and abandoned second, and from then on it is
//! like one that was pulled: the engine has no other notion of a hang.

use crate::array::state::members::Members;
use crate::array::{Admin, Pass};
use crate::format::SeatState;
use crate::host::{DiskId, Host, IoKind, Pulse, MAX_DISKS};
use crate::ids::{DiskSet, Id, Set};
use crate::sync::{until, Task};

const PERIOD_MS: u64 = 1000;
/// How long a request may wait for a member that is out of use, or is to be failed.
const GRACE_MS: u64 = 500;
/// Reads go around a member that has kept a request waiting this long.
const LAG_MS: u64 = 2000;
/// How often a slow member is tried.
const TRIAL_MS: u64 = 5000;

/// The reads that try the slow members, one at a time and in turn, so that no user has to.
#[derive(Default)]
struct Trials {
    pass: Option<Pass>,
    next_ms: u64,
    last_disk: DiskId,
}

/// What the pulses of one look come to.
#[derive(Default)]
struct Sighting {
    lagging: DiskSet,
    /// Those that have used up half of the deadline, and all of it.
    stalled: DiskSet,
    overdue: DiskSet,
    /// Those that are unwanted, and have used up their grace.
    in_the_way: DiskSet,
    draining: DiskSet,
    gone: DiskSet,
}

impl<H: Host> Admin<H> {
    pub async fn run_watcher(&self, task: Task<'_, H>) {
        let (mut trials, mut reads_us) = (Trials::default(), [None; MAX_DISKS]);
        loop {
            let next_ms = self.host.now_ms() + PERIOD_MS;
            until(|| {
                self.end_trial(task, &mut trials);
                task.is_due(next_ms).then_some(())
            })
            .await;
            let was_hung = self.watch.with(|watch| watch.disks_where(|conduct| conduct.hung));
            let seen = self.take_pulses(&mut reads_us);
            self.end_recall();
            self.handle_hangs(&seen, was_hung);
            self.judge_speeds(&reads_us, seen.lagging);
            if !self.members.with(|members| members.is_frozen()) {
                self.evict(seen.gone, "is gone");
                self.begin_trial(task, &mut trials);
            }
        }
    }

    /// Lets a `fail` of `disk` that is about to be asked for get past a hang of that disk.
    pub fn announce_fail(&self, disk: DiskId) {
        if !self.read_only && self.members.with(|members| members.can_do_without(disk)) {
            self.stop_waiting_for(disk);
        }
    }

    /// Leaves the watcher with no I/O, for good.
    pub async fn end_trials(&self, task: Task<'_, H>) {
        self.watch.with(|watch| watch.is_closing = true);
        self.watch.until(task.id, |watch| (!watch.is_trying).then_some(())).await;
    }

    #[inline(never)]
    fn take_pulses(&self, reads_us: &mut [Option<u32>; MAX_DISKS]) -> Sighting {
        let seconds = self.members.with(|members| members.oversight().deadline_seconds);
        let deadline_ms = seconds.map_or(u64::MAX, |seconds| u64::from(seconds) * 1000);
        let mut seen = Sighting::default();
        for (disk, read_us) in (0..).zip(reads_us) {
            let pulse = self.host.pulse(disk);
            *read_us = pulse.and_then(|pulse| pulse.read_us);
            let Some(pulse @ Pulse { waited_ms, is_draining, is_gone, .. }) = pulse else {
                self.watch.with(|watch| watch.forget(disk));
                continue;
            };
            let is_unwanted = self.watch.with(|watch| {
                watch.note(disk, &pulse, is_draining || waited_ms >= deadline_ms);
                watch.unwanted.has(disk)
            });
            let it = |is_so: bool| Set::maybe(is_so.then_some(disk));
            seen.lagging |= it(waited_ms >= LAG_MS);
            seen.stalled |= it(waited_ms >= deadline_ms / 2);
            seen.overdue |= it(waited_ms >= deadline_ms);
            seen.in_the_way |= it(is_unwanted && waited_ms >= GRACE_MS);
            seen.draining |= it(is_draining);
            seen.gone |= it(is_gone);
        }
        seen
    }

    #[inline(never)]
    fn handle_hangs(&self, seen: &Sighting, was_hung: DiskSet) {
        for disk in (seen.in_the_way | seen.overdue | seen.draining).iter() {
            if seen.in_the_way.has(disk) {
                self.evict_if(disk, "was failed on request", |it| it.can_do_without(disk));
            } else if seen.overdue.has(disk) {
                // If more are stalled than can go, they share a cause, and all may come back.
                self.evict_if(disk, "did not answer within the deadline", |members| {
                    let left = members.access().readable_roles & !members.roles_of(seen.stalled);
                    members.can_do_without(disk) && members.margin_with(left).is_some()
                });
            }
            if !self.members.with(|members| is_needed(members, disk)) {
                self.abandon(disk, seen.draining.has(disk));
            } else if seen.overdue.has(disk) && !was_hung.has(disk) {
                let name = self.disk_name(disk);
                self.warn(format_args!("{name} does not answer, and the array must wait for it"));
            }
        }
        let hung = self.watch.with(|watch| watch.disks_where(|conduct| conduct.hung));
        let held = self.members.with(|members| members.held_disks());
        for disk in (was_hung & !hung & held).iter() {
            self.notice(format_args!("{} has ended its requests", self.disk_name(disk)));
        }
    }

    fn abandon(&self, disk: DiskId, is_again: bool) {
        if !is_again {
            self.recall_direct_reads();
            self.watch.with(|watch| watch.note(disk, &Pulse::default(), true));
        }
        self.host.abandon(disk);
        if !is_again {
            self.warn(format_args!("{} is hung, and is not waited for", self.disk_name(disk)));
        }
    }

    #[inline(never)]
    fn judge_speeds(&self, reads_us: &[Option<u32>; MAX_DISKS], lagging: DiskSet) {
        let (active, copied) = self.members.with(|members| {
            let replaced = members.replaced_roles().iter();
            let copied: DiskSet = replaced.filter_map(|it| members.access().reader(it)).collect();
            (members.disks_of(members.active_seats()), copied)
        });
        let now_ms = self.host.now_ms();
        let (before, slow) = self.watch.with(|watch| {
            let before = watch.disks_where(|conduct| conduct.slow);
            (!active).iter().for_each(|disk| watch.acquit(disk));
            // One that is being copied has work that its peers lack.
            for disk in (active & !copied).iter() {
                if let Some(&Some(read_us)) = reads_us.get(disk.index()) {
                    watch.judge(disk, read_us, active, now_ms);
                }
            }
            (before, watch.disks_where(|conduct| conduct.slow))
        });
        self.shun((slow | lagging) & active);
        for disk in (slow & !before).iter() {
            let us = self.watch.with(|watch| watch.conduct(disk).read_latency_us);
            let (name, ms) = (self.disk_name(disk), us.unwrap_or(0) / 1000);
            self.warn(format_args!("{name} is slow: a read takes {ms} ms"));
        }
        for disk in (before & !slow & active).iter() {
            self.notice(format_args!("{} is no longer slow", self.disk_name(disk)));
        }
    }

    /// The host times the read like any other. Its place is random, since a disk is quick with what
    /// it has in its cache.
    #[inline(never)]
    fn begin_trial(&self, task: Task<'_, H>, trials: &mut Trials) {
        let now_ms = self.host.now_ms();
        let disk = self.watch.with(|watch| {
            (!watch.is_trying && !watch.is_closing).then_some(())?;
            let due = match now_ms >= trials.next_ms {
                true => watch.disks_where(|conduct| conduct.slow),
                false => watch.recovering(),
            };
            let disk = due.iter().find(|&disk| disk > trials.last_disk).or(due.first());
            watch.is_trying = disk.is_some();
            disk
        });
        let Some(disk) = disk else { return };
        *trials = Trials { pass: self.enter(), next_ms: now_ms + TRIAL_MS, last_disk: disk };
        if self.writable_disks().has(disk) {
            let pages = self.view().layouts.current.end_member_page();
            let at = self.frame.data_page() + self.host.random().checked_rem(pages).unwrap_or(0);
            task.start(disk, IoKind::Read, at, task.scratch());
        }
    }

    fn end_trial(&self, task: Task<'_, H>, trials: &mut Trials) {
        if let Some(pass) = trials.pass.take_if(|_| self.host.take_failures(task.id).is_some()) {
            self.leave(pass);
            self.watch.update(&self.host, |watch| watch.is_trying = false);
        }
    }
}

/// Whether I/O to `disk` must be waited for. An array that has failed records nothing, so it needs nobody.
fn is_needed(members: &Members, disk: DiskId) -> bool {
    !members.access().failed
        && members.find(disk).is_some_and(|member| member.seat.state != SeatState::Failed)
}
