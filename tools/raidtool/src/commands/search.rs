// SPDX-License-Identifier: GPL-2.0
//! Finding the members of stopped arrays.

use super::foreign::{self, Foreign};
use crate::names;
use crate::offline::{self, FileHost};
use crate::system::block::Device;
use crate::system::footprint::Footprint;
use crate::system::home::Origin;
use crate::system::mapper::Mapper;
use crate::terminal::{note, size};
use anyhow::{bail, Context, Result};
use ecraid_engine::assemble::{Found, Probe};
use ecraid_engine::format::{Header, Shape, FORMAT_VERSION};
use ecraid_engine::host::{Host, PAGE_BYTES, PAGE_SECTORS};
use std::cmp::Reverse;
use std::path::{Path, PathBuf};

/// Devices that carry the metadata of one array.
pub struct Group {
    pub id: u128,
    pub devices: Vec<Device>,
    /// This and all below are as its newest metadata has them.
    pub name: String,
    pub origin: Origin,
    pub shape: Option<Shape>,
    /// The floor and the generation.
    age: (u64, u64),
}

impl Group {
    fn of(found: &Found) -> Self {
        Self {
            id: found.header.array,
            devices: Vec::new(),
            name: stored_name(found),
            origin: Origin::of(found.roster.notes.home),
            shape: found.shape().ok(),
            age: (found.header.floor, found.header.generation),
        }
    }

    /// The name that it starts under if it may not have its own.
    pub fn name_with_id(&self) -> String {
        names::with_id(&self.name, self.id)
    }
}

/// A member that has since become something else.
pub struct Reused {
    pub device: Device,
    pub id: u128,
    pub name: String,
    pub foreign: Foreign,
}

/// What some devices hold.
#[derive(Default)]
pub struct Findings {
    /// The arrays, those with the most devices first.
    pub groups: Vec<Group>,
    /// Devices with ecraid metadata that is of no use, and why.
    pub unusable: Vec<(Device, String)>,
    /// Those of them that only force takes.
    pub reused: Vec<Reused>,
    /// The header of each device in a group.
    pub headers: Vec<(Device, Header)>,
}

/// Sorts `devices` by array. One that cannot be opened is no member.
pub fn search(devices: Vec<Device>) -> Findings {
    let (mut findings, mut members) = (Findings::default(), Vec::new());
    for device in devices {
        let why = match offline::probe(&device.path) {
            Ok(Probe::Member(found)) => {
                members.push((device, found));
                continue;
            }
            Ok(Probe::Damaged) => "its metadata is damaged at both ends",
            Ok(Probe::Newer(_)) => "its metadata is from a newer format; upgrade ecraid",
            Ok(Probe::Blank | Probe::Unreadable) | Err(_) => continue,
        };
        findings.unusable.push((device, why.into()));
    }
    for ((device, found), foreign) in members.iter().zip(foreign_contents(&members)) {
        findings.insert(device.clone(), found, foreign);
    }
    findings.groups.sort_by_key(|group| Reverse(group.devices.len()));
    findings
}

/// One look at all is faster, but one disk that vanishes must not take the others with it.
fn foreign_contents(members: &[(Device, Found)]) -> Vec<Result<Option<Foreign>>> {
    let members: Vec<_> = members.iter().map(|(device, found)| (&*device.path, found)).collect();
    let alone = |&member| Ok(foreign::find(&[member])?.pop().flatten());
    match foreign::find(&members) {
        Ok(all) => all.into_iter().map(Ok).collect(),
        Err(_) => members.iter().map(alone).collect(),
    }
}

impl Findings {
    fn insert(&mut self, device: Device, found: &Found, foreign: Result<Option<Foreign>>) {
        let (id, name) = (found.header.array, stored_name(found));
        match foreign {
            Ok(None) => {}
            Ok(Some(foreign)) => {
                let why = format!("it was a member of {name}, but now holds {}", foreign.content);
                self.unusable.push((device.clone(), why));
                return self.reused.push(Reused { device, id, name, foreign });
            }
            Err(error) => return self.unusable.push((device, format!("{error:#}"))),
        }
        if let Some(first) = self.other_path(&device, &found.header) {
            return self.unusable.push((device, format!("it is another path to {first}")));
        }
        self.headers.push((device.clone(), found.header));
        let own = Group::of(found);
        let Some(group) = self.groups.iter_mut().find(|group| group.id == id) else {
            return self.groups.push(Group { devices: vec![device], ..own });
        };
        group.devices.push(device);
        if own.age > group.age {
            *group = Group { devices: std::mem::take(&mut group.devices), ..own };
        }
    }

    /// The name that `group` starts under when nobody has asked for it. This machine's own array
    /// may appear later, so one from elsewhere never gets its bare name.
    pub fn start_name(&self, group: &Group) -> String {
        let has_claim = |other: &Group| other.name == group.name && other.origin < group.origin;
        match group.origin == Origin::Foreign || self.groups.iter().any(has_claim) {
            true => group.name_with_id(),
            false => group.name.clone(),
        }
    }

    /// The arrays that a user may mean by `name`. Those of this machine hide the others.
    pub fn called(&self, name: &str) -> Vec<&Group> {
        let fits = |group: &&Group| group.name == name || group.name_with_id() == name;
        let named = self.groups.iter().filter(fits);
        let nearest = named.clone().map(|group| group.origin).min();
        named.filter(|group| Some(group.origin) == nearest).collect()
    }

    fn other_path(&self, device: &Device, header: &Header) -> Option<Device> {
        let mut twins = self.twins(device, header).peekable();
        let mapper = twins.peek().and_then(|_| Mapper::open().ok())?;
        let footprint = Footprint::of(&mapper, device.number);
        let same = twins.find(|(twin, _)| Footprint::of(&mapper, twin.number).overlaps(&footprint));
        same.map(|(twin, _)| twin.clone())
    }

    /// The other devices that claim to be the member with this header.
    pub fn twins<'a>(
        &'a self,
        device: &'a Device,
        header: &'a Header,
    ) -> impl Iterator<Item = &'a (Device, Header)> {
        self.headers.iter().filter(move |(other, its)| {
            other.number != device.number
                && (its.array, its.member) == (header.array, header.member)
        })
    }

    /// Says which devices are of no use.
    pub fn note_unusable(&self) {
        self.unusable.iter().for_each(|(device, why)| note!("leaving out {device}: {why}"));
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
    if let Some(content) = foreign::content(path, &found)? {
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
    if let Some(content) = foreign::content(path, &found)? {
        return Ok(Some(format!("it now holds {content}")));
    }
    let pages = FileHost::read_only([path])?.disk(0).sectors / PAGE_SECTORS;
    let needed = found.shape().map_or(0, |shape| shape.member_pages());
    let lacking_bytes = needed.saturating_sub(pages) * PAGE_BYTES as u64;
    Ok((lacking_bytes > 0).then(|| format!("it is {} too short", size(lacking_bytes))))
}

/// The name in the metadata, or one made from the identity if that is unfit for a device.
pub fn stored_name(found: &Found) -> String {
    let shape = found.shape().ok();
    names::usable(shape.as_ref().map_or("", |shape| found.roster.name(shape)), found.header.array)
}
