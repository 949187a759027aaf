// SPDX-License-Identifier: GPL-2.0
//! One value on the heap.

use super::{allocate, free, AllocError, Flags};
use core::marker::{PhantomData, Unsize};
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::{CoerceUnsized, Deref, DerefMut};
use core::pin::Pin;
use core::ptr::NonNull;

/// Owns a valid `T` in memory from `allocate`.
pub struct Box<T: ?Sized, const LARGE: bool>(NonNull<T>, PhantomData<T>);

// SAFETY: A box is its value, and any thread may free its memory.
unsafe impl<T: ?Sized + Send, const LARGE: bool> Send for Box<T, LARGE> {}
// SAFETY: A shared box gives only a shared value.
unsafe impl<T: ?Sized + Sync, const LARGE: bool> Sync for Box<T, LARGE> {}

impl<T: ?Sized + Unsize<U>, U: ?Sized, const LARGE: bool> CoerceUnsized<Box<U, LARGE>>
    for Box<T, LARGE>
{
}

impl<T, const LARGE: bool> Box<T, LARGE> {
    /// Room for a value.
    #[inline]
    pub fn new_uninit(flags: Flags) -> Result<Box<MaybeUninit<T>, LARGE>, AllocError> {
        Ok(Box(allocate::<_, LARGE>(1, flags)?, PhantomData))
    }

    /// Moves `value` to the heap.
    #[inline]
    pub fn new(value: T, flags: Flags) -> Result<Self, AllocError> {
        Ok(Self::new_uninit(flags)?.write(value))
    }

    /// Moves `value` to the heap for good.
    #[inline]
    pub fn pin(value: T, flags: Flags) -> Result<Pin<Self>, AllocError> {
        Self::new(value, flags).map(Pin::from)
    }

    /// The value.
    #[inline]
    pub fn into_inner(this: Self) -> T {
        let room = Box::<MaybeUninit<T>, LARGE>(ManuallyDrop::new(this).0.cast(), PhantomData);
        // SAFETY: The value is valid, and `room` frees the memory without dropping it.
        unsafe { room.assume_init_read() }
    }

    /// Gives up the box without dropping it.
    pub fn into_raw(this: Self) -> *mut T {
        ManuallyDrop::new(this).0.as_ptr()
    }

    /// # Safety
    ///
    /// `raw` is from [`Self::into_raw`], and is used once.
    pub unsafe fn from_raw(raw: *mut T) -> Self {
        // SAFETY: A box's pointer is not null.
        Self(unsafe { NonNull::new_unchecked(raw) }, PhantomData)
    }
}

impl<T, const LARGE: bool> Box<MaybeUninit<T>, LARGE> {
    /// Fills the room.
    #[inline]
    pub fn write(mut self, value: T) -> Box<T, LARGE> {
        MaybeUninit::write(&mut self, value);
        Box(ManuallyDrop::new(self).0.cast(), PhantomData)
    }
}

impl<T: ?Sized, const LARGE: bool> From<Box<T, LARGE>> for Pin<Box<T, LARGE>> {
    fn from(boxed: Box<T, LARGE>) -> Self {
        // SAFETY: The value stays where it is until the box drops it.
        unsafe { Pin::new_unchecked(boxed) }
    }
}

impl<T: ?Sized, const LARGE: bool> Deref for Box<T, LARGE> {
    type Target = T;
    fn deref(&self) -> &T {
        // SAFETY: The box owns a valid value.
        unsafe { self.0.as_ref() }
    }
}

impl<T: ?Sized, const LARGE: bool> DerefMut for Box<T, LARGE> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: The box owns a valid value.
        unsafe { self.0.as_mut() }
    }
}

impl<T: ?Sized, const LARGE: bool> Drop for Box<T, LARGE> {
    fn drop(&mut self) {
        let bytes = size_of_val::<T>(self);
        // SAFETY: The box owns the value and its memory, and this is their last use.
        unsafe {
            self.0.drop_in_place();
            free::<LARGE>(self.0.cast(), bytes);
        }
    }
}
