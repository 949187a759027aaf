// SPDX-License-Identifier: GPL-2.0
//! Owns the [`Overlay`]: what the journal adds to the members' data after a crash. A start replays
//! it; a read-only array keeps it, and reads through it.

use super::State;
use crate::host::{DiskId, Host, IoKind, PageId};
use crate::ids::{DiskSet, RoleSet, Set};
use crate::list::{self, List};
use crate::sync::Task;
use core::ops::Range;

/// Where the content of a journaled page is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// In this page of the journal.
    Journal(u32),
    /// It is zeroes.
    Zeroes,
    /// Its record is damaged, but it has reached its place.
    InPlace,
    /// Its record is damaged.
    Nowhere,
}

/// A page of a member that a batch overwrites.
#[derive(Clone, Copy)]
pub struct JournaledPage {
    pub disk: DiskId,
    pub member_page: u64,
    pub batch: u64,
    pub source: Source,
}

impl JournaledPage {
    /// Neighbouring pages sort together, yet any short stretch of the order spans the members.
    fn key(disk: DiskId, member_page: u64) -> (u64, DiskId, u64) {
        (member_page / 16, disk, member_page)
    }
}

/// One plane of a stripe: its side, its number and the plane.
pub type Plane = (u8, u32, u32);

#[derive(Default)]
pub struct Overlay {
    /// The newest journaled content of each page that has any.
    pages: List<JournaledPage>,
    /// The roles whose members lack the last batch, and the planes that it writes, rising. There
    /// those members are decoded instead of read.
    lacking_roles: RoleSet,
    lacking_planes: List<Plane>,
}

impl Overlay {
    /// The last content that batches before `end` give each page of `disks`.
    pub fn new(mut pages: List<JournaledPage>, end: u64, disks: DiskSet) -> Self {
        pages.retain(|page| {
            page.batch < end && page.source != Source::Nowhere && disks.has(page.disk)
        });
        list::sort_by_key(&mut pages, |page| {
            (JournaledPage::key(page.disk, page.member_page), core::cmp::Reverse(page.batch))
        });
        let mut before = None;
        pages.retain(|page| {
            before.replace((page.disk, page.member_page)) != Some((page.disk, page.member_page))
        });
        Self { pages, ..Self::default() }
    }

    pub fn lacking(self, lacking_roles: RoleSet, lacking_planes: List<Plane>) -> Self {
        Self { lacking_roles, lacking_planes, ..self }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.pages.is_empty() && self.lacking_roles.is_empty()
    }

    pub fn pages(&self) -> &[JournaledPage] {
        &self.pages
    }

    pub fn lacking_planes(&self) -> &[Plane] {
        &self.lacking_planes
    }

    /// The roles that must be decoded in `planes` of `stripe` on `side`.
    #[cold]
    pub fn lacking_roles(&self, side: u8, stripe: u32, planes: &Range<u32>) -> RoleSet {
        let after =
            self.lacking_planes.partition_point(|&plane| plane < (side, stripe, planes.start));
        match self.lacking_planes.get(after) {
            Some(&plane) if plane < (side, stripe, planes.end) => self.lacking_roles,
            _ => Set::EMPTY,
        }
    }

    pub fn has(&self, disk: DiskId, member_page: u64) -> bool {
        self.find(disk, member_page).is_some()
    }

    fn find(&self, disk: DiskId, member_page: u64) -> Option<Source> {
        let key = JournaledPage::key(disk, member_page);
        let at = self
            .pages
            .binary_search_by_key(&key, |page| JournaledPage::key(page.disk, page.member_page));
        Some(self.pages.get(at.ok()?)?.source)
    }
}

impl<H: Host> State<H> {
    /// Where on a device the journal has its page `journal_page`.
    pub fn journal_page(&self, journal_page: u32) -> u64 {
        u64::from(self.frame.area_pages) + u64::from(journal_page)
    }

    #[cold]
    pub fn start_read_through_journal(
        &self,
        task: Task<'_, H>,
        disk: DiskId,
        member_page: u64,
        pages: &[PageId],
    ) {
        for (member_page, page) in (member_page..).zip(pages) {
            let at = match self.overlay.find(disk, member_page) {
                Some(Source::Journal(journal_page)) => self.journal_page(journal_page),
                Some(Source::Zeroes) => {
                    self.host.xor(&[*page, 0]);
                    continue;
                }
                _ => self.frame.data_page() + member_page,
            };
            task.start(disk, IoKind::Read, at, core::slice::from_ref(page));
        }
    }
}
