// SPDX-License-Identifier: GPL-2.0
//! Owns which data pages of a stripe a read or write *touches*, and how they are copied to and
//! from the operation's buffers. A position counts the stripe's data pages in the layout's order.

use super::context::StripeContext;
use crate::host::{Host, PageId, Transfer, PAGE_BYTES};
use core::ops::Range;

/// Which content of a page is meant.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    /// What the stripe holds.
    Old,
    /// What is being written.
    New,
}

impl StripeContext {
    pub fn untouch(&mut self) {
        self.touched.clear();
        self.whole.clear();
    }

    /// Touches the pages that hold `bytes` of the stripe's data, to read or to `overwrite` those.
    pub fn touch(&mut self, bytes: Range<usize>, overwrite: bool) {
        (bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES))
            .for_each(|position| self.touched.insert(position));
        if overwrite {
            (bytes.start.div_ceil(PAGE_BYTES)..bytes.end / PAGE_BYTES)
                .for_each(|position| self.whole.insert(position));
        }
    }

    /// The same for the pages at `positions`.
    pub fn touch_pages(&mut self, positions: Range<u32>, overwrite: bool) {
        self.touch(
            positions.start as usize * PAGE_BYTES..positions.end as usize * PAGE_BYTES,
            overwrite,
        );
    }

    /// Touches the page at `position`, to overwrite some of it or the `whole`.
    #[inline]
    pub fn touch_page(&mut self, position: u32, whole: bool) {
        self.touched.insert(position as usize);
        if whole {
            self.whole.insert(position as usize);
        }
    }

    /// Offers `memory`, which must stay as it is, as the new content at `position`. Gives the page to
    /// copy it to instead, if the operation covers that plane and does not borrow it.
    #[inline]
    pub fn offer_page(&mut self, position: u32, memory: PageId) -> Option<PageId> {
        let (cell, plane) = self.side.layout.cell(position)?;
        let (buffer, planes) = (self.code().cells() + usize::from(cell), &self.buffers.planes);
        let index = planes.contains(&plane).then(|| (plane - planes.start) as usize)?;
        self.buffers.offer(buffer, index, memory)
    }

    /// Takes the planes from `first` on that are touched alike, and sets `wanted` and `partial`.
    /// False if `first` is past the last.
    pub(super) fn select_touched(&mut self, first: u32) -> bool {
        let layout = &self.side.layout;
        let (data, planes) = (layout.code.data_cells(layout.order), layout.element_pages as usize);
        let (first, limit) = (first as usize, planes.min((first + self.most_planes()) as usize));
        if first >= planes {
            return false;
        }
        let state = |position| (self.touched.has(position), self.whole.has(position));
        let is_alike = |plane| {
            (0..data.len()).all(|at| state(at * planes + plane) == state(at * planes + first))
        };
        let end = (first + 1..limit).find(|&plane| !is_alike(plane)).unwrap_or(limit);
        self.buffers.planes = first as u32..end as u32;
        self.wanted.clear();
        self.partial.clear();
        let shift = planes.trailing_zeros();
        for position in self.touched.iter().filter(|position| position & (planes - 1) == first) {
            // A position past the stripe overflows the set, which the plan refuses.
            let cell = data.get(position >> shift).map_or(usize::MAX, |&cell| cell.into());
            self.wanted.insert(cell);
            if !self.whole.has(position) {
                self.partial.insert(cell);
            }
        }
        true
    }

    /// The page with `content` at `position`, if this operation covers that plane.
    #[inline]
    fn page_at(&self, position: u32, content: Content) -> Option<PageId> {
        let (cell, plane) = self.side.layout.cell(position)?;
        let buffer =
            usize::from(cell) + if content == Content::New { self.code().cells() } else { 0 };
        let planes = &self.buffers.planes;
        planes.contains(&plane).then(|| self.buffers.page(buffer, (plane - planes.start) as usize))
    }

    /// The memory of the array's `page`, if it is among the cells that were fetched.
    pub fn fetched_page(&self, page: u64) -> Option<PageId> {
        let layout = &self.side.layout;
        let position =
            layout.locate(page).filter(|place| place.stripe == self.site.stripe)?.position;
        let is_wanted = layout.cell(position).is_some_and(|(cell, _)| self.wanted.has(cell.into()));
        self.page_at(position, Content::Old).filter(|_| is_wanted)
    }

    /// Calls `copy` for each stretch of `bytes` of the stripe's data that the operation covers.
    /// They are those of a request from `request_offset` on.
    pub fn transfer(
        &mut self,
        host: &impl Host,
        bytes: Range<usize>,
        request_offset: usize,
        content: Content,
        mut copy: impl FnMut(Transfer<'_>),
    ) {
        let (mut position, end) = (bytes.start / PAGE_BYTES, bytes.end.div_ceil(PAGE_BYTES));
        while position < end {
            let start = bytes.start.max(position * PAGE_BYTES);
            self.transfer.truncate(0);
            while let Some(page) = self.page_at(position as u32, content).filter(|_| position < end)
            {
                invariant!(
                    host,
                    self.transfer.push_within_capacity(page).is_ok(),
                    "a transfer is within one stripe"
                );
                position += 1;
            }
            if !self.transfer.is_empty() {
                copy(Transfer {
                    request_offset: request_offset + start - bytes.start,
                    pages: &self.transfer,
                    page_offset: start % PAGE_BYTES,
                    bytes: bytes.end.min(position * PAGE_BYTES) - start,
                });
            }
            position += 1;
        }
    }

    /// Copies the old content of each touched page that the operation covers to `memory` of its
    /// position, or the new content from there.
    pub fn copy_touched(
        &mut self,
        host: &impl Host,
        content: Content,
        memory: impl Fn(u32) -> Option<PageId>,
    ) {
        for position in self.touched.iter().map(|position| position as u32) {
            let Some(page) = self.page_at(position, content) else { continue };
            let other = memory(position);
            invariant!(host, other.is_some(), "a page that moves has memory to wait in");
            if let Some(other) = other {
                let (to, from) =
                    if content == Content::Old { (other, page) } else { (page, other) };
                self.xors.add(host, to, [from].into_iter());
            }
        }
        self.xors.run(host);
    }
}
