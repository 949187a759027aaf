// SPDX-License-Identifier: GPL-2.0
//! The kernel's CRC32C must be the one that the tool computes.

use ecraid_xor::user::crc32c_each_way;

#[test]
fn both_ways_give_the_standard_check_value() {
    assert_eq!(crc32c_each_way(0, b"123456789"), [0xe306_9283; 2]);
}

#[test]
fn both_ways_agree_with_the_tool_at_any_length_and_offset() {
    let bytes: Vec<u8> =
        (0..9000u32).map(|at| (at.wrapping_mul(0x9e37_79b9) >> 19) as u8).collect();
    for start in [0, 1, 4, 512] {
        for length in (0..40).chain(4070..4110).chain([512, 8160, 8192]) {
            let part = &bytes[start..start + length];
            assert_eq!(crc32c_each_way(77, part), [ecraid_base::crc32c(77, part); 2]);
        }
    }
}
