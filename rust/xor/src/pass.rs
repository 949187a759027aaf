//! Cuts a list of steps into passes over addresses, and picks those that stream.

use crate::{BadSteps, Machine, Reader};
use core::ptr::{null, null_mut};

/// The most sources in one pass: as many as the loops have registers to point with.
pub const PASS_SOURCES: usize = 11;
/// A shorter list is a small write, whose pages are in the cache already.
pub const LEAST_STREAMED_WORDS: usize = 96;

/// One sweep over a page, which sets it to the XOR of a few sources.
pub struct Pass {
    pub(crate) target: *mut u8,
    /// The first `count` are the sources.
    pub(crate) sources: [*const u8; PASS_SOURCES],
    pub(crate) count: usize,
    pub(crate) streams: bool,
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
}

/// The pages that a list reads, and by chance a few others.
struct ReadPages([bool; Self::BUCKETS]);

impl ReadPages {
    const BUCKETS: usize = 512;

    #[inline]
    fn add(&mut self, mut steps: &[u32]) {
        while let Some((_, sources)) = take_step(&mut steps) {
            sources.iter().for_each(|&page| self.0[page as usize % Self::BUCKETS] = true);
        }
    }

    #[inline]
    fn may_have(&self, page: u32) -> bool {
        self.0[page as usize % Self::BUCKETS]
    }
}

#[inline]
fn take_step<'a>(steps: &mut &'a [u32]) -> Option<(u32, &'a [u32])> {
    let [target, count, rest @ ..] = *steps else { return None };
    let sources;
    (sources, *steps) = rest.split_at_checked(*count as usize)?;
    Some((*target, sources))
}

/// Calls `visit` with each pass of `steps`. A step with many sources takes several, of which each
/// after the first adds to the target.
#[inline]
pub fn for_each_pass(
    machine: &impl Machine,
    mut steps: &[u32],
    reader: Reader,
    mut visit: impl FnMut(&Pass),
) -> Result<(), BadSteps> {
    let mut read = None;
    if reader == Reader::Disk && steps.len() >= LEAST_STREAMED_WORDS {
        read.insert(ReadPages([false; ReadPages::BUCKETS])).add(steps);
    }
    let mut pass =
        Pass { target: null_mut(), sources: [null(); PASS_SOURCES], count: 0, streams: false };
    while let Some((target, sources)) = take_step(&mut steps) {
        pass.target = machine.address(target).ok_or(BadSteps)?;
        pass.count = 0;
        pass.streams =
            sources.len() <= PASS_SOURCES && read.as_ref().is_some_and(|r| !r.may_have(target));
        let mut sources = sources.iter();
        loop {
            for (slot, &source) in pass.sources.iter_mut().skip(pass.count).zip(&mut sources) {
                *slot = machine.address(source).ok_or(BadSteps)?.cast_const();
                pass.count += 1;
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
