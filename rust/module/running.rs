// SPDX-License-Identifier: GPL-2.0
//! An array from a resume to the next suspend: its tasks and its I/O path.

use crate::host::{extent, Kernel, Notes, Request};
use core::future::{poll_fn, Future};
use core::pin::{pin, Pin};
use core::task::Poll;
use ecraid_base::{NoMemory, Owned, Shared};
use ecraid_engine::array::{Array, Digest, Expected, Leg, Pass, Route};
use ecraid_engine::control::Setup;
use ecraid_engine::error::Result;
use ecraid_engine::host::{TaskId, TASKS};
use ecraid_wrappers::disks::ids;
use ecraid_wrappers::request::{self, Incoming, Queue};
use ecraid_wrappers::table::Table;
use ecraid_wrappers::tasks::boxed;
use kernel::prelude::{InPlaceInit, KBox, GFP_KERNEL};
use kernel::sync::{new_spinlock_irq, SpinLockIrq};

/// The task, after the engine's, that checks long reads and hands it those that were not right.
const RETRIER: usize = TASKS;
pub(crate) const ALL_TASKS: usize = RETRIER + 1;

/// The most legs of a read that are sent together: 2 MiB of an array with the default strips.
const LEGS: usize = 32;
/// A longer leg goes alone. It would gain little, and a few of them have more pages than a bio holds.
const SHORT_LEG_SECTORS: u32 = 256;

/// A longer read has its checksums checked by the retrier, not in the member's interrupt.
const SHORT_READ_SECTORS: u32 = 256;

/// Whether `read` is `expected`. The caller may be changing its pages, so a mismatch blames nobody.
fn matches(read: &request::Request<Notes>, expected: Digest) -> bool {
    let mut digest = Digest::default();
    read.checksums(|checksum| digest.add(checksum)) && digest == expected
}

/// Whether a read that members have served may end at once. For any context.
#[inline]
pub(crate) fn is_done(read: &request::Request<Notes>) -> bool {
    match read.notes().expected {
        Expected::Anything => true,
        Expected::Digest(digest) => {
            read.shape().sectors <= SHORT_READ_SECTORS && matches(read, digest)
        }
    }
}

fn wrapped(Leg { disk, sector, sectors }: Leg) -> request::Leg {
    request::Leg { disk, sector, sectors }
}

/// Runs the future from `make` on this thread, as the engine's `CALLER`.
pub(crate) fn call<T, F: Future<Output = Result<T>>>(
    table: &Table,
    make: impl FnOnce() -> F,
) -> Result<T> {
    table.tasks.block_on(boxed(make).map_err(|_| NoMemory)?.as_mut())
}

/// The open array, with the reads that wait for the retrier.
pub(crate) struct Live {
    pub(crate) array: Owned<Array<Kernel>>,
    retries: Pin<KBox<SpinLockIrq<Queue<Notes>>>>,
}

pub(crate) type Running = Shared<Live>;

impl Live {
    /// Opens the array on the table's devices, and starts its tasks.
    pub(crate) fn start(table: &Table, host: Kernel, setup: &Setup) -> Result<Running> {
        let retries = KBox::pin_init(new_spinlock_irq!(Queue::default()), GFP_KERNEL)
            .map_err(|_| NoMemory)?;
        // A hung member may have drained since the last run, or been abandoned by the last table.
        ids(table.disks.mask()).for_each(|disk| _ = table.disks.reclaim(disk));
        let array = call(table, || Array::open_on_heap(host, table.disks.mask(), setup))?;
        // Closing needs the tasks, so a failure from here on leaves the array as after a crash.
        let running = Shared::new(Self { array, retries })?;
        if Self::install_tasks(&running, table).is_err() {
            table.stop_tasks();
            return Err(NoMemory.into());
        }
        (1..ALL_TASKS).for_each(|task| table.tasks.wake(task));
        Ok(running)
    }

    fn install_tasks(running: &Running, table: &Table) -> kernel::error::Result {
        for id in 1..TASKS {
            let running = running.clone();
            table.tasks.install(id, || async move { running.array.task(id as TaskId).await })?;
        }
        let running = running.clone();
        table.tasks.install(RETRIER, || poll_fn(move |_| running.retry()))
    }

    /// Closes the array and drops its tasks.
    pub(crate) fn stop(&self) {
        let table = self.array.host().table();
        // On the stack, because this must not fail.
        table.tasks.block_on(pin!(self.array.close()));
        table.stop_tasks();
    }

    /// Checkpoints and holds the array's own work, or lets it go on.
    pub(crate) fn set_frozen(&self, frozen: bool) {
        let tasks = &self.array.host().table().tasks;
        // On the stack, because these must not fail.
        match frozen {
            true => tasks.block_on(pin!(self.array.freeze())),
            false => tasks.block_on(pin!(self.array.thaw())),
        }
    }

    #[inline]
    pub(crate) fn map(&self, bio: Incoming<'_, Notes>) {
        let extent = extent(bio.shape());
        match self.array.admit(extent) {
            Route::Direct { leg, pass } => {
                let notes = Notes { pass: pass.0, ..Notes::default() };
                let lent = match leg.sectors < extent.sectors && leg.sectors <= SHORT_LEG_SECTORS {
                    true => self.lend_long(bio, leg, notes),
                    false => self.lend(bio, &[wrapped(leg)], notes),
                };
                if let Err(request) = lent {
                    self.array.direct_done(pass);
                    self.array.submit(Request(request));
                }
            }
            Route::Queued { sectors, ticket } => {
                self.array
                    .submit(Request(bio.accept(sectors, Notes { ticket, ..Notes::default() })));
            }
        }
    }

    /// Not inlined, so that other requests do not have the legs on their stack.
    #[inline(never)]
    fn lend_long(
        &self,
        bio: Incoming<'_, Notes>,
        first: Leg,
        notes: Notes,
    ) -> core::result::Result<(), request::Request<Notes>> {
        let mut legs = [wrapped(first); LEGS];
        let later = self.array.legs_after(extent(bio.shape()), first);
        let later = later.take_while(|leg| leg.sectors <= SHORT_LEG_SECTORS);
        let filled = legs.iter_mut().skip(1).zip(later).map(|(place, leg)| *place = wrapped(leg));
        let count = 1 + filled.count();
        self.lend(bio, legs.get(..count).unwrap_or_default(), notes)
    }

    /// Hands the read back if its checksums are not at hand, so that its lane fetches them.
    #[inline]
    fn lend(
        &self,
        bio: Incoming<'_, Notes>,
        legs: &[request::Leg],
        notes: Notes,
    ) -> core::result::Result<(), request::Request<Notes>> {
        let each = legs.iter().map(|&request::Leg { disk, sector, sectors }| Leg {
            disk,
            sector,
            sectors,
        });
        match self.array.expect(each) {
            Some(expected) => bio.lend(legs, Notes { expected, ..notes }),
            None => Err(bio.accept(legs.first().map_or(0, |leg| leg.sectors), notes)),
        }
    }

    /// Ends a read that went straight to members. For any context.
    #[inline]
    pub(crate) fn returned(
        &self,
        notes: Notes,
        read: Option<request::Request<Notes>>,
        succeeded: bool,
    ) {
        self.array.direct_done(Pass(notes.pass));
        if let Some(mut request) = read {
            if !succeeded {
                request.set_notes(Notes::default());
            }
            self.retries.lock().push(request);
            self.array.host().table().tasks.wake(RETRIER);
        }
    }

    fn retry(&self) -> Poll<()> {
        let mut requests = core::mem::take(&mut *self.retries.lock());
        while let Some(request) = requests.pop() {
            match request.notes().expected {
                Expected::Digest(digest) if matches(&request, digest) => request.complete(true),
                _ => self.array.submit(Request(request)),
            }
        }
        Poll::Pending
    }
}
