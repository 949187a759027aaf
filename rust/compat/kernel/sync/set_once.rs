// SPDX-License-Identifier: GPL-2.0
//! A value that is written once.

use core::cell::UnsafeCell;
use core::sync::atomic::{AtomicBool, Ordering};

/// Only the thread that sets `claimed` writes `value`, and nobody reads that before `ready`.
pub struct SetOnce<T> {
    claimed: AtomicBool,
    ready: AtomicBool,
    value: UnsafeCell<Option<T>>,
}

// SAFETY: One thread hands in the value, and all may then share it.
unsafe impl<T: Send + Sync> Sync for SetOnce<T> {}

impl<T> SetOnce<T> {
    /// An empty one.
    #[allow(clippy::new_without_default)]
    pub const fn new() -> Self {
        let value = UnsafeCell::new(None);
        Self { claimed: AtomicBool::new(false), ready: AtomicBool::new(false), value }
    }

    /// Stores `value`, and says so, unless there is one.
    pub fn populate(&self, value: T) -> bool {
        let is_first = !self.claimed.swap(true, Ordering::Relaxed);
        if is_first {
            // SAFETY: This thread has the claim, and `ready` is not set.
            unsafe { *self.value.get() = Some(value) };
            self.ready.store(true, Ordering::Release);
        }
        is_first
    }

    /// The value, once there is one.
    pub fn as_ref(&self) -> Option<&T> {
        // SAFETY: Nobody writes the value after `ready`.
        self.ready.load(Ordering::Acquire).then(|| unsafe { &*self.value.get() })?.as_ref()
    }
}
