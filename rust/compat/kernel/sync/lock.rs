// SPDX-License-Identifier: GPL-2.0
//! The kernel's locks, each around a value. One is made by `KBox::pin_init(new_mutex!(value), flags)`.

use crate::alloc::{Flags, KBox};
use crate::c;
use crate::error::Result;
use crate::types::Opaque;
use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::pin::Pin;

/// A lock whose holder may sleep.
pub type Mutex<T> = Lock<T, Sleeping>;
/// A spin lock for task context.
pub type SpinLock<T> = Lock<T, Spinning>;
/// A spin lock for any context.
pub type SpinLockIrq<T> = Lock<T, Masking>;

/// A kind of C lock. Each function needs the lock to be pinned and, after `init`, initialised.
#[allow(missing_docs, clippy::missing_safety_doc)]
pub trait Kind {
    type Raw;
    /// What unlocking needs to know.
    type Saved: Copy;
    unsafe fn init(raw: *mut Self::Raw, class: &'static Class);
    unsafe fn lock(raw: *mut Self::Raw) -> Self::Saved;
    unsafe fn unlock(raw: *mut Self::Raw, saved: Self::Saved);
}

macro_rules! kind {
    ($name:ident, $raw:ty, $init:ident, $lock:ident, $unlock:ident $(, $saved:ident: $type:ty)?) => {
        #[doc(hidden)]
        pub struct $name;

        #[allow(unused_parens)]
        impl Kind for $name {
            type Raw = $raw;
            type Saved = ($($type)?);

            unsafe fn init(raw: *mut $raw, class: &'static Class) {
                // SAFETY: The lock is pinned, and the name ends in a NUL and lasts, as does the key.
                unsafe { c::$init(raw, class.name.as_ptr(), class.key.get()) }
            }

            #[inline]
            unsafe fn lock(raw: *mut $raw) -> Self::Saved {
                // SAFETY: The lock is initialised.
                unsafe { c::$lock(raw) }
            }

            #[inline]
            unsafe fn unlock(raw: *mut $raw, ($($saved)?): Self::Saved) {
                // SAFETY: This thread holds the lock.
                unsafe { c::$unlock(raw $(, $saved)?) }
            }
        }
    };
}

kind!(Sleeping, c::mutex, ecraid_mutex_init, ecraid_mutex_lock, ecraid_mutex_unlock);
kind!(Spinning, c::spinlock_t, ecraid_spin_init, ecraid_spin_lock, ecraid_spin_unlock);
kind!(Masking, c::spinlock_t, ecraid_spin_init, ecraid_spin_lock_irq, ecraid_spin_unlock_irq, flags: usize);

/// A value, and the pinned and initialised lock that guards it.
pub struct Lock<T, K: Kind> {
    raw: Opaque<K::Raw>,
    value: UnsafeCell<T>,
}

// SAFETY: An open lock belongs to no thread.
unsafe impl<T: Send, K: Kind> Send for Lock<T, K> {}
// SAFETY: The lock gives the value to one thread at a time.
unsafe impl<T: Send, K: Kind> Sync for Lock<T, K> {}

impl<T, K: Kind> Lock<T, K> {
    /// Waits for the lock. Guards that mask interrupts must be dropped in reverse order.
    #[inline]
    pub fn lock(&self) -> Guard<'_, T, K> {
        // SAFETY: The lock is pinned and initialised.
        Guard { lock: self, saved: unsafe { K::lock(self.raw.get()) }, on_this_thread: PhantomData }
    }
}

/// Holds a lock.
pub struct Guard<'a, T, K: Kind> {
    lock: &'a Lock<T, K>,
    saved: K::Saved,
    on_this_thread: PhantomData<*mut ()>,
}

impl<T, K: Kind> Deref for Guard<'_, T, K> {
    type Target = T;
    fn deref(&self) -> &T {
        // SAFETY: The lock is held.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T, K: Kind> DerefMut for Guard<'_, T, K> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: The lock is held.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T, K: Kind> Drop for Guard<'_, T, K> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: This thread holds the lock.
        unsafe { K::unlock(self.lock.raw.get(), self.saved) };
    }
}

/// What lockdep knows the locks from one place in the source by.
pub struct Class {
    name: &'static str,
    key: Opaque<c::lock_class_key>,
}

// SAFETY: Only lockdep uses the key, under its own lock.
unsafe impl Sync for Class {}

impl Class {
    #[doc(hidden)]
    pub const fn new(name: &'static str) -> Self {
        assert!(matches!(name.as_bytes(), [.., 0]));
        Self { name, key: Opaque::zeroed() }
    }
}

/// A lock that has no place yet.
pub struct Unplaced<T, K>(pub T, pub &'static Class, pub K);

/// A pointer that can hold a lock.
pub trait InPlaceInit<T, K>: Sized {
    /// Puts `lock` on the heap.
    fn pin_init(lock: Unplaced<T, K>, flags: Flags) -> Result<Pin<Self>>;
}

impl<T, K: Kind> InPlaceInit<T, K> for KBox<Lock<T, K>> {
    #[inline]
    fn pin_init(Unplaced(value, class, _): Unplaced<T, K>, flags: Flags) -> Result<Pin<Self>> {
        let lock = KBox::pin(Lock { raw: Opaque::zeroed(), value: UnsafeCell::new(value) }, flags)?;
        // SAFETY: The lock is pinned.
        unsafe { K::init(lock.raw.get(), class) };
        Ok(lock)
    }
}

#[doc(hidden)]
#[macro_export]
macro_rules! new_lock {
    ($kind:ident, $value:expr) => {
        $crate::new_lock!($kind, $value, concat!(file!(), ":", line!()))
    };
    ($kind:ident, $value:expr, $name:expr) => {{
        static CLASS: $crate::sync::lock::Class =
            $crate::sync::lock::Class::new(concat!($name, "\0"));
        $crate::sync::lock::Unplaced($value, &CLASS, $crate::sync::lock::$kind)
    }};
}

/// A [`Mutex`] around a value, with a name if one follows.
#[macro_export]
macro_rules! new_mutex { ($($arguments:tt)*) => { $crate::new_lock!(Sleeping, $($arguments)*) } }

/// The same for a [`SpinLock`].
#[macro_export]
macro_rules! new_spinlock { ($($arguments:tt)*) => { $crate::new_lock!(Spinning, $($arguments)*) } }

/// The same for a [`SpinLockIrq`].
#[macro_export]
macro_rules! new_spinlock_irq { ($($arguments:tt)*) => { $crate::new_lock!(Masking, $($arguments)*) } }
