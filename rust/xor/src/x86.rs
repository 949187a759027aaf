//! The AVX loops. They are assembly because the kernel compiles Rust without vector registers.

use crate::PAGE_BYTES;
use core::arch::asm;

/// Defines a loop that sums eight registers' worth of every source, stores it and moves on.
macro_rules! xor_loop {
    ($name:ident, $register:literal, $register_bytes:literal, $move:literal, $xor:literal) => {
        xor_loop!($name, $register, $register_bytes, $move, $xor, [0 1 2 3 4 5 6 7]);
    };
    ($name:ident, $register:literal, $register_bytes:literal, $move:literal, $xor:literal, [$($n:literal)*]) => {
        /// # Safety
        ///
        /// As for [`Path::xor`](crate::Path::xor), and `sources` is not empty.
        pub(crate) unsafe fn $name(target: *mut u8, sources: &[*const u8]) {
            let list = sources.as_ptr_range();
            // SAFETY: The loop reads `sources`, stays within each page, and names every register
            // that it or `vzeroupper` changes.
            unsafe {
                asm!(
                    "2:",
                    "mov {page}, [{first}]",
                    $(concat!($move, " ", $register, $n, ", [{page} + {offset} + ", $n, " * {width}]"),)*
                    "lea {next}, [{first} + 8]",
                    "cmp {next}, {end}",
                    "je 4f",
                    "3:",
                    "mov {page}, [{next}]",
                    $(concat!($xor, " ", $register, $n, ", ", $register, $n, ", [{page} + {offset} + ", $n, " * {width}]"),)*
                    "add {next}, 8",
                    "cmp {next}, {end}",
                    "jne 3b",
                    "4:",
                    $(concat!($move, " [{target} + {offset} + ", $n, " * {width}], ", $register, $n),)*
                    "add {offset}, 8 * {width}",
                    "cmp {offset}, {page_bytes}",
                    "jne 2b",
                    "vzeroupper",
                    target = in(reg) target,
                    first = in(reg) list.start,
                    end = in(reg) list.end,
                    offset = inout(reg) 0usize => _,
                    next = out(reg) _,
                    page = out(reg) _,
                    width = const $register_bytes,
                    page_bytes = const PAGE_BYTES,
                    out("xmm0") _, out("xmm1") _, out("xmm2") _, out("xmm3") _,
                    out("xmm4") _, out("xmm5") _, out("xmm6") _, out("xmm7") _,
                    out("xmm8") _, out("xmm9") _, out("xmm10") _, out("xmm11") _,
                    out("xmm12") _, out("xmm13") _, out("xmm14") _, out("xmm15") _,
                    options(nostack),
                );
            }
        }
    };
}

xor_loop!(avx512, "zmm", 64, "vmovdqu64", "vpxorq");
xor_loop!(avx2, "ymm", 32, "vmovdqu", "vpxor");
