// SPDX-License-Identifier: GPL-2.0
//! What is left of an array's speed while a real-time task holds one of two CPUs.

use super::fio::{fill, fio, Load, LONG_WRITE, MIB, SMALL_WRITE};
use super::peers::{self, Array};
use crate::figures::{Boot, SHARE_KEPT};
use anyhow::Result;
use std::process::Command;

const DISK_MIB: u64 = 96;
const FILE_BYTES: u64 = 384 * MIB;
/// The host's speed drifts, so the runs take turns and the median counts.
const REPEATS: usize = 3;
const CASES: [(&str, Load); 2] = [("4k-write", SMALL_WRITE), ("long-overwrite", LONG_WRITE)];

pub fn measure(boot: &Boot) -> Result<()> {
    let array = Array::create(boot.side, &peers::ram_disks(DISK_MIB)?)?;
    fill(&array, 0..FILE_BYTES)?;
    for (key, load) in CASES.into_iter().filter(|case| boot.wants(case.0)) {
        let speed = || {
            let outcome = fio(&array, load, 0..FILE_BYTES, "--time_based --runtime=1500ms")?;
            anyhow::Ok(outcome.bytes / outcome.seconds)
        };
        let share = |_| {
            let alone = speed()?;
            let mut hog = Command::new("taskset")
                .args([
                    "--cpu-list",
                    "1",
                    "chrt",
                    "--fifo",
                    "50",
                    "sh",
                    "-c",
                    "while :; do :; done",
                ])
                .spawn()?;
            let beside = speed();
            hog.kill()?;
            hog.wait()?;
            Ok(beside? / alone)
        };
        let mut shares = (0..REPEATS).map(share).collect::<Result<Vec<f64>>>()?;
        shares.sort_by(f64::total_cmp);
        boot.report(key, &[(SHARE_KEPT, shares[REPEATS / 2])]);
    }
    array.stop()
}
