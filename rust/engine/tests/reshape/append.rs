// SPDX-License-Identifier: GPL-2.0
//! Growth by appending stripes: what it costs, what it gains, and what it refuses.

use crate::model::{code, Array, Geometry};
use ecraid_engine::code::{Code, CodeRequest, Family, Order};
use ecraid_engine::control::Strategy::{Append, Restripe};
use ecraid_engine::error::Result;
use ecraid_engine::reshape::{long_write_percent, Proposal};

/// As on members of 64 MiB, and of 512 MiB and more.
const SMALL: Geometry =
    Geometry { order: Order::Strip, element_pages: 1, slot_pages: 480, bands: 6 };
const LARGE: Geometry = Geometry { slot_pages: 3840, bands: 2, ..SMALL };

fn propose(array: &Array, disks: usize) -> Result<Proposal> {
    let wider = array.layout.code.resized(disks, None, 1)?;
    array.propose(&wider, &array.roles_for(disks), None, Append)
}

/// Appends up to `disks`, and gives the cost in old capacities and the gain in added disks.
fn append(array: &mut Array, disks: usize) -> (f64, f64) {
    let (old_pages, added) = (array.pages(), disks - array.roles().len());
    let before = long_write_percent(&array.layout, 0..array.layout.data_pages(0).into());
    let outcome = array.carry_out(propose(array, disks).unwrap());
    outcome.assert_estimate_holds("append");
    assert_eq!((outcome.read_pages, outcome.rewritten_cells), (outcome.written_pages, 0));
    let layout = &array.layout;
    let disk_pages = f64::from(layout.slot_pages * layout.slots.bands());
    let gain = (array.pages() - old_pages) as f64 / disk_pages / added as f64;
    let writes = [0..old_pages, old_pages..u64::MAX]
        .map(|pages| long_write_percent(layout, pages).unwrap().unwrap());
    let before = before.unwrap().unwrap();
    assert!(writes.iter().all(|percent| percent * 100 <= before * 105), "{writes:?}, {before}");
    assert!(!layout.shares_stripes());
    let (name, cost) = (layout.code.name(), outcome.ratio());
    println!("{name} +{added} to {disks}: costs {cost:.2}, gains {gain:.2}, writes {writes:?}");
    array.fill();
    (cost, gain)
}

#[test]
fn figures_of_appending() {
    let steps =
        [(4, 5, 0.83), (6, 7, 0.44), (6, 8, 0.78), (8, 9, 0.31), (12, 13, 0.20), (4, 12, 2.8)];
    for geometry in [SMALL, LARGE] {
        for (from, to, most) in steps {
            let mut array = Array::full(code(Family::DEFAULT, from), geometry);
            let (cost, gain) = append(&mut array, to);
            assert!(cost <= most, "{from} to {to} costs {cost}");
            let least = if geometry.slot_pages == LARGE.slot_pages { 0.985 } else { 0.92 };
            assert!(gain >= least * (to - 2) as f64 / to as f64, "{from} to {to} gains {gain}");
        }
    }
}

#[test]
fn it_repeats_up_to_the_codes_width_and_a_restripe_gives_the_rest() {
    let mut array = Array::full(code(Family::DEFAULT, 4), SMALL);
    for disks in 5..=16 {
        append(&mut array, disks);
    }
    assert_eq!(array.resize(16, Restripe).method.is_some(), !array.layout.is_appended());
    assert_eq!(array.pages(), Array::new(code(Family::DEFAULT, 16), SMALL).pages());
}

#[test]
fn every_code_with_spare_columns_of_data_appends() {
    for family in [Family::Rdp, Family::Evenodd, Family::Crs, Family::Rbec] {
        let request = CodeRequest { max_disks: Some(8), ..CodeRequest::new(family, 6) };
        let mut array = Array::full(Code::build(&request).unwrap(), SMALL);
        append(&mut array, 7);
        append(&mut array, 8);
    }
}

#[test]
fn refusals_name_their_cause() {
    let default = |disks, geometry| Array::new(code(Family::DEFAULT, disks), geometry);
    let cases = [
        (Array::new(code(Family::Rdp, 6), SMALL), 7, "rdp would change its parity on 7 disks"),
        (default(6, Geometry { order: Order::Row, ..SMALL }), 7, "in row order"),
        (default(12, Geometry { slot_pages: 96, ..SMALL }), 13, "the members are too small"),
        (default(6, SMALL), 5, "it only adds disks"),
    ];
    for (array, disks, wanted) in cases {
        let message = propose(&array, disks).err().unwrap().to_string();
        assert!(message.contains(wanted), "{message}");
    }
}
