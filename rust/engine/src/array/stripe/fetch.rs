// SPDX-License-Identifier: GPL-2.0
//! Owns the fetch: it plans an operation, takes its pages, and brings the cells that it needs into
//! memory, around missing members, bad sectors and pages that fail their checksum.

use super::context::StripeContext;
use super::Stripes;
use crate::host::{DiskId, Host, IoFailed};
use crate::ids::{ColumnSet, DiskSet, Set};
use crate::plan::{Basis, WriteShape};
use crate::sync::Task;

/// What a plan is for.
#[derive(Clone, Copy)]
pub(super) enum FetchGoal {
    /// The old content of the wanted cells.
    Read,
    /// The same, with the fewest reads, where they are the one lost column.
    Rebuild,
    /// Whatever a write of the wanted cells needs.
    Write(Basis),
    /// Every cell, with these columns decoded instead of read.
    Verify(ColumnSet),
}

/// Why cells could not be had.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    /// The array has failed.
    Failed,
    /// Too much of the stripe is missing.
    Undecodable,
    /// Decoding would need parity that a crash may have left wrong.
    Unsynced,
    /// Decoding would need members that disagree, or parity has yet to vouch for a page.
    Inconsistent,
}

impl From<Fault> for IoFailed {
    fn from(_: Fault) -> Self {
        Self
    }
}

impl From<IoFailed> for Fault {
    fn from(_: IoFailed) -> Self {
        Self::Failed
    }
}

impl<H: Host> Stripes<H> {
    /// Plans for `goal`, takes the pages, reads and decodes. Cells in `context.bad` are avoided, and
    /// those that fail are added to it. The pages are held until [`Self::release`], even on failure.
    pub(super) async fn fetch(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        goal: FetchGoal,
    ) -> core::result::Result<(), Fault> {
        loop {
            self.release(context);
            self.plan(context, goal)?;
            let count = context.assign_buffers(matches!(goal, FetchGoal::Write(_)));
            self.pool.take(task, count, &mut context.buffers.pages).await;
            context.buffers.make_places();
            if !self.is_current(&context.access) {
                // A member that was evicted during that wait may have lost writes.
                continue;
            }
            if self.start_reads(task, context) {
                let will_journal =
                    matches!(goal, FetchGoal::Write(_)) && self.cached.is_journaling();
                let prereads = will_journal.then_some(&self.journal.prereads);
                prereads.inspect(|prereads| prereads.begin());
                let early = self.begin_early(task, &context.io_list);
                let failures = task.wait_io().await;
                early.into_iter().for_each(|early| self.end_early(task, early, failures));
                prereads.inspect(|prereads| prereads.end(&self.host));
                if failures.any() && self.isolate(task, context, failures).await {
                    continue;
                }
                if self.has_sums() && !apart!(self.check_reads(task, context, goal))? {
                    continue;
                }
            }
            context.xors.run_steps(
                &self.host,
                context.planner.program().decode(),
                &context.buffers,
            );
            (context.findings.is_misdecoded, context.findings.unconfirmed) = (false, Set::EMPTY);
            if self.has_sums() && !context.planner.program().decode().is_empty() {
                return apart!(self.check_decoded(task, context, goal));
            }
            return Ok(());
        }
    }

    #[inline]
    pub fn release(&self, context: &mut StripeContext) {
        context.buffers.drop_borrowed();
        self.pool.give(&self.host, &mut context.buffers.pages);
    }

    fn plan(
        &self,
        context: &mut StripeContext,
        goal: FetchGoal,
    ) -> core::result::Result<(), Fault> {
        self.refresh_access(&mut context.access);
        if context.access.failed {
            return Err(Fault::Failed);
        }
        self.choose_decoder(context, goal);
        let StripeContext { planner, decoder, wanted, partial, absent, side, site, access, .. } =
            context;
        let code = &side.layout.code;
        let planned = match goal {
            FetchGoal::Read | FetchGoal::Rebuild => planner.read(code, decoder, wanted),
            FetchGoal::Verify(_) => planner.verify(code, decoder),
            FetchGoal::Write(basis) => {
                absent.clear();
                if !decoder.lost().is_empty() {
                    site.add_cells(site.columns(!access.writable_roles), absent);
                }
                planner.write(code, decoder, &WriteShape { dirty: wanted, partial, absent, basis })
            }
        };
        invariant!(
            &self.host,
            context.is_in_bounds(),
            "an operation names only cells of its stripe"
        );
        let decodes = planned.is_err() || !context.planner.program().decode().is_empty();
        match self.bar_to_decoding(context, decodes && !matches!(goal, FetchGoal::Verify(_))) {
            Some(fault) => Err(fault),
            None => planned.map_err(|_| Fault::Undecodable),
        }
    }

    /// Why what a plan `decodes` could be wrong.
    #[inline]
    fn bar_to_decoding(&self, context: &StripeContext, decodes: bool) -> Option<Fault> {
        decodes.then_some(())?;
        if context.findings.is_inconsistent {
            return Some(Fault::Inconsistent);
        }
        (context.access.needs_resync && !context.findings.is_synced && self.is_unsynced(context))
            .then_some(Fault::Unsynced)
    }

    /// Sets `context.hopeless` to the cells that no fetch can get.
    pub(super) fn find_hopeless(&self, context: &mut StripeContext) {
        self.choose_decoder(context, FetchGoal::Read);
        context.note_hopeless(self.bar_to_decoding(context, true).unwrap_or(Fault::Undecodable));
    }

    /// Whether a crash in bitmap mode may have left the stripe's parity wrong.
    pub(super) fn is_unsynced(&self, context: &StripeContext) -> bool {
        context.access.is_resync_due
            && self.maps.intent.has(self.frame.region(context.site.first_page))
            && context.site.stripe >= self.progress.resync()
    }

    #[inline]
    fn choose_decoder(&self, context: &mut StripeContext, goal: FetchGoal) {
        context.access.borrow_roles(context.findings.borrowed_roles);
        let mut columns = context.unread_columns();
        if let FetchGoal::Verify(more) = goal {
            columns |= more;
        }
        if !self.overlay.is_empty() {
            columns |= self.lacking_columns(context);
        }
        solve(context, columns, matches!(goal, FetchGoal::Rebuild));
    }

    /// Tells whether there were any.
    fn start_reads(&self, task: Task<'_, H>, context: &mut StripeContext) -> bool {
        let StripeContext { io_list, site, buffers, planner, access, excluded, blank, .. } =
            context;
        io_list.clear();
        for cell in planner.program().reads().iter() {
            if excluded.has(cell) || blank.has(cell) {
                buffers.of(cell).iter().for_each(|&page| self.host.xor(&[page, 0]));
            } else {
                StripeContext::put(io_list, site, buffers, cell, cell);
            }
        }
        io_list.check(&self.host);
        for (role, member_page, pages) in io_list.iter() {
            let reader = access.reader(role);
            invariant!(&self.host, reader.is_some(), "a plan reads only members that are there");
            if let Some(disk) = reader {
                self.start_read(task, disk, member_page, pages);
            }
        }
        context.traffic_pages += context.io_list.page_count() as u64;
        !context.io_list.is_empty()
    }

    /// Finds which reads of `disks` fail: all, or single cells. Tells whether to plan again.
    async fn isolate(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        disks: DiskSet,
    ) -> bool {
        let mut again = false;
        for disk in disks.iter() {
            // Asked before and after, so that a member that vanishes is not taken for bad sectors.
            let alive = self.probe_alive(task, disk).await && {
                let found = self.reread(task, context, disk).await;
                again |= found;
                !found || self.probe_alive(task, disk).await
            };
            if alive {
                if !context.counted.has(disk) {
                    self.count_read_error(disk);
                }
                context.counted |= Set::of(disk);
            } else {
                self.evict(Set::of(disk), "stopped answering");
                again = true;
            }
        }
        again
    }

    /// Reads the plan's cells on `disk` one by one. Tells whether any is bad.
    async fn reread(&self, task: Task<'_, H>, context: &mut StripeContext, disk: DiskId) -> bool {
        let mut found = false;
        for cell in context.planner.program().reads().iter() {
            let (role, member_page) = context.site.spot(cell, context.buffers.planes.start);
            let is_read = !context.excluded.has(cell) && !context.blank.has(cell);
            if context.access.reader(role) == Some(disk) && is_read {
                self.start_read(task, disk, member_page, context.buffers.of(cell));
                if task.wait_io().await.any() {
                    context.bad.insert(cell);
                    found = true;
                }
            }
        }
        found
    }

    /// Writes the wanted cells, whose old content was fetched, to those of `disks` that hold them.
    /// This only makes members agree with what the stripe already means, so it needs no journal.
    pub(super) async fn write_recovered(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        disks: DiskSet,
    ) -> bool {
        let StripeContext { io_list, site, buffers, wanted, .. } = context;
        io_list.clear();
        wanted.iter().for_each(|cell| StripeContext::put(io_list, site, buffers, cell, cell));
        context.traffic_pages += context.io_list.page_count() as u64;
        let placed = self.write_in_place(task, &context.io_list, &context.access, disks).await;
        self.mark_recent(context.site.first_page);
        placed
    }

    /// The columns of the selected planes that lack the journal's last batch.
    pub(super) fn lacking_columns(&self, context: &StripeContext) -> ColumnSet {
        context.site.columns(self.overlay.lacking_roles(
            context.layout().side(),
            context.site.stripe,
            &context.buffers.planes,
        ))
    }
}

/// Gives `context` a decoder for `columns` and its erased cells, if so told the one with the
/// `fewest` reads.
fn solve(context: &mut StripeContext, columns: ColumnSet, fewest: bool) {
    let usual = context.bad.is_empty() && (!context.findings.is_marked || context.holes.is_empty());
    let lone = columns.first().filter(|_| usual && fewest && columns.is_single());
    if lone.is_some_and(|column| context.side.recall_rebuild(column, &mut context.decoder)) {
        context.decoder_columns = None;
        return;
    }
    if usual && context.decoder_columns == Some(columns) {
        return;
    }
    context.decoder_columns = usual.then_some(columns);
    let cached = usual && columns.any();
    if cached && context.side.recall(columns, &mut context.decoder) {
        return;
    }
    context.erased.copy_from(&context.bad);
    context.erased.union_with(&context.holes);
    context.site.add_cells(columns, &mut context.erased);
    let StripeContext { planner, side, erased, decoder, .. } = context;
    // A grown array may have more sets of lost columns than places, and then solves again and again.
    match cached && side.free_place(columns).is_some() {
        true => planner.solve_thoroughly(&side.layout.code, erased, decoder),
        false => planner.solve(&side.layout.code, erased, decoder),
    }
    if cached {
        side.remember(columns, decoder);
    }
}
