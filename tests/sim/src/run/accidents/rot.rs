// SPDX-License-Identifier: GPL-2.0
//! Pages change on a member in silence, and then meet a scrub, writes, a rebuild or a reshape.
//!
//! With no checksums, a read serves rot and a write builds on it. Only a job that reads a whole
//! stripe can tell, and only with two parities to spare can it tell where.

use super::super::users::Appetite;
use super::super::Run;
use super::ids;
use crate::atlas::{Atlas, Slice};
use crate::content::Page;
use crate::model::Pages;
use ecraid_engine::bits::bit;
use ecraid_engine::host::{DiskId, DiskMask};
use ecraid_engine::layout::Method;
use std::collections::BTreeSet;

struct Rot {
    atlas: Atlas,
    slices: BTreeSet<Slice>,
    /// Each rotten page, and what it holds.
    pages: Vec<(DiskId, u64, Page)>,
    disks: DiskMask,
    tolerance: usize,
    /// Whether a scrub has found it.
    is_known: bool,
}

impl Rot {
    /// The pages of the slices that `disks` have a share in. After a growth a member has none in
    /// some stripes, and its rebuild does not read those.
    fn pages_beside(&self, disks: DiskMask) -> Pages {
        let is_held = |slice, cell| disks & bit(self.atlas.spot(slice, cell).0) != 0;
        let slices = self.slices.iter().filter(|&&slice| {
            self.atlas.stored_cells(slice).iter().any(|&cell| is_held(slice, cell))
        });
        slices.flat_map(|&slice| self.atlas.addresses(slice)).collect()
    }

    /// Growth takes pages that always hold zeroes as they are, which would bring their rot to
    /// light: data that has no address, and the parity of no data.
    fn may_become_new_space(&self) -> bool {
        let code = self.atlas.code();
        let zeroes = code.parity_cells().iter().filter(|&&cell| code.support(cell).is_empty());
        let is_rotten = |spot| self.pages.iter().any(|&(disk, page, _)| (disk, page) == spot);
        self.slices.iter().any(|&slice| {
            !self.atlas.is_full(slice)
                || zeroes.clone().any(|&cell| is_rotten(self.atlas.spot(slice, cell)))
        })
    }
}

impl Run {
    pub(super) fn suffer_rot(&mut self) {
        let atlas = Atlas::of(&self.machine);
        let slices = self.pick_slices(&atlas);
        self.settle_in("journal");
        let tolerance = self.machine.status().tolerance;
        let mut rot =
            Rot { atlas, slices, pages: Vec::new(), disks: 0, tolerance, is_known: false };
        if tolerance == 2 && self.random.one_in(10) {
            return self.rot_twice(rot);
        }
        let usual = self.pick_members(1);
        for slice in rot.slices.clone() {
            let disks = if self.random.one_in(4) { self.pick_members(1) } else { usual };
            self.spread_rot(&mut rot, slice, disks);
        }
        self.note("corruptions", rot.disks);
        if self.random.one_in(3) {
            self.find_rot(&mut rot);
        }
        match self.random.below(8) {
            0 => self.check_repair(&rot, rot.disks, tolerance > 1),
            1 | 2 => self.write_over_rot(&rot),
            3..=5 => self.rebuild_over_rot(&rot),
            _ if !rot.may_become_new_space() => self.reshape_over_rot(&rot),

            _ => self.rebuild_over_rot(&rot),
        }
    }

    /// Spoils a page or more of `slice` on each of `disks`.
    fn spread_rot(&mut self, rot: &mut Rot, slice: Slice, wanted: DiskMask) {
        let cells = rot.atlas.stored_cells(slice);
        let spots: Vec<_> = cells.iter().map(|&cell| rot.atlas.spot(slice, cell)).collect();
        // Where a growth has left a member nothing of the stripe, another takes its place.
        let holders = spots.iter().fold(0, |disks, &(disk, _)| disks | bit(disk));
        let others = ids(holders & !wanted).take((wanted & !holders).count_ones() as usize);
        let disks = others.fold(wanted & holders, |disks, disk| disks | bit(disk));
        for id in ids(disks) {
            let pages: Vec<_> =
                spots.iter().filter(|&&(disk, _)| disk == id).map(|spot| spot.1).collect();
            let pages: BTreeSet<_> =
                (0..self.random.spread(4)).map(|_| self.random.pick(&pages)).collect();
            let mut world = self.machine.world();
            for page in pages {
                let mut content = world.disk(id).peek(page);
                content[self.random.index(8)] ^= self.random.word();
                world.disk(id).poke(page, content);
                world.trace(1, format_args!("d{id} page {page} rots: {slice:?}"));
                rot.pages.push((id, page, content));
            }
        }
        rot.disks |= disks;
        self.model.exposed.extend(rot.atlas.addresses(slice));
    }

    fn check_untouched(&self, rot: &Rot) {
        for &(disk, page, content) in &rot.pages {
            assert_eq!(self.machine.world().disk(disk).peek(page), content, "the scrub guessed");
        }
    }

    pub(super) fn suspects(&self) -> DiskMask {
        let status = self.machine.status();
        let suspects = status.members.iter().filter(|member| member.suspect);
        suspects.filter_map(|member| member.device).fold(0, |disks, (disk, _)| disks | bit(disk))
    }

    /// Two members are wrong in each stripe, which two parities cannot sort out.
    fn rot_twice(&mut self, mut rot: Rot) {
        let disks = self.pick_members(2);
        rot.slices.clone().into_iter().for_each(|slice| self.spread_rot(&mut rot, slice, disks));
        self.note("corruptions that no member explains", disks);
        let (tally, stripes) = (self.scrub("scrub repair"), rot.slices.len() as u64);
        let found = (tally.unexplained, self.machine.status().mismatches, self.suspects());
        assert_eq!(found, (stripes, stripes, 0), "the scrub explains what it cannot");
        self.check_untouched(&rot);
    }

    fn find_rot(&mut self, rot: &mut Rot) {
        let (tally, stripes) = (self.scrub("scrub"), rot.slices.len() as u64);
        let found = (tally.mismatches, self.machine.status().mismatches, self.suspects());
        let named = if rot.tolerance > 1 { rot.disks } else { 0 };
        assert_eq!(found, (stripes, stripes, named), "the scrub misses corruption");
        self.check_untouched(rot);
        self.count("corruptions found");
        rot.is_known = true;
    }

    /// A repair blames only the `guilty`, and spoils nothing. It puts all right if it `must`, and
    /// else status owns up.
    fn check_repair(&mut self, rot: &Rot, guilty: DiskMask, must: bool) {
        let before = self.find_wrong();
        self.scrub("scrub repair");
        assert_eq!(self.suspects() & !guilty, 0, "a sound member is blamed");
        let (wrong, status) = (self.find_wrong(), self.machine.status());
        assert_eq!(&wrong - &before, Pages::new(), "a repair spoils good data");
        assert!(!must || wrong.is_empty() && status.mismatches == 0, "corruption stays: {wrong:?}");
        if status.mismatches == 0 && rot.tolerance > 1 {
            self.check_in_doubt(&wrong);
        }
    }

    fn write_over_rot(&mut self, rot: &Rot) {
        self.count("corruptions that meet writes");
        self.live_on(Appetite::Anything);
        self.scrub("scrub repair");
        let wrong = self.find_wrong();
        for &slice in rot.slices.iter().filter(|_| rot.tolerance > 1) {
            let is_right = rot.atlas.addresses(slice).all(|page| !wrong.contains(&page));
            assert!(is_right || self.is_stirred(&rot.atlas, slice), "corruption stays: {slice:?}");
        }
    }

    fn rebuild_over_rot(&mut self, rot: &Rot) {
        let reads = self.random.pick(&["fewest", "sequential"]);
        self.order(&format!("rebuild_reads {reads}"));
        let gone = self.pick_tolerated();
        self.fail_all(gone);
        self.accident().may_fail = self.model.exposed.clone();
        self.note("corruptions that meet a rebuild", gone);
        let added = self.rebuild(gone);
        self.live_on(Appetite::Reads);
        self.machine.finish_jobs();
        let spare = rot.tolerance - gone.count_ones() as usize;
        let verifies = rot.is_known || reads == "sequential" && spare > 0;
        if verifies {
            let wrong = &self.find_wrong() & &rot.pages_beside(gone);
            assert!(spare < 2 || wrong.is_empty(), "a rebuild spreads corruption: {wrong:?}");
            self.check_in_doubt(&wrong);
        }
        if spare > 0 {
            self.check_repair(rot, rot.disks | added, verifies && spare > 1);
        }
    }

    fn reshape_over_rot(&mut self, rot: &Rot) {
        let Some(line) = self.reshape() else { return };
        self.order("pause");
        if let Err(error) = self.machine.command(&line) {
            return assert!(rot.is_known, "{line} fails: {error}");
        }
        let method = Atlas::of(&self.machine).method();
        assert!(!rot.is_known || method != Some(Method::InPlace), "known rot is sealed in");
        self.order("resume");
        self.live_on(Appetite::Reads);
        self.machine.finish_jobs();
        self.take_stock();
        match method {
            None => {}
            Some(Method::Forward | Method::Backward) => {
                self.count("corruptions that meet a restripe");
                let wrong = self.find_wrong();
                assert!(rot.tolerance < 2 || wrong.is_empty(), "a restripe seals in {wrong:?}");
                self.check_in_doubt(&wrong);
            }
            Some(Method::InPlace) => {
                self.count("corruptions that meet a reshape in place");
                self.read_all(&[]);
                self.expose_bands(rot);
            }
        }
    }

    /// A reshape in place mixes the stripes of a band, and may carry rot into their parity.
    fn expose_bands(&mut self, rot: &Rot) {
        let new = Atlas::of(&self.machine);
        let count = new.layout().band_stripes();
        for slice in &rot.slices {
            let first = slice.stripe / rot.atlas.layout().band_stripes() * count;
            for stripe in first..new.layout().stripes().min(first + count) {
                self.model.exposed.extend(new.addresses(Slice { stripe, ..*slice }));
            }
        }
    }
}
