// SPDX-License-Identifier: GPL-2.0
//! Two layouts at once, while a reshape runs.

use super::{Layout, Place};
use crate::error::Result;
use crate::keyword::{keywords, Keyword};
use crate::wire::{absurd, Reader, Writer};
use core::ops::Range;
use ecraid_base::Shared;

keywords! {
    /// How data gets from one layout to the next.
    Method {
        /// Each band keeps its slot. Only cells that differ are written, through the journal.
        InPlace = "in-place",
        /// From the first band up, each is written to the slot that the one before has left.
        Forward = "forward",
        /// From the last band down, each is written to the slot that the one after has left.
        Backward = "backward",
    }
}

/// A reshape under way. Its cursor counts the stripes of the new layout that are in place.
#[derive(Clone)]
pub struct Migration {
    /// The layout to reach.
    pub layout: Shared<Layout>,
    /// How.
    pub method: Method,
    /// The addresses below this keep their content; all others of the new layout are zero.
    pub kept_pages: u64,
}

impl Migration {
    /// The stripes of the new layout that `steps` move into place.
    pub fn stripes(&self, steps: Range<u32>) -> Range<u32> {
        let all = self.layout.stripes();
        match self.method {
            Method::Backward => all.saturating_sub(steps.end)..all.saturating_sub(steps.start),
            Method::InPlace | Method::Forward => steps.start.min(all)..steps.end.min(all),
        }
    }

    /// The stripes of `old` that may still hold data when the cursor is at `cursor`.
    pub fn old_stripes(&self, old: &Layout, cursor: u32) -> Range<u32> {
        let new = &self.layout;
        let left = self.stripes(cursor..u32::MAX);
        let first = left.start / new.band_stripes * old.band_stripes;
        match self.method {
            _ if left.is_empty() => 0..0,
            Method::InPlace if old.is_appended() || new.is_appended() => {
                first + (left.start % new.band_stripes).min(old.band_stripes)..old.stripes()
            }
            Method::InPlace => {
                first + left.start % new.band_stripes * new.strip_pages / old.strip_pages
                    ..old.stripes()
            }
            Method::Forward => first..old.stripes(),
            Method::Backward => 0..left.end.div_ceil(new.band_stripes) * old.band_stripes,
        }
    }
}

/// An array's layout, and the one that it is moving to.
#[derive(Clone)]
pub struct Layouts {
    /// The layout of all data that has not moved.
    pub current: Shared<Layout>,
    /// The reshape under way.
    pub next: Option<Migration>,
}

impl Layouts {
    /// The pages that users may reach.
    pub fn capacity_pages(&self) -> u64 {
        self.next.as_ref().map_or(self.current.runs.pages(), |next| next.kept_pages)
    }

    /// The one or two layouts.
    pub fn iter(&self) -> impl Iterator<Item = &Shared<Layout>> + Clone {
        core::iter::once(&self.current).chain(self.next.as_ref().map(|next| &next.layout))
    }

    /// The roles that either layout uses, one bit each.
    pub fn roles(&self) -> u64 {
        self.iter().fold(0, |roles, layout| roles | layout.placement.role_mask())
    }

    /// Where `page` lies while the migration's cursor is at `cursor`.
    #[inline]
    pub fn locate(&self, page: u64, cursor: u32) -> Option<(&Layout, Place)> {
        let Some(next) = &self.next else {
            return Some((&self.current, self.current.locate(page)?));
        };
        let new = next.layout.locate(page).filter(|_| page < next.kept_pages)?;
        if next.stripes(0..cursor).contains(&new.stripe) {
            return Some((&next.layout, new));
        }
        let old = self.current.locate(page)?;
        Some((&self.current, Place { pages: old.pages.min(new.pages), ..old }))
    }

    /// Writes the stored form.
    pub fn encode(&self, out: &mut Writer<'_>) {
        self.current.encode(out);
        out.u8(self.next.is_some().into());
        if let Some(next) = &self.next {
            next.layout.encode(out);
            out.u8(next.method.number());
            out.u64(next.kept_pages);
        }
    }

    /// Reads and checks the stored form.
    #[deny(clippy::arithmetic_side_effects)]
    pub fn decode(input: &mut Reader<'_>) -> Result<Self> {
        let current = Shared::new(Layout::decode(input)?)?;
        if input.u8()? == 0 {
            return Ok(Self { current, next: None });
        }
        let layout = Shared::new(Layout::decode(input)?)?;
        let (method, kept_pages) = (Method::from_number(input.u8()?)?, input.u64()?);
        let fits = layout.side() != current.side()
            && layout.slot_pages == current.slot_pages
            && layout.slots == current.slots.moved(method)?
            && kept_pages <= layout.runs.pages().min(current.runs.pages())
            && (method != Method::InPlace || layout.element_pages == current.element_pages)
            && (method != Method::InPlace || !current.is_appended() || layout.is_appended())
            && (method != Method::InPlace
                || !layout.is_appended()
                || layout.strip_pages == current.strip_pages);
        if !fits {
            return Err(absurd("reshape"));
        }
        Ok(Self { current, next: Some(Migration { layout, method, kept_pages }) })
    }
}
