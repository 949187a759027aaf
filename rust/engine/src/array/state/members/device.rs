// SPDX-License-Identifier: GPL-2.0
//! Owns [`Device`]: what is known of a member's device only while the array runs.

use super::Members;
use crate::assemble::Seated;
use crate::format::End;
use crate::host::{DiskId, Host, PAGE_BYTES, PAGE_SECTORS};
use crate::ids::DiskSet;

/// A member of a healthy array is evicted when this many stripes have failed to read on it.
const READ_ERROR_LIMIT: u32 = 100;
/// The count toward that limit halves this often.
const READ_ERROR_HALF_LIFE_MS: u64 = 600_000;

/// The device in a seat.
#[derive(Clone, Copy)]
pub struct Device {
    pub disk: DiskId,
    /// Its size when it was last looked at, which places its back area.
    pub pages: u64,
    /// The size that it had when its back area was last written.
    pub back_pages: u64,
    /// The smallest write that costs it no read.
    pub write_bytes: usize,
    pub older_end: End,
    /// Whether it was already outdated when the array started.
    pub stale: bool,
    pub read_errors: u32,
    /// Pages that it has given with the wrong checksum.
    pub checksum_errors: u32,
    /// Stripes in which it was wrong and has been put right.
    pub corrected: u32,
    /// Its size when a commit of this run reached both its ends, unless one has been lost since.
    pub(super) committed_pages: Option<u64>,
    recent_errors: u32,
    halved_ms: u64,
}

impl Device {
    pub fn new(host: &impl Host, seated: Seated, block_bytes: u32) -> Self {
        let info = host.disk(seated.disk);
        let (pages, small_writes) =
            (info.sectors / PAGE_SECTORS, info.physical_block_bytes.max(block_bytes) <= 512);
        Self {
            disk: seated.disk,
            pages,
            back_pages: seated.back_pages.unwrap_or(pages),
            write_bytes: if small_writes { 512 } else { PAGE_BYTES },
            older_end: seated.older_end,
            stale: false,
            read_errors: 0,
            checksum_errors: 0,
            corrected: 0,
            committed_pages: None,
            recent_errors: 0,
            halved_ms: host.now_ms(),
        }
    }

    /// Whether both ends should hold what this run last committed.
    pub fn has_both_ends(&self) -> bool {
        self.committed_pages == Some(self.pages)
    }

    pub fn with_older_end(self, older_end: End) -> Self {
        Self { older_end, ..self }
    }

    /// Tells whether read errors have become a pattern.
    pub(super) fn count_read_error(&mut self, now_ms: u64) -> bool {
        let halvings = now_ms.saturating_sub(self.halved_ms) / READ_ERROR_HALF_LIFE_MS;
        self.halved_ms += halvings * READ_ERROR_HALF_LIFE_MS;
        self.recent_errors = (self.recent_errors >> halvings.min(31)).saturating_add(1);
        self.read_errors = self.read_errors.saturating_add(1);
        self.recent_errors >= READ_ERROR_LIMIT
    }
}

impl Members {
    pub(super) fn device_mut(&mut self, disk: DiskId) -> Option<&mut Device> {
        self.devices.iter_mut().flatten().find(|device| device.disk == disk)
    }

    /// Notes that the older end of each of `disks` has been written.
    pub fn swap_ends(&mut self, disks: DiskSet) {
        let written = self.devices.iter_mut().flatten().filter(|device| disks.has(device.disk));
        written.for_each(|device| device.older_end = device.older_end.other());
    }

    /// Moves the back area of `disk`, which now has `pages`, to its end.
    pub fn follow_growth(&mut self, disk: DiskId, pages: u64) -> Option<Device> {
        let device = self.device_mut(disk)?;
        if device.pages != pages {
            (device.pages, device.older_end) = (pages, End::Back);
        }
        Some(*device)
    }
}
