// SPDX-License-Identifier: GPL-2.0
//! The names that an array goes by.

use crate::system::mapper::check_name;
use ecraid_engine::format::NAME_BYTES;

/// As much of an identity as is shown where a name is not enough.
pub const SHORT_ID_DIGITS: usize = 8;

/// The start of the identity `id`.
pub fn short_id(id: u128) -> String {
    format!("{:08x}", id >> 96)
}

/// The `stored` name, or one made from the identity if that is unfit for a device.
pub fn usable(stored: &str, id: u128) -> String {
    check_name(stored).map_or_else(|_| with_id("ecraid", id), |()| stored.into())
}

/// The name of an array that may not have its own, which is a usable one.
pub fn with_id(name: &str, id: u128) -> String {
    format!("{name:.*}-{}", NAME_BYTES - 1 - SHORT_ID_DIGITS, short_id(id))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn even_the_longest_name_has_room_for_an_id() {
        assert_eq!(with_id("data", 0xabc << 96), "data-00000abc");
        assert_eq!(usable("a b", 1 << 96), "ecraid-00000001");
        check_name(&with_id(&"n".repeat(NAME_BYTES), 1)).unwrap();
    }
}
