// SPDX-License-Identifier: GPL-2.0
//! Sealed sectors, which hold the maps and the checkpoint.
//!
//! Each stands alone, with a version and a checksum, so a torn page does no harm. Of the copies at
//! both ends of all members the highest version counts. One that was never written holds zeroes.

use super::{MapKind, ScrubTally};
use crate::error::Result;
use crate::host::{MAX_DISKS, PAGE_BYTES, SECTOR_BYTES};
use crate::wire::{absurd, Reader, Writer};
use ecraid_base::xxh64;

/// The 64-bit words of content in a sector.
pub const SECTOR_WORDS: usize = SECTOR_BYTES / 8 - 2;
/// The words of content in a page.
pub const PAGE_WORDS: usize = SECTOR_WORDS * (PAGE_BYTES / SECTOR_BYTES);
/// The bits of content in a page.
pub const PAGE_BITS: usize = PAGE_WORDS * 64;
/// No counter gets this far, so one that has cannot be added to safely.
const COUNTER_LIMIT: u64 = 1 << 62;

/// The content of a sector.
pub type Payload = [u64; SECTOR_WORDS];

/// Binds sectors to their array, map and place.
#[derive(Clone, Copy, Debug)]
pub struct Seal(u64);

impl Seal {
    /// The seal of `map`. `key` is the layout's for a written map, else 0.
    pub fn new(array: u128, map: MapKind, key: u64) -> Self {
        let mut bytes = [0; 17];
        let mut out = Writer::new(&mut bytes);
        out.u128(array);
        out.u8(match map {
            MapKind::Checkpoint => 0,
            MapKind::Intent => 1,
            MapKind::Changed => 2,
            MapKind::Written(_) => 3,
        });
        Self(xxh64(&bytes, key))
    }

    /// Sector `number` of the map.
    pub fn close(self, number: usize, version: u64, payload: &Payload) -> [u8; SECTOR_BYTES] {
        let mut sector = [0; SECTOR_BYTES];
        let (hash, hashed) = sector.split_at_mut(8);
        let mut out = Writer::new(hashed);
        out.u64(version);
        payload.iter().for_each(|&word| out.u64(word));
        Writer::new(hash).u64(self.hash(number, hashed));
        sector
    }

    /// The version and content of sector `number`: 0 and zeroes unless it is valid.
    pub fn open(self, number: usize, sector: &[u8; SECTOR_BYTES]) -> (u64, Payload) {
        let (hash, hashed) = sector.split_at(8);
        let mut input = Reader::new(hashed);
        let version = input.u64().unwrap_or(0);
        if !(1..COUNTER_LIMIT).contains(&version) || hash != self.hash(number, hashed).to_le_bytes()
        {
            return (0, [0; SECTOR_WORDS]);
        }
        (version, core::array::from_fn(|_| input.u64().unwrap_or(0)))
    }

    /// Whether `sector` is zeroes or looks sealed for some map, as opposed to noise.
    pub(crate) fn is_plausible(sector: &[u8; SECTOR_BYTES]) -> bool {
        // Versions start at 1, and rise by about a million with each start.
        sector.get(14..16) == Some(&[0; 2])
    }

    fn hash(self, number: usize, bytes: &[u8]) -> u64 {
        xxh64(bytes, self.0.wrapping_add(number as u64))
    }
}

/// How far the log and the jobs have safely come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    /// Batches before this one are on stable storage in their places.
    pub log_tail: u64,
    /// The migration's cursor.
    pub reshape: u32,
    /// The stripes that the resync has passed.
    pub resync: u32,
    /// The stripes that the scrub has passed.
    pub scrub: u32,
    /// What it found in them.
    pub tally: ScrubTally,
    /// For each seat that is being filled, the stripes that it has got.
    pub filled: [u32; MAX_DISKS],
}

impl Checkpoint {
    /// The stored form.
    pub fn encode(&self) -> Payload {
        let mut bytes = [0; SECTOR_WORDS * 8];
        let mut out = Writer::new(&mut bytes);
        out.u64(self.log_tail);
        [self.reshape, self.resync, self.scrub].into_iter().for_each(|cursor| out.u32(cursor));
        self.tally.encode(&mut out);
        self.filled.iter().for_each(|&cursor| out.u32(cursor));
        let mut input = Reader::new(&bytes);
        core::array::from_fn(|_| input.u64().unwrap_or(0))
    }

    /// Reads and checks the stored form. Words that are left out count as zero.
    pub fn decode(payload: &[u64]) -> Result<Self> {
        let mut bytes = [0; SECTOR_WORDS * 8];
        let mut out = Writer::new(&mut bytes);
        payload.iter().for_each(|&word| out.u64(word));
        let input = &mut Reader::new(&bytes);
        let checkpoint = Self {
            log_tail: input.u64()?,
            reshape: input.u32()?,
            resync: input.u32()?,
            scrub: input.u32()?,
            tally: ScrubTally::decode(input)?,
            filled: core::array::from_fn(|_| input.u32().unwrap_or(0)),
        };
        (checkpoint.log_tail < COUNTER_LIMIT)
            .then_some(checkpoint)
            .ok_or_else(|| absurd("checkpoint"))
    }
}
