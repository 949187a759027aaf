// SPDX-License-Identifier: GPL-2.0
//! Growth across primes and families: which code is taken, and what the way there costs.

use crate::reshape::{cost_on, full, growth};
use crate::rig::{Rig, MIB};
use ecraid_engine::bits::bit;

fn dry_run(rig: &mut Rig, added: u8, options: &str) -> String {
    let line = format!("reshape{} {options} dry_run", growth(rig, added));
    rig.command(&line)
}

/// The route of the strategy that is chosen, and the code that is taken where several fit.
fn route(plan: &str) -> (&str, &str) {
    let after = |key, end| plan.split_once(key).unwrap().1.split(end).next().unwrap();
    (after("\"route\":\"", "\""), after("\"routes\":[", ",\"in_place"))
}

#[test]
fn the_papers_scalings_run_in_place() {
    let steps = [
        ("rdp", 6, 2, "", 1.56),
        ("hcode", 6, 2, "", 1.37),
        ("xcode", 5, 2, "", 1.70),
        ("pcode", 6, 1, "", 0.49),
        ("hdp", 6, 3, "code evenodd", 1.79),
    ];
    for (code, disks, added, options, most) in steps {
        let plan = dry_run(&mut Rig::new(1, code, "", disks, 64 * MIB), added, options);
        assert!(route(&plan).0.ends_with("in place"), "{plan}");
        assert!(cost_on(&mut full(code, disks), added, options) <= most);
    }
}

#[test]
fn the_cheapest_family_and_prime_are_taken() {
    let steps = [
        ("hcode", 6, 1, "", "scode", 5),
        ("hcode", 6, 1, "code scode", "scode", 5),
        ("hcode", 12, 1, "code scode", "scode", 11),
        ("hcode", 8, 1, "", "scode", 7),
        ("hdp", 6, 1, "", "scode", 7),
        ("hdp", 6, 3, "", "scode", 7),
        // A restripe gains nothing by the old prime.
        ("hcode", 6, 1, "code scode strategy restripe", "scode", 7),
    ];
    for (code, disks, added, options, family, prime) in steps {
        let plan = dry_run(&mut Rig::new(1, code, "", disks, 64 * MIB), added, options);
        let (way, taken) = route(&plan);
        assert_eq!(taken, format!("{{\"code\":\"{family}\",\"prime\":{prime}"), "{plan}");
        assert_eq!(way.ends_with("in place"), !options.contains("restripe"), "{plan}");
    }
}

#[test]
fn what_is_asked_for_is_not_routed_around() {
    let mut rig = Rig::new(1, "hcode", "", 6, 8 * MIB);
    let line = format!("reshape{}", growth(&rig, 1));
    for (options, why) in
        [("code hcode", "takes 6 or 8"), ("prime 5", "at most 6"), ("parity 3", "always has 2")]
    {
        let refusal = rig.machine.command(&format!("{line} {options}")).unwrap_err().to_string();
        assert!(refusal.contains(why), "{refusal}");
    }
    let plan = rig.command(&format!("{line} code scode prime 7 dry_run"));
    assert!(plan.contains("\"routes\":[]"), "{plan}");
}

#[test]
fn every_code_goes_on_one_disk_at_a_time() {
    for (code, disks) in [("hcode", 6), ("hdp", 6), ("xcode", 5), ("pcode", 7)] {
        let mut rig = Rig::new(1, code, "", disks, 8 * MIB).filled();
        for _ in 0..2 {
            let sectors = rig.size_sectors();
            rig.run(&format!("reshape{}", growth(&rig, 1)));
            assert!(rig.size_sectors() > sectors);
        }
        assert_eq!(rig.status().tolerance, 2);
        rig.audit();
    }
}

#[test]
fn an_element_too_large_for_the_taller_code_gives_way() {
    let mut rig = Rig::new(1, "hcode", "element_size 64k", 12, 64 * MIB);
    let sectors = rig.size_sectors();
    (0..sectors - 999).step_by(40_000).for_each(|at| rig.write(at..at + 999));
    rig.run(&format!("reshape{}", growth(&rig, 2)));
    assert_eq!(rig.size_sectors(), sectors / 10 * 12);
    rig.check_range(0..100_000);
}

#[test]
fn a_code_is_woven_through_crashes_and_then_survives_two_failures() {
    for (seed, (code, disks)) in (0..).zip([("rdp", 6), ("hcode", 6), ("xcode", 5)]) {
        let mut rig = Rig::new(seed, code, "", disks, 8 * MIB).filled();
        let all = bit(disks + 2) - 1;
        rig.command("throttle 1m");
        rig.command(&format!("reshape{}", growth(&rig, 2)));
        let mut crashes = 0;
        while rig.status().job.is_some() {
            rig.write(crashes * 1031 % 8000..crashes * 1031 % 8000 + 9);
            rig.steps(crashes * 613 % 5000);
            rig.machine.crash();
            rig.open(all);
            crashes += 1;
        }
        rig.command("throttle auto");
        assert!(crashes > 3, "{code}: the reshape ends too soon");
        assert!(rig.status().shared_stripes, "{code} was restriped");
        rig.write(rig.size_sectors() - 3000..rig.size_sectors());
        rig.restart(all & !bit(1u8) & !bit(disks));
        rig.check();
        rig.run(&format!("add d{}", rig.new_disk()));
        rig.run(&format!("add d{}", rig.new_disk()));
        rig.audit();
    }
}
