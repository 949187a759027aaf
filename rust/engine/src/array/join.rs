//! Devices take seats and give them up. All of it needs the control turn.

use super::commit::Desk;
use super::members::{Device, Members};
use super::view::View;
use super::{Array, Outcome};
use crate::assemble::{self, Probe, Seated, Tampering};
use crate::bits::{bit, ones};
use crate::error::Result;
use crate::format::{role_pages, End, Mark, Role, Seat, SeatState, Shape};
use crate::host::{DiskId, Host, IoKind, Level, MAX_DISKS};
use crate::pages::ZEROES;
use crate::sync::Task;
use crate::{ensure, error};

/// A device that was found fit to join.
#[derive(Clone, Copy)]
pub struct Newcomer {
    pub device: Device,
    /// Its old seat, if it only has to catch up.
    pub returning: Option<usize>,
    /// Its identity unless it returns.
    pub member: u64,
    /// Whether it is a spare, which it must stay if a crash comes first.
    pub is_spare: bool,
}

impl<H: Host> Array<H> {
    pub(super) fn shape(&self) -> Shape {
        Shape { name: self.name, frame: self.frame, layouts: self.view().layouts.clone() }
    }

    /// Refuses a device that is in use, does not fit or, unless forced, holds another array.
    pub(super) async fn vet(
        &self,
        task: Task<'_, H>,
        disk: DiskId,
        force: bool,
    ) -> Result<Newcomer> {
        let name = self.host.disk(disk).name;
        let in_use = self.members.with(|members| members.access.written_disks) & bit(disk) != 0;
        ensure!(!in_use, Invalid, "already a member", "{name} is in use in this array");
        self.shape().check_fits(&self.host.disk(disk))?;
        let desk = self.desk.take(task).await;
        let probe = assemble::probe_with(task, disk).await?;
        // A member that was absent at the start has missed nothing until that is recorded.
        let unrecorded = desk.absence();
        drop(desk);
        let (returning, older_end) = match probe {
            Probe::Unreadable => return Err(error!(Io, "device fails reads", "{name}")),
            Probe::Member(found) if found.header.array == self.id => {
                let seat = |members: &mut Members| {
                    let (number, seat) = members.roster.find(found.header.member)?;
                    let absence = if seat.absence.is_dated() { seat.absence } else { unrecorded };
                    (seat.state == SeatState::Failed
                        && seat.may_catch_up
                        && seat.role.is_some()
                        && found.tampering == Tampering::None
                        && found.is_in_step(absence, &members.roster))
                    .then_some(number)
                };
                (self.members.with(seat), found.older_end)
            }
            Probe::Member(_) | Probe::Newer(_) if !force => {
                return Err(error!(
                    Invalid,
                    "device belongs to another array", "{name}; force it to overwrite that"
                ));
            }
            _ => (None, End::Front),
        };
        let seat = self.members.with(|members| members.find(disk)).map(|(_, seat, _)| seat);
        let spare = seat.filter(|seat| seat.state == SeatState::Spare);
        Ok(Newcomer {
            member: spare.map_or_else(|| self.host.random(), |seat| seat.member),
            is_spare: spare.is_some(),
            device: Device::new(
                &self.host,
                Seated { disk, older_end, back_pages: None },
                self.frame.block_bytes,
            ),
            returning,
        })
    }

    /// Seats a device, to be filled for `role` or, without one, as a spare.
    pub(super) async fn join(
        &self,
        task: Task<'_, H>,
        newcomer: Newcomer,
        role: Option<Role>,
    ) -> Result<()> {
        let Newcomer { device, returning, member, .. } = newcomer;
        let number = match returning {
            Some(number) => number,
            None => self.free_seat(device.disk, 0)?,
        };
        // After this no request or log record names the seat, and its cursor is at the start.
        self.drain(task).await;
        self.progress.with(|progress| progress.filled.get_mut(number).map(|cursor| *cursor = 0));
        self.checkpoint(task).await?;

        let mut desk = self.desk.take(task).await;
        self.equip(task, &mut desk, &self.view(), newcomer).await?;
        role.into_iter().for_each(|role| self.mark_excluded_as_changed(role));
        self.change(|members| {
            let seat = match (returning.and_then(|number| *members.roster.seats.get(number)?), role)
            {
                (Some(old), _) => Seat { state: SeatState::CatchingUp, may_catch_up: false, ..old },
                (None, Some(_)) => Seat::new(member, role, SeatState::Rebuilding),
                (None, None) => Seat::new(member, None, SeatState::Spare),
            };
            members.take_seat(number, seat, device);
            members.is_joining = true;
            members.roster.job_lost_data &= role.is_none();
        });
        self.publish_roles();
        self.record(task, &mut desk).await?;
        drop(desk);
        // Writes that did not know the member end here, and their regions count as changed.
        self.drain(task).await;
        self.checkpoint(task).await?;
        self.members.with(|members| members.is_joining = false);
        Ok(())
    }

    /// Exclusion ends when a role's new member is full, so one that returns must get zeroes there.
    fn mark_excluded_as_changed(&self, role: Role) {
        let mut pages = role_pages(role, 0..self.view().layouts.current.rows());
        let first = pages.start;
        while let Some(found) =
            self.members.with(|members| members.roster.lost.first_in(Mark::Excluded, &pages))
        {
            self.mark_recent(found.start - first);
            pages.start = found.start + 1;
        }
    }

    /// The seat that `disk` has, or else a free one that is not among `taken`.
    pub(super) fn free_seat(&self, disk: DiskId, taken: u64) -> Result<usize> {
        let seat = self.members.with(|members| {
            let is_empty = |number: usize| {
                taken & bit(number) == 0 && members.devices.get(number).is_some_and(Option::is_none)
            };
            let holds = |number: usize| members.roster.seats.get(number).copied().flatten();
            let own = members.find(disk).map(|(number, ..)| number);
            own.or_else(|| {
                (0..MAX_DISKS).find(|&number| is_empty(number) && holds(number).is_none())
            })
            .or_else(|| {
                (0..MAX_DISKS).find(|&number| {
                    is_empty(number) && holds(number).is_some_and(|seat| seat.role.is_none())
                })
            })
        });
        seat.ok_or_else(|| {
            error!(Invalid, "too many members", "the limit is {MAX_DISKS}, spares included")
        })
    }

    /// Gives a device the maps, and a new one its identity in place of whatever it claimed to be.
    /// So it is known even if a crash keeps the commit that seats it from reaching it.
    pub(super) async fn equip(
        &self,
        task: Task<'_, H>,
        desk: &mut Desk,
        view: &View,
        newcomer: Newcomer,
    ) -> Result<()> {
        let device = &newcomer.device;
        let mut failures = 0;
        if newcomer.returning.is_none() && !newcomer.is_spare {
            for end in End::BOTH {
                task.start(
                    device.disk,
                    IoKind::WriteDurable,
                    end.first_page(device.pages, ZEROES.len() as u32),
                    &ZEROES,
                );
            }
            failures = task.failures().await;
        }
        if failures == 0 {
            failures = self.copy_maps(task, desk, view, device).await;
        }
        // Both ends, since a member that lacks one looks overwritten.
        for older_end in [device.older_end.other(), device.older_end] {
            if failures == 0 && newcomer.returning.is_none() {
                let targets = core::iter::once((newcomer.member, device.with_older_end(older_end)));
                failures = self.write_copies(task, desk, desk.floor, targets).await;
            }
        }
        ensure!(failures == 0, Io, "device fails writes", "{}", self.host.disk(device.disk).name);
        Ok(())
    }

    /// Gives the failures.
    pub(super) async fn copy_maps(
        &self,
        task: Task<'_, H>,
        desk: &mut Desk,
        view: &View,
        device: &Device,
    ) -> u64 {
        let mut failures = 0;
        for side in view.sides() {
            failures |= self.copy_map(task, desk, &side.written, device).await;
        }
        // Last, so that the checkpoint is newer than the sectors that it counts.
        for map in self.maps.stored() {
            failures |= self.copy_map(task, desk, map, device).await;
        }
        failures
    }

    /// Starts a rebuild on a spare.
    pub(super) async fn promote_spare(&self, task: Task<'_, H>, disk: DiskId, role: Role) {
        let promoted = match self.vet(task, disk, true).await {
            Ok(newcomer) => self.join(task, newcomer, Some(role)).await,
            Err(error) => Err(error),
        };
        let name = self.host.disk(disk).name;
        match promoted {
            Ok(()) => self
                .host
                .log(Level::Notice, format_args!("spare {name} takes over; rebuild started")),
            Err(error) if error.cause == crate::error::Cause::NoMemory => task.sleep(1000).await,
            Err(error) => {
                self.host.log(Level::Detail, format_args!("{error}"));
                self.evict(bit(disk), "cannot serve as a spare");
            }
        }
    }

    /// Lets go of the devices that have lost their seats, and wipes the headers of those in `wiped`.
    pub(super) async fn release_leavers(&self, task: Task<'_, H>, wiped: u64) -> Outcome {
        // Even so they are let go, and wiping them could lose the last copy of the data.
        let recorded = self.recorded(task).await;
        self.drain(task).await;
        // With the desk, no commit or flush that knew them is still under way.
        let _desk = self.desk.take(task).await;
        let leaving = self.members.with(|members| members.leaving);
        for disk in ones(leaving & wiped).map(|disk| disk as DiskId).filter(|_| recorded.is_ok()) {
            let pages = self.host.disk(disk).sectors / crate::host::PAGE_SECTORS;
            for end in End::BOTH {
                for at in
                    [end.header_page(pages), end.spare_header_page(pages, self.frame.area_pages)]
                {
                    task.start(disk, IoKind::WriteDurable, at, crate::pages::first(&ZEROES, 1));
                }
            }
        }
        // One that keeps its header is known as stale by the roster.
        task.failures().await;
        self.members.with(|members| members.leaving &= !leaving);
        for disk in ones(leaving) {
            self.host.log(
                Level::Notice,
                format_args!("{} has left the array", self.host.disk(disk as DiskId).name),
            );
        }
        recorded
    }
}

impl Members {
    /// Puts `seat` in place `number`. Its device leaves any other seat, and failed members lose
    /// their claim to its role.
    pub fn take_seat(&mut self, number: usize, seat: Seat, device: Device) {
        for other in 0..MAX_DISKS {
            let Some(mut old) = self.roster.seats.get(other).copied().flatten() else { continue };
            let held = self.devices.get(other).copied().flatten();
            if other == number {
                self.leaving |=
                    held.filter(|held| held.disk != device.disk).map_or(0, |held| bit(held.disk));
                continue;
            }
            let held = held.filter(|held| held.disk != device.disk);
            if old.state == SeatState::Failed && old.role == seat.role {
                old.role = None;
            }
            self.put(
                other,
                Some(old).filter(|old| {
                    held.is_some() || old.role.is_some() || old.state == SeatState::Spare
                }),
                held,
            );
        }
        if let Some(tally) = &mut self.roster.last_scrub {
            tally.suspects &= !bit(number);
        }
        let old = self.roster.seats.get(number).copied().flatten();
        if old.is_none_or(|old| old.member != seat.member) {
            self.roster.trust.forget(bit(number));
        }
        self.put(number, Some(seat), Some(device));
    }
}
