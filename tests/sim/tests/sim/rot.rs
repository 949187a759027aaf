// SPDX-License-Identifier: GPL-2.0
//! Jobs neither seal in nor spread data that has changed on a member in silence.

use crate::rig::Rig;
use ecraid_engine::host::DiskId;
use ecraid_sim::atlas::Atlas;

const SECTOR: u64 = 8;

/// An array in which the page of [`SECTOR`] has rotted, its member, and another member.
fn rotten(parity: u8) -> (Rig, DiskId, DiskId) {
    let mut rig = Rig::plain_with_parity(parity);
    let place = rig.places(SECTOR)[0];
    rig.rot(place);
    let other = rig.places(rig.stripe_sectors() - 1)[0].0;
    (rig, place.0, other)
}

fn rebuild(rig: &mut Rig, reads: &str, disk: DiskId) {
    rig.command(&format!("rebuild_reads {reads}"));
    rig.command(&format!("fail d{disk}"));
    rig.run(&format!("add d{}", rig.new_disk()));
}

/// Status lists [`SECTOR`] and nothing beyond its stripe of so many `sectors`, and the rest is right.
fn check_reported(rig: &mut Rig, sectors: u64) {
    let listed = [rig.in_doubt(), rig.lost()].concat();
    assert!(listed.iter().any(|range| range.contains(&SECTOR)), "{listed:?}");
    assert!(listed.iter().all(|range| range.end <= sectors), "{listed:?}");
    rig.check_outside(listed);
}

#[test]
fn a_restripe_corrects_what_two_parities_locate() {
    let (mut rig, disk, _) = rotten(2);
    rig.run(&format!("reshape add d{} strategy restripe", rig.new_disk()));
    assert_eq!((rig.member(disk).corrected, rig.in_doubt()), (1, vec![]));
    rig.audit();
}

#[test]
fn a_restripe_reports_what_one_parity_cannot_locate() {
    let (mut rig, ..) = rotten(1);
    let sectors = rig.stripe_sectors();
    rig.run(&format!("reshape add d{} strategy restripe", rig.new_disk()));
    rig.restart(rig.machine.held_disks());
    rig.run("scrub repair");
    check_reported(&mut rig, sectors);
    rig.run("scrub repair recompute_parity");
    assert_eq!(rig.in_doubt(), []);
}

#[test]
fn a_sequential_rebuild_corrects_with_two_parities_to_spare() {
    let (mut rig, disk, other) = rotten(3);
    rebuild(&mut rig, "sequential", other);
    assert_eq!((rig.member(disk).corrected, rig.in_doubt(), rig.lost()), (1, vec![], vec![]));
    rig.audit();
}

#[test]
fn a_sequential_rebuild_reports_with_one_parity_to_spare() {
    let (mut rig, _, other) = rotten(2);
    let sectors = rig.stripe_sectors();
    rebuild(&mut rig, "sequential", other);
    check_reported(&mut rig, sectors);
}

#[test]
fn a_rebuild_verifies_once_a_scrub_has_found_mismatches() {
    let (mut rig, _, other) = rotten(3);
    rig.run("scrub");
    rebuild(&mut rig, "fewest", other);
    rig.audit();
}

#[test]
fn a_scrub_blames_no_sound_member_for_what_a_rebuild_has_spread() {
    for (code, disks) in [("blaumroth", 6), ("rdp", 6), ("xcode", 5), ("evenodd", 5)] {
        for (page, gone) in (0..8).flat_map(|page| (0..disks).map(move |gone| (page, gone))) {
            let mut rig = Rig::new(1, code, "checksums off", disks, 8 << 20);
            rig.write(0..1024);
            rig.restart(rig.all);
            let place = rig.places(8 * page)[0];
            rig.rot(place);
            rebuild(&mut rig, "fewest", gone);
            let pages = rig.frame.data_page()..rig.frame.data_page() + 32;
            let before = rig.contents(pages.clone());
            rig.run("scrub repair");
            if rig.status().mismatches == 0 {
                rig.check_range(0..1024);
            } else {
                assert_eq!((rig.contents(pages), rig.suspects()), (before, vec![]));
            }
        }
    }
}

#[test]
fn a_reshape_in_place_does_not_start_over_mismatches() {
    let mut rig = Rig::plain(1, 6).filled();
    rig.restart(rig.all);
    let place = rig.places(SECTOR)[0];
    rig.rot(place);
    rig.run("scrub");
    rig.restart(rig.all);
    let line = format!("reshape add d{}", rig.new_disk());
    assert_eq!(rig.status().mismatches, 1);
    assert!(rig.machine.command(&line).unwrap_err().to_string().contains("mismatch"));
    rig.run("scrub repair");
    assert_eq!(rig.status().mismatches, 0);
    rig.run(&line);
    rig.audit();
}

#[test]
fn a_mismatch_stands_when_the_next_scrub_is_cancelled() {
    let (mut rig, ..) = rotten(2);
    rig.run("scrub");
    ["pause", "scrub repair", "cancel"].into_iter().for_each(|line| _ = rig.command(line));
    assert_eq!(rig.status().mismatches, 1);
}

#[test]
fn only_recomputing_settles_a_single_parity() {
    let mut rig = Rig::plain_with_parity(1);
    let place = rig.places(SECTOR)[1];
    let good = rig.rot(place);
    let bad = rig.peek(place);
    rig.run("scrub repair");
    assert_eq!((rig.status().mismatches, rig.peek(place)), (1, bad));
    rig.run("scrub repair recompute_parity");
    assert_eq!((rig.status().mismatches, rig.peek(place)), (0, good));
    rig.audit();
}

#[test]
fn recomputing_still_repairs_data_that_parity_locates() {
    let (mut rig, disk, _) = rotten(2);
    rig.run("scrub repair recompute_parity");
    assert_eq!(rig.suspects(), [disk]);
    rig.audit();
}

#[test]
fn recomputing_does_not_seal_rot_into_space_that_growth_will_add() {
    let mut rig = Rig::plain_with_parity(1);
    rig.run(&format!("reshape size {}", (rig.stripe_sectors() + 8) * 512));
    let atlas = Atlas::of(&rig.machine);
    let (slice, _) = atlas.locate(rig.size_sectors() / 8 - 1);
    let unreached = atlas
        .cells(slice)
        .find(|&cell| !atlas.code().is_parity(cell) && atlas.address(slice, cell).is_none());
    let place = atlas.spot(slice, unreached.unwrap());
    rig.rot(place);
    rig.run("scrub repair recompute_parity");
    assert_eq!(rig.peek(place), [0; 8]);
    rig.audit();
}
