// SPDX-License-Identifier: GPL-2.0
//! Errnos.

use crate::alloc::AllocError;
use crate::c;
use crate::ffi::c_int;
use crate::str::CStrExt;
use core::ffi::CStr;
use core::fmt;
use core::num::NonZero;

/// A negative errno.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Error(NonZero<c_int>);

/// What a call to the kernel gives.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// The errnos that the module names.
#[allow(missing_docs)]
pub mod code {
    use super::{c, Error};
    pub const EBUSY: Error = Error::of(-c::ECRAID_EBUSY);
    pub const EINVAL: Error = Error::of(-c::ECRAID_EINVAL);
    pub const EIO: Error = Error::of(-c::ECRAID_EIO);
    pub const ENOMEM: Error = Error::of(-c::ECRAID_ENOMEM);
    pub const EROFS: Error = Error::of(-c::ECRAID_EROFS);
}

impl Error {
    const fn of(errno: c_int) -> Self {
        const INVALID: NonZero<c_int> = NonZero::new(-c::ECRAID_EINVAL).unwrap();
        match NonZero::new(errno) {
            Some(code) if -c::ECRAID_MAX_ERRNO <= errno && errno < 0 => Self(code),
            _ => Self(INVALID),
        }
    }

    /// The number, for C.
    pub fn to_errno(self) -> c_int {
        self.0.get()
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        // SAFETY: It takes any number, and gives null or a static C string.
        let name = unsafe {
            let name = c::ecraid_errname(-self.to_errno());
            (!name.is_null()).then(|| CStr::from_char_ptr(name))
        };
        match name.and_then(|name| name.to_str().ok()) {
            Some(name) => out.write_str(name),
            None => write!(out, "Error({})", self.0),
        }
    }
}

impl From<AllocError> for Error {
    fn from(_: AllocError) -> Self {
        code::ENOMEM
    }
}

/// An error for a negative `code`.
pub fn to_result(code: c_int) -> Result {
    if code < 0 {
        return Err(Error::of(code));
    }
    Ok(())
}

/// An error for a pointer that holds one.
pub fn from_err_ptr<T>(pointer: *mut T) -> Result<*mut T> {
    match c_int::try_from(pointer.addr() as isize) {
        Ok(code) if (-c::ECRAID_MAX_ERRNO..0).contains(&code) => Err(Error::of(code)),
        _ => Ok(pointer),
    }
}
