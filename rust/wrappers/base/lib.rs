// SPDX-License-Identifier: GPL-2.0
//! Memory, locks and hashing for the engine in the kernel: the items of `rust/base`.
//!
//! No allocation here starts I/O, which might wait for the very array that is allocating.

use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use ecraid_wrappers::context::{is_work_item, without_io};
use kernel::alloc::{AllocError, Flags};
use kernel::prelude::*;
use kernel::sync::atomic::{Acquire, Atomic, Full, Release};
use kernel::sync::{new_spinlock, Arc, SpinLock};

pub use ecraid_wrappers::context::{breathe, checksum, xxh64};

/// An allocation failed, or a list was full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoMemory;

fn allocate<T, E>(action: impl FnOnce(Flags) -> Result<T, E>) -> Result<T, NoMemory> {
    // A task that waited for memory could hold a fence, or the one thread, that the writes to free
    // some are waiting for. So it fails instead, and its job tries again later.
    let flags = if is_work_item() { GFP_NOWAIT } else { GFP_KERNEL };
    without_io(|| action(flags | __GFP_NOWARN)).map_err(|_| NoMemory)
}

/// A vector whose allocations can fail.
#[derive(Debug, PartialEq, Eq)]
pub struct List<T>(KVVec<T>);

impl<T> List<T> {
    /// An empty list that holds no memory.
    pub const fn new() -> Self {
        Self(KVVec::new())
    }

    /// An empty list with room for `capacity` items.
    pub fn with_capacity(capacity: usize) -> Result<Self, NoMemory> {
        allocate(|flags| KVVec::with_capacity(capacity, flags)).map(Self)
    }

    /// Appends, allocating if need be.
    pub fn push(&mut self, item: T) -> Result<(), NoMemory> {
        if self.0.len() == self.0.capacity() {
            allocate(|flags| self.0.reserve(1, flags))?;
        }
        // This allocates nothing. A push that can hand the item back would copy it on the stack.
        self.0.push(item, GFP_NOWAIT).map_err(|_| NoMemory)
    }

    /// Appends without allocating, or hands the item back.
    pub fn push_within_capacity(&mut self, item: T) -> Result<(), T> {
        self.0.push_within_capacity(item).map_err(|refused| refused.0)
    }

    /// Takes the last item.
    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    /// Drops the items from `len` on, keeping the memory.
    pub fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }

    /// Drops the items that `keep` refuses.
    pub fn retain(&mut self, keep: impl FnMut(&mut T) -> bool) {
        self.0.retain(keep);
    }

    /// How many items fit without allocating.
    pub fn capacity(&self) -> usize {
        self.0.capacity()
    }
}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Deref for List<T> {
    type Target = [T];
    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for List<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

/// A value on the heap, so that moving it does not fill the kernel's stack.
pub struct Owned<T>(KBox<T>);

impl<T> Owned<T> {
    /// Moves `value` to the heap.
    #[inline]
    pub fn new(value: T) -> Result<Self, NoMemory> {
        Ok(Self(KBox::write(allocate(KBox::new_uninit)?, value)))
    }

    /// The value.
    pub fn into_inner(self) -> T {
        KBox::into_inner(self.0)
    }
}

impl<T> Deref for Owned<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Owned<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

/// A counted reference. Dropping the last one may sleep, so not under a [`Lock`].
pub struct Shared<T>(Arc<T>);

impl<T> Shared<T> {
    /// Moves `value` to the heap.
    #[inline]
    pub fn new(value: T) -> Result<Self, NoMemory> {
        // Room first, so that a large value is not copied from frame to frame.
        let room = allocate::<_, AllocError>(kernel::sync::UniqueArc::new_uninit)?;
        Ok(Self(room.write(value).into()))
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.0
    }
}

/// A spin lock for task context. Its holder does not sleep, allocate, free or take another.
pub struct Lock<T> {
    lock: Pin<KBox<SpinLock<()>>>,
    value: Owned<UnsafeCell<T>>,
}

// SAFETY: The spin lock gives `value` to one thread at a time.
unsafe impl<T: Send> Sync for Lock<T> {}

impl<T> Lock<T> {
    /// An open lock around `value`.
    pub fn new(value: T) -> Result<Self, NoMemory> {
        Ok(Self { lock: spin_lock()?, value: Owned::new(UnsafeCell::new(value))? })
    }

    /// Runs `action` with the lock held.
    #[inline]
    pub fn with<R>(&self, action: impl FnOnce(&mut T) -> R) -> R {
        let _guard = self.lock.lock();
        // SAFETY: The lock is held for as long as the reference lives.
        action(unsafe { &mut *self.value.get() })
    }
}

fn spin_lock() -> Result<Pin<KBox<SpinLock<()>>>, NoMemory> {
    allocate(|flags| KBox::pin_init(new_spinlock!((), "ecraid engine"), flags))
}

/// An atomic word, usable in any context. Loads acquire, stores release, and the rest do both.
pub struct Word(Atomic<u64>);

impl Word {
    /// A word holding `value`.
    pub const fn new(value: u64) -> Self {
        Self(Atomic::new(value))
    }

    /// The value.
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Acquire)
    }

    /// Replaces the value.
    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Release);
    }

    /// Adds with wrap-around, fully ordered, and returns the value before.
    #[inline]
    pub fn add(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, Full)
    }
}
