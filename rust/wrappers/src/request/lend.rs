// SPDX-License-Identifier: GPL-2.0
//! Reads that members serve straight into the caller's pages.
//!
//! A read of one leg is redirected. A longer one stays here as the parent of one bio for each run of
//! legs that follow each other on a member, so that a member gets one request where it holds several strips.

use super::{Cursor, Header, Incoming, Kind, Request};
use crate::c;
use crate::disks::Leases;
use crate::pages::{self, PAGE_BYTES};
use crate::table::Table;
use core::mem::ManuallyDrop;
use core::ops::Range;
use ecraid_xor::{Checksum, CHECKSUM_STEP_BYTES};

/// The most legs in one read: one bit each in a word.
const MAX_LEGS: usize = u64::BITS as usize;

/// The next sectors of a read, and where they lie.
#[derive(Clone, Copy)]
pub struct Leg {
    /// The member.
    pub disk: u8,
    /// Where on it.
    pub sector: u64,
    /// How many.
    pub sectors: u32,
}

/// The members that a bio is lent to, and what they may change in it.
pub(super) struct Away {
    _leases: Leases,
    bdev: *mut c::block_device,
    iter: c::bvec_iter,
    flags: u16,
    remaining: c::atomic_t,
}

/// The legs from the `first` on that continue it on its member: their numbers, and their bytes
/// in the read.
fn run(legs: &[Leg], first: usize) -> impl Iterator<Item = (usize, Range<usize>)> + Clone + '_ {
    let mut next = legs.get(first).map(|leg| (leg.disk, leg.sector));
    let mut end = 0;
    legs.iter().enumerate().filter_map(move |(number, leg)| {
        let start = end;
        end += (leg.sectors as usize) << c::SECTOR_SHIFT;
        (number >= first && next == Some((leg.disk, leg.sector))).then(|| {
            next = Some((leg.disk, leg.sector.wrapping_add(leg.sectors.into())));
            (number, start..end)
        })
    })
}

impl<N: Copy + Default> Incoming<'_, N> {
    /// Has members serve the start of a read, which lies in `legs`. Device-mapper sends the rest
    /// again. The part is handed back if a member is closed, or the legs do not fit the read.
    #[inline]
    pub fn lend(self, legs: &[Leg], notes: N) -> Result<(), Request<N>> {
        let (table, shape) = (self.table, self.shape());
        let sectors = legs.iter().fold(0, |sum: u32, leg| sum.saturating_add(leg.sectors));
        let fits = shape.kind == Kind::Read
            && legs.len() <= MAX_LEGS
            && (1..=shape.sectors).contains(&sectors);
        let request = self.accept(sectors, notes);
        // SAFETY: The table outlives the bio, and the leases end when that is returned.
        let leases = unsafe { table.disks.lease_all(legs.iter().map(|leg| leg.disk)) };
        let Some(leases) = leases.filter(|_| fits) else { return Err(request) };
        let request = ManuallyDrop::new(request);
        let header = request.0.as_ptr();
        // SAFETY: The bio is ours until it is submitted or ended, and is not touched afterwards.
        // The legs cover it, and their members are leased.
        unsafe {
            let bio = (*header).bio;
            (*header).away = Some(Away {
                _leases: leases,
                bdev: (*bio).bi_bdev,
                iter: (*bio).bi_iter,
                flags: (*bio).bi_flags,
                remaining: (*bio).__bi_remaining,
            });
            if let [leg] = legs {
                c::ecraid_bio_set_dev(bio, table.disks.leased(leg.disk));
                (*bio).bi_iter.bi_sector = leg.sector;
                c::dm_submit_bio_remap(bio, core::ptr::null_mut());
            } else {
                if request.submit_runs(table, legs).is_none() {
                    (*bio).bi_status = c::ECRAID_STS_IOERR;
                }
                c::bio_endio(bio);
            }
        }
        Ok(())
    }
}

impl<N: Copy> Request<N> {
    /// Chains a bio for each run of `legs` to this one, and submits them. Gives up where one cannot
    /// be had at once.
    ///
    /// # Safety
    ///
    /// This is inside `map`. The legs cover the bio, are at most [`MAX_LEGS`], and their members
    /// stay leased until it ends.
    #[inline(never)]
    unsafe fn submit_runs(&self, table: &Table, legs: &[Leg]) -> Option<()> {
        let parent = self.header().bio;
        let mut done = 0u64;
        for (first, leg) in legs.iter().enumerate() {
            if done >> first & 1 != 0 {
                continue;
            }
            let run = run(legs, first);
            run.clone().for_each(|(number, _)| done |= 1 << number);
            // SAFETY: The legs lie within the bio.
            let pieces = run.flat_map(|(_, bytes)| unsafe { self.pieces(bytes) });
            // SAFETY: The parent is ours and the member is open. The child has room for every piece,
            // whose pages last until the parent ends, which is after the child is freed.
            unsafe {
                let flags = (*parent).bi_opf & c::ECRAID_READ_HINTS;
                let member = table.disks.leased(leg.disk);
                let child =
                    table.bios.try_allocate(member, pieces.clone().count(), flags)?.as_ptr();
                pieces.for_each(|piece| {
                    c::__bio_add_page(child, piece.bv_page, piece.bv_len, piece.bv_offset)
                });
                (*child).bi_iter.bi_sector = leg.sector;
                (*child).bi_ioprio = (*parent).bi_ioprio;
                c::bio_chain(child, parent);
                c::dm_submit_bio_remap(parent, child);
            }
        }
        Some(())
    }

    /// The memory that holds `bytes` of the bio.
    ///
    /// # Safety
    ///
    /// They lie within it.
    unsafe fn pieces(&self, bytes: Range<usize>) -> impl Iterator<Item = c::bio_vec> + Clone + '_ {
        let (mut cursor, mut left) = (Cursor::new(self, bytes.start), bytes.len());
        core::iter::from_fn(move || {
            // SAFETY: The request is borrowed, and a byte is left.
            let piece = (left > 0).then(|| unsafe { cursor.take(left) })?;
            left -= piece.bv_len as usize;
            Some(piece)
        })
    }

    /// Gives `visit` the checksum of each whole page of a read's buffer, as that is now. Tells whether
    /// the buffer's pieces allowed that.
    pub fn checksums(&self, mut visit: impl FnMut(u32)) -> bool {
        // SAFETY: The request owns the bio.
        let size = unsafe { (*self.header().bio).bi_iter.bi_size } as usize;
        let mut cursor = Cursor::new(self, 0);
        for _ in (0..size / PAGE_BYTES).filter(|_| self.shape().kind == Kind::Read) {
            let (mut checksum, mut left) = (Checksum::default(), PAGE_BYTES);
            while left > 0 {
                // SAFETY: A byte of the bio is left, and its pages are valid and mapped.
                unsafe {
                    let piece = cursor.take(left);
                    let start = c::ecraid_page_address(piece.bv_page).cast::<u8>();
                    let bytes = piece.bv_len as usize;
                    if bytes % CHECKSUM_STEP_BYTES != 0 {
                        return false;
                    }
                    pages::add_to_checksum(
                        &mut checksum,
                        start.add(piece.bv_offset as usize),
                        bytes,
                    );
                    left -= bytes;
                }
            }
            visit(checksum.finish());
        }
        true
    }

    /// Takes back a bio that has ended, if members had it. Returns its notes, and the request too
    /// unless it `is_done`; device-mapper must then leave the bio alone.
    ///
    /// # Safety
    ///
    /// Device-mapper is calling `end_io` for `bio`, which went through [`Incoming::new`].
    #[inline]
    pub(crate) unsafe fn returned(
        bio: *mut c::bio,
        is_done: impl FnOnce(&Self) -> bool,
    ) -> Option<(N, Option<Self>)> {
        // SAFETY: The header is initialised, and the bio is ours during `end_io`.
        unsafe {
            let header = Header::<N>::of(bio);
            let away = (*header.as_ptr()).away.take()?;
            (*bio).bi_bdev = away.bdev;
            let ended = core::mem::replace(&mut (*bio).bi_iter, away.iter);
            let request = ManuallyDrop::new(Self(header));
            if is_done(&request) {
                (*bio).bi_iter = ended;
                return Some((request.notes(), None));
            }
            (*bio).bi_flags = away.flags;
            (*bio).__bi_remaining = away.remaining;
            Some((request.notes(), Some(ManuallyDrop::into_inner(request))))
        }
    }
}
