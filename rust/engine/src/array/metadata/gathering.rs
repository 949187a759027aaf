// SPDX-License-Identifier: GPL-2.0
//! Owns the count of lanes that have cached writes to store. On members with slow seeks a batch of
//! the journal waits for them all, since each batch takes every head to the journal and back.

use crate::host::{Host, TaskId};
use crate::sync::{until, Task};
use ecraid_base::Word;

/// The wait ends once no write has joined for this long: the others may need a lock that one of the
/// batch holds, or no journal at all.
const PATIENCE_MS: u64 = 60;
/// A lane that stops to wait for pages wakes nobody.
const POLL_MS: u64 = 4;

pub struct Gathering {
    expected: Word,
    /// One more than the task that waits, or 0, and the writes that it last knew not to be coming.
    waiter: Word,
    arrived: Word,
}

impl Gathering {
    pub fn new() -> Self {
        Self { expected: Word::new(0), waiter: Word::new(0), arrived: Word::new(0) }
    }

    /// Counts one more writer. Takes no lock.
    pub fn expect(&self) {
        self.expected.add(1);
    }

    /// Counts one less. Takes no lock.
    pub fn forget(&self, host: &impl Host) {
        self.expected.add(u64::MAX);
        self.prompt(host);
    }

    /// Notes that a write has joined the open batch, or found no room in it. Takes no lock.
    pub fn arrive(&self, host: &impl Host) {
        if self.waiter.get() != 0 {
            self.arrived.add(1);
            self.prompt(host);
        }
    }

    fn prompt(&self, host: &impl Host) {
        let waiter = self.waiter.get().checked_sub(1);
        if let Some(task) = waiter.filter(|_| self.arrived.get() >= self.expected.get()) {
            host.wake(task as TaskId);
        }
    }

    /// Waits until as many writers are `settled`, in the batch or unable to join it, as are expected.
    /// One task at a time.
    pub async fn wait<H: Host>(&self, task: Task<'_, H>, settled: impl Fn() -> u64) {
        let (mut most, mut deadline_ms) = (0, 0);
        self.waiter.set(u64::from(task.id) + 1);
        until(|| {
            let (count, now_ms) = (settled(), task.host.now_ms());
            self.arrived.set(count);
            if count > most {
                (most, deadline_ms) = (count, now_ms + PATIENCE_MS);
            }
            let is_over = count >= self.expected.get() || now_ms >= deadline_ms;
            (is_over || task.is_due(now_ms + POLL_MS)).then_some(())
        })
        .await;
        self.waiter.set(0);
    }
}
