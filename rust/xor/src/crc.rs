// SPDX-License-Identifier: GPL-2.0
//! CRC32C over raw memory. It needs no vector register, so it runs in an interrupt too.

/// The polynomial, reflected.
const POLYNOMIAL: u32 = 0x82f6_3b78;

/// For each byte of a word, what it adds to the state once so many more bytes have passed.
type Table<const BYTES: usize> = [[u32; 256]; BYTES];

static WORD: Table<8> = table(8);

/// The product of two polynomials.
const fn multiply(mut first: u32, mut second: u32) -> u32 {
    let mut product = 0;
    while first != 0 {
        product ^= if first >> 31 != 0 { second } else { 0 };
        second = second >> 1 ^ if second & 1 != 0 { POLYNOMIAL } else { 0 };
        first <<= 1;
    }
    product
}

/// The table for a word whose first byte lies `distance` bytes before the end.
#[allow(clippy::indexing_slicing, reason = "evaluated when compiling")]
const fn table<const BYTES: usize>(distance: usize) -> Table<BYTES> {
    let (mut table, mut factor, mut passed) = ([[0; 256]; BYTES], 1 << 31, 0);
    while passed < distance {
        (factor, passed) = (multiply(factor, 1 << 23), passed + 1);
        let mut byte = 0;
        while distance - passed < BYTES && byte < 256 {
            table[distance - passed][byte] = multiply(factor, byte as u32);
            byte += 1;
        }
    }
    table
}

#[inline]
fn look_up<const BYTES: usize>(table: &Table<BYTES>, bytes: [u8; BYTES]) -> u32 {
    let parts = table.iter().zip(bytes).filter_map(|(row, byte)| row.get(usize::from(byte)));
    parts.fold(0, |state, part| state ^ part)
}

/// Goes on with `crc`, which starts at 0, over `bytes` bytes from `start` on.
///
/// # Safety
///
/// They are valid for reads, and the CPU has SSE 4.2 if `has_instruction` says so.
#[inline]
pub unsafe fn crc32c(crc: u32, start: *const u8, bytes: usize, has_instruction: bool) -> u32 {
    let (mut state, mut done) = (!crc, 0);
    if has_instruction {
        // SAFETY: The caller vouches for the memory and the instruction.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            (state, done) = x86::words(state, start, bytes)
        };
    }
    while bytes - done >= 8 {
        // SAFETY: The word lies within the range, and an array of bytes needs no alignment.
        let word = u64::from_le_bytes(unsafe { start.add(done).cast::<[u8; 8]>().read_volatile() });
        (state, done) = (look_up(&WORD, (word ^ u64::from(state)).to_le_bytes()), done + 8);
    }
    for at in done..bytes {
        // SAFETY: The byte lies within the range.
        let byte = unsafe { start.add(at).read_volatile() } ^ state as u8;
        state = state >> 8 ^ look_up(&WORD, [0, 0, 0, 0, 0, 0, 0, byte]);
    }
    !state
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use super::{look_up, table, Table};
    use core::arch::asm;

    /// The instruction takes three cycles, so three thirds of a page run side by side.
    const THIRD: usize = 1360;
    static SHIFT: Table<4> = table(THIRD);

    /// Passes all whole words, and tells how many bytes those were.
    ///
    /// # Safety
    ///
    /// As for [`crc32c`](super::crc32c).
    #[inline]
    pub(super) unsafe fn words(state: u32, start: *const u8, bytes: usize) -> (u32, usize) {
        let (mut state, mut done) = (u64::from(state), 0);
        while bytes - done >= 3 * THIRD {
            let (mut second, mut third) = (0u64, 0u64);
            // SAFETY: It reads the next three thirds, which lie within the range.
            unsafe {
                asm!(
                    "2:",
                    ".irp word, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16",
                    "crc32 {first}, qword ptr [{at} + 8 * \\word]",
                    "crc32 {second}, qword ptr [{at} + 8 * \\word + {length}]",
                    "crc32 {third}, qword ptr [{at} + 8 * \\word + 2 * {length}]",
                    ".endr",
                    "add {at}, 8 * 17",
                    "dec {rounds:e}",
                    "jnz 2b",
                    first = inout(reg) state,
                    second = inout(reg) second,
                    third = inout(reg) third,
                    at = inout(reg) start.add(done) => _,
                    rounds = inout(reg) THIRD / (8 * 17) => _,
                    length = const THIRD,
                    options(nostack, readonly),
                );
            }
            let shift = |state: u64| u64::from(look_up(&SHIFT, (state as u32).to_le_bytes()));
            (state, done) = (shift(shift(state) ^ second) ^ third, done + 3 * THIRD);
        }
        while bytes - done >= 8 {
            // SAFETY: It reads the next word, which lies within the range.
            unsafe {
                asm!(
                    "crc32 {state}, qword ptr [{at}]",
                    state = inout(reg) state,
                    at = in(reg) start.add(done),
                    options(nostack, readonly, preserves_flags),
                );
            }
            done += 8;
        }
        (state as u32, done)
    }
}
