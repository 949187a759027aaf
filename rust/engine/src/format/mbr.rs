// SPDX-License-Identifier: GPL-2.0
//! Makes a header a protective MBR as well, so that other tools see its device as in use.
//!
//! An MBR must end in a signature, and there a header has its checksum. So the checksum is chosen
//! first, and one word of the sector is then solved for it. The first release reads such a header
//! like any other, and no cut can come between a header and its mark.

use crate::host::SECTOR_BYTES;
use crate::wire::Writer;
use ecraid_base::xxh64;

const ENTRY_AT: usize = 446;
/// Type 0xee, from sector 1 to the end. No system makes a partition of it.
const ENTRY: [u8; 16] = [0, 0, 2, 0, 0xee, 0xff, 0xff, 0xff, 1, 0, 0, 0, 0xff, 0xff, 0xff, 0xff];
/// The first of the three words that XXH64 takes in one by one. It lies in the third entry, and
/// leaves that entry's length 0.
const SOLVED_AT: usize = 480;
/// The byte of that word which is the entry's type.
const SOLVED_TYPE: u64 = 0xff << 16;
const CHECKSUM_AT: usize = SECTOR_BYTES - 8;
const SIGNATURE: [u8; 2] = [0x55, 0xaa];

/// XXH64's constants.
const PRIME_1: u64 = 0x9e37_79b1_85eb_ca87;
const PRIME_2: u64 = 0xc2b2_ae3d_27d4_eb4f;
const PRIME_3: u64 = 0x1656_67b1_9e37_79f9;
const PRIME_4: u64 = 0x85eb_ca77_c2b2_ae63;
const INVERSE_1: u64 = inverse(PRIME_1);
const INVERSE_2: u64 = inverse(PRIME_2);
const INVERSE_3: u64 = inverse(PRIME_3);

/// Gives `sector`, which is zero from the partition table on, that table and a valid checksum.
pub(super) fn seal(sector: &mut [u8; SECTOR_BYTES]) {
    store(sector, ENTRY_AT, &ENTRY);
    let state = rewind(xxh64(sector.split_at(CHECKSUM_AT).0, 0));
    let solve = |free: u16| {
        // Its low bytes are in the fourth entry's start, and its zeroes are that entry's length.
        let checksum = u64::from(u16::from_le_bytes(SIGNATURE)) << 48 | u64::from(free);
        let mixed = state ^ rewind(checksum);
        (mixed.wrapping_mul(INVERSE_1).rotate_right(31).wrapping_mul(INVERSE_2), checksum)
    };
    // One in 256 also leaves the third entry without a type.
    let tidy = (0..=u16::MAX).map(solve).find(|(word, _)| word & SOLVED_TYPE == 0);
    let (word, checksum) = tidy.unwrap_or_else(|| solve(0));
    store(sector, SOLVED_AT, &word.to_le_bytes());
    store(sector, CHECKSUM_AT, &checksum.to_le_bytes());
}

/// Whether `sector` is whole but for its signature, which is what `wipefs` leaves. No torn write
/// does, since all else would have to be right.
pub(super) fn is_wiped(sector: &[u8; SECTOR_BYTES]) -> bool {
    let (hashed, stored) = sector.split_at(CHECKSUM_AT);
    let checksum = xxh64(hashed, 0).to_le_bytes();
    let rest = checksum.strip_suffix(&SIGNATURE);
    hashed.get(ENTRY_AT..).is_some_and(|table| table.starts_with(&ENTRY))
        && rest.is_some_and(|rest| stored.strip_suffix(&[0, 0]) == Some(rest))
}

fn store(sector: &mut [u8; SECTOR_BYTES], at: usize, bytes: &[u8]) {
    Writer::new(sector.get_mut(at..).unwrap_or_default()).bytes(bytes);
}

/// XXH64's state just after the solved word was XORed in, if it ends in `hash` two zero words later.
fn rewind(mut hash: u64) -> u64 {
    hash = (hash ^ hash >> 32).wrapping_mul(INVERSE_3);
    hash = (hash ^ hash >> 29 ^ hash >> 58).wrapping_mul(INVERSE_2);
    let back = |state: u64| state.wrapping_sub(PRIME_4).wrapping_mul(INVERSE_1).rotate_right(27);
    back(back(back(hash ^ hash >> 33)))
}

/// The inverse of an odd number modulo 2^64, by Newton's method.
const fn inverse(odd: u64) -> u64 {
    let mut guess = odd;
    while odd.wrapping_mul(guess) != 1 {
        guess = guess.wrapping_mul(2u64.wrapping_sub(odd.wrapping_mul(guess)));
    }
    guess
}
