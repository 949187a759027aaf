// SPDX-License-Identifier: GPL-2.0
//! Runs lists of steps that each set a page to the XOR of any number of others.
//!
//! A list has the form `target, count, source…`, over page numbers. A step with no source gives
//! zeroes, and a target may be the first source of its step. The loops take raw pointers, because
//! in the kernel a device may be using the same memory.
#![no_std]

mod crc;
mod list;
mod pass;
#[cfg(feature = "user")]
pub mod user;
#[cfg(target_arch = "x86_64")]
mod x86;

pub use crc::{Checksum, CHECKSUM_STEP_BYTES};
pub use pass::{for_each_pass, Pass, Prefetch, FETCHED_PAGES, LONG_LIST_WORDS, PASS_SOURCES};

/// Bytes in a page.
pub const PAGE_BYTES: usize = 4096;
/// The vector registers are given back once this many pages have been read or written, which takes
/// a few tens of microseconds.
pub const SECTION_PAGES: usize = 96;

/// A list ends within a step, or names a page that does not exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BadSteps;

/// Who reads the results of a list next. It changes the speed, never the bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reader {
    /// This CPU, so they stay in its cache.
    Cpu,
    /// A disk, so a long list streams them to memory without first loading what they replace.
    Disk,
}

/// Where a list runs.
///
/// # Safety
///
/// Each address is 64-byte aligned, and valid for reads and writes of [`PAGE_BYTES`] while this
/// lives. After `take_registers` gives true, the vector registers are free until their release.
pub unsafe trait Machine {
    /// Where `page` starts, if it exists.
    fn address(&self, page: u32) -> Option<*mut u8>;

    /// Takes the vector registers, if they can be had.
    ///
    /// # Safety
    ///
    /// They are not taken already, and the caller releases them without sleeping in between.
    unsafe fn take_registers(&self) -> bool;

    /// Gives them back.
    ///
    /// # Safety
    ///
    /// They are taken.
    unsafe fn release_registers(&self);
}

/// One of the loops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    /// 512-bit registers. Needs AVX-512F.
    #[cfg(target_arch = "x86_64")]
    Avx512,
    /// 256-bit registers. Needs AVX2.
    #[cfg(target_arch = "x86_64")]
    Avx2,
    /// General registers only.
    Scalar,
}

impl Path {
    /// The name that status shows.
    pub fn name(self) -> &'static str {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512 => "avx512",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2 => "avx2",
            Self::Scalar => "scalar",
        }
    }

    /// From memory it gains up to a fifth with AVX-512 on Zen 4, and nothing with AVX2 on Zen 3,
    /// where it slows a list in the cache by a fifth.
    const fn prefetch(self) -> Prefetch {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512 => Prefetch::On,
            _ => Prefetch::Off,
        }
    }

    /// Runs `steps` in order, up to the first that is bad.
    ///
    /// # Safety
    ///
    /// The CPU has this path's instructions, and the vector registers are not taken.
    #[inline]
    pub unsafe fn run(
        self,
        machine: &impl Machine,
        steps: &[u32],
        reader: Reader,
    ) -> Result<(), BadSteps> {
        let mut section = Section { machine, pages: 0, has_streamed: false };
        let outcome = for_each_pass(machine, steps, reader, self.prefetch(), |pass| {
            // SAFETY: The pass names pages of `machine`, the caller vouches for the instructions,
            // and a vector loop runs only within a section.
            unsafe {
                match self {
                    #[cfg(target_arch = "x86_64")]
                    Self::Avx512 if section.enter(pass) => x86::avx512(pass),
                    #[cfg(target_arch = "x86_64")]
                    Self::Avx2 if section.enter(pass) => x86::avx2(pass),
                    _ => scalar(pass),
                }
            }
            if section.pages >= SECTION_PAGES {
                section.close();
            }
        });
        section.close();
        outcome
    }
}

/// Keeps the vector registers from one pass to the next.
///
/// # Invariants
///
/// They are taken exactly when `pages` is not zero.
struct Section<'a, M> {
    machine: &'a M,
    pages: usize,
    has_streamed: bool,
}

impl<M: Machine> Section<'_, M> {
    /// Whether `pass` may use the vector registers.
    #[cfg(target_arch = "x86_64")]
    #[inline]
    fn enter(&mut self, pass: &Pass) -> bool {
        // SAFETY: By the invariant they are not taken, and `run` closes its section.
        if self.pages == 0 && !unsafe { self.machine.take_registers() } {
            return false;
        }
        self.pages += pass.count + 1;
        self.has_streamed |= pass.streams;
        true
    }

    #[inline]
    fn close(&mut self) {
        if core::mem::take(&mut self.has_streamed) {
            #[cfg(target_arch = "x86_64")]
            x86::finish_streaming();
        }
        if core::mem::take(&mut self.pages) > 0 {
            // SAFETY: By the invariant they are taken.
            unsafe { self.machine.release_registers() };
        }
    }
}

/// # Safety
///
/// The addresses in `pass` are those of pages.
unsafe fn scalar(pass: &Pass) {
    const WORDS: usize = 8;
    for first in (0..PAGE_BYTES / 8).step_by(WORDS) {
        let mut sums = [0u64; WORDS];
        for source in pass.sources() {
            for (index, sum) in sums.iter_mut().enumerate() {
                // SAFETY: The word is aligned and within the source's page.
                *sum ^= unsafe { source.cast::<u64>().add(first + index).read_volatile() };
            }
        }
        for (index, sum) in sums.into_iter().enumerate() {
            // SAFETY: The word is aligned and within the target's page.
            unsafe { pass.target.cast::<u64>().add(first + index).write_volatile(sum) };
        }
    }
}
