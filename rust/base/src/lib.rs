// SPDX-License-Identifier: GPL-2.0
//! Memory, locks and hashing for the engine in user space.
//!
//! The kernel has no `alloc` or `std`, so its build gives the engine a crate of this name and
//! these items made from the `kernel` crate instead.
#![forbid(unsafe_code)]

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

/// An allocation failed, or a list was full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoMemory;

thread_local! {
    static ALLOWANCE: Cell<Option<u64>> = const { Cell::new(None) };
    static LARGEST: Cell<usize> = const { Cell::new(0) };
    static PREEMPTION: Cell<Option<Preemption>> = const { Cell::new(None) };
    static LOCKED: Cell<bool> = const { Cell::new(false) };
}

/// Lets this thread make `count` more allocations and fails all later ones; `None` lifts the limit.
/// Gives the limit before.
pub fn limit_allocations(count: Option<u64>) -> Option<u64> {
    ALLOWANCE.replace(count)
}

/// So many uses of locks and words from now on, this thread first calls this function.
pub type Preemption = (u32, fn());

/// Lets a simulator run other work in the middle of this thread's, as another CPU could.
pub fn plan_preemption(preemption: Option<Preemption>) {
    PREEMPTION.set(preemption);
}

#[inline]
fn allow_preemption() {
    match PREEMPTION.get().filter(|_| !LOCKED.get()) {
        Some((0, action)) => {
            PREEMPTION.set(None);
            action();
        }
        Some((left, action)) => PREEMPTION.set(Some((left - 1, action))),
        None => {}
    }
}

/// The most bytes that one list of this thread has asked for since the last call.
pub fn take_largest_list_bytes() -> usize {
    LARGEST.take()
}

fn charge_list<T>(capacity: usize) -> Result<(), NoMemory> {
    LARGEST.set(LARGEST.get().max(capacity.saturating_mul(size_of::<T>())));
    charge()
}

fn charge() -> Result<(), NoMemory> {
    assert!(!LOCKED.get(), "allocation under a spin lock");
    if let Some(left) = ALLOWANCE.get() {
        ALLOWANCE.set(Some(left.checked_sub(1).ok_or(NoMemory)?));
    }
    Ok(())
}

/// A vector whose allocations can fail.
#[derive(Debug, PartialEq, Eq)]
pub struct List<T>(Vec<T>);

impl<T> List<T> {
    /// An empty list that holds no memory.
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    /// An empty list with room for `capacity` items.
    pub fn with_capacity(capacity: usize) -> Result<Self, NoMemory> {
        charge_list::<T>(capacity)?;
        let mut items = Vec::new();
        items.try_reserve_exact(capacity).map_err(|_| NoMemory)?;
        Ok(Self(items))
    }

    /// Appends, allocating if need be.
    pub fn push(&mut self, item: T) -> Result<(), NoMemory> {
        if self.0.len() == self.0.capacity() {
            charge_list::<T>(2 * self.0.len())?;
            self.0.try_reserve(1).map_err(|_| NoMemory)?;
        }
        self.0.push(item);
        Ok(())
    }

    /// Appends without allocating, or hands the item back.
    pub fn push_within_capacity(&mut self, item: T) -> Result<(), T> {
        if self.0.len() == self.0.capacity() {
            return Err(item);
        }
        self.0.push(item);
        Ok(())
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
        self.0.retain_mut(keep);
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
pub struct Owned<T>(Box<T>);

impl<T> Owned<T> {
    /// Moves `value` to the heap.
    #[inline]
    pub fn new(value: T) -> Result<Self, NoMemory> {
        charge()?;
        Ok(Self(Box::new(value)))
    }

    /// The value.
    pub fn into_inner(self) -> T {
        *self.0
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
    pub fn new(value: T) -> Result<Self, NoMemory> {
        charge()?;
        Ok(Self(Arc::new(value)))
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.0
    }
}

/// A spin lock for task context. Its holder does not sleep, allocate, free or take another.
pub struct Lock<T>(Mutex<T>);

impl<T> Lock<T> {
    /// An open lock around `value`.
    pub fn new(value: T) -> Result<Self, NoMemory> {
        charge()?;
        Ok(Self(Mutex::new(value)))
    }

    /// Runs `action` with the lock held.
    pub fn with<R>(&self, action: impl FnOnce(&mut T) -> R) -> R {
        allow_preemption();
        assert!(!LOCKED.replace(true), "nested spin locks");
        let result = action(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner));
        LOCKED.set(false);
        allow_preemption();
        result
    }
}

/// An atomic word, usable in any context. Loads acquire, stores release, and the rest do both.
pub struct Word(AtomicU64);

impl Word {
    /// A word holding `value`.
    pub const fn new(value: u64) -> Self {
        Self(AtomicU64::new(value))
    }

    /// The value.
    pub fn get(&self) -> u64 {
        allow_preemption();
        self.0.load(Ordering::Acquire)
    }

    /// Replaces the value.
    pub fn set(&self, value: u64) {
        allow_preemption();
        self.0.store(value, Ordering::Release);
    }

    /// Adds with wrap-around, fully ordered, and returns the value before.
    pub fn add(&self, amount: u64) -> u64 {
        allow_preemption();
        self.0.fetch_add(amount, Ordering::SeqCst)
    }
}

/// XXH64 of `bytes`.
pub fn xxh64(bytes: &[u8], seed: u64) -> u64 {
    xxhash_rust::xxh64::xxh64(bytes, seed)
}

/// The checksum of a page, of which `load` gives the sector at each offset. Its 8-byte words go in
/// turn to four CRC32Cs, and the result is the CRC32C of those.
pub fn checksum(mut load: impl FnMut(usize, &mut [u8; 512])) -> u32 {
    let (mut sector, mut streams) = ([0; 512], [[[0; 8]; 128]; 4]);
    for offset in (0..4096).step_by(512) {
        load(offset, &mut sector);
        for (number, word) in (offset / 8..).zip(sector.chunks_exact(8)) {
            let place = streams.get_mut(number % 4).and_then(|stream| stream.get_mut(number / 4));
            place.into_iter().for_each(|place| place.copy_from_slice(word));
        }
    }
    let crcs = streams.map(|stream| crc32c::crc32c(stream.as_flattened()).to_le_bytes());
    crc32c::crc32c(crcs.as_flattened())
}

/// Lets other threads run during a long computation. Not under a [`Lock`].
pub fn breathe() {
    assert!(!LOCKED.get(), "sleep under a spin lock");
}
