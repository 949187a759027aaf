// SPDX-License-Identifier: GPL-2.0
//! Figures computed from the planner, beside those that the papers give.

use crate::support::*;
use ecraid_engine::code::{Code, Family, Order};
use ecraid_engine::plan::{Basis, Planner};

/// Reads and writes on each disk to update, by read-modify-write, every run of `width` data cells
/// in row order, wrapping within the stripe.
fn update_loads(code: &Code, width: usize) -> Vec<usize> {
    let (cells, mut planner) = (data(code, Order::Row), Planner::new(code).unwrap());
    let mut loads = vec![0; code.columns()];
    for start in 0..cells.len() {
        let dirty = set(code, cells.iter().copied().cycle().skip(start).take(width));
        let program = plan_write(code, &mut planner, &dirty, Basis::Consistent);
        assert!(program.reads().count() <= program.writes().count(), "costlier than modifying");
        program.writes().iter().for_each(|cell| loads[cell / code.rows()] += 2);
    }
    loads
}

fn write_cost(code: &Code, width: usize) -> f64 {
    update_loads(code, width).iter().sum::<usize>() as f64 / data(code, Order::Row).len() as f64
}

fn balance(code: &Code, width: usize) -> f64 {
    let loads = update_loads(code, width);
    *loads.iter().max().unwrap() as f64 / *loads.iter().min().unwrap() as f64
}

#[test]
fn write_costs_at_7_are_the_known_ones() {
    let table = [
        (Family::Rdp, 8, 36, "7.39 11.72 16.06"),
        (Family::Evenodd, 9, 42, "7.43 12.57 17.14"),
        (Family::Gevenodd, 9, 41, "6.00 10.29 14.59"),
        (Family::Xcode, 7, 35, "6.00 11.77 17.54"),
        (Family::Gxcode, 7, 33, "6.00 11.64 17.27"),
        (Family::Pcode, 6, 12, "6.00 10.33 14.17"),
        (Family::Pcode, 7, 15, "6.00 10.40 14.27"),
        (Family::Hcode, 8, 36, "6.00 10.00 14.00"),
        (Family::Hdp, 6, 24, "8.00 14.50 20.67"),
        (Family::Scode, 6, 24, "8.00 12.83 17.17"),
        (Family::Scode, 7, 30, "6.00 10.40 14.80"),
        (Family::Scode, 8, 36, "6.00 10.33 14.67"),
    ];
    for (family, disks, data_cells, costs) in table {
        let code = with_prime(family, disks, 7);
        assert_eq!(code.data_cells(Order::Row).len(), data_cells, "{code:?}");
        assert_eq!([1, 2, 3].map(|w| format!("{:.2}", write_cost(&code, w))).join(" "), costs);
    }
}

/// The percentage of `other`'s write cost that H-Code saves.
fn saving(other: Family, disks: usize, p: usize, width: usize) -> f64 {
    let hcode = write_cost(&with_prime(Family::Hcode, p + 1, p), width);
    100.0 * (1.0 - hcode / write_cost(&with_prime(other, disks, p), width))
}

#[test]
fn table_2_2_of_the_dissertation_holds_but_for_one_entry() {
    let rows: [(usize, usize, &[f64]); 6] = [
        (2, 5, &[16.67, 14.75, 14.02]),
        (3, 5, &[12.50, 18.60, 11.84]),
        (2, 7, &[20.45, 15.04, 14.68, 3.19, 3.85]),
        (3, 7, &[18.32, 20.18, 12.83, 2.30, 1.89]),
        (4, 7, &[14.85, 22.21, 11.72]),
        (5, 7, &[10.46, 22.83, 10.20]),
    ];
    for (width, p, published) in rows {
        use Family::{Evenodd, Pcode, Rdp, Xcode};
        let others = [(Evenodd, p + 2), (Xcode, p), (Rdp, p + 1), (Pcode, p - 1), (Pcode, p)];
        for ((family, disks), published) in others.into_iter().zip(published) {
            let ours = saving(family, disks, p, width);
            // The paper rounds each cost before it divides. Its 2.30 is out by more than that.
            let expected = if *published == 2.30 { 1.18 } else { *published };
            assert!((ours - expected).abs() < 0.05, "{family}, w {width}, p {p}: {ours}");
        }
    }
}

#[test]
fn table_3_3_of_the_dissertation_holds() {
    for prime in [5, 7, 11, 13] {
        let p = prime as f64;
        let published = [
            (
                Family::Rdp,
                prime + 1,
                [2.0 * p - 4.0 + 1.0 / (p - 1.0), 1.5 * p - 2.5 + 0.5 / (p - 1.0)],
            ),
            (Family::Evenodd, prime + 2, [2.0 * p - 2.0, 2.0 * p - 3.0]),
            (Family::Hdp, prime - 1, [1.0, 1.0]),
        ];
        for (family, disks, ratios) in published {
            for (width, published) in [1, 2].into_iter().zip(ratios) {
                let ours = balance(&with_prime(family, disks, prime), width);
                assert!((ours - published).abs() < 1e-9, "{family}, w {width}, p {p}: {ours}");
            }
        }
    }
}

/// How many parities the planner writes for each data cell.
fn parity_updates(code: &Code) -> Vec<usize> {
    let mut planner = Planner::new(code).unwrap();
    let updates = |cell| {
        plan_write(code, &mut planner, &set(code, [cell]), Basis::Consistent).writes().count() - 1
    };
    data(code, Order::Row).into_iter().map(updates).collect()
}

#[test]
fn the_generalized_codes_update_two_parities_at_every_width() {
    for family in [Family::Gxcode, Family::Gevenodd] {
        for disks in 3..=32 {
            assert!(parity_updates(&plain(family, disks)).iter().all(|&updates| updates == 2));
        }
    }
}

#[test]
fn hdp_updates_three_parities() {
    assert_eq!(parity_updates(&plain(Family::Hdp, 6)), [3; 24]);
}

#[test]
fn blaum_roth_has_one_extra_update_in_each_data_column_but_the_first() {
    let updates = parity_updates(&plain(Family::BlaumRoth, 8));
    assert_eq!((updates.len(), updates.iter().sum()), (96, 2 * 96 + 5));
}
