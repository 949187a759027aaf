// SPDX-License-Identifier: GPL-2.0
//! Owns what the syncer is asked for: users' flushes, and checkpoints now or within its period.

use super::maps::StoredMap;
use super::State;
use crate::array::SYNCER;
use crate::host::{Host, Queue};
use crate::list::NoMemory;
use crate::sync::{Monitor, Task};
use ecraid_base::Word;

struct Pending<H: Host> {
    flushes: H::Queue,
    checkpoint: bool,
}

pub struct SyncRequests<H: Host> {
    pending: Monitor<Pending<H>>,
    /// 1 if anything was written since the last periodic checkpoint.
    is_scheduled: Word,
    /// How many changes the written maps have had, and how many of them are durable.
    map_changes: Word,
    saved_map_changes: Word,
}

/// One round of the syncer's work.
pub struct SyncWork<H: Host> {
    pub flushes: H::Queue,
    pub is_requested: bool,
    pub is_periodic: bool,
}

impl<H: Host> SyncRequests<H> {
    pub fn new() -> core::result::Result<Self, NoMemory> {
        Ok(Self {
            pending: Monitor::new(Pending { flushes: H::Queue::default(), checkpoint: false })?,
            is_scheduled: Word::new(0),
            map_changes: Word::new(0),
            saved_map_changes: Word::new(0),
        })
    }

    /// Waits for work. `deadline_ms` keeps, between calls, when the scheduled checkpoint is due.
    pub async fn next(
        &self,
        task: Task<'_, H>,
        period_ms: u64,
        deadline_ms: &mut Option<u64>,
    ) -> SyncWork<H> {
        let take = |pending: &mut Pending<H>| {
            if self.is_scheduled.get() != 0 && deadline_ms.is_none() {
                *deadline_ms = Some(task.host.now_ms() + period_ms);
            }
            let is_periodic = deadline_ms.take_if(|&mut at_ms| task.is_due(at_ms)).is_some();
            let is_requested = core::mem::take(&mut pending.checkpoint);
            (is_requested || is_periodic || !pending.flushes.is_empty()).then(|| SyncWork {
                flushes: core::mem::take(&mut pending.flushes),
                is_requested,
                is_periodic,
            })
        };
        let work = self.pending.until(task.id, take).await;
        if work.is_periodic {
            self.is_scheduled.set(0);
        }
        work
    }

    pub fn map_changes(&self) -> u64 {
        self.map_changes.get()
    }

    pub fn set_saved_map_changes(&self, changes: u64) {
        self.saved_map_changes.set(changes);
    }

    pub fn maps_are_saved(&self) -> bool {
        self.saved_map_changes.get() == self.map_changes.get()
    }
}

impl<H: Host> State<H> {
    /// Ends `request` once every write that has ended is durable. Journaled ones already are.
    pub fn queue_flush(&self, request: H::Request) {
        if self.read_only || self.sync_requests.maps_are_saved() && !self.cached.is_volatile() {
            return self.host.complete(request, Ok(()));
        }
        self.sync_requests.pending.update(&self.host, |pending| pending.flushes.push(request));
    }

    /// Has the syncer make a checkpoint soon.
    pub fn request_checkpoint(&self) {
        self.sync_requests.pending.update(&self.host, |pending| pending.checkpoint = true);
    }

    /// Has the syncer make a checkpoint within its period.
    #[inline]
    pub fn schedule_checkpoint(&self) {
        if self.sync_requests.is_scheduled.get() == 0 {
            self.sync_requests.is_scheduled.set(1);
            self.host.wake(SYNCER);
        }
    }

    /// Changes a stripe's bit in a written map. To set it, all of the stripe must have been written.
    pub fn set_written(&self, map: &StoredMap, stripe: u32, written: bool) {
        invariant!(&self.host, (stripe as usize) < map.bits(), "a stripe is in its written map");
        map.set(stripe as usize, written, || _ = self.sync_requests.map_changes.add(1));
        self.schedule_checkpoint();
    }
}
