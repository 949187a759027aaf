// SPDX-License-Identifier: GPL-2.0
//! Rebuild and growth, with all members behind one bandwidth limit.

use crate::fio::{Load, SMALL_WRITES};
use crate::peers::{Array, Mode};
use crate::row::{Case, Target};
use crate::shell;
use anyhow::{ensure, Result};
use std::time::Instant;

/// Eight members, one to rebuild onto and one to grow onto; the arrays take turns on them.
pub const DISKS: usize = 10;
pub const LIMIT_BYTES: u64 = 80 << 20;
const FOREGROUND: Load = Load { pattern: "randrw", ..SMALL_WRITES };
/// About as long as the shortest job takes alone.
const FOREGROUND_SECONDS: u32 = 4;
/// The limit sets the pace, so the times hardly vary.
const REPEATS: usize = 3;
const SECTION: &str = "Jobs behind a bandwidth limit";

/// For the rebuild and for the growth: the seconds that it took, and users' MiB/s meanwhile.
type Times = [[f64; 2]; 2];

pub fn measure() -> Result<()> {
    for busy in [false, true] {
        let pair = |_| Ok([one_array(true, busy)?, one_array(false, busy)?]);
        let pairs: Vec<[Times; 2]> = (0..REPEATS).map(pair).collect::<Result<_>>()?;
        for (job, (name, goal)) in
            [("Rebuild of 1 in 8", 0.8), ("Growth from 8 to 9", 0.25)].into_iter().enumerate()
        {
            let name = if busy {
                format!("{name}, first {FOREGROUND_SECONDS} s beside 4k random I/O")
            } else {
                name.to_owned()
            };
            let case = Case { section: SECTION, name: &name };
            let figures =
                |index: usize| pairs.iter().map(move |pair| pair.map(|times| times[job][index]));
            case.report("seconds", figures(0), (!busy).then_some(Target::AtMost(goal)));
            if busy {
                case.report("users' read MiB/s", figures(1), None);
            }
        }
    }
    Ok(())
}

fn one_array(ours: bool, busy: bool) -> Result<Times> {
    let disks = shell::disks(0..DISKS)?;
    let array = if ours {
        Array::ecraid(&disks, 8, Mode::Journal, "")?
    } else {
        Array::md(&disks, 8, Mode::Bitmap)?
    };
    // md moves every sector whatever it holds, and blank disks are a valid md array.
    if ours {
        array.fill(None)?;
    }
    array.lose(2)?;
    let rebuild = time(&array, busy, || array.rebuild_onto(8))?;
    let growth = time(&array, busy, || array.grow_onto(9, 9))?;
    array.destroy()?;
    Ok([rebuild, growth])
}

/// The clock starts when the command returns, or earlier if the job's I/O does: the tools' own
/// start-up is slow under emulation.
fn time(array: &Array, busy: bool, start: impl FnOnce() -> Result<()> + Send) -> Result<[f64; 2]> {
    let moved = || array.sectors().map(|[read, written]| read + written);
    let before = moved()?;
    let began = std::thread::scope(|scope| {
        let command = scope.spawn(start);
        shell::wait_until(|| Ok(command.is_finished() || moved()? > before + 16384.0))?;
        let began = Instant::now();
        command.join().map_err(|_| anyhow::anyhow!("the command panicked"))?.map(|()| began)
    })?;
    let mut foreground = 0.0;
    if busy {
        foreground = FOREGROUND.run([array], 1000 * FOREGROUND_SECONDS, 1)?[0][0].mib_per_second;
        ensure!(array.has_job()?, "the job ended before the foreground run did");
    }
    shell::wait_until(|| Ok(!array.has_job()?))?;
    Ok([began.elapsed().as_secs_f64(), foreground])
}
