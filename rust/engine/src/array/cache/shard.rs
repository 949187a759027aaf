// SPDX-License-Identifier: GPL-2.0
//! Owns one shard of the write cache: its part of both generations, and its own pages.

use super::generation::{mask_of, Chunk, Generation, CHUNK_SECTORS};
use super::Refusal;
use crate::bits::Bits;
use crate::host::{PageId, PAGE_SECTORS};
use crate::list::NoMemory;
use core::ops::Range;

/// The lowest page goes first, so that neighbours in the array are mostly neighbours in memory.
#[derive(Default)]
struct FreePages {
    first: PageId,
    pages: Bits,
    count: usize,
    /// No word of `pages` before this one has any.
    lowest_word: usize,
}

impl FreePages {
    #[inline]
    fn take(&mut self) -> Option<PageId> {
        loop {
            let word = self.pages.words_mut().get_mut(self.lowest_word)?;
            if *word != 0 {
                let page = self.first + self.lowest_word as PageId * 64 + word.trailing_zeros();
                *word &= *word - 1;
                self.count -= 1;
                return Some(page);
            }
            self.lowest_word += 1;
        }
    }

    #[inline]
    fn give(&mut self, page: PageId) {
        self.pages.insert(page.wrapping_sub(self.first) as usize);
        self.count += 1;
        self.lowest_word = 0;
    }
}

/// What a shard holds, and the memory for that.
#[derive(Default)]
pub struct Store {
    pub open: Generation,
    pub closed: Generation,
    free: FreePages,
}

#[derive(Default)]
pub struct Shard {
    pub store: Store,
    /// The [reasons](super::Hold) to take no writes, one bit each.
    pub holds: u8,
    /// The end of the array.
    pub end_sector: u64,
    /// The pages from which on the open generation should be closed.
    pub ample_pages: usize,
    /// Changes on their way past the cache, in two counters that take turns.
    pub bypassing: [u32; 2],
    pub turn: bool,
}

impl Store {
    pub fn new(pages: Range<PageId>, chunks: usize) -> Result<Self, NoMemory> {
        let mut free =
            FreePages { first: pages.start, pages: Bits::new(pages.len())?, ..Default::default() };
        pages.for_each(|page| free.give(page));
        Ok(Self { open: Generation::new(chunks)?, closed: Generation::new(chunks)?, free })
    }

    /// Adds `sectors`, which lie in one chunk, to the open generation. The caller fills them.
    #[inline]
    pub fn claim(&mut self, sectors: &Range<u64>) -> Result<&Chunk, Refusal> {
        let within = sectors.start % CHUNK_SECTORS;
        let first = (within / PAGE_SECTORS) as usize;
        let count = (within + sectors.end - sectors.start).div_ceil(PAGE_SECTORS) as usize - first;
        if self.free.count < count {
            return Err(Refusal::Full);
        }
        let free_before = self.free.count;
        let chunk = self.open.find_or_add(sectors.start).ok_or(Refusal::Full)?;
        let pages = chunk.pages.iter_mut().skip(first).take(count);
        for page in pages.filter(|page| **page == PageId::MAX) {
            *page = self.free.take().unwrap_or(PageId::MAX);
        }
        let changed = (((1u32 << count) - 1) << first) as u16 & !chunk.unlogged;
        chunk.unlogged |= changed;
        chunk.sectors |= mask_of(sectors);
        self.open.pages += free_before - self.free.count;
        self.open.unlogged_pages += changed.count_ones() as usize;
        self.open.find(sectors.start).ok_or(Refusal::Full)
    }

    /// Forgets the closed generation.
    pub fn retire(&mut self) {
        let pages = self.closed.chunks.iter().flat_map(|chunk| chunk.pages);
        pages.filter(|&page| page != PageId::MAX).for_each(|page| self.free.give(page));
        self.closed.clear();
    }

    /// The older first.
    #[inline]
    pub fn generations(&self) -> [&Generation; 2] {
        [&self.closed, &self.open]
    }

    /// The sectors that either generation has of the chunk that `sector` lies in.
    #[inline]
    pub fn sectors_at(&self, sector: u64) -> u128 {
        self.open.sectors_at(sector) | self.closed.sectors_at(sector)
    }
}

impl Shard {
    pub fn bypassing(&mut self, turn: bool) -> &mut u32 {
        let [even, odd] = &mut self.bypassing;
        if turn {
            odd
        } else {
            even
        }
    }
}
