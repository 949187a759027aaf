// SPDX-License-Identifier: GPL-2.0
//! What programs cost: the cells that they read and the XORs that they share.

use crate::support::*;
use ecraid_engine::bits::Bits;
use ecraid_engine::code::{Code, Family, Order};
use ecraid_engine::control::CodeChoice;
use ecraid_engine::plan::{Basis, Decoder, Planner, Undecodable, WriteShape};

fn cells(bits: &Bits) -> Vec<usize> {
    bits.iter().collect()
}

/// Sources in the program for a write of `dirty`, and in plain sums for the same parities.
fn encode_sources(code: &Code, dirty: &Bits, basis: Basis) -> (usize, usize) {
    let planned =
        plan_write(code, &mut Planner::new(code).unwrap(), dirty, basis).encode().source_count();
    (planned, dirty.iter().map(|cell| code.parities_of(cell as u16).len()).sum())
}

fn whole_stripe_sources(code: &Code) -> (usize, usize) {
    encode_sources(code, &set(code, data(code, Order::Row)), Basis::Consistent)
}

#[test]
fn encoding_reuses_shared_sums() {
    // RDP's diagonals take the row parities; EVENODD sums its extra diagonal once.
    assert_eq!(whole_stripe_sources(&plain(Family::Rdp, 8)), (2 * 36, 97));
    assert_eq!(whole_stripe_sources(&plain(Family::Evenodd, 9)), (42 + 36 + 6 + 6, 42 + 36 + 36));
    for code in [with_parity(Family::Crs, 11, 3), with_parity(Family::Rbec, 8, 3)] {
        let (planned, plain) = whole_stripe_sources(&code);
        assert!(planned * 10 < plain * 9, "{code:?}: {planned} of {plain}");
    }
}

#[test]
fn a_small_dense_code_is_decoded_by_its_shortest_sums() {
    let code = with_parity(Family::Crs, 11, 3);
    let mut planner = Planner::new(&code).unwrap();
    let losses = (0..1u32 << 8).filter(|lost| lost.count_ones() == 3);
    let sources = losses.map(|lost| {
        let lost =
            columns(&code, &(0..8).filter(|column| lost >> column & 1 == 1).collect::<Vec<_>>());
        let decoder = solved(&code, &mut planner, &lost);
        planner.read(&code, &decoder, &lost).unwrap();
        planner.program().decode().source_count()
    });
    // 56 losses of 32 data cells. Elimination takes 4.9 sources for each.
    assert!(sources.sum::<usize>() * 100 <= 56 * 32 * 415);
}

#[test]
fn partial_writes_reuse_shared_sums() {
    let code = plain(Family::Evenodd, 9);
    let extra_diagonal = set(&code, (1..7).map(|column| column * 6 + 6 - column));
    assert_eq!(encode_sources(&code, &extra_diagonal, Basis::Zero), (6 + 6 + 6, 6 + 36));
}

#[test]
fn a_write_takes_the_way_that_reads_less() {
    let code = plain(Family::DEFAULT, 8);
    let mut planner = Planner::new(&code).unwrap();
    let strips_read = [1, 2, 3, 4, 5, 6].map(|strips| {
        let dirty = set(&code, 0..16 * strips);
        plan_write(&code, &mut planner, &dirty, Basis::Consistent).reads().count() / 16
    });
    assert_eq!(strips_read, [3, 4, 3, 2, 1, 0]);
    let program = plan_write(&code, &mut planner, &set(&code, [0]), Basis::Consistent);
    assert_eq!(
        (cells(program.reads()), cells(program.writes())),
        (vec![0, 96, 112], vec![0, 96, 112])
    );
    let program = plan_write(&code, &mut planner, &set(&code, []), Basis::Consistent);
    assert!(program.used().is_empty() && program.writes().is_empty());
}

#[test]
fn a_whole_stripe_is_written_with_no_reads_whatever_is_lost() {
    for code in sample_codes() {
        let mut planner = Planner::new(&code).unwrap();
        let (dirty, none) = (set(&code, data(&code, Order::Row)), set(&code, []));
        for lost in [set(&code, []), columns(&code, &[0]), set(&code, 0..code.cells())] {
            let decoder = solved(&code, &mut planner, &lost);
            let shape = WriteShape {
                dirty: &dirty,
                partial: &none,
                absent: &none,
                basis: Basis::Consistent,
            };
            planner.write(&code, &decoder, &shape).unwrap();
            assert!(planner.program().reads().is_empty(), "{code:?}");
            assert_eq!(planner.program().writes().count(), code.cells());
        }
    }
}

#[test]
fn a_write_goes_round_cells_that_nothing_recovers() {
    let code = with_parity(Family::Crs, 8, 1);
    let mut planner = Planner::new(&code).unwrap();
    let (lost, none) = (columns(&code, &[0, 1]), set(&code, []));
    let decoder = solved(&code, &mut planner, &lost);
    let mut reads = |dirty: &[usize]| {
        let dirty = &columns(&code, dirty);
        let shape = WriteShape { dirty, partial: &none, absent: &none, basis: Basis::Consistent };
        planner.write(&code, &decoder, &shape).map(|()| planner.program().reads().count() / 4)
    };
    assert_eq!(reads(&[2, 3, 4, 5, 6]), Ok(6), "modifies");
    assert_eq!(reads(&[0, 1]), Ok(5), "reconstructs");
    assert_eq!(reads(&[0]), Err(Undecodable));
}

#[test]
fn with_one_disk_lost_a_read_takes_one_row() {
    let code = plain(Family::DEFAULT, 8);
    let mut planner = Planner::new(&code).unwrap();
    let decoder = solved(&code, &mut planner, &columns(&code, &[2]));
    planner.read(&code, &decoder, &set(&code, [2 * 16 + 5])).unwrap();
    assert_eq!(cells(planner.program().reads()), [0, 1, 3, 4, 5, 6].map(|column| column * 16 + 5));
    planner.read(&code, &decoder, &set(&code, [3, 70])).unwrap();
    assert!(cells(planner.program().reads()) == [3, 70] && planner.program().decode().is_empty());
}

#[test]
fn with_two_disks_lost_every_cell_read_is_needed() {
    for code in [plain(Family::DEFAULT, 6), plain(Family::Rdp, 8), plain(Family::Evenodd, 7)] {
        let mut planner = Planner::new(&code).unwrap();
        let decoder = solved(&code, &mut planner, &columns(&code, &[1, 3]));
        for cell in decoder.lost().iter() {
            planner.read(&code, &decoder, &set(&code, [cell])).unwrap();
            for read in cells(planner.program().reads()) {
                let without = set(&code, decoder.lost().iter().chain([read]));
                assert!(solved(&code, &mut planner, &without).undecodable().has(cell), "{code:?}");
            }
        }
    }
}

#[test]
fn hdp_recovers_along_independent_chains() {
    let code = plain(Family::Hdp, 6);
    let mut planner = Planner::new(&code).unwrap();
    for lost in choices(6, 2) {
        let decoder = solved(&code, &mut planner, &columns(&code, &lost));
        planner.read(&code, &decoder, decoder.lost()).unwrap();
        let steps = planner.program().decode().iter();
        assert!(steps.clone().all(|(_, sources)| sources.len() <= 5), "one equation a step");
        let starts = steps.filter(|(_, from)| from.iter().all(|&c| !decoder.lost().has(c.into())));
        assert!(starts.count() >= 2, "without {lost:?}");
    }
}

#[test]
fn a_planner_for_a_smaller_code_refuses() {
    let build = |disks| {
        let family = Some(Family::Rdp);
        CodeChoice { family, ..CodeChoice::default() }.build(disks, 0).unwrap()
    };
    let (small, large) = (build(4), build(14));
    let last = set(&large, [large.cells() - 1]);
    for (planned, decoded) in [(&small, &large), (&large, &small)] {
        let decoder = Decoder::new(decoded).unwrap();
        assert_eq!(Planner::new(planned).unwrap().read(&large, &decoder, &last), Err(Undecodable));
    }
}
