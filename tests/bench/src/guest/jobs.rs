// SPDX-License-Identifier: GPL-2.0
//! The jobs of a full, idle array of eight small spinning disks.

use super::fio::{fill, MIB};
use super::peers::{Array, MEMBERS};
use super::shell;
use crate::figures::{Boot, Side, CPU, SECONDS, TRAFFIC};
use crate::model::{Disks, Kind};
use anyhow::Result;
use std::time::Instant;

const DISK_BYTES: u64 = 520 * MIB;
const LOST: usize = 2;

pub fn measure(boot: &Boot) -> Result<()> {
    let (disks, paths) = Disks::start(Kind::Spinning, MEMBERS + 2, DISK_BYTES)?;
    let (replacement, ninth) = (&paths[MEMBERS], &paths[MEMBERS + 1]);
    // As little as lets each side's CPU keep up, since the arrays' timers are not stretched.
    let stretch = if boot.side == Side::Md { 6.0 } else { 3.0 };
    let full_array = || {
        disks.blank();
        let array = Array::create(boot.side, &paths)?;
        // md moves every sector whatever it holds, and blank disks are a valid md array.
        if boot.side != Side::Md {
            fill(&array, 0..array.bytes()?)?;
        }
        anyhow::Ok(array)
    };
    let time = |case, array: &Array, start: &dyn Fn() -> Result<()>| {
        let before = disks.settle()?;
        disks.set_stretch(stretch);
        let (busy_s, began) = (shell::busy_s()?, Instant::now());
        start()?;
        array.wait_for_job()?;
        let seconds = began.elapsed().as_secs_f64();
        let cpu = (shell::busy_s()? - busy_s) / seconds;
        disks.set_stretch(1.0);
        let moved = (disks.settle()?.bytes - before.bytes) as f64 / 1e6;
        boot.report(case, &[(SECONDS, seconds / stretch), (TRAFFIC, moved), (CPU, cpu)]);
        anyhow::Ok(())
    };
    if boot.cases.iter().any(|case| case != "append") {
        let array = full_array()?;
        if boot.wants("scrub") {
            time("scrub", &array, &|| array.start_scrub())?;
        }
        if boot.wants("rebuild") {
            array.lose(LOST)?;
            time("rebuild", &array, &|| array.start_rebuild(replacement))?;
        }
        if boot.wants("minimal") || boot.wants("restripe") {
            time("minimal", &array, &|| array.start_growth(ninth, "minimal"))?;
        }
        if boot.wants("restripe") {
            time("restripe", &array, &|| array.start_restripe())?;
        }
        array.stop()?;
    }
    if boot.wants("append") {
        let array = full_array()?;
        time("append", &array, &|| array.start_growth(ninth, "append"))?;
        array.stop()?;
    }
    Ok(())
}
