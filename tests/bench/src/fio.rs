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
    /// Member sectors read and written for each of the user's.
    pub cost: f64,
}

impl Load {
    pub fn writes(self) -> bool {
        self.pattern.ends_with("write")
    }

    pub fn name(self) -> String {
        let order = if self.pattern.starts_with("rand") { "random" } else { "sequential" };
        format!(
            "{} {order} {}, depth {}",
            self.block,
            if self.writes() { "write" } else { "read" },
            self.depth
        )
    }

    /// Each `seed` gives other offsets, so that no run finds the last one's in a cache.
    pub fn run(self, array: &Array, run_ms: u32, seed: u32) -> Result<Sample> {
        let Self { pattern, block, depth, bytes } = self;
        let size = bytes.map_or(String::new(), |bytes| format!("--size={bytes}"));
        let before = array.sectors()?;
        let output = run(&format!(
            "fio --name=load --filename={} --rw={pattern} --bs={block} --iodepth={depth} {size} --direct=1 \
             --ioengine=libaio --time_based --runtime={run_ms}ms --norandommap --randseed={} --thread \
             --disk_util=0 --clocksource=clock_gettime --output-format=json",
            array.device(),
            seed + 1,
        ))?;
        let after = array.sectors()?;
        let report: Value =
            serde_json::from_str(&output[output.find('{').context("no report from fio")?..])?;
        let totals = &report["jobs"][0][if self.writes() { "write" } else { "read" }];
        let number =
            |value: &Value| value.as_f64().context("a figure is missing from fio's report");
        Ok(Sample {
            mib_per_second: number(&totals["bw_bytes"])? / f64::from(1 << 20),
            p99_ms: number(&totals["clat_ns"]["percentile"]["99.000000"])? / 1e6,
            cost: (after[0] - before[0] + after[1] - before[1]) * 512.0
                / number(&totals["io_bytes"])?,
        })
    }

    /// Runs on both arrays `repeats` times, and each goes first in turn.
    pub fn compare(
        self,
        arrays: [&Array; 2],
        options: &crate::Options,
    ) -> Result<Vec<[Sample; 2]>> {
        let pair = |repeat: u32| {
            let first = repeat as usize % 2;
            let sample =
                |side: usize| self.run(arrays[side], options.run_ms, repeat + self.depth * 100);
            let mut samples = [sample(first)?, sample(1 - first)?];
            samples.rotate_left(first);
            Ok(samples)
        };
        (0..options.repeats).map(pair).collect()
    }
}
