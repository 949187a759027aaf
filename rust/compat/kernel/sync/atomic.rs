// SPDX-License-Identifier: GPL-2.0
//! The kernel's atomics, made from `core`'s.

use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering};

pub use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst as Full};

// Elsewhere `SeqCst` is weaker than the kernel's full barrier on both sides of an exchange.
const _: () = assert!(cfg!(target_arch = "x86_64"));

/// A number that has an atomic form.
pub trait Integer: Copy {}

/// An atomic number. Sums wrap around.
#[repr(transparent)]
pub struct Atomic<T: Integer>(core::cell::UnsafeCell<T>);

// SAFETY: All access is atomic.
unsafe impl<T: Integer> Sync for Atomic<T> {}

impl<T: Integer> Atomic<T> {
    /// One that holds `value`.
    pub const fn new(value: T) -> Self {
        Self(core::cell::UnsafeCell::new(value))
    }
}

macro_rules! integers {
    ($($integer:ty: $cell:ty),*) => {$(
        impl Integer for $integer {}

        #[allow(missing_docs)]
        impl Atomic<$integer> {
            #[inline]
            fn cell(&self) -> &$cell {
                // SAFETY: On x86-64 the number is aligned as its atomic form, and all access is atomic.
                unsafe { <$cell>::from_ptr(self.0.get()) }
            }

            #[inline]
            pub fn load(&self, order: Ordering) -> $integer {
                self.cell().load(order)
            }

            #[inline]
            pub fn store(&self, value: $integer, order: Ordering) {
                self.cell().store(value, order);
            }

            #[inline]
            pub fn xchg(&self, value: $integer, order: Ordering) -> $integer {
                self.cell().swap(value, order)
            }

            #[inline]
            pub fn cmpxchg(&self, old: $integer, new: $integer, order: Ordering) -> Result<$integer, $integer> {
                self.cell().compare_exchange(old, new, order, Relaxed)
            }

            #[inline]
            pub fn add(&self, amount: $integer, order: Ordering) {
                self.fetch_add(amount, order);
            }

            #[inline]
            pub fn fetch_add(&self, amount: $integer, order: Ordering) -> $integer {
                self.cell().fetch_add(amount, order)
            }

            #[inline]
            pub fn fetch_sub(&self, amount: $integer, order: Ordering) -> $integer {
                self.cell().fetch_sub(amount, order)
            }
        }
    )*};
}

integers!(u32: AtomicU32, u64: AtomicU64, usize: AtomicUsize);

/// An atomic `bool`.
pub struct AtomicFlag(AtomicBool);

#[allow(missing_docs)]
impl AtomicFlag {
    pub const fn new(value: bool) -> Self {
        Self(AtomicBool::new(value))
    }

    #[inline]
    pub fn load(&self, order: Ordering) -> bool {
        self.0.load(order)
    }

    #[inline]
    pub fn xchg(&self, value: bool, order: Ordering) -> bool {
        self.0.swap(value, order)
    }
}
