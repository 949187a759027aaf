// SPDX-License-Identifier: GPL-2.0
//! Which data page of a band each index gets. Every band has the same pattern.

use super::{Tiers, MAX_TIERS};
use crate::bits::bit;
use crate::error::Result;
use crate::list::{self, List};
use crate::wire::{absurd, Reader, Writer};
use core::ops::Range;

/// In the stored number of spans: a list of the tiers' first indexes follows them.
const HAS_TIERS: u32 = 1 << 31;

/// Consecutive indexes at consecutive positions. Positions count the data pages of a band's
/// stripes, one stripe after the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// The first index.
    pub index: u32,
    /// Its position.
    pub position: u32,
    /// How many.
    pub pages: u32,
}

/// A one-to-one map from the indexes `0..indexes()` to positions.
pub struct Pattern {
    by_index: List<Span>,
    by_position: List<Span>,
    /// The first index of each tier but the first. No span reaches across one.
    tier_starts: List<u32>,
}

impl Pattern {
    /// Gives the indexes from 0 up the `(position, pages)` of `stretches` in turn.
    #[deny(clippy::arithmetic_side_effects)]
    pub fn new(stretches: impl IntoIterator<Item = (u32, u32)>) -> Result<Self> {
        let mut by_index: List<Span> = List::new();
        let mut index = 0u32;
        for (position, pages) in stretches.into_iter().filter(|&(_, pages)| pages > 0) {
            let end = index.checked_add(pages).filter(|_| position.checked_add(pages).is_some());
            let end = end.ok_or_else(|| absurd("pattern"))?;
            match by_index.last_mut() {
                Some(last) if last.position.checked_add(last.pages) == Some(position) => {
                    last.pages = last.pages.saturating_add(pages);
                }
                _ => by_index.push(Span { index, position, pages })?,
            }
            index = end;
        }
        Self::from_spans(by_index, List::new())
    }

    /// The same places, with a tier that starts at each of `starts`.
    #[deny(clippy::arithmetic_side_effects)]
    pub(crate) fn with_tiers(&self, starts: &[u32]) -> Result<Self> {
        let is_sound = starts.len() < MAX_TIERS
            && starts.is_sorted_by(|one, next| one < next)
            && starts.iter().all(|start| (1..self.indexes()).contains(start));
        is_sound.then_some(()).ok_or_else(|| absurd("list of tiers"))?;
        let mut by_index = List::with_capacity(self.by_index.len().saturating_add(starts.len()))?;
        let merged = Self::new(self.by_index.iter().map(|span| (span.position, span.pages)))?;
        for mut span in merged.by_index.iter().copied() {
            for &start in starts {
                let pages = start.saturating_sub(span.index);
                if (1..span.pages).contains(&pages) {
                    by_index.push(Span { pages, ..span })?;
                    let position = span.position.saturating_add(pages);
                    span = Span { index: start, position, pages: span.pages.saturating_sub(pages) };
                }
            }
            by_index.push(span)?;
        }
        Self::from_spans(by_index, list::copied(starts)?)
    }

    fn from_spans(by_index: List<Span>, tier_starts: List<u32>) -> Result<Self> {
        let mut by_position = list::copied(&by_index)?;
        list::sort_by_key(&mut by_position, |span| span.position);
        Ok(Self { by_index, by_position, tier_starts })
    }

    /// A copy.
    pub(crate) fn try_clone(&self) -> Result<Self> {
        Self::from_spans(list::copied(&self.by_index)?, list::copied(&self.tier_starts)?)
    }

    /// The first index of each tier but the first.
    pub(crate) fn tier_starts(&self) -> &[u32] {
        &self.tier_starts
    }

    #[inline]
    pub(super) fn tier_count(&self) -> usize {
        self.tier_starts.len() + 1
    }

    /// The tier of `index`.
    #[inline]
    pub(super) fn tier(&self, index: u32) -> Tiers {
        bit(self.tier_starts.partition_point(|&start| start <= index)) as Tiers
    }

    /// The spans as far as they lie within `positions`, by rising position.
    pub(super) fn within(&self, positions: Range<u32>) -> impl Iterator<Item = Span> + '_ {
        let Range { start, end } = positions;
        let first = self.by_position.partition_point(|span| span.position + span.pages <= start);
        let spans = self.by_position.get(first..).unwrap_or_default().iter();
        spans.take_while(move |span| span.position < end).map(move |span| {
            let position = span.position.max(start);
            let pages = end.min(span.position + span.pages) - position;
            Span { index: span.index + (position - span.position), position, pages }
        })
    }

    /// Each of `indexes` indexes at the position of the same number.
    pub fn identity(indexes: u32) -> Result<Self> {
        Self::new([(0, indexes)])
    }

    /// The spans, by rising index.
    pub fn spans(&self) -> &[Span] {
        &self.by_index
    }

    /// How many indexes there are.
    pub fn indexes(&self) -> u32 {
        self.by_index.last().map_or(0, |span| span.index + span.pages)
    }

    /// Whether consecutive indexes fill whole stripes.
    pub fn is_contiguous(&self) -> bool {
        self.by_index.len() == 1
    }

    #[doc(hidden)]
    pub fn is_tidy(&self) -> bool {
        self.is_contiguous()
    }

    /// The position of `index`, and how many indexes from it on follow it.
    #[inline]
    pub fn position(&self, index: u32) -> Option<(u32, u32)> {
        let (span, within) = find(&self.by_index, index, |span| span.index)?;
        Some((span.position + within, span.pages - within))
    }

    /// The index at `position`, if there is one.
    pub fn index(&self, position: u32) -> Option<u32> {
        find(&self.by_position, position, |span| span.position)
            .map(|(span, within)| span.index + within)
    }

    #[deny(clippy::arithmetic_side_effects)]
    pub(super) fn check(&self, positions: u32, element_pages: u32) -> Result<()> {
        let is_aligned =
            |span: &Span| (span.position | span.pages).checked_rem(element_pages) == Some(0);
        if !self.tier_starts.is_empty() && !self.by_index.iter().all(is_aligned) {
            return Err(absurd("list of tiers"));
        }
        let end = self.by_position.iter().try_fold(0, |end, span| {
            span.position.checked_add(span.pages).filter(|_| span.position >= end)
        });
        end.filter(|&end| end <= positions).map(drop).ok_or_else(|| absurd("pattern"))
    }

    pub(super) fn encode(&self, out: &mut Writer<'_>) {
        let has_tiers = !self.tier_starts.is_empty();
        out.u32(self.by_index.len() as u32 | if has_tiers { HAS_TIERS } else { 0 });
        for span in self.by_index.iter() {
            out.u32(span.position);
            out.u32(span.pages);
        }
        if has_tiers {
            out.u32(self.tier_starts.len() as u32);
            self.tier_starts.iter().for_each(|&start| out.u32(start));
        }
    }

    #[deny(clippy::arithmetic_side_effects)]
    pub(super) fn decode(input: &mut Reader<'_>) -> Result<Self> {
        let first = input.u32()?;
        // Each takes bytes of the input, which bounds the list.
        let mut spans = List::new();
        for _ in 0..first & !HAS_TIERS {
            spans.push((input.u32()?, input.u32()?))?;
        }
        let pattern = Self::new(spans.iter().copied())?;
        match first & HAS_TIERS {
            0 => Ok(pattern),
            _ => pattern.with_tiers(&input.list(4, Reader::u32)?),
        }
    }
}

#[inline]
fn find(spans: &[Span], wanted: u32, key: impl Fn(&Span) -> u32) -> Option<(&Span, u32)> {
    let span = spans.get(spans.partition_point(|span| key(span) <= wanted).checked_sub(1)?)?;
    let within = wanted - key(span);
    (within < span.pages).then_some((span, within))
}
