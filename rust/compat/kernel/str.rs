// SPDX-License-Identifier: GPL-2.0
//! C strings, whose `char` is unsigned in the kernel.
#![allow(clippy::disallowed_methods)]

use crate::ffi::c_char;
use core::ffi::CStr;

/// What `CStr` lacks for that.
pub trait CStrExt {
    /// # Safety
    ///
    /// `text` ends in a NUL, and stays as it is for `'a`.
    unsafe fn from_char_ptr<'a>(text: *const c_char) -> &'a Self;

    /// Where the string starts.
    fn as_char_ptr(&self) -> *const c_char;
}

impl CStrExt for CStr {
    unsafe fn from_char_ptr<'a>(text: *const c_char) -> &'a Self {
        // SAFETY: The caller vouches for the string.
        unsafe { Self::from_ptr(text.cast()) }
    }

    fn as_char_ptr(&self) -> *const c_char {
        self.as_ptr().cast()
    }
}
