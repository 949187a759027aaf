// SPDX-License-Identifier: GPL-2.0
//! Which slot of the members holds each band.

use super::Method;
use crate::error::Result;
use crate::list::{self, List};
use crate::wire::{absurd, Reader, Writer};

/// Each enlargement of the members and each restripe after it can add a stretch.
const MAX_STRETCHES: usize = 1024;

/// Consecutive bands in consecutive slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct BandRange {
    band: u32,
    slot: u32,
    count: u32,
}

/// Gives each band one of the slots `0..=bands()`. The one left over is the spare.
#[derive(Debug, PartialEq, Eq)]
pub struct SlotMap {
    stretches: List<BandRange>,
    spare: u32,
}

impl SlotMap {
    /// Each band in the slot of its own number.
    pub fn new(bands: u32) -> Result<Self> {
        Self::build([(0, bands)], bands)
    }

    /// How many bands there are.
    pub fn bands(&self) -> u32 {
        self.stretches.last().map_or(0, |last| last.band + last.count)
    }

    /// The slot of `band`.
    #[inline]
    pub fn slot(&self, band: u32) -> u32 {
        let found = self.stretches.partition_point(|stretch| stretch.band + stretch.count <= band);
        self.stretches.get(found).map_or(self.spare, |stretch| stretch.slot + (band - stretch.band))
    }

    /// The band in `slot`, unless that is the spare.
    pub(crate) fn band(&self, slot: u32) -> Option<u32> {
        self.stretches.iter().find_map(|stretch| {
            let within = slot.checked_sub(stretch.slot).filter(|&within| within < stretch.count)?;
            Some(stretch.band + within)
        })
    }

    /// The map for larger members, which hold `bands` bands. No band moves.
    #[deny(clippy::arithmetic_side_effects)]
    pub fn extended(&self, bands: u32) -> Result<Self> {
        let (old, added) = (self.bands(), bands.saturating_sub(self.bands()));
        if self.spare == old {
            return Self::build(self.pairs().chain([(old, added)]), old.max(bands));
        }
        Self::build(self.pairs().chain([(old.saturating_add(1), added)]), self.spare)
    }

    /// The map after a migration by `method`.
    #[deny(clippy::arithmetic_side_effects)]
    pub fn moved(&self, method: Method) -> Result<Self> {
        let last = self.stretches.len().saturating_sub(1);
        let (numbered, spare) = (self.pairs().enumerate(), [(self.spare, 1)]);
        match method {
            Method::InPlace => Self::build(self.pairs(), self.spare),
            Method::Forward => {
                let rest = numbered
                    .map(|(at, (slot, count))| (slot, count.saturating_sub((at == last).into())));
                Self::build(
                    spare.into_iter().chain(rest),
                    self.slot(self.bands().saturating_sub(1)),
                )
            }
            Method::Backward => {
                let cut = |at| u32::from(at == 0);
                let rest = numbered.map(|(at, (slot, count))| {
                    (slot.saturating_add(cut(at)), count.saturating_sub(cut(at)))
                });
                Self::build(rest.chain(spare), self.slot(0))
            }
        }
    }

    pub(super) fn encode(&self, out: &mut Writer<'_>) {
        out.u32(self.stretches.len() as u32);
        self.pairs().flat_map(|(slot, count)| [slot, count]).for_each(|field| out.u32(field));
        out.u32(self.spare);
    }

    #[deny(clippy::arithmetic_side_effects)]
    pub(super) fn decode(input: &mut Reader<'_>) -> Result<Self> {
        let pairs = input.list(8, |input| Ok((input.u32()?, input.u32()?)))?;
        Self::build(pairs.iter().copied(), input.u32()?)
    }

    fn pairs(&self) -> impl Iterator<Item = (u32, u32)> + '_ {
        self.stretches.iter().map(|stretch| (stretch.slot, stretch.count))
    }

    #[deny(clippy::arithmetic_side_effects)]
    fn build(pairs: impl IntoIterator<Item = (u32, u32)>, spare: u32) -> Result<Self> {
        let mut stretches: List<BandRange> = List::new();
        let mut band = 0u32;
        for (slot, count) in pairs.into_iter().filter(|&(_, count)| count > 0) {
            let end = band.checked_add(count).filter(|_| slot.checked_add(count).is_some());
            let end = end.ok_or_else(|| absurd("list of bands"))?;
            match stretches.last_mut() {
                Some(last) if last.slot.checked_add(last.count) == Some(slot) => {
                    last.count = last.count.saturating_add(count);
                }
                _ => stretches.push(BandRange { band, slot, count })?,
            }
            band = end;
        }
        let map = Self { stretches, spare };
        let mut taken = list::collect(map.pairs().chain([(spare, 1)]))?;
        list::sort_by_key(&mut taken, |&(slot, _)| slot);
        let tiled = taken
            .iter()
            .try_fold(0u32, |end, &(slot, count)| end.checked_add(count).filter(|_| slot == end));
        let sound = tiled.is_some() && (1..=MAX_STRETCHES).contains(&map.stretches.len());
        sound.then_some(map).ok_or_else(|| absurd("list of bands"))
    }
}
