//! Finding the members of stopped arrays.

use crate::offline::{self, FileHost};
use crate::system::block::Device;
use crate::system::mapper::check_name;
use crate::system::signatures;
use crate::terminal::{note, size};
use anyhow::{bail, Context, Result};
use ecraid_engine::assemble::{Found, Probe};
use ecraid_engine::format::FORMAT_VERSION;
use ecraid_engine::host::{Host, PAGE_BYTES, PAGE_SECTORS};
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

/// The first of `paths` that is a member, or what is wrong with the very first.
pub fn first_member(paths: &[PathBuf]) -> Result<(&Path, Found)> {
    let mut outcomes = paths.iter().map(|path| Ok((path.as_path(), member(path)?)));
    let first = outcomes.next().context("no device was given")?;
    first.or_else(|error| outcomes.find(Result::is_ok).unwrap_or(Err(error)))
}

fn member(path: &Path) -> Result<Found> {
    let shown = path.display();
    let found = match offline::probe(path)? {
        Probe::Member(found) => found,
        Probe::Blank => bail!(
            "{shown} has no ecraid metadata; was the member a partition of it, or the whole disk?"
        ),
        Probe::Unreadable => bail!("{shown} is empty or fails reads"),
        Probe::Damaged => {
            bail!("the metadata of {shown} is damaged at both ends; use the other members")
        }
        Probe::Newer(version) => bail!(
            "the metadata of {shown} is from a newer format: version {version} or unknown \
             features, and this raidtool reads version {FORMAT_VERSION}; upgrade it"
        ),
    };
    if let Some(content) = new_content(path, &found)? {
        bail!("{shown} was a member of {}, but now holds {content}", stored_name(&found));
    }
    Ok(found)
}

/// `paths` without members that are cut short, or that were formatted since and hold other data.
pub fn without_spoilt(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut kept = Vec::new();
    for path in paths {
        match how_spoilt(path)? {
            Some(why) => note!("leaving out {}: {why}", path.display()),
            None => kept.push(path.clone()),
        }
    }
    Ok(kept)
}

fn how_spoilt(path: &Path) -> Result<Option<String>> {
    let Probe::Member(found) = offline::probe(path)? else { return Ok(None) };
    if let Some(content) = new_content(path, &found)? {
        return Ok(Some(format!("it now holds {content}")));
    }
    let pages = FileHost::read_only([path])?.disk(0).sectors / PAGE_SECTORS;
    let needed = found.shape().map_or(0, |shape| shape.member_pages());
    let lacking_bytes = needed.saturating_sub(pages) * PAGE_BYTES as u64;
    Ok((lacking_bytes > 0).then(|| format!("it is {} too short", size(lacking_bytes))))
}

/// The name given at creation, or one made from the identity if that is unfit for a device.
pub fn stored_name(found: &Found) -> String {
    let name = found.shape().ok().map(|shape| shape.name.to_string());
    let name = name.filter(|name| check_name(name).is_ok());
    name.unwrap_or_else(|| format!("ecraid-{:08x}", found.header.array >> 96))
}
