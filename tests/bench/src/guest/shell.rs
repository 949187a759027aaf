// SPDX-License-Identifier: GPL-2.0
//! Commands and kernel files in the guest.

use anyhow::{ensure, Context, Result};
use std::process::Command;
use std::time::{Duration, Instant};

/// Runs `line`, whose words are split at spaces, and gives its output.
pub fn run(line: &str) -> Result<String> {
    let mut words = line.split_whitespace();
    let program = words.next().context("an empty command")?;
    let output = Command::new(program).args(words).output().with_context(|| line.to_owned())?;
    ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

pub fn read(path: &str) -> Result<String> {
    Ok(std::fs::read_to_string(path).with_context(|| path.to_owned())?.trim().to_owned())
}

pub fn write(path: &str, value: &str) -> Result<()> {
    std::fs::write(path, value).with_context(|| format!("{value} > {path}"))
}

/// The `index`th word of `text`, as a number.
pub fn field(text: &str, index: usize) -> Result<f64> {
    Ok(text
        .split_whitespace()
        .nth(index)
        .with_context(|| format!("short line: {text}"))?
        .parse()?)
}

/// Polls `done` for up to an hour.
pub fn wait_until(mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !done()? {
        ensure!(start.elapsed() < Duration::from_secs(3600), "waited an hour");
        std::thread::sleep(Duration::from_millis(200));
    }
    Ok(())
}

/// The seconds for which the first CPU has run tasks, and the interrupts that met them.
pub fn busy_s() -> Result<f64> {
    // The count moves when a task leaves the CPU.
    std::thread::sleep(Duration::from_millis(1));
    let statistics = read("/proc/schedstat")?;
    let line = statistics.lines().find(|line| line.starts_with("cpu0 "));
    Ok(field(line.context("no CPU in /proc/schedstat")?, 7)? / 1e9)
}

/// Free memory in MiB, once the caches are dropped.
pub fn free_mib() -> Result<f64> {
    write("/proc/sys/vm/drop_caches", "3")?;
    // Pages on the per-CPU lists count as used until a compaction drains them.
    write("/proc/sys/vm/compact_memory", "1")?;
    let meminfo = read("/proc/meminfo")?;
    Ok(field(meminfo.lines().find(|line| line.starts_with("MemFree:")).context("no MemFree")?, 1)?
        / 1024.0)
}
