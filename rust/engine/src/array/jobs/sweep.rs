//! A pass over all stripes that hold data. During a migration, which then stands still, it covers
//! the stripes that have moved and then those that have not.

use super::super::bench::Bench;
use super::super::view::View;
use super::super::Array;
use super::crew::{Item, STEP_STRIPES};
use crate::host::{DiskMask, Host};
use core::ops::Range;

/// The most stripes, and the most written ones, that a step looks at.
const SCAN_STRIPES: u32 = 1 << 22;
const SCAN_WRITTEN: usize = 1 << 14;

/// How many stripes a sweep passes while the migration's cursor is at `cursor`.
pub fn length(view: &View, cursor: u32) -> u32 {
    view.live(cursor).map(|(_, stripes)| stripes.len() as u32).sum()
}

impl<H: Host> Array<H> {
    /// How many stripes a sweep passes before the one on `bench`.
    pub(in super::super) fn sweep_position(&self, bench: &Bench) -> Option<u32> {
        let (view, cursor) = (self.view(), self.progress.with(|progress| progress.reshape));
        let mut passed = 0;
        for (side, stripes) in view.live(cursor) {
            if side.layout.side() == bench.side.layout.side()
                && stripes.contains(&bench.site.stripe)
            {
                return Some(passed + bench.site.stripe - stripes.start);
            }
            passed += stripes.len() as u32;
        }
        None
    }

    /// Assigns written stripes from the start of `span` on, for about `budget_pages` of traffic.
    /// `pick` is given a stripe's rows, and names disks for it or leaves it out. Tells where the
    /// next step starts, and whether the sweep is then over.
    pub(super) fn assign_sweep(
        &self,
        span: Range<u32>,
        budget_pages: u64,
        pick: impl Fn(Range<u64>) -> Option<DiskMask>,
    ) -> (u32, bool) {
        let (view, cursor) = (self.view(), self.progress.with(|progress| progress.reshape));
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
                let row = layout.first_row(stripe);
                if let Some(disks) = pick(row..row + u64::from(layout.strip_pages())) {
                    self.assign(Item { side: layout.side(), stripe, disks });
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
