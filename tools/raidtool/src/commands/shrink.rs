// SPDX-License-Identifier: GPL-2.0
//! Making an array's device shorter without cutting off anything that is on it.

use crate::report::Report;
use crate::running::Running;
use crate::system::block::{Device, Number};
use crate::system::reach;
use crate::terminal::{note, size};
use anyhow::{bail, ensure, Context, Result};

/// Shortens the table for `start`, and restores it if that fails.
pub fn shrink(array: &Running, new_bytes: u64, start: impl FnOnce() -> Result<()>) -> Result<()> {
    let _exclusion = array.mapper.exclude_others()?;
    let report = array.report()?;
    // A reload freezes the filesystem, and only then does XFS write a grown size in place.
    array.resize(report.device_bytes)?;
    check(array, &report, new_bytes)?;
    array.resize(new_bytes)?;
    start().inspect_err(|_| {
        if let Err(error) = array.resize(report.device_bytes) {
            note!("cannot give {} its old size back: {error:#}", array.name);
        }
    })
}

/// Refuses to cut the array short of anything on it.
pub fn check(array: &Running, report: &Report, new_bytes: u64) -> Result<()> {
    let checked = check_users(array, new_bytes)
        .and_then(|mapped_end_bytes| check_contents(array, report, new_bytes, mapped_end_bytes));
    checked.with_context(|| format!("cannot shrink {} to {new_bytes} bytes", array.name))
}

/// Gives the end of the devices that run on the array, if there are any.
fn check_users(array: &Running, new_bytes: u64) -> Result<Option<u64>> {
    let mut ends = Vec::new();
    for user in array.number.holders().into_iter().chain(array.number.loops()) {
        let path = user.path();
        let Some(end) = end_of(array, user)? else {
            bail!("{path} runs on it, and may use all of it; stop that first");
        };
        ensure!(end <= new_bytes, "{path} reaches to byte {end}; shrink that first");
        ends.push(end);
    }
    Ok(ends.into_iter().max())
}

/// Where `user` ends on the array, if that can be told.
fn end_of(array: &Running, user: Number) -> Result<Option<u64>> {
    if let Some((_, start_bytes)) = user.loop_backing() {
        return Ok(start_bytes.checked_add(user.bytes()));
    }
    let Some(name) = user.mapper_name() else { return Ok(None) };
    let own = array.number.to_string();
    let mut end = None;
    for line in array.mapper.lines(&name)? {
        if line.parameters.split(' ').any(|word| word == own) {
            let Some(segments) = line.segments() else { return Ok(None) };
            let here = segments.iter().filter(|segment| segment.device == array.number);
            end = end.max(here.map(|segment| segment.bytes.end).max());
        }
    }
    Ok(end)
}

fn check_contents(
    array: &Running,
    report: &Report,
    new_bytes: u64,
    mapped_end_bytes: Option<u64>,
) -> Result<()> {
    let device = Device::numbered(array.number);
    let contents = reach::contents(&device.path, report.block_bytes, mapped_end_bytes)?;
    // A filesystem's superblock speaks for its mount, but nothing for whatever else claims a device.
    if array.number.holders().is_empty() && (contents.is_empty() || array.number.user().is_none()) {
        device.check_unused_soon().context("its user may need all of it")?;
    }
    for content in contents {
        let reach = match content.end_bytes {
            Some(end) if end <= new_bytes => continue,
            Some(end) => format!("reaches to byte {end} ({})", size(end)),
            None => "may reach to its end".into(),
        };
        bail!("it holds {} that {reach}; {}", content.what, content.remedy);
    }
    Ok(())
}
