// SPDX-License-Identifier: GPL-2.0
//! Owns the job that fills members: by rebuild, by catching up, or by copying the member that they
//! replace. All three are the same read, which comes from the role's active member if it has one.

use super::worker::StripeOp;
use super::Jobs;
use crate::array::request::ControlGuard;
use crate::array::stripe::fill::Reads;
use crate::array::Outcome;
use crate::control::Keyword;
use crate::error::Result;
use crate::format::{JobKind, RebuildReads, SeatState};
use crate::host::Host;
use crate::ids::{DiskSet, SeatSet};
use crate::sync::Task;

/// The members that are furthest behind.
struct Laggards {
    seats: SeatSet,
    /// Their devices: those that need every stripe, and all.
    empty: DiskSet,
    disks: DiskSet,
    /// From where they are to where the next member is.
    span: core::ops::Range<u32>,
}

impl<H: Host> Jobs<H> {
    pub async fn fill_step(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        budget_pages: u64,
        kind: JobKind,
        rotational: bool,
    ) -> Result<u64> {
        let Some(Laggards { seats, empty, disks, span }) = self.laggards() else { return Ok(0) };
        let reads = self.choose_reads(kind, rotational);
        if reads == Reads::Fewest {
            // Without memory for the plans, the usual decoders serve.
            self.view().sides().for_each(|side| drop(side.plan_rebuilds()));
            let is_verified = self.has_sums() && !self.cached.is_adding_sums();
            if !is_verified && self.members.with(|members| members.rebuilt_seats() & seats != seats)
            {
                self.change(|members| members.note_unverified_rebuild(seats));
            }
        }
        let (reached, is_over) = self.assign_sweep(span, budget_pages, |pages| {
            Some(if self.has_region(&self.maps.changed, pages) { disks } else { empty })
                .filter(|&disks| disks.any())
        });
        let result = self.dispatch(task, StripeOp::Fill(reads)).await?;
        self.progress.set_filled(seats, reached);
        if is_over {
            self.activate_filled(task, control, seats, kind).await?;
        }
        Ok(result.traffic_pages)
    }

    fn choose_reads(&self, kind: JobKind, rotational: bool) -> Reads {
        let (setting, margin) = self
            .members
            .with(|members| (members.roster().settings.rebuild_reads, members.margin()));
        let fewest = match setting {
            RebuildReads::Auto => !rotational,
            setting => setting == RebuildReads::Fewest,
        };
        match kind {
            _ if margin > Some(0) && self.outstanding_mismatches() > 0 => Reads::Verified,
            JobKind::Rebuild if fewest => Reads::Fewest,
            JobKind::Rebuild if margin > Some(0) => Reads::Verified,
            _ => Reads::Plain,
        }
    }

    /// A member that joins late starts alone, and the others go on with it once it has reached them.
    fn laggards(&self) -> Option<Laggards> {
        let filling = self.members.with(|members| members.seats_where(SeatState::is_filling));
        let cursors = filling.iter().map(|seat| self.progress.filled(seat));
        let start = cursors.clone().min()?;
        let end = cursors.filter(|&cursor| cursor > start).min().unwrap_or(u32::MAX);
        let seats: SeatSet =
            filling.iter().filter(|&seat| self.progress.filled(seat) == start).collect();
        Some(self.members.with(|members| {
            let seats = seats & members.seats_where(SeatState::is_filling);
            let empty = seats & members.seats_where(|state| state == SeatState::Rebuilding);
            Laggards {
                seats,
                empty: members.disks_of(empty),
                disks: members.disks_of(seats),
                span: start..end,
            }
        }))
    }

    /// The commit flushes the members first, so one that is recorded as active is whole.
    async fn activate_filled(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        seats: SeatSet,
        kind: JobKind,
    ) -> Outcome {
        // A member that fails this flush must not have taken the place of the one that it replaces.
        self.checkpoint(task).await?;
        let disks = self.change(|members| members.activate_filled(seats, kind));
        self.publish_roles(control);
        self.wait_committed(task).await?;
        for disk in disks.iter() {
            self.notice(format_args!("{} done: {} is active", kind.word(), self.disk_name(disk)));
        }
        let writer = self.lock_writer(task).await;
        if self.members.with(|members| members.is_whole()) {
            self.maps.changed.clear();
            self.schedule_checkpoint();
        }
        drop(writer);
        self.release_leavers(task, control, DiskSet::ALL).await
    }
}
