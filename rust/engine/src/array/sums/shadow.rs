// SPDX-License-Identifier: GPL-2.0
//! Owns the *shadow*: a place on one member that blocks of the table pass through while no parity is
//! left. A power cut may garble every copy that is being written, and nothing could then vouch for
//! the pages that have lost their sums.
//!
//! Its first page names the blocks that follow. That needs no seal, as each block has its own.

use super::Sums;
use crate::format::{SumBlock, SumTable, SHADOW_BLOCKS};
use crate::host::{Host, IoKind, PageId};
use crate::pages::{self, METADATA_PAGES};
use crate::sync::Task;

const IS_INDEX: u64 = 1 << 62;

fn encode(side: u8, block: SumBlock) -> u64 {
    u64::from(side) << 63
        | match block {
            SumBlock::Leaf(number) => number,
            SumBlock::Index(number) => IS_INDEX | number,
        }
}

fn decode(word: u64) -> (u8, SumBlock) {
    let kind = if word & IS_INDEX == 0 { SumBlock::Leaf } else { SumBlock::Index };
    ((word >> 63) as u8, kind(word & (IS_INDEX - 1)))
}

impl<H: Host> Sums<H> {
    pub(super) fn needs_shadow(&self) -> bool {
        self.cached.is_degraded() && self.members.with(|members| members.margin()) == Some(0)
    }

    /// Makes `pages`, which hold `blocks` of these sides, durable in the shadow. They must be durable
    /// in their places before it is used again.
    pub(super) async fn write_shadow(
        &self,
        task: Task<'_, H>,
        blocks: impl Iterator<Item = (u8, SumBlock)>,
        pages: &[PageId],
    ) {
        let disks = self.members.with(|members| members.disks_of(members.active_seats()));
        let Some(disk) = disks.first().filter(|_| !self.cached.has_failed()) else { return };
        let mut names = [[0; 8]; SHADOW_BLOCKS];
        for (name, (side, block)) in names.iter_mut().zip(blocks) {
            *name = encode(side, block).to_le_bytes();
        }
        for &page in task.scratch() {
            self.host.xor(&[page, 0]);
            self.host.store(page, 0, names.as_flattened());
        }
        let at = self.frame.shadow_page();
        task.start(disk, IoKind::WriteDurable, at, task.scratch());
        task.start(disk, IoKind::WriteDurable, at + 1, pages::first(pages, SHADOW_BLOCKS));
        self.evict(task.wait_io().await, "failed a write");
    }

    /// After a crash, puts what the shadows hold over the copies that are damaged. An outdated block
    /// does no harm there, since its tag gives it away.
    pub async fn restore_from_shadows(&self, task: Task<'_, H>) {
        let Some((&names, buffers)) =
            pages::first(&METADATA_PAGES, 1 + SHADOW_BLOCKS).split_first()
        else {
            return;
        };
        for disk in self.writable_disks().iter() {
            if !task
                .read(
                    disk,
                    self.frame.shadow_page(),
                    pages::first(&METADATA_PAGES, 1 + SHADOW_BLOCKS),
                )
                .await
            {
                continue;
            }
            for (number, &page) in buffers.iter().enumerate() {
                let mut name = [0; 8];
                self.host.load(names, 8 * number, &mut name);
                let (side, block) = decode(u64::from_le_bytes(name));
                let table = self.table_on(side).filter(|table| self.is_in_use(table, block));
                if let Some(table) = table.filter(|table| self.tag_of(table, block, page).is_some())
                {
                    self.restore(task, &table, block, page).await;
                }
            }
        }
    }

    /// Whether `block` has its place. During a move, the other table may have taken that.
    fn is_in_use(&self, table: &SumTable, block: SumBlock) -> bool {
        let Some((checksums, chunk)) = self.checksums().zip(table.chunk_of(block)) else {
            return false;
        };
        checksums.moved_chunks().contains(&chunk) != (*table == checksums.table)
    }

    async fn restore(&self, task: Task<'_, H>, table: &SumTable, block: SumBlock, page: PageId) {
        for (disk, at) in self.holders(table, block) {
            let is_whole = task.read(disk, at, task.scratch()).await
                && task.scratch().iter().all(|&copy| self.tag_of(table, block, copy).is_some());
            if !is_whole {
                task.start(disk, IoKind::WriteDurable, at, &[page]);
                self.evict(task.wait_io().await, "failed a write");
            }
        }
    }
}
