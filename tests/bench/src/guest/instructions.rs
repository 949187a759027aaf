// SPDX-License-Identifier: GPL-2.0
//! Instructions for each request: all that the guest runs, in fio, the kernel and eight RAM disks.

use super::fio::{fill, fio, Load, MIB};
use super::fio::{LONG_READ, LONG_WRITE, MEDIUM_WRITE, SMALL_READ, SMALL_WRITE};
use super::peers::{self, Array};
use super::shell;
use crate::figures::{Boot, INSTRUCTIONS};
use crate::model::QUIET;
use anyhow::Result;

const DISK_MIB: u64 = 160;
const FILE_BYTES: u64 = 768 * MIB;
/// Each case with its number of requests.
const CASES: [(&str, Load, u32); 5] = [
    ("long-overwrite", LONG_WRITE, 256),
    ("long-read", LONG_READ, 256),
    ("4k-read", SMALL_READ, 10_000),
    ("4k-write", SMALL_WRITE, 10_000),
    ("64k-write", MEDIUM_WRITE, 2000),
];

pub fn measure(boot: &Boot) -> Result<()> {
    let array = Array::create(boot.side, &peers::ram_disks(DISK_MIB)?)?;
    fill(&array, 0..FILE_BYTES)?;
    // A RAM disk gets its pages at their first write, so the log is written once beforehand too.
    fio(&array, LONG_WRITE, FILE_BYTES / 4 * 3..FILE_BYTES, "")?;
    std::thread::sleep(QUIET);
    for (seed, (key, load, requests)) in
        CASES.into_iter().enumerate().filter(|(_, case)| boot.wants(case.0))
    {
        let count = |requests| {
            let before_s = shell::busy_s()?;
            let limits = format!("--number_ios={requests} --randseed={}", requests + seed as u32);
            let outcome = fio(&array, load, 0..FILE_BYTES, &limits)?;
            // The work that the array puts off counts as well.
            std::thread::sleep(QUIET);
            anyhow::Ok((shell::busy_s()? - before_s, outcome.requests))
        };
        // A run of one request shows what starting fio and waiting cost.
        let (least, all) = (count(1)?, count(requests)?);
        boot.report(key, &[(INSTRUCTIONS, (all.0 - least.0) * 1e6 / (all.1 - least.1))]);
    }
    array.stop()
}
