//! Taking disks for an array: what stands in the way, and clearing it.

use super::search::stored_name;
use crate::offline::{self, Disk};
use crate::report::Report;
use crate::system::block::Device;
use crate::system::signatures;
use crate::terminal::{confirm, is_interactive};
use anyhow::{bail, ensure, Result};
use ecraid_engine::assemble::Probe;

/// A disk that holds something.
struct Occupied {
    device: Device,
    content: String,
    has_signatures: bool,
}

/// Disks that are free to be taken, once what they hold has been wiped.
pub struct Claim(Vec<Occupied>);

impl Claim {
    /// Looks at the disks for a new array. Changes nothing.
    pub fn for_new_array(devices: &[Device]) -> Result<Self> {
        Self::new(devices, None)
    }

    /// Looks at disks for a running array, whose own former members need no wiping.
    pub fn for_array(devices: &[Device], report: &Report) -> Result<Self> {
        Self::new(devices, Some(u128::from_str_radix(&report.id, 16)?))
    }

    fn new(devices: &[Device], own_id: Option<u128>) -> Result<Self> {
        devices.iter().try_for_each(Device::check_available)?;
        let probes: Vec<_> = devices.iter().map(probe).collect::<Result<_>>()?;
        let paths: Vec<_> = devices.iter().map(|device| device.path.as_path()).collect();
        let mut occupied = Vec::new();
        for ((device, probe), foreign) in devices.iter().zip(probes).zip(signatures::find(&paths)?)
        {
            let has_signatures = foreign.is_some();
            let content = match probe {
                // Formatting a former member may leave its headers in place.
                _ if has_signatures => foreign,
                Probe::Member(found) => {
                    let is_own = Some(found.header.array) == own_id;
                    (!is_own)
                        .then(|| format!("a member of the ecraid array {}", stored_name(&found)))
                }
                Probe::Newer(_) => Some("ecraid metadata of a newer format".into()),
                Probe::Damaged => Some("damaged ecraid metadata".into()),
                Probe::Blank | Probe::Unreadable => None,
            };
            let device = device.clone();
            occupied.extend(content.map(|content| Occupied { device, content, has_signatures }));
        }
        Ok(Self(occupied))
    }

    /// What would be overwritten, one disk at a time.
    pub fn obstacles(&self) -> impl Iterator<Item = String> + '_ {
        self.0.iter().map(|disk| format!("{} holds {}", disk.device, disk.content))
    }

    /// Refuses to overwrite anything without `force` or a yes.
    pub fn authorise(&self, force: bool) -> Result<()> {
        if force || self.0.is_empty() {
            return Ok(());
        }
        let obstacles = self.obstacles().collect::<Vec<_>>().join("\n");
        let them = if self.0.len() == 1 { "it" } else { "them" };
        ensure!(
            is_interactive(),
            "{obstacles}\nNothing was changed. To overwrite {them}, use --force."
        );
        confirm(format_args!("{obstacles}\nOverwrite {them}?"))
    }

    /// Erases what the disks hold.
    pub fn wipe(&self) -> Result<()> {
        // The user may have taken long to answer.
        self.0.iter().try_for_each(|disk| disk.device.check_unused())?;
        for disk in &self.0 {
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
