// SPDX-License-Identifier: GPL-2.0
//! A fixed set of futures, polled by work items.
//!
//! Short tasks share about one work item for each CPU, which polls all that are ready inside one
//! block plug, so that each disk is told once of many requests. Every other task has its own work
//! item. Task 0 is whoever calls [`Tasks::block_on`].
//!
//! No work item is tied to a CPU. The scheduler spreads them over the housekeeping CPUs, and moves
//! them away from one that a real-time task holds.

use crate::c;
use core::cell::UnsafeCell;
use core::future::Future;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;
use core::task::{Context, Poll, Waker};
use kernel::alloc::{AllocError, KVBox};
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, AtomicFlag, Full, Relaxed};
use kernel::sync::{new_mutex, Mutex};
use kernel::types::Opaque;

/// Pinned in effect: the kernel's `Pin<Box>` cannot hold a trait object.
type Boxed = KVBox<dyn Future<Output = ()> + Send>;

/// Moves the future that `make` returns to the heap, with at most one copy of it on the stack.
#[inline(never)]
pub fn boxed<F: Future>(make: impl FnOnce() -> F) -> Result<Pin<KVBox<F>>, AllocError> {
    on_heap(make).map(Pin::from)
}

#[inline(always)]
fn on_heap<F>(make: impl FnOnce() -> F) -> Result<KVBox<F>, AllocError> {
    Ok(KVBox::write(KVBox::new_uninit(GFP_KERNEL | __GFP_NOWARN)?, make()))
}

fn filled<T>(count: usize, make: impl Fn(usize) -> Result<T>) -> Result<KVVec<T>> {
    let mut items = KVVec::with_capacity(count, GFP_KERNEL)?;
    for index in 0..count {
        items.push(make(index)?, GFP_KERNEL)?;
    }
    Ok(items)
}

/// The most tasks that share a work item: one bit each in a word.
const RUNNER_TASKS: usize = 64;
/// So many short tasks in a row share a work item, if that leaves work for every CPU. They serve
/// neighbouring stripes, whose writes then merge and reach a spinning disk in order.
const NEIGHBOURS: usize = 16;
/// How often a run of short tasks takes up those that are ready, so that they share its plug.
const SHORT_ROUNDS: usize = 3;

#[derive(Default)]
struct Body {
    future: Option<Boxed>,
    ended: bool,
}

/// A work item and the futures that it polls.
///
/// # Invariants
///
/// Only the work item touches `bodies`, except while it is disabled.
#[repr(align(64))]
struct Runner {
    work: Opaque<c::work_struct>,
    queue: NonNull<c::workqueue_struct>,
    /// How many times a run looks for ready bodies.
    rounds: usize,
    /// Whether a run will look at `ready` again. Queueing it then would wake a thread for nothing.
    is_running: AtomicFlag,
    /// The bodies to poll, one bit each.
    ready: Atomic<u64>,
    bodies: UnsafeCell<KVVec<Body>>,
}

impl Runner {
    /// The work is not initialised yet.
    fn new(queue: NonNull<c::workqueue_struct>, tasks: usize, rounds: usize) -> Result<Self> {
        Ok(Self {
            work: Opaque::zeroed(),
            queue,
            rounds,
            is_running: AtomicFlag::new(false),
            ready: Atomic::new(0),
            bodies: UnsafeCell::new(filled(tasks, |_| Ok(Body::default()))?),
        })
    }

    #[inline]
    fn wake(&self, bodies: u64) {
        let mut old = self.ready.load(Relaxed);
        // Exchanged even if the bits are set, which orders the waker's changes before the poll.
        while let Err(now) = self.ready.cmpxchg(old, old | bodies, Full) {
            old = now;
        }
        if !self.is_running.load(Relaxed) {
            self.queue_if_ready();
        }
    }

    #[inline]
    fn queue_if_ready(&self) {
        if self.ready.load(Relaxed) != 0 {
            // SAFETY: The work is initialised, and the queue outlives every use of a runner.
            unsafe { c::ecraid_queue_work(self.queue.as_ptr(), self.work.get()) };
        }
    }

    /// # Safety
    ///
    /// The workqueue is running `work`, which is that of a live runner.
    unsafe extern "C" fn run(work: *mut c::work_struct) {
        // SAFETY: The runner is live, and a work item never runs twice at once.
        let (runner, bodies) = unsafe {
            let runner = &*kernel::container_of!(Opaque::cast_from(work), Self, work);
            (runner, &mut *runner.bodies.get())
        };
        runner.is_running.xchg(true, Relaxed);
        let rounds = (0..runner.rounds).map(|_| runner.ready.xchg(0, Full));
        plugged(|| {
            rounds.take_while(|&ready| ready != 0).for_each(|ready| poll_each(bodies, ready))
        });
        // Fully ordered, as is a wake: either that sees the flag cleared, or this sees its bits.
        runner.is_running.xchg(false, Full);
        runner.queue_if_ready();
    }

    /// Swaps the future at `index`, once any poll by this runner has ended.
    ///
    /// # Safety
    ///
    /// No other call of this runs on the runner at the same time.
    unsafe fn replace(&self, index: usize, future: Option<Boxed>) -> Option<Body> {
        // SAFETY: With the work item disabled, the bodies belong to the one caller.
        let old = unsafe {
            c::disable_work_sync(self.work.get());
            let bodies = &mut *self.bodies.get();
            let new = Body { future, ended: false };
            let old = bodies.get_mut(index).map(|body| core::mem::replace(body, new));
            c::enable_work(self.work.get());
            old
        };
        // Disabling cancelled a run that its other tasks may have been woken for.
        self.wake(0);
        old
    }
}

/// Polls those of `bodies` that have a bit in `ready`.
fn poll_each(bodies: &mut [Body], mut ready: u64) {
    while ready != 0 {
        let Some(body) = bodies.get_mut(ready.trailing_zeros() as usize) else { break };
        ready &= ready - 1;
        // An ended future stays until `stop`: it may hold the last reference to this queue.
        if let (Some(future), false) = (&mut body.future, body.ended) {
            // SAFETY: The future never leaves its box.
            body.ended = poll(unsafe { Pin::new_unchecked(&mut **future) }).is_ready();
        }
    }
}

/// One task.
struct TaskEntry {
    timer: Opaque<c::timer_list>,
    woken: Opaque<c::completion>,
    /// Its runner, which outlives it, and its index there. `None` for task 0.
    place: Option<(NonNull<Runner>, usize)>,
}

impl TaskEntry {
    /// The timer and the completion are not initialised yet.
    fn new(place: Option<(NonNull<Runner>, usize)>) -> Self {
        Self { timer: Opaque::zeroed(), woken: Opaque::zeroed(), place }
    }

    #[inline]
    fn place(&self) -> Option<(&Runner, usize)> {
        // SAFETY: The runner is pinned and outlives the entry.
        self.place.map(|(runner, index)| (unsafe { runner.as_ref() }, index))
    }

    #[inline]
    fn wake(&self) {
        match self.place() {
            Some((runner, index)) => runner.wake(1 << index),
            // SAFETY: The completion is initialised.
            None => unsafe { c::complete(self.woken.get()) },
        }
    }

    /// # Safety
    ///
    /// `timer` is that of a live entry.
    unsafe extern "C" fn ring(timer: *mut c::timer_list) {
        // SAFETY: The caller vouches for the entry.
        unsafe { &*kernel::container_of!(Opaque::cast_from(timer), Self, timer) }.wake();
    }
}

/// Runs `action` inside a block plug.
#[inline]
pub(crate) fn plugged<R>(action: impl FnOnce() -> R) -> R {
    let mut plug = MaybeUninit::<c::blk_plug>::uninit();
    // SAFETY: This initialises the plug, which stays in place until it is finished below.
    unsafe { c::blk_start_plug(plug.as_mut_ptr()) };
    let outcome = action();
    // SAFETY: This task started the plug.
    unsafe { c::blk_finish_plug(plug.as_mut_ptr()) };
    outcome
}

#[inline]
fn poll<F: Future + ?Sized>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

struct Queue(NonNull<c::workqueue_struct>);

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: The queue is ours, and nothing is queued on it any more.
        unsafe { c::destroy_workqueue(self.0.as_ptr()) };
    }
}

/// Which tasks a target has.
pub struct Plan {
    /// How many.
    pub count: usize,
    /// Those whose polls are short and never wait for memory.
    pub short: Range<usize>,
    /// Those whose I/O has a low priority.
    pub background: Range<usize>,
    /// The one that must never sleep in a member's queue.
    pub watcher: usize,
}

/// The tasks of one table.
///
/// They have a workqueue to themselves, so that arrays stacked on each other do not share the one
/// thread that is guaranteed when memory runs out.
pub struct Tasks {
    // Neither vector ever changes, which pins its items.
    entries: KVVec<TaskEntry>,
    runners: KVVec<Runner>,
    queue: Queue,
    replacing: Pin<KBox<Mutex<()>>>,
}

// SAFETY: The futures are `Send`, and the kernel's objects belong to no thread.
unsafe impl Send for Tasks {}
// SAFETY: The kernel's objects lock themselves, and the invariant of `Runner` covers the rest.
unsafe impl Sync for Tasks {}

impl Tasks {
    /// Room for the tasks of `plan`.
    pub fn new(name: &CStr, plan: Plan) -> Result<Self> {
        let Plan { count, short, .. } = plan;
        // SAFETY: `name` is a C string, and is copied.
        let queue = unsafe { c::ecraid_alloc_workqueue(name.as_char_ptr()) };
        let queue = Queue(NonNull::new(queue).ok_or(ENOMEM)?);
        // SAFETY: It has no preconditions.
        let cpus = unsafe { c::ecraid_cpu_ids() } as usize;
        let shared = cpus.max(short.len().div_ceil(RUNNER_TASKS));
        let row = NEIGHBOURS.min(1 << (short.len() / shared.max(1) / 2).max(1).ilog2());
        // A short task's runner is that of one of the first short ones; the others' stay unused.
        let place = |task: usize| match task.checked_sub(short.start).filter(|_| task < short.end) {
            Some(rank) => {
                (short.start + rank / row % shared, rank / row / shared * row + rank % row)
            }
            None => (task, 0),
        };
        let tasks_of = |runner| (0..count).filter(|&task| place(task).0 == runner).count();
        let runner = |runner: usize| {
            let rounds = if short.contains(&runner) { SHORT_ROUNDS } else { 1 };
            Runner::new(queue.0, tasks_of(runner), rounds)
        };
        let runners = filled(count, runner)?;
        let entries = filled(count, |task| {
            let (runner, index) = place(task);
            let runner = runners.get(runner).filter(|_| task > 0);
            Ok(TaskEntry::new(runner.map(|runner| (runner.into(), index))))
        })?;
        let replacing = KBox::pin_init(new_mutex!(()), GFP_KERNEL)?;
        for (runner, entry) in runners.iter().zip(entries.iter()) {
            // SAFETY: Each is in the place where it stays.
            unsafe {
                c::ecraid_init_work(runner.work.get(), Some(Runner::run));
                c::ecraid_init_timer(entry.timer.get(), Some(TaskEntry::ring));
                c::ecraid_init_completion(entry.woken.get());
            }
        }
        Ok(Self { entries, runners, queue, replacing })
    }

    /// The workqueue, which lasts as long as these do.
    pub(crate) fn queue(&self) -> *mut c::workqueue_struct {
        self.queue.0.as_ptr()
    }

    /// Has `task` polled soon, and once more if it is being polled now. For any context.
    #[inline]
    pub fn wake(&self, task: usize) {
        if let Some(entry) = self.entries.get(task) {
            entry.wake();
        }
    }

    /// Wakes `task` after `delay_ms`, in place of any such wake still to come. For any context.
    pub fn wake_after(&self, task: usize, delay_ms: u64) {
        let Some(entry) = self.entries.get(task) else { return };
        // The kernel takes anything longer, which is over 24 days, for "never".
        let delay_ms = delay_ms.min(i32::MAX as u64) as u32;
        // SAFETY: The timer is initialised, and is shut down before the entry goes.
        unsafe { c::mod_timer(entry.timer.get(), c::ecraid_jiffies_after(delay_ms)) };
    }

    /// Runs `future` as task 0 on this thread. Callers take turns, or they take each other's wakes.
    pub fn block_on<F: Future>(&self, mut future: Pin<&mut F>) -> F::Output {
        loop {
            if let Poll::Ready(output) = plugged(|| poll(future.as_mut())) {
                return output;
            }
            if let Some(entry) = self.entries.first() {
                // SAFETY: The completion is initialised.
                unsafe { c::wait_for_completion(entry.woken.get()) };
            }
        }
    }

    /// Makes the future from `make` the body of `task`, which is first polled when it is woken.
    #[inline(never)]
    pub fn install<F>(&self, task: usize, make: impl FnOnce() -> F) -> Result
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let future = on_heap(make)?;
        let (runner, index) = self.entries.get(task).and_then(TaskEntry::place).ok_or(EINVAL)?;
        let _replacing = self.replacing.lock();
        // SAFETY: The lock is held.
        drop(unsafe { runner.replace(index, Some(future)) });
        Ok(())
    }

    /// Drops every future. Not for a task to call.
    pub fn stop(&self) {
        let _replacing = self.replacing.lock();
        for (runner, index) in self.entries.iter().filter_map(TaskEntry::place) {
            // SAFETY: The lock is held.
            drop(unsafe { runner.replace(index, None) });
        }
    }
}

impl Drop for Tasks {
    fn drop(&mut self) {
        for entry in self.entries.iter() {
            // SAFETY: It is initialised. After this it does not run, nor can it be started.
            unsafe { c::timer_shutdown_sync(entry.timer.get()) };
        }
        for runner in self.runners.iter() {
            // SAFETY: As above.
            unsafe { c::disable_work_sync(runner.work.get()) };
        }
    }
}
