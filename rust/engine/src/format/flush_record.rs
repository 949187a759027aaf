// SPDX-License-Identifier: GPL-2.0
//! Records of the flush log: a header page, then pages of the array.

use crate::wire::{Reader, Writer};
use ecraid_base::xxh64;

const MAGIC: &[u8; 8] = b"ECRAIDfl";
/// The bytes before the entries.
const FIXED_BYTES: usize = 40;

/// The start of a record's first page. An entry for each page of data follows it.
#[derive(Clone, Copy)]
pub(crate) struct FlushHeader {
    pub epoch: u64,
    /// The sum of the XXH64 of each page of data, seeded with its entry.
    pub data_hash: u64,
    /// Where the header lies in its half of the log.
    pub place: u32,
    pub pages: u32,
}

impl FlushHeader {
    /// The most pages of data in a record.
    pub const MAX_PAGES: usize = 63;

    /// The entry for `sectors`, one bit each, of the array's `page`.
    pub fn entry(page: u64, sectors: u8) -> u64 {
        page << 8 | u64::from(sectors)
    }

    /// The page and the sectors of an entry.
    pub fn split(entry: u64) -> (u64, u8) {
        (entry >> 8, entry as u8)
    }

    pub fn is_marked(bytes: &[u8; 8]) -> bool {
        bytes == MAGIC
    }

    pub fn encode(&self, entries: &[u64], page: &mut [u8]) {
        page.fill(0);
        let Some((front, rest)) = page.split_at_mut_checked(16) else { return };
        let mut out = Writer::new(rest);
        out.u64(self.epoch);
        out.u64(self.data_hash);
        out.u32(self.place);
        out.u32(self.pages);
        entries.iter().for_each(|&entry| out.u64(entry));
        let hashed_bytes = out.position();
        let mut out = Writer::new(front);
        out.bytes(MAGIC);
        out.u64(xxh64(rest.get(..hashed_bytes).unwrap_or_default(), 0));
    }

    /// The header in `page` and its entries, if it is whole.
    pub fn decode(page: &[u8]) -> Option<(Self, impl Iterator<Item = u64> + '_)> {
        let mut input = Reader::new(page.strip_prefix(MAGIC)?);
        let hash = input.u64().ok()?;
        let header = Self {
            epoch: input.u64().ok()?,
            data_hash: input.u64().ok()?,
            place: input.u32().ok()?,
            pages: input.u32().ok()?,
        };
        let count = Some(header.pages as usize).filter(|&count| count <= Self::MAX_PAGES)?;
        let bytes = input.bytes(count.saturating_mul(8)).ok()?;
        let entries = bytes.chunks_exact(8).map(|bytes| Reader::new(bytes).u64().unwrap_or(0));
        let hashed = page.get(16..FIXED_BYTES.saturating_add(bytes.len()))?;
        (hash == xxh64(hashed, 0)).then_some((header, entries))
    }
}
