// SPDX-License-Identifier: GPL-2.0
//! Fetches from a stripe that is under suspicion: it is checked first, and put right where that is
//! sure. Only what parity vouches for is ever written back.

use super::bench::Bench;
use super::fetch::{Fault, Goal};
use super::verify::Verdict;
use super::{Array, Outcome};
use crate::bits::{bit, ones};
use crate::format::Mark;
use crate::host::{DiskMask, Host, Level, PAGE_SECTORS};
use crate::sync::Task;

/// Planes count as undecodable only after so many tries, this far apart, in case the errors pass.
const TRIES: usize = 3;
const PAUSE_MS: u64 = 20;

/// How far to go in putting planes right.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Remedy {
    /// Fill holes, and leave what a member holds or fails to read as it is.
    HolesOnly,
    /// Rewrite all that is surely wrong.
    Sure,
    /// With no parity left to name a wrong member, also take the last scrub's word for it.
    Likely,
}

impl<H: Host> Array<H> {
    /// As [`fetch`](Self::fetch), but checks the planes first if anything is known to be wrong with
    /// them, or turns out to be. That may narrow them to the first.
    #[inline]
    pub(super) async fn fetch_sound(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        goal: Goal,
    ) -> Result<(), Fault> {
        self.begin_planes(bench);
        if !bench.findings.is_marked && !self.is_unverified(bench) {
            match self.fetch(task, bench, goal).await {
                Ok(()) if bench.bad.is_empty() => return Ok(()),
                Err(Fault::Failed) => return Err(Fault::Failed),
                _ => {}
            }
        }
        self.mend_and_fetch(task, bench, goal, Remedy::Sure).await
    }

    /// The same, but always checks, which reads every cell.
    pub(super) async fn fetch_verified(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        goal: Goal,
        remedy: Remedy,
    ) -> Result<(), Fault> {
        self.begin_planes(bench);
        self.mend_and_fetch(task, bench, goal, remedy).await
    }

    /// On failure `bench.hopeless` has the cells that cannot be had, in one plane.
    async fn mend_and_fetch(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        goal: Goal,
        remedy: Remedy,
    ) -> Result<(), Fault> {
        loop {
            let verdict = self.mend(task, bench, remedy).await?;
            let is_read = matches!(goal, Goal::Read | Goal::Rebuild);
            if is_read && verdict.has_all_cells() && bench.hopeless.is_empty() {
                return Ok(());
            }
            match self.fetch(task, bench, goal).await {
                Err(fault) if fault != Fault::Failed && bench.narrow() => self.begin_planes(bench),
                Err(fault) => {
                    bench.note_hopeless(fault);
                    return Err(fault);
                }
                Ok(()) => return Ok(()),
            }
        }
    }

    /// Whether the stripe has a member that parity has yet to vouch for.
    #[inline]
    fn is_unverified(&self, bench: &mut Bench) -> bool {
        self.refresh_access(&mut bench.access);
        bench.access.unverified_roles != 0 && !self.has_passed_check(bench)
    }

    #[cold]
    fn has_passed_check(&self, bench: &Bench) -> bool {
        let (cursor, unexplained) = self.progress.with(|at| (at.scrub, at.tally.unexplained));
        bench.access.is_checking && unexplained == 0 && bench.site.stripe < cursor
    }

    /// Checks the selected planes, and rewrites what `remedy` allows. Later fetches of them avoid
    /// what is wrong, and `bench.hopeless` has the cells that they cannot get.
    pub(super) async fn mend(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        remedy: Remedy,
    ) -> Outcome<Verdict> {
        let mut tries = 1;
        let mut verdict = loop {
            let mut verdict = self.verify(task, bench).await?;
            let is_unchecked = verdict == Verdict::Agrees && self.has_no_witness(bench);
            let may_pass =
                (is_unchecked || verdict == Verdict::Undecodable) && !bench.bad.is_empty();
            if is_unchecked {
                verdict = Verdict::Unexplained;
            }
            if !verdict.has_all_cells() && bench.narrow() {
                // The other planes may be sound, or be wrong on another member.
                self.begin_planes(bench);
            } else if may_pass && tries < TRIES && !bench.findings.is_marked {
                bench.bad.clear();
                tries += 1;
                task.sleep(PAUSE_MS).await;
            } else {
                break verdict;
            }
        };
        if verdict == Verdict::Unexplained && remedy == Remedy::Likely {
            verdict = self.blame_suspect(task, bench).await?;
        }
        self.draw_conclusions(bench, verdict);
        if !self.read_only {
            self.rewrite(task, bench, remedy).await;
            self.forget_recovered(bench)?;
        }
        Ok(verdict)
    }

    /// Whether bad sectors or holes have taken the parity that was to check an overwritten member,
    /// so that the planes would agree whatever it holds.
    fn has_no_witness(&self, bench: &Bench) -> bool {
        let (code, overwritten) =
            (bench.code(), bench.site.columns(bench.access.overwritten_roles));
        let missing = bench.site.columns(!bench.access.readable_roles).count_ones() as usize;
        overwritten & !bench.erased_columns() != 0
            && missing < code.tolerance()
            && bench.decoder.lost().count() >= code.parity_cells().len()
            && !self.has_passed_check(bench)
    }

    async fn blame_suspect(&self, task: Task<'_, H>, bench: &mut Bench) -> Outcome<Verdict> {
        let suspect = bench.site.columns(bench.access.suspect_roles);
        if !suspect.is_power_of_two()
            || bench.spare_parities(suspect) != Some(0)
            || self.is_unsynced(bench)
            || self.agrees_without(task, bench, suspect).await? != Some(true)
        {
            return Ok(Verdict::Unexplained);
        }
        self.record_doubt(bench, "it was put right on the word of the last scrub")?;
        Ok(Verdict::Wrong(suspect))
    }

    /// Decides which cells later fetches may read, and whether they may decode.
    #[inline(never)]
    fn draw_conclusions(&self, bench: &mut Bench, verdict: Verdict) {
        let is_unsynced = self.is_unsynced(bench);
        let overwritten = bench.site.columns(bench.access.overwritten_roles);
        let overwritten = if self.has_passed_check(bench) { 0 } else { overwritten };
        let missing = bench.site.columns(!bench.access.readable_roles).count_ones() as usize;
        let tolerance = bench.code().tolerance();
        let (wrong, is_synced) = match verdict {
            Verdict::Agrees if missing < tolerance => {
                (0, bench.spare_parities(0) > Some(0) || self.are_erasures_confirmed(bench))
            }
            Verdict::Wrong(columns) => (columns, true),
            Verdict::Unexplained if is_unsynced && overwritten == 0 => {
                (0, self.are_erasures_confirmed(bench))
            }
            // So many cannot all be replaced by parity, and after a crash the data wins.
            Verdict::Unexplained
                if is_unsynced && overwritten.count_ones() as usize > tolerance =>
            {
                (0, false)
            }
            Verdict::Agrees | Verdict::Unexplained | Verdict::Undecodable => (overwritten, false),
        };
        let findings = &mut bench.findings;
        (findings.verdict, findings.wrong, findings.is_synced) = (verdict, wrong, is_synced);
        findings.is_inconsistent = verdict == Verdict::Unexplained && (!is_unsynced || wrong != 0);
        self.find_hopeless(bench);
    }

    /// Writes the cells that are holes, and as far as allowed those that are bad or wrong.
    async fn rewrite(&self, task: Task<'_, H>, bench: &mut Bench, remedy: Remedy) {
        bench.swap_wanted();
        bench.wanted.copy_from(&bench.holes);
        if remedy != Remedy::HolesOnly {
            bench.wanted.union_with(&bench.bad);
            if let Verdict::Wrong(columns) = bench.findings.verdict {
                bench.site.add_cells(columns, &mut bench.wanted);
            }
        }
        bench.wanted.subtract(&bench.excluded);
        bench.wanted.subtract(&bench.hopeless);
        let is_in_memory = bench.findings.verdict.has_all_cells();
        if !bench.wanted.is_empty()
            && (is_in_memory || self.fetch(task, bench, Goal::Read).await.is_ok())
        {
            self.report_rewrite(bench);
            bench.findings.is_rewritten = self.restore(task, bench, DiskMask::MAX).await;
            self.close_holes(bench, |bench, cell| bench.wanted.has(cell));
        }
        bench.swap_wanted();
    }

    #[inline(never)]
    fn report_rewrite(&self, bench: &Bench) {
        let sector = (self.frame.data_page() + bench.site.first_row) * PAGE_SECTORS;
        let (rewritten, wrong) = (bench.columns_of(&bench.wanted), bench.findings.wrong);
        for column in ones(rewritten & (wrong | bench.columns_of(&bench.bad))) {
            let Some(disk) = bench.reader_of(column) else { continue };
            let did = if wrong & bit(column) != 0 {
                self.count_correction(disk);
                "holds wrong data"
            } else {
                "failed a read"
            };
            let name = self.host.disk(disk).name;
            self.host.log(
                Level::Detail,
                format_args!("{name} {did} near sector {sector}; rewriting from parity"),
            );
        }
    }

    /// Takes what can be had again off the list of unreadable sectors.
    pub(super) fn forget_recovered(&self, bench: &Bench) -> Outcome {
        if self.hints.marks.get() == 0 {
            return Ok(());
        }
        self.visit_sectors(
            bench,
            |cell| !bench.hopeless.has(cell),
            |sectors| {
                // One that the list has no room to split is only listed for longer.
                self.unmark(Mark::Unreadable, &sectors).or(Ok(()))
            },
        )
    }
}
