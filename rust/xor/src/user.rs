// SPDX-License-Identifier: GPL-2.0
//! The loops behind a safe interface, for user space, where vector registers are always free.

extern crate std;

use crate::{BadSteps, Checksum, Machine, Path, Reader, CHECKSUM_STEP_BYTES, PAGE_BYTES};

/// A loop that this CPU can run.
#[derive(Clone, Copy, Debug)]
pub struct Supported(Path);

impl Supported {
    /// Every one, the fastest first.
    pub fn all() -> impl Iterator<Item = Self> {
        let paths = [
            #[cfg(target_arch = "x86_64")]
            (Path::Avx512, std::is_x86_feature_detected!("avx512f")),
            #[cfg(target_arch = "x86_64")]
            (Path::Avx2, std::is_x86_feature_detected!("avx2")),
            (Path::Scalar, true),
        ];
        paths.into_iter().filter_map(|(path, present)| present.then_some(Self(path)))
    }

    /// The name that status shows.
    pub fn name(self) -> &'static str {
        self.0.name()
    }

    /// Does [`Path::run`] on the pages of `memory`, which is refused unless 64-byte aligned.
    pub fn run(self, memory: &mut [u8], steps: &[u32], reader: Reader) -> Result<(), BadSteps> {
        if memory.as_ptr().addr() % 64 != 0 {
            return Err(BadSteps);
        }
        let flat = Flat { start: memory.as_mut_ptr(), pages: memory.len() / PAGE_BYTES };
        // SAFETY: `all` found the path on this CPU.
        unsafe { self.0.run(&flat, steps, reader) }
    }
}

/// The checksum of `page`, taken in parts of `part_bytes`: by tables, and with the CPU's instruction
/// if it has one.
pub fn checksum_each_way(page: &[u8; PAGE_BYTES], part_bytes: usize) -> [u32; 2] {
    #[cfg(target_arch = "x86_64")]
    let has_instruction = std::is_x86_feature_detected!("sse4.2");
    #[cfg(not(target_arch = "x86_64"))]
    let has_instruction = false;
    [false, has_instruction].map(|way| {
        let mut checksum = Checksum::default();
        for part in page.chunks(part_bytes) {
            // SAFETY: The steps lie in the slice, and the instruction is used only where it exists.
            unsafe { checksum.add(part.as_ptr(), part.len() / CHECKSUM_STEP_BYTES, way) };
        }
        checksum.finish()
    })
}

/// Pages that follow each other, in memory that is aligned and borrowed for as long as this lives.
struct Flat {
    start: *mut u8,
    pages: usize,
}

// SAFETY: The addresses are whole pages of the borrowed memory.
unsafe impl Machine for Flat {
    #[inline]
    fn address(&self, page: u32) -> Option<*mut u8> {
        let page = page as usize;
        (page < self.pages).then(|| self.start.wrapping_add(page * PAGE_BYTES))
    }

    unsafe fn take_registers(&self) -> bool {
        true
    }

    unsafe fn release_registers(&self) {}
}
