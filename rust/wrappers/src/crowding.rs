// SPDX-License-Identifier: GPL-2.0
//! Tells whether the short tasks are busy enough to be spread over the CPUs.
//!
//! A lone request is served on the CPU that it came from, so that no other has to be woken. With
//! more, taking turns with the submitter would leave CPUs idle and make each batch small.

use kernel::sync::atomic::{Atomic, Relaxed};

/// So many runs in a row must find a single task before the load counts as light.
const LONE_RUNS: u32 = 8;

/// What one table's work items have seen lately. Races only cost a worse guess.
pub(crate) struct Crowding {
    running: Atomic<u32>,
    /// Counts down from [`LONE_RUNS`].
    level: Atomic<u32>,
}

impl Crowding {
    pub(crate) fn new() -> Self {
        Self { running: Atomic::new(0), level: Atomic::new(0) }
    }

    #[inline]
    pub(crate) fn is_crowded(&self) -> bool {
        self.level.load(Relaxed) > 0
    }

    /// Runs `polls`, for a work item that has found `ready` tasks.
    #[inline]
    pub(crate) fn run(&self, ready: u32, polls: impl FnOnce()) {
        let others = self.running.fetch_add(1, Relaxed);
        let before = self.level.load(Relaxed);
        let after = if others + ready > 1 { LONE_RUNS } else { before.saturating_sub(ready) };
        if after != before {
            self.level.store(after, Relaxed);
        }
        polls();
        self.running.fetch_sub(1, Relaxed);
    }
}
