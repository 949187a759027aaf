//! Fills members: by rebuild, by catching up, or by copying the member that they replace. All
//! three are the same read, which comes from the role's active member if it has one.

use super::super::bench::Bench;
use super::super::fetch::{Fault, Goal};
use super::super::members::Members;
use super::super::mend::Remedy;
use super::super::view::Side;
use super::super::{Array, Outcome};
use super::crew::Chore;
use crate::bits::{bit, ones};
use crate::control::Keyword;
use crate::error::Result;
use crate::format::{role_pages, JobEnd, JobKind, Mark, RebuildReads, SeatState};
use crate::host::{DiskId, DiskMask, Host, IoFailed, Level};
use crate::list;
use crate::plan::Decoder;
use crate::sync::Task;
use ecraid_base::Shared;

/// What is read to fill a member.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reads {
    /// The member that it replaces, or the whole strips that decoding needs.
    Plain,
    /// The fewest cells.
    Fewest,
    /// Every member, so that the parity to spare checks the result.
    Verified,
}

/// The members that are furthest behind.
struct Laggards {
    seats: u64,
    /// Their devices: those that need every stripe, and all.
    empty: DiskMask,
    disks: DiskMask,
    /// From where they are to where the next member is.
    span: core::ops::Range<u32>,
}

impl<H: Host> Array<H> {
    pub(super) async fn fill_step(
        &self,
        task: Task<'_, H>,
        budget_pages: u64,
        kind: JobKind,
        rotational: bool,
    ) -> Result<u64> {
        let Some(Laggards { seats, empty, disks, span }) = self.laggards() else { return Ok(0) };
        let reads = self.choose_reads(kind, rotational);
        if reads == Reads::Fewest {
            // Without memory for the plans, the usual decoders serve.
            self.view().sides().for_each(|side| drop(plan_rebuild(side)));
            if self.members.with(|members| members.roster.trust.rebuilt & seats != seats) {
                self.change(|members| members.roster.trust.rebuilt |= seats);
            }
        }
        let (reached, is_over) = self.assign_sweep(span, budget_pages, |rows| {
            Some(if self.has_region(&self.maps.changed, rows) { disks } else { empty })
                .filter(|&disks| disks != 0)
        });
        let result = self.dispatch(task, Chore::Fill(reads)).await?;
        self.progress.with(|progress| {
            let cursors =
                progress.filled.iter_mut().enumerate().filter(|&(seat, _)| seats & bit(seat) != 0);
            cursors.for_each(|(_, cursor)| *cursor = reached);
        });
        if is_over {
            self.activate_filled(task, seats, kind).await?;
        }
        Ok(result.traffic_pages)
    }

    fn choose_reads(&self, kind: JobKind, rotational: bool) -> Reads {
        let (setting, margin) = self.members.with(|members| {
            (members.roster.settings.rebuild_reads, members.margin(members.access.readable_roles))
        });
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
        let cursors = self.progress.with(|progress| progress.filled);
        self.members.with(|members| {
            let filling = members.present().filter(|(_, seat, _)| seat.state.is_filling());
            let filling = filling.filter_map(|(number, seat, device)| {
                Some((number, seat, device, *cursors.get(number)?))
            });
            let start = filling.clone().map(|(.., cursor)| cursor).min()?;
            let mut laggards = Laggards { seats: 0, empty: 0, disks: 0, span: start..u32::MAX };
            for (number, seat, device, cursor) in filling {
                if cursor > start {
                    laggards.span.end = laggards.span.end.min(cursor);
                    continue;
                }
                laggards.seats |= bit(number);
                laggards.disks |= bit(device.disk);
                laggards.empty |=
                    if seat.state == SeatState::Rebuilding { bit(device.disk) } else { 0 };
            }
            Some(laggards)
        })
    }

    pub(super) async fn fill_stripe(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        disks: DiskMask,
        reads: Reads,
    ) -> Outcome {
        self.refresh_access(&mut bench.access);
        let roles =
            bench.site.roles.iter().filter(|&&role| bench.access.writers(role) & disks != 0);
        let columns = bench.site.columns(roles.fold(0, |roles, &role| roles | bit(role)));
        bench.rewind();
        while columns != 0 && bench.select_next() {
            bench.want_columns(columns);
            let mut fetched = match reads {
                Reads::Plain => self.fetch_sound(task, bench, Goal::Read).await,
                Reads::Fewest => self.fetch_sound(task, bench, Goal::Rebuild).await,
                Reads::Verified => {
                    self.fetch_verified(task, bench, Goal::Read, Remedy::Likely).await
                }
            };
            while let Err(fault) = fetched {
                self.leave_holes(bench, fault)?;
                fetched = self.fetch(task, bench, Goal::Read).await;
            }
            self.restore(task, bench, disks).await;
        }
        Ok(())
    }

    /// Records the wanted cells that cannot be had as holes, and wants them no longer. The other
    /// members stay as they are, so the holes can be filled if what they lack comes back.
    #[inline(never)]
    fn leave_holes(&self, bench: &mut Bench, fault: Fault) -> Outcome {
        if matches!(fault, Fault::Failed | Fault::Unsynced)
            || self.members.with(|members| members.is_uncheckable())
        {
            return Err(IoFailed);
        }
        if fault == Fault::Inconsistent {
            self.record_doubt(
                bench,
                "its members disagree, and no parity is left to tell which is wrong",
            )?;
        }
        bench.note_hopeless(fault);
        self.record_unreadable(bench)?;
        bench.other_wanted.copy_from(&bench.wanted);
        bench.wanted.subtract(&bench.hopeless);
        bench.other_wanted.subtract(&bench.wanted);
        self.mark_cells(bench, Mark::Hole, &bench.other_wanted)
    }

    /// The commit flushes the members first, so one that is recorded as active is whole.
    async fn activate_filled(&self, task: Task<'_, H>, seats: u64, kind: JobKind) -> Outcome {
        // A member that fails this flush must not have taken the place of the one that it replaces.
        self.checkpoint(task).await?;
        let disks = self.change(|members| {
            let disks = ones(seats)
                .fold(0, |disks, number| disks | members.activate(number).map_or(0, bit));
            if disks != 0 {
                members.roster.last_job = Some((kind, JobEnd::Done));
            }
            disks
        });
        self.publish_roles();
        self.recorded(task).await?;
        for disk in ones(disks) {
            self.host.log(
                Level::Notice,
                format_args!(
                    "{} done: {} is active",
                    kind.word(),
                    self.host.disk(disk as DiskId).name
                ),
            );
        }
        let desk = self.desk.take(task).await;
        if self.members.with(|members| members.is_whole()) {
            self.maps.changed.clear();
            self.stir();
        }
        drop(desk);
        self.release_leavers(task, DiskMask::MAX).await
    }
}

impl Members {
    /// Makes seat `number`, if it is still being filled, its role's active member.
    fn activate(&mut self, number: usize) -> Option<DiskId> {
        let (_, seat, device) =
            self.present().find(|&(other, seat, _)| other == number && seat.state.is_filling())?;
        let (seat, device) = (crate::format::Seat { state: SeatState::Active, ..*seat }, *device);
        self.dismiss(|old| old.role == seat.role && old.state == SeatState::Active);
        self.take_seat(number, seat, device);
        // A scrub that ran meanwhile has not looked at it.
        self.roster.trust.checked &= !bit(number);
        // It holds the zeroes that parity counts on.
        self.roster.lost.unmark_all(Mark::Excluded, &role_pages(seat.role?, 0..u64::MAX));
        Some(device.disk)
    }
}

pub(super) fn plan_rebuild(side: &Side) -> Result<()> {
    if side.rebuild_plans.with(|plans| plans.is_none()) {
        let code = &side.layout.code;
        let made = Shared::new(list::try_collect(
            (0..code.columns()).map(|column| Decoder::for_rebuild(code, column)),
        )?)?;
        side.rebuild_plans.with(|plans| *plans = Some(made));
    }
    Ok(())
}
