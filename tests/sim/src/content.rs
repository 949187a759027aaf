// SPDX-License-Identifier: GPL-2.0
//! One 64-bit tag stands for the 512 bytes of a sector, which makes copies and XOR 64 times cheaper.
//!
//! Zeroes are 0. Users write random tags. Metadata is tagged with its hash and kept in a table.

use crate::random::mix;
use ecraid_base::xxh64;
use ecraid_engine::host::SECTOR_BYTES;
use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

/// The content of a sector.
pub type Tag = u64;
/// The content of a page.
pub type Page = [Tag; 8];
/// A fast map from numbers.
pub type NumberMap<V> = HashMap<u64, V, BuildHasherDefault<NumberHasher>>;

#[derive(Default)]
pub struct NumberHasher(u64);

impl Hasher for NumberHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = xxh64(bytes, self.0);
    }

    fn write_u64(&mut self, number: u64) {
        self.0 = mix(number);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// A page of noise.
pub fn garbage(seed: u64) -> Page {
    let first = mix(seed);
    std::array::from_fn(|sector| first.rotate_left(8 * sector as u32) ^ sector as u64)
}

/// What the simulated host gives as the hash of `page`.
pub fn hash(page: &Page, seed: u64) -> u64 {
    page.iter().fold(mix(seed), |hash, tag| mix(hash ^ tag))
}

/// What it gives as the checksum.
pub fn checksum(page: &Page) -> u32 {
    hash(page, 0) as u32
}

/// The bytes behind the tags of metadata.
#[derive(Default)]
pub struct Texts(NumberMap<Box<[u8; SECTOR_BYTES]>>);

impl Texts {
    /// Whether `tag` stands for metadata.
    pub fn has(&self, tag: Tag) -> bool {
        self.0.contains_key(&tag)
    }

    /// Fills `bytes` from `page` at `offset`.
    pub fn load(&self, page: &Page, mut offset: usize, mut bytes: &mut [u8]) {
        while !bytes.is_empty() {
            let within = offset % SECTOR_BYTES;
            let (part, rest) = bytes.split_at_mut(bytes.len().min(SECTOR_BYTES - within));
            let tag = page[offset / SECTOR_BYTES];
            match self.0.get(&tag) {
                Some(text) => part.copy_from_slice(&text[within..][..part.len()]),
                None if tag == 0 => part.fill(0),
                None => (within..).zip(&mut *part).for_each(|(at, byte)| {
                    *byte = tag.to_le_bytes()[at % 8];
                }),
            }
            offset += part.len();
            bytes = rest;
        }
    }

    /// Copies `bytes` into `page` at `offset`.
    pub fn store(&mut self, page: &mut Page, mut offset: usize, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let within = offset % SECTOR_BYTES;
            let (part, rest) = bytes.split_at(bytes.len().min(SECTOR_BYTES - within));
            let mut text = [0; SECTOR_BYTES];
            if part.len() < SECTOR_BYTES {
                self.load(page, offset - within, &mut text);
            }
            text[within..][..part.len()].copy_from_slice(part);
            page[offset / SECTOR_BYTES] = self.tag(&text);
            offset += part.len();
            bytes = rest;
        }
    }

    fn tag(&mut self, text: &[u8; SECTOR_BYTES]) -> Tag {
        if text == &[0; SECTOR_BYTES] {
            return 0;
        }
        let tag = xxh64(text, 0);
        self.0.entry(tag).or_insert_with(|| Box::new(*text));
        tag
    }
}
