// SPDX-License-Identifier: GPL-2.0
//! Measures ecraid beside md RAID-6. On the host it boots a VM for each rig and array, runs itself
//! in there, and writes the figures that come back as JSON, a chart and tables.

mod chart;
mod figures;
mod guest;
mod host;
mod model;
mod row;
mod sections;
mod tables;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use std::num::NonZeroUsize;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Reads and writes on modelled spinning disks.
    Spinning,
    /// Scrub, rebuild and growth on them.
    Jobs,
    /// Reads and writes on modelled flash.
    Flash,
    /// The same disks, with checksums against without.
    Checksums,
    /// Instructions for each request, on RAM disks.
    Instructions,
    /// Writes while a real-time task holds one of two CPUs. Needs an idle host.
    Cpus,
    /// XOR loops on the host, beside ISA-L. Needs an idle host.
    Xor,
}

#[derive(Parser)]
struct Options {
    /// The parts to measure; all by default. The last results of the others are kept.
    parts: Vec<Part>,
    /// Only the cases whose key has one of these words, such as `long-overwrite,4k`.
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    /// Measure md again, though its last results are kept.
    #[arg(long)]
    md: bool,
    /// How many VMs run at once. It does not change the results.
    #[arg(long, default_value = "2")]
    jobs: NonZeroUsize,
    /// Write the results to Documentation/performance.md and its chart.
    #[arg(long)]
    publish: bool,
    /// Measure nothing; report the last results.
    #[arg(long)]
    reuse: bool,
    /// What to measure in this VM, as JSON.
    #[arg(long, hide = true)]
    guest: Option<String>,
}

fn main() -> Result<()> {
    let options = Options::parse();
    match &options.guest {
        Some(boot) => guest::measure(&serde_json::from_str(boot)?),
        None => host::run(&options),
    }
}
