// SPDX-License-Identifier: GPL-2.0
//! All that is done to one stripe, under its lock: reading, writing, checking and repairing it.
//!
//! The fields of a [`context::StripeContext`] are private to this folder. The layers above get one
//! only by locking its stripe, so a function that takes one needs that lock.

pub mod blank;
pub mod buffers;
pub mod checksums;
pub mod context;
pub mod fetch;
pub mod fill;
pub mod findings;
pub mod lock;
pub mod lot;
pub mod marks;
pub mod mend;
pub mod read;
pub mod relocate;
pub mod resync;
pub mod salvage;
pub mod scrub;

use crate::array::metadata::Metadata;
use crate::error::Result;
use crate::host::Host;
use crate::list::{self, List};
use crate::sync::Monitor;
use ecraid_base::Word;
use lock::{lane_contexts, Lane};

#[cfg(test)]
mod tests;
pub mod touch;
pub mod verify;
pub mod write;

pub struct Stripes<H: Host> {
    below: Metadata<H>,
    lanes: List<Monitor<Lane<H>>>,
    /// The role that was last found wrong, which a search tries first.
    last_suspect: Word,
}

stands_on!(Stripes, Metadata);

impl<H: Host> Stripes<H> {
    pub fn new(below: Metadata<H>, lanes: List<Monitor<Lane<H>>>) -> Self {
        Self { lanes, last_suspect: Word::new(0), below }
    }

    /// Made apart from the layer, since the kernel's stack cannot hold both at once.
    #[inline(never)]
    pub fn make_lanes(below: &Metadata<H>) -> Result<List<Monitor<Lane<H>>>> {
        let (view, count) = (below.view(), below.budget.lanes);
        let lanes = (0..count).map(|_| -> Result<_> { Ok(Lane::new(lane_contexts(&view)?)?) });
        list::try_collect(lanes)
    }
}
