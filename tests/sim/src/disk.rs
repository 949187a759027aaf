// SPDX-License-Identifier: GPL-2.0
//! A sparse disk with a volatile cache, and the ways in which it fails.

use crate::content::{garbage, NumberMap, Page};
use crate::random::Random;
use ecraid_engine::format::Frame;
use ecraid_engine::host::{PAGE_BYTES, PAGE_SECTORS};
use std::collections::BTreeMap;
use std::ops::Range;

const CHUNK_PAGES: u64 = 32;

/// What makes a disk fail I/O.
#[derive(Clone, Default)]
pub struct Faults {
    /// It fails everything.
    pub pulled: bool,
    /// How many of the next writes fail, each landing in part.
    pub writes: u32,
    /// How many of the next flushes fail.
    pub flushes: u32,
    /// How many of the next reads fail.
    pub reads: u32,
    /// After so many more reads it is pulled.
    pub reads_left: Option<u32>,
    /// Whether it fails every request to zero a range.
    pub refuses_zeroes: bool,
    /// Pages that fail reads, and whether a write heals them.
    pub bad_pages: BTreeMap<u64, bool>,
    pub lie: Option<Lie>,
    /// It answers nothing before this time.
    pub hung_until_ms: u64,
    /// How long each request takes.
    pub delay_ms: u64,
    /// Whether the host knows that it is pulled.
    pub is_unplugged: bool,
}

/// Writes that a disk acknowledges and does not make.
#[derive(Clone)]
pub struct Lie {
    /// Where.
    pub pages: Range<u64>,
    /// How many of the next.
    pub count: u32,
    /// Whether they land elsewhere in those pages.
    pub misplaces: bool,
}

/// Sectors that a disk was asked to move, and how often it was asked to read and to flush.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub read_sectors: u64,
    pub written_sectors: u64,
    pub discarded_sectors: u64,
    pub reads: u64,
    pub flushes: u64,
}

/// A write that has ended and may still be lost.
#[derive(Clone)]
struct Unflushed {
    io: u64,
    pages: Range<u64>,
    ended: u64,
}

#[derive(Clone)]
pub struct Disk {
    pub pages: u64,
    pub logical_block_bytes: u32,
    pub physical_block_bytes: u32,
    pub rotational: bool,
    /// Whether it offers to zero a range by itself.
    pub can_zero: bool,
    pub faults: Faults,
    pub traffic: Traffic,
    /// Seeds what was never written.
    noise: u64,
    stable: NumberMap<Box<[Page; CHUNK_PAGES as usize]>>,
    /// The contents that each page has had since its stable one, and the I/O that gave them.
    cache: BTreeMap<u64, Vec<(u64, Page)>>,
    unflushed: Vec<Unflushed>,
    /// For each page, the sectors that fail reads until they are written, a bit each.
    torn: BTreeMap<u64, u8>,
}

impl Disk {
    /// A disk full of garbage.
    pub fn new(bytes: u64, noise: u64) -> Self {
        Self {
            pages: bytes / PAGE_BYTES as u64,
            logical_block_bytes: 512,
            physical_block_bytes: 512,
            rotational: false,
            can_zero: false,
            faults: Faults::default(),
            traffic: Traffic::default(),
            noise,
            stable: NumberMap::default(),
            cache: BTreeMap::new(),
            unflushed: Vec::new(),
            torn: BTreeMap::new(),
        }
    }

    /// What a read of `page` finds.
    pub fn peek(&self, page: u64) -> Page {
        if let Some(&(_, content)) = self.cache.get(&page).and_then(|versions| versions.last()) {
            return content;
        }
        self.peek_stable(page)
    }

    pub(crate) fn peek_stable(&self, page: u64) -> Page {
        match self.stable.get(&(page / CHUNK_PAGES)) {
            Some(chunk) => chunk[(page % CHUNK_PAGES) as usize],
            None => garbage(self.noise.wrapping_add(page)),
        }
    }

    /// Changes `page` behind the array's back.
    pub fn poke(&mut self, page: u64, content: Page) {
        self.cache.remove(&page);
        *self.stable_mut(page) = content;
    }

    /// Makes `sectors` of `page` fail reads until each is written. The end of other faults does not.
    pub fn tear(&mut self, page: u64, sectors: Range<usize>) {
        *self.torn.entry(page).or_default() |= ((1u16 << sectors.end) - (1 << sectors.start)) as u8;
    }

    /// Takes over what `original`, of which this is an earlier copy, holds from page `first` on.
    pub fn copy_rest(&mut self, original: &Self, first: u64) {
        let stable = original.stable.keys().map(|chunk| chunk * CHUNK_PAGES);
        let pages = stable.flat_map(|start| start..start + CHUNK_PAGES);
        for page in pages.chain(original.cache.keys().copied()).filter(|&page| page >= first) {
            self.poke(page, original.peek(page));
        }
    }

    /// Any page, but mostly one near those that were written, which on a large disk are few.
    pub(crate) fn pick_page(&self, random: &mut Random) -> u64 {
        let chunk = self.stable.keys().nth(random.index(self.stable.len() * 9 / 8));
        let near = chunk.map(|chunk| chunk * CHUNK_PAGES + random.below(CHUNK_PAGES));
        near.filter(|&page| page < self.pages).unwrap_or_else(|| random.below(self.pages))
    }

    /// Fails all I/O from now on, and loses power.
    pub fn pull(&mut self, random: &mut Random) {
        self.faults.pulled = true;
        self.lose_power(random);
    }

    /// Leaves each block in the cache with any one of the contents that it has had.
    pub fn lose_power(&mut self, random: &mut Random) {
        let block_sectors = match random.one_in(2) {
            true => self.logical_block_bytes as usize / 512,
            false => PAGE_SECTORS as usize,
        };
        let kept_in_8 = random.pick(&[0, 0, 1, 4, 7, 8]);
        for (page, versions) in std::mem::take(&mut self.cache) {
            let stable = self.stable_mut(page);
            for (_, content) in versions {
                let blocks = stable.chunks_mut(block_sectors).zip(content.chunks(block_sectors));
                for (old, new) in blocks.filter(|_| random.below(8) < kept_in_8) {
                    old.copy_from_slice(new);
                }
            }
        }
        self.unflushed.clear();
    }

    /// Where an array that was made on disks of this size has its log.
    pub(crate) fn log_pages(&self) -> Range<u64> {
        let frame = Frame::new(self.pages, self.logical_block_bytes);
        frame.area_pages.into()..frame.data_page()
    }

    pub(crate) fn is_readable(&self, pages: Range<u64>) -> bool {
        self.faults.bad_pages.range(pages.clone()).next().is_none()
            && self.torn.range(pages).all(|(_, &sectors)| sectors == 0)
    }

    /// Puts the first `sectors` of `content` in the cache.
    pub(crate) fn write(&mut self, io: u64, page: u64, mut content: Page, sectors: usize) {
        if sectors < content.len() {
            content[sectors..].copy_from_slice(&self.peek(page)[sectors..]);
        } else if self.faults.bad_pages.get(&page) == Some(&true) {
            self.faults.bad_pages.remove(&page);
        }
        self.torn.entry(page).and_modify(|torn| *torn &= (u16::MAX << sectors) as u8);
        self.cache.entry(page).or_default().push((io, content));
    }

    /// Notes that the write `io` has ended, before I/O number `next_io` began.
    pub(crate) fn end_write(&mut self, io: u64, pages: Range<u64>, next_io: u64) {
        self.unflushed.push(Unflushed { io, pages, ended: next_io });
    }

    /// Makes the writes stable that had ended when the flush `io` began.
    pub(crate) fn flush(&mut self, io: u64) {
        let count = self.unflushed.partition_point(|write| write.ended <= io);
        for write in self.unflushed.drain(..count).collect::<Vec<_>>() {
            self.harden(write.io, write.pages);
        }
    }

    pub(crate) fn harden(&mut self, io: u64, pages: Range<u64>) {
        for page in pages {
            let Some(versions) = self.cache.get_mut(&page) else { continue };
            let Some(at) = versions.iter().position(|&(other, _)| other == io) else { continue };
            let (_, content) = versions[at];
            versions.drain(..=at);
            if versions.is_empty() {
                self.cache.remove(&page);
            }
            *self.stable_mut(page) = content;
        }
    }

    fn stable_mut(&mut self, page: u64) -> &mut Page {
        let first = self.noise.wrapping_add(page - page % CHUNK_PAGES);
        let noise = || Box::new(std::array::from_fn(|at| garbage(first.wrapping_add(at as u64))));
        let chunk = self.stable.entry(page / CHUNK_PAGES).or_insert_with(noise);
        &mut chunk[(page % CHUNK_PAGES) as usize]
    }
}
