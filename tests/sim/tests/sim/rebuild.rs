// SPDX-License-Identifier: GPL-2.0
//! Rebuild, replacement, bad sectors, scrub and the pacing of jobs.

use crate::rig::{Rig, DEFAULT_CODE, MIB};
use ecraid_engine::bits::bit;
use ecraid_engine::control::{Health, MemberState};
use ecraid_engine::format::{JobEnd, JobKind};
use ecraid_engine::host::RequestKind;
use ecraid_sim::content::garbage;

/// What each survivor of a full array of 8 reads to rebuild one member, in members.
fn rebuild_reads(mut rig: Rig) -> Vec<f64> {
    let member_sectors = rig.size_sectors() as f64 / 6.0;
    rig.command("fail d3");
    let new = rig.new_disk();
    rig.take_traffic();
    rig.run(&format!("add d{new}"));
    let traffic = rig.take_traffic();
    rig.audit();
    [0, 1, 2, 4, 5, 6, 7].map(|disk| traffic[disk].read_sectors as f64 / member_sectors).into()
}

/// Each commit also reads a page at both ends of every member.
fn assert_one_pass(read_sectors: u64, pass_sectors: u64) {
    assert!((pass_sectors..pass_sectors + 512).contains(&read_sectors), "{read_sectors}");
}

#[test]
fn a_rebuild_reads_little_and_evenly() {
    for (code, options, most) in [("rdp", "prime 7", 4.80), (DEFAULT_CODE, "", 5.0)] {
        let reads = rebuild_reads(Rig::new(1, code, options, 8, 64 * MIB).filled());
        let total: f64 = reads.iter().sum();
        let spread = reads.iter().copied().fold(0.0, f64::max)
            / reads.iter().copied().fold(f64::MAX, f64::min);
        println!("{code}: {total:.3} members read, the busiest {spread:.3} times the least");
        assert!(total <= most && spread <= 1.05, "{code}: {reads:?}");
    }
}

#[test]
fn rotational_members_are_read_in_whole_strips_unless_told_otherwise() {
    let total = |setting: &str| {
        let mut rig = Rig::new(1, "rdp", "prime 7", 8, 8 * MIB).filled();
        rig.machine.world().disks.iter_mut().for_each(|disk| disk.rotational = true);
        rig.restart(rig.all);
        rig.command(&format!("rebuild_reads {setting}"));
        rebuild_reads(rig).iter().sum::<f64>()
    };
    let (auto, fewest) = (total("auto"), total("fewest"));
    println!("{auto:.3} members read in whole strips, {fewest:.3} in the fewest cells");
    assert!((6.9..7.1).contains(&auto) && fewest < 4.9);
}

#[test]
fn a_spare_takes_over_and_skips_unwritten_and_discarded_space() {
    let mut rig = Rig::new(1, DEFAULT_CODE, "", 5, 64 * MIB);
    let spare = rig.new_disk();
    rig.run(&format!("add d{spare}"));
    rig.request(RequestKind::Write, 0..100_000, &vec![1; 100_000]).unwrap();
    rig.request(RequestKind::WriteZeroes, 0..100_000, &[]).unwrap();
    rig.write(0..3000);
    rig.take_traffic();
    rig.run("fail d2");
    assert_eq!(rig.state(spare), Some(MemberState::Active));
    assert!(rig.take_traffic()[usize::from(spare)].written_sectors * 512 < 3 * MIB);
    rig.audit();
}

#[test]
fn a_spare_survives_a_crash_while_it_takes_over() {
    for seed in 0..60 {
        let mut rig = Rig::small(seed, 4);
        let spare = rig.new_disk();
        rig.run(&format!("add d{spare}"));
        rig.command("fail d0");
        rig.steps(4 * seed);
        rig.machine.crash();
        rig.open(rig.all | bit(spare));
        rig.machine.finish_jobs();
        assert_eq!(rig.state(spare), Some(MemberState::Active), "seed {seed}");
    }
}

#[test]
fn two_members_are_rebuilt_in_one_pass() {
    let mut rig = Rig::small(1, 6).filled();
    ["pause", "fail d0", "fail d1"].into_iter().for_each(|line| _ = rig.command(line));
    for new in [rig.new_disk(), rig.new_disk()] {
        rig.command(&format!("add d{new}"));
    }
    rig.take_traffic();
    rig.run("resume");
    let read_sectors: u64 = rig.take_traffic().iter().map(|traffic| traffic.read_sectors).sum();
    assert_one_pass(read_sectors, rig.size_sectors());
    rig.audit();
}

#[test]
fn a_second_failure_at_any_point_of_a_rebuild_loses_nothing() {
    for (seed, victim) in (0..120).zip([1, 5].into_iter().cycle()) {
        let mut rig = Rig::new(seed, "rdp", "", 5, 8 * MIB);
        rig.write(0..600);
        rig.command("fail d0");
        rig.command(&format!("add d{}", rig.new_disk()));
        rig.steps(4 * seed);
        assert!(seed < 119 || rig.status().job.is_none(), "the end of the rebuild is not reached");
        rig.machine.world().pull(victim);
        rig.write(100..200);
        rig.machine.finish_jobs();
        rig.machine.crash();
        rig.open(rig.all | bit(5u8));
        rig.check_range(0..1000);
    }
}

#[test]
fn a_rebuild_goes_on_through_a_hundred_restarts() {
    let mut rig = Rig::new(1, "rdp", "", 5, 32 * MIB).filled();
    rig.command("throttle 1m");
    rig.command("fail d0");
    rig.command(&format!("add d{}", rig.new_disk()));
    let mut done_bytes = 0;
    for cycle in 0..100 {
        rig.write(cycle * 1000..cycle * 1000 + 24);
        rig.restart(rig.machine.held_disks());
        let job = rig.status().job.unwrap();
        assert!(job.done_bytes >= done_bytes);
        done_bytes = job.done_bytes;
    }
    assert!(done_bytes > 0);
    rig.run("throttle auto");
    rig.audit();
}

#[test]
fn a_replacement_copies_the_old_member_and_decodes_what_that_cannot_read() {
    let mut rig = Rig::small(1, 6).filled();
    let (new, first) = (rig.new_disk(), rig.frame.data_page());
    rig.spoil(bit(2u8), first + 40..first + 43);
    rig.take_traffic();
    rig.command(&format!("replace d2 d{new}"));
    rig.machine.run_until("the replacement", |machine| {
        assert_eq!(machine.status().failures_left, 2);
        machine.is_idle() && machine.status().job.is_none()
    });
    let traffic = rig.take_traffic();
    assert!(traffic[0].read_sectors * 10 < traffic[2].read_sectors);
    assert_eq!((rig.state(2), rig.state(new)), (None, Some(MemberState::Active)));
    rig.audit();
}

#[test]
fn the_old_member_stays_when_its_replacement_dies() {
    let mut rig = Rig::small(1, 6).filled();
    let new = rig.new_disk();
    rig.command(&format!("replace d2 d{new}"));
    rig.steps(100);
    rig.machine.world().pull(new);
    rig.machine.finish_jobs();
    let status = rig.status();
    assert_eq!(status.last_job, Some((JobKind::Replace, JobEnd::TargetFailed)));
    assert_eq!((status.health, rig.state(2)), (Health::Healthy, Some(MemberState::Active)));
    assert!(rig.has_logged("the old member stays in place"));
    rig.audit();
}

#[test]
fn a_replacement_must_be_large_enough_and_keep_the_sector_size() {
    let mut rig = Rig::new(1, DEFAULT_CODE, "", 4, 1000 * MIB);
    let [small, coarse, fitting] = [900, 1000, 990].map(|mib| rig.machine.add_disk(mib * MIB));
    rig.machine.world().disk(coarse).logical_block_bytes = 4096;
    let mut refusal = |new| rig.machine.command(&format!("replace d0 d{new}")).unwrap_err();
    assert!(refusal(coarse).summary.contains("sector size"));
    let refusal = refusal(small).to_string();
    for bytes in [900 * MIB, rig.status().member_bytes] {
        assert!(refusal.contains(&bytes.to_string()), "{refusal}");
    }
    rig.run(&format!("replace d0 d{fitting}"));
    assert_eq!(rig.state(fitting), Some(MemberState::Active));
}

#[test]
fn a_bad_sector_is_rewritten_and_only_a_pattern_evicts() {
    let mut rig = Rig::small(1, 5).filled();
    let (disk, page) = rig.places(0)[0];
    for _ in 0..100 {
        assert_eq!(rig.state(disk), Some(MemberState::Active));
        rig.spoil(bit(disk), page..page + 1);
        rig.check_range(0..8);
        let is_healed = rig.machine.world().disk(disk).faults.bad_pages.is_empty();
        assert!(is_healed || rig.has_logged("keeps failing reads"));
    }
    assert_eq!(rig.state(disk), Some(MemberState::Failed));
}

#[test]
fn scattered_bad_sectors_do_not_stop_a_rebuild() {
    let mut rig = Rig::small(1, 6).filled();
    rig.command("fail d0");
    for (stripe, disk) in (0..60).zip((1..6u8).cycle()) {
        let page = rig.frame.data_page() + 16 * stripe + stripe % 14;
        rig.spoil(bit(disk), page..page + 3);
    }
    rig.run(&format!("add d{}", rig.new_disk()));
    assert_eq!((rig.status().health, rig.status().lost_sectors.len()), (Health::Healthy, 0));
    rig.check();
}

#[test]
fn only_what_is_beyond_repair_is_lost_and_overwriting_heals_it() {
    for line in ["add d6", "replace d5 d6"] {
        let mut rig = Rig::small(1, 6).filled();
        let (_, page) = rig.places(0)[0];
        rig.command("fail d0");
        rig.spoil(0b111110, page..page + 4);
        rig.new_disk();
        rig.run(line);
        rig.restart(rig.machine.held_disks());
        let (lost, mut start) = (rig.status().lost_sectors.to_vec(), 0);
        assert!(lost.last().unwrap().end <= 4 * 16 * 8, "more than a stripe is lost: {lost:?}");
        for range in &lost {
            rig.check_range(start..range.start);
            assert_eq!(rig.request(RequestKind::Read, range.end - 1..range.end, &[]), None);
            start = range.end;
        }
        lost.into_iter().for_each(|range| rig.write(range));
        assert_eq!(rig.status().lost_sectors.len(), 0);
        rig.audit();
    }
}

#[test]
fn a_scrub_names_the_wrong_member_and_repairs_only_when_told() {
    for which in 0..3 {
        let mut rig = Rig::small(1, 6).filled();
        rig.restart(rig.all);
        let (disk, page) = rig.places(12_345)[which];
        let good = rig.machine.world().disk(disk).peek(page);
        rig.machine.world().disk(disk).poke(page, garbage(1));
        for (line, repaired, content) in [("scrub", 0, garbage(1)), ("scrub repair", 1, good)] {
            rig.run(line);
            let status = rig.status();
            let tally = status.last_scrub.unwrap();
            assert_eq!((tally.mismatches, tally.repaired, tally.unexplained), (1, repaired, 0));
            let suspects = status.members.iter().filter(|member| member.suspect);
            assert_eq!(suspects.map(|one| one.device.unwrap().0).collect::<Vec<_>>(), [disk]);
            assert_eq!(rig.machine.world().disk(disk).peek(page), content);
        }
    }
}

#[test]
fn a_scrub_leaves_alone_what_no_one_member_explains() {
    let mut rig = Rig::plain(1, 6).filled();
    let page = rig.frame.data_page();
    rig.restart(rig.all);
    (0..2).for_each(|disk| rig.machine.world().disk(disk).poke(page, garbage(disk.into())));
    rig.run("scrub repair");
    let tally = rig.status().last_scrub.unwrap();
    assert_eq!((tally.mismatches, tally.repaired, tally.unexplained), (1, 0, 1));
    assert_eq!(rig.machine.world().disk(1).peek(page), garbage(1));
}

#[test]
fn a_job_keeps_to_its_throttle_and_stands_still_while_paused() {
    let (read_sectors, pass_sectors) = throttled_scrub(Rig::plain(1, 6).filled());
    assert_one_pass(read_sectors, pass_sectors);
    // On members this small, the copies of the checksums are a hundredth of the data.
    let (read_sectors, pass_sectors) = throttled_scrub(Rig::small(1, 6).filled());
    assert_one_pass(read_sectors, pass_sectors + pass_sectors / 100);
}

/// Returns the sectors that the scrub read, and those of the data and its parity.
fn throttled_scrub(mut rig: Rig) -> (u64, u64) {
    rig.command("throttle 1m");
    rig.take_traffic();
    let start_ms = rig.machine.world().now_ms;
    rig.command("scrub");
    rig.steps(300);
    rig.command("pause");
    let read_sectors = |rig: &Rig| -> u64 {
        rig.machine.world().disks.iter().map(|disk| disk.traffic.read_sectors).sum()
    };
    let (before, paused_ms) = (read_sectors(&rig), rig.machine.world().now_ms);
    assert!(before * 512 <= (paused_ms - start_ms + 500) * MIB / 1000);
    rig.steps(5000);
    assert_eq!((read_sectors(&rig), rig.status().job.unwrap().kind), (before, JobKind::Scrub));
    rig.run("resume");
    (read_sectors(&rig), rig.size_sectors() * 6 / 4)
}
