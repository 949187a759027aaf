// SPDX-License-Identifier: GPL-2.0
//! Commands and kernel files in the guest.

use anyhow::{ensure, Context, Result};
use std::io::Write;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// Runs `line`, whose words are split at spaces, and gives its output.
pub fn run(line: &str) -> Result<String> {
    run_with_input(line, "")
}

/// The same, with `input` that fits a pipe.
pub fn run_with_input(line: &str, input: &str) -> Result<String> {
    let mut words = line.split_whitespace();
    let program = words.next().context("an empty command")?;
    let mut command = Command::new(program);
    command.args(words).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().with_context(|| line.to_owned())?;
    child.stdin.take().context("no pipe")?.write_all(input.as_bytes())?;
    let output = child.wait_with_output()?;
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

/// Polls `done` for up to ten minutes.
pub fn wait_until(mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !done()? {
        ensure!(start.elapsed() < Duration::from_secs(600), "waited ten minutes");
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

/// The names of the VM's disks `range`, which are made non-rotational.
pub fn disks(range: std::ops::Range<usize>) -> Result<Vec<String>> {
    let letter = |index: usize| char::from(b'a' + index as u8);
    let name = |index| match index {
        0..26 => format!("vd{}", letter(index)),
        _ => format!("vd{}{}", letter(index / 26 - 1), letter(index % 26)),
    };
    range
        .map(name)
        .map(|name| write(&format!("/sys/block/{name}/queue/rotational"), "0").map(|()| name))
        .collect()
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
