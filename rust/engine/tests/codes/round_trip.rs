// SPDX-License-Identifier: GPL-2.0
//! Seeded property tests: real bytes through every code and loss pattern.

use crate::support::*;
use ecraid_engine::bits::Bits;
use ecraid_engine::code::{Code, Draft, Family, Order};
use ecraid_engine::plan::{Basis, Decoder, Planner, Undecodable, WriteShape};

fn check_read(
    code: &Code,
    planner: &mut Planner,
    decoder: &Decoder,
    wanted: &Bits,
    stripe: &[u64],
) {
    planner.read(code, decoder, wanted).unwrap_or_else(|_| panic!("{code:?} cannot decode"));
    let buffers = Buffers::fetch(planner, stripe, decoder.lost());
    for cell in wanted.iter() {
        assert_eq!(buffers.values[cell], Some(stripe[cell]), "{code:?} cell {cell}");
    }
    assert!(planner.program().writes().is_empty() && planner.program().encode().is_empty());
}

fn some_of(code: &Code, cells: &[usize], random: &mut Random) -> Bits {
    let (start, count) = (random.below(cells.len()), random.below(cells.len() + 1));
    match random.below(4) {
        0 => set(code, cells.iter().copied().skip(start).take(count)),
        1 => set(code, cells.iter().copied().filter(|_| random.below(cells.len()) < count)),
        2 => set(code, (0..random.below(4)).map(|_| cells[random.below(cells.len())])),
        _ => set(code, cells.iter().copied().skip(random.below(2))),
    }
}

/// Makes a random write, and checks that the stripe is then what encoding afresh gives.
fn check_write(
    code: &Code,
    planner: &mut Planner,
    decoder: &Decoder,
    basis: Basis,
    random: &mut Random,
) -> Result<(), Undecodable> {
    let dirty = some_of(code, &data(code, Order::Strip), random);
    let partial = set(code, dirty.iter().filter(|_| random.below(8) == 0));
    let rebuilding = random.below(code.columns());
    let absent = set(code, decoder.lost().iter().filter(|cell| cell / code.rows() != rebuilding));
    let mut stripe = random_stripe(code, random);
    match basis {
        Basis::Zero => stripe.fill(0),
        Basis::Recompute if decoder.lost().is_empty() => stripe.fill_with(|| random.word()),
        _ => {}
    }
    planner.write(
        code,
        decoder,
        &WriteShape { dirty: &dirty, partial: &partial, absent: &absent, basis },
    )?;
    let (program, mut buffers) =
        (planner.program(), Buffers::fetch(planner, &stripe, decoder.lost()));
    let old = |cell: usize| buffers.values[cell] == Some(stripe[cell]);
    match basis {
        Basis::Zero => assert!(program.used().iter().all(|buffer| buffer >= code.cells())),
        Basis::Consistent => assert!(partial.iter().all(old)),
        Basis::Recompute => {
            let mut kept = data(code, Order::Strip).into_iter().filter(|&cell| !dirty.has(cell));
            assert!(kept.all(old) && partial.iter().all(old));
            assert!(code.parity_cells().iter().all(|&cell| program.writes().has(cell.into())));
        }
    }
    let mut expected = stripe.clone();
    for cell in dirty.iter() {
        expected[cell] = random.word();
        buffers.fill(code.cells() + cell, expected[cell]);
    }
    encode(code, &mut expected);
    buffers.run(program.encode());
    let writes_all =
        basis == Basis::Recompute || dirty.count() == code.data_cells(Order::Row).len();
    for cell in 0..code.cells() {
        if program.writes().has(cell) {
            assert_eq!(buffers.values[code.cells() + cell], Some(expected[cell]), "{code:?}");
            assert!(writes_all || expected[cell] != stripe[cell], "needless write");
        } else {
            assert!(absent.has(cell) || expected[cell] == stripe[cell], "{code:?} misses {cell}");
        }
    }
    Ok(())
}

fn check_verify(code: &Code, planner: &mut Planner, decoder: &Decoder, stripe: &[u64]) {
    planner.verify(code, decoder).unwrap();
    let mut buffers = Buffers::fetch(planner, stripe, decoder.lost());
    buffers.run(planner.program().encode());
    let mut expected = stripe.to_vec();
    encode(code, &mut expected);
    assert!((0..code.cells()).all(|cell| buffers.values[cell] == Some(stripe[cell])));
    for cell in code.parity_cells().iter().map(|&cell| usize::from(cell)) {
        assert_eq!(buffers.values[code.cells() + cell], Some(expected[cell]));
    }
    assert!(planner.program().writes().is_empty());
}

fn check_all(code: &Code, planner: &mut Planner, decoder: &Decoder, random: &mut Random) {
    let (stripe, cells) = (random_stripe(code, random), Vec::from_iter(0..code.cells()));
    check_verify(code, planner, decoder, &stripe);
    for basis in [Basis::Consistent, Basis::Consistent, Basis::Zero, Basis::Recompute] {
        check_read(code, planner, decoder, &some_of(code, &cells, random), &stripe);
        check_write(code, planner, decoder, basis, random).unwrap();
    }
}

#[test]
fn every_loss_within_the_tolerance_is_read_written_and_verified() {
    let mut random = Random(1);
    for code in sample_codes() {
        let mut planner = Planner::new(&code).unwrap();
        for lost in (0..=code.tolerance()).flat_map(|count| choices(code.columns(), count)) {
            let decoder = solved(&code, &mut planner, &columns(&code, &lost));
            assert!(decoder.undecodable().is_empty(), "{code:?} without {lost:?}");
            check_all(&code, &mut planner, &decoder, &mut random);
        }
    }
}

#[test]
fn the_widest_codes_round_trip() {
    let mut random = Random(2);
    let mut codes: Vec<_> = array_codes(47).filter(|code| code.columns() >= 46).collect();
    codes.extend([with_parity(Family::Crs, 48, 6), with_parity(Family::Rbec, 48, 3)]);
    for code in codes {
        let mut planner = Planner::new(&code).unwrap();
        for _ in 0..6 {
            let lost = Vec::from_iter((0..code.tolerance()).map(|_| random.below(code.columns())));
            let decoder = solved(&code, &mut planner, &columns(&code, &lost));
            check_all(&code, &mut planner, &decoder, &mut random);
        }
    }
}

#[test]
fn rebuild_decoders_round_trip() {
    let mut random = Random(3);
    for code in sample_codes() {
        let mut planner = Planner::new(&code).unwrap();
        for column in 0..code.columns() {
            let decoder = Decoder::for_rebuild(&code, column).unwrap();
            assert_eq!(decoder.lost(), &columns(&code, &[column]));
            check_all(&code, &mut planner, &decoder, &mut random);
        }
    }
}

#[test]
fn verify_recomputes_parity_from_data_alone() {
    let mut random = Random(4);
    for code in sample_codes() {
        let noise = Vec::from_iter((0..code.cells()).map(|_| random.word()));
        check_verify(
            &code,
            &mut Planner::new(&code).unwrap(),
            &Decoder::new(&code).unwrap(),
            &noise,
        );
    }
}

/// The lost cells that the survivors do not determine, by rank over the data bits.
fn undetermined(code: &Code, lost: &Bits) -> Vec<usize> {
    let data = data(code, Order::Strip);
    let unit = |cell: usize| 1u128 << data.binary_search(&cell).unwrap();
    let vector = |cell: usize| match code.is_parity(cell as u16) {
        true => code.support(cell as u16).iter().map(|&source| unit(source.into())).sum(),
        false => unit(cell),
    };
    let reduce = |basis: &[u128], vector: u128| basis.iter().fold(vector, |v, &b| v.min(v ^ b));
    let mut basis = Vec::new();
    for cell in (0..code.cells()).filter(|&cell| !lost.has(cell)) {
        basis.push(reduce(&basis, vector(cell)));
    }
    lost.iter().filter(|&cell| reduce(&basis, vector(cell)) != 0).collect()
}

#[test]
fn any_mix_of_columns_and_cells_recovers_exactly_what_is_determined() {
    let mut random = Random(5);
    let (mut refused, mut written) = (0, 0);
    for code in sample_codes().iter().filter(|code| code.data_cells(Order::Row).len() <= 128) {
        let mut planner = Planner::new(code).unwrap();
        for _ in 0..40 {
            let whole = random.below(code.tolerance() + 2);
            let whole = Vec::from_iter((0..whole).map(|_| random.below(code.columns())));
            let mut lost = columns(code, &whole);
            (0..random.below(2 * code.rows()))
                .for_each(|_| lost.insert(random.below(code.cells())));
            let decoder = solved(code, &mut planner, &lost);
            assert_eq!(Vec::from_iter(decoder.undecodable().iter()), undetermined(code, &lost));
            let rest = set(code, (0..code.cells()).filter(|&c| !decoder.undecodable().has(c)));
            check_read(code, &mut planner, &decoder, &rest, &random_stripe(code, &mut random));
            let beyond = decoder.undecodable().iter().next();
            if let Some(cell) = beyond {
                assert_eq!(planner.read(code, &decoder, &set(code, [cell])), Err(Undecodable));
                assert_eq!(planner.verify(code, &decoder), Err(Undecodable));
                match check_write(code, &mut planner, &decoder, Basis::Consistent, &mut random) {
                    Ok(()) => written += 1,
                    Err(Undecodable) => refused += 1,
                }
            }
        }
    }
    assert!(refused > 100 && written > 100, "{refused} refused, {written} written");
}

/// Few equations per cell, yet no chain through a lost column: its direct sums are all dense.
#[test]
fn a_sparse_code_with_a_dense_inverse_decodes_in_bounded_room() {
    let (rows, disks, mut random) = (64, 48, Random(6));
    let mut sources = vec![Vec::new(); rows];
    for column in 0..disks - 1 {
        // An odd number of shifts of the identity sum to a regular matrix, as 64 is a power of two.
        let mut shifts = Vec::from_iter(0..rows);
        shifts.sort_by_cached_key(|_| random.word());
        let shifts = &shifts[..if column == 0 { 31 } else { 1 }];
        for (row, shift) in (0..rows).flat_map(|row| shifts.iter().map(move |s| (row, s))) {
            sources[(row + shift) % rows].push((row, column));
        }
    }
    let mut draft = Draft::new(rows, disks).unwrap();
    sources.into_iter().enumerate().for_each(|(row, s)| draft.add((row, disks - 1), s).unwrap());
    let code = draft.prove("sparse").unwrap();
    let mut planner = Planner::new(&code).unwrap();
    let decoder = solved(&code, &mut planner, &columns(&code, &[0]));
    check_all(&code, &mut planner, &decoder, &mut random);
    planner.read(&code, &decoder, decoder.lost()).unwrap();
    assert_eq!(planner.program().decode().iter().count(), 2 * rows, "syndromes, then cells");
}

#[test]
fn planning_does_not_allocate() {
    let code = plain(Family::DEFAULT, 8);
    let (mut planner, mut decoder) = (Planner::new(&code).unwrap(), Decoder::new(&code).unwrap());
    let (lost, dirty) = (columns(&code, &[1, 4]), columns(&code, &[1]));
    let shape =
        WriteShape { dirty: &dirty, partial: &dirty, absent: &lost, basis: Basis::Consistent };
    ecraid_base::limit_allocations(Some(0));
    planner.solve(&code, &lost, &mut decoder);
    assert_eq!(planner.read(&code, &decoder, &lost), Ok(()));
    assert_eq!(planner.write(&code, &decoder, &shape), Ok(()));
    assert_eq!(planner.verify(&code, &decoder), Ok(()));
}
