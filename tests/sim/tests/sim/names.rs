// SPDX-License-Identifier: GPL-2.0
//! The mark that other tools see, names and labels, and arrays that are made with members missing.

use crate::cuts::{cut, HARMS};
use crate::rig::{Rig, DEFAULT_CODE, MIB};
use ecraid_base::xxh64;
use ecraid_engine::bits::bit;
use ecraid_engine::control::{Health, MemberState, Status};
use ecraid_engine::format::{End, Header};
use ecraid_engine::host::DiskId;
use ecraid_sim::table_line;

fn header(rig: &Rig, disk: DiskId, end: End) -> [u8; 512] {
    let mut world = rig.machine.world();
    let page = end.header_page(world.disk(disk).pages);
    world.peek_bytes(disk, page, 1)[..512].try_into().unwrap()
}

fn edit_header(rig: &Rig, disk: DiskId, end: End, edit: impl Fn(&mut [u8; 512])) {
    let mut sector = header(rig, disk, end);
    edit(&mut sector);
    let mut world = rig.machine.world();
    let page = end.header_page(world.disk(disk).pages);
    world.poke_bytes(disk, page, &sector);
}

fn wipe(rig: &Rig, disk: DiskId) {
    edit_header(rig, disk, End::Front, |sector| sector[510..].fill(0));
}

/// Whether `sector` is a protective MBR whose other entries have no flag, type or length.
fn is_marked(sector: &[u8; 512]) -> bool {
    let is_unused = |entry: &[u8]| entry[0] == 0 && entry[4] == 0 && entry[12..] == [0; 4];
    sector[510..] == [0x55, 0xaa]
        && sector[450] == 0xee
        && sector[462..510].chunks(16).all(is_unused)
}

fn features(rig: &Rig) -> u32 {
    u32::from_le_bytes(header(rig, 0, End::Front)[12..16].try_into().unwrap())
}

#[test]
fn every_header_is_an_mbr_and_has_the_checksum_of_the_first_release() {
    let first = Header::decode(&header(&Rig::plain(0, 4), 0, End::Front)).unwrap();
    for generation in first.generation..3000 {
        let mut sector = Header { generation, ..first }.encode();
        assert!(is_marked(&sector) && !Header::is_wiped(&sector));
        assert_eq!(sector[504..], xxh64(&sector[..504], 0).to_le_bytes());
        sector[510..].fill(0);
        assert!(Header::is_wiped(&sector));
        sector[generation as usize % 512] ^= 1;
        assert!(!Header::is_wiped(&sector), "damage passes for a wipe");
    }
}

#[test]
fn a_cut_at_any_point_while_old_members_are_marked_loses_nothing() {
    for harm in HARMS {
        for steps in (0..).step_by(3) {
            let mut rig = Rig::plain(steps, 4);
            rig.write(0..500);
            rig.machine.close();
            for (disk, end) in (0..4).flat_map(|disk| End::BOTH.map(|end| (disk, end))) {
                edit_header(&rig, disk, end, |sector| {
                    sector[80..].fill(0);
                    let checksum = xxh64(&sector[..504], 0);
                    sector[504..].copy_from_slice(&checksum.to_le_bytes());
                });
            }
            rig.machine.begin_open(&table_line(rig.code, "memory 2m", rig.all), false);
            rig.steps(steps);
            let is_over = !rig.machine.is_calling();
            cut(&mut rig, harm);
            rig.open(rig.all);
            assert_eq!(rig.status().health, Health::Healthy);
            rig.check_range(0..600);
            assert!((0..4).all(|disk| is_marked(&header(&rig, disk, End::Front))));
            if is_over {
                break;
            }
        }
    }
}

#[test]
fn a_wiped_disk_is_no_member_and_is_rebuilt_whole() {
    let mut rig = Rig::small(1, 4);
    rig.write(0..3000);
    rig.machine.close();
    wipe(&rig, 1);
    rig.open(rig.all);
    assert_eq!((rig.state(1), rig.status().failures_left), (None, 1));
    rig.run("add d1");
    assert!(rig.has_logged("d1 is being rebuilt"));
    rig.audit();
    rig.machine.close();
    (0..4).for_each(|disk| wipe(&rig, disk));
    assert!(rig.refusal("force", rig.all).contains("no member carries"));
    rig.open_with("create", rig.all).unwrap();
    rig.discard(0..3000);
    rig.audit();
}

#[test]
fn a_cut_at_any_point_of_a_rename_leaves_one_of_the_names() {
    for harm in HARMS.map(Some).into_iter().chain([None]) {
        for steps in 0.. {
            let mut rig = Rig::new(steps, DEFAULT_CODE, "name old checksums off", 4, 8 * MIB);
            rig.write(0..500);
            rig.command("pause");
            rig.machine.begin_command("rename a-longer-name");
            rig.steps(steps);
            let is_over = !rig.machine.is_calling();
            match harm {
                Some(harm) => cut(&mut rig, harm),
                None => rig.machine.crash(),
            }
            rig.open(rig.all);
            rig.check_range(0..600);
            let Status { name, health, members, .. } = rig.status();
            assert_eq!(health, Health::Healthy);
            // As in any commit, only a garbled body looks as if it might have been overwritten.
            assert!(harm.is_some() || members.iter().all(|member| !member.unverified));
            assert!(name.as_str() == "a-longer-name" || name.as_str() == "old" && !is_over);
            if is_over {
                break;
            }
        }
    }
}

#[test]
fn only_a_new_name_keeps_the_first_release_out() {
    let mut rig = Rig::new(2, DEFAULT_CODE, "name old checksums off", 4, 8 * MIB);
    for (line, bits) in
        [("label d0 S L", 0), ("home 1 2", 0), ("rename new", 256), ("rename old", 0)]
    {
        rig.command(line);
        assert_eq!(features(&rig), bits, "{line}");
    }
}

#[test]
fn a_label_outlasts_its_disk_and_makes_no_absent_member_stale() {
    let mut rig = Rig::small(3, 4);
    rig.command("label d1 one link-1 d2 two -");
    rig.restart(0b1101);
    rig.command("label d0 zero -");
    let report = rig.command("report");
    assert!(report.contains(r#""device":null,"serial":"one","by_id":"link-1""#), "{report}");
    assert!(report.contains(r#""device":"d2","serial":"two","by_id":null"#), "{report}");
    rig.restart(rig.all);
    assert_eq!(rig.state(1), Some(MemberState::Active));
    rig.run(&format!("replace d1 d{}", rig.new_disk()));
    assert!(!rig.command("report").contains("link-1"));
    for line in ["label", "label d0 S", "label d1 S L", &format!("label d0 {:065} L", 0)] {
        assert!(rig.machine.command(line).is_err(), "{line}");
    }
}

#[test]
fn an_array_that_was_made_short_is_completed() {
    for options in ["checksums on", "consistency bitmap"] {
        let mut rig = Rig::small(4, 5);
        rig.machine.close();
        (0..5).for_each(|disk| wipe(&rig, disk));
        let line = |members| format!("{DEFAULT_CODE} 3 create {options} 5 {members}");
        let refusal = rig.machine.open(&line("d0 missing missing missing d4")).unwrap_err();
        assert_eq!(refusal.summary, "too many members are missing");
        rig.machine.open(&line("missing d1 d2 missing d4")).unwrap();
        let roles = rig
            .status()
            .members
            .iter()
            .map(|it| it.device.map(|(disk, _)| disk))
            .collect::<Vec<_>>();
        assert_eq!(roles, [None, Some(1), Some(2), None, Some(4)]);
        rig.write(0..5000);
        rig.write(100..900);
        rig.machine.crash();
        rig.open(0b10110);
        rig.check();
        rig.run("add d0");
        rig.run("add d3");
        rig.audit();
        rig.restart(bit(0u8) | bit(3u8) | bit(4u8));
        rig.check();
    }
}

#[test]
fn the_time_left_counts_only_written_space() {
    let number = |report: &str, key: &str| -> u64 {
        let rest = report.split_once(&format!("\"{key}\":")).unwrap().1;
        rest.split([',', '}']).next().unwrap().parse().unwrap_or_else(|_| panic!("{key}: {report}"))
    };
    for job in ["scrub", "replace d0 d4", "reshape add d4", "reshape add d4 strategy restripe"] {
        let mut rig = Rig::new(5, DEFAULT_CODE, "checksums off", 4, 64 * MIB);
        rig.write(0..16384);
        rig.new_disk();
        rig.command("throttle 1m");
        rig.command(job);
        rig.machine.wait(2000);
        let report = rig.command("report");
        assert!(number(&report, "left_bytes") <= 8 * MIB, "{report}");
        let began_ms = rig.machine.world().now_ms;
        rig.machine.finish_jobs();
        let (said, took) =
            (number(&report, "seconds_left"), (rig.machine.world().now_ms - began_ms) / 1000);
        assert!(
            said.abs_diff(took) <= 1 + took / 4,
            "{job}: {said} s were said, and it took {took}"
        );
    }
}
