// SPDX-License-Identifier: GPL-2.0
//! The checksum of every page of the slots, kept by its place. Nothing here knows of layouts.
//!
//! A write changes its sums in the cache, and the next flush of the members saves them. So the
//! members' table may be ahead of their data or behind it after a crash, but only where the journal,
//! the intent map or a missing written bit says so.

mod cache;
mod load;
pub mod pages;
pub mod save;
mod scrub;
mod shadow;

use crate::array::state::State;
use crate::error::Result;
use crate::format::{
    Checksums, SumBlock, SumTable, BLOCK_SECTORS, INDEX_LEAVES, MAX_RUN_LEAVES, SECTOR_SUMS,
};
use crate::host::{DiskId, Host, PageId, MAX_DISKS, PAGE_BYTES};
use crate::ids::{Id, Role};
use crate::list::{self, List};
use crate::pages::{CHUNK_PAGES, ZERO};
use crate::sync::{Mutex, Task};
use cache::{Cache, Key};
use ecraid_base::{Lock, Word};
use save::Saver;

/// The most leaves in memory: 16 MiB, with the sums of 16 GiB.
const MAX_LEAVES: u64 = 4096;
/// The most indexes: 32 MiB, for 61 TiB. A read that lacks its index costs four times as much.
const MAX_INDEXES: u64 = 8192;

pub struct Sums<H: Host> {
    below: State<H>,
    leaves: Cache,
    indexes: Cache,
    /// By side.
    tables: Lock<[Option<SumTable>; 2]>,
    /// What the I/O path needs of them. These change only while no stripe is worked on.
    map: Map,
    /// The role that each device has last had.
    roles: List<Word>,
    /// How many reads of each device's data wait for their leaf.
    cold_reads: List<Word>,
    /// 1 if a leaf may have changed since the last save.
    has_unsaved: Word,
    /// 1 while the journal has writes whose sums the table may lack.
    is_recovering: Word,
    saver: Mutex<Saver>,
    /// Pages for reading leaves ahead, unless a task has them.
    ahead: Lock<List<PageId>>,
    /// Leaves that a stream is expected to ask for next.
    streams: [Word; 4],
}

stands_on!(Sums, State);

struct Map {
    /// The member page at which the sums end, or 0 if there are none.
    end: Word,
    side: Word,
    /// The member pages whose sums are on the other side.
    moved: [Word; 2],
    /// By side.
    roles: [Word; 2],
    zero_sum: Word,
}

/// Where in the cache the sum of a page is.
#[derive(Clone, Copy)]
struct Spot {
    leaf: Key,
    sector: usize,
    word: usize,
}

impl Spot {
    #[inline]
    fn new(side: u8, sector: u64, word: usize) -> Self {
        let leaf = Key::new(side, sector / BLOCK_SECTORS as u64);
        Self { leaf, sector: sector as usize % BLOCK_SECTORS, word }
    }
}

impl<H: Host> Sums<H> {
    pub fn new(below: State<H>) -> Result<Self> {
        let layouts = &below.view().layouts;
        // Twice the array's, so that it may grow.
        let sums = 2 * layouts.current.end_member_page() * u64::from(layouts.roles().count_ones());
        let needed = sums.div_ceil((SECTOR_SUMS * BLOCK_SECTORS) as u64).max(64);
        let allowed = below.memory_bytes.map_or(u64::MAX, |bytes| bytes / 16 / PAGE_BYTES as u64);
        let leaves = needed.min(allowed).min(MAX_LEAVES) as usize;
        let word = || Word::new(0);
        // A small table has more indexes than its leaves fill, and a move has two tables.
        let indexes = (needed / 256).min(256) + needed / 2 / INDEX_LEAVES * 5 / 4;
        Ok(Self {
            leaves: Cache::new(leaves)?,
            indexes: Cache::new(indexes.min(allowed / 2).min(MAX_INDEXES) as usize)?,
            tables: Lock::new([None; 2])?,
            map: Map {
                end: word(),
                side: word(),
                moved: [word(), word()],
                roles: [word(), word()],
                zero_sum: word(),
            },
            roles: list::collect((0..MAX_DISKS).map(|_| word()))?,
            cold_reads: list::collect((0..MAX_DISKS).map(|_| word()))?,
            has_unsaved: word(),
            is_recovering: word(),
            saver: Mutex::new(Saver::default())?,
            ahead: Lock::new(List::new())?,
            streams: core::array::from_fn(|_| word()),
            below,
        })
    }

    /// Allocates all that checksums need, unless that has been done.
    pub async fn provide_for_sums(&self, task: Task<'_, H>) -> Result<()> {
        let mut saver = self.saver.lock(task).await;
        if saver.is_provided() {
            return Ok(());
        }
        self.leaves.provide()?;
        self.indexes.provide()?;
        let blocks = self.leaves.blocks();
        let mut ahead =
            list::collect(self.pool.set_aside(&self.host, MAX_RUN_LEAVES.min(blocks / 4))?)?;
        self.ahead.with(|pages| core::mem::swap(pages, &mut ahead));
        *saver = Saver::new(blocks, self.pool.set_aside(&self.host, CHUNK_PAGES.min(blocks))?)?;
        Ok(())
    }

    /// Uses the tables that the roster has now. No stripe may be worked on meanwhile.
    pub async fn follow_checksums(&self, task: Task<'_, H>) {
        let _saver = self.saver.lock(task).await;
        let checksums = self.checksums();
        let mut tables = [None; 2];
        for table in checksums.iter().flat_map(Checksums::tables) {
            let side = usize::from(table.side());
            tables.get_mut(side).into_iter().for_each(|place| *place = Some(table));
            self.map.roles.get(side).inspect(|roles| roles.set(table.roles));
        }
        let before = self.tables.with(|known| core::mem::replace(known, tables));
        for (side, _) in (0..).zip(before.iter().zip(&tables)).filter(|(_, (old, new))| old != new)
        {
            self.leaves.forget_side(side);
            self.indexes.forget_side(side);
        }
        let Some(checksums) = checksums else { return self.map.end.set(0) };
        let (table, moved) = (checksums.table, checksums.moved_chunks());
        for (word, chunk) in self.map.moved.iter().zip([moved.start, moved.end]) {
            word.set(u64::from(chunk) * table.chunk_span());
        }
        self.map.zero_sum.set(self.host.checksum(ZERO).into());
        self.map.side.set(table.side().into());
        self.map.end.set(table.covered_pages());
    }

    pub fn checksums(&self) -> Option<Checksums> {
        self.members.with(|members| members.roster().checksums)
    }

    #[inline]
    pub fn has_sums(&self) -> bool {
        self.map.end.get() != 0
    }

    /// To be called before `disk` may serve a read for `role`.
    pub fn note_role(&self, disk: DiskId, role: Role) {
        self.roles.get(disk.index()).inspect(|word| word.set(role.stored().into()));
    }

    /// Whether the journal has writes whose sums the table may lack.
    pub fn sums_are_behind(&self) -> bool {
        self.is_recovering.get() != 0
    }

    pub fn set_sums_behind(&self, is_behind: bool) {
        self.is_recovering.set(is_behind.into());
    }

    /// `None` if the place has no sum, which is so for a new role until the table has moved.
    #[inline]
    fn locate(&self, role: Role, member_page: u64) -> Option<Spot> {
        let Map { end, side, moved: [from, to], roles, .. } = &self.map;
        (member_page < end.get()).then_some(())?;
        let side = side.get() as u8 ^ u8::from(member_page < to.get() && member_page >= from.get());
        let roles = roles.get(usize::from(side))?.get();
        let sector = SumTable::sector_of(roles, role.stored(), member_page)?;
        Some(Spot::new(side, sector, (member_page % SECTOR_SUMS as u64) as usize))
    }

    fn table(&self, key: Key) -> Option<SumTable> {
        self.table_on(key.side())
    }

    fn table_on(&self, side: u8) -> Option<SumTable> {
        self.tables.with(|tables| *tables.get(usize::from(side))?)
    }

    fn cache_of(&self, block: SumBlock, side: u8) -> (&Cache, Key) {
        match block {
            SumBlock::Leaf(number) => (&self.leaves, Key::new(side, number)),
            SumBlock::Index(number) => (&self.indexes, Key::new(side, number)),
        }
    }
}
