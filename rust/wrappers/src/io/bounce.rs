// SPDX-License-Identifier: GPL-2.0
//! Parts of a direct read that go through pages of their own.
//!
//! A caller's pages cannot be taken back from a member that hangs. These can be left to it, so
//! that the read fails and is made again from the others.

use super::flight::end_io;
use super::Sender;
use crate::c;
use crate::disks::Purpose;
use crate::pages::{self, PAGE_BYTES};
use crate::request::Cursor;
use crate::table::Table;
use core::ops::Range;

impl Table {
    /// Reads from `sector` of `disk` on for the bytes of `parent` in `parts`. Gives up if there is
    /// no memory at once.
    ///
    /// # Safety
    ///
    /// This is inside `map` for `parent`, which is a read that has those bytes.
    #[inline(never)]
    pub(crate) unsafe fn bounce(
        &self,
        parent: *mut c::bio,
        (disk, sector): (u8, u64),
        parts: impl Iterator<Item = Range<usize>> + Clone,
    ) -> Option<()> {
        let task = self.bios.accounts.len().checked_sub(1)?;
        let account = self.bios.accounts.get(task)?;
        let lease = self.disks.lease_for(disk, Purpose::Task)?;
        let pieces = parts.flat_map(|Range { start, end }| {
            (start..end).step_by(PAGE_BYTES).map(move |at| (at, PAGE_BYTES.min(end - at)))
        });
        // SAFETY: The parent is ours and the member is open. The child has room for every piece, and
        // owns their pages. The parent is held until the child ends or is abandoned.
        unsafe {
            let flags = (*parent).bi_opf & c::ECRAID_READ_HINTS;
            let child =
                self.bios.try_allocate(lease.0.bdev(), pieces.clone().count(), flags)?.as_ptr();
            for (at, bytes) in pieces {
                let address = c::ecraid_alloc_pages(PAGE_BYTES, c::ECRAID_GFP_NOWAIT);
                if address.is_null() {
                    empty(child, None);
                    c::bio_put(child);
                    return None;
                }
                c::ecraid_set_page_note(address, at);
                c::ecraid_bio_add(child, address, bytes as u32);
            }
            (*child).bi_iter.bi_sector = sector;
            (*child).bi_ioprio = (*parent).bi_ioprio;
            (*child).bi_end_io = Some(end_io);
            c::ecraid_bio_hold(parent);
            Sender { table: self, account, task, disk, blame: 0, parent }.send(child, lease);
        }
        Some(())
    }
}

/// Frees the pages of `child`, after copying each to the place in `parent` that its note gives.
///
/// # Safety
///
/// `child` is from [`Table::bounce`] and is ours, and `parent` is its own and is still held.
#[inline(never)]
pub(super) unsafe fn empty(child: *mut c::bio, parent: Option<*mut c::bio>) {
    // SAFETY: Nothing below changes the vectors of a bio. Each lies within the parent, whose pages are valid.
    unsafe {
        let (mut cursor, mut passed) = (parent.map(|parent| Cursor::of(parent, 0)), 0);
        for index in 0..usize::from((*child).bi_vcnt) {
            let vector = (*child).bi_io_vec.add(index).read();
            let address = c::ecraid_page_address(vector.bv_page);
            let (at, bytes) = (c::ecraid_page_note(address), vector.bv_len as usize);
            if let Some(cursor) = &mut cursor {
                cursor.pass(at - passed);
                let mut done = 0;
                while done < bytes {
                    let piece = cursor.take(bytes - done);
                    let start = c::ecraid_page_address(piece.bv_page).cast::<u8>();
                    let (target, length) =
                        (start.add(piece.bv_offset as usize), piece.bv_len as usize);
                    pages::copy(target, address.cast::<u8>().add(done), length);
                    done += length;
                }
                passed = at + bytes;
            }
            c::ecraid_set_page_note(address, 0);
            c::free_pages_exact(address, PAGE_BYTES);
        }
    }
}

/// Lets go of `parent` for one of its children.
///
/// # Safety
///
/// It is held for that child.
pub(crate) unsafe fn release(parent: *mut c::bio, status: c::blk_status_t) {
    // SAFETY: The caller vouches for the bio. Other children may write its status too.
    unsafe {
        if status != 0 {
            (&raw mut (*parent).bi_status).write_volatile(status);
        }
        c::bio_endio(parent);
    }
}
