// SPDX-License-Identifier: GPL-2.0
//! Changes of the members, of the layout and of the way that writes are protected. All of them
//! need the control lock.

pub mod cancel;
mod checksums;
pub mod join;
pub mod mode;
pub mod proposal;
pub mod reshape;

use crate::array::request::Requests;
use crate::error::Result;
use crate::host::Host;
use crate::sync::Mutex;

pub struct Reconfigure<H: Host> {
    below: Requests<H>,
    /// The length of the table, which the array must not shrink below.
    table_sectors: u64,
    /// Held while the layouts in memory are ahead of those on the members.
    pub switching: Mutex<()>,
}

stands_on!(Reconfigure, Requests);

impl<H: Host> Reconfigure<H> {
    pub fn new(below: Requests<H>, table_sectors: u64) -> Result<Self> {
        Ok(Self { switching: Mutex::new(())?, below, table_sectors })
    }
}
