// SPDX-License-Identifier: GPL-2.0
//! Fetches from a stripe that is under suspicion: it is checked first, and put right where that is
//! sure. Only what parity vouches for is ever written back.

use super::context::StripeContext;
use super::fetch::{Fault, FetchGoal};
use super::findings::Verdict;
use super::Stripes;
use crate::array::Outcome;
use crate::host::{Host, PAGE_SECTORS};
use crate::ids::{DiskSet, Id, Set};
use crate::sync::Task;

/// Planes count as undecodable only after so many tries, this far apart, in case the errors pass.
const TRIES: usize = 3;
const PAUSE_MS: u64 = 20;

/// How far to go in putting planes right.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Remedy {
    /// Fill holes, and leave what a member holds or fails to read as it is.
    HolesOnly,
    /// Rewrite all that is surely wrong.
    Sure,
    /// With no parity left to name a wrong member, also take the last scrub's word for it.
    Likely,
}

impl<H: Host> Stripes<H> {
    /// As [`fetch`](Self::fetch), but checks the planes first if anything is known to be wrong with
    /// them, or turns out to be. That may narrow them to the first.
    #[inline]
    pub(super) async fn fetch_sound(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        goal: FetchGoal,
    ) -> core::result::Result<(), Fault> {
        self.begin_planes(context);
        if !context.findings.is_marked && !self.is_unverified(context) {
            match self.fetch(task, context, goal).await {
                Ok(()) if context.bad.is_empty() && !context.findings.has_new_sums => return Ok(()),
                Err(Fault::Failed) => return Err(Fault::Failed),
                _ => {}
            }
        }
        self.mend_and_fetch(task, context, goal, Remedy::Sure).await
    }

    /// The same, but always checks, which reads every cell.
    pub(super) async fn fetch_verified(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        goal: FetchGoal,
        remedy: Remedy,
    ) -> core::result::Result<(), Fault> {
        self.begin_planes(context);
        self.mend_and_fetch(task, context, goal, remedy).await
    }

    /// On failure `context.hopeless` has the cells that cannot be had, in one plane.
    async fn mend_and_fetch(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        goal: FetchGoal,
        remedy: Remedy,
    ) -> core::result::Result<(), Fault> {
        loop {
            let verdict = self.mend(task, context, remedy).await?;
            let is_read = matches!(goal, FetchGoal::Read | FetchGoal::Rebuild);
            if is_read && verdict.has_all_cells() && context.hopeless.is_empty() {
                return Ok(());
            }
            match self.fetch(task, context, goal).await {
                Err(fault) if fault != Fault::Failed && context.narrow() => {
                    self.begin_planes(context)
                }
                Err(fault) => {
                    context.note_hopeless(fault);
                    return Err(fault);
                }
                Ok(()) => return Ok(()),
            }
        }
    }

    /// Whether the stripe has a member that parity has yet to vouch for.
    #[inline]
    fn is_unverified(&self, context: &mut StripeContext) -> bool {
        self.refresh_access(&mut context.access);
        context.access.unverified_roles.any() && !self.has_passed_check(context)
    }

    #[cold]
    fn has_passed_check(&self, context: &StripeContext) -> bool {
        context.access.is_checking && self.progress.has_scrubbed(context.site.stripe)
    }

    /// Checks the selected planes, and rewrites what `remedy` allows. Later fetches of them avoid
    /// what is wrong, and `context.hopeless` has the cells that they cannot get.
    pub(super) async fn mend(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        remedy: Remedy,
    ) -> Outcome<Verdict> {
        let (mut tries, mut has_renewed) = (1, false);
        let mut verdict = loop {
            let mut verdict = self.verify(task, context).await?;
            if context.findings.lacks_sums
                && !apart!(self.settle_unknown_sums(task, context, verdict))
            {
                continue;
            }
            let is_unchecked = verdict == Verdict::Agrees && self.has_no_witness(context);
            let may_pass =
                (is_unchecked || verdict == Verdict::Undecodable) && !context.bad.is_empty();
            if is_unchecked {
                verdict = Verdict::Unexplained;
            }
            if !verdict.has_all_cells() && context.narrow() {
                // The other planes may be sound, or be wrong on another member.
                self.begin_planes(context);
            } else if !verdict.has_all_cells() && !has_renewed && self.may_have_old_sums(context) {
                has_renewed = true;
                apart!(self.renew_sums(task, context))?;
            } else if may_pass && tries < TRIES && !context.findings.is_marked {
                context.bad.clear();
                tries += 1;
                task.sleep(PAUSE_MS).await;
            } else {
                break verdict;
            }
        };
        if verdict == Verdict::Unexplained && remedy == Remedy::Likely {
            verdict = self.blame_suspect(task, context).await?;
        }
        self.draw_conclusions(context, verdict);
        if !self.read_only {
            self.rewrite(task, context, remedy).await;
            self.forget_recovered(context)?;
        }
        Ok(verdict)
    }

    /// Whether bad sectors or holes have taken the parity that was to check an overwritten member,
    /// so that the planes would agree whatever it holds.
    fn has_no_witness(&self, context: &StripeContext) -> bool {
        let (code, overwritten) =
            (context.code(), context.site.columns(context.access.overwritten_roles));
        (overwritten & !context.erased_columns()).any()
            && context.site.columns(!context.access.readable_roles).len() < code.tolerance()
            && context.decoder.lost().count() >= code.parity_cells().len()
            && !self.has_passed_check(context)
    }

    async fn blame_suspect(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
    ) -> Outcome<Verdict> {
        let suspect = context.site.columns(context.access.suspect_roles);
        if !suspect.is_single()
            || context.spare_parities(suspect) != Some(0)
            || self.is_unsynced(context)
            || self.agrees_without(task, context, suspect).await? != Some(true)
        {
            return Ok(Verdict::Unexplained);
        }
        self.record_doubt(context, "it was put right on the word of the last scrub")?;
        Ok(Verdict::Wrong(suspect))
    }

    /// Decides which cells later fetches may read, and whether they may decode.
    #[inline(never)]
    fn draw_conclusions(&self, context: &mut StripeContext, verdict: Verdict) {
        let is_unsynced = self.is_unsynced(context);
        let overwritten = context.site.columns(context.access.overwritten_roles);
        let overwritten = if self.has_passed_check(context) { Set::EMPTY } else { overwritten };
        let missing = context.site.columns(!context.access.readable_roles).len();
        let tolerance = context.code().tolerance();
        let (wrong, is_synced) = match verdict {
            Verdict::Agrees if missing < tolerance => (
                Set::EMPTY,
                context.spare_parities(Set::EMPTY) > Some(0)
                    || self.are_erasures_confirmed(context),
            ),
            Verdict::Wrong(columns) => (columns, true),
            Verdict::Unexplained if is_unsynced && overwritten.is_empty() => {
                (Set::EMPTY, self.are_erasures_confirmed(context))
            }
            // So many cannot all be replaced by parity, and after a crash the data wins.
            Verdict::Unexplained if is_unsynced && overwritten.len() > tolerance => {
                (Set::EMPTY, false)
            }
            Verdict::Agrees | Verdict::Unexplained | Verdict::Undecodable => (overwritten, false),
        };
        let findings = &mut context.findings;
        (findings.verdict, findings.wrong, findings.is_synced) = (verdict, wrong, is_synced);
        findings.is_inconsistent = verdict == Verdict::Unexplained && (!is_unsynced || wrong.any());
        self.find_hopeless(context);
    }

    /// Writes the cells that are holes, and as far as allowed those that are bad or wrong.
    async fn rewrite(&self, task: Task<'_, H>, context: &mut StripeContext, remedy: Remedy) {
        context.swap_wanted();
        context.wanted.copy_from(&context.holes);
        if remedy != Remedy::HolesOnly {
            context.wanted.union_with(&context.bad);
            if let Verdict::Wrong(columns) = context.findings.verdict {
                context.site.add_cells(columns, &mut context.wanted);
            }
        }
        context.wanted.subtract(&context.excluded);
        context.wanted.subtract(&context.hopeless);
        let is_in_memory = context.findings.verdict.has_all_cells();
        if !context.wanted.is_empty()
            && (is_in_memory || self.fetch(task, context, FetchGoal::Read).await.is_ok())
        {
            self.report_rewrite(context);
            context.findings.is_rewritten = self.write_recovered(task, context, DiskSet::ALL).await;
            self.close_holes(context, |context, cell| context.wanted.has(cell));
        }
        context.swap_wanted();
    }

    #[inline(never)]
    fn report_rewrite(&self, context: &StripeContext) {
        let (rewritten, wrong) = (context.columns_of(&context.wanted), context.findings.wrong);
        for column in (rewritten & (wrong | context.columns_of(&context.bad))).iter() {
            let Some(disk) = context.reader_of(column) else { continue };
            let did = if (wrong | context.findings.corrupt).has(column) {
                self.count_correction(disk);
                "holds wrong data"
            } else {
                "failed a read"
            };
            let (_, first_page) = context.site.spot(column.index() * context.code().rows(), 0);
            let sector = (self.frame.data_page() + first_page) * PAGE_SECTORS;
            let name = self.disk_name(disk);
            self.detail(format_args!("{name} {did} near sector {sector}; rewriting from parity"));
        }
    }

    /// Takes what can be had again off the list of unreadable sectors.
    pub(super) fn forget_recovered(&self, context: &StripeContext) -> Outcome {
        if !self.cached.has_marks() {
            return Ok(());
        }
        self.visit_sectors(
            context,
            |cell| !context.hopeless.has(cell),
            |sectors| {
                self.forget_unreadable(&sectors);
                Ok(())
            },
        )
    }
}
