//! Brings the cells that a plan needs into memory, around missing members and bad sectors.

use super::bench::Bench;
use super::Array;
use crate::bits::{bit, ones};
use crate::format::End;
use crate::host::{DiskId, DiskMask, Host, IoFailed};
use crate::plan::{Basis, WriteShape};
use crate::sync::Task;

/// What a plan is for.
#[derive(Clone, Copy)]
pub enum Goal {
    /// The old content of the wanted cells.
    Read,
    /// The same, with the fewest reads, where they are the one lost column.
    Rebuild,
    /// Whatever a write of the wanted cells needs.
    Write(Basis),
    /// Every cell, with these columns decoded instead of read.
    Verify(u64),
}

/// Why cells could not be had.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// The array has failed.
    Failed,
    /// Too much of the stripe is missing.
    Undecodable,
    /// Decoding would need parity that a crash may have left wrong.
    Unsynced,
    /// Decoding would need members that disagree.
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

impl<H: Host> Array<H> {
    /// Plans for `goal`, takes the pages, reads and decodes. Cells in `bench.bad` are avoided, and
    /// those that fail are added to it. The pages are held until [`Self::release`], even on failure.
    pub(super) async fn fetch(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        goal: Goal,
    ) -> Result<(), Fault> {
        loop {
            self.release(bench);
            self.plan(bench, goal)?;
            let count = bench.slots.assign(bench.planner.program().used());
            self.pool.take(task, count, &mut bench.slots.pages).await;
            if !self.is_current(&bench.access) {
                // A member that was evicted during that wait may have lost writes.
                continue;
            }
            if self.start_reads(task, bench) {
                let will_log = matches!(goal, Goal::Write(_)) && self.hints.is_logging();
                let stragglers = will_log.then_some(&self.journal.stragglers);
                stragglers.inspect(|stragglers| stragglers.begin());
                let failures = task.failures().await;
                stragglers.inspect(|stragglers| stragglers.end(&self.host));
                if failures != 0 && self.isolate(task, bench, failures).await {
                    continue;
                }
            }
            bench.xors.run_steps(&self.host, bench.planner.program().decode(), &bench.slots);
            return Ok(());
        }
    }

    #[inline]
    pub(super) fn release(&self, bench: &mut Bench) {
        self.pool.give(&self.host, &mut bench.slots.pages);
    }

    fn plan(&self, bench: &mut Bench, goal: Goal) -> Result<(), Fault> {
        self.refresh_access(&mut bench.access);
        if bench.access.failed {
            return Err(Fault::Failed);
        }
        self.choose_decoder(bench, goal);
        let Bench { planner, decoder, wanted, partial, absent, side, site, access, .. } = bench;
        let code = &side.layout.code;
        let planned = match goal {
            Goal::Read | Goal::Rebuild => planner.read(code, decoder, wanted),
            Goal::Verify(_) => planner.verify(code, decoder),
            Goal::Write(basis) => {
                absent.clear();
                if !decoder.lost().is_empty() {
                    site.add_cells(site.columns(!access.written_roles), absent);
                }
                planner.write(code, decoder, &WriteShape { dirty: wanted, partial, absent, basis })
            }
        };
        let decodes = planned.is_err() || !planner.program().decode().is_empty();
        match self.bar_to_decoding(bench, decodes && !matches!(goal, Goal::Verify(_))) {
            Some(fault) => Err(fault),
            None => planned.map_err(|_| Fault::Undecodable),
        }
    }

    /// Why what a plan `decodes` could be wrong.
    #[inline]
    fn bar_to_decoding(&self, bench: &Bench, decodes: bool) -> Option<Fault> {
        decodes.then_some(())?;
        if bench.findings.is_inconsistent {
            return Some(Fault::Inconsistent);
        }
        (bench.access.distrust && !bench.findings.is_synced && self.is_unsynced(bench))
            .then_some(Fault::Unsynced)
    }

    /// Sets `bench.hopeless` to the cells that no fetch can get.
    pub(super) fn find_hopeless(&self, bench: &mut Bench) {
        self.choose_decoder(bench, Goal::Read);
        bench.note_hopeless(self.bar_to_decoding(bench, true).unwrap_or(Fault::Undecodable));
    }

    /// Whether a crash in bitmap mode may have left the stripe's parity wrong.
    pub(super) fn is_unsynced(&self, bench: &Bench) -> bool {
        bench.access.is_resync_due
            && self.maps.intent.has(self.frame.region(bench.site.first_row))
            && bench.site.stripe >= self.progress.with(|progress| progress.resync)
    }

    #[inline]
    fn choose_decoder(&self, bench: &mut Bench, goal: Goal) {
        bench.access.borrow_roles(bench.findings.borrowed_roles);
        let mut columns = bench.unread_columns();
        if let Goal::Verify(more) = goal {
            columns |= more;
        }
        if !self.overlay.is_empty() {
            columns |= self.overlay.lacking_columns(bench);
        }
        solve(bench, columns, matches!(goal, Goal::Rebuild));
    }

    /// Tells whether there were any.
    fn start_reads(&self, task: Task<'_, H>, bench: &mut Bench) -> bool {
        let Bench { puts, site, slots, planner, access, excluded, .. } = bench;
        puts.clear();
        for cell in planner.program().reads().iter() {
            if excluded.has(cell) {
                slots.of(cell).iter().for_each(|&page| self.host.xor(&[page, 0]));
            } else {
                Bench::put(puts, site, slots, cell, cell);
            }
        }
        for (role, row, pages) in puts.iter() {
            if let Some(disk) = access.reader(role) {
                self.start_read(task, disk, row, pages);
            }
        }
        bench.traffic_pages += bench.puts.page_count() as u64;
        !bench.puts.is_empty()
    }

    /// Finds which reads of `disks` fail: all, or single cells. Tells whether to plan again.
    async fn isolate(&self, task: Task<'_, H>, bench: &mut Bench, disks: DiskMask) -> bool {
        let mut again = false;
        for disk in ones(disks).map(|disk| disk as DiskId) {
            // Asked before and after, so that a member that vanishes is not taken for bad sectors.
            let alive = self.answers(task, disk).await && {
                let found = self.reread(task, bench, disk).await;
                again |= found;
                !found || self.answers(task, disk).await
            };
            if alive {
                if bench.counted & bit(disk) == 0 {
                    self.count_read_error(disk);
                }
                bench.counted |= bit(disk);
            } else {
                self.evict(bit(disk), "stopped answering");
                again = true;
            }
        }
        again
    }

    pub(super) async fn answers(&self, task: Task<'_, H>, disk: DiskId) -> bool {
        let Some(device) = self.device(disk) else { return false };
        // A cut may leave a header unreadable, so the spare ones are tried too.
        let (pages, area_pages) = (device.pages, self.frame.area_pages);
        let spares = End::BOTH.map(|end| end.spare_header_page(pages, area_pages));
        for at in End::BOTH.map(|end| end.header_page(pages)).into_iter().chain(spares) {
            if task.read(disk, at, task.scratch()).await {
                return true;
            }
        }
        false
    }

    /// Reads the plan's cells on `disk` one by one. Tells whether any is bad.
    async fn reread(&self, task: Task<'_, H>, bench: &mut Bench, disk: DiskId) -> bool {
        let mut found = false;
        for cell in bench.planner.program().reads().iter() {
            let (role, row) = bench.site.spot(cell, bench.slots.planes.start);
            if bench.access.reader(role) == Some(disk) && !bench.excluded.has(cell) {
                self.start_read(task, disk, row, bench.slots.of(cell));
                if task.failures().await != 0 {
                    bench.bad.insert(cell);
                    found = true;
                }
            }
        }
        found
    }

    /// Writes the wanted cells, whose old content was fetched, to those of `disks` that hold them.
    /// This only makes members agree with what the stripe already means, so it needs no log.
    pub(super) async fn restore(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        disks: DiskMask,
    ) -> bool {
        let Bench { puts, site, slots, wanted, .. } = bench;
        puts.clear();
        wanted.iter().for_each(|cell| Bench::put(puts, site, slots, cell, cell));
        bench.traffic_pages += bench.puts.page_count() as u64;
        let placed = self.place(task, &bench.puts, &bench.access, disks).await;
        self.mark_recent(bench.site.first_row);
        placed
    }
}

/// Gives `bench` a decoder for `columns` and its erased cells, if so told the one with the
/// `fewest` reads.
fn solve(bench: &mut Bench, columns: u64, fewest: bool) {
    let usual = bench.bad.is_empty() && (!bench.findings.is_marked || bench.holes.is_empty());
    if usual && fewest && columns.is_power_of_two() {
        let plans = bench.side.rebuild_plans.with(|plans| plans.clone());
        if let Some(plan) =
            plans.as_ref().and_then(|plans| plans.get(columns.trailing_zeros() as usize))
        {
            bench.decoder.copy_from(plan);
            bench.decoder_columns = None;
            return;
        }
    }
    if usual && bench.decoder_columns == Some(columns) {
        return;
    }
    bench.decoder_columns = usual.then_some(columns);
    let cached = usual && columns != 0;
    if cached && bench.side.recall(columns, &mut bench.decoder) {
        return;
    }
    bench.lost.copy_from(&bench.bad);
    bench.lost.union_with(&bench.holes);
    bench.site.add_cells(columns, &mut bench.lost);
    let Bench { planner, side, lost, decoder, .. } = bench;
    // A grown array may have more sets of lost columns than places, and then solves again and again.
    match cached && side.free_place(columns).is_some() {
        true => planner.solve_thoroughly(&side.layout.code, lost, decoder),
        false => planner.solve(&side.layout.code, lost, decoder),
    }
    if cached {
        side.remember(columns, decoder);
    }
}
