// SPDX-License-Identifier: GPL-2.0
//! A running array. [`api`] is what hosts call; `Documentation/design.md` tells how it works.
//!
//! It is built in layers, one to a folder. Each is a type that holds its own state and the layer
//! below, and dereferences to that, so the compiler refuses a call upward.
//!
//! | Layer | Owns |
//! |---|---|
//! | `start`, `admin` | Opening and recovery; commands, status and sleep |
//! | `jobs` | The scheduler and its workers |
//! | `reconfigure` | Changes of the members, the layout and the way that writes are protected |
//! | `request` | Users' requests, from admission to their end, and the write cache, which `cache` holds |
//! | `stripe` | The stripe locks, and all that is done to one stripe |
//! | `metadata` | Commits, checkpoints and the journal |
//! | `sums` | The checksums, by the place of their pages |
//! | `state` | What is known, and plain I/O to the members |
//!
//! Tasks wait for things in this order: the control lock, the flush log, a stripe lock, pages, the
//! journal, the checkpoint lock, the metadata writer, the saving of sums. `reconfigure/reshape.rs` has
//! the one exception.

/// Makes `$layer` dereference to the layer in its field `below`.
macro_rules! stands_on {
    ($layer:ident, $below:ident) => {
        impl<H: $crate::host::Host> core::ops::Deref for $layer<H> {
            type Target = $below<H>;
            #[inline]
            fn deref(&self) -> &$below<H> {
                &self.below
            }
        }

        impl<H: $crate::host::Host> core::ops::DerefMut for $layer<H> {
            fn deref_mut(&mut self) -> &mut $below<H> {
                &mut self.below
            }
        }
    };
}

mod admin;
pub mod api;
mod cache;
mod jobs;
mod metadata;
mod reconfigure;
mod request;
mod start;
mod state;
mod stripe;
mod sums;

pub use api::{Digest, Expected, Leg, Pass, Route};

use crate::host::{Host, IoFailed, TaskId, FIRST_LANE, JOB_TASKS, TASKS};
use jobs::Jobs;

/// Puts changes of the roster and of the intent map on the members.
const COMMITTER: TaskId = 1;
/// Serves flushes and makes checkpoints.
const SYNCER: TaskId = 2;
/// Serves discards of whole stripes.
const DISCARDER: TaskId = 3;
/// Runs the background jobs.
const SCHEDULER: TaskId = 4;
/// The first of those that work on stripes for the jobs.
const FIRST_WORKER: TaskId = 5;
const WORKERS: usize = 8;
const _: () =
    assert!(JOB_TASKS.start == SCHEDULER && JOB_TASKS.end == FIRST_WORKER + WORKERS as u8);
/// Writes the write cache back.
const DESTAGER: TaskId = 14;
/// Serves flushes from the flush log.
const FLUSHER: TaskId = 15;
const MAX_LANES: usize = TASKS - FIRST_LANE as usize;

/// The outcome of work that only the array's failure, or lost data, can stop.
type Outcome<T = ()> = Result<T, IoFailed>;

/// A running array.
pub struct Array<H: Host>(Admin<H>);

/// The top layer, which `start` and `admin` share. It has no state of its own.
struct Admin<H: Host> {
    below: Jobs<H>,
}

stands_on!(Admin, Jobs);
