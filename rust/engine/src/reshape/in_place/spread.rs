// SPDX-License-Identifier: GPL-2.0
//! Swaps strips between added and old tracks until each has its share of old data and of parity.

use super::band::BandDraft;
use crate::bits::bit;
use crate::error::Result;
use crate::reshape::lookup::Lookup;

/// The first round decides each stripe from those before it, and the others from all the rest.
const ROUNDS: u32 = 3;

/// What the added tracks are to get.
#[derive(Clone, Copy)]
pub struct Aim {
    /// How much more an uneven spread of old data counts than one of parity.
    data_weight: i64,
    /// How much parity they get beyond their share, in quarters of it.
    more_parity_quarters: i64,
}

/// Their share of both.
pub const EVEN: Aim = Aim { data_weight: 2, more_parity_quarters: 0 };
/// Only the data that parity displaces, and rather more parity, which needs no log there.
pub const THRIFTY: Aim = Aim { data_weight: 0, more_parity_quarters: 1 };

/// Cells of old data, and of parity.
#[derive(Clone, Copy, Default)]
struct Share {
    data: i64,
    parity: i64,
}

impl Share {
    fn plus(self, other: Self, times: i64) -> Self {
        Self { data: self.data + times * other.data, parity: self.parity + times * other.parity }
    }

    fn squared(self, aim: Aim) -> i64 {
        aim.data_weight * self.data * self.data + self.parity * self.parity
    }
}

struct Balance {
    aim: Aim,
    /// By strip: how far it is from its stripe's mean, times the number of columns.
    excess: Lookup<Share>,
    /// By track: the sum of that over its strips.
    totals: Lookup<Share>,
    /// By track. One that the turns pass around is evened out by them, so it counts less.
    weights: Lookup<i64>,
}

pub fn spread(draft: &mut BandDraft<'_>, aim: Aim) -> Result<()> {
    let (columns, first_added) = (draft.columns, draft.tracks.first_added());
    let mut balance = Balance::new(draft, aim)?;
    let unswapped = crate::list::copied(draft.homes.entries())?;
    for round in 0..ROUNDS {
        for (stripe, homes) in (0..).zip(unswapped.chunks(columns as usize)) {
            let strips = stripe * columns..(stripe + 1) * columns;
            if round > 0 {
                strips.clone().for_each(|strip| balance.add(strip, draft.homes.at(strip), -1));
            } else {
                balance.allow_more_parity(draft);
            }
            for (strip, &home) in strips.clone().zip(homes) {
                draft.homes.set(strip, home);
                balance.add(strip, home, 1);
            }
            for (strip, _) in strips.clone().zip(homes).filter(|(_, &home)| home >= first_added) {
                let partners = strips.clone().filter(|&other| draft.homes.at(other) < first_added);
                let gains = partners.map(|other| (balance.gain(draft, strip, other), other));
                if let Some((1.., other)) = gains.max() {
                    balance.swap(draft, strip, other);
                }
            }
            ecraid_base::breathe();
        }
    }
    balance.excess.check()?;
    balance.totals.check()?;
    balance.weights.check()
}

impl Balance {
    fn new(draft: &BandDraft<'_>, aim: Aim) -> Result<Self> {
        let columns = draft.columns;
        let load = |strip| {
            let cells = draft.strip_cells(strip);
            let data = cells.clone().filter(|&cell| draft.is_taken(cell)).count() as i64;
            Share { data, parity: cells.filter(|&cell| draft.is_parity(cell)).count() as i64 }
        };
        let mut excess = Lookup::new(draft.stripes * columns, Share::default())?;
        for strips in (0..draft.stripes).map(|stripe| stripe * columns..(stripe + 1) * columns) {
            strips.clone().for_each(|strip| excess.set(strip, load(strip)));
            let less = strips.clone().fold(Share::default(), |sum, at| sum.plus(excess.at(at), -1));
            strips.for_each(|strip| excess.update(strip, |own| less.plus(own, columns.into())));
        }
        let mut weights = Lookup::new(columns, 0)?;
        for track in 0..columns {
            let turns = draft.tracks.turns.iter().skip(track as usize).step_by(columns as usize);
            let roles = turns.fold(0, |mask, &role| mask | bit(role)).count_ones();
            weights.set(track, (columns / roles.max(1)).into());
        }
        Ok(Self { aim, excess, totals: Lookup::new(columns, Share::default())?, weights })
    }

    /// Lowers the added tracks' totals by what one stripe may give them beyond their share.
    fn allow_more_parity(&mut self, draft: &BandDraft<'_>) {
        let parity = draft.code.parity_cells().len() as i64 * self.aim.more_parity_quarters / 4;
        for track in draft.tracks.first_added().into()..draft.columns {
            self.totals.update(track, |total| total.plus(Share { data: 0, parity }, -1));
        }
    }

    fn add(&mut self, strip: u32, track: u8, times: i64) {
        let excess = self.excess.at(strip);
        self.totals.update(track.into(), |total| total.plus(excess, times));
    }

    /// By how much swapping two strips' tracks lowers the weighted sum of squares.
    fn gain(&self, draft: &BandDraft<'_>, first: u32, second: u32) -> i64 {
        let difference = self.excess.at(second).plus(self.excess.at(first), -1);
        let gain = |strip, times| {
            let track = draft.homes.at(strip).into();
            let total = self.totals.at(track);
            let after = total.plus(difference, times);
            self.weights.at(track) * (total.squared(self.aim) - after.squared(self.aim))
        };
        gain(first, 1) + gain(second, -1)
    }

    fn swap(&mut self, draft: &mut BandDraft<'_>, first: u32, second: u32) {
        [first, second].into_iter().for_each(|strip| self.add(strip, draft.homes.at(strip), -1));
        draft.homes.swap(first, second);
        [first, second].into_iter().for_each(|strip| self.add(strip, draft.homes.at(strip), 1));
    }
}
