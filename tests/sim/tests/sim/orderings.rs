// SPDX-License-Identifier: GPL-2.0
//! Accidents that do harm only in a certain order, since one hides the signs of another.

use std::ops::Range;

use ecraid_engine::bits::{bit, ones};
use ecraid_engine::format::{End, MapKind};
use ecraid_engine::host::{DiskId, DiskMask, RequestKind};
use ecraid_sim::content::garbage;
use ecraid_sim::table_line;

use crate::rig::{Rig, DEFAULT_CODE, MIB};

fn overwrite(rig: &Rig, disks: DiskMask, pages: Range<u64>) {
    for disk in ones(disks) {
        for page in pages.clone() {
            rig.machine.world().disks[disk].poke(page, garbage(page << 8 | disk as u64));
        }
    }
}

fn area(rig: &Rig, end: End) -> Range<u64> {
    let first = end.first_page(rig.machine.world().disks[0].pages, rig.frame.area_pages);
    first..first + u64::from(rig.frame.area_pages)
}

/// The front area, the log and the first rows.
fn start_of_member(rig: &Rig) -> Range<u64> {
    0..rig.frame.data_page() + 64
}

#[test]
fn a_crash_in_its_repair_leaves_an_overwritten_member_doubted() {
    for is_dirty in [true, false] {
        let mut rig = Rig::new(1, "rdp", "", 4, 8 * MIB);
        rig.write(0..512);
        rig.command("pause");
        match is_dirty {
            true => rig.machine.crash(),
            false => rig.machine.close(),
        }
        overwrite(&rig, 1, start_of_member(&rig));
        let before = rig.machine.world().disks.clone();
        let body = End::Front.body_page(0, rig.frame.area_pages);
        rig.machine.begin_open(&table_line("rdp", "memory 2m", rig.all), false);
        rig.machine.run_until("the body's repair", |machine| {
            machine.world().disks[0].peek(body) != before[0].peek(body)
        });
        let written = rig.machine.world().disks[0].peek(body);
        rig.machine.crash();
        rig.machine.world().disks[0].poke(body, written);
        // With one parity to spare, only the evidence tells which member is wrong.
        rig.open(rig.all & !0b10);
        rig.check_range(0..512);
    }
}

#[test]
fn a_member_that_starts_with_a_copy_of_another_is_doubted() {
    let mut rig = Rig::small(1, 5).filled();
    rig.command("pause");
    rig.machine.crash();
    for page in start_of_member(&rig) {
        let content = rig.machine.world().disks[1].peek(page);
        rig.machine.world().disks[0].poke(page, content);
    }
    rig.open(rig.all & !0b10);
    rig.check();
}

#[test]
fn a_commit_does_not_hide_that_a_running_member_was_overwritten() {
    let mut rig = Rig::small(1, 5).filled();
    overwrite(&rig, 1, start_of_member(&rig));
    rig.command("fail d1");
    rig.check();
    rig.run(&format!("add d{}", rig.new_disk()));
    rig.restart(rig.machine.held_disks());
    rig.audit();
}

#[test]
fn members_are_not_taken_back_over_a_write_that_only_a_dead_one_logged() {
    let mut rig = Rig::small(1, 6).filled();
    let involved: Vec<DiskId> = rig.places(0).iter().map(|&(disk, _)| disk).collect();
    let [data, first, last] = involved[..] else { panic!("{involved:?}") };
    rig.command(&format!("fail d{data}"));
    rig.command(&format!("fail d{first}"));
    rig.write(0..8);
    rig.machine.crash();
    assert!(rig.refusal("", rig.all & !bit(last)).contains("too many members are missing"));
    rig.open(rig.all);
    rig.check();
}

#[test]
fn members_are_not_taken_back_over_the_write_that_found_them_gone() {
    let mut rig = Rig::small(1, 6).filled();
    rig.restart(rig.all);
    let involved: Vec<DiskId> = rig.places(0).iter().map(|&(disk, _)| disk).collect();
    involved[..2].iter().for_each(|&disk| rig.machine.world().disk(disk).faults.writes = 99);
    let before = rig.machine.world().disks.clone();
    rig.write(0..8);
    rig.machine.crash();
    for disk in involved[..2].iter().map(|&disk| usize::from(disk)) {
        // A write that fails may still land.
        rig.machine.world().disks[disk] = before[disk].clone();
        rig.machine.world().disks[disk].faults.writes = 0;
    }
    assert!(rig.refusal("", rig.all & !bit(involved[2])).contains("too many members are missing"));
}

#[test]
fn empty_sectors_of_the_written_map_do_not_stand_in_for_a_lost_one() {
    let mut rig = Rig::new(1, DEFAULT_CODE, "", 4, 16 << 30);
    rig.write(0..8);
    rig.write(8192..8200);
    rig.machine.close();
    for disk in &mut rig.machine.world().disks {
        for (end, side) in End::BOTH.into_iter().flat_map(|end| [(end, 0), (end, 1)]) {
            let page = rig.frame.map_page(MapKind::Written(side), end, disk.pages);
            let mut content = disk.peek(page);
            content[0] = garbage(page)[0];
            disk.poke(page, content);
        }
    }
    assert!(rig.refusal("", rig.all).contains("the map of written stripes is damaged"));
}

#[test]
fn noise_that_earlier_accidents_left_in_unused_maps_stops_no_start() {
    let mut rig = Rig::small(1, 4);
    for end in End::BOTH {
        rig.machine.close();
        overwrite(&rig, rig.all, area(&rig, end));
        rig.open(rig.all);
        rig.machine.finish_jobs();
    }
    rig.audit();
}

#[test]
fn a_scrub_that_loses_its_last_parity_clears_no_mismatch() {
    let mut rig = Rig::small(1, 5).filled();
    let (disk, page) = rig.places(0)[0];
    overwrite(&rig, bit(disk), page..page + 1);
    rig.run("scrub");
    rig.command("pause");
    rig.command("scrub");
    let others: Vec<_> = ones(rig.all & !bit(disk)).take(2).collect();
    others.iter().for_each(|other| _ = rig.command(&format!("fail d{other}")));
    rig.run("resume");
    assert_eq!(rig.status().mismatches, 1);
}

#[test]
fn rot_is_not_spread_to_two_members_that_lost_only_metadata() {
    let mut rig = Rig::small(1, 6).filled();
    let (disk, page) = rig.places(0)[0];
    rig.machine.close();
    overwrite(&rig, bit(disk), page..page + 1);
    let others = ones(rig.all & !bit(disk)).take(2).fold(0, |disks, other| disks | bit(other));
    overwrite(&rig, others, area(&rig, End::Front));
    rig.open(rig.all);
    rig.machine.finish_jobs();
    rig.audit();
}

#[test]
fn two_zeroed_members_do_not_outvote_the_last_copy() {
    let mut rig = Rig::small(1, 6);
    rig.write(0..8);
    let places = rig.places(0);
    rig.machine.close();
    for &(disk, _) in &places[..2] {
        start_of_member(&rig).for_each(|page| rig.machine.world().disk(disk).poke(page, [0; 8]));
    }
    rig.open(rig.all);
    rig.machine.finish_jobs();
    rig.audit();
}

#[test]
fn bad_sectors_that_use_up_the_parity_do_not_clear_an_overwritten_member() {
    let mut rig = Rig::small(1, 5).filled();
    let (disk, _) = rig.places(0)[0];
    let others: Vec<_> = ones(rig.all & !bit(disk)).collect();
    rig.machine.close();
    overwrite(&rig, bit(disk), start_of_member(&rig));
    rig.spoil(bit(others[0]), rig.frame.data_page()..start_of_member(&rig).end);
    rig.open(rig.all & !bit(others[1]));
    assert_eq!(rig.request(RequestKind::Read, 0..8, &[]), None);
    rig.machine.finish_jobs();
    assert_eq!(rig.request(RequestKind::Read, 0..8, &[]), None);
    rig.machine.world().disks[others[0]].faults.bad_pages.clear();
    rig.check();
}

#[test]
fn a_checkpoint_does_not_make_an_overwritten_member_pass_for_a_torn_one() {
    let mut rig = Rig::small(1, 5);
    rig.write(0..512);
    let (disk, _) = rig.places(0)[0];
    overwrite(&rig, bit(disk), start_of_member(&rig));
    rig.write(20_000..20_008);
    rig.machine.crash();
    let other = ones(rig.all & !bit(disk)).next().unwrap();
    rig.open(rig.all & !bit(other));
    rig.check();
}

#[test]
fn a_rebuild_with_no_parity_to_spare_does_not_bury_a_known_mismatch() {
    for keeps_culprit in [true, false] {
        let mut rig = Rig::small(1, 5).filled();
        let (disk, page) = rig.places(0)[0];
        overwrite(&rig, bit(disk), page..page + 1);
        rig.run("scrub");
        rig.command("pause");
        let culprit = (!keeps_culprit).then_some(usize::from(disk));
        for gone in culprit.into_iter().chain(ones(rig.all & !bit(disk))).take(2) {
            rig.command(&format!("fail d{gone}"));
            rig.command(&format!("add d{}", rig.new_disk()));
        }
        rig.run("resume");
        rig.run("scrub");
        assert_eq!(rig.status().doubtful_sectors.is_empty(), !keeps_culprit);
    }
}

#[test]
fn a_first_write_beside_the_window_of_a_restripe_brings_no_junk_into_it() {
    for steps in (0..120).step_by(6) {
        let mut rig = Rig::new(steps, DEFAULT_CODE, "", 6, 8 * MIB);
        let stripe = rig.stripe_sectors();
        // The first new stripe takes all of this one, and the start of the next, which is unwritten.
        rig.write(0..stripe);
        let disk = rig.new_disk();
        rig.command("pause");
        rig.command("throttle 64k");
        rig.command(&format!("reshape strategy restripe add d{disk}"));
        rig.command("resume");
        rig.steps(steps);
        rig.write(2 * stripe - 8..2 * stripe);
        rig.run("throttle auto");
        rig.check_range(0..2 * stripe);
    }
}
