// SPDX-License-Identifier: GPL-2.0
//! What is left of the metadata on each device.

use crate::offline::{self, Disk};
use crate::system::signatures::{self, Signature};
use crate::terminal::note;
use anyhow::{bail, Result};
use ecraid_base::xxh64;
use ecraid_engine::assemble::Probe;
use ecraid_engine::format::{End, Frame, Header, HeaderError, Roster, Shape};
use ecraid_engine::host::{PAGE_BYTES, PAGE_SECTORS};
use ecraid_engine::wire::Writer;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

/// A metadata body. Two are equal if they say the same.
pub struct Body {
    pub shape: Shape,
    pub roster: Roster,
    pub bytes: Vec<u8>,
}

impl PartialEq for Body {
    fn eq(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

impl Body {
    /// Only a header tells a body's length, so it is encoded anew.
    fn new(shape: Shape, roster: Roster) -> Self {
        let mut bytes = vec![0; shape.encoded_bytes() + Roster::MAX_BYTES];
        let mut out = Writer::new(&mut bytes);
        shape.encode(&mut out);
        roster.encode(&mut out);
        let length = out.position();
        bytes.truncate(length);
        Self { shape, roster, bytes }
    }

    /// Whether both are of one array, at whatever times.
    pub fn is_akin(&self, other: &Self) -> bool {
        self.roster.members().any(|(_, seat)| other.roster.find(seat.member).is_some())
    }
}

/// The body at one end of a device.
pub struct Area {
    pub end: End,
    pub body: Body,
    /// The header or spare header whose checksum the body has.
    pub header: Option<Header>,
}

/// A device that is or was a member.
pub struct Remains {
    pub disk: Disk,
    pub pages: u64,
    /// Whether the engine still knows it as a member.
    pub has_header: bool,
    /// The marks of an empty partition table that lies over it.
    pub labels: Vec<Signature>,
    pub areas: Vec<Area>,
    /// The arrays that its headers name, outdated spares included.
    pub arrays: Vec<u128>,
}

/// Those of `paths` that have a body and have not become something else.
pub fn find(paths: &[PathBuf]) -> Result<Vec<Remains>> {
    let mut devices: Vec<_> = paths.iter().map(|path| probe(path)).collect::<Result<_>>()?;
    let mut sizes = BTreeSet::new();
    for device in &devices {
        sizes.insert(Frame::new(device.pages, 512).area_pages);
        let front = (!device.has_header).then(|| device.read_body(End::Front, 0)).flatten();
        let bodies =
            device.areas.iter().map(|area| &area.body).chain(front.iter().map(|(body, _)| body));
        sizes.extend(bodies.map(|body| body.shape.frame.area_pages));
    }
    for device in devices.iter_mut().filter(|device| !device.has_header) {
        for end in End::BOTH {
            sizes.iter().try_for_each(|&area_pages| device.look_at(end, area_pages))?;
        }
    }
    devices.retain(|device| !device.areas.is_empty());
    if devices.iter().all(|device| device.has_header) {
        return Ok(devices);
    }
    let mut free = Vec::new();
    for mut device in devices {
        let (path, shape) = (device.disk.path.as_path(), &device.areas[0].body.shape);
        // Among the log and the slots, a signature is only the array's own data.
        let area_pages = u64::from(shape.frame.area_pages);
        let data_pages = area_pages..shape.member_pages() - area_pages;
        device.labels = signatures::list(&[path])?.concat();
        device.labels.retain(|it| !data_pages.contains(&(it.offset / PAGE_BYTES as u64)));
        match device.labels.iter().find(|signature| !signature.is_void(path)) {
            Some(other) => note!("not restoring {}: it holds {}", device.name(), other.describe()),
            None => free.push(device),
        }
    }
    Ok(free)
}

fn probe(path: &Path) -> Result<Remains> {
    let disk = Disk::read_only(path)?;
    let pages = disk.info.sectors / PAGE_SECTORS;
    let (labels, areas, arrays) = Default::default();
    let mut device = Remains { disk, pages, has_header: false, labels, areas, arrays };
    match offline::probe(path)? {
        Probe::Member(found) => {
            device.has_header = true;
            device.arrays.push(found.header.array);
            let Ok(shape) = found.shape() else { return Ok(device) };
            let Body { bytes, .. } = Body::new(shape.clone(), found.roster);
            for (end, _) in End::BOTH.into_iter().zip(found.good_ends).filter(|&(_, good)| good) {
                let body = Body::new(shape.clone(), Roster::decode(&bytes)?);
                device.areas.push(Area { end, body, header: Some(found.header) });
            }
        }
        // It is not ours to mend, and whoever starts the array refuses it.
        Probe::Newer(_) => device.has_header = true,
        Probe::Blank | Probe::Damaged | Probe::Unreadable => {}
    }
    Ok(device)
}

impl Remains {
    pub fn is_akin(&self, body: &Body) -> bool {
        self.areas.iter().any(|area| area.body.is_akin(body))
    }

    pub fn holds(&self, body: &Body) -> bool {
        self.areas.iter().any(|area| area.body == *body)
    }

    pub fn holds_at(&self, end: End, body: &Body) -> bool {
        self.areas.iter().any(|area| area.end == end && area.body == *body)
    }

    /// Its newest header that vouches for `body`.
    pub fn header_for(&self, body: &Body) -> Option<Header> {
        let headers = self.areas.iter().filter(|area| area.body == *body);
        headers.filter_map(|area| area.header).max_by_key(|header| header.generation)
    }

    pub fn name(&self) -> std::path::Display<'_> {
        self.disk.path.display()
    }

    /// Takes what lies at `end`, if its area has `area_pages`.
    fn look_at(&mut self, end: End, area_pages: u32) -> Result<()> {
        let found = self.read_body(end, area_pages);
        let found = found.filter(|(body, _)| body.shape.frame.area_pages == area_pages);
        let Some((body, stored)) = found else { return Ok(()) };
        let page = self.disk.read_pages(end.spare_header_page(self.pages, area_pages), 1);
        let spare = match page.ok().and_then(|page| Some(Header::decode(page.first_chunk()?))) {
            Some(Err(HeaderError::Newer(_))) => {
                bail!("the metadata of {} is from a newer format; upgrade ecraid", self.name())
            }
            spare => spare.and_then(Result::ok),
        };
        // The back area of a partition may end where its disk does.
        if end == End::Back && spare.is_some_and(|spare| spare.disk_pages != self.pages) {
            return Ok(());
        }
        let spare = spare.filter(|spare| body.roster.find(spare.member).is_some());
        self.arrays.extend(spare.map(|spare| spare.array));
        let header = spare.filter(|spare| {
            let vouched = stored.get(..spare.body_bytes as usize);
            vouched.is_some_and(|bytes| xxh64(bytes, 0) == spare.body_hash)
        });
        self.areas.push(Area { end, body, header });
        Ok(())
    }

    /// The body at `end`, and the pages that it lies in.
    fn read_body(&self, end: End, area_pages: u32) -> Option<(Body, Vec<u8>)> {
        let first = end.body_page(self.pages, area_pages);
        let head = self.disk.read_pages(first, 1).ok()?;
        let shape_bytes = u32::from_le_bytes(*head.first_chunk()?) as usize;
        let pages = (4 + shape_bytes + Roster::MAX_BYTES).div_ceil(head.len()) as u64;
        let stored = self.disk.read_pages(first, pages.min(Frame::MAX_BODY_PAGES)).ok()?;
        Some((Body::new(Shape::decode(&stored).ok()?, Roster::decode(&stored).ok()?), stored))
    }
}
