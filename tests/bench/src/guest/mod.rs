// SPDX-License-Identifier: GPL-2.0
//! The measurements, as they run in the VM.

mod cpus;
mod fio;
mod instructions;
mod io;
mod jobs;
mod peers;
pub mod shell;

use crate::figures::{Boot, Rig};
use crate::model::Kind;
use anyhow::Result;

pub fn measure(boot: &Boot) -> Result<()> {
    match boot.rig {
        Rig::Spinning => io::measure(boot, Kind::Spinning),
        Rig::Flash => io::measure(boot, Kind::Flash),
        Rig::Jobs => jobs::measure(boot),
        Rig::Ram => instructions::measure(boot),
        Rig::Cpus => cpus::measure(boot),
    }
}
