// SPDX-License-Identifier: GPL-2.0
//! The administrator's commands.

use super::faults::{members, resyncs};
use super::{codes, Run, DISKS};
use ecraid_engine::bits::{bit, ones};
use ecraid_engine::code::Family;
use ecraid_engine::control::{Health, MemberState, Status};
use ecraid_engine::error::{Cause, Result};
use ecraid_engine::format::JobKind;
use ecraid_engine::host::DiskId;

const MAX_COLUMNS: usize = 12;
const MAX_MEMBER_BYTES: u64 = 12 << 20;

pub fn is_out(state: MemberState) -> bool {
    matches!(state, MemberState::Failed | MemberState::Stale)
}

impl Run {
    pub(super) fn administer(&mut self) {
        let status = self.machine.status();
        let line = match self.random.below(25) {
            0..=15 if status.health == Health::Degraded && self.random.one_in(2) => {
                self.mend(&status)
            }
            0..=15 if status.job.is_some() && self.random.one_in(3) => self.cancel(&status),
            0 | 1 => self.fail(&status),
            2 | 3 => self.remove(&status),
            4 => self.mend(&status),
            5 | 6 => self.replace(&status),
            7..=15 => self.reshape(),
            16 => Some(self.random.pick(&["scrub", "scrub repair", "cancel"]).into()),
            17 => Some("pause".into()),
            18 | 19 => Some("resume".into()),
            20 | 21 => Some(format!("throttle {}", self.random.pick(&["auto", "1m", "8m", "40m"]))),
            22 => Some(format!("rebuild_reads {}", self.random.pick(&["fewest", "sequential"]))),
            23 => Some(format!("write_cache {}", self.random.pick(&["on", "on", "off"]))),
            // Only checksums that are kept in step across a crash can tell these members' faults.
            _ if self.ledger.silent != 0 => None,
            _ if self.random.one_in(2) => {
                Some(format!("checksums {}", self.random.pick(&["on", "on", "on", "off"])))
            }
            _ => {
                let mode = self.random.pick(&["journal", "journal", "bitmap"]);
                self.ledger.is_unlogged |= mode == "bitmap";
                Some(format!("consistency {mode}"))
            }
        };
        if let Some(line) = line {
            self.begin_command(line);
        }
    }

    pub(super) fn start_job(&mut self) {
        let status = self.machine.status();
        let line = match self.random.below(4) {
            _ if status.health == Health::Degraded => self.mend(&status),
            0 => self.replace(&status),
            _ => self.reshape(),
        };
        if let Some(line) = line {
            self.begin_command(line);
        }
    }

    /// Takes back the reshape or the replacement that may be due.
    pub(super) fn cancel(&mut self, status: &Status) -> Option<String> {
        match status.job?.kind {
            JobKind::Replace if !self.random.one_in(4) => Some("replace cancel".into()),
            JobKind::Rebuild if self.random.one_in(2) => Some("replace cancel".into()),
            _ => {
                self.model.may_drop(self.users.limit);
                Some("reshape cancel".into())
            }
        }
    }

    pub(super) fn begin_command(&mut self, line: String) {
        if ["add", "replace", "reshape", "scrub", "checksums"]
            .iter()
            .any(|verb| line.starts_with(verb))
        {
            self.progress = None;
        }
        self.machine.begin_command(&line);
        self.command = line;
    }

    pub(super) fn judge_answer(&mut self, answer: Result<String>) {
        let line = std::mem::take(&mut self.command);
        let Err(error) = answer else {
            match line.as_str() {
                "reshape cancel" => return self.count("reshapes cancelled"),
                "replace cancel" => return self.count("replacements cancelled"),
                _ if line.starts_with("reshape strategy append") => {
                    self.count("growths that append")
                }
                _ => {}
            }
            let events = ["add commands", "fail commands", "replace commands", "reshape commands"];
            let event = events
                .into_iter()
                .find(|event| line.starts_with(event.trim_end_matches("commands")));
            return self.count(event.unwrap_or("other commands"));
        };
        let is_excused = match error.cause {
            Cause::Invalid | Cause::Busy | Cause::NoMemory => true,
            Cause::Io => self.has_outage || error.summary.starts_with("device fails"),
            Cause::ReadOnly => false,
        };
        assert!(is_excused, "{line} fails: {error}");
        self.count(match error.summary {
            "this reshape cannot be cancelled" => "reshapes too large to cancel",
            _ => "commands refused",
        });
    }

    fn fail(&mut self, status: &Status) -> Option<String> {
        let disk = self.random.pick_bit(members(status, |state| !is_out(state)))?;
        (!resyncs(status) && self.ledger.afford(disk)).then(|| format!("fail d{disk}"))
    }

    fn remove(&mut self, status: &Status) -> Option<String> {
        let idle = members(status, |state| is_out(state) || state == MemberState::Spare);
        Some(format!("remove d{}", self.random.pick_bit(idle)?))
    }

    /// Adds a member that is out of use again, or another disk.
    pub(super) fn mend(&mut self, status: &Status) -> Option<String> {
        let disk = match self.random.pick_bit(members(status, is_out)) {
            Some(disk) if !self.random.one_in(4) => {
                self.machine.world().pull(disk);
                self.prepare(disk)
            }
            _ if members(status, |state| state == MemberState::Spare).count_ones() > 1 => None?,
            _ => self.unused_disk(0)?,
        };
        Some(format!("add d{disk}"))
    }

    fn replace(&mut self, status: &Status) -> Option<String> {
        let old = self.random.pick_bit(members(status, |state| state != MemberState::Spare))?;
        let new = self.unused_disk(0)?;
        self.ledger.begin_replace(old, new);
        Some(format!("replace d{old} d{new}"))
    }

    /// A sound disk that the array does not hold: a new one, or one that it once had.
    fn unused_disk(&mut self, taken: u64) -> Option<DiskId> {
        let unused = (bit(DISKS) - 1) & !self.machine.held_disks() & !taken;
        let former = Some(unused & self.attached).filter(|&disks| disks != 0);
        let disk = self.random.pick_bit(former.unwrap_or(unused))?;
        // A member that was let go is needed until that is on stable storage.
        if !self.ledger.afford(disk) {
            return None;
        }
        // New disks vary in size, and an array whose members are all large uses all of them.
        let needed_bytes = self.machine.status().member_bytes;
        self.member_bytes = self.member_bytes.max(needed_bytes);
        if self.random.one_in(2) || self.machine.world().disk(disk).pages << 12 < needed_bytes {
            self.renew(disk);
        }
        Some(self.prepare(disk))
    }

    fn prepare(&mut self, disk: DiskId) -> DiskId {
        self.restore(disk);
        self.attached |= bit(disk);
        disk
    }

    pub(super) fn reshape(&mut self) -> Option<String> {
        self.drain();
        self.machine.run_until("work", |machine| machine.is_idle());
        self.take_stock();
        let status = self.machine.status();
        if status.job.is_some() || !self.ledger.is_whole() {
            return None;
        }
        if self.random.one_in(8) && self.member_bytes < MAX_MEMBER_BYTES {
            self.enlarge_disks();
        }
        // Many requests fit no code, so the dry run picks among a few.
        for _ in 0..6 {
            let (line, added, kept_sectors) = self.draft_reshape(&status)?;
            if self.machine.command(&format!("{line} dry_run")).is_ok() {
                self.ledger.begin_reshape(added);
                (self.users.limit, self.ledger.least_sectors) = (kept_sectors, kept_sectors);
                return Some(line);
            }
        }
        None
    }

    /// A message, the disks that it adds and the sectors that it keeps.
    fn draft_reshape(&mut self, status: &Status) -> Option<(String, u64, u64)> {
        // Few arrays have a spare column, so those that do are mostly offered to append.
        let strategy = match status.max_disks > status.disks && !self.random.one_in(3) {
            true => "append",
            false => self.random.pick(&["minimal", "minimal", "restripe"]),
        };
        let mut line = format!("reshape strategy {strategy}");
        let (mut added, mut kept) = (0, members(status, |state| state == MemberState::Active));
        let (adds, removes) = match strategy {
            "append" => self.random.pick(&[(1, 0), (1, 0), (2, 0), (3, 0)]),
            _ => self.random.pick(&[(0, 0), (1, 0), (1, 0), (2, 0), (0, 1), (0, 2), (1, 1)]),
        };
        for _ in 0..adds.min(MAX_COLUMNS.saturating_sub(status.disks)) {
            added |= bit(self.unused_disk(added)?);
        }
        ones(added).for_each(|disk| line += &format!(" add d{disk}"));
        for _ in 0..removes {
            let disk = self.random.pick_bit(kept)?;
            kept &= !bit(disk);
            line += &format!(" remove d{disk}");
        }
        if self.random.one_in(3) {
            let other = self.random.pick(&Family::BUILT_IN);
            let family =
                self.random.pick(&[status.family, status.family, other, other, Family::Custom]);
            let options =
                codes::options(&mut self.random, family, (kept | added).count_ones() as usize);
            line += &format!(" code {} {options}", family.name());
        }
        let mut sectors = status.size_bytes / 512;
        if removes > 0 || self.random.one_in(5) {
            let wanted = (sectors * self.random.within(40..120) / 100).next_multiple_of(8);
            line += &format!(" size {}", wanted * 512);
            sectors = sectors.min(wanted);
        }
        Some((line, added, sectors))
    }

    fn enlarge_disks(&mut self) {
        let pages = self.random.spread(512);
        self.member_bytes += pages << 12;
        self.machine.world().disks.iter_mut().for_each(|disk| disk.pages += pages);
        self.note("enlargements", 0);
    }
}
