// SPDX-License-Identifier: GPL-2.0
//! Creation, and members that come and go.

use crate::rig::{Rig, DEFAULT_CODE, MIB};
use ecraid_engine::bits::bit;
use ecraid_engine::control::{Health, MemberState};
use ecraid_engine::format::{End, JobKind};
use ecraid_engine::host::{DiskId, RequestKind};
use ecraid_sim::content::garbage;
use ecraid_sim::table_line;

fn clone_disk(rig: &Rig, disk: DiskId) -> DiskId {
    let (id, copy) = (rig.new_disk(), rig.machine.world().disks[usize::from(disk)].clone());
    *rig.machine.world().disk(id) = copy;
    id
}

#[test]
fn a_stale_member_is_named_and_never_served() {
    let mut rig = Rig::small(1, 6).filled();
    rig.restart(rig.all & !bit(0u8));
    rig.write(0..20_000);
    rig.machine.close();
    for options in ["", "force"] {
        rig.open_with(options, rig.all).unwrap();
        assert_eq!(rig.state(0), Some(MemberState::Stale));
        rig.take_traffic();
        rig.check();
        assert_eq!(rig.take_traffic()[0].read_sectors, 0);
        rig.machine.close();
        let refusal = rig.refusal(options, rig.all & !0b110);
        assert!(refusal.contains("too many members are missing"), "{refusal}");
        assert!(refusal.contains("stale: d0"), "{refusal}");
    }
    assert!(rig.has_logged("d0 is stale"));
}

#[test]
fn a_member_that_missed_no_write_is_not_stale() {
    let mut rig = Rig::small(1, 6).filled();
    rig.restart(rig.all & !bit(0u8));
    rig.check();
    rig.restart(rig.all);
    assert_eq!(rig.status().health, Health::Healthy);
    rig.audit();
}

#[test]
fn halves_that_were_written_apart_are_never_mixed() {
    let (first, second) = (0b0011, 0b1100);
    let mut rig = Rig::small(1, 4).filled();
    rig.restart(first);
    rig.request(RequestKind::Write, 0..4096, &[7; 4096]).unwrap();
    rig.restart(second);
    rig.write(2000..3000);
    rig.machine.close();
    assert!(rig.refusal("", rig.all).contains("written apart"));
    rig.open(second);
    rig.run("add d0");
    rig.run("add d1");
    assert!(!rig.has_logged("catches up"));
    rig.restart(first);
    rig.check();
}

#[test]
fn clones_do_no_harm() {
    let mut rig = Rig::small(1, 5).filled();
    let of_running = clone_disk(&rig, 2);
    rig.machine.crash();
    assert!(rig.refusal("", rig.all | bit(of_running)).contains("copies of one member"));
    rig.open(rig.all);
    rig.machine.close();
    let of_stopped = clone_disk(&rig, 2);
    assert!(rig.refusal("force", rig.all | bit(of_stopped)).contains("copies of one member"));
    rig.open(rig.all);
    rig.write(0..9000);
    rig.restart(rig.all | bit(of_stopped));
    assert_eq!(rig.machine.held_disks(), rig.all);
    for old in [of_running, of_stopped] {
        rig.restart(rig.all & !bit(2u8) | bit(old));
        assert_eq!(rig.state(old), Some(MemberState::Stale));
        rig.check();
    }
    rig.run(&format!("add d{of_stopped}"));
    rig.audit();
}

#[test]
fn reordered_devices_and_a_stranger_do_no_harm() {
    let mut rig = Rig::small(1, 5).filled();
    rig.machine.close();
    let others = (0..5).fold(0, |disks, _| disks | bit(rig.new_disk()));
    rig.open_with("create", others).unwrap();
    rig.machine.close();
    rig.machine.world().disks[..5].rotate_left(2);
    rig.machine.world().disks.swap(1, 6);
    rig.take_traffic();
    rig.open(rig.all);
    assert!(rig.has_logged("d1 is left out: it belongs to another array"));
    rig.write(100..5000);
    rig.check();
    let refusal = rig.machine.command("add d1").unwrap_err().to_string();
    assert!(refusal.contains("belongs to another array"), "{refusal}");
    assert_eq!(rig.take_traffic()[1].written_sectors, 0);
}

#[test]
fn metadata_lost_at_either_end_of_every_member_is_repaired() {
    for crashes in [false, true] {
        let mut rig = Rig::small(1, 5).filled();
        for end in [End::Front, End::Back, End::Front] {
            rig.write(50..700);
            match crashes {
                true => rig.machine.crash(),
                false => rig.machine.close(),
            }
            for disk in &mut rig.machine.world().disks {
                let first = end.first_page(disk.pages, rig.frame.area_pages);
                let area = first..first + u64::from(rig.frame.area_pages);
                area.for_each(|page| disk.poke(page, garbage(page)));
            }
            rig.open(rig.all);
            assert_eq!(rig.status().health, Health::Healthy);
            rig.check();
        }
    }
}

#[test]
fn members_that_have_grown_survive_a_crash_in_a_commit() {
    for seed in 0..240 {
        let mut rig = Rig::new(seed, "rdp", "", 4, 8 * MIB);
        if seed % 2 == 1 {
            // Its repair makes commits go to the back first.
            rig.machine.close();
            rig.machine.world().disks.iter_mut().for_each(|disk| disk.poke(disk.pages - 1, [0; 8]));
            rig.open(rig.all);
        }
        rig.machine.world().disks.iter_mut().for_each(|disk| disk.pages += 500);
        rig.machine.begin_command("pause");
        rig.steps(seed / 2);
        rig.machine.crash();
        rig.open(rig.all);
        assert_eq!(rig.status().health, Health::Healthy, "seed {seed}");
    }
}

#[test]
fn grown_members_with_a_torn_front_survive_a_crash_in_their_repair() {
    // After growth by 245 pages, the new body lies on the old back header.
    for (seed, growth_pages) in [(0, 245), (1, 500), (2, 245), (3, 500)] {
        for steps in 0.. {
            let mut rig = Rig::new(seed, "rdp", "", 4, 8 * MIB);
            rig.machine.close();
            for disk in &mut rig.machine.world().disks {
                disk.poke(End::Front.body_page(disk.pages, rig.frame.area_pages), garbage(1));
                disk.pages += growth_pages;
            }
            rig.machine.begin_open(&table_line("rdp", "memory 2m", rig.all), false);
            rig.steps(steps);
            let is_over = !rig.machine.is_calling();
            rig.machine.crash();
            rig.open(rig.all);
            assert_eq!(rig.status().health, Health::Healthy, "seed {seed}, step {steps}");
            if is_over {
                break;
            }
        }
    }
}

#[test]
fn a_read_only_start_serves_the_log_and_writes_nothing() {
    let mut rig = Rig::small(1, 6).filled();
    rig.write(10..300);
    rig.machine.crash();
    let page = rig.frame.data_page();
    rig.spoil(bit(2u8), page..page + 100);
    rig.take_traffic();
    rig.machine.begin_open(&table_line(rig.code, "", rig.all & !1), true);
    rig.machine.await_answer().unwrap();
    rig.check();
    assert_eq!(rig.request(RequestKind::Write, 0..1, &[1]), None);
    assert!(rig.machine.command("scrub").is_err());
    rig.machine.close();
    assert!(rig.take_traffic().iter().all(|traffic| traffic.written_sectors == 0));
    rig.open(rig.all);
    assert!(rig.has_logged("replayed") && !rig.has_logged("replayed 0 KiB"));
}

/// Crashes after a write, and lets the member of its `place`th cell die after so many `reads` of
/// the recovery. With `degraded`, two others are gone already. Tells whether it died.
fn recovery_survives_a_death(place: usize, reads: u32, degraded: bool) -> bool {
    let mut rig = Rig::small(1 + place as u64, 5);
    rig.write(0..384);
    let involved: Vec<_> = rig.places(8).iter().map(|&(disk, _)| disk).collect();
    let disks =
        if degraded { involved.iter().fold(0, |all, &disk| all | bit(disk)) } else { rig.all };
    rig.restart(disks);
    rig.write(8..16);
    rig.machine.crash();
    let victim = involved[place];
    rig.machine.world().disk(victim).faults.reads_left = Some(reads);
    let started = rig.open_with("", disks);
    let has_died = rig.machine.world().disk(victim).faults.pulled;
    rig.machine.world().disk(victim).faults.reads_left = None;
    if degraded && has_died {
        if started.is_ok() {
            rig.machine.crash();
        }
        rig.machine.world().disk(victim).faults.pulled = false;
        rig.open(disks);
    } else {
        started.unwrap();
    }
    rig.check_range(0..384);
    has_died
}

#[test]
fn a_member_that_dies_at_any_read_of_the_recovery_costs_no_write() {
    for (place, degraded) in (0..3).flat_map(|place| [(place, false), (place, true)]) {
        let deaths = (0..).take_while(|&reads| recovery_survives_a_death(place, reads, degraded));
        assert!(deaths.count() > 4, "the recovery read next to nothing");
    }
}

#[test]
fn an_unreadable_log_with_no_redundancy_left_needs_force() {
    let mut rig = Rig::small(1, 5);
    rig.write(0..384);
    let involved: Vec<_> = rig.places(8).iter().map(|&(disk, _)| disk).collect();
    let disks = involved.iter().fold(0, |all, &disk| all | bit(disk));
    rig.restart(disks);
    rig.write(8..16);
    rig.machine.crash();
    rig.spoil(bit(involved[1]), rig.frame.area_pages.into()..rig.frame.data_page());
    assert!(rig.refusal("", disks).contains("the log fails reads"));
    rig.machine.world().disk(involved[1]).faults.bad_pages.clear();
    rig.open(disks);
    rig.check_range(0..384);
}

#[test]
fn a_dirty_and_degraded_start_in_bitmap_mode_needs_force() {
    let mut rig = Rig::new(1, DEFAULT_CODE, "consistency bitmap", 6, 8 * MIB).filled();
    rig.write(0..100);
    rig.machine.crash();
    assert!(rig.refusal("", rig.all & !1).contains("dirty and degraded"));
    rig.open_with("force", rig.all & !1).unwrap();
    assert!(rig.status().journalling);
    rig.run("add d0");
    assert!(!rig.status().journalling);
    rig.audit();
}

#[test]
fn a_member_that_fails_during_a_resync_brings_errors_and_no_wrong_data() {
    let mut rig = Rig::new(1, DEFAULT_CODE, "consistency bitmap", 6, 8 * MIB).filled();
    rig.command("pause");
    rig.write(0..8);
    let places = rig.places(0);
    rig.machine.crash();
    places[1..].iter().for_each(|&(disk, page)| rig.machine.world().disk(disk).poke(page, [9; 8]));
    rig.open(rig.all);
    rig.machine.world().pull(places[0].0);
    assert_eq!(rig.request(RequestKind::Read, 0..8, &[]), None);
    assert!(rig.status().job.unwrap().blocked.is_some());
    rig.check_range(128..256);
}

#[test]
fn a_resync_covers_only_dirty_regions() {
    let mut rig = Rig::new(1, DEFAULT_CODE, "consistency bitmap", 4, 128 * MIB).filled();
    rig.restart(rig.all);
    rig.write(0..100);
    rig.machine.crash();
    rig.open(rig.all);
    assert_eq!(rig.status().job.unwrap().kind, JobKind::Resync);
    rig.take_traffic();
    rig.machine.finish_jobs();
    let read_bytes = rig.take_traffic()[0].read_sectors * 512;
    assert!((1..10 * MIB).contains(&read_bytes), "{read_bytes}");
}

#[test]
fn a_member_that_returns_catches_up_on_what_changed() {
    let mut rig = Rig::new(1, DEFAULT_CODE, "", 4, 64 * MIB).filled();
    rig.machine.world().pull(1);
    rig.write(5000..6000);
    rig.restart(rig.all);
    rig.write(90_000..90_008);
    rig.restart(rig.all);
    rig.machine.world().disk(1).faults.pulled = false;
    rig.take_traffic();
    rig.run("add d1");
    assert!(rig.has_logged("d1 is back and catches up"));
    let written_bytes = rig.take_traffic()[1].written_sectors * 512;
    assert!(written_bytes < 4 * MIB, "{written_bytes}");
    rig.audit();
}

#[test]
fn a_plain_start_follows_the_loss_of_too_many_members() {
    let mut rig = Rig::small(1, 6).filled();
    (0..3).for_each(|disk| rig.machine.world().pull(disk));
    assert_eq!(rig.request(RequestKind::Read, 0..4096, &[]), None);
    assert_eq!(rig.status().health, Health::Failed);
    rig.machine.close();
    (0..3).for_each(|disk| rig.machine.world().disk(disk).faults.pulled = false);
    rig.open(rig.all);
    rig.check();
}

/// The share of the members' space that is neither data nor parity.
fn overhead(rig: &Rig, member_bytes: u64) -> f64 {
    let data_disks = rig.all.count_ones() - 2;
    1.0 - rig.status().size_bytes as f64 / (f64::from(data_disks) * member_bytes as f64)
}

#[test]
fn eight_members_of_8_tib_are_created_and_started_with_little_io() {
    let mut rig = Rig::new(1, DEFAULT_CODE, "", 8, 8 << 40);
    let end = rig.size_sectors();
    rig.check_range(end - 4096..end);
    rig.request(RequestKind::Write, end - 1..end, &[5]).unwrap();
    rig.restart(rig.all & !0b11);
    assert_eq!(rig.request(RequestKind::Read, end - 2..end, &[]), Some(vec![0, 5]));
    for traffic in rig.take_traffic() {
        assert!(traffic.written_sectors * 512 < 4 * MIB, "{traffic:?}");
        assert!(traffic.read_sectors * 512 < 40 * MIB, "{traffic:?}");
    }
    // 1% is left unused, so that a slightly smaller disk can replace a member.
    let plain = Rig::new(1, DEFAULT_CODE, "checksums off", 8, 8 << 40);
    assert!(overhead(&plain, 8 << 40) < 0.001 + 0.01);
    assert!(overhead(&rig, 8 << 40) < overhead(&plain, 8 << 40) + 0.003);
}

#[test]
fn members_of_64_mib_lose_less_than_12_percent() {
    for (code, disks) in [(DEFAULT_CODE, 6), ("rdp", 8), ("xcode", 7), ("pcode", 6), ("crs", 5)] {
        let overhead = overhead(&Rig::new(1, code, "", disks, 64 * MIB), 64 * MIB);
        assert!(overhead < 0.12, "{code}: {overhead}");
    }
}

#[test]
fn interrupted_commits_do_not_make_a_stale_member_the_newest() {
    let mut rig = Rig::small(1, 4).filled();
    rig.machine.close();
    let fail_writes = |rig: &Rig, count| {
        (1..4).for_each(|disk| rig.machine.world().disk(disk).faults.writes = count);
    };
    let others: Vec<_> = rig.machine.world().disks[1..].to_vec();
    for _ in 0..12 {
        fail_writes(&rig, u32::MAX);
        assert!(rig.refusal("", rig.all).contains("has failed"));
        // A write that fails may still land.
        rig.machine.world().disks[1..].clone_from_slice(&others);
    }
    rig.open(rig.all & !1);
    rig.write(0..2000);
    rig.machine.crash();
    rig.open(rig.all);
    assert_eq!(rig.state(0), Some(MemberState::Stale));
    rig.check();
}

#[test]
fn a_member_that_dies_under_the_resync_has_nothing_given_up() {
    let mut rig = Rig::new(1, DEFAULT_CODE, "consistency bitmap", 6, 8 * MIB).filled();
    rig.command("pause");
    rig.write(0..8);
    let places = rig.places(0);
    rig.machine.crash();
    // Where its parities agree, the resync goes on without the member.
    rig.machine.world().disk(places[2].0).poke(places[2].1, garbage(1));
    rig.open(rig.all);
    // The jobs' task is held back, so that the stripe is still to come when the member dies.
    rig.machine.slow_down(u8::MAX, 4);
    rig.command("resume");
    rig.machine.world().pull(places[0].0);
    rig.machine.run_until("the resync's end", |machine| machine.is_idle());
    assert!(rig.status().job.unwrap().blocked.is_some());
    assert!(rig.status().lost_sectors.is_empty());
    rig.machine.close();
    rig.open_with("force", rig.all & !bit(places[0].0)).unwrap();
    rig.check();
}

#[test]
fn fail_is_refused_when_its_flush_finds_another_member_gone() {
    let mut rig = Rig::small(1, 5).filled();
    rig.command("fail d0");
    rig.machine.world().pull(1);
    let refusal = rig.machine.command("fail d2").unwrap_err().to_string();
    assert!(refusal.contains("would stop the array"), "{refusal}");
    rig.check();
}
