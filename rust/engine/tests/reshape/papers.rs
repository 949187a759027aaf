// SPDX-License-Identifier: GPL-2.0
//! The scalings of SDM's Table 4.8 and MDS-Frame's Table 5.1, on fresh, full arrays.

use crate::figures::{measure, measure_with, SMALL};
use crate::model::{code, Array, Geometry};
use ecraid_engine::code::Family::{self, *};
use ecraid_engine::code::{Code, CodeRequest};
use ecraid_engine::control::Strategy::Restripe;
use ecraid_engine::layout::Method;

/// Each step, with the most that it may cost.
const SDM: [(Family, usize, usize, f64); 12] = [
    (Rdp, 6, 8, 1.51),
    (Hdp, 4, 6, 2.46),
    (Hcode, 6, 8, 1.32),
    (Xcode, 5, 7, 1.64),
    (Evenodd, 7, 9, 1.44),
    (Rdp, 8, 12, 1.47),
    (Pcode, 6, 10, 1.67),
    (Pcode, 7, 11, 1.59),
    (Hdp, 6, 10, 1.93),
    (Hcode, 8, 12, 1.47),
    (Xcode, 7, 11, 1.97),
    (Evenodd, 9, 13, 1.41),
];
/// The prime and the narrower width of each step, with the most that it may cost.
const MDS_FRAME: [(u8, usize, f64); 6] =
    [(5, 4, 2.93), (5, 5, 0.59), (5, 6, 1.01), (7, 6, 1.70), (7, 7, 0.39), (7, 8, 0.73)];

fn scode(prime: u8, disks: usize) -> Code {
    Code::build(&CodeRequest { prime: Some(prime), ..CodeRequest::new(Scode, disks) }).unwrap()
}

/// With the bands of 64 MiB members, and one for each turn of the rotation.
fn fresh(code: Code) -> Array {
    let slot_pages = if code.rows() == 5 && code.family() == Xcode { 420 } else { 480 };
    let bands = code.columns() as u32;
    Array::full(code, Geometry { slot_pages, bands, ..SMALL })
}

fn assert_survives_two_failures(array: &Array) {
    assert_eq!(array.layout.code.try_clone().unwrap().proved().unwrap().tolerance(), 2);
}

#[test]
fn sdm_grows_in_place_and_spreads_the_old_data_within_2_percent() {
    for (family, before, after, most) in SDM {
        let (mut array, new) = (fresh(code(family, before)), code(family, after));
        let (outcome, restriped) = (
            measure(&mut array, &new),
            measure_with(&mut fresh(code(family, before)), &new, Restripe),
        );
        outcome.assert_in_place(most);
        assert!(outcome.ratio() < restriped.ratio());
        assert!(array.unevenness(outcome.old_pages) <= 0.02);
        assert!(array.unevenness(array.pages()) <= 0.12);
        assert_survives_two_failures(&array);
    }
}

#[test]
fn mds_frame_steps_up_in_place() {
    for (prime, disks, most) in MDS_FRAME {
        let (mut array, new) = (fresh(scode(prime, disks)), scode(prime, disks + 1));
        let (outcome, restriped) = (
            measure(&mut array, &new),
            measure_with(&mut fresh(scode(prime, disks)), &new, Restripe),
        );
        outcome.assert_in_place(most);
        assert!(outcome.ratio() < restriped.ratio());
        assert!(array.unevenness(outcome.old_pages) <= 0.02);
    }
}

/// The addresses that stay fill the first bands, which have no room for them on fewer disks.
#[test]
fn a_fresh_array_can_only_shrink_across_bands() {
    let sdm = SDM.map(|(family, narrow, wide, _)| (code(family, wide), code(family, narrow)));
    let steps = MDS_FRAME.map(|(prime, disks, _)| (scode(prime, disks + 1), scode(prime, disks)));
    for (old, new) in sdm.into_iter().chain(steps) {
        let (wide, narrow) = (old.columns() as f64, new.columns() as f64);
        let mut array = fresh(old);
        let before = array.layout.clone();
        let outcome = measure(&mut array, &new);
        assert_eq!(outcome.method, Some(Method::Backward));
        assert!(array.layout.pattern.indexes() < before.pattern.indexes());
        // What stays is read with its parity, and written with its new parity.
        let kept = (narrow - 2.0) / (wide - 2.0);
        assert!(outcome.ratio() <= 1.04 * kept * (wide / (wide - 2.0) + narrow / (narrow - 2.0)));
    }
}

#[test]
fn mds_frame_steps_down_in_place_where_it_has_stepped_up() {
    let mut array = Array::full(scode(7, 6), SMALL);
    for (disks, most) in [(7, 1.7), (8, 0.37), (9, 0.72), (8, 1.56), (7, 1.53), (6, 1.8)] {
        let outcome = measure(&mut array, &scode(7, disks));
        outcome.assert_in_place(most);
        assert!(array.unevenness(outcome.old_pages.min(array.pages())) <= 0.02);
        array.fill();
    }
}

#[test]
fn hdp_becomes_evenodd_in_place_and_is_even_once_full() {
    let mut array = fresh(code(Hdp, 6));
    let outcome = measure(&mut array, &code(Evenodd, 9));
    outcome.assert_in_place(1.73);
    assert!(array.unevenness(outcome.old_pages) <= 0.45);
    assert!(array.unevenness(array.pages()) <= 0.08);
}

#[test]
fn a_woven_array_grows_again_and_a_restripe_makes_it_plain() {
    let chains = [(Rdp, [6, 8, 12], 1.67), (Pcode, [6, 10, 11], 0.5)];
    for (family, [first, second, third], most) in chains {
        let mut array = fresh(code(family, first));
        measure(&mut array, &code(family, second));
        assert!(array.layout.code.rows() > code(family, second).rows());
        array.write(array.pages() / 2..array.pages() - 1000);
        measure(&mut array, &code(family, third)).assert_in_place(most);
        assert_survives_two_failures(&array);

        array.change(&array.layout.code.try_clone().unwrap(), Restripe);
        assert!(array.layout.code.same_equations(&code(family, third)));
    }
}

#[test]
fn bands_that_no_unit_fills_still_grow_in_place() {
    let mut array = Array::full(code(Xcode, 5), SMALL);
    measure(&mut array, &code(Xcode, 7)).assert_in_place(2.45);
    assert_eq!(array.layout.code.rows(), 7);
}
