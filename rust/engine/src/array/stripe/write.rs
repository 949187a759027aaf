// SPDX-License-Identifier: GPL-2.0
//! Owns the order of a write to one stripe: fetch, take the new data, encode, protect against a
//! crash, write in place.

use super::context::StripeContext;
use super::fetch::FetchGoal;
use super::mend::Remedy;
use super::Stripes;
use crate::array::metadata::intent::WriteMode;
use crate::array::Outcome;
use crate::host::{Host, IoFailed};
use crate::ids::DiskSet;
use crate::pages::ZERO;
use crate::plan::Basis;
use crate::sync::Task;

impl<H: Host> Stripes<H> {
    /// Writes the touched pages, which `copy_in` puts in their new buffers. A `fresh` stripe counts as
    /// zero and is written whole; as nothing vouches for it yet, that needs no journal.
    pub async fn write_touched(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        fresh: bool,
        copy_in: impl Fn(&mut StripeContext),
    ) -> Outcome {
        if fresh {
            self.forget_marks(task, &context.side, context.site.stripe..context.site.stripe + 1)
                .await?;
        }
        if context.layout().is_tiered() {
            apart!(self.open_touched(task, context, fresh))?;
        }
        context.rewind();
        while context.select_touched(context.buffers.planes.end) {
            if fresh || !context.wanted.is_empty() {
                let outcome = self.write_planes(task, context, fresh, &copy_in).await;
                self.release(context);
                outcome?;
            }
        }
        if fresh {
            self.set_tiers(&context.side.written, context.site.stripe, context.touched_tiers());
        }
        Ok(())
    }

    async fn write_planes(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        fresh: bool,
        copy_in: &impl Fn(&mut StripeContext),
    ) -> Outcome {
        if fresh {
            context.forget_findings();
            self.fetch(task, context, FetchGoal::Write(Basis::Zero)).await?;
        } else {
            self.fetch_for_write(task, context).await?;
        }
        self.prepare_partial(context, fresh);
        copy_in(context);
        self.encode(context, fresh);
        self.write_protected(task, context, fresh).await?;
        if context.findings.is_marked {
            self.close_holes(context, |context, cell| context.planner.program().writes().has(cell));
            // What was written may be all that the other holes lacked.
            self.begin_planes(context);
            self.mend(task, context, Remedy::Sure).await?;
        }
        Ok(())
    }

    async fn fetch_for_write(&self, task: Task<'_, H>, context: &mut StripeContext) -> Outcome {
        let mut is_salvaged = false;
        while let Err(fault) =
            self.fetch_sound(task, context, FetchGoal::Write(Basis::Consistent)).await
        {
            if core::mem::replace(&mut is_salvaged, true) || !self.is_worth_salvage(context) {
                return Err(IoFailed);
            }
            let is_borrowing = context.set_borrowing(false);
            self.salvage(task, context, fault).await?;
            context.set_borrowing(is_borrowing);
            context.select_touched(context.buffers.planes.start);
        }
        if context.findings.is_marked {
            self.include_wanted(task, context).await?;
        }
        Ok(())
    }

    fn prepare_partial(&self, context: &mut StripeContext, fresh: bool) {
        let cells = context.code().cells();
        for cell in context.partial.iter() {
            for (index, &new) in context.buffers.of(cells + cell).iter().enumerate() {
                let old = (!fresh).then(|| context.buffers.page(cell, index));
                context.xors.add(&self.host, new, old.into_iter());
            }
        }
        context.xors.run(&self.host);
    }

    /// Computes the parity, and lists what to write.
    pub(super) fn encode(&self, context: &mut StripeContext, fresh: bool) {
        let StripeContext { io_list, site, buffers, planner, xors, side, blank, .. } = context;
        let (program, cells) = (planner.program(), side.layout.code.cells());
        xors.run_steps_for_disk(&self.host, program.encode(), buffers);
        io_list.clear();
        if !fresh {
            return program
                .writes()
                .iter()
                .for_each(|cell| StripeContext::put(io_list, site, buffers, cell, cells + cell));
        }
        for cell in (0..cells).filter(|&cell| !blank.has(cell)) {
            if program.writes().has(cell) {
                StripeContext::put(io_list, site, buffers, cell, cells + cell);
            } else {
                let (role, member_page) = site.spot(cell, buffers.planes.start);
                io_list.add(role, member_page, buffers.planes.clone().map(|_| ZERO));
            }
        }
    }

    /// Writes `context.io_list` so that a crash cannot leave the stripe's parity wrong unnoticed.
    pub(super) async fn write_protected(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        fresh: bool,
    ) -> Outcome {
        let member_page = context.site.first_page;
        invariant!(
            &self.host,
            fresh || context.is_written(),
            "only a written stripe is overwritten"
        );
        let mode = self.begin_write(task, (!fresh).then_some(member_page)).await?;
        let is_journaled = !fresh && matches!(mode, WriteMode::Journaled);
        let journaled = if is_journaled {
            let is_whole = self.budget.is_rotational && context.lists_whole_stripe();
            self.note_checksums(&mut context.io_list);
            self.join_batch(task, &context.io_list, &context.access, 0, is_whole).await
        } else {
            Ok(())
        };
        let placed = journaled.is_ok()
            && self.write_in_place(task, &context.io_list, &context.access, DiskSet::ALL).await;
        context.io_list.forget_checksums();
        if journaled.is_ok() && self.has_sums() && !context.absent.is_empty() {
            apart!(self.forget_unstored(task, context));
        }
        context.traffic_pages += (context.io_list.page_count() as u64) << u8::from(is_journaled);
        self.mark_recent(member_page);
        match mode {
            WriteMode::Unjournaled(period) => self.end_unjournaled(period),
            WriteMode::Journaled if is_journaled => self.journal.apply(task),
            WriteMode::Journaled => {}
        }
        journaled?;
        if !placed {
            self.wait_committed(task).await?;
        }
        Ok(())
    }
}
