// SPDX-License-Identifier: GPL-2.0
//! Owns [`Cache`]: blocks of the table in memory. Each block may be in one of the few ways of its
//! set, and each set has its own lock.

use crate::format::{SumSector, BLOCK_SECTORS, SECTOR_SUMS};
use crate::list::{self, List, NoMemory};
use crate::sync::Monitor;

pub const WAYS: usize = 8;
const BLANK: SumSector = [0; SECTOR_SUMS];

/// A block's number, and the side of its table.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(u64);

impl Key {
    #[inline]
    pub fn new(side: u8, number: u64) -> Self {
        Self(u64::from(side) << 63 | number)
    }

    pub fn side(self) -> u8 {
        (self.0 >> 63) as u8
    }

    #[inline]
    pub fn number(self) -> u64 {
        self.0 << 1 >> 1
    }

    pub fn plus(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Empty,
    /// The task that claimed it is reading it.
    Loading,
    Ready,
}

#[derive(Clone, Copy, Default)]
pub struct Way {
    key: Key,
    phase: Phase,
    last_use: u64,
    /// Whether it has changed since a save last took it.
    pub is_dirty: bool,
    /// Whether it must stay, because the members do not yet lead to what was taken of it.
    pub is_saving: bool,
    /// The version that it was last read or written with.
    pub version: u32,
    /// Whether that was a write of this run. If not, a crash may have used the next ones up.
    pub is_own_version: bool,
}

/// A block that is in the cache, under its set's lock.
pub struct Block<'a> {
    pub way: &'a mut Way,
    pub sectors: &'a mut [SumSector],
}

impl Block<'_> {
    /// Sets sector `number` from its stored form.
    pub fn decode(&mut self, number: usize, bytes: &[u8]) {
        let stored = bytes.chunks_exact(4).filter_map(|word| word.first_chunk());
        let words = self.sectors.get_mut(number).into_iter().flatten();
        words.zip(stored).for_each(|(word, stored)| *word = u32::from_le_bytes(*stored));
    }

    pub fn encode(&self, number: usize, bytes: &mut [u8]) {
        let words = self.sectors.get(number).into_iter().flatten();
        bytes
            .chunks_exact_mut(4)
            .zip(words)
            .for_each(|(stored, word)| stored.copy_from_slice(&word.to_le_bytes()));
    }
}

/// What is done to a block. It is not generic, which would make symbols too long for the kernel.
pub type Action<'a> = &'a mut (dyn FnMut(Block<'_>) + Send);

/// What a task that wants a block must do.
#[derive(PartialEq, Eq)]
pub enum Lookup {
    Done,
    /// Read it, and [`end_load`](Set::end_load).
    Load,
    /// Save the dirty blocks, which fill its set.
    Save,
}

pub struct Set {
    ways: [Way; WAYS],
    sectors: List<SumSector>,
    uses: u64,
}

impl Set {
    #[inline]
    fn block(&mut self, key: Key, phase: Phase) -> Option<Block<'_>> {
        let blocks = self.ways.iter_mut().zip(self.sectors.chunks_exact_mut(BLOCK_SECTORS));
        let mut blocks = blocks.map(|(way, sectors)| Block { way, sectors });
        blocks.find(|block| block.way.key == key && block.way.phase == phase)
    }

    #[inline]
    pub fn ready(&mut self, key: Key) -> Option<Block<'_>> {
        self.uses += 1;
        let uses = self.uses;
        let block = self.block(key, Phase::Ready)?;
        block.way.last_use = uses;
        Some(block)
    }

    pub fn loading(&mut self, key: Key) -> Option<Block<'_>> {
        self.block(key, Phase::Loading)
    }

    fn has(&self, key: Key) -> bool {
        self.ways.iter().any(|way| way.key == key && way.phase != Phase::Empty)
    }

    /// Runs `action` on the block, or says what it takes to get that. `None` to wait.
    pub fn look_up(&mut self, key: Key, action: Action<'_>) -> Option<Lookup> {
        if let Some(block) = self.ready(key) {
            action(block);
            return Some(Lookup::Done);
        }
        if self.claim(key) {
            return Some(Lookup::Load);
        }
        (!self.has(key) && self.ways.iter().any(|way| way.is_dirty)).then_some(Lookup::Save)
    }

    /// Begins to load the block, as a blank one, if it is not here and a way can be had at once.
    pub fn claim(&mut self, key: Key) -> bool {
        if self.has(key) {
            return false;
        }
        let ways = self.ways.iter_mut();
        let free =
            ways.filter(|way| way.phase != Phase::Loading && !way.is_dirty && !way.is_saving);
        let Some(way) = free.min_by_key(|way| way.last_use) else { return false };
        *way = Way { key, phase: Phase::Loading, last_use: self.uses, ..Way::default() };
        self.loading(key).into_iter().for_each(|block| block.sectors.fill(BLANK));
        true
    }

    /// Ends a load. A block that `is_partial` stays only if it has changed.
    pub fn end_load(&mut self, key: Key, is_partial: bool) {
        if let Some(Block { way, .. }) = self.loading(key) {
            way.phase = Phase::Ready;
            if is_partial && !way.is_dirty && !way.is_saving {
                *way = Way::default();
            }
        }
    }
}

pub struct Cache(List<Monitor<Set>>);

impl Cache {
    /// For about so many `blocks`, with no memory for them yet.
    pub fn new(blocks: usize) -> Result<Self, NoMemory> {
        let set =
            |_| Monitor::new(Set { ways: [Way::default(); WAYS], sectors: List::new(), uses: 0 });
        list::try_collect((0..blocks.div_ceil(WAYS).max(1)).map(set)).map(Self)
    }

    pub fn provide(&self) -> Result<(), NoMemory> {
        for set in self.0.iter().filter(|set| set.with(|set| set.sectors.is_empty())) {
            let mut sectors = list::filled(WAYS * BLOCK_SECTORS, BLANK)?;
            set.with(|set| core::mem::swap(&mut set.sectors, &mut sectors));
        }
        Ok(())
    }

    pub fn blocks(&self) -> usize {
        self.0.len() * WAYS
    }

    #[inline]
    pub fn set_of(&self, key: Key) -> Option<&Monitor<Set>> {
        self.0.get((key.number() as usize).checked_rem(self.0.len())?)
    }

    /// Runs `action` on the block, if it is here.
    #[inline]
    pub fn peek<R>(&self, key: Key, action: impl FnOnce(Block<'_>) -> R) -> Option<R> {
        self.set_of(key)?.with(|set| set.ready(key).map(action))
    }

    /// Adds the dirty blocks to `keys`, which has room for all, and keeps them here.
    pub fn begin_save(&self, keys: &mut List<Key>) {
        for set in self.0.iter() {
            set.with(|set| {
                for way in set.ways.iter_mut().filter(|way| way.is_dirty) {
                    way.is_saving = keys.push_within_capacity(way.key).is_ok();
                }
            });
        }
    }

    pub fn forget_side(&self, side: u8) {
        for set in self.0.iter() {
            set.with(|set| {
                let ways = set.ways.iter_mut().filter(|way| way.key.side() == side);
                ways.for_each(|way| *way = Way::default());
            });
        }
    }
}
