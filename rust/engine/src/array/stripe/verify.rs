// SPDX-License-Identifier: GPL-2.0
//! Checks the selected planes of a stripe against their parity, and finds which member is wrong.
//! Nothing here writes.

use super::context::StripeContext;
use super::fetch::{Fault, FetchGoal};
use super::findings::Verdict;
use super::Stripes;
use crate::array::Outcome;
use crate::format::SeatState;
use crate::host::{Host, IoFailed};
use crate::ids::{Column, ColumnSet, Id, RoleSet, Set};
use crate::sync::Task;

impl<H: Host> Stripes<H> {
    pub(super) async fn verify(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
    ) -> Outcome<Verdict> {
        context.findings.wrong = Set::EMPTY;
        let mut agrees = self.agrees_without(task, context, Set::EMPTY).await?;
        if agrees.is_none() {
            agrees = apart!(self.agrees_with_filling(task, context))?;
        }
        match agrees {
            None => Ok(Verdict::Undecodable),
            Some(true) => Ok(Verdict::Agrees),
            Some(false) => {
                let wrong = apart!(self.find_wrong_columns(task, context))?;
                Ok(wrong.map_or(Verdict::Unexplained, Verdict::Wrong))
            }
        }
    }

    /// Whether every equation holds once `columns` are decoded from the others, unless they cannot
    /// be. The new buffer of each parity is left with its difference from the stored one.
    pub(super) async fn agrees_without(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        columns: ColumnSet,
    ) -> Outcome<Option<bool>> {
        match self.fetch(task, context, FetchGoal::Verify(columns)).await {
            Ok(()) => Ok(Some(self.compare_parity(context) && !context.findings.is_misdecoded)),
            Err(Fault::Failed) => Err(IoFailed),
            Err(_) => Ok(None),
        }
    }

    #[inline(never)]
    fn compare_parity(&self, context: &mut StripeContext) -> bool {
        let StripeContext { xors, buffers, planner, side, .. } = context;
        let code = &side.layout.code;
        xors.run_steps(&self.host, planner.program().encode(), buffers);
        let parities = code.parity_cells().iter().map(|&cell| usize::from(cell));
        let pairs =
            parities.flat_map(|cell| buffers.of(code.cells() + cell).iter().zip(buffers.of(cell)));
        pairs.clone().for_each(|(&computed, &stored)| {
            xors.add(&self.host, computed, [computed, stored].into_iter())
        });
        xors.run(&self.host);
        pairs.into_iter().all(|(&difference, _)| self.host.is_zero(difference))
    }

    /// The last resort: reads members that are still being filled. First those that are known to
    /// hold this stripe, then those that have returned, if parity shows that it has not changed.
    async fn agrees_with_filling(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
    ) -> Outcome<Option<bool>> {
        let (filled, returned) = self.filling_roles(context);
        for unsure in [Set::EMPTY, returned & !filled] {
            if filled | unsure == context.findings.borrowed_roles {
                continue;
            }
            context.borrow_roles(filled | unsure);
            match self.agrees_without(task, context, Set::EMPTY).await? {
                Some(agrees) if unsure.is_empty() => return Ok(Some(agrees)),
                Some(true) if would_show_a_write(context, unsure) => return Ok(Some(true)),
                _ => {}
            }
        }
        if context.findings.borrowed_roles != filled {
            context.borrow_roles(filled);
            self.agrees_without(task, context, Set::EMPTY).await?;
        }
        Ok(None)
    }

    /// The roles whose filling member holds this stripe, and those whose member has returned.
    fn filling_roles(&self, context: &StripeContext) -> (RoleSet, RoleSet) {
        let pages = context.layout().member_pages(context.site.stripe);
        let is_changed = self.has_region(&self.maps.changed, pages);
        let position = self.sweep_position(context.layout(), context.site.stripe);
        let (mut filled, mut returned) = (Set::EMPTY, Set::EMPTY);
        for id in self.members.with(|members| members.sound_filling_seats()).iter() {
            let Some(member) = self.members.with(|members| members.member(id)) else { continue };
            let is_back = member.seat.state == SeatState::CatchingUp;
            let has_it =
                is_back && !is_changed || position.is_some_and(|at| at < self.progress.filled(id));
            returned |= Set::maybe(member.role().filter(|_| is_back));
            filled |= Set::maybe(member.role().filter(|_| has_it));
        }
        (filled, returned)
    }

    async fn find_wrong_columns(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
    ) -> Outcome<Option<ColumnSet>> {
        // After a crash in bitmap mode a mismatch is no evidence against anyone.
        let is_unsynced = self.is_unsynced(context);
        let overwritten = context.site.columns(context.access.overwritten_roles);
        // Decoding that takes all parity agrees with anything, so one wrong member explains more.
        let is_last_resort = !is_unsynced
            && overwritten.len() > 1
            && context.spare_parities(overwritten) == Some(0)
            && !self.could_pass_for_another(context, overwritten);
        if is_last_resort {
            if let Some(column) = self.find_sure_column(task, context).await? {
                return Ok(Some(column));
            }
        }
        if overwritten.any()
            && context.spare_parities(overwritten) >= Some(usize::from(is_unsynced))
            && self.agrees_without(task, context, overwritten).await? == Some(true)
        {
            return Ok(Some(overwritten));
        }
        if is_unsynced {
            return Ok(None);
        }
        self.find_sure_column(task, context).await
    }

    /// Whether `columns`, as they are in memory, may have been overwritten alike, or with zeroes.
    /// In a sparse stripe they then outvote a sound member, which noise does not.
    #[inline(never)]
    fn could_pass_for_another(&self, context: &StripeContext, columns: ColumnSet) -> bool {
        let (rows, planes) = (context.code().rows(), context.buffers.planes.len());
        let pages = |column: Column| {
            let cells = column.index() * rows..(column.index() + 1) * rows;
            cells.flat_map(move |cell| {
                (0..planes).map(move |plane| context.buffers.page(cell, plane))
            })
        };
        let are_alike = |(first, second)| self.host.hash(first, 0) == self.host.hash(second, 0);
        let mut pairs = columns.iter().zip(columns.iter().skip(1));
        columns.iter().all(|column| pages(column).any(|page| self.host.is_zero(page)))
            || pairs.any(|(first, second)| pages(first).zip(pages(second)).any(are_alike))
    }

    /// The one column that is surely wrong, which is left decoded in memory.
    async fn find_sure_column(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
    ) -> Outcome<Option<ColumnSet>> {
        match self.find_wrong_column(task, context).await? {
            Some(column) if !self.could_stem_from_rebuild(task, context, column).await? => {
                Ok((self.agrees_without(task, context, column).await? == Some(true))
                    .then_some(column))
            }
            _ => Ok(None),
        }
    }

    /// The one column without which the stripe agrees. With two parities to spare no
    /// second one can; with fewer, any would.
    async fn find_wrong_column(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
    ) -> Outcome<Option<ColumnSet>> {
        let hint = context.site.columns(Set::from_bits(self.last_suspect.get()));
        let present = context.site.columns(context.access.readable_roles);
        for column in (present & hint).iter().chain((present & !hint).iter()) {
            // Asked before and after, since the reads may find more bad sectors.
            let can_vouch =
                |context: &StripeContext| context.spare_parities(Set::of(column)) > Some(0);
            if can_vouch(context)
                && self.agrees_without(task, context, Set::of(column)).await? == Some(true)
                && can_vouch(context)
            {
                self.last_suspect.set(Set::of(context.site.role_of(column)).bits());
                return Ok(Some(Set::of(column)));
            }
        }
        Ok(None)
    }

    /// A rebuild from a wrong cell leaves two wrong columns, which can pass for a third. That is
    /// ruled out only if the rebuilt column is not what the rebuild would make of the others now.
    async fn could_stem_from_rebuild(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        blamed: ColumnSet,
    ) -> Outcome<bool> {
        context.swap_wanted();
        let mut is_possible = Ok(false);
        for column in (context.site.columns(context.access.rebuilt_roles) & !blamed).iter() {
            context.want_columns(Set::of(column));
            let stored = self.hash_wanted(task, context, FetchGoal::Read).await;
            context.findings.wrong = Set::of(column);
            let has_plan = context.side.has_rebuild_plans();
            let is_as_planned = has_plan && context.erased_columns() == Set::of(column);
            let rebuilt = self.hash_wanted(task, context, FetchGoal::Rebuild).await;
            context.findings.wrong = Set::EMPTY;
            is_possible = match (stored, rebuilt) {
                (Err(Fault::Failed), _) | (_, Err(Fault::Failed)) => Err(IoFailed),
                (Ok(stored), Ok(rebuilt)) => Ok(stored == rebuilt || !is_as_planned),
                _ => Ok(true),
            };
            if is_possible != Ok(false) {
                break;
            }
        }
        context.swap_wanted();
        is_possible
    }

    async fn hash_wanted(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        goal: FetchGoal,
    ) -> core::result::Result<u64, Fault> {
        self.fetch(task, context, goal).await?;
        let pages = context.wanted.iter().flat_map(|cell| context.buffers.of(cell));
        Ok(pages.fold(0, |hash, &page| self.host.hash(page, hash)))
    }

    /// Whether each data cell that the last comparison decoded is given by two equations that
    /// agree and name no other such cell. A crash may then have torn the rest of the stripe.
    pub(super) fn are_erasures_confirmed(&self, context: &StripeContext) -> bool {
        let (code, erased) = (context.code(), context.decoder.lost());
        let holds = |parity: u16| {
            let mut difference = context.buffers.of(code.cells() + usize::from(parity)).iter();
            difference.all(|&page| self.host.is_zero(page))
        };
        let is_witness = |parity: u16| {
            let unknowns = code.support(parity).iter().filter(|&&cell| erased.has(cell.into()));
            !erased.has(parity.into()) && unknowns.count() == 1
        };
        erased.iter().map(|cell| cell as u16).filter(|&cell| !code.is_parity(cell)).all(|cell| {
            let parities = code.parities_of(cell).iter().copied();
            parities.clone().all(holds)
                && parities.filter(|&parity| is_witness(parity)).count() >= 2
        })
    }

    /// Decodes the selected plane for the members that lack the journal's last batch. Tells whether the
    /// result can be believed; its cells are then in memory until they are [released](Self::release).
    pub async fn decode_lacking(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
    ) -> Outcome<bool> {
        self.mark_recent(context.site.first_page);
        self.begin_planes(context);
        let agrees = self.agrees_without(task, context, Set::EMPTY).await? == Some(true);
        let is_suspect = self.is_unsynced(context) || context.access.overwritten_roles.any();
        Ok(agrees
            && !(is_suspect && context.spare_parities(self.lacking_columns(context)) <= Some(0)))
    }

    /// The roles that are surely wrong in the selected plane.
    pub async fn wrong_roles(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
    ) -> Outcome<RoleSet> {
        self.begin_planes(context);
        let verdict = self.verify(task, context).await;
        self.release(context);
        let wrong = if let Verdict::Wrong(columns) = verdict? { columns } else { Set::EMPTY };
        Ok(wrong.iter().map(|column| context.site.role_of(column)).collect())
    }
}

/// Whether the stripe would disagree if the members of the `unsure` roles had missed a write to any
/// one cell. Erased cells are decoded to fit, so they can hide that.
fn would_show_a_write(context: &StripeContext, unsure: RoleSet) -> bool {
    let (code, columns) = (context.code(), context.site.columns(unsure));
    let is_unsure = |cell: u16| columns.has(context.site.column_of(cell.into()));
    let is_erased = |cell: u16| context.decoder.lost().has(cell.into());
    let has_spare = context.spare_parities(Set::EMPTY) > Some(0);
    code.data_cells(context.side.layout.order).iter().all(|&cell| {
        let mut parities = code.parities_of(cell).iter().copied();
        let mut changed = parities.clone().chain([cell]);
        if has_spare {
            return !changed.all(|cell| is_unsure(cell) || is_erased(cell));
        }
        // Decoding may have used up every equation but those that name no erased cell.
        let would_fail = |parity: u16| {
            is_unsure(parity) != is_unsure(cell)
                && !is_erased(parity)
                && !code.support(parity).iter().copied().any(is_erased)
        };
        !changed.any(is_unsure) || parities.any(would_fail)
    })
}
