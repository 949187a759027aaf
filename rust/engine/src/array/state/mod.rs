// SPDX-License-Identifier: GPL-2.0
//! The lowest layer: what a running array knows, and plain I/O to its members. Nothing here takes
//! a lock that sleeps.

pub mod budget;
pub mod conduct;
pub mod damage;
pub mod intent;
pub mod maps;
pub mod member_io;
pub mod members;
pub mod overlay;
pub mod progress;
pub mod sync_requests;
pub mod view;

use crate::control::Setup;
use crate::error::Result;
use crate::format::{Frame, Shape, NAME_BYTES};
use crate::host::{DiskId, Host, Level, TaskId, PAGE_SECTORS};
use crate::pages::Pool;
use crate::sync::{Monitor, Task};
use crate::text::Text;
use budget::Budget;
use conduct::Watch;
use core::fmt;
use ecraid_base::{Lock, Shared};
use maps::RegionMaps;
use members::access::CachedState;
use members::Members;
use overlay::Overlay;
use progress::Progress;
use sync_requests::SyncRequests;
use view::LayoutView;

pub struct State<H: Host> {
    pub host: H,
    pub id: u128,
    pub name: Text<NAME_BYTES>,
    pub frame: Frame,
    pub read_only: bool,
    pub memory_bytes: Option<u64>,
    pub budget: Budget,
    pub members: Monitor<Members>,
    /// What the I/O path needs of `members` without its lock.
    pub cached: CachedState,
    pub watch: Monitor<Watch>,
    pub maps: RegionMaps,
    pub progress: Progress,
    pub pool: Pool,
    /// Empty, except in a recovery and in a read-only array that crashed.
    pub overlay: Overlay,
    pub sync_requests: SyncRequests<H>,
    view: Lock<Shared<LayoutView>>,
}

impl<H: Host> State<H> {
    pub fn new(
        host: H,
        id: u128,
        shape: &Shape,
        members: Members,
        view: Shared<LayoutView>,
        setup: &Setup,
    ) -> Result<Self> {
        let is_rotational = members.held_disks().iter().any(|disk| host.disk(disk).rotational);
        Ok(Self {
            budget: Budget::new(&host, setup, shape.layouts.capacity_pages(), is_rotational),
            host,
            id,
            name: shape.name,
            frame: shape.frame,
            read_only: setup.read_only,
            memory_bytes: setup.memory_bytes,
            members: Monitor::new(members)?,
            cached: CachedState::new(),
            watch: Monitor::new(Watch::new()?)?,
            maps: RegionMaps::new(id, &shape.frame)?,
            progress: Progress::new()?,
            pool: Pool::new()?,
            overlay: Overlay::default(),
            sync_requests: SyncRequests::new()?,
            view: Lock::new(view)?,
        })
    }

    pub fn task(&self, id: TaskId) -> Task<'_, H> {
        Task { host: &self.host, id }
    }

    pub fn disk_name(&self, disk: DiskId) -> Text<64> {
        self.host.disk(disk).name
    }

    /// The size that `disk` has now.
    pub fn disk_pages(&self, disk: DiskId) -> u64 {
        self.host.disk(disk).sectors / PAGE_SECTORS
    }

    /// Tells the administrator of a change that is good or was asked for.
    pub fn notice(&self, line: fmt::Arguments<'_>) {
        self.host.log(Level::Notice, line);
    }

    /// Tells the administrator of a change for the worse.
    pub fn warn(&self, line: fmt::Arguments<'_>) {
        self.host.log(Level::Warning, line);
    }

    /// Prints a line that raises no event, and that the host may drop if there are many.
    pub fn detail(&self, line: fmt::Arguments<'_>) {
        self.host.log(Level::Detail, line);
    }
}
