// SPDX-License-Identifier: GPL-2.0
//! Owns [`IoList`], the pages of an operation by their places on the members, and starts that I/O.

use super::members::access::Access;
use super::State;
use crate::format::End;
use crate::host::{DiskId, Host, IoKind, PageId};
use crate::ids::{DiskSet, Role};
use crate::list::{List, NoMemory};
use crate::sync::Task;

/// Consecutive member pages of one role.
#[derive(Clone, Copy)]
struct Stretch {
    role: Role,
    first_page: u64,
    pages: u32,
}

/// Pages to read or write, merged into long requests.
#[derive(Default)]
pub struct IoList {
    stretches: List<Stretch>,
    pages: List<PageId>,
    /// Those of `pages`, while they are noted.
    checksums: List<u32>,
    /// Whether a cell was added that has no place, no memory or no room here.
    is_broken: bool,
}

impl IoList {
    /// A list to which so much can be added without allocating.
    pub fn with_capacity(stretches: usize, pages: usize) -> core::result::Result<Self, NoMemory> {
        let checksums = List::with_capacity(pages)?;
        let (stretches, pages) = (List::with_capacity(stretches)?, List::with_capacity(pages)?);
        Ok(Self { stretches, pages, checksums, is_broken: false })
    }

    pub fn clear(&mut self) {
        self.stretches.truncate(0);
        self.pages.truncate(0);
    }

    pub fn is_empty(&self) -> bool {
        self.pages.is_empty()
    }

    pub fn page_count(&self) -> usize {
        self.pages.len()
    }

    /// Adds `pages` from `first_page` of `role` on, allocating if need be.
    #[inline]
    pub fn push(
        &mut self,
        role: Role,
        first_page: u64,
        pages: impl Iterator<Item = PageId>,
    ) -> core::result::Result<(), NoMemory> {
        let before = self.pages.len();
        for page in pages {
            self.pages.push(page)?;
        }
        let pages = (self.pages.len() - before) as u32;
        self.is_broken |= pages == 0 || role == Role::NONE;
        match self.stretches.last_mut() {
            Some(last)
                if last.role == role && last.first_page + u64::from(last.pages) == first_page =>
            {
                last.pages += pages
            }
            _ => self.stretches.push(Stretch { role, first_page, pages })?,
        }
        Ok(())
    }

    /// The same, for a list that was made with room for them.
    #[inline]
    pub fn add(&mut self, role: Role, first_page: u64, pages: impl Iterator<Item = PageId>) {
        self.is_broken |= self.push(role, first_page, pages).is_err();
    }

    /// To be called before any of it is acted on.
    #[inline]
    pub fn check(&self, host: &impl Host) {
        invariant!(host, !self.is_broken, "every cell of an operation has a place and memory");
    }

    /// Each stretch: its role, its first member page and its memory.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (Role, u64, &[PageId])> + Clone {
        self.stretches.iter().scan(&*self.pages, |rest, stretch| {
            let (pages, later) = rest.split_at_checked(stretch.pages as usize)?;
            *rest = later;
            Some((stretch.role, stretch.first_page, pages))
        })
    }

    /// Keeps the `checksum` of each page, as far as there is room. Neither the list nor its pages may
    /// change until [`Self::forget_checksums`].
    #[inline]
    pub fn note_checksums(&mut self, checksum: impl Fn(PageId) -> u32) {
        self.forget_checksums();
        let mut pages = self.pages.iter();
        pages.all(|&page| self.checksums.push_within_capacity(checksum(page)).is_ok());
    }

    pub fn forget_checksums(&mut self) {
        self.checksums.truncate(0);
    }

    /// Those that are noted, from the first page on.
    #[inline]
    pub fn checksums(&self) -> &[u32] {
        &self.checksums
    }

    /// The memory of `member_page` of `role`.
    pub fn find(&self, role: Role, member_page: u64) -> Option<PageId> {
        let mut stretches = self.iter().filter(|&(other, ..)| other == role);
        stretches.find_map(|(_, first, pages)| {
            pages.get(member_page.checked_sub(first)? as usize).copied()
        })
    }
}

impl<H: Host> State<H> {
    /// Starts to read `pages` from `member_page` of `disk` on.
    pub fn start_read(&self, task: Task<'_, H>, disk: DiskId, member_page: u64, pages: &[PageId]) {
        if self.overlay.is_empty() {
            task.start(disk, IoKind::Read, self.frame.data_page() + member_page, pages);
        } else {
            self.start_read_through_journal(task, disk, member_page, pages);
        }
    }

    /// Writes `io_list` in place on those of `disks` that hold its roles, and evicts any that fail.
    /// Tells whether none did. Only `write_in_place` calls this, which sets the sums.
    pub async fn write_members(
        &self,
        task: Task<'_, H>,
        io_list: &IoList,
        access: &Access,
        disks: DiskSet,
    ) -> bool {
        io_list.check(&self.host);
        let mut zeroing = DiskSet::EMPTY;
        for (role, member_page, pages) in io_list.iter() {
            invariant!(&self.host, access.roles.has(role), "a write is to a role of the array");
            for disk in (access.writers(role) & disks).iter() {
                if task.start_sparse_write(disk, self.frame.data_page() + member_page, pages) {
                    zeroing |= DiskSet::of(disk);
                }
            }
        }
        let mut failures = task.wait_io().await;
        if (failures & zeroing).any() {
            // Some devices offer to zero, and refuse when they are asked.
            self.start_plain_writes(task, io_list, access, failures & zeroing);
            failures = failures & !zeroing | task.wait_io().await;
        }
        if failures.any() {
            self.evict(failures, "failed a write");
        }
        failures.is_empty()
    }

    #[cold]
    fn start_plain_writes(
        &self,
        task: Task<'_, H>,
        io_list: &IoList,
        access: &Access,
        disks: DiskSet,
    ) {
        for (role, member_page, pages) in io_list.iter() {
            for disk in (access.writers(role) & disks).iter() {
                task.start(disk, IoKind::Write, self.frame.data_page() + member_page, pages);
            }
        }
    }

    /// Whether `disk` answers any read, which tells a member that is gone from one with bad sectors.
    pub async fn probe_alive(&self, task: Task<'_, H>, disk: DiskId) -> bool {
        let Some(device) = self.device(disk) else { return false };
        // A cut may leave a header unreadable, so the spare ones are tried too.
        let (pages, area_pages) = (device.pages, self.frame.area_pages);
        let spares = End::BOTH.map(|end| end.spare_header_page(pages, area_pages));
        for at in End::BOTH.map(|end| end.header_page(pages)).into_iter().chain(spares) {
            if task.read(disk, at, task.scratch()).await {
                return true;
            }
        }
        false
    }
}
