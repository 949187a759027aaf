// SPDX-License-Identifier: GPL-2.0
//! One open device: who is using it, and how it has been answering.

use super::debts;
use crate::c;
use crate::context::{ms_since, now_ns, ticks};
use core::cell::UnsafeCell;
use core::ptr::NonNull;
use kernel::sync::atomic::{Acquire, Atomic, Full, Relaxed};

/// New leases are given.
pub(super) const OPEN: u64 = 1 << 62;
/// But none for I/O.
pub(super) const ABANDONED: u64 = 1 << 61;
/// It is closed once the last lease ends.
pub(super) const CLOSING: u64 = 1 << 60;
const COUNT_BITS: u32 = 20;
const COUNT: u64 = (1 << COUNT_BITS) - 1;

/// A device that has answered no read for this long is not lent a caller's pages. Those cannot be
/// taken back if it hangs, and where reads are so few their speed is not the CPU's.
const WARM_TICKS: u32 = c::ECRAID_HZ / 20;
/// Where in a word of [`DiskEntry::times`] the count lies, above the sum.
const SAMPLE: u64 = 1 << 44;

/// What a lease is for, as its unit in the state.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u64)]
pub(crate) enum Purpose {
    Look = 1,
    /// I/O on the arena.
    Task = 1 << COUNT_BITS,
    /// A read into a caller's pages.
    Loan = 1 << (2 * COUNT_BITS),
}

impl Purpose {
    #[inline]
    fn count_in(self, state: u64) -> u64 {
        (state / self as u64) & COUNT
    }
}

/// All that I/O touches lies in one cache line.
///
/// # Invariants
///
/// `state` counts the leases of each purpose, beside the flags. `device` is an open device while
/// there is a lease, and is written only with none given or to be had, under the `Owner` lock.
#[repr(C, align(64))]
pub(crate) struct DiskEntry {
    pub(super) state: Atomic<u64>,
    /// For reads and for the rest: how many were timed and their microseconds, and the tick of the last.
    times: [Atomic<u64>; 2],
    timed: [Atomic<u32>; 2],
    /// The tick at which a read last ended.
    answered: Atomic<u32>,
    /// How many bios its queue surely takes without making the sender wait.
    room: Atomic<u32>,
    pub(super) device: UnsafeCell<c::dm_dev>,
    pub(super) debt: debts::Debt,
}

impl DiskEntry {
    pub(super) fn new() -> Self {
        Self {
            state: Atomic::new(0),
            times: [Atomic::new(0), Atomic::new(0)],
            timed: [Atomic::new(0), Atomic::new(0)],
            answered: Atomic::new(0),
            room: Atomic::new(0),
            device: UnsafeCell::default(),
            debt: debts::Debt::new(),
        }
    }

    /// Forgets the device that was here before.
    pub(super) fn reset(&self) {
        self.times.iter().for_each(|times| times.store(0, Relaxed));
        self.answered.store(ticks().wrapping_sub(WARM_TICKS + 1), Relaxed);
    }

    #[inline]
    pub(super) fn lease(&self, purpose: Purpose) -> Option<(Lease<'_>, u64)> {
        let before = self.state.fetch_add(purpose as u64, Full);
        let lease = Lease { entry: self, purpose };
        let flags = if purpose == Purpose::Look { OPEN } else { OPEN | ABANDONED };
        (before & flags == OPEN).then_some((lease, before))
    }

    pub(super) fn has(&self, flag: u64) -> bool {
        self.state.load(Acquire) & flag != 0
    }

    pub(super) fn set(&self, flag: u64, is_set: bool) {
        let mut old = self.state.load(Relaxed);
        let new = |old| if is_set { old | flag } else { old & !flag };
        while let Err(now) = self.state.cmpxchg(old, new(old), Full) {
            old = now;
        }
    }

    pub(super) fn count(&self, purpose: Purpose) -> u64 {
        purpose.count_in(self.state.load(Acquire))
    }

    pub(super) fn has_io(&self) -> bool {
        self.has(COUNT * (Purpose::Task as u64 + Purpose::Loan as u64))
    }

    pub(super) fn has_leases(&self) -> bool {
        self.has(CLOSING - 1)
    }

    /// Whether one more bio would fit, when the state was `before`.
    #[inline]
    pub(super) fn has_room(&self, before: u64) -> bool {
        let bios = Purpose::Task.count_in(before) + Purpose::Loan.count_in(before);
        bios < self.room.load(Relaxed).into()
    }

    #[inline]
    pub(super) fn is_warm(&self) -> bool {
        let answered = self.answered.load(Relaxed);
        ticks().wrapping_sub(answered) <= WARM_TICKS
    }

    /// How long it has answered no read, if it has a caller's pages. It was warm when it got them.
    pub(super) fn loans_waited_ms(&self) -> u64 {
        match self.count(Purpose::Loan) {
            0 => 0,
            _ => ms_since(self.answered.load(Relaxed)),
        }
    }

    /// The mean of the times that were taken since the last call.
    pub(super) fn take_mean_us(&self, is_read: bool) -> Option<u32> {
        let times = self.times[usize::from(is_read)].xchg(0, Relaxed);
        (times % SAMPLE).checked_div(times / SAMPLE).map(|us| us as u32)
    }
}

/// When a bio began, in microseconds, or 0 if it is not timed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stopwatch(u32);

#[cold]
fn now_us() -> u32 {
    (now_ns() / 1000) as u32 | 1
}

/// Keeps a device open. For any context.
pub(crate) struct Lease<'a> {
    entry: &'a DiskEntry,
    purpose: Purpose,
}

impl Lease<'_> {
    #[inline]
    pub(crate) fn dm_dev(&self) -> *mut c::dm_dev {
        self.entry.device.get()
    }

    #[inline]
    pub(crate) fn bdev(&self) -> *mut c::block_device {
        // SAFETY: Nobody writes the device while it is leased.
        unsafe { (*self.dm_dev()).bdev }
    }

    pub(crate) fn is_abandoned(&self) -> bool {
        self.entry.has(ABANDONED)
    }

    /// Follows the depth of the device's queue. A bio may become two requests.
    pub(super) fn measure_room(&self) {
        // SAFETY: The lease keeps the device open.
        self.entry.room.store(unsafe { c::ecraid_bdev_depth(self.bdev()) } / 2, Relaxed);
    }

    /// Times the first bio of each tick, so that the fine clock costs a busy device next to nothing.
    #[inline]
    pub(crate) fn start_timing(&self, is_read: bool, tick: u32) -> Stopwatch {
        let timed = &self.entry.timed[usize::from(is_read)];
        if timed.load(Relaxed) == tick {
            return Stopwatch::default();
        }
        timed.store(tick, Relaxed);
        Stopwatch(now_us())
    }

    /// Ends the lease of a bio that the device has answered.
    #[inline]
    pub(crate) fn end(self, is_read: bool, Stopwatch(start_us): Stopwatch) {
        if is_read {
            self.entry.answered.store(ticks(), Relaxed);
        }
        if start_us != 0 {
            let taken_us = u64::from(now_us().wrapping_sub(start_us));
            self.entry.times[usize::from(is_read)].add(SAMPLE + taken_us, Relaxed);
        }
    }

    /// Lets the lease go with a bio.
    ///
    /// # Safety
    ///
    /// It ends before the devices are freed. Their drop waits for that.
    #[inline]
    pub(crate) unsafe fn detach(self) -> Lease<'static> {
        let this = core::mem::ManuallyDrop::new(self);
        // SAFETY: The caller vouches for the entry.
        Lease { entry: unsafe { NonNull::from(this.entry).as_ref() }, purpose: this.purpose }
    }
}

impl Drop for Lease<'_> {
    #[inline]
    fn drop(&mut self) {
        self.entry.state.fetch_sub(self.purpose as u64, Full);
    }
}
