// SPDX-License-Identifier: GPL-2.0
//! What the log adds to the members' data after a crash. A start replays it; a read-only array
//! keeps it, and reads through it.

use super::bench::Bench;
use super::Array;
use crate::bits::bit;
use crate::host::{DiskId, DiskMask, Host, IoKind, PageId};
use crate::list::{self, List};
use crate::sync::Task;

/// Where the content of a logged page is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// In this page of the log.
    Log(u32),
    /// It is zeroes.
    Zeroes,
    /// Its record is damaged, but it has reached its place.
    InPlace,
    /// Its record is damaged.
    Nowhere,
}

/// A page of a member that a batch overwrites.
#[derive(Clone, Copy)]
pub struct Logged {
    pub disk: DiskId,
    pub row: u64,
    pub batch: u64,
    pub source: Source,
}

impl Logged {
    /// Neighbouring rows sort together, yet any short stretch of the order spans the members.
    fn key(disk: DiskId, row: u64) -> (u64, DiskId, u64) {
        (row / 16, disk, row)
    }
}

/// One plane of a stripe: its side, its number and the plane.
pub type Plane = (u8, u32, u32);

#[derive(Default)]
pub struct Overlay {
    /// The newest logged content of each page that has any.
    pages: List<Logged>,
    /// The roles whose members lack the last batch, and the planes that it writes, rising. There
    /// those members are decoded instead of read.
    lacking_roles: u64,
    lacking_planes: List<Plane>,
}

impl Overlay {
    /// The last content that batches before `end` give each page of `disks`.
    pub fn new(mut pages: List<Logged>, end: u64, disks: DiskMask) -> Self {
        pages.retain(|page| {
            page.batch < end && page.source != Source::Nowhere && disks & bit(page.disk) != 0
        });
        list::sort_by_key(&mut pages, |page| {
            (Logged::key(page.disk, page.row), core::cmp::Reverse(page.batch))
        });
        let mut before = None;
        pages.retain(|page| before.replace((page.disk, page.row)) != Some((page.disk, page.row)));
        Self { pages, ..Self::default() }
    }

    pub fn lacking(self, lacking_roles: u64, lacking_planes: List<Plane>) -> Self {
        Self { lacking_roles, lacking_planes, ..self }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.pages.is_empty() && self.lacking_roles == 0
    }

    pub fn pages(&self) -> &[Logged] {
        &self.pages
    }

    pub fn lacking_planes(&self) -> &[Plane] {
        &self.lacking_planes
    }

    /// The columns of the selected planes that must be decoded.
    #[cold]
    pub fn lacking_columns(&self, bench: &Bench) -> u64 {
        let (side, stripe, planes) =
            (bench.side.layout.side(), bench.site.stripe, &bench.slots.planes);
        let after =
            self.lacking_planes.partition_point(|&plane| plane < (side, stripe, planes.start));
        match self.lacking_planes.get(after) {
            Some(&plane) if plane < (side, stripe, planes.end) => {
                bench.site.columns(self.lacking_roles)
            }
            _ => 0,
        }
    }

    fn find(&self, disk: DiskId, row: u64) -> Option<Source> {
        let key = Logged::key(disk, row);
        let at = self.pages.binary_search_by_key(&key, |page| Logged::key(page.disk, page.row));
        Some(self.pages.get(at.ok()?)?.source)
    }
}

impl<H: Host> Array<H> {
    /// The member page of the log's page `log_page`.
    pub(super) fn log_page(&self, log_page: u32) -> u64 {
        u64::from(self.frame.area_pages) + u64::from(log_page)
    }

    #[cold]
    pub(super) fn start_read_through_log(
        &self,
        task: Task<'_, H>,
        disk: DiskId,
        row: u64,
        pages: &[PageId],
    ) {
        for (row, page) in (row..).zip(pages) {
            let at = match self.overlay.find(disk, row) {
                Some(Source::Log(log_page)) => self.log_page(log_page),
                Some(Source::Zeroes) => {
                    self.host.xor(&[*page, 0]);
                    continue;
                }
                _ => self.frame.data_page() + row,
            };
            task.start(disk, IoKind::Read, at, core::slice::from_ref(page));
        }
    }
}
