// SPDX-License-Identifier: GPL-2.0
//! Makes a plane that is beyond repair whole again, when it must take a write or a resync.
//!
//! Its hopeless data becomes zeroes as far as parity is concerned, and is recorded as lost. A page
//! that merely fails to read is *excluded*: nothing is written to it, and should it ever read
//! again it is taken back into parity and is no longer lost.

use super::bench::Bench;
use super::fetch::{Fault, Goal};
use super::{Array, Outcome};
use crate::bits::bit;
use crate::format::Mark;
use crate::host::{DiskMask, Host, IoFailed, Level};
use crate::pages::ZERO;
use crate::plan::Basis;
use crate::sync::Task;
use core::ops::Range;

impl<H: Host> Array<H> {
    /// Whether a write of the wanted cells, which could not be planned, is worth a salvage. That
    /// gives up the hopeless cells that no member holds, so it takes more than a passing fault
    /// elsewhere in the stripe: a bad sector under the write, or a loss already on record.
    #[inline(never)]
    pub(super) fn is_worth_salvage(&self, bench: &Bench) -> bool {
        let code = bench.code();
        let is_damaged = |cell: usize| bench.bad.has(cell) || bench.holes.has(cell);
        let is_free =
            bench.hopeless.iter().all(|cell| code.is_parity(cell as u16) || bench.bad.has(cell));
        let is_over_damage = bench.wanted.iter().any(|cell| {
            is_damaged(cell)
                || code.parities_of(cell as u16).iter().any(|&at| is_damaged(at.into()))
        });
        let is_unlisted = |sectors: Range<u64>| {
            let is_listed = self.members.with(|members| {
                members.roster.lost.has(Mark::Unreadable, &sectors)
                    || members.roster.lost.meets(&sectors)
            });
            (!is_listed).then_some(()).ok_or(IoFailed)
        };
        is_free
            || is_over_damage
            || self.visit_sectors(bench, |cell| bench.wanted.has(cell), is_unlisted).is_err()
    }

    /// Salvages the one plane of `bench`, whose fetch ended in `fault`.
    pub(super) async fn salvage(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        fault: Fault,
    ) -> Outcome {
        self.fetch_the_rest(task, bench, fault).await?;
        if bench.findings.is_inconsistent {
            self.record_doubt(bench, "it was written while its members disagreed")?;
        }
        self.record_loss(bench)?;
        // Until the new parity is durable the page fits neither the old nor the new, and as a hole
        // it is not read.
        self.mark_cells(bench, Mark::Hole, &bench.hopeless)?;
        self.list_recomputed(bench);
        // This waits until the marks are recorded, so the zeroes are never served.
        self.store(task, bench, false).await?;
        self.close_holes(bench, |bench, cell| !bench.hopeless.has(cell));
        // A replacement gets what parity counts on, since exclusion ends with the old member.
        bench.wanted.copy_from(&bench.hopeless);
        self.write_zeroes(task, bench, bench.access.filling_disks()).await;
        self.mark_cells(bench, Mark::Excluded, &bench.hopeless)?;
        bench.hopeless.iter().try_for_each(|cell| self.unmark_cell(bench, Mark::Hole, cell))?;
        self.recorded(task).await
    }

    /// Plans to zero the hopeless data, which becomes the wanted cells, and fetches all other data.
    async fn fetch_the_rest(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        mut fault: Fault,
    ) -> Outcome {
        bench.partial.clear();
        loop {
            // What a doubted member holds, or a missing one held before a crash, may well be right.
            // That is the administrator's call.
            let is_open = bench.findings.wrong != 0 && !bench.findings.verdict.has_all_cells()
                || fault == Fault::Unsynced && self.hints.degraded.get() != 0;
            if fault == Fault::Failed || is_open {
                return Err(IoFailed);
            }
            bench.note_hopeless(fault);
            bench.wanted.copy_from(&bench.hopeless);
            let parities = bench.side.layout.code.parity_cells();
            parities.iter().for_each(|&cell| bench.wanted.remove(cell.into()));
            match self.fetch(task, bench, Goal::Write(Basis::Recompute)).await {
                Ok(()) => return Ok(()),
                Err(another) => fault = another,
            }
        }
    }

    /// Records the wanted cells as lost, and leaves in `bench.hopeless` those to exclude: pages
    /// that fail to read, and that hold a user's data which was not lost before.
    #[inline(never)]
    fn record_loss(&self, bench: &mut Bench) -> Outcome {
        bench.hopeless.clear();
        let mut lost_sectors = 0;
        for cell in bench.wanted.iter() {
            let mut may_return = false;
            let record = |sectors: Range<u64>| {
                may_return = !self.members.with(|members| members.roster.lost.meets(&sectors));
                lost_sectors += sectors.end - sectors.start;
                self.mark(Mark::Lost, &sectors)?;
                self.unmark(Mark::Unreadable, &sectors).or(Ok(()))
            };
            self.visit_sectors(bench, |other| other == cell, record)?;
            if may_return && bench.bad.has(cell) {
                bench.hopeless.insert(cell);
            }
        }
        if lost_sectors > 0 {
            let (kib, stripe) = (lost_sectors / 2, bench.site.stripe);
            self.host.log(
                Level::Warning,
                format_args!("{kib} KiB of stripe {stripe} are beyond repair; status lists where"),
            );
        }
        Ok(())
    }

    /// Computes the parity, and lists it with every erased cell that is not to be excluded.
    #[inline(never)]
    pub(super) fn list_recomputed(&self, bench: &mut Bench) {
        let cells = bench.code().cells();
        for cell in bench.wanted.iter() {
            bench.slots.of(cells + cell).iter().for_each(|&page| self.host.xor(&[page, 0]));
        }
        self.encode(bench, false);
        let Bench { puts, site, slots, planner, decoder, hopeless, excluded, .. } = bench;
        planner.program().writes().iter().for_each(|cell| slots.alias(cell, cells + cell));
        puts.clear();
        let changes = |&cell: &usize| {
            (planner.program().writes().has(cell) || decoder.lost().has(cell))
                && !hopeless.has(cell)
                && !excluded.has(cell)
        };
        (0..cells).filter(changes).for_each(|cell| Bench::put(puts, site, slots, cell, cell));
    }

    /// Zeroes the wanted cells on those of `disks` that hold them.
    async fn write_zeroes(&self, task: Task<'_, H>, bench: &mut Bench, disks: DiskMask) {
        bench.puts.clear();
        for cell in bench.wanted.iter() {
            let (role, row) = bench.site.spot(cell, bench.slots.planes.start);
            // The list has room for a whole stripe.
            let _ = bench.puts.add(role, row, core::iter::once(ZERO));
        }
        self.place(task, &bench.puts, &bench.access, disks).await;
        self.mark_recent(bench.site.first_row);
    }

    /// Ends the exclusion of the cells that a write is about to change. They are zeroed first, so
    /// that they agree with parity whenever a crash comes.
    pub(super) async fn include_wanted(&self, task: Task<'_, H>, bench: &mut Bench) -> Outcome {
        if !bench.wanted.meets(&bench.excluded) {
            return Ok(());
        }
        bench.swap_wanted();
        bench.wanted.clear();
        bench
            .other_wanted
            .iter()
            .filter(|&cell| bench.excluded.has(cell))
            .for_each(|cell| bench.wanted.insert(cell));
        self.write_zeroes(task, bench, DiskMask::MAX).await;
        let unmarked =
            bench.wanted.iter().try_for_each(|cell| self.unmark_cell(bench, Mark::Excluded, cell));
        bench.excluded.subtract(&bench.wanted);
        bench.swap_wanted();
        unmarked?;
        self.recorded(task).await
    }

    /// Takes back each excluded page of the stripe that can be read again.
    pub(super) async fn revive(&self, task: Task<'_, H>, bench: &mut Bench) -> Outcome {
        let planes = if self.read_only { 0 } else { bench.side.layout.element_pages };
        for plane in 0..planes {
            bench.slots.planes = plane..plane + 1;
            self.begin_planes(bench);
            if !bench.findings.is_marked {
                break;
            }
            let mut next = 0;
            while let Some(cell) =
                (next..bench.code().cells()).find(|&cell| bench.excluded.has(cell))
            {
                next = cell + 1;
                let outcome = self.revive_cell(task, bench, cell).await;
                self.release(bench);
                outcome?;
            }
        }
        Ok(())
    }

    async fn revive_cell(&self, task: Task<'_, H>, bench: &mut Bench, cell: usize) -> Outcome {
        // An earlier fetch may have turned to a replacement, which holds zeroes there.
        self.begin_planes(bench);
        self.refresh_access(&mut bench.access);
        let (role, row) = bench.site.spot(cell, bench.slots.planes.start);
        let at = self.frame.data_page() + row;
        let disk =
            bench.access.reader(role).filter(|_| bench.access.unverified_roles & bit(role) == 0);
        let Some(disk) = disk else { return Ok(()) };
        if !task.read(disk, at, task.scratch()).await {
            return Ok(());
        }
        bench.wanted.clear();
        bench.wanted.insert(cell);
        bench.partial.clear();
        if self.fetch_sound(task, bench, Goal::Write(Basis::Consistent)).await.is_err()
            // So does one that has become active meanwhile, which ends the exclusion.
            || !bench.excluded.has(cell)
            || !task.read(disk, at, bench.slots.of(bench.code().cells() + cell)).await
        {
            return Ok(());
        }
        self.include_wanted(task, bench).await?;
        self.encode(bench, false);
        self.store(task, bench, false).await?;
        self.close_holes(bench, |bench, cell| bench.planner.program().writes().has(cell));
        self.visit_sectors(
            bench,
            |other| other == cell,
            |sectors| self.unmark(Mark::Lost, &sectors),
        )?;
        let name = self.host.disk(disk).name;
        self.host.log(Level::Notice, format_args!("a lost page of {name} can be read again"));
        Ok(())
    }
}
