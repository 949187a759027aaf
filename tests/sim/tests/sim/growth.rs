// SPDX-License-Identifier: GPL-2.0
//! Arrays that have grown by `append` and by `minimal`: their writes, discards and crashes.

use crate::reshape::{cost_on, field, full, growth};
use crate::rig::{Rig, DEFAULT_CODE, MIB};
use ecraid_engine::bits::bit;
use ecraid_engine::host::{Extent, RequestKind};
use ecraid_sim::disk::Traffic;
use ecraid_sim::table_line;
use std::ops::Range;

fn total(rig: &mut Rig, count: impl Fn(&Traffic) -> u64) -> u64 {
    rig.take_traffic().iter().map(count).sum()
}

/// The members' sectors read and written for each of `sectors` that is overwritten.
fn write_cost(rig: &mut Rig, sectors: Range<u64>) -> f64 {
    rig.write(sectors.clone());
    rig.take_traffic();
    rig.write(sectors.clone());
    total(rig, |disk| disk.read_sectors + disk.written_sectors) as f64 / sectors.count() as f64
}

fn is_written(rig: &mut Rig, sector: u64) -> bool {
    rig.command(&format!("locate {}", sector * 512)).contains("\"written\":true")
}

fn grow(rig: &mut Rig, strategy: &str) {
    rig.run(&format!("reshape{} strategy {strategy}", growth(rig, 1)));
}

#[test]
fn appending_is_cheap_and_leaves_long_writes_as_they_were() {
    for (disks, most) in [(6, 0.45), (8, 0.335)] {
        let mut rig = full(DEFAULT_CODE, disks);
        let (old_sectors, before) = (rig.size_sectors(), write_cost(&mut rig, 0..30720));
        assert!(cost_on(&mut rig, 1, "strategy append") <= most);
        for first in [0, old_sectors] {
            let after = write_cost(&mut rig, first..first + 30720);
            println!("  long writes from sector {first}: {after:.2}, before {before:.2}");
            assert!(after <= 1.1 * before);
        }
        rig.audit();
    }
}

#[test]
fn a_restripe_after_appending_twice_gives_a_fresh_arrays_capacity() {
    let mut rig = Rig::new(1, DEFAULT_CODE, "", 5, 32 * MIB).filled();
    for _ in 0..2 {
        grow(&mut rig, "append");
        rig = rig.filled();
    }
    cost_on(&mut rig, 0, "strategy restripe");
    assert_eq!(rig.size_sectors(), Rig::new(1, DEFAULT_CODE, "", 7, 32 * MIB).size_sectors());
}

#[test]
fn every_pair_of_members_can_be_lost_and_rebuilt_after_any_two_growths() {
    for strategies in [["append", "append"], ["minimal", "append"], ["minimal", "minimal"]] {
        let mut rig = Rig::small(1, 4);
        for strategy in strategies {
            rig.write(0..rig.size_sectors() * 9 / 10);
            grow(&mut rig, strategy);
        }
        rig.write(rig.size_sectors() - 999..rig.size_sectors());
        for (first, second) in (0..6u8).flat_map(|first| (0..first).map(move |it| (first, it))) {
            rig.machine.close();
            let line = table_line(DEFAULT_CODE, "memory 2m", 63 & !bit(first) & !bit(second));
            rig.machine.begin_open(&line, true);
            rig.machine.await_answer().unwrap();
            rig.check();
        }
        rig.restart(63 & !bit(1u8) & !bit(5u8));
        rig.run(&format!("add d{}", rig.new_disk()));
        rig.run(&format!("add d{}", rig.new_disk()));
        rig.audit();
    }
}

#[test]
fn discards_free_old_and_new_space_after_either_growth() {
    for strategy in ["append", "minimal"] {
        let mut rig = Rig::small(1, 4).filled();
        let old_sectors = rig.size_sectors();
        grow(&mut rig, strategy);
        let (mut rig, mut freed) = (rig.filled(), 0);
        let sectors = rig.size_sectors();
        for part in [old_sectors..sectors, 0..old_sectors] {
            rig.discard(part.clone());
            freed += total(&mut rig, |disk| disk.discarded_sectors);
            assert!(part.step_by(128).all(|sector| !is_written(&mut rig, sector)), "{strategy}");
            rig.audit();
        }
        assert!(freed >= sectors * 5 / 3, "{strategy}: {freed} of {sectors}");
        rig.take_traffic();
        rig.discard(0..sectors);
        assert_eq!(total(&mut rig, |disk| disk.read_sectors + disk.written_sectors), 0);
    }
}

#[test]
fn the_dry_run_tells_what_long_writes_will_cost_in_old_and_new_space() {
    let mut rig = Rig::new(1, DEFAULT_CODE, "consistency bitmap", 6, 32 * MIB).filled();
    let (line, old_sectors) = (format!("reshape{}", growth(&rig, 1)), rig.size_sectors());
    let plan = rig.command(&format!("{line} dry_run"));
    rig.run(&line);
    let mut rig = rig.filled();
    for (key, first) in [("old_space_write_percent", 0), ("new_space_write_percent", old_sectors)] {
        let cost = write_cost(&mut rig, first..first + 32768);
        assert!((100.0 * cost / field(&plan, key) - 1.0).abs() < 0.1, "{key}: {cost}, {plan}");
    }
}

/// The place of the new capacity still holds the strip that left it.
#[test]
fn a_crash_in_the_first_write_to_new_capacity_spoils_nothing() {
    for seed in 0..150 {
        let options = if seed % 3 == 0 { "consistency bitmap" } else { "" };
        let mut rig = Rig::new(seed, DEFAULT_CODE, options, 4, 8 * MIB);
        let first = rig.size_sectors();
        rig.write(0..2048);
        grow(&mut rig, "minimal");
        let extent = Extent { kind: RequestKind::Write, sector: first, sectors: 8, durable: false };
        rig.machine.issue(extent, vec![7; 8]);
        rig.steps(2 * seed);
        assert!(seed < 149 || rig.machine.requests_in_flight() == 0, "its end is not reached");
        rig.machine.crash();
        rig.machine.take_ended();
        rig.open(if seed % 3 == 1 { 31 & !bit((seed % 5) as u8) } else { 31 });
        rig.machine.finish_jobs();
        let data = rig.request(RequestKind::Read, first..first + 8, &[]).unwrap();
        assert!(data.iter().all(|&tag| tag == 0 || tag == 7), "seed {seed}");
        rig.check_range(0..2048);
        rig.check_range(first + 8..first + 1024);
        rig.run("scrub");
        assert_eq!(rig.status().last_scrub.unwrap().mismatches, 0, "seed {seed}");
    }
}

#[test]
fn a_restripe_checks_a_stripe_that_holds_only_new_data() {
    let mut rig = Rig::plain(1, 4);
    let first = rig.size_sectors();
    grow(&mut rig, "minimal");
    rig.write(first..rig.size_sectors());
    for sector in (first..rig.size_sectors()).step_by(128) {
        let (disk, page) = rig.places(sector)[0];
        rig.machine.world().disk(disk).poke(page, [sector; 8]);
    }
    rig.command("throttle 1m");
    rig.run("reshape strategy restripe");
    rig.audit();
}
