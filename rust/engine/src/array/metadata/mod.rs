// SPDX-License-Identifier: GPL-2.0
//! Everything that puts metadata on the members, and so decides what a crash leaves: commits of
//! the roster, the maps, checkpoints and the journal.

pub mod checkpoint;
pub mod commit;
pub mod gathering;
pub mod inspect;
pub mod intent;
pub mod journal;
pub mod maps;
pub mod prereads;
pub mod tasks;
pub mod writer;

use crate::array::sums::Sums;
use crate::error::Result;
use crate::host::Host;
use crate::sync::{Mutex, MutexGuard, Task};
use ecraid_base::Word;
use journal::Journal;
use writer::MetadataWriter;

pub struct Metadata<H: Host> {
    below: Sums<H>,
    pub journal: Journal,
    /// The first epoch of the flush log that counts, for the next checkpoint to save.
    pub flush_tail: Word,
    writer: Mutex<MetadataWriter>,
    /// Held through a checkpoint, so that they reach the members in order.
    checkpointing: Mutex<()>,
}

stands_on!(Metadata, Sums);

impl<H: Host> Metadata<H> {
    pub fn new(below: Sums<H>, writer: MetadataWriter) -> Result<Self> {
        Ok(Self {
            journal: Journal::new(&below.frame, below.budget.is_rotational)?,
            flush_tail: Word::new(0),
            writer: Mutex::new(writer)?,
            checkpointing: Mutex::new(())?,
            below,
        })
    }

    pub async fn lock_writer<'a>(&'a self, task: Task<'a, H>) -> MutexGuard<'a, H, MetadataWriter> {
        self.writer.lock(task).await
    }
}
