// SPDX-License-Identifier: GPL-2.0
//! Runs the simulator for a while, or replays one seed.

use ecraid_sim::{simulate, Options, Tally};
use std::process::ExitCode;
use std::time::{Duration, Instant, SystemTime};

const USAGE: &str = "usage: ecraid-sim [--seed FIRST] [--seconds SECONDS] [--trace 1|2]
Runs seeds from FIRST on for SECONDS, or only FIRST. It is taken from the clock if not given.
--trace 1 prints requests, commands and faults, and 2 the members' I/O too.";
/// A run ends early after so many seeds have failed.
const MAX_FAILURES: usize = 20;

struct Arguments {
    seed: u64,
    duration: Duration,
    options: Options,
}

fn parse() -> Option<Arguments> {
    let seed = SystemTime::UNIX_EPOCH.elapsed().ok()?.as_micros() as u64;
    let mut parsed = Arguments { seed, duration: Duration::ZERO, options: Options::default() };
    let mut words = std::env::args().skip(1);
    while let Some(option) = words.next() {
        let value: u64 = words.next()?.parse().ok()?;
        match option.as_str() {
            "--seed" => parsed.seed = value,
            "--seconds" => parsed.duration = Duration::from_secs(value),
            "--trace" => parsed.options.verbosity = value.try_into().ok()?,
            _ => return None,
        }
    }
    Some(parsed)
}

fn main() -> ExitCode {
    let Some(Arguments { seed: first, duration, options }) = parse() else {
        eprintln!("{USAGE}");
        return ExitCode::from(2);
    };
    let (start, mut tally, mut failures) = (Instant::now(), Tally::default(), 0);
    let mut count = 0;
    while count == 0 || start.elapsed() < duration && failures < MAX_FAILURES {
        match simulate(first.wrapping_add(count), options) {
            Ok(run) => tally.add(&run),
            Err(failure) => {
                println!("FAILED {failure}");
                failures += 1;
            }
        }
        count += 1;
    }
    println!("{count} seeds from {first} on, {failures} failed; {tally}");
    if failures == 0 {
        return ExitCode::SUCCESS;
    }
    println!("To replay one: make simulate SEED=... TRACE=1");
    ExitCode::FAILURE
}
