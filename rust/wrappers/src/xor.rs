// SPDX-License-Identifier: GPL-2.0
//! XOR of pages: the SIMD loops inside FPU sections, or the kernel's `xor_gen`.

use crate::pages::{self, OutOfRange, Pages, View, PAGE_BYTES};
use crate::{c, context};
use ecraid_xor::{for_each_pass, Machine, Pass, Path, Prefetch, Reader, PASS_SOURCES};
use kernel::prelude::*;

/// A way to XOR that this CPU can run.
#[derive(Clone, Copy)]
pub struct Xor(Method);

#[derive(Clone, Copy)]
enum Method {
    Loop(Path),
    Kernel,
}

const SCALAR: Xor = Xor(Method::Loop(Path::Scalar));

impl Xor {
    /// The ways that this CPU has with registers of at most `max_bits`, the fastest first.
    fn present(max_bits: u32) -> impl Iterator<Item = Self> {
        // SAFETY: These only read the CPU's features.
        #[cfg(target_arch = "x86_64")]
        let (avx512, avx2) = unsafe { (c::ecraid_has_avx512(), c::ecraid_has_avx2()) };
        let methods = [
            #[cfg(target_arch = "x86_64")]
            (Method::Loop(Path::Avx512), avx512 && max_bits >= 512),
            #[cfg(target_arch = "x86_64")]
            (Method::Loop(Path::Avx2), avx2 && max_bits >= 256),
            (Method::Kernel, true),
        ];
        methods.into_iter().filter_map(|(method, present)| present.then_some(Self(method)))
    }

    /// The fastest way with registers of at most `max_bits` that agrees with the scalar loop.
    pub fn choose(max_bits: u32) -> Result<Self> {
        let pages = random_pages(TEST_PAGES)?;
        for xor in Self::present(max_bits) {
            if xor.passes_test(&pages)? {
                return Ok(xor);
            }
            pr_err!("the {} XOR loop failed its self-test\n", xor.name());
        }
        Ok(SCALAR)
    }

    /// The name that status shows.
    pub fn name(self) -> &'static str {
        match self.0 {
            Method::Loop(path) => path.name(),
            Method::Kernel => "xor_gen",
        }
    }

    /// Runs steps of the form `target, count, source…`; each sets the target page to the XOR of
    /// its sources, of which it may be the first.
    pub fn run(self, pages: &Pages, steps: &[u32]) -> Result<(), OutOfRange> {
        self.run_for(Reader::Cpu, pages, steps)
    }

    /// The same, for results that go to a disk and so need not stay in the cache.
    pub fn run_for_disk(self, pages: &Pages, steps: &[u32]) -> Result<(), OutOfRange> {
        self.run_for(Reader::Disk, pages, steps)
    }

    #[inline(never)]
    fn run_for(self, reader: Reader, pages: &Pages, steps: &[u32]) -> Result<(), OutOfRange> {
        let view = pages.view();
        let outcome = match self.0 {
            // SAFETY: `present` found the path on this CPU, and no section is open.
            Method::Loop(path) => unsafe { path.run(&view, steps, reader) },
            Method::Kernel => {
                // SAFETY: The passes are over the pages of `view`.
                for_each_pass(&view, steps, Reader::Cpu, Prefetch::Off, |pass| unsafe {
                    xor_gen(pass)
                })
            }
        };
        outcome.map_err(|_| OutOfRange)
    }

    /// Compares with the scalar loop, for both readers and every number of sources up to more than
    /// two passes.
    fn passes_test(self, pages: &Pages) -> Result<bool> {
        let hash = |page| pages.hash(page, 0).map_err(|_| EINVAL);
        let mut steps = KVec::new();
        for count in 0..=TEST_SOURCES {
            let step = |target| Iterator::chain([target, count].into_iter(), 0..count);
            let mut result = |xor: Self, reader, target, words| {
                // Start from other content, so that a loop that stores nothing fails.
                SCALAR.run(pages, &[target, 1, TEST_SOURCES]).map_err(|_| EINVAL)?;
                steps.clear();
                while steps.len() < words {
                    step(target).try_for_each(|word| steps.push(word, GFP_KERNEL))?;
                }
                xor.run_for(reader, pages, &steps).map_err(|_| EINVAL)?;
                hash(target)
            };
            let target = TEST_PAGES - 1;
            let expected = result(SCALAR, Reader::Cpu, target, 1)?;
            if result(self, Reader::Cpu, target, 1)? != expected
                || result(self, Reader::Disk, target, ecraid_xor::LONG_LIST_WORDS)? != expected
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Logs the speed of each loop that this CPU has beside that of `xor_gen`, on cached pages.
    pub fn log_speeds() -> Result {
        // `xor_gen` adds to its target, so it needs a copy first for all but the first of these.
        let cases: [(&str, &[u32]); 3] = [
            ("6 pages into a 7th", &[0, 7, 0, 1, 2, 3, 4, 5, 6]),
            ("6 pages to a new one", &[0, 6, 1, 2, 3, 4, 5, 6]),
            ("3 pages to a new one", &[0, 3, 1, 2, 3]),
        ];
        let pages = random_pages(7)?;
        let loops = Self::present(u32::MAX).filter(|xor| matches!(xor.0, Method::Loop(_)));
        for xor in Iterator::chain(loops, [SCALAR]) {
            for (case, step) in cases {
                let (mut ours, mut theirs) = ([0; TIMINGS], [0; TIMINGS]);
                for (ours, theirs) in ours.iter_mut().zip(&mut theirs) {
                    *ours = xor.megabytes_per_second(&pages, step)?;
                    *theirs = Self(Method::Kernel).megabytes_per_second(&pages, step)?;
                }
                let (name, ours, theirs) = (xor.name(), median(ours), median(theirs));
                pr_info!("XOR speed, {name}, {case}: {ours} MB/s, xor_gen {theirs} MB/s\n");
            }
        }
        Ok(())
    }

    /// Counts the sources of `step`, which runs as a list of its own each time.
    fn megabytes_per_second(self, pages: &Pages, step: &[u32]) -> Result<u64> {
        // So few that most timings see no interruption, even on an emulator.
        const RUNS: usize = 16;
        context::breathe();
        let start = context::now_ns();
        (0..RUNS).try_for_each(|_| self.run(pages, step)).map_err(|_| EINVAL)?;
        let time_ns = context::now_ns().saturating_sub(start).max(1);
        Ok((RUNS * step.len().saturating_sub(2) * PAGE_BYTES) as u64 * 1000 / time_ns)
    }
}

const TEST_SOURCES: u32 = 2 * PASS_SOURCES as u32 + 1;
/// The sources, a page of other content, and the target.
const TEST_PAGES: u32 = TEST_SOURCES + 2;
const TIMINGS: usize = 31;

fn median(mut values: [u64; TIMINGS]) -> u64 {
    values.sort_unstable();
    values[TIMINGS / 2]
}

fn random_pages(count: u32) -> Result<Pages> {
    let pages = Pages::new()?;
    pages.reserve(count as usize)?;
    for page in 0..count {
        let address = pages.view().address(page).map_err(|_| EINVAL)?;
        // SAFETY: The address is that of a whole page.
        unsafe { c::get_random_bytes(address.cast(), PAGE_BYTES) };
    }
    Ok(pages)
}

/// # Safety
///
/// The addresses in `pass` are those of pages.
unsafe fn xor_gen(pass: &Pass) {
    let target = pass.target();
    // SAFETY: Pages have the alignment and length that `xor_gen` needs, two that differ do not
    // overlap, and it does not write to the list.
    unsafe {
        let [first, rest @ ..] = pass.sources() else { return target.write_bytes(0, PAGE_BYTES) };
        if *first != target.cast_const() {
            pages::copy(target, *first, PAGE_BYTES);
        }
        if !rest.is_empty() {
            let list = rest.as_ptr().cast_mut().cast();
            c::ecraid_xor_into(target.cast(), list, rest.len() as u32);
        }
    }
}

// SAFETY: A view's pages stay while it does, and the registers are ours within an FPU section.
unsafe impl Machine for View<'_> {
    #[inline]
    fn address(&self, page: u32) -> Option<*mut u8> {
        View::address(*self, page).ok()
    }

    #[inline]
    unsafe fn take_registers(&self) -> bool {
        // SAFETY: The FPU is usable when the section begins, and the caller has none open.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            if c::ecraid_fpu_usable() {
                c::ecraid_fpu_begin();
                return true;
            }
        }
        false
    }

    #[inline]
    unsafe fn release_registers(&self) {
        // SAFETY: The caller has a section open.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            c::ecraid_fpu_end();
        }
    }
}
