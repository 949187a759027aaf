// SPDX-License-Identifier: GPL-2.0
//! What each kind of change costs. Run with `--nocapture` to see the figures.

use crate::model::{code, Array, Geometry, Outcome, Random};
use ecraid_engine::code::Family::{self, *};
use ecraid_engine::code::{Code, CodeRequest, Order};
use ecraid_engine::control::Strategy::{self, Minimal, Restripe};
use ecraid_engine::format::Frame;
use ecraid_engine::layout::{Layout, Method, Parts};
use ecraid_engine::reshape::{cost, propose, Goal};

pub const SMALL: Geometry =
    Geometry { order: Order::Strip, element_pages: 1, slot_pages: 480, bands: 24 };
/// Bands of many windows, as on members of 512 MiB and more.
const TALL: Geometry = Geometry { slot_pages: 3840, bands: 3, ..SMALL };

/// What md RAID-6 reads and writes to grow, over its old capacity.
fn md(before: usize, after: usize) -> f64 {
    (before + after) as f64 / (before - 2) as f64
}

pub fn measure(array: &mut Array, new: &Code) -> Outcome {
    measure_with(array, new, Minimal)
}

/// Changes `array`, reports the step and checks the estimate.
pub fn measure_with(array: &mut Array, new: &Code, strategy: Strategy) -> Outcome {
    let step = format!("{:?} to {new:?}", array.layout.code);
    let outcome = array.change(new, strategy);
    let (estimate, kept) = (outcome.estimate, outcome.old_pages.min(array.pages()));
    println!(
        "{step}: {:?}, cost {:.2} (told {:.2}), uneven {:.1}% (all data {:.1}%), long writes {}% (fresh {}%)",
        outcome.method.unwrap(),
        outcome.ratio(),
        (estimate.read_pages + estimate.written_pages) as f64 / outcome.old_pages as f64,
        100.0 * array.unevenness(kept),
        100.0 * array.unevenness(array.pages()),
        estimate.sequential_write_percent,
        estimate.fresh_sequential_write_percent,
    );
    outcome.assert_estimate_holds(&step);
    outcome
}

fn grow(family: Family, before: usize, after: usize) -> (Array, Outcome) {
    let mut array = Array::full(code(family, before), SMALL);
    let new = array.layout.code.resized(after, None, 1).unwrap();
    let outcome = measure(&mut array, &new);
    (array, outcome)
}

/// An empty default array, grown in place from 6 disks, one at a time.
fn grown(geometry: Geometry, disks: usize) -> Array {
    let mut array = Array::new(code(Family::DEFAULT, 6), geometry);
    for disks in 7..=disks {
        assert_eq!(array.resize(disks, Minimal).method, Some(Method::InPlace));
    }
    array
}

#[test]
fn the_default_array_grows_by_whole_strips() {
    for (before, after, most) in [(6, 7, 0.45), (6, 8, 0.78), (8, 9, 0.31)] {
        let (array, outcome) = grow(Family::DEFAULT, before, after);
        outcome.assert_in_place(most);
        assert_eq!(outcome.rewritten_cells, 0);
        assert!(array.unevenness(outcome.old_pages) <= 0.02);
        assert!(array.unevenness(array.pages()) <= 0.03);
    }
}

#[test]
fn strips_are_moved_at_any_band_height_and_element_size() {
    for (slot_pages, element_pages) in [(400, 1), (432, 1), (4080, 1), (3840, 16)] {
        let geometry = Geometry { slot_pages, element_pages, bands: 2, ..SMALL };
        let mut array = Array::full(code(Family::DEFAULT, 8), geometry);
        let outcome = array.resize(9, Minimal);
        outcome.assert_in_place(0.32);
        outcome.assert_estimate_holds("8 to 9");
    }
}

#[test]
fn repeated_growth_stays_cheap_and_a_restripe_restores_long_writes() {
    let mut array = Array::full(code(Family::DEFAULT, 6), SMALL);
    for disks in 7..=10 {
        let outcome = array.resize(disks, Minimal);
        // The new disk's share of all strips is read and written.
        outcome.assert_in_place(2.1 * (disks - 1) as f64 / (disks * (disks - 3)) as f64);
        assert!(array.unevenness(outcome.old_pages) <= 0.03, "to {disks}");
        let penalty = outcome.estimate;
        assert!(penalty.sequential_write_percent > penalty.fresh_sequential_write_percent * 3 / 2);
        array.fill();

        let code = &array.layout.code;
        let tidy = array.propose(code, &array.roles(), None, Restripe).unwrap();
        let after = cost(&array.layout, &tidy, 0).unwrap();
        let percents = [penalty, after].map(|price| price.sequential_write_percent);
        println!("long writes on {disks} disks, grown and then restriped: {percents:?}");
        assert!(after.sequential_write_percent * 10 <= after.fresh_sequential_write_percent * 11);
    }
    array.resize(10, Restripe).assert_estimate_holds("tidying");
    assert_eq!(array.resize(10, Restripe).method, None);
}

#[test]
fn a_restripe_reads_old_stripes_whole_and_little_twice() {
    let steps = [
        (6, 7, 1, 3.0),
        (8, 9, 1, 2.7),
        (16, 17, 1, 2.45),
        (7, 6, 1, 2.4),
        (6, 7, 8, 3.1),
        (6, 7, 16, 3.3),
    ];
    for (before, after, element_pages, most) in steps {
        let geometry = Geometry { element_pages, ..TALL };
        let mut array = Array::full(code(Family::DEFAULT, before), geometry);
        let outcome = measure_with(&mut array, &code(Family::DEFAULT, after), Restripe);
        assert!(outcome.ratio() <= most);
    }
}

#[test]
fn a_restripe_after_minimal_growth_reads_shared_stripes_again() {
    for (geometry, disks, most) in [(SMALL, 7, 3.05), (TALL, 7, 3.1), (TALL, 10, 3.1)] {
        let mut array = grown(geometry, disks);
        array.fill();
        let outcome = measure_with(&mut array, &code(Family::DEFAULT, disks), Restripe);
        assert!(outcome.ratio() <= most);
    }
}

#[test]
fn sdm_spreads_the_old_data_within_2_percent() {
    let steps = [
        (Rdp, 6, 7, 1.70),
        (Rdp, 12, 14, 0.96),
        (Evenodd, 13, 15, 0.93),
        (Hcode, 12, 14, 0.91),
        (Hdp, 10, 12, 1.43),
        (Xcode, 11, 13, 1.43),
        (Pcode, 6, 7, 0.46),
        (Pcode, 11, 12, 0.89),
    ];
    for (family, before, after, most) in steps {
        let (array, outcome) = grow(family, before, after);
        outcome.assert_in_place(most);
        assert!(array.unevenness(outcome.old_pages) <= 0.02);
    }
}

#[test]
fn codes_with_common_chains_convert_in_place() {
    let steps = [
        (code(Hdp, 6), code(Scode, 7), 1.78),
        (code(Rdp, 8), code(Hcode, 8), 1.1),
        (code(Rdp, 8), code(Evenodd, 9), 1.0),
        (code(Hcode, 8), code(Evenodd, 9), 0.72),
    ];
    for (old, new, most) in steps {
        measure(&mut Array::full(old, SMALL), &new).assert_in_place(most);
    }
}

#[test]
fn matrix_codes_add_and_remove_data_and_parity_disks() {
    for (family, disks, parity, most_up, most_down) in
        [(Crs, 6, 2, 0.46, 1.13), (Rbec, 8, 3, 0.39, 0.97)]
    {
        let (_, grown) = grow(family, disks, disks + 1);
        grown.assert_in_place(most_up);
        assert_eq!(grown.rewritten_cells, 0);

        let mut array = Array::full(code(family, disks), SMALL);
        let safer = array.layout.code.resized(disks + 1, Some(parity + 1), 1).unwrap();
        let added = measure(&mut array, &safer);
        let disk_pages = added.old_pages / (disks as u64 - u64::from(parity));
        assert_eq!((added.read_pages, added.written_pages), (added.old_pages, disk_pages));

        let back = safer.resized(disks, Some(parity), 1).unwrap();
        let dropped = measure(&mut array, &back);
        assert_eq!((dropped.read_pages, dropped.written_pages), (0, 0));
        measure(&mut Array::full(safer, SMALL), &back).assert_in_place(most_down);
    }
}

#[test]
fn every_growth_of_a_two_parity_array_costs_less_than_md() {
    let geometry = Geometry { slot_pages: 240, bands: 3, ..SMALL };
    for family in Family::BUILT_IN.into_iter().filter(|&family| family != Rbec) {
        let build = |disks| Code::build(&CodeRequest::new(family, disks)).ok();
        for old in [4, 5, 6, 7, 8, 12, 16].into_iter().filter_map(build) {
            let (before, array) = (old.columns(), Array::new(old, geometry));
            let wider = (before + 1..).filter_map(|at| array.layout.code.resized(at, None, 1).ok());
            for (new, strategy) in wider.take(2).zip([Minimal, Restripe]) {
                let (after, roles) = (new.columns(), array.roles_for(new.columns()));
                let proposal = array.propose(&new, &roles, None, strategy).unwrap();
                let price = cost(&array.layout, &proposal, u64::MAX).unwrap();
                let ratio = (price.read_pages + price.written_pages) as f64 / array.pages() as f64;
                assert!(ratio < md(before, after), "{family} {before} to {after}: {ratio}");
            }
        }
    }
}

/// In place, this growth nearly doubles the cost of long writes. It saves 5% of a restripe's cost in
/// the short bands, and 15% in the tall ones.
#[test]
fn a_plan_that_slows_long_writes_is_taken_only_for_a_real_saving() {
    for (slot_pages, method) in [(96, Method::Forward), (480, Method::InPlace)] {
        let geometry = Geometry { slot_pages, bands: 3, ..SMALL };
        let outcome = measure(&mut Array::full(code(Xcode, 5), geometry), &code(Xcode, 11));
        assert_eq!(outcome.method, Some(method), "bands of {slot_pages} pages");
    }
}

#[test]
fn unwritten_space_costs_nothing() {
    let steps = [(BlaumRoth, Minimal, 0.25), (BlaumRoth, Restripe, 0.31), (Rdp, Minimal, 0.25)];
    for (family, strategy, most) in steps {
        let mut empty = Array::new(code(family, 6), SMALL);
        let outcome = empty.resize(7, strategy);
        assert_eq!((outcome.ratio(), outcome.estimate.written_pages), (0.0, 0));

        let mut partly = Array::new(code(family, 6), SMALL);
        partly.write(0..partly.pages() / 10);
        let outcome = partly.resize(7, strategy);
        assert!(outcome.ratio() < most, "{family}: {}", outcome.ratio());
        outcome.assert_estimate_holds("a tenth written");
    }
}

/// Numbers of writes, and the pages of each.
const SCATTERINGS: [(u64, u64); 3] = [(1, 3000), (12, 500), (150, 1)];

fn scatter(array: &mut Array, writes: u64, pages: u64) {
    let mut random = Random(writes);
    for _ in 0..writes {
        let start = random.word() % (array.pages() - pages);
        array.write(start..start + pages);
    }
}

#[test]
fn estimates_hold_for_scattered_data_after_minimal_growth() {
    for (geometry, disks) in [(SMALL, 8), (SMALL, 6), (TALL, 8), (TALL, 9), (TALL, 6)] {
        for (writes, pages) in SCATTERINGS {
            let mut array = grown(geometry, 8);
            scatter(&mut array, writes, pages);
            let what = format!("{} bands to {disks} after {writes} writes", geometry.bands);
            array.resize(disks, Restripe).assert_estimate_holds(&what);
        }
    }
}

#[test]
fn estimates_hold_for_scattered_data() {
    let steps = [(BlaumRoth, 7, Minimal), (BlaumRoth, 7, Restripe), (BlaumRoth, 5, Minimal)];
    for (family, disks, strategy) in steps.into_iter().chain([(Rdp, 7, Minimal)]) {
        for (writes, pages) in SCATTERINGS {
            let mut array = Array::new(code(family, 6), SMALL);
            scatter(&mut array, writes, pages);
            let what = format!("{family} to {disks} after {writes} writes");
            array.resize(disks, strategy).assert_estimate_holds(&what);
        }
    }
}

#[test]
fn a_huge_array_is_planned_and_priced_like_a_small_one() {
    let (old, new) = (code(Family::DEFAULT, 6), code(Family::DEFAULT, 7));
    let roles = [0, 1, 2, 3, 4, 5, 6];
    let parts = Parts::fresh(old, Order::Strip, 8, 3840, 1 << 20, &roles[..6], 0);
    let (old, frame) = (Layout::new(parts.unwrap()).unwrap(), Frame::new(1 << 32, 4096));
    let goal = Goal { code: &new, roles: &roles, size_pages: None, map_key: 1 };
    for (strategy, ratio) in [(Minimal, 0.44), (Restripe, 3.04)] {
        let proposal = propose(&old, &frame, &goal, strategy).unwrap();
        for stripes in [100, u64::from(old.stripes())] {
            let price = cost(&old, &proposal, stripes).unwrap();
            let data_pages = stripes * u64::from(old.stripe_data_pages());
            let found = (price.read_pages + price.written_pages) as f64 / data_pages as f64;
            assert!((found / ratio - 1.0).abs() < 0.05, "{stripes} stripes: {found}");
        }
    }
}
