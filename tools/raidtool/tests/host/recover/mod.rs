// SPDX-License-Identifier: GPL-2.0
//! Restoring the headers of members on image files.

mod accidents;
mod fixtures;

use crate::contents::format_ext4;
use crate::images::{Images, Live, MEMBER_BYTES};
use crate::{assert_refused, succeeded};
use accidents::{drop_spare_headers, empty_gpt, gpt, zero_ends};
use ecraid_engine::control::Setup;
use ecraid_engine::host::{Host, RequestKind, CALLER};
use raidtool::offline::{FileHost, Session};
use raidtool::recover::Recovery;
use raidtool::system::signatures;
use serde_json::Value;
use std::fs::{self, File};
use std::future::poll_fn;
use std::path::PathBuf;
use std::task::Poll;

const UNPROVED: &str = "nothing proves which member is which";

/// An array on `disks` images. `options` are those of a table line.
fn array(code: &str, options: &str, disks: usize) -> Images {
    let directory = tempfile::tempdir().unwrap();
    let mut images = Images { directory, paths: Vec::new(), content: Vec::new() };
    (0..disks).for_each(|_| images.add_blank());
    let options = format!("create name r {options}");
    let count = options.split_whitespace().count();
    images.run(&format!("{code} {count} {}", options.trim()), disks, |live| {
        live.write(0, 3 << 20, 1);
        live.write((5 << 20) + 512, 70 << 10, 2);
        live.close();
    });
    images
}

/// Leaves no header on `disks`, not even a spare one.
fn behead(images: &Images, disks: impl IntoIterator<Item = usize>) {
    for disk in disks {
        drop_spare_headers(&images.paths[disk]);
        empty_gpt(&images.paths[disk]);
    }
}

fn paths(images: &Images, disks: &[usize]) -> Vec<PathBuf> {
    disks.iter().map(|&disk| images.paths[disk].clone()).collect()
}

/// Neither a rotation nor a mirror image of the true order.
fn shuffled(disks: usize) -> Vec<usize> {
    (1..disks).step_by(2).rev().chain((0..disks).step_by(2)).collect()
}

#[track_caller]
fn plan(paths: &[PathBuf], roles: &[u8]) -> Recovery {
    Recovery::plan(paths, None, roles).unwrap().expect("nothing is to be restored")
}

#[track_caller]
fn assert_unplanned(paths: &[PathBuf], roles: &[u8], cause: &str) -> String {
    let refusal =
        format!("{:#}", Recovery::plan(paths, None, roles).err().expect("it was planned"));
    assert!(refusal.contains(cause), "no {cause:?} in: {refusal}");
    refusal
}

/// What the engine reads from the devices as they are.
fn read(paths: &[PathBuf], offset: usize, bytes: usize) -> Vec<u8> {
    let setup = Setup { read_only: true, ..Setup::default() };
    let array = FileHost::read_only(paths).unwrap().open_array(&setup).unwrap();
    let mut session = Session::new(&array);
    let pieces = (offset..offset + bytes).step_by(1 << 20).map(|start| {
        let zeroes = vec![0; (offset + bytes - start).min(1 << 20)];
        session.request(RequestKind::Read, start as u64, zeroes).unwrap().unwrap()
    });
    pieces.collect::<Vec<_>>().concat()
}

/// Restores `disks`, finds the contents on them, and gives those that were changed.
#[track_caller]
fn assert_recovers(images: &Images, disks: &[usize], roles: &[u8]) -> Vec<usize> {
    let (paths, before) = (paths(images, disks), images.snapshot());
    let recovery = plan(&paths, roles);
    assert!(images.snapshot() == before, "planning wrote to a member");
    recovery.apply().unwrap();
    assert!(read(&paths, 0, images.content.len()) == images.content, "the contents differ");
    let after = images.snapshot();
    (0..after.len()).filter(|&disk| after[disk] != before[disk]).collect()
}

fn examine(images: &Images, disks: &[usize]) -> Value {
    let output = images.raidtool(&["examine", "--json"], disks.iter().copied());
    serde_json::from_str(&succeeded(output)).unwrap()
}

fn finish_job(live: &mut Live) {
    let array = live.array;
    let ended = poll_fn(|_| {
        array.host().wake_after(CALLER, 100);
        array.status().unwrap().job.map_or(Poll::Ready(()), |_| Poll::Pending)
    });
    live.session.run(ended).unwrap();
}

/// Runs the array without the images from `disks` on, and writes to it.
fn go_on_with(images: &mut Images, code: &str, disks: usize) {
    images.run(&format!("{code} 0"), disks, |live| {
        live.write(4096, 8192, 7);
        live.close();
    });
}

#[test]
fn spare_headers_restore_what_parity_could_not_and_keep_the_id() {
    let mut images = array("crs", "parity 1", 4);
    let id = examine(&images, &[0])["id"].clone();
    images.paths.iter().for_each(|path| empty_gpt(path));
    assert_eq!(assert_recovers(&images, &shuffled(4), &[]), [0, 1, 2, 3]);
    assert_eq!(examine(&images, &[0])["id"], id);
    assert_eq!(signatures::find(&[&images.paths[0]]).unwrap(), [None]);
    assert!(Recovery::plan(&images.paths, None, &[]).unwrap().is_none());
    images.run("crs 0", 4, |live| {
        assert!(live.array.status().unwrap().members.iter().all(|member| member.unverified));
        finish_job(live);
        live.close();
    });
    assert!(read(&images.paths[1..], 0, images.content.len()) == images.content);
}

#[test]
fn one_spare_header_at_either_end_is_enough() {
    for (front_bytes, back_bytes) in [(1 << 20, 4096), (512, 1 << 20)] {
        let images = array("rdp", "", 4);
        images.paths.iter().for_each(|path| zero_ends(path, front_bytes, back_bytes));
        assert_recovers(&images, &shuffled(4), &[]);
    }
}

#[test]
fn nothing_is_restored_once_the_written_map_is_gone() {
    let images = array("rdp", "", 4);
    images.paths.iter().for_each(|path| zero_ends(path, 1 << 20, 512 << 10));
    assert_unplanned(&images.paths, &[], "map of written stripes is gone");
}

#[test]
fn parity_finds_the_order_in_many_codes() {
    let arrays = [
        ("blaumroth", "", 5),
        ("blaumroth", "", 17),
        ("rdp", "", 6),
        ("evenodd", "element_size 16384", 4),
        ("hcode", "order row", 6),
        ("gxcode", "", 6),
        ("crs", "parity 3", 7),
        ("rbec", "", 8),
    ];
    for (code, options, disks) in arrays {
        println!("{code} on {disks}");
        let images = array(code, options, disks);
        behead(&images, 0..disks);
        assert_eq!(assert_recovers(&images, &shuffled(disks), &[]).len(), disks);
        assert!(read(&images.paths[2..], 0, 4 << 20) == images.content[..4 << 20]);
    }
}

#[test]
fn the_order_is_proved_while_one_parity_is_to_spare() {
    let images = array("crs", "parity 3", 7);
    behead(&images, 0..7);
    assert_unplanned(&paths(&images, &[5, 0, 3, 2]), &[], UNPROVED);
    assert_recovers(&images, &[5, 0, 6, 3, 2], &[]);
}

#[test]
fn members_that_kept_their_headers_stay_as_they_are() {
    let images = array("rdp", "", 6);
    let id = examine(&images, &[0])["id"].clone();
    behead(&images, [0, 2, 3, 5]);
    assert_eq!(assert_recovers(&images, &shuffled(6), &[]), [0, 2, 3, 5]);
    assert_eq!(examine(&images, &[0])["id"], id);
}

#[test]
fn a_single_parity_needs_the_users_word() {
    let images = array("crs", "parity 1", 4);
    behead(&images, 0..4);
    let (disks, output) = ([2, 0, 3, 1], images.directory.path().join("out"));
    assert_unplanned(&paths(&images, &disks), &[], UNPROVED);
    assert_unplanned(&paths(&images, &disks), &[2, 0, 3], "3 roles for 4 devices");
    assert_unplanned(&paths(&images, &disks), &[2, 0, 3, 3], "a role twice");
    assert_unplanned(&paths(&images, &disks), &[2, 0, 3, 9], "no member in use has role 9");
    let extract = ["extract", "-o", output.to_str().unwrap(), "--roles", "2,0,3,1"];
    assert_refused(images.raidtool(&extract[..3], disks), 1, UNPROVED);
    succeeded(images.raidtool(&extract, disks));
    assert!(fs::read(output).unwrap() == images.content);
    assert_recovers(&images, &disks, &[2, 0, 3, 1]);
}

#[test]
fn the_log_tells_what_a_single_parity_cannot() {
    let mut images = array("crs", "parity 1", 4);
    images.run("crs 0", 4, |live| {
        live.write(0, 1 << 20, 3);
        live.close();
    });
    behead(&images, 0..4);
    assert_unplanned(&images.paths, &[1, 0, 2, 3], "has role 0, not 1");
    assert_recovers(&images, &shuffled(4), &[]);
}

#[test]
fn the_orders_that_a_symmetric_code_allows_are_listed() {
    let images = array("xcode", "", 5);
    behead(&images, 0..5);
    let refusal = assert_unplanned(&images.paths, &[], UNPROVED);
    assert!(refusal.contains("--roles 0,1,2,3,4") && refusal.contains("--roles 1,2,3,4,0"));
    assert_unplanned(&images.paths, &[1, 0, 2, 3, 4], "contradicts");
    assert_recovers(&images, &[0, 1, 2, 3, 4], &[0, 1, 2, 3, 4]);
}

#[test]
fn zeroes_prove_nothing() {
    let mut images = array("rdp", "", 4);
    images.run("rdp 0", 4, |live| {
        live.session.request(RequestKind::Write, 0, vec![0; 6 << 20]).unwrap().unwrap();
        live.close();
    });
    images.run("rdp 0", 4, |live| live.close());
    behead(&images, 0..4);
    assert_unplanned(&images.paths, &[], UNPROVED);
}

#[test]
fn a_stale_member_is_not_restored() {
    for has_spare_headers in [true, false] {
        let mut images = array("blaumroth", "", 5);
        go_on_with(&mut images, "blaumroth", 4);
        match has_spare_headers {
            true => images.paths.iter().for_each(|path| empty_gpt(path)),
            false => behead(&images, 0..5),
        }
        assert_eq!(assert_recovers(&images, &[4, 2, 0, 3, 1], &[]), [0, 1, 2, 3]);
    }
}

#[test]
fn a_stale_member_that_kept_its_headers_gives_only_the_id() {
    let mut images = array("blaumroth", "", 5);
    go_on_with(&mut images, "blaumroth", 4);
    behead(&images, 0..4);
    assert_recovers(&images, &[4, 2, 0, 3, 1], &[]);
    assert_eq!(examine(&images, &[0, 1, 2, 3, 4])["members"][4]["state"], "stale");
}

#[test]
fn stale_members_do_not_outvote_the_current_ones() {
    let mut images = array("crs", "parity 3", 5);
    go_on_with(&mut images, "crs", 2);
    behead(&images, 0..5);
    assert_unplanned(&images.paths[1..], &[1, 2, 3, 4], "would not start");
    // With no parity to spare, only the log tells the two apart.
    assert_eq!(assert_recovers(&images, &shuffled(5), &[]), [0, 1]);
}

#[test]
fn halves_that_were_written_apart_are_not_mixed() {
    let mut images = array("rdp", "", 4);
    go_on_with(&mut images, "rdp", 2);
    images.paths.reverse();
    go_on_with(&mut images, "rdp", 2);
    behead(&images, 0..4);
    assert_unplanned(&images.paths, &[], "written apart");
}

#[test]
fn a_copy_of_a_member_is_not_chosen_over_it() {
    for has_spare_headers in [true, false] {
        let mut images = array("rdp", "", 4);
        images.add_blank();
        fs::copy(&images.paths[1], &images.paths[4]).unwrap();
        if has_spare_headers {
            images.paths.iter().for_each(|path| empty_gpt(path));
            assert_unplanned(&images.paths, &[], "copies of one member");
        } else {
            behead(&images, 0..5);
            assert_unplanned(&images.paths, &[], UNPROVED);
        }
    }
}

#[test]
fn a_copy_from_a_running_array_is_not_restored() {
    let mut images = array("rdp", "", 5);
    images.add_blank();
    let paths = images.paths.clone();
    images.run("rdp 0", 5, |live| {
        live.write(0, 1 << 20, 3);
        fs::copy(&paths[4], &paths[5]).unwrap();
        (4..12).for_each(|seed| live.write(0, 1 << 20, seed));
    });
    images.paths.iter().for_each(|path| empty_gpt(path));
    assert_eq!(assert_recovers(&images, &[5, 0, 1, 2, 3], &[]), [0, 1, 2, 3]);
}

#[test]
fn a_spare_is_not_taken_for_an_absent_member() {
    let mut images = array("rdp", "", 5);
    images.add_blank();
    images.run("rdp 0", 5, |live| {
        live.send("add 5");
        live.close();
    });
    behead(&images, 0..6);
    assert_eq!(assert_recovers(&images, &[5, 3, 1, 4, 2], &[]), [1, 2, 3, 4]);
}

#[test]
fn a_crash_with_a_torn_stripe_is_recovered_and_replayed() {
    for beheaded in [0..0, 0..6, 1..5] {
        let mut images = array("rdp", "", 6);
        let mut place = Value::Null;
        images.run("rdp 0", 6, |live| {
            (3..9).for_each(|seed| live.write(1 << 20, 1 << 20, seed));
            place = serde_json::from_str(&live.send("locate 8192")).unwrap();
            live.write(8192, 4096, 9);
        });
        let disk = images.paths.iter().position(|path| place["device"] == path.to_str().unwrap());
        images.overwrite(disk.unwrap(), place["offset"].as_u64().unwrap(), &[0xee; 2048]);
        match beheaded.is_empty() {
            true => images.paths[1..].iter().for_each(|path| empty_gpt(path)),
            false => behead(&images, beheaded),
        }
        assert_recovers(&images, &shuffled(6), &[]);
    }
}

#[test]
fn a_member_that_returns_after_a_recovery_is_not_the_newest() {
    let mut images = array("rdp", "", 4);
    images.run("rdp 0", 4, |live| (3..20).for_each(|seed| live.write(0, 1 << 20, seed)));
    images.paths[..3].iter().for_each(|path| empty_gpt(path));
    assert_recovers(&images, &[0, 1, 2], &[]);
    images.run("rdp 0", 3, |live| {
        finish_job(live);
        live.write(0, 8192, 20);
        live.close();
    });
    assert_eq!(examine(&images, &[0, 1, 2, 3])["members"][3]["state"], "stale");
    assert!(read(&images.paths, 0, images.content.len()) == images.content);
}

#[test]
fn damaged_data_on_one_member_hides_neither_the_order_nor_the_data() {
    let images = array("blaumroth", "", 5);
    behead(&images, 0..5);
    images.overwrite(2, 0, &vec![0xee; (2560 + 200) << 10]);
    assert_recovers(&images, &shuffled(5), &[]);
}

#[test]
fn disks_that_hold_something_else_are_left_alone() {
    let images = array("crs", "parity 3", 6);
    images.paths.iter().for_each(|path| empty_gpt(path));
    gpt(&images.paths[1], 512, true);
    format_ext4(&images.paths[4], "200K");
    zero_ends(&images.paths[4], 0, 4096);
    assert_eq!(assert_recovers(&images, &shuffled(6), &[]), [0, 2, 3, 5]);

    let images = array("rdp", "", 4);
    images.paths.iter().for_each(|path| gpt(path, 512, true));
    assert!(Recovery::plan(&images.paths, None, &[]).unwrap().is_none());
}

#[test]
fn an_interrupted_recovery_is_finished_by_the_next() {
    let mut images = array("rdp", "", 4);
    go_on_with(&mut images, "rdp", 3);
    behead(&images, 0..3);
    let beheaded = images.snapshot();
    for writes in 0.. {
        images.paths.iter().zip(&beheaded).for_each(|(path, it)| fs::write(path, it).unwrap());
        let mut permits = 0..writes;
        if plan(&images.paths[..3], &[]).apply_while(|| permits.next().is_some()).is_ok() {
            return assert!(writes > 15);
        }
        // The stale member brings the old id along.
        assert_recovers(&images, &[3, 2, 0, 1], &[]);
    }
}

#[test]
fn the_map_that_an_earlier_layout_left_does_not_come_back() {
    const FAR: usize = 1000 << 20;
    let directory = tempfile::tempdir().unwrap();
    let mut images = Images { directory, paths: Vec::new(), content: Vec::new() };
    for disk in 0..6 {
        images.add_blank();
        File::create(&images.paths[disk]).unwrap().set_len(50 * MEMBER_BYTES).unwrap();
    }
    let mut place = Value::Null;
    images.run("crs 3 create name r", 4, |live| {
        live.write(FAR, 1 << 20, 1);
        for words in ["add 4 add 5", "code rdp"] {
            live.send(&format!("reshape {words} strategy restripe"));
            finish_job(live);
        }
        // Stripes are twice as wide now, so the first layout's bits point here.
        place = serde_json::from_str(&live.send(&format!("locate {}", 2 * FAR))).unwrap();
        live.close();
    });
    for disk in 0..6 {
        let old_data = &images.content[FAR + disk * 4099..][..512 << 10];
        images.overwrite(disk, place["offset"].as_u64().unwrap(), old_data);
    }
    behead(&images, 0..6);
    plan(&images.paths, &[]).apply().unwrap();
    assert!(read(&images.paths, FAR, 1 << 20) == images.content[FAR..][..1 << 20]);
    assert!(read(&images.paths, 2 * FAR, 2 << 20) == vec![0; 2 << 20]);
}

#[test]
fn examine_and_extract_see_the_array_and_write_nothing() {
    let images = array("blaumroth", "", 5);
    behead(&images, 0..5);
    let (before, output) = (images.snapshot(), images.directory.path().join("out"));
    let examination = examine(&images, &shuffled(5));
    assert!(examination["can_start"] == false && examination["name"] == "r");
    assert_eq!(examination["members"][3]["device"], images.paths[3].to_str().unwrap());
    assert!(examination["needs"].as_str().unwrap().ends_with("--force"));
    assert_refused(images.raidtool(&["examine"], [2]), 1, "r, an array of 5 members");
    succeeded(images.raidtool(&["extract", "-o", output.to_str().unwrap()], shuffled(5)));
    assert!(fs::read(output).unwrap() == images.content);
    assert!(images.snapshot() == before);
}
