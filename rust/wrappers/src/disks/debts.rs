// SPDX-License-Identifier: GPL-2.0
//! The devices that have abandoned I/O under way, for the whole module.
//!
//! A write among it may land at any time, over whatever has been written since. So no table does
//! I/O on such a device: not one that a reload brings, nor the next after a stop.

use kernel::sync::atomic::{Acquire, Atomic, Full, Release};

const PLACES: usize = 1024;
/// No device has this number.
const FREE: u32 = 0;

static DEBTORS: [Atomic<u32>; PLACES] = [const { Atomic::new(FREE) }; PLACES];

/// Whether the device with this `number` is on the list.
pub(super) fn is_owed(number: u32) -> bool {
    DEBTORS.iter().any(|place| place.load(Acquire) == number)
}

/// One device's place on the list, if it has one. Its users take turns.
pub(super) struct Debt(Atomic<usize>);

impl Debt {
    pub(super) fn new() -> Self {
        Self(Atomic::new(PLACES))
    }

    /// Tells whether there was room.
    pub(super) fn incur(&self, number: u32) -> bool {
        if self.0.load(Acquire) == PLACES {
            let at = DEBTORS.iter().position(|place| place.cmpxchg(FREE, number, Full).is_ok());
            self.0.store(at.unwrap_or(PLACES), Release);
        }
        self.0.load(Acquire) < PLACES
    }

    pub(super) fn settle(&self) {
        if let Some(place) = DEBTORS.get(self.0.xchg(PLACES, Full)) {
            place.store(FREE, Release);
        }
    }
}
