//! Finding the members of stopped arrays.

use crate::offline;
use crate::system::block::Device;
use crate::system::mapper::check_name;
use crate::system::signatures;
use crate::terminal::note;
use anyhow::Result;
use ecraid_engine::assemble::{Found, Probe};
use std::cmp::Reverse;
use std::path::{Path, PathBuf};

/// Devices that carry the metadata of one array.
pub struct Group {
    pub id: u128,
    pub name: String,
    pub devices: Vec<Device>,
}

/// What some devices hold.
#[derive(Default)]
pub struct Findings {
    /// The arrays, those with the most devices first.
    pub groups: Vec<Group>,
    /// Devices with ecraid metadata that is of no use, and why.
    pub unusable: Vec<(Device, String)>,
}

/// Sorts `devices` by array. One that cannot be opened is no member.
pub fn search(devices: Vec<Device>) -> Findings {
    let mut findings = Findings::default();
    for device in devices {
        let why = match offline::probe(&device.path) {
            Ok(Probe::Member(found)) => match new_content(&device.path, &found) {
                Ok(None) => {
                    findings.insert(device, &found);
                    continue;
                }
                Ok(Some(content)) => format!("it was a member, but now holds {content}"),
                Err(error) => format!("{error:#}"),
            },
            Ok(Probe::Damaged) => "its metadata is damaged at both ends".into(),
            Ok(Probe::Newer(_)) => "its metadata is from a newer format; upgrade ecraid".into(),
            Ok(Probe::Blank | Probe::Unreadable) | Err(_) => continue,
        };
        findings.unusable.push((device, why));
    }
    findings.groups.sort_by_key(|group| Reverse(group.devices.len()));
    findings
}

impl Findings {
    fn insert(&mut self, device: Device, found: &Found) {
        let id = found.header.array;
        match self.groups.iter_mut().find(|group| group.id == id) {
            Some(group) => group.devices.push(device),
            None => self.groups.push(Group { id, name: stored_name(found), devices: vec![device] }),
        }
    }
}

/// What a former member has been formatted with. Mkfs leaves the metadata at the back in place.
pub fn new_content(path: &Path, found: &Found) -> Result<Option<String>> {
    match found.good_ends {
        [true, _] => Ok(None),
        _ => Ok(signatures::find(&[path])?.pop().flatten()),
    }
}

/// `paths` without former members that have been formatted since, whose data is not the array's.
pub fn without_reused(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut kept = Vec::new();
    for path in paths {
        let content = match offline::probe(path)? {
            Probe::Member(found) => new_content(path, &found)?,
            _ => None,
        };
        match content {
            Some(content) => note!("leaving out {}: it now holds {content}", path.display()),
            None => kept.push(path.clone()),
        }
    }
    Ok(kept)
}

/// The name given at creation, or one made from the identity if that is unfit for a device.
pub fn stored_name(found: &Found) -> String {
    let name = found.shape().ok().map(|shape| shape.name.to_string());
    let name = name.filter(|name| check_name(name).is_ok());
    name.unwrap_or_else(|| format!("ecraid-{:08x}", found.header.array >> 96))
}
