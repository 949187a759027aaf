// SPDX-License-Identifier: GPL-2.0
//! The maps and the checkpoint. Their checksums are seeded with the array's id, so where that is
//! lost, a sector counts if two copies agree, and all are sealed again under a new id.

use super::remains::{Body, Remains};
use anyhow::{ensure, Result};
use ecraid_engine::bits::{bit, ones};
use ecraid_engine::format::{Checkpoint, End, MapKind, Payload, Seal, PAGE_BITS, SECTOR_WORDS};
use ecraid_engine::host::{PAGE_BYTES, SECTOR_BYTES};
use ecraid_engine::layout::{Layout, Tiers};
use std::ops::Range;

const PAGE_SECTORS: usize = PAGE_BYTES / SECTOR_BYTES;
const SECTOR_BITS: usize = SECTOR_WORDS * 64;
/// Each start adds about 2^20 to the versions, so anything above this is not a map.
const VERSION_LIMIT: u64 = 1 << 48;
/// Version 0: there is no such sector.
const ABSENT: Sector = (0, [0; SECTOR_WORDS]);

/// A version and a content.
type Sector = (u64, Payload);

/// A map as the members hold it together.
pub struct Map {
    pub kind: MapKind,
    key: u64,
    /// Each number has `1 << shift` bits.
    shift: u32,
    sectors: Vec<Sector>,
}

/// The members' copies of the maps.
pub struct Source<'a> {
    pub devices: &'a [&'a Remains],
    pub body: &'a Body,
    pub id: Option<u128>,
}

impl Source<'_> {
    pub fn checkpoint(&self) -> Result<Map> {
        let map = self.read(MapKind::Checkpoint, 0, 1);
        let matters = self.body.roster.dirty || self.body.shape.layouts.next.is_some();
        // Zeroes are one that was never written, but only in an area that was not overwritten.
        let is_blank = |device: &&Remains| {
            device.holds_at(End::Back, self.body)
                && copy(device, self.body, MapKind::Checkpoint, End::Back, 0) == [0; PAGE_BYTES]
        };
        ensure!(
            !matters || !map.is_absent() || self.devices.iter().any(is_blank),
            "the checkpoint is gone too, which tells how far the log and the reshape had come"
        );
        Ok(map)
    }

    pub fn written(&self, layout: &Layout) -> Map {
        let pages = (layout.map_bits() as usize).div_ceil(PAGE_BITS);
        let map = self.read(MapKind::Written(layout.side()), layout.map_key, pages);
        Map { shift: layout.map_shift(), ..map }
    }

    /// The highest version in the other written map than that of `layout`: 0 before any reshape.
    pub fn last_version_beside(&self, layout: &Layout) -> u64 {
        let pages = (layout.map_bits() as usize).div_ceil(PAGE_BITS);
        let other = self.read(MapKind::Written(1 - layout.side()), 0, pages);
        other.sectors.iter().map(|&(version, _)| version).max().unwrap_or(0)
    }

    /// The intent or the changed map. A bit too many only costs time, so every copy counts.
    pub fn regions(&self, kind: MapKind) -> Map {
        let (body, regions) = (self.body, (self.body.shape.frame.regions as usize).div_ceil(64));
        let mut map = Map { kind, key: 0, shift: 0, sectors: Vec::new() };
        let sound: Vec<_> =
            self.devices.iter().filter(|device| device.holds_at(End::Back, body)).collect();
        for page in 0..(regions * 64).div_ceil(PAGE_BITS) {
            let mut sectors = [(0, [if sound.is_empty() { u64::MAX } else { 0 }; SECTOR_WORDS]); 8];
            for copy in sound.iter().map(|device| copy(device, body, kind, End::Back, page)) {
                for (sum, (version, words)) in sectors.iter_mut().zip(unchecked(&copy)) {
                    sum.0 = sum.0.max(version);
                    sum.1.iter_mut().zip(words).for_each(|(sum, word)| *sum |= word);
                }
            }
            map.sectors.extend(sectors);
        }
        map
    }

    fn read(&self, kind: MapKind, key: u64, pages: usize) -> Map {
        let mut sectors = Vec::new();
        for page in 0..pages {
            let places = self.devices.iter().flat_map(|device| End::BOTH.map(|end| (device, end)));
            let copies: Vec<Vec<Sector>> = places
                .map(|(device, end)| {
                    let bytes = copy(device, self.body, kind, end, page);
                    match self.id {
                        Some(id) => checked(&bytes, Seal::new(id, kind, key), page).collect(),
                        None => unchecked(&bytes).collect(),
                    }
                })
                .collect();
            sectors.extend((0..PAGE_SECTORS).map(|within| {
                let all = copies.iter().map(|copy| &copy[within]);
                let counts = |sector: &&Sector| {
                    self.id.is_some()
                        || all.clone().filter(|other| other == sector).nth(1).is_some()
                };
                *all.clone().filter(counts).max_by_key(|(version, _)| version).unwrap_or(&ABSENT)
            }));
        }
        Map { kind, key, shift: 0, sectors }
    }
}

impl Map {
    /// Whether no sector of it was found.
    pub fn is_absent(&self) -> bool {
        self.sectors.iter().all(|&(version, _)| version == 0)
    }

    pub fn as_checkpoint(&self) -> Result<Checkpoint> {
        Ok(Checkpoint::decode(&self.sectors[0].1)?)
    }

    /// The numbers of `range` that are in the map, each with its bits.
    pub fn ones(&self, range: Range<u32>) -> impl Iterator<Item = (u32, Tiers)> + Clone + '_ {
        let (shift, width) = (self.shift, 1 << self.shift);
        let words = range.start as usize * width / 64..(range.end as usize * width).div_ceil(64);
        let numbers = words.flat_map(move |index| {
            let word = self.sectors[index / SECTOR_WORDS].1[index % SECTOR_WORDS];
            ones(word).filter_map(move |low| {
                let bits = word >> (low - low % width) & (bit(width) - 1);
                let is_first = bits.trailing_zeros() as usize == low % width;
                is_first.then_some((((index * 64 + low) >> shift) as u32, bits as Tiers))
            })
        });
        numbers.filter(move |(number, _)| range.contains(number))
    }

    /// The version of each page and the numbers that it is for, the oldest first.
    pub fn pages_by_age(&self) -> Vec<(u64, Range<u32>)> {
        let bits = PAGE_BITS as u32 >> self.shift;
        let pages = (0..).zip(self.sectors.chunks(PAGE_SECTORS)).map(|(page, sectors)| {
            let version = sectors.iter().map(|&(version, _)| version).max();
            (version.unwrap_or(0), page * bits..(page + 1) * bits)
        });
        let mut pages: Vec<_> = pages.collect();
        pages.sort_by_key(|&(version, _)| version);
        pages
    }

    /// Empties one of [`pages_by_age`](Self::pages_by_age).
    pub fn clear(&mut self, page: &Range<u32>) {
        for sector in
            &mut self.sectors[((page.start as usize) << self.shift) / SECTOR_BITS..][..PAGE_SECTORS]
        {
            *sector = (sector.0 + 1, ABSENT.1);
        }
    }

    /// Versions stay, so that the copies of an interrupted recovery agree with the old ones.
    pub fn sealed(&self, id: u128) -> Vec<u8> {
        let seal = Seal::new(id, self.kind, self.key);
        let close =
            |(number, (version, words)): (_, &Sector)| seal.close(number, 1.max(*version), words);
        self.sectors.iter().enumerate().flat_map(close).collect()
    }
}

/// Whether `device` has a sector that was sealed with `id`.
pub fn is_sealed_by(id: u128, device: &Remains, body: &Body) -> bool {
    let layout = &body.shape.layouts.current;
    let maps = [(MapKind::Checkpoint, 0), (MapKind::Written(layout.side()), layout.map_key)];
    maps.into_iter().any(|(kind, key)| {
        End::BOTH.into_iter().any(|end| {
            let bytes = copy(device, body, kind, end, 0);
            let first = checked(&bytes, Seal::new(id, kind, key), 0).next();
            first.is_some_and(|(version, _)| version > 0)
        })
    })
}

/// The highest version of the checkpoint and the changed map on `device`.
pub fn last_version(device: &Remains, body: &Body) -> u64 {
    let changed = (0..(body.shape.frame.regions as usize).div_ceil(PAGE_BITS))
        .map(|page| (MapKind::Changed, page));
    let pages = changed.chain([(MapKind::Checkpoint, 0)]);
    pages.map(|(kind, page)| first_sector(device, body, kind, page).0).max().unwrap_or(0)
}

/// The log's tail in the checkpoint of `device`, if it has one.
pub fn log_tail(device: &Remains, body: &Body) -> Option<u64> {
    let (version, words) = first_sector(device, body, MapKind::Checkpoint, 0);
    Checkpoint::decode(&words).ok().filter(|_| version > 0).map(|checkpoint| checkpoint.log_tail)
}

/// At the back these pages lie further from the damage than the body, and at the front nearer.
fn first_sector(device: &Remains, body: &Body, kind: MapKind, page: usize) -> Sector {
    let end = if device.holds_at(End::Back, body) { End::Back } else { End::Front };
    let bytes = copy(device, body, kind, end, page);
    let first = unchecked(&bytes).next();
    first.unwrap_or(ABSENT)
}

/// A page that fails reads counts as blank.
fn copy(device: &Remains, body: &Body, kind: MapKind, end: End, page: usize) -> Vec<u8> {
    let at = body.shape.frame.map_page(kind, end, device.pages) + page as u64;
    device.disk.read_pages(at, 1).unwrap_or_else(|_| vec![0; PAGE_BYTES])
}

fn checked(bytes: &[u8], seal: Seal, page: usize) -> impl Iterator<Item = Sector> + '_ {
    let sectors = bytes.chunks(SECTOR_BYTES).filter_map(<[u8]>::first_chunk);
    (page * PAGE_SECTORS..).zip(sectors).map(move |(number, sector)| seal.open(number, sector))
}

fn unchecked(bytes: &[u8]) -> impl Iterator<Item = Sector> + '_ {
    bytes.chunks(SECTOR_BYTES).map(|sector| {
        let word =
            |index: usize| u64::from_le_bytes(std::array::from_fn(|at| sector[index * 8 + at]));
        // With sectors of 4 KiB, a GPT's header lies on the checkpoint.
        match (1..VERSION_LIMIT).contains(&word(1)) && !sector.starts_with(b"EFI PART") {
            true => (word(1), std::array::from_fn(|index| word(index + 2))),
            false => ABSENT,
        }
    })
}
