// SPDX-License-Identifier: GPL-2.0
//! Owns the pace of the jobs: how much one does in a step, and how long it rests after it.

use crate::host::PAGE_BYTES;

/// The most member pages that a step reads and writes: alone, and beside users' I/O.
const FULL_STEP_PAGES: u64 = 8192;
const SHY_STEP_PAGES: u64 = 2048;
/// On rotational members a step is this many times as long, since it begins and ends with seeks.
const ROTATIONAL_STEP_FACTOR: u64 = 8;
/// Beside users' I/O a job rests this many times as long as it works, up to a limit.
const REST_FACTOR: u64 = 3;
const MAX_REST_MS: u64 = 1000;
/// A throttled job takes this many steps a second.
const STEPS_PER_SECOND: u64 = 8;
const ROTATIONAL_STEPS_PER_SECOND: u64 = 4;
/// The time between checkpoints. On rotational members each costs seeks to both ends.
const CHECKPOINT_MS: u64 = 500;
const ROTATIONAL_CHECKPOINT_MS: u64 = 10_000;

#[derive(Default)]
pub struct Pace {
    began_ms: u64,
    ended_ms: u64,
    checkpoint_ms: u64,
    pages: u64,
    /// The count of users' requests when the last step ended.
    activity: Option<u64>,
    /// Whether it rose since the step before.
    is_contended: bool,
}

impl Pace {
    /// When the next step may begin.
    pub fn next_ms(&self, throttle_bytes: Option<u64>) -> u64 {
        match throttle_bytes {
            Some(rate) => {
                self.began_ms + (self.pages * PAGE_BYTES as u64 * 1000).div_ceil(rate.max(1))
            }
            None if self.is_contended => {
                self.ended_ms
                    + (self.ended_ms.saturating_sub(self.began_ms) * REST_FACTOR).min(MAX_REST_MS)
            }
            None => 0,
        }
    }

    /// Begins a step, and gives the pages that it may read and write.
    pub fn begin(
        &mut self,
        now_ms: u64,
        activity: u64,
        throttle_bytes: Option<u64>,
        rotational: bool,
    ) -> u64 {
        self.began_ms = now_ms;
        if self.ended_ms + 2 * MAX_REST_MS < now_ms {
            self.activity = None;
        }
        self.activity.get_or_insert(activity);
        let (factor, steps) = match rotational {
            true => (ROTATIONAL_STEP_FACTOR, ROTATIONAL_STEPS_PER_SECOND),
            false => (1, STEPS_PER_SECOND),
        };
        match throttle_bytes {
            Some(rate) => (rate / steps / PAGE_BYTES as u64).min(FULL_STEP_PAGES * factor),
            None if self.is_contended => SHY_STEP_PAGES * factor,
            None => FULL_STEP_PAGES * factor,
        }
    }

    /// Ends a step that read and wrote `pages`. Tells whether a checkpoint is due.
    pub fn end(&mut self, now_ms: u64, activity: u64, pages: u64, rotational: bool) -> bool {
        (self.ended_ms, self.pages) = (now_ms, pages);
        self.is_contended = self.activity.replace(activity) != Some(activity);
        let due = now_ms
            >= self.checkpoint_ms
                + if rotational { ROTATIONAL_CHECKPOINT_MS } else { CHECKPOINT_MS };
        if due {
            self.checkpoint_ms = now_ms;
        }
        due
    }
}
