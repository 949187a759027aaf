// SPDX-License-Identifier: GPL-2.0
//! Maps, checkpoints and log records that a power cut or time has damaged.

use crate::rig::{Rig, DEFAULT_CODE, MIB};
use ecraid_engine::bits::bit;
use ecraid_engine::control::{Health, MemberState};
use ecraid_engine::format::{End, MapKind};
use ecraid_engine::host::{DiskId, DiskMask, Extent, RequestKind};
use ecraid_sim::content::Page;
use ecraid_sim::{table_line, Harm};
use std::ops::Range;

pub const HARMS: [Harm; 2] = [Harm::Garbled, Harm::Unreadable];

/// Cuts the power, and harms every sector that was being written.
pub fn cut(rig: &mut Rig, harm: Harm) {
    let exposed = rig.machine.world().exposed();
    rig.machine.crash();
    exposed.iter().for_each(|place| rig.machine.world().harm(place, harm));
}

#[test]
fn a_cut_at_any_point_of_a_checkpoint_loses_no_flushed_data() {
    for (harm, disks) in HARMS.into_iter().flat_map(|harm| [(harm, 0b1111), (harm, 0b0011)]) {
        for steps in 0.. {
            let mut rig = Rig::new(steps, "rdp", "", 4, 8 * MIB);
            rig.restart(disks);
            rig.write(0..500);
            // A first write, an overwrite, and with them each map.
            for sector in [4096, 504] {
                let extent = Extent { kind: RequestKind::Write, sector, sectors: 8, durable: true };
                rig.machine.issue(extent, vec![7; 8]);
            }
            rig.steps(steps);
            let is_over = rig.machine.requests_in_flight() == 0;
            cut(&mut rig, harm);
            rig.open_with("", disks).unwrap_or_else(|error| panic!("{harm:?}, {steps}: {error}"));
            assert_eq!(rig.status().failures_left, disks.count_ones() as usize - 2);
            rig.check_range(0..500);
            if is_over {
                break;
            }
        }
    }
}

#[test]
fn a_cut_at_any_point_of_a_restripe_does_not_set_it_back() {
    for seed in 0..60 {
        let mut rig = Rig::new(seed, "rdp", "", 4, 8 * MIB);
        rig.write(0..3000);
        rig.command(&format!("reshape add d{} strategy restripe", rig.new_disk()));
        rig.steps(29 * seed);
        cut(&mut rig, HARMS[seed as usize % 2]);
        rig.open(bit(5u8) - 1);
        rig.machine.finish_jobs();
        rig.check_range(0..4000);
    }
}

#[test]
fn members_that_have_grown_survive_a_cut_at_any_point() {
    for (growth_pages, restarts) in [(3, false), (500, false), (3, true), (500, true)] {
        for steps in (0..).step_by(2) {
            let mut rig = Rig::new(steps, "rdp", "", 3, 8 * MIB);
            rig.write(0..100);
            rig.restart(rig.all);
            rig.machine.world().disks.iter_mut().for_each(|disk| disk.pages += growth_pages);
            if restarts {
                rig.machine.crash();
                rig.machine.begin_open(&table_line("rdp", "memory 2m", rig.all), false);
                rig.machine.run_until("a write", |machine| !machine.world().exposed().is_empty());
            } else {
                rig.machine.begin_command("pause");
            }
            rig.steps(steps);
            let is_over = !rig.machine.is_calling();
            cut(&mut rig, Harm::Garbled);
            rig.open_with("", rig.all)
                .unwrap_or_else(|error| panic!("{restarts}, {steps}: {error}"));
            assert_eq!(rig.status().health, Health::Healthy);
            rig.check_range(0..100);
            if is_over {
                break;
            }
        }
    }
}

/// Garbles every copy of the first page of `map`, and gives what they held.
fn garble_map(rig: &Rig, map: MapKind) -> Vec<((DiskId, u64), Page)> {
    let disks = rig.machine.world().disks.len() as DiskId;
    let pages = End::BOTH.map(|end| rig.frame.map_page(map, end, 2048));
    let places = (0..disks).flat_map(|disk| pages.map(|page| (disk, page)));
    places.map(|place| (place, rig.rot(place))).collect()
}

#[test]
fn a_written_map_with_no_valid_copy_is_not_taken_for_empty() {
    let mut rig = Rig::with_parity(2);
    rig.machine.close();
    (0..2).for_each(|side| _ = garble_map(&rig, MapKind::Written(side)));
    assert!(rig.refusal("", rig.all).contains("the map of written stripes is damaged"));
    rig.open_with("force", rig.all).unwrap();
    assert_eq!(rig.in_doubt(), vec![0..rig.size_sectors(); 1]);
    rig.check();
}

#[test]
fn a_reshape_does_not_guess_its_cursor() {
    let mut rig = Rig::with_parity(2);
    rig.command(&format!("reshape add d{} strategy restripe", rig.new_disk()));
    rig.machine.run_until("progress", |machine| machine.status().job.unwrap().done_bytes > MIB);
    rig.machine.close();
    let copies = garble_map(&rig, MapKind::Checkpoint);
    for options in ["", "force"] {
        assert!(rig.refusal(options, bit(7u8) - 1).contains("the checkpoint is damaged"));
    }
    let ((disk, page), good) = copies[3];
    rig.machine.world().disk(disk).poke(page, good);
    rig.open(bit(7u8) - 1);
    rig.machine.finish_jobs();
    rig.audit();
}

#[test]
fn a_lost_checkpoint_needs_force_only_after_a_crash() {
    let mut rig = Rig::with_parity(2);
    rig.machine.close();
    garble_map(&rig, MapKind::Checkpoint);
    rig.open(rig.all);
    rig.write(0..100);
    rig.machine.crash();
    garble_map(&rig, MapKind::Checkpoint);
    assert!(rig.refusal("", rig.all).contains("the checkpoint is damaged"));
    rig.open_with("force", rig.all).unwrap();
    assert_eq!(rig.in_doubt(), vec![0..rig.size_sectors(); 1]);
    rig.check_outside(vec![0..104; 1]);
}

#[test]
fn lost_region_maps_count_as_full() {
    let mut rig = Rig::new(1, DEFAULT_CODE, "consistency bitmap", 6, 8 * MIB).filled();
    rig.write(0..8);
    let parity = rig.places(0)[1];
    rig.machine.crash();
    rig.rot(parity);
    garble_map(&rig, MapKind::Intent);
    rig.open(rig.all);
    rig.machine.finish_jobs();
    rig.audit();

    rig.command("fail d0");
    rig.write(0..3000);
    rig.machine.close();
    garble_map(&rig, MapKind::Changed);
    rig.open(rig.all);
    rig.run("add d0");
    rig.audit();
}

/// A flushed write of one page, whose writes in place a crash has undone.
struct Logged {
    rig: Rig,
    /// The member and the log pages of its data's record, and then of its parities'.
    records: Vec<(DiskId, Range<u64>)>,
}

fn logged() -> Logged {
    let mut rig = Rig::small(1, 6).filled();
    rig.restart(rig.all);
    let places = rig.places(8);
    let old: Vec<_> = places.iter().map(|&place| rig.peek(place)).collect();
    let writes = rig.writes_in(|rig| rig.write(8..16));
    rig.machine.crash();
    for (&(disk, page), old) in places.iter().zip(old) {
        rig.machine.world().disk(disk).poke(page, old);
    }
    let log = u64::from(rig.frame.area_pages)..rig.frame.data_page();
    let record =
        |disk| writes.iter().find(|(other, pages)| *other == disk && log.contains(&pages.start));
    Logged { records: places.iter().map(|&(disk, _)| record(disk).unwrap().clone()).collect(), rig }
}

fn spoil(rig: &Rig, disk: DiskId, page: u64, harm: Harm) {
    match harm {
        Harm::Garbled => _ = rig.rot((disk, page)),
        Harm::Unreadable => rig.machine.world().disk(disk).tear(page, 0..8),
    }
}

#[test]
fn a_flushed_batch_is_recovered_from_the_records_that_are_left() {
    for (harm, spoiled) in
        HARMS.into_iter().flat_map(|harm| [0..1, 1..2, 0..2, 1..3].map(|it| (harm, it)))
    {
        for in_trailer in [false, true] {
            let Logged { mut rig, records } = logged();
            for (disk, pages) in &records[spoiled.clone()] {
                spoil(&rig, *disk, if in_trailer { pages.end - 1 } else { pages.start }, harm);
            }
            rig.open(rig.all);
            assert_eq!((rig.status().health, rig.in_doubt()), (Health::Healthy, vec![]));
            rig.machine.finish_jobs();
            rig.audit();
        }
    }
}

#[test]
fn a_log_that_cannot_be_mended_costs_its_member_and_no_write() {
    let Logged { mut rig, records } = logged();
    let (disk, pages) = records[0].clone();
    rig.machine.world().disk(disk).faults.bad_pages.insert(pages.start, false);
    rig.open(rig.all);
    assert_eq!((rig.state(disk), rig.in_doubt()), (Some(MemberState::Failed), vec![]));
    rig.audit();
}

#[test]
fn a_batch_that_was_cut_short_is_not_completed_from_rot() {
    let Logged { mut rig, records } = logged();
    records[1..].iter().for_each(|(disk, pages)| spoil(&rig, *disk, pages.end - 1, Harm::Garbled));
    let other = (0..6).find(|&other| records.iter().all(|&(disk, _)| disk != other)).unwrap();
    let place = (other, rig.frame.data_page() + 1);
    let good = rig.rot(place);
    rig.open(rig.all);
    rig.run("scrub repair");
    assert_eq!((rig.peek(place), rig.suspects()), (good, vec![other]));
    rig.check_outside(vec![8..16; 1]);
}

#[test]
fn a_batch_whose_only_record_is_damaged_is_not_dropped_in_silence() {
    for (harm, in_trailer) in
        [(Harm::Garbled, false), (Harm::Unreadable, false), (Harm::Unreadable, true)]
    {
        let Logged { mut rig, records } = logged();
        let (disk, pages) = records[0].clone();
        spoil(&rig, disk, if in_trailer { pages.end - 1 } else { pages.start }, harm);
        let present = rig.all & !bit(records[1].0) & !bit(records[2].0);
        if let Err(refusal) = rig.open_with("", present) {
            assert!(refusal.to_string().contains("force"), "{refusal}");
            rig.open_with("force", present).unwrap();
        }
        let listed = [rig.in_doubt(), rig.lost()].concat();
        assert!(
            listed.iter().any(|range| range.contains(&8)),
            "{harm:?}, {in_trailer}: {listed:?}"
        );
        rig.check_outside(listed);
    }
}

#[test]
fn sectors_that_one_cut_left_unreadable_do_not_spoil_later_records() {
    let mut rig = Rig::small(1, 6).filled();
    rig.machine.crash();
    for page in (u64::from(rig.frame.area_pages)..rig.frame.data_page()).step_by(3) {
        rig.machine.world().disk(0).tear(page, 7..8);
    }
    rig.open(rig.all);
    rig.machine.finish_jobs();
    (0..200).for_each(|page| rig.write(page * 64..page * 64 + 8));
    rig.machine.crash();
    rig.open(rig.all & !0b110);
    assert_eq!(rig.in_doubt(), []);
    rig.check();
}

/// Leaves a sector of the log of `disk` as a cut may.
fn tear_log(rig: &Rig, disk: DiskId) {
    rig.machine.world().disk(disk).tear(rig.frame.data_page() - 1, 7..8);
}

/// Crashes, and starts on `disks`, of which none can be spared.
fn expect_no_doubt(rig: &mut Rig, disks: DiskMask) {
    rig.write(0..8);
    rig.machine.crash();
    rig.open(disks);
    assert_eq!((rig.status().failures_left, rig.in_doubt()), (0, vec![]));
    rig.check_range(0..500);
}

#[test]
fn a_former_member_brings_no_unreadable_log_into_the_array() {
    for (lines, torn, disks) in [
        (&["fail d0", "add d0"][..], 0, 0b01001),
        (&["fail d0", "add d4"], 4, 0b11000),
        (&["add d4", "fail d0"], 4, 0b11000),
        (&["replace d0 d4"], 4, 0b11000),
        (&["reshape add d4"], 4, 0b11100),
    ] {
        let mut rig = Rig::new(1, "rdp", "", 4, 8 * MIB);
        rig.write(0..500);
        rig.new_disk();
        // This leaves d4 as a former member with no headers.
        ["replace d0 d4", "replace d4 d0"].into_iter().for_each(|line| rig.run(line));
        tear_log(&rig, torn);
        lines.iter().for_each(|line| rig.run(line));
        rig.machine.wait(1000);
        rig.machine.finish_jobs();
        expect_no_doubt(&mut rig, disks);
    }
}

#[test]
fn a_member_that_is_taken_back_brings_no_unreadable_log() {
    let mut rig = Rig::new(1, "rdp", "", 4, 8 * MIB);
    rig.write(0..500);
    rig.restart(rig.all);
    rig.command("fail d0");
    tear_log(&rig, 0);
    rig.restart(0b0011);
    expect_no_doubt(&mut rig, 0b0011);
}

#[test]
fn a_device_whose_headers_a_cut_left_unreadable_is_taken_only_with_force() {
    for pages in [&[0][..], &[2047], &[0, 2047]] {
        let mut rig = Rig::new(1, "rdp", "", 4, 8 * MIB);
        rig.write(0..500);
        let disk = rig.new_disk();
        pages.iter().for_each(|&page| rig.machine.world().disk(disk).tear(page, 0..8));
        let refusal = rig.machine.command("replace d0 d4").unwrap_err().to_string();
        assert!(refusal.contains("has an unreadable header"), "{refusal}");
        assert_eq!(rig.take_traffic()[4].written_sectors, 0);
        rig.run("replace d0 d4 force");
        rig.restart(0b11110);
        assert_eq!(rig.status().health, Health::Healthy);
        rig.audit();
    }
}

#[test]
fn force_does_not_seat_a_device_whose_headers_stay_unreadable() {
    let mut rig = Rig::new(1, "rdp", "", 4, 8 * MIB);
    let disk = rig.new_disk();
    rig.machine.world().disk(disk).faults.bad_pages.extend([(0, false), (2047, false)]);
    let refusal = rig.machine.command("add d4 force").unwrap_err().to_string();
    assert!(refusal.contains("device fails reads"), "{refusal}");
    assert_eq!(rig.state(disk), None);
}
