//! Flushes, and checkpoints: the written maps, the log's tail and the jobs' cursors become durable.

use super::commit::Desk;
use super::maps::{self, StoredMap};
use super::{Array, Outcome, SYNCER};
use crate::format::Checkpoint;
use crate::host::{Host, Queue};
use crate::list::NoMemory;
use crate::pages::{self, CHUNK_PAGES, STAGE};
use crate::sync::{Monitor, Task};
use ecraid_base::Word;

/// While there are writes, a checkpoint is made and the intent map is swept this often.
const PERIOD_MS: u64 = 5000;

struct Wishes<H: Host> {
    flushes: H::Queue,
    checkpoint: bool,
}

/// What the syncer is asked for.
pub struct Syncs<H: Host> {
    wishes: Monitor<Wishes<H>>,
    /// 1 if anything was written since the last periodic checkpoint.
    stirred: Word,
    /// How many changes the written maps have had, and how many of them are durable.
    map_changes: Word,
    saved_map_changes: Word,
}

impl<H: Host> Syncs<H> {
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            wishes: Monitor::new(Wishes { flushes: H::Queue::default(), checkpoint: false })?,
            stirred: Word::new(0),
            map_changes: Word::new(0),
            saved_map_changes: Word::new(0),
        })
    }

    fn maps_are_saved(&self) -> bool {
        self.saved_map_changes.get() == self.map_changes.get()
    }
}

impl<H: Host> Array<H> {
    /// Ends `request` once every write that has ended is durable. Logged ones already are.
    pub(super) fn queue_flush(&self, request: H::Request) {
        if self.read_only || self.syncs.maps_are_saved() && !self.hints.is_volatile() {
            return self.host.complete(request, Ok(()));
        }
        self.syncs.wishes.update(&self.host, |wishes| wishes.flushes.push(request));
    }

    /// Has the syncer make a checkpoint soon.
    pub(super) fn wish_checkpoint(&self) {
        self.syncs.wishes.update(&self.host, |wishes| wishes.checkpoint = true);
    }

    /// Has the syncer make a checkpoint within its period.
    #[inline]
    pub(super) fn stir(&self) {
        if self.syncs.stirred.get() == 0 {
            self.syncs.stirred.set(1);
            self.host.wake(SYNCER);
        }
    }

    /// Changes a stripe's bit in a written map. To set it, all of the stripe must have been written.
    pub(super) fn set_written(&self, map: &StoredMap, stripe: u32, written: bool) {
        map.set(stripe as usize, written, || _ = self.syncs.map_changes.add(1));
        self.stir();
    }

    pub(super) async fn run_syncer(&self, task: Task<'_, H>) {
        let mut deadline_ms = None;
        loop {
            let next = |wishes: &mut Wishes<H>| {
                if self.syncs.stirred.get() != 0 && deadline_ms.is_none() {
                    deadline_ms = Some(self.host.now_ms() + PERIOD_MS);
                }
                let periodic =
                    deadline_ms.take_if(|&mut deadline_ms| task.is_due(deadline_ms)).is_some();
                let checkpoint = core::mem::take(&mut wishes.checkpoint);
                let any = checkpoint || periodic || !wishes.flushes.is_empty();
                any.then(|| (core::mem::take(&mut wishes.flushes), checkpoint, periodic))
            };
            let (mut flushes, checkpoint, periodic) = self.syncs.wishes.until(task.id, next).await;
            if periodic {
                self.syncs.stirred.set(0);
            }
            // Nothing is done on a timer while the machine goes to sleep. Thawing sets it again.
            let periodic = periodic && !self.members.with(|members| members.is_frozen);
            let checkpoint = checkpoint || periodic;
            if !checkpoint && flushes.is_empty() {
                continue;
            }
            let outcome = if checkpoint || !self.syncs.maps_are_saved() {
                self.checkpoint(task).await
            } else {
                self.flush(task).await
            };
            while let Some(request) = flushes.pop() {
                self.host.complete(request, outcome);
            }
            if periodic && self.sweep_intent(task, false).await == Ok(true) {
                self.stir();
            }
        }
    }

    async fn flush(&self, task: Task<'_, H>) -> Outcome {
        self.flush_members(task, &mut *self.desk.take(task).await).await
    }

    /// Makes all work so far durable, and frees the log of every batch that was sealed by now.
    pub(super) async fn checkpoint(&self, task: Task<'_, H>) -> Outcome {
        let _turn = self.checkpointing.take(task).await;
        self.activate();
        // Read before the tail, so that no batch older than a cursor is replayed behind it.
        let mut progress = self.progress.with(|progress| *progress);
        progress.log_tail = self.journal.applied(task).await;
        // Read after the tail, as the batches before that may have moved it.
        progress.reshape = self.progress.with(|progress| progress.reshape);
        let outcome = self.save_checkpoint(task, &progress).await;
        self.journal.trim(&self.host, outcome.map(|()| progress.log_tail));
        outcome
    }

    async fn save_checkpoint(&self, task: Task<'_, H>, progress: &Checkpoint) -> Outcome {
        let mut desk = self.desk.take(task).await;
        if self.grown_disks() != 0 {
            self.change(|_| ());
        }
        self.record(task, &mut desk).await?;
        // A reshape, a failed replacement or a crash may leave marks that no member needs.
        if self.members.with(|members| members.is_whole() && members.is_recorded()) {
            self.maps.changed.clear();
        }
        let (view, map_changes) = (self.view(), self.syncs.map_changes.get());
        let mut flushed = false;
        for side in view.sides() {
            flushed |= self.save_written(task, &mut desk, &side.written).await?;
        }
        if flushed {
            // Sectors that are newer than the checkpoint count as used, and would hide a lost one.
            self.maps.checkpoint.mark_unsaved(0);
        } else {
            self.flush_members(task, &mut desk).await?;
        }
        self.stage_checkpoint(progress);
        self.write_checkpoint(task, &mut desk).await;
        self.record(task, &mut desk).await?;
        self.syncs.saved_map_changes.set(map_changes);
        self.saved_progress.with(|saved| *saved = *progress);
        Ok(())
    }

    #[inline(never)]
    fn stage_checkpoint(&self, progress: &Checkpoint) {
        let mut payload = progress.encode();
        for side in self.view().sides() {
            maps::store_census(&mut payload, &side.layout, side.written.saved_sectors());
        }
        self.maps.checkpoint.set_payload(&payload);
    }

    /// Writes the checkpoint to each end in turn. If data was written since the floor last rose,
    /// the headers go with it and raise the floor, so that an earlier copy of a member is stale.
    async fn write_checkpoint(&self, task: Task<'_, H>, desk: &mut Desk) {
        let (map, page) = (&self.maps.checkpoint, pages::first(&STAGE, 1));
        let is_unsaved = map.take_unsaved(0).is_some();
        let version = desk.next_version();
        page.iter().for_each(|&page| map.seal_page(&self.host, 0, version, page));
        // Only members that the recorded roster leaves out may be left below the floor.
        let disks = self
            .members
            .with(|members| members.is_recorded().then_some(members.access.written_disks));
        let mut disks = disks.filter(|_| !desk.since_floor.is_empty()).unwrap_or(0);
        let floor = desk.generation + 1;
        for (end, floor) in map.ends().into_iter().zip([desk.floor, floor]) {
            if is_unsaved {
                self.start_map_writes(task, map, end, 0, page);
            }
            desk.generation += u64::from(disks != 0);
            for (member, device) in self.seated(disks) {
                self.start_header(task, desk, floor, member, &device);
            }
            if !self.end_round(disks, task.failures().await) {
                disks = 0;
            }
        }
        if disks != 0 {
            desk.floor = floor;
            desk.since_floor.clear();
        }
    }

    /// A set bit vouches for its stripe, so pages are copied, then the members flushed, and only
    /// then the copies written. Tells whether there were any.
    async fn save_written(
        &self,
        task: Task<'_, H>,
        desk: &mut Desk,
        map: &StoredMap,
    ) -> Outcome<bool> {
        let mut numbers = [0u16; CHUNK_PAGES];
        let mut next = 0;
        loop {
            let (version, mut count) = (desk.next_version(), 0);
            for (number, &stage) in numbers.iter_mut().zip(&STAGE) {
                let Some(page) = map.take_unsaved(next) else { break };
                map.save_page(&self.host, page, version, stage);
                (*number, next, count) = (page as u16, page + 1, count + 1);
            }
            if count == 0 {
                return Ok(next > 0);
            }
            self.flush_members(task, desk).await?;
            for end in map.ends() {
                for (&number, stage) in numbers.iter().zip(&STAGE).take(count) {
                    self.start_map_writes(
                        task,
                        map,
                        end,
                        number.into(),
                        core::slice::from_ref(stage),
                    );
                }
                self.evict(task.failures().await, "failed a write");
            }
        }
    }

    /// Leaves nothing for the next start to recover, and keeps the turns so that no other task
    /// starts I/O again. If the array has failed it stays dirty, and that start replays the log.
    pub(super) async fn shut_down(&self, task: Task<'_, H>) {
        let running = !self.read_only && self.members.with(|members| members.roster.dirty);
        let saved = running
            && self.checkpoint(task).await.is_ok()
            && self.sweep_intent(task, true).await.is_ok();
        let checkpointing = self.checkpointing.take(task).await;
        let mut desk = self.desk.take(task).await;
        if saved {
            // Ahead of the commit's own look, since a doubt marks the array as running.
            self.look_for_tampering(task, &desk).await;
            self.change(|members| (members.roster.dirty, members.roster.unlogged) = (false, false));
            let _ = self.record(task, &mut desk).await;
        }
        checkpointing.keep();
        desk.keep();
    }
}
