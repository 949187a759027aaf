//! Jobs on parity: the scrub checks it, and the resync recomputes it.

use super::super::bench::Bench;
use super::super::fetch::{Fault, Goal};
use super::super::store::Fetched;
use super::super::{Array, Outcome};
use super::crew::Chore;
use crate::bits::{bit, ones};
use crate::error::Result;
use crate::format::{JobEnd, JobKind, ScrubTally};
use crate::host::{DiskMask, Host, IoFailed, Level};
use crate::plan::Basis;
use crate::sync::Task;

impl<H: Host> Array<H> {
    pub(super) async fn scrub_step(&self, task: Task<'_, H>, budget_pages: u64) -> Result<u64> {
        let repair =
            self.members.with(|members| members.roster.scrub.is_some_and(|scrub| scrub.repair));
        let start = self.progress.with(|progress| progress.scrub);
        let (reached, is_over) = self.assign_sweep(start..u32::MAX, budget_pages, |_| Some(0));
        let result = self.dispatch(task, Chore::Scrub { repair }).await?;
        let tally = self.progress.with(|progress| {
            progress.scrub = reached;
            progress.tally.add(&result.tally);
            progress.tally
        });
        if is_over {
            // Empties the log, so that no replay brings back what was repaired.
            self.checkpoint(task).await?;
            self.change(|members| {
                (members.roster.scrub, members.roster.last_scrub) = (None, Some(tally));
                members.roster.last_job = Some((JobKind::Scrub, JobEnd::Done));
            });
            let ScrubTally { mismatches, repaired, unexplained, .. } = tally;
            self.host.log(
                if mismatches > repaired { Level::Warning } else { Level::Notice },
                format_args!("scrub done: {mismatches} stripes wrong, {repaired} repaired, {unexplained} unexplained"),
            );
        }
        Ok(result.traffic_pages)
    }

    pub(super) async fn scrub_planes(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        repair: bool,
        found: &mut ScrubTally,
    ) -> Outcome {
        let agrees = self.agrees_without(task, bench, 0).await?;
        let rows = bench.code().rows();
        let unreadable = bench.bad.iter().fold(0, |columns, cell| columns | bit(cell / rows));
        if agrees && unreadable == 0 {
            return Ok(());
        }
        found.mismatches += 1;
        let wrong =
            if agrees { Some(0) } else { self.find_wrong_column(task, bench, unreadable).await? };
        found.suspects |= self.seats_of(bench, unreadable | wrong.unwrap_or(0));
        match wrong {
            None => found.unexplained += 1,
            Some(wrong) if repair => {
                // The last check left every cell in memory, these decoded from the others.
                bench.wanted.copy_from(&bench.bad);
                bench.site.add_cells(wrong, &mut bench.wanted);
                found.repaired += u64::from(self.restore(task, bench, DiskMask::MAX).await);
            }
            Some(_) => {}
        }
        bench.bad.clear();
        Ok(())
    }

    /// Whether every equation holds once `columns` are decoded from the others.
    async fn agrees_without(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        columns: u64,
    ) -> Outcome<bool> {
        match self.fetch(task, bench, Goal::Verify(columns)).await {
            Ok(()) => {}
            Err(Fault::Failed) => return Err(IoFailed),
            Err(Fault::Undecodable | Fault::Unsynced) => return Ok(false),
        }
        let Bench { xors, slots, planner, side, .. } = bench;
        let code = &side.layout.code;
        xors.run_steps(&self.host, planner.program().encode(), slots);
        let pairs = code
            .parity_cells()
            .iter()
            .map(|&cell| usize::from(cell))
            .flat_map(|cell| slots.of(code.cells() + cell).iter().zip(slots.of(cell)));
        pairs.clone().for_each(|(&computed, &stored)| {
            xors.add(&self.host, computed, [computed, stored].into_iter())
        });
        xors.run(&self.host);
        Ok(pairs.into_iter().all(|(&difference, _)| self.host.is_zero(difference)))
    }

    /// The one column, as a mask, without which the stripe agrees. With two parities to spare no
    /// second one can; with fewer, any would.
    async fn find_wrong_column(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        unreadable: u64,
    ) -> Outcome<Option<u64>> {
        let hint = bench.site.columns(self.crew.with(|crew| crew.last_suspect).map_or(0, bit));
        let present = bench.site.columns(bench.access.readable_roles);
        for column in ones(present & hint).chain(ones(present & !hint)) {
            if !can_vouch(bench, unreadable, column) {
                continue;
            }
            if self.agrees_without(task, bench, bit(column)).await?
                && can_vouch(bench, unreadable, column)
            {
                self.crew.with(|crew| crew.last_suspect = bench.site.roles.get(column).copied());
                return Ok(Some(bit(column)));
            }
        }
        Ok(None)
    }

    fn seats_of(&self, bench: &Bench, columns: u64) -> u64 {
        let disks =
            ones(columns).filter_map(|column| bench.access.reader(*bench.site.roles.get(column)?));
        self.members.with(|members| {
            disks
                .filter_map(|disk| members.find(disk))
                .fold(0, |seats, (number, ..)| seats | bit(number))
        })
    }

    pub(super) async fn resync_step(&self, task: Task<'_, H>, budget_pages: u64) -> Result<u64> {
        let start = self.progress.with(|progress| progress.resync);
        let is_marked = |rows: core::ops::Range<u64>| {
            self.maps.intent.has(self.frame.region(rows.start)).then_some(0)
        };
        let (reached, is_over) = self.assign_sweep(start..u32::MAX, budget_pages, is_marked);
        let result = self.dispatch(task, Chore::Resync).await?;
        self.progress.with(|progress| progress.resync = reached);
        if is_over {
            // Empties the log, whose parity may stem from the wrong one.
            self.checkpoint(task).await?;
            self.change(|members| {
                (members.roster.resync, members.roster.forced) = (false, false);
                members.roster.last_job = Some((JobKind::Resync, JobEnd::Done));
            });
            self.stir();
            self.host.log(Level::Notice, format_args!("resync done"));
        }
        Ok(result.traffic_pages)
    }

    pub(super) async fn resync_planes(&self, task: Task<'_, H>, bench: &mut Bench) -> Outcome {
        bench.wanted.clear();
        bench.partial.clear();
        if self.fetch_or_salvage(task, bench, Goal::Write(Basis::Recompute)).await?
            == Fetched::AsPlanned
        {
            self.encode(bench, false);
            bench.traffic_pages += bench.puts.page_count() as u64;
            self.place(task, &bench.puts, &bench.access, DiskMask::MAX).await;
            self.mark_recent(bench.site.first_row);
        }
        Ok(())
    }
}

/// Whether a parity is still to spare when `column` is left out with all that is missing or bad.
fn can_vouch(bench: &Bench, unreadable: u64, column: usize) -> bool {
    let rows = bench.code().rows();
    let bad = bench.bad.iter().fold(unreadable, |columns, cell| columns | bit(cell / rows));
    let left_out = bench.site.columns(!bench.access.readable_roles) | bad | bit(column);
    (left_out.count_ones() as usize) < bench.code().tolerance()
}
