// SPDX-License-Identifier: GPL-2.0
//! A table's member devices, which come and go while I/O runs.
//!
//! They are not opened with `dm_get_device`: it keeps them on a list that the `deps` ioctl reads
//! with no lock, so a message must not change it. The mapped device is their exclusive holder
//! instead. A reloaded table can then share them, and no other array, mapping or mount can.

use crate::c;
use crate::context::sleep_until;
use core::cell::UnsafeCell;
use core::fmt;
use core::ptr::{null_mut, NonNull};
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Full, Relaxed};
use kernel::sync::{new_mutex, Mutex};

/// The most devices in a table.
pub const MAX_DISKS: usize = 64;

const OPEN: u64 = 1 << 62;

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

/// # Invariants
///
/// `state` counts the leases, plus `OPEN` while new ones are given. `device` is an open device
/// while there is a lease, and is written only with none given or to be had, under the `Owner` lock.
pub(crate) struct DiskEntry {
    state: Atomic<u64>,
    device: UnsafeCell<c::dm_dev>,
}

/// Keeps a device open. For any context.
pub(crate) struct Lease<'a>(&'a DiskEntry);

impl Lease<'_> {
    #[inline]
    pub(crate) fn dm_dev(&self) -> *mut c::dm_dev {
        self.0.device.get()
    }

    #[inline]
    pub(crate) fn bdev(&self) -> *mut c::block_device {
        // SAFETY: Nobody writes the device while it is leased.
        unsafe { (*self.dm_dev()).bdev }
    }

    #[inline]
    pub(crate) fn into_raw(self) -> NonNull<DiskEntry> {
        NonNull::from(core::mem::ManuallyDrop::new(self).0)
    }

    /// # Safety
    ///
    /// `entry` is from [`Self::into_raw`], and is used once.
    #[inline]
    pub(crate) unsafe fn from_raw(entry: NonNull<DiskEntry>) -> Self {
        // SAFETY: `Disks` is not freed while a lease is out.
        Self(unsafe { entry.as_ref() })
    }
}

impl Drop for Lease<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.state.fetch_sub(1, Full);
    }
}

/// A lease on each of some devices.
pub(crate) struct Leases {
    disks: NonNull<Disks>,
    mask: u64,
}

impl Drop for Leases {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: `Disks` is not freed while a lease is out, and is not used after the last ends.
        let entries = unsafe { self.disks.as_ref() }.entries.as_ptr();
        // SAFETY: Each id in the mask has an entry, with a lease that is ours.
        ids(self.mask).for_each(|id| drop(Lease(unsafe { &*entries.add(id.into()) })));
    }
}

struct Owner {
    /// The mapped device's disk, or null once the table is gone.
    disk: *mut c::gendisk,
    /// The devices that sysfs shows under it.
    linked: u64,
    open: u64,
}

/// The devices, each with an id below [`MAX_DISKS`].
pub struct Disks {
    entries: KVec<DiskEntry>,
    writable: bool,
    owner: Pin<KBox<Mutex<Owner>>>,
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
        let mut entries = KVec::with_capacity(MAX_DISKS, GFP_KERNEL)?;
        for _ in 0..MAX_DISKS {
            entries.push(
                DiskEntry { state: Atomic::new(0), device: UnsafeCell::default() },
                GFP_KERNEL,
            )?;
        }
        let owner = KBox::pin_init(new_mutex!(Owner { disk, linked: 0, open: 0 }), GFP_KERNEL)?;
        Ok(Self { entries, writable, owner })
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
        let id = owner.open.trailing_ones() as u8;
        let entry = self.entries.get(usize::from(id)).ok_or(OpenError::Full)?;
        let device = self.claim(number, owner.disk)?;
        // SAFETY: The entry is closed, so it has no lease, and the lock is held.
        unsafe { *entry.device.get() = device };
        entry.state.fetch_add(OPEN, Full);
        owner.open |= 1 << id;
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

    /// Closes the devices outside the mask `keep`, once their I/O has ended.
    pub fn retain(&self, keep: u64) {
        let mut owner = self.owner.lock();
        for id in ids(owner.open & !keep) {
            let Some(entry) = self.entries.get(usize::from(id)) else { continue };
            entry.state.fetch_sub(OPEN, Full);
            sleep_until(|| entry.state.cmpxchg(0, 0, Full).is_ok());
            // SAFETY: The device is open and nobody can use it. A linked one has a valid disk.
            unsafe {
                let device = &*entry.device.get();
                if owner.linked & 1 << id != 0 {
                    c::bd_unlink_disk_holder(device.bdev, owner.disk);
                }
                c::bdev_fput(device.bdev_file);
            }
        }
        owner.open &= keep;
        owner.linked &= keep;
    }

    /// Closes every device for good.
    pub(crate) fn retire(&self) {
        loop {
            self.retain(0);
            let mut owner = self.owner.lock();
            if owner.open == 0 {
                owner.disk = null_mut();
                return;
            }
        }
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

    #[inline]
    pub(crate) fn lease(&self, id: u8) -> Option<Lease<'_>> {
        let entry = self.entries.get(usize::from(id))?;
        if entry.state.fetch_add(1, Full) & OPEN == 0 {
            entry.state.fetch_sub(1, Relaxed);
            return None;
        }
        Some(Lease(entry))
    }

    /// Leases each of `wanted`, or none.
    ///
    /// # Safety
    ///
    /// The leases are dropped or forgotten before the devices are dropped or moved.
    #[inline]
    pub(crate) unsafe fn lease_all(&self, wanted: impl Iterator<Item = u8>) -> Option<Leases> {
        let mut leases = Leases { disks: self.into(), mask: 0 };
        for id in wanted {
            let bit = 1u64.checked_shl(id.into())?;
            if leases.mask & bit == 0 {
                core::mem::forget(self.lease(id)?);
                leases.mask |= bit;
            }
        }
        Some(leases)
    }

    /// # Safety
    ///
    /// The caller has a lease on `id`.
    #[inline]
    pub(crate) unsafe fn leased(&self, id: u8) -> *mut c::block_device {
        // SAFETY: A leased device has an entry, which nobody writes.
        unsafe { (*self.entries.get_unchecked(usize::from(id)).device.get()).bdev }
    }
}

impl Drop for Disks {
    fn drop(&mut self) {
        self.retire();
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
