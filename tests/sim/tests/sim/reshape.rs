// SPDX-License-Identifier: GPL-2.0
//! What reshapes cost, and crashes at their edges.

use crate::rig::{Rig, DEFAULT_CODE, MIB};
use ecraid_engine::bits::bit;
use ecraid_engine::control::Health;
use ecraid_sim::Machine;

pub fn field(json: &str, name: &str) -> f64 {
    let (_, rest) = json.split_once(&format!("\"{name}\":")).unwrap();
    rest.split([',', '}']).next().unwrap().parse().unwrap()
}

pub fn growth(rig: &Rig, added: u8) -> String {
    (0..added).map(|_| format!(" add d{}", rig.new_disk())).collect()
}

/// All sectors read and written over the old capacity. The dry run must have come within 10%.
fn cost(mut rig: Rig, added: u8, options: &str) -> f64 {
    cost_on(&mut rig, added, options)
}

pub fn cost_on(rig: &mut Rig, added: u8, options: &str) -> f64 {
    let line = format!("reshape{} {options}", growth(rig, added));
    let (estimate, old_bytes) = (rig.command(&format!("{line} dry_run")), rig.status().size_bytes);
    rig.take_traffic();
    rig.run(&line);
    let traffic = rig.take_traffic();
    let read = traffic.iter().map(|disk| disk.read_sectors * 512).sum::<u64>() as f64;
    let written = traffic.iter().map(|disk| disk.written_sectors * 512).sum::<u64>() as f64;
    let cost = (read + written) / old_bytes as f64;
    println!("{} on {}, {line}: {cost:.3}", rig.code, rig.all.count_ones());
    for (name, bytes) in [("read_bytes", read), ("written_bytes", written)] {
        let error = field(&estimate, name) / bytes - 1.0;
        println!("  {name}: {:.3}, told {:+.1}%", bytes / old_bytes as f64, 100.0 * error);
        assert!(error.abs() <= 0.1, "{line}: {name} is {bytes}, against {estimate}");
    }
    assert_eq!(field(&estimate, "new_size_bytes"), rig.status().size_bytes as f64);
    rig.audit();
    cost
}

pub fn full(code: &'static str, disks: u8) -> Rig {
    Rig::new(1, code, "", disks, 64 * MIB).filled()
}

#[test]
fn minimal_growth_of_the_default_array_is_cheap() {
    for (disks, added, most) in [(6, 1, 0.49), (6, 2, 0.81), (8, 1, 0.345)] {
        assert!(cost(full(DEFAULT_CODE, disks), added, "") <= most);
    }
}

#[test]
fn other_growth_costs_less_than_md() {
    let steps = [
        (DEFAULT_CODE, 6, 1, "strategy restripe", 3.25),
        (DEFAULT_CODE, 8, 1, "strategy restripe", 2.83),
    ];
    for (code, disks, added, options, md) in steps {
        assert!(cost(full(code, disks), added, options) < md);
    }
}

#[test]
fn dry_runs_of_other_changes_come_true() {
    cost(full("crs", 5), 1, "parity 3");
    cost(full("rdp", 6), 1, "code xcode");
    cost(full(DEFAULT_CODE, 6), 0, "remove d1 size 150m");
}

#[test]
fn a_restripe_reads_more_twice_where_few_stripes_fit_a_window() {
    let rig = Rig::new(1, DEFAULT_CODE, "element_size 64k", 6, 128 * MIB).filled();
    assert!(cost(rig, 1, "strategy restripe") <= 3.3);
}

/// Old and added capacity share each old stripe, and reach it in different windows.
#[test]
fn dry_runs_of_a_restripe_after_minimal_growth_come_true() {
    let grown = |member_bytes| {
        let mut rig = Rig::new(1, DEFAULT_CODE, "", 6, member_bytes);
        for _ in 0..2 {
            rig.run(&format!("reshape{}", growth(&rig, 1)));
        }
        rig
    };
    assert!(cost(grown(64 * MIB).filled(), 0, "strategy restripe") <= 3.05);

    let mut rig = grown(128 * MIB);
    let gap = rig.status().size_bytes / 512 / 151;
    (0..150).for_each(|number| rig.write(number * gap..number * gap + 2000));
    cost(rig, 0, "strategy restripe");
}

#[test]
fn the_dry_run_of_a_restripe_knows_the_longer_windows_of_rotational_members() {
    let mut rig = Rig::new(1, DEFAULT_CODE, "", 6, 64 * MIB);
    for _ in 0..2 {
        rig.run(&format!("reshape{}", growth(&rig, 1)));
    }
    let (mut rig, all) = (rig.filled(), bit(8u8) - 1);
    rig.machine.close();
    rig.machine.world().disks.iter_mut().for_each(|disk| disk.rotational = true);
    rig.open_with("memory 24m", all).unwrap();
    assert!(cost(rig, 0, "strategy restripe") <= 2.85);
}

#[test]
fn unwritten_space_costs_nothing() {
    for strategy in ["minimal", "restripe"] {
        let mut rig = Rig::new(1, DEFAULT_CODE, "", 6, 4096 * MIB);
        rig.write(0..100);
        let line = format!("reshape{} strategy {strategy}", growth(&rig, 1));
        rig.take_traffic();
        rig.run(&line);
        let traffic = rig.take_traffic();
        let sectors: u64 = traffic.iter().map(|one| one.read_sectors + one.written_sectors).sum();
        assert!(sectors * 512 < 8 * MIB, "{strategy}: {sectors} sectors");
        rig.check_range(0..10_000);
    }
}

#[test]
fn a_crash_while_a_reshape_takes_in_disks_costs_no_redundancy() {
    for seed in 0..100 {
        let mut rig = Rig::new(seed, "rdp", "", 4, 8 * MIB);
        rig.write(0..500);
        let line = format!("reshape{}", growth(&rig, 2));
        rig.machine.begin_command(&line);
        rig.steps(3 * seed);
        assert!(seed < 99 || !rig.machine.is_calling(), "the command's end is not reached");
        rig.machine.crash();
        rig.open(bit(6u8) - 1);
        assert_eq!(rig.status().health, Health::Healthy, "seed {seed}");
        rig.check_range(0..1000);
    }
}

/// Moving a strip changes no parity, so only the member that it leaves has that in its log.
#[test]
fn a_member_that_missed_a_window_in_a_crash_catches_up_on_it() {
    for (seed, away) in (0..48).zip((0..4u8).cycle()) {
        let mut rig = Rig::small(seed, 4);
        rig.write(seed / 4 * 256..seed / 4 * 256 + 256);
        let line = format!("reshape{}", growth(&rig, 1));
        rig.command(&line);
        let logs = |machine: &Machine| -> Vec<_> {
            let page = rig.frame.area_pages.into();
            machine.world().disks.iter().map(|disk| disk.peek(page)).collect()
        };
        let before = logs(&rig.machine);
        rig.machine.run_until("a window", |machine| {
            let is_logged = logs(machine).iter().zip(&before).all(|(now, before)| now != before);
            is_logged || machine.status().job.is_none()
        });
        rig.steps(3);
        rig.machine.crash();
        rig.open((bit(5u8) - 1) & !bit(away));
        rig.machine.finish_jobs();
        rig.run(&format!("add d{away}"));
        rig.audit();
    }
}

#[test]
fn a_read_that_waits_for_the_window_shares_its_reads() {
    let member_reads = |user_page: Option<u64>| {
        let mut rig = Rig::new(1, "crs", "checksums off", 5, 8 * MIB);
        rig.write(0..1000);
        rig.command("pause");
        rig.command(&format!("reshape{} parity 3", growth(&rig, 1)));
        rig.take_traffic();
        rig.command("throttle auto");
        let commit_sectors = rig.take_traffic()[0].read_sectors;
        rig.command("resume");
        // That is one commit, and another comes before the first move.
        rig.machine.run_until("the window's first read", |machine| {
            machine.world().disks.iter().any(|disk| disk.traffic.read_sectors > 2 * commit_sectors)
        });
        if let Some(page) = user_page {
            rig.check_range(8 * page..8 * page + 8);
        }
        rig.machine.finish_jobs();
        rig.take_traffic().iter().map(|disk| disk.read_sectors).sum::<u64>()
    };
    let alone = member_reads(None);
    // Of one stripe's 12 pages the migration reads 8; old parities stand in for the other column.
    assert_eq!((108..120).filter(|&page| member_reads(Some(page)) == alone).count(), 8);
}

#[test]
fn a_reshape_waits_for_the_reads_that_members_still_hold() {
    for options in ["", "strategy restripe"] {
        for seed in 0..4 {
            let mut rig = Rig::small(seed, 6).filled();
            rig.command(&format!("reshape{} {options}", growth(&rig, 1)));
            rig.machine.starve_direct_reads();
            assert!(rig.status().job.is_some());
            rig.check();
            rig.machine.finish_jobs();
            rig.audit();
        }
    }
}
