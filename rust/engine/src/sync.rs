// SPDX-License-Identifier: GPL-2.0
//! How tasks wait: for I/O, for time and for each other. A task may be woken for no reason, so
//! every wait tests its condition again.

use crate::bits::{bit, ones};
use crate::host::{Host, TaskId, TASKS};
use crate::ids::{DiskSet, Set};
use crate::list::NoMemory;
use core::future::{poll_fn, Future};
use core::ops::{Deref, DerefMut};
use core::pin::Pin;
use core::task::{Context, Poll};
use ecraid_base::Lock;

/// Waits until `test` gives a value. Whoever changes its answer must wake the task.
pub fn until<R>(mut test: impl FnMut() -> Option<R>) -> impl Future<Output = R> {
    poll_fn(move |_| test().map_or(Poll::Pending, Poll::Ready))
}

/// Puts the future from `make` in its `place`. It may pass through the stack, in this frame.
#[inline(never)]
pub fn start_apart<F>(mut place: Pin<&mut Option<F>>, make: impl FnOnce() -> F) {
    place.set(Some(make()));
}

/// Waits for the future in `place`, which is polled in a frame of its own.
pub fn poll_apart<F: Future>(
    mut place: Pin<&mut Option<F>>,
) -> impl Future<Output = F::Output> + '_ {
    #[inline(never)]
    fn poll<F: Future>(place: Pin<&mut Option<F>>, context: &mut Context<'_>) -> Poll<F::Output> {
        place.as_pin_mut().map_or(Poll::Pending, |future| future.poll(context))
    }
    poll_fn(move |context| poll(place.as_mut(), context))
}

/// One task of one host.
pub struct Task<'a, H> {
    pub host: &'a H,
    pub id: TaskId,
}

impl<H> Clone for Task<'_, H> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<H> Copy for Task<'_, H> {}

impl<H: Host> Task<'_, H> {
    /// Waits for all I/O of the task, and gives the disks that failed any.
    pub async fn wait_io(self) -> DiskSet {
        Set::from_bits(until(|| self.host.take_failures(self.id)).await)
    }

    /// Whether `deadline_ms` has come. If not, the task is woken when it does.
    pub fn is_due(self, deadline_ms: u64) -> bool {
        let left_ms = deadline_ms.saturating_sub(self.host.now_ms());
        if left_ms > 0 {
            self.host.wake_after(self.id, left_ms);
        }
        left_ms == 0
    }

    pub async fn sleep(self, delay_ms: u64) {
        let deadline_ms = self.host.now_ms() + delay_ms;
        until(|| self.is_due(deadline_ms).then_some(())).await;
    }

    /// Lets the host run other work. It may have only one thread.
    pub async fn yield_now(self) {
        let mut passed = false;
        self.host.wake(self.id);
        until(|| core::mem::replace(&mut passed, true).then_some(())).await;
    }
}

/// A set of tasks to wake.
#[derive(Clone, Copy, Default)]
pub struct Waiters([u64; TASKS.div_ceil(64)]);

impl Waiters {
    pub fn add(&mut self, task: TaskId) {
        if let Some(word) = self.0.get_mut(usize::from(task / 64)) {
            *word |= bit(task % 64);
        }
    }

    pub fn wake(self, host: &impl Host) {
        for (index, word) in self.0.into_iter().enumerate() {
            ones(word).for_each(|low| host.wake((index * 64 + low) as TaskId));
        }
    }
}

/// A value under a lock, and the tasks that wait for it to change.
pub struct Monitor<T>(Lock<(T, Waiters)>);

impl<T: Send> Monitor<T> {
    pub fn new(value: T) -> Result<Self, NoMemory> {
        Lock::new((value, Waiters::default())).map(Self)
    }

    /// Looks, or makes a change that no task waits for.
    pub fn with<R>(&self, action: impl FnOnce(&mut T) -> R) -> R {
        self.0.with(|(value, _)| action(value))
    }

    /// Makes a change and wakes the waiters.
    pub fn update<R>(&self, host: &impl Host, action: impl FnOnce(&mut T) -> R) -> R {
        let (result, waiters) =
            self.0.with(|(value, waiters)| (action(value), core::mem::take(waiters)));
        waiters.wake(host);
        result
    }

    /// Has the next update wake `task`.
    pub fn watch(&self, task: TaskId) {
        self.0.with(|(_, waiters)| waiters.add(task));
    }

    /// Runs `test`. Unless it gives a value, the next update wakes `task`.
    pub fn test<R>(&self, task: TaskId, test: impl FnOnce(&mut T) -> Option<R>) -> Option<R> {
        self.0.with(|(value, waiters)| {
            let result = test(value);
            if result.is_none() {
                waiters.add(task);
            }
            result
        })
    }

    /// Runs `test` now and after each update, until it gives a value.
    pub async fn until<R>(&self, task: TaskId, mut test: impl FnMut(&mut T) -> Option<R>) -> R {
        until(|| self.test(task, &mut test)).await
    }
}

struct Line<T> {
    value: Option<T>,
    issued: u64,
    served: u64,
}

/// A value that one task at a time may hold across waits, first come, first served.
pub struct Mutex<T>(Monitor<Line<T>>);

/// The value of a [`Mutex`], until this is dropped.
pub struct MutexGuard<'a, H: Host, T: Send + Default> {
    value: T,
    mutex: &'a Mutex<T>,
    host: &'a H,
}

impl<T: Send + Default> Mutex<T> {
    pub fn new(value: T) -> Result<Self, NoMemory> {
        Monitor::new(Line { value: Some(value), issued: 0, served: 0 }).map(Self)
    }

    pub async fn lock<'a, H: Host>(&'a self, task: Task<'a, H>) -> MutexGuard<'a, H, T> {
        let ticket = self.0.with(|line| {
            line.issued += 1;
            line.issued - 1
        });
        let value =
            self.0.until(task.id, |line| line.value.take_if(|_| line.served == ticket)).await;
        MutexGuard { value, mutex: self, host: task.host }
    }
}

impl<H: Host, T: Send + Default> MutexGuard<'_, H, T> {
    /// Drops the value, and never unlocks.
    pub fn hold_forever(mut self) {
        drop(core::mem::take(&mut self.value));
        core::mem::forget(self);
    }
}

impl<H: Host, T: Send + Default> Drop for MutexGuard<'_, H, T> {
    fn drop(&mut self) {
        let value = core::mem::take(&mut self.value);
        self.mutex.0.update(self.host, |line| {
            line.value = Some(value);
            line.served += 1;
        });
    }
}

impl<H: Host, T: Send + Default> Deref for MutexGuard<'_, H, T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.value
    }
}

impl<H: Host, T: Send + Default> DerefMut for MutexGuard<'_, H, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}
