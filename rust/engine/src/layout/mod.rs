// SPDX-License-Identifier: GPL-2.0
//! Where each page of the array lies.
//!
//! The members are cut into slots of equal height. The same slot on all members holds one band
//! of stripes, and one slot is spare. An address finds its place in four steps:
//!
//! 1. a [`Run`] gives its band, and its index within the band;
//! 2. the [`Pattern`] gives the index a position: a stripe of the band and a data page in that;
//! 3. the code's data order gives the position a cell;
//! 4. the [`Placement`] gives the cell's column a role, and the [`SlotMap`] gives the band a slot.
//!
//! A *member page* is a page of a member, counted from the start of its first slot. A *row* is
//! always one of the code's grid.

mod migration;
mod pattern;
mod placement;
mod runs;
mod shelves;
mod slots;
mod strips;
mod tiers;

pub use migration::{Layouts, Method, Migration};
pub use pattern::{Pattern, Span};
pub use placement::Placement;
pub use runs::{Run, Runs, MAX_RUNS};
pub(crate) use shelves::{Shelves, NO_SHELF};
pub use slots::SlotMap;
pub use tiers::{Tiers, MAX_TIERS};

use crate::code::{Cell, Code, Order};
use crate::ensure;
use crate::error::Result;
use crate::keyword::Keyword;
use crate::list::{self, List};
use crate::role::Role;
use crate::wire::{absurd, Reader, Writer};
use ecraid_base::Owned;

/// The most stripes in a layout. The written map takes one bit of memory for each.
pub const MAX_STRIPES: u64 = 1 << 29;
/// The most pages in a slot.
pub const MAX_SLOT_PAGES: u32 = 16384;
/// The most pages in a cell: 1 MiB.
pub const MAX_ELEMENT_PAGES: u32 = 256;
/// The most pages in a stripe: 128 MiB.
pub const MAX_STRIPE_PAGES: u64 = 32768;

/// All that is stored of a layout.
pub struct Parts {
    /// The grid and its equations.
    pub code: Code,
    /// The order of data cells in a stripe.
    pub order: Order,
    /// The pages in a cell.
    pub element_pages: u32,
    /// The height of a slot. Pages left over after the band's last whole stripe are unused.
    pub slot_pages: u32,
    /// Bands to slots.
    pub slots: SlotMap,
    /// Addresses to bands and indexes.
    pub runs: Runs,
    /// Indexes to positions. A data page that no address reaches holds zeroes.
    pub pattern: Pattern,
    /// Columns to roles.
    pub placement: Placement,
    /// Seeds the checksums of this layout's written map, so that an earlier map reads as empty.
    /// Its lowest bit is the [side](Layout::side).
    pub map_key: u64,
}

/// [`Parts`] that were found to fit together.
pub struct Layout {
    parts: Owned<Parts>,
    strip_pages: u32,
    stripe_data_pages: u32,
    band_stripes: u32,
    /// For each data cell in order, how many from it on follow each other down one column.
    reach: List<u8>,
    /// The data pages of each stripe of a band, if the layout is appended.
    narrow_data_pages: List<u32>,
    shares_stripes: bool,
}

/// Where a page of the array lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// The stripe, counted through all bands.
    pub stripe: u32,
    /// The data page within the stripe.
    pub position: u32,
    /// How many addresses from this one on have the positions that follow it in this stripe.
    pub pages: u32,
}

impl core::ops::Deref for Layout {
    type Target = Parts;
    fn deref(&self) -> &Parts {
        &self.parts
    }
}

impl Layout {
    /// Checks that `parts` fit together.
    #[deny(clippy::arithmetic_side_effects)]
    pub fn new(parts: Parts) -> Result<Self> {
        let Parts { code, element_pages, slot_pages, .. } = &parts;
        if !element_pages.is_power_of_two() || *element_pages > MAX_ELEMENT_PAGES {
            return Err(absurd("element size"));
        }
        let stripe_pages = (code.cells() as u64).saturating_mul((*element_pages).into());
        ensure!(
            stripe_pages <= MAX_STRIPE_PAGES,
            Invalid,
            "stripe too large",
            "{} MiB, and the limit is 128; use a smaller element size",
            stripe_pages / 256
        );
        let strip_pages = (code.rows() as u32).saturating_mul(*element_pages);
        let data = code.data_cells(parts.order);
        let height = slot_pages.checked_div(strip_pages).unwrap_or(0);
        let shelves = parts.placement.shelves();
        let band_stripes = shelves.map_or(height, Shelves::stripes);
        let fits = shelves.is_none_or(|shelves| shelves.height() <= height);
        if data.is_empty() || height == 0 || !fits || *slot_pages > MAX_SLOT_PAGES {
            return Err(absurd("band height"));
        }
        let stripe_data_pages = (data.len() as u32).saturating_mul(*element_pages);
        let stripes = u64::from(band_stripes).saturating_mul(parts.slots.bands().into());
        ensure!(stripes <= MAX_STRIPES, Invalid, "too many stripes", "use a larger element size");
        parts.pattern.check(band_stripes.saturating_mul(stripe_data_pages), *element_pages)?;
        parts.runs.check(parts.slots.bands(), parts.pattern.indexes())?;
        parts.placement.check(code.columns())?;
        let reach = reach(data, code.rows())?;
        let starts_a_stripe = |span: &Span| span.position.checked_rem(stripe_data_pages) == Some(0);
        let shares_stripes = match shelves {
            Some(_) => !parts.pattern.spans().iter().all(starts_a_stripe),
            None => !parts.pattern.is_contiguous(),
        };
        let mut layout = Self {
            parts: Owned::new(parts)?,
            strip_pages,
            stripe_data_pages,
            band_stripes,
            reach,
            narrow_data_pages: List::new(),
            shares_stripes,
        };
        layout.narrow_data_pages = layout.measure_stripes()?;
        Ok(layout)
    }

    /// Whether a reshape in place has left stripes that consecutive addresses do not fill.
    pub fn shares_stripes(&self) -> bool {
        self.shares_stripes
    }

    /// The pages of one stripe on one member.
    pub fn strip_pages(&self) -> u32 {
        self.strip_pages
    }

    /// The data pages of one stripe of the full width. See also [`data_pages`](Self::data_pages).
    pub fn stripe_data_pages(&self) -> u32 {
        self.stripe_data_pages
    }

    /// The stripes of one band.
    pub fn band_stripes(&self) -> u32 {
        self.band_stripes
    }

    /// The stripes of all bands.
    pub fn stripes(&self) -> u32 {
        self.band_stripes * self.slots.bands()
    }

    /// The member page after the last slot, the spare included.
    pub fn end_member_page(&self) -> u64 {
        (u64::from(self.slots.bands()) + 1) * u64::from(self.slot_pages)
    }

    #[doc(hidden)]
    pub fn rows(&self) -> u64 {
        self.end_member_page()
    }

    /// Which of the two written maps is this layout's. The layouts of a migration differ in it.
    pub fn side(&self) -> u8 {
        (self.map_key & 1) as u8
    }

    /// Where the array's page `page` lies, unless it is past the capacity.
    #[inline]
    pub fn locate(&self, page: u64) -> Option<Place> {
        let (band, index, in_run) = self.runs.locate(page)?;
        let (position, in_span) = self.pattern.position(index)?;
        let stripe = band * self.band_stripes + position / self.stripe_data_pages;
        let position = position % self.stripe_data_pages;
        let pages = in_run.min(in_span).min(self.stripe_data_pages - position);
        Some(Place { stripe, position, pages })
    }

    /// Consecutive stripes of one band that `pages` fill, from the first page on.
    pub fn whole_stripes(&self, pages: core::ops::Range<u64>) -> Option<core::ops::Range<u32>> {
        let first = self.locate(pages.start).filter(|place| place.position == 0)?.stripe;
        let (_, index, in_run) = self.runs.locate(pages.start)?;
        let length = u64::from(in_run.min(self.pattern.position(index)?.1));
        let count =
            length.min(pages.end.saturating_sub(pages.start)) as u32 / self.stripe_data_pages;
        (count > 0).then(|| first..first + count)
    }

    /// The array's page at a data page of a stripe, if there is one.
    pub fn address(&self, stripe: u32, position: u32) -> Option<u64> {
        let in_band = stripe % self.band_stripes * self.stripe_data_pages + position;
        self.runs.address(stripe / self.band_stripes, self.pattern.index(in_band)?)
    }

    /// The cell of a data page, and which of the cell's pages it is.
    #[inline]
    pub fn cell(&self, position: u32) -> Option<(Cell, u32)> {
        let ordinal = (position >> self.element_pages.trailing_zeros()) as usize;
        Some((*self.code.data_cells(self.order).get(ordinal)?, position & (self.element_pages - 1)))
    }

    /// How many data pages from `position` on follow each other on one member.
    pub fn reach(&self, position: u32) -> u32 {
        let cells = self.reach.get((position / self.element_pages) as usize);
        cells.map_or(0, |&cells| {
            u32::from(cells) * self.element_pages - position % self.element_pages
        })
    }

    /// The role that holds each column of `stripe`.
    #[inline]
    pub fn roles(&self, stripe: u32) -> impl Iterator<Item = Role> + Clone + '_ {
        self.placement.roles(stripe / self.band_stripes, stripe % self.band_stripes)
    }

    /// How many bytes [`encode`](Self::encode) writes.
    pub fn encoded_bytes(&self) -> usize {
        let mut measure = Writer::new(&mut []);
        self.encode(&mut measure);
        measure.position()
    }

    /// Writes the stored form.
    pub fn encode(&self, out: &mut Writer<'_>) {
        self.code.encode(out);
        out.u8(self.order.number());
        out.u32(self.element_pages);
        out.u32(self.slot_pages);
        self.slots.encode(out);
        self.runs.encode(out);
        self.pattern.encode(out);
        self.placement.encode(out);
        out.u64(self.map_key);
    }

    /// Reads and checks the stored form.
    #[deny(clippy::arithmetic_side_effects)]
    pub fn decode(input: &mut Reader<'_>) -> Result<Self> {
        Self::new(Parts {
            code: Code::decode(input)?,
            order: Order::from_number(input.u8()?)?,
            element_pages: input.u32()?,
            slot_pages: input.u32()?,
            slots: SlotMap::decode(input)?,
            runs: Runs::decode(input)?,
            pattern: Pattern::decode(input)?,
            placement: Placement::decode(input)?,
            map_key: input.u64()?,
        })
    }
}

impl Parts {
    /// Full-width stripes that fill `bands` bands from slot 0 on, rotated over `roles`.
    #[deny(clippy::arithmetic_side_effects)]
    pub fn fresh(
        code: Code,
        order: Order,
        element_pages: u32,
        slot_pages: u32,
        bands: u32,
        roles: &[Role],
        map_key: u64,
    ) -> Result<Self> {
        let strip_pages = (code.rows() as u32).saturating_mul(element_pages);
        let band_stripes = slot_pages.checked_div(strip_pages).unwrap_or(0);
        let stripe_data_pages = (code.data_cells(order).len() as u32).saturating_mul(element_pages);
        let width = stripe_data_pages.saturating_mul(band_stripes);
        let pages = u64::from(width).saturating_mul(bands.into());
        let run = Run { pages, band: 0, index: 0, width };
        Ok(Self {
            code,
            order,
            element_pages,
            slot_pages,
            slots: SlotMap::new(bands)?,
            runs: Runs::new(&[run])?,
            pattern: Pattern::identity(width)?,
            placement: Placement::rotating(roles, band_stripes)?,
            map_key,
        })
    }
}

#[deny(clippy::arithmetic_side_effects)]
fn reach(data: &[Cell], rows: usize) -> Result<List<u8>> {
    let mut reach = list::filled(data.len(), 1u8)?;
    let mut after: Option<(Cell, u8)> = None;
    for (reach, &cell) in reach.iter_mut().zip(data).rev() {
        if let Some((next, length)) = after {
            if cell.checked_add(1) == Some(next) && usize::from(next).checked_rem(rows) != Some(0) {
                *reach = length.saturating_add(1);
            }
        }
        after = Some((cell, *reach));
    }
    Ok(reach)
}
