// SPDX-License-Identifier: GPL-2.0
//! Safe access to what the `kernel` crate lacks: device-mapper, bios, pages, work items and SIMD.
//!
//! Unless it says otherwise, a function here is for task context.

pub mod context;
pub mod disks;
pub mod entry;
pub mod io;
mod lock;
pub mod pages;
pub mod power;
pub mod request;
pub mod table;
pub mod target;
pub mod tasks;
pub mod xor;

/// What `bindings.list` picks from `shims.h`.
#[allow(
    clippy::all,
    clippy::as_underscore,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unreachable_pub,
    unsafe_op_in_unsafe_fn,
    warnings
)]
mod c {
    use kernel::ffi;
    include!(env!("ECRAID_BINDINGS"));
}

const __LOG_PREFIX: &[u8] = b"dm_ecraid\0";
