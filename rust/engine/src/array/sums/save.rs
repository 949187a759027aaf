// SPDX-License-Identifier: GPL-2.0
//! Owns the order in which sums reach the members: the leaves, a flush, and then their indexes. So
//! a leaf that is older than its tag has missed a write, crash or no crash.

use super::cache::{Block, Cache, Key, WAYS};
use super::load::{set_tag, UNSURE, UNWRITTEN};
use super::Sums;
use crate::format::{SumBlock, SumTable, BLOCK_SECTORS, SECTOR_SUMS, SHADOW_BLOCKS};
use crate::host::{Host, IoKind, PageId, SECTOR_BYTES};
use crate::ids::{DiskSet, Role, Set};
use crate::list::{self, List, NoMemory};
use crate::pages;
use crate::sync::{MutexGuard, Task};
use core::ops::Range;

/// The memory of a save. Holding it is the right to write the table.
#[derive(Default)]
pub struct Saver {
    /// The leaves that are being saved, rising.
    keys: List<Key>,
    pages: List<PageId>,
}

impl Saver {
    pub(super) fn new(leaves: usize, pages: Range<PageId>) -> Result<Self, NoMemory> {
        Ok(Self { keys: List::with_capacity(leaves)?, pages: list::collect(pages)? })
    }

    pub(super) fn pages(&self) -> &[PageId] {
        &self.pages
    }

    pub(super) fn is_provided(&self) -> bool {
        !self.pages.is_empty()
    }
}

/// A save that has begun. [`Sums::write_leaves`], a flush and [`Sums::end_save`] must follow.
pub struct Save<'a, H: Host>(MutexGuard<'a, H, Saver>);

impl<H: Host> Sums<H> {
    #[inline]
    pub(super) fn note_unsaved(&self) {
        if self.has_unsaved.get() == 0 {
            self.has_unsaved.set(1);
            self.schedule_checkpoint();
        }
    }

    /// Takes the leaves that have changed, if any have, and counts what they cover as written: a
    /// member that misses them gets them when it catches up there.
    pub async fn begin_save<'a>(&'a self, task: Task<'a, H>) -> Option<Save<'a, H>> {
        self.has_sums().then_some(())?;
        let mut saver = self.saver.lock(task).await;
        (self.has_unsaved.get() != 0).then_some(())?;
        self.has_unsaved.set(0);
        self.leaves.begin_save(&mut saver.keys);
        list::sort_by_key(&mut saver.keys, |&key| key);
        for (key, table) in saver.keys.iter().filter_map(|&key| Some((key, self.table(key)?))) {
            let first = key.number() * BLOCK_SECTORS as u64;
            let (start, last) = (table.covered_by(first).1, table.covered_by(first + 7).1);
            let pages = start..last + SECTOR_SUMS as u64;
            pages.clone().step_by(SECTOR_SUMS).for_each(|page| self.mark_recent(page));
            self.mark_recent(pages.end - 1);
        }
        (!saver.keys.is_empty()).then_some(Save(saver))
    }

    pub async fn write_leaves(&self, task: Task<'_, H>, Save(saver): &Save<'_, H>) {
        let (jump, is_shadowed) = (1 + self.host.random() as u32 % 255, self.needs_shadow());
        let most = saver.pages.len().clamp(1, if is_shadowed { SHADOW_BLOCKS } else { usize::MAX });
        let kind = if is_shadowed { IoKind::WriteDurable } else { IoKind::Write };
        for keys in saver.keys.chunks(most) {
            let pages = pages::first(&saver.pages, keys.len());
            let blocks = keys.iter().map(|key| (key.side(), SumBlock::Leaf(key.number())));
            blocks.clone().zip(pages).for_each(|(block, &page)| self.stage(block, page, jump));
            if is_shadowed {
                apart!(self.write_shadow(task, blocks, pages));
            }
            self.start_runs(task, keys, kind, pages);
            self.evict(task.wait_io().await, "failed a write");
        }
    }

    /// Starts to write the leaves `keys`, which are in `pages`, with one request for neighbours.
    fn start_runs(&self, task: Task<'_, H>, keys: &[Key], kind: IoKind, mut pages: &[PageId]) {
        let is_next = |&key: &Key, &next: &Key| {
            key.plus(1) == next && self.table(key).is_some_and(|at| at.run_from(key.number()) > 1)
        };
        for run in keys.chunk_by(is_next) {
            let Some(((own, rest), first)) = pages.split_at_checked(run.len()).zip(run.first())
            else {
                break;
            };
            self.start_copies(
                task,
                (first.side(), SumBlock::Leaf(first.number())),
                0..usize::MAX,
                kind,
                own,
            );
            pages = rest;
        }
    }

    /// Writes the tags of the leaves, which are durable by now.
    pub async fn end_save(&self, task: Task<'_, H>, Save(mut saver): Save<'_, H>) {
        let index_of = |key: Key| {
            let table = self.table(key)?;
            Some((table, table.tag_of(key.number()).0))
        };
        let groups = || saver.keys.chunk_by(|&first, &second| index_of(first) == index_of(second));
        // A round keeps its indexes in the cache, where they may all belong to one set.
        let is_shadowed = self.needs_shadow();
        let is_durable = is_shadowed || groups().count() <= WAYS;
        let kind = if is_durable { IoKind::WriteDurable } else { IoKind::Write };
        let (mut groups, mut disks) = (groups(), Set::EMPTY);
        loop {
            let mut round = [None; WAYS];
            for (place, keys) in round.iter_mut().zip(groups.by_ref()) {
                *place = keys.first().copied();
                if let Some((table, index)) = place.and_then(index_of) {
                    self.update_index(task, &table, index, keys).await;
                }
            }
            if round == [None; WAYS] {
                break;
            }
            let indexes = round.iter().filter_map(|key| index_of((*key)?));
            let blocks = indexes.map(|(table, index)| (table.side(), SumBlock::Index(index)));
            let pages = pages::first(&saver.pages, blocks.clone().count());
            blocks.clone().zip(pages).for_each(|(block, &page)| self.stage(block, page, 1));
            if is_shadowed {
                apart!(self.write_shadow(task, blocks.clone(), pages));
            }
            // An index that a cut garbled in every copy would pass for one that was never written.
            for (copies, kind) in [(0..1, IoKind::WriteDurable), (1..usize::MAX, kind)] {
                for (block, page) in blocks.clone().zip(pages.chunks(1)) {
                    disks |= self.start_copies(task, block, copies.clone(), kind, page);
                }
                self.evict(task.wait_io().await, "failed a write");
            }
            blocks.for_each(|(side, block)| self.let_go(self.cache_of(block, side)));
        }
        if !is_durable {
            task.start_flush(disks & self.writable_disks());
            self.evict(task.wait_io().await, "failed a flush");
        }
        saver.keys.iter().for_each(|&key| self.let_go((&self.leaves, key)));
        saver.keys.truncate(0);
    }

    /// Saves the sums alone, which needs no other lock.
    pub(super) async fn save_for_room(&self, task: Task<'_, H>) {
        // The task that made a leaf dirty may have yet to say so.
        self.has_unsaved.set(1);
        let Some(save) = self.begin_save(task).await else { return };
        self.write_leaves(task, &save).await;
        task.start_flush(self.writable_disks());
        self.evict(task.wait_io().await, "failed a flush");
        self.end_save(task, save).await;
    }

    async fn update_index(&self, task: Task<'_, H>, table: &SumTable, index: u64, leaves: &[Key]) {
        self.with_index(task, table, index, &mut |index| index.way.is_saving = true).await;
        for &leaf in leaves {
            let tag = self.leaves.peek(leaf, |leaf| leaf.way.version as u16);
            let (key, (_, at)) = (Key::new(table.side(), index), table.tag_of(leaf.number()));
            let is_set =
                tag.and_then(|tag| self.indexes.peek(key, |index| set_tag(index.sectors, at, tag)));
            invariant!(&self.host, is_set.is_some(), "what is being saved stays in the cache");
        }
    }

    fn let_go(&self, (cache, key): (&Cache, Key)) {
        if let Some(set) = cache.set_of(key) {
            set.update(&self.host, |set| set.ready(key).map(|block| block.way.is_saving = false));
        }
    }

    /// Seals the next version of `block` into `page`. The first of a run is `jump` further on, so that
    /// it is unlikely to be one that a crash has left on some copies.
    #[inline(never)]
    fn stage(&self, (side, block): (u8, SumBlock), page: PageId, jump: u32) {
        let Some(table) = self.table_on(side) else { return };
        let (cache, key) = self.cache_of(block, side);
        let advance = |Block { way, .. }: Block<'_>| {
            way.version = way.version.wrapping_add(if way.is_own_version { 1 } else { jump });
            while matches!(way.version as u16, UNSURE | UNWRITTEN) {
                way.version = way.version.wrapping_add(1);
            }
            (way.is_dirty, way.is_own_version) = (false, true);
            way.version
        };
        let version = cache.peek(key, advance);
        let mut bytes = [0; SECTOR_BYTES];
        for number in 0..BLOCK_SECTORS {
            let Some(version) =
                cache.peek(key, |block| block.encode(number, &mut bytes)).and(version)
            else {
                return invariant!(&self.host, false, "what is being saved stays in the cache");
            };
            table.seal(block, number, version, &mut bytes);
            self.host.store(page, number * SECTOR_BYTES, &bytes);
        }
    }

    /// Starts to write `pages` to those `copies` of `block` and of those after it. Gives the disks.
    fn start_copies(
        &self,
        task: Task<'_, H>,
        (side, block): (u8, SumBlock),
        copies: Range<usize>,
        kind: IoKind,
        pages: &[PageId],
    ) -> DiskSet {
        // A failed array is recovered as after a crash, from the members that it had before.
        let Some(table) = self.table_on(side).filter(|_| !self.cached.has_failed()) else {
            return Set::EMPTY;
        };
        let mut all = Set::EMPTY;
        for (role, member_page) in table.places(block).take(copies.end).skip(copies.start) {
            let disks =
                self.members.with(|members| members.access().writers(Role::from_stored(role)));
            disks.iter().for_each(|disk| {
                task.start(disk, kind, self.frame.data_page() + member_page, pages)
            });
            all |= disks;
        }
        all
    }
}
