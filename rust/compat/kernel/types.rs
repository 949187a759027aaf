// SPDX-License-Identifier: GPL-2.0
//! Memory that C owns.

use core::cell::UnsafeCell;
use core::marker::PhantomPinned;
use core::mem::MaybeUninit;

/// A `T` that may be uninitialised, may change at any time, and must not move once C knows it.
#[repr(transparent)]
pub struct Opaque<T>(UnsafeCell<MaybeUninit<T>>, PhantomPinned);

impl<T> Opaque<T> {
    /// One that holds `value`.
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(MaybeUninit::new(value)), PhantomPinned)
    }

    /// One that holds zeroes.
    pub const fn zeroed() -> Self {
        Self(UnsafeCell::new(MaybeUninit::zeroed()), PhantomPinned)
    }

    /// Where the `T` is.
    pub const fn get(&self) -> *mut T {
        self.0.get().cast()
    }

    /// The reverse of [`Self::get`].
    pub const fn cast_from(inner: *const T) -> *const Self {
        inner.cast()
    }
}

/// The `$outer` whose `$field` is at `$inner`. Unsafe: there must be one.
#[macro_export]
macro_rules! container_of {
    ($inner:expr, $outer:ty, $field:ident) => {
        $inner.byte_sub(::core::mem::offset_of!($outer, $field)).cast::<$outer>()
    };
}
