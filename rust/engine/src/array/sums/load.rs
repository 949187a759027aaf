// SPDX-License-Identifier: GPL-2.0
//! Owns the rules for which copy of a block counts, and brings blocks into the cache.
//!
//! All copies of an index are read, and the newest wins. One copy of a leaf is enough if it has the
//! tag that the index names. A sector with no good copy is blank: its sums are unknown.

use super::cache::{Action, Block, Key, Lookup};
use super::Sums;
use crate::array::state::member_io::IoList;
use crate::format::{SumBlock, SumSector, SumTable, BLOCK_SECTORS, SECTOR_SUMS};
use crate::host::{DiskId, Host, IoKind, PageId, SECTOR_BYTES};
use crate::ids::{DiskSet, Id, Role, Set};
use crate::sync::Task;
use ecraid_base::Word;

/// The tag of a leaf that was never written.
pub const UNWRITTEN: u16 = 0;
/// The tag of a leaf whose index was lost, so that only its copies can tell.
pub const UNSURE: u16 = u16::MAX;
/// A copy is read so often, this far apart, before the sums that only it has count as lost.
const TRIES: usize = 3;
const PAUSE_MS: u64 = 20;
/// So many leaves are read at a stream's second miss, and a whole run at the later ones.
const FIRST_AHEAD: u64 = 16;
/// Stands beside a leaf that a stream is expected to ask for, if that has read ahead before.
const IS_LONG: u64 = 1 << 63;
/// The rank of a sector that no other copy can beat.
const CURRENT: u64 = u64::MAX;

/// The rank of the best copy so far of each sector, or 0.
type Ranks = [u64; BLOCK_SECTORS];

/// A leaf that is being read beside the data that it has the sums of.
pub struct Early {
    key: Key,
    tag: u16,
    disk: DiskId,
    /// The member with the data.
    reader: DiskId,
}

/// What has come of reading a block.
#[derive(Clone, Copy, Default)]
struct Loaded {
    /// Whether a copy is damaged or outdated.
    needs_repair: bool,
    /// Whether a copy that could not be read may have more.
    is_partial: bool,
}

pub fn tag_in(sectors: &[SumSector], at: usize) -> u16 {
    let word = sectors.get(at / 2 / SECTOR_SUMS).and_then(|words| words.get(at / 2 % SECTOR_SUMS));
    word.map_or(UNSURE, |word| (word >> (at % 2 * 16)) as u16)
}

pub fn set_tag(sectors: &mut [SumSector], at: usize, tag: u16) {
    let (sector, shift) = (sectors.get_mut(at / 2 / SECTOR_SUMS), at % 2 * 16);
    if let Some(word) = sector.and_then(|words| words.get_mut(at / 2 % SECTOR_SUMS)) {
        *word = *word & !(0xffff << shift) | u32::from(tag) << shift;
    }
}

/// How good a sector of this `version` is. A later one than the `tag` stems from a save that a crash
/// cut short, and serves as well. An earlier one has missed a write.
fn rank(version: u32, tag: u16) -> u64 {
    match (version as u16).wrapping_sub(tag) as i16 {
        _ if tag == UNSURE => u64::from(version) + 1,
        0 => CURRENT,
        1.. => u64::from(version) + 1,
        _ => 0,
    }
}

impl<H: Host> Sums<H> {
    /// Runs `action` on a leaf. The task must have no I/O under way.
    #[inline]
    pub(super) async fn with_leaf(&self, task: Task<'_, H>, key: Key, action: Action<'_>) {
        if self.leaves.peek(key, &mut *action).is_none() {
            apart!(self.bring_leaf(task, key, action));
        }
    }

    async fn bring_leaf(&self, task: Task<'_, H>, key: Key, action: Action<'_>) {
        let Some(set) = self.leaves.set_of(key) else { return };
        loop {
            match set.until(task.id, |set| set.look_up(key, action)).await {
                Lookup::Done => return,
                Lookup::Save => apart!(self.save_for_room(task)),
                Lookup::Load => break,
            }
        }
        let Loaded { needs_repair, is_partial } = apart!(self.load_leaf(task, key));
        // An array that has yet to be written leaves its absent members in step.
        let repairs = needs_repair && !self.read_only && self.is_dirty();
        set.update(&self.host, |set| {
            if let Some(block) = set.loading(key) {
                block.way.is_dirty = repairs;
                action(block);
            }
            set.end_load(key, is_partial);
        });
        if repairs {
            self.note_unsaved();
        }
    }

    /// The same for an index. Those are never dirty.
    pub(super) async fn with_index(
        &self,
        task: Task<'_, H>,
        table: &SumTable,
        index: u64,
        action: Action<'_>,
    ) {
        let key = Key::new(table.side(), index);
        let Some(set) = self.indexes.set_of(key) else { return };
        if set.until(task.id, |set| set.look_up(key, action)).await == Lookup::Done {
            return;
        }
        let block = SumBlock::Index(index);
        let (ranks, unread) = self.read_copies(task, table, block, UNSURE).await;
        let is_whole = unread == 0 && self.holders(table, block).count() == table.copies.into();
        set.update(&self.host, |set| {
            if let Some(block) = set.loading(key) {
                // With every copy at hand, a sector that has none was never written.
                let lost = block.sectors.iter_mut().zip(ranks).filter(|&(_, rank)| rank == 0);
                lost.filter(|_| !is_whole).for_each(|(words, _)| words.fill(u32::MAX));
                action(block);
            }
            set.end_load(key, false);
        });
    }

    async fn load_leaf(&self, task: Task<'_, H>, key: Key) -> Loaded {
        let Some(table) = self.table(key) else { return Loaded::default() };
        let ((index, at), block) = (table.tag_of(key.number()), SumBlock::Leaf(key.number()));
        let mut tag = UNSURE;
        self.with_index(task, &table, index, &mut |index| tag = tag_in(index.sectors, at)).await;
        if tag == UNWRITTEN || tag != UNSURE && self.read_first_copy(task, &table, key, tag).await {
            return Loaded::default();
        }
        let mut tries = 1;
        let (ranks, unread) = loop {
            let (ranks, unread) = self.read_copies(task, &table, block, tag).await;
            if unread == 0 || !ranks.contains(&0) || tries == TRIES || self.cached.has_failed() {
                break (ranks, unread);
            }
            tries += 1;
            task.sleep(PAUSE_MS).await;
        };
        let is_short = ranks.contains(&0);
        if is_short && tag != UNSURE {
            let (_, member_page) = table.covered_by(key.number() * BLOCK_SECTORS as u64);
            self.detail(format_args!(
                "the checksums from member page {member_page} on are damaged"
            ));
            // The next version must be past the one that was lost.
            self.with_loading(block, key.side(), |block| block.way.version = tag.into());
        }
        let is_partial = is_short && unread > 0;
        Loaded { needs_repair: tag != UNSURE && !is_partial, is_partial }
    }

    /// Reads one copy, and for a stream also the leaves after it. Tells whether it is current.
    async fn read_first_copy(
        &self,
        task: Task<'_, H>,
        table: &SumTable,
        key: Key,
        tag: u16,
    ) -> bool {
        let (leaf, block) = (key.number(), SumBlock::Leaf(key.number()));
        let shunned = self.cached.shunned_disks();
        let first = self.holders(table, block).min_by_key(|&(disk, _)| shunned.has(disk));
        let Some((disk, at)) = first else { return false };
        let wanted = self.predict(leaf, table.run_from(leaf));
        let mut ahead = self.ahead.with(|pages| (wanted > 1).then(|| core::mem::take(pages)));
        ahead.take_if(|pages| pages.is_empty());
        let room = ahead.as_deref().unwrap_or(task.scratch());
        let later = (1..wanted.min(room.len() as u64)).map(|at| key.plus(at));
        let later = later.take_while(|&next| self.claim(next)).count();
        self.expect_stream(leaf + 1 + later as u64, wanted > 1);
        let pages = crate::pages::first(room, 1 + later);
        task.start(disk, IoKind::Read, at, pages);
        let is_read = task.wait_io().await.is_empty();
        let page = |number: usize| pages.get(number).copied().filter(|_| is_read);
        for (number, next) in (1..=later).map(|number| (number, key.plus(number as u64))) {
            let is_good =
                |tag| tag == UNWRITTEN || self.take_current(table, next, page(number), tag);
            self.end_claim(next, self.known_tag(table, next).is_some_and(is_good));
        }
        let is_current = self.take_current(table, key, page(0), tag);
        if let Some(mut pages) = ahead {
            self.ahead.with(|place| core::mem::swap(place, &mut pages));
        }
        is_current
    }

    /// Starts to read the first leaf that `io_list` needs, beside the task's other I/O, if that
    /// takes no wait. [`end_early`](Self::end_early) must follow once the I/O has ended.
    #[inline]
    pub fn begin_early(&self, task: Task<'_, H>, io_list: &IoList) -> Option<Early> {
        let (role, member_page, _) = io_list.iter().next().filter(|_| self.has_sums())?;
        let key = self.locate(role, member_page)?.leaf;
        self.leaves.peek(key, |_| ()).is_none().then(|| self.start_early(task, key, role))?
    }

    #[inline(never)]
    fn start_early(&self, task: Task<'_, H>, key: Key, role: Role) -> Option<Early> {
        let (table, leaf) = (self.table(key)?, key.number());
        let tag = self.known_tag(&table, key).filter(|tag| ![UNWRITTEN, UNSURE].contains(tag))?;
        let reader = self.members.with(|members| members.access().reader(role))?;
        // The table is far from the data, so the head with the least to do there goes for it.
        let load = |disk: DiskId| {
            self.cold_reads.get(disk.index()).map_or(0, Word::get) + u64::from(disk == reader)
        };
        let holders = self.holders(&table, SumBlock::Leaf(leaf));
        let shunned = self.cached.shunned_disks();
        let (disk, at) = holders.min_by_key(|&(disk, _)| (shunned.has(disk), load(disk)))?;
        (self.predict(leaf, table.run_from(leaf)) == 1 && self.claim(key)).then_some(())?;
        // A save may have come and gone before the claim.
        if self.known_tag(&table, key) != Some(tag) {
            self.end_claim(key, false);
            return None;
        }
        self.expect_stream(leaf + 1, false);
        task.start(disk, IoKind::Read, at, task.scratch());
        self.cold_reads.get(reader.index()).inspect(|count| _ = count.add(1));
        Some(Early { key, tag, disk, reader })
    }

    #[inline(never)]
    pub fn end_early(&self, task: Task<'_, H>, early: Early, failures: DiskSet) {
        let Early { key, tag, disk, reader } = early;
        self.cold_reads.get(reader.index()).inspect(|count| _ = count.add(u64::MAX));
        let page = task.scratch().first().copied().filter(|_| !failures.has(disk));
        let is_current =
            self.table(key).is_some_and(|table| self.take_current(&table, key, page, tag));
        self.end_claim(key, is_current);
    }

    fn known_tag(&self, table: &SumTable, leaf: Key) -> Option<u16> {
        let (index, at) = table.tag_of(leaf.number());
        self.indexes.peek(Key::new(leaf.side(), index), |index| tag_in(index.sectors, at))
    }

    fn claim(&self, leaf: Key) -> bool {
        self.leaves.set_of(leaf).is_some_and(|set| set.with(|set| set.claim(leaf)))
    }

    /// Gives a claimed leaf what is good in `page`, and tells whether that is all of it.
    fn take_current(&self, table: &SumTable, leaf: Key, page: Option<PageId>, tag: u16) -> bool {
        let mut ranks = Ranks::default();
        page.inspect(|&page| {
            self.merge(table, SumBlock::Leaf(leaf.number()), page, tag, &mut ranks)
        });
        ranks == [CURRENT; BLOCK_SECTORS]
    }

    /// A leaf that is not `kept` is loaded with more care when it is next needed.
    fn end_claim(&self, leaf: Key, kept: bool) {
        self.leaves
            .set_of(leaf)
            .inspect(|set| set.update(&self.host, |set| set.end_load(leaf, !kept)));
    }

    /// How many of the `run` of leaves from `leaf` on are worth reading now.
    fn predict(&self, leaf: u64, run: u64) -> u64 {
        let mut streams = self.streams.iter().map(|next| next.get());
        match streams.find(|next| (next & !IS_LONG).abs_diff(leaf) <= 1) {
            Some(next) if next & IS_LONG != 0 => run,
            Some(_) => run.min(FIRST_AHEAD),
            None => 1,
        }
    }

    fn expect_stream(&self, leaf: u64, is_long: bool) {
        let place = self.streams.get((leaf >> 12) as usize % self.streams.len());
        place.inspect(|next| next.set(if is_long { leaf | IS_LONG } else { leaf }));
    }

    /// Takes the best of each sector from all copies that members in use have. Also gives how many
    /// of those could not be read.
    async fn read_copies(
        &self,
        task: Task<'_, H>,
        table: &SumTable,
        block: SumBlock,
        tag: u16,
    ) -> (Ranks, usize) {
        let (mut ranks, mut unread) = (Ranks::default(), 0);
        let mut spare = self.ahead.with(core::mem::take);
        let pages = self.read_at_once(task, table, block, &spare).await;
        pages
            .into_iter()
            .flatten()
            .for_each(|&page| self.merge(table, block, page, tag, &mut ranks));
        let is_read = pages.is_some();
        if !spare.is_empty() {
            self.ahead.with(|place| core::mem::swap(place, &mut spare));
        }
        if is_read {
            return (ranks, 0);
        }
        for (disk, at) in self.holders(table, block) {
            if task.read(disk, at, task.scratch()).await {
                task.scratch()
                    .iter()
                    .for_each(|&page| self.merge(table, block, page, tag, &mut ranks));
                continue;
            }
            unread += 1;
            if !self.probe_alive(task, disk).await {
                self.evict(Set::of(disk), "stopped answering");
            }
        }
        (ranks, unread)
    }

    /// Reads all copies of `block` side by side, if `room` suffices, and gives them unless one fails.
    async fn read_at_once<'a>(
        &self,
        task: Task<'_, H>,
        table: &SumTable,
        block: SumBlock,
        room: &'a [PageId],
    ) -> Option<&'a [PageId]> {
        let places = self.holders(table, block).zip(room.get(..table.copies.into())?.chunks(1));
        let mut count = 0;
        for ((disk, at), page) in places {
            task.start(disk, IoKind::Read, at, page);
            count += 1;
        }
        let failures = task.wait_io().await;
        room.get(..count).filter(|_| failures.is_empty())
    }

    /// The active members that have a copy of `block`, and where.
    pub(super) fn holders<'a>(
        &'a self,
        table: &'a SumTable,
        block: SumBlock,
    ) -> impl Iterator<Item = (DiskId, u64)> + 'a {
        table.places(block).filter_map(|(role, member_page)| {
            let disk =
                self.members.with(|members| members.access().reader(Role::from_stored(role)));
            Some((disk?, self.frame.data_page() + member_page))
        })
    }

    /// Takes the sectors of `page` that rank above those that the loading `block` has.
    #[inline(never)]
    fn merge(&self, table: &SumTable, block: SumBlock, page: PageId, tag: u16, ranks: &mut Ranks) {
        let mut bytes = [0; SECTOR_BYTES];
        for (number, best) in ranks.iter_mut().enumerate() {
            self.host.load(page, number * SECTOR_BYTES, &mut bytes);
            let Some(version) = table.unseal(block, number, &bytes) else { continue };
            if rank(version, tag) > *best {
                *best = rank(version, tag);
                self.with_loading(block, table.side(), |mut block| {
                    block.way.version = block.way.version.max(version);
                    block.decode(number, &bytes);
                });
            }
        }
    }

    fn with_loading(&self, block: SumBlock, side: u8, action: impl FnOnce(Block<'_>)) {
        let (cache, key) = self.cache_of(block, side);
        cache.set_of(key).and_then(|set| set.with(|set| set.loading(key).map(action)));
    }
}
