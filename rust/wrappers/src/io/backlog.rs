// SPDX-License-Identifier: GPL-2.0
//! The bios for which a member's queue may have no room.
//!
//! Whoever submits to a full queue sleeps until a request ends. On a hung member that may be never,
//! and a task that sleeps there cannot be told to go on. So a work item of the member's does it.

use super::flight::Flight;
use crate::c;
use crate::lock::IrqLock;
use crate::tasks::{plugged, Tasks};
use core::ptr::null_mut;
use kernel::types::Opaque;

#[repr(align(64))]
pub(super) struct Backlog {
    work: Opaque<c::work_struct>,
    /// The first and the last of a list that is linked through `bi_next`.
    ends: IrqLock<Option<(*mut c::bio, *mut c::bio)>>,
}

impl Backlog {
    /// # Safety
    ///
    /// [`Self::init`] is called before any other use, and the backlog does not move after that.
    pub(super) unsafe fn new() -> Self {
        // SAFETY: The caller vouches for that.
        Self { work: Opaque::zeroed(), ends: unsafe { IrqLock::new(None) } }
    }

    pub(super) fn init(&mut self) {
        self.ends.init();
        // SAFETY: The work is in the place where it stays.
        unsafe { c::ecraid_init_work(self.work.get(), Some(Self::run)) };
    }

    /// Waits for the work item, which never runs again.
    pub(super) fn stop(&self) {
        // SAFETY: The work is initialised.
        unsafe { c::disable_work_sync(self.work.get()) };
    }

    /// # Safety
    ///
    /// `bio` is a task's, is ready to be submitted, and is not touched again before it ends.
    #[inline(never)]
    pub(super) unsafe fn push(&self, bio: *mut c::bio, tasks: &Tasks) {
        let was_empty = self.ends.with(|ends| {
            // SAFETY: The list owns its bios.
            let first = ends.inspect(|&(_, last)| unsafe { (*last).bi_next = bio });
            ends.replace((first.map_or(bio, |(first, _)| first), bio)).is_none()
        });
        if was_empty {
            // SAFETY: The work is initialised, and is stopped before the queue goes.
            unsafe { c::ecraid_queue_work(tasks.queue(), self.work.get()) };
        }
    }

    /// # Safety
    ///
    /// The workqueue is running `work`, which is that of a live backlog.
    unsafe extern "C" fn run(work: *mut c::work_struct) {
        // SAFETY: The caller vouches for the backlog.
        let backlog = unsafe { &*kernel::container_of!(Opaque::cast_from(work), Self, work) };
        let mut next = backlog.ends.with(Option::take).map_or(null_mut(), |(first, _)| first);
        // SAFETY: Each bio is ours until it is submitted or ended, and has a flight.
        plugged(|| unsafe {
            while !next.is_null() {
                let bio = next;
                next = (&raw mut (*bio).bi_next).replace(null_mut());
                if (*Flight::of(bio)).lease.is_abandoned() {
                    (*bio).bi_status = c::ECRAID_STS_IOERR;
                    c::bio_endio(bio);
                } else {
                    c::submit_bio_noacct(bio);
                }
            }
        });
    }
}
