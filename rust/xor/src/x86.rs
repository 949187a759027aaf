// SPDX-License-Identifier: GPL-2.0
//! The AVX loops. They are assembly because the kernel compiles Rust without vector registers.
//!
//! Each number of sources has a loop of its own. Every load in it then walks one page at a fixed
//! stride, which the CPU follows, and an emulator meets few branches. A loop takes one register of
//! each source in turn: more is slower from memory.
//!
//! The same offset in every page falls in the same set of the first-level cache, which has as few
//! as 8 ways. So half of the sources run a block ahead of the rest, and their sums wait in
//! registers.

use crate::{Pass, Path, Prefetch, FETCHED_PAGES, PAGE_BYTES, PASS_SOURCES};
use core::arch::asm;

const _: () = assert!(PASS_SOURCES == 11 && FETCHED_PAGES == 3, "the loops name each page");
/// What the sums hold together.
const BLOCK_BYTES: usize = 256;

/// Defines `$name`, which runs a pass in the registers numbered `$sums`, a block's worth.
macro_rules! xor_loops {
    ($name:ident, $path:ident, $register:literal, $width:literal, $sums:literal, $move:literal, $xor:literal) => {
        /// # Safety
        ///
        /// The target and the sources in `pass` are 64-byte aligned pages. The CPU has these
        /// instructions, and the caller may use their registers. If the pass streams, the caller
        /// calls [`finish_streaming`] before anything but these loops uses the target.
        pub(crate) unsafe fn $name(pass: &Pass) {
            #[inline(always)]
            unsafe fn sweep<const COUNT: usize, const STREAMS: u8>(pass: &Pass) {
                // SAFETY: The loop stays within `pass.fetched`, the target and the first `COUNT`
                // sources: nothing is begun beyond the last block. A prefetch cannot fault. Every
                // register that the loop or `vzeroupper` changes is named.
                unsafe {
                    asm!(
                        // No general register is left for the addresses to fetch.
                        ".if {fetches}",
                        "vmovq xmm12, {target}",
                        "vmovq xmm13, qword ptr [{at}]",
                        "vmovq xmm14, qword ptr [{at} + 8]",
                        "vmovq xmm15, qword ptr [{at} + 16]",
                        ".endif",
                        "xor {at:e}, {at:e}",
                        concat!(".irp sum, ", $sums),
                        begin_sum!($register, $move, $xor, "0"),
                        ".endr",
                        ".p2align 4",
                        "2:",
                        fetch_block!(),
                        concat!(".irp sum, ", $sums),
                        finish_sum!($register, $move, $xor),
                        begin_sum!($register, $move, $xor, "{block_bytes}"),
                        ".endr",
                        "add {at}, {block_bytes}",
                        "cmp {at}, {page_bytes} - {block_bytes}",
                        "jne 2b",
                        fetch_block!(),
                        concat!(".irp sum, ", $sums),
                        finish_sum!($register, $move, $xor),
                        ".endr",
                        "vzeroupper",
                        in(reg) pass.sources[0], in(reg) pass.sources[1], in(reg) pass.sources[2],
                        in(reg) pass.sources[3], in(reg) pass.sources[4], in(reg) pass.sources[5],
                        in(reg) pass.sources[6], in(reg) pass.sources[7], in(reg) pass.sources[8],
                        in(reg) pass.sources[9], in(reg) pass.sources[10],
                        target = inout(reg) pass.target => _,
                        at = inout(reg) pass.fetched.as_ptr() => _,
                        count = const COUNT,
                        leading = const COUNT.div_ceil(2),
                        streams = const STREAMS,
                        fetches = const matches!(Path::$path.prefetch(), Prefetch::On) as u8,
                        width = const $width,
                        block_bytes = const BLOCK_BYTES,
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

/// The instructions that set a sum to that of the leading sources, `$ahead` bytes ahead.
#[rustfmt::skip]
macro_rules! begin_sum {
    ($register:literal, $move:literal, $xor:literal, $ahead:literal) => {
        concat!(
            ".if {count} == 0\n",
            $xor, " ", $register, "\\sum, ", $register, "\\sum, ", $register, "\\sum\n",
            ".else\n",
            $move, " ", $register, "\\sum, [{0} + {at} + ", $ahead, " + \\sum * {width}]\n",
            ".endif\n",
            add_sources!($register, $xor, $ahead, "1".."{leading}", 1 2 3 4 5),
        )
    };
}

/// The instructions that add the other sources to a sum, and store it.
#[rustfmt::skip]
macro_rules! finish_sum {
    ($register:literal, $move:literal, $xor:literal) => {
        concat!(
            add_sources!($register, $xor, "0", "{leading}".."{count}", 1 2 3 4 5 6 7 8 9 10),
            ".if {streams}\n",
            "vmovntdq [{target} + {at} + \\sum * {width}], ", $register, "\\sum\n",
            ".else\n",
            $move, " [{target} + {at} + \\sum * {width}], ", $register, "\\sum\n",
            ".endif\n",
        )
    };
}

/// The instructions that add to a sum those of the sources `$n` that are in the range.
macro_rules! add_sources {
    ($register:literal, $xor:literal, $ahead:literal, $first:literal..$end:literal, $($n:literal)*) => {
        concat!($(
            ".if ", $n, " >= ", $first, "\n",
            ".if ", $n, " < ", $end, "\n",
            $xor, " ", $register, "\\sum, ", $register, "\\sum, [{", $n, "} + {at} + ", $ahead, " + \\sum * {width}]\n",
            ".endif\n",
            ".endif\n",
        )*)
    };
}

/// The instructions that bring a block of each fetched page to the second-level cache. The first
/// level has no room for them. They borrow the target's register.
macro_rules! fetch_block {
    () => {
        ".if {fetches}
        .irp page, 13, 14, 15
        vmovq {target}, xmm\\page
        test {target}, {target}
        jz 3f
        .irp line, 0, 64, 128, 192
        prefetcht1 [{target} + {at} + \\line]
        .endr
        .endr
        3:
        vmovq {target}, xmm12
        .endif"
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

xor_loops!(avx512, Avx512, "zmm", 64, "0, 1, 2, 3", "vmovdqa64", "vpxorq");
xor_loops!(avx2, Avx2, "ymm", 32, "0, 1, 2, 3, 4, 5, 6, 7", "vmovdqa", "vpxor");

/// Orders streamed stores before later ones, such as the one that hands their page to a disk.
#[inline]
pub(crate) fn finish_streaming() {
    // SAFETY: Every x86-64 CPU has the instruction, and it changes no register.
    unsafe { asm!("sfence", options(nostack, preserves_flags)) };
}
