// SPDX-License-Identifier: GPL-2.0
//! The part of `assemble` that restores overwritten headers.

use crate::cli::Assemble;
use crate::recover::Recovery;
use crate::running::Running;
use crate::system::block::Device;
use crate::system::mapper::Mapper;
use crate::terminal::{note, say};
use anyhow::{bail, ensure, Result};

/// Gives the named devices their headers back if that is needed and forced, and else tells how to.
pub fn headers(mapper: &Mapper, name: &str, options: &Assemble) -> Result<()> {
    let Some(recovery) = Recovery::offer(&options.devices, Some(name), &options.roles)? else {
        return Ok(());
    };
    if !options.force || options.read_only {
        let (advice, extract) = (recovery.advice(), "raidtool extract reads them as they are");
        // Members that still have headers may all be stale.
        ensure!(!recovery.is_total, "{advice}\nNothing was changed; {extract}.");
        note!("{advice}");
        return Ok(());
    }
    if let Some(array) = Running::with_id(mapper, recovery.id)? {
        bail!("these members belong to the running array {}", array.name);
    }
    recovery.paths().try_for_each(|path| Device::at(path)?.check_available())?;
    recovery.apply()?;
    say!("Restored the headers of {}.", recovery.summary());
    if recovery.is_dirty {
        say!("  It was not stopped cleanly, so check it too: raidtool scrub {name}");
    }
    Ok(())
}
