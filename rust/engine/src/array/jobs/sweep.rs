// SPDX-License-Identifier: GPL-2.0
//! Owns the order of a sweep, which is a job's pass over all stripes that hold data. During a
//! migration, which then stands still, it covers those that have moved and then those that have not.

use super::worker::{StepItem, STEP_STRIPES};
use super::Jobs;
use crate::array::state::view::LayoutView;
use crate::host::Host;
use crate::ids::DiskSet;
use core::ops::Range;

/// The most stripes, and the most written ones, that a step looks at.
const SCAN_STRIPES: u32 = 1 << 22;
const SCAN_WRITTEN: usize = 1 << 14;

/// How many stripes a sweep passes while the migration's cursor is at `cursor`.
pub fn length(view: &LayoutView, cursor: u32) -> u32 {
    view.live(cursor).map(|(_, stripes)| stripes.len() as u32).sum()
}

impl<H: Host> Jobs<H> {
    /// Assigns written stripes from the start of `span` on, for about `budget_pages` of traffic.
    /// `pick` is given a stripe's member pages, and names disks for it or leaves it out. Tells where the
    /// next step starts, and whether the sweep is then over.
    pub fn assign_sweep(
        &self,
        span: Range<u32>,
        budget_pages: u64,
        pick: impl Fn(Range<u64>) -> Option<DiskSet>,
    ) -> (u32, bool) {
        let (view, cursor) = (self.view(), self.progress.reshape());
        let mut passed = 0;
        for (side, stripes) in view.live(cursor) {
            let (layout, length) = (&side.layout, stripes.len() as u32);
            if span.start >= passed + length {
                passed += length;
                continue;
            }
            let stripe_pages = layout.code.columns() as u64 * u64::from(layout.strip_pages());
            let mut room = (budget_pages / stripe_pages).clamp(1, STEP_STRIPES as u64);
            let mut next = stripes.start + span.start - passed;
            let end = next + (span.end.min(passed + length) - span.start).min(SCAN_STRIPES);
            for _ in 0..SCAN_WRITTEN {
                let Some(stripe) = side.written.first_in(next..end) else {
                    next = end;
                    break;
                };
                next = stripe + 1;
                if let Some(disks) = pick(layout.member_pages(stripe)) {
                    self.assign(StepItem { side: layout.side(), stripe, disks });
                    room -= 1;
                }
                if room == 0 {
                    break;
                }
            }
            let reached = passed + next - stripes.start;
            return (reached, reached >= self::length(&view, cursor));
        }
        (passed, true)
    }
}
