// SPDX-License-Identifier: GPL-2.0
//! Makes a plane that is beyond repair whole again, when it must take a write or a resync.
//!
//! Its hopeless data becomes zeroes as far as parity is concerned, and is recorded as lost. A page
//! that merely fails to read is *excluded*: nothing is written to it, and should it ever read
//! again it is taken back into parity and is no longer lost.

use super::context::StripeContext;
use super::fetch::{Fault, FetchGoal};
use super::Stripes;
use crate::array::Outcome;
use crate::format::Mark;
use crate::host::{Host, IoFailed};
use crate::ids::DiskSet;
use crate::pages::ZERO;
use crate::plan::Basis;
use crate::sync::Task;
use core::ops::Range;

impl<H: Host> Stripes<H> {
    /// Whether a write of the wanted cells, which could not be planned, is worth a salvage. That
    /// gives up the hopeless cells that no member holds, so it takes more than a passing fault
    /// elsewhere in the stripe: a bad sector under the write, or a loss already on record.
    #[inline(never)]
    pub(super) fn is_worth_salvage(&self, context: &StripeContext) -> bool {
        let code = context.code();
        let is_damaged = |cell: usize| context.bad.has(cell) || context.holes.has(cell);
        let is_free = context
            .hopeless
            .iter()
            .all(|cell| code.is_parity(cell as u16) || context.bad.has(cell));
        let is_over_damage = context.wanted.iter().any(|cell| {
            is_damaged(cell)
                || code.parities_of(cell as u16).iter().any(|&at| is_damaged(at.into()))
        });
        let is_unlisted =
            |sectors: Range<u64>| (!self.is_listed_as_lost(&sectors)).then_some(()).ok_or(IoFailed);
        // A page that only lacks its sum may well be right.
        (is_free || is_over_damage) && !context.findings.refuses_unknown
            || self.visit_sectors(context, |cell| context.wanted.has(cell), is_unlisted).is_err()
    }

    /// Salvages the one plane of `context`, whose fetch ended in `fault`.
    pub(super) async fn salvage(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        fault: Fault,
    ) -> Outcome {
        self.fetch_the_rest(task, context, fault).await?;
        if context.findings.is_inconsistent {
            self.record_doubt(context, "it was written while its members disagreed")?;
        }
        self.record_loss(context)?;
        // Until the new parity is durable the page fits neither the old nor the new, and as a hole
        // it is not read.
        self.mark_cells(context, Mark::Hole, &context.hopeless)?;
        self.list_recomputed(context);
        // This waits until the marks are recorded, so the zeroes are never served.
        self.write_protected(task, context, false).await?;
        self.close_holes(context, |context, cell| !context.hopeless.has(cell));
        // A replacement gets what parity counts on, since exclusion ends with the old member.
        context.wanted.copy_from(&context.hopeless);
        self.write_zeroes(task, context, context.access.filling_disks()).await;
        self.mark_cells(context, Mark::Excluded, &context.hopeless)?;
        context.hopeless.iter().try_for_each(|cell| self.unmark_cell(context, Mark::Hole, cell))?;
        self.wait_committed(task).await
    }

    /// Plans to zero the hopeless data, which becomes the wanted cells, and fetches all other data.
    async fn fetch_the_rest(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        mut fault: Fault,
    ) -> Outcome {
        context.partial.clear();
        loop {
            // What a doubted member holds, or a missing one held before a crash, may well be right.
            // That is the administrator's call.
            let is_open = context.findings.wrong.any() && !context.findings.verdict.has_all_cells()
                || fault == Fault::Unsynced && self.cached.is_degraded();
            if fault == Fault::Failed || is_open {
                return Err(IoFailed);
            }
            context.note_hopeless(fault);
            context.wanted.copy_from(&context.hopeless);
            let parities = context.side.layout.code.parity_cells();
            parities.iter().for_each(|&cell| context.wanted.remove(cell.into()));
            match self.fetch(task, context, FetchGoal::Write(Basis::Recompute)).await {
                Ok(()) => return Ok(()),
                Err(another) => fault = another,
            }
        }
    }

    /// Records the wanted cells as lost, and leaves in `context.hopeless` those to exclude: pages
    /// that fail to read, and that hold a user's data which was not lost before.
    #[inline(never)]
    fn record_loss(&self, context: &mut StripeContext) -> Outcome {
        context.hopeless.clear();
        let mut lost_sectors = 0;
        for cell in context.wanted.iter() {
            let mut may_return = false;
            let record = |sectors: Range<u64>| {
                may_return = !self.has_mark(Mark::Lost, &sectors);
                lost_sectors += sectors.end - sectors.start;
                self.mark(Mark::Lost, &sectors)?;
                self.forget_unreadable(&sectors);
                Ok(())
            };
            self.visit_sectors(context, |other| other == cell, record)?;
            if may_return && context.bad.has(cell) {
                context.hopeless.insert(cell);
            }
        }
        if lost_sectors > 0 {
            let (kib, stripe) = (lost_sectors / 2, context.site.stripe);
            self.warn(format_args!(
                "{kib} KiB of stripe {stripe} are beyond repair; status lists where"
            ));
        }
        Ok(())
    }

    /// Computes the parity, and lists it with every erased cell that is not to be excluded.
    #[inline(never)]
    pub(super) fn list_recomputed(&self, context: &mut StripeContext) {
        let cells = context.code().cells();
        for cell in context.wanted.iter() {
            context.buffers.of(cells + cell).iter().for_each(|&page| self.host.xor(&[page, 0]));
        }
        self.encode(context, false);
        let StripeContext { io_list, site, buffers, planner, decoder, hopeless, excluded, .. } =
            context;
        planner.program().writes().iter().for_each(|cell| buffers.alias(cell, cells + cell));
        io_list.clear();
        let changes = |&cell: &usize| {
            (planner.program().writes().has(cell) || decoder.lost().has(cell))
                && !hopeless.has(cell)
                && !excluded.has(cell)
        };
        (0..cells)
            .filter(changes)
            .for_each(|cell| StripeContext::put(io_list, site, buffers, cell, cell));
    }

    /// Zeroes the wanted cells on those of `disks` that hold them.
    async fn write_zeroes(&self, task: Task<'_, H>, context: &mut StripeContext, disks: DiskSet) {
        context.io_list.clear();
        for cell in context.wanted.iter() {
            let (role, member_page) = context.site.spot(cell, context.buffers.planes.start);
            context.io_list.add(role, member_page, core::iter::once(ZERO));
        }
        self.write_in_place(task, &context.io_list, &context.access, disks).await;
        self.mark_recent(context.site.first_page);
    }

    /// Ends the exclusion of the cells that a write is about to change. They are zeroed first, so
    /// that they agree with parity whenever a crash comes.
    pub(super) async fn include_wanted(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
    ) -> Outcome {
        if !context.wanted.meets(&context.excluded) {
            return Ok(());
        }
        context.swap_wanted();
        context.wanted.clear();
        context
            .other_wanted
            .iter()
            .filter(|&cell| context.excluded.has(cell))
            .for_each(|cell| context.wanted.insert(cell));
        let unmarked = self.end_exclusion(task, context).await;
        context.excluded.subtract(&context.wanted);
        context.swap_wanted();
        unmarked?;
        self.wait_committed(task).await
    }

    async fn end_exclusion(&self, task: Task<'_, H>, context: &mut StripeContext) -> Outcome {
        // Else a crash would leave zeroes that pass for the page's content come back.
        self.mark_cells(context, Mark::Hole, &context.wanted)?;
        self.wait_committed(task).await?;
        self.write_zeroes(task, context, DiskSet::ALL).await;
        context.wanted.iter().try_for_each(|cell| {
            self.unmark_cell(context, Mark::Excluded, cell)?;
            self.unmark_cell(context, Mark::Hole, cell)
        })
    }

    /// Takes back each excluded page of the stripe that can be read again.
    pub async fn revive(&self, task: Task<'_, H>, context: &mut StripeContext) -> Outcome {
        let planes = if self.read_only { 0 } else { context.side.layout.element_pages };
        for plane in 0..planes {
            context.select_plane(plane);
            self.begin_planes(context);
            if !context.findings.is_marked {
                break;
            }
            let mut next = 0;
            while let Some(cell) =
                (next..context.code().cells()).find(|&cell| context.excluded.has(cell))
            {
                next = cell + 1;
                let outcome = apart!(self.revive_cell(task, context, cell));
                self.release(context);
                outcome?;
            }
        }
        Ok(())
    }

    async fn revive_cell(
        &self,
        task: Task<'_, H>,
        context: &mut StripeContext,
        cell: usize,
    ) -> Outcome {
        // An earlier fetch may have turned to a replacement, which holds zeroes there.
        self.begin_planes(context);
        self.refresh_access(&mut context.access);
        let (role, member_page) = context.site.spot(cell, context.buffers.planes.start);
        let at = self.frame.data_page() + member_page;
        let disk =
            context.access.reader(role).filter(|_| !context.access.unverified_roles.has(role));
        let Some(disk) = disk else { return Ok(()) };
        if self.is_cell_marked(context, Mark::Hole, cell)
            || !task.read(disk, at, task.scratch()).await
        {
            return Ok(());
        }
        context.wanted.clear();
        context.wanted.insert(cell);
        context.partial.clear();
        // A replacement that has become active meanwhile has ended the exclusion.
        if self.fetch_sound(task, context, FetchGoal::Write(Basis::Consistent)).await.is_err()
            || !context.excluded.has(cell)
            || !task.read(disk, at, context.buffers.of(context.code().cells() + cell)).await
        {
            return Ok(());
        }
        let page = context.buffers.of(context.code().cells() + cell);
        if !self
            .is_as_written(task, (role, member_page), page, !context.access.is_adding_sums)
            .await
        {
            return Ok(());
        }
        self.include_wanted(task, context).await?;
        self.encode(context, false);
        self.write_protected(task, context, false).await?;
        self.close_holes(context, |context, cell| context.planner.program().writes().has(cell));
        self.visit_sectors(
            context,
            |other| other == cell,
            |sectors| self.unmark(Mark::Lost, &sectors),
        )?;
        let name = self.disk_name(disk);
        self.notice(format_args!("a lost page of {name} can be read again"));
        Ok(())
    }
}
