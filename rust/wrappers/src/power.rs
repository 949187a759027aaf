// SPDX-License-Identifier: GPL-2.0
//! Tells the targets when the machine is about to sleep, reboot or start another kernel.
//!
//! Device-mapper does not, and the freezer stops no workqueue of ours. Whatever a target wrote after
//! a hibernation image was taken, the restored kernel would not know of.

use crate::c;
use crate::context::{now_ms, sleep_until, without_io};
use crate::target::Target;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::atomic::{Acquire, Atomic, AtomicFlag, Full, Relaxed, Release};
use kernel::sync::{new_mutex, Arc, Mutex};
use kernel::types::Opaque;

/// A member that never answers must not keep the machine from rebooting.
const PATIENCE_MS: u64 = 60_000;

/// Counts the changes between running and resting, so it is odd at rest.
static WANTED: Atomic<u64> = Atomic::new(0);
static ANY_HAS_RUN: AtomicFlag = AtomicFlag::new(false);

/// Whether targets must write nothing of their own accord.
pub fn is_resting() -> bool {
    WANTED.load(Acquire) % 2 == 1
}

/// Notes that a target is about to open its members for I/O.
pub(crate) fn note_start() {
    ANY_HAS_RUN.xchg(true, Full);
}

/// The loaded tables in the order of their numbers, and the last number given.
struct Targets<T> {
    list: KVec<(u64, Arc<T>)>,
    last: u64,
}

/// Listens until it is dropped.
pub(crate) struct Watch<T: Target> {
    sleep: Opaque<c::notifier_block>,
    reboot: Opaque<c::notifier_block>,
    work: Opaque<c::work_struct>,
    /// The last value of [`WANTED`] that every target has followed.
    reached: Atomic<u64>,
    targets: Pin<KBox<Mutex<Targets<T>>>>,
}

impl<T: Target> Watch<T> {
    pub(crate) fn new() -> Result<Pin<KBox<Self>>> {
        // Early, while whatever lies under the members still works.
        let block = |notifier_call: c::notifier_fn_t| {
            Opaque::new(c::notifier_block {
                notifier_call,
                priority: c_int::MAX,
                ..Default::default()
            })
        };
        let targets = new_mutex!(Targets { list: KVec::new(), last: 0 });
        let watch = Self {
            sleep: block(Some(Self::on_sleep)),
            reboot: block(Some(Self::on_reboot)),
            work: Opaque::zeroed(),
            reached: Atomic::new(0),
            targets: KBox::pin_init(targets, GFP_KERNEL)?,
        };
        let watch = KBox::pin(watch, GFP_KERNEL)?;
        // SAFETY: All three are pinned, and the drop withdraws them.
        unsafe {
            c::ecraid_init_work(watch.work.get(), Some(Self::visit));
            to_result(c::ecraid_watch_sleep(watch.sleep.get()))?;
            to_result(c::register_reboot_notifier(watch.reboot.get()))?;
        }
        Ok(watch)
    }

    /// Has `target` told of changes, and returns the number to remove it by.
    pub(crate) fn add(&self, target: Arc<T>) -> Result<u64> {
        let mut targets = self.targets.lock();
        targets.last += 1;
        let number = targets.last;
        targets.list.push((number, target), GFP_KERNEL)?;
        Ok(number)
    }

    /// The target may still be told of a change that is under way.
    pub(crate) fn remove(&self, number: u64) {
        self.targets.lock().list.retain(|entry| entry.0 != number);
    }

    /// The lock is not held while a target follows: it may wait for a table below it to be loaded.
    fn after(&self, number: u64) -> Option<(u64, Arc<T>)> {
        self.targets.lock().list.iter().find(|entry| entry.0 > number).cloned()
    }

    /// Has every target rest or go on, and says whether they did in time. The kernel makes one such
    /// change at a time.
    fn change(&self, resting: bool) -> bool {
        WANTED.fetch_add((is_resting() != resting).into(), Full);
        let (wanted, deadline_ms) = (WANTED.load(Acquire), now_ms().saturating_add(PATIENCE_MS));
        let is_done = || self.reached.load(Acquire) >= wanted;
        // After a hibernation image is written they rest already, and must not be disturbed.
        if !is_done() {
            // SAFETY: The work is initialised, and is disabled before it goes.
            unsafe { c::ecraid_queue_system_work(self.work.get()) };
            sleep_until(|| is_done() || now_ms() > deadline_ms);
        }
        is_done()
    }

    /// # Safety
    ///
    /// `work` is that of a live watch.
    unsafe extern "C" fn visit(work: *mut c::work_struct) {
        // SAFETY: The caller vouches for the watch.
        let watch = unsafe { &*kernel::container_of!(Opaque::cast_from(work), Self, work) };
        let (wanted, mut done) = (WANTED.load(Acquire), 0);
        while let Some((number, target)) = watch.after(done) {
            without_io(|| target.follow_power());
            done = number;
        }
        watch.reached.store(wanted, Release);
    }

    fn allows(&self, event: u32) -> bool {
        match event {
            c::PM_HIBERNATION_PREPARE | c::PM_SUSPEND_PREPARE if !self.change(true) => {
                pr_warn!("not sleeping: an array is still waiting for its members\n");
                // Nothing follows a refusal.
                WANTED.fetch_add(1, Full);
                // SAFETY: The work is initialised, and is disabled before it goes.
                unsafe { c::ecraid_queue_system_work(self.work.get()) };
                false
            }
            c::PM_RESTORE_PREPARE if ANY_HAS_RUN.load(Relaxed) => {
                pr_warn!("not resuming from hibernation: an array has been started since\n");
                false
            }
            c::PM_POST_HIBERNATION | c::PM_POST_SUSPEND => {
                self.change(false);
                true
            }
            _ => true,
        }
    }

    /// # Safety
    ///
    /// `block` is the `sleep` of a live watch.
    unsafe extern "C" fn on_sleep(
        block: *mut c::notifier_block,
        event: usize,
        _: *mut c_void,
    ) -> c_int {
        // SAFETY: The caller vouches for the watch.
        let watch = unsafe { &*kernel::container_of!(Opaque::cast_from(block), Self, sleep) };
        (if watch.allows(event as u32) { c::NOTIFY_DONE } else { c::NOTIFY_BAD }) as c_int
    }

    /// # Safety
    ///
    /// `block` is the `reboot` of a live watch.
    unsafe extern "C" fn on_reboot(
        block: *mut c::notifier_block,
        _: usize,
        _: *mut c_void,
    ) -> c_int {
        // SAFETY: The caller vouches for the watch.
        let watch = unsafe { &*kernel::container_of!(Opaque::cast_from(block), Self, reboot) };
        if !watch.change(true) {
            pr_warn!(
                "an array is still waiting for its members, and will start as after a crash\n"
            );
        }
        c::NOTIFY_DONE as c_int
    }
}

impl<T: Target> Drop for Watch<T> {
    fn drop(&mut self) {
        // SAFETY: Each waits for a call in progress. A block that is on no chain is only refused.
        unsafe {
            c::unregister_reboot_notifier(self.reboot.get());
            c::ecraid_unwatch_sleep(self.sleep.get());
            c::disable_work_sync(self.work.get());
        }
    }
}
