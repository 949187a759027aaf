//! Reads and writes the touched pages of the stripe on a bench.

use super::bench::Bench;
use super::fetch::Goal;
use super::intent::Clearance;
use super::mend::Remedy;
use super::{Array, Outcome};
use crate::host::{DiskMask, Host, IoFailed};
use crate::pages::ZERO;
use crate::plan::Basis;
use crate::sync::Task;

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
        if fresh {
            self.forget_marks(task, &bench.side, bench.site.stripe..bench.site.stripe + 1).await?;
        }
        bench.rewind();
        while bench.select_touched(bench.slots.planes.end) {
            if fresh || !bench.wanted.is_empty() {
                let outcome = self.write_planes(task, bench, fresh, &fill).await;
                self.release(bench);
                outcome?;
            }
        }
        if fresh {
            self.set_written(&bench.side.written, bench.site.stripe, true);
        }
        Ok(())
    }

    async fn write_planes(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        fresh: bool,
        fill: &impl Fn(&mut Bench),
    ) -> Outcome {
        if fresh {
            bench.forget_findings();
            self.fetch(task, bench, Goal::Write(Basis::Zero)).await?;
        } else {
            self.fetch_for_write(task, bench).await?;
        }
        self.prepare_partial(bench, fresh);
        fill(bench);
        self.encode(bench, fresh);
        self.store(task, bench, fresh).await?;
        if bench.findings.is_marked {
            self.close_holes(bench, |bench, cell| bench.planner.program().writes().has(cell));
            // What was written may be all that the other holes lacked.
            self.begin_planes(bench);
            self.mend(task, bench, Remedy::Sure).await?;
        }
        Ok(())
    }

    async fn fetch_for_write(&self, task: Task<'_, H>, bench: &mut Bench) -> Outcome {
        let mut is_salvaged = false;
        while let Err(fault) = self.fetch_sound(task, bench, Goal::Write(Basis::Consistent)).await {
            if core::mem::replace(&mut is_salvaged, true) || !self.is_worth_salvage(bench) {
                return Err(IoFailed);
            }
            self.salvage(task, bench, fault).await?;
            bench.select_touched(bench.slots.planes.start);
        }
        if bench.findings.is_marked {
            self.include_wanted(task, bench).await?;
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
}
