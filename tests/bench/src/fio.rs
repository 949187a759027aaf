// SPDX-License-Identifier: GPL-2.0
//! One timed run of fio.

use crate::peers::Array;
use crate::shell::run;
use anyhow::{Context, Result};
use serde_json::Value;

/// What fio does.
#[derive(Clone, Copy)]
pub struct Load {
    /// fio's `rw`.
    pub pattern: &'static str,
    pub block: &'static str,
    pub depth: u32,
    /// How much of the array it covers, if not all.
    pub bytes: Option<u64>,
}

pub const SMALL_WRITES: Load = Load { pattern: "randwrite", block: "4k", depth: 16, bytes: None };

#[derive(Clone, Copy)]
pub struct Sample {
    pub mib_per_second: f64,
    pub p99_ms: f64,
    /// Member sectors read and written for each of the user's, over all repeats.
    pub cost: f64,
}

/// Where a sequential run begins: at a whole MiB in the first three quarters of `bytes`, and before
/// the last run's start, so that it meets nothing that is still in a cache.
fn stream_start(bytes: u64, repeat: usize, repeats: usize) -> u64 {
    (bytes / 4 * 3 / repeats as u64 * (repeats - 1 - repeat) as u64) >> 20 << 20
}

impl Load {
    pub fn writes(self) -> bool {
        self.pattern.ends_with("write")
    }

    fn is_random(self) -> bool {
        self.pattern.starts_with("rand")
    }

    pub fn name(self) -> String {
        let order = if self.is_random() { "random" } else { "sequential" };
        format!(
            "{} {order} {}, depth {}",
            self.block,
            if self.writes() { "write" } else { "read" },
            self.depth
        )
    }

    /// Runs `repeats` times on each of `arrays`, which have no disk in common and go first in turn.
    /// One fio makes all the runs, since it takes longer to start than a run does.
    pub fn run<const N: usize>(
        self,
        arrays: [&Array; N],
        run_ms: u32,
        repeats: usize,
    ) -> Result<Vec<[Sample; N]>> {
        let Self { pattern, block, depth, bytes } = self;
        let mut line = format!(
            "fio --rw={pattern} --bs={block} --iodepth={depth} --direct=1 --ioengine=libaio \
             --time_based --runtime={run_ms}ms --norandommap --thread --disk_util=0 \
             --clocksource=clock_gettime --output-format=json"
        );
        let turn = |repeat: usize, side: usize| repeat * N + (side + repeat) % N;
        for job in 0..repeats * N {
            let (repeat, side) = (job / N, (job + N - job / N % N) % N);
            // Each repeat has other offsets, so that it finds less in a cache.
            let seed = 1 + repeat + 100 * depth as usize;
            let covered = bytes.map_or_else(|| arrays[side].bytes(), Ok)?;
            let start = if self.is_random() { 0 } else { stream_start(covered, repeat, repeats) };
            line += &format!(
                " --name={job} --stonewall --randseed={seed} --offset={start} --size={} --filename={}",
                covered - start,
                arrays[side].device()
            );
        }
        let traffic = || {
            arrays
                .iter()
                .map(|array| Ok(array.sectors()?.iter().sum()))
                .collect::<Result<Vec<f64>>>()
        };
        let (before, output, after) = (traffic()?, run(&line)?, traffic()?);
        let report: Value =
            serde_json::from_str(&output[output.find('{').context("no report from fio")?..])?;
        let direction = if self.writes() { "write" } else { "read" };
        let figure = |repeat, side, path: &str| {
            let value = report["jobs"][turn(repeat, side)][direction].pointer(path);
            value.and_then(Value::as_f64).with_context(|| format!("fio's report lacks {path}"))
        };
        let sample = |repeat, side: usize| {
            let user_bytes: f64 =
                (0..repeats).map(|each| figure(each, side, "/io_bytes")).sum::<Result<_>>()?;
            Ok(Sample {
                mib_per_second: figure(repeat, side, "/bw_bytes")? / f64::from(1 << 20),
                p99_ms: figure(repeat, side, "/clat_ns/percentile/99.000000")? / 1e6,
                cost: (after[side] - before[side]) * 512.0 / user_bytes,
            })
        };
        let samples = |repeat| {
            let samples: Vec<_> = (0..N).map(|side| sample(repeat, side)).collect::<Result<_>>()?;
            Ok(std::array::from_fn(|side| samples[side]))
        };
        (0..repeats).map(samples).collect()
    }

    pub fn compare(
        self,
        arrays: [&Array; 2],
        options: &crate::Options,
    ) -> Result<Vec<[Sample; 2]>> {
        self.run(arrays, options.run_ms, options.repeats as usize)
    }
}
