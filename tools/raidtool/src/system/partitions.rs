// SPDX-License-Identifier: GPL-2.0
//! Whether a partition table that util-linux has found lists any partition.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

const MAX_ENTRIES_BYTES: u64 = 1 << 20;

pub fn dos_is_empty(path: &Path) -> Option<bool> {
    Some(is_zero(&read(path, 446, 64)?))
}

/// Of the table whose header, the first or the backup, lies at `offset`.
pub fn gpt_is_empty(path: &Path, offset: u64) -> Option<bool> {
    let header = read(path, offset, 92)?;
    let long = |at: usize| Some(u64::from_le_bytes(*header[at..].first_chunk()?));
    let short = |at: usize| Some(u64::from(u32::from_le_bytes(*header[at..].first_chunk()?)));
    let block_bytes = offset.checked_div(long(24)?)?;
    let bytes = Some(short(80)? * short(84)?).filter(|&bytes| bytes <= MAX_ENTRIES_BYTES)?;
    Some(is_zero(&read(path, long(72)?.checked_mul(block_bytes)?, bytes as usize)?))
}

fn read(path: &Path, offset: u64, length: usize) -> Option<Vec<u8>> {
    let mut bytes = vec![0; length];
    File::open(path).ok()?.read_exact_at(&mut bytes, offset).ok()?;
    Some(bytes)
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}
