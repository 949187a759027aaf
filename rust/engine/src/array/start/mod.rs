// SPDX-License-Identifier: GPL-2.0
//! Opening an array, and recovering it after a crash. No task runs yet, so nothing here waits for
//! the committer: it commits by itself.

pub mod complete;
pub mod flushed;
pub mod load;
pub mod open;
pub mod replay;
mod scan;
mod sums;
