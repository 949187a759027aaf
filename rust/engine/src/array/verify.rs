// SPDX-License-Identifier: GPL-2.0
//! Checks the selected planes of a stripe against their parity, and finds which member is wrong.
//! Nothing here writes.

use super::bench::Bench;
use super::fetch::{Fault, Goal};
use super::{Array, Outcome};
use crate::bits::{bit, ones};
use crate::format::SeatState;
use crate::host::{Host, IoFailed};
use crate::sync::Task;

/// What parity says of some planes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verdict {
    /// Every equation holds. All cells are in memory.
    #[default]
    Agrees,
    /// They hold once these columns are decoded from the others, as they are in memory.
    Wrong(u64),
    /// Some do not, and nothing says for sure which member is to blame.
    Unexplained,
    /// Too many cells are missing to tell.
    Undecodable,
}

impl Verdict {
    pub fn has_all_cells(self) -> bool {
        matches!(self, Self::Agrees | Self::Wrong(_))
    }
}

impl<H: Host> Array<H> {
    pub(super) async fn verify(&self, task: Task<'_, H>, bench: &mut Bench) -> Outcome<Verdict> {
        bench.findings.wrong = 0;
        let mut agrees = self.agrees_without(task, bench, 0).await?;
        if agrees.is_none() {
            agrees = self.agrees_with_filling(task, bench).await?;
        }
        match agrees {
            None => Ok(Verdict::Undecodable),
            Some(true) => Ok(Verdict::Agrees),
            Some(false) => {
                let wrong = self.find_wrong_columns(task, bench).await?;
                Ok(wrong.map_or(Verdict::Unexplained, Verdict::Wrong))
            }
        }
    }

    /// Whether every equation holds once `columns` are decoded from the others, unless they cannot
    /// be. The new slot of each parity is left with its difference from the stored one.
    pub(super) async fn agrees_without(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        columns: u64,
    ) -> Outcome<Option<bool>> {
        match self.fetch(task, bench, Goal::Verify(columns)).await {
            Ok(()) => Ok(Some(self.compare_parity(bench))),
            Err(Fault::Failed) => Err(IoFailed),
            Err(_) => Ok(None),
        }
    }

    #[inline(never)]
    fn compare_parity(&self, bench: &mut Bench) -> bool {
        let Bench { xors, slots, planner, side, .. } = bench;
        let code = &side.layout.code;
        xors.run_steps(&self.host, planner.program().encode(), slots);
        let parities = code.parity_cells().iter().map(|&cell| usize::from(cell));
        let pairs =
            parities.flat_map(|cell| slots.of(code.cells() + cell).iter().zip(slots.of(cell)));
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
        bench: &mut Bench,
    ) -> Outcome<Option<bool>> {
        let (filled, returned) = self.filling_roles(bench);
        for unsure in [0, returned & !filled] {
            if filled | unsure == bench.findings.borrowed_roles {
                continue;
            }
            bench.borrow_roles(filled | unsure);
            match self.agrees_without(task, bench, 0).await? {
                Some(agrees) if unsure == 0 => return Ok(Some(agrees)),
                Some(true) if !could_hide_a_write(bench, unsure) => return Ok(Some(true)),
                _ => {}
            }
        }
        if bench.findings.borrowed_roles != filled {
            bench.borrow_roles(filled);
            self.agrees_without(task, bench, 0).await?;
        }
        Ok(None)
    }

    /// The roles whose filling member holds this stripe, and those whose member has returned.
    fn filling_roles(&self, bench: &Bench) -> (u64, u64) {
        let (first, pages) = (bench.site.first_row, u64::from(bench.side.layout.strip_pages()));
        let is_changed = self.has_region(&self.maps.changed, first..first + pages);
        let (position, cursors) = (self.sweep_position(bench), self.progress.with(|at| at.filled));
        self.members.with(|members| {
            let (mut filled, mut returned) = (0, 0);
            for (number, seat, _) in
                members.present().filter(|(_, seat, _)| seat.state.is_filling())
            {
                let role = seat.role.map_or(0, bit);
                let is_sound =
                    members.roster.trust.unverified & bit(number) == 0 && !members.is_joining;
                if is_sound && seat.state == SeatState::CatchingUp {
                    returned |= role;
                    filled |= if is_changed { 0 } else { role };
                }
                if is_sound
                    && position.zip(cursors.get(number)).is_some_and(|(at, &cursor)| at < cursor)
                {
                    filled |= role;
                }
            }
            (filled, returned)
        })
    }

    async fn find_wrong_columns(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
    ) -> Outcome<Option<u64>> {
        // After a crash in bitmap mode a mismatch is no evidence against anyone.
        let is_unsynced = self.is_unsynced(bench);
        let overwritten = bench.site.columns(bench.access.overwritten_roles);
        // Decoding that takes all parity agrees with anything, so one wrong member explains more.
        let is_last_resort = !is_unsynced
            && overwritten.count_ones() > 1
            && bench.spare_parities(overwritten) == Some(0)
            && !self.could_pass_for_another(bench, overwritten);
        if is_last_resort {
            if let Some(column) = self.find_sure_column(task, bench).await? {
                return Ok(Some(column));
            }
        }
        if overwritten != 0
            && bench.spare_parities(overwritten) >= Some(usize::from(is_unsynced))
            && self.agrees_without(task, bench, overwritten).await? == Some(true)
        {
            return Ok(Some(overwritten));
        }
        if is_unsynced {
            return Ok(None);
        }
        self.find_sure_column(task, bench).await
    }

    /// Whether `columns`, as they are in memory, may have been overwritten alike, or with zeroes.
    /// In a sparse stripe they then outvote a sound member, which noise does not.
    #[inline(never)]
    fn could_pass_for_another(&self, bench: &Bench, columns: u64) -> bool {
        let (rows, planes) = (bench.code().rows(), bench.slots.planes.len());
        let pages = |column: usize| {
            (column * rows..(column + 1) * rows)
                .flat_map(move |cell| (0..planes).map(move |plane| bench.slots.page(cell, plane)))
        };
        let are_alike = |(first, second)| self.host.hash(first, 0) == self.host.hash(second, 0);
        let mut pairs = ones(columns).zip(ones(columns).skip(1));
        ones(columns).all(|column| pages(column).any(|page| self.host.is_zero(page)))
            || pairs.any(|(first, second)| pages(first).zip(pages(second)).any(are_alike))
    }

    /// The one column that is surely wrong, which is left decoded in memory.
    async fn find_sure_column(&self, task: Task<'_, H>, bench: &mut Bench) -> Outcome<Option<u64>> {
        match self.find_wrong_column(task, bench).await? {
            Some(column) if !self.could_stem_from_rebuild(task, bench, column).await? => {
                Ok((self.agrees_without(task, bench, column).await? == Some(true))
                    .then_some(column))
            }
            _ => Ok(None),
        }
    }

    /// The one column, as a mask, without which the stripe agrees. With two parities to spare no
    /// second one can; with fewer, any would.
    async fn find_wrong_column(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
    ) -> Outcome<Option<u64>> {
        let hint = bench.site.columns(self.last_suspect.get());
        let present = bench.site.columns(bench.access.readable_roles);
        for column in ones(present & hint).chain(ones(present & !hint)) {
            // Asked before and after, since the reads may find more bad sectors.
            let can_vouch = |bench: &Bench| bench.spare_parities(bit(column)) > Some(0);
            if can_vouch(bench)
                && self.agrees_without(task, bench, bit(column)).await? == Some(true)
                && can_vouch(bench)
            {
                self.last_suspect.set(bench.site.roles.get(column).map_or(0, |&role| bit(role)));
                return Ok(Some(bit(column)));
            }
        }
        Ok(None)
    }

    /// A rebuild from a wrong cell leaves two wrong columns, which can pass for a third. That is
    /// ruled out only if the rebuilt column is not what the rebuild would make of the others now.
    async fn could_stem_from_rebuild(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        blamed: u64,
    ) -> Outcome<bool> {
        bench.swap_wanted();
        let mut is_possible = Ok(false);
        for column in ones(bench.site.columns(bench.access.rebuilt_roles) & !blamed) {
            bench.want_columns(bit(column));
            let stored = self.hash_wanted(task, bench, Goal::Read).await;
            bench.findings.wrong = bit(column);
            let has_plan = bench.side.rebuild_plans.with(|plans| plans.is_some());
            let is_as_planned = has_plan && bench.erased_columns() == bit(column);
            let rebuilt = self.hash_wanted(task, bench, Goal::Rebuild).await;
            bench.findings.wrong = 0;
            is_possible = match (stored, rebuilt) {
                (Err(Fault::Failed), _) | (_, Err(Fault::Failed)) => Err(IoFailed),
                (Ok(stored), Ok(rebuilt)) => Ok(stored == rebuilt || !is_as_planned),
                _ => Ok(true),
            };
            if is_possible != Ok(false) {
                break;
            }
        }
        bench.swap_wanted();
        is_possible
    }

    async fn hash_wanted(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        goal: Goal,
    ) -> Result<u64, Fault> {
        self.fetch(task, bench, goal).await?;
        let pages = bench.wanted.iter().flat_map(|cell| bench.slots.of(cell));
        Ok(pages.fold(0, |hash, &page| self.host.hash(page, hash)))
    }

    /// Whether each data cell that the last comparison decoded is given by two equations that
    /// agree and name no other such cell. A crash may then have torn the rest of the stripe.
    pub(super) fn are_erasures_confirmed(&self, bench: &Bench) -> bool {
        let (code, erased) = (bench.code(), bench.decoder.lost());
        let holds = |parity: u16| {
            let mut difference = bench.slots.of(code.cells() + usize::from(parity)).iter();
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
}

/// Whether a write to one cell could have changed only cells that are erased, or that the members
/// of the `unsure` roles missed. The old stripe would then agree just as well.
fn could_hide_a_write(bench: &Bench, unsure: u64) -> bool {
    let (code, columns) = (bench.code(), bench.site.columns(unsure));
    let is_hidden = |&cell: &u16| {
        columns & bit(usize::from(cell) / code.rows()) != 0 || bench.decoder.lost().has(cell.into())
    };
    let mut data = code.data_cells(bench.side.layout.order).iter();
    data.any(|cell| is_hidden(cell) && code.parities_of(*cell).iter().all(is_hidden))
}
