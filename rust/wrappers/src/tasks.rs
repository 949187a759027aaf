//! A fixed set of futures, each polled by a work item of its own.
//!
//! Task 0 has no work item: it is whoever calls [`Tasks::block_on`].

use crate::c;
use core::cell::UnsafeCell;
use core::future::Future;
use core::mem::MaybeUninit;
use core::ptr::NonNull;
use core::task::{Context, Poll, Waker};
use kernel::alloc::{AllocError, KVBox};
use kernel::prelude::*;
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

/// # Invariants
///
/// Only the work item touches `future` and `ended`, except while it is disabled.
#[pin_data]
struct Slot {
    #[pin]
    work: Opaque<c::work_struct>,
    #[pin]
    timer: Opaque<c::timer_list>,
    #[pin]
    woken: Opaque<c::completion>,
    /// `None` for task 0.
    queue: Option<NonNull<c::workqueue_struct>>,
    future: UnsafeCell<Option<Boxed>>,
    ended: UnsafeCell<bool>,
}

impl Slot {
    fn new(queue: Option<NonNull<c::workqueue_struct>>) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            // SAFETY: The pointer is to the field that is being initialised.
            work <- Opaque::ffi_init(|work| unsafe { c::ecraid_init_work(work, Some(Self::run)) }),
            // SAFETY: As above.
            timer <- Opaque::ffi_init(|timer| unsafe { c::ecraid_init_timer(timer, Some(Self::ring)) }),
            // SAFETY: As above.
            woken <- Opaque::ffi_init(|woken| unsafe { c::init_completion(woken) }),
            queue,
            future: UnsafeCell::new(None),
            ended: UnsafeCell::new(false),
        })
    }

    #[inline]
    fn wake(&self) {
        match self.queue {
            // SAFETY: The work is initialised, and the queue outlives every use of a slot.
            Some(queue) => unsafe { c::ecraid_queue_work(queue.as_ptr(), self.work.get()) },
            // SAFETY: The completion is initialised.
            None => unsafe { c::complete(self.woken.get()) },
        }
    }

    /// # Safety
    ///
    /// `timer` is that of a live slot.
    unsafe extern "C" fn ring(timer: *mut c::timer_list) {
        // SAFETY: The caller vouches for the slot.
        unsafe { &*kernel::container_of!(Opaque::cast_from(timer), Self, timer) }.wake();
    }

    /// # Safety
    ///
    /// The workqueue is running `work`, which is that of a live slot.
    unsafe extern "C" fn run(work: *mut c::work_struct) {
        // SAFETY: The slot is live, and a work item never runs twice at once.
        let (future, ended) = unsafe {
            let slot = &*kernel::container_of!(Opaque::cast_from(work), Self, work);
            (&mut *slot.future.get(), &mut *slot.ended.get())
        };
        // An ended future stays until `stop`: it may hold the last reference to this workqueue.
        if let (Some(future), false) = (future, *ended) {
            // SAFETY: The future never leaves its box.
            *ended = poll(unsafe { Pin::new_unchecked(&mut **future) }).is_ready();
        }
    }

    /// Swaps the future, once any poll of it has ended.
    ///
    /// # Safety
    ///
    /// No other call of this runs on the slot at the same time.
    unsafe fn replace(&self, future: Option<Boxed>) -> Option<Boxed> {
        // SAFETY: With the work item disabled, the fields belong to the one caller.
        unsafe {
            c::disable_work_sync(self.work.get());
            *self.ended.get() = false;
            let old = core::mem::replace(&mut *self.future.get(), future);
            c::enable_work(self.work.get());
            old
        }
    }
}

/// Polls inside a block plug, so that each disk is told once of all that the poll submits.
#[inline]
fn poll<F: Future + ?Sized>(future: Pin<&mut F>) -> Poll<F::Output> {
    let mut plug = MaybeUninit::<c::blk_plug>::uninit();
    // SAFETY: This initialises the plug, which stays in place until it is finished below.
    unsafe { c::blk_start_plug(plug.as_mut_ptr()) };
    let outcome = future.poll(&mut Context::from_waker(Waker::noop()));
    // SAFETY: This task started the plug.
    unsafe { c::blk_finish_plug(plug.as_mut_ptr()) };
    outcome
}

struct Queue(NonNull<c::workqueue_struct>);

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: The queue is ours, and nothing is queued on it any more.
        unsafe { c::destroy_workqueue(self.0.as_ptr()) };
    }
}

/// The tasks of one table.
///
/// They have a workqueue to themselves, so that arrays stacked on each other do not share the one
/// thread that is guaranteed when memory runs out.
#[pin_data(PinnedDrop)]
pub struct Tasks {
    slots: Pin<KVBox<[Slot]>>,
    queue: Queue,
    #[pin]
    replacing: Mutex<()>,
}

// SAFETY: The futures are `Send`, and the kernel's objects belong to no thread.
unsafe impl Send for Tasks {}
// SAFETY: The kernel's objects lock themselves, and the invariant of `Slot` covers the rest.
unsafe impl Sync for Tasks {}

impl Tasks {
    /// Room for `count` tasks. Each runs on the CPU that wakes it, or on any if `unbound`.
    pub fn new(name: &CStr, count: usize, unbound: bool) -> Result<impl PinInit<Self>> {
        let placement = if unbound { c::wq_flags_WQ_UNBOUND } else { c::wq_flags_WQ_PERCPU };
        let flags = c::wq_flags_WQ_MEM_RECLAIM | placement;
        // SAFETY: `name` is a C string, and is copied.
        let queue = unsafe { c::ecraid_alloc_workqueue(name.as_char_ptr(), flags) };
        let queue = Queue(NonNull::new(queue).ok_or(ENOMEM)?);
        let slot = |index| Slot::new((index > 0).then_some(queue.0));
        let slots = KVBox::pin_slice(slot, count, GFP_KERNEL)?;
        Ok(pin_init!(Self { slots, queue, replacing <- new_mutex!(()) }))
    }

    /// Has `task` polled soon, and once more if it is being polled now. For any context.
    #[inline]
    pub fn wake(&self, task: usize) {
        if let Some(slot) = self.slots.get(task) {
            slot.wake();
        }
    }

    /// Wakes `task` after `delay_ms`, in place of any such wake still to come. For any context.
    pub fn wake_after(&self, task: usize, delay_ms: u64) {
        let Some(slot) = self.slots.get(task) else { return };
        // The kernel takes anything longer, which is over 24 days, for "never".
        let delay_ms = delay_ms.min(i32::MAX as u64) as u32;
        // SAFETY: The timer is initialised, and is shut down before the slot goes.
        unsafe { c::mod_timer(slot.timer.get(), c::ecraid_jiffies_after(delay_ms)) };
    }

    /// Runs `future` as task 0 on this thread. Callers take turns, or they take each other's wakes.
    pub fn block_on<F: Future>(&self, mut future: Pin<&mut F>) -> F::Output {
        loop {
            if let Poll::Ready(output) = poll(future.as_mut()) {
                return output;
            }
            if let Some(slot) = self.slots.first() {
                // SAFETY: The completion is initialised.
                unsafe { c::wait_for_completion(slot.woken.get()) };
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
        let slot = self.slots.get(task).filter(|_| task > 0).ok_or(EINVAL)?;
        let _replacing = self.replacing.lock();
        // SAFETY: The lock is held.
        drop(unsafe { slot.replace(Some(future)) });
        Ok(())
    }

    /// Drops every future. Not for a task to call.
    pub fn stop(&self) {
        let _replacing = self.replacing.lock();
        for slot in self.slots.iter() {
            // SAFETY: The lock is held.
            drop(unsafe { slot.replace(None) });
        }
    }
}

#[pinned_drop]
impl PinnedDrop for Tasks {
    fn drop(self: Pin<&mut Self>) {
        for slot in self.slots.iter() {
            // SAFETY: Both are initialised. After this neither runs, nor can it be started.
            unsafe {
                c::timer_shutdown_sync(slot.timer.get());
                c::disable_work_sync(slot.work.get());
            }
        }
    }
}
