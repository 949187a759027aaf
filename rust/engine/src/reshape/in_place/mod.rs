// SPDX-License-Identifier: GPL-2.0
//! Layouts that can be reached in place, by changing few cells.
//!
//! Every band changes in the same way, so one band is drafted, in four steps:
//!
//! 1. `label` decides which old column each new one continues;
//! 2. `spread` swaps columns between added and old tracks, so that the added take their share;
//! 3. `cells` finds places for data that now lies under parity or on a column that goes;
//! 4. `level` moves single cells, where strips alone leave the old data uneven.

mod band;
mod cells;
mod label;
mod level;
mod spread;
mod tracks;

use super::space::{self, Space};
use super::unit::largest_unit;
use super::{with_capacity, Problem, UNIT_PAGES};
use crate::error::{Cause, Result};
use crate::layout::{Layout, Method, Migration};
use band::BandDraft;
use ecraid_base::Shared;
use label::Labels;

/// Hands each candidate to `offer`. There may be none.
#[inline(never)]
pub fn propose(
    problem: &Problem<'_>,
    offer: &mut dyn FnMut(Migration) -> Result<()>,
) -> Result<()> {
    match offer_candidates(problem, &mut |layout| offer(problem.migration(layout, Method::InPlace)))
    {
        // Restriping meets the same limit and reports it, or gets around it.
        Err(error) if error.cause == Cause::Invalid => Ok(()),
        result => result,
    }
}

fn offer_candidates(
    problem: &Problem<'_>,
    offer: &mut dyn FnMut(Shared<Layout>) -> Result<()>,
) -> Result<()> {
    let Problem { old, goal, .. } = *problem;
    let strip_pages = goal.code.rows() as u32 * old.element_pages;
    let stripe_data_pages = goal.code.data_cells(old.order).len() as u32 * old.element_pages;
    let band_pages = old.slot_pages / strip_pages * stripe_data_pages;
    let pages = goal.pages(old, band_pages)?;
    let height = space::height(old, pages);
    let unit_stripes = largest_unit(old, goal.code).1 as usize;
    let unit_fits = unit_stripes == 1 || unit_stripes * goal.code.cells() <= UNIT_PAGES;
    if height > band_pages || !unit_fits || cuts_an_element(old, pages) {
        return Ok(());
    }
    if goal.keeps_stripes(old) {
        return offer(with_capacity(old, pages, goal.map_key)?);
    }
    let mut draft = BandDraft::new(old, goal, height)?;
    let Some(labels) = label::search(&mut draft)? else { return draft.check() };
    for attempt in [by_strips, by_cells] {
        let is_drafted = attempt(&mut draft, &labels)?;
        draft.check()?;
        if is_drafted {
            let runs = Space::holding(old, pages, band_pages)?.filled_to(pages)?;
            offer(draft.layout(runs, goal.map_key)?)?;
        }
    }
    Ok(())
}

/// Whether some cell would be partly kept and partly dropped.
fn cuts_an_element(old: &Layout, pages: u64) -> bool {
    let mut kept = space::cut(old, pages).flat_map(space::rectangles);
    pages < old.runs.pages() && kept.any(|run| run.end_index() % old.element_pages != 0)
}

/// Evens the members out by moving whole strips, which changes no parity.
fn by_strips(draft: &mut BandDraft<'_>, labels: &Labels) -> Result<bool> {
    draft.label_all(labels);
    if !draft.settle_all()? {
        return Ok(false);
    }
    // An added parity column stays on the added disk: sharing it out would rewrite old members.
    if !labels.keeps_cells || draft.gains_data_cells() {
        spread::spread(draft)?;
    }
    Ok(labels.keeps_cells || level::level(draft)?)
}

/// Evens the members out by moving single cells, which pays where parity changes anyway.
fn by_cells(draft: &mut BandDraft<'_>, labels: &Labels) -> Result<bool> {
    if labels.keeps_cells {
        return Ok(false);
    }
    draft.label_all(labels);
    spread::spread(draft)?;
    draft.continue_home_tracks();
    Ok(draft.settle_all()? && level::level(draft)?)
}
