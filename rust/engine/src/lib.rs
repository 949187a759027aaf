// SPDX-License-Identifier: GPL-2.0
//! The decisions of ecraid: codes, planning, layout, on-disk format, journal and jobs.
//!
//! The engine does no I/O and touches no data itself. It asks a [`host::Host`] for reads, writes,
//! flushes and XORs, so the kernel, the simulator and `raidtool` all run this same code.
#![cfg_attr(not(test), no_std)]
#![forbid(unsafe_code)]
#![cfg_attr(
    not(test),
    deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)
)]

/// States a fact that only a fault in the engine can make false. The host then stops the array
/// before anything more is written, or panics if it is a test. Not under a spin lock.
macro_rules! invariant {
    ($host:expr, $holds:expr, $fact:literal) => {
        if !$holds {
            $crate::host::Host::fail_invariant($host, $fact);
        }
    };
}

/// Awaits a future in stack frames of its own. A plain `.await` may build it in the caller's frame,
/// which is then as large as the largest of its futures, and the kernel's stack is small.
macro_rules! apart {
    ($future:expr) => {{
        let mut place = core::pin::pin!(None);
        $crate::sync::start_apart(place.as_mut(), || $future);
        $crate::sync::poll_apart(place).await
    }};
}

pub mod array;
pub mod assemble;
pub mod bits;
pub mod code;
pub mod control;
pub mod error;
pub mod format;
pub mod host;
mod ids;
mod keyword;
pub mod layout;
pub mod list;
mod pages;
pub mod plan;
pub mod reshape;
mod role;
mod sync;
pub mod text;
pub mod wire;
