// SPDX-License-Identifier: GPL-2.0
//! Nothing that can be recovered is destroyed or refused.

use crate::harm::PATIENCE_MS;
use crate::rig::{Rig, DEFAULT_CODE, MIB};
use ecraid_engine::bits::bit;
use ecraid_engine::control::{Health, MemberState};
use ecraid_engine::host::{Extent, RequestKind};

/// The first stripe fails reads on all members but d0.
fn dark() -> Rig {
    let mut rig = Rig::small(1, 6).filled();
    rig.restart(rig.all);
    let first = rig.frame.data_page();
    rig.spoil(0b111110, first..first + 16);
    rig
}

#[test]
fn a_job_overwrites_nothing_that_may_come_back() {
    for lines in [&["scrub repair"][..], &["fail d0", "add d6"], &["replace d1 d6"]] {
        for ending in ["read", "scrub"] {
            let mut rig = dark();
            let pages = rig.frame.data_page()..rig.frame.data_page() + 16;
            let before = rig.contents(pages.clone());
            rig.new_disk();
            lines.iter().for_each(|line| rig.run(line));
            assert_eq!(rig.contents(pages)[..6], before, "{lines:?}");
            rig.restart(rig.machine.held_disks());
            let lost = rig.lost();
            assert!(rig.status().job_lost_data && lost.last().unwrap().end <= 512, "{lines:?}");
            rig.check_outside(lost);
            rig.end_faults();
            match ending {
                "read" => rig.check(),
                _ => rig.run("scrub repair"),
            }
            assert_eq!((rig.lost(), rig.status().job_lost_data), (vec![], false), "{lines:?}");
            rig.run("scrub repair");
            rig.audit();
        }
    }
}

#[test]
fn a_reshape_waits_for_what_it_cannot_read() {
    for strategy in ["minimal", "restripe"] {
        let mut rig = dark();
        rig.command(&format!("reshape add d{} strategy {strategy}", rig.new_disk()));
        rig.machine
            .run_until("the obstacle", |machine| machine.status().job.unwrap().blocked.is_some());
        assert_ne!(rig.lost(), []);
        rig.end_faults();
        rig.machine.wait(PATIENCE_MS);
        rig.machine.finish_jobs();
        rig.audit();
        assert_eq!(rig.lost(), []);
    }
}

#[test]
fn a_reshape_goes_on_once_the_lost_ranges_are_overwritten() {
    for strategy in ["minimal", "restripe"] {
        let mut rig = dark();
        rig.command(&format!("reshape add d{} strategy {strategy}", rig.new_disk()));
        rig.machine
            .run_until("the obstacle", |machine| machine.status().job.unwrap().blocked.is_some());
        rig.lost().into_iter().for_each(|range| rig.write(range));
        rig.machine.wait(PATIENCE_MS);
        rig.machine.finish_jobs();
        rig.run("scrub repair");
        rig.audit();
    }
}

#[test]
fn a_lost_range_leaves_other_reads_direct() {
    let mut rig = dark();
    rig.run("scrub");
    assert_ne!(rig.lost(), []);
    let extent = Extent { kind: RequestKind::Read, sector: 4096, sectors: 8, durable: false };
    assert!(rig.machine.is_direct(extent));
}

/// An array that has crashed in `bitmap` mode, with a resync due.
fn crashed_unlogged(parity: u8) -> Rig {
    let mut rig = Rig::with_parity(parity);
    rig.command("consistency bitmap");
    rig.command("pause");
    rig.write(4000..4008);
    rig.machine.crash();
    rig.open(rig.all);
    rig
}

#[test]
fn a_resync_decodes_a_page_that_both_parities_agree_on() {
    let mut rig = crashed_unlogged(2);
    let (disk, page) = rig.places(8)[0];
    rig.spoil(bit(disk), page..page + 1);
    rig.run("resume");
    assert!(rig.lost().is_empty() && rig.machine.world().disk(disk).faults.bad_pages.is_empty());
    rig.audit();
}

#[test]
fn a_resync_loses_only_the_page_that_nothing_vouches_for_and_only_for_now() {
    let mut rig =
        Rig::new(1, DEFAULT_CODE, "consistency bitmap element_size 32k", 6, 8 * MIB).filled();
    lose_a_page_in_a_resync(&mut rig);
    rig.check_outside(rig.lost());
    rig.end_faults();
    rig.audit();
    assert_eq!(rig.lost(), []);
}

#[test]
fn members_that_catch_up_stand_in_for_a_bad_page_on_a_third() {
    for reads_first in [false, true] {
        let mut rig = Rig::new(1, DEFAULT_CODE, "", 6, 16 * MIB).filled();
        let (disk, page) = rig.places(0)[0];
        let gone = [1, 2].map(|step| (disk + step) % 6);
        rig.command("pause");
        gone.into_iter().for_each(|disk| _ = rig.command(&format!("fail d{disk}")));
        // The same region, so that the stripe is filled although it has not changed.
        rig.write(600..608);
        gone.into_iter().for_each(|disk| _ = rig.command(&format!("add d{disk}")));
        rig.spoil(bit(disk), page..page + 1);
        if reads_first {
            rig.check_range(0..512);
        }
        rig.run("resume");
        assert_eq!(rig.lost(), []);
        rig.audit();
    }
}

#[test]
fn a_late_member_that_missed_no_write_is_not_rebuilt() {
    let mut rig = Rig::small(1, 6).filled();
    rig.restart(rig.all & !1);
    rig.check();
    let writes = rig.writes_in(|rig| rig.run("add d0"));
    let data = rig.frame.data_page()..2048 - u64::from(rig.frame.area_pages);
    assert_eq!(writes.iter().find(|(_, pages)| data.contains(&pages.start)), None);
    assert_eq!(rig.status().health, Health::Healthy);
    rig.audit();
}

/// Two members drop out, users read and perhaps write, and then the array crashes.
fn two_drop_out(writes: bool) -> Rig {
    let mut rig = Rig::with_parity(2);
    (0..2).for_each(|disk| rig.machine.world().pull(disk));
    rig.check();
    if writes {
        rig.write(0..8);
    }
    rig.machine.run_until("the commit", |machine| machine.is_idle());
    assert_eq!(rig.status().failures_left, 0);
    rig.machine.crash();
    rig.end_faults();
    rig
}

#[test]
fn members_that_dropped_out_during_reads_help_when_a_third_dies() {
    let mut rig = two_drop_out(false);
    rig.open(rig.all & !bit(2u8));
    assert_eq!([0, 1].map(|disk| rig.state(disk)), [Some(MemberState::Active); 2]);
    rig.audit();
}

#[test]
fn members_that_missed_the_last_write_help_only_by_force() {
    let mut rig = two_drop_out(true);
    assert!(rig.refusal("", rig.all & !bit(2u8)).contains("too many members are missing"));
    rig.open_with("force", rig.all & !bit(2u8)).unwrap();
    assert_eq!(rig.in_doubt(), vec![0..rig.size_sectors(); 1]);
}

#[test]
fn writes_during_a_failed_replacement_do_not_count_against_later_absences() {
    let mut rig = Rig::with_parity(1);
    rig.command("pause");
    rig.command(&format!("replace d3 d{}", rig.new_disk()));
    rig.write(0..100);
    rig.command("fail d6");
    rig.restart(rig.all);
    rig.command("fail d0");
    rig.restart(rig.all & !bit(1u8));
    rig.check();
}

#[test]
fn a_write_heals_a_bad_sector_with_no_redundancy_left() {
    let mut rig = Rig::small(1, 6).filled();
    let places = rig.places(8);
    let (disk, page) = places[0];
    let others = (0..6).filter(|&other| places.iter().all(|&(disk, _)| disk != other));
    others.take(2).for_each(|other| _ = rig.command(&format!("fail d{other}")));
    rig.spoil(bit(disk), page..page + 1);
    assert!(!rig.can_read(8..16));
    rig.write(8..16);
    rig.restart(rig.all);
    rig.check_range(0..128);
    let lost = rig.lost();
    assert!(lost.iter().all(|range| range.end <= 512), "{lost:?}");
    assert!(lost.iter().all(|range| !rig.can_read(range.clone())));
    rig.check_outside(lost);
}

#[test]
fn a_member_that_missed_a_write_is_not_believed_when_bad_pages_take_all_parity() {
    let mut rig = Rig::new(1, DEFAULT_CODE, "", 6, 16 * MIB).filled();
    let (stripe, places) = (rig.stripe_sectors(), rig.places(0));
    let ((gone, page), others) = (places[0], [1, 2].map(|step| (places[0].0 + step) % 6));
    rig.command("pause");
    rig.command(&format!("fail d{gone}"));
    rig.write(0..stripe);
    rig.command(&format!("add d{gone}"));
    let strip = stripe / 8 / 4;
    rig.spoil(bit(others[0]) | bit(others[1]), page..page + strip);
    assert!(!rig.can_read(0..8), "stale data is served");
    rig.end_faults();
    rig.run("resume");
    rig.audit();
}

#[test]
fn a_crash_while_a_lost_page_is_overwritten_or_taken_back_never_leaves_zeroes() {
    for (steps, kind) in (0..400).step_by(7).zip([RequestKind::Write, RequestKind::Read].repeat(99))
    {
        let mut rig = Rig::new(steps, DEFAULT_CODE, "consistency bitmap", 4, 8 * MIB);
        rig.write(0..64);
        lose_a_page_in_a_resync(&mut rig);
        rig.end_faults();
        let data = if kind == RequestKind::Write { vec![1; 8] } else { vec![] };
        rig.machine.issue(Extent { kind, sector: 8, sectors: 8, durable: false }, data);
        rig.steps(steps);
        rig.machine.crash();
        rig.machine.take_ended();
        rig.open(rig.all);
        let found = rig.request(RequestKind::Read, 8..16, &[]).unwrap_or_default();
        assert!(!found.contains(&0), "zeroes are served after {steps} steps of a {kind:?}");
    }
}

/// Leaves sectors 8 to 16 of an array in `bitmap` mode unreadable, with no parity to vouch for them.
fn lose_a_page_in_a_resync(rig: &mut Rig) {
    rig.command("pause");
    rig.write(0..8);
    let places = rig.places(8);
    rig.machine.crash();
    rig.rot(places[1]);
    rig.spoil(bit(places[0].0), places[0].1..places[0].1 + 1);
    rig.open(rig.all);
    rig.run("resume");
    assert_eq!(rig.lost(), vec![8..16; 1]);
}
