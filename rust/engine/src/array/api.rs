// SPDX-License-Identifier: GPL-2.0
//! All that a host calls on an [`Array`]. It owns nothing, and hands each call to its layer.

pub use super::request::expect::Expected;
pub use super::request::route::{Leg, Pass, Route};
pub use super::sums::pages::Digest;

use super::{
    Array, COMMITTER, DESTAGER, DISCARDER, FIRST_WORKER, FLUSHER, SCHEDULER, SYNCER, WORKERS,
};
use crate::control::{Message, Setup, Status};
use crate::error::Result;
use crate::host::{DiskId, DiskMask, Extent, Host, TaskId, CALLER, FIRST_LANE, WATCHER};
use crate::text::Text;
use core::fmt::Write;
use core::ops::Range;
use ecraid_base::Owned;

impl<H: Host> Array<H> {
    /// Starts the array on `disks`, as [`CALLER`]. The host then runs its [tasks](Self::task).
    /// All memory for I/O is allocated here.
    pub async fn open(host: H, disks: DiskMask, setup: &Setup) -> Result<Self> {
        Self::open_on_heap(host, disks, setup).await.map(Owned::into_inner)
    }

    /// As [`open`](Self::open), for a host with a small stack.
    pub async fn open_on_heap(host: H, disks: DiskMask, setup: &Setup) -> Result<Owned<Self>> {
        super::start::open::open(host, disks, setup).await
    }

    /// The host that the array was opened on.
    pub fn host(&self) -> &H {
        &self.0.host
    }

    /// The array's identity.
    pub fn id(&self) -> u128 {
        self.0.id
    }

    /// The devices that the array holds. The host may close any other, except during a
    /// [`command`](Self::command) that names it. Each change is followed by a logged event.
    pub fn disks(&self) -> DiskMask {
        self.0.members.with(|members| members.held_disks()).bits()
    }

    /// The work of task `id`, for each id from 1 below [`TASKS`](crate::host::TASKS). Those that
    /// the array has no use for end at once. The others never end: after [`close`](Self::close)
    /// they have no I/O under way, and are dropped.
    pub async fn task(&self, id: TaskId) {
        let (array, task) = (&self.0, self.0.task(id));
        match id {
            COMMITTER => apart!(array.run_committer(task)),
            SYNCER => apart!(array.run_syncer(task)),
            DISCARDER => apart!(array.run_discarder(task)),
            DESTAGER => apart!(array.run_destager(task)),
            FLUSHER => apart!(array.run_flusher(task)),
            SCHEDULER => apart!(array.run_scheduler(task)),
            WATCHER => apart!(array.run_watcher(task)),
            FIRST_LANE.. => apart!(array.run_lane(task, usize::from(id - FIRST_LANE))),
            FIRST_WORKER.. if usize::from(id - FIRST_WORKER) < WORKERS => {
                apart!(array.run_worker(task))
            }
            _ => {}
        }
    }

    /// Decides how the start of `extent` is served. Never waits.
    pub fn admit(&self, extent: Extent) -> Route {
        self.0.admit(extent)
    }

    /// The legs of `extent` that follow its `first`, up to a part that no member can serve.
    /// They share the pass of the first: whatever must wait for one of them waits for that.
    pub fn legs_after(&self, mut extent: Extent, first: Leg) -> impl Iterator<Item = Leg> + '_ {
        let legs = core::iter::successors(Some(first), move |last| {
            extent.sector += u64::from(last.sectors);
            extent.sectors = extent.sectors.checked_sub(last.sectors).filter(|&left| left > 0)?;
            self.0.leg(extent)
        });
        legs.skip(1)
    }

    /// What a [`Route::Direct`] over `legs` must give. The host asks before it reads, and treats the
    /// read as failed if this is `None` or the pages differ. Never waits.
    pub fn expect(&self, legs: impl Iterator<Item = Leg>) -> Option<Expected> {
        self.0.expect(legs)
    }

    /// Whether a [`Route::Direct`] that members have served counts as failed all the same. The host
    /// asks before [`direct_done`](Self::direct_done). May be called from an interrupt.
    #[inline]
    pub fn is_recalling(&self) -> bool {
        self.0.is_recalling()
    }

    /// Ends a [`Route::Direct`]. May be called from an interrupt.
    pub fn direct_done(&self, pass: Pass) {
        self.0.leave(pass);
    }

    /// Takes a request, to end it with [`Host::complete`], perhaps before returning. Never waits.
    pub fn submit(&self, request: H::Request) {
        self.0.submit(request);
    }

    /// Whether `sectors` were never written, so that reading them would only give zeroes.
    pub fn is_blank(&self, sectors: Range<u64>) -> bool {
        self.0.is_blank(sectors)
    }

    /// Carries out `message`, as [`CALLER`]. Only those that change nothing write to `out`, whose
    /// overflow is the host's to notice. It waits for at most one step of a job.
    pub async fn command(&self, message: Message, out: &mut (dyn Write + Send)) -> Result<()> {
        self.0.command(message, out).await
    }

    /// Says that a [`Message::Fail`] of `disk` is waiting for its turn, so that whatever is ahead of it
    /// gets past a hang of that disk. Any thread may call it at any time.
    pub fn announce_fail(&self, disk: DiskId) {
        self.0.announce_fail(disk);
    }

    /// The answer to [`Message::Report`]. Any thread may ask at any time.
    pub fn report(&self, out: &mut dyn Write) -> Result<()> {
        self.0.report(out)
    }

    /// The answer to [`Message::Room`]. Any thread may ask at any time.
    pub fn room(&self, out: &mut dyn Write) -> Result<()> {
        self.0.room(out)
    }

    /// A snapshot. Any thread may ask at any time, also after [`close`](Self::close).
    pub fn status(&self) -> Result<Status> {
        self.0.status()
    }

    /// Ends the job's step, empties the write cache, makes a checkpoint, and starts no more I/O of its own accord until
    /// [`thaw`](Self::thaw). Users' requests are still served. Runs as [`CALLER`].
    pub async fn freeze(&self) {
        self.0.freeze(self.0.task(CALLER)).await;
    }

    /// Lets the jobs go on. If the members were written since the memory was saved, it no longer
    /// describes them, and the array fails instead. Runs as [`CALLER`].
    pub async fn thaw(&self) {
        self.0.thaw(self.0.task(CALLER)).await;
    }

    /// Stops the jobs and leaves the members clean. No request may be in flight, and no command
    /// may follow.
    pub async fn close(&self) {
        let task = self.0.task(CALLER);
        self.0.end_trials(task).await;
        self.0.lock_control(task).await.hold_forever();
        self.0.settle(task).await;
        self.0.shut_down(task).await;
    }
}

/// Fails to compile unless a host may run the engine's futures on any thread.
#[allow(dead_code, reason = "checked when compiling")]
fn futures_are_send<H: Host>(array: &Array<H>, host: H, setup: &Setup) {
    fn check(_: impl Send) {}
    check(array.task(CALLER));
    check(array.close());
    check(array.command(Message::Report, &mut Text::<1>::default()));
    check(Array::open(host, 0, setup));
}
