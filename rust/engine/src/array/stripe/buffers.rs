// SPDX-License-Identifier: GPL-2.0
//! Owns the memory of one operation: which pages hold each buffer of its plan, and the XORs that
//! wait to be run on them.

use crate::bits::Bits;
use crate::host::{Host, PageId};
use crate::list::{self, List, NoMemory};
use crate::plan::Steps;
use core::ops::Range;

/// Stands for the page of a buffer that the plan does not have.
const NO_PAGE: PageId = PageId::MAX;
/// Stands for the place among the pages of such a buffer.
const UNUSED: u16 = u16::MAX;

/// Which pages hold each buffer of the plan.
pub(super) struct Buffers {
    /// Each used buffer's first entry in `pages`.
    firsts: List<u16>,
    pub pages: List<PageId>,
    /// How many of `pages` are the pool's. The others are borrowed.
    own: usize,
    borrowed: usize,
    pub planes: Range<u32>,
}

impl Buffers {
    pub fn new(buffers: usize, max_pages: usize) -> core::result::Result<Self, NoMemory> {
        Ok(Self {
            firsts: list::filled(buffers, UNUSED)?,
            pages: List::with_capacity(max_pages)?,
            own: 0,
            borrowed: 0,
            planes: 0..1,
        })
    }

    /// Numbers the `used` buffers, and tells how many pages they need.
    pub fn assign(&mut self, used: &Bits) -> usize {
        self.assign_except(used, |_| false)
    }

    /// The same, but those that `is_borrowed` come last and need none.
    #[inline]
    pub fn assign_except(&mut self, used: &Bits, is_borrowed: impl Fn(usize) -> bool) -> usize {
        // So that no buffer of an earlier plan passes for one of this.
        self.firsts.fill(UNUSED);
        let (planes, all) = (self.planes.len(), used.count() * self.planes.len());
        (self.own, self.borrowed) = (0, 0);
        for buffer in used.iter() {
            let Some(first) = self.firsts.get_mut(buffer) else { continue };
            if is_borrowed(buffer) {
                self.borrowed += planes;
                *first = (all - self.borrowed) as u16;
            } else {
                *first = self.own as u16;
                self.own += planes;
            }
        }
        self.own
    }

    /// Makes places for the borrowed pages, after those from the pool.
    #[inline]
    pub fn make_places(&mut self) {
        // One that finds no room is missed when it is used.
        (0..self.borrowed).for_each(|_| _ = self.pages.push_within_capacity(NO_PAGE));
    }

    /// Leaves only the pool's pages.
    #[inline]
    pub fn drop_borrowed(&mut self) {
        self.pages.truncate(self.own);
    }

    /// Makes `memory` the `index`th page of `buffer` if that is borrowed, and else gives its own.
    #[inline]
    pub fn offer(&mut self, buffer: usize, index: usize, memory: PageId) -> Option<PageId> {
        let at = usize::from(self.firsts.get(buffer).copied().unwrap_or(UNUSED)) + index;
        match self.pages.get_mut(at) {
            Some(page) if at >= self.own => {
                *page = memory;
                None
            }
            page => Some(page.map_or(NO_PAGE, |page| *page)),
        }
    }

    /// Makes `buffer` another name for `other`.
    pub fn alias(&mut self, buffer: usize, other: usize) {
        let other = self.firsts.get(other).copied().unwrap_or(UNUSED);
        self.firsts.get_mut(buffer).into_iter().for_each(|first| *first = other);
    }

    /// The pages of `buffer`, one for each plane, or none if the plan does not have it.
    #[inline]
    pub fn of(&self, buffer: usize) -> &[PageId] {
        let first = usize::from(self.firsts.get(buffer).copied().unwrap_or(UNUSED));
        self.pages.get(first..first + self.planes.len()).unwrap_or_default()
    }

    /// The page of `buffer` for the `index`th of the planes. [`Xors`] refuses that of a buffer that
    /// the plan does not have, and so does the host.
    #[inline]
    pub fn page(&self, buffer: usize, index: usize) -> PageId {
        let page =
            self.firsts.get(buffer).and_then(|&first| self.pages.get(usize::from(first) + index));
        page.copied().unwrap_or(NO_PAGE)
    }
}

/// Gathers XOR steps, so that the host runs many at once.
pub(super) struct Xors(List<u32>);

impl Xors {
    /// Room for steps of up to `sources` sources.
    pub fn new(sources: usize) -> core::result::Result<Self, NoMemory> {
        List::with_capacity((sources + 2).max(512)).map(Self)
    }

    #[inline]
    pub fn add(
        &mut self,
        host: &impl Host,
        target: PageId,
        sources: impl ExactSizeIterator<Item = PageId>,
    ) {
        if self.0.len() + sources.len() + 2 > self.0.capacity() {
            self.run(host);
        }
        let mut is_sound = true;
        for word in [target, sources.len() as u32].into_iter().chain(sources) {
            is_sound &= word != NO_PAGE && self.0.push_within_capacity(word).is_ok();
        }
        invariant!(host, is_sound, "an XOR names only buffers of its plan, and fits in the list");
    }

    #[inline]
    pub fn run(&mut self, host: &impl Host) {
        if !self.0.is_empty() {
            host.xor(&self.0);
            self.0.truncate(0);
        }
    }

    /// Runs `steps` on every plane.
    pub fn run_steps(&mut self, host: &impl Host, steps: &Steps, buffers: &Buffers) {
        self.add_steps(host, steps, buffers);
        self.run(host);
    }

    /// The same, for results that go to a disk.
    pub fn run_steps_for_disk(&mut self, host: &impl Host, steps: &Steps, buffers: &Buffers) {
        self.add_steps(host, steps, buffers);
        host.xor_for_disk(&self.0);
        self.0.truncate(0);
    }

    fn add_steps(&mut self, host: &impl Host, steps: &Steps, buffers: &Buffers) {
        for index in 0..buffers.planes.len() {
            for (target, sources) in steps.iter() {
                let page = |buffer: u16| buffers.page(buffer.into(), index);
                self.add(host, page(target), sources.iter().map(|&source| page(source)));
            }
        }
    }
}
