// SPDX-License-Identifier: GPL-2.0
//! A device or an image file.

use crate::system::block::Number;
use anyhow::{ensure, Context, Result};
use ecraid_engine::format::{End, Header};
use ecraid_engine::host::{DiskInfo, PAGE_BYTES, PAGE_SECTORS, SECTOR_BYTES};
use ecraid_engine::text::Text;
use rustix::fs::{ioctl_blkpbszget, ioctl_blksszget, OFlags};
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// An open device or image file.
pub struct Disk {
    file: File,
    pub path: PathBuf,
    pub info: DiskInfo,
    patches: Vec<Patch>,
}

/// Whole pages that are meant for a disk.
#[derive(Clone)]
pub struct Patch {
    pub page: u64,
    pub bytes: Arc<[u8]>,
}

impl Disk {
    /// Opens `path` so that it cannot be written.
    pub fn read_only(path: &Path) -> Result<Self> {
        Self::open(path, false).with_context(|| format!("cannot read {}", path.display()))
    }

    /// Opens `path` for reading and writing.
    pub fn writable(path: &Path) -> Result<Self> {
        Self::open(path, true).with_context(|| format!("cannot write to {}", path.display()))
    }

    fn open(path: &Path, write: bool) -> Result<Self> {
        let kind = fs::metadata(path)?.file_type();
        let is_device = kind.is_block_device();
        ensure!(is_device || kind.is_file(), "it is neither a block device nor an image file");
        ensure!(!Number::at(path).is_some_and(Number::is_suspended), "it is suspended");
        // The module writes past the page cache, which may so hold old metadata.
        let flags = if is_device { OFlags::DIRECT.bits() as i32 } else { 0 };
        let mut file = File::options().read(true).write(write).custom_flags(flags).open(path)?;
        let (logical_block_bytes, physical_block_bytes) = match is_device {
            true => (ioctl_blksszget(&file)?, ioctl_blkpbszget(&file)?),
            false => (SECTOR_BYTES as u32, SECTOR_BYTES as u32),
        };
        let info = DiskInfo {
            name: short_name(path),
            sectors: file.seek(SeekFrom::End(0))? / SECTOR_BYTES as u64,
            logical_block_bytes,
            physical_block_bytes,
            rotational: false,
        };
        Ok(Self { file, path: path.into(), info, patches: Vec::new() })
    }

    /// Erases the ecraid headers at both ends.
    pub fn erase_headers(&self) -> Result<()> {
        let mut buffer = Vec::new();
        let zeroes = aligned(&mut buffer, PAGE_BYTES);
        let pages = End::BOTH.map(|end| end.header_page(self.info.sectors / PAGE_SECTORS));
        let written = pages.iter().try_for_each(|page| self.write(page * PAGE_SECTORS, zeroes));
        written
            .and_then(|()| self.flush())
            .with_context(|| format!("cannot erase the metadata of {}", self.path.display()))
    }

    /// Zeroes `pages` durably.
    pub fn zero(&self, pages: Range<u64>) -> Result<()> {
        const STEP_PAGES: u64 = 1024;
        let mut buffer = Vec::new();
        let written = pages.clone().step_by(STEP_PAGES as usize).try_for_each(|page| {
            let bytes = STEP_PAGES.min(pages.end - page) as usize * PAGE_BYTES;
            self.write(page * PAGE_SECTORS, aligned(&mut buffer, bytes))
        });
        let flushed = written.and_then(|()| self.flush());
        flushed.with_context(|| format!("cannot write to {}", self.path.display()))
    }

    /// The contents of `page`.
    pub fn read_page(&self, page: u64) -> Result<[u8; PAGE_BYTES]> {
        let mut buffer = Vec::new();
        let bytes = aligned(&mut buffer, PAGE_BYTES);
        let read = self.read(page * PAGE_SECTORS, bytes);
        read.with_context(|| format!("cannot read {}", self.path.display()))?;
        Ok((*bytes).try_into()?)
    }

    /// The sector that a member has its front header in.
    pub fn front_sector(&self) -> Result<[u8; SECTOR_BYTES]> {
        Ok(self.read_page(0)?[..SECTOR_BYTES].try_into()?)
    }

    /// Whether it was a member until `wipefs` erased its mark.
    pub fn is_wiped(&self) -> bool {
        self.front_sector().is_ok_and(|sector| Header::is_wiped(&sector))
    }

    /// Writes `page` durably.
    pub fn write_page(&self, page: u64, contents: &[u8; PAGE_BYTES]) -> Result<()> {
        let mut buffer = Vec::new();
        let bytes = aligned(&mut buffer, PAGE_BYTES);
        bytes.copy_from_slice(contents);
        let written = self.write(page * PAGE_SECTORS, bytes).and_then(|()| self.flush());
        written.with_context(|| format!("cannot write to {}", self.path.display()))
    }

    /// The disk as it would read with `patches` applied.
    pub fn seen_through(self, patches: Vec<Patch>) -> Self {
        Self { patches, ..self }
    }

    /// Writes `patch` durably.
    pub fn apply(&self, patch: &Patch) -> Result<()> {
        let mut buffer = Vec::new();
        let bytes = aligned(&mut buffer, patch.bytes.len());
        bytes.copy_from_slice(&patch.bytes);
        let written = self.write(patch.page * PAGE_SECTORS, bytes).and_then(|()| self.flush());
        written.with_context(|| format!("cannot write to {}", self.path.display()))
    }

    /// The contents of `count` pages from `first` on.
    pub fn read_pages(&self, first: u64, count: u64) -> io::Result<Vec<u8>> {
        let mut buffer = Vec::new();
        let bytes = aligned(&mut buffer, count as usize * PAGE_BYTES);
        self.read(first.saturating_mul(PAGE_SECTORS), bytes)?;
        Ok(bytes.to_vec())
    }

    pub(super) fn read(&self, sector: u64, bytes: &mut [u8]) -> io::Result<()> {
        let start = sector.saturating_mul(SECTOR_BYTES as u64);
        self.file.read_exact_at(bytes, start)?;
        for patch in &self.patches {
            let its_start = patch.page * PAGE_BYTES as u64;
            let from = patch.bytes.get(start.saturating_sub(its_start) as usize..);
            let to = bytes.get_mut(its_start.saturating_sub(start) as usize..);
            let pairs = to.unwrap_or_default().iter_mut().zip(from.unwrap_or_default());
            pairs.for_each(|(to, from)| *to = *from);
        }
        Ok(())
    }

    pub(super) fn write(&self, sector: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, sector.saturating_mul(SECTOR_BYTES as u64))
    }

    pub(super) fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

/// `bytes` of `buffer` that start at a page boundary, as direct I/O needs.
pub(super) fn aligned(buffer: &mut Vec<u8>, bytes: usize) -> &mut [u8] {
    buffer.resize(buffer.len().max(bytes + PAGE_BYTES), 0);
    let start = buffer.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
    &mut buffer[start..][..bytes]
}

/// Long paths differ at their ends, which the engine would cut off.
fn short_name(path: &Path) -> Text<64> {
    let whole = path.to_string_lossy();
    let tail = (whole.len().saturating_sub(61)..).find_map(|start| whole.get(start..));
    match tail {
        Some(tail) if whole.len() > 64 => Text::of(format_args!("...{tail}")),
        _ => Text::of(whole),
    }
}
