// SPDX-License-Identifier: GPL-2.0
//! Heap memory whose allocation can fail.

mod boxed;
mod vec;

pub use boxed::Box;
pub use vec::{PushError, Vec};

use crate::c;
use core::ptr::NonNull;

/// A value in physically contiguous memory.
pub type KBox<T> = Box<T, false>;
/// A value that may be too large for that.
pub type KVBox<T> = Box<T, true>;
/// A vector in physically contiguous memory.
pub type KVec<T> = Vec<T, false>;
/// A vector that may be too large for that.
pub type KVVec<T> = Vec<T, true>;

/// There was no memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AllocError;

/// How to allocate.
#[derive(Clone, Copy)]
pub struct Flags(c::gfp_t);

/// May sleep.
pub const GFP_KERNEL: Flags = Flags(c::ECRAID_GFP_KERNEL);
/// Fails rather than sleep.
pub const GFP_NOWAIT: Flags = Flags(c::ECRAID_GFP_NOWAIT);
/// Fails in silence.
pub const __GFP_NOWARN: Flags = Flags(c::ECRAID_GFP_NOWARN);

impl core::ops::BitOr for Flags {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Room for `count` of `T`, which may be mapped page by page if it is `LARGE`.
#[inline]
fn allocate<T, const LARGE: bool>(count: usize, flags: Flags) -> Result<NonNull<T>, AllocError> {
    // The kernel aligns to the largest power of two that divides the size, up to a page.
    const { assert!(align_of::<T>() <= 4096) };
    let bytes = size_of::<T>().checked_mul(count).filter(|&bytes| bytes <= i32::MAX as usize);
    let memory = match bytes.ok_or(AllocError)? {
        0 => return Ok(NonNull::dangling()),
        // SAFETY: Any size and flags are allowed.
        bytes if LARGE => unsafe { c::ecraid_kvmalloc(bytes, flags.0) },
        // SAFETY: As above.
        bytes => unsafe { c::ecraid_kmalloc(bytes, flags.0) },
    };
    NonNull::new(memory.cast()).ok_or(AllocError)
}

/// # Safety
///
/// `memory` is `bytes` from [`allocate`] with the same `LARGE`, and is not used again.
#[inline]
unsafe fn free<const LARGE: bool>(memory: NonNull<u8>, bytes: usize) {
    // SAFETY: Memory of any size but zero is the kernel's.
    unsafe {
        match bytes {
            0 => {}
            _ if LARGE => c::ecraid_kvfree(memory.as_ptr().cast()),
            _ => c::ecraid_kfree(memory.as_ptr().cast()),
        }
    }
}
