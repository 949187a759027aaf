// SPDX-License-Identifier: GPL-2.0
//! What one loaded table owns, from its constructor to its destructor.
//!
//! All but the pages is allocated in the constructor, while the device can still serve I/O.

use crate::c;
use crate::context::sleep_until;
use crate::disks::Disks;
use crate::io::Bios;
use crate::pages::Pages;
use crate::tasks::{Plan, Tasks};
use core::fmt;
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::types::Opaque;

type OnEvent = unsafe fn(*mut c::dm_target);

/// A table's members, memory and tasks. It is only ever made inside an [`Arc`].
pub struct Table {
    // First, so that the tail of `end_io` has passed before the rest is dropped.
    pub(crate) bios: Bios,
    /// The tasks.
    pub tasks: Tasks,
    /// The members.
    pub disks: Disks,
    /// The memory.
    pub pages: Pages,
    events: Pin<KBox<Events>>,
    name: KVec<u8>,
    /// Whether the device has had another table in service.
    pub is_reload: bool,
}

impl Table {
    /// # Safety
    ///
    /// `ti` stays valid until [`Self::retire`], which the caller must call. From
    /// [`Self::allow_events`] until then, `on_event` may be called with it.
    #[inline(never)]
    pub(crate) unsafe fn new(
        ti: *mut c::dm_target,
        on_event: OnEvent,
        tasks: Plan,
    ) -> Result<Arc<Self>> {
        // SAFETY: The target is valid, and its table and mapped device outlive it.
        let (disk, mode) = unsafe {
            (c::dm_disk(c::dm_table_get_md((*ti).table)), c::dm_table_get_mode((*ti).table))
        };
        // SAFETY: A disk's name ends in a NUL.
        let name = unsafe { CStr::from_char_ptr(c::ecraid_disk_name(disk)) };
        let table = Self {
            bios: Bios::new(&tasks)?,
            tasks: Tasks::new(name, tasks)?,
            // SAFETY: The disk outlives the table.
            disks: unsafe { Disks::new(disk, mode & c::ECRAID_OPEN_WRITE != 0) }?,
            pages: Pages::new()?,
            events: Events::new(ti, on_event)?,
            // SAFETY: The disk is valid.
            is_reload: unsafe { c::ecraid_disk_sectors(disk) } > 0,
            // SAFETY: The target is valid.
            name: unsafe { full_name(ti, name) }?,
        };
        Ok(Arc::new(table, GFP_KERNEL)?)
    }

    /// Prints one line in the kernel's log, under the device's name.
    pub fn log(&self, warning: bool, line: fmt::Arguments<'_>) {
        let name = core::str::from_utf8(&self.name).unwrap_or_default();
        if warning {
            pr_warn!("{name}: {line}\n");
        } else {
            pr_info!("{name}: {line}\n");
        }
    }

    /// Prints a line unless too many have been printed lately.
    pub fn log_limited(&self, line: fmt::Arguments<'_>) {
        // SAFETY: The argument is a C string.
        if unsafe { c::__printk_ratelimit(c"dm_ecraid".as_char_ptr()) } != 0 {
            self.log(false, line);
        }
    }

    /// # Safety
    ///
    /// The target is constructed, and this is the only call.
    pub(crate) unsafe fn allow_events(&self) {
        // SAFETY: The work is initialised, and disabled once.
        unsafe { c::enable_work(self.events.work.get()) };
    }

    /// Soon wakes whoever waits for an event on the device. For any context.
    pub fn raise_event(&self) {
        // SAFETY: The work is initialised, and is disabled before it or the table goes.
        unsafe { c::ecraid_queue_system_work(self.events.work.get()) };
    }

    /// Drops every task, and waits for the I/O that they leave, unless that is abandoned.
    pub fn stop_tasks(&self) {
        self.tasks.stop();
        self.bios.settle();
    }

    /// Lets go of all that belongs to device-mapper. While abandoned I/O is under way, a thread
    /// keeps the table, and with it those members and the module.
    pub(crate) fn retire(this: &Arc<Self>) {
        this.stop_tasks();
        // SAFETY: The work is initialised.
        unsafe { c::disable_work_sync(this.events.work.get()) };
        if !this.disks.retire() {
            this.log(
                true,
                format_args!("a hung member stays held until it has ended its requests"),
            );
            Drain::start(this.clone());
        }
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        sleep_until(|| !self.disks.have_io());
    }
}

/// Keeps a retired table until its I/O has ended.
#[repr(C)]
struct Drain {
    errand: c::ecraid_errand,
    table: Arc<Table>,
}

impl Drain {
    /// If there is no memory for a thread, the table's drop waits instead.
    fn start(table: Arc<Table>) {
        let errand = c::ecraid_errand { run: Some(Self::run) };
        let Ok(drain) = KBox::new(Self { errand, table }, GFP_KERNEL) else { return };
        let drain = KBox::into_raw(drain);
        // SAFETY: The box starts with its errand, and is the thread's if that starts.
        unsafe {
            if !c::ecraid_start_errand(drain.cast()) {
                drop(KBox::from_raw(drain));
            }
        }
    }

    /// # Safety
    ///
    /// `errand` is the box from [`Self::start`].
    unsafe extern "C" fn run(errand: *mut c::ecraid_errand) {
        // SAFETY: The caller vouches for the box.
        let drain = unsafe { KBox::from_raw(errand.cast::<Self>()) };
        while !drain.table.disks.retire() {
            // SAFETY: It has no preconditions beyond those of any sleep.
            unsafe { c::ecraid_idle_100ms() };
        }
    }
}

/// The mapping's present name together with its disk's, which a rename does not change.
///
/// # Safety
///
/// `ti` is valid.
unsafe fn full_name(ti: *mut c::dm_target, disk: &CStr) -> Result<KVec<u8>> {
    let mut name = [0; c::DM_NAME_LEN as usize];
    // SAFETY: The buffer takes any name. If the mapping has none, it stays empty.
    unsafe {
        c::dm_copy_name_and_uuid(
            c::dm_table_get_md((*ti).table),
            name.as_mut_ptr(),
            core::ptr::null_mut(),
        )
    };
    let name = CStr::from_bytes_until_nul(&name).ok().and_then(|name| name.to_str().ok());
    let mut text = KVec::new();
    for part in [name.unwrap_or("?").as_bytes(), b" (", disk.to_bytes(), b")"] {
        text.extend_from_slice(part, GFP_KERNEL)?;
    }
    Ok(text)
}

/// Raises events from a system worker: that takes a mutex, which the tasks must not wait for.
struct Events {
    work: Opaque<c::work_struct>,
    ti: *mut c::dm_target,
    on_event: OnEvent,
}

// SAFETY: Any thread may raise an event on a table.
unsafe impl Send for Events {}
// SAFETY: Any thread may queue a work item, and the rest never changes.
unsafe impl Sync for Events {}

impl Events {
    /// The work starts disabled.
    fn new(ti: *mut c::dm_target, on_event: OnEvent) -> Result<Pin<KBox<Self>>> {
        let events = KBox::pin(Self { work: Opaque::zeroed(), ti, on_event }, GFP_KERNEL)?;
        // SAFETY: The work is pinned.
        unsafe {
            c::ecraid_init_work(events.work.get(), Some(Self::run));
            c::disable_work_sync(events.work.get());
        }
        Ok(events)
    }

    /// # Safety
    ///
    /// `work` is that of a table that has not retired.
    unsafe extern "C" fn run(work: *mut c::work_struct) {
        // SAFETY: Until the table retires, it and its target are valid and `on_event` may be called.
        unsafe {
            let events = &*kernel::container_of!(Opaque::cast_from(work), Self, work);
            (events.on_event)(events.ti);
            c::dm_table_event((*events.ti).table);
        }
    }
}
