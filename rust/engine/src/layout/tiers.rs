// SPDX-License-Identifier: GPL-2.0
//! Which parts of a stripe count as written on their own.
//!
//! A growth in place puts new capacity into the old stripes, as a new *tier* of indexes. The written
//! map has a bit for each stripe and tier. The cells of an unwritten tier are *blank*: parity counts
//! them as zeroes, whatever the members hold there.

use super::{Layout, Span};
use crate::bits::bit;
use crate::code::Cell;
use core::ops::Range;

/// The most tiers in a layout. Further growths add to the last.
pub const MAX_TIERS: usize = 8;

/// Some tiers, one bit each.
pub type Tiers = u8;

impl Layout {
    /// Whether there is more than one tier.
    #[inline]
    pub fn is_tiered(&self) -> bool {
        self.pattern.tier_count() > 1
    }

    /// Every tier.
    #[inline]
    pub fn all_tiers(&self) -> Tiers {
        (bit(self.pattern.tier_count()) - 1) as Tiers
    }

    /// Each stripe has `1 << map_shift()` bits of the written map, its tiers first.
    #[inline]
    pub fn map_shift(&self) -> u32 {
        self.pattern.tier_count().next_power_of_two().ilog2()
    }

    /// The size of the written map.
    pub fn map_bits(&self) -> u64 {
        u64::from(self.stripes()) << self.map_shift()
    }

    /// The tier of the data page at `position` of `stripe`.
    #[inline]
    pub fn tier(&self, stripe: u32, position: u32) -> Tiers {
        if !self.is_tiered() {
            return 1;
        }
        let in_band = stripe % self.band_stripes * self.stripe_data_pages + position;
        self.pattern.index(in_band).map_or(0, |index| self.pattern.tier(index))
    }

    /// The stretches of data pages that `tiers` have in `stripe`, by position.
    pub fn positions(&self, stripe: u32, tiers: Tiers) -> impl Iterator<Item = Range<u32>> + '_ {
        let spans =
            self.spans(stripe).filter(move |span| self.pattern.tier(span.index) & tiers != 0);
        spans.map(|span| span.position..span.position + span.pages)
    }

    /// The cells that `tiers` have in `stripe`.
    pub fn cells_of(&self, stripe: u32, tiers: Tiers) -> impl Iterator<Item = Cell> + '_ {
        let step = self.element_pages as usize;
        let firsts = self.positions(stripe, tiers).flat_map(move |pages| pages.step_by(step));
        firsts.filter_map(|position| Some(self.cell(position)?.0))
    }

    /// The cells of `stripe` that count as zeroes and must not be read, if only the tiers in
    /// `written` are: those of the other tiers, and of the columns that it lacks.
    pub fn blank_cells(&self, stripe: u32, written: Tiers) -> impl Iterator<Item = Cell> + '_ {
        let present = (self.data_pages(stripe) / self.element_pages) as usize;
        let absent = self.code.data_cells(self.order).get(present..).unwrap_or_default();
        let unwritten = self.is_tiered().then(|| self.cells_of(stripe, !written));
        absent.iter().copied().chain(unwritten.into_iter().flatten())
    }

    /// The tiers that have no address in `stripe` other than among `pages`.
    pub fn tiers_within(&self, stripe: u32, pages: &Range<u64>) -> Tiers {
        let band = stripe / self.band_stripes;
        let reaches_out = |span: &Span| {
            // Addresses rise with the indexes of a band, and any that have none come last.
            let address = |index| self.runs.address(band, index);
            let Some(first) = address(span.index) else { return false };
            let last = address(span.index + span.pages - 1).unwrap_or(self.runs.pages() - 1);
            !pages.contains(&first) || !pages.contains(&last)
        };
        let outside = self.spans(stripe).filter(reaches_out);
        outside.fold(self.all_tiers(), |tiers, span| tiers & !self.pattern.tier(span.index))
    }

    /// The pattern's spans as far as they lie in `stripe`, with positions that count from its start.
    pub(crate) fn spans(&self, stripe: u32) -> impl Iterator<Item = Span> + '_ {
        let first = stripe % self.band_stripes * self.stripe_data_pages;
        let spans = self.pattern.within(first..first + self.stripe_data_pages);
        spans.map(move |span| Span { position: span.position - first, ..span })
    }
}
