// SPDX-License-Identifier: GPL-2.0
//! Counted references.

use crate::alloc::{AllocError, Flags, KBox};
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::Deref;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU64, Ordering};

/// The count is too wide to overflow.
#[repr(C)]
struct Counted<T> {
    count: AtomicU64,
    value: T,
}

/// One of the `count` owners of a boxed [`Counted`].
pub struct Arc<T>(NonNull<Counted<T>>, PhantomData<T>);

// SAFETY: Each owner shares the value, and any may drop it.
unsafe impl<T: Send + Sync> Send for Arc<T> {}
// SAFETY: A shared reference can make an owner.
unsafe impl<T: Send + Sync> Sync for Arc<T> {}

impl<T> Arc<T> {
    /// Moves `value` to the heap.
    #[inline]
    pub fn new(value: T, flags: Flags) -> Result<Self, AllocError> {
        Ok(UniqueArc::new_uninit(flags)?.write(value).into())
    }

    fn counted(&self) -> &Counted<T> {
        // SAFETY: It lasts while it has an owner.
        unsafe { self.0.as_ref() }
    }
}

impl<T> Deref for Arc<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.counted().value
    }
}

impl<T> Clone for Arc<T> {
    fn clone(&self) -> Self {
        self.counted().count.fetch_add(1, Ordering::Relaxed);
        Self(self.0, PhantomData)
    }
}

impl<T> Drop for Arc<T> {
    fn drop(&mut self) {
        if self.counted().count.fetch_sub(1, Ordering::AcqRel) == 1 {
            // SAFETY: This was the last owner of the box.
            drop(unsafe { KBox::from_raw(self.0.as_ptr()) });
        }
    }
}

/// An [`Arc`] that is not shared yet.
pub struct UniqueArc<T>(KBox<Counted<T>>);

impl<T> UniqueArc<T> {
    /// Room for a value.
    #[inline]
    pub fn new_uninit(flags: Flags) -> Result<UniqueArc<MaybeUninit<T>>, AllocError> {
        let room = KBox::into_raw(KBox::<Counted<T>>::new_uninit(flags)?);
        let room = room.cast::<Counted<MaybeUninit<T>>>();
        // SAFETY: The two types are laid out alike, and the count is all that must be valid.
        unsafe {
            (&raw mut (*room).count).write(AtomicU64::new(1));
            Ok(UniqueArc(KBox::from_raw(room)))
        }
    }
}

impl<T> UniqueArc<MaybeUninit<T>> {
    /// Fills the room.
    #[inline]
    pub fn write(mut self, value: T) -> UniqueArc<T> {
        self.0.value.write(value);
        // SAFETY: The two types are laid out alike, and the value is now valid.
        UniqueArc(unsafe { KBox::from_raw(KBox::into_raw(self.0).cast()) })
    }
}

impl<T> From<UniqueArc<T>> for Arc<T> {
    fn from(unique: UniqueArc<T>) -> Self {
        // SAFETY: A box's pointer is not null.
        Self(unsafe { NonNull::new_unchecked(KBox::into_raw(unique.0)) }, PhantomData)
    }
}
