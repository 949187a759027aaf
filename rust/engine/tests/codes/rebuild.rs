// SPDX-License-Identifier: GPL-2.0
//! Single-disk rebuild: the fewest reads, then the most even load.

use crate::support::*;
use ecraid_engine::code::{Code, Family};
use ecraid_engine::plan::{Decoder, Planner};

const PRIMES_TO_31: [usize; 9] = [5, 7, 11, 13, 17, 19, 23, 29, 31];

fn loads_with(code: &Code, decoder: &Decoder) -> Vec<usize> {
    let mut planner = Planner::new(code).unwrap();
    planner.read(code, decoder, decoder.lost()).unwrap();
    let mut loads = vec![0; code.columns()];
    planner.program().reads().iter().for_each(|cell| loads[cell / code.rows()] += 1);
    loads
}

/// Cells read from each column to rebuild `column`.
fn loads(code: &Code, column: usize) -> Vec<usize> {
    loads_with(code, &Decoder::for_rebuild(code, column).unwrap())
}

fn reads(code: &Code) -> Vec<usize> {
    (0..code.columns()).map(|column| loads(code, column).iter().sum()).collect()
}

fn plain_reads(code: &Code, column: usize) -> usize {
    let decoder = solved(code, &mut Planner::new(code).unwrap(), &columns(code, &[column]));
    loads_with(code, &decoder).iter().sum()
}

/// Members read per member rebuilt, and the busiest survivor over the idlest, as stripes rotate.
fn rotated(code: &Code) -> (f64, f64) {
    let disks = code.columns();
    let mut totals = vec![0; disks];
    for column in 0..disks {
        for (other, load) in loads(code, column).into_iter().enumerate() {
            totals[(other + disks - column) % disks] += load;
        }
    }
    let (least, most) = (totals[1..].iter().min().unwrap(), totals.iter().max().unwrap());
    (totals.iter().sum::<usize>() as f64 / code.cells() as f64, *most as f64 / *least as f64)
}

#[test]
fn rdp_meets_the_rdor_bound_and_balance_for_every_prime_to_31() {
    for p in PRIMES_TO_31 {
        let code = with_prime(Family::Rdp, p + 1, p);
        for column in 0..p {
            let mut loads = loads(&code, column);
            assert_eq!(loads.iter().sum::<usize>(), 3 * (p - 1) * (p - 1) / 4, "p {p}");
            assert_eq!(loads.pop(), Some((p - 1) / 2), "the diagonal parity disk");
            loads.remove(column);
            // Theorems 2 and 5: all equal if p is 3 modulo 4, and otherwise one apart.
            let allowed =
                if p % 4 == 3 { [(3 * p - 5) / 4; 2] } else { [(3 * p - 7) / 4, (3 * p - 3) / 4] };
            assert!(loads.iter().all(|load| allowed.contains(load)), "p {p}: {loads:?}");
        }
        assert_eq!(loads(&code, p).iter().sum::<usize>(), (p - 1) * (p - 1));
    }
}

/// The rows of `column` that a rebuild takes from their diagonals.
fn rows_by_diagonal(code: &Code, column: usize) -> Vec<usize> {
    let (decoder, mut planner) =
        (Decoder::for_rebuild(code, column).unwrap(), Planner::new(code).unwrap());
    planner.read(code, &decoder, decoder.lost()).unwrap();
    let last_column = (code.cells() - code.rows()) as u16;
    let steps = planner.program().decode().iter();
    let diagonal = steps.filter(|(_, sources)| sources.iter().any(|&cell| cell >= last_column));
    let mut rows: Vec<_> = diagonal.map(|(target, _)| code.place(target).0).collect();
    rows.sort_unstable();
    rows
}

#[test]
fn rdp_gives_the_worked_examples_of_rdor() {
    let code = with_prime(Family::Rdp, 8, 7);
    assert_eq!(plain_reads(&code, 0), 36, "figure 2");
    assert_eq!(loads(&code, 0), [0, 4, 4, 4, 4, 4, 4, 3], "figure 4");
    assert_eq!(rows_by_diagonal(&code, 0), [0, 1, 3]);
    assert_eq!(rows_by_diagonal(&code, 1), [1, 3, 4]);
    assert_eq!(rows_by_diagonal(&code, 3), [0, 4, 5]);
}

#[test]
fn every_code_meets_the_known_figures_at_7() {
    let table: [(Family, &[usize]); 12] = [
        (Family::Rdp, &[27, 27, 27, 27, 27, 27, 27, 36]),
        (Family::Evenodd, &[33, 33, 33, 33, 33, 33, 33, 42, 42]),
        (Family::Gevenodd, &[29, 29, 29, 29, 29, 29, 29, 41, 36]),
        (Family::Xcode, &[26; 7]),
        (Family::Gxcode, &[29, 21, 22, 24, 22, 21, 29]),
        (Family::Pcode, &[9; 6]),
        (Family::Pcode, &[12; 7]),
        (Family::Hcode, &[27, 27, 27, 27, 27, 27, 27, 36]),
        (Family::Hdp, &[19; 6]),
        (Family::Scode, &[19; 6]),
        (Family::Scode, &[22, 22, 22, 22, 22, 22, 30]),
        (Family::Scode, &[27, 27, 27, 27, 27, 27, 27, 36]),
    ];
    for (family, known) in table {
        let reads = reads(&with_prime(family, known.len(), 7));
        assert!(reads.iter().zip(known).all(|(ours, known)| ours <= known), "{family}: {reads:?}");
    }
}

/// The least reads, then sum of squared loads, of taking each cell from an equation of its own.
fn brute_force(code: &Code, column: usize) -> (usize, usize) {
    let by_column = |(parity, sources): (u16, _)| {
        let mut masks = vec![0u64; code.columns()];
        let cells = std::iter::once(parity).chain(sources).map(|cell| code.place(cell));
        cells.for_each(|(row, column)| masks[column] |= 1 << row);
        masks
    };
    let equations: Vec<_> = code.equations().map(by_column).collect();
    let mut best = (usize::MAX, 0);
    let mut pending = vec![(Vec::<u64>::new(), vec![0u64; code.columns()])];
    while let Some((basis, read)) = pending.pop() {
        let others = read.iter().enumerate().filter(|&(other, _)| other != column);
        let loads = others.map(|(_, mask)| mask.count_ones() as usize);
        let cost = (loads.clone().sum(), loads.map(|load| load * load).sum());
        if cost >= best || basis.len() == code.rows() {
            best = best.min(cost);
            continue;
        }
        // The cell that every EVENODD diagonal names has only its row for an equation of its own.
        let naming = equations.iter().filter(|masks| masks[column] >> basis.len() & 1 == 1);
        let own = if naming.clone().count() > 3 { 1 } else { 3 };
        for masks in naming.take(own) {
            let reduced = basis.iter().fold(masks[column], |left, &known| left.min(left ^ known));
            if reduced != 0 {
                let read = read.iter().zip(masks).map(|(read, mask)| read | mask).collect();
                pending.push(([&basis[..], &[reduced]].concat(), read));
            }
        }
    }
    best
}

#[test]
fn the_search_is_exact_to_13() {
    for prime in [5, 7, 11, 13] {
        let sampled =
            |code: &Code| prime < 11 || code.columns() == 6 || code.columns() + 1 >= prime.into();
        for code in array_codes(prime).filter(sampled) {
            for column in 0..code.columns() {
                let loads = loads(&code, column);
                let cost = (loads.iter().sum(), loads.iter().map(|load| load * load).sum());
                assert!(cost <= brute_force(&code, column), "{code:?} column {column}: {cost:?}");
            }
        }
    }
}

#[test]
fn a_bounded_search_is_never_worse_than_plain_recovery() {
    let mut codes = sample_codes();
    codes.extend(array_codes(19).filter(|code| code.columns() == 5 || code.columns() >= 19));
    codes.extend([plain(Family::DEFAULT, 48), with_parity(Family::Crs, 32, 6)]);
    for code in codes {
        for (column, reads) in reads(&code).into_iter().enumerate() {
            assert!(reads <= plain_reads(&code, column), "{code:?} column {column}");
        }
    }
}

#[test]
fn eight_disks_rebuild_cheaply_and_evenly_as_stripes_rotate() {
    for (family, most_members) in [(Family::DEFAULT, 5.0), (Family::Rdp, 4.8)] {
        let (members, spread) = rotated(&plain(family, 8));
        assert!(members <= most_members && spread <= 1.05, "{family}: {members}, {spread}");
    }
}

#[test]
fn wide_default_arrays_rebuild_evenly_too() {
    for disks in [12, 16, 24, 32, 48] {
        let (members, spread) = rotated(&plain(Family::DEFAULT, disks));
        assert!(members <= 0.8 * (disks - 2) as f64 && spread <= 1.05, "{disks}: {spread}");
    }
}

#[test]
fn a_column_past_the_last_is_refused() {
    assert!(Decoder::for_rebuild(&plain(Family::Rdp, 6), 6).is_err());
}
