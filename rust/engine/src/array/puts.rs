//! Lists of pages and their places on the members, merged into long requests.

use super::members::Access;
use super::Array;
use crate::bits::ones;
use crate::format::Role;
use crate::host::{DiskId, DiskMask, Host, IoKind, PageId};
use crate::list::{List, NoMemory};
use crate::sync::Task;

/// Consecutive rows of one role.
#[derive(Clone, Copy)]
struct Stretch {
    role: Role,
    row: u64,
    pages: u32,
}

/// Pages to read or write, by role and row.
#[derive(Default)]
pub struct Puts {
    stretches: List<Stretch>,
    pages: List<PageId>,
}

impl Puts {
    /// A list to which so much can be added without allocating.
    pub fn with_capacity(stretches: usize, pages: usize) -> Result<Self, NoMemory> {
        Ok(Self { stretches: List::with_capacity(stretches)?, pages: List::with_capacity(pages)? })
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

    /// Adds `pages` at `row` and the rows after it.
    #[inline]
    pub fn add(
        &mut self,
        role: Role,
        row: u64,
        pages: impl Iterator<Item = PageId>,
    ) -> Result<(), NoMemory> {
        let before = self.pages.len();
        for page in pages {
            self.pages.push(page)?;
        }
        let pages = (self.pages.len() - before) as u32;
        match self.stretches.last_mut() {
            Some(last) if last.role == role && last.row + u64::from(last.pages) == row => {
                last.pages += pages
            }
            _ => self.stretches.push(Stretch { role, row, pages })?,
        }
        Ok(())
    }

    /// Each stretch: its role, its first row and its pages.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (Role, u64, &[PageId])> + Clone {
        self.stretches.iter().scan(&*self.pages, |rest, stretch| {
            let (pages, later) = rest.split_at_checked(stretch.pages as usize)?;
            *rest = later;
            Some((stretch.role, stretch.row, pages))
        })
    }

    /// The page at `row` of `role`.
    pub fn find(&self, role: Role, row: u64) -> Option<PageId> {
        let mut stretches = self.iter().filter(|&(other, ..)| other == role);
        stretches.find_map(|(_, first, pages)| pages.get(row.checked_sub(first)? as usize).copied())
    }
}

impl<H: Host> Array<H> {
    /// Starts to read `pages` from `row` of `disk` on.
    pub(super) fn start_read(&self, task: Task<'_, H>, disk: DiskId, row: u64, pages: &[PageId]) {
        if self.overlay.is_empty() {
            task.start(disk, IoKind::Read, self.frame.data_page() + row, pages);
        } else {
            self.start_read_through_log(task, disk, row, pages);
        }
    }

    /// Writes `puts` in place on those of `disks` that hold their roles, and evicts any that fail.
    /// Tells whether none did.
    pub(super) async fn place(
        &self,
        task: Task<'_, H>,
        puts: &Puts,
        access: &Access,
        disks: DiskMask,
    ) -> bool {
        for (role, row, pages) in puts.iter() {
            for disk in ones(access.writers(role) & disks) {
                task.start(disk as DiskId, IoKind::Write, self.frame.data_page() + row, pages);
            }
        }
        let failures = task.failures().await;
        if failures != 0 {
            self.evict(failures, "failed a write");
        }
        failures == 0
    }
}
