// SPDX-License-Identifier: GPL-2.0
//! Owns the count of writes that are still reading old data. A batch of the journal waits for them,
//! since another batch would cost every member involved another write and flush.

use crate::host::{Host, TaskId};
use crate::sync::{until, Task};
use ecraid_base::Word;

/// Under a steady stream of writes some are always reading, so the wait has two bounds.
const WAVES: usize = 4;
const PATIENCE_MS: u64 = 20;

pub struct Prereads {
    begun: Word,
    ended: Word,
    /// The value of `ended` that a task waits for, and that task.
    awaited: Word,
    waiter: Word,
}

impl Prereads {
    pub fn new() -> Self {
        let word = || Word::new(0);
        Self { begun: word(), ended: word(), awaited: word(), waiter: word() }
    }

    #[inline]
    pub fn begin(&self) {
        self.begun.add(1);
    }

    #[inline]
    pub fn end(&self, host: &impl Host) {
        if self.ended.add(1).wrapping_add(1) == self.awaited.get() {
            host.wake(self.waiter.get() as TaskId);
        }
    }

    /// Waits for those that are reading, and for a few waves more. One task at a time.
    pub async fn wait<H: Host>(&self, task: Task<'_, H>) {
        // Writes that are ready to run can start their reads, or join.
        task.yield_now().await;
        let deadline_ms = task.host.now_ms() + PATIENCE_MS;
        self.waiter.set(task.id.into());
        for _ in 0..WAVES {
            let begun = self.begun.get();
            self.awaited.set(begun);
            // Unlike a load, the addition cannot pass the store above.
            until(|| (self.ended.add(0) >= begun || task.is_due(deadline_ms)).then_some(())).await;
        }
    }
}
