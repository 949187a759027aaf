// SPDX-License-Identifier: GPL-2.0
//! Owns the bitmaps that are kept in sealed sectors on the members, as they are in memory.
//! `metadata/maps.rs` writes them, and `start/load.rs` reads them.

use super::State;
use crate::bits::{bit, ones, Bits};
use crate::format::{End, Frame, MapKind, Payload, Seal, PAGE_BITS, PAGE_WORDS, SECTOR_WORDS};
use crate::host::{Host, PageId, PAGE_BYTES, SECTOR_BYTES};
use crate::layout::Layout;
use crate::list::{self, List, NoMemory};
use core::ops::Range;
use ecraid_base::{Lock, Word};

pub const MAP_PAGE_SECTORS: usize = PAGE_BYTES / SECTOR_BYTES;

/// Where in the checkpoint's sector the census of the written map on each side lies: the map's
/// key, and how many of its sectors hold a bit. By that a start can tell a sector that is lost
/// from one that was never written.
fn census_words(layout: &Layout) -> Range<usize> {
    let first = SECTOR_WORDS - 4 + 2 * usize::from(layout.side());
    first..first + 2
}

pub fn store_census(payload: &mut Payload, layout: &Layout, sectors: u64) {
    let words = payload.get_mut(census_words(layout)).unwrap_or_default();
    words.iter_mut().zip([layout.map_key, sectors]).for_each(|(word, value)| *word = value);
}

pub fn load_census(checkpoint: &StoredMap, layout: &Layout) -> u64 {
    let first = census_words(layout).start;
    if checkpoint.word(first) == layout.map_key {
        checkpoint.word(first + 1)
    } else {
        0
    }
}

/// A bitmap that can be read without a lock, and that knows which of its pages are unsaved.
pub struct StoredMap {
    pub kind: MapKind,
    seal: Seal,
    bits: usize,
    /// Each number has `1 << shift` bits, and is in the map if any is set.
    shift: u32,
    words: List<Word>,
    /// For each page, how many of its sectors hold a bit on the members.
    saved_sectors: List<Word>,
    /// 1 if the back is written first, because the start found more of its copies damaged.
    back_first: Word,
    /// Its lock also orders the changes to `words`.
    unsaved_pages: Lock<Bits>,
}

impl StoredMap {
    pub fn new(
        array: u128,
        kind: MapKind,
        key: u64,
        bits: usize,
    ) -> core::result::Result<Self, NoMemory> {
        Ok(Self {
            kind,
            seal: Seal::new(array, kind, key),
            bits,
            shift: 0,
            saved_sectors: list::collect((0..bits.div_ceil(PAGE_BITS)).map(|_| Word::new(0)))?,
            // A written map comes between the checksums, near the back, and the checkpoint.
            back_first: Word::new(matches!(kind, MapKind::Written(_)).into()),
            words: list::collect((0..bits.div_ceil(64)).map(|_| Word::new(0)))?,
            unsaved_pages: Lock::new(Bits::new(bits.div_ceil(PAGE_BITS))?)?,
        })
    }

    /// The empty written map of `layout`, in which each stripe has a bit for each tier.
    pub fn written(array: u128, layout: &Layout) -> core::result::Result<Self, NoMemory> {
        let (kind, bits) = (MapKind::Written(layout.side()), layout.map_bits() as usize);
        Ok(Self { shift: layout.map_shift(), ..Self::new(array, kind, layout.map_key, bits)? })
    }

    #[inline]
    pub fn has(&self, number: usize) -> bool {
        self.get(number) != 0
    }

    /// The bits of `number`.
    #[inline]
    pub fn get(&self, number: usize) -> u8 {
        let first = number << self.shift;
        (self.word(first / 64) >> (first % 64) & self.ones()) as u8
    }

    #[inline]
    fn ones(&self) -> u64 {
        bit(1usize << self.shift) - 1
    }

    /// The first number of `range` that is in the map.
    pub fn first_in(&self, range: Range<u32>) -> Option<u32> {
        let (start, end) =
            ((range.start as usize) << self.shift, (range.end as usize) << self.shift);
        let found = (start / 64..end.div_ceil(64)).find_map(|index| {
            let skipped = if index == start / 64 { bit(start % 64) - 1 } else { 0 };
            ones(self.word(index) & !skipped).next().map(|low| index * 64 + low)
        });
        found.filter(|&number| number < end).map(|number| (number >> self.shift) as u32)
    }

    pub fn is_empty(&self) -> bool {
        self.words.iter().all(|word| word.get() == 0)
    }

    pub fn count(&self) -> u64 {
        self.count_in(0..u32::MAX)
    }

    /// How many of `numbers` are in the map.
    pub fn count_in(&self, numbers: Range<u32>) -> u64 {
        let (start, end) =
            ((numbers.start as usize) << self.shift, (numbers.end as usize) << self.shift);
        let below =
            |limit: usize, index: usize| bit(limit.saturating_sub(index * 64)).wrapping_sub(1);
        let within = |index| self.word(index) & below(end, index) & !below(start, index);
        let firsts = u64::MAX / self.ones();
        let folded =
            |word| (0..self.shift).fold(word, |word: u64, step| word | word >> (1 << step));
        let words = (start / 64..end.div_ceil(64).min(self.words.len())).map(within);
        words.map(|word| u64::from((folded(word) & firsts).count_ones())).sum()
    }

    #[inline]
    pub fn word(&self, index: usize) -> u64 {
        self.words.get(index).map_or(0, Word::get)
    }

    /// Changes the bits of `number`. `announce` runs before anyone can see the change, yet whoever
    /// has seen what it did and then saves the map saves the change.
    pub fn update(&self, number: usize, change: impl Fn(u8) -> u8, announce: impl Fn()) {
        let (first, ones) = (number << self.shift, self.ones());
        self.edit(first / 64..first / 64 + 1, |_, word| {
            announce();
            let bits = u64::from(change((word >> (first % 64) & ones) as u8)) & ones;
            word & !(ones << (first % 64)) | bits << (first % 64)
        });
    }

    pub fn add_all(&self, numbers: &Bits) {
        self.edit(0..self.words.len(), |index, word| {
            word | numbers.words().get(index).unwrap_or(&0)
        });
    }

    pub fn keep_only(&self, numbers: &Bits) {
        self.edit(0..self.words.len(), |index, word| {
            word & numbers.words().get(index).unwrap_or(&0)
        });
    }

    pub fn clear(&self) {
        self.edit(0..self.words.len(), |_, _| 0);
    }

    /// Takes `numbers` out of the map.
    pub fn remove_all(&self, numbers: Range<u32>) {
        let (start, end) =
            ((numbers.start as usize) << self.shift, (numbers.end as usize) << self.shift);
        // The bits of word `index` whose numbers are below `limit`.
        let below =
            |limit: usize, index: usize| bit(limit.saturating_sub(index * 64)).wrapping_sub(1);
        let end_word = end.div_ceil(64).min(self.words.len());
        for first in (start / 64..end_word).step_by(PAGE_WORDS) {
            self.edit(first..end_word.min(first + PAGE_WORDS), |index, word| {
                word & (below(start, index) | !below(end, index))
            });
            ecraid_base::breathe();
        }
    }

    /// Takes over the bits of `saved`, which the members already hold.
    pub fn inherit(&self, saved: &Self) {
        self.words.iter().zip(saved.words.iter()).for_each(|(mine, theirs)| mine.set(theirs.get()));
        let counts = self.saved_sectors.iter().zip(saved.saved_sectors.iter());
        counts.for_each(|(mine, theirs)| mine.set(theirs.get()));
    }

    /// The ends, in the order in which they are written.
    pub fn ends(&self) -> [End; 2] {
        let first = if self.back_first.get() == 0 { End::Front } else { End::Back };
        [first, first.other()]
    }

    pub fn set_first_end(&self, end: End) {
        self.back_first.set((end == End::Back).into());
    }

    /// How many sectors hold a bit on the members.
    pub fn saved_sectors(&self) -> u64 {
        self.saved_sectors.iter().map(Word::get).sum()
    }

    /// The number after the last that it has room for.
    pub fn bits(&self) -> usize {
        self.bits >> self.shift
    }

    pub fn sectors(&self) -> usize {
        self.words.len().div_ceil(SECTOR_WORDS)
    }

    /// Sets every bit of sector `number`.
    pub fn fill_sector(&self, number: usize) {
        let first = number * SECTOR_WORDS;
        self.edit(first..self.words.len().min(first + SECTOR_WORDS), |index, _| {
            bit(self.bits.saturating_sub(index * 64)).wrapping_sub(1)
        });
    }

    pub fn mark_unsaved(&self, page: usize) {
        self.unsaved_pages.with(|unsaved| unsaved.insert(page));
    }

    pub fn pages(&self) -> usize {
        self.words.len().div_ceil(PAGE_WORDS)
    }

    pub fn has_unsaved(&self) -> bool {
        self.unsaved_pages.with(|unsaved| !unsaved.is_empty())
    }

    /// The first unsaved page from `page` on, which now counts as saved.
    pub fn take_unsaved(&self, page: usize) -> Option<usize> {
        self.unsaved_pages.with(|unsaved| {
            let found = unsaved.iter().find(|&other| other >= page)?;
            unsaved.remove(found);
            Some(found)
        })
    }

    /// IoList the stored form of the map's page `page` in the host's page `into`.
    pub fn seal_page(&self, host: &impl Host, page: usize, version: u64, into: PageId) {
        for within in 0..MAP_PAGE_SECTORS {
            let number = page * MAP_PAGE_SECTORS + within;
            host.store(
                into,
                within * SECTOR_BYTES,
                &self.seal.close(number, version, &self.payload(number)),
            );
        }
    }

    /// The same, for a page that goes to every member.
    pub fn save_page(&self, host: &impl Host, page: usize, version: u64, into: PageId) {
        self.seal_page(host, page, version, into);
        // Counted from the copy, since bits may be set meanwhile.
        let mut sector = [0; SECTOR_BYTES];
        let count = (0..MAP_PAGE_SECTORS).filter(|within| {
            host.load(into, within * SECTOR_BYTES, &mut sector);
            sector.iter().skip(SECTOR_BYTES - 8 * SECTOR_WORDS).any(|&byte| byte != 0)
        });
        self.set_saved_sectors(page, count.count() as u64);
    }

    pub fn set_saved_sectors(&self, page: usize, count: u64) {
        self.saved_sectors.get(page).into_iter().for_each(|saved| saved.set(count));
    }

    /// The content of sector `number`.
    pub fn payload(&self, number: usize) -> Payload {
        core::array::from_fn(|index| self.word(number * SECTOR_WORDS + index))
    }

    /// Replaces the content of the first sector.
    pub fn set_payload(&self, payload: &Payload) {
        self.edit(0..SECTOR_WORDS, |index, _| payload.get(index).copied().unwrap_or(0));
    }

    fn edit(&self, indexes: Range<usize>, rule: impl Fn(usize, u64) -> u64) {
        self.unsaved_pages.with(|unsaved| {
            for (index, word) in indexes.clone().zip(self.words.get(indexes).unwrap_or_default()) {
                let new = rule(index, word.get());
                if new != word.get() {
                    word.set(new);
                    unsaved.insert(index / PAGE_WORDS);
                }
            }
        });
    }

    /// Takes `sector` as the content of sector `number` if it is valid and newer than `newest`.
    /// Gives its version, or 0, and whether its content differs from that so far.
    pub fn merge_sector(
        &self,
        number: usize,
        sector: &[u8; SECTOR_BYTES],
        newest: u64,
    ) -> (u64, bool) {
        let words = self.words.get(number * SECTOR_WORDS..).unwrap_or_default();
        let (version, payload) = self.seal.open(number, sector);
        let differs = words.iter().zip(&payload).any(|(word, &theirs)| word.get() != theirs);
        if version > newest {
            words.iter().zip(&payload).for_each(|(word, &theirs)| word.set(theirs));
        }
        (version, differs)
    }

    pub fn is_sector_empty(&self, number: usize) -> bool {
        (number * SECTOR_WORDS..(number + 1) * SECTOR_WORDS).all(|index| self.word(index) == 0)
    }
}

/// The size of a set of regions: whole words.
pub fn region_bits(frame: &Frame) -> usize {
    (frame.regions as usize).next_multiple_of(64)
}

/// The maps that do not depend on the layout.
pub struct RegionMaps {
    pub checkpoint: StoredMap,
    pub intent: StoredMap,
    pub changed: StoredMap,
    /// Regions written since the last flush. A member that fails may have lost any of these writes.
    pub recent: Lock<Bits>,
    shows_changes: Word,
}

impl RegionMaps {
    pub fn new(array: u128, frame: &Frame) -> core::result::Result<Self, NoMemory> {
        let regions = region_bits(frame);
        Ok(Self {
            checkpoint: StoredMap::new(array, MapKind::Checkpoint, 0, SECTOR_WORDS * 64)?,
            intent: StoredMap::new(array, MapKind::Intent, 0, regions)?,
            changed: StoredMap::new(array, MapKind::Changed, 0, regions)?,
            recent: Lock::new(Bits::new(regions)?)?,
            shows_changes: Word::new(0),
        })
    }

    /// Whether the changed map on the members shows that those which are away have missed something.
    pub fn shows_changes(&self) -> bool {
        self.shows_changes.get() != 0
    }

    pub fn set_shows_changes(&self, shows: bool) {
        self.shows_changes.set(shows.into());
    }

    pub fn stored(&self) -> [&StoredMap; 3] {
        [&self.checkpoint, &self.intent, &self.changed]
    }
}

impl<H: Host> State<H> {
    /// Notes that a write at `member_page` has ended.
    #[inline]
    pub fn mark_recent(&self, member_page: u64) {
        let region = self.frame.region(member_page);
        self.maps.recent.with(|recent| recent.insert(region));
    }

    /// Whether `map` has the region of any of `member_pages`.
    pub fn has_region(&self, map: &StoredMap, member_pages: Range<u64>) -> bool {
        let mut steps =
            member_pages.clone().step_by(1 << self.frame.region_shift).chain(member_pages.last());
        steps.any(|member_page| map.has(self.frame.region(member_page)))
    }
}
