//! Migration in place. A window's new cells are computed in memory. Those that overwrite nothing
//! are written at once; the others go through the log in one batch that also carries the cursor,
//! so the window is either all old or all new.

use super::super::bench::Bench;
use super::super::gate::Fence;
use super::super::members::Access;
use super::super::puts::Puts;
use super::super::view::{Reserve, Side, View};
use super::super::{Array, Outcome};
use crate::bits::bit;
use crate::error::Result;
use crate::host::{DiskMask, Host, IoFailed, PageId, Request, RequestKind, Ticket, Transfer};
use crate::host::{PAGE_BYTES, PAGE_SECTORS, SECTOR_BYTES};
use crate::layout::{Layout, Migration};
use crate::list::List;
use crate::pages::ZERO;
use crate::reshape::{Term, UnitPlanner};
use crate::sync::Task;
use core::ops::Range;

/// The most stripes with data, and the most without, in one window. The first is part of the format:
/// a replay counts on it for the log of whichever release ran last.
const WINDOW_STRIPES: u32 = 128;
const SKIPPED_STRIPES: u32 = 1 << 22;

/// What a window writes.
struct Window {
    unlogged: Puts,
    logged: Puts,
    /// How much of each role's log record that takes.
    record_use: [u16; 64],
    /// Pages that no output has yet.
    free: Range<PageId>,
    /// The first page of each output of the unit at hand.
    firsts: List<PageId>,
    /// The new stripes that hold data.
    written: List<Range<u32>>,
    read_pages: u64,
}

impl Window {
    fn traffic_pages(&self) -> u64 {
        self.read_pages + self.unlogged.page_count() as u64 + 2 * self.logged.page_count() as u64
    }

    /// The memory of the array's `page`, if it is among the cells that are written.
    fn page(&self, new: &Layout, page: u64) -> Option<PageId> {
        let place = new.locate(page)?;
        let (cell, plane) = new.cell(place.position)?;
        let (role, row) = new.spot(place.stripe, cell, plane)?;
        self.unlogged.find(role, row).or_else(|| self.logged.find(role, row))
    }

    /// Gives the planned unit's outputs their pages, unless there is no room for them.
    fn admit(
        &mut self,
        host: &impl Host,
        planner: &UnitPlanner,
        planes: u32,
        record_pages: usize,
    ) -> Result<bool> {
        let (mut record_use, mut pages) = (self.record_use, 0);
        for output in planner.outputs() {
            pages += if output.zero { 0 } else { planes as usize };
            if let Some(used) =
                record_use.get_mut(usize::from(output.role)).filter(|_| output.logged)
            {
                *used = used.saturating_add(if output.zero { 1 } else { planes as u16 });
            }
        }
        if pages > self.free.len()
            || record_use.iter().any(|&used| usize::from(used) > record_pages)
        {
            return Ok(false);
        }
        self.record_use = record_use;
        self.firsts.truncate(0);
        for output in planner.outputs() {
            let first = self.free.start;
            self.firsts.push(first)?;
            self.free.start += if output.zero { 0 } else { planes };
            (first..self.free.start).for_each(|page| host.xor(&[page, 0]));
            let pages = (first..first + planes).map(|page| if output.zero { ZERO } else { page });
            (if output.logged { &mut self.logged } else { &mut self.unlogged }).add(
                output.role,
                output.row,
                pages,
            )?;
        }
        Ok(true)
    }
}

impl<H: Host> Array<H> {
    pub(super) async fn migrate_step(
        &self,
        task: Task<'_, H>,
        view: &View,
        reserve: &Reserve,
        budget_pages: u64,
    ) -> Result<u64> {
        let Some((migration, new)) = view.layouts.next.as_ref().zip(view.next.as_ref()) else {
            return Ok(0);
        };
        let mut planner = UnitPlanner::new(&view.current.layout, migration)?;
        let mut window = Window {
            unlogged: Puts::default(),
            logged: Puts::default(),
            record_use: [0; 64],
            free: reserve.0.clone(),
            firsts: List::new(),
            written: List::new(),
            read_pages: 0,
        };
        let cursor = self.progress.with(|progress| progress.reshape);
        let stripes = new.layout.stripes();
        let mut end =
            skip_empty(&view.current, &new.layout, cursor..stripes.min(cursor + SKIPPED_STRIPES));
        let least = stripes.min(end + WINDOW_STRIPES);
        while end < least {
            end = UnitPlanner::unit(&view.current.layout, &new.layout, end).1.end;
        }

        self.fence(task, Fence::Window { stripes: cursor..end, reads: true }).await;
        let computed = self
            .compute_window(
                task,
                view,
                migration,
                &mut planner,
                &mut window,
                cursor..end,
                budget_pages,
            )
            .await;
        let stored = match &computed {
            Ok(reached) => self.store_window(task, new, &window, *reached).await,
            Err(_) => Err(IoFailed),
        };
        if stored.is_ok() {
            self.serve_parked_reads(|page| window.page(&new.layout, page));
        }
        self.lift_fence();
        computed?;
        stored?;
        Ok(window.traffic_pages())
    }

    /// Takes units of `stripes` into the window until it is full, and tells where they end.
    #[allow(clippy::too_many_arguments, reason = "the parts of one step, which are borrowed apart")]
    async fn compute_window(
        &self,
        task: Task<'_, H>,
        view: &View,
        migration: &Migration,
        planner: &mut UnitPlanner,
        window: &mut Window,
        stripes: Range<u32>,
        budget_pages: u64,
    ) -> Result<u32> {
        let (old, new) = (&view.current, &migration.layout);
        // A write that got in before the fence may have brought the first unit with data nearer.
        let mut next = skip_empty(old, new, stripes.clone());
        let end = stripes.end.min(next + WINDOW_STRIPES);
        loop {
            next = skip_empty(old, new, next..end);
            if next >= end || !window.written.is_empty() && window.traffic_pages() >= budget_pages {
                return Ok(next);
            }
            planner.plan(&old.layout, migration, next, &|stripe| old.is_written(stripe))?;
            if !window.admit(&self.host, planner, new.element_pages, self.frame.record_pages())? {
                crate::ensure!(
                    !window.written.is_empty(),
                    Invalid,
                    "a unit of the reshape does not fit in the log"
                );
                return Ok(next);
            }
            let (old_stripes, unit) = UnitPlanner::unit(&old.layout, new, next);
            self.clear_marks(task, old, old_stripes).await?;
            for terms in planner.terms().chunk_by(|first, second| first.stripe == second.stripe) {
                window.read_pages += self.add_terms(task, old, terms, &window.firsts).await?;
            }
            next = unit.end;
            window.written.push(unit)?;
        }
    }

    /// XORs cells of one old stripe into their outputs, and gives the pages read.
    async fn add_terms(
        &self,
        task: Task<'_, H>,
        old: &Side,
        terms: &[Term],
        firsts: &[PageId],
    ) -> Outcome<u64> {
        let Some(stripe) = terms.first().map(|term| term.stripe) else { return Ok(0) };
        let mut loan = self.borrow(task, stripe).await?;
        let bench = loan.bench(old.layout.side(), stripe)?;
        bench.traffic_pages = 0;
        bench.rewind();
        while bench.select_next() {
            bench.wanted.clear();
            terms.iter().for_each(|term| bench.wanted.insert(term.cell.into()));
            let outcome = self.fetch_to_move(task, bench, false).await;
            if outcome.is_ok() {
                self.accumulate(bench, terms, firsts);
                self.serve_parked_reads(|page| fetched_page(bench, page));
            }
            self.release(bench);
            outcome?;
        }
        Ok(bench.traffic_pages)
    }

    /// Marks are by member page, so `stripes` must have none when their cells move.
    async fn clear_marks(&self, task: Task<'_, H>, old: &Side, stripes: Range<u32>) -> Outcome {
        for stripe in stripes.filter(|&stripe| self.is_marked(old, stripe)) {
            if !old.is_written(stripe) {
                self.forget_marks(task, old, stripe..stripe + 1).await?;
                continue;
            }
            let mut loan = self.borrow(task, stripe).await?;
            let bench = loan.bench(old.layout.side(), stripe)?;
            self.revive(task, bench).await?;
            bench.rewind();
            while bench.select_next() {
                bench.want_columns(bit(bench.code().columns()) - 1);
                let outcome = self.fetch_to_move(task, bench, true).await;
                self.release(bench);
                outcome?;
            }
            // What is left are holes of a missing member. Should it return, it must catch up here.
            self.mark_recent(bench.site.first_row);
            self.forget_marks(task, old, stripe..stripe + 1).await?;
        }
        Ok(())
    }

    fn accumulate(&self, bench: &mut Bench, terms: &[Term], firsts: &[PageId]) {
        for (term, first) in
            terms.iter().filter_map(|term| Some((term, firsts.get(term.output as usize)?)))
        {
            for (plane, &page) in bench.slots.planes.clone().zip(bench.slots.of(term.cell.into())) {
                bench.xors.add(&self.host, first + plane, [first + plane, page].into_iter());
            }
        }
        bench.xors.run(&self.host);
    }

    async fn store_window(
        &self,
        task: Task<'_, H>,
        new: &Side,
        window: &Window,
        reached: u32,
    ) -> Outcome {
        let mut access = Access::NONE;
        self.refresh_access(&mut access);
        self.clear_write(task, None).await?;
        let stripes = || window.written.iter().cloned().flatten();
        let mark = || stripes().for_each(|stripe| self.mark_recent(new.layout.first_row(stripe)));
        self.place(task, &window.unlogged, &access, DiskMask::MAX).await;
        mark();
        stripes().for_each(|stripe| self.set_written(&new.written, stripe, true));
        if window.logged.is_empty() {
            self.progress.with(|progress| progress.reshape = reached);
            return self.checkpoint(task).await;
        }
        self.checkpoint(task).await?;
        let logged = self.log(task, &window.logged, &access, reached).await;
        if logged.is_ok() {
            self.progress.with(|progress| progress.reshape = reached);
            self.place(task, &window.logged, &access, DiskMask::MAX).await;
            mark();
        }
        self.journal.apply(task);
        logged?;
        self.recorded(task).await
    }

    /// Counts the window that a replay ends at `cursor` as written. Its moves need change no parity,
    /// so the other members' logs may not show what an absent member has missed.
    pub(in super::super) fn mark_window_before(&self, cursor: u32) {
        let view = self.view();
        let Some(layout) = view.next.as_ref().map(|next| &next.layout) else { return };
        let end = cursor.min(layout.stripes());
        // A window ends with a whole unit, and no unit is longer than a band.
        let stripes = end.saturating_sub(WINDOW_STRIPES + layout.band_stripes())..end;
        stripes.for_each(|stripe| self.mark_recent(layout.first_row(stripe)));
    }

    /// Gives the reads that wait for the window as much as `in_memory` has of the array's pages.
    fn serve_parked_reads(&self, in_memory: impl Fn(u64) -> Option<PageId>) {
        self.visit_parked(|request| {
            let (extent, ticket) = (request.extent(), request.ticket());
            let mut done = ticket.done_sectors;
            let may_serve = extent.kind == RequestKind::Read && self.hints.marks.get() == 0;
            while may_serve && done < extent.sectors {
                let sector = extent.sector + u64::from(done);
                let Some(page) = in_memory(sector / PAGE_SECTORS) else { break };
                let page_offset = (sector % PAGE_SECTORS) as usize * SECTOR_BYTES;
                let bytes =
                    (PAGE_BYTES - page_offset).min((extent.sectors - done) as usize * SECTOR_BYTES);
                let request_offset = done as usize * SECTOR_BYTES;
                let transfer = Transfer { request_offset, pages: &[page], page_offset, bytes };
                self.host.copy_to_request(request, transfer);
                done += (bytes / SECTOR_BYTES) as u32;
            }
            request.set_ticket(Ticket { done_sectors: done, ..ticket });
        });
    }
}

/// The memory of the array's `page`, if it is among the cells that `bench` has fetched.
fn fetched_page(bench: &Bench, page: u64) -> Option<PageId> {
    let layout = &bench.side.layout;
    let position = layout.locate(page).filter(|place| place.stripe == bench.site.stripe)?.position;
    bench
        .page_at(position, false)
        .filter(|_| layout.cell(position).is_some_and(|(cell, _)| bench.wanted.has(cell.into())))
}

/// The first unit of the new `stripes` with a written old stripe, or their end.
fn skip_empty(old: &Side, new: &Layout, stripes: Range<u32>) -> u32 {
    let mut next = stripes.start;
    while next < stripes.end {
        let (band, band_stripes) = (next / new.band_stripes(), old.layout.band_stripes());
        let band_end = (band + 1) * new.band_stripes();
        if band_end <= stripes.end
            && old.written.first_in(band * band_stripes..(band + 1) * band_stripes).is_none()
        {
            next = band_end;
            continue;
        }
        let (old_stripes, new_stripes) = UnitPlanner::unit(&old.layout, new, next);
        if old.written.first_in(old_stripes).is_some() {
            break;
        }
        next = new_stripes.end;
    }
    next
}
