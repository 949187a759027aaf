// SPDX-License-Identifier: GPL-2.0
//! The array's address space as a short list of runs.

use crate::ensure;
use crate::error::Result;
use crate::list::{self, List};
use crate::wire::{absurd, Reader, Writer};

/// The most runs in a layout. A shrink takes runs away again.
pub const MAX_RUNS: usize = 512;

/// Consecutive addresses that take the same `width` indexes in each of consecutive bands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// How many addresses. The last band may get fewer than `width`.
    pub pages: u64,
    /// The first band.
    pub band: u32,
    /// The first index in each band.
    pub index: u32,
    /// The indexes in each band.
    pub width: u32,
}

#[deny(clippy::arithmetic_side_effects)]
impl Run {
    /// The band after the last that the run touches.
    pub fn end_band(&self) -> u64 {
        u64::from(self.band).saturating_add(self.pages.div_ceil(u64::from(self.width.max(1))))
    }

    /// The index after the run's last.
    pub fn end_index(&self) -> u32 {
        self.index.saturating_add(self.width)
    }

    fn overlaps(&self, other: &Self) -> bool {
        u64::from(self.band) < other.end_band()
            && u64::from(other.band) < self.end_band()
            && self.index < other.end_index()
            && other.index < self.end_index()
    }
}

/// Runs in the order of their addresses, each with its first address.
pub struct Runs(List<(u64, Run)>);

impl Runs {
    /// Lays `runs` end to end from address 0.
    #[deny(clippy::arithmetic_side_effects)]
    pub fn new(runs: &[Run]) -> Result<Self> {
        let count = runs.len();
        ensure!(count <= MAX_RUNS, Invalid, "address space too fragmented", "{count} runs");
        let mut end = 0u64;
        let placed = runs.iter().map(|&run| {
            let start = end;
            end = start.saturating_add(run.pages);
            (start, run)
        });
        Ok(Self(list::collect(placed)?))
    }

    /// Each run with its first address.
    pub fn list(&self) -> &[(u64, Run)] {
        &self.0
    }

    /// The capacity.
    #[deny(clippy::arithmetic_side_effects)]
    pub fn pages(&self) -> u64 {
        self.0.last().map_or(0, |(start, run)| start.saturating_add(run.pages))
    }

    /// The band and index of `page`, and how many addresses from it on follow it in that band.
    #[inline]
    pub fn locate(&self, page: u64) -> Option<(u32, u32, u32)> {
        let after = self.0.partition_point(|(start, _)| *start <= page);
        let (start, run) = self.0.get(after.checked_sub(1)?)?;
        let (offset, width) = (page - start, u64::from(run.width));
        let left = run.pages.checked_sub(offset).filter(|&left| left > 0)?;
        let (bands, within) = (offset.checked_div(width)?, offset % width);
        Some((run.band + bands as u32, run.index + within as u32, left.min(width - within) as u32))
    }

    /// The address at `index` of `band`, if there is one.
    pub fn address(&self, band: u32, index: u32) -> Option<u64> {
        self.0.iter().find_map(|(start, run)| {
            let within = index.checked_sub(run.index).filter(|&within| within < run.width)?;
            let bands = u64::from(band.checked_sub(run.band)?);
            let offset = bands * u64::from(run.width) + u64::from(within);
            (offset < run.pages).then(|| start + offset)
        })
    }

    #[deny(clippy::arithmetic_side_effects)]
    pub(super) fn check(&self, bands: u32, indexes: u32) -> Result<()> {
        let sound = self.0.iter().enumerate().all(|(number, (_, run))| {
            run.pages > 0
                && run.width > 0
                && run.end_band() <= u64::from(bands)
                && run.end_index() <= indexes
                && !self.0.iter().take(number).any(|(_, earlier)| earlier.overlaps(run))
        });
        (sound && !self.0.is_empty()).then_some(()).ok_or_else(|| absurd("list of runs"))
    }

    pub(super) fn encode(&self, out: &mut Writer<'_>) {
        out.u32(self.0.len() as u32);
        for (_, run) in self.0.iter() {
            out.u64(run.pages);
            [run.band, run.index, run.width].into_iter().for_each(|field| out.u32(field));
        }
    }

    #[deny(clippy::arithmetic_side_effects)]
    pub(super) fn decode(input: &mut Reader<'_>) -> Result<Self> {
        Self::new(&input.list(20, |input| {
            Ok(Run {
                pages: input.u64()?,
                band: input.u32()?,
                index: input.u32()?,
                width: input.u32()?,
            })
        })?)
    }
}
