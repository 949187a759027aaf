// SPDX-License-Identifier: GPL-2.0
//! Members that the first release wrote, which have no spare headers.

use super::accidents::{drop_spare_headers, empty_gpt, gpt, zero_ends};
use super::{plan, read, shuffled};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;
use tempfile::{tempdir, TempDir};

/// The fixture's directory and its members, out of order.
fn unpack(state: &str, disks: usize) -> (TempDir, Vec<PathBuf>) {
    let directory = tempdir().unwrap();
    let archive =
        format!("{}/../../tests/vm/fixtures/v1-{state}.tar.xz", env!("CARGO_MANIFEST_DIR"));
    let tar = Command::new("tar").args(["-xf", &archive, "-C"]).arg(directory.path()).status();
    assert!(tar.unwrap().success());
    let path = |disk| directory.path().join(format!("disk{disk}.img"));
    let paths = shuffled(disks).into_iter().map(path).collect();
    (directory, paths)
}

#[test]
fn each_state_is_recovered_from_an_empty_gpt() {
    // With how many disks it has, and how many of them are active.
    let states = [
        ("clean", 4, 4),
        ("dirty", 4, 4),
        ("bitmap-crash", 4, 4),
        ("mid-rebuild", 5, 3),
        ("mid-reshape", 5, 5),
        ("mid-restripe", 6, 6),
        ("mid-scrub", 4, 4),
        ("member-out", 5, 4),
        ("mismatch", 4, 4),
        ("reshape-in-log", 5, 5),
    ];
    for (state, disks, active) in states {
        println!("{state}");
        let (directory, paths) = unpack(state, disks);
        paths.iter().for_each(|path| empty_gpt(path));
        let recovery = plan(&paths, &[]);
        assert_eq!(recovery.paths().count(), active);
        recovery.apply().unwrap();
        let content = fs::read(directory.path().join("content")).unwrap();
        assert!(read(&paths, 0, content.len()) == content);
    }
}

/// Their strips lie on different shelves, and their blank cells hold what was there before.
#[test]
fn parity_tells_the_order_of_members_after_a_growth() {
    for (state, disks) in [("appended", 6), ("tiers", 5)] {
        let (directory, paths) = unpack(state, disks);
        for path in &paths {
            drop_spare_headers(path);
            empty_gpt(path);
        }
        plan(&paths, &[]).apply().unwrap();
        let content = fs::read(directory.path().join("content")).unwrap();
        assert!(read(&paths, 0, content.len()) == content, "{state}");
    }
}

#[test]
fn large_members_with_4_kib_sectors_are_recovered() {
    let accidents: [fn(&PathBuf); 2] =
        [|path| gpt(path, 4096, false), |path| zero_ends(path, 1 << 20, 1 << 20)];
    for accident in accidents {
        let (directory, paths) = unpack("large", 4);
        paths.iter().for_each(accident);
        plan(&paths, &[]).apply().unwrap();
        let content = File::open(directory.path().join("content")).unwrap();
        let mut expected = vec![0; 2 << 20];
        for offset in [0, content.metadata().unwrap().len() - (2 << 20)] {
            content.read_exact_at(&mut expected, offset).unwrap();
            assert!(read(&paths, offset as usize, 2 << 20) == expected);
        }
    }
}
