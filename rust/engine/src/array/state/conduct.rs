// SPDX-License-Identifier: GPL-2.0
//! Owns what the watcher has seen of each device, and the rule for when one counts as slow.

use super::State;
use crate::control::Conduct;
use crate::host::{DiskId, Host, Pulse, MAX_DISKS};
use crate::ids::{DiskSet, Id, Set};
use crate::list::{self, List, NoMemory};

/// A slow member takes at least this long for a read, and so many times as long as most peers.
const SLOW_US: u32 = 50_000;
const SLOW_FACTOR: u32 = 10;
/// So many looks in a row change the verdict. One is not enough: the disk may have been spinning up.
const LOOKS: u8 = 3;
/// A look after so long a pause is not in a row with the one before.
const ROW_MS: u64 = 30_000;

#[derive(Clone, Copy, Default)]
struct Record {
    conduct: Conduct,
    /// The looks in a row that have gone against `conduct.slow`, and the time of the last.
    contrary: u8,
    judged_ms: u64,
}

pub struct Watch {
    records: List<Record>,
    /// The disks that are out of use or are to be failed, so that nothing need wait for them.
    pub unwanted: DiskSet,
    /// Whether a read that tries a slow member is under way, and whether no more may start.
    pub is_trying: bool,
    pub is_closing: bool,
}

impl Watch {
    pub fn new() -> Result<Self, NoMemory> {
        let records = list::filled(MAX_DISKS, Record::default())?;
        Ok(Self { records, unwanted: Set::EMPTY, is_trying: false, is_closing: false })
    }

    pub fn conduct(&self, disk: DiskId) -> Conduct {
        self.records.get(disk.index()).map(|record| record.conduct).unwrap_or_default()
    }

    pub fn disks_where(&self, test: impl Fn(Conduct) -> bool) -> DiskSet {
        DiskSet::ALL.iter().filter(|&disk| test(self.conduct(disk))).collect()
    }

    /// The slow members whose last read was not.
    pub fn recovering(&self) -> DiskSet {
        let records = (0..).zip(self.records.iter());
        let better = records.filter(|(_, record)| record.conduct.slow && record.contrary > 0);
        better.map(|(disk, _)| disk).collect()
    }

    /// Starts afresh with `disk`.
    pub fn forget(&mut self, disk: DiskId) {
        self.unwanted &= !Set::of(disk);
        self.edit(disk, |record| *record = Record::default());
    }

    pub fn note(&mut self, disk: DiskId, pulse: &Pulse, is_hung: bool) {
        let blend = |old: Option<u32>, new: Option<u32>| {
            old.zip(new).map(|(old, new)| old / 2 + new.div_ceil(2)).or(new).or(old)
        };
        self.edit(disk, |Record { conduct, .. }| {
            (conduct.hung, conduct.gone) = (is_hung, pulse.is_gone);
            conduct.read_latency_us = blend(conduct.read_latency_us, pulse.read_us);
            conduct.write_latency_us = blend(conduct.write_latency_us, pulse.write_us);
        });
    }

    /// Holds the `read_us` that `disk` has just shown against the other `active` members.
    pub fn judge(&mut self, disk: DiskId, read_us: u32, active: DiskSet, now_ms: u64) {
        let peers = (active & !Set::of(disk)).iter();
        let peers = peers.filter_map(|peer| self.conduct(peer).read_latency_us);
        let faster = peers.clone().filter(|&us| us <= read_us / SLOW_FACTOR).count();
        let is_slow = read_us >= SLOW_US && 2 * faster > peers.count();
        self.edit(disk, |record| {
            let is_in_row = now_ms.saturating_sub(record.judged_ms) < ROW_MS;
            let before = if is_in_row { record.contrary } else { 0 };
            record.contrary = if is_slow == record.conduct.slow { 0 } else { before + 1 };
            record.judged_ms = now_ms;
            if record.contrary >= LOOKS {
                (record.conduct.slow, record.contrary) = (is_slow, 0);
                record.conduct.read_latency_us = Some(read_us);
            }
        });
    }

    /// For a disk that is not read, and so is not slow.
    pub fn acquit(&mut self, disk: DiskId) {
        self.edit(disk, |record| (record.conduct.slow, record.contrary) = (false, 0));
    }

    fn edit(&mut self, disk: DiskId, edit: impl FnOnce(&mut Record)) {
        if let Some(record) = self.records.get_mut(disk.index()) {
            edit(record);
        }
    }
}

impl<H: Host> State<H> {
    /// Has `disk` taken out of use and abandoned as soon as it keeps anything waiting.
    pub fn stop_waiting_for(&self, disk: DiskId) {
        self.watch.with(|watch| watch.unwanted |= Set::of(disk));
    }
}
