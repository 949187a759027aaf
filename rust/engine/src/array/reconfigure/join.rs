// SPDX-License-Identifier: GPL-2.0
//! Owns the order in which a device takes a seat and gives it up, so that a crash at any point
//! leaves it either a member or none.

use super::Reconfigure;
use crate::array::cache::Hold;
use crate::array::metadata::writer::MetadataWriter;
use crate::array::request::ControlGuard;
use crate::array::state::damage::pages_of_role;
use crate::array::state::members::device::Device;
use crate::array::state::members::Members;
use crate::array::state::view::LayoutView;
use crate::array::Outcome;
use crate::assemble::{self, Found, Probe, Seated, Tampering};
use crate::error::{Cause, Result};
use crate::format::{Absence, End, Mark, Seat, SeatState};
use crate::host::{DiskId, Host, IoKind, MAX_DISKS};
use crate::ids::{DiskSet, Id, Role, SeatId, SeatSet, Set};
use crate::pages::{self, CHUNK_PAGES, METADATA_PAGES, ZEROES};
use crate::sync::Task;
use crate::{ensure, error};

/// A device that was found fit to join.
#[derive(Clone, Copy)]
pub struct Newcomer {
    pub device: Device,
    /// Its old seat, if it only has to catch up.
    pub returning: Option<SeatId>,
    /// Its identity unless it returns.
    pub member: u64,
    /// Whether it is a spare, which it must stay if a crash comes first.
    pub is_spare: bool,
    /// Whether it shows no sign of having been a member, so that no cut can have torn its journal.
    pub is_fresh: bool,
}

/// The seat in which the member that was `found` can catch up. If its absence is not yet on
/// record, it has missed nothing, and `now` stands for that.
fn seat_to_return_to(members: &Members, found: &Found, now: Absence) -> Option<SeatId> {
    let (number, seat) = members.roster().find(found.header.member)?;
    let absence = if seat.absence.is_dated() { seat.absence } else { now };
    let may_return = seat.state == SeatState::Failed
        && seat.may_catch_up
        && seat.role.is_some()
        && found.tampering == Tampering::None
// A copy that was read from front to back may have reached the floor at one end alone.
&& found.older_generation.is_none_or(|older| older >= absence.floor)
        && found.is_in_step(absence, members.roster());
    may_return.then(|| SeatId::at(number))
}

impl<H: Host> Reconfigure<H> {
    /// Refuses a device that is in use, does not fit or, unless forced, may hold another array.
    pub async fn validate_device(
        &self,
        task: Task<'_, H>,
        _control: &ControlGuard<'_, H>,
        disk: DiskId,
        force: bool,
    ) -> Result<Newcomer> {
        let name = self.disk_name(disk);
        ensure!(
            !self.writable_disks().has(disk),
            Invalid,
            "already a member",
            "{name} is in use in this array"
        );
        ensure!(
            self.host.reclaim(disk),
            Busy,
            "device is hung",
            "{name} has yet to end requests that were given up; wait for that, or unplug it"
        );
        self.watch.with(|watch| watch.forget(disk));
        self.check_fits(disk)?;
        let writer = self.lock_writer(task).await;
        let (probe, now) = (assemble::probe_with(task, disk).await?, writer.absence());
        // One that has left the array has lost its headers, but not its body.
        let body_page = End::Front.body_page(0, self.frame.area_pages);
        let is_fresh = matches!(probe, Probe::Blank)
            && assemble::is_overwritten(task, disk, body_page, writer.body()).await;
        drop(writer);
        let (returning, older_end) = match probe {
            // A cut while its ends were being wiped leaves a sound device so.
            Probe::Unreadable => {
                let answers = task.read(disk, self.frame.data_page(), task.scratch()).await;
                ensure!(answers, Io, "device fails reads", "{name}");
                ensure!(
                    force,
                    Io,
                    "device fails reads",
                    "{name} has an unreadable header, so it may belong to another array; force it to overwrite that"
                );
                (None, End::Front)
            }
            Probe::Member(found) if found.header.array == self.id => (
                self.members.with(|members| seat_to_return_to(members, &found, now)),
                found.older_end,
            ),
            Probe::Member(_) | Probe::Newer(_) if !force => {
                return Err(error!(
                    Invalid,
                    "device belongs to another array", "{name}; force it to overwrite that"
                ));
            }
            _ => (None, End::Front),
        };
        let seat = self.members.with(|members| members.find(disk)).map(|member| member.seat);
        let spare = seat.filter(|seat| seat.state == SeatState::Spare);
        let seated = Seated { disk, older_end, back_pages: None };
        Ok(Newcomer {
            member: spare.map_or_else(|| self.host.random(), |seat| seat.member),
            is_spare: spare.is_some(),
            is_fresh,
            device: Device::new(&self.host, seated, self.frame.block_bytes),
            returning,
        })
    }

    /// Seats a device, to be filled for `role` or, without one, as a spare.
    pub async fn join(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        newcomer: Newcomer,
        role: Option<Role>,
    ) -> Result<()> {
        // The newcomer will count as a member that can be relied on, but has no flush log.
        self.empty_cache(task, Hold::Change).await;
        let joined = apart!(self.seat_newcomer(task, control, newcomer, role));
        self.resume_cache(control);
        joined
    }

    async fn seat_newcomer(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        newcomer: Newcomer,
        role: Option<Role>,
    ) -> Result<()> {
        let Newcomer { device, returning, member, .. } = newcomer;
        let id = match returning {
            Some(id) => id,
            None => self.free_seat(device.disk, Set::EMPTY)?,
        };
        // After this no request or journal record names the seat, and its cursor is at the start.
        self.drain(task, control).await;
        self.progress.set_filled(Set::of(id), 0);
        self.checkpoint(task).await?;
        if !newcomer.is_fresh {
            self.prepare_journal(task, device.disk).await?;
        }

        let mut writer = self.lock_writer(task).await;
        self.init_metadata(task, &mut writer, &self.view(), newcomer).await?;
        role.into_iter().for_each(|role| self.mark_excluded_as_changed(role));
        self.change(|members| {
            let seat = match (returning.and_then(|id| members.seat(id)), role) {
                (Some(old), _) => Seat { state: SeatState::CatchingUp, may_catch_up: false, ..old },
                (None, Some(role)) => Seat::new(member, Some(role.stored()), SeatState::Rebuilding),
                (None, None) => Seat::new(member, None, SeatState::Spare),
            };
            members.oversight().forgive(seat.member);
            members.begin_join(id, seat, device);
        });
        self.publish_roles(control);
        self.commit(task, &mut writer).await?;
        drop(writer);
        // Writes that did not know the member end here, and their regions count as changed.
        self.drain(task, control).await;
        self.checkpoint(task).await?;
        self.members.with(Members::end_join);
        Ok(())
    }

    /// Overwrites what cannot be read of a journal in which no record counts. A cut may have left it
    /// so while no recovery saw the device, and after the next crash it would seem to hide a record.
    pub async fn prepare_journal(&self, task: Task<'_, H>, disk: DiskId) -> Result<()> {
        for first in (0..self.frame.log_pages).step_by(CHUNK_PAGES) {
            let at = self.journal_page(first);
            let buffers = pages::first(&METADATA_PAGES, (self.frame.log_pages - first) as usize);
            // For its pages, and anew each time so that commits need not wait for the whole journal.
            let _writer = self.lock_writer(task).await;
            if !task.read(disk, at, buffers).await {
                task.start(disk, IoKind::WriteDurable, at, pages::first(&ZEROES, buffers.len()));
                let failures = task.wait_io().await;
                ensure!(failures.is_empty(), Io, "device fails writes", "{}", self.disk_name(disk));
            }
        }
        Ok(())
    }

    /// Exclusion ends when a role's new member is full, so one that returns must get zeroes there.
    fn mark_excluded_as_changed(&self, role: Role) {
        let mut pages = pages_of_role(role, 0..self.view().layouts.current.end_member_page());
        let first = pages.start;
        while let Some(found) =
            self.members.with(|members| members.damage().first_in(Mark::Excluded, &pages))
        {
            self.mark_recent(found.start - first);
            pages.start = found.start + 1;
        }
    }

    /// The seat that `disk` has, or else a free one that is not among `taken`.
    pub(super) fn free_seat(&self, disk: DiskId, taken: SeatSet) -> Result<SeatId> {
        let seat = self.members.with(|members| members.free_seat(disk, taken));
        seat.ok_or_else(|| {
            error!(Invalid, "too many members", "the limit is {MAX_DISKS}, spares included")
        })
    }

    /// Gives a device the maps, and a new one its identity in place of whatever it claimed to be.
    /// So it is known even if a crash keeps the commit that seats it from reaching it.
    pub(super) async fn init_metadata(
        &self,
        task: Task<'_, H>,
        writer: &mut MetadataWriter,
        view: &LayoutView,
        newcomer: Newcomer,
    ) -> Result<()> {
        let (device, mut failures) = (&newcomer.device, Set::EMPTY);
        if newcomer.returning.is_none() && !newcomer.is_spare {
            for end in End::BOTH {
                let at = end.first_page(device.pages, ZEROES.len() as u32);
                task.start(device.disk, IoKind::WriteDurable, at, &ZEROES);
            }
            failures = task.wait_io().await;
        }
        if failures.is_empty() {
            failures = self.copy_maps(task, writer, view, device).await;
        }
        // Both ends, since a member that lacks one looks overwritten.
        for older_end in [device.older_end.other(), device.older_end] {
            if failures.is_empty() && newcomer.returning.is_none() {
                let targets = core::iter::once((newcomer.member, device.with_older_end(older_end)));
                failures = self.write_copies(task, writer, writer.floor(), targets).await;
            }
        }
        ensure!(failures.is_empty(), Io, "device fails writes", "{}", self.disk_name(device.disk));
        // If writing has healed neither header, the next start would not know the member.
        for end in End::BOTH {
            if task.read(device.disk, end.header_page(device.pages), task.scratch()).await {
                return Ok(());
            }
        }
        Err(error!(Io, "device fails reads", "{}", self.disk_name(device.disk)))
    }

    /// Starts a rebuild on a spare.
    pub async fn promote_spare(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        disk: DiskId,
        role: Role,
    ) {
        let promoted = match self.validate_device(task, control, disk, true).await {
            Ok(newcomer) => self.join(task, control, newcomer, Some(role)).await,
            Err(error) => Err(error),
        };
        let name = self.disk_name(disk);
        match promoted {
            Ok(()) => self.notice(format_args!("spare {name} takes over; rebuild started")),
            Err(error) if error.cause == Cause::NoMemory => task.sleep(1000).await,
            Err(error) => {
                self.detail(format_args!("{error}"));
                self.evict(Set::of(disk), "cannot serve as a spare");
            }
        }
    }

    /// Lets go of the devices that have lost their seats, and wipes the headers of those in `wiped`.
    pub async fn release_leavers(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        wiped: DiskSet,
    ) -> Outcome {
        // Even so they are let go, and wiping them could lose the last copy of the data.
        let committed = self.wait_committed(task).await;
        self.drain(task, control).await;
        // With the writer, no commit or flush that knew them is still under way.
        let _writer = self.lock_writer(task).await;
        let leaving = self.members.with(|members| members.leaving());
        for disk in (leaving & wiped).iter().filter(|_| committed.is_ok()) {
            let pages = self.disk_pages(disk);
            for end in End::BOTH {
                for at in
                    [end.header_page(pages), end.spare_header_page(pages, self.frame.area_pages)]
                {
                    task.start(disk, IoKind::WriteDurable, at, pages::first(&ZEROES, 1));
                }
            }
        }
        // One that keeps its header is known as stale by the roster.
        task.wait_io().await;
        self.members.with(|members| members.let_go(leaving));
        for disk in leaving.iter() {
            self.notice(format_args!("{} has left the array", self.disk_name(disk)));
        }
        committed
    }
}
