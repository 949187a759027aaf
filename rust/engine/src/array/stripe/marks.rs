// SPDX-License-Identifier: GPL-2.0
//! Translates between the cells of a stripe and the roster's list of damage.
//!
//! A stripe's marks change only under its lock. One that has any is worked on a plane at a time, so
//! that a cell is a page.

use super::context::StripeContext;
use super::Stripes;
use crate::array::state::damage::pages_of_role;
use crate::array::state::members::Members;
use crate::array::state::view::LayoutState;
use crate::array::Outcome;
use crate::bits::Bits;
use crate::format::{LostRanges, Mark};
use crate::host::{Host, PAGE_SECTORS};
use crate::ids::Role;
use crate::sync::Task;
use core::ops::Range;

const PAGE_MARKS: [Mark; 2] = [Mark::Hole, Mark::Excluded];

/// The member pages of `stripes`, which must be of one band, for each role of their layout.
fn strips(side: &LayoutState, stripes: Range<u32>) -> impl Iterator<Item = Range<u64>> + '_ {
    side.layout
        .stretches(stripes)
        .map(|(role, pages)| pages_of_role(Role::from_stored(role), pages))
}

fn has_page_marks(damage: &LostRanges, side: &LayoutState, stripes: Range<u32>) -> bool {
    strips(side, stripes).any(|pages| PAGE_MARKS.iter().any(|&mark| damage.has(mark, &pages)))
}

/// The member page of `cell` in the first plane of `context`.
fn page_of(context: &StripeContext, cell: usize) -> Range<u64> {
    let (role, member_page) = context.site.spot(cell, context.buffers.planes.start);
    pages_of_role(role, member_page..member_page + 1)
}

impl<H: Host> Stripes<H> {
    /// Whether `stripe` has a hole or an excluded page.
    #[inline]
    pub fn is_marked(&self, side: &LayoutState, stripe: u32) -> bool {
        self.cached.has_marks()
            && self
                .members
                .with(|members| has_page_marks(members.damage(), side, stripe..stripe + 1))
    }

    /// Forgets what was found in the planes before, and looks up the marks of those now selected.
    #[inline]
    pub(super) fn begin_planes(&self, context: &mut StripeContext) {
        context.forget_findings();
        context.findings.is_marked = self.is_marked(&context.side, context.site.stripe);
        if context.findings.is_marked {
            context.narrow();
            self.load_marks(context);
        }
    }

    #[cold]
    fn load_marks(&self, context: &mut StripeContext) {
        context.holes.clear();
        context.excluded.clear();
        for cell in 0..context.code().cells() {
            let page = page_of(context, cell);
            let has = |mark| self.has_mark(mark, &page);
            if has(Mark::Excluded) {
                context.excluded.insert(cell);
            } else if has(Mark::Hole) {
                context.holes.insert(cell);
            }
        }
    }

    /// Marks the member pages of `cells`, in the one plane of `context`.
    pub(super) fn mark_cells(&self, context: &StripeContext, mark: Mark, cells: &Bits) -> Outcome {
        invariant!(
            &self.host,
            context.buffers.planes.len() == 1,
            "damage is marked a plane at a time"
        );
        cells.iter().try_for_each(|cell| self.mark(mark, &page_of(context, cell)))
    }

    pub(super) fn is_cell_marked(&self, context: &StripeContext, mark: Mark, cell: usize) -> bool {
        self.has_mark(mark, &page_of(context, cell))
    }

    pub(super) fn unmark_cell(&self, context: &StripeContext, mark: Mark, cell: usize) -> Outcome {
        self.unmark(mark, &page_of(context, cell))
    }

    /// Closes the holes that were just written, which `is_written` picks.
    pub(super) fn close_holes(
        &self,
        context: &mut StripeContext,
        is_written: impl Fn(&StripeContext, usize) -> bool,
    ) {
        for cell in 0..context.code().cells() {
            let (role, _) = context.site.spot(cell, 0);
            // One that the list has no room to close stays an erasure, which is safe.
            if context.holes.has(cell)
                && context.access.writable_roles.has(role)
                && is_written(context, cell)
                && self.unmark_cell(context, Mark::Hole, cell).is_ok()
            {
                context.holes.remove(cell);
            }
        }
    }

    /// Drops the marks of `stripes`, which are of one band and hold no data.
    pub async fn forget_marks(
        &self,
        task: Task<'_, H>,
        side: &LayoutState,
        stripes: Range<u32>,
    ) -> Outcome {
        let has_any = self.cached.has_marks()
            && self.members.with(|members| has_page_marks(members.damage(), side, stripes.clone()));
        if !has_any {
            return Ok(());
        }
        for pages in strips(side, stripes) {
            PAGE_MARKS.into_iter().try_for_each(|mark| self.unmark(mark, &pages))?;
        }
        self.wait_committed(task).await
    }

    /// Calls `visit` with each stretch of the array's sectors that lies in the selected planes of
    /// the cells that `pick` names. A migration leaves copies behind, which do not count.
    #[inline(never)]
    pub(super) fn visit_sectors(
        &self,
        context: &StripeContext,
        pick: impl Fn(usize) -> bool,
        mut visit: impl FnMut(Range<u64>) -> Outcome,
    ) -> Outcome {
        let (view, layout) = (self.view(), &context.side.layout);
        let cursor = self.progress.reshape();
        let is_home = |&page: &u64| {
            view.layouts.locate(page, cursor).is_some_and(|(home, _)| home.side() == layout.side())
        };
        let cells = (0..).zip(layout.code.data_cells(layout.order));
        let firsts =
            cells.filter(|(_, &cell)| pick(cell.into())).map(|(at, _)| at * layout.element_pages);
        let positions =
            firsts.flat_map(|first| context.buffers.planes.clone().map(move |plane| first + plane));
        let pages = positions.filter_map(|position| layout.address(context.site.stripe, position));
        let mut stretch = 0..0;
        for sector in pages.filter(is_home).map(|page| page * PAGE_SECTORS) {
            if sector != stretch.end {
                let ended = core::mem::replace(&mut stretch, sector..sector);
                (!ended.is_empty()).then(|| visit(ended)).transpose()?;
            }
            stretch.end += PAGE_SECTORS;
        }
        (!stretch.is_empty()).then_some(stretch).map_or(Ok(()), visit)
    }

    /// Records that a job could not get `context.hopeless`. Tells whether users had data there.
    pub(super) fn record_unreadable(&self, context: &StripeContext) -> Outcome<bool> {
        let (mut is_used, mut new_sectors) = (false, 0);
        let record = |sectors: Range<u64>| {
            is_used = true;
            self.members.with(Members::note_job_lost_data);
            let is_known = self.is_all_marked(Mark::Unreadable, &sectors);
            new_sectors += if is_known { 0 } else { sectors.end - sectors.start };
            self.mark(Mark::Unreadable, &sectors)
        };
        self.visit_sectors(context, |cell| context.hopeless.has(cell), record)?;
        if new_sectors > 0 {
            let (kib, stripe) = (new_sectors / 2, context.site.stripe);
            self.warn(format_args!(
                "{kib} KiB of stripe {stripe} are beyond repair for now; status lists where"
            ));
        }
        Ok(is_used)
    }

    /// Whether any data of the selected planes is listed as in doubt.
    pub(super) fn is_in_doubt(&self, context: &StripeContext) -> bool {
        let mut is_listed = false;
        let look = |sectors: Range<u64>| {
            is_listed |= self.has_mark(Mark::Doubtful, &sectors);
            Ok(())
        };
        self.visit_sectors(context, |_| true, look).is_ok() && is_listed
    }

    /// Records that the stripe of `context` may hold wrong data that parity will not show.
    pub fn record_doubt(&self, context: &mut StripeContext, why: &str) -> Outcome {
        let mut is_new = false;
        let record = |sectors: Range<u64>| {
            is_new |= !self.is_all_marked(Mark::Doubtful, &sectors);
            self.mark(Mark::Doubtful, &sectors)
        };
        let planes =
            core::mem::replace(&mut context.buffers.planes, 0..context.side.layout.element_pages);
        let outcome = self.visit_sectors(context, |_| true, record);
        context.buffers.planes = planes;
        if is_new {
            let stripe = context.site.stripe;
            self.warn(format_args!("stripe {stripe} is in doubt: {why}"));
        }
        outcome
    }
}
