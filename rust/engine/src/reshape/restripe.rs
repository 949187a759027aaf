// SPDX-License-Identifier: GPL-2.0
//! Rewrites the array into full-width stripes, band by band through the spare slot.

use super::outline::Outline;
use super::space::{self, never_later, Space};
use super::{Goal, Problem};
use crate::error;
use crate::error::Result;
use crate::layout::{Layout, Method, Migration, Pattern, Placement, Runs};
use crate::layout::{MAX_ELEMENT_PAGES, MAX_STRIPE_PAGES};

/// At how many of the first runs, and of the last, a simpler end of the address space is tried.
const TRIED_RUNS: usize = 8;

#[inline(never)]
pub fn propose(problem: &Problem<'_>) -> Result<Migration> {
    let goal = &Goal { code: &problem.goal.code.unwoven()?, ..*problem.goal };
    let (old, problem) = (problem.old, &Problem { goal, ..*problem });
    let element_pages = element_pages(problem)?;
    let band_stripes = old.slot_pages / (goal.code.rows() as u32 * element_pages);
    let band_pages = band_stripes * goal.code.data_cells(old.order).len() as u32 * element_pages;
    let (runs, method) = pack(old, band_pages, goal.pages(old, band_pages)?)?;
    let outline = Outline {
        element_pages,
        slots: old.slots.moved(method)?,
        runs,
        pattern: Pattern::identity(band_pages)?,
        placement: Placement::rotating(goal.roles, band_stripes)?,
        map_key: goal.map_key,
    };
    Ok(problem.migration(outline.with_code(goal.code, old)?, method))
}

/// Whether the stripes of `layout` are already what restriping would make them.
pub fn is_done(layout: &Layout) -> Result<bool> {
    let placement = &layout.placement;
    let fresh = Placement::rotating(placement.turn(0), layout.band_stripes())?;
    let turns = (placement.turn_count() * fresh.turn_count()) as u32;
    Ok(layout.pattern.is_contiguous()
        && !layout.is_appended()
        && (0..layout.band_stripes()).all(|at| placement.tracks(at) == fresh.tracks(at))
        && (0..turns).all(|band| placement.turn(band) == fresh.turn(band)))
}

/// Whether the old element would leave far more of each band unused than now, as a taller code's
/// strips can, and a smaller one would not.
pub fn outgrows_element(problem: &Problem<'_>) -> bool {
    let Problem { old, goal, .. } = *problem;
    let rows = goal.code.rows() as u32;
    let left_over = |pages: u32| old.slot_pages % (rows * pages);
    let bearable = (old.slot_pages % old.strip_pages()).max(left_over(1)) + old.slot_pages / 16;
    left_over(old.element_pages) > bearable
}

/// The old size if the limits on stripes allow it and it wastes little, or else the nearest that
/// fills the band well.
fn element_pages(problem: &Problem<'_>) -> Result<u32> {
    let Problem { old, frame, goal } = *problem;
    let fits = |&pages: &u32| {
        let band_stripes = old.slot_pages / (goal.code.rows() as u32 * pages);
        let stripes = u64::from(band_stripes) * u64::from(old.slots.bands());
        (1..=frame.max_stripes()).contains(&stripes)
            && goal.code.cells() as u64 * u64::from(pages) <= MAX_STRIPE_PAGES
    };
    let sizes = (0..=MAX_ELEMENT_PAGES.ilog2()).map(|shift| 1 << shift).filter(fits);
    let unfitness = |&pages: &u32| {
        let left_over = old.slot_pages % (goal.code.rows() as u32 * pages);
        let is_wasteful = match pages == old.element_pages {
            true => outgrows_element(problem),
            false => left_over > old.slot_pages / 16,
        };
        (is_wasteful, pages.ilog2().abs_diff(old.element_pages.ilog2()))
    };
    sizes.min_by_key(unfitness).ok_or_else(|| {
        let (rows, name) = (goal.code.rows(), goal.code.name());
        error!(Invalid, "the code does not fit this array's bands", "{name} has {rows} rows")
    })
}

/// Keeps as few of the old runs as it can. All later addresses fill what those leave free.
fn pack(old: &Layout, band_pages: u32, pages: u64) -> Result<(Runs, Method)> {
    let kept_pages = pages.min(old.runs.pages());
    let mut space = Space::new(old, band_pages);
    let mut to_keep = space::cut(old, kept_pages);
    let count = to_keep.clone().count();
    for kept in 0..=count {
        if kept.min(count - kept) < TRIED_RUNS {
            let runs = space.filled_to(pages)?;
            if never_later(&runs, &old.runs, kept_pages) {
                return Ok((runs, Method::Forward));
            }
            if never_later(&old.runs, &runs, kept_pages) {
                return Ok((runs, Method::Backward));
            }
        }
        to_keep.next().map(|run| space.follow(run)).transpose()?;
        ecraid_base::breathe();
    }
    Err(error!(Invalid, "address space too fragmented", "no order of bands is safe to move in"))
}
