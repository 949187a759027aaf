// SPDX-License-Identifier: GPL-2.0

//! `quiesce`: a clean end for arrays that cannot be stopped, such as the root filesystem's.

use crate::running::Running;
use crate::system::mapper::{Mapper, Table};
use anyhow::Result;

/// Swaps in a read-only table, which closes the writable one cleanly. A suspend alone would do that
/// too, but would hang whatever reads the root filesystem on the way to the reboot.
pub fn quiesce(array: &Running) -> Result<()> {
    let mapper = Mapper::open()?;
    match mapper.find(&array.name)?.and_then(|mapped| mapped.table) {
        Some(table) if !table.read_only => {
            mapper.reload(&array.name, &table, &Table { read_only: true, ..table.clone() })
        }
        _ => Ok(()),
    }
}
