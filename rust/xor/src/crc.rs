// SPDX-License-Identifier: GPL-2.0
//! The checksum of a page, over raw memory. It needs no vector register, so it runs in an interrupt too.
//!
//! The page's 8-byte words go in turn to four CRC32Cs, and the result is the CRC32C of those. One
//! over the whole page would not do: filesystems end their blocks with just that, and every
//! version of such a block would then have the same checksum.

/// The polynomial, reflected.
const POLYNOMIAL: u32 = 0x82f6_3b78;
/// Memory is added in multiples of this.
pub const CHECKSUM_STEP_BYTES: usize = 256;

/// For each byte of a word, what it adds to the state once the word has passed.
static TABLE: [[u32; 256]; 8] = table();

#[allow(clippy::indexing_slicing, reason = "evaluated when compiling")]
const fn table() -> [[u32; 256]; 8] {
    let (mut table, mut byte) = ([[0; 256]; 8], 0);
    while byte < 256 {
        let (mut state, mut bits) = (byte as u32, 0);
        while bits < 64 {
            state = state >> 1 ^ if state & 1 != 0 { POLYNOMIAL } else { 0 };
            table[7 - bits / 8][byte] = state;
            bits += 1;
        }
        byte += 1;
    }
    table
}

#[inline]
fn add_word(state: u64, word: u64) -> u64 {
    let bytes = TABLE.iter().zip((state ^ word).to_le_bytes());
    bytes
        .filter_map(|(row, byte)| row.get(usize::from(byte)))
        .fold(0, |sum, &part| sum ^ u64::from(part))
}

/// A checksum under way.
pub struct Checksum {
    states: [u64; 4],
}

impl Default for Checksum {
    #[inline]
    fn default() -> Self {
        Self { states: [u32::MAX.into(); 4] }
    }
}

impl Checksum {
    /// Goes on over so many `steps` of [`CHECKSUM_STEP_BYTES`] from `start` on.
    ///
    /// # Safety
    ///
    /// They are valid for reads, and the CPU has SSE 4.2 if `has_instruction` says so.
    #[inline]
    pub unsafe fn add(&mut self, start: *const u8, steps: usize, has_instruction: bool) {
        if has_instruction && steps > 0 {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: The caller vouches for the memory and the instruction.
            return unsafe { self.add_by_instruction(start, steps) };
        }
        for first in (0..steps * CHECKSUM_STEP_BYTES).step_by(32) {
            for (at, state) in (first..).step_by(8).zip(&mut self.states) {
                // SAFETY: The word lies within the range, and an array of bytes needs no alignment.
                let word = unsafe { start.add(at).cast::<[u8; 8]>().read_volatile() };
                *state = add_word(*state, u64::from_le_bytes(word));
            }
        }
    }

    /// # Safety
    ///
    /// As for [`add`](Self::add), and there is at least one step.
    #[cfg(target_arch = "x86_64")]
    #[inline]
    unsafe fn add_by_instruction(&mut self, start: *const u8, steps: usize) {
        let [first, second, third, fourth] = &mut self.states;
        // SAFETY: It reads just those steps.
        unsafe {
            core::arch::asm!(
                "2:",
                ".irp round, 0,1,2,3,4,5,6,7",
                "crc32 {first}, qword ptr [{at} + 32 * \\round]",
                "crc32 {second}, qword ptr [{at} + 32 * \\round + 8]",
                "crc32 {third}, qword ptr [{at} + 32 * \\round + 16]",
                "crc32 {fourth}, qword ptr [{at} + 32 * \\round + 24]",
                ".endr",
                "add {at}, {step}",
                "dec {steps}",
                "jnz 2b",
                first = inout(reg) *first,
                second = inout(reg) *second,
                third = inout(reg) *third,
                fourth = inout(reg) *fourth,
                at = inout(reg) start => _,
                steps = inout(reg) steps => _,
                step = const CHECKSUM_STEP_BYTES,
                options(nostack, readonly),
            );
        }
    }

    /// The checksum of all that was added.
    #[inline]
    pub fn finish(self) -> u32 {
        let [first, second, third, fourth] = self.states;
        let words = [!(second << 32 | first), !(fourth << 32 | third)];
        !(words.into_iter().fold(u32::MAX.into(), add_word) as u32)
    }
}
