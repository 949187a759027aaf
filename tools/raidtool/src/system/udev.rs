// SPDX-License-Identifier: GPL-2.0
//! What udev knows of a disk, and having it look again.

use super::block::Number;
use super::mapper::udev_runs;
use rustix::fs::{fadvise, Advice};
use std::fs::{self, File};

/// Has udev bring what `lsblk` shows of `devices` up to date. The module writes past the page
/// cache, and udev sees no such write. Nothing here is needed for the array, so nothing fails.
pub fn refresh(devices: impl IntoIterator<Item = Number>) {
    for number in devices {
        if let Ok(file) = File::open(number.path()) {
            let _ = fadvise(&file, 0, None, Advice::DontNeed);
        }
        if udev_runs() {
            let _ = fs::write(format!("/sys/dev/block/{number}/uevent"), "change");
        }
    }
}

/// A property in udev's database.
pub fn property(number: Number, key: &str) -> Option<String> {
    let record = fs::read_to_string(format!("/run/udev/data/b{number}")).ok()?;
    let value =
        |line: &str| Some(line.strip_prefix("E:")?.strip_prefix(key)?.strip_prefix('=')?.into());
    record.lines().find_map(value)
}
