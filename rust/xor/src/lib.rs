//! Loops that set a page to the XOR of any number of others, in one pass.
//!
//! They take raw pointers, because in the kernel a device may be using the same memory.
#![no_std]

#[cfg(target_arch = "x86_64")]
mod x86;

/// Bytes in the page that each call works on.
pub const PAGE_BYTES: usize = 4096;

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

    /// Sets the page at `target` to the XOR of the pages at `sources`, or to zeroes if there is none.
    ///
    /// # Safety
    ///
    /// Every pointer is 8-byte aligned and valid for [`PAGE_BYTES`], `target` for writes. The CPU
    /// has this path's instructions, and the caller may use its registers.
    #[inline]
    pub unsafe fn xor(self, target: *mut u8, sources: &[*const u8]) {
        // SAFETY: The caller's promises are passed on, and the SIMD loops get at least one source.
        unsafe {
            match self {
                _ if sources.is_empty() => target.write_bytes(0, PAGE_BYTES),
                #[cfg(target_arch = "x86_64")]
                Self::Avx512 => x86::avx512(target, sources),
                #[cfg(target_arch = "x86_64")]
                Self::Avx2 => x86::avx2(target, sources),
                Self::Scalar => scalar(target, sources),
            }
        }
    }
}

/// # Safety
///
/// As for [`Path::xor`].
unsafe fn scalar(target: *mut u8, sources: &[*const u8]) {
    const WORDS: usize = 8;
    for first in (0..PAGE_BYTES / 8).step_by(WORDS) {
        let mut sums = [0u64; WORDS];
        for source in sources {
            for (index, sum) in sums.iter_mut().enumerate() {
                // SAFETY: The word is aligned and within the source's page.
                *sum ^= unsafe { source.cast::<u64>().add(first + index).read_volatile() };
            }
        }
        for (index, sum) in sums.into_iter().enumerate() {
            // SAFETY: The word is aligned and within the target's page.
            unsafe { target.cast::<u64>().add(first + index).write_volatile(sum) };
        }
    }
}
