// SPDX-License-Identifier: GPL-2.0
//! A tag for each sector of an array that may be huge and nearly empty.

use crate::content::Tag;
use std::ops::Range;

const CHUNK_SECTORS: u64 = 1024;

#[derive(Default)]
pub struct Tags {
    /// One that is absent holds zeroes.
    chunks: Vec<Option<Box<[Tag; CHUNK_SECTORS as usize]>>>,
    sectors: u64,
}

impl Tags {
    pub fn size_sectors(&self) -> u64 {
        self.sectors
    }

    /// New sectors hold zeroes.
    pub fn resize(&mut self, sectors: u64) {
        for sector in sectors..self.sectors.min(sectors.next_multiple_of(CHUNK_SECTORS)) {
            self.replace(sector, 0);
        }
        self.chunks.resize(sectors.div_ceil(CHUNK_SECTORS) as usize, None);
        self.sectors = sectors;
    }

    pub fn get(&self, sector: u64) -> Tag {
        let chunk = self.chunks[(sector / CHUNK_SECTORS) as usize].as_ref();
        chunk.map_or(0, |chunk| chunk[(sector % CHUNK_SECTORS) as usize])
    }

    pub fn replace(&mut self, sector: u64, tag: Tag) -> Tag {
        let chunk = self.chunks[(sector / CHUNK_SECTORS) as usize]
            .get_or_insert_with(|| Box::new([0; CHUNK_SECTORS as usize]));
        std::mem::replace(&mut chunk[(sector % CHUNK_SECTORS) as usize], tag)
    }

    /// Ranges that cover every sector which was ever changed.
    pub fn used(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        let used = (0..).zip(&self.chunks).filter(|(_, chunk)| chunk.is_some());
        used.map(|(at, _)| at * CHUNK_SECTORS..self.sectors.min((at + 1) * CHUNK_SECTORS))
    }
}
