// SPDX-License-Identifier: GPL-2.0
//! Users' requests, from their admission to their end, and the fences that hold them back while
//! the array changes.

pub mod absorb;
pub mod admission;
pub mod destage;
pub mod discard;
pub mod expect;
pub mod fence;
pub mod flush;
pub mod lane;
pub mod loan;
pub mod recall;
pub mod route;
pub mod stream;
pub mod write_back;

use crate::array::cache::flush_log::FlushLog;
use crate::array::cache::WriteCache;
use crate::array::state::view::WindowPages;
use crate::array::stripe::Stripes;
use crate::error::Result;
use crate::host::Host;
use crate::sync::{Monitor, Mutex, MutexGuard, Task};
use admission::Admission;
use destage::Destaging;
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
    pub cache: WriteCache,
    /// 1 while the cache is switched on.
    is_caching: Word,
    destaging: Monitor<Destaging<H>>,
    /// The stripes that the lanes have yet to write back.
    writing_back: Word,
    /// Those that wait for the flusher.
    flushes: Monitor<H::Queue>,
    pub flush_log: Mutex<FlushLog>,
    /// Counts the cached writes that could not be stored.
    losses: Word,
    /// 1 if a user has made a request since a job last asked, and how often one had.
    is_active: Word,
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
            cache: WriteCache::new()?,
            is_caching: Word::new(0),
            destaging: Destaging::new()?,
            writing_back: Word::new(0),
            flushes: Monitor::new(H::Queue::default())?,
            flush_log: Mutex::new(FlushLog::default())?,
            losses: Word::new(0),
            is_active: Word::new(0),
            activity: Word::new(0),
            below,
        })
    }

    pub async fn lock_control<'a>(&'a self, task: Task<'a, H>) -> ControlGuard<'a, H> {
        self.control.lock(task).await
    }

    /// A number that changes while users make requests.
    pub fn activity(&self) -> u64 {
        if self.is_active.get() != 0 {
            self.is_active.set(0);
            self.activity.add(1);
        }
        self.activity.get()
    }
}
