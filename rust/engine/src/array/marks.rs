// SPDX-License-Identifier: GPL-2.0
//! Translates between the cells of a stripe and the roster's list of damage.
//!
//! A stripe's marks change only under its lock. One that has any is worked on a plane at a time, so
//! that a cell is a page.

use super::bench::Bench;
use super::view::Side;
use super::{Array, Outcome};
use crate::bits::{bit, ones, Bits};
use crate::format::{role_pages, LostRanges, Mark, Role};
use crate::host::{Host, IoFailed, Level, PAGE_SECTORS};
use crate::sync::Task;
use core::ops::Range;

const PAGE_MARKS: [Mark; 2] = [Mark::Hole, Mark::Excluded];

/// The member pages of `stripes`, which must be of one band, for each role of their layout.
fn strips(side: &Side, stripes: Range<u32>) -> impl Iterator<Item = Range<u64>> + '_ {
    let first = side.layout.first_row(stripes.start);
    let end = first + stripes.len() as u64 * u64::from(side.layout.strip_pages());
    ones(side.layout.placement.role_mask()).map(move |role| role_pages(role as Role, first..end))
}

fn has_page_marks(damage: &LostRanges, side: &Side, stripes: Range<u32>) -> bool {
    strips(side, stripes).any(|pages| PAGE_MARKS.iter().any(|&mark| damage.has(mark, &pages)))
}

/// The member page of `cell` in the first plane of `bench`.
fn page_of(bench: &Bench, cell: usize) -> Range<u64> {
    let (role, row) = bench.site.spot(cell, bench.slots.planes.start);
    role_pages(role, row..row + 1)
}

impl<H: Host> Array<H> {
    /// Whether `stripe` has a hole or an excluded page.
    #[inline]
    pub(super) fn is_marked(&self, side: &Side, stripe: u32) -> bool {
        self.hints.marks.get() != 0
            && self
                .members
                .with(|members| has_page_marks(&members.roster.lost, side, stripe..stripe + 1))
    }

    /// Forgets what was found in the planes before, and looks up the marks of those now selected.
    #[inline]
    pub(super) fn begin_planes(&self, bench: &mut Bench) {
        bench.forget_findings();
        bench.findings.is_marked = self.is_marked(&bench.side, bench.site.stripe);
        if bench.findings.is_marked {
            bench.narrow();
            self.load_marks(bench);
        }
    }

    #[cold]
    pub(super) fn load_marks(&self, bench: &mut Bench) {
        bench.holes.clear();
        bench.excluded.clear();
        for cell in 0..bench.code().cells() {
            let page = page_of(bench, cell);
            let has = |mark| self.members.with(|members| members.roster.lost.has(mark, &page));
            if has(Mark::Hole) {
                bench.holes.insert(cell);
            } else if has(Mark::Excluded) {
                bench.excluded.insert(cell);
            }
        }
    }

    /// Puts `mark` on `range`. Fails, and stops the job, if the list is full.
    pub(super) fn mark(&self, mark: Mark, range: &Range<u64>) -> Outcome {
        if self.members.with(|members| members.roster.lost.covers(mark, range)) {
            return Ok(());
        }
        let is_marked = self.change(|members| members.roster.lost.mark(mark, range));
        if !is_marked {
            self.hold_job("too many ranges are lost; overwrite or discard some");
        }
        is_marked.then_some(()).ok_or(IoFailed)
    }

    /// Takes `mark` off `range`. The commit flushes the members first, so writes that have ended
    /// are durable before it.
    pub(super) fn unmark(&self, mark: Mark, range: &Range<u64>) -> Outcome {
        let is_unmarked = !self.members.with(|members| members.roster.lost.has(mark, range))
            || self.change(|members| members.roster.lost.unmark(mark, range));
        is_unmarked.then_some(()).ok_or(IoFailed)
    }

    /// Marks the member pages of `cells`, in the one plane of `bench`.
    pub(super) fn mark_cells(&self, bench: &Bench, mark: Mark, cells: &Bits) -> Outcome {
        cells.iter().try_for_each(|cell| self.mark(mark, &page_of(bench, cell)))
    }

    pub(super) fn unmark_cell(&self, bench: &Bench, mark: Mark, cell: usize) -> Outcome {
        self.unmark(mark, &page_of(bench, cell))
    }

    /// Closes the holes that were just written, which `is_written` picks.
    pub(super) fn close_holes(
        &self,
        bench: &mut Bench,
        is_written: impl Fn(&Bench, usize) -> bool,
    ) {
        for cell in 0..bench.code().cells() {
            let (role, _) = bench.site.spot(cell, 0);
            // One that the list has no room to close stays an erasure, which is safe.
            if bench.holes.has(cell)
                && bench.access.written_roles & bit(role) != 0
                && is_written(bench, cell)
                && self.unmark_cell(bench, Mark::Hole, cell).is_ok()
            {
                bench.holes.remove(cell);
            }
        }
    }

    /// Drops the marks of `stripes`, which are of one band and hold no data.
    pub(super) async fn forget_marks(
        &self,
        task: Task<'_, H>,
        side: &Side,
        stripes: Range<u32>,
    ) -> Outcome {
        let has_any = self.hints.marks.get() != 0
            && self
                .members
                .with(|members| has_page_marks(&members.roster.lost, side, stripes.clone()));
        if !has_any {
            return Ok(());
        }
        for pages in strips(side, stripes) {
            PAGE_MARKS.into_iter().try_for_each(|mark| self.unmark(mark, &pages))?;
        }
        self.recorded(task).await
    }

    /// Calls `visit` with each stretch of the array's sectors that lies in the selected planes of
    /// the cells that `pick` names. A migration leaves copies behind, which do not count.
    #[inline(never)]
    pub(super) fn visit_sectors(
        &self,
        bench: &Bench,
        pick: impl Fn(usize) -> bool,
        mut visit: impl FnMut(Range<u64>) -> Outcome,
    ) -> Outcome {
        let (view, layout) = (self.view(), &bench.side.layout);
        let cursor = self.progress.with(|progress| progress.reshape);
        let is_home = |&page: &u64| {
            view.layouts.locate(page, cursor).is_some_and(|(home, _)| home.side() == layout.side())
        };
        let cells = (0..).zip(layout.code.data_cells(layout.order));
        let firsts =
            cells.filter(|(_, &cell)| pick(cell.into())).map(|(at, _)| at * layout.element_pages);
        let positions =
            firsts.flat_map(|first| bench.slots.planes.clone().map(move |plane| first + plane));
        let pages = positions.filter_map(|position| layout.address(bench.site.stripe, position));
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

    /// Records that a job could not get `bench.hopeless`. Tells whether users had data there.
    pub(super) fn record_unreadable(&self, bench: &Bench) -> Outcome<bool> {
        let (mut is_used, mut new_sectors) = (false, 0);
        let record = |sectors: Range<u64>| {
            is_used = true;
            let is_known = self.members.with(|members| {
                members.roster.job_lost_data = true;
                members.roster.lost.covers(Mark::Unreadable, &sectors)
            });
            new_sectors += if is_known { 0 } else { sectors.end - sectors.start };
            self.mark(Mark::Unreadable, &sectors)
        };
        self.visit_sectors(bench, |cell| bench.hopeless.has(cell), record)?;
        if new_sectors > 0 {
            let (kib, stripe) = (new_sectors / 2, bench.site.stripe);
            self.host.log(
                Level::Warning,
                format_args!(
                    "{kib} KiB of stripe {stripe} are beyond repair for now; status lists where"
                ),
            );
        }
        Ok(is_used)
    }

    /// Records that the stripe on `bench` may hold wrong data that parity will not show.
    pub(super) fn record_doubt(&self, bench: &mut Bench, why: &str) -> Outcome {
        let mut is_new = false;
        let record = |sectors: Range<u64>| {
            is_new |=
                !self.members.with(|members| members.roster.lost.covers(Mark::Doubtful, &sectors));
            self.mark(Mark::Doubtful, &sectors)
        };
        let planes =
            core::mem::replace(&mut bench.slots.planes, 0..bench.side.layout.element_pages);
        let outcome = self.visit_sectors(bench, |_| true, record);
        bench.slots.planes = planes;
        if is_new {
            let stripe = bench.site.stripe;
            self.host.log(Level::Warning, format_args!("stripe {stripe} is in doubt: {why}"));
        }
        outcome
    }

    /// Records that any of the array's data may be wrong.
    pub(super) fn doubt_everything(&self, why: &str) -> Outcome {
        self.host.log(Level::Warning, format_args!("{why}; all data is in doubt"));
        self.mark(Mark::Doubtful, &(0..self.view().layouts.capacity_pages() * PAGE_SECTORS))
    }
}
