// SPDX-License-Identifier: GPL-2.0
//! An arena of numbered pages that only grows.
//!
//! Devices and other CPUs may use a page at any time, so no Rust reference ever points into one.

use crate::c;
use core::cell::UnsafeCell;
use core::ptr::null_mut;
use ecraid_xor::{Checksum, CHECKSUM_STEP_BYTES};
use kernel::alloc::AllocError;
use kernel::prelude::*;
use kernel::sync::atomic::{Acquire, Atomic, Full, Release};
use kernel::sync::{new_mutex, Mutex};

/// Bytes in a page.
pub const PAGE_BYTES: usize = ecraid_xor::PAGE_BYTES;
/// The most pages in an arena: 1 GiB.
pub const MAX_PAGES: usize = LEAVES * LEAF_PAGES;

const LEAVES: usize = 512;
const LEAF_PAGES: usize = 512;
/// Pages to ask for at once, so that neighbours make one segment of a bio.
const CHUNK_PAGES: usize = 256;

// `compat.h` checks that the kernel's pages have this size, and are all mapped.
const _: () = assert!(PAGE_BYTES == 4096);

type Leaf = [Atomic<usize>; LEAF_PAGES];

/// A page number, offset or length that lies outside what it refers to.
#[derive(Clone, Copy, Debug)]
pub struct OutOfRange;

/// The arena.
///
/// # Invariants
///
/// Each page below `count` has a leaf, which stays until the drop, and an address in it. The memory
/// there has the page's number as its note. Only the holder of `growing` writes to `count` or to the
/// entries from there on. An address that [`Pages::supplant`] replaces stays valid, on the list `retired`.
pub struct Pages {
    count: Atomic<usize>,
    /// The first of a list that is linked through the notes, or 0.
    retired: Atomic<usize>,
    leaves: KVec<UnsafeCell<*mut Leaf>>,
    growing: Pin<KBox<Mutex<()>>>,
}

// SAFETY: The arena owns its memory, which any thread may free.
unsafe impl Send for Pages {}
// SAFETY: The invariants order all access to the directory, and pages are only used through pointers.
unsafe impl Sync for Pages {}

impl Pages {
    /// An empty arena.
    pub fn new() -> Result<Self> {
        let mut leaves = KVec::with_capacity(LEAVES, GFP_KERNEL)?;
        for _ in 0..LEAVES {
            leaves.push(UnsafeCell::new(null_mut()), GFP_KERNEL)?;
        }
        Ok(Self {
            count: Atomic::new(0),
            retired: Atomic::new(0),
            leaves,
            growing: KBox::pin_init(new_mutex!(()), GFP_KERNEL)?,
        })
    }

    /// Makes pages `0..wanted` exist.
    pub fn reserve(&self, wanted: usize) -> Result<(), AllocError> {
        if wanted > MAX_PAGES {
            return Err(AllocError);
        }
        let _growing = self.growing.lock();
        let mut chunk_pages = CHUNK_PAGES;
        loop {
            let count = self.count.load(Acquire);
            if count >= wanted {
                return Ok(());
            }
            let pages = chunk_pages.min(wanted - count).min(LEAF_PAGES - count % LEAF_PAGES);
            // SAFETY: `growing` is held, and the chunk ends within its leaf.
            match unsafe { self.grow(count, pages) } {
                Err(_) if pages > 1 => chunk_pages = pages / 2,
                outcome => outcome?,
            }
        }
    }

    /// Adds `pages` contiguous pages.
    ///
    /// # Safety
    ///
    /// The caller holds `growing`, `count` is the present count, and the new pages fit one leaf.
    unsafe fn grow(&self, count: usize, pages: usize) -> Result<(), AllocError> {
        let pointer = self.leaves.get(count / LEAF_PAGES).ok_or(AllocError)?.get();
        let flags = c::ECRAID_GFP_PAGES | if pages > 1 { c::ECRAID_GFP_NORETRY } else { 0 };
        // SAFETY: Nobody reads a null pointer or the entries from `count` on, and only this thread
        // writes them. The offsets stay within the leaf and the chunk.
        unsafe {
            if (*pointer).is_null() {
                *pointer = c::ecraid_alloc_pages(size_of::<Leaf>(), c::ECRAID_GFP_PAGES).cast();
            }
            if (*pointer).is_null() {
                return Err(AllocError);
            }
            let chunk = c::ecraid_alloc_pages(pages * PAGE_BYTES, flags).cast::<u8>();
            if chunk.is_null() {
                return Err(AllocError);
            }
            let entries = (*pointer).cast::<*mut u8>().add(count % LEAF_PAGES);
            for index in 0..pages {
                let address = chunk.add(index * PAGE_BYTES);
                c::ecraid_set_page_note(address.cast(), count + index);
                entries.add(index).write(address);
            }
        }
        self.count.store(count + pages, Release);
        Ok(())
    }

    /// Takes the memory at `old` out of use, so that a device may do with it what it will. If it is still
    /// that of a page, `spare` becomes a copy and takes its place. For any context.
    ///
    /// # Safety
    ///
    /// `old` starts a page of this arena, or did.
    pub(crate) unsafe fn supplant(&self, old: *mut u8, spare: Spare) -> Option<Spare> {
        // SAFETY: The memory is ours.
        let number = unsafe { c::ecraid_page_note(old.cast()) };
        let Ok(entry) = self.view().entry(number) else { return Some(spare) };
        // SAFETY: Both are whole pages of ours.
        unsafe {
            copy(spare.0, old, PAGE_BYTES);
            c::ecraid_set_page_note(spare.0.cast(), number);
        }
        if entry.cmpxchg(old as usize, spare.0 as usize, Full).is_err() {
            return Some(spare);
        }
        core::mem::forget(spare);
        // SAFETY: The memory is ours, and only the drop walks the list.
        unsafe { c::ecraid_set_page_note(old.cast(), self.retired.xchg(old as usize, Full)) };
        None
    }

    /// How many pages exist.
    pub fn count(&self) -> usize {
        self.count.load(Acquire)
    }

    /// The pages that exist now.
    #[inline]
    pub(crate) fn view(&self) -> View<'_> {
        View { count: self.count.load(Acquire), leaves: &self.leaves }
    }

    /// Copies `bytes` into `page` at `offset`.
    pub fn store(&self, page: u32, offset: usize, bytes: &[u8]) -> Result<(), OutOfRange> {
        let target = self.view().part(page, offset, bytes.len())?;
        // SAFETY: Both ranges are valid, and a slice never lies in a page.
        unsafe { copy(target, bytes.as_ptr(), bytes.len()) };
        Ok(())
    }

    /// Fills `bytes` from `page` at `offset`.
    pub fn load(&self, page: u32, offset: usize, bytes: &mut [u8]) -> Result<(), OutOfRange> {
        let source = self.view().part(page, offset, bytes.len())?;
        // SAFETY: Both ranges are valid, and pages start zeroed, so they are initialised.
        unsafe { copy(bytes.as_mut_ptr(), source, bytes.len()) };
        Ok(())
    }

    /// XXH64 of `page`.
    pub fn hash(&self, page: u32, seed: u64) -> Result<u64, OutOfRange> {
        let address = self.view().address(page)?;
        // SAFETY: The address is that of a whole page.
        Ok(unsafe { c::xxh64(address.cast(), PAGE_BYTES, seed) })
    }

    /// The checksum of `page`.
    pub fn checksum(&self, page: u32) -> Result<u32, OutOfRange> {
        let address = self.view().address(page)?;
        let mut checksum = Checksum::default();
        // SAFETY: The address is that of a whole page.
        unsafe { add_to_checksum(&mut checksum, address, PAGE_BYTES) };
        Ok(checksum.finish())
    }

    /// Whether `page` holds only zeroes.
    pub fn is_zero(&self, page: u32) -> Result<bool, OutOfRange> {
        let address = self.view().address(page)?;
        // SAFETY: The address is that of a whole page.
        Ok(unsafe { c::memchr_inv(address.cast(), 0, PAGE_BYTES) }.is_null())
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        let mut next = self.retired.load(Acquire);
        while next != 0 {
            let page = Spare(next as *mut u8);
            // SAFETY: The memory is ours until `page` is dropped.
            next = unsafe { c::ecraid_page_note(page.0.cast()) };
        }
        let view = self.view();
        // `alloc_pages_exact` splits a chunk into pages.
        (0..).map_while(|page| view.address(page).ok()).for_each(|address| drop(Spare(address)));
        // SAFETY: Nobody else uses the pointers any more.
        let leaves = self.leaves.iter().map(|pointer| unsafe { *pointer.get() });
        for leaf in leaves.filter(|leaf| !leaf.is_null()) {
            // SAFETY: `grow` allocated it with this size.
            unsafe { c::free_pages_exact(leaf.cast(), size_of::<Leaf>()) };
        }
    }
}

/// A page of memory that nothing else refers to.
pub(crate) struct Spare(*mut u8);

impl Spare {
    /// Gives up rather than wait for long.
    pub(crate) fn new() -> Option<Self> {
        let flags = c::ECRAID_GFP_PAGES | c::ECRAID_GFP_NORETRY;
        // SAFETY: It has no preconditions beyond those of any sleep.
        let address = unsafe { c::ecraid_alloc_pages(PAGE_BYTES, flags) };
        (!address.is_null()).then(|| Self(address.cast()))
    }
}

impl Drop for Spare {
    fn drop(&mut self) {
        // SAFETY: The page is ours, from `alloc_pages_exact`.
        unsafe {
            c::ecraid_set_page_note(self.0.cast(), 0);
            c::free_pages_exact(self.0.cast(), PAGE_BYTES);
        }
    }
}

/// The pages that existed at some moment.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    count: usize,
    leaves: &'a [UnsafeCell<*mut Leaf>],
}

impl<'a> View<'a> {
    #[inline]
    fn entry(self, page: usize) -> Result<&'a Atomic<usize>, OutOfRange> {
        if page >= self.count {
            return Err(OutOfRange);
        }
        // SAFETY: By the invariants of `Pages`, the leaf exists and stays as it is.
        Ok(unsafe { &(**self.leaves.get_unchecked(page / LEAF_PAGES).get())[page % LEAF_PAGES] })
    }

    /// Where `page` starts.
    #[inline]
    pub(crate) fn address(self, page: u32) -> Result<*mut u8, OutOfRange> {
        Ok(self.entry(page as usize)?.load(Acquire) as *mut u8)
    }

    /// Where `bytes` bytes at `offset` of `page` start.
    #[inline]
    fn part(self, page: u32, offset: usize, bytes: usize) -> Result<*mut u8, OutOfRange> {
        if offset > PAGE_BYTES || bytes > PAGE_BYTES - offset {
            return Err(OutOfRange);
        }
        Ok(self.address(page)?.wrapping_add(offset))
    }

    /// Calls `visit` with the address and length of each contiguous run of `span`.
    #[inline]
    pub(crate) fn runs(
        self,
        span: Span<'_>,
        mut visit: impl FnMut(*mut u8, usize) -> Result<(), OutOfRange>,
    ) -> Result<(), OutOfRange> {
        let mut pages = span.pages.iter().skip(span.offset / PAGE_BYTES);
        let (mut offset, mut left) = (span.offset % PAGE_BYTES, span.bytes);
        let (mut start, mut length) = (null_mut::<u8>(), 0);
        while left > 0 {
            let address = self.address(*pages.next().ok_or(OutOfRange)?)?.wrapping_add(offset);
            if address != start.wrapping_add(length) {
                if length > 0 {
                    visit(start, length)?;
                }
                (start, length) = (address, 0);
            }
            let bytes = left.min(PAGE_BYTES - offset);
            length += bytes;
            left -= bytes;
            offset = 0;
        }
        if length > 0 {
            visit(start, length)?;
        }
        Ok(())
    }
}

/// Bytes that lie in a list of pages.
#[derive(Clone, Copy, Default)]
pub struct Span<'a> {
    /// The pages.
    pub pages: &'a [u32],
    /// Bytes into the first page.
    pub offset: usize,
    /// The length.
    pub bytes: usize,
}

/// Adds memory that others may be changing, in whole steps. For any context.
///
/// # Safety
///
/// The range is valid for `bytes`.
#[inline]
pub(crate) unsafe fn add_to_checksum(checksum: &mut Checksum, start: *const u8, bytes: usize) {
    // SAFETY: The caller vouches for the range, and the CPU for the instruction.
    unsafe { checksum.add(start, bytes / CHECKSUM_STEP_BYTES, c::ecraid_has_crc32()) };
}

/// Copies memory that others may be changing, which `copy_nonoverlapping` does not allow.
///
/// # Safety
///
/// Both ranges are valid for `bytes`, and they do not overlap.
#[inline]
pub(crate) unsafe fn copy(target: *mut u8, source: *const u8, bytes: usize) {
    // Words are as fast as `memcpy`'s bytes on a real CPU, and far faster on an emulated one.
    #[cfg(all(target_arch = "x86_64", not(CONFIG_KASAN)))]
    if bytes % 8 == 0 {
        // SAFETY: The caller vouches for the ranges, and the direction flag is always clear.
        unsafe {
            core::arch::asm!(
                "rep movsq",
                inout("rdi") target => _,
                inout("rsi") source => _,
                inout("rcx") bytes / 8 => _,
                options(nostack, preserves_flags),
            );
        }
        return;
    }
    // SAFETY: The caller vouches for the ranges.
    unsafe { c::memcpy(target.cast(), source.cast(), bytes) };
}
