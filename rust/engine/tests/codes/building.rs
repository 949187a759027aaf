// SPDX-License-Identifier: GPL-2.0
//! Widths, tolerance, resizing and refusals.

use crate::support::*;
use ecraid_engine::code::{Code, CodeRequest, Draft, Family, Order};
use ecraid_engine::error::{Cause, Result};
use ecraid_engine::plan::{Decoder, Planner};
use std::collections::BTreeSet;

fn shortenable() -> impl Iterator<Item = Family> {
    Family::BUILT_IN.into_iter().filter(|family| family.can_be_shortened())
}

fn assert_proved(code: Code) {
    let (family, claimed, name) = (code.family(), code.tolerance(), format!("{code:?}"));
    let proved = code.proved().unwrap();
    assert_eq!((proved.family(), proved.tolerance()), (family, claimed), "{name}");
}

#[test]
fn every_array_code_survives_two_failures_at_every_prime() {
    // A shortened code's failure patterns are among those of its widest form.
    let widest = |code: &Code| code.rows() < 14 || code.columns() == code.max_disks();
    for prime in 5..=61 {
        array_codes(prime).filter(widest).for_each(assert_proved);
    }
}

#[test]
fn crs_survives_as_many_failures_as_it_has_parity_disks() {
    for (parity, widths) in [(1, 48), (2, 48), (3, 48), (4, 48), (5, 33), (6, 24)] {
        for disks in [usize::from(parity) + 1, 16, widths.min(32), widths] {
            let code = with_parity(Family::Crs, disks, parity);
            assert_eq!(code.tolerance(), usize::from(parity));
            assert_proved(code);
        }
    }
}

/// Too many patterns to walk, so a sample of them. A Cauchy matrix survives them all by theorem.
#[test]
fn the_widest_crs_survives_six_failures() {
    let (code, mut random) = (with_parity(Family::Crs, 48, 6), Random(12));
    let mut planner = Planner::new(&code).unwrap();
    for _ in 0..5000 {
        let lost = columns(&code, &[(); 6].map(|()| random.below(48)));
        assert!(solved(&code, &mut planner, &lost).undecodable().is_empty());
    }
}

#[test]
fn rbec_finds_a_matrix_from_any_seed_and_reports_its_true_tolerance() {
    for (disks, parity) in [(3, 2), (8, 3), (32, 3), (32, 4), (24, 5), (12, 6)] {
        let request = CodeRequest { parity: Some(parity), ..CodeRequest::new(Family::Rbec, disks) };
        let [first, again, other] =
            [1, 1, 2].map(|seed| Code::build(&CodeRequest { seed, ..request }).unwrap());
        assert!(first.same_equations(&again) && !first.same_equations(&other));
        assert!(first.tolerance() >= usize::from(parity) - 1);
        assert_proved(first);
    }
}

#[test]
fn the_proof_agrees_with_the_decoder() {
    let mut random = Random(11);
    for code in (0..100).map(|_| tangled_code(&mut random)) {
        let mut planner = Planner::new(&code).unwrap();
        let mut survives = |count| {
            let mut losses = choices(code.columns(), count).into_iter();
            losses.all(|lost| {
                solved(&code, &mut planner, &columns(&code, &lost)).undecodable().is_empty()
            })
        };
        assert!(survives(code.tolerance()) && !survives(code.tolerance() + 1));
    }
}

#[test]
fn shortenable_codes_fit_every_width() {
    for (family, disks) in shortenable().flat_map(|family| (4..=48).map(move |n| (family, n))) {
        let code = plain(family, disks);
        assert!(code.columns() == disks && code.max_disks() >= disks, "{code:?}");
    }
}

#[test]
fn default_primes() {
    let primes = |family, widths: &[usize]| -> Vec<u8> {
        widths.iter().map(|&disks| plain(family, disks).prime().unwrap()).collect()
    };
    assert_eq!(primes(Family::DEFAULT, &[3, 16, 17, 38, 39, 48]), [17, 17, 37, 37, 47, 47]);
    assert_eq!(primes(Family::Rdp, &[4, 6, 7, 8, 9]), [5, 5, 7, 7, 11]);
    assert_eq!(primes(Family::Scode, &[4, 5, 6, 7, 8, 9, 10]), [5, 5, 7, 7, 7, 7, 11]);
    let roomy = CodeRequest { max_disks: Some(13), ..CodeRequest::new(Family::Rdp, 6) };
    assert_eq!(Code::build(&roomy).unwrap().max_disks(), 14);
}

type Labelled = (usize, u16);

/// Each pair of a parity and a data cell that it covers, by row and column label.
fn coverage(code: &Code) -> BTreeSet<(Labelled, Labelled)> {
    let labelled = |cell| (code.place(cell).0, code.column_label(code.place(cell).1));
    let pairs =
        |&parity| code.support(parity).iter().map(move |&d| (labelled(parity), labelled(d)));
    code.parity_cells().iter().flat_map(pairs).collect()
}

fn assert_contains(wide: &Code, narrow: &Code) {
    let labels = Vec::from_iter((0..narrow.columns()).map(|column| narrow.column_label(column)));
    let mut kept = coverage(wide);
    kept.retain(|(parity, data)| labels.contains(&parity.1) && labels.contains(&data.1));
    assert!(wide.rows() == narrow.rows() && kept == coverage(narrow), "{narrow:?} in {wide:?}");
}

#[test]
fn a_spare_column_comes_and_goes_with_no_change_to_the_rest() {
    for family in shortenable() {
        let request = CodeRequest { max_disks: Some(12), ..CodeRequest::new(family, 4) };
        let mut code = Code::build(&request).unwrap();
        for disks in 5..=code.max_disks().min(18) {
            let wider = code.resized(disks, None, 9).unwrap();
            assert_contains(&wider, &code);
            assert!(wider.resized(disks - 1, None, 3).unwrap().same_equations(&code));
            code = wider;
        }
    }
}

#[test]
fn a_parity_disk_comes_and_goes_with_no_change_to_the_rest() {
    for family in [Family::Crs, Family::Rbec] {
        let mut code = with_parity(family, 7, 2);
        for parity in 3..=6 {
            let wider = code.resized(code.columns() + 1, Some(parity), 0).unwrap();
            assert_contains(&wider, &code);
            assert_eq!(wider.tolerance(), code.tolerance() + 1);
            assert!(wider
                .resized(code.columns(), Some(parity - 1), 5)
                .unwrap()
                .same_equations(&code));
            code = wider;
        }
    }
}

#[test]
fn resizing_changes_the_prime_or_the_field_only_when_it_must() {
    let prime = |code: Code, disks| code.resized(disks, None, 0).unwrap().prime().unwrap();
    assert_eq!(prime(plain(Family::Rdp, 8), 9), 11);
    assert_eq!(prime(plain(Family::Rdp, 8), 5), 7);
    assert_eq!(prime(plain(Family::DEFAULT, 8), 18), 17);
    assert_eq!(prime(plain(Family::DEFAULT, 8), 19), 37);
    assert_eq!(prime(plain(Family::Scode, 5), 7), 5);
    assert_eq!(prime(plain(Family::Hcode, 8), 6), 5);
    let rows = |from, to| plain(Family::Crs, from).resized(to, None, 0).unwrap().rows();
    assert_eq!([rows(8, 16), rows(16, 17), rows(17, 8)], [4, 5, 5]);
}

#[test]
fn the_tables_agree_with_each_other() {
    for code in sample_codes() {
        let mut by_row = code.data_cells(Order::Row).to_vec();
        assert!(by_row.is_sorted_by_key(|&cell| code.place(cell)));
        by_row.sort_unstable();
        assert_eq!(by_row, code.data_cells(Order::Strip));
        assert_eq!(by_row.len() + code.parity_cells().len(), code.cells());
        let stripe = random_stripe(&code, &mut Random(0));
        for &parity in code.parity_cells() {
            let sum = code.support(parity).iter().fold(0, |sum, &c| sum ^ stripe[usize::from(c)]);
            assert!(code.is_parity(parity) && sum == stripe[usize::from(parity)]);
            for &cell in &by_row {
                let covered = code.support(parity).binary_search(&cell).is_ok();
                assert_eq!(code.parities_of(cell).contains(&parity), covered);
            }
        }
    }
}

#[test]
fn names_parse_in_any_case_and_with_hyphens() {
    assert!(Family::BUILT_IN.iter().all(|&family| Family::parse(family.name()).unwrap() == family));
    assert_eq!(Family::parse("Blaum-Roth").unwrap(), Family::BlaumRoth);
    assert_eq!(Family::parse("X-CODE").unwrap(), Family::Xcode);
    for unknown in ["custom", "", &"x".repeat(999)] {
        assert!(Family::parse(unknown).unwrap_err().to_string().ends_with("scode, crs, rbec"));
    }
}

fn assert_refused(result: Result<Code>, reason: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(reason), "'{message}' lacks '{reason}'");
}

#[test]
fn an_impossible_request_names_what_would_work() {
    use Family::{Crs, Hcode, Hdp, Rbec, Rdp, Scode, Xcode};
    let table = [
        (Xcode, 8, None, None, None, "xcode takes 7 or 11 disks, but not 8"),
        (Scode, 26, None, None, None, "takes 25 or 28 disks"),
        (Hcode, 4, None, None, None, "at least 6 disks"),
        (Rdp, usize::MAX, None, None, None, "at most 48 disks"),
        (Rdp, 0, None, None, None, "at least 3 disks"),
        (Rdp, 9, None, Some(7), None, "rdp with prime 7 takes at most 8 disks"),
        (Rdp, 6, None, Some(7), Some(9), "at most 8 disks, not 9"),
        (Rdp, 6, None, Some(9), None, "9 is not a prime"),
        (Hdp, 6, None, Some(61), None, "past the limit of 48 disks"),
        (Rdp, 6, Some(3), None, None, "always has 2"),
        (Rdp, 6, None, None, Some(5), "less than the 6 disks"),
        (Hdp, 6, None, None, Some(10), "no spare columns"),
        (Crs, 8, Some(7), None, None, "takes 1 to 6, not 7"),
        (Crs, 3, Some(3), None, None, "takes 4 to 48 disks"),
        (Crs, 8, None, Some(7), None, "takes no prime"),
        (Crs, 8, None, None, Some(49), "at most 48"),
        (Rbec, 8, Some(1), None, None, "takes 2 to 6"),
        (
            Rbec,
            48,
            Some(6),
            None,
            None,
            "too large to prove: rbec with 6 parity disks takes at most 28",
        ),
    ];
    for (family, disks, parity, prime, max_disks, reason) in table {
        assert_refused(
            Code::build(&CodeRequest { family, disks, parity, prime, max_disks, seed: 0 }),
            reason,
        );
    }
}

type Place = (usize, usize);

fn custom(rows: usize, disks: usize, equations: &[(Place, &[Place])]) -> Result<Code> {
    let mut draft = Draft::new(rows, disks)?;
    equations
        .iter()
        .try_for_each(|&(parity, sources)| draft.add(parity, sources.iter().copied()))?;
    draft.prove("mine")
}

#[test]
fn bad_equations_are_refused_with_place_and_reason() {
    let [a, b, c, d] = [(0, 0), (0, 1), (0, 2), (0, 3)];
    assert_refused(custom(1, 3, &[(c, &[a, (1, 0)])]), "equations[0] has the source [1, 0]");
    assert_refused(custom(1, 3, &[(d, &[a])]), "off the grid: equations[0] has the parity [0, 3]");
    assert_refused(custom(1, 3, &[(c, &[a]), (c, &[b])]), "equations[1] both define [0, 2]");
    assert_refused(custom(1, 3, &[(c, &[a, b, a])]), "equations[0] repeats [0, 0]");
    assert_refused(custom(1, 3, &[(c, &[a, c])]), "cycle: equations[0] has its own parity");
    assert_refused(
        custom(1, 4, &[(b, &[c]), (c, &[a, d]), (d, &[c])]),
        "cycle: equations[1] defines [0, 2] from [0, 3]",
    );
    assert_refused(custom(1, 3, &[(c, &[a])]), "unprotected: no parity depends on [0, 1]");
    assert_refused(custom(1, 2, &[(a, &[]), (b, &[])]), "no data");
    assert_refused(custom(2, 2, &[(b, &[a, (1, 0)]), ((1, 1), &[b])]), "losing disk 0 alone");
    assert_refused(custom(65, 3, &[]), "rows is 65");
    assert_refused(custom(0, 3, &[]), "rows is 0");
    assert_refused(custom(1, usize::MAX, &[]), "must be 2 to 48");
    assert_refused(
        custom(1, 2, &[(b, &[a])]).unwrap().resized(3, None, 0),
        "one shape, of 2 disks",
    );
    assert_refused(Draft::new(1, 2).unwrap().prove("two words"), "name must be");
}

#[test]
fn equations_may_come_in_any_order() {
    let code = custom(1, 3, &[((0, 2), &[(0, 1)]), ((0, 1), &[(0, 0)])]).unwrap();
    assert_eq!((code.tolerance(), code.support(2), code.name()), (2, &[0][..], "mine"));
}

fn mirror(rows: usize, disks: usize) -> Result<Code> {
    let mut draft = Draft::new(rows, disks)?;
    (rows..rows * disks)
        .try_for_each(|cell| draft.add((cell % rows, cell / rows), [(cell % rows, 0)]))?;
    draft.prove("mirror")
}

#[test]
fn a_code_past_a_limit_is_refused() {
    assert_eq!(mirror(64, 5).unwrap().tolerance(), 4);
    assert_refused(mirror(64, 6), "equations[256] is past the limit of 256 equations");
    assert_refused(mirror(1, 48), "too large to prove");
    let mut draft = Draft::new(64, 48).unwrap();
    for row in 0..64 {
        draft.add((row, 47), (0..64 * 47).map(|cell| (cell % 64, cell / 64))).unwrap();
    }
    assert_refused(draft.prove("dense"), "bytes to store");
}

#[test]
fn running_out_of_memory_is_an_error_at_every_allocation() {
    for family in [Family::Rdp, Family::Crs] {
        let attempt = || -> Result<()> {
            let code = Code::build(&CodeRequest::new(family, 5))?.proved()?;
            assert_eq!(code.family(), family);
            Planner::new(&code)?;
            Decoder::for_rebuild(&code, 0).map(drop)
        };
        let failures = (0..).map_while(|allowed| {
            ecraid_base::limit_allocations(Some(allowed));
            attempt().err()
        });
        assert!(failures.inspect(|error| assert_eq!(error.cause, Cause::NoMemory)).count() > 50);
    }
}
