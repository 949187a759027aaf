// SPDX-License-Identifier: GPL-2.0
//! What the host asks of a guest, and what comes back.

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The machine that an array is measured on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Rig {
    Spinning,
    Flash,
    /// Small spinning disks, which a job passes in seconds.
    Jobs,
    /// RAM disks and one CPU that counts its instructions.
    Ram,
    /// RAM disks and two CPUs on the host's clock.
    Cpus,
}

/// The array that is measured.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Side {
    Ecraid,
    NoChecksums,
    Md,
}

/// One VM's work.
#[derive(Serialize, Deserialize)]
pub struct Boot {
    pub rig: Rig,
    pub side: Side,
    pub cases: Vec<String>,
}

/// The quantities of each case, by [`key`].
pub type Figures = BTreeMap<String, BTreeMap<String, f64>>;

pub const SPEED: &str = "MB/s";
/// The same, with the disks' time for the work that the array put off.
pub const SETTLED_SPEED: &str = "settled MB/s";
/// Member sectors read and written for each of the user's.
pub const SECTORS: &str = "sectors";
pub const SECONDS: &str = "seconds";
pub const TRAFFIC: &str = "MB moved";
pub const INSTRUCTIONS: &str = "thousand instructions";
pub const SHARE_KEPT: &str = "share of the speed kept";
pub const MEMORY: &str = "MiB";
pub const CAPACITY: &str = "GB";
/// The share of the time in which the guest's CPU was busy.
pub const CPU: &str = "CPU";

pub fn key(rig: Rig, side: Side, case: &str) -> String {
    format!("{rig:?} {side:?} {case}")
}

impl Boot {
    pub fn wants(&self, case: &str) -> bool {
        self.cases.iter().any(|wanted| wanted == case)
    }

    /// Sends the host the quantities of `case`.
    pub fn report(&self, case: &str, quantities: &[(&str, f64)]) {
        let quantities: BTreeMap<_, _> = quantities.iter().copied().collect();
        println!("{}", serde_json::json!({ key(self.rig, self.side, case): quantities }));
    }
}
