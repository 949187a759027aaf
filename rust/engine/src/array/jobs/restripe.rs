//! Migration by rewriting: each band of the new layout is written to a slot that holds nothing,
//! so until the cursor is saved a crash loses only work.

use super::super::bench::Bench;
use super::super::fetch::Goal;
use super::super::gate::Fence;
use super::super::view::{Reserve, View};
use super::super::{Array, Outcome, WORKERS};
use super::crew::{Chore, Item, Yield, STEP_STRIPES};
use crate::error::Result;
use crate::host::{Host, IoFailed, PageId};
use crate::layout::{Migration, Place};
use crate::sync::Task;
use core::ops::Range;

/// The most empty bands that one step passes.
const SKIPPED_BANDS: u32 = 4096;

impl<H: Host> Array<H> {
    pub(super) async fn restripe_step(
        &self,
        task: Task<'_, H>,
        view: &View,
        reserve: &Reserve,
        budget_pages: u64,
    ) -> Result<u64> {
        let Some(migration) = &view.layouts.next else { return Ok(0) };
        let new = &migration.layout;
        let cursor = self.progress.with(|progress| progress.reshape);
        let skipped = skip_empty(
            view,
            migration,
            cursor..cursor.saturating_add(SKIPPED_BANDS * new.band_stripes()),
        );
        let stripe_pages = u64::from(new.stripe_data_pages())
            + new.code.cells() as u64 * u64::from(new.element_pages);
        let count = (budget_pages / stripe_pages).clamp(1, STEP_STRIPES as u64) as u32;
        // The next band overwrites a slot that is free only once this one's cursor is saved.
        let band_end = (cursor + 1).next_multiple_of(new.band_stripes());
        let end = if skipped > cursor { skipped } else { band_end.min(cursor + count) };

        self.fence(task, Fence::Window { stripes: migration.stripes(cursor..end), reads: false })
            .await;
        let moved = if skipped > cursor {
            Ok((skip_empty(view, migration, cursor..end), 0))
        } else {
            let pages = new.stripe_data_pages();
            let workers = (reserve.0.len() / pages as usize).min(WORKERS);
            migration
                .stripes(cursor..end)
                .for_each(|stripe| self.assign(Item { side: new.side(), stripe, disks: 0 }));
            let result = self
                .dispatch(task, Chore::Restripe { first_page: reserve.0.start, pages, workers })
                .await;
            result.map(|result| (end, result.traffic_pages))
        };
        let reached = moved.map_or(cursor, |(reached, _)| reached);
        self.progress.with(|progress| progress.reshape = reached);
        let saved = self.checkpoint(task).await;
        self.lift_fence();
        saved?;
        Ok(moved?.1)
    }

    /// Gathers `stripe` of the new layout in the pages from `first_page` on, and writes it.
    pub(super) async fn restripe(
        &self,
        task: Task<'_, H>,
        stripe: u32,
        first_page: PageId,
        result: &mut Yield,
    ) -> Outcome {
        let view = self.view();
        let migration = view.layouts.next.as_ref().ok_or(IoFailed)?;
        let sources = || sources(&view, migration, stripe);
        // Each old stripe is read once, however many pieces come from it.
        let mut done = None;
        while let Some(source) =
            sources().map(|(_, old)| old.stripe).filter(|&old| Some(old) > done).min()
        {
            done = Some(source);
            let mut loan = self.borrow(task, source).await?;
            let bench = loan.bench(view.current.layout.side(), source)?;
            let pairs = || pairs(sources().filter(|(_, old)| old.stripe == source));
            pairs().for_each(|(_, old)| bench.touched.insert(old as usize));
            let copy = |bench: &mut Bench| {
                for (new, old) in pairs() {
                    if let Some(page) = bench.page_at(old, false) {
                        bench.xors.add(&self.host, first_page + new, [page].into_iter());
                    }
                }
                bench.xors.run(&self.host);
            };
            result.traffic_pages += self.read_touched(task, bench, copy).await?;
        }
        if done.is_none() {
            return Ok(());
        }
        let mut loan = self.borrow(task, stripe).await?;
        let bench = loan.bench(migration.layout.side(), stripe)?;
        pairs(sources()).for_each(|(new, _)| bench.touched.insert(new as usize));
        bench.whole.copy_from(&bench.touched);
        bench.traffic_pages = 0;
        let fill = |bench: &mut Bench| {
            for (new, _) in pairs(sources()) {
                if let Some(page) = bench.page_at(new, true) {
                    bench.xors.add(&self.host, page, [first_page + new].into_iter());
                }
            }
            bench.xors.run(&self.host);
        };
        self.write_touched(task, bench, true, fill).await?;
        result.traffic_pages += bench.traffic_pages;
        Ok(())
    }

    /// Gives the traffic.
    async fn read_touched(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        copy: impl Fn(&mut Bench),
    ) -> Outcome<u64> {
        bench.traffic_pages = 0;
        let mut plane = 0;
        while bench.select_touched(plane) {
            plane = bench.slots.planes.end;
            let outcome = self.fetch_or_salvage(task, bench, Goal::Read).await;
            if outcome.is_ok() {
                copy(bench);
            }
            self.tidy(task, bench).await;
            outcome?;
        }
        Ok(bench.traffic_pages)
    }
}

/// The pieces of a new stripe that come from written old ones: their new position and old place.
fn sources<'a>(
    view: &'a View,
    migration: &'a Migration,
    stripe: u32,
) -> impl Iterator<Item = (u32, Place)> + 'a {
    let (old, new) = (&view.current, &migration.layout);
    let source = move |position| {
        let page = new.address(stripe, position).filter(|&page| page < migration.kept_pages)?;
        let place = old.layout.locate(page)?;
        let kept = u32::try_from(migration.kept_pages - page).unwrap_or(u32::MAX);
        Some(Place { pages: place.pages.min(new.locate(page)?.pages).min(kept), ..place })
    };
    let mut position = 0;
    let pieces = core::iter::from_fn(move || {
        let found = (position..new.stripe_data_pages())
            .find_map(|position| Some((position, source(position)?)))?;
        position = found.0 + found.1.pages;
        Some(found)
    });
    pieces.filter(move |(_, place)| old.is_written(place.stripe))
}

/// The new and the old position of each page of `pieces`.
fn pairs(pieces: impl Iterator<Item = (u32, Place)>) -> impl Iterator<Item = (u32, u32)> {
    pieces.flat_map(|(new, old)| (new..new + old.pages).zip(old.position..))
}

/// How far within `steps` the cursor can pass whole bands that get no written data.
fn skip_empty(view: &View, migration: &Migration, steps: Range<u32>) -> u32 {
    let band_stripes = migration.layout.band_stripes();
    let end = steps.end.min(migration.layout.stripes());
    let gets_data = |&step: &u32| {
        step % band_stripes != 0
            || gets_data(view, migration, migration.stripes(step..step + 1).start / band_stripes)
    };
    (steps.start..end).step_by(band_stripes as usize).find(gets_data).unwrap_or(end)
}

/// Whether an old band that feeds the new `band` has a written stripe.
fn gets_data(view: &View, migration: &Migration, band: u32) -> bool {
    let old = &view.current;
    migration.layout.runs.list().iter().any(|(start, run)| {
        let Some(before) = band.checked_sub(run.band) else { return false };
        let mut page = start + u64::from(before) * u64::from(run.width);
        let end = (page + u64::from(run.width)).min(start + run.pages).min(migration.kept_pages);
        while let Some((band, _, pages)) = old.layout.runs.locate(page).filter(|_| page < end) {
            let first = band * old.layout.band_stripes();
            if old.written.first_in(first..first + old.layout.band_stripes()).is_some() {
                return true;
            }
            page += u64::from(pages);
        }
        false
    })
}
