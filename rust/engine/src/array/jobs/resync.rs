// SPDX-License-Identifier: GPL-2.0
//! The resync: after a crash in bitmap mode, recomputes the parity of the regions that were being
//! written. A mismatch there is to be expected and blames nobody, so the data wins.

use super::super::bench::Bench;
use super::super::fetch::Goal;
use super::super::verify::Verdict;
use super::super::{Array, Outcome};
use super::crew::Chore;
use crate::error::Result;
use crate::format::{JobEnd, JobKind};
use crate::host::{DiskMask, Host, Level};
use crate::plan::Basis;
use crate::sync::Task;

impl<H: Host> Array<H> {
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

    pub(super) async fn resync_stripe(&self, task: Task<'_, H>, bench: &mut Bench) -> Outcome {
        let goal = Goal::Write(Basis::Recompute);
        bench.rewind();
        while bench.select_next() {
            bench.wanted.clear();
            bench.partial.clear();
            let mut fetched = self.fetch_sound(task, bench, goal).await;
            if bench.findings.wrong != 0 && !matches!(bench.findings.verdict, Verdict::Wrong(_)) {
                self.record_doubt(
                    bench,
                    "a crash has left nothing to check an overwritten member with",
                )?;
                (bench.findings.wrong, bench.findings.is_inconsistent) = (0, false);
                fetched = self.fetch(task, bench, goal).await;
            }
            match fetched {
                Ok(()) => self.write_parity(task, bench).await,
                Err(fault) => {
                    self.salvage(task, bench, fault).await?;
                    self.members.with(|members| members.roster.job_lost_data = true);
                }
            }
        }
        Ok(())
    }

    /// Writes the parity of the data that was fetched. The intent map or the log still covers the
    /// stripe, so after another crash this is done again.
    pub(in super::super) async fn write_parity(&self, task: Task<'_, H>, bench: &mut Bench) {
        self.encode(bench, false);
        bench.traffic_pages += bench.puts.page_count() as u64;
        self.place(task, &bench.puts, &bench.access, DiskMask::MAX).await;
        self.mark_recent(bench.site.first_row);
        self.close_holes(bench, |bench, cell| bench.planner.program().writes().has(cell));
    }
}
