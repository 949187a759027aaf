// SPDX-License-Identifier: GPL-2.0
//! A safe trait for a bio-based target, and the callbacks that do the pointer work for it.
//!
//! Every callback that may allocate does so without starting I/O: the device may be suspended.

use crate::c;
use crate::context::{without_io, Reading};
use crate::disks::ids;
use crate::power::{self, Watch};
use crate::request::{Header, Incoming, Request};
use crate::table::Table;
use crate::tasks::Plan;
use core::cell::UnsafeCell;
use core::fmt;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::types::Opaque;

/// The longest discard or write-zeroes that the target is sent: 1 GiB.
const MAX_RANGE_SECTORS: u32 = 1 << 21;
const MAX_ERROR_BYTES: usize = 128;

/// Why a table line or message was refused.
#[derive(Clone, Copy)]
pub struct Refusal {
    /// The errno.
    pub code: Error,
    /// The cause in a few words.
    pub summary: &'static str,
}

impl<E: Into<Error>> From<E> for Refusal {
    fn from(error: E) -> Self {
        let code = error.into();
        Self { code, summary: if code == ENOMEM { "out of memory" } else { "bad argument" } }
    }
}

/// The sizes that the device shows.
#[derive(Clone, Copy)]
pub struct Limits {
    /// The smallest I/O, a power of two.
    pub logical_block_bytes: u32,
    /// The smallest write that reads no data.
    pub physical_block_bytes: u32,
    /// The smallest efficient I/O.
    pub io_min_bytes: u32,
    /// The most efficient I/O.
    pub io_opt_bytes: u32,
    /// The smallest discard that has an effect.
    pub discard_bytes: u32,
}

/// Which line `dmsetup` wants.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StatusKind {
    /// The state.
    Info,
    /// A table line that would load the same.
    Table,
    /// What IMA measures.
    Ima,
}

/// A target that is alone in its table.
pub trait Target: Send + Sync + Sized + 'static {
    /// Its name in a table line.
    const NAME: &'static CStr;
    /// Its version.
    const VERSION: [u32; 3];
    /// What I/O needs, from a resume to the next suspend.
    type Running: Send + Sync;
    /// What it keeps with each bio.
    type Notes: Copy + Default + Send + Sync;

    /// Its tasks.
    fn tasks() -> Plan;
    /// Makes a target of `sectors` from a table line. An older table may be running: write nothing.
    fn create(table: Arc<Table>, sectors: u64, words: &[&str]) -> Result<Arc<Self>, Refusal>;
    /// The device's sizes, which never change.
    fn limits(&self) -> Limits;
    /// Prepares for I/O. An error leaves the device suspended and empty, and `None` fails all its I/O.
    fn start(&self) -> Result<Option<Self::Running>>;
    /// Ends what `start` began. Every bio has been completed.
    fn stop(&self, running: Self::Running);
    /// Stops or resumes all writing of its own accord, as [`power::is_resting`] says. At any time,
    /// even after its table has gone. `start` must ask for itself.
    fn follow_power(&self);

    /// Takes a bio. Must not wait for I/O, nor for anything that I/O frees.
    fn map(running: &Self::Running, bio: Incoming<'_, Self::Notes>);
    /// Whether a redirected read counts as failed whatever the members say. In any context.
    fn is_recalling(running: &Self::Running) -> bool;
    /// Whether a redirected read, which members have served, may end as it is. In any context.
    fn is_done(read: &Request<Self::Notes>) -> bool;
    /// Hears that a redirected read has ended, and whether it `succeeded`. It gets the read back if
    /// that failed or is not done. In any context.
    fn returned(
        running: &Self::Running,
        notes: Self::Notes,
        read: Option<Request<Self::Notes>>,
        succeeded: bool,
    );

    /// Runs on a system worker before user space hears of an event.
    fn before_event(&self);
    /// Describes the target, at any time.
    fn status(&self, kind: StatusKind, out: &mut Reply<'_>) -> fmt::Result;
    /// Acts on a message, at any time.
    fn message(&self, words: &[&str], out: &mut Reply<'_>) -> Result;
}

/// Text for user space. Overflow fills it to the last byte, which is how device-mapper notices.
pub struct Reply<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl<'a> Reply<'a> {
    fn new(buffer: &'a mut [u8]) -> Self {
        let mut reply = Self { buffer, len: 0 };
        reply.clear();
        reply
    }

    /// # Safety
    ///
    /// `buffer` is ours for `bytes` throughout `'a`. Device-mapper has zeroed it or filled it.
    unsafe fn from_raw(buffer: *mut c_char, bytes: c_uint) -> Self {
        // SAFETY: The caller vouches for the buffer.
        Self::new(unsafe { core::slice::from_raw_parts_mut(buffer, bytes as usize) })
    }

    /// Forgets what was written.
    pub fn clear(&mut self) {
        self.len = 0;
        self.terminate();
    }

    fn terminate(&mut self) {
        if let Some(end) = self.buffer.get_mut(self.len) {
            *end = 0;
        }
    }
}

impl fmt::Write for Reply<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let room = self.buffer.len().saturating_sub(1);
        for (to, byte) in self.buffer.iter_mut().take(room).skip(self.len).zip(text.bytes()) {
            *to = byte;
            self.len += 1;
        }
        self.terminate();
        Ok(())
    }
}

/// What `dm_target.private` points to.
///
/// # Invariants
///
/// `running` changes only in `preresume` and `postsuspend`. Device-mapper runs those one at a time,
/// with no bio under way and no call of `map` or `end_io` in progress.
struct Instance<T: Target> {
    running: UnsafeCell<Option<T::Running>>,
    logical_block_bytes: u32,
    target: Arc<T>,
    /// What the [`Watch`] knows the target by.
    watched: u64,
    table: Arc<Table>,
}

/// What `dm_target.type` points into.
struct Type<T: Target> {
    callbacks: Opaque<c::target_type>,
    watch: Pin<KBox<Watch<T>>>,
}

/// Keeps `T` known to device-mapper.
pub struct Registration<T: Target>(Pin<KBox<Type<T>>>);

// SAFETY: Any thread may unregister a target.
unsafe impl<T: Target> Send for Registration<T> {}
// SAFETY: A shared reference can do nothing.
unsafe impl<T: Target> Sync for Registration<T> {}

impl<T: Target> Registration<T> {
    /// Registers `T`. Keep the result until the module exits, which its tables prevent.
    pub fn new() -> Result<Self> {
        let callbacks = c::target_type {
            name: T::NAME.as_char_ptr(),
            version: T::VERSION,
            features: c::DM_TARGET_SINGLETON.into(),
            // SAFETY: It has no preconditions.
            module: unsafe { c::ecraid_this_module() },
            ctr: Some(Instance::<T>::ctr),
            dtr: Some(Instance::<T>::dtr),
            map: Some(Instance::<T>::map),
            end_io: Some(Instance::<T>::end_io),
            preresume: Some(Instance::<T>::preresume),
            postsuspend: Some(Instance::<T>::postsuspend),
            status: Some(Instance::<T>::status),
            message: Some(Instance::<T>::message),
            iterate_devices: Some(Instance::<T>::iterate_devices),
            io_hints: Some(Instance::<T>::io_hints),
            ..Default::default()
        };
        let known = KBox::pin(
            Type { callbacks: Opaque::new(callbacks), watch: Watch::new()? },
            GFP_KERNEL,
        )?;
        // SAFETY: The description is complete, and stays in place until it is unregistered.
        to_result(unsafe { c::dm_register_target(known.callbacks.get()) })?;
        Ok(Self(known))
    }
}

impl<T: Target> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: `new` registered it.
        unsafe { c::dm_unregister_target(self.0.callbacks.get()) };
    }
}

/// # Safety
///
/// `argv` holds `argc` C strings that last for `'a`.
unsafe fn words<'a>(argc: c_uint, argv: *mut *mut c_char) -> Result<KVVec<&'a str>, Refusal> {
    let mut words = KVVec::with_capacity(argc as usize, GFP_KERNEL | __GFP_NOWARN)?;
    for index in 0..argc as usize {
        // SAFETY: The caller vouches for the strings.
        let word = unsafe { CStr::from_char_ptr(*argv.add(index)) };
        let not_text = Refusal { code: EINVAL, summary: "an argument is not UTF-8" };
        words.push(word.to_str().map_err(|_| not_text)?, GFP_KERNEL)?;
    }
    Ok(words)
}

/// A copy of `words`, each with a NUL after it.
fn joined(words: &[&str]) -> Result<KVVec<u8>, Refusal> {
    let mut line = KVVec::new();
    for part in words.iter().flat_map(|word| [word, "\0"]) {
        line.extend_from_slice(part.as_bytes(), GFP_KERNEL | __GFP_NOWARN)?;
    }
    Ok(line)
}

/// `summary` as a C string that lasts until the module exits, as `dm_target.error` must.
fn lasting(summary: &'static str) -> *mut c_char {
    use kernel::sync::atomic::{Atomic, Relaxed};
    const BUFFERS: usize = 16;
    struct Ring(Opaque<[[u8; MAX_ERROR_BYTES]; BUFFERS]>);
    // SAFETY: The bytes are only reached through pointers, by C.
    unsafe impl Sync for Ring {}
    // Device-mapper prints the text as soon as `ctr` returns, long before its buffer comes round again.
    static RING: Ring = Ring(Opaque::zeroed());
    static NEXT: Atomic<usize> = Atomic::new(0);

    let buffer = NEXT.fetch_add(1, Relaxed) % BUFFERS;
    let bytes = summary.len().min(MAX_ERROR_BYTES - 1);
    // SAFETY: Both writes stay within the buffer, and its last byte is never anything but a NUL.
    unsafe {
        let text = RING.0.get().cast::<u8>().add(buffer * MAX_ERROR_BYTES);
        c::memset(text.cast(), 0, MAX_ERROR_BYTES);
        c::memcpy(text.cast(), summary.as_ptr().cast(), bytes);
        text
    }
}

/// Each `unsafe extern` function here is for device-mapper to call, as the callback of its name.
#[allow(clippy::missing_safety_doc)]
impl<T: Target> Instance<T> {
    /// # Safety
    ///
    /// `ctr` has succeeded for `ti`, and `dtr` does not run during `'a`.
    #[inline]
    unsafe fn of<'a>(ti: *mut c::dm_target) -> &'a Self {
        // SAFETY: `ctr` left an instance there.
        unsafe { &*(*ti).private.cast() }
    }

    /// # Safety
    ///
    /// `ti` is a target of this type, and its table lasts for `'a`.
    unsafe fn watch<'a>(ti: *mut c::dm_target) -> &'a Watch<T> {
        // SAFETY: The type is the one that was registered, which lasts while it has a table.
        unsafe {
            &(*kernel::container_of!(Opaque::cast_from((*ti).type_), Type<T>, callbacks)).watch
        }
    }

    fn new(
        table: &Arc<Table>,
        watch: &Watch<T>,
        sectors: u64,
        words: &[&str],
    ) -> Result<KBox<Self>, Refusal> {
        let target = T::create(table.clone(), sectors, words)?;
        let logical_block_bytes = target.limits().logical_block_bytes;
        let (running, table) = (UnsafeCell::new(None), table.clone());
        let room = KBox::new_uninit(GFP_KERNEL)?;
        let watched = watch.add(target.clone())?;
        Ok(KBox::write(room, Self { running, logical_block_bytes, target, watched, table }))
    }

    unsafe extern "C" fn ctr(ti: *mut c::dm_target, argc: c_uint, argv: *mut *mut c_char) -> c_int {
        let made = without_io(|| {
            // SAFETY: The arguments last for the call. The table lasts until `dtr`, which retires
            // ours, or until this fails.
            let (words, watch, sectors, table) = unsafe {
                (
                    words(argc, argv)?,
                    Self::watch(ti),
                    (*ti).len,
                    Table::new(ti, Self::on_event, T::tasks())?,
                )
            };
            Self::new(&table, watch, sectors, &words).inspect_err(|_| Table::retire(&table))
        });
        // SAFETY: The target is ours during `ctr`, and is constructed before events are allowed.
        unsafe {
            match made {
                Ok(instance) => {
                    Self::describe(&mut *ti, instance);
                    Self::of(ti).table.allow_events();
                    0
                }
                Err(refusal) => {
                    (*ti).error = lasting(refusal.summary);
                    refusal.code.to_errno()
                }
            }
        }
    }

    fn describe(ti: &mut c::dm_target, instance: KBox<Self>) {
        ti.private = KBox::into_raw(instance).cast();
        ti.per_io_data_size = Header::<T::Notes>::BYTES as u32;
        ti.num_flush_bios = 1;
        ti.num_discard_bios = 1;
        ti.num_write_zeroes_bios = 1;
        ti.set_flush_supported(true);
        ti.set_discards_supported(true);
    }

    /// # Safety
    ///
    /// As for [`Self::of`].
    unsafe fn on_event(ti: *mut c::dm_target) {
        // SAFETY: The caller vouches for the target.
        without_io(|| unsafe { Self::of(ti) }.target.before_event());
    }

    unsafe extern "C" fn dtr(ti: *mut c::dm_target) {
        // SAFETY: `ctr` made the box. No callback follows, nor an event once the table has retired.
        unsafe {
            Self::watch(ti).remove(Self::of(ti).watched);
            Table::retire(&Self::of(ti).table);
            drop(KBox::from_raw((*ti).private.cast::<Self>()));
        }
    }

    unsafe extern "C" fn preresume(ti: *mut c::dm_target) -> c_int {
        // SAFETY: The target is constructed, and by the invariant `running` is ours.
        let (this, running) = unsafe { (Self::of(ti), &mut *Self::of(ti).running.get()) };
        if running.is_none() {
            power::note_start();
            let outcome = without_io(|| this.target.start());
            // Only a device that has been in service keeps a size, which `Table::is_reload` relies on.
            // SAFETY: The target is valid, and alone in its table.
            unsafe { c::ecraid_set_sectors(ti, if outcome.is_ok() { (*ti).len } else { 0 }) };
            match outcome {
                Ok(started) => *running = started,
                Err(error) => return error.to_errno(),
            }
        }
        0
    }

    unsafe extern "C" fn postsuspend(ti: *mut c::dm_target) {
        // SAFETY: The target is constructed. The grace period waits for the tail of `end_io`, and
        // then by the invariant `running` is ours.
        let (this, running) = unsafe {
            c::ecraid_synchronize_rcu();
            (Self::of(ti), (*Self::of(ti).running.get()).take())
        };
        if let Some(running) = running {
            without_io(|| this.target.stop(running));
        }
    }

    unsafe extern "C" fn map(ti: *mut c::dm_target, bio: *mut c::bio) -> c_int {
        // SAFETY: The target is constructed as `Incoming` needs, and outlives its bios. By the
        // invariant `running` does not change during the call.
        let (running, bio) = unsafe {
            let this = Self::of(ti);
            (
                &*this.running.get(),
                Incoming::new(bio, (*ti).begin, this.logical_block_bytes, &this.table),
            )
        };
        if let (Some(running), Some(bio)) = (running, bio) {
            T::map(running, bio);
        }
        c::DM_MAPIO_SUBMITTED as c_int
    }

    unsafe extern "C" fn end_io(
        ti: *mut c::dm_target,
        bio: *mut c::bio,
        status: *mut c::blk_status_t,
    ) -> c_int {
        let mut succeeded = false;
        let is_done = |read: &Request<T::Notes>| {
            // SAFETY: Device-mapper passes the bio's status. The target is constructed, and
            // `running` does not change while a bio is under way.
            let (status, running) = unsafe { (*status, &*Self::of(ti).running.get()) };
            succeeded = status == 0 && running.as_ref().is_some_and(|it| !T::is_recalling(it));
            succeeded && T::is_done(read)
        };
        // SAFETY: Every bio has been through `map`.
        let Some((notes, failed)) = (unsafe { Request::<T::Notes>::returned(bio, is_done) }) else {
            return c::DM_ENDIO_DONE as c_int;
        };
        let verdict = if failed.is_some() { c::DM_ENDIO_INCOMPLETE } else { c::DM_ENDIO_DONE };
        // A failed bio may be completed elsewhere before this returns, letting a suspend go on.
        let _reading = failed.is_some().then(Reading::begin);
        // SAFETY: The target is constructed, and by the invariant `running` does not change.
        if let Some(running) = unsafe { &*Self::of(ti).running.get() } {
            T::returned(running, notes, failed, succeeded);
        }
        verdict as c_int
    }

    unsafe extern "C" fn status(
        ti: *mut c::dm_target,
        kind: c::status_type_t,
        _flags: c_uint,
        result: *mut c_char,
        bytes: c_uint,
    ) {
        let kind = match kind {
            c::status_type_t_STATUSTYPE_INFO => StatusKind::Info,
            c::status_type_t_STATUSTYPE_TABLE => StatusKind::Table,
            _ => StatusKind::Ima,
        };
        // SAFETY: The target is constructed, and the buffer is ours during the call.
        let (this, mut reply) = unsafe { (Self::of(ti), Reply::from_raw(result, bytes)) };
        // There is no way to report an error, and writing to a `Reply` makes none.
        let _ = without_io(|| this.target.status(kind, &mut reply));
    }

    unsafe extern "C" fn message(
        ti: *mut c::dm_target,
        argc: c_uint,
        argv: *mut *mut c_char,
        result: *mut c_char,
        bytes: c_uint,
    ) -> c_int {
        // The arguments lie in the buffer for the reply, so they are copied out first.
        // SAFETY: The target is constructed, and the arguments last until the reply is made.
        let (this, line) = unsafe { (Self::of(ti), without_io(|| joined(&words(argc, argv)?))) };
        // SAFETY: The buffer is ours during the call, and nothing refers to it any more.
        let mut reply = unsafe { Reply::from_raw(result, bytes) };
        let outcome = without_io(|| {
            let line = line.map_err(|refusal| refusal.code)?;
            let mut words = KVVec::new();
            for word in core::str::from_utf8(&line).map_err(|_| EINVAL)?.split_terminator('\0') {
                words.push(word, GFP_KERNEL)?;
            }
            this.target.message(&words, &mut reply)
        });
        match outcome {
            Ok(()) => (reply.len > 0).into(),
            Err(error) => error.to_errno(),
        }
    }

    unsafe extern "C" fn iterate_devices(
        ti: *mut c::dm_target,
        visit: c::iterate_devices_callout_fn,
        data: *mut c_void,
    ) -> c_int {
        // SAFETY: The target is constructed.
        let disks = &unsafe { Self::of(ti) }.table.disks;
        let Some(visit) = visit else { return 0 };
        // The engine checks each member's size, so a page stands for all that is used of it.
        let sectors = c::PAGE_SECTORS.into();
        ids(u64::MAX)
            .filter_map(|id| disks.lease(id))
            // SAFETY: The lease keeps the device open, and `data` is what `visit` expects.
            .map(|lease| unsafe { visit(ti, lease.dm_dev(), 0, sectors, data) })
            .find(|&answer| answer != 0)
            .unwrap_or(0)
    }

    unsafe extern "C" fn io_hints(ti: *mut c::dm_target, limits: *mut c::queue_limits) {
        // SAFETY: The target is constructed, and the limits are ours during the call.
        let (ours, limits) = unsafe { (Self::of(ti).target.limits(), &mut *limits) };
        limits.features &= !c::ECRAID_MEMBER_FEATURES;
        limits.logical_block_size = ours.logical_block_bytes;
        limits.physical_block_size = ours.physical_block_bytes;
        limits.io_min = ours.io_min_bytes;
        limits.io_opt = ours.io_opt_bytes;
        limits.alignment_offset = 0;
        limits.chunk_sectors = 0;
        limits.discard_granularity = ours.discard_bytes;
        limits.discard_alignment = 0;
        limits.max_hw_discard_sectors = MAX_RANGE_SECTORS;
        limits.max_discard_sectors = MAX_RANGE_SECTORS;
        limits.max_write_zeroes_sectors = MAX_RANGE_SECTORS;
        // Stacked from members that unmap, that limit would differ from the above and fail the table.
        // SAFETY: The limits are ours.
        unsafe { c::ecraid_forbid_unmapping_zeroes(limits) };
    }
}
