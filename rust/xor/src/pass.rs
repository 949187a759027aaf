// SPDX-License-Identifier: GPL-2.0
//! Cuts a list of steps into passes over addresses, and picks what each streams and fetches.

use crate::list::{take_step, PageSet, Upcoming};
use crate::{BadSteps, Machine, Reader};
use core::ptr::{null, null_mut};

/// The most sources in one pass: as many as the loops have registers to point with.
pub const PASS_SOURCES: usize = 11;
/// The most pages that one pass fetches for later ones. More only slow a list that is in the cache.
pub const FETCHED_PAGES: usize = 3;
/// A shorter list neither streams nor fetches: it is a small request, on few pages.
pub const LONG_LIST_WORDS: usize = 96;

/// Whether the passes of a long list name the pages of later ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prefetch {
    /// For a loop that fetches them.
    On,
    /// For any other, which spares the search.
    Off,
}

/// One sweep over a page, which sets it to the XOR of a few sources.
pub struct Pass {
    pub(crate) target: *mut u8,
    /// The first `count` are the sources.
    pub(crate) sources: [*const u8; PASS_SOURCES],
    pub(crate) count: usize,
    pub(crate) streams: bool,
    /// Those before the first null count.
    pub(crate) fetched: [*const u8; FETCHED_PAGES],
}

impl Pass {
    /// The page to set.
    #[inline]
    pub fn target(&self) -> *mut u8 {
        self.target
    }

    /// The pages to sum.
    #[inline]
    pub fn sources(&self) -> &[*const u8] {
        self.sources.get(..self.count).unwrap_or_default()
    }

    /// Whether the stores should bypass the cache.
    #[inline]
    pub fn streams(&self) -> bool {
        self.streams
    }

    /// The pages to bring to the cache for later passes.
    pub fn fetched(&self) -> impl Iterator<Item = *const u8> {
        self.fetched.into_iter().take_while(|page| !page.is_null())
    }
}

/// Calls `visit` with each pass of `steps`. A step with many sources takes several, of which each
/// after the first adds to the target.
#[inline]
pub fn for_each_pass(
    machine: &impl Machine,
    mut steps: &[u32],
    reader: Reader,
    prefetch: Prefetch,
    mut visit: impl FnMut(&Pass),
) -> Result<(), BadSteps> {
    let is_long = steps.len() >= LONG_LIST_WORDS;
    let read = (is_long && reader == Reader::Disk).then(|| PageSet::read_by(steps));
    let mut upcoming =
        (is_long && prefetch == Prefetch::On).then(|| Upcoming::new(steps, reader == Reader::Cpu));
    let mut pass = Pass {
        target: null_mut(),
        sources: [null(); PASS_SOURCES],
        count: 0,
        streams: false,
        fetched: [null(); FETCHED_PAGES],
    };
    while let Some((target, sources)) = take_step(&mut steps) {
        if let Some(upcoming) = &mut upcoming {
            upcoming.skip_to(steps, target, sources);
        }
        pass.target = machine.address(target).ok_or(BadSteps)?;
        pass.count = 0;
        pass.streams =
            sources.len() <= PASS_SOURCES && read.as_ref().is_some_and(|r| !r.may_have(target));
        let mut sources = sources.iter();
        loop {
            for (to, &source) in pass.sources.iter_mut().skip(pass.count).zip(&mut sources) {
                *to = machine.address(source).ok_or(BadSteps)?.cast_const();
                pass.count += 1;
            }
            if let Some(upcoming) = &mut upcoming {
                pass.fetched.fill_with(|| {
                    let address = upcoming.next_page().and_then(|page| machine.address(page));
                    address.map_or(null(), <*mut u8>::cast_const)
                });
            }
            visit(&pass);
            if sources.len() == 0 {
                break;
            }
            (pass.sources[0], pass.count) = (pass.target.cast_const(), 1);
        }
    }
    steps.is_empty().then_some(()).ok_or(BadSteps)
}
