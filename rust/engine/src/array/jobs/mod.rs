// SPDX-License-Identifier: GPL-2.0
//! Background jobs. The scheduler runs the one that is due in steps, and each step hands its
//! stripes to the workers.

pub mod course;
pub mod migrate;
pub mod outlook;
pub mod pace;
pub mod rebuild;
pub mod restripe;
pub mod restripe_back;
pub mod resync;
pub mod scheduler;
pub mod scrub;
pub mod step;
pub mod sweep;
pub mod window;
pub mod worker;

use crate::array::reconfigure::Reconfigure;
use crate::error::Result;
use crate::host::Host;
use crate::sync::Monitor;
use ecraid_base::Lock;
use outlook::Meter;
use worker::WorkerPool;

pub struct Jobs<H: Host> {
    below: Reconfigure<H>,
    workers: Monitor<WorkerPool>,
    meter: Lock<Option<Meter>>,
}

stands_on!(Jobs, Reconfigure);

impl<H: Host> Jobs<H> {
    pub fn new(below: Reconfigure<H>) -> Result<Self> {
        Ok(Self { workers: WorkerPool::new()?, meter: Lock::new(None)?, below })
    }
}
