// SPDX-License-Identifier: GPL-2.0
//! Reshapes and replacements that are taken back.

use crate::rig::{Rig, DEFAULT_CODE, MIB};
use ecraid_engine::bits::bit;
use ecraid_engine::control::{Health, MemberState};
use ecraid_engine::format::{JobEnd, JobKind};
use ecraid_engine::host::{DiskMask, RequestKind};
use ecraid_sim::Machine;

/// A code, its disks, how many are added, and the other options of the reshape.
type Change = (&'static str, u8, u8, &'static str);

const CHANGES: [Change; 8] = [
    (DEFAULT_CODE, 5, 1, "strategy minimal"),
    (DEFAULT_CODE, 5, 2, "strategy restripe"),
    (DEFAULT_CODE, 6, 0, "remove d2 size 10m"),
    ("rdp", 6, 2, "strategy minimal"),
    ("rdp", 6, 1, "code xcode"),
    ("crs", 5, 1, "parity 3"),
    ("crs", 6, 0, "parity 1 remove d0"),
    (DEFAULT_CODE, 5, 1, "strategy append"),
];

/// Starts the reshape, and gives all the disks that it uses.
fn start(rig: &mut Rig, added: u8, options: &str) -> DiskMask {
    let disks: Vec<_> = (0..added).map(|_| rig.new_disk()).collect();
    let adds: String = disks.iter().map(|disk| format!(" add d{disk}")).collect();
    rig.command(&format!("reshape{adds} {options}"));
    disks.into_iter().fold(rig.all, |all, disk| all | bit(disk))
}

fn run_to_percent(rig: &mut Rig, percent: u64) {
    rig.machine.run_until("a part of the job", |machine: &mut Machine| {
        let job = machine.status().job.expect("a job that goes on");
        job.done_bytes * 100 >= job.total_bytes * percent
    });
}

/// Where some sectors and their parities lie.
fn samples(rig: &mut Rig) -> Vec<Vec<(u8, u64)>> {
    (0..rig.size_sectors()).step_by(997).map(|sector| rig.places(sector)).collect()
}

fn assert_cancelled(rig: &mut Rig, kind: JobKind) {
    let status = rig.status();
    assert_eq!(status.last_job, Some((kind, JobEnd::Cancelled)));
    assert_eq!(status.health, Health::Healthy);
    assert_eq!(status.disks, rig.all.count_ones() as usize);
}

#[test]
fn a_cancelled_reshape_leaves_the_array_as_it_was() {
    for (code, disks, added, options) in CHANGES {
        let mut rig = Rig::new(1, code, "", disks, 8 * MIB).filled();
        let (sectors, before) = (rig.size_sectors(), samples(&mut rig));
        rig.command("throttle 4m");
        start(&mut rig, added, options);
        run_to_percent(&mut rig, 50);
        rig.command("pause");
        let kept = rig.size_sectors();
        (0..kept - 100).step_by(1500).for_each(|at| rig.write(at..at + 77));
        rig.command("reshape cancel");
        assert!(rig.status().job.is_some_and(|job| job.cancelling), "{options}");
        rig.run("resume");

        assert_cancelled(&mut rig, JobKind::Reshape);
        assert_eq!(rig.machine.held_disks(), rig.all, "{options}");
        assert_eq!((rig.size_sectors(), samples(&mut rig)), (sectors, before), "{options}");
        rig.write(kept..sectors);
        rig.restart(rig.all);
        rig.audit();
    }
}

#[test]
fn a_cancel_goes_on_through_crashes_and_without_a_member() {
    for (seed, (code, disks, added, options)) in (0..).zip(CHANGES) {
        println!("{code} on {disks}, {options}");
        let mut rig = Rig::new(seed, code, "", disks, 8 * MIB);
        (0..20_000).step_by(2000).for_each(|at| rig.write(at..at + 1400));
        rig.command("throttle 1m");
        let (sectors, mut all) = (rig.size_sectors(), start(&mut rig, added, options));
        run_to_percent(&mut rig, 50);
        rig.command("reshape cancel");
        let mut crashes = 0;
        while rig.status().job.is_some() {
            rig.write(crashes * 131 % 8000..crashes * 131 % 8000 + 9);
            rig.steps(crashes * 61 % 900);
            rig.machine.crash();
            crashes += 1;
            all &= !(u64::from(crashes == 3) << 1);
            rig.open(all);
            rig.check_range(0..8000);
        }
        // An added parity disk has left the old members as they were.
        assert!(crashes > 3 || options == "parity 3", "{options}: the cancel ends too soon");
        assert_eq!(rig.size_sectors(), sectors);
        rig.run(&format!("add d{}", rig.new_disk()));
        rig.audit();
    }
}

#[test]
fn each_strategy_is_cancelled_on_an_array_that_another_has_grown() {
    let pairs = [
        ("append", "restripe"),
        ("minimal", "restripe"),
        ("append", "append"),
        ("minimal", "minimal"),
    ];
    for (first, second) in pairs {
        let mut rig = Rig::small(1, 4).filled();
        let old_sectors = rig.size_sectors();
        rig.all = start(&mut rig, 1, &format!("strategy {first}"));
        rig.machine.finish_jobs();
        let sectors = rig.size_sectors();
        (old_sectors..sectors - 300).step_by(900).for_each(|at| rig.write(at..at + 300));
        rig.command("throttle 2m");
        start(&mut rig, 1, &format!("strategy {second}"));
        run_to_percent(&mut rig, 50);
        rig.command("pause");
        (0..sectors - 100).step_by(1700).for_each(|at| rig.write(at..at + 21));
        rig.command("reshape cancel");
        rig.run("resume");
        assert_cancelled(&mut rig, JobKind::Reshape);
        assert_eq!(rig.size_sectors(), sectors);
        rig.audit();
    }
}

#[test]
fn what_a_cancelled_shrink_gives_back_is_old_or_zero() {
    let mut rig = Rig::small(1, 6).filled();
    let tail = 10 * MIB / 512..rig.size_sectors();
    let old = rig.request(RequestKind::Read, tail.clone(), &[]).unwrap();
    rig.command("throttle 4m");
    start(&mut rig, 0, "remove d2 size 10m");
    run_to_percent(&mut rig, 40);
    rig.run("reshape cancel");
    let now = rig.request(RequestKind::Read, tail, &[]).unwrap();
    assert!(now.iter().zip(&old).all(|(now, old)| [0, *old].contains(now)));
}

#[test]
fn a_reshape_that_has_moved_nothing_is_cancelled_at_once() {
    let mut rig = Rig::small(1, 5).filled();
    assert!(rig.machine.command("reshape cancel").unwrap_err().to_string().contains("no reshape"));
    rig.command("pause");
    start(&mut rig, 1, "");
    rig.command("reshape cancel");
    assert!(rig.status().job.is_none());
    assert_cancelled(&mut rig, JobKind::Reshape);
    // The disk is blank again, so it needs no force.
    rig.command("add d5");
    assert_eq!(rig.state(5), Some(MemberState::Spare));
}

/// The checksums are spread over the added disks before any data moves.
#[test]
fn a_cancel_at_any_early_moment_keeps_every_checksum() {
    for seed in 0..12 {
        let mut rig = Rig::small(seed, 4);
        rig.write(0..3000);
        rig.command("throttle 1m");
        start(&mut rig, 3, "strategy restripe");
        rig.steps(seed * 90);
        rig.run("reshape cancel");
        assert_cancelled(&mut rig, JobKind::Reshape);
        rig.restart(rig.all);
        let (disk, page) = rig.places(seed * 200)[0];
        rig.machine.world().disk(disk).poke(page, [1; 8]);
        rig.check_range(0..3000);
    }
}

#[test]
fn an_array_starts_without_added_disks_that_hold_nothing_yet() {
    for (added, present) in [(1, 0), (3, 0), (3, 1)] {
        let mut rig = Rig::small(1, 5).filled();
        rig.command("pause");
        let all = start(&mut rig, added, "");
        rig.write(100..200);
        rig.machine.crash();
        rig.open(bit(5u8 + present) - 1);
        assert_cancelled(&mut rig, JobKind::Reshape);
        rig.write(150..300);
        rig.restart(all);
        assert_cancelled(&mut rig, JobKind::Reshape);
        assert_eq!(rig.state(5), Some(MemberState::Stale));
        rig.command("resume");
        rig.audit();
    }
}

/// On rotational members a small flushed write may be only in the flush log of three of them.
#[test]
fn no_flushed_write_relies_on_added_disks_that_hold_nothing_yet() {
    for seed in 0..32 {
        let mut rig = Rig::small(seed, 4);
        rig.machine.close();
        rig.machine.world().disks.iter_mut().for_each(|disk| disk.rotational = true);
        rig.open(rig.all);
        rig.command("pause");
        start(&mut rig, 3, "strategy restripe");
        rig.write(8..24);
        rig.machine.crash();
        rig.open(rig.all);
        rig.check_range(0..100);
    }
}

#[test]
fn once_data_has_moved_the_added_disks_are_needed() {
    let mut rig = Rig::small(1, 5).filled();
    rig.command("throttle 4m");
    start(&mut rig, 3, "");
    run_to_percent(&mut rig, 1);
    rig.machine.crash();
    assert!(rig.refusal("", rig.all).contains("too many members are missing"));
}

#[test]
fn a_reshape_does_not_begin_to_move_without_a_disk_that_it_adds() {
    let mut rig = Rig::small(1, 5).filled();
    rig.command("pause");
    start(&mut rig, 1, "");
    rig.command("fail d5");
    rig.run("resume");
    assert_cancelled(&mut rig, JobKind::Reshape);
    rig.audit();
}

#[test]
fn a_cancelled_replacement_keeps_the_old_member_whenever_it_crashes() {
    for seed in 0..40 {
        let mut rig = Rig::small(seed, 4);
        rig.write(0..6000);
        rig.command("throttle 1m");
        let new = rig.new_disk();
        rig.command(&format!("replace d1 d{new}"));
        rig.write(100..200);
        rig.machine.begin_command("replace cancel");
        rig.steps(seed * seed / 2);
        assert!(seed < 39 || !rig.machine.is_calling(), "the command's end is not reached");
        rig.machine.crash();
        rig.open(rig.all | bit(new));
        if rig.status().job.is_some() {
            rig.command("replace cancel");
        }
        assert_cancelled(&mut rig, JobKind::Replace);
        assert_eq!(rig.state(1), Some(MemberState::Active));
        rig.check_range(0..6000);
    }
}

#[test]
fn a_rebuild_is_not_cancelled_as_a_replacement() {
    let mut rig = Rig::small(1, 4).filled();
    let refusal = |rig: &mut Rig| rig.machine.command("replace cancel").unwrap_err().to_string();
    assert!(refusal(&mut rig).contains("no replacement is running"));
    rig.command("pause");
    rig.command(&format!("replace d1 d{}", rig.new_disk()));
    rig.command("fail d1");
    assert!(refusal(&mut rig).contains("no old member to keep"));
    rig.run("resume");
    rig.audit();
}
