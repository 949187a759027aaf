// SPDX-License-Identifier: GPL-2.0
//! Sizes, enlargement and refusals.

use crate::model::{code, Array, Geometry};
use ecraid_engine::code::{Family, Order};
use ecraid_engine::control::Strategy::{Minimal, Restripe};
use ecraid_engine::error::Cause;
use ecraid_engine::layout::{Method, Run};
use ecraid_engine::reshape::{cost, Proposal};

const TINY: Geometry =
    Geometry { order: Order::Strip, element_pages: 1, slot_pages: 96, bands: 10 };

fn runs(array: &Array) -> Vec<Run> {
    array.layout.runs.list().iter().map(|&(_, run)| run).collect()
}

#[test]
fn one_run_restripes_into_a_fresh_array() {
    let mut array = Array::full(code(Family::DEFAULT, 6), TINY);
    for (disks, method) in [(8, Method::Forward), (5, Method::Backward)] {
        assert_eq!(array.resize(disks, Restripe).method, Some(method));
        assert_eq!(runs(&array), runs(&Array::new(code(Family::DEFAULT, disks), TINY)));
        assert!(array.layout.pattern.is_contiguous());
        array.fill();
    }
}

#[test]
fn a_shrink_after_minimal_growth_reaches_the_fresh_capacity() {
    let mut array = Array::full(code(Family::DEFAULT, 6), TINY);
    array.resize(9, Minimal);
    array.fill();
    for disks in [8, 7] {
        array.resize(disks, Minimal).assert_estimate_holds("shrink");
        assert_eq!(array.pages(), Array::new(code(Family::DEFAULT, disks), TINY).pages());
        assert_eq!(runs(&array).len(), 2);
    }
}

#[test]
fn larger_members_lengthen_the_run_at_once() {
    let mut array = Array::full(code(Family::DEFAULT, 6), TINY);
    array.enlarge(15);
    assert_eq!(array.resize(6, Minimal).method, None);
    assert_eq!(runs(&array), [Run { pages: 15 * 384, band: 0, index: 0, width: 384 }]);
    assert_eq!(array.layout.map_key, 0);
}

#[test]
fn dropped_addresses_come_back_as_zeroes() {
    for element_pages in [1, 2] {
        let mut array = Array::full(code(Family::Rdp, 6), Geometry { element_pages, ..TINY });
        let (code, roles, all) = (code(Family::Rdp, 6), array.roles(), array.pages());
        let cut = array.carry_out(array.propose(&code, &roles, Some(all - 5), Minimal).unwrap());
        assert_eq!(cut.method == Some(Method::InPlace), element_pages == 1);
        let back = array.carry_out(array.propose(&code, &roles, None, Minimal).unwrap());
        assert_eq!((back.method, array.pages()), (None, all));
    }
}

#[test]
fn refusals_name_the_size_that_would_work() {
    let array = Array::new(code(Family::DEFAULT, 6), TINY);
    let (narrow, roles) = (code(Family::DEFAULT, 5), array.roles_for(5));
    let cases = [(None, "--size 11520K"), (Some(2881), "most is 11520K"), (Some(0), "least is 4K")];
    for (strategy, (size, wanted)) in
        cases.into_iter().flat_map(|at| [(Minimal, at), (Restripe, at)])
    {
        let message = array.propose(&narrow, &roles, size, strategy).err().unwrap().to_string();
        assert!(message.contains(wanted), "{message}");
    }
    assert!(array.propose(&narrow, &roles, Some(2880), Minimal).is_ok());
    assert!(array.propose(&narrow, &[0, 1, 2, 3, 3], Some(2880), Minimal).is_err());
}

#[test]
fn the_element_shrinks_when_a_strip_outgrows_the_band() {
    let mut array = Array::full(code(Family::Rdp, 6), Geometry { element_pages: 8, ..TINY });
    let taller = code(Family::DEFAULT, 7);
    array.carry_out(array.propose(&taller, &array.roles_for(7), None, Minimal).unwrap());
    assert_eq!(array.layout.element_pages, 2);
}

#[test]
fn lack_of_memory_is_an_error_and_never_a_dearer_plan() {
    let array = Array::new(code(Family::Pcode, 6), TINY);
    let (wider, roles) = (code(Family::Pcode, 7), array.roles_for(7));
    let failures = (0..).take_while(|&allowed| {
        ecraid_base::limit_allocations(Some(allowed));
        let proposal = array.propose(&wider, &roles, None, Minimal);
        let priced = proposal.and_then(|plan| cost(&array.layout, &plan, 9).map(|_| plan));
        ecraid_base::limit_allocations(None);
        match &priced {
            Ok(Proposal::Migrate(migration)) => assert_eq!(migration.method, Method::InPlace),
            _ => assert_eq!(priced.as_ref().err().unwrap().cause, Cause::NoMemory),
        }
        priced.is_err()
    });
    assert!(failures.count() > 20);
}
