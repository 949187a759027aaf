//! The scrub: checks every stripe against its parity, and repairs what it is sure of.

use super::super::bench::Bench;
use super::super::fetch::Goal;
use super::super::members::Members;
use super::super::mend::Remedy;
use super::super::verify::Verdict;
use super::super::{Array, Outcome};
use super::crew::Chore;
use super::rebuild::plan_rebuild;
use crate::bits::{bit, ones};
use crate::error::Result;
use crate::format::{JobEnd, JobKind, Mark, Scrub, ScrubTally};
use crate::host::{Host, Level, PAGE_SECTORS};
use crate::plan::Basis;
use crate::sync::Task;

/// What a scrub may change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Only holes, which hold nothing.
    Check,
    /// What is surely wrong.
    Repair,
    /// That, and the parity of stripes whose mismatch no member explains.
    Recompute,
}

impl<H: Host> Array<H> {
    /// For the holder of the control turn.
    pub(in super::super) async fn start_scrub(
        &self,
        task: Task<'_, H>,
        repair: bool,
        recomputes: bool,
    ) -> Outcome {
        self.progress
            .with(|progress| (progress.scrub, progress.tally) = (0, ScrubTally::default()));
        self.checkpoint(task).await?;
        self.change(|members| {
            let seats = members.active_seats();
            let roster = &mut members.roster;
            (roster.scrub, roster.recomputes) = (Some(Scrub { repair }), recomputes);
            roster.trust.checked |= if repair { roster.trust.unverified & seats } else { 0 };
            roster.job_lost_data = false;
        });
        self.host.log(Level::Notice, format_args!("scrub started"));
        Ok(())
    }

    /// Ends the scrub early. For the holder of the control turn.
    pub(in super::super) fn abandon_scrub(&self, notice: &str) {
        let tally = self.progress.with(|progress| progress.tally);
        self.change(|members| {
            let roster = &mut members.roster;
            (roster.scrub, roster.recomputes, roster.trust.checked) = (None, false, 0);
            // What it has found stands, although it has not looked everywhere.
            if tally.outstanding() > roster.last_scrub.map_or(0, |last| last.outstanding()) {
                roster.last_scrub = Some(tally);
            }
            roster.last_job = Some((JobKind::Scrub, JobEnd::Cancelled));
        });
        self.host.log(Level::Notice, format_args!("{notice}"));
    }

    /// The stripes that the last scrub, or the one under way, has found wrong and left so.
    pub(in super::super) fn outstanding_mismatches(&self) -> u64 {
        let (last, is_running) = self
            .members
            .with(|members| (members.roster.last_scrub, members.roster.scrub.is_some()));
        let running = is_running.then(|| self.progress.with(|progress| progress.tally));
        [last, running].iter().flatten().map(ScrubTally::outstanding).max().unwrap_or(0)
    }

    /// A job with no parity to spare makes the stripes agree that a scrub has found wrong, and
    /// nothing says which they were. That is harmless only if the members to blame are gone.
    #[inline(never)]
    pub(super) fn doubt_unchecked_mismatches(&self) -> Outcome {
        let running = self.progress.with(|progress| progress.tally);
        let sectors = 0..self.view().layouts.capacity_pages() * PAGE_SECTORS;
        let is_due = self.members.with(|members| {
            let roster = &members.roster;
            let stands = |tally: &ScrubTally| {
                tally.outstanding() > 0
                    && (tally.unexplained > 0 || members.active_roles(tally.suspects) != 0)
            };
            members.margin(members.access.readable_roles) == Some(0)
                && [roster.last_scrub, roster.scrub.map(|_| running)].iter().flatten().any(stands)
                && !roster.lost.covers(Mark::Doubtful, &sectors)
        });
        if is_due {
            self.doubt_everything(
                "a scrub found mismatches, and no parity is left to find them again",
            )?;
        }
        Ok(())
    }

    pub(super) async fn scrub_step(&self, task: Task<'_, H>, budget_pages: u64) -> Result<u64> {
        let (depth, rebuilt) = self.members.with(|members| {
            let depth = match members.roster.scrub.is_some_and(|scrub| scrub.repair) {
                true if members.roster.recomputes => Depth::Recompute,
                true => Depth::Repair,
                false => Depth::Check,
            };
            (depth, members.access.rebuilt_roles)
        });
        if rebuilt != 0 {
            // They tell a mismatch that the rebuild may have spread from one that it cannot have.
            self.view().sides().try_for_each(|side| plan_rebuild(side))?;
        }
        let start = self.progress.with(|progress| progress.scrub);
        let (reached, is_over) = self.assign_sweep(start..u32::MAX, budget_pages, |_| Some(0));
        let result = self.dispatch(task, Chore::Scrub(depth)).await?;
        // What was read after the last parity to spare went has not been checked.
        if self.members.with(|members| members.margin(members.access.readable_roles)) <= Some(0) {
            self.abandon_scrub("scrub cancelled: no redundancy is left to check");
            return Ok(result.traffic_pages);
        }
        let tally = self.progress.with(|progress| {
            progress.scrub = reached;
            progress.tally.add(&result.tally);
            progress.tally
        });
        if is_over {
            // Empties the log, so that no replay brings back what was repaired.
            self.checkpoint(task).await?;
            self.change(|members| members.end_scrub(tally, depth));
            let ScrubTally { mismatches, repaired, unexplained, .. } = tally;
            self.host.log(
                if mismatches > repaired { Level::Warning } else { Level::Notice },
                format_args!("scrub done: {mismatches} stripes wrong, {repaired} repaired, {unexplained} unexplained"),
            );
        }
        Ok(result.traffic_pages)
    }

    pub(super) async fn scrub_stripe(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        depth: Depth,
    ) -> Outcome<ScrubTally> {
        self.revive(task, bench).await?;
        let remedy = if depth == Depth::Check { Remedy::HolesOnly } else { Remedy::Sure };
        let (mut is_wrong, mut is_repaired, mut is_explained, mut columns) = (false, true, true, 0);
        bench.rewind();
        while bench.select_next() {
            self.begin_planes(bench);
            let verdict = self.mend(task, bench, remedy).await?;
            if verdict == Verdict::Agrees && bench.bad.is_empty() {
                continue;
            }
            is_wrong = true;
            columns |= bench.columns_of(&bench.bad);
            match verdict {
                Verdict::Agrees | Verdict::Wrong(_) => {
                    columns |= bench.findings.wrong;
                    is_repaired &= depth != Depth::Check && bench.findings.is_rewritten;
                }
                Verdict::Unexplained
                    if depth == Depth::Recompute && self.recompute(task, bench).await? => {}
                Verdict::Unexplained | Verdict::Undecodable => {
                    (is_repaired, is_explained) = (false, false);
                    self.report_unexplained(bench)?;
                }
            }
        }
        if depth == Depth::Recompute && is_repaired {
            self.clear_unreached(task, bench).await?;
        }
        // A stripe counts once, however many of its planes are wrong.
        Ok(ScrubTally {
            mismatches: is_wrong.into(),
            repaired: (is_wrong && is_repaired).into(),
            unexplained: (!is_explained).into(),
            suspects: self.seats_of(bench, columns),
        })
    }

    #[inline(never)]
    fn report_unexplained(&self, bench: &mut Bench) -> Outcome {
        if bench.findings.verdict == Verdict::Unexplained {
            let (stripe, layout) = (bench.site.stripe, &bench.side.layout);
            let first = (0..layout.stripe_data_pages()).find_map(|at| layout.address(stripe, at));
            let sector = first.unwrap_or(0) * PAGE_SECTORS;
            self.host.log(
                Level::Detail,
                format_args!("no member explains the mismatch in stripe {stripe}, from sector {sector} of the array"),
            );
            // Reads decode a missing member without a check, so its cells do not fail.
            bench.lost.clear();
            bench.site.add_cells(bench.site.columns(!bench.access.readable_roles), &mut bench.lost);
            bench.hopeless.subtract(&bench.lost);
        }
        self.record_unreadable(bench).map(drop)
    }

    /// Takes the data as the members hold it, and makes the parity agree. Tells whether it could.
    async fn recompute(&self, task: Task<'_, H>, bench: &mut Bench) -> Outcome<bool> {
        (bench.findings.wrong, bench.findings.is_inconsistent) = (0, false);
        bench.wanted.clear();
        bench.partial.clear();
        if self.fetch(task, bench, Goal::Write(Basis::Recompute)).await.is_err() {
            return Ok(false);
        }
        bench.hopeless.clear();
        self.list_recomputed(bench);
        self.store(task, bench, false).await?;
        self.close_holes(bench, |_, _| true);
        self.forget_recovered(bench).map(|()| true)
    }

    /// Growth counts on zeroes in the data pages that no address reaches. Damage that was sealed
    /// in there can be put right by no user's write.
    async fn clear_unreached(&self, task: Task<'_, H>, bench: &mut Bench) -> Outcome {
        let (layout, stripe) = (&bench.side.layout, bench.site.stripe);
        let unreached =
            (0..layout.stripe_data_pages()).filter(|&at| layout.address(stripe, at).is_none());
        unreached.for_each(|position| bench.touched.insert(position as usize));
        let mut is_clear = true;
        bench.rewind();
        while is_clear && bench.select_touched(bench.slots.planes.end) {
            if !bench.wanted.is_empty() && self.fetch_sound(task, bench, Goal::Read).await.is_ok() {
                let mut pages = bench.wanted.iter().flat_map(|cell| bench.slots.of(cell));
                is_clear = pages.all(|&page| self.host.is_zero(page));
            }
        }
        if is_clear {
            return Ok(());
        }
        bench.whole.copy_from(&bench.touched);
        let clear = |bench: &mut Bench| {
            let pages = bench.touched.iter().filter_map(|at| bench.page_at(at as u32, true));
            pages.for_each(|page| self.host.xor(&[page, 0]));
        };
        self.write_touched(task, bench, false, clear).await
    }

    fn seats_of(&self, bench: &Bench, columns: u64) -> u64 {
        let disks = ones(columns).filter_map(|column| bench.reader_of(column));
        self.members.with(|members| {
            disks
                .filter_map(|disk| members.find(disk))
                .fold(0, |seats, (number, ..)| seats | bit(number))
        })
    }
}

impl Members {
    fn end_scrub(&mut self, tally: ScrubTally, depth: Depth) {
        let (seats, is_whole) = (self.active_seats(), !self.is_degraded());
        let roster = &mut self.roster;
        (roster.scrub, roster.last_scrub, roster.recomputes) = (None, Some(tally), false);
        roster.last_job = Some((JobKind::Scrub, JobEnd::Done));
        if depth != Depth::Check {
            // While a mismatch stands, an overwritten member's share of it must not be served.
            let doubted = if tally.outstanding() > 0 { roster.trust.overwritten } else { 0 };
            roster.trust.accept(roster.trust.checked & seats & !doubted);
        }
        if is_whole && tally.outstanding() == 0 {
            roster.trust.rebuilt = 0;
        }
        if depth == Depth::Recompute {
            roster.lost.unmark_all(Mark::Doubtful, &(0..u64::MAX));
        }
    }
}
