// SPDX-License-Identifier: GPL-2.0
//! Owns the order of a start: survey the members, build the layers, read the maps, recover the last
//! run if it crashed, and mark the array as running.

use super::load::Loaded;
use super::replay::Repairs;
use crate::array::jobs::Jobs;
use crate::array::metadata::writer::MetadataWriter;
use crate::array::metadata::Metadata;
use crate::array::reconfigure::Reconfigure;
use crate::array::request::Requests;
use crate::array::state::members::Members;
use crate::array::state::overlay::Overlay;
use crate::array::state::view::LayoutView;
use crate::array::state::State;
use crate::array::stripe::Stripes;
use crate::array::sums::Sums;
use crate::array::{Admin, Array};
use crate::assemble::{self, Survey};
use crate::control::Setup;
use crate::error::{Error, Result};
use crate::format::End;
use crate::host::{DiskMask, Host, IoFailed, IoKind, CALLER};
use crate::ids::{DiskSet, SeatSet, Set};
use crate::pages::ZEROES;
use crate::sync::Task;
use crate::{ensure, error};
use ecraid_base::Owned;

impl From<IoFailed> for Error {
    fn from(_: IoFailed) -> Self {
        error!(
            Io,
            "the array has failed",
            "too many members are gone; bring them back and assemble it again"
        )
    }
}

pub async fn open<H: Host>(host: H, disks: DiskMask, setup: &Setup) -> Result<Owned<Array<H>>> {
    let survey = assemble::prepare(&host, disks, setup).await?;
    let Survey { is_new, needs_repair, lost_members, reinstated, .. } = *survey;
    let lacks_room = is_new && setup.checksums.is_none() && !survey.roster.has_checksums();
    let mut array = build(host, survey, setup)?;
    if lacks_room {
        array.0.warn(format_args!("has no checksums, because the table's length leaves no room"));
    }
    let eager = needs_repair || !lost_members || reinstated != 0;
    array.0.start(setup.force, is_new, eager, Set::from_bits(reinstated)).await?;
    Ok(array)
}

fn build<H: Host>(host: H, survey: Owned<Survey>, setup: &Setup) -> Result<Owned<Array<H>>> {
    let (state, writer) = build_state(host, survey, setup)?;
    let metadata =
        stand_on(stand_on(state, Sums::new)?, |below| Metadata::new(below, writer.into_inner()))?;
    let lanes = Stripes::make_lanes(&metadata)?;
    let stripes = stand_on(metadata, |below| Ok(Stripes::new(below, lanes)))?;
    let requests = stand_on(stripes, Requests::new)?;
    let jobs = stand_on(requests, |below| Jobs::new(Reconfigure::new(below, setup.table_sectors)))?;
    stand_on(jobs, |below| Ok(Array(Admin { below })))
}

/// Builds a layer in a frame of its own. Each holds all below it, which is too much for the
/// kernel's stack if they lie there together.
#[inline(never)]
fn stand_on<B, T>(below: Owned<B>, new: impl FnOnce(B) -> Result<T>) -> Result<Owned<T>> {
    Ok(Owned::new(new(below.into_inner())?)?)
}

#[inline(never)]
fn build_state<H: Host>(
    host: H,
    survey: Owned<Survey>,
    setup: &Setup,
) -> Result<(Owned<State<H>>, Owned<MetadataWriter>)> {
    let stale = DiskSet::from_bits(survey.stale_disks());
    let Survey { id, shape, roster, seated, ignored, generation, floor, .. } = survey.into_inner();
    let members = on_heap(|| Members::new(&host, roster, &seated, &shape))?;
    let view = LayoutView::new(id, &shape.frame, &shape.layouts)?;
    let state = stand_on(members, |members| State::new(host, id, &shape, members, view, setup))?;
    for &(disk, why) in ignored.iter() {
        state.detail(format_args!("{} is left out: {why}", state.disk_name(disk)));
    }
    for name in stale.iter().map(|disk| state.disk_name(disk)) {
        state.warn(format_args!("{name} is stale and is not used until it is added again"));
    }
    Ok((state, on_heap(|| MetadataWriter::new(&shape, generation, floor))?))
}

#[inline(never)]
fn on_heap<T>(new: impl FnOnce() -> Result<T>) -> Result<Owned<T>> {
    Ok(Owned::new(new()?)?)
}

impl<H: Host> Admin<H> {
    /// Unless `eager`, or there is something to recover or repair, nothing is written yet.
    async fn start(
        &mut self,
        force: bool,
        is_new: bool,
        eager: bool,
        reinstated: SeatSet,
    ) -> Result<()> {
        let task = self.task(CALLER);
        self.provide_for(&self.view(), &mut *self.lock_control(task).await)?;
        self.update_members(|_| ());
        // Noting a doubt marks the array as running, so this is asked first.
        let crashed = self.is_dirty();
        apart!(self.open_sums(task, crashed))?;
        let loaded = match is_new {
            true => self.wipe_ends(task).await.map(|()| Loaded::default())?,
            false => self.load_maps(task, force).await?,
        };
        self.judge_members(force)?;
        let mut repairs = Repairs::default();
        if crashed {
            repairs = apart!(self.find_work(force, loaded.lacks_checkpoint, reinstated))?;
        }
        if self.members.with(|members| members.roster().has_flush_log) {
            apart!(self.recover_flushed(self.task(CALLER), force))?;
        }
        self.announce_reinstated(reinstated);
        self.judge_parity(crashed, force)?;
        self.forget_vacant_stripes();
        self.journal.start_at(self.progress.journal_tail());
        let control = self.lock_control(self.task(CALLER)).await;
        self.lift_fence(&control);
        self.publish_roles(&control);
        if self.members.with(|members| members.roster().settings.write_cache) {
            apart!(self.start_caching(self.task(CALLER), &control))?;
        }
        drop(control);
        if self.read_only {
            return Ok(());
        }
        if crashed {
            let overlay = core::mem::take(&mut self.overlay);
            apart!(self.recover(self.task(CALLER), &overlay, &repairs))?;
        } else {
            // No recovery may have seen these journals since a cut.
            for disk in self.members.with(|members| members.disks_of(reinstated)).iter() {
                // The array cannot do without the member, so a failure is no reason to refuse it.
                if let Err(error) = self.prepare_journal(self.task(CALLER), disk).await {
                    self.detail(format_args!("{error}"));
                }
            }
        }
        let (task, journal_key) = (self.task(CALLER), self.host.random());
        self.update_members(|members| members.begin_run(journal_key));
        if eager
            || crashed
            || loaded.needs_repair
            || !self.members.with(|members| members.is_committed())
        {
            self.change(|_| ());
            apart!(self.checkpoint(task))?;
            self.complete_maps(task).await?;
        }
        Ok(())
    }

    /// Says which members are not trusted, and refuses those that nothing can check.
    #[inline(never)]
    fn judge_members(&self, force: bool) -> Result<()> {
        let (unverified, overwritten, is_uncheckable) = self.members.with(|members| {
            let disks = |seats| members.disks_of(seats & members.active_seats());
            (
                disks(members.unverified_seats()),
                disks(members.overwritten_seats()),
                members.is_uncheckable(),
            )
        });
        if let Some(disk) = overwritten.iter().next().filter(|_| is_uncheckable) {
            let name = self.disk_name(disk);
            ensure!(
                force,
                Io,
                "a member cannot be checked",
                "the metadata of {name} was overwritten, so its data may be too, and no parity is left to tell; bring the missing members back, or force the start"
            );
            self.doubt_everything("an overwritten member is used unchecked")?;
            self.change(Members::accept_overwritten);
        }
        for disk in unverified.iter() {
            let name = self.disk_name(disk);
            self.warn(format_args!(
                "{name} had damaged metadata, so its data is checked against parity before use"
            ));
        }
        Ok(())
    }

    #[inline(never)]
    fn announce_reinstated(&self, seats: SeatSet) {
        for disk in self.members.with(|members| members.disks_of(seats)).iter() {
            let name = self.disk_name(disk);
            self.notice(format_args!("{name} is needed, and is in use again"));
        }
    }

    /// Clears other software's signatures from a new array's members.
    async fn wipe_ends(&self, task: Task<'_, H>) -> Result<()> {
        let disks = self.members.with(|members| members.held_disks());
        for device in disks.iter().filter_map(|disk| self.device(disk)) {
            for end in End::BOTH {
                task.start(
                    device.disk,
                    IoKind::Write,
                    end.first_page(device.pages, ZEROES.len() as u32),
                    &ZEROES,
                );
            }
        }
        match task.wait_io().await.iter().next() {
            Some(disk) => Err(error!(Io, "a member fails writes", "{}", self.disk_name(disk))),
            None => Ok(()),
        }
    }

    /// After a crash in bitmap mode, the regions of the intent map need a resync from all members.
    fn judge_parity(&self, crashed: bool, force: bool) -> Result<()> {
        let marked = !self.maps.intent.is_empty();
        let torn = marked && crashed && self.members.with(|members| members.roster().unlogged);
        let can_start = self.update_members(|members| members.judge_resync(torn, force));
        ensure!(
            can_start,
            Io,
            "the array is dirty and degraded",
            "it crashed in bitmap mode, so data rebuilt from parity may be wrong; bring the missing members back, or force the start"
        );
        if torn {
            self.progress.set_resync(0);
            let regions =
                (0..self.frame.regions as usize).filter(|&region| self.maps.intent.has(region));
            self.maps.recent.with(|recent| regions.for_each(|region| recent.insert(region)));
        }
        Ok(())
    }

    /// Absent members are recorded first: they may lack a batch that the others replay.
    async fn recover(&self, task: Task<'_, H>, overlay: &Overlay, repairs: &Repairs) -> Result<()> {
        self.change(|_| ());
        let mut writer = self.lock_writer(task).await;
        apart!(self.commit(task, &mut writer))?;
        drop(writer);
        apart!(self.replay(task, overlay))?;
        apart!(self.end_replay_of_sums(task, &repairs.written))?;
        apart!(self.resync_dropped(task, repairs))?;
        apart!(self.checkpoint(task))?;
        self.heal_journals(task, repairs).await;
        let kib = overlay.pages().len() * 4;
        self.notice(format_args!("was not stopped cleanly; replayed {kib} KiB from the log"));
        Ok(())
    }
}
