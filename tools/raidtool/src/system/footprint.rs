// SPDX-License-Identifier: GPL-2.0
//! What a block device finally lies on, below partitions, mappings and loop devices.

use super::block::Number;
use super::mapper::Mapper;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

#[derive(Clone, PartialEq, Eq)]
enum Ground {
    /// A disk with a worldwide name, which is the same by every path.
    Named(String),
    Disk(Number),
    File {
        filesystem: u64,
        inode: u64,
    },
}

struct Piece {
    ground: Ground,
    /// The device that leads there.
    disk: Number,
    /// Unknown below layers that scatter their data.
    bytes: Option<Range<u64>>,
}

/// The disks and files that hold a device's data.
#[derive(Default)]
pub struct Footprint {
    pieces: Vec<Piece>,
    layers: Vec<Number>,
}

impl Footprint {
    /// That of `device`.
    pub fn of(mapper: &Mapper, device: Number) -> Self {
        let mut footprint = Self::default();
        footprint.descend(mapper, device, Some(0..device.bytes()));
        footprint
    }

    /// Whether a write to one device is known to change the other.
    pub fn overlaps(&self, other: &Self) -> bool {
        let meet = |a: &Piece, b: &Piece| match (&a.bytes, &b.bytes) {
            (Some(x), Some(y)) => a.ground == b.ground && x.start < y.end && y.start < x.end,
            _ => false,
        };
        self.pieces.iter().any(|a| other.pieces.iter().any(|b| meet(a, b)))
    }

    /// Whether its data passes through `device`.
    pub fn stands_on(&self, device: Number) -> bool {
        self.layers.contains(&device)
    }

    /// Each disk that more than one of `footprints` lies on, with the indexes of those.
    pub fn shared_disks(footprints: &[Self]) -> Vec<(Number, Vec<usize>)> {
        let (mut seen, mut shared) = (Vec::new(), Vec::new());
        for piece in footprints.iter().flat_map(|footprint| &footprint.pieces) {
            if seen.contains(&&piece.ground) {
                continue;
            }
            seen.push(&piece.ground);
            let lies_there = |&index: &usize| {
                footprints[index].pieces.iter().any(|other| other.ground == piece.ground)
            };
            let indexes: Vec<_> = (0..footprints.len()).filter(lies_there).collect();
            if indexes.len() > 1 {
                shared.push((piece.disk, indexes));
            }
        }
        shared
    }

    fn descend(&mut self, mapper: &Mapper, device: Number, bytes: Option<Range<u64>>) {
        self.layers.push(device);
        let shifted = |by: u64| bytes.clone().map(|bytes| bytes.start + by..bytes.end + by);
        if let Some((disk, start_bytes)) = device.parent() {
            return self.descend(mapper, disk, shifted(start_bytes));
        }
        if let Some((path, start_bytes)) = device.loop_backing() {
            if let Some(below) = Number::at(&path) {
                return self.descend(mapper, below, shifted(start_bytes));
            }
            let Ok(file) = fs::metadata(path) else { return };
            let ground = Ground::File { filesystem: file.dev(), inode: file.ino() };
            self.pieces.push(Piece { ground, disk: device, bytes: shifted(start_bytes) });
            if Number(file.dev()).bytes() > 0 && !self.stands_on(Number(file.dev())) {
                self.descend(mapper, Number(file.dev()), None);
            }
            return;
        }
        let slaves = device.slaves();
        if slaves.is_empty() {
            let ground = device.worldwide_name().map_or(Ground::Disk(device), Ground::Named);
            return self.pieces.push(Piece { ground, disk: device, bytes });
        }
        let below = bytes.and_then(|bytes| mapped(mapper, device, &bytes));
        let unknown = || slaves.into_iter().map(|slave| (slave, None)).collect();
        for (lower, bytes) in below.unwrap_or_else(unknown) {
            self.descend(mapper, lower, bytes);
        }
    }
}

type Below = Vec<(Number, Option<Range<u64>>)>;

/// Where device-mapper puts `bytes` of `device`, if all its targets there are known.
fn mapped(mapper: &Mapper, device: Number, bytes: &Range<u64>) -> Option<Below> {
    let mut below = Below::new();
    for line in mapper.lines(&device.mapper_name()?).ok()? {
        let served = line.bytes()?;
        let (start, end) = (bytes.start.max(served.start), bytes.end.min(served.end));
        if start >= end {
            continue;
        }
        if line.target == "multipath" {
            below.push((*device.slaves().first()?, Some(start..end)));
            continue;
        }
        let segments = line.segments()?;
        let is_in_order = segments.len() == 1;
        below.extend(segments.iter().map(|segment| {
            let at = |byte: u64| segment.bytes.start + (byte - served.start);
            (segment.device, is_in_order.then(|| at(start)..at(end)))
        }));
    }
    Some(below)
}
