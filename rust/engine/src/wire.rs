// SPDX-License-Identifier: GPL-2.0
//! Little-endian fields in byte strings, without panics.
#![deny(clippy::arithmetic_side_effects)]

use crate::error::{Error, Result};
use crate::list::{self, List};
use crate::{ensure, error};

/// The error for metadata whose checksum holds but whose `part` makes no sense.
pub fn absurd(part: &str) -> Error {
    error!(Invalid, "metadata is damaged", "its {part} makes no sense")
}

/// Takes fields off the front of a byte string.
pub struct Reader<'a>(&'a [u8]);

/// Appends fields to a buffer. Past its end they are only counted, so an empty buffer measures.
pub struct Writer<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

macro_rules! numbers {
    ($($number:ident),*) => {
        impl Reader<'_> {$(
            /// The next field.
            pub fn $number(&mut self) -> Result<$number> {
                self.array().map($number::from_le_bytes)
            }
        )*}
        impl Writer<'_> {$(
            /// Appends a field.
            pub fn $number(&mut self, value: $number) {
                self.bytes(&value.to_le_bytes());
            }
        )*}
    };
}
numbers!(u8, u16, u32, u64, u128);

impl<'a> Reader<'a> {
    /// Starts at the first of `bytes`.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// The next `len` bytes.
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        let (taken, rest) = self.0.split_at_checked(len).ok_or_else(|| absurd("length"))?;
        self.0 = rest;
        Ok(taken)
    }

    /// A 32-bit count of the items that follow, which take at least `item_bytes` each.
    pub fn count(&mut self, item_bytes: usize) -> Result<usize> {
        let count = self.u32()? as usize;
        let fits = count.saturating_mul(item_bytes) <= self.0.len();
        ensure!(fits, Invalid, "metadata is damaged", "a list runs past its end");
        Ok(count)
    }

    /// A [`count`](Self::count), and that many items as `item` reads them.
    pub fn list<T>(
        &mut self,
        item_bytes: usize,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<List<T>> {
        let count = self.count(item_bytes)?;
        list::try_collect((0..count).map(|_| item(self)))
    }

    /// Whether all bytes were taken.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.bytes(N)?.try_into().map_err(|_| absurd("length"))
    }
}

impl<'a> Writer<'a> {
    /// Starts at the first byte of `buffer`.
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, len: 0 }
    }

    /// Appends `bytes`.
    pub fn bytes(&mut self, bytes: &[u8]) {
        let end = self.len.saturating_add(bytes.len());
        if let Some(room) = self.buffer.get_mut(self.len..end) {
            room.copy_from_slice(bytes);
        }
        self.len = end;
    }

    /// How many bytes were appended, whether or not they fitted.
    pub fn position(&self) -> usize {
        self.len
    }
}
