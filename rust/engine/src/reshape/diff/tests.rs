// SPDX-License-Identifier: GPL-2.0
//! The example of the EPU paper: CRS with 4 rows grows from 2 + 2 disks to 4 + 2.

use super::*;
use crate::code::Draft;

const ROWS: usize = 4;
/// The blocks that each old parity covers. The paper's text gives only the first.
const OLD: [&[usize]; 8] =
    [&[0, 4], &[1, 5], &[0, 3, 5], &[1, 2, 4], &[0, 1, 6], &[2, 4, 5], &[0, 1, 4, 7], &[0, 4, 5]];
/// The blocks by which each new parity differs from the old, as the paper gives them.
const DIFFERENCES: [&[usize]; 8] =
    [&[2, 6], &[3, 7], &[2, 6], &[3, 7], &[2, 3, 7], &[7], &[2, 6], &[2, 3, 6, 7]];
/// The new cell of each block. Blocks 2, 3, 6 and 7 move to the added disks.
const NEW_CELLS: [usize; 8] = [0, 1, 8, 9, 4, 5, 12, 13];

fn code(data_disks: usize, sources: impl Fn(usize) -> Vec<usize>) -> Code {
    let place = |cell: usize| (cell % ROWS, cell / ROWS);
    let mut draft = Draft::new(ROWS, data_disks + 2).unwrap();
    for parity in 0..8 {
        let sources = sources(parity).into_iter().map(place);
        draft.add(place(data_disks * ROWS + parity), sources).unwrap();
    }
    draft.prove("example").unwrap()
}

/// The example, with only the first `changed` parities taking in their differences.
fn example(changed: usize) -> (Code, Code) {
    let new = code(4, |parity| {
        let added = DIFFERENCES[parity].iter().filter(|_| parity < changed);
        let empty_row = (0..4).map(|disk| disk * ROWS + parity).filter(|_| matches!(parity, 2 | 3));
        OLD[parity].iter().chain(added).map(|&block| NEW_CELLS[block]).chain(empty_row).collect()
    });
    (code(2, |parity| OLD[parity].to_vec()), new)
}

fn compared(codes: Codes<'_>) -> Diff {
    let mut diff = Diff::new(codes, 1, 1).unwrap();
    for (block, cell) in (0..).zip(NEW_CELLS) {
        diff.held.set(block, true);
        diff.source.set(cell as u32, block);
    }
    diff.begin(codes, 0);
    for cell in 0..24 {
        let under = match cell {
            0..8 => Some(cell),
            8..16 => None,
            _ => Some(cell - 8),
        };
        diff.compare(codes, cell, under).unwrap();
    }
    diff
}

#[test]
fn reconstructing_reads_4_blocks_where_modifying_reads_8() {
    let (old, new) = example(8);
    let codes = Codes { old: &old, new: &new };
    let reads = |way| compared(codes).compute(codes, way, u32::MAX).unwrap();
    assert_eq!((reads(Way::Reconstruct), reads(Way::Modify)), (4, 8));

    let mut diff = compared(codes);
    assert_eq!((diff.reads, diff.pending.len()), (4, 8), "blocks moved and parities changed");
    assert_eq!(diff.finish(codes).unwrap(), 4 + 4);
    assert!(diff.terms.iter().all(|term| !old.is_parity(term.cell)));
}

#[test]
fn modifying_is_chosen_where_it_reads_less() {
    let (old, new) = example(2);
    let codes = Codes { old: &old, new: &new };
    let mut diff = compared(codes);
    assert_eq!(diff.finish(codes).unwrap(), 4 + 2);
    assert_eq!(diff.terms.iter().filter(|term| old.is_parity(term.cell)).count(), 2);
}
