// SPDX-License-Identifier: GPL-2.0
//! Owns the write cache: users' sectors that have been written and are not yet in their stripes.
//! It knows them by their address in the array, and nothing of layouts.
//!
//! Writes go to the *open* generation. That is *closed* as a whole, never changes again, is written
//! back, and is *retired*; only then can the next be closed. So a sector's content is that of the
//! open generation, else of the closed one, else of its stripe.
//!
//! The addresses are dealt out to shards, each with its own lock and pages. Data is copied under that
//! lock, 64 KiB at most, and a request writes to nothing that all of them share.

pub mod flush_log;
mod generation;
mod shard;

pub use generation::{by_chunk, runs, CachedPage};

use super::DESTAGER;
use crate::bits::{bit, ones};
use crate::host::{Host, PageId, Request, PAGE_SECTORS, SECTOR_BYTES};
use crate::list::{self, List, NoMemory};
use core::ops::Range;
use ecraid_base::{Lock, Word};
use generation::{mask_of, Generation, CHUNK_PAGES, CHUNK_SECTORS};
use shard::{Shard, Store};

const SHARDS: usize = 16;
const OPEN_SHARDS: u64 = (1 << SHARDS) - 1;
/// The most chunks in a generation. Each may cost a seek, so this bounds the time of a flush.
pub const GENERATION_CHUNKS: usize = 2048;
/// With less, a shard could not hold one chunk.
pub const MIN_PAGES: usize = SHARDS * CHUNK_PAGES;

/// Why a write is not taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    /// It must go past the cache.
    Held,
    /// The open generation is as large as it should be.
    Ample,
    /// There is no room until a generation is closed or retired.
    Full,
}

/// A reason for the cache to take no writes.
#[derive(Clone, Copy)]
pub enum Hold {
    Off = 1,
    Sleep = 2,
    /// The holder of the control lock changes the layout or the members.
    Change = 4,
}

/// One of the two generations.
#[derive(Clone, Copy)]
pub enum Age {
    Closed,
    Open,
}

/// Where a change on its way past the cache is counted: the shard, and its turn.
pub type Bypass = (u8, bool);

pub struct WriteCache {
    shards: List<Lock<Shard>>,
    /// A bit for each shard that has anything in its open generation, and above those, in its closed.
    occupied: Word,
    /// When the open generation got its first write, or earlier.
    opened_ms: Word,
    /// 1 if the open generation takes no more.
    is_full: Word,
    /// How often a generation has been closed or retired.
    turnovers: Word,
    pages: Word,
}

/// A stream visits the shards evenly, and no stride keeps to a few.
#[inline]
fn shard_of(sector: u64) -> usize {
    let chunk = sector / CHUNK_SECTORS;
    let offset = (chunk / SHARDS as u64).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 48;
    (chunk + offset) as usize % SHARDS
}

fn generation(store: &mut Store, age: Age) -> &mut Generation {
    match age {
        Age::Closed => &mut store.closed,
        Age::Open => &mut store.open,
    }
}

/// Copies those `sectors` of a page whose bits are set.
pub fn copy_page(host: &impl Host, target: PageId, source: PageId, sectors: u8) {
    if sectors == u8::MAX {
        return host.xor(&[target, 1, source]);
    }
    for sector in ones(sectors.into()) {
        host.copy_sector(target, source, sector * SECTOR_BYTES);
    }
}

impl WriteCache {
    /// A cache that is off, and has no pages.
    pub fn new() -> Result<Self, NoMemory> {
        let shard = |_| Lock::new(Shard { holds: Hold::Off as u8, ..Shard::default() });
        let word = || Word::new(0);
        Ok(Self {
            shards: list::try_collect((0..SHARDS).map(shard))?,
            occupied: word(),
            opened_ms: word(),
            is_full: word(),
            turnovers: word(),
            pages: word(),
        })
    }

    /// The size of a cache that is sure to hold the array's `pages` in one generation.
    pub fn pages_to_hold(pages: impl Iterator<Item = u64>) -> usize {
        let mut counts = [0; SHARDS];
        for page in pages {
            counts.get_mut(shard_of(page * PAGE_SECTORS)).into_iter().for_each(|count| *count += 1);
        }
        counts.into_iter().max().unwrap_or(0) * SHARDS + MIN_PAGES
    }

    /// Gives the empty cache `pages`, and room for so many `chunks` in each generation.
    pub fn provide(&self, pages: Range<PageId>, chunks: usize) -> Result<(), NoMemory> {
        let share = (pages.len() / SHARDS) as PageId;
        let chunks = (chunks / SHARDS).min(share as usize);
        let store = |number| {
            let first = pages.start + number * share;
            Store::new(first..first + share, chunks)
        };
        let mut stores = list::try_collect((0..SHARDS as PageId).map(store))?;
        for (shard, store) in self.shards.iter().zip(stores.iter_mut()) {
            shard.with(|shard| core::mem::swap(&mut shard.store, store));
        }
        self.pages.set(pages.len() as u64);
        Ok(())
    }

    #[inline]
    pub fn pages(&self) -> usize {
        self.pages.get() as usize
    }

    /// Sets where the array ends, and the size at which a generation is [ample](Refusal::Ample).
    pub fn set_limits(&self, end_sector: u64, ample_pages: usize) {
        let ample_pages = (ample_pages / SHARDS).max(1);
        self.each(|_, shard| (shard.end_sector, shard.ample_pages) = (end_sector, ample_pages));
    }

    pub fn hold(&self, reason: Hold) {
        self.each(|_, shard| shard.holds |= reason as u8);
    }

    pub fn release(&self, reason: Hold) {
        self.each(|_, shard| shard.holds &= !(reason as u8));
    }

    fn each(&self, mut action: impl FnMut(usize, &mut Shard)) {
        for (number, shard) in self.shards.iter().enumerate() {
            shard.with(|shard| action(number, shard));
        }
    }

    /// Runs `action` on the shard of `sector`, unless that is empty.
    #[inline]
    fn look<R>(&self, sector: u64, action: impl FnOnce(&Store) -> R) -> Option<R> {
        let (number, occupied) = (shard_of(sector), self.occupied.get());
        let shard = self.shards.get(number)?;
        ((occupied | occupied >> SHARDS) & bit(number) != 0)
            .then(|| shard.with(|shard| action(&shard.store)))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.occupied.get() == 0
    }

    /// When the oldest write in the open generation came, if there is one.
    pub fn opened_ms(&self) -> Option<u64> {
        (self.occupied.get() & OPEN_SHARDS != 0).then(|| self.opened_ms.get())
    }

    /// A number that changes whenever room is made, and after sectors have left the cache.
    #[inline]
    pub fn turnovers(&self) -> u64 {
        self.turnovers.get()
    }

    /// Has the open generation refuse all further writes.
    pub fn set_full(&self) {
        self.is_full.set(1);
    }

    /// Copies `sectors` of `request`, which lie in one chunk. Only if it `insists` does an ample
    /// generation take them.
    #[inline]
    pub fn write<H: Host>(
        &self,
        host: &H,
        request: &H::Request,
        sectors: &Range<u64>,
        insists: bool,
    ) -> Result<(), Refusal> {
        let number = shard_of(sectors.start);
        self.shards.get(number).ok_or(Refusal::Held)?.with(|shard| {
            if shard.holds != 0 || sectors.end > shard.end_sector {
                return Err(Refusal::Held);
            } else if self.is_full.get() != 0 {
                return Err(Refusal::Full);
            } else if !insists && shard.store.open.pages >= shard.ample_pages {
                return Err(Refusal::Ample);
            }
            let is_first = shard.store.open.pages == 0;
            let chunk = shard.store.claim(sectors)?;
            host.copy_from_request(request, chunk.transfer(sectors, request.extent().sector));
            if is_first {
                self.note_occupied(host, number);
            }
            Ok(())
        })
    }

    fn note_occupied(&self, host: &impl Host, shard: usize) {
        if self.occupied.get() & OPEN_SHARDS == 0 {
            self.opened_ms.set(host.now_ms());
        }
        if self.occupied.add(bit(shard)) & OPEN_SHARDS == 0 {
            host.wake(DESTAGER);
        }
    }

    /// Puts back a page that a crash took out. No task runs yet. Tells whether there was room.
    pub fn restore(&self, host: &impl Host, page: CachedPage) -> bool {
        let first = page.address * PAGE_SECTORS;
        let Some(shard) = self.shards.get(shard_of(first)) else { return false };
        runs(page.sectors.into()).all(|run| {
            let sectors = first + run.start..first + run.end;
            let claimed = shard.with(|shard| {
                let chunk = shard.store.claim(&sectors).ok()?;
                chunk.pages_in(&sectors).next()
            });
            self.occupied.set(self.occupied.get() | bit(shard_of(first)));
            claimed.map(|new| copy_page(host, new.memory, page.memory, new.sectors)).is_some()
        })
    }

    /// Whether it has any of `sectors`. If not, the stripes have every write to them that has ended.
    #[inline]
    pub fn overlaps(&self, sectors: &Range<u64>) -> bool {
        !self.is_empty() && self.search(sectors)
    }

    fn search(&self, sectors: &Range<u64>) -> bool {
        if sectors.end - sectors.start > GENERATION_CHUNKS as u64 / 8 * CHUNK_SECTORS {
            let has = |shard: &mut Shard| {
                shard.store.generations().iter().any(|generation| generation.overlaps(sectors))
            };
            return self.shards.iter().any(|shard| shard.with(has));
        }
        by_chunk(sectors.clone()).any(|part| {
            self.look(part.start, |store| store.sectors_at(part.start) & mask_of(&part) != 0)
                == Some(true)
        })
    }

    /// Copies what it has of `sectors`, which lie in one chunk, into `request`. Tells whether that
    /// was all of them.
    pub fn read<H: Host>(&self, host: &H, request: &mut H::Request, sectors: &Range<u64>) -> bool {
        let (wanted, request_sector) = (mask_of(sectors), request.extent().sector);
        let copy = |store: &Store| {
            let mut missing = wanted;
            for chunk in [&store.open, &store.closed].map(|age| age.find(sectors.start)) {
                let Some(chunk) = chunk else { continue };
                let first = chunk.range().start;
                for run in runs(chunk.sectors & missing) {
                    let run = first + run.start..first + run.end;
                    host.copy_to_request(request, chunk.transfer(&run, request_sector));
                }
                missing &= !chunk.sectors;
            }
            missing == 0
        };
        self.look(sectors.start, copy) == Some(true)
    }

    /// Copies the array's page at `address` to `target`. Tells whether it has all of that.
    pub fn read_page(&self, host: &impl Host, address: u64, target: PageId) -> bool {
        let sectors = address * PAGE_SECTORS..(address + 1) * PAGE_SECTORS;
        let copy = |store: &Store| {
            let chunks = [&store.closed, &store.open].map(|age| age.find(sectors.start));
            let pages = chunks.into_iter().flatten().flat_map(|chunk| chunk.pages_in(&sectors));
            pages.fold(0, |copied, page| {
                copy_page(host, target, page.memory, page.sectors);
                copied | page.sectors
            })
        };
        self.look(sectors.start, copy) == Some(u8::MAX)
    }

    /// Counts a change at `sector` that is about to check for overlap, and then to go past the cache.
    /// Writes that the check misses are not written back until it has ended, so they stay the newer.
    pub fn begin_bypass(&self, sector: u64) -> Option<Bypass> {
        let number = shard_of(sector);
        self.shards.get(number).map(|shard| {
            shard.with(|shard| {
                *shard.bypassing(shard.turn) += 1;
                (number as u8, shard.turn)
            })
        })
    }

    pub fn end_bypass(&self, host: &impl Host, (number, turn): Bypass) {
        let end = |shard: &mut Shard| {
            *shard.bypassing(turn) -= 1;
            *shard.bypassing(turn) == 0 && shard.turn != turn
        };
        if self.shards.get(usize::from(number)).is_some_and(|shard| shard.with(end)) {
            host.wake(DESTAGER);
        }
    }

    /// Whether a change that began to bypass the cache before the last close has yet to end.
    pub fn has_older_bypass(&self) -> bool {
        self.shards.iter().any(|shard| shard.with(|shard| *shard.bypassing(!shard.turn) > 0))
    }

    /// Closes the open generation. The one before must have been retired.
    pub fn close(&self, host: &impl Host) {
        self.opened_ms.set(host.now_ms());
        self.each(|number, Shard { store, .. }| {
            if store.open.pages > 0 {
                core::mem::swap(&mut store.open, &mut store.closed);
                self.occupied.add(bit(SHARDS + number) - bit(number));
            }
        });
        // Only now, as a change in one shard may overlap a write in another.
        self.each(|_, shard| shard.turn = !shard.turn);
        self.is_full.set(0);
        self.turnovers.add(1);
    }

    /// Forgets the closed generation.
    pub fn retire(&self) {
        // Before as well, for whoever has looked at a stripe and now finds its sectors gone.
        self.turnovers.add(1);
        self.each(|number, Shard { store, .. }| {
            if store.closed.pages > 0 {
                store.retire();
                self.occupied.add(bit(SHARDS + number).wrapping_neg());
            }
        });
        self.turnovers.add(1);
    }

    /// Fills `spans` with the first and last sector of each chunk of the closed generation, rising.
    /// Tells whether they had room.
    pub fn list_closed(&self, spans: &mut List<Range<u64>>) -> bool {
        let mut has_room = true;
        spans.truncate(0);
        self.each(|_, shard| {
            for chunk in shard.store.closed.chunks.iter() {
                let start = chunk.range().start + u64::from(chunk.sectors.trailing_zeros());
                let end = chunk.range().end - u64::from(chunk.sectors.leading_zeros());
                has_room &= spans.push_within_capacity(start..end).is_ok();
            }
        });
        list::sort_by_key(spans, |span| span.start);
        has_room
    }

    /// Shows `visit` the closed generation's part of the array's `pages`, rising, under a spin lock.
    #[inline]
    pub fn visit_closed(&self, pages: Range<u64>, mut visit: impl FnMut(CachedPage)) {
        for part in by_chunk(pages.start * PAGE_SECTORS..pages.end * PAGE_SECTORS) {
            self.look(part.start, |store| {
                if let Some(chunk) = store.closed.find(part.start) {
                    chunk.pages_in(&part).for_each(&mut visit);
                }
            });
        }
    }

    /// Whether at least half of its chunks, and any, start at a page of the array that is `wanted`.
    pub fn is_mostly(&self, wanted: impl Fn(u64) -> bool) -> bool {
        let (mut all, mut found) = (0, 0);
        self.each(|_, shard| {
            for chunk in shard.store.generations().iter().flat_map(|age| age.chunks.iter()) {
                let sector = chunk.range().start + u64::from(chunk.sectors.trailing_zeros());
                all += 1;
                found += usize::from(wanted(sector / PAGE_SECTORS));
            }
        });
        found > 0 && 2 * found >= all
    }

    /// The first stretch of `sectors` that the closed generation has.
    pub fn first_closed(&self, sectors: Range<u64>) -> Option<Range<u64>> {
        by_chunk(sectors).find_map(|part| {
            let has = self.look(part.start, |store| store.closed.sectors_at(part.start))?;
            let first = part.start - part.start % CHUNK_SECTORS;
            runs(has & mask_of(&part)).next().map(|run| first + run.start..first + run.end)
        })
    }

    /// The pages of a generation that the flush log lacks.
    pub fn unlogged_pages(&self, age: Age) -> usize {
        let mut count = 0;
        self.each(|_, shard| count += generation(&mut shard.store, age).unlogged_pages);
        count
    }

    /// Shows those to `visit`, under a spin lock, and counts them as logged.
    pub fn take_unlogged(&self, age: Age, mut visit: impl FnMut(CachedPage)) {
        self.each(|_, shard| {
            let generation = generation(&mut shard.store, age);
            if core::mem::take(&mut generation.unlogged_pages) == 0 {
                return;
            }
            for chunk in generation.chunks.iter_mut().filter(|chunk| chunk.unlogged != 0) {
                let unlogged = core::mem::take(&mut chunk.unlogged);
                let is_due =
                    |page: &CachedPage| unlogged >> (page.address % CHUNK_PAGES as u64) & 1;
                chunk
                    .pages_in(&chunk.range())
                    .filter(|page| is_due(page) != 0)
                    .for_each(&mut visit);
            }
        });
    }
}
