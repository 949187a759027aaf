// SPDX-License-Identifier: GPL-2.0
//! Where the checksums lie: a table after the last slot, cut into chunks that each cover the same
//! member pages of every role.
//!
//! A sealed sector has the sums of [`SECTOR_SUMS`] pages of one role, and eight sectors make a
//! *leaf*. Roles take turns, so the sums of a stripe lie together. An *index* has a tag of each
//! leaf's version, by which one copy of a leaf can be known to be current.

use crate::error::Result;
use crate::host::SECTOR_BYTES;
use crate::role::Role;
use crate::wire::{absurd, Reader, Writer};
use core::ops::Range;
use ecraid_base::xxh64;

/// The words of a sector that hold sums or tags. Its version follows, and then its seal.
pub(crate) const SECTOR_SUMS: usize = 126;
/// The sectors of a leaf or an index.
pub(crate) const BLOCK_SECTORS: usize = 8;
/// The leaves that one index has tags for.
pub(crate) const INDEX_LEAVES: u64 = (2 * SECTOR_SUMS * BLOCK_SECTORS) as u64;
/// The most leaves that follow each other on a member. With eight roles, a chunk fills one index.
pub(crate) const MAX_RUN_LEAVES: usize = 252;
/// The most blocks that pass through the shadow together.
pub(crate) const SHADOW_BLOCKS: usize = 16;
/// The member pages that a chunk covers for each leaf of a run.
const LEAF_SUMS: u64 = (SECTOR_SUMS * BLOCK_SECTORS) as u64;
/// Small tables have so many chunks, since moving one needs room for one more.
const FEW_CHUNKS: u64 = 4;
/// Keeps all products of a table's numbers far from overflow.
const MAX_FIRST_PAGE: u64 = 1 << 48;

/// The content of a sector.
pub(crate) type SumSector = [u32; SECTOR_SUMS];

/// A page of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SumBlock {
    Leaf(u64),
    Index(u64),
}

/// One arrangement of the checksums.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SumTable {
    /// Seeds the seals. Its lowest bit, the *side*, differs between the two tables of a move.
    pub key: u64,
    /// Its first member page.
    pub first_page: u64,
    /// The roles whose pages it covers, and whose members hold it.
    pub roles: u64,
    pub copies: u8,
    /// How many leaves follow each other on one member.
    pub run_leaves: u8,
    pub chunks: u32,
}

#[allow(clippy::arithmetic_side_effects, reason = "`decode` and `new` bound every field")]
impl SumTable {
    /// A table for `roles` that starts at `slots_end`, and covers all before it.
    pub fn new(key: u64, slots_end: u64, roles: u64, tolerance: usize) -> Self {
        let run = slots_end.div_ceil(LEAF_SUMS * FEW_CHUNKS).clamp(1, MAX_RUN_LEAVES as u64);
        Self { key, first_page: slots_end, roles, copies: 1, run_leaves: run as u8, chunks: 1 }
            .changed(slots_end, roles, tolerance)
    }

    /// This table for other roles or more slots, at the same place.
    pub fn changed(&self, slots_end: u64, roles: u64, tolerance: usize) -> Self {
        let chunks = u32::try_from(slots_end.div_ceil(self.chunk_span())).unwrap_or(u32::MAX);
        let copies = (tolerance + 1).min(roles.count_ones() as usize) as u8;
        Self { roles, copies, chunks: chunks.max(self.chunks), ..*self }
    }

    /// The table to move to, within the member pages of `room`, which begin where the slots end.
    /// Each of its chunks overwrites only chunks of this one that have moved before.
    pub fn successor(
        &self,
        random: u64,
        room: &Range<u64>,
        roles: u64,
        tolerance: usize,
    ) -> Option<Self> {
        let key = random << 1 | !self.key & 1;
        let next = Self { key, ..self.changed(room.start, roles, tolerance) };
        let (chunks, old, new) = (u64::from(self.chunks), self.chunk_pages(), next.chunk_pages());
        let below = new.max((chunks * new).saturating_sub((chunks - 1) * old));
        let below = self.first_page.checked_sub(below);
        let above = self.first_page + old.max((chunks * old).saturating_sub((chunks - 1) * new));
        (room.start + next.reserved_pages() <= room.end).then_some(())?;
        let places = below.into_iter().chain([above.max(room.start)]);
        let mut places = places.map(|first_page| Self { first_page, ..next });
        places.find(|next| next.first_page >= room.start && next.end_page() <= room.end)
    }

    /// Whether it is for just `roles`, and outlives the loss of `tolerance` members.
    pub fn serves(&self, roles: u64, tolerance: usize) -> bool {
        self.roles == roles && self.copies >= self.changed(0, roles, tolerance).copies
    }

    pub fn side(&self) -> u8 {
        (self.key & 1) as u8
    }

    /// The member pages of the slots that one chunk covers.
    pub fn chunk_span(&self) -> u64 {
        LEAF_SUMS * u64::from(self.run_leaves)
    }

    /// The member page before which all have a sum.
    pub fn covered_pages(&self) -> u64 {
        self.chunk_span() * u64::from(self.chunks)
    }

    pub fn end_page(&self) -> u64 {
        self.first_page + u64::from(self.chunks) * self.chunk_pages()
    }

    /// The pages that it needs on each member, with those that let it move.
    pub fn reserved_pages(&self) -> u64 {
        (u64::from(self.chunks) + 1) * self.chunk_pages()
    }

    /// The leaves of `chunk`.
    pub fn leaves(&self, chunk: u32) -> Range<u64> {
        u64::from(chunk) * self.chunk_leaves()..(u64::from(chunk) + 1) * self.chunk_leaves()
    }

    /// The leaves that the sums of so many `pages` of each of `roles` fill.
    pub fn leaves_for(pages: u64, roles: u64) -> u64 {
        (pages * u64::from(roles.count_ones())).div_ceil(LEAF_SUMS)
    }

    /// The chunk of `block`, if the table has that.
    pub fn chunk_of(&self, block: SumBlock) -> Option<u32> {
        let chunk = match block {
            SumBlock::Leaf(leaf) => leaf / self.chunk_leaves(),
            SumBlock::Index(index) => index / self.chunk_indexes(),
        };
        u32::try_from(chunk).ok().filter(|&chunk| chunk < self.chunks)
    }

    /// The number of the sector with the sum of `member_page` of `role`, in a table for `roles`.
    #[inline]
    pub fn sector_of(roles: u64, role: Role, member_page: u64) -> Option<u64> {
        let bit = 1u64.checked_shl(role.into()).filter(|bit| roles & bit != 0)?;
        let rank = u64::from((roles & (bit - 1)).count_ones());
        Some(member_page / SECTOR_SUMS as u64 * u64::from(roles.count_ones()) + rank)
    }

    /// The role and the first member page that `sector` has sums for.
    pub fn covered_by(&self, sector: u64) -> (Role, u64) {
        (self.role(sector), sector / self.width() * SECTOR_SUMS as u64)
    }

    /// The index with the tag of `leaf`, and which of its tags that is.
    pub fn tag_of(&self, leaf: u64) -> (u64, usize) {
        let (chunk, within) = (leaf / self.chunk_leaves(), leaf % self.chunk_leaves());
        (chunk * self.chunk_indexes() + within / INDEX_LEAVES, (within % INDEX_LEAVES) as usize)
    }

    /// How many leaves from `leaf` on follow each other on their members and share an index.
    pub fn run_from(&self, leaf: u64) -> u64 {
        let run = u64::from(self.run_leaves);
        (run - leaf % run).min(INDEX_LEAVES - self.tag_of(leaf).1 as u64)
    }

    /// The role that holds each copy of `block`, and the member page there.
    pub fn places(&self, block: SumBlock) -> impl Iterator<Item = (Role, u64)> + Clone + '_ {
        let (copies, run) = (u64::from(self.copies), u64::from(self.run_leaves));
        (0..copies).map(move |copy| {
            let (chunk, holder, within) = match block {
                SumBlock::Leaf(leaf) => {
                    let within = self.index_pages() + copy * run + leaf % run;
                    (leaf / self.chunk_leaves(), leaf / run + copy, within)
                }
                SumBlock::Index(index) => {
                    let chunk = index / self.chunk_indexes();
                    let turn = index % self.chunk_indexes() * copies + copy;
                    (chunk, chunk + turn, turn / self.width())
                }
            };
            (self.role(holder), self.first_page + chunk * self.chunk_pages() + within)
        })
    }

    /// Makes `bytes`, which hold a [`SumSector`], sector `number` of `block` in this `version`.
    pub fn seal(
        &self,
        block: SumBlock,
        number: usize,
        version: u32,
        bytes: &mut [u8; SECTOR_BYTES],
    ) {
        let (content, seal) = bytes.split_at_mut(SECTOR_BYTES - 4);
        Writer::new(content.split_at_mut(4 * SECTOR_SUMS).1).u32(version);
        seal.copy_from_slice(&self.hash(block, number, content));
    }

    /// The version of `bytes`, if they are sector `number` of `block` of this table.
    pub fn unseal(
        &self,
        block: SumBlock,
        number: usize,
        bytes: &[u8; SECTOR_BYTES],
    ) -> Option<u32> {
        let (content, seal) = bytes.split_at(SECTOR_BYTES - 4);
        (seal == self.hash(block, number, content))
            .then_some(u32::from_le_bytes(*content.last_chunk()?))
    }

    fn hash(&self, block: SumBlock, number: usize, content: &[u8]) -> [u8; 4] {
        let page = match block {
            SumBlock::Leaf(leaf) => leaf << 1,
            SumBlock::Index(index) => index << 1 | 1,
        };
        (xxh64(content, self.key.wrapping_add(page << 3 | number as u64)) as u32).to_le_bytes()
    }

    fn width(&self) -> u64 {
        self.roles.count_ones().into()
    }

    /// The roles in turn, round and round.
    fn role(&self, turn: u64) -> Role {
        crate::bits::ones(self.roles).nth((turn % self.width()) as usize).unwrap_or(0) as Role
    }

    fn chunk_leaves(&self) -> u64 {
        u64::from(self.run_leaves) * self.width()
    }

    fn chunk_indexes(&self) -> u64 {
        self.chunk_leaves().div_ceil(INDEX_LEAVES)
    }

    /// The pages of a chunk on each member that are kept for copies of its indexes.
    fn index_pages(&self) -> u64 {
        (self.chunk_indexes() * u64::from(self.copies)).div_ceil(self.width())
    }

    fn chunk_pages(&self) -> u64 {
        self.index_pages() + u64::from(self.copies) * u64::from(self.run_leaves)
    }

    fn encode(&self, out: &mut Writer<'_>) {
        [self.key, self.first_page, self.roles].into_iter().for_each(|field| out.u64(field));
        out.bytes(&[self.copies, self.run_leaves]);
        out.u32(self.chunks);
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self> {
        let table = Self {
            key: input.u64()?,
            first_page: input.u64()?,
            roles: input.u64()?,
            copies: input.u8()?,
            run_leaves: input.u8()?,
            chunks: input.u32()?,
        };
        let is_sound = (1..=table.width()).contains(&table.copies.into())
            && (1..=MAX_RUN_LEAVES).contains(&table.run_leaves.into())
            && table.chunks > 0
            && table.first_page < MAX_FIRST_PAGE;
        is_sound.then_some(table).ok_or_else(|| absurd("table of checksums"))
    }
}

/// What the roster says of the checksums.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Checksums {
    pub table: SumTable,
    /// The table that they are moving to, and how many chunks are there.
    pub moving: Option<(SumTable, u32)>,
    /// Whether sums may be missing or outdated, until a scrub has passed their stripes.
    pub is_adding: bool,
    /// Whether the scrub under way is that one.
    pub is_covered: bool,
}

impl Checksums {
    pub fn new(table: SumTable, is_adding: bool) -> Self {
        Self { table, moving: None, is_adding, is_covered: false }
    }

    pub fn tables(&self) -> impl Iterator<Item = SumTable> + Clone {
        core::iter::once(self.table).chain(self.moving.map(|(next, _)| next))
    }

    /// The chunks that have moved. A move to later pages starts with the last chunk.
    pub fn moved_chunks(&self) -> Range<u32> {
        match self.moving {
            Some((next, moved)) if next.first_page > self.table.first_page => {
                self.table.chunks.saturating_sub(moved)..self.table.chunks
            }
            Some((_, moved)) => 0..moved,
            None => 0..0,
        }
    }

    /// The member page at which the tables end.
    pub fn end_page(&self) -> u64 {
        self.tables().map(|table| table.end_page()).max().unwrap_or(0)
    }

    /// The same with the room for a later move, if the slots end at `slots_end`.
    pub fn reserved_end_page(&self, slots_end: u64) -> u64 {
        let ends = self.tables().map(|table| slots_end.saturating_add(table.reserved_pages()));
        ends.fold(self.end_page(), u64::max)
    }

    /// Whether each slot before `slots_end` has sums, and none lies under a table.
    pub fn suits(&self, slots_end: u64) -> bool {
        self.tables().all(|table| table.first_page.min(table.covered_pages()) >= slots_end)
    }

    pub(super) fn encode(&self, out: &mut Writer<'_>) {
        let flags = [self.is_adding, self.is_covered, self.moving.is_some()];
        out.u8(flags.into_iter().rev().fold(0, |byte, flag| byte << 1 | u8::from(flag)));
        self.table.encode(out);
        if let Some((next, moved)) = self.moving {
            next.encode(out);
            out.u32(moved);
        }
    }

    pub(super) fn decode(input: &mut Reader<'_>) -> Result<Self> {
        let flags = input.u8()?;
        let [is_adding, is_covered, is_moving] = core::array::from_fn(|at| flags >> at & 1 != 0);
        let table = SumTable::decode(input)?;
        let moving = match is_moving {
            true => Some((SumTable::decode(input)?, input.u32()?)),
            false => None,
        };
        let is_sound = moving.is_none_or(|(next, moved)| {
            next.side() != table.side()
                && next.run_leaves == table.run_leaves
                && (moved..=next.chunks).contains(&table.chunks)
        });
        let checksums = Self { table, moving, is_adding, is_covered };
        is_sound.then_some(checksums).ok_or_else(|| absurd("table of checksums"))
    }
}

#[cfg(test)]
mod tests;
