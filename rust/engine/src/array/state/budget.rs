// SPDX-License-Identifier: GPL-2.0
//! Owns how much memory each part of a running array gets.

use crate::array::cache;
use crate::array::MAX_LANES;
use crate::control::Setup;
use crate::host::{Host, PAGE_BYTES};

/// The pool unless the table says otherwise: 24 MiB.
pub const DEFAULT_POOL_PAGES: usize = 6144;
const MAX_POOL_BYTES: u64 = 512 << 20;
const MAX_CACHE_BYTES: u64 = 128 << 20;
/// There is one lane for so many pages of the pool.
const LANE_PAGES: usize = 48;
/// A lane that writes back a whole stripe of the default code needs the pool only for the parity.
const WRITE_BACK_PAGES: usize = 38;
/// So many pages of the write cache keep one lane busy, with some to spare for the next generation.
const LANE_CACHE_PAGES: usize = 136;

#[derive(Clone, Copy)]
pub struct Budget {
    pub pool_pages: usize,
    /// The write cache, while it is on. 0 if the array can have none.
    pub cache_pages: usize,
    pub lanes: usize,
    /// Whether any member had slow seeks when the array started.
    pub is_rotational: bool,
}

impl Budget {
    pub fn new(host: &impl Host, setup: &Setup, capacity_pages: u64, is_rotational: bool) -> Self {
        let pages = |bytes: u64| bytes as usize / PAGE_BYTES;
        let asked = setup.memory_bytes.map(|bytes| pages(bytes.min(MAX_POOL_BYTES)));
        let cache_pages = match pages(host.cache_bytes().min(MAX_CACHE_BYTES)) {
            offered if offered < cache::MIN_PAGES || setup.read_only => 0,
            offered => offered
                .min(asked.map_or(usize::MAX, |pool| 4 * pool))
                .min((capacity_pages / 4) as usize)
                .max(cache::MIN_PAGES),
        };
        let pool_pages = asked.unwrap_or(DEFAULT_POOL_PAGES);
        let lanes = (pool_pages / LANE_PAGES).clamp(2, MAX_LANES);
        if !is_rotational || asked.is_some() {
            return Self { pool_pages, cache_pages, lanes, is_rotational };
        }
        // A batch of the journal has one stripe of each lane, and the larger it is the fewer the seeks.
        let lanes = (cache_pages / LANE_CACHE_PAGES).clamp(lanes, MAX_LANES);
        let pool_pages = pool_pages.max(lanes * WRITE_BACK_PAGES);
        Self { pool_pages, cache_pages, lanes, is_rotational }
    }
}
