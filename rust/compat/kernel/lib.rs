// SPDX-License-Identifier: GPL-2.0
//! Stands in for the `kernel` crate where the kernel has none that fits.
//!
//! It has only what the module uses, under the same names and with the same meaning. `../fits.rs`
//! lists that for the real crate.
#![no_std]
#![feature(coerce_unsized, unsize)]

pub mod alloc;
pub mod error;
pub mod print;
pub mod str;
pub mod sync;
pub mod types;

/// C's types as the kernel has them.
#[allow(non_camel_case_types, missing_docs)]
pub mod ffi {
    pub use core::ffi::{c_int, c_longlong, c_schar, c_short, c_void};
    pub use core::ffi::{c_uchar, c_uint, c_ulonglong, c_ushort};
    pub type c_char = u8;
    pub type c_long = isize;
    pub type c_ulong = usize;
}

/// What most files need.
pub mod prelude {
    pub use crate::alloc::{KBox, KVBox, KVVec, KVec, GFP_KERNEL, GFP_NOWAIT, __GFP_NOWARN};
    pub use crate::error::{code::*, Error, Result};
    pub use crate::ffi::{c_char, c_int, c_uint, c_void};
    pub use crate::str::CStrExt;
    pub use crate::sync::InPlaceInit;
    pub use crate::{pr_err, pr_info, pr_warn};
    pub use core::ffi::CStr;
    pub use core::pin::Pin;
}

#[allow(clippy::all, clippy::pedantic, clippy::restriction, warnings)]
#[allow(unreachable_pub, unsafe_op_in_unsafe_fn)]
mod c {
    use crate::ffi;
    include!(env!("ECRAID_BINDINGS"));
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    print::line(print::EMERGENCY, b"dm_ecraid", format_args!("{info}\n"));
    // SAFETY: It has no preconditions.
    unsafe { c::ecraid_bug() }
}
