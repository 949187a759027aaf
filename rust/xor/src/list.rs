// SPDX-License-Identifier: GPL-2.0
//! Reads a list of steps: one at a time, for the pages that it reads, and ahead of its use.

/// Takes the first step, as its target and its sources, unless the list ends within it.
#[inline]
pub fn take_step<'a>(steps: &mut &'a [u32]) -> Option<(u32, &'a [u32])> {
    let [target, count, rest @ ..] = *steps else { return None };
    let sources;
    (sources, *steps) = rest.split_at_checked(*count as usize)?;
    Some((*target, sources))
}

/// Some pages, and by chance a few others.
#[derive(Default)]
pub struct PageSet([u64; Self::WORDS]);

impl PageSet {
    const WORDS: usize = 8;

    /// The sources of `steps`.
    #[inline]
    pub fn read_by(mut steps: &[u32]) -> Self {
        let mut set = Self::default();
        while let Some((_, sources)) = take_step(&mut steps) {
            set.extend(sources);
        }
        set
    }

    #[inline]
    pub fn may_have(&self, page: u32) -> bool {
        self.0[page as usize / 64 % Self::WORDS] >> (page % 64) & 1 == 1
    }

    /// Whether `page` is new.
    #[inline]
    fn insert(&mut self, page: u32) -> bool {
        let is_new = !self.may_have(page);
        self.0[page as usize / 64 % Self::WORDS] |= 1 << (page % 64);
        is_new
    }

    #[inline]
    fn extend(&mut self, pages: &[u32]) {
        for &page in pages {
            self.insert(page);
        }
    }
}

/// Names the pages of later steps, each at most once, in the order of their first use. Fetching
/// them while a step loads from the cache keeps the memory busy.
pub struct Upcoming<'a> {
    /// What is left of the step being looked at, and the steps after it.
    sources: &'a [u32],
    steps: &'a [u32],
    met: PageSet,
    with_targets: bool,
}

impl<'a> Upcoming<'a> {
    #[inline]
    pub fn new(steps: &'a [u32], with_targets: bool) -> Self {
        Self { sources: &[], steps, met: PageSet::default(), with_targets }
    }

    /// Moves past the step that runs now, which `later` follows. It loads its own pages.
    #[inline]
    pub fn skip_to(&mut self, later: &'a [u32], target: u32, sources: &[u32]) {
        if self.steps.len() >= later.len() {
            self.met.insert(target);
            self.met.extend(sources);
            (self.sources, self.steps) = (&[], later);
        }
    }

    #[inline]
    pub fn next_page(&mut self) -> Option<u32> {
        loop {
            while let [page, rest @ ..] = self.sources {
                self.sources = rest;
                if self.met.insert(*page) {
                    return Some(*page);
                }
            }
            let target;
            (target, self.sources) = take_step(&mut self.steps)?;
            if self.met.insert(target) && self.with_targets {
                return Some(target);
            }
        }
    }
}
