// SPDX-License-Identifier: GPL-2.0
//! Owns what the syncer is asked for: users' flushes, and checkpoints now or within its period.

use super::maps::StoredMap;
use super::State;
use crate::array::{Outcome, SYNCER};
use crate::host::{Host, IoFailed, Queue};
use crate::layout::Tiers;
use crate::list::NoMemory;
use crate::sync::{Monitor, Mutex, Task};
use ecraid_base::Word;

struct Pending<H: Host> {
    flushes: H::Queue,
    checkpoint: bool,
    /// So many changes of the written maps have had a checkpoint requested for them.
    awaited_changes: u64,
}

pub struct SyncRequests<H: Host> {
    pending: Monitor<Pending<H>>,
    /// 1 if anything was written since the last periodic checkpoint.
    is_scheduled: Word,
    /// How many changes the written maps have had, and how many of them are durable.
    map_changes: Word,
    saved_map_changes: Word,
    /// How many they had had when a tier was last added to a written stripe.
    tier_changes: Word,
    /// Held to change the tiers of a written stripe, which a write to its neighbour may do.
    pub changing_tiers: Mutex<()>,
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
            pending: Monitor::new(Pending {
                flushes: H::Queue::default(),
                checkpoint: false,
                awaited_changes: 0,
            })?,
            is_scheduled: Word::new(0),
            map_changes: Word::new(0),
            saved_map_changes: Word::new(0),
            tier_changes: Word::new(0),
            changing_tiers: Mutex::new(())?,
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

    /// Wakes those who wait for the checkpoint that the syncer has just made, or failed to.
    pub fn end_round(&self, host: &H) {
        self.pending.update(host, |_| ());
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

    /// Changes a stripe's bits in a written map. To set them, all of the stripe must have been written.
    pub fn set_written(&self, map: &StoredMap, stripe: u32, written: bool) {
        self.set_tiers(map, stripe, if written { Tiers::MAX } else { 0 });
    }

    /// Makes `tiers` the written ones of `stripe`.
    pub fn set_tiers(&self, map: &StoredMap, stripe: u32, tiers: Tiers) {
        invariant!(&self.host, (stripe as usize) < map.bits(), "a stripe is in its written map");
        map.update(stripe as usize, |_| tiers, || _ = self.sync_requests.map_changes.add(1));
        self.schedule_checkpoint();
    }

    /// Adds `tiers` to a written stripe, which may be written to after [`Self::wait_tiers_saved`].
    pub fn add_tiers(&self, map: &StoredMap, stripe: u32, tiers: Tiers) {
        let SyncRequests { map_changes, tier_changes, .. } = &self.sync_requests;
        map.update(stripe as usize, |old| old | tiers, || tier_changes.set(map_changes.add(1) + 1));
    }

    /// Waits until every tier that has been added so far is in the members' maps.
    pub async fn wait_tiers_saved(&self, task: Task<'_, H>) -> Outcome {
        let SyncRequests { pending, saved_map_changes, tier_changes, .. } = &self.sync_requests;
        let changes = tier_changes.get();
        let is_saved = || saved_map_changes.get() >= changes;
        if is_saved() {
            return Ok(());
        }
        pending.update(&self.host, |pending| {
            pending.checkpoint |= pending.awaited_changes < changes;
            pending.awaited_changes = pending.awaited_changes.max(changes);
        });
        pending.until(task.id, |_| (is_saved() || self.cached.has_failed()).then_some(())).await;
        is_saved().then_some(()).ok_or(IoFailed)
    }
}
