// SPDX-License-Identifier: GPL-2.0
//! What takes a member's headers.

use ecraid_engine::assemble::Probe;
use ecraid_engine::format::End;
use raidtool::offline::probe;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

const ENTRIES_BYTES: usize = 128 * 128;

fn open(path: &Path) -> (File, u64) {
    let file = File::options().write(true).open(path).unwrap();
    let bytes = file.metadata().unwrap().len();
    (file, bytes)
}

/// Zeroes so many bytes at the front and at the back.
pub fn zero_ends(path: &Path, front_bytes: usize, back_bytes: usize) {
    let (file, bytes) = open(path);
    file.write_all_at(&vec![0; front_bytes], 0).unwrap();
    file.write_all_at(&vec![0; back_bytes], bytes - back_bytes as u64).unwrap();
}

/// Makes a member look like one that the first release wrote.
pub fn drop_spare_headers(path: &Path) {
    let Probe::Member(found) = probe(path).unwrap() else { panic!("not a member") };
    for end in End::BOTH {
        let page = end.spare_header_page(found.header.disk_pages, found.header.area_pages);
        open(path).0.write_all_at(&[0; 4096], page * 4096).unwrap();
    }
}

pub fn empty_gpt(path: &Path) {
    gpt(path, 512, false);
}

/// Writes a GPT as sfdisk does, with one partition or none.
pub fn gpt(path: &Path, sector_bytes: usize, has_partition: bool) {
    let (file, bytes) = open(path);
    let (last, entry_sectors) =
        (bytes / sector_bytes as u64 - 1, (ENTRIES_BYTES / sector_bytes) as u64);
    let usable = [2 + entry_sectors, last - entry_sectors - 1].map(u64::to_le_bytes).concat();
    let mut entries = vec![0; ENTRIES_BYTES];
    if has_partition {
        entries[..32].fill(7);
        entries[32..48].copy_from_slice(&usable);
    }
    let put = |sector: u64, bytes: &[u8]| {
        let mut bytes = bytes.to_vec();
        bytes.resize(bytes.len().next_multiple_of(sector_bytes), 0);
        file.write_all_at(&bytes, sector * sector_bytes as u64).unwrap();
    };
    let mut mbr = [0; 512];
    (mbr[450], mbr[454], mbr[510], mbr[511]) = (0xee, 1, 0x55, 0xaa);
    mbr[458..462].copy_from_slice(&(last as u32).to_le_bytes());
    put(0, &mbr);
    for (own, other, table) in [(1, last, 2), (last, 1, last - entry_sectors)] {
        let mut header = b"EFI PART\0\0\x01\0\x5c\0\0\0\0\0\0\0\0\0\0\0".to_vec();
        header.extend([own, other].map(u64::to_le_bytes).concat());
        header.extend(usable.iter().chain(&[9; 16]).chain(&table.to_le_bytes()));
        header.extend([128, 128, crc32(&entries)].map(u32::to_le_bytes).concat());
        let crc = crc32(&header);
        header[16..20].copy_from_slice(&crc.to_le_bytes());
        put(own, &header);
        put(table, &entries);
    }
}

fn crc32(bytes: &[u8]) -> u32 {
    let shift = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0xedb8_8320);
    !bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), shift))
}
