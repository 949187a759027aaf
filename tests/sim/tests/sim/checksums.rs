// SPDX-License-Identifier: GPL-2.0
//! Checksums: what they catch, what they survive, and how they come, go and move.

use crate::rig::{Rig, DEFAULT_CODE, MIB};
use ecraid_engine::bits::{bit, ones};
use ecraid_engine::host::{DiskId, DiskMask, RequestKind};
use ecraid_sim::atlas::Atlas;
use ecraid_sim::content::garbage;
use ecraid_sim::disk::Lie;
use ecraid_sim::table_line;
use std::ops::Range;

/// The pages of each member that hold slots, and those after them up to the back area.
pub fn regions(rig: &Rig) -> (Range<u64>, Range<u64>) {
    let atlas = Atlas::of(&rig.machine);
    let (first, pages) = (atlas.frame().data_page(), rig.machine.world().disks[0].pages);
    let end = first + atlas.layout().end_member_page();
    (first..end, end..pages - u64::from(atlas.frame().area_pages))
}

fn scribble(rig: &Rig, disks: DiskMask, pages: Range<u64>) {
    for disk in ones(disks) {
        let noise = |page| garbage(page << 6 | disk as u64);
        pages.clone().for_each(|page| rig.machine.world().disks[disk].poke(page, noise(page)));
    }
}

fn blamed(rig: &Rig) -> DiskMask {
    let status = rig.status();
    let members = status.members.iter().filter(|member| member.checksum_errors > 0);
    members.filter_map(|member| member.device).fold(0, |disks, (disk, _)| disks | bit(disk))
}

/// Shows that the array has all its sums: with no parity left, a page without one is refused.
fn check_without_parity(rig: &mut Rig) {
    let held = rig.machine.held_disks();
    rig.machine.close();
    for first in ones(held) {
        let next = ones(held).find(|&disk| disk > first).or(ones(held).next()).unwrap();
        let line = table_line(rig.code, "", held & !bit(first) & !bit(next));
        rig.machine.begin_open(&line, true);
        rig.machine.await_answer().unwrap();
        rig.check();
        assert!(rig.status().checksums && blamed(rig) == 0);
        rig.machine.close();
    }
    rig.open(held);
}

/// Reads each page alone, and gives how many fail. The others must be right.
fn failing_pages(rig: &mut Rig) -> usize {
    let pages = (0..rig.size_sectors()).step_by(8).map(|sector| sector..sector + 8);
    pages.filter(|page| !rig.reads_right(page.clone())).count()
}

#[test]
fn reads_heal_two_members_and_count_against_them() {
    let mut rig = Rig::small(1, 6).filled();
    scribble(&rig, 0b10010, regions(&rig).0);
    rig.check();
    assert_eq!(blamed(&rig), 0b10010);
    rig.audit();
}

#[test]
fn two_parities_outlive_a_lost_member_and_a_scribbled_one() {
    let mut rig = Rig::small(2, 6).filled();
    let (slots, table) = regions(&rig);
    rig.machine.close();
    scribble(&rig, bit(1u8), slots.start..table.end);
    rig.open(rig.all & !1);
    let new = rig.new_disk();
    rig.run(&format!("add d{new}"));
    assert_eq!(blamed(&rig), bit(1u8));
    rig.run("scrub repair");
    rig.audit();
    check_without_parity(&mut rig);
}

#[test]
fn past_the_tolerance_reads_fail_and_are_listed_until_overwritten() {
    for spares_table in [true, false] {
        let mut rig = Rig::small(3, 6).filled();
        let (slots, table) = regions(&rig);
        scribble(&rig, 0b111, slots.start..slots.start + 32);
        scribble(&rig, if spares_table { 0 } else { 0b111 }, table);
        rig.restart(rig.all);
        let failing = failing_pages(&mut rig);
        let lost = rig.status().lost_sectors.to_vec();
        let listed: u64 = lost.iter().map(|range| range.end - range.start).sum();
        assert!(
            failing > 0 && failing <= 2 * 64 && listed == 8 * failing as u64,
            "{failing} {lost:?}"
        );
        lost.into_iter().for_each(|range| rig.write(range));
        rig.run("scrub repair");
        rig.audit();
    }
}

#[test]
fn members_that_drop_or_misplace_writes_are_caught_after_a_restart() {
    for (disks, misplaces) in [(0b1, false), (0b11, false), (0b110, false), (0b101000, true)] {
        let mut rig = Rig::small(4, 6).filled();
        let (slots, table) = regions(&rig);
        let lie = Lie { pages: slots.start..table.end, count: u32::MAX, misplaces };
        ones(disks).for_each(|disk| rig.machine.world().disks[disk].faults.lie = Some(lie.clone()));
        rig = rig.filled();
        rig.restart(rig.all);
        rig.check();
        assert_eq!(blamed(&rig), disks);
    }
}

#[test]
fn a_write_does_not_build_on_a_rotten_page() {
    let mut rig = Rig::small(5, 6).filled();
    let places = rig.places(800);
    places[..2].iter().for_each(|&(disk, page)| scribble(&rig, bit(disk), page..page + 1));
    rig.write(800..801);
    rig.audit();
    check_without_parity(&mut rig);
}

#[test]
fn losing_every_sum_costs_no_data_and_reading_brings_them_back() {
    let mut rig = Rig::small(6, 6).filled();
    let (slots, table) = regions(&rig);
    rig.machine.close();
    scribble(&rig, rig.all, table);
    scribble(&rig, bit(2u8), slots.start..slots.start + 100);
    rig.open(rig.all);
    rig.check();
    rig.audit();
    check_without_parity(&mut rig);
}

#[test]
fn a_scrub_writes_damaged_copies_of_the_sums_again() {
    let mut rig = Rig::small(7, 6).filled();
    scribble(&rig, 0b11, regions(&rig).1);
    rig.run("scrub");
    check_without_parity(&mut rig);
}

#[test]
fn members_that_are_rebuilt_or_catch_up_get_their_copies_of_the_sums() {
    let mut rig = Rig::small(8, 6).filled();
    rig.command("fail d0");
    rig.command("fail d1");
    rig.write(1000..3000);
    rig.run("add d1");
    let new = rig.new_disk();
    rig.run(&format!("add d{new}"));
    rig.command("remove d0");
    check_without_parity(&mut rig);
}

#[test]
fn the_table_follows_growth_shrinking_and_larger_members() {
    let mut rig = Rig::small(9, 5).filled();
    let bytes = rig.status().size_bytes;
    let added: Vec<DiskId> = (0..3).map(|_| rig.new_disk()).collect();
    rig.run(&format!("reshape add d{} add d{} add d{}", added[0], added[1], added[2]));
    check_without_parity(&mut rig);
    rig.run(&format!("reshape remove d0 remove d1 remove d2 size {bytes}"));
    check_without_parity(&mut rig);
    rig.machine.world().disks.iter_mut().for_each(|disk| disk.pages *= 2);
    rig.run("reshape");
    assert!(rig.status().size_bytes > 2 * bytes);
    rig.write(bytes / 512..rig.size_sectors());
    check_without_parity(&mut rig);
}

#[test]
fn adding_them_checks_parity_first_and_survives_crashes() {
    let mut rig = Rig::new(10, DEFAULT_CODE, "checksums off", 6, 24 * MIB).filled();
    rig.machine.world().disks.iter_mut().for_each(|disk| disk.pages += 40);
    let (bytes, slots) = (rig.status().size_bytes, regions(&rig).0);
    scribble(&rig, bit(3u8), slots.start + 2000..slots.start + 2100);
    rig.command("throttle 8m");
    rig.command("checksums on");
    let mut crashes = 0;
    while rig.status().adding_checksums {
        rig.machine.wait(3000);
        rig.machine.crash();
        rig.open(rig.all);
        crashes += 1;
        assert!(crashes < 100, "it does not resume");
    }
    assert!(crashes > 2 && rig.status().size_bytes == bytes);
    check_without_parity(&mut rig);
    rig.command("checksums off");
    rig.write(0..5000);
    rig.run("checksums on");
    check_without_parity(&mut rig);
}

#[test]
fn an_array_with_no_room_says_what_would_make_some() {
    let mut rig = Rig::new(11, DEFAULT_CODE, "checksums off", 4, 8 * MIB);
    let needed = rig.status().member_bytes >> 12;
    rig.machine.close();
    let mut rig = Rig::new(11, DEFAULT_CODE, "checksums off", 4, needed << 12);
    rig.write(0..100);
    let refusal = rig.machine.command("checksums on").unwrap_err().to_string();
    let bytes: u64 = refusal.split(' ').find_map(|word| word.parse().ok()).expect(&refusal);
    assert!(refusal.starts_with("no room for checksums") && !rig.status().checksums, "{refusal}");
    rig.machine.world().disks.iter_mut().for_each(|disk| disk.pages = bytes >> 12);
    rig.run("checksums on");
    check_without_parity(&mut rig);
}

#[test]
fn they_take_under_three_thousandths_of_large_members_and_leave_the_slack() {
    for bytes in [256 * MIB, 1 << 30, 7 << 30, 100 << 30, 500_107_862_016, 4_000_787_030_016] {
        let status = |options| Rig::new(12, DEFAULT_CODE, options, 8, bytes).status();
        let (plain, checked) = (status("checksums off"), status(""));
        assert!(checked.checksums && checked.member_bytes <= bytes / 100 * 99, "{bytes}");
        assert!((plain.size_bytes - checked.size_bytes) * 1000 < 3 * plain.size_bytes, "{bytes}");
    }
}

#[test]
fn long_reads_fetch_each_sum_once() {
    let mut rig = Rig::new(13, DEFAULT_CODE, "", 8, 64 * MIB).filled();
    rig.machine.close();
    rig.machine.open(&table_line(rig.code, "", rig.all)).unwrap();
    rig.take_traffic();
    let sectors = rig.size_sectors();
    for start in (0..sectors).step_by(2048) {
        rig.request(RequestKind::Read, start..sectors.min(start + 2048), &[]).unwrap();
    }
    let read: u64 = rig.take_traffic().iter().map(|traffic| traffic.read_sectors).sum();
    assert!(read > sectors && read < sectors + sectors / 400, "{read} for {sectors}");
}
