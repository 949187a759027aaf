// SPDX-License-Identifier: GPL-2.0
//! How high in its slot each strip lies, once a growth has appended stripes.
//!
//! A slot is cut into *shelves* of one strip each. Without this table, all strips of a band's nth
//! stripe lie on the nth shelf.

use crate::error::Result;
use crate::list::{self, List};
use crate::wire::{absurd, Reader, Writer};

/// Stands for the shelf of a column that a stripe lacks, and for the stripe on an empty shelf.
pub const NO_SHELF: u16 = u16::MAX;

/// The shelves of one band. Every band has the same.
pub struct Shelves {
    width: usize,
    /// By stripe and column.
    shelves: List<u16>,
    /// By shelf and track: the stripe that has a strip there.
    owners: List<u16>,
}

impl Shelves {
    /// `shelves` and `tracks` have `width` entries for each stripe. Refuses two strips in one place.
    #[deny(clippy::arithmetic_side_effects)]
    pub fn new(width: usize, shelves: List<u16>, tracks: &[u8]) -> Result<Self> {
        let stripes = shelves.len().checked_div(width).unwrap_or(0);
        let present = || (0..).zip(shelves.iter()).filter(|(_, &shelf)| shelf != NO_SHELF);
        let height = present().map(|(_, &shelf)| usize::from(shelf).saturating_add(1)).max();
        let is_sound = shelves.len() == tracks.len()
            && (1..NO_SHELF.into()).contains(&stripes)
            && height <= Some(super::MAX_SLOT_PAGES as usize);
        is_sound.then_some(()).ok_or_else(|| absurd("list of shelves"))?;
        let mut owners = list::filled(height.unwrap_or(0).saturating_mul(width), NO_SHELF)?;
        for (strip, &shelf) in present() {
            let track = tracks.get(strip).map_or(usize::MAX, |&track: &u8| track.into());
            let place = usize::from(shelf).saturating_mul(width).saturating_add(track);
            let owner = owners.get_mut(place).filter(|owner| **owner == NO_SHELF);
            *owner.ok_or_else(|| absurd("list of shelves"))? =
                usize::checked_div(strip, width).unwrap_or(0) as u16;
        }
        Ok(Self { width, shelves, owners })
    }

    pub fn try_clone(&self) -> Result<Self> {
        let (shelves, owners) = (list::copied(&self.shelves)?, list::copied(&self.owners)?);
        Ok(Self { width: self.width, shelves, owners })
    }

    /// The stripes of a band.
    pub fn stripes(&self) -> u32 {
        (self.shelves.len() / self.width) as u32
    }

    /// The shelf after the highest in use.
    pub fn height(&self) -> u32 {
        (self.owners.len() / self.width) as u32
    }

    /// The shelf of each column of a band's `stripe`.
    #[inline]
    pub fn of(&self, stripe: u32) -> &[u16] {
        let first = stripe as usize * self.width;
        self.shelves.get(first..first + self.width).unwrap_or_default()
    }

    /// The stripe of the band that has `shelf` of `track`.
    pub fn owner(&self, track: usize, shelf: u32) -> Option<u32> {
        let owner = self.owners.get(shelf as usize * self.width + track)?;
        (*owner != NO_SHELF).then_some((*owner).into())
    }

    pub fn encode(&self, out: &mut Writer<'_>) {
        out.u32(self.shelves.len() as u32);
        self.shelves.iter().for_each(|&shelf| out.u16(shelf));
    }

    pub fn decode(input: &mut Reader<'_>, width: usize, tracks: &[u8]) -> Result<Self> {
        Self::new(width, input.list(2, Reader::u16)?, tracks)
    }
}
