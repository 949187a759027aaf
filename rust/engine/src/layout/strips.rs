// SPDX-License-Identifier: GPL-2.0
//! Where the strips of a stripe lie on the members, and which stripe a member page is of.

use super::{Layout, NO_SHELF};
use crate::bits::ones;
use crate::code::Cell;
use crate::error::Result;
use crate::list::{self, List};
use crate::role::Role;
use crate::wire::absurd;
use core::ops::Range;

impl Layout {
    /// Whether a growth has appended stripes. A stripe's strips may then lie at different member
    /// pages, and it may lack data columns, which count as zeroes.
    #[inline]
    pub fn is_appended(&self) -> bool {
        self.placement.shelves().is_some()
    }

    /// The data pages that `stripe` has columns for. They are its first positions.
    #[inline]
    pub fn data_pages(&self, stripe: u32) -> u32 {
        match self.narrow_data_pages.is_empty() {
            true => self.stripe_data_pages,
            false => {
                *self.narrow_data_pages.get((stripe % self.band_stripes) as usize).unwrap_or(&0)
            }
        }
    }

    /// The role and the first member page of each column of `stripe`, unless it lacks that.
    #[inline]
    pub fn strips(&self, stripe: u32) -> impl Iterator<Item = Option<(Role, u64)>> + Clone + '_ {
        let (slot, within) = (self.slot_page(stripe), stripe % self.band_stripes);
        let shelves = self.placement.shelves().map(|shelves| shelves.of(within));
        self.roles(stripe).enumerate().map(move |(column, role)| {
            let shelf = match shelves {
                Some(shelves) => (*shelves.get(column).filter(|&&shelf| shelf != NO_SHELF)?).into(),
                None => within,
            };
            Some((role, slot + u64::from(shelf * self.strip_pages)))
        })
    }

    /// The role and the member page that hold page `plane` of `cell`.
    #[inline]
    pub fn spot(&self, stripe: u32, cell: Cell, plane: u32) -> Option<(Role, u64)> {
        let (row, column) = self.code.place(cell);
        let (role, first) = self.strips(stripe).nth(column)??;
        Some((role, first + u64::from(row as u32 * self.element_pages + plane)))
    }

    /// The member pages from the start of the lowest strip of `stripe` to the end of the highest.
    #[inline]
    pub fn member_pages(&self, stripe: u32) -> Range<u64> {
        let (slot, within) = (self.slot_page(stripe), stripe % self.band_stripes);
        let (lowest, highest) = self.placement.shelves().map_or((within, within), |shelves| {
            let used = shelves.of(within).iter().filter(|&&shelf| shelf != NO_SHELF);
            let used = used.map(|&shelf| u32::from(shelf));
            (used.clone().min().unwrap_or(0), used.max().unwrap_or(0))
        });
        let page = |shelf: u32| slot + u64::from(shelf * self.strip_pages);
        page(lowest)..page(highest + 1)
    }

    /// The member page at which `stripe` starts: on every member, unless the layout
    /// [is appended](Self::is_appended).
    #[inline]
    pub fn first_member_page(&self, stripe: u32) -> u64 {
        self.member_pages(stripe).start
    }

    #[doc(hidden)]
    #[inline]
    pub fn first_row(&self, stripe: u32) -> u64 {
        self.first_member_page(stripe)
    }

    /// What each role holds of `stripes`, which are of one band, in stretches of member pages.
    pub(crate) fn stretches(
        &self,
        stripes: Range<u32>,
    ) -> impl Iterator<Item = (Role, Range<u64>)> + '_ {
        let (strip_pages, roles) = (u64::from(self.strip_pages), self.placement.role_mask());
        ones(roles).map(|role| role as Role).flat_map(move |role| {
            let mut left = stripes.clone();
            let first_of = move |stripe| {
                self.strips(stripe).flatten().find(|strip| strip.0 == role).map(|strip| strip.1)
            };
            core::iter::from_fn(move || {
                let first = left.find_map(first_of)?;
                let follows = |&(stripe, count): &(u32, u64)| {
                    first_of(stripe) == Some(first + count * strip_pages)
                };
                let more = match self.is_appended() {
                    true => left.clone().zip(1..).take_while(follows).count(),
                    false => left.len(),
                };
                left.start += more as u32;
                Some((role, first..first + (more as u64 + 1) * strip_pages))
            })
        })
    }

    /// The stripe that has `member_page` of `role`, if any does, and the plane of that page.
    pub(crate) fn stripe_at(&self, role: Option<Role>, member_page: u64) -> Option<(u32, u32)> {
        let slot_pages = u64::from(self.slot_pages);
        let band = self.slots.band(u32::try_from(member_page / slot_pages).ok()?)?;
        let in_slot = (member_page % slot_pages) as u32;
        let shelf = in_slot / self.strip_pages;
        let within = match self.placement.shelves() {
            Some(shelves) => {
                let mut turn = self.placement.turn(band).iter();
                shelves.owner(turn.position(|&other| Some(other) == role)?, shelf)?
            }
            None => shelf,
        };
        (within < self.band_stripes)
            .then(|| (band * self.band_stripes + within, in_slot % self.element_pages))
    }

    /// The first member page of the slot that holds `stripe`.
    #[inline]
    fn slot_page(&self, stripe: u32) -> u64 {
        u64::from(self.slots.slot(stripe / self.band_stripes)) * u64::from(self.slot_pages)
    }

    /// The data pages of each stripe of an appended band. Refuses a stripe that lacks parity, or
    /// data other than its last, and an address in what it lacks.
    #[deny(clippy::arithmetic_side_effects)]
    pub(super) fn measure_stripes(&self) -> Result<List<u32>> {
        let Some(shelves) = self.placement.shelves() else { return Ok(List::new()) };
        let data = self.code.data_cells(self.order);
        list::try_collect((0..shelves.stripes()).map(|stripe| {
            let columns = shelves.of(stripe);
            let is_there = |&cell: &Cell| columns.get(self.code.place(cell).1) != Some(&NO_SHELF);
            let cells = data.iter().take_while(|cell| is_there(cell)).count();
            let pages = (cells as u32).saturating_mul(self.element_pages);
            let is_sound = cells > 0
                && !data.iter().skip(cells).any(is_there)
                && self.code.parity_cells().iter().all(is_there)
                && self.spans(stripe).all(|span| span.position.saturating_add(span.pages) <= pages);
            ecraid_base::breathe();
            is_sound.then_some(pages).ok_or_else(|| absurd("list of shelves"))
        }))
    }
}
