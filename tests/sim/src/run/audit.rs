// SPDX-License-Identifier: GPL-2.0
//! Checks beyond single reads: jobs end, parity is right, and damage is found and healed.

use super::admin::is_out;
use super::faults::members;
use super::{Run, DISKS};
use crate::machine::Machine;
use ecraid_engine::bits::{bit, ones};
use ecraid_engine::control::{Health, MemberState};
use ecraid_engine::format::{JobKind, ScrubTally};
use ecraid_engine::host::{DiskId, DiskMask, Extent, RequestKind};

/// A job, whether it is going back, the disks that it fills, its total and how much of that is done.
pub struct Progress((JobKind, bool, DiskMask, u64), u64);

impl Run {
    pub(super) fn check_progress(&mut self) {
        let status = self.machine.status();
        let filling = members(&status, |state| state == MemberState::Rebuilding);
        // One resync cannot be told from the next, and a command may be starting a job anew.
        let job = status.job.filter(|job| job.kind != JobKind::Resync && self.command.is_empty());
        let now = job.map(|job| {
            Progress((job.kind, job.cancelling, filling, job.total_bytes), job.done_bytes)
        });
        if let Some((before, now)) = self.progress.as_ref().zip(now.as_ref()) {
            assert!(before.0 != now.0 || before.1 <= now.1, "{:?} went backward", now.0);
        }
        self.progress = now;
    }

    /// Mends everything, lets the jobs end, and checks all data and parity.
    pub(super) fn audit(&mut self) {
        self.machine.set_short_of_memory(false);
        self.drain();
        self.mend_all();
        self.await_calm();
        self.repair_silent();
        self.check_lost_ranges();
        self.settle_doubt();
        let tally = self.scrub("scrub");
        assert_eq!(tally, ScrubTally::default(), "parity is wrong");
        self.read_all(&[]);
        if self.lost_from.is_some() {
            // Flushes work again only after a start.
            self.stop_cleanly();
            self.boot(false);
            return self.audit();
        }
        self.model.dropped.clear();
        self.count("audits");
    }

    pub(super) fn order(&mut self, line: &str) -> String {
        self.progress = None;
        let answer = match self.machine.command(line) {
            Err(error) if error.to_string().contains("has an unreadable header") => {
                assert!(self.names_disk_with_bad_header(line), "{line} fails: {error}");
                self.machine.command(&format!("{line} force"))
            }
            Err(error) if error.summary == "device is hung" => {
                self.machine.run_until("late I/O", |machine| machine.is_idle());
                self.machine.command(line)
            }
            answer => answer,
        };
        answer.unwrap_or_else(|error| panic!("{line} fails: {error}"))
    }

    fn names_disk_with_bad_header(&self, line: &str) -> bool {
        let world = self.machine.world();
        let named = line.split(' ').filter_map(|word| word.strip_prefix('d')?.parse().ok());
        named.map(|disk: usize| &world.disks[disk]).any(|disk| {
            [0, disk.pages - 1].into_iter().any(|page| !disk.is_readable(page..page + 1))
        })
    }

    pub(super) fn mend_all(&mut self) {
        let pulled = self.pulled();
        (0..DISKS).filter(|&disk| pulled & bit(disk) == 0).for_each(|disk| self.restore(disk));
        // These commit, which shows the array the disks that are gone.
        self.order("resume");
        self.order("throttle auto");
        self.restore_all();
        for _ in 0..100 {
            self.unblock_reshape();
            self.machine.finish_jobs();
            self.take_stock();
            let status = self.machine.status();
            if status.health == Health::Healthy {
                for disk in ones(members(&status, is_out)) {
                    self.order(&format!("remove d{disk}"));
                }
                self.attached = self.machine.held_disks();
                return;
            }
            if let Some(line) = self.mend(&status) {
                self.order(&line);
            }
        }
        panic!("the array does not become healthy");
    }

    /// A reshape that has met data beyond repair goes on once that is back or is overwritten.
    fn unblock_reshape(&mut self) {
        let is_blocked =
            |machine: &Machine| machine.status().job.is_some_and(|job| job.blocked.is_some());
        // Each round may show another stripe. If it never ends, the caller finds the job blocked.
        for _ in 0..if self.ledger.may_have_lost_data { 100 } else { 0 } {
            self.machine.run_until("a job", |machine| {
                machine.is_idle() && (machine.status().job.is_none() || is_blocked(machine))
            });
            if !is_blocked(&self.machine) {
                return;
            }
            let lost = self.machine.status().lost_sectors.to_vec();
            // It tries again every 10 seconds.
            self.machine.wait(11_000);
            if is_blocked(&self.machine) && *self.machine.status().lost_sectors == lost {
                lost.into_iter().for_each(|range| self.cover(RequestKind::Write, range, &[]));
                self.machine.wait(11_000);
            }
        }
    }

    /// Only the listed ranges fail, and overwriting heals them.
    fn check_lost_ranges(&mut self) {
        if !std::mem::take(&mut self.ledger.may_have_lost_data) {
            return;
        }
        // This brings back what was only unreadable.
        self.scrub("scrub repair");
        let lost = self.machine.status().lost_sectors.to_vec();
        self.read_all(&lost);
        for range in &lost {
            let (kind, sectors) = (RequestKind::Read, self.block_bytes / 512);
            self.machine
                .issue(Extent { kind, sector: range.start, sectors, durable: false }, vec![]);
            self.machine.run_until("a read", |machine| machine.requests_in_flight() == 0);
            assert!(self.machine.take_ended()[0].failed, "lost sectors {range:?} can be read");
        }
        // Each write may also bring back other ranges, whose holes it lets be decoded.
        for range in &lost {
            let kind = self.random.pick(&[RequestKind::Write, RequestKind::WriteZeroes]);
            self.cover(kind, range.clone(), &[]);
            self.count("lost ranges healed");
        }
        assert_eq!(*self.machine.status().lost_sectors, [], "overwriting heals no lost range");
    }

    /// The model has checked every read, so doubt is only a caution, which must be possible to end.
    fn settle_doubt(&mut self) {
        if !self.machine.status().doubtful_sectors.is_empty() {
            assert_eq!(self.scrub("scrub").mismatches, 0, "parity is wrong");
            self.scrub("scrub repair recompute_parity");
            assert_eq!(*self.machine.status().doubtful_sectors, [], "doubt cannot be ended");
            self.count("doubts after a cut in the log");
        }
        self.ledger.may_doubt = false;
    }

    pub(super) fn scrub(&mut self, line: &str) -> ScrubTally {
        self.order(line);
        self.machine.finish_jobs();
        self.machine.status().last_scrub.expect("the result of a scrub")
    }
}

/// The disks and pages of the data and of each parity in the answer to `locate`.
pub fn places(answer: &str) -> Vec<(DiskId, u64)> {
    let place = |text: &str| {
        let mut numbers = text.split(|c: char| !c.is_ascii_digit()).filter(|part| !part.is_empty());
        Some((numbers.next()?.parse().ok()?, numbers.next()?.parse::<u64>().ok()? >> 12))
    };
    answer.split("\"device\":\"d").skip(1).filter_map(place).collect()
}
