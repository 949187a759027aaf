// SPDX-License-Identifier: GPL-2.0
//! Tells the host what a read that goes straight to members must give.
//!
//! The sums are taken before the read starts, so its end needs no lock. A mismatch proves nothing,
//! since a write may have come between or the caller may have changed its pages. The read is then
//! done again by its lane.

use super::route::Leg;
use super::Requests;
use crate::array::sums::pages::Digest;
use crate::host::{Host, PAGE_SECTORS};

/// What the pages of a direct read must come to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Expected {
    /// They have no checksums.
    #[default]
    Anything,
    /// This, over all its pages in turn.
    Digest(Digest),
}

impl<H: Host> Requests<H> {
    /// `None` if the read must go to its lane. For the holder of a pass.
    #[inline]
    pub fn expect(&self, legs: impl Iterator<Item = Leg>) -> Option<Expected> {
        if !self.has_sums() {
            return Some(Expected::Anything);
        }
        let (mut digest, mut is_known) = (Digest::default(), true);
        for Leg { disk, sector, sectors } in legs {
            ((sector | u64::from(sectors)) % PAGE_SECTORS == 0).then_some(())?;
            let first = (sector / PAGE_SECTORS).checked_sub(self.frame.data_page())?;
            let pages = first..first + u64::from(sectors) / PAGE_SECTORS;
            is_known &= self.add_expected(disk, pages, &mut digest)?;
        }
        match is_known {
            true => Some(Expected::Digest(digest)),
            false => self.cached.is_adding_sums().then_some(Expected::Anything),
        }
    }
}
