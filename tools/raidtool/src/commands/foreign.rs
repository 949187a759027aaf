// SPDX-License-Identifier: GPL-2.0
//! Members that have since been given to something else. Few formats overwrite both headers, and
//! md leaves them both.

use crate::system::block::Number;
use crate::system::signatures::{self, Signature};
use anyhow::Result;
use ecraid_engine::assemble::Found;
use ecraid_engine::host::PAGE_BYTES;
use std::ops::Range;
use std::path::Path;

/// What a former member has become.
pub struct Foreign {
    /// It in words.
    pub content: String,
    /// The signatures on the device itself that say so.
    pub signatures: Vec<Signature>,
}

/// What each of `members` has become, if anything.
pub fn find(members: &[(&Path, &Found)]) -> Result<Vec<Option<Foreign>>> {
    let paths: Vec<_> = members.iter().map(|(path, _)| *path).collect();
    let judged = members.iter().zip(signatures::list(&paths)?).map(|((path, found), mut all)| {
        let data = data_bytes(found);
        all.retain(|signature| !data.contains(&signature.offset) && !signature.is_void(path));
        let content = match all.first() {
            Some(signature) => Some(signature.describe()),
            None => md_disk_around(path)?.map(|disk| format!("a part of {disk}, an md member")),
        };
        Ok(content.map(|content| Foreign { content, signatures: all }))
    });
    judged.collect()
}

/// The same for one, in words.
pub fn content(path: &Path, found: &Found) -> Result<Option<String>> {
    Ok(find(&[(path, found)])?.pop().flatten().map(|foreign| foreign.content))
}

/// The disk of the partition at `path`, if md has taken it whole. That leaves the partitions there.
pub fn md_disk_around(path: &Path) -> Result<Option<String>> {
    let Some((disk, _)) = Number::at(path).and_then(Number::parent) else { return Ok(None) };
    let disk = disk.path();
    let found = signatures::list(&[disk.as_ref()])?.concat();
    Ok(found.iter().any(Signature::is_md).then_some(disk))
}

/// The log and the slots, where a signature is only the array's own data.
fn data_bytes(found: &Found) -> Range<u64> {
    let area_pages = u64::from(found.header.area_pages);
    let end_page = found.shape().map_or(0, |shape| shape.member_pages() - area_pages);
    area_pages * PAGE_BYTES as u64..end_page * PAGE_BYTES as u64
}
