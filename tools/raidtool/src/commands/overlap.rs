// SPDX-License-Identifier: GPL-2.0
//! Members must fail one at a time: no two may be one disk, and they had better not share one.

use crate::offline::{self, Disk};
use crate::report::Report;
use crate::running::Running;
use crate::system::block::{Device, Number};
use crate::system::footprint::Footprint;
use crate::system::mapper::Mapper;
use crate::terminal::listed;
use anyhow::{bail, ensure, Context, Result};
use ecraid_engine::assemble::Probe;
use ecraid_engine::format::Header;
use ecraid_engine::host::PAGE_BYTES;
use rustix::rand::{getrandom, GetRandomFlags};
use serde::Serialize;
use std::fmt;

/// Members that the loss of one disk would take together.
#[derive(Serialize)]
pub struct SharedDisk {
    pub disk: String,
    pub members: Vec<String>,
}

impl fmt::Display for SharedDisk {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (members, disk, count) = (listed(&self.members), &self.disk, self.members.len());
        write!(out, "{members} are on the same disk, {disk}, so its loss takes {count} members")
    }
}

/// The disks that several of `devices` lie on.
pub fn shared_disks(mapper: &Mapper, devices: &[Device]) -> Vec<SharedDisk> {
    let shared = Footprint::shared_disks(&footprints(mapper, devices)).into_iter();
    let describe = |(disk, indexes): (Number, Vec<usize>)| SharedDisk {
        disk: disk.path(),
        members: indexes.iter().map(|&index| devices[index].to_string()).collect(),
    };
    shared.map(describe).collect()
}

/// Refuses devices of which the system knows that they share sectors.
pub fn check_apart(mapper: &Mapper, devices: &[Device]) -> Result<()> {
    let footprints = footprints(mapper, devices);
    for (index, footprint) in footprints.iter().enumerate() {
        if let Some(first) = footprints[..index].iter().position(|it| it.overlaps(footprint)) {
            return Err(two_paths(&devices[first], &devices[index]));
        }
    }
    Ok(())
}

/// The same for devices that are to join `array`, whose members count too.
pub fn check_apart_from(array: &Running, report: &Report, devices: &[Device]) -> Result<()> {
    let (mapper, name) = (array.mapper, &array.name);
    check_apart(mapper, devices)?;
    for (device, footprint) in devices.iter().zip(footprints(mapper, devices)) {
        ensure!(!footprint.stands_on(array.number), "{device} is stored on {name} itself");
        for (member, held) in report.devices() {
            // A disk whose path has died may come back by another.
            if footprint.overlaps(&Footprint::of(mapper, held.number))
                && (!member.is_out() || header(&held).is_some())
            {
                bail!("{device} and the member {held} are two paths to the same disk");
            }
        }
    }
    Ok(())
}

/// Refuses another path to a member that the system does not know as one. It shows the member's
/// header as a copy would, but follows when the array writes a new one.
pub fn test_apart_from(array: &Running, report: &Report, device: &Device) -> Result<()> {
    let Some(before) = header(device) else { return Ok(()) };
    let Some((_, held)) = report.holder_of(before.member).filter(|(member, _)| !member.is_out())
    else {
        return Ok(());
    };
    let rate = report.throttle_bytes.map_or("auto".into(), |rate| rate.to_string());
    array.send(&format!("throttle {rate}"))?;
    let is_a_copy = header(device) == Some(before);
    ensure!(is_a_copy, "{device} and the member {held} are two paths to the same disk");
    Ok(())
}

/// Refuses two paths to a disk that has no name to tell by. Devices that begin alike each get a
/// mark for a moment, so the user must have agreed to their being overwritten.
pub fn test_apart(devices: &[Device]) -> Result<()> {
    let mut disks = Vec::new();
    for device in devices {
        let disk = Disk::writable(&device.path)?;
        disks.push((disk.read_page(0)?, disk, device));
    }
    let has_a_like = |page| disks.iter().filter(|(other, ..)| other == page).count() > 1;
    let alike: Vec<_> = disks.iter().filter(|(page, ..)| has_a_like(page)).collect();
    let mut seed = [0; 16];
    getrandom(&mut seed, GetRandomFlags::empty()).context("the kernel gave no randomness")?;
    let mark = |index: usize| {
        let mut page = [index as u8; PAGE_BYTES];
        page[..seed.len()].copy_from_slice(&seed);
        page
    };
    let mut marked = alike.iter().enumerate();
    let outcome = marked.try_for_each(|(index, (_, disk, device))| {
        let seen = disk.read_page(0)?;
        match (0..index).find(|&earlier| seen == mark(earlier)) {
            Some(earlier) => Err(two_paths(alike[earlier].2, device)),
            None => disk.write_page(0, &mark(index)),
        }
    });
    let reached = &alike[..alike.len() - marked.len()];
    let restored: Vec<_> = reached.iter().map(|(page, disk, _)| disk.write_page(0, page)).collect();
    outcome.and(restored.into_iter().collect())
}

fn two_paths(first: &Device, second: &Device) -> anyhow::Error {
    anyhow::anyhow!("{first} and {second} are two paths to the same disk; give only one of them")
}

fn footprints(mapper: &Mapper, devices: &[Device]) -> Vec<Footprint> {
    devices.iter().map(|device| Footprint::of(mapper, device.number)).collect()
}

/// The header of `device`, if it reads as a member.
pub fn header(device: &Device) -> Option<Header> {
    match offline::probe(&device.path) {
        Ok(Probe::Member(found)) => Some(found.header),
        _ => None,
    }
}
