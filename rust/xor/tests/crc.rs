// SPDX-License-Identifier: GPL-2.0
//! The kernel's checksum of a page must be the one that the tool computes.

use ecraid_xor::user::checksum_each_way;

fn page(seed: u32) -> [u8; 4096] {
    std::array::from_fn(|at| ((at as u32 + seed).wrapping_mul(0x9e37_79b9) >> 19) as u8)
}

#[test]
fn both_ways_agree_with_the_tool_in_parts_of_any_size() {
    for page in [[0; 4096], page(0), page(77)] {
        let expected =
            ecraid_base::checksum(|at, sector| sector.copy_from_slice(&page[at..at + 512]));
        for part_bytes in [512, 1536, 4096] {
            assert_eq!(checksum_each_way(&page, part_bytes), [expected; 2]);
        }
    }
}

#[test]
fn versions_of_a_block_that_ends_in_its_own_crc_differ() {
    for length in [64, 1024, 4096] {
        let sealed = [0, 1].map(|version| {
            let mut page = page(0);
            page[20] = version;
            let crc = crc32c::crc32c(&page[..length - 4]);
            page[length - 4..length].copy_from_slice(&crc.to_le_bytes());
            page
        });
        assert_eq!(crc32c::crc32c(&sealed[0]), crc32c::crc32c(&sealed[1]));
        assert_ne!(checksum_each_way(&sealed[0], 4096), checksum_each_way(&sealed[1], 4096));
    }
}
