//! Fills members: by rebuild, by catching up, or by copying the member that they replace. All
//! three are the same read, which comes from the role's active member if it has one.

use super::super::bench::Bench;
use super::super::fetch::Goal;
use super::super::members::Members;
use super::super::store::Fetched;
use super::super::view::Side;
use super::super::{Array, Outcome};
use super::crew::Chore;
use crate::bits::{bit, ones};
use crate::control::Keyword;
use crate::error::Result;
use crate::format::{JobEnd, JobKind, RebuildReads, SeatState};
use crate::host::{DiskId, DiskMask, Host, Level};
use crate::list;
use crate::plan::Decoder;
use crate::sync::Task;
use ecraid_base::Shared;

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
        let fewest = match self.members.with(|members| members.roster.settings.rebuild_reads) {
            RebuildReads::Auto => !rotational,
            reads => reads == RebuildReads::Fewest,
        };
        if fewest && kind == JobKind::Rebuild {
            // Without memory for the plans, the usual decoders serve.
            self.view().sides().for_each(|side| drop(plan_rebuild(side)));
        }
        let (reached, is_over) = self.assign_sweep(span, budget_pages, |rows| {
            Some(if self.has_region(&self.maps.changed, rows) { disks } else { empty })
                .filter(|&disks| disks != 0)
        });
        let result = self.dispatch(task, Chore::Fill { fewest }).await?;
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

    pub(super) async fn fill_planes(
        &self,
        task: Task<'_, H>,
        bench: &mut Bench,
        disks: DiskMask,
        fewest: bool,
    ) -> Outcome {
        self.refresh_access(&mut bench.access);
        let roles =
            bench.site.roles.iter().filter(|&&role| bench.access.writers(role) & disks != 0);
        let columns = bench.site.columns(roles.fold(0, |roles, &role| roles | bit(role)));
        if columns == 0 {
            return Ok(());
        }
        bench.want_columns(columns);
        let goal = if fewest { Goal::Rebuild } else { Goal::Read };
        if self.fetch_or_salvage(task, bench, goal).await? == Fetched::Salvaged {
            // That wrote only what changed, and a replacement lacks the rest too.
            bench.want_columns(columns);
        }
        self.restore(task, bench, disks).await;
        Ok(())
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
        Some(device.disk)
    }
}

fn plan_rebuild(side: &Side) -> Result<()> {
    if side.rebuild_plans.with(|plans| plans.is_none()) {
        let code = &side.layout.code;
        let made = Shared::new(list::try_collect(
            (0..code.columns()).map(|column| Decoder::for_rebuild(code, column)),
        )?)?;
        side.rebuild_plans.with(|plans| *plans = Some(made));
    }
    Ok(())
}
