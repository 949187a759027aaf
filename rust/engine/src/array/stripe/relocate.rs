// SPDX-License-Identifier: GPL-2.0
//! Reads the stripes that a reshape is about to overwrite. What cannot be had then would be gone for
//! good, so the reshape waits for it instead.

use super::context::StripeContext;
use super::fetch::{Fault, FetchGoal};
use super::findings::Verdict;
use super::mend::Remedy;
use super::touch::Content;
use super::Stripes;
use crate::array::state::view::LayoutState;
use crate::array::Outcome;
use crate::host::{Host, IoFailed, PageId};
use crate::ids::Set;
use crate::reshape::Term;
use crate::sync::Task;
use core::ops::Range;

impl<H: Host> Stripes<H> {
    /// Fetches the wanted cells for a reshape, which will overwrite them. So where users' data
    /// cannot be had, it records that and waits for it to come back or be overwritten.
    pub(super) async fn fetch_to_move(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        verifies: bool,
    ) -> Outcome {
        let mut is_salvaged = false;
        loop {
            let mut fetched = match verifies {
                true => self.fetch_verified(task, context, FetchGoal::Read, Remedy::Likely).await,
                false => self.fetch_sound(task, context, FetchGoal::Read).await,
            };
            if context.findings.verdict == Verdict::Unexplained {
                self.record_doubt(context, "it was moved while its members disagreed")?;
                if context.findings.wrong.is_empty()
                    && context.bad.is_empty()
                    && context.holes.is_empty()
                {
                    // Users' reads decode a missing member from these just the same.
                    context.findings.is_inconsistent = false;
                    fetched = self.fetch(task, context, FetchGoal::Read).await;
                }
            }
            let fault = match fetched {
                Ok(()) if !context.wanted.meets(&context.excluded) => return Ok(()),
                Ok(()) => break,
                Err(Fault::Failed) => return Err(IoFailed),
                Err(fault) => fault,
            };
            context.note_hopeless(fault);
            if self.record_unreadable(context)? || core::mem::replace(&mut is_salvaged, true) {
                break;
            }
            context.kept_wanted.copy_from(&context.wanted);
            self.salvage(task, context, fault).await?;
            context.wanted.copy_from(&context.kept_wanted);
        }
        self.hold_job("some data cannot be read; it goes on once that is back or the lost ranges are overwritten");
        Err(IoFailed)
    }

    /// Marks are by member page, so `stripes` must have none when their cells move.
    pub async fn clear_marks(
        &self,
        task: Task<'_, H>,
        old: &LayoutState,
        stripes: Range<u32>,
    ) -> Outcome {
        for stripe in stripes.filter(|&stripe| self.is_marked(old, stripe)) {
            if !old.is_written(stripe) {
                self.forget_marks(task, old, stripe..stripe + 1).await?;
                continue;
            }
            let mut guard = self.lock_stripe(task, stripe).await?;
            let context = guard.context(old.layout.side(), stripe)?;
            self.revive(task, context).await?;
            context.rewind();
            while context.select_next() {
                context.want_columns(context.site.columns(Set::ALL));
                let outcome = self.fetch_to_move(task, context, true).await;
                self.release(context);
                outcome?;
            }
            // What is left are holes of a missing member. Should it return, it must catch up here.
            self.mark_recent(context.site.first_page);
            self.forget_marks(task, old, stripe..stripe + 1).await?;
        }
        Ok(())
    }

    /// Fetches the touched pages, and copies each to `memory` of its position. With `verifies`, all of
    /// the stripe is read and checked.
    pub async fn gather_touched(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        verifies: bool,
        memory: impl Fn(u32) -> Option<PageId>,
    ) -> Outcome {
        if self.is_marked(&context.side, context.site.stripe) {
            self.revive(task, context).await?;
        }
        context.rewind();
        while context.select_touched(context.buffers.planes.end) {
            if verifies || !context.wanted.is_empty() {
                self.fetch_to_move(task, context, verifies).await?;
                context.copy_touched(&self.host, Content::Old, &memory);
            }
        }
        Ok(())
    }

    /// XORs the cell of each of `terms` into its output, which it names by the first page. `fetched`
    /// is shown the planes while they are in memory.
    pub(super) async fn add_terms(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        terms: &[Term],
        fetched: impl Fn(&StripeContext),
    ) -> Outcome {
        context.rewind();
        while context.select_next() {
            context.wanted.clear();
            terms.iter().for_each(|term| context.wanted.insert(term.cell.into()));
            let outcome = self.fetch_to_move(task, context, false).await;
            if outcome.is_ok() {
                self.accumulate(context, terms);
                fetched(context);
            }
            self.release(context);
            outcome?;
        }
        Ok(())
    }

    fn accumulate(&self, context: &mut StripeContext, terms: &[Term]) {
        for term in terms {
            let first = term.output;
            for (index, plane) in context.buffers.planes.clone().enumerate() {
                let page = context.buffers.page(term.cell.into(), index);
                context.xors.add(&self.host, first + plane, [first + plane, page].into_iter());
            }
        }
        context.xors.run(&self.host);
    }
}
