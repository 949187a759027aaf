// SPDX-License-Identifier: GPL-2.0
//! Owns one shard's part of a generation: its [`Chunk`]s, and the hash table that finds them.

use crate::host::{PageId, Transfer, PAGE_SECTORS, SECTOR_BYTES};
use crate::list::{self, List, NoMemory};
use core::ops::Range;

pub const CHUNK_PAGES: usize = 16;
pub const CHUNK_SECTORS: u64 = CHUNK_PAGES as u64 * PAGE_SECTORS;

/// The sectors of `range`, which lies in one chunk, one bit each.
#[inline]
pub fn mask_of(range: &Range<u64>) -> u128 {
    let unused = CHUNK_SECTORS.saturating_sub(range.end - range.start);
    u128::MAX.checked_shr(unused as u32).unwrap_or(0) << (range.start % CHUNK_SECTORS)
}

/// Cuts `sectors` at the ends of chunks.
#[inline]
pub fn by_chunk(mut sectors: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    core::iter::from_fn(move || {
        let part = sectors.start..sectors.end.min((sectors.start | (CHUNK_SECTORS - 1)) + 1);
        sectors.start = part.end;
        (!part.is_empty()).then_some(part)
    })
}

/// The stretches of ones in `mask`, rising.
pub fn runs(mut mask: u128) -> impl Iterator<Item = Range<u64>> {
    core::iter::from_fn(move || {
        let start = (mask != 0).then(|| mask.trailing_zeros())?;
        let run = u64::from(start)..u64::from(start + (mask >> start).trailing_ones());
        mask &= !mask_of(&run);
        Some(run)
    })
}

/// Some sectors of one page of the array, and the memory that has them.
#[derive(Clone, Copy)]
pub struct CachedPage {
    pub address: u64,
    /// One bit a sector.
    pub sectors: u8,
    pub memory: PageId,
}

/// What a generation has of 64 KiB of the array.
pub struct Chunk {
    pub number: u64,
    /// The sectors that it has, one bit each.
    pub sectors: u128,
    /// The memory of each page that has any of them.
    pub pages: [PageId; CHUNK_PAGES],
    /// The pages that have changed since the flush log got them, one bit each.
    pub unlogged: u16,
}

impl Chunk {
    /// The pages that it has among `sectors`, which must lie in it.
    #[inline]
    pub fn pages_in(&self, sectors: &Range<u64>) -> impl Iterator<Item = CachedPage> + '_ {
        let masks = (self.sectors & mask_of(sectors)).to_le_bytes();
        let pages = (self.number * CHUNK_PAGES as u64..).zip(masks).zip(&self.pages);
        pages
            .map(|((address, sectors), &memory)| CachedPage { address, sectors, memory })
            .filter(|page| page.sectors != 0)
    }

    pub fn range(&self) -> Range<u64> {
        self.number * CHUNK_SECTORS..(self.number + 1) * CHUNK_SECTORS
    }

    /// Pairs its `sectors` with those of a request that starts at `request_sector`.
    #[inline]
    pub fn transfer(&self, sectors: &Range<u64>, request_sector: u64) -> Transfer<'_> {
        let first = (sectors.start % CHUNK_SECTORS / PAGE_SECTORS) as usize;
        Transfer {
            request_offset: (sectors.start - request_sector) as usize * SECTOR_BYTES,
            pages: self.pages.get(first..).unwrap_or_default(),
            page_offset: (sectors.start % PAGE_SECTORS) as usize * SECTOR_BYTES,
            bytes: (sectors.end - sectors.start) as usize * SECTOR_BYTES,
        }
    }
}

#[derive(Default)]
pub struct Generation {
    pub chunks: List<Chunk>,
    /// One more than a chunk's place, or 0. At most half are in use, so every search ends.
    table: List<u16>,
    pub pages: usize,
    pub unlogged_pages: usize,
}

impl Generation {
    pub fn new(chunks: usize) -> Result<Self, NoMemory> {
        let table = list::filled((2 * chunks).next_power_of_two(), 0)?;
        Ok(Self { chunks: List::with_capacity(chunks)?, table, pages: 0, unlogged_pages: 0 })
    }

    /// The place of chunk `number`, or else the free slot of the table that it would get.
    #[inline]
    fn search(&self, number: u64) -> Result<usize, usize> {
        let mut slot = (number.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize;
        loop {
            slot &= self.table.len().wrapping_sub(1);
            let place = self.table.get(slot).and_then(|place| place.checked_sub(1)).ok_or(slot)?;
            if self.chunks.get(usize::from(place)).is_some_and(|chunk| chunk.number == number) {
                return Ok(place.into());
            }
            slot += 1;
        }
    }

    /// The chunk that `sector` lies in.
    #[inline]
    pub fn find(&self, sector: u64) -> Option<&Chunk> {
        self.chunks.get(self.search(sector / CHUNK_SECTORS).ok()?)
    }

    /// The same, but adds it if there is room.
    #[inline]
    pub fn find_or_add(&mut self, sector: u64) -> Option<&mut Chunk> {
        let number = sector / CHUNK_SECTORS;
        let slot = match self.search(number) {
            Ok(place) => return self.chunks.get_mut(place),
            Err(slot) => slot,
        };
        (2 * self.chunks.len() < self.table.len()).then_some(())?;
        let chunk = Chunk { number, sectors: 0, pages: [PageId::MAX; CHUNK_PAGES], unlogged: 0 };
        self.chunks.push_within_capacity(chunk).ok()?;
        *self.table.get_mut(slot)? = self.chunks.len() as u16;
        self.chunks.last_mut()
    }

    /// The sectors that it has of the chunk that `sector` lies in.
    #[inline]
    pub fn sectors_at(&self, sector: u64) -> u128 {
        self.find(sector).map_or(0, |chunk| chunk.sectors)
    }

    /// Whether it has any of `sectors`, by a look at every chunk.
    pub fn overlaps(&self, sectors: &Range<u64>) -> bool {
        self.chunks.iter().any(|chunk| {
            let shared = chunk.range().start.max(sectors.start)..chunk.range().end.min(sectors.end);
            !shared.is_empty() && chunk.sectors & mask_of(&shared) != 0
        })
    }

    pub fn clear(&mut self) {
        self.chunks.truncate(0);
        self.table.fill(0);
        (self.pages, self.unlogged_pages) = (0, 0);
    }
}
