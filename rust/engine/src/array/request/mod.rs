// SPDX-License-Identifier: GPL-2.0
//! Users' requests, from their admission to their end, and the fences that hold them back while
//! the array changes.

pub mod admission;
pub mod discard;
pub mod expect;
pub mod fence;
pub mod lane;
pub mod route;
pub mod stream;

use crate::array::state::view::WindowPages;
use crate::array::stripe::Stripes;
use crate::error::Result;
use crate::host::Host;
use crate::sync::{Monitor, Mutex, MutexGuard, Task};
use admission::Admission;
use discard::Discards;
use ecraid_base::Word;
use stream::Streams;

/// The right to fence, to drain, and to change the layout or the members. A job's step holds it.
pub type ControlGuard<'a, H> = MutexGuard<'a, H, WindowPages>;

pub struct Requests<H: Host> {
    below: Stripes<H>,
    admission: Admission<H>,
    streams: Streams,
    discards: Monitor<Discards<H>>,
    control: Mutex<WindowPages>,
    /// Counts users' requests, so that jobs can tell when to hold back.
    activity: Word,
}

stands_on!(Requests, Stripes);

impl<H: Host> Requests<H> {
    pub fn new(below: Stripes<H>) -> Result<Self> {
        Ok(Self {
            admission: Admission::new(&below.view())?,
            streams: Streams::new()?,
            discards: Discards::new()?,
            control: Mutex::new(WindowPages::default())?,
            activity: Word::new(0),
            below,
        })
    }

    pub async fn lock_control<'a>(&'a self, task: Task<'a, H>) -> ControlGuard<'a, H> {
        self.control.lock(task).await
    }

    /// A number that changes while users make requests.
    pub fn activity(&self) -> u64 {
        self.activity.get()
    }
}
