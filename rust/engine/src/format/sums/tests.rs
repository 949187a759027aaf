// SPDX-License-Identifier: GPL-2.0
#![allow(clippy::arithmetic_side_effects, clippy::unwrap_used, reason = "a test may panic")]

extern crate std;

use super::*;
use std::collections::BTreeSet;
use std::vec::Vec;

fn blocks(table: &SumTable, chunk: u32) -> Vec<SumBlock> {
    let indexes: BTreeSet<_> = table.leaves(chunk).map(|leaf| table.tag_of(leaf).0).collect();
    table
        .leaves(chunk)
        .map(SumBlock::Leaf)
        .chain(indexes.into_iter().map(SumBlock::Index))
        .collect()
}

fn pages(table: &SumTable, chunk: u32) -> Range<u64> {
    let start = table.first_page + u64::from(chunk) * table.chunk_pages();
    start..start + table.chunk_pages()
}

#[test]
fn every_copy_has_a_page_of_its_own_on_another_member() {
    for (roles, tolerance) in [(0b11, 1), (0b1011_0110, 2), (0x1ff, 4), (u64::MAX, 9)] {
        for slots_end in [500, 20_000, 1 << 30] {
            let table = SumTable::new(0, slots_end, roles, tolerance);
            let (chunk, mut taken) = (table.chunks - 1, BTreeSet::new());
            assert!(table.covered_pages() >= slots_end);
            for block in blocks(&table, chunk) {
                let holders: BTreeSet<_> = table.places(block).map(|(role, _)| role).collect();
                assert_eq!(holders.len(), tolerance + 1);
                for (role, page) in table.places(block) {
                    assert!(roles >> role & 1 != 0 && pages(&table, chunk).contains(&page));
                    assert!(taken.insert((role, page)), "{block:?} of {table:?} shares a page");
                }
            }
        }
    }
}

#[test]
fn a_move_overwrites_no_chunk_that_has_yet_to_move() {
    let steps =
        [(0x7f, 2, 0), (0xff, 2, 0), (0xff, 3, 0), (0x0f, 1, 0), (0xff, 2, 9), (0x3f, 2, 1 << 20)];
    let (mut slots_end, mut table) = (100_000, SumTable::new(0, 100_000, 0x3f, 2));
    for (roles, tolerance, growth) in steps {
        slots_end += growth;
        let next = table.successor(7, &(slots_end..u64::MAX), roles, tolerance).unwrap();
        assert!(Checksums::new(next, false).suits(slots_end));
        let after =
            |moved| Checksums { moving: Some((next, moved)), ..Checksums::new(table, false) };
        for moved in 0..table.chunks {
            let before = after(moved).moved_chunks();
            let chunk = after(moved + 1).moved_chunks().find(|at| !before.contains(at)).unwrap();
            let written = pages(&next, chunk);
            for needed in (0..table.chunks).filter(|at| !before.contains(at)) {
                let needed = pages(&table, needed);
                assert!(written.end <= needed.start || needed.end <= written.start);
            }
        }
        table = next;
    }
}

#[test]
fn the_reserved_pages_let_a_table_move_again_and_again() {
    let mut table = SumTable::new(0, 1 << 24, 0xf, 2);
    let room = table.first_page..table.first_page + table.reserved_pages();
    for disks in 5..=64 {
        table = table.successor(disks, &room, u64::MAX >> (64 - disks), 2).unwrap();
    }
    assert_eq!(table.successor(0, &room, table.roles, 3), None);
}
