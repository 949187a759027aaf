// SPDX-License-Identifier: GPL-2.0
//! Log records: the pages that one member is about to overwrite, then a trailer page.

use crate::host::PAGE_BYTES;
use crate::wire::{Reader, Writer};
use ecraid_base::xxh64;

const MAGIC: &[u8; 8] = b"ECRAIDlg";
/// The most entries in a record, and the most pages of data.
pub const MAX_ENTRIES: usize = (PAGE_BYTES - Trailer::BYTES) / 8;

/// Consecutive pages of a member that a record overwrites.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The first, as a member page.
    pub row: u64,
    /// How many, up to [`Entry::MAX_PAGES`].
    pub pages: u16,
    /// Whether they become zeroes, which take no room in the record.
    pub zero: bool,
}

impl Entry {
    /// The most pages in an entry.
    pub const MAX_PAGES: u16 = 0x7fff;

    /// The stored form.
    pub fn encode(self) -> u64 {
        self.row << 16 | u64::from(self.zero) << 15 | u64::from(self.pages)
    }

    /// Reads the stored form.
    pub fn decode(word: u64) -> Self {
        Self { row: word >> 16, zero: word >> 15 & 1 != 0, pages: word as u16 & Self::MAX_PAGES }
    }
}

/// The start of a record's last page. The entries follow it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trailer {
    /// The batch's number.
    pub batch: u64,
    /// The seats that got a record of this batch, one bit each.
    pub seats: u64,
    /// The sum of the XXH64 of each page of data, seeded with its member page.
    pub data_hash: u64,
    /// Where the migration's cursor is once the batch is applied, or 0. That of a cancelled one has
    /// all its bits inverted.
    pub cursor: u32,
    /// How many entries follow.
    pub entries: u16,
    /// How many pages of data come before the trailer.
    pub pages: u16,
}

impl Trailer {
    /// The bytes before the entries.
    pub const BYTES: usize = 48;

    /// How a batch stores the `cursor` that it leads to.
    pub(crate) fn stored_cursor(cursor: u32, is_back: bool) -> u32 {
        if is_back {
            !cursor
        } else {
            cursor
        }
    }

    /// The cursor that was `stored`, if any, and whether it goes back.
    pub(crate) fn read_cursor(stored: u32) -> Option<(u32, bool)> {
        let is_back = stored >> 31 != 0;
        (stored != 0).then_some((Self::stored_cursor(stored, is_back), is_back))
    }

    /// Where `cursor` is after a batch that has `stored` one, which it may have passed already.
    pub(crate) fn advance(cursor: u32, stored: u32) -> u32 {
        match Self::read_cursor(stored) {
            Some((reached, true)) => cursor.min(reached),
            Some((reached, false)) => cursor.max(reached),
            None => cursor,
        }
    }

    /// Whether a page that starts with `bytes` may be a trailer.
    pub fn is_marked(bytes: &[u8; 8]) -> bool {
        bytes == MAGIC
    }

    /// Binds a trailer to its run, member and place in the log, so that no copy passes for it.
    pub fn seed(log_key: u64, seat: usize, log_page: u32) -> u64 {
        log_key ^ ((seat as u64) << 32 | u64::from(log_page))
    }

    /// Writes the trailer and `entries` to the start of `page`, and returns their length.
    pub fn encode(&self, entries: &[Entry], seed: u64, page: &mut [u8]) -> usize {
        let Some((front, rest)) = page.split_at_mut_checked(16) else { return 0 };
        let mut out = Writer::new(rest);
        [self.batch, self.seats, self.data_hash].into_iter().for_each(|field| out.u64(field));
        out.u32(self.cursor);
        out.u16(self.entries);
        out.u16(self.pages);
        entries.iter().for_each(|entry| out.u64(entry.encode()));
        let hashed_bytes = out.position();
        let mut out = Writer::new(front);
        out.bytes(MAGIC);
        out.u64(xxh64(rest.get(..hashed_bytes).unwrap_or_default(), seed));
        hashed_bytes.saturating_add(16)
    }

    /// The trailer in `page` and its entries, if it is whole and agrees with itself.
    pub fn decode(
        page: &[u8],
        seed: u64,
    ) -> Option<(Self, impl Iterator<Item = Entry> + Clone + '_)> {
        let mut input = Reader::new(page.strip_prefix(MAGIC)?);
        let hash = input.u64().ok()?;
        let trailer = Self {
            batch: input.u64().ok()?,
            seats: input.u64().ok()?,
            data_hash: input.u64().ok()?,
            cursor: input.u32().ok()?,
            entries: input.u16().ok()?,
            pages: input.u16().ok()?,
        };
        let entry_bytes = input.bytes(usize::from(trailer.entries).saturating_mul(8)).ok()?;
        let entries = entry_bytes
            .chunks_exact(8)
            .map(|bytes| Entry::decode(Reader::new(bytes).u64().unwrap_or(0)));
        let data_pages: usize =
            entries.clone().filter(|entry| !entry.zero).map(|entry| usize::from(entry.pages)).sum();
        let whole = hash
            == xxh64(page.get(16..Self::BYTES.saturating_add(entry_bytes.len()))?, seed)
            && data_pages == usize::from(trailer.pages)
            && trailer.batch < 1 << 62;
        whole.then_some((trailer, entries))
    }
}
