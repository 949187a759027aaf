// SPDX-License-Identifier: GPL-2.0
//! How much of a device its contents take up.

use super::signatures;
use anyhow::{Context, Result};
use rustix::fs::{fadvise, Advice};
use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// Something on a device.
#[derive(Debug, PartialEq, Eq)]
pub struct Content {
    /// What it is.
    pub what: String,
    /// Where it ends, if that can be told.
    pub end_bytes: Option<u64>,
    /// How to make it smaller.
    pub remedy: &'static str,
}

/// What `path` holds. `unlocked_end_bytes` is where the mapping of an open LUKS volume ends.
pub fn contents(
    path: &Path,
    block_bytes: u64,
    unlocked_end_bytes: Option<u64>,
) -> Result<Vec<Content>> {
    let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
    // XFS and LVM write past the page cache, which may so hold an older size.
    fadvise(&file, 0, None, Advice::DontNeed)?;
    let mut head = [0; 8192];
    file.read_exact_at(&mut head, 0).with_context(|| format!("cannot read {}", path.display()))?;
    let tags = signatures::tags(path)?;
    let volume = tags.get("TYPE").map(|kind| match kind.as_str() {
        "crypto_LUKS" => Content {
            what: "a LUKS volume".into(),
            end_bytes: unlocked_end_bytes,
            remedy: "open it, shrink what it holds, and run cryptsetup resize",
        },
        "LVM2_member" => Content {
            what: "an LVM physical volume".into(),
            end_bytes: physical_volume_end(&head),
            remedy: "shrink it first with pvresize --setphysicalvolumesize",
        },
        _ => Content {
            what: format!("a filesystem ({kind})"),
            end_bytes: filesystem_end(kind, &head, &tags),
            remedy: "shrink it first, or erase it with wipefs",
        },
    });
    let is_member = tags.get("PTTYPE").is_some_and(|kind| signatures::is_own_mark(kind, path));
    let table = tags.get("PTTYPE").map(|kind| Content {
        what: match is_member {
            true => "a member of another ecraid array".into(),
            false => format!("a partition table ({kind})"),
        },
        end_bytes: partition_table_end(kind, &head, block_bytes),
        remedy: match kind.as_str() {
            _ if is_member => "replace it in that array, and erase it first",
            "gpt" => "shrink its partitions and set its last-lba lower with sfdisk first",
            _ => "shrink or delete its last partitions first",
        },
    });
    Ok(volume.into_iter().chain(table).collect())
}

fn filesystem_end(kind: &str, head: &[u8], tags: &BTreeMap<String, String>) -> Option<u64> {
    let tag = |name: &str| tags.get(name)?.parse::<u64>().ok();
    // Blkid gives sizes only from util-linux 2.39 on, and its FSSIZE leaves out the XFS log.
    match kind {
        "ext2" | "ext3" | "ext4" => ext_end(head.get(1024..)?),
        "xfs" => big_endian(head, 8, 8)?.checked_mul(big_endian(head, 4, 4)?),
        _ => {
            let blocks = tag("FSLASTBLOCK").zip(tag("FSBLOCKSIZE"));
            blocks.map(|(count, bytes)| count.saturating_mul(bytes)).max(tag("FSSIZE"))
        }
    }
}

fn ext_end(superblock: &[u8]) -> Option<u64> {
    const FEATURE_64BIT: u64 = 0x80;
    let field = |offset| little_endian(superblock, offset, 4);
    let high = if field(0x60)? & FEATURE_64BIT != 0 { field(0x150)? } else { 0 };
    let block_bytes = 2u64.checked_pow(field(0x18)?.try_into().ok()?)?.checked_mul(1024)?;
    ((high << 32) | field(0x4)?).checked_mul(block_bytes)
}

/// The label lies in one of the first four sectors, and points at a UUID and the size after it.
fn physical_volume_end(head: &[u8]) -> Option<u64> {
    let label = head.chunks(512).take(4).find(|sector| sector.starts_with(b"LABELONE"))?;
    little_endian(label, little_endian(label, 20, 4)? as usize + 32, 8).filter(|&bytes| bytes > 0)
}

fn partition_table_end(kind: &str, head: &[u8], block_bytes: u64) -> Option<u64> {
    let blocks = match kind {
        "dos" => {
            let end = |at: usize| {
                Some(little_endian(head, at + 8, 4)? + little_endian(head, at + 12, 4)?)
            };
            (446..510).step_by(16).filter_map(end).max()?
        }
        "gpt" => {
            // A table whose usable area passes the end of the disk is invalid as a whole. The
            // backup entries and header follow that area.
            let header = head.get(block_bytes as usize..)?.strip_prefix(b"EFI PART")?;
            let field = |offset: usize, bytes| little_endian(header, offset - 8, bytes);
            let entry_blocks = (field(80, 4)? * field(84, 4)?).div_ceil(block_bytes);
            field(48, 8)?.checked_add(entry_blocks + 2)?
        }
        _ => return None,
    };
    blocks.checked_mul(block_bytes)
}

fn little_endian(bytes: &[u8], offset: usize, length: usize) -> Option<u64> {
    let field = bytes.get(offset..)?.get(..length)?;
    Some(field.iter().rev().fold(0, |value, &byte| (value << 8) | u64::from(byte)))
}

fn big_endian(bytes: &[u8], offset: usize, length: usize) -> Option<u64> {
    Some(little_endian(bytes, offset, length)?.swap_bytes() >> (64 - 8 * length))
}
