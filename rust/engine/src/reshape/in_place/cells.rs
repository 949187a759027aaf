// SPDX-License-Identifier: GPL-2.0
//! Places data cells where they change the fewest parities.

use super::band::{BandDraft, Content};
use crate::error::Result;
use crate::reshape::diff::{parities_of, split, support, Codes};
use crate::reshape::lookup::NO_CELL;
use crate::reshape::unit::Unit;

/// How many free cells are weighed for each cell that must move.
const CHOICES: usize = 96;

impl BandDraft<'_> {
    /// Gives all kept data a place, unless some unit has no room for its own.
    pub fn settle_all(&mut self) -> Result<bool> {
        let mut stripe = 0;
        while stripe < self.stripes {
            let unit = self.unit(stripe);
            if self.settle(&unit)?.is_none() {
                return Ok(false);
            }
            stripe = unit.1.end;
            ecraid_base::breathe();
        }
        Ok(true)
    }

    /// Places the kept data of `unit`. Returns how many cells could not stay, if all found room.
    pub fn settle(&mut self, unit: &Unit) -> Result<Option<u32>> {
        let (old_cells, new_cells) = (self.old_cells(&unit.0), self.new_cells(&unit.1));
        self.sources.clear_range(new_cells.clone());
        self.targets.clear_range(old_cells.clone());
        self.free.truncate(0);
        for cell in new_cells {
            match self.origin(cell).filter(|&old| self.uses.at(old) == Content::Kept) {
                _ if self.is_parity(cell) => {}
                Some(old) => self.assign(old, cell),
                None => self.free.push(cell)?,
            }
        }
        let mut displaced = 0;
        for old in old_cells {
            if self.uses.at(old) != Content::Kept || self.targets.at(old) != NO_CELL {
                continue;
            }
            if displaced == 0 {
                self.find_heirs(unit);
            }
            displaced += 1;
            let Some(cell) = self.best_free_cell(old) else { return Ok(None) };
            self.assign(old, cell);
        }
        Ok(Some(displaced))
    }

    /// The best place for `old`, in the new stripe that has its row if that has room.
    fn best_free_cell(&self, old: u32) -> Option<u32> {
        let (old_cells, old_rows) = (self.old.code.cells() as u32, self.old.code.rows() as u32);
        let stripe = (old / old_cells * old_rows + old % old_rows) / self.rows;
        let near = self.new_cells(&(stripe..stripe + 1));
        let start = self.free.partition_point(|&cell| cell < near.start);
        let free = || self.free.iter().copied().filter(|&cell| !self.is_taken(cell));
        let nearby = self.free.iter().copied().skip(start).take_while(|cell| near.contains(cell));
        let price =
            |&cell: &u32| self.parities_touched(old, cell) + usize::from(self.is_logged(cell));
        let best = nearby.filter(|&cell| !self.is_taken(cell)).take(CHOICES).min_by_key(price);
        best.or_else(|| free().next())
    }

    fn is_logged(&self, cell: u32) -> bool {
        self.origin(cell).is_some()
    }

    /// Pairs each old parity of `unit` with the new parity that covers most of its placed data.
    pub fn find_heirs(&mut self, unit: &Unit) {
        let (old_code, code) = (&self.old.code, self.code);
        if (Codes { old: old_code, new: code }).are_dense() {
            return;
        }
        for old in self.old_cells(&unit.0).filter(|&at| old_code.is_parity(split(old_code, at).1)) {
            let placed = || {
                let targets = support(old_code, old).map(|data| self.targets.at(data));
                targets.filter(|&cell| cell != NO_CELL).flat_map(|cell| parities_of(code, cell))
            };
            // One cell in common says nothing: any two crossing chains have that.
            let (mut heir, mut most) = (NO_CELL, 1);
            for parity in placed() {
                self.votes.update(parity, |votes| votes + 1);
                if self.votes.at(parity) > most {
                    (heir, most) = (parity, self.votes.at(parity));
                }
            }
            placed().for_each(|parity| self.votes.set(parity, 0));
            self.heirs.set(old, heir);
        }
    }

    /// How many chains `old` leaves or joins by going to the new `cell`.
    pub fn parities_touched(&self, old: u32, cell: u32) -> usize {
        let (base, in_stripe) = split(self.code, cell);
        let joined = self.code.parities_of(in_stripe);
        let heirs = parities_of(&self.old.code, old).map(|parity| self.heirs.at(parity));
        let is_joined = |heir: u32| joined.iter().any(|&parity| base + u32::from(parity) == heir);
        let (chains, kept) = heirs
            .filter(|&heir| heir != NO_CELL)
            .fold((0, 0), |(chains, kept), heir| (chains + 1, kept + usize::from(is_joined(heir))));
        (chains + joined.len()).saturating_sub(2 * kept)
    }
}
