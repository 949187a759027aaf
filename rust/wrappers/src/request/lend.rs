// SPDX-License-Identifier: GPL-2.0
//! Reads that members serve straight into the caller's pages.
//!
//! A read of one leg is redirected. A longer one stays here as the parent of one bio for each run of
//! legs that follow each other on a member, so that a member gets one request where it holds several strips.
//! A member that has not just answered a read may be hung, and gets other pages than the caller's.

use super::{Cursor, Header, Incoming, Kind, Request};
use crate::c;
use crate::context::ticks;
use crate::disks::{Lease, Purpose, Stopwatch};
use crate::io::{release, FRONT_BYTES};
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

/// A member's hold on a caller's pages. That of a child lies in front of it.
struct Loan {
    lease: Lease<'static>,
    stopwatch: Stopwatch,
}

const _: () = assert!(size_of::<Loan>() <= FRONT_BYTES && align_of::<Loan>() == 8);

impl Loan {
    /// Unless the member may be hung, or its queue `must_have_room` and may not.
    ///
    /// # Safety
    ///
    /// The loan ends before the bio that device-mapper gave to `table` does.
    #[inline]
    unsafe fn new(table: &Table, disk: u8, must_have_room: bool) -> Option<Self> {
        table.disks.is_warm(disk).then_some(())?;
        let (lease, has_room) = table.disks.lease_for(disk, Purpose::Loan)?;
        (has_room || !must_have_room).then_some(())?;
        let stopwatch = lease.start_timing(true, ticks());
        // SAFETY: The table outlives its bios.
        Some(Self { lease: unsafe { lease.detach() }, stopwatch })
    }

    #[inline]
    fn end(self) {
        self.lease.end(true, self.stopwatch);
    }
}

/// # Safety
///
/// `child` is from [`Request::submit_runs`], and has ended.
unsafe extern "C" fn end_child(child: *mut c::bio) {
    // SAFETY: The child and its loan are ours again, and the parent is held until it is ended here.
    unsafe {
        let (parent, status) = ((*child).bi_private.cast(), (*child).bi_status);
        child.cast::<Loan>().sub(1).read().end();
        c::bio_put(child);
        release(parent, status);
    }
}

/// What members may change in a bio that is lent, and its loan unless its children have them.
pub(super) struct Away {
    loan: Option<Loan>,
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
    /// again. The part is handed back if the legs do not fit the read.
    #[inline]
    pub fn lend(self, legs: &[Leg], notes: N) -> Result<(), Request<N>> {
        let (table, shape) = (self.table, self.shape());
        let sectors = legs.iter().fold(0, |sum: u32, leg| sum.saturating_add(leg.sectors));
        let fits = shape.kind == Kind::Read
            && legs.len() <= MAX_LEGS
            && (1..=shape.sectors).contains(&sectors);
        let request = self.accept(sectors, notes);
        let loan = match legs {
            // SAFETY: The loan ends when the bio is returned.
            [leg] => unsafe { Loan::new(table, leg.disk, false) },
            _ => None,
        };
        let member = loan.as_ref().map(|loan| loan.lease.bdev());
        if !fits {
            drop(loan);
            return Err(request);
        }
        let request = ManuallyDrop::new(request);
        let header = request.0.as_ptr();
        // SAFETY: The bio is ours until it is submitted or ended, and is not touched afterwards.
        // The legs cover it, and a member that gets the bio itself is leased.
        unsafe {
            let bio = (*header).bio;
            (*header).away = Some(Away {
                loan,
                bdev: (*bio).bi_bdev,
                iter: (*bio).bi_iter,
                flags: (*bio).bi_flags,
                remaining: (*bio).__bi_remaining,
            });
            if let Some((member, leg)) = member.zip(legs.first()) {
                c::ecraid_bio_set_dev(bio, member);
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
    /// This is inside `map`. The legs cover the bio, and are at most [`MAX_LEGS`].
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
            // The children are submitted in turn, so one that slept in a full queue would keep the
            // next from their members, which would then seem hung too.
            // SAFETY: The loan ends with the child, before the parent.
            let Some(loan) = (unsafe { Loan::new(table, leg.disk, true) }) else {
                // SAFETY: This is inside `map`, and the legs lie within the bio.
                unsafe { table.bounce(parent, (leg.disk, leg.sector), run.map(|(_, it)| it)) }?;
                continue;
            };
            // SAFETY: The legs lie within the bio.
            let pieces = run.flat_map(|(_, bytes)| unsafe { self.pieces(bytes) });
            // SAFETY: The parent is ours and the member is open. The child has room for every piece,
            // whose pages last until the parent ends, which is after the child is freed.
            unsafe {
                let flags = (*parent).bi_opf & c::ECRAID_READ_HINTS;
                let member = loan.lease.bdev();
                let child =
                    table.bios.try_allocate(member, pieces.clone().count(), flags)?.as_ptr();
                pieces.for_each(|piece| {
                    c::__bio_add_page(child, piece.bv_page, piece.bv_len, piece.bv_offset)
                });
                (*child).bi_iter.bi_sector = leg.sector;
                (*child).bi_ioprio = (*parent).bi_ioprio;
                (*child).bi_private = parent.cast();
                (*child).bi_end_io = Some(end_child);
                child.cast::<Loan>().sub(1).write(loan);
                c::ecraid_bio_hold(parent);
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
            away.loan.into_iter().for_each(Loan::end);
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
