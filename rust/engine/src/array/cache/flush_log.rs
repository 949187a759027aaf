// SPDX-License-Identifier: GPL-2.0
//! Owns what is known of the flush log, where a flush can put plain copies of a few cached pages
//! instead of waiting for their stripes.
//!
//! The records of a generation share an *epoch*, and lie end to end in the half of the log that this
//! picks. The checkpoint has the first epoch that counts. A generation is retired only once the
//! checkpoint has passed its epoch, so whatever a recovery would put back is still in the cache, and
//! no change can have gone past it.

use super::Age;
use crate::host::PageId;
use crate::list::List;

/// What the log has of one generation.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Logged {
    #[default]
    Nothing,
    /// Records that end at this page of their half. Once it `is_sealed`, pages count as logged that
    /// are not, so a flush must wait for the stripes.
    Records { epoch: u64, end_page: u32, is_sealed: bool },
    /// Those of the last run. A member that is away may have one more.
    Recovered,
}

/// Holding it keeps the generations from being closed or retired.
#[derive(Default)]
pub struct FlushLog {
    closed: Logged,
    open: Logged,
    /// The memory of a record, unless the log is not used.
    pub pages: List<PageId>,
    pub entries: List<u64>,
    pub buffer: List<u8>,
}

impl FlushLog {
    pub fn of(&mut self, age: Age) -> &mut Logged {
        match age {
            Age::Closed => &mut self.closed,
            Age::Open => &mut self.open,
        }
    }

    pub fn close(&mut self) {
        self.closed = core::mem::take(&mut self.open);
    }

    /// The epoch for a generation's first record, if `tail` is the first that counts.
    pub fn next_epoch(&self, tail: u64) -> u64 {
        tail.wrapping_add((self.closed != Logged::Nothing).into())
    }
}
