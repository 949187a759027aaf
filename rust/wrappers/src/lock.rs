// SPDX-License-Identifier: GPL-2.0
//! A spin lock for any context that lies in its owner's cache line. The `kernel` crate's would each
//! need an allocation of its own.

use crate::c;
use core::cell::UnsafeCell;
use kernel::types::Opaque;

/// Its holder takes no other of these.
pub(crate) struct IrqLock<T> {
    raw: Opaque<c::spinlock_t>,
    value: UnsafeCell<T>,
}

impl<T> IrqLock<T> {
    /// # Safety
    ///
    /// [`Self::init`] is called before [`Self::with`], and the lock does not move after that.
    pub(crate) unsafe fn new(value: T) -> Self {
        Self { raw: Opaque::zeroed(), value: UnsafeCell::new(value) }
    }

    pub(crate) fn init(&mut self) {
        // SAFETY: Nobody else has the lock.
        unsafe { c::ecraid_lock_init(self.raw.get()) };
    }

    #[inline]
    pub(crate) fn with<R>(&self, action: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: The lock is initialised, and is held for as long as the reference lives.
        unsafe {
            let flags = c::ecraid_lock(self.raw.get());
            let result = action(&mut *self.value.get());
            c::ecraid_unlock(self.raw.get(), flags);
            result
        }
    }
}
