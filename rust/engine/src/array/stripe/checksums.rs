// SPDX-License-Identifier: GPL-2.0
//! Owns what a checksum means for a cell: checks all that a fetch reads and decodes, and says what
//! follows from a sum that differs or is not known.
//!
//! | The stripe | A page that differs | A page with no sum |
//! |---|---|---|
//! | Has its sums | Is an erasure | Is served once parity has vouched for it, and else is an erasure |
//! | Waits for the scrub that adds them | Gives the sum, and is checked against parity | The same |
//! | May be torn by a crash in `bitmap` mode | Gives the sum | The same |
//!
//! A write that the journal has lost may have left its sums behind. So in a plane that is in doubt,
//! and that its sums cannot make whole, they yield to the members if those agree with a parity to spare.

use super::context::StripeContext;
use super::fetch::{Fault, FetchGoal};
use super::findings::Verdict;
use super::Stripes;
use crate::array::sums::pages::{Amend, Mismatch};
use crate::array::Outcome;
use crate::host::Host;
use crate::ids::{ColumnSet, Role, Set};
use crate::sync::Task;

/// How far the sums of a stripe are believed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Credit {
    Full,
    Adding,
    Torn,
    Ignored,
}

impl<H: Host> Stripes<H> {
    #[inline]
    fn credit(&self, context: &StripeContext) -> Credit {
        let access = &context.access;
        if context.findings.ignores_sums {
            Credit::Ignored
        } else if self.is_unsynced(context) {
            Credit::Torn
        } else if access.is_adding_sums
            && !(access.scrub_adds_sums && context.site.stripe < self.progress.scrub())
        {
            Credit::Adding
        } else {
            Credit::Full
        }
    }

    /// Checks the pages of `context.io_list`, which have been read, and adds the cells that are wrong
    /// to the bad ones. Tells whether all were right.
    pub(super) async fn check_reads(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        goal: FetchGoal,
    ) -> core::result::Result<bool, Fault> {
        let credit = self.credit(context);
        let StripeContext {
            io_list, site, buffers, planner, access, findings, bad, blamed, ..
        } = context;
        let (mut is_sound, mut lacks_sums, counted) = (true, false, *blamed);
        let mut judge = |Mismatch { role, member_page, page, is_known }| {
            let Some(disk) = access.reader(role) else { return Amend::Keep };
            let is_borrowed = findings.borrowed_roles.has(role);
            // The journal's pages have had their own check.
            if credit == Credit::Ignored || self.overlay.has(disk, member_page) {
                return Amend::Keep;
            }
            if credit != Credit::Full {
                findings.has_new_sums |= credit == Credit::Adding;
                return if is_borrowed { Amend::Keep } else { Amend::Adopt };
            }
            if !is_known && !findings.refuses_unknown {
                lacks_sums |= !findings.is_vouched_for;
                return Amend::Keep;
            }
            let cell =
                planner.program().reads().iter().find(|&cell| buffers.of(cell).contains(&page));
            invariant!(&self.host, cell.is_some(), "a page that was read belongs to a cell");
            cell.into_iter().for_each(|cell| bad.insert(cell));
            findings.corrupt |= Set::maybe(cell.map(|cell| site.column_of(cell)));
            is_sound = cell.is_none();
            if is_known && !is_borrowed && !counted.has(disk) {
                self.count_checksum_error(disk);
                *blamed |= Set::of(disk);
            }
            Amend::Keep
        };
        self.compare_sums(task, io_list, &mut judge).await;
        findings.lacks_sums |= lacks_sums;
        match goal {
            _ if !is_sound || !lacks_sums => Ok(is_sound),
            FetchGoal::Verify(_) => Ok(true),
            _ => Err(Fault::Inconsistent),
        }
    }

    /// Checks the cells that have been decoded.
    pub(super) async fn check_decoded(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        goal: FetchGoal,
    ) -> core::result::Result<(), Fault> {
        if self.sums_are_behind() {
            context.findings.unconfirmed = ColumnSet::ALL;
            return Ok(());
        }
        let credit = self.credit(context);
        list_cells(context, false);
        let StripeContext { io_list, site, access, findings, holes, blank, .. } = context;
        findings.unconfirmed = site.columns_of(holes) | site.columns_of(blank);
        let mut judge = |Mismatch { role, is_known, .. }| {
            match credit {
                Credit::Full if is_known => findings.is_misdecoded = true,
                Credit::Full => findings.unconfirmed |= site.columns(Set::of(role)),
                Credit::Ignored => {}
                // What a member holds gives its sum when it is next read or written.
                _ if is_known && !access.readable_roles.has(role) => return Amend::Forget,
                _ => {}
            }
            Amend::Keep
        };
        self.compare_sums(task, io_list, &mut judge).await;
        match findings.is_misdecoded && !matches!(goal, FetchGoal::Verify(_)) {
            true => Err(Fault::Inconsistent),
            false => Ok(()),
        }
    }

    /// Acts on the `verdict` of parity about planes with unknown sums. Tells whether it stands; if
    /// not, the planes must be checked again.
    pub(super) async fn settle_unknown_sums(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        verdict: Verdict,
    ) -> bool {
        let wrong = if let Verdict::Wrong(columns) = verdict { columns } else { Set::EMPTY };
        // A wrong cell would change every column that is decoded from it.
        let confirmed = (context.erased_columns() | wrong) & !context.findings.unconfirmed;
        let has_witness = context.spare_parities(wrong) > Some(0) || confirmed.any();
        context.findings.lacks_sums = false;
        if verdict.has_all_cells() && has_witness {
            context.findings.is_vouched_for = true;
            list_cells(context, true);
            let borrowed = context.findings.borrowed_roles;
            let mut learn = |Mismatch { role, is_known, .. }| match is_known || borrowed.has(role) {
                true => Amend::Keep,
                false => Amend::Adopt,
            };
            self.compare_sums(task, &context.io_list, &mut learn).await;
            return true;
        }
        if context.narrow() {
            self.begin_planes(context);
        } else {
            context.findings.refuses_unknown = true;
            let stripe = context.site.stripe;
            self.detail(format_args!(
                "stripe {stripe} has lost checksums, and parity cannot vouch for it"
            ));
        }
        false
    }

    /// Whether the sums may be what keeps the selected plane from being whole.
    #[cold]
    pub(super) fn may_have_old_sums(&self, context: &StripeContext) -> bool {
        (context.findings.corrupt.any() || context.findings.is_misdecoded)
            && self.is_in_doubt(context)
    }

    /// Takes the sums of the selected plane from the members, if a spare parity vouches for those.
    /// The plane must be checked again in either case.
    pub(super) async fn renew_sums(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
    ) -> Outcome {
        context.borrow_roles(Set::EMPTY);
        (context.findings.corrupt, context.findings.ignores_sums) = (Set::EMPTY, true);
        let agrees = self.agrees_without(task, context, Set::EMPTY).await;
        context.findings.ignores_sums = false;
        if agrees? == Some(true) && context.spare_parities(Set::EMPTY) > Some(0) {
            list_cells(context, true);
            self.compare_sums(task, &context.io_list, &mut |_| Amend::Adopt).await;
        }
        Ok(())
    }

    /// Forgets the sums of the parity that a write leaves out because no member would store it.
    pub(super) async fn forget_unstored(&self, task: Task<'_, H>, context: &StripeContext) {
        let is_left_out = |&cell: &usize| {
            context.absent.has(cell) && !context.planner.program().writes().has(cell)
        };
        let parities = context.code().parity_cells().iter().map(|&cell| usize::from(cell));
        for cell in parities.filter(is_left_out) {
            self.forget_cell(task, context, cell).await;
        }
    }

    /// Forgets the sums of `columns` in the selected planes.
    pub async fn forget_columns(
        &self,
        task: Task<'_, H>,
        context: &StripeContext,
        columns: ColumnSet,
    ) {
        for cell in
            (0..context.code().cells()).filter(|&cell| columns.has(context.site.column_of(cell)))
        {
            self.forget_cell(task, context, cell).await;
        }
    }

    async fn forget_cell(&self, task: Task<'_, H>, context: &StripeContext, cell: usize) {
        let (role, first) = context.site.spot(cell, context.buffers.planes.start);
        self.forget_sums(task, role, first..first + context.buffers.planes.len() as u64).await;
    }

    /// Forgets the sums that the selected plane has for members whose records a replay lacks.
    pub async fn forget_unreplayed(&self, task: Task<'_, H>, context: &mut StripeContext) {
        self.refresh_access(&mut context.access);
        let position = self.sweep_position(context.layout(), context.site.stripe);
        let mut known = context.access.readable_roles;
        for seat in
            self.members.with(|members| members.seats_where(|state| state.is_filling())).iter()
        {
            let role = self.members.with(|members| members.member(seat)?.role());
            known |= Set::maybe(
                role.filter(|_| position.is_some_and(|at| at < self.progress.filled(seat))),
            );
        }
        // So that those members get the sums again when they catch up.
        self.mark_recent(context.site.first_page);
        self.forget_columns(task, context, context.site.columns(!known)).await;
    }

    /// Has the stripe's sums written to every member that should have a copy.
    pub(super) async fn refresh_stripe_sums(&self, task: Task<'_, H>, context: &StripeContext) {
        let (rows, pages) = (context.code().rows(), u64::from(context.layout().strip_pages()));
        for cell in (0..context.code().cells()).step_by(rows).filter(|_| self.has_sums()) {
            let (role, first) = context.site.spot(cell, 0);
            if role != Role::NONE {
                self.refresh_sums(task, role, first..first + pages).await;
            }
        }
    }

    /// Whether `pages`, read from `member_page` of `role` on, may be taken for what was written there.
    pub async fn is_as_written(
        &self,
        task: Task<'_, H>,
        (role, member_page): (Role, u64),
        pages: &[crate::host::PageId],
        needs_sum: bool,
    ) -> bool {
        let mut is_sound = true;
        let mut judge = |Mismatch { is_known, .. }| {
            is_sound &= !is_known && !needs_sum;
            Amend::Keep
        };
        self.compare_stretch(task, role, member_page, pages, &mut judge).await;
        is_sound
    }
}

/// Makes `context.io_list` the cells that the fetch has decoded, and if so told those that it has read.
/// What stands in for a hole or an excluded page need not be what was last written there,
/// and a blank cell has no sum.
#[inline(never)]
fn list_cells(context: &mut StripeContext, with_reads: bool) {
    let StripeContext { io_list, site, buffers, planner, side, holes, excluded, blank, .. } =
        context;
    let (program, cells) = (planner.program(), side.layout.code.cells());
    let decoded = program.decode().iter().map(|(target, _)| usize::from(target));
    let read = program.reads().iter().filter(|_| with_reads);
    io_list.clear();
    for cell in read.chain(decoded.filter(|&buffer| buffer < cells)) {
        if !holes.has(cell) && !excluded.has(cell) && !blank.has(cell) {
            StripeContext::put(io_list, site, buffers, cell, cell);
        }
    }
}
