// SPDX-License-Identifier: GPL-2.0
//! Scrubs one stripe: checks it, repairs it as far as the scrub may, and says what it found.

use super::context::StripeContext;
use super::fetch::FetchGoal;
use super::findings::Verdict;
use super::mend::Remedy;
use super::touch::Content;
use super::Stripes;
use crate::array::state::members::jobs::ScrubDepth;
use crate::array::Outcome;
use crate::format::ScrubTally;
use crate::host::{Host, PAGE_SECTORS};
use crate::ids::{ColumnSet, SeatSet, Set};
use crate::pages::ZERO;
use crate::plan::Basis;
use crate::sync::Task;

impl<H: Host> Stripes<H> {
    pub async fn scrub_stripe(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        depth: ScrubDepth,
    ) -> Outcome<ScrubTally> {
        self.revive(task, context).await?;
        let remedy = if depth == ScrubDepth::Check { Remedy::HolesOnly } else { Remedy::Sure };
        let (mut is_wrong, mut is_repaired, mut is_explained, mut columns) =
            (false, true, true, Set::EMPTY);
        context.rewind();
        while context.select_next() {
            self.begin_planes(context);
            let verdict = self.mend(task, context, remedy).await?;
            if verdict == Verdict::Agrees && context.bad.is_empty() {
                continue;
            }
            is_wrong = true;
            columns |= context.columns_of(&context.bad);
            match verdict {
                Verdict::Agrees | Verdict::Wrong(_) => {
                    columns |= context.findings.wrong;
                    is_repaired &= depth != ScrubDepth::Check && context.findings.is_rewritten;
                }
                Verdict::Unexplained
                    if depth == ScrubDepth::Recompute && self.recompute(task, context).await? => {}
                Verdict::Unexplained | Verdict::Undecodable => {
                    (is_repaired, is_explained) = (false, false);
                    self.report_unexplained(context)?;
                }
            }
        }
        if depth == ScrubDepth::Recompute && is_repaired {
            self.clear_unreached(task, context).await?;
        }
        // A stripe counts once, however many of its planes are wrong.
        Ok(ScrubTally {
            mismatches: is_wrong.into(),
            repaired: (is_wrong && is_repaired).into(),
            unexplained: (!is_explained).into(),
            suspects: self.seats_of(context, columns).bits(),
        })
    }

    #[inline(never)]
    fn report_unexplained(&self, context: &mut StripeContext) -> Outcome {
        if context.findings.verdict == Verdict::Unexplained {
            let (stripe, layout) = (context.site.stripe, &context.side.layout);
            let first = (0..layout.stripe_data_pages()).find_map(|at| layout.address(stripe, at));
            let sector = first.unwrap_or(0) * PAGE_SECTORS;
            self.detail(format_args!("no member explains the mismatch in stripe {stripe}, from sector {sector} of the array"),
            );
            if context.access.is_adding_sums {
                self.record_doubt(context, "its checksums were made while its members disagreed")?;
            }
            // Reads decode a missing member without a check, so its cells do not fail.
            context.erased.clear();
            context.site.add_cells(
                context.site.columns(!context.access.readable_roles),
                &mut context.erased,
            );
            context.hopeless.subtract(&context.erased);
        }
        self.record_unreadable(context).map(drop)
    }

    /// Takes the data as the members hold it, and makes the parity agree. Tells whether it could.
    async fn recompute(&self, task: Task<'_, H>, context: &mut StripeContext) -> Outcome<bool> {
        context.findings.overrule();
        context.want_nothing();
        if self.fetch(task, context, FetchGoal::Write(Basis::Recompute)).await.is_err() {
            return Ok(false);
        }
        context.hopeless.clear();
        self.list_recomputed(context);
        self.write_protected(task, context, false).await?;
        self.close_holes(context, |_, _| true);
        self.forget_recovered(context).map(|()| true)
    }

    fn seats_of(&self, context: &StripeContext, columns: ColumnSet) -> SeatSet {
        let disks = columns.iter().filter_map(|column| context.reader_of(column));
        self.members.with(|members| {
            disks.filter_map(|disk| members.find(disk)).map(|member| member.id).collect()
        })
    }

    /// Growth counts on zeroes in the data pages that no address reaches. Damage that was sealed
    /// in there can be put right by no user's write.
    async fn clear_unreached(&self, task: Task<'_, H>, context: &mut StripeContext) -> Outcome {
        let (layout, stripe) = (&context.side.layout, context.site.stripe);
        let unreached =
            (0..layout.data_pages(stripe)).filter(|&at| layout.address(stripe, at).is_none());
        unreached.for_each(|position| context.touched.insert(position as usize));
        let mut is_clear = true;
        context.rewind();
        while is_clear && context.select_touched(context.buffers.planes.end) {
            if !context.wanted.is_empty()
                && self.fetch_sound(task, context, FetchGoal::Read).await.is_ok()
            {
                let mut pages = context.wanted.iter().flat_map(|cell| context.buffers.of(cell));
                is_clear = pages.all(|&page| self.host.is_zero(page));
            }
        }
        if is_clear {
            return Ok(());
        }
        context.whole.copy_from(&context.touched);
        let zeroes = |context: &mut StripeContext| {
            context.copy_touched(&self.host, Content::New, |_| Some(ZERO))
        };
        self.write_touched(task, context, false, zeroes).await
    }
}
