// SPDX-License-Identifier: GPL-2.0
//! The bios that a task waits for, and how it stops waiting for those of a hung member.

use super::bounce;
use crate::c;
use crate::context::{breathe, ms_since, Reading};
use crate::disks::{Lease, Stopwatch};
use crate::lock::IrqLock;
use crate::pages::{Pages, Spare, PAGE_BYTES};
use crate::table::Table;
use core::ptr::{null_mut, NonNull};
use kernel::sync::atomic::{Acquire, Atomic, Full, Relaxed, Release};

/// Lies in front of each bio of a task.
#[repr(C, align(8))]
pub(super) struct Flight {
    pub(super) table: NonNull<Table>,
    pub(super) lease: Lease<'static>,
    pub(super) task: usize,
    /// What to add to the task's failures if the bio fails.
    pub(super) blame: u64,
    /// The read that it [bounces](Table::bounce) for, if any.
    pub(super) parent: *mut c::bio,
    pub(super) stopwatch: Stopwatch,
    pub(super) began: u32,
    pub(super) disk: u8,
    pub(super) is_read: bool,
    /// The account's lock covers this.
    pub(super) link: Link,
}

pub(super) struct Link {
    next: *mut Flight,
    /// What points here. Null once the task no longer waits.
    from: *mut *mut Flight,
    /// The vector and the byte in it up to which the memory has been supplanted.
    kept: (u16, u32),
}

impl Link {
    pub(super) const NONE: Self = Self { next: null_mut(), from: null_mut(), kept: (0, 0) };
}

impl Flight {
    /// Where that of `bio` lies.
    #[inline]
    pub(super) fn of(bio: *mut c::bio) -> *mut Self {
        bio.cast::<Self>().wrapping_sub(1)
    }
}

/// What is left to do after a step toward giving up a flight.
enum Stranded {
    Nothing,
    Wake,
    /// Fail this read.
    Release(*mut c::bio),
}

/// # Invariants
///
/// `first` starts a list of `pending` flights whose bios have not been freed.
#[repr(align(64))]
pub(super) struct Account {
    first: IrqLock<*mut Flight>,
    pending: Atomic<u32>,
    failed: Atomic<u64>,
    pub(super) priority: u16,
}

impl Account {
    /// # Safety
    ///
    /// [`Self::init`] is called before any other use, and the account does not move after that.
    pub(super) unsafe fn new(priority: u16) -> Self {
        // SAFETY: The caller vouches for that.
        let first = unsafe { IrqLock::new(null_mut()) };
        Self { first, pending: Atomic::new(0), failed: Atomic::new(0), priority }
    }

    pub(super) fn init(&mut self) {
        self.first.init();
    }

    #[cold]
    pub(super) fn blame(&self, disks: u64) {
        let mut old = self.failed.load(Relaxed);
        while let Err(now) = self.failed.cmpxchg(old, old | disks, Full) {
            old = now;
        }
    }

    #[inline]
    pub(super) fn is_idle(&self) -> bool {
        self.pending.load(Acquire) == 0
    }

    #[inline]
    pub(super) fn take_failures(&self) -> u64 {
        match self.failed.load(Relaxed) {
            0 => 0,
            _ => self.failed.xchg(0, Full),
        }
    }

    /// # Safety
    ///
    /// `flight` is on no list, and its bio is complete and will be submitted with [`end_io`].
    #[inline]
    pub(super) unsafe fn enter(&self, flight: *mut Flight) {
        // SAFETY: The flights are valid, and the lock covers their links.
        self.first.with(|first| unsafe {
            let first: *mut *mut Flight = first;
            let next = first.replace(flight);
            ((*flight).link.next, (*flight).link.from) = (next, first);
            if !next.is_null() {
                (*next).link.from = &raw mut (*flight).link.next;
            }
            self.pending.store(self.pending.load(Relaxed) + 1, Relaxed);
        });
    }

    /// Tells whether it was the last.
    ///
    /// # Safety
    ///
    /// The lock is held, and `flight` is on the list that starts at `first`.
    #[inline]
    unsafe fn leave(&self, first: &mut *mut Flight, flight: *mut Flight) -> bool {
        // SAFETY: The flights are valid, and the lock covers their links.
        unsafe {
            let Link { next, from, .. } = (&raw mut (*flight).link).replace(Link::NONE);
            if *first == flight {
                *first = next;
            } else {
                *from = next;
            }
            if !next.is_null() {
                (*next).link.from = from;
            }
        }
        let left = self.pending.load(Relaxed) - 1;
        self.pending.store(left, Release);
        left == 0
    }

    /// The tick at which the oldest flight on `disk` began.
    fn oldest(&self, disk: u8) -> Option<u32> {
        // SAFETY: The lock is held.
        self.first.with(|first| unsafe { on_disk(*first, disk).last().map(|it| (*it).began) })
    }

    /// Takes one step toward having no flight on `disk`, and may use up `spare`. `None` if none is
    /// left.
    fn strand(&self, disk: u8, pages: &Pages, spare: &mut Option<Spare>) -> Option<Stranded> {
        // SAFETY: The lock is held, so the bio has not been freed and its task still waits. Nothing
        // below changes the vectors of a bio, which are whole pages of the arena or their starts.
        self.first.with(|first| unsafe {
            let flight = on_disk(*first, disk).next()?;
            if !(*flight).parent.is_null() {
                self.leave(first, flight);
                return Some(Stranded::Release((*flight).parent));
            }
            // At once, since it may yet succeed, with some of its pages left behind.
            self.blame((*flight).blame);
            let (bio, (index, offset)) = (flight.add(1).cast::<c::bio>(), (*flight).link.kept);
            if index >= (*bio).bi_vcnt {
                let was_last = self.leave(first, flight);
                return Some(if was_last { Stranded::Wake } else { Stranded::Nothing });
            }
            let vector = (*bio).bi_io_vec.add(index.into()).read();
            let start = c::ecraid_page_address(vector.bv_page).cast::<u8>();
            *spare = pages.supplant(start.add(offset as usize), spare.take()?);
            let next = offset + PAGE_BYTES as u32;
            let is_done = next >= vector.bv_offset + vector.bv_len;
            (*flight).link.kept = if is_done { (index + 1, 0) } else { (index, next) };
            Some(Stranded::Nothing)
        })
    }
}

/// The flights on `disk`, the newest first.
///
/// # Safety
///
/// The list's lock is held throughout.
unsafe fn on_disk(first: *mut Flight, disk: u8) -> impl Iterator<Item = *mut Flight> {
    // SAFETY: The flights on a list are valid.
    let next = |flight: &NonNull<Flight>| NonNull::new(unsafe { (*flight.as_ptr()).link.next });
    let all = core::iter::successors(NonNull::new(first), next).map(NonNull::as_ptr);
    // SAFETY: As above.
    all.filter(move |&flight| unsafe { (*flight).disk } == disk)
}

impl Table {
    /// How long the oldest bio that a task has on `disk` has been under way.
    pub(crate) fn tasks_waited_ms(&self, disk: u8) -> u64 {
        let busy = self.bios.accounts.iter().filter(|account| !account.is_idle());
        busy.filter_map(|account| account.oldest(disk)).map(ms_since).max().unwrap_or(0)
    }

    /// Fails all I/O on `disk` until it is [reclaimed](crate::disks::Disks::reclaim), and what tasks
    /// have under way there. Those bios keep their memory, and the arena gets copies. If there is no
    /// memory for that, some tasks go on waiting until the next call.
    pub fn abandon(&self, disk: u8) {
        if !self.disks.abandon(disk) {
            return;
        }
        let mut spare = None;
        for (task, account) in self.bios.accounts.iter().enumerate() {
            while !account.is_idle() {
                spare = spare.or_else(Spare::new);
                match account.strand(disk, &self.pages, &mut spare) {
                    Some(Stranded::Nothing) => breathe(),
                    Some(Stranded::Wake) => self.tasks.wake(task),
                    // SAFETY: Whoever takes a flight off its list has its hold on the read.
                    Some(Stranded::Release(read)) => unsafe {
                        bounce::release(read, c::ECRAID_STS_IOERR)
                    },
                    None => break,
                }
            }
        }
    }
}

/// # Safety
///
/// `bio` has ended, and its flight has [entered](Account::enter) its task's account.
pub(super) unsafe extern "C" fn end_io(bio: *mut c::bio) {
    // Keeps the table from being freed between the end of the lease and the wake.
    let reading = Reading::begin();
    let flight = Flight::of(bio);
    // SAFETY: The bio is ours again, and so is its flight once that is on no list. The table waits
    // for its leases.
    unsafe {
        let (table, task) = ((*flight).table.as_ref(), (*flight).task);
        let Some(account) = table.bios.accounts.get(task) else { return };
        let status = (*bio).bi_status;
        let was_last = account.first.with(|first| {
            (!(*flight).link.from.is_null()).then(|| {
                if status != 0 {
                    account.blame((*flight).blame);
                }
                account.leave(first, flight)
            })
        });
        let Flight { lease, is_read, stopwatch, parent, .. } = flight.read();
        if !parent.is_null() {
            bounce::empty(bio, (was_last.is_some() && status == 0).then_some(parent));
        }
        c::bio_put(bio);
        lease.end(is_read, stopwatch);
        if was_last == Some(true) {
            table.tasks.wake(task);
        }
        drop(reading);
        if !parent.is_null() && was_last.is_some() {
            bounce::release(parent, status);
        }
    }
}
