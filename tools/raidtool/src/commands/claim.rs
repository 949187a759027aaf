// SPDX-License-Identifier: GPL-2.0
//! Taking disks for an array: what stands in the way, and clearing it.

use super::search::stored_name;
use super::{foreign, overlap};
use crate::offline::{self, Disk};
use crate::report::Report;
use crate::running::Running;
use crate::system::block::{Device, Number};
use crate::system::mapper::Mapper;
use crate::system::signatures;
use crate::terminal::{confirm, is_interactive, note};
use anyhow::{bail, ensure, Result};
use ecraid_engine::assemble::Probe;

/// A disk that holds something.
struct Occupied {
    device: Device,
    content: String,
    has_signatures: bool,
}

/// Disks that are free to be taken, once what they hold has been wiped.
pub struct Claim {
    devices: Vec<Device>,
    occupied: Vec<Occupied>,
}

impl Claim {
    /// Looks at the disks for a new array. Changes nothing.
    pub fn for_new_array(mapper: &Mapper, devices: &[Device]) -> Result<Self> {
        overlap::check_apart(mapper, devices)?;
        Self::new(devices, None)
    }

    /// Looks at disks for a running array, whose own former members need no wiping.
    pub fn for_array(devices: &[Device], array: &Running, report: &Report) -> Result<Self> {
        overlap::check_apart_from(array, report, devices)?;
        Self::new(devices, Some(u128::from_str_radix(&report.id, 16)?))
    }

    fn new(devices: &[Device], own_id: Option<u128>) -> Result<Self> {
        devices.iter().try_for_each(Device::check_available)?;
        let probes: Vec<_> = devices.iter().map(probe).collect::<Result<_>>()?;
        let paths: Vec<_> = devices.iter().map(|device| device.path.as_path()).collect();
        let mut occupied = Vec::new();
        for ((device, probe), other) in devices.iter().zip(probes).zip(signatures::find(&paths)?) {
            if let Some(disk) = foreign::md_disk_around(&device.path)? {
                bail!("{device} is a part of {disk}, an md member; erase that with mdadm first");
            }
            let has_signatures = other.is_some();
            let content = match probe {
                Probe::Member(found) => {
                    let is_own = Some(found.header.array) == own_id;
                    let name = stored_name(&found);
                    let newer = other.map(|_| foreign::content(&device.path, &found));
                    let member = (!is_own).then(|| format!("a member of the ecraid array {name}"));
                    newer.transpose()?.flatten().or(member)
                }
                // A damaged header still looks like a protective MBR.
                Probe::Damaged => {
                    let other = other.map(|other| other + ", and ").unwrap_or_default();
                    Some(other + "damaged ecraid metadata")
                }
                _ if has_signatures => other,
                Probe::Newer(_) => Some("ecraid metadata of a newer format".into()),
                Probe::Blank | Probe::Unreadable => None,
            };
            let device = device.clone();
            occupied.extend(content.map(|content| Occupied { device, content, has_signatures }));
        }
        Ok(Self { devices: devices.into(), occupied })
    }

    /// Refuses two paths to one disk that only a write reveals. Needs leave to overwrite the disks.
    pub fn test_apart_from(&self, array: &Running, report: &Report) -> Result<()> {
        self.devices.iter().try_for_each(|it| overlap::test_apart_from(array, report, it))?;
        overlap::test_apart(&self.devices)
    }

    /// Says so if one of the disks would fail together with a member that is not `leaving`.
    pub fn warn_of_shared_disks(&self, array: &Running, report: &Report, leaving: &[Number]) {
        let mut members = report.devices_in_use();
        members.retain(|member| !leaving.contains(&member.number));
        members.extend_from_slice(&self.devices);
        for shared in overlap::shared_disks(array.mapper, &members) {
            if self.devices.iter().any(|device| shared.members.contains(&device.to_string())) {
                note!("warning: {shared}");
            }
        }
    }

    /// What would be overwritten, one disk at a time.
    pub fn obstacles(&self) -> impl Iterator<Item = String> + '_ {
        self.occupied.iter().map(|disk| format!("{} holds {}", disk.device, disk.content))
    }

    /// Refuses to overwrite anything without `force` or a yes.
    pub fn authorise(&self, force: bool) -> Result<()> {
        if force || self.occupied.is_empty() {
            return Ok(());
        }
        let obstacles = self.obstacles().collect::<Vec<_>>().join("\n");
        let them = if self.occupied.len() == 1 { "it" } else { "them" };
        ensure!(
            is_interactive(),
            "{obstacles}\nNothing was changed. To overwrite {them}, use --force."
        );
        confirm(format_args!("{obstacles}\nOverwrite {them}?"))
    }

    /// Erases what the disks hold.
    pub fn wipe(&self) -> Result<()> {
        // The user may have taken long to answer.
        self.occupied.iter().try_for_each(|disk| disk.device.check_unused())?;
        for disk in &self.occupied {
            if disk.has_signatures {
                signatures::wipe(&disk.device.path)?;
            }
            Disk::writable(&disk.device.path)?.erase_headers()?;
        }
        Ok(())
    }
}

fn probe(device: &Device) -> Result<Probe> {
    match offline::probe(&device.path)? {
        Probe::Unreadable if device.number.bytes() < 4096 => bail!("{device} is too small"),
        Probe::Unreadable => bail!("{device} fails reads; check the disk and its cable"),
        probe => Ok(probe),
    }
}
