// SPDX-License-Identifier: GPL-2.0
//! `fail`, `remove`, `add` and `replace`.

use super::claim::Claim;
use super::{notes, overlap};
use crate::advice;
use crate::offline;
use crate::report::{Member, Report, State};
use crate::running::Running;
use crate::system::block::{Device, Number};
use crate::system::mapper::await_udev;
use crate::system::udev;
use crate::terminal::{confirm, is_interactive, listed, say, size};
use anyhow::{anyhow, bail, ensure, Result};
use ecraid_engine::assemble::{Found, Probe};
use ecraid_engine::bits::bit;
use ecraid_engine::format::SeatState;
use std::path::{Path, PathBuf};

pub fn fail(array: &Running, path: &Path, yes: bool) -> Result<()> {
    let report = array.report()?;
    let (device, member) = find_member(&report, path)?;
    if report.failures_left == 1 && member.state == "active" && !yes && is_interactive() {
        let name = &array.name;
        confirm(format_args!("Without {device}, {name} has no redundancy left. Fail it?"))?;
    }
    array.send(&format!("fail {}", device.number))?;
    say!("Failed {device}.\n{}: {}", array.name, advice::verdict(&array.report()?));
    Ok(())
}

pub fn remove(array: &Running, path: &Path) -> Result<()> {
    let (device, member) = find_member(&array.report()?, path)?;
    array.send(&format!("remove {}", device.number))?;
    // A spare has lost its headers. Any other disk is as it was, and may not answer.
    udev::refresh((member.state == "spare").then_some(device.number));
    say!("Removed {device} from {}.", array.name);
    member.label().inspect(|label| say!("  That disk has {label}."));
    Ok(())
}

pub fn add(array: &Running, paths: &[PathBuf], force: bool) -> Result<()> {
    let (mut devices, report) = (Device::distinct(paths)?, array.report()?);
    let force = take(array, &report, &devices, None, force)?;
    // A new disk must not get the role of a member that would only have to catch up.
    devices.sort_by_cached_key(|device| overlap::header(device).is_none());
    let outcome = devices.iter().try_for_each(|device| add_one(array, device, force));
    welcome(array, &devices);
    outcome
}

/// Has the array note the names of its new `devices`, and the system what they have become.
pub fn welcome(array: &Running, devices: &[Device]) {
    notes::update(array);
    udev::refresh(devices.iter().map(|device| device.number));
}

fn add_one(array: &Running, device: &Device, force: &str) -> Result<()> {
    array.send(&format!("add {}{force}", device.number))?;
    let name = &array.name;
    match array.report()?.member(device.number).map(|member| member.state.as_str()) {
        Some("spare") => say!("Added {device} to {name} as a spare."),
        Some("rebuilding") => {
            say!("Rebuilding onto {device}. Follow it with: raidtool wait {name}")
        }
        _ => say!("Added {device} to {name}."),
    }
    Ok(())
}

pub fn replace(array: &Running, old: &Path, new: &Path, force: bool) -> Result<()> {
    let (name, report) = (&array.name, array.report()?);
    let (old, member) = find_member(&report, old)?;
    let new = Device::at(new)?;
    ensure!(old.number != new.number, "{old} cannot replace itself");
    ensure!(member.role.is_some(), "{old} holds no data; use: raidtool remove {name} {old}");
    let is_filling = |other: &Member| other.role == member.role && other.state == "rebuilding";
    ensure!(!report.members.iter().any(is_filling), "{old} is already being replaced or rebuilt");
    let force = take(array, &report, std::slice::from_ref(&new), Some(old.number), force)?;
    array.send(&format!("replace {} {}{force}", old.number, new.number))?;
    welcome(array, std::slice::from_ref(&new));
    await_udev();
    say!("Copying {old} to {new}. Follow it with: raidtool wait {name}");
    Ok(())
}

/// The member at `path`.
pub fn find_member(report: &Report, path: &Path) -> Result<(Device, Member)> {
    let mut labelled = report.members.iter().filter(|member| member.is_labelled(path));
    // Partitions of one disk have one serial number.
    let labelled = labelled.next().filter(|_| labelled.next().is_none() && !path.exists());
    if let Some(Member { device: None, .. }) = labelled {
        bail!(
            "{} is missing from {} already; add a disk in its place",
            path.display(),
            report.name
        );
    }
    let held = labelled.and_then(|member| member.device.as_ref());
    let device = Device::member(held.map_or(path, Path::new));
    let member = device.as_ref().ok().and_then(|device| report.member(device.number));
    let members = listed(report.members.iter().filter_map(|member| member.device.as_ref()));
    let (name, shown) = (&report.name, path.display());
    let member = member.ok_or_else(|| anyhow!("{shown} is not a member of {name}: {members}"))?;
    Ok((device?, member.clone()))
}

/// Clears disks for the array, and returns the word that the messages then need.
fn take(
    array: &Running,
    report: &Report,
    devices: &[Device],
    leaving: Option<Number>,
    force: bool,
) -> Result<&'static str> {
    let mut new = Vec::new();
    for device in devices {
        match report.member(device.number) {
            None => new.push(device.clone()),
            // Even a look at it would wait.
            Some(member) if member.hung => {
                bail!("{device} is hung; wait until it has ended its requests, or unplug it")
            }
            // The engine would refuse it only after it had taken the others.
            Some(member) => ensure!(
                member.is_out() || member.state == "spare",
                "{device} is already a member of {}",
                array.name
            ),
        }
        if !force {
            guard_other_half(report, device)?;
        }
    }
    let claim = Claim::for_array(&new, array, report)?;
    // The engine checks these too, but only after the disks have been wiped.
    new.iter().try_for_each(|device| check_fit(report, device))?;
    claim.authorise(force)?;
    claim.test_apart_from(array, report)?;
    claim.warn_of_shared_disks(array, report, leaving.as_slice());
    claim.wipe()?;
    Ok(if force { " force" } else { "" })
}

/// The other half of a split array has the only copy of what was written to it.
pub fn guard_other_half(report: &Report, device: &Device) -> Result<()> {
    let Ok(Probe::Member(found)) = offline::probe(&device.path) else { return Ok(()) };
    if format!("{:032x}", found.header.array) != report.id || !ran_apart(&found, report) {
        return Ok(());
    }
    let obstacle = format!("{device} was written apart from {}", report.name);
    ensure!(is_interactive(), "{obstacle}\nNothing was changed. To overwrite it, use --force.");
    confirm(format_args!("{obstacle}\nOverwrite it?"))
}

/// Whether a former member last ran with none of the members that the array has now, but in place
/// of them. One whose partners have all been replaced since is merely old.
pub fn ran_apart(found: &Found, report: &Report) -> bool {
    let roster = &found.roster;
    let active = || report.members.iter().filter(|member| member.state == "active");
    let state_of = |id| roster.find(id).map(|(_, seat)| seat.state);
    let had_one_as = |state| {
        let mut ids = active().filter_map(|now| u64::from_str_radix(now.id.as_ref()?, 16).ok());
        ids.any(|id| state_of(id) == Some(state))
    };
    let roles = roster.roles_where(|state| state == SeatState::Active);
    let had_other_roles = active().filter_map(|now| now.role).all(|role| roles & bit(role) == 0);
    state_of(found.header.member) == Some(SeatState::Active)
        && !had_one_as(SeatState::Active)
        && (had_one_as(SeatState::Failed) || had_other_roles)
}

fn check_fit(report: &Report, device: &Device) -> Result<()> {
    let name = &report.name;
    ensure!(!report.read_only, "{name} is read-only; assemble it without --read-only");
    ensure!(report.state != State::Failed, "{name} has failed; see its status");
    let (bytes, needed) = (device.number.bytes(), report.member_bytes);
    ensure!(
        bytes >= needed,
        "{device} is too small: it has {bytes} bytes ({}), and {name} needs {needed} ({})",
        size(bytes),
        size(needed)
    );
    let block = device.number.queue("logical_block_size").and_then(|text| text.parse().ok());
    let (block, own) = (block.unwrap_or(0u64), report.block_bytes);
    ensure!(block <= own, "{device} has a sector size of {block} bytes, and {name} needs {own}");
    Ok(())
}
