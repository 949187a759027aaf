//! The AVX loops. They are assembly because the kernel compiles Rust without vector registers.
//!
//! Each number of sources has a loop of its own. Every load in it then walks one page at a fixed
//! stride, which the CPU prefetches better than prefetch instructions do, and an emulator meets
//! few branches. A loop takes one cache line of each source in turn: more is slower from memory.

use crate::{Pass, PAGE_BYTES, PASS_SOURCES};
use core::arch::asm;

const _: () = assert!(PASS_SOURCES == 11, "the loops name each source");

/// Defines `$name`, which runs a pass in the registers numbered `$sums`, a cache line's worth.
macro_rules! xor_loops {
    ($name:ident, $register:literal, $width:literal, $sums:literal, $move:literal, $xor:literal) => {
        /// # Safety
        ///
        /// The addresses in `pass` are those of 64-byte aligned pages. The CPU has these
        /// instructions, and the caller may use their registers. If the pass streams, the caller
        /// calls [`finish_streaming`] before anything but these loops uses the target.
        pub(crate) unsafe fn $name(pass: &Pass) {
            #[inline(always)]
            unsafe fn sweep<const COUNT: usize, const STREAMS: u8>(pass: &Pass) {
                // SAFETY: The loop stays within the target and the first `COUNT` sources, and
                // names every register that it or `vzeroupper` changes.
                unsafe {
                    asm!(
                        ".if {count} == 0",
                        concat!(".irp sum, ", $sums),
                        concat!($xor, " ", $register, "\\sum, ", $register, "\\sum, ", $register, "\\sum"),
                        ".endr",
                        ".endif",
                        ".p2align 4",
                        "2:",
                        ".irp line, 0, 64",
                        ".if {count} > 0",
                        concat!(".irp sum, ", $sums),
                        concat!($move, " ", $register, "\\sum, [{0} + {at} + \\line + \\sum * {width}]"),
                        ".endr",
                        ".endif",
                        add_sources!($register, $sums, $xor, 1 2 3 4 5 6 7 8 9 10),
                        concat!(".irp sum, ", $sums),
                        ".if {streams}",
                        concat!("vmovntdq [{target} + {at} + \\line + \\sum * {width}], ", $register, "\\sum"),
                        ".else",
                        concat!($move, " [{target} + {at} + \\line + \\sum * {width}], ", $register, "\\sum"),
                        ".endif",
                        ".endr",
                        ".endr",
                        "add {at}, 128",
                        "cmp {at}, {page_bytes}",
                        "jne 2b",
                        "vzeroupper",
                        in(reg) pass.sources[0], in(reg) pass.sources[1], in(reg) pass.sources[2],
                        in(reg) pass.sources[3], in(reg) pass.sources[4], in(reg) pass.sources[5],
                        in(reg) pass.sources[6], in(reg) pass.sources[7], in(reg) pass.sources[8],
                        in(reg) pass.sources[9], in(reg) pass.sources[10],
                        target = in(reg) pass.target,
                        at = inout(reg) 0usize => _,
                        count = const COUNT,
                        streams = const STREAMS,
                        width = const $width,
                        page_bytes = const PAGE_BYTES,
                        out("xmm0") _, out("xmm1") _, out("xmm2") _, out("xmm3") _,
                        out("xmm4") _, out("xmm5") _, out("xmm6") _, out("xmm7") _,
                        out("xmm8") _, out("xmm9") _, out("xmm10") _, out("xmm11") _,
                        out("xmm12") _, out("xmm13") _, out("xmm14") _, out("xmm15") _,
                        options(nostack),
                    );
                }
            }
            // SAFETY: The caller's promises are passed on, with the pass's own count.
            unsafe { sweep_by_count!(pass, 0 1 2 3 4 5 6 7 8 9 10) }
        }
    };
}

/// The instructions that add a line of each source that the loop has, of those numbered `$n`.
macro_rules! add_sources {
    ($register:literal, $sums:literal, $xor:literal, $($n:literal)*) => {
        concat!($(
            ".if {count} > ", $n, "\n",
            ".irp sum, ", $sums, "\n",
            $xor, " ", $register, "\\sum, ", $register, "\\sum, [{", $n, "} + {at} + \\line + \\sum * {width}]\n",
            ".endr\n",
            ".endif\n",
        )*)
    };
}

macro_rules! sweep_by_count {
    ($pass:ident, $($n:literal)*) => {
        match ($pass.count, $pass.streams) {
            $(
                ($n, false) => sweep::<$n, 0>($pass),
                ($n, true) => sweep::<$n, 1>($pass),
            )*
            (_, false) => sweep::<PASS_SOURCES, 0>($pass),
            (_, true) => sweep::<PASS_SOURCES, 1>($pass),
        }
    };
}

xor_loops!(avx512, "zmm", 64, "0", "vmovdqa64", "vpxorq");
xor_loops!(avx2, "ymm", 32, "0, 1", "vmovdqa", "vpxor");

/// Orders streamed stores before later ones, such as the one that hands their page to a disk.
#[inline]
pub(crate) fn finish_streaming() {
    // SAFETY: Every x86-64 CPU has the instruction, and it changes no register.
    unsafe { asm!("sfence", options(nostack, preserves_flags)) };
}
