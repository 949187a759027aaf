// SPDX-License-Identifier: GPL-2.0
//! Checks every copy of the table, which reads do not: they stop at the first that is current.

use super::cache::{Block, Key};
use super::load::{tag_in, UNSURE, UNWRITTEN};
use super::Sums;
use crate::bits::{bit, ones};
use crate::format::{SumBlock, SumTable, BLOCK_SECTORS};
use crate::host::{DiskId, Host, IoKind, PageId, SECTOR_BYTES};
use crate::pages;
use crate::sync::Task;
use core::ops::Range;
use core::slice::ChunksExact;

const COPIES_AT_ONCE: usize = 8;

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
        let (mut read_pages, mut last_index) = (0, None);
        while !leaves.is_empty() {
            let (count, damaged) =
                apart!(self.check_leaves(task, &table, leaves.start, &mut last_index));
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
    /// unless none was ever written. Their index is checked too, unless it was the `last_index` to be.
    async fn check_leaves(
        &self,
        task: Task<'_, H>,
        table: &SumTable,
        first: u64,
        last_index: &mut Option<u64>,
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
        let share = (saver.pages().len() / usize::from(table.copies)).max(1);
        for start in (0..pages.len()).step_by(share) {
            let block = |number: usize| SumBlock::Leaf(first + number as u64);
            let mut judge = |copy: &[PageId], is_read: bool| {
                for ((number, &tag), &page) in tags.iter().enumerate().skip(start).zip(copy) {
                    let found = self.tag_of(table, block(number), page);
                    let is_sound = match tag {
                        UNWRITTEN => true,
                        UNSURE => !is_read || found.is_none(),
                        tag => is_read && found == Some(tag),
                    };
                    damaged |= if is_sound { 0 } else { bit(number) };
                }
            };
            let buffers = saver.pages().chunks_exact(share.min(pages.len() - start));
            self.visit_copies(task, self.holders(table, block(start)), buffers, &mut judge).await;
        }
        // An index is written with any of its leaves.
        if version != 0 && last_index.replace(index) != Some(index) {
            let block = SumBlock::Index(index);
            let mut judge = |copy: &[PageId], is_read: bool| {
                let found = copy.first().and_then(|&page| self.tag_of(table, block, page));
                damaged |= if is_read && found == Some(version as u16) { 0 } else { bit(written) };
            };
            let buffers = saver.pages().chunks_exact(1);
            self.visit_copies(task, self.holders(table, block), buffers, &mut judge).await;
        }
        (count, Some(damaged))
    }

    /// Shows `judge` the copy at each of `places`, and whether it could be read. As many as there are
    /// `buffers` are read at once, so that their members seek together.
    async fn visit_copies(
        &self,
        task: Task<'_, H>,
        mut places: impl Iterator<Item = (DiskId, u64)>,
        buffers: ChunksExact<'_, PageId>,
        judge: &mut (dyn FnMut(&[PageId], bool) + Send),
    ) {
        loop {
            let mut disks = [None; COPIES_AT_ONCE];
            for ((used, buffer), (disk, at)) in
                disks.iter_mut().zip(buffers.clone()).zip(&mut places)
            {
                task.start(disk, IoKind::Read, at, buffer);
                *used = Some(disk);
            }
            if disks == [None; COPIES_AT_ONCE] {
                return;
            }
            let failures = task.wait_io().await;
            for (&disk, buffer) in disks.iter().flatten().zip(buffers.clone()) {
                judge(buffer, !failures.has(disk));
            }
        }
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
