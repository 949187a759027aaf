// SPDX-License-Identifier: GPL-2.0
//! Members that something else has written to, and copies of members.

use crate::harm::PATIENCE_MS;
use crate::rig::{Rig, DEFAULT_CODE, MIB};
use ecraid_engine::bits::bit;
use ecraid_engine::control::{Health, MemberState};
use ecraid_engine::format::{End, Header, JobKind};
use ecraid_engine::host::DiskId;
use ecraid_sim::table_line;

/// Reaches through the metadata and the log into the data, from either end.
const DEEP_PAGES: u64 = 1000;

#[test]
fn a_member_with_an_end_overwritten_is_checked_before_it_is_served() {
    for parity in 1..4 {
        for (end, crashes) in End::BOTH.into_iter().flat_map(|end| [(end, false), (end, true)]) {
            let mut rig = Rig::plain_with_parity(parity);
            rig.command("pause");
            rig.write(100..300);
            match crashes {
                true => rig.machine.crash(),
                false => rig.machine.close(),
            }
            rig.wipe(2, end, DEEP_PAGES);
            rig.open(rig.all);
            rig.write(3..1001);
            rig.machine.crash();
            rig.open(rig.all);
            let unverified: Vec<_> = (0..6).filter(|&disk| rig.member(disk).unverified).collect();
            assert_eq!(unverified, [2], "{parity}, {end:?}, {crashes}");
            rig.check();
            rig.run("resume");
            assert!(!rig.member(2).unverified && rig.member(2).corrected > 0);
            assert_eq!((rig.status().health, rig.status().mismatches), (Health::Healthy, 0));
            rig.audit();
        }
    }
}

#[test]
fn a_crash_in_the_repair_of_an_end_does_not_hide_that_it_was_overwritten() {
    for (end, steps) in End::BOTH.into_iter().flat_map(|end| (0..70).map(move |steps| (end, steps)))
    {
        let mut rig = Rig::new(steps, "crs", "parity 1", 3, 8 * MIB);
        rig.write(0..2000);
        rig.restart(rig.all);
        rig.machine.crash();
        rig.wipe(2, end, DEEP_PAGES);
        rig.machine.begin_open(&table_line("crs", "memory 2m", rig.all), false);
        rig.machine.run_until("a write", |machine| !machine.world().exposed().is_empty());
        rig.steps(steps);
        rig.machine.crash();
        rig.open(rig.all);
        assert!(rig.member(2).unverified, "{end:?}, {steps}");
        rig.check_range(0..2000);
    }
}

#[test]
fn every_member_may_lose_its_first_mib_and_one_of_them_more() {
    let mut rig = Rig::with_parity(2);
    rig.machine.close();
    (0..6).for_each(|disk| rig.wipe(disk, End::Front, if disk == 4 { DEEP_PAGES } else { 256 }));
    rig.open(rig.all);
    rig.check();
    rig.machine.finish_jobs();
    let corrected: Vec<_> = (0..6).filter(|&disk| rig.member(disk).corrected > 0).collect();
    assert_eq!(corrected, [4]);
    assert!((0..6).all(|disk| !rig.member(disk).unverified));
    rig.audit();
}

#[test]
fn the_check_of_an_overwritten_member_cannot_be_cancelled() {
    let mut rig = Rig::with_parity(2);
    rig.command("pause");
    rig.machine.close();
    rig.wipe(2, End::Front, DEEP_PAGES);
    rig.open(rig.all);
    rig.machine.command("cancel").unwrap_err();
    assert_eq!(rig.status().job.unwrap().kind, JobKind::Scrub);
}

#[test]
fn an_overwritten_member_that_nothing_can_check_needs_force() {
    let mut rig = Rig::with_parity(2);
    rig.machine.close();
    rig.wipe(2, End::Front, 256);
    assert!(rig.refusal("", rig.all & !0b11).contains("a member cannot be checked"));
    rig.open_with("force", rig.all & !0b11).unwrap();
    rig.check();
}

#[test]
fn a_rebuild_does_not_copy_from_an_overwritten_member() {
    let mut rig = Rig::with_parity(2);
    rig.machine.close();
    rig.wipe(2, End::Front, DEEP_PAGES);
    rig.open(rig.all & !1);
    rig.run(&format!("add d{}", rig.new_disk()));
    assert_eq!((rig.lost(), rig.in_doubt()), (vec![], vec![]));
    rig.audit();
}

/// A copy of d2 that has missed a write. A `smeared` one has the back area from after that.
fn outdated_copy(consistency: &str, smeared: bool) -> (Rig, DiskId) {
    let options = format!("consistency {consistency}");
    let mut rig = Rig::new(1, DEFAULT_CODE, &options, 6, 8 * MIB).filled();
    let copy = rig.snapshot(2);
    rig.write(0..3000);
    rig.machine.wait(PATIENCE_MS);
    rig.write(20_000..20_008);
    if smeared {
        let mut world = rig.machine.world();
        let original = world.disk(2).clone();
        world.disk(copy).copy_rest(&original, original.pages - 300);
    }
    (rig, copy)
}

const COPIES: [(&str, bool); 4] =
    [("journal", false), ("journal", true), ("bitmap", false), ("bitmap", true)];

#[test]
fn a_copy_of_a_running_member_is_stale_at_assembly() {
    for (consistency, smeared) in COPIES {
        let (mut rig, copy) = outdated_copy(consistency, smeared);
        rig.machine.crash();
        rig.open_with("force", rig.all & !bit(2u8) | bit(copy)).unwrap();
        assert_eq!(rig.state(copy), Some(MemberState::Stale), "{consistency}, {smeared}");
        rig.check_range(0..3000);
    }
}

#[test]
fn a_copy_of_a_running_member_is_rebuilt_at_add() {
    for (consistency, smeared) in COPIES {
        let (mut rig, copy) = outdated_copy(consistency, smeared);
        rig.command("fail d2");
        rig.run(&format!("add d{copy}"));
        assert!(!rig.has_logged("catches up"), "{consistency}, {smeared}");
        rig.audit();
    }
}

#[test]
fn a_copy_smeared_across_one_checkpoint_is_rebuilt_at_add() {
    // Which end a checkpoint writes first depends on the member's history.
    for (is_restarted, is_back_current) in
        [false, true].into_iter().flat_map(|one| [(one, false), (one, true)])
    {
        let mut rig = Rig::new(1, DEFAULT_CODE, "", 6, 8 * MIB).filled();
        if is_restarted {
            rig.restart(rig.all);
            rig.write(0..8);
        }
        rig.machine.wait(PATIENCE_MS);
        let copy = rig.snapshot(2);
        rig.write(0..200);
        rig.machine.wait(PATIENCE_MS);
        let mut world = rig.machine.world();
        let original = world.disk(2).clone();
        let first = if is_back_current { original.pages - 300 } else { 0 };
        (first..first + 300).for_each(|page| world.disk(copy).poke(page, original.peek(page)));
        drop(world);
        rig.command("fail d2");
        rig.run(&format!("add d{copy}"));
        assert!(!rig.has_logged("catches up"), "{is_restarted}, {is_back_current}");
        rig.audit();
    }
}

#[test]
fn an_outdated_copy_gives_way_to_its_original() {
    for (consistency, smeared) in COPIES {
        let (mut rig, copy) = outdated_copy(consistency, smeared);
        rig.machine.crash();
        rig.open(rig.all | bit(copy));
        assert_eq!(rig.machine.held_disks(), rig.all);
        rig.machine.finish_jobs();
        rig.audit();
    }
}

#[test]
fn of_two_devices_that_cannot_be_told_apart_neither_is_chosen() {
    let mut rig = Rig::with_parity(2);
    rig.machine.close();
    let twin = rig.snapshot(2);
    for options in ["", "force"] {
        let refusal = rig.refusal(options, rig.all | bit(twin));
        assert!(refusal.contains("copies of one member") && refusal.contains("d2 d6"), "{refusal}");
    }
    rig.open(rig.all & !bit(2u8) | bit(twin));
    rig.audit();
}

#[test]
fn a_partition_table_spares_a_header_on_every_member() {
    let mut rig = Rig::with_parity(2);
    rig.machine.close();
    for (disk, end) in (0..6).flat_map(|disk| End::BOTH.map(|end| (disk, end))) {
        let pages = rig.machine.world().disk(disk).pages;
        let header = rig.machine.world().peek_bytes(disk, end.header_page(pages), 1);
        rig.wipe(disk, end, 5);
        let at = end.spare_header_page(pages, rig.frame.area_pages);
        let spare = rig.machine.world().peek_bytes(disk, at, 1);
        let [header, spare] =
            [header, spare].map(|page| Header::decode(page.first_chunk().unwrap()));
        assert_eq!(spare.unwrap(), header.unwrap());
    }
}
