// SPDX-License-Identifier: GPL-2.0
//! A growing array on the heap.

use super::{allocate, free, AllocError, Flags};
use core::fmt;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

/// Owns room for `capacity` items from `allocate`, of which the first `len` are valid.
pub struct Vec<T, const LARGE: bool> {
    items: NonNull<T>,
    capacity: usize,
    len: usize,
    owns: PhantomData<T>,
}

/// The item that did not fit.
pub struct PushError<T>(pub T);

// SAFETY: A vector is its items, and any thread may free its memory.
unsafe impl<T: Send, const LARGE: bool> Send for Vec<T, LARGE> {}
// SAFETY: A shared vector gives only shared items.
unsafe impl<T: Sync, const LARGE: bool> Sync for Vec<T, LARGE> {}

impl<T, const LARGE: bool> Vec<T, LARGE> {
    /// An empty vector that holds no memory.
    pub const fn new() -> Self {
        let capacity = if size_of::<T>() == 0 { usize::MAX } else { 0 };
        Self { items: NonNull::dangling(), capacity, len: 0, owns: PhantomData }
    }

    /// An empty vector with room for `capacity` items.
    pub fn with_capacity(capacity: usize, flags: Flags) -> Result<Self, AllocError> {
        let mut vec = Self::new();
        vec.reserve(capacity, flags)?;
        Ok(vec)
    }

    /// How many items fit without allocating.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Makes room for `more` items, at least doubling the room if it must grow.
    #[inline(never)]
    pub fn reserve(&mut self, more: usize, flags: Flags) -> Result<(), AllocError> {
        let needed = self.len.checked_add(more).ok_or(AllocError)?;
        if needed <= self.capacity {
            return Ok(());
        }
        let capacity = needed.max(self.capacity.saturating_mul(2));
        let items = allocate::<T, LARGE>(capacity, flags)?;
        // SAFETY: The valid items move to new and larger room, and the old is not used again.
        unsafe {
            items.copy_from_nonoverlapping(self.items, self.len);
            self.free();
        }
        (self.items, self.capacity) = (items, capacity);
        Ok(())
    }

    /// Appends without allocating.
    #[inline]
    pub fn push_within_capacity(&mut self, item: T) -> Result<(), PushError<T>> {
        if self.len >= self.capacity {
            return Err(PushError(item));
        }
        // SAFETY: The place is within the room, and holds no item.
        unsafe { self.items.add(self.len).write(item) };
        self.len += 1;
        Ok(())
    }

    /// Appends, allocating if need be.
    pub fn push(&mut self, item: T, flags: Flags) -> Result<(), AllocError> {
        if self.len >= self.capacity {
            self.reserve(1, flags)?;
        }
        // SAFETY: The place is within the room, and holds no item.
        unsafe { self.items.add(self.len).write(item) };
        self.len += 1;
        Ok(())
    }

    /// Appends a copy of each of `items`.
    pub fn extend_from_slice(&mut self, items: &[T], flags: Flags) -> Result<(), AllocError>
    where
        T: Clone,
    {
        self.reserve(items.len(), flags)?;
        items.iter().try_for_each(|item| self.push(item.clone(), flags))
    }

    /// Takes the last item.
    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        // SAFETY: The item was valid, and no longer counts.
        Some(unsafe { self.items.add(self.len).read() })
    }

    /// Drops the items from `len` on, keeping the memory.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        let Some(rest) = self.get_mut(len..).map(core::ptr::from_mut) else { return };
        self.len = len;
        // SAFETY: The items were valid, and no longer count.
        unsafe { rest.drop_in_place() };
    }

    /// Drops every item.
    pub fn clear(&mut self) {
        self.truncate(0);
    }

    /// Drops the items that `keep` refuses, and keeps the order of the rest.
    pub fn retain(&mut self, mut keep: impl FnMut(&mut T) -> bool) {
        let mut kept = 0;
        for index in 0..self.len {
            if self.get_mut(index).is_some_and(&mut keep) {
                self.swap(kept, index);
                kept += 1;
            }
        }
        self.truncate(kept);
    }

    /// # Safety
    ///
    /// The room is not used again.
    unsafe fn free(&mut self) {
        // SAFETY: The room is from `allocate`, which checked this product.
        unsafe { free::<LARGE>(self.items.cast(), self.capacity.wrapping_mul(size_of::<T>())) };
    }
}

impl<T, const LARGE: bool> Default for Vec<T, LARGE> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T, const LARGE: bool> Deref for Vec<T, LARGE> {
    type Target = [T];
    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: These items are valid and ours.
        unsafe { core::slice::from_raw_parts(self.items.as_ptr(), self.len) }
    }
}

impl<T, const LARGE: bool> DerefMut for Vec<T, LARGE> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: These items are valid and ours.
        unsafe { core::slice::from_raw_parts_mut(self.items.as_ptr(), self.len) }
    }
}

impl<T: PartialEq, const LARGE: bool> PartialEq for Vec<T, LARGE> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<T: Eq, const LARGE: bool> Eq for Vec<T, LARGE> {}

impl<T: fmt::Debug, const LARGE: bool> fmt::Debug for Vec<T, LARGE> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(out)
    }
}

impl<T, const LARGE: bool> Drop for Vec<T, LARGE> {
    fn drop(&mut self) {
        self.clear();
        // SAFETY: This is the vector's last use.
        unsafe { self.free() };
    }
}
