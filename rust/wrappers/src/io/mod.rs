// SPDX-License-Identifier: GPL-2.0
//! I/O between the arena and the members, counted for the task that asks for it.

mod backlog;
mod bounce;
mod flight;

pub(crate) use bounce::release;

use crate::c;
use crate::context::{sleep_until, ticks};
use crate::disks::{Lease, Purpose, Stopwatch, MAX_DISKS};
use crate::pages::{OutOfRange, Span};
use crate::table::Table;
use crate::tasks::Plan;
use backlog::Backlog;
use core::ptr::{null_mut, NonNull};
use flight::{end_io, Account, Flight, Link};
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::Opaque;

/// The bytes in front of each bio that are its sender's.
pub(crate) const FRONT_BYTES: usize = size_of::<Flight>();
/// Bios kept for when memory runs out. One would do, since each is submitted before the next is
/// taken and is freed as it ends.
const RESERVED_BIOS: u32 = 32;
/// The longest discard in one bio, whose length in bytes must fit 32 bits.
const DISCARD_SECTORS: u32 = 1 << 22;

/// What to do on a member.
#[derive(Clone, Copy)]
pub enum Operation<'a> {
    /// Reads into the pages.
    Read(Span<'a>),
    /// Writes the pages.
    Write(Span<'a>),
    /// Writes the pages with FUA.
    WriteDurable(Span<'a>),
    /// Empties the write cache.
    Flush,
    /// Discards this many sectors, if the member can. Never counts as failed.
    Discard(u32),
    /// Zeroes this many sectors. Fails unless the member [can](Table::can_zero).
    Zero(u32),
}

/// A table's bios. They have all ended when it is dropped.
pub(crate) struct Bios {
    // Neither vector ever changes, which pins its items.
    accounts: KVVec<Account>,
    backlogs: KVVec<Backlog>,
    watcher: usize,
    set: Pin<KBox<Opaque<c::bio_set>>>,
}

// SAFETY: Bios and their set belong to no thread.
unsafe impl Send for Bios {}
// SAFETY: The set, the accounts and the backlogs lock themselves.
unsafe impl Sync for Bios {}

impl Bios {
    pub(crate) fn new(tasks: &Plan) -> Result<Self> {
        let mut accounts = KVVec::with_capacity(tasks.count + 1, GFP_KERNEL)?;
        // The last is for the parts of direct reads that bounce.
        for task in 0..=tasks.count {
            let priority =
                if tasks.background.contains(&task) { c::ECRAID_LOW_PRIORITY } else { 0 };
            // SAFETY: It is initialised below, in its place.
            accounts.push(unsafe { Account::new(priority) }, GFP_KERNEL)?;
        }
        let mut backlogs = KVVec::with_capacity(MAX_DISKS, GFP_KERNEL)?;
        for _ in 0..MAX_DISKS {
            // SAFETY: As above.
            backlogs.push(unsafe { Backlog::new() }, GFP_KERNEL)?;
        }
        accounts.iter_mut().for_each(Account::init);
        backlogs.iter_mut().for_each(Backlog::init);
        let set = KBox::pin(Opaque::zeroed(), GFP_KERNEL)?;
        let flags = (c::BIOSET_NEED_BVECS | c::BIOSET_PERCPU_CACHE) as c_int;
        // SAFETY: The set is pinned and zeroed. A failed call leaves nothing to free.
        to_result(unsafe { c::bioset_init(set.get(), RESERVED_BIOS, FRONT_BYTES as u32, flags) })?;
        Ok(Self { accounts, backlogs, watcher: tasks.watcher, set })
    }

    /// A bio with room for `segments`, unless they are too many or that would mean waiting.
    ///
    /// # Safety
    ///
    /// `bdev` is open, and the bio is freed before these are dropped.
    pub(crate) unsafe fn try_allocate(
        &self,
        bdev: *mut c::block_device,
        segments: usize,
        flags: c::blk_opf_t,
    ) -> Option<NonNull<c::bio>> {
        (segments <= c::BIO_MAX_VECS as usize).then_some(())?;
        // SAFETY: The device is open, the set is initialised, and the segments are within the limit.
        NonNull::new(unsafe {
            c::bio_alloc_bioset(bdev, segments as u16, flags, c::ECRAID_GFP_NOWAIT, self.set.get())
        })
    }

    /// Waits until no task has a bio to wait for, and forgets all failures.
    pub(crate) fn settle(&self) {
        for account in self.accounts.iter() {
            sleep_until(|| account.is_idle());
            account.take_failures();
        }
    }
}

impl Drop for Bios {
    fn drop(&mut self) {
        self.backlogs.iter().for_each(Backlog::stop);
        // SAFETY: Every bio is freed, and after the grace period `end_io` has also returned.
        unsafe {
            c::ecraid_synchronize_rcu();
            c::bioset_exit(self.set.get());
        }
    }
}

impl Table {
    /// Starts `operation` at `sector` of `disk`, and wakes `task` when the last of its I/O ends.
    ///
    /// May sleep, and so is not for `map`, where a bio does not start until that returns.
    pub fn submit(
        &self,
        task: usize,
        disk: u8,
        sector: u64,
        operation: Operation<'_>,
    ) -> Result<(), OutOfRange> {
        let account = self.bios.accounts.get(task).ok_or(OutOfRange)?;
        let blame = 1u64.checked_shl(disk.into()).ok_or(OutOfRange)?;
        let sender = Sender { table: self, account, task, disk, blame, parent: null_mut() };
        match operation {
            Operation::Read(span) => sender.transfer(c::req_op_REQ_OP_READ, sector, span),
            Operation::Write(span) => sender.transfer(c::ECRAID_WRITE, sector, span),
            Operation::WriteDurable(span) => {
                sender.transfer(c::ECRAID_WRITE | c::ECRAID_FUA, sector, span)
            }
            Operation::Flush => {
                sender.transfer(c::ECRAID_WRITE | c::ECRAID_PREFLUSH, 0, Span::default())
            }
            Operation::Discard(sectors) => Sender { blame: 0, ..sender }.discard(sector, sectors),
            Operation::Zero(sectors) => sender.zero(sector, sectors),
        }
    }

    /// Whether `disk` offers to zero a range by itself.
    pub fn can_zero(&self, disk: u8) -> bool {
        // SAFETY: The lease keeps the device open.
        self.disks.lease(disk).is_some_and(|lease| unsafe { c::ecraid_bdev_zeroes(lease.bdev()) })
    }

    /// `None` while `task` has I/O under way; then the disks on which any failed since it last asked.
    #[inline]
    pub fn take_failures(&self, task: usize) -> Option<u64> {
        let account = self.bios.accounts.get(task)?;
        account.is_idle().then(|| account.take_failures())
    }

    /// Counts I/O that `task` was to start on `disk` as failed.
    #[cold]
    pub fn fail_io(&self, task: usize, disk: u8) {
        if let Some(account) = self.bios.accounts.get(task) {
            account.blame(1u64.checked_shl(disk.into()).unwrap_or(u64::MAX));
            self.tasks.wake(task);
        }
    }
}

struct Sender<'a> {
    table: &'a Table,
    account: &'a Account,
    task: usize,
    disk: u8,
    blame: u64,
    parent: *mut c::bio,
}

impl Sender<'_> {
    fn transfer(&self, flags: c::blk_opf_t, sector: u64, span: Span<'_>) -> Result<(), OutOfRange> {
        let view = self.table.pages.view();
        loop {
            let mut segments = 0;
            view.runs(span, |_, _| {
                segments += 1;
                (segments <= c::BIO_MAX_VECS).then_some(()).ok_or(OutOfRange)
            })?;
            let Some(lease) = self.lease(flags) else {
                self.table.fail_io(self.task, self.disk);
                return Ok(());
            };
            let bio = self.allocate(&lease.0, segments as u16, flags, sector);
            let filled = view.runs(span, |address, bytes| {
                segments = segments.checked_sub(1).ok_or(OutOfRange)?;
                // SAFETY: The bio has room for the run, and the arena's memory outlives it.
                unsafe { c::ecraid_bio_add(bio, address.cast(), bytes as u32) };
                Ok(())
            });
            // SAFETY: The bio is ours, and is not touched again.
            unsafe {
                if filled.is_ok() {
                    self.send(bio, lease);
                    return Ok(());
                }
                // A page that another's write shares has been supplanted since the count.
                c::bio_put(bio);
            }
        }
    }

    fn discard(&self, mut sector: u64, mut sectors: u32) -> Result<(), OutOfRange> {
        while sectors > 0 {
            let Some(lease) = self.lease(c::req_op_REQ_OP_DISCARD) else { break };
            // SAFETY: The lease keeps the device open.
            if !unsafe { c::ecraid_bdev_discards(lease.0.bdev()) } {
                break;
            }
            let piece = sectors.min(DISCARD_SECTORS);
            self.send_range(lease, c::req_op_REQ_OP_DISCARD, sector, piece);
            sector = sector.saturating_add(piece.into());
            sectors -= piece;
        }
        // There may have been no bio to do it.
        self.table.tasks.wake(self.task);
        Ok(())
    }

    fn zero(&self, sector: u64, sectors: u32) -> Result<(), OutOfRange> {
        (sectors <= DISCARD_SECTORS).then_some(()).ok_or(OutOfRange)?;
        match self.lease(c::req_op_REQ_OP_WRITE_ZEROES) {
            Some(lease) => self.send_range(lease, c::req_op_REQ_OP_WRITE_ZEROES, sector, sectors),
            None => self.table.fail_io(self.task, self.disk),
        }
        Ok(())
    }

    fn send_range(&self, lease: (Lease<'_>, bool), flags: c::blk_opf_t, sector: u64, sectors: u32) {
        let bio = self.allocate(&lease.0, 0, flags, sector);
        // SAFETY: The bio is ours until it is sent.
        unsafe {
            (*bio).bi_iter.bi_size = sectors << c::SECTOR_SHIFT;
            self.send(bio, lease);
        }
    }

    /// A lease, and whether the member's queue has room.
    #[inline]
    fn lease(&self, flags: c::blk_opf_t) -> Option<(Lease<'_>, bool)> {
        let disks = &self.table.disks;
        (flags == c::req_op_REQ_OP_READ || disks.writable()).then_some(())?;
        disks.lease_for(self.disk, Purpose::Task)
    }

    #[inline]
    fn allocate(
        &self,
        lease: &Lease<'_>,
        segments: u16,
        flags: c::blk_opf_t,
        sector: u64,
    ) -> *mut c::bio {
        let set = self.table.bios.set.get();
        // SAFETY: The device is open. An allocation that may wait cannot fail for up to
        // `BIO_MAX_VECS` segments.
        unsafe {
            let bio = c::bio_alloc_bioset(lease.bdev(), segments, flags, c::ECRAID_GFP_NOIO, set);
            (*bio).bi_iter.bi_sector = sector;
            (*bio).bi_ioprio = self.account.priority;
            (*bio).bi_end_io = Some(end_io);
            bio
        }
    }

    /// # Safety
    ///
    /// `bio` is from the table's set, for this lease and [`end_io`], is complete, and is not touched again.
    #[inline]
    unsafe fn send(&self, bio: *mut c::bio, (lease, has_room): (Lease<'_>, bool)) {
        // SAFETY: The set puts room for a flight in front of the bio, and the table waits for its leases.
        unsafe {
            let (operation, began) = ((*bio).bi_opf & c::ECRAID_OP_MASK, ticks());
            let is_read = operation == c::req_op_REQ_OP_READ;
            // What a job asks for waits behind the rest, which says nothing about the member.
            let is_timed = self.account.priority == 0 && operation <= c::req_op_REQ_OP_WRITE;
            let stopwatch =
                if is_timed { lease.start_timing(is_read, began) } else { Stopwatch::default() };
            Flight::of(bio).write(Flight {
                table: NonNull::from(self.table),
                lease: lease.detach(),
                task: self.task,
                blame: self.blame,
                parent: self.parent,
                stopwatch,
                began,
                disk: self.disk,
                is_read,
                link: Link::NONE,
            });
            self.account.enter(Flight::of(bio));
            let has_room = has_room && self.task != self.table.bios.watcher;
            match self.table.bios.backlogs.get(usize::from(self.disk)).filter(|_| !has_room) {
                Some(backlog) => backlog.push(bio, &self.table.tasks),
                None => c::submit_bio_noacct(bio),
            }
        }
    }
}
