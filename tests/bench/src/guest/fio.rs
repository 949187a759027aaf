// SPDX-License-Identifier: GPL-2.0
//! One run of fio.

use super::peers::Array;
use super::shell::run;
use anyhow::{Context, Result};
use serde_json::Value;
use std::ops::Range;

pub const MIB: u64 = 1 << 20;

/// What fio does, as its options.
pub type Load = &'static str;

pub const LONG_WRITE: Load = "--rw=write --bs=1m --iodepth=8";
pub const LONG_READ: Load = "--rw=read --bs=1m --iodepth=8";
pub const SMALL_WRITE: Load = "--rw=randwrite --bs=4k --iodepth=16";
pub const SMALL_READ: Load = "--rw=randread --bs=4k --iodepth=16";
pub const MEDIUM_WRITE: Load = "--rw=randwrite --bs=64k --iodepth=16";

pub struct Outcome {
    pub bytes: f64,
    pub requests: f64,
    /// With the flush at the end.
    pub seconds: f64,
}

/// Runs `load` once over `range`, or until one of fio's `limits`.
pub fn fio(array: &Array, load: Load, range: Range<u64>, limits: &str) -> Result<Outcome> {
    let output = run(&format!(
        "fio --name=bench --filename={} --offset={} --size={} {load} {limits} --direct=1 \
         --ioengine=libaio --end_fsync=1 --norandommap --thread --disk_util=0 --gtod_reduce=1 \
         --clocksource=clock_gettime --eta=never --output-format=json",
        array.device(),
        range.start,
        range.end - range.start
    ))?;
    let report: Value =
        serde_json::from_str(&output[output.find('{').context("no report from fio")?..])?;
    let figure = |path: &str| {
        let value = report["jobs"][0].pointer(path).and_then(Value::as_f64);
        value.with_context(|| format!("fio's report lacks {path}"))
    };
    Ok(Outcome {
        bytes: figure("/read/io_bytes")? + figure("/write/io_bytes")?,
        requests: figure("/read/total_ios")? + figure("/write/total_ios")?,
        seconds: figure("/job_runtime")? / 1000.0,
    })
}

/// Writes all of `range`, with data that is not zero.
pub fn fill(array: &Array, range: Range<u64>) -> Result<()> {
    fio(array, LONG_WRITE, range.clone(), "")?;
    if (range.end - range.start) % MIB != 0 {
        fio(array, LONG_WRITE, range.end - MIB..range.end, "")?;
    }
    Ok(())
}
