// SPDX-License-Identifier: GPL-2.0
//! Polls the engine's tasks on the calling thread.

use super::host::{FileHost, Request};
use anyhow::{Context as _, Result};
use ecraid_engine::array::Array;
use ecraid_engine::host::{Extent, Host, IoFailed, RequestKind, TaskId, Ticket};
use ecraid_engine::host::{CALLER, SECTOR_BYTES, TASKS};
use std::collections::BTreeMap;
use std::future::{poll_fn, Future};
use std::pin::{pin, Pin};
use std::task::{Context, Poll, Waker};

type Tasks<'a> = BTreeMap<TaskId, Pin<Box<dyn Future<Output = ()> + 'a>>>;

impl FileHost {
    /// Runs a call of the engine that needs no other task.
    pub fn block_on<T>(&self, call: impl Future<Output = T>) -> Result<T> {
        self.drive(call, &mut Tasks::new())
    }

    fn drive<T>(&self, call: impl Future<Output = T>, tasks: &mut Tasks<'_>) -> Result<T> {
        let mut call = pin!(call);
        let mut context = Context::from_waker(Waker::noop());
        self.wake(CALLER);
        loop {
            let id = self.next_task().context("the engine has stalled, which is a bug")?;
            if id == CALLER {
                if let Poll::Ready(value) = call.as_mut().poll(&mut context) {
                    return Ok(value);
                }
            } else if let Some(task) = tasks.get_mut(&id) {
                if task.as_mut().poll(&mut context).is_ready() {
                    tasks.remove(&id);
                }
            }
        }
    }
}

/// An array whose tasks run whenever a call waits for them.
pub struct Session<'a> {
    array: &'a Array<FileHost>,
    tasks: Tasks<'a>,
}

impl<'a> Session<'a> {
    /// Starts the tasks of `array`.
    pub fn new(array: &'a Array<FileHost>) -> Self {
        let mut tasks = Tasks::new();
        for id in 1..TASKS as TaskId {
            tasks.insert(id, Box::pin(array.task(id)));
            array.host().wake(id);
        }
        Self { array, tasks }
    }

    /// Runs a call of the engine to its end.
    pub fn run<T>(&mut self, call: impl Future<Output = T>) -> Result<T> {
        self.array.host().drive(call, &mut self.tasks)
    }

    /// Serves a request as long as `data`, and returns its data afterwards.
    pub fn request(
        &mut self,
        kind: RequestKind,
        offset: u64,
        data: Vec<u8>,
    ) -> Result<Result<Vec<u8>, IoFailed>> {
        let (sector, sectors) = (offset / SECTOR_BYTES as u64, data.len() / SECTOR_BYTES);
        let extent = Extent { kind, sector, sectors: sectors.try_into()?, durable: false };
        let host = self.array.host();
        self.array.submit(Request { extent, ticket: Ticket::default(), data });
        self.run(poll_fn(|_| host.take_completed().map_or(Poll::Pending, Poll::Ready)))
    }
}
