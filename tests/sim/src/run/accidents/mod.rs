// SPDX-License-Identifier: GPL-2.0
//! Accidents. Each strikes an array that an audit has just found sound, and no other fault comes
//! until it is over. So each knows exactly which pages may fail or be wrong, and all others must
//! be right throughout. Users, stops and crashes go on meanwhile.

mod absence;
mod blackout;
mod copies;
mod corruption;
mod ends;
mod log;
mod rot;
mod unlogged;

use super::faults::members;
use super::users::Appetite;
use super::{Run, DISKS};
use crate::atlas::{Atlas, Slice};
use crate::model::{pages, Pages};
use ecraid_engine::bits::{bit, ones};
use ecraid_engine::control::MemberState;
use ecraid_engine::host::{DiskId, DiskMask, RequestKind, PAGE_SECTORS};
use std::collections::BTreeSet;
use std::ops::Range;

/// Longer than the engine leaves a write without a checkpoint, or a blocked job without a try.
const PATIENCE_MS: u64 = 11_000;

/// What an accident under way excuses, and what has happened since it began.
#[derive(Default)]
pub struct Accident {
    /// Reads of these may fail, and status may list them as lost.
    pub may_fail: Pages,
    /// Writes of these may fail: they lie on a missing member, and new parity would cost its other cells.
    pub may_refuse: Pages,
    /// The pages that users have changed.
    pub changed: Vec<Range<u64>>,
    /// Those of them that a crash caught unflushed.
    pub(super) cut: Pages,
}

/// The pages that any of `sectors` lies in.
fn pages_of(sectors: &[Range<u64>]) -> Pages {
    sectors.iter().flat_map(pages).collect()
}

fn ids(disks: DiskMask) -> impl Iterator<Item = DiskId> {
    ones(disks).map(|disk| disk as DiskId)
}

impl Run {
    pub(super) fn suffer_accident(&mut self) {
        let spares = members(&self.machine.status(), |state| state == MemberState::Spare);
        ids(spares).for_each(|disk| _ = self.order(&format!("remove d{disk}")));
        self.attached = self.machine.held_disks();
        self.accident = Some(Accident::default());
        self.users.change_habits(&mut self.random);
        match self.random.below(12) {
            0..=2 => self.suffer_blackout(),
            3..=6 if self.has_checksums() => self.suffer_corruption(),
            3..=6 => self.suffer_rot(),
            7 => self.lose_ends(),
            8 => self.meet_copy(),
            9 => self.suffer_absence(),
            10 => self.lose_records(),
            _ => self.crash_unlogged(),
        }
        self.recover();
        self.accident = None;
        self.audit();
    }

    fn accident(&mut self) -> &mut Accident {
        self.accident.as_mut().expect("an accident")
    }

    /// Does what the administrator would: mends the array, and restores what was damaged.
    fn recover(&mut self) {
        self.drain();
        self.mend_all();
        let status = self.machine.status();
        if !self.model.exposed.is_empty() || !status.doubtful_sectors.is_empty() {
            self.scrub("scrub repair recompute_parity");
            // That takes no page that fails its checksum, so those must be restored first.
            if self.has_checksums() && !self.lost_pages().is_empty() {
                self.write_anew(&self.lost_pages());
                self.scrub("scrub repair recompute_parity");
            }
            let status = self.machine.status();
            let is_settled = status.mismatches == 0 && status.doubtful_sectors.is_empty();
            assert!(is_settled, "recomputing parity leaves doubt: {}", status.json());
        }
        self.write_anew(&(&self.model.exposed | &self.lost_pages()));
        (self.model.exposed, self.model.wrong) = Default::default();
    }

    /// Overwrites the `damaged` pages, which leaves none lost.
    fn write_anew(&mut self, damaged: &Pages) {
        let limit = self.users.limit / PAGE_SECTORS;
        let damaged: Vec<_> = damaged.range(..limit).copied().collect();
        for run in damaged.chunk_by(|page, next| page + 1 == *next) {
            let sectors = run[0] * PAGE_SECTORS..(run[0] + run.len() as u64) * PAGE_SECTORS;
            self.cover(RequestKind::Write, sectors, &[]);
        }
        self.flush();
        assert_eq!(self.lost_pages(), Pages::new(), "overwriting does not heal");
    }

    /// Lets users work for a while, and leaves what is under way as it is.
    fn bustle(&mut self, appetite: Appetite) {
        self.users.appetite = appetite;
        for _ in 0..self.random.spread(1500) {
            self.use_array();
            self.step();
        }
        self.users.appetite = Appetite::Anything;
    }

    /// The same, with restarts. The array must be in `journal` mode.
    fn live_on(&mut self, appetite: Appetite) {
        self.bustle(appetite);
        while self.random.one_in(3) {
            match self.random.one_in(3) {
                true => self.stop(),
                false => self.crash(),
            }
            self.boot(false);
            self.bustle(appetite);
        }
        self.drain();
    }

    /// Leaves the log and the intent map empty, so that neither undoes nor seals in what follows.
    fn settle_in(&mut self, consistency: &str) {
        self.order(&format!("consistency {consistency}"));
        self.order("pause");
        self.order("resume");
        self.machine.run_until("work", |machine| machine.is_idle());
        self.ledger.is_unlogged = consistency == "bitmap";
    }

    /// Makes a change that is sure to reach the members.
    fn write_something(&mut self) {
        let first = self.users.pick_sector(&mut self.random) / PAGE_SECTORS * PAGE_SECTORS;
        let end = self.users.limit.min(first + PAGE_SECTORS * self.random.spread(64));
        self.cover(RequestKind::Write, first..end, &[]);
    }

    /// A few slices that hold data, each in another stripe.
    fn pick_slices(&mut self, atlas: &Atlas) -> BTreeSet<Slice> {
        let mut slices = BTreeSet::<Slice>::new();
        for _ in 0..self.random.spread(8) {
            let page = self.users.pick_sector(&mut self.random) / PAGE_SECTORS;
            let (slice, _) = atlas.locate(page);
            let others = atlas.addresses(slice).filter(|_| atlas.layout().is_tiered());
            for page in [page].into_iter().chain(others) {
                if !self.is_written(page) {
                    let sectors = page * PAGE_SECTORS..(page + 1) * PAGE_SECTORS;
                    self.cover(RequestKind::Write, sectors, &[]);
                }
            }
            if slices.iter().all(|other| other.stripe != slice.stripe) {
                slices.insert(slice);
            }
        }
        slices
    }

    fn is_written(&mut self, page: u64) -> bool {
        self.order(&format!("locate {}", page << 12)).contains("\"written\":true")
    }

    /// So many of the active members.
    fn pick_members(&mut self, count: usize) -> DiskMask {
        let active = members(&self.machine.status(), |state| state == MemberState::Active);
        (0..count)
            .fold(0, |picked, _| picked | self.random.pick_bit(active & !picked).map_or(0, bit))
    }

    /// From 1 to as many members as may fail.
    fn pick_tolerated(&mut self) -> DiskMask {
        let count = 1 + self.random.index(self.machine.status().tolerance);
        self.pick_members(count)
    }

    fn fail_all(&mut self, disks: DiskMask) {
        ids(disks).for_each(|disk| _ = self.order(&format!("fail d{disk}")));
    }

    fn new_disk(&mut self) -> DiskId {
        let disk = self.random.pick_bit((bit(DISKS) - 1) & !self.attached).expect("a free bay");
        self.member_bytes = self.member_bytes.max(self.machine.status().member_bytes);
        self.renew(disk);
        self.attached |= bit(disk);
        disk
    }

    /// Adds as many new disks as there are in `gone`, and gives them.
    fn rebuild(&mut self, gone: DiskMask) -> DiskMask {
        self.order("pause");
        let added = ids(gone).fold(0, |added, _| added | bit(self.new_disk()));
        ids(added).for_each(|disk| _ = self.order(&format!("add d{disk}")));
        self.order("resume");
        added
    }

    fn state(&self, disk: DiskId) -> Option<MemberState> {
        let status = self.machine.status();
        let member = status.members.iter().find(|one| one.device.is_some_and(|(id, _)| id == disk));
        member.map(|member| member.state)
    }

    fn lost_pages(&self) -> Pages {
        pages_of(&self.machine.status().lost_sectors)
    }

    /// Reads each of `pages` alone.
    fn read_pages(&mut self, pages: &Pages) {
        for &page in pages.range(..self.users.limit / PAGE_SECTORS) {
            self.cover(RequestKind::Read, page * PAGE_SECTORS..(page + 1) * PAGE_SECTORS, &[]);
        }
    }

    /// Those of the exposed pages that are wrong now.
    fn find_wrong(&mut self) -> Pages {
        self.model.wrong.clear();
        self.read_pages(&self.model.exposed.clone());
        std::mem::take(&mut self.model.wrong)
    }

    /// Status must own up to each of the `wrong` pages.
    fn check_in_doubt(&self, wrong: &Pages) {
        let status = self.machine.status();
        let is_listed =
            |page| status.doubtful_sectors.iter().any(|range| pages(range).contains(page));
        let silent: Vec<_> = wrong.iter().filter(|page| !is_listed(page)).collect();
        assert!(silent.is_empty(), "wrong data in silence: pages {silent:?}, {}", status.json());
    }

    /// Whether users have changed any page of `slice`.
    fn is_stirred(&mut self, atlas: &Atlas, slice: Slice) -> bool {
        let changed = &self.accident().changed;
        atlas.addresses(slice).any(|page| changed.iter().any(|range| range.contains(&page)))
    }
}
