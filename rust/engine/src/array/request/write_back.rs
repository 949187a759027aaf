// SPDX-License-Identifier: GPL-2.0
//! Owns what a lane does with one stripe's part of the closed generation. The cache's pages serve as
//! the stripe's new cells, so the data is not copied again.

use super::Requests;
use crate::array::cache::{copy_page, CachedPage};
use crate::array::stripe::context::StripeContext;
use crate::array::stripe::lock::{Lane, StripeGuard, WriteBack};
use crate::array::Outcome;
use crate::format::Mark;
use crate::host::{Host, PAGE_SECTORS};
use crate::sync::{Monitor, Task};
use core::ops::Range;

fn sectors_of(pages: &Range<u64>) -> Range<u64> {
    pages.start * PAGE_SECTORS..pages.end * PAGE_SECTORS
}

impl<H: Host> Requests<H> {
    /// Does `work`, the first that `lane` has, unless its stripe is being discarded.
    pub(super) async fn write_back(
        &self,
        task: Task<'_, H>,
        lane: &Monitor<Lane<H>>,
        mut guard: StripeGuard<'_, H>,
        work: WriteBack,
    ) {
        match guard.context(work.side, work.stripe) {
            Ok(context) if !context.is_written() && self.is_being_discarded(work.stripe) => {
                drop(guard);
                return self.wait_for_discard(task, work.stripe).await;
            }
            Ok(context) => self.store_or_give_up(task, context, work.pages.clone()).await,
            Err(_) => self.give_up(&work.pages),
        }
        if lane.with(Lane::pop_write_back) {
            self.journal.gathering.forget(&self.host);
        }
        drop(guard);
        self.end_write_back(&work);
    }

    /// If `pages` fail together they are tried one by one, so that only what must be lost is.
    async fn store_or_give_up(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        all: Range<u64>,
    ) {
        let (mut pages, mut next) = (all.clone(), None);
        loop {
            match (apart!(self.store_cached(task, context, pages.clone())), next) {
                (Ok(()), None) => return,
                (Ok(()), Some(_)) => {}
                (Err(_), _) if self.cached.has_failed() => {
                    self.losses.add(1);
                    return;
                }
                (Err(_), None) => next = Some(all.start),
                (Err(_), Some(_)) => self.give_up(&pages),
            }
            let rest = sectors_of(&(next.unwrap_or(all.end)..all.end));
            let Some(run) = self.cache.first_closed(rest) else { return };
            pages = run.start / PAGE_SECTORS..run.start / PAGE_SECTORS + 1;
            next = Some(pages.end);
        }
    }

    async fn store_cached(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        pages: Range<u64>,
    ) -> Outcome {
        context.untouch();
        self.visit_positions(context, &pages, |context, position, page| {
            context.touch_page(position, page.sectors == u8::MAX)
        });
        let fill = |context: &mut StripeContext| {
            self.visit_positions(context, &pages, |context, position, page| {
                if let Some(own) = context.offer_page(position, page.memory) {
                    copy_page(&self.host, own, page.memory, page.sectors);
                }
            })
        };
        let fresh = !context.is_written();
        context.set_borrowing(true);
        let written = apart!(self.write_touched(task, context, fresh, fill));
        context.set_borrowing(false);
        written?;
        let mut rest = sectors_of(&pages);
        while let Some(run) =
            self.cached.has_marks().then(|| self.cache.first_closed(rest.clone())).flatten()
        {
            rest.start = run.end;
            self.heal(task, run).await?;
        }
        Ok(())
    }

    /// Shows `visit` what the closed generation has of `pages`, each with its position in the stripe.
    #[inline]
    fn visit_positions(
        &self,
        context: &mut StripeContext,
        pages: &Range<u64>,
        visit: impl Fn(&mut StripeContext, u32, CachedPage),
    ) {
        let mut first = pages.start;
        while first < pages.end {
            let place = context.layout().locate(first);
            let place = place.filter(|place| place.stripe == context.stripe());
            invariant!(&self.host, place.is_some(), "a write-back stays in its stripe");
            let Some(place) = place else { return };
            let end = pages.end.min(first + u64::from(place.pages));
            self.cache.visit_closed(first..end, |page| {
                visit(context, place.position + (page.address - first) as u32, page)
            });
            first = end;
        }
    }

    /// Notes that `pages` keep their old content, although writes to them have ended.
    #[cold]
    fn give_up(&self, pages: &Range<u64>) {
        let sectors = sectors_of(pages);
        self.losses.add(1);
        self.detail(format_args!("lost a write to sectors {} to {}", sectors.start, sectors.end));
        if self.members.with(|members| members.roster().has_flush_log) {
            // A flush may have vouched for it already. If the list is full, later ones still fail.
            let _ = self.mark(Mark::Doubtful, &sectors);
        }
    }
}
