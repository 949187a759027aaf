// SPDX-License-Identifier: GPL-2.0
//! Numbers that released arrays hold.

use ecraid_engine::code::Order;
use ecraid_engine::control::Keyword;
use ecraid_engine::format::{Consistency, JobEnd, JobKind, RebuildReads, SeatState};
use ecraid_engine::layout::Method;

fn numbered<K: Keyword>(words: &[&str]) {
    for (number, word) in (0..).zip(words) {
        assert_eq!(K::from_number(number).unwrap().word(), *word);
    }
}

#[test]
fn choices_keep_their_numbers_on_disk() {
    numbered::<Order>(&["strip", "row"]);
    numbered::<Method>(&["in-place", "forward", "backward"]);
    numbered::<SeatState>(&["active", "rebuilding", "catching up", "failed", "spare"]);
    numbered::<Consistency>(&["journal", "bitmap"]);
    numbered::<RebuildReads>(&["auto", "fewest", "sequential"]);
    numbered::<JobKind>(&["resync", "rebuild", "replace", "reshape", "scrub"]);
    numbered::<JobEnd>(&["done", "new disk failed", "cancelled"]);
}
