// SPDX-License-Identifier: GPL-2.0
//! Owns a step of a reshape in place. A window's new cells are computed in memory. Those that
//! overwrite nothing are written at once; the others go through the journal in one batch that also
//! carries the cursor, so the window is either all old or all new.

use super::Jobs;
use crate::array::request::admission::Fence;
use crate::array::request::ControlGuard;
use crate::array::state::member_io::IoList;
use crate::array::state::view::{LayoutState, LayoutView};
use crate::array::stripe::context::StripeContext;
use crate::array::Outcome;
use crate::ensure;
use crate::error::Result;
use crate::host::{
    Host, IoFailed, PageId, Request, RequestKind, Ticket, Transfer, PAGE_BYTES, PAGE_SECTORS,
    SECTOR_BYTES,
};
use crate::ids::{DiskSet, Role};
use crate::layout::{Layout, Migration};
use crate::list::List;
use crate::pages::ZERO;
use crate::reshape::{Term, UnitPlanner};
use crate::sync::Task;
use core::ops::Range;

/// The most stripes with data, and the most without, in one window. The first is part of the format:
/// a replay counts on it for the journal of whichever release ran last.
const WINDOW_STRIPES: u32 = 128;
const SKIPPED_STRIPES: u32 = 1 << 22;

/// What a window writes.
struct InPlaceWindow {
    unjournaled: IoList,
    journaled: IoList,
    /// How much of each role's journal record that takes.
    record_use: [u16; 64],
    /// Pages that no output has yet.
    free: Range<PageId>,
    /// The first page of each output of the unit at hand.
    firsts: List<PageId>,
    /// The new stripes that hold data.
    written: List<Range<u32>>,
    read_pages: u64,
}

impl InPlaceWindow {
    fn traffic_pages(&self) -> u64 {
        self.read_pages
            + self.unjournaled.page_count() as u64
            + 2 * self.journaled.page_count() as u64
    }

    /// The memory of the array's `page`, if it is among the cells that are written.
    fn page(&self, new: &Layout, page: u64) -> Option<PageId> {
        let place = new.locate(page)?;
        let (cell, plane) = new.cell(place.position)?;
        let (role, member_page) = new.spot(place.stripe, cell, plane)?;
        let role = Role::from_stored(role);
        self.unjournaled.find(role, member_page).or_else(|| self.journaled.find(role, member_page))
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
            (if output.logged { &mut self.journaled } else { &mut self.unjournaled }).push(
                Role::from_stored(output.role),
                output.row,
                pages,
            )?;
        }
        Ok(true)
    }
}

impl<H: Host> Jobs<H> {
    pub async fn migrate_step(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        view: &LayoutView,
        budget_pages: u64,
    ) -> Result<u64> {
        let Some((migration, new)) = view.layouts.next.as_ref().zip(view.next.as_ref()) else {
            return Ok(0);
        };
        let mut planner = UnitPlanner::new(&view.current.layout, migration)?;
        let mut window = InPlaceWindow {
            unjournaled: IoList::default(),
            journaled: IoList::default(),
            record_use: [0; 64],
            free: control.0.clone(),
            firsts: List::new(),
            written: List::new(),
            read_pages: 0,
        };
        let cursor = self.progress.reshape();
        let stripes = new.layout.stripes();
        let mut end =
            skip_empty(&view.current, &new.layout, cursor..stripes.min(cursor + SKIPPED_STRIPES));
        let least = stripes.min(end + WINDOW_STRIPES);
        while end < least {
            end = UnitPlanner::unit(&view.current.layout, &new.layout, end).1.end;
        }

        self.fence(task, control, Fence::Window { stripes: cursor..end, reads: true }).await;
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
        self.lift_fence(control);
        computed?;
        stored?;
        Ok(window.traffic_pages())
    }

    /// Takes units of `stripes` into the window until it is full, and tells where they end.
    #[allow(clippy::too_many_arguments, reason = "the parts of one step, which are borrowed apart")]
    async fn compute_window(
        &self,
        task: Task<'_, H>,
        view: &LayoutView,
        migration: &Migration,
        planner: &mut UnitPlanner,
        window: &mut InPlaceWindow,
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
                ensure!(
                    !window.written.is_empty(),
                    Invalid,
                    "a unit of the reshape does not fit in the log"
                );
                return Ok(next);
            }
            let (old_stripes, unit) = UnitPlanner::unit(&old.layout, new, next);
            self.clear_marks(task, old, old_stripes).await?;
            for terms in planner.terms().chunk_by(|first, second| first.stripe == second.stripe) {
                window.read_pages += self.add_stripe(task, old, terms, &window.firsts).await?;
            }
            next = unit.end;
            window.written.push(unit)?;
        }
    }

    /// XORs cells of one old stripe into their outputs, and gives the pages read.
    async fn add_stripe(
        &self,
        task: Task<'_, H>,
        old: &LayoutState,
        terms: &[Term],
        firsts: &[PageId],
    ) -> Outcome<u64> {
        let Some(stripe) = terms.first().map(|term| term.stripe) else { return Ok(0) };
        let mut guard = self.lock_stripe(task, stripe).await?;
        let context = guard.context(old.layout.side(), stripe)?;
        let serve =
            |context: &StripeContext| self.serve_parked_reads(|page| context.fetched_page(page));
        self.add_terms(task, context, terms, firsts, serve).await?;
        Ok(context.traffic_pages())
    }

    async fn store_window(
        &self,
        task: Task<'_, H>,
        new: &LayoutState,
        window: &InPlaceWindow,
        reached: u32,
    ) -> Outcome {
        let access = self.access();
        self.begin_write(task, None).await?;
        let stripes = || window.written.iter().cloned().flatten();
        let mark =
            || stripes().for_each(|stripe| self.mark_recent(new.layout.first_member_page(stripe)));
        self.write_in_place(task, &window.unjournaled, &access, DiskSet::ALL).await;
        mark();
        stripes().for_each(|stripe| self.set_written(&new.written, stripe, true));
        if window.journaled.is_empty() {
            self.progress.set_reshape(reached);
            return self.checkpoint(task).await;
        }
        self.checkpoint(task).await?;
        let journaled = self.write_to_journal(task, &window.journaled, &access, reached).await;
        if journaled.is_ok() {
            self.progress.set_reshape(reached);
            self.write_in_place(task, &window.journaled, &access, DiskSet::ALL).await;
            mark();
        }
        self.journal.apply(task);
        journaled?;
        self.wait_committed(task).await
    }

    /// Counts the window that a replay ends at `cursor` as written. Its moves need change no parity,
    /// so the other members' is_journaled may not show what an absent member has missed.
    pub fn mark_window_before(&self, cursor: u32) {
        let view = self.view();
        let Some(layout) = view.next.as_ref().map(|next| &next.layout) else { return };
        let end = cursor.min(layout.stripes());
        // A window ends with a whole unit, and no unit is longer than a band.
        let stripes = end.saturating_sub(WINDOW_STRIPES + layout.band_stripes())..end;
        stripes.for_each(|stripe| self.mark_recent(layout.first_member_page(stripe)));
    }

    /// Gives the reads that wait for the window as much as `in_memory` has of the array's pages.
    fn serve_parked_reads(&self, in_memory: impl Fn(u64) -> Option<PageId>) {
        self.visit_parked(|request| {
            let (extent, ticket) = (request.extent(), request.ticket());
            let mut done = ticket.done_sectors;
            let may_serve = extent.kind == RequestKind::Read && !self.cached.has_marks();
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

/// The first unit of the new `stripes` with a written old stripe, or their end.
fn skip_empty(old: &LayoutState, new: &Layout, stripes: Range<u32>) -> u32 {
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
