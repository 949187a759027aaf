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
use crate::host::Host;
use ecraid_base::Word;

pub struct Reconfigure<H: Host> {
    below: Requests<H>,
    /// The length of the table, which the array must not shrink below.
    table_sectors: u64,
    /// 1 while a reshape has ended in memory, and the members have yet to record that.
    pub is_finishing: Word,
}

stands_on!(Reconfigure, Requests);

impl<H: Host> Reconfigure<H> {
    pub fn new(below: Requests<H>, table_sectors: u64) -> Self {
        Self { below, table_sectors, is_finishing: Word::new(0) }
    }
}
