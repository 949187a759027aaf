// SPDX-License-Identifier: GPL-2.0
//! Packs runs into the bands.
//!
//! Picture bands along one axis and indexes up the other. Each run is a rectangle, stacked on
//! those with lower addresses. Space is always filled from the first band on, so whatever size the
//! array is cut to, no band is fuller than the one before. That lets any shrink move data only
//! towards later bands.

use super::kib;
use crate::ensure;
use crate::error::Result;
use crate::layout::{Layout, Run, Runs};
use crate::list::{self, List};

/// The bands of a layout in the making, and the addresses that have a place so far.
pub struct Space {
    bands: u32,
    band_pages: u32,
    /// Whole rectangles only: a last band that is partly used is a run of its own.
    runs: List<Run>,
    pages: u64,
}

/// The runs of `layout`, cut off at `pages`.
pub fn cut(layout: &Layout, pages: u64) -> impl Iterator<Item = Run> + Clone + '_ {
    let kept = layout.runs.list().iter().take_while(move |(start, _)| *start < pages);
    kept.map(move |&(start, run)| Run { pages: run.pages.min(pages - start), ..run })
}

/// The index after the last that any address below `pages` has.
pub fn height(layout: &Layout, pages: u64) -> u32 {
    cut(layout, pages).flat_map(rectangles).map(|run| run.end_index()).max().unwrap_or(0)
}

/// The whole bands of `run`, and then the rest.
pub fn rectangles(run: Run) -> impl Iterator<Item = Run> + Clone {
    let width = u64::from(run.width.max(1));
    let (bands, rest) = (run.pages / width, run.pages % width);
    let last = Run { pages: rest, band: run.band + bands as u32, width: rest as u32, ..run };
    [Run { pages: run.pages - rest, ..run }, last].into_iter().filter(|run| run.pages > 0)
}

impl Space {
    /// As many empty bands as `old` has.
    pub fn new(old: &Layout, band_pages: u32) -> Self {
        Self { bands: old.slots.bands(), band_pages, runs: List::new(), pages: 0 }
    }

    /// The addresses of `old` below `pages`, each with the band and index that it has there.
    pub fn holding(old: &Layout, pages: u64, band_pages: u32) -> Result<Self> {
        let mut space = Self::new(old, band_pages);
        cut(old, pages).flat_map(rectangles).try_for_each(|run| space.push(run))?;
        Ok(space)
    }

    /// Gives each address of `run` the first free place that is in no earlier band than now.
    pub fn follow(&mut self, run: Run) -> Result<()> {
        let (mut band, mut placed, pace) = (run.band, 0, u64::from(run.width));
        while placed < run.pages {
            let fits = band < self.bands;
            ensure!(fits, Invalid, "the size is too large", "the most is {}K", kib(self.pages));
            let (index, end_band) = self.top(band);
            let left = run.pages - placed;
            let backlog = u64::from(band - run.band) * pace - placed;
            let free = u64::from(self.band_pages.saturating_sub(index));
            let width = free.min(backlog + pace).min(left);
            let mut bands = u64::from(end_band - band);
            if width > 0 {
                let catching_up = backlog.checked_div(width.saturating_sub(pace));
                bands = bands.min(left / width).min(catching_up.unwrap_or(u64::MAX));
                self.push(Run { pages: bands * width, band, index, width: width as u32 })?;
            }
            placed += bands * width;
            band += bands as u32;
        }
        Ok(())
    }

    /// The runs once the addresses up to `pages` have filled the free space from the first band on.
    pub fn filled_to(&self, pages: u64) -> Result<Runs> {
        let mut space = Self { runs: list::copied(&self.runs)?, ..*self };
        let pages = pages.saturating_sub(self.pages);
        space.follow(Run { pages, band: 0, index: 0, width: u32::MAX })?;
        if let [.., before, last] = &mut *space.runs {
            if continues(before, last) && last.pages < before.width.into() {
                before.pages += last.pages;
                space.runs.pop();
            }
        }
        Runs::new(&space.runs)
    }

    /// The first free index of `band`, and the next band where it may be another.
    fn top(&self, band: u32) -> (u32, u32) {
        self.runs.iter().fold((0, self.bands), |(index, end), run| match run.end_band() as u32 {
            _ if band < run.band => (index, end.min(run.band)),
            run_end if band < run_end => (index.max(run.end_index()), end.min(run_end)),
            _ => (index, end),
        })
    }

    fn push(&mut self, mut run: Run) -> Result<()> {
        self.pages += run.pages;
        while let Some(&last) = self.runs.last() {
            let pages = last.pages + run.pages;
            let one_band = last.band == run.band && pages == u64::from(last.width + run.width);
            run = if continues(&last, &run) && last.width == run.width {
                Run { pages, ..last }
            } else if one_band && last.end_index() == run.index {
                Run { pages, width: pages as u32, ..last }
            } else {
                break;
            };
            self.runs.pop();
        }
        Ok(self.runs.push(run)?)
    }
}

fn continues(before: &Run, after: &Run) -> bool {
    before.index == after.index && before.end_band() == u64::from(after.band)
}

/// Whether no address below `pages` has a later band in `early` than in `late`.
pub fn never_later(early: &Runs, late: &Runs, pages: u64) -> bool {
    let holds = |page| early.locate(page).zip(late.locate(page)).is_some_and(|(a, b)| a.0 <= b.0);
    let mut page = 0;
    while page < pages {
        let (Some((start, run)), Some((late_start, late_run))) =
            (run_at(early, page), run_at(late, page))
        else {
            return false;
        };
        let end = pages.min(start + run.pages).min(late_start + late_run.pages);
        // Within two runs, the distance between their band starts changes steadily. So only
        // the first and the last start of a band in `early` can be the worst.
        let width = u64::from(run.width.max(1));
        let first = start + (page - start).next_multiple_of(width);
        let last = start + (end - 1 - start) / width * width;
        if !holds(page) || (first < end && !(holds(first) && holds(last))) {
            return false;
        }
        page = end;
    }
    true
}

fn run_at(runs: &Runs, page: u64) -> Option<(u64, Run)> {
    let ended = runs.list().partition_point(|(start, run)| start + run.pages <= page);
    runs.list().get(ended).copied()
}
