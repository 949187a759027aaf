// SPDX-License-Identifier: GPL-2.0
//! Layouts that can be reached in place, by changing few cells.
//!
//! Every band changes in the same way, so one band is drafted, in four steps:
//!
//! 1. `label` decides which old column each new one continues;
//! 2. `spread` swaps columns between added and old tracks, so that the added take their share;
//! 3. `cells` finds places for data that now lies under parity or on a column that goes;
//! 4. `level` moves single cells, where strips alone leave the old data uneven.
//!
//! Where the code grows taller, `weave` offers another way through the first three.

mod band;
mod cells;
mod label;
mod level;
mod spread;
mod tracks;
mod weave;

use super::space::{self, Space};
use super::unit::largest_unit;
use super::{restripe, with_capacity, Goal, Problem, UNIT_PAGES};
use crate::error::{Cause, Result};
use crate::layout::{Layout, Method, Migration};
use band::BandDraft;
use ecraid_base::Shared;
use label::Labels;
use weave::Weave;

/// Hands each candidate to `offer`, which tells the best price so far. There may be none.
#[inline(never)]
pub fn propose(
    problem: &Problem<'_>,
    offer: &mut dyn FnMut(Migration) -> Result<u64>,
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
    offer: &mut dyn FnMut(Shared<Layout>) -> Result<u64>,
) -> Result<()> {
    let Problem { old, goal, .. } = *problem;
    let strip_pages = goal.code.rows() as u32 * old.element_pages;
    let stripe_data_pages = goal.code.data_cells(old.order).len() as u32 * old.element_pages;
    let band_pages = old.slot_pages / strip_pages * stripe_data_pages;
    let pages = goal.pages(old, band_pages)?;
    let height = space::height(old, pages);
    let unit_stripes = largest_unit(old, goal.code).1 as usize;
    let unit_fits = unit_stripes == 1 || unit_stripes * goal.code.cells() <= UNIT_PAGES;
    // Only a restripe can change the element, and nobody adds disks to gain little.
    let wastes_rows = goal.size_pages.is_none() && restripe::outgrows_element(problem);
    if height > band_pages || wastes_rows || !unit_fits || cuts_an_element(old, pages) {
        return Ok(());
    }
    if goal.keeps_stripes(old) {
        return offer(with_capacity(old, pages, goal.map_key)?).map(drop);
    }
    let mut offer_draft = |draft: &BandDraft<'_>| {
        draft.check()?;
        let runs = Space::holding(old, pages, band_pages)?.filled_to(pages)?;
        offer(draft.layout(runs, goal.map_key)?)
    };
    offer_woven(problem, height, &mut offer_draft)?;
    offer_plain(problem, height, &mut offer_draft)
}

#[inline(never)]
fn offer_plain(
    problem: &Problem<'_>,
    height: u32,
    offer: &mut impl FnMut(&BandDraft<'_>) -> Result<u64>,
) -> Result<()> {
    let mut draft = BandDraft::new(problem.old, problem.goal, height)?;
    let Some(labels) = label::search(&mut draft)? else { return draft.check() };
    let mut best_pages = u64::MAX;
    for attempt in [by_strips, by_cells] {
        if attempt(&mut draft, &labels)? {
            best_pages = offer(&draft)?;
        }
    }
    let converts = draft.code.family() != draft.old.code.family();
    if converts && is_dear(&draft, best_pages) && by_parity(&mut draft, &labels)? {
        offer(&draft)?;
    }
    draft.check()
}

#[inline(never)]
fn offer_woven(
    problem: &Problem<'_>,
    height: u32,
    offer: &mut impl FnMut(&BandDraft<'_>) -> Result<u64>,
) -> Result<()> {
    let Some(weave) = Weave::search(problem.old, problem.goal)? else { return Ok(()) };
    let goal = Goal { code: &weave.code, ..*problem.goal };
    let mut draft = BandDraft::new(problem.old, &goal, height)?;
    weave.apply(&mut draft);
    if level::level(&mut draft)? {
        offer(&draft)?;
    }
    draft.check()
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
    if !labels.keeps_cells {
        draft.turn_added_tracks();
    }
    // An added parity column stays on the added disk: sharing it out would rewrite old members.
    if !labels.keeps_cells || draft.gains_data_cells() {
        spread::spread(draft, spread::EVEN)?;
    }
    Ok(labels.keeps_cells || level::level(draft)?)
}

/// Evens the members out by moving single cells, which pays where parity changes anyway.
fn by_cells(draft: &mut BandDraft<'_>, labels: &Labels) -> Result<bool> {
    if labels.keeps_cells {
        return Ok(false);
    }
    draft.label_all(labels);
    spread::spread(draft, spread::EVEN)?;
    draft.continue_home_tracks();
    Ok(draft.settle_all()? && level::level(draft)?)
}

/// Whether `pages` are over three quarters of the least that a restripe can cost.
fn is_dear(draft: &BandDraft<'_>, pages: u64) -> bool {
    let (cells, data) = (draft.code.cells(), draft.code.data_cells(draft.old.order).len());
    pages > draft.old.runs.pages() * 3 * (cells + data) as u64 / (4 * data as u64)
}

/// Spreads parity, and leaves it to new data to fill the added members up. MDS-Frame's own steps
/// spread nothing at all. It counts if the added members still get half their share of old data.
fn by_parity(draft: &mut BandDraft<'_>, labels: &Labels) -> Result<bool> {
    draft.label_all(labels);
    if !draft.settle_all()? {
        return Ok(false);
    }
    draft.turn_added_tracks();
    spread::spread(draft, spread::THRIFTY)?;
    let first_added = draft.tracks.first_added();
    let taken = draft.new_cells(&(0..draft.stripes)).filter(|&cell| draft.is_taken(cell));
    let moved = taken.clone().filter(|cell| draft.homes.at(cell / draft.rows) >= first_added);
    let (columns, added) =
        (draft.columns as usize, (draft.columns - u32::from(first_added)) as usize);
    Ok(added > 0 && 2 * moved.count() * columns >= taken.count() * added)
}
