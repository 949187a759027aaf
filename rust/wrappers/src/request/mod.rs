// SPDX-License-Identifier: GPL-2.0
//! The bios that device-mapper hands to the target.
//!
//! Who owns a bio:
//! 1. Inside `map`, an [`Incoming`]. Only there can it be shortened.
//! 2. Then a [`Request`], alone or in a [`Queue`], until that is completed or dropped.
//! 3. Or else members, after [`Incoming::lend`]. If one fails its part, it becomes a [`Request`] again.

mod lend;
mod queue;

pub use lend::Leg;
pub use queue::Queue;

use crate::c;
use crate::pages::{self, OutOfRange, Pages, Span};
use crate::table::Table;
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;
use lend::Away;

/// What a request does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Reads.
    Read,
    /// Writes.
    Write,
    /// Makes the range read as zeroes.
    WriteZeroes,
    /// Gives up the range.
    Discard,
    /// Empties the write cache. Has no range.
    Flush,
}

/// A request without its data.
#[derive(Clone, Copy)]
pub struct Shape {
    /// What it does.
    pub kind: Kind,
    /// The first sector, from the start of the target.
    pub sector: u64,
    /// The length.
    pub sectors: u32,
    /// Whether it has FUA.
    pub durable: bool,
    /// Whether zeroes must keep their space on the members.
    pub no_unmap: bool,
}

/// The target's data in each bio.
pub(crate) struct Header<N> {
    bio: *mut c::bio,
    next: Option<NonNull<Self>>,
    shape: Shape,
    away: Option<Away>,
    notes: N,
}

impl<N> Header<N> {
    /// The size to ask device-mapper for.
    pub(crate) const BYTES: usize = {
        assert!(align_of::<Self>() == 8);
        size_of::<Self>()
    };

    /// # Safety
    ///
    /// `bio` is a clone made for a target whose per-bio data is [`Self::BYTES`] long.
    #[inline]
    unsafe fn of(bio: *mut c::bio) -> NonNull<Self> {
        // SAFETY: The caller vouches for the bio, and the data lies just before it.
        unsafe { NonNull::new_unchecked(c::dm_per_bio_data(bio, Self::BYTES).cast()) }
    }
}

/// A bio that the target owns, with the target's notes `N`. Dropping it fails it.
pub struct Request<N: Copy>(NonNull<Header<N>>);

// SAFETY: Any thread may use and end a bio that it owns.
unsafe impl<N: Copy + Send> Send for Request<N> {}
// SAFETY: A shared reference only reads.
unsafe impl<N: Copy + Sync> Sync for Request<N> {}

impl<N: Copy> Request<N> {
    #[inline]
    fn header(&self) -> &Header<N> {
        // SAFETY: The header is initialised, and belongs to the request.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn header_mut(&mut self) -> &mut Header<N> {
        // SAFETY: The header is initialised, and belongs to the request.
        unsafe { self.0.as_mut() }
    }

    /// What is asked.
    #[inline]
    pub fn shape(&self) -> Shape {
        self.header().shape
    }

    /// The target's notes.
    #[inline]
    pub fn notes(&self) -> N {
        self.header().notes
    }

    /// Replaces the target's notes.
    #[inline]
    pub fn set_notes(&mut self, notes: N) {
        self.header_mut().notes = notes;
    }

    /// Ends the request. For any context.
    #[inline]
    pub fn complete(self, succeeded: bool) {
        let status = if succeeded { 0 } else { c::ECRAID_STS_IOERR };
        // SAFETY: The request is not used or dropped afterwards.
        unsafe { ManuallyDrop::new(self).end(status) };
    }

    /// # Safety
    ///
    /// Nothing uses the request afterwards.
    #[inline]
    unsafe fn end(&mut self, status: c::blk_status_t) {
        let bio = self.header().bio;
        // SAFETY: The request owns the bio, and gives it up here.
        unsafe {
            (*bio).bi_status = status;
            c::bio_endio(bio);
        }
    }

    /// Copies a write's data, from `offset` bytes in, to `span`.
    pub fn copy_to(&self, offset: usize, pages: &Pages, span: Span<'_>) -> Result<(), OutOfRange> {
        // SAFETY: `pair` gives valid ranges, one in the bio and one in the arena.
        self.pair(Kind::Write, offset, pages, span, |ours, theirs, bytes| unsafe {
            pages::copy(ours, theirs, bytes)
        })
    }

    /// Fills a read's buffer, from `offset` bytes in, from `span`.
    pub fn copy_from(
        &mut self,
        offset: usize,
        pages: &Pages,
        span: Span<'_>,
    ) -> Result<(), OutOfRange> {
        // SAFETY: `pair` gives valid ranges, and the buffer of a read is there to be written.
        self.pair(Kind::Read, offset, pages, span, |ours, theirs, bytes| unsafe {
            pages::copy(theirs, ours, bytes)
        })
    }

    /// Calls `visit` with each piece of `span`, the matching piece of the bio, and their length.
    #[inline]
    fn pair(
        &self,
        kind: Kind,
        offset: usize,
        pages: &Pages,
        span: Span<'_>,
        visit: impl Fn(*mut u8, *mut u8, usize),
    ) -> Result<(), OutOfRange> {
        let header = self.header();
        // SAFETY: The request owns the bio.
        let size = unsafe { (*header.bio).bi_iter.bi_size } as usize;
        if header.shape.kind != kind || offset > size || span.bytes > size - offset {
            return Err(OutOfRange);
        }
        let mut cursor = Cursor::new(self, offset);
        pages.view().runs(span, |mut ours, mut left| {
            while left > 0 {
                // SAFETY: The span lies within the bio, whose pages are valid. With no high memory,
                // a whole vector is mapped in one piece.
                let (piece, start) = unsafe {
                    let piece = cursor.take(left);
                    (piece, c::ecraid_page_address(piece.bv_page).cast::<u8>())
                };
                let bytes = piece.bv_len as usize;
                visit(ours, start.wrapping_add(piece.bv_offset as usize), bytes);
                ours = ours.wrapping_add(bytes);
                left -= bytes;
            }
            Ok(())
        })
    }
}

impl<N: Copy> Drop for Request<N> {
    fn drop(&mut self) {
        // SAFETY: This is the request's last use.
        unsafe { self.end(c::ECRAID_STS_IOERR) };
    }
}

/// A bio inside `map`. Dropping it fails it.
pub struct Incoming<'map, N: Copy> {
    request: Request<N>,
    table: &'map Table,
    on_this_thread: PhantomData<*mut ()>,
}

impl<'map, N: Copy + Default> Incoming<'map, N> {
    /// Takes over `bio`, or ends it if it is empty, of no known kind or not in whole `block_bytes`.
    ///
    /// # Safety
    ///
    /// Device-mapper is calling `map` for `bio` throughout `'map`, on a target that starts at
    /// `begin`, duplicates no bio, takes no atomic write and has [`Header::BYTES`] of per-bio data.
    /// `table` outlives the bio.
    #[inline]
    pub(crate) unsafe fn new(
        bio: *mut c::bio,
        begin: u64,
        block_bytes: u32,
        table: &'map Table,
    ) -> Option<Self> {
        // SAFETY: The bio is ours.
        let (flags, iter) = unsafe { ((*bio).bi_opf, (*bio).bi_iter) };
        let kind = match flags & c::ECRAID_OP_MASK {
            c::req_op_REQ_OP_READ => Some(Kind::Read),
            c::req_op_REQ_OP_WRITE if flags & c::ECRAID_PREFLUSH != 0 => Some(Kind::Flush),
            c::req_op_REQ_OP_WRITE => Some(Kind::Write),
            c::req_op_REQ_OP_WRITE_ZEROES => Some(Kind::WriteZeroes),
            c::req_op_REQ_OP_DISCARD => Some(Kind::Discard),
            _ => None,
        };
        let sector = if kind == Some(Kind::Flush) { 0 } else { iter.bi_sector.wrapping_sub(begin) };
        let shape = Shape {
            kind: kind.unwrap_or(Kind::Flush),
            sector,
            sectors: iter.bi_size >> c::SECTOR_SHIFT,
            durable: flags & c::ECRAID_FUA != 0,
            no_unmap: kind == Some(Kind::WriteZeroes) && flags & c::ECRAID_NOUNMAP != 0,
        };
        // SAFETY: The caller vouches for the per-bio data, which is initialised here.
        let request = unsafe {
            let header = Header::of(bio);
            header.write(Header { bio, next: None, shape, away: None, notes: N::default() });
            Request(header)
        };
        if kind.is_some_and(|kind| kind != Kind::Flush) && iter.bi_size == 0 {
            request.complete(true);
            return None;
        }
        let aligned =
            ((sector << c::SECTOR_SHIFT) as u32 | iter.bi_size) & block_bytes.wrapping_sub(1) == 0;
        (kind.is_some() && aligned).then_some(Self { request, table, on_this_thread: PhantomData })
    }

    /// What is asked.
    #[inline]
    pub fn shape(&self) -> Shape {
        self.request.shape()
    }

    /// Keeps the first `sectors`. Device-mapper sends the rest again as another bio.
    #[inline]
    pub fn accept(self, sectors: u32, notes: N) -> Request<N> {
        let mut request = self.request;
        let header = request.header_mut();
        header.notes = notes;
        if sectors > 0 && sectors < header.shape.sectors && header.shape.kind != Kind::Flush {
            header.shape.sectors = sectors;
            // SAFETY: This is inside `map`, the bio is no flush, duplicate or atomic write, and it
            // is longer than `sectors`.
            unsafe { c::dm_accept_partial_bio(header.bio, sectors) };
        }
        request
    }
}

/// A place in the data of a bio.
#[derive(Clone)]
pub(crate) struct Cursor {
    vector: *const c::bio_vec,
    /// Bytes from the start of that vector, which may be more than it has.
    skip: usize,
}

impl Cursor {
    /// The place `offset` bytes into `request`.
    #[inline]
    fn new<N: Copy>(request: &Request<N>, offset: usize) -> Self {
        // SAFETY: The request owns the bio.
        unsafe { Self::of(request.header().bio, offset) }
    }

    /// # Safety
    ///
    /// `bio` is valid, and nobody changes it.
    #[inline]
    pub(crate) unsafe fn of(bio: *mut c::bio, offset: usize) -> Self {
        // SAFETY: The caller vouches for the bio.
        let (vectors, iter) = unsafe { ((*bio).bi_io_vec, (*bio).bi_iter) };
        let vector = vectors.wrapping_add(iter.bi_idx as usize);
        Self { vector, skip: iter.bi_offset as usize + offset }
    }

    /// Moves on by `bytes`.
    pub(crate) fn pass(&mut self, bytes: usize) {
        self.skip += bytes;
    }

    /// Passes up to `most` bytes that lie together, and describes them.
    ///
    /// # Safety
    ///
    /// The bio has not ended, and has a byte at this place.
    #[inline]
    pub(crate) unsafe fn take(&mut self, most: usize) -> c::bio_vec {
        loop {
            // SAFETY: A byte of the bio is left, so its vectors go on at least this far.
            let c::bio_vec { bv_page, bv_len, bv_offset } = unsafe { self.vector.read() };
            if self.skip < bv_len as usize {
                let (skip, bytes) = (self.skip, most.min(bv_len as usize - self.skip));
                self.skip += bytes;
                return c::bio_vec {
                    bv_page,
                    bv_len: bytes as u32,
                    bv_offset: bv_offset + skip as u32,
                };
            }
            self.skip -= bv_len as usize;
            self.vector = self.vector.wrapping_add(1);
        }
    }
}
