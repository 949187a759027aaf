// SPDX-License-Identifier: GPL-2.0
//! The names by which a person finds a disk in its rack.

use super::block::Number;
use super::udev;
use std::fs;

/// Where udev keeps the lasting names of disks.
pub const LINKS: &str = "/dev/disk/by-id";

/// The serial number of the one disk that `number` lies on. This may ask the disk.
pub fn serial(number: Number) -> Option<String> {
    let mut serials = number.slaves().into_iter().map(serial);
    match serials.next() {
        // The paths of a multipath device agree, and the members of another RAID do not.
        Some(first) => first.filter(|first| serials.all(|other| other.as_ref() == Some(first))),
        None => own_serial(number.parent().map_or(number, |(disk, _)| disk)),
    }
}

fn own_serial(disk: Number) -> Option<String> {
    let read = |name| fs::read(format!("/sys/dev/block/{disk}/{name}")).ok();
    // Virtio, NVMe, and the SCSI page that also SATA disks have, which starts with 4 other bytes.
    let places = [("serial", 0), ("device/serial", 0), ("device/vpd_pg80", 4)];
    let found = places.into_iter().find_map(|(name, skip)| as_word(read(name)?.get(skip..)?));
    found.or_else(|| as_word(udev::property(disk, "ID_SERIAL_SHORT")?.as_bytes()))
}

/// The most telling name in [`LINKS`] of `number`, or of the one device under it.
pub fn link(number: Number) -> Option<String> {
    if let [below] = number.slaves()[..] {
        return link(below);
    }
    let entries = fs::read_dir(LINKS).ok()?.flatten();
    let own = entries.filter(|entry| Number::at(&entry.path()) == Some(number));
    let names = own.filter_map(|entry| as_word(entry.file_name().as_encoded_bytes()));
    let is_number = |name: &str| {
        let kinds = ["wwn-", "nvme-eui.", "nvme-nvme.", "nvme-uuid.", "scsi-3", "lvm-", "dm-uuid-"];
        kinds.iter().any(|kind| name.starts_with(kind))
    };
    names.min_by_key(|name| (is_number(name), name.len(), name.clone()))
}

/// `bytes` as one word of a message, in which a backslash would be an escape.
fn as_word(bytes: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(bytes);
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\0');
    let word = text.replace(|c: char| !c.is_ascii_graphic() || c == '\\', "_");
    (!word.is_empty()).then_some(word)
}

#[cfg(test)]
mod tests {
    use super::as_word;

    #[test]
    fn a_serial_becomes_one_word() {
        assert_eq!(as_word(b"   WD-1 2\\\xff\n\0\0").as_deref(), Some("WD-1_2__"));
        assert_eq!(as_word(b" \n\0"), None);
    }
}
