// SPDX-License-Identifier: GPL-2.0
//! `extract` and `examine` on image files.

use crate::contents::format_ext4;
use crate::images::{Images, MEMBER_BYTES};
use crate::{assert_refused, succeeded};
use ecraid_engine::host::{Host, CALLER};
use serde_json::{json, Value};
use std::fs;
use std::future::poll_fn;
use std::os::unix::fs::MetadataExt;
use std::task::Poll;

#[track_caller]
fn assert_extracts(images: &Images, disks: impl IntoIterator<Item = usize>) -> fs::Metadata {
    let (before, output) = (images.snapshot(), images.directory.path().join("out"));
    succeeded(images.raidtool(&["extract", "--force", "-o", output.to_str().unwrap()], disks));
    assert!(fs::read(&output).unwrap() == images.content, "the contents differ");
    assert!(images.snapshot() == before, "a member was written");
    fs::metadata(output).unwrap()
}

fn examine(images: &Images, disks: impl IntoIterator<Item = usize>) -> Value {
    serde_json::from_str(&succeeded(images.raidtool(&["examine", "--json"], disks))).unwrap()
}

fn states(examination: &Value) -> Vec<&str> {
    let members = examination["members"].as_array().unwrap();
    members.iter().map(|member| member["state"].as_str().unwrap()).collect()
}

#[test]
fn a_whole_array_is_extracted_sparse_in_any_order() {
    let images = Images::new("hcode", 6);
    let output = assert_extracts(&images, (0..6).rev());
    assert!(output.blocks() * 512 < output.len() / 2, "the output has no holes");
    let piped = images.raidtool(&["extract", "--output", "-"], 0..6);
    assert!(piped.status.success() && piped.stdout == images.content);
}

#[test]
fn a_degraded_array_is_extracted_up_to_its_tolerance() {
    let images = Images::new("rdp", 6);
    assert_extracts(&images, [0, 2, 3, 5]);
    let output = images.directory.path().join("none");
    let outcome = images.raidtool(&["extract", "-o", output.to_str().unwrap()], 0..3);
    assert_refused(outcome, 1, "too many members are missing");
    assert!(!output.exists());
}

#[test]
fn the_log_is_read_after_a_crash() {
    let mut images = Images::new("rdp", 6);
    let mut place = Value::Null;
    images.run("rdp 0", 6, |live| {
        place = serde_json::from_str(&live.send("locate 8192")).unwrap();
        live.write(8192, 4096, 3);
    });
    // As if the crash had torn the write in place.
    let name = place["device"].as_str().unwrap();
    let disk = images.paths.iter().position(|path| path.to_str() == Some(name)).unwrap();
    images.overwrite(disk, place["offset"].as_u64().unwrap(), &[0xee; 2048]);
    assert_eq!(examine(&images, 0..6)["clean"], false);
    assert_extracts(&images, 0..6);
    assert_extracts(&images, (0..4).map(|next| (disk + next) % 6));
}

#[test]
fn an_array_is_extracted_in_the_middle_of_a_reshape() {
    let mut images = Images::new("rdp", 5);
    images.add_blank();
    images.run("rdp 0", 5, |live| {
        live.send("throttle 1M");
        live.send("reshape add 5 strategy restripe");
        let array = live.array;
        let begun = poll_fn(|_| {
            array.host().wake_after(CALLER, 10);
            match array.status().unwrap().job.expect("the reshape has ended").done_bytes {
                0 => Poll::Pending,
                _ => Poll::Ready(()),
            }
        });
        live.session.run(begun).unwrap();
    });
    assert_eq!(examine(&images, 0..6)["reshape"], json!({"code": "rdp", "disks": 6}));
    assert_extracts(&images, 2..6);
    assert_eq!(examine(&images, 0..3)["members_needed"], 1);
}

#[test]
fn what_cannot_be_recovered_is_listed_and_the_rest_is_saved() {
    let mut images = Images::new("rdp", 4);
    images.record_lost(2049..2060);
    let output = images.directory.path().join("out");
    let outcome = images.raidtool(&["extract", "-o", output.to_str().unwrap()], 0..4);
    assert_refused(outcome, 1, "lost: offset 1049088, length 5632\n");
    images.content[2049 * 512..2060 * 512].fill(0);
    assert!(fs::read(output).unwrap() == images.content);
}

#[test]
fn extract_overwrites_nothing_by_accident() {
    let images = Images::new("rdp", 4);
    let (link, other) = (images.directory.path().join("link"), images.directory.path().join("x"));
    fs::hard_link(&images.paths[1], &link).unwrap();
    fs::write(&other, "precious").unwrap();
    let before = images.snapshot();
    for member in [&link, &images.paths[3]] {
        let words = ["extract", "--force", "-o", member.to_str().unwrap()];
        assert_refused(images.raidtool(&words, 0..3), 1, "member");
    }
    assert_refused(
        images.raidtool(&["extract", "-o", other.to_str().unwrap()], 0..4),
        1,
        "--force",
    );
    assert!(images.snapshot() == before);
    assert_eq!(fs::read(other).unwrap(), b"precious");
}

#[test]
fn examine_says_what_an_array_needs() {
    let images = Images::new("rdp", 5);
    let whole = examine(&images, 0..5);
    assert_eq!((&whole["name"], &whole["can_start"]), (&json!("r"), &json!(true)));
    assert_eq!(whole["size_bytes"], images.content.len());
    let part = examine(&images, [1, 3]);
    assert_eq!(part["can_start"], false);
    assert_eq!(states(&part), ["missing", "active", "missing", "active", "missing"]);
    assert!(succeeded(images.raidtool(&["examine"], [1, 3])).contains("needs 1 more member"));
}

#[test]
fn a_stale_member_is_named_and_never_read() {
    let mut images = Images::new("rdp", 4);
    images.run("rdp 0", 3, |live| {
        live.write(0, 1 << 20, 4);
        live.close();
    });
    assert_eq!(states(&examine(&images, 0..4)), ["active", "active", "active", "stale"]);
    assert_extracts(&images, 1..4);
}

#[test]
fn examine_tells_damaged_blank_and_reused_disks_apart() {
    let mut images = Images::new("rdp", 4);
    images.add_blank();
    assert_refused(images.raidtool(&["examine"], [4]), 1, "no ecraid metadata");
    images.overwrite(0, 100, b"damage");
    assert_eq!(examine(&images, 0..4)["metadata_copies"], json!([false, true]));
    images.overwrite(0, MEMBER_BYTES - 4096 + 100, b"damage");
    assert_refused(images.raidtool(&["examine"], [0]), 1, "damaged at both ends");
    format_ext4(&images.paths[1], "8M");
    assert_refused(images.raidtool(&["examine"], [1]), 1, "now holds a filesystem (ext4)");
}

#[test]
fn a_member_that_was_formatted_since_is_never_read() {
    let images = Images::new("rdp", 4);
    format_ext4(&images.paths[1], "10M");
    images.overwrite(1, 3 << 20, &vec![0xee; 4 << 20]);
    assert_eq!(states(&examine(&images, 0..4)), ["active", "missing", "active", "active"]);
    assert_extracts(&images, 0..4);
}

#[test]
fn only_space_that_was_never_written_is_skipped() {
    let mut images = Images::new("hcode", 6);
    images.run("hcode 0", 6, |live| {
        let is_blank =
            |from_mib: u64, to_mib: u64| live.array.is_blank(from_mib << 11..to_mib << 11);
        assert!(is_blank(4, 8));
        assert!(!is_blank(2, 8) && !is_blank(4, 10) && !is_blank(12, 1 << 20));
    });
}

/// What a successful `extract --force` said.
fn extraction_notes(images: &Images, disks: impl IntoIterator<Item = usize>) -> String {
    let output = images.directory.path().join("out");
    let outcome = images.raidtool(&["extract", "--force", "-o", output.to_str().unwrap()], disks);
    let notes = String::from_utf8(outcome.stderr).unwrap();
    assert!(outcome.status.success(), "{notes}");
    notes
}

#[test]
fn extract_says_when_force_has_overridden_a_danger() {
    let mut images = Images::new("rdp", 4);
    images.run("rdp 0", 4, |live| {
        live.send("consistency bitmap");
        live.write(0, 8192, 5);
    });
    assert!(!extraction_notes(&images, 0..4).contains("wrong"));
    let notes = extraction_notes(&images, 1..4);
    assert!(notes.contains("crashed in bitmap mode") && notes.ends_with("check it\n"), "{notes}");
}

#[test]
fn short_and_blank_images_are_named_and_left_out() {
    let mut images = Images::new("rdp", 4);
    images.add_blank();
    fs::File::options().write(true).open(&images.paths[0]).unwrap().set_len(5 << 20).unwrap();
    assert_extracts(&images, 0..5);
    let notes = extraction_notes(&images, 0..5);
    for part in
        ["disk0: it is 6.8 MiB too short", "disk4: it has no ecraid metadata", "from parity"]
    {
        assert!(notes.contains(part), "{notes}");
    }
    assert_eq!(states(&examine(&images, 0..4)), ["missing", "active", "active", "active"]);
    assert_refused(
        images.raidtool(&["extract", "-o", "-"], [4]),
        1,
        "disk4 has no ecraid metadata",
    );
    assert_refused(images.raidtool(&["extract", "-o", "/"], 0..4), 1, "is a directory");
}
