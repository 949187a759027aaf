// SPDX-License-Identifier: GPL-2.0
//! Checks every copy of the table, which reads do not: they stop at the first that is current.

use super::cache::{Block, Key};
use super::load::{tag_in, UNSURE, UNWRITTEN};
use super::Sums;
use crate::bits::{bit, ones};
use crate::format::{SumBlock, SumTable, BLOCK_SECTORS};
use crate::host::{Host, PageId, SECTOR_BYTES};
use crate::pages;
use crate::sync::Task;
use core::ops::Range;

impl<H: Host> Sums<H> {
    /// Checks the share of the table that `steps` are of `length`, and has the blocks written again
    /// of which a copy is damaged or outdated. Gives about how many pages it has read.
    pub async fn scrub_sums(&self, task: Task<'_, H>, steps: Range<u32>, length: u32) -> u64 {
        let Some(table) = self.checksums().map(|checksums| checksums.table) else { return 0 };
        let chunk = |step: u32| {
            (u64::from(step) * u64::from(table.chunks)).div_ceil(length.max(1).into()) as u32
        };
        let mut leaves =
            table.leaves(chunk(steps.start)).start..table.leaves(chunk(steps.end)).start;
        let mut read_pages = 0;
        while !leaves.is_empty() {
            let (count, damaged) = apart!(self.check_leaves(task, &table, leaves.start));
            read_pages += damaged.map_or(0, |_| (count + 1) * u64::from(table.copies));
            for leaf in ones(damaged.unwrap_or(0))
                .map(|at| Key::new(table.side(), leaves.start + at as u64))
            {
                self.rewrite_leaf(task, leaf).await;
            }
            leaves.start += count;
        }
        read_pages
    }

    /// Checks some leaves from `first` on. Gives how many, and those to write again, one bit each,
    /// unless none was ever written.
    async fn check_leaves(
        &self,
        task: Task<'_, H>,
        table: &SumTable,
        first: u64,
    ) -> (u64, Option<u64>) {
        // No save changes the members meanwhile.
        let saver = self.saver.lock(task).await;
        let pages = pages::first(saver.pages(), table.run_from(first).min(64) as usize);
        let ((index, at), mut tags, mut version) = (table.tag_of(first), [UNWRITTEN; 64], 0);
        let mut copy = |index: Block<'_>| {
            (at..)
                .zip(&mut tags)
                .take(pages.len())
                .for_each(|(at, tag)| *tag = tag_in(index.sectors, at));
            version = index.way.version;
        };
        self.with_index(task, table, index, &mut copy).await;
        let (count, mut damaged) = (pages.len().max(1) as u64, 0);
        let Some(written) = tags.iter().position(|&tag| tag != UNWRITTEN) else {
            return (count, None);
        };
        for (disk, place) in self.holders(table, SumBlock::Leaf(first)) {
            let is_read = task.read(disk, place, pages).await;
            for ((number, &page), &tag) in (0u8..).zip(pages).zip(&tags) {
                let found = self.tag_of(table, SumBlock::Leaf(first + u64::from(number)), page);
                let is_sound = match tag {
                    UNWRITTEN => true,
                    UNSURE => !is_read || found.is_none(),
                    tag => is_read && found == Some(tag),
                };
                damaged |= if is_sound { 0 } else { bit(number) };
            }
        }
        // An index is written with any of its leaves.
        for (disk, place) in self.holders(table, SumBlock::Index(index)).filter(|_| version != 0) {
            let is_read = task.read(disk, place, task.scratch()).await;
            let found = task
                .scratch()
                .first()
                .and_then(|&page| self.tag_of(table, SumBlock::Index(index), page));
            damaged |= if is_read && found == Some(version as u16) { 0 } else { bit(written) };
        }
        (count, Some(damaged))
    }

    /// The tag of `page`, if all of it is one version of `block`.
    #[inline(never)]
    pub(super) fn tag_of(&self, table: &SumTable, block: SumBlock, page: PageId) -> Option<u16> {
        let mut bytes = [0; SECTOR_BYTES];
        let mut versions = (0..BLOCK_SECTORS).map(|number| {
            self.host.load(page, number * SECTOR_BYTES, &mut bytes);
            table.unseal(block, number, &bytes)
        });
        let first = versions.next().flatten()?;
        versions.all(|version| version == Some(first)).then_some(first as u16)
    }
}
