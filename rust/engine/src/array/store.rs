//! Reads and writes the touched pages of the stripe on a bench.

use super::bench::Bench;
use super::fetch::{Fault, Goal};
use super::intent::Clearance;
use super::{Array, Outcome};
use crate::host::{DiskMask, Host, IoFailed, Level, PAGE_SECTORS};
use crate::pages::ZERO;
use crate::plan::Basis;
use crate::sync::Task;

/// A stripe is given up only after so many tries, this far apart, in case its errors pass.
const SALVAGE_TRIES: usize = 3;
const SALVAGE_PAUSE_MS: u64 = 20;

impl<H: Host> Array<H> {
    /// Writes the touched pages, which `fill` puts in their new slots. A `fresh` stripe counts as
    /// zero and is written whole; as nothing vouches for it yet, that needs no log.
    pub(super) async fn write_touched(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        fresh: bool,
        fill: impl Fn(&mut Bench),
    ) -> Outcome {
        let goal = Goal::Write(if fresh { Basis::Zero } else { Basis::Consistent });
        let mut plane = 0;
        while bench.select_touched(plane) {
            plane = bench.slots.planes.end;
            if !fresh && bench.wanted.is_empty() {
                continue;
            }
            let mut outcome = self.fetch(task, bench, goal).await.map_err(IoFailed::from);
            if outcome.is_ok() {
                self.prepare_partial(bench, fresh);
                fill(bench);
                self.encode(bench, fresh);
                outcome = self.store(task, bench, fresh).await;
            }
            self.tidy(task, bench).await;
            outcome?;
        }
        if fresh {
            self.set_written(&bench.side.written, bench.site.stripe, true);
        }
        Ok(())
    }

    fn prepare_partial(&self, bench: &mut Bench, fresh: bool) {
        let cells = bench.code().cells();
        for cell in bench.partial.iter() {
            for (index, &new) in bench.slots.of(cells + cell).iter().enumerate() {
                let old = (!fresh).then(|| bench.slots.page(cell, index));
                bench.xors.add(&self.host, new, old.into_iter());
            }
        }
        bench.xors.run(&self.host);
    }

    /// Computes the parity, and lists what to write.
    pub(super) fn encode(&self, bench: &mut Bench, fresh: bool) {
        let Bench { puts, site, slots, planner, xors, side, .. } = bench;
        let (program, cells) = (planner.program(), side.layout.code.cells());
        xors.run_steps_for_disk(&self.host, program.encode(), slots);
        puts.clear();
        if !fresh {
            return program
                .writes()
                .iter()
                .for_each(|cell| Bench::put(puts, site, slots, cell, cells + cell));
        }
        for cell in 0..cells {
            if program.writes().has(cell) {
                Bench::put(puts, site, slots, cell, cells + cell);
            } else {
                let (role, row) = site.spot(cell, slots.planes.start);
                // The list has room for a whole stripe.
                let _ = puts.add(role, row, slots.planes.clone().map(|_| ZERO));
            }
        }
    }

    /// Writes `bench.puts` so that a crash cannot leave the stripe's parity wrong unnoticed.
    pub(super) async fn store(&self, task: Task<'_, H>, bench: &mut Bench, fresh: bool) -> Outcome {
        let row = bench.site.first_row;
        let clearance = self.clear_write(task, (!fresh).then_some(row)).await?;
        let logs = !fresh && matches!(clearance, Clearance::Logged);
        let logged =
            if logs { self.log(task, &bench.puts, &bench.access, 0).await } else { Ok(()) };
        let placed =
            logged.is_ok() && self.place(task, &bench.puts, &bench.access, DiskMask::MAX).await;
        bench.traffic_pages += (bench.puts.page_count() as u64) << u8::from(logs);
        self.mark_recent(row);
        match clearance {
            Clearance::Unlogged(odd) => self.end_unlogged(odd),
            Clearance::Logged if logs => self.journal.apply(task),
            Clearance::Logged => {}
        }
        logged?;
        if !placed {
            self.recorded(task).await?;
        }
        Ok(())
    }

    /// Fetches for a job, which must go on. If the stripe is beyond repair, its lost data is
    /// recorded and becomes zeroes; then the old slots hold every cell.
    pub(super) async fn fetch_or_salvage(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        goal: Goal,
    ) -> Outcome<Fetched> {
        let mut tries = 0;
        loop {
            tries += 1;
            match self.fetch(task, bench, goal).await {
                Ok(()) => return Ok(Fetched::AsPlanned),
                Err(Fault::Failed) => return Err(IoFailed),
                Err(fault) if tries == SALVAGE_TRIES => {
                    return self.salvage(task, bench, fault).await.map(|()| Fetched::Salvaged);
                }
                Err(_) => {
                    bench.bad.clear();
                    task.sleep(SALVAGE_PAUSE_MS).await;
                }
            }
        }
    }

    async fn salvage(&self, task: Task<'_, H>, bench: &mut Bench, mut fault: Fault) -> Outcome {
        bench.partial.clear();
        loop {
            let hopeless = match fault {
                Fault::Failed => return Err(IoFailed),
                Fault::Undecodable => bench.decoder.undecodable(),
                // The missing member's data may well be right, which is the administrator's call.
                Fault::Unsynced if self.hints.degraded.get() != 0 => return Err(IoFailed),
                Fault::Unsynced => bench.decoder.lost(),
            };
            bench.wanted.copy_from(hopeless);
            bench
                .side
                .layout
                .code
                .parity_cells()
                .iter()
                .for_each(|&cell| bench.wanted.remove(cell.into()));
            match self.fetch(task, bench, Goal::Write(Basis::Recompute)).await {
                Ok(()) => break,
                Err(another) => fault = another,
            }
        }
        self.record_loss(bench)?;
        let cells = bench.code().cells();
        for cell in bench.wanted.iter() {
            bench.slots.of(cells + cell).iter().for_each(|&page| self.host.xor(&[page, 0]));
        }
        self.encode(bench, false);
        let Bench { puts, site, slots, planner, decoder, .. } = bench;
        planner.program().writes().iter().for_each(|cell| slots.alias(cell, cells + cell));
        puts.clear();
        let changes =
            |&cell: &usize| planner.program().writes().has(cell) || decoder.lost().has(cell);
        (0..cells).filter(changes).for_each(|cell| Bench::put(puts, site, slots, cell, cell));
        bench.bad.clear();
        // This waits until the loss is recorded, so the zeroes are never served.
        self.store(task, bench, false).await
    }

    fn record_loss(&self, bench: &Bench) -> Outcome {
        let (view, layout, stripe) = (self.view(), &bench.side.layout, bench.site.stripe);
        let cursor = self.progress.with(|progress| progress.reshape);
        let is_lost = |&position: &u32| {
            layout.cell(position).is_some_and(|(cell, plane)| {
                bench.wanted.has(cell.into()) && bench.slots.planes.contains(&plane)
            })
        };
        // A migration leaves copies behind, whose loss is none.
        let is_home = |&page: &u64| {
            view.layouts.locate(page, cursor).is_some_and(|(home, _)| home.side() == layout.side())
        };
        let lost = (0..layout.stripe_data_pages())
            .filter(is_lost)
            .filter_map(|position| layout.address(stripe, position));
        let mut count = 0;
        for page in lost.filter(is_home) {
            let added = self.change(|members| {
                let added = members.roster.lost.add(page * PAGE_SECTORS..(page + 1) * PAGE_SECTORS);
                members.stuck =
                    (!added).then_some("too many ranges are lost; overwrite or discard some");
                added
            });
            added.then_some(()).ok_or(IoFailed)?;
            count += 1;
        }
        if count > 0 {
            self.host.log(
                Level::Warning,
                format_args!(
                    "{} KiB of stripe {stripe} are beyond repair; status lists where",
                    count * 4
                ),
            );
        }
        Ok(())
    }
}

/// How [`Array::fetch_or_salvage`] went.
#[derive(PartialEq, Eq)]
pub enum Fetched {
    AsPlanned,
    /// Its lost cells and its parity have been rewritten.
    Salvaged,
}
