// SPDX-License-Identifier: GPL-2.0
//! Measures ecraid beside md RAID-6. On the host it boots a VM for each part, runs itself in
//! there, and writes the rows that come back as JSON, a chart and tables.

mod chart;
mod defaults;
mod fio;
mod host;
mod io;
mod jobs;
mod peers;
mod row;
mod scale;
mod shell;
mod tables;

use anyhow::Result;
use clap::{Parser, ValueEnum};

/// One boot's worth of measurements.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// XOR loops on the host, beside ISA-L.
    Xor,
    /// Reads and writes, whole and degraded.
    Io,
    /// Rebuild and growth behind a bandwidth limit.
    Jobs,
    /// Larger and wider arrays, and one CPU against two.
    Scale,
    /// The candidates for the default code, order and element size.
    Defaults,
}

#[derive(Parser)]
struct Options {
    /// The parts to measure; all by default. The last results of the others are kept.
    parts: Vec<Part>,
    /// Only the rows of `io` whose name has all of these words.
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    /// Interleaved repeats of each fio run. Many short ones cancel a shared host's drift best.
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u32).range(1..))]
    repeats: u32,
    /// The length of each fio run.
    #[arg(long, default_value_t = 250)]
    run_ms: u32,
    /// Write the results to Documentation/performance.md and its chart.
    #[arg(long)]
    publish: bool,
    /// Measure nothing; report the last results.
    #[arg(long)]
    reuse: bool,
    #[arg(long, hide = true)]
    guest: bool,
}

fn main() -> Result<()> {
    let options = Options::parse();
    if !options.guest {
        return host::run(&options);
    }
    options.parts.iter().try_for_each(|part| match part {
        Part::Io => io::measure(&options),
        Part::Jobs => jobs::measure(),
        Part::Scale => scale::measure(&options),
        Part::Defaults => defaults::measure(&options),
        Part::Xor => anyhow::bail!("XOR is measured on the host"),
    })
}
