// SPDX-License-Identifier: GPL-2.0
//! A table's member devices, which come and go while I/O runs.
//!
//! They are not opened with `dm_get_device`: it keeps them on a list that the `deps` ioctl reads
//! with no lock, so a message must not change it. The mapped device is their exclusive holder
//! instead. A reloaded table can then share them, and no other array, mapping or mount can.

mod debts;
mod entry;

pub(crate) use entry::{Lease, Purpose, Stopwatch};

use crate::c;
use crate::context::{now_ms, sleep_until};
use crate::table::Table;
use core::fmt;
use core::ptr::null_mut;
use entry::{DiskEntry, ABANDONED, CLOSING, OPEN};
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use kernel::sync::{new_mutex, new_spinlock, Mutex, SpinLock};

/// The most devices in a table.
pub const MAX_DISKS: usize = 64;

/// How long a device that is closed has to end its I/O, before that is abandoned.
const CLOSE_MS: u64 = 1000;

/// A device number, which displays as `major:minor`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Number(u32);

impl Number {
    /// The block device that `path`, or `major:minor`, names.
    pub fn of(path: &str) -> Result<Self> {
        let mut text = KVec::with_capacity(path.len() + 1, GFP_KERNEL)?;
        text.extend_from_slice(path.as_bytes(), GFP_KERNEL)?;
        text.push(0, GFP_KERNEL)?;
        let mut number = 0;
        // SAFETY: `text` ends in a NUL.
        to_result(unsafe { c::dm_devt_from_path(text.as_ptr(), &mut number) })?;
        Ok(Self(number))
    }
}

impl fmt::Display for Number {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.0 >> c::MINORBITS, self.0 & c::MINORMASK)
    }
}

/// Why a device was not opened.
#[derive(Clone, Copy)]
pub enum OpenError {
    /// The table has it already, under this id.
    Duplicate(u8),
    /// It is the mapped device.
    Itself,
    /// Something else holds it.
    Busy,
    /// It is zoned.
    Zoned,
    /// It is read-only and the table is not.
    ReadOnly,
    /// The table has [`MAX_DISKS`].
    Full,
    /// The kernel refused.
    Other(Error),
}

/// What the kernel knows of a device.
#[derive(Clone, Copy)]
pub struct Facts {
    /// Its number.
    pub number: Number,
    /// Its size now.
    pub sectors: u64,
    /// The smallest I/O that it takes.
    pub logical_block_bytes: u32,
    /// The smallest write that it makes without reading.
    pub physical_block_bytes: u32,
    /// Whether seeks are slow.
    pub rotational: bool,
}

/// How a device has been answering.
#[derive(Clone, Copy)]
pub struct Pulse {
    /// How long its oldest request has gone unanswered.
    pub waited_ms: u64,
    /// Whether it has abandoned I/O under way, of this table or another.
    pub is_draining: bool,
    /// Whether it has been unplugged.
    pub is_gone: bool,
    /// The mean time of the reads that were timed since the last pulse.
    pub read_us: Option<u32>,
    /// The same for writes and flushes.
    pub write_us: Option<u32>,
}

struct Owner {
    /// The mapped device's disk, or null once the table is gone.
    disk: *mut c::gendisk,
    /// The devices that sysfs shows under it.
    linked: u64,
    open: u64,
    /// Those that are held only until their I/O has ended.
    closing: u64,
}

/// The devices, each with an id below [`MAX_DISKS`].
pub struct Disks {
    entries: KVVec<DiskEntry>,
    writable: bool,
    owner: Pin<KBox<Mutex<Owner>>>,
    /// Covers the entries' debts, and changes of `ABANDONED`.
    abandoning: Pin<KBox<SpinLock<()>>>,
}

// SAFETY: Open devices belong to no thread.
unsafe impl Send for Disks {}
// SAFETY: The lock and the invariants of `DiskEntry` order all access.
unsafe impl Sync for Disks {}

impl Disks {
    /// # Safety
    ///
    /// `disk` stays valid until [`Self::retire`] or the drop.
    pub(crate) unsafe fn new(disk: *mut c::gendisk, writable: bool) -> Result<Self> {
        let mut entries = KVVec::with_capacity(MAX_DISKS, GFP_KERNEL)?;
        for _ in 0..MAX_DISKS {
            entries.push(DiskEntry::new(), GFP_KERNEL)?;
        }
        let owner = new_mutex!(Owner { disk, linked: 0, open: 0, closing: 0 });
        let owner = KBox::pin_init(owner, GFP_KERNEL)?;
        let abandoning = KBox::pin_init(new_spinlock!(()), GFP_KERNEL)?;
        Ok(Self { entries, writable, owner, abandoning })
    }

    /// Whether the table may write.
    #[inline]
    pub fn writable(&self) -> bool {
        self.writable
    }

    /// Opens a device under the lowest free id.
    pub fn open(&self, number: Number) -> Result<u8, OpenError> {
        let mut owner = self.owner.lock();
        if let Some(id) = self.find(number) {
            return Err(OpenError::Duplicate(id));
        }
        // SAFETY: A disk that is not null is valid.
        if owner.disk.is_null() || unsafe { c::ecraid_disk_devt(owner.disk) } == number.0 {
            return Err(OpenError::Itself);
        }
        let id = (owner.open | owner.closing).trailing_ones() as u8;
        let entry = self.entries.get(usize::from(id)).ok_or(OpenError::Full)?;
        let device = self.claim(number, owner.disk)?;
        // SAFETY: The entry is closed, so it has no lease, and the lock is held.
        unsafe { *entry.device.get() = device };
        entry.reset();
        entry.set(OPEN, true);
        owner.open |= 1 << id;
        self.lease(id).inspect(Lease::measure_room);
        self.reclaim(id);
        Ok(id)
    }

    fn claim(&self, number: Number, holder: *mut c::gendisk) -> Result<c::dm_dev, OpenError> {
        let mode = c::ECRAID_OPEN_READ | if self.writable { c::ECRAID_OPEN_WRITE } else { 0 };
        // SAFETY: With no holder operations, the holder is only compared.
        let file = unsafe { c::ecraid_bdev_open(number.0, mode, holder.cast()) };
        let bdev_file = from_err_ptr(file).map_err(|error| {
            if error == EBUSY {
                OpenError::Busy
            } else {
                OpenError::Other(error)
            }
        })?;
        // SAFETY: The file is an open block device, and is not used after it is put.
        unsafe {
            let bdev = c::file_bdev(bdev_file);
            let refusal = if c::ecraid_bdev_zoned(bdev) {
                OpenError::Zoned
            } else if self.writable && c::ecraid_bdev_read_only(bdev) {
                OpenError::ReadOnly
            } else {
                return Ok(c::dm_dev { bdev, bdev_file, mode, ..Default::default() });
            };
            c::bdev_fput(bdev_file);
            Err(refusal)
        }
    }

    /// Shows every open device in sysfs as held by the mapped device, once that is there itself.
    pub fn publish(&self) {
        let mut owner = self.owner.lock();
        // SAFETY: A disk that is not null is valid.
        if owner.disk.is_null() || !unsafe { c::ecraid_disk_in_sysfs(owner.disk) } {
            return;
        }
        for id in ids(owner.open & !owner.linked) {
            let Some(lease) = self.lease(id) else { continue };
            // SAFETY: The device is open and held, and the disk is valid.
            if unsafe { c::bd_link_disk_holder(lease.bdev(), owner.disk) } == 0 {
                owner.linked |= 1 << id;
            }
        }
    }

    /// Closes the devices outside the mask `keep`. One whose I/O does not end stays held, until a
    /// later call finds that it has.
    pub fn retain(&self, keep: u64) {
        let mut owner = self.owner.lock();
        for (_, entry) in self.entries_of(owner.open & !keep) {
            entry.set(OPEN, false);
            let end_ms = now_ms() + CLOSE_MS;
            // SAFETY: The device stays open while the lock is held.
            let number = unsafe { c::ecraid_bdev_devt((*entry.device.get()).bdev) };
            sleep_until(|| {
                let gives_up = entry.has_io() && (entry.has(ABANDONED) || now_ms() >= end_ms);
                !entry.has_leases() || gives_up && self.give_up(entry, number)
            });
            entry.set(CLOSING, true);
        }
        owner.closing |= owner.open & !keep;
        owner.open &= keep;
        for (id, entry) in self.entries_of(owner.closing).filter(|(_, it)| !it.has_leases()) {
            self.unlink(&mut owner, 1 << id);
            self.settle_debts();
            entry.set(CLOSING | ABANDONED, false);
            owner.closing &= !(1 << id);
            // SAFETY: The device is open, and nobody can use it.
            unsafe { c::bdev_fput((*entry.device.get()).bdev_file) };
        }
    }

    fn unlink(&self, owner: &mut Owner, mask: u64) {
        for (_, entry) in self.entries_of(owner.linked & mask) {
            // SAFETY: A linked device is open, and has a valid disk.
            unsafe { c::bd_unlink_disk_holder((*entry.device.get()).bdev, owner.disk) };
        }
        owner.linked &= !mask;
    }

    fn entries_of(&self, mask: u64) -> impl Iterator<Item = (u8, &DiskEntry)> {
        ids(mask).filter_map(|id| Some((id, self.entries.get(usize::from(id))?)))
    }

    /// Closes every device for good, and forgets the mapped device. Tells whether none is left
    /// that has I/O under way.
    pub(crate) fn retire(&self) -> bool {
        loop {
            self.retain(0);
            let mut owner = self.owner.lock();
            if owner.open == 0 {
                self.unlink(&mut owner, u64::MAX);
                owner.disk = null_mut();
                return owner.closing == 0;
            }
        }
    }

    /// Whether any device has I/O under way.
    pub(crate) fn have_io(&self) -> bool {
        self.entries.iter().any(DiskEntry::has_io)
    }

    /// Refuses I/O on an open device from now on. Tells whether it does.
    pub(crate) fn abandon(&self, id: u8) -> bool {
        let device = self.facts(id).zip(self.entries.get(usize::from(id)));
        device.is_some_and(|(facts, entry)| self.give_up(entry, facts.number.0))
    }

    fn give_up(&self, entry: &DiskEntry, number: u32) -> bool {
        let _abandoning = self.abandoning.lock();
        let is_listed = entry.debt.incur(number);
        entry.set(ABANDONED, is_listed || entry.has(ABANDONED));
        is_listed
    }

    fn settle_debts(&self) {
        let _abandoning = self.abandoning.lock();
        self.entries.iter().filter(|entry| !entry.has_io()).for_each(|entry| entry.debt.settle());
    }

    /// Allows I/O on an open device, unless any table has abandoned I/O under way on it; then
    /// refuses it. Tells which.
    pub fn reclaim(&self, id: u8) -> bool {
        let device = self.facts(id).zip(self.entries.get(usize::from(id)));
        let Some((facts, entry)) = device else { return false };
        self.settle_debts();
        let _abandoning = self.abandoning.lock();
        let is_owed = debts::is_owed(facts.number.0);
        entry.set(ABANDONED, is_owed);
        !is_owed
    }

    /// Whether a device may be lent a caller's pages, as it has just answered a read. For any context.
    #[inline]
    pub(crate) fn is_warm(&self, id: u8) -> bool {
        self.entries.get(usize::from(id)).is_some_and(DiskEntry::is_warm)
    }

    /// The mask of the open devices.
    pub fn mask(&self) -> u64 {
        self.owner.lock().open
    }

    /// The id of an open device.
    pub fn find(&self, number: Number) -> Option<u8> {
        ids(u64::MAX).find(|&id| self.facts(id).is_some_and(|facts| facts.number == number))
    }

    /// Describes an open device.
    pub fn facts(&self, id: u8) -> Option<Facts> {
        let lease = self.lease(id)?;
        let bdev = lease.bdev();
        // SAFETY: The lease keeps the device open.
        Some(unsafe {
            Facts {
                number: Number(c::ecraid_bdev_devt(bdev)),
                sectors: c::ecraid_bdev_sectors(bdev),
                logical_block_bytes: c::ecraid_bdev_logical_block(bdev),
                physical_block_bytes: c::ecraid_bdev_physical_block(bdev),
                rotational: c::ecraid_bdev_rotational(bdev),
            }
        })
    }

    /// A lease that is not for I/O.
    pub(crate) fn lease(&self, id: u8) -> Option<Lease<'_>> {
        self.lease_for(id, Purpose::Look).map(|(lease, _)| lease)
    }

    /// A lease, and whether the device's queue has room for a bio.
    #[inline]
    pub(crate) fn lease_for(&self, id: u8, purpose: Purpose) -> Option<(Lease<'_>, bool)> {
        let entry = self.entries.get(usize::from(id))?;
        entry.lease(purpose).map(|(lease, before)| (lease, entry.has_room(before)))
    }
}

impl Drop for Disks {
    fn drop(&mut self) {
        sleep_until(|| self.retire());
    }
}

impl Table {
    /// How an open device has been answering. To be asked of every id now and then: a device that
    /// is held only for its I/O raises an event once that has ended.
    pub fn pulse(&self, id: u8) -> Option<Pulse> {
        let entry = self.disks.entries.get(usize::from(id))?;
        if entry.has(CLOSING) && !entry.has_leases() {
            self.raise_event();
        }
        let lease = self.disks.lease(id)?;
        lease.measure_room();
        // SAFETY: The lease keeps the device open.
        let (number, is_gone) =
            unsafe { (c::ecraid_bdev_devt(lease.bdev()), c::ecraid_bdev_gone(lease.bdev())) };
        let is_draining = lease.is_abandoned() && {
            self.disks.settle_debts();
            debts::is_owed(number)
        };
        let tasks_ms = (entry.count(Purpose::Task) > 0).then(|| self.tasks_waited_ms(id));
        Some(Pulse {
            waited_ms: entry.loans_waited_ms().max(tasks_ms.unwrap_or(0)),
            is_draining,
            is_gone,
            read_us: entry.take_mean_us(true),
            write_us: entry.take_mean_us(false),
        })
    }
}

/// The ids in `mask`.
#[inline]
pub fn ids(mut mask: u64) -> impl Iterator<Item = u8> {
    core::iter::from_fn(move || {
        let lowest = core::num::NonZero::new(mask)?.trailing_zeros();
        mask &= mask - 1;
        Some(lowest as u8)
    })
}
