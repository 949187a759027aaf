// SPDX-License-Identifier: GPL-2.0
//! I/O between the arena and the members, counted for the task that asks for it.

use crate::c;
use crate::context::{sleep_until, Reading};
use crate::disks::{DiskEntry, Lease};
use crate::pages::{OutOfRange, Span};
use crate::table::Table;
use crate::tasks::Plan;
use core::ptr::NonNull;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::atomic::{Acquire, Atomic, Full, Relaxed};
use kernel::types::Opaque;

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

/// Lies in front of each bio of a task.
#[repr(C, align(8))]
struct Tag {
    table: NonNull<Table>,
    lease: NonNull<DiskEntry>,
    task: usize,
    /// What to add to the task's failures if the bio fails.
    blame: u64,
}

#[repr(align(64))]
struct Account {
    pending: Atomic<u32>,
    failed: Atomic<u64>,
    priority: u16,
}

impl Account {
    #[cold]
    fn blame(&self, disks: u64) {
        let mut old = self.failed.load(Relaxed);
        while let Err(now) = self.failed.cmpxchg(old, old | disks, Full) {
            old = now;
        }
    }
}

/// A table's bios. Dropping it waits for them, so it goes before what they use.
pub(crate) struct Bios {
    accounts: KVVec<Account>,
    set: Pin<KBox<Opaque<c::bio_set>>>,
}

// SAFETY: A bio set belongs to no thread.
unsafe impl Send for Bios {}
// SAFETY: A bio set locks itself.
unsafe impl Sync for Bios {}

impl Bios {
    pub(crate) fn new(tasks: &Plan) -> Result<Self> {
        let mut accounts = KVVec::with_capacity(tasks.count, GFP_KERNEL)?;
        for task in 0..tasks.count {
            let priority =
                if tasks.background.contains(&task) { c::ECRAID_LOW_PRIORITY } else { 0 };
            let account = Account { pending: Atomic::new(0), failed: Atomic::new(0), priority };
            accounts.push(account, GFP_KERNEL)?;
        }
        let set = KBox::pin(Opaque::zeroed(), GFP_KERNEL)?;
        let flags = (c::BIOSET_NEED_BVECS | c::BIOSET_PERCPU_CACHE) as c_int;
        // SAFETY: The set is pinned and zeroed. A failed call leaves nothing to free.
        to_result(unsafe {
            c::bioset_init(set.get(), RESERVED_BIOS, size_of::<Tag>() as u32, flags)
        })?;
        Ok(Self { accounts, set })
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

    /// Waits until no bio is under way, and forgets all failures.
    pub(crate) fn settle(&self) {
        for account in self.accounts.iter() {
            sleep_until(|| account.pending.load(Acquire) == 0);
            account.failed.store(0, Relaxed);
        }
    }
}

impl Drop for Bios {
    fn drop(&mut self) {
        self.settle();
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
        let sender = Sender { table: self, account, task, disk, blame };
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
        if account.pending.load(Acquire) != 0 {
            return None;
        }
        Some(if account.failed.load(Relaxed) == 0 { 0 } else { account.failed.xchg(0, Full) })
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
}

impl Sender<'_> {
    fn transfer(&self, flags: c::blk_opf_t, sector: u64, span: Span<'_>) -> Result<(), OutOfRange> {
        let view = self.table.pages.view();
        let mut segments = 0;
        view.runs(span, |_, _| {
            segments += 1;
            (segments <= c::BIO_MAX_VECS).then_some(()).ok_or(OutOfRange)
        })?;
        let allowed = flags == c::req_op_REQ_OP_READ || self.table.disks.writable();
        let Some(lease) = self.table.disks.lease(self.disk).filter(|_| allowed) else {
            self.table.fail_io(self.task, self.disk);
            return Ok(());
        };
        let bio = self.allocate(lease, segments as u16, flags, sector);
        // These are the runs that were counted, so there is no error to find.
        let _ = view.runs(span, |address, bytes| {
            // SAFETY: The bio has room for every run, and the arena outlives it.
            unsafe { c::ecraid_bio_add(bio, address.cast(), bytes as u32) };
            Ok(())
        });
        // SAFETY: The bio is complete, and is not touched again before `end_io`.
        unsafe { c::submit_bio_noacct(bio) };
        Ok(())
    }

    fn discard(&self, mut sector: u64, mut sectors: u32) -> Result<(), OutOfRange> {
        while sectors > 0 && self.table.disks.writable() {
            let Some(lease) = self.table.disks.lease(self.disk) else { break };
            // SAFETY: The lease keeps the device open.
            if !unsafe { c::ecraid_bdev_discards(lease.bdev()) } {
                break;
            }
            let piece = sectors.min(DISCARD_SECTORS);
            let bio = self.allocate(lease, 0, c::req_op_REQ_OP_DISCARD, sector);
            // SAFETY: The bio is ours until it is submitted.
            unsafe {
                (*bio).bi_iter.bi_size = piece << c::SECTOR_SHIFT;
                c::submit_bio_noacct(bio);
            }
            sector = sector.saturating_add(piece.into());
            sectors -= piece;
        }
        // There may have been no bio to do it.
        self.table.tasks.wake(self.task);
        Ok(())
    }

    fn zero(&self, sector: u64, sectors: u32) -> Result<(), OutOfRange> {
        (sectors <= DISCARD_SECTORS).then_some(()).ok_or(OutOfRange)?;
        let Some(lease) = self.table.disks.lease(self.disk).filter(|_| self.table.disks.writable())
        else {
            self.table.fail_io(self.task, self.disk);
            return Ok(());
        };
        let bio = self.allocate(lease, 0, c::req_op_REQ_OP_WRITE_ZEROES, sector);
        // SAFETY: The bio is ours until it is submitted.
        unsafe {
            (*bio).bi_iter.bi_size = sectors << c::SECTOR_SHIFT;
            c::submit_bio_noacct(bio);
        }
        Ok(())
    }

    /// A bio that counts as under way, and so must be submitted.
    #[inline]
    fn allocate(
        &self,
        lease: Lease<'_>,
        segments: u16,
        flags: c::blk_opf_t,
        sector: u64,
    ) -> *mut c::bio {
        self.account.pending.add(1, Relaxed);
        let set = self.table.bios.set.get();
        // SAFETY: The device is open. An allocation that may wait cannot fail for up to
        // `BIO_MAX_VECS` segments, and the set puts room for a tag in front of the bio.
        unsafe {
            let bio = c::bio_alloc_bioset(lease.bdev(), segments, flags, c::ECRAID_GFP_NOIO, set);
            let (table, lease) = (NonNull::from(self.table), lease.into_raw());
            bio.cast::<Tag>().sub(1).write(Tag {
                table,
                lease,
                task: self.task,
                blame: self.blame,
            });
            (*bio).bi_iter.bi_sector = sector;
            (*bio).bi_ioprio = self.account.priority;
            (*bio).bi_end_io = Some(end_io);
            bio
        }
    }
}

/// # Safety
///
/// `bio` is from [`Sender::allocate`] and has ended.
unsafe extern "C" fn end_io(bio: *mut c::bio) {
    // Keeps the table from being freed between the count's reaching zero and the wake.
    let _reading = Reading::begin();
    // SAFETY: The bio and its tag are ours again, and the table waits for its bios.
    let (tag, failed, table) = unsafe {
        let (tag, failed) = (bio.cast::<Tag>().sub(1).read(), (*bio).bi_status != 0);
        c::bio_put(bio);
        drop(Lease::from_raw(tag.lease));
        let table = tag.table.as_ref();
        (tag, failed, table)
    };
    let Some(account) = table.bios.accounts.get(tag.task) else { return };
    if failed {
        account.blame(tag.blame);
    }
    if account.pending.fetch_sub(1, Full) == 1 {
        table.tasks.wake(tag.task);
    }
}
