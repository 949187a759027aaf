// SPDX-License-Identifier: GPL-2.0
//! Which data page of a band each index gets. Every band has the same pattern.

use crate::error::Result;
use crate::list::{self, List};
use crate::wire::{absurd, Reader, Writer};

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
        let mut by_position = list::copied(&by_index)?;
        list::sort_by_key(&mut by_position, |span| span.position);
        Ok(Self { by_index, by_position })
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
    pub(super) fn check(&self, positions: u32) -> Result<()> {
        let end = self.by_position.iter().try_fold(0, |end, span| {
            span.position.checked_add(span.pages).filter(|_| span.position >= end)
        });
        end.filter(|&end| end <= positions).map(drop).ok_or_else(|| absurd("pattern"))
    }

    pub(super) fn encode(&self, out: &mut Writer<'_>) {
        out.u32(self.by_index.len() as u32);
        for span in self.by_index.iter() {
            out.u32(span.position);
            out.u32(span.pages);
        }
    }

    #[deny(clippy::arithmetic_side_effects)]
    pub(super) fn decode(input: &mut Reader<'_>) -> Result<Self> {
        Self::new(input.list(8, |input| Ok((input.u32()?, input.u32()?)))?.iter().copied())
    }
}

#[inline]
fn find(spans: &[Span], wanted: u32, key: impl Fn(&Span) -> u32) -> Option<(&Span, u32)> {
    let span = spans.get(spans.partition_point(|span| key(span) <= wanted).checked_sub(1)?)?;
    let within = wanted - key(span);
    (within < span.pages).then_some((span, within))
}
