// SPDX-License-Identifier: GPL-2.0
//! The engine in user space, on devices or image files.

mod disk;
mod executor;
mod host;

pub use disk::{Disk, Patch};
pub use executor::Session;
pub use host::FileHost;

use anyhow::Result;
use ecraid_engine::array::Array;
use ecraid_engine::assemble::{self, Probe, Summary, Survey};
use ecraid_engine::control::Setup;
use std::path::Path;

/// What the metadata at `path` says.
pub fn probe(path: &Path) -> Result<Probe> {
    let host = FileHost::read_only([path])?;
    Ok(host.block_on(assemble::probe(&host, 0))??)
}

impl FileHost {
    /// What the disks say together.
    pub fn survey(&self, setup: &Setup) -> Result<Survey> {
        Ok(self.block_on(assemble::survey(self, self.all_disks(), setup))??)
    }

    /// The array that the disks would start as, or the kernel's reason to refuse the table.
    pub fn inspect(&self, setup: &Setup) -> Result<Summary> {
        Ok(self.block_on(assemble::inspect(self, self.all_disks(), setup))??)
    }

    /// Opens the array on the disks. A [`Session`] runs it.
    pub fn open_array(&self, setup: &Setup) -> Result<Array<Self>> {
        Ok(self.block_on(Array::open(self.clone(), self.all_disks(), setup))??)
    }
}
