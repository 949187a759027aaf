// SPDX-License-Identifier: GPL-2.0
//! Small services of the running kernel.

use crate::c;
use core::marker::PhantomData;

/// Runs `action` so that none of its allocations waits for I/O.
#[inline]
pub fn without_io<R>(action: impl FnOnce() -> R) -> R {
    // SAFETY: This only sets a flag of the current task.
    let flags = unsafe { c::ecraid_noio_save() };
    let result = action();
    // SAFETY: `flags` is from the matching call on this task.
    unsafe { c::ecraid_noio_restore(flags) };
    result
}

/// Whether a workqueue is running the caller.
pub fn is_work_item() -> bool {
    // SAFETY: It has no preconditions.
    !unsafe { c::current_work() }.is_null()
}

/// Lets other threads run. May sleep.
#[inline]
pub fn breathe() {
    // SAFETY: It has no preconditions beyond those of any sleep.
    unsafe { c::ecraid_cond_resched() }
}

/// Milliseconds on the clock that timers use, which moves once a tick. For any context.
#[inline]
pub fn now_ms() -> u64 {
    // SAFETY: It has no preconditions.
    unsafe { c::ecraid_now_ms() }
}

/// Seconds since 1970.
pub fn unix_seconds() -> u64 {
    // SAFETY: It has no preconditions.
    unsafe { c::ktime_get_real_seconds() }.max(0) as u64
}

/// The same clock in its own unit, wrapping around. For any context.
#[inline]
pub(crate) fn ticks() -> u32 {
    // SAFETY: It has no preconditions.
    unsafe { c::ecraid_ticks() }
}

/// Milliseconds since [`ticks`] gave `then`.
pub(crate) fn ms_since(then: u32) -> u64 {
    u64::from(ticks().wrapping_sub(then)) * 1000 / u64::from(c::ECRAID_HZ)
}

/// Nanoseconds on a fine clock.
pub(crate) fn now_ns() -> u64 {
    // SAFETY: It has no preconditions.
    unsafe { c::ecraid_now_ns() }
}

/// A read-side section of RCU, in which nothing may sleep. For any context.
pub(crate) struct Reading(PhantomData<*mut ()>);

impl Reading {
    #[inline]
    pub(crate) fn begin() -> Self {
        // SAFETY: The drop ends the section, on this thread.
        unsafe { c::ecraid_rcu_read_lock() };
        Self(PhantomData)
    }
}

impl Drop for Reading {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: `begin` began a section.
        unsafe { c::ecraid_rcu_read_unlock() };
    }
}

/// The machine's pages of memory: all, and those that could be had without swapping.
pub fn memory_pages() -> (u64, u64) {
    // SAFETY: Neither has preconditions.
    unsafe { (c::ecraid_total_pages() as u64, c::ecraid_available_pages().max(0) as u64) }
}

/// 64 random bits.
pub fn random() -> u64 {
    // SAFETY: It has no preconditions.
    unsafe { c::get_random_u64() }
}

/// XXH64 of `bytes`.
#[inline]
pub fn xxh64(bytes: &[u8], seed: u64) -> u64 {
    // SAFETY: The pointer and length are those of a slice.
    unsafe { c::xxh64(bytes.as_ptr().cast(), bytes.len(), seed) }
}

/// The checksum of a page, of which `load` gives the sector at each offset.
pub fn checksum(mut load: impl FnMut(usize, &mut [u8; 512])) -> u32 {
    let (mut checksum, mut sector) = (ecraid_xor::Checksum::default(), [0; 512]);
    for offset in (0..ecraid_xor::PAGE_BYTES).step_by(sector.len()) {
        load(offset, &mut sector);
        // SAFETY: The pointer and length are those of an array.
        unsafe { crate::pages::add_to_checksum(&mut checksum, sector.as_ptr(), sector.len()) };
    }
    checksum.finish()
}

/// Sleeps until `done`, for the rare waits that are not worth a wake-up on every I/O.
pub fn sleep_until(done: impl Fn() -> bool) {
    while !done() {
        // SAFETY: It has no preconditions beyond those of any sleep.
        unsafe { c::ecraid_sleep_1ms() };
    }
}
