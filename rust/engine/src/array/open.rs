//! Starts an array: formats it if it is new, and recovers it if it crashed.

use super::commit::{Body, Desk};
use super::intent::Intent;
use super::lane::Lane;
use super::load::Loaded;
use super::members::{self, Access, Device, Hints, Members};
use super::replay::Repairs;
use super::view::{self, Reserve, View};
use super::{checkpoint, gate, jobs, journal, maps, overlay, stream, trim, Array, MAX_LANES};
use crate::assemble::{self, Survey};
use crate::bits::{ones, Bits};
use crate::control::Setup;
use crate::error::{Error, Result};
use crate::format::{Checkpoint, End, SeatState};
use crate::host::{DiskId, DiskMask, Host, IoFailed, IoKind, Level, CALLER};
use crate::list;
use crate::pages::{Pool, ZEROES};
use crate::sync::{Monitor, Task, Turns};
use crate::{ensure, error};
use ecraid_base::Owned;
use ecraid_base::{Lock, Word};

/// There is one lane for so many pages of the pool.
const LANE_PAGES: usize = 48;

impl From<IoFailed> for Error {
    fn from(_: IoFailed) -> Self {
        error!(
            Io,
            "the array has failed",
            "too many members are gone; bring them back and assemble it again"
        )
    }
}

impl<H: Host> Array<H> {
    /// Starts the array on `disks`, as [`CALLER`]. The host then runs its [tasks](Self::task).
    /// All memory for I/O is allocated here.
    pub async fn open(host: H, disks: DiskMask, setup: &Setup) -> Result<Self> {
        Self::open_on_heap(host, disks, setup).await.map(Owned::into_inner)
    }

    /// As [`open`](Self::open), for a host with a small stack.
    pub async fn open_on_heap(host: H, disks: DiskMask, setup: &Setup) -> Result<Owned<Self>> {
        let survey = assemble::prepare(&host, disks, setup).await?;
        for (disk, why) in survey.ignored.iter() {
            host.log(Level::Detail, format_args!("{} is left out: {why}", host.disk(*disk).name));
        }
        for disk in ones(survey.stale_disks()) {
            let name = host.disk(disk as DiskId).name;
            host.log(
                Level::Warning,
                format_args!("{name} is stale and is not used until it is added again"),
            );
        }
        let Survey { is_new, needs_repair, lost_members, reinstated, .. } = *survey;
        let mut array = Self::build(host, survey, setup)?;
        let eager = needs_repair || !lost_members || reinstated != 0;
        array.start(setup.force, is_new, eager, reinstated).await?;
        Ok(array)
    }

    #[inline(never)]
    fn build(host: H, survey: Owned<Survey>, setup: &Setup) -> Result<Owned<Self>> {
        let Survey { id, shape, roster, seated, generation, floor, .. } = survey.into_inner();
        let (frame, regions) = (shape.frame, (shape.frame.regions as usize).next_multiple_of(64));
        let view = View::new(id, &frame, &shape.layouts)?;
        let devices = seated.iter().zip(roster.seats.iter()).map(|(seated, seat)| {
            let mut device = Device::new(&host, (*seated)?, frame.block_bytes);
            device.stale = seat.is_some_and(|seat| seat.state == SeatState::Failed);
            Some(device)
        });
        let members = Members {
            devices: list::collect(devices)?,
            roster,
            leaving: 0,
            needs: members::needs(&shape.layouts),
            intent: Intent::new(regions)?,
            access: Access::NONE,
            changes: 0,
            recorded: 0,
            recovering: true,
            stuck: None,
            setback: None,
            is_frozen: false,
            is_joining: false,
        };
        let desk = Desk {
            body: Body::new(&shape)?,
            generation,
            floor,
            version: 0,
            flushing: Bits::new(regions)?,
            since_floor: Bits::new(regions)?,
            regions: Bits::new(regions)?,
        };
        let lanes = (view::pool_pages(setup.memory_bytes) / LANE_PAGES).clamp(2, MAX_LANES);
        let lanes = (0..lanes).map(|_| -> Result<_> { Ok(Lane::new(view.kit()?)?) });
        Ok(Owned::new(Self {
            id,
            name: shape.name,
            frame,
            read_only: setup.read_only,
            table_sectors: setup.table_sectors,
            memory_bytes: setup.memory_bytes,
            gates: gate::Gates::new(&view)?,
            lanes: list::try_collect(lanes)?,
            view: Lock::new(view)?,
            streams: stream::Streams::new()?,
            pool: Pool::new()?,
            journal: journal::Journal::new(&frame)?,
            overlay: overlay::Overlay::default(),
            trims: trim::Trims::new()?,
            members: Monitor::new(members)?,
            hints: Hints::new(),
            maps: maps::RegionMaps::new(id, &frame)?,
            desk: Turns::new(desk)?,
            checkpointing: Turns::new(())?,
            syncs: checkpoint::Syncs::new()?,
            progress: Lock::new(Checkpoint::decode(&[])?)?,
            saved_progress: Lock::new(Checkpoint::decode(&[])?)?,
            control: Turns::new(Reserve::default())?,
            crew: jobs::Crew::new()?,
            activity: Word::new(0),
            last_suspect: Word::new(0),
            host,
        })?)
    }

    /// Unless `eager`, or there is something to recover or repair, nothing is written yet.
    async fn start(
        &mut self,
        force: bool,
        is_new: bool,
        eager: bool,
        reinstated: u64,
    ) -> Result<()> {
        let task = self.as_task(CALLER);
        self.provide_for(&self.view(), &mut *self.control.take(task).await)?;
        self.members.with(|members| members.refresh(&self.hints));
        // Noting a doubt marks the array as running, so this is asked first.
        let crashed = self.members.with(|members| members.roster.dirty);
        let loaded = match is_new {
            true => self.wipe_ends(task).await.map(|()| Loaded::default())?,
            false => self.load_maps(task, force).await?,
        };
        self.judge_members(force)?;
        let mut repairs = Repairs::default();
        if crashed {
            repairs = self.find_work(force, loaded.lacks_checkpoint, reinstated).await?;
        }
        self.announce_reinstated(reinstated);
        self.judge_parity(crashed, force)?;
        self.forget_unmoved();
        self.journal.start_at(self.progress.with(|progress| progress.log_tail));
        self.lift_fence();
        self.publish_roles();
        if self.read_only {
            return Ok(());
        }
        if crashed {
            let overlay = core::mem::take(&mut self.overlay);
            self.recover(self.as_task(CALLER), &overlay, &repairs).await?;
        }
        let (task, log_key) = (self.as_task(CALLER), self.host.random());
        self.members.with(|members| {
            members.recovering = false;
            members.roster.log_key = log_key;
            members.roster.unlogged = members.wants_unlogged();
            members.refresh(&self.hints);
        });
        if eager
            || crashed
            || loaded.needs_repair
            || !self.members.with(|members| members.is_recorded())
        {
            self.change(|_| ());
            self.checkpoint(task).await?;
            self.complete_maps(task).await?;
        }
        Ok(())
    }

    /// Says which members are not trusted, and refuses those that nothing can check.
    #[inline(never)]
    fn judge_members(&self, force: bool) -> Result<()> {
        let (unverified, overwritten, is_uncheckable) = self.members.with(|members| {
            let disks = |seats| members.disks_of(seats & members.active_seats());
            let trust = members.roster.trust;
            (disks(trust.unverified), disks(trust.overwritten), members.is_uncheckable())
        });
        if let Some(disk) = ones(overwritten).next().filter(|_| is_uncheckable) {
            let name = self.host.disk(disk as DiskId).name;
            ensure!(
                force,
                Io,
                "a member cannot be checked",
                "the metadata of {name} was overwritten, so its data may be too, and no parity is left to tell; bring the missing members back, or force the start"
            );
            self.doubt_everything("an overwritten member is used unchecked")?;
            self.change(|members| members.roster.trust.overwritten = 0);
        }
        for disk in ones(unverified) {
            let name = self.host.disk(disk as DiskId).name;
            self.host.log(
                Level::Warning,
                format_args!(
                    "{name} had damaged metadata, so its data is checked against parity before use"
                ),
            );
        }
        Ok(())
    }

    #[inline(never)]
    fn announce_reinstated(&self, seats: u64) {
        for disk in ones(self.members.with(|members| members.disks_of(seats))) {
            let name = self.host.disk(disk as DiskId).name;
            self.host.log(Level::Notice, format_args!("{name} is needed, and is in use again"));
        }
    }

    /// Clears other software's signatures from a new array's members.
    async fn wipe_ends(&self, task: Task<'_, H>) -> Result<()> {
        let disks = self.disks();
        for device in ones(disks).filter_map(|disk| self.device(disk as DiskId)) {
            for end in End::BOTH {
                task.start(
                    device.disk,
                    IoKind::Write,
                    end.first_page(device.pages, ZEROES.len() as u32),
                    &ZEROES,
                );
            }
        }
        match ones(task.failures().await).next() {
            Some(disk) => {
                Err(error!(Io, "a member fails writes", "{}", self.host.disk(disk as DiskId).name))
            }
            None => Ok(()),
        }
    }

    /// An interrupted window may have left bits past the cursor, for data that the crash then lost.
    fn forget_unmoved(&self) {
        let (view, cursor) = (self.view(), self.progress.with(|progress| progress.reshape));
        let Some((migration, side)) = view.layouts.next.as_ref().zip(view.next.as_ref()) else {
            return;
        };
        let mut unmoved = migration.stripes(cursor..u32::MAX);
        while let Some(stripe) = side.written.first_in(unmoved.clone()) {
            side.written.set(stripe as usize, false, || ());
            unmoved.start = stripe + 1;
        }
    }

    /// After a crash in bitmap mode, the regions of the intent map need a resync from all members.
    fn judge_parity(&self, crashed: bool, force: bool) -> Result<()> {
        let marked = !self.maps.intent.is_empty();
        let (torn, unsafe_to_start) = self.members.with(|members| {
            let roster = &mut members.roster;
            let torn = marked && crashed && roster.unlogged;
            roster.resync |= torn;
            roster.job_lost_data &= !torn;
            let degraded = members.is_degraded() && members.roster.resync;
            members.roster.forced |= degraded && force;
            members.refresh(&self.hints);
            (torn, degraded && !members.roster.forced)
        });
        ensure!(
            !unsafe_to_start,
            Io,
            "the array is dirty and degraded",
            "it crashed in bitmap mode, so data rebuilt from parity may be wrong; bring the missing members back, or force the start"
        );
        if torn {
            self.progress.with(|progress| progress.resync = 0);
            let regions =
                (0..self.frame.regions as usize).filter(|&region| self.maps.intent.has(region));
            self.maps.recent.with(|recent| regions.for_each(|region| recent.insert(region)));
        }
        Ok(())
    }

    /// Absent members are recorded first: they may lack a batch that the others replay.
    async fn recover(
        &self,
        task: Task<'_, H>,
        overlay: &overlay::Overlay,
        repairs: &Repairs,
    ) -> Result<()> {
        self.change(|_| ());
        self.record(task, &mut *self.desk.take(task).await).await?;
        self.replay(task, overlay).await?;
        self.resync_dropped(task, repairs).await?;
        self.checkpoint(task).await?;
        self.heal_logs(task, repairs).await;
        let kib = overlay.pages().len() * 4;
        self.host.log(
            Level::Notice,
            format_args!("was not stopped cleanly; replayed {kib} KiB from the log"),
        );
        Ok(())
    }
}
