// SPDX-License-Identifier: GPL-2.0
//! The part of the roster that says which members parity has yet to vouch for.

use crate::error::Result;
use crate::wire::{Reader, Writer};

/// Sets of seats, one bit each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trust {
    /// Their metadata was damaged, so each stripe is checked before it is used.
    pub unverified: u64,
    /// Those of them whose metadata was plainly overwritten. Parity is believed before them.
    pub(crate) overwritten: u64,
    /// Those of them that the running or the last scrub has covered from its start.
    pub(crate) checked: u64,
    /// They were rebuilt from unverified reads, and no scrub has been clean since.
    pub(crate) rebuilt: u64,
}

impl Trust {
    /// Has `seats` checked, from the first stripe on.
    pub(crate) fn doubt(&mut self, seats: u64, overwritten: bool) {
        self.unverified |= seats;
        self.overwritten |= if overwritten { seats } else { 0 };
        self.checked &= !seats;
    }

    /// Counts `seats` as verified.
    pub(crate) fn accept(&mut self, seats: u64) {
        self.unverified &= !seats;
        self.overwritten &= !seats;
        self.checked &= !seats;
    }

    /// Drops all that is known of `seats`, whose members have left.
    pub(crate) fn forget(&mut self, seats: u64) {
        self.accept(seats);
        self.rebuilt &= !seats;
    }

    pub(super) fn encode(&self, out: &mut Writer<'_>) {
        let sets = [self.unverified, self.overwritten, self.checked, self.rebuilt];
        sets.into_iter().for_each(|set| out.u64(set));
    }

    pub(super) fn decode(input: &mut Reader<'_>) -> Result<Self> {
        let unverified = input.u64()?;
        Ok(Self {
            unverified,
            overwritten: input.u64()? & unverified,
            checked: input.u64()? & unverified,
            rebuilt: input.u64()?,
        })
    }
}
