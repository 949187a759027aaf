// SPDX-License-Identifier: GPL-2.0
//! Recognising what a disk holds, and how far that reaches.

use raidtool::system::{reach, signatures};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::{tempdir, TempDir};

const MIB: u64 = 1 << 20;

fn image(directory: &TempDir, name: &str, pieces: &[(u64, &[u8])]) -> PathBuf {
    let path = directory.path().join(name);
    let file = File::create(&path).unwrap();
    file.set_len(32 * MIB).unwrap();
    pieces.iter().for_each(|(offset, bytes)| file.write_all_at(bytes, *offset).unwrap());
    path
}

pub fn format_ext4(path: &Path, size: &str) {
    let mut mkfs = Command::new("/sbin/mkfs.ext4");
    let output = mkfs.args(["-qF", "-Enodiscard"]).arg(path).arg(size).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

/// One Linux partition from 1 MiB to 11 MiB.
fn partitioned(directory: &TempDir) -> PathBuf {
    let (start, sectors) = (2048u32.to_le_bytes(), 20480u32.to_le_bytes());
    image(directory, "dos", &[(450, &[0x83]), (454, &start), (458, &sectors), (510, &[0x55, 0xaa])])
}

fn ends(path: &Path, unlocked_end_bytes: Option<u64>) -> Vec<Option<u64>> {
    let contents = reach::contents(path, 512, unlocked_end_bytes).unwrap();
    contents.iter().map(|content| content.end_bytes).collect()
}

#[test]
fn each_disk_gets_its_own_signature_until_it_is_wiped() {
    let directory = tempdir().unwrap();
    let (blank, ext4) = (image(&directory, "blank", &[]), image(&directory, "ext4", &[]));
    format_ext4(&ext4, "16M");
    let link = directory.path().join("link");
    std::os::unix::fs::symlink(partitioned(&directory), &link).unwrap();
    let paths = [blank.as_path(), &ext4, &link];
    let expected =
        [None, Some("a filesystem (ext4)".into()), Some("a partition table (dos)".into())];
    assert_eq!(signatures::find(&paths).unwrap(), expected);
    paths.iter().for_each(|path| signatures::wipe(path).unwrap());
    assert_eq!(signatures::find(&paths).unwrap(), [None, None, None]);
}

#[test]
fn filesystems_and_partitions_end_where_they_say() {
    let directory = tempdir().unwrap();
    let path = image(&directory, "disk", &[]);
    assert_eq!(ends(&path, None), []);
    format_ext4(&path, "20M");
    assert_eq!(ends(&path, None), [Some(20 * MIB)]);
    assert_eq!(ends(&partitioned(&directory), None), [Some(11 * MIB)]);
}

#[test]
fn a_locked_luks_volume_has_no_known_end() {
    let directory = tempdir().unwrap();
    let path = image(&directory, "luks", &[(0, b"LUKS\xba\xbe\x00\x01")]);
    assert_eq!(ends(&path, None), [None]);
    assert_eq!(ends(&path, Some(9 * MIB)), [Some(9 * MIB)]);
}
