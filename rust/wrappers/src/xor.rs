//! XOR of pages: the SIMD loops inside FPU sections, or the kernel's `xor_gen`.

use crate::c;
use crate::pages::{self, OutOfRange, Pages, View, PAGE_BYTES};
use core::ptr::null;
use ecraid_xor::Path;
use kernel::prelude::*;

/// The most sources in one pass. It bounds the stack, and the streams that the CPU prefetches.
const PASS_SOURCES: usize = 16;
/// An FPU section ends once it has touched this many pages, a few tens of microseconds' work.
const SECTION_PAGES: usize = 96;

/// A way to XOR that this CPU can run.
#[derive(Clone, Copy)]
pub struct Xor(Method);

#[derive(Clone, Copy)]
enum Method {
    #[cfg(target_arch = "x86_64")]
    Simd(Path),
    Kernel,
    Scalar,
}

impl Xor {
    /// The fastest way with registers of at most `max_bits` that agrees with the scalar loop.
    pub fn choose(max_bits: u32) -> Result<Self> {
        // SAFETY: These only read the CPU's features.
        #[cfg(target_arch = "x86_64")]
        let (avx512, avx2) = unsafe { (c::ecraid_has_avx512(), c::ecraid_has_avx2()) };
        let methods = [
            #[cfg(target_arch = "x86_64")]
            (Method::Simd(Path::Avx512), 512, avx512),
            #[cfg(target_arch = "x86_64")]
            (Method::Simd(Path::Avx2), 256, avx2),
            (Method::Kernel, 0, true),
        ];
        for (method, bits, present) in methods {
            if present && bits <= max_bits {
                if Self(method).passes_test()? {
                    return Ok(Self(method));
                }
                pr_err!("the {} XOR loop failed its self-test\n", Self(method).name());
            }
        }
        Ok(Self(Method::Scalar))
    }

    /// The name that status shows.
    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Method::Simd(path) => path.name(),
            Method::Kernel => "xor_gen",
            Method::Scalar => Path::Scalar.name(),
        }
    }

    /// Runs steps of the form `target, count, source…`; each sets the target page to the XOR of
    /// its sources, of which it may be the first.
    pub fn run(self, pages: &Pages, mut steps: &[u32]) -> Result<(), OutOfRange> {
        let view = pages.view();
        let mut section = Section { method: self.0, pages: 0 };
        while let [target, count, rest @ ..] = steps {
            let sources;
            (sources, steps) = rest.split_at_checked(*count as usize).ok_or(OutOfRange)?;
            section.step(view, *target, sources)?;
        }
        steps.is_empty().then_some(()).ok_or(OutOfRange)
    }

    /// Compares with the scalar loop, for every number of sources up to more than two passes.
    fn passes_test(self) -> Result<bool> {
        const SOURCES: u32 = 2 * PASS_SOURCES as u32 + 2;
        let (ours, scalar) = (SOURCES, SOURCES + 1);
        let pages = KBox::pin_init(Pages::new(), GFP_KERNEL)?;
        pages.reserve(scalar as usize + 1)?;
        for page in 0..=ours {
            let address = pages.view().address(page).map_err(|_| EINVAL)?;
            // SAFETY: The address is that of a whole page.
            unsafe { c::get_random_bytes(address.cast(), PAGE_BYTES) };
        }
        let agrees = |count: u32| -> Result<bool, OutOfRange> {
            for (xor, target) in [(self, ours), (Self(Method::Scalar), scalar)] {
                let mut steps = [0; SOURCES as usize + 2];
                let words = Iterator::chain([target, count].into_iter(), 0..count);
                steps.iter_mut().zip(words).for_each(|(step, word)| *step = word);
                xor.run(&pages, steps.get(..count as usize + 2).ok_or(OutOfRange)?)?;
            }
            Ok(pages.hash(ours, 0)? == pages.hash(scalar, 0)?)
        };
        Ok((0..=SOURCES).all(|count| agrees(count).unwrap_or(false)))
    }
}

/// Keeps the FPU from one step to the next.
///
/// # Invariants
///
/// An FPU section is open exactly when `pages` is not zero.
struct Section {
    method: Method,
    pages: usize,
}

impl Section {
    #[inline]
    fn step(&mut self, view: View<'_>, target: u32, sources: &[u32]) -> Result<(), OutOfRange> {
        let target = view.address(target)?;
        let mut sources = sources.iter();
        let mut pass = [null(); PASS_SOURCES];
        let mut count = 0;
        loop {
            for (slot, source) in pass.iter_mut().skip(count).zip(&mut sources) {
                *slot = view.address(*source)?.cast_const();
                count += 1;
            }
            // SAFETY: All of these are addresses of pages.
            unsafe { self.pass(target, pass.get(..count).ok_or(OutOfRange)?) };
            if sources.len() == 0 {
                return Ok(());
            }
            (pass[0], count) = (target.cast_const(), 1);
        }
    }

    /// # Safety
    ///
    /// Every pointer is the address of a page.
    #[inline]
    unsafe fn pass(&mut self, target: *mut u8, sources: &[*const u8]) {
        match (self.method, sources) {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: It has no preconditions.
            (Method::Simd(path), _) if self.pages > 0 || unsafe { c::ecraid_fpu_usable() } => {
                if self.pages == 0 {
                    // SAFETY: The FPU is usable, and no section is open.
                    unsafe { c::ecraid_fpu_begin() };
                }
                self.pages += sources.len() + 1;
                // SAFETY: These are pages, `choose` found the path on this CPU, and the FPU is ours.
                unsafe { path.xor(target, sources) };
                if self.pages >= SECTION_PAGES {
                    self.close();
                }
            }
            // SAFETY: Pages have the alignment and length that `xor_gen` needs, two that differ do
            // not overlap, and it does not write to the list.
            (Method::Kernel, [first, rest @ ..]) => unsafe {
                if *first != target.cast_const() {
                    pages::copy(target, *first, PAGE_BYTES);
                }
                if !rest.is_empty() {
                    let list = rest.as_ptr().cast_mut().cast();
                    c::xor_gen(target.cast(), list, rest.len() as u32, PAGE_BYTES as u32);
                }
            },
            // SAFETY: These are pages, and any CPU can run the scalar loop.
            _ => unsafe { Path::Scalar.xor(target, sources) },
        }
    }

    #[inline]
    fn close(&mut self) {
        #[cfg(target_arch = "x86_64")]
        if core::mem::take(&mut self.pages) > 0 {
            // SAFETY: By the invariant a section is open.
            unsafe { c::ecraid_fpu_end() };
        }
    }
}

impl Drop for Section {
    fn drop(&mut self) {
        self.close();
    }
}
