//! Bitmaps that are kept in sealed sectors at both ends of every member.

use super::commit::Desk;
use super::members::Device;
use super::Array;
use crate::bits::{bit, ones, Bits};
use crate::ensure;
use crate::error::Result;
use crate::format::{End, Frame, MapKind, Payload, Seal, PAGE_BITS, PAGE_WORDS, SECTOR_WORDS};
use crate::host::{DiskId, DiskMask, Host, IoKind, PageId, PAGE_BYTES, SECTOR_BYTES};
use crate::list::{self, List, NoMemory};
use crate::pages::{self, CHUNK_PAGES, SHEETS};
use crate::sync::Task;
use core::ops::Range;
use ecraid_base::{Lock, Word};

const PAGE_SECTORS: usize = PAGE_BYTES / SECTOR_BYTES;

/// A bitmap that can be read without a lock, and that knows which of its pages are unsaved.
pub struct StoredMap {
    pub kind: MapKind,
    seal: Seal,
    words: List<Word>,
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
            words: list::collect((0..bits.div_ceil(64)).map(|_| Word::new(0)))?,
            unsaved_pages: Lock::new(Bits::new(bits.div_ceil(PAGE_BITS))?)?,
        })
    }

    #[inline]
    pub fn has(&self, number: usize) -> bool {
        self.word(number / 64) & bit(number % 64) != 0
    }

    /// The first number of `range` that is in the map.
    pub fn first_in(&self, range: Range<u32>) -> Option<u32> {
        let (start, end) = (range.start as usize, range.end as usize);
        let found = (start / 64..end.div_ceil(64)).find_map(|index| {
            let skipped = if index == start / 64 { bit(start % 64) - 1 } else { 0 };
            ones(self.word(index) & !skipped).next().map(|low| index * 64 + low)
        });
        found.filter(|&number| number < end).map(|number| number as u32)
    }

    pub fn is_empty(&self) -> bool {
        self.words.iter().all(|word| word.get() == 0)
    }

    pub fn count(&self) -> u64 {
        self.words.iter().map(|word| u64::from(word.get().count_ones())).sum()
    }

    #[inline]
    pub fn word(&self, index: usize) -> u64 {
        self.words.get(index).map_or(0, Word::get)
    }

    /// Changes one bit. `announce` runs before anyone can see the change, yet whoever has seen
    /// what it did and then saves the map saves the change.
    pub fn set(&self, number: usize, present: bool, announce: impl Fn()) {
        let mask = bit(number % 64);
        self.edit(number / 64..number / 64 + 1, |_, word| {
            announce();
            if present {
                word | mask
            } else {
                word & !mask
            }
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

    /// Takes over the bits of `saved`, which the members already hold.
    pub fn inherit(&self, saved: &Self) {
        self.words.iter().zip(saved.words.iter()).for_each(|(mine, theirs)| mine.set(theirs.get()));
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

    /// Puts the stored form of the map's page `page` in the host's page `into`.
    pub fn seal_page(&self, host: &impl Host, page: usize, version: u64, into: PageId) {
        for within in 0..PAGE_SECTORS {
            let number = page * PAGE_SECTORS + within;
            host.store(
                into,
                within * SECTOR_BYTES,
                &self.seal.close(number, version, &self.payload(number)),
            );
        }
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

    /// Weighs one more copy of `page`, in the host's page `from`, against the `versions` of its
    /// sectors so far. A page whose copies differ becomes unsaved.
    fn merge(
        &self,
        host: &impl Host,
        page: usize,
        from: PageId,
        versions: &mut [u64],
        is_first: bool,
    ) {
        if versions.iter().all(|&version| version == 0) && host.is_zero(from) {
            return;
        }
        let mut sector = [0; SECTOR_BYTES];
        for (within, best) in versions.iter_mut().enumerate() {
            let number = page * PAGE_SECTORS + within;
            let words = self.words.get(number * SECTOR_WORDS..).unwrap_or_default();
            host.load(from, within * SECTOR_BYTES, &mut sector);
            let (version, payload) = self.seal.open(number, &sector);
            if !is_first && words.iter().zip(&payload).any(|(word, &theirs)| word.get() != theirs) {
                self.unsaved_pages.with(|unsaved| unsaved.insert(page));
            }
            if version > *best {
                *best = version;
                words.iter().zip(&payload).for_each(|(word, &theirs)| word.set(theirs));
            }
        }
    }
}

/// The maps that do not depend on the layout.
pub struct RegionMaps {
    pub checkpoint: StoredMap,
    pub intent: StoredMap,
    pub changed: StoredMap,
    /// Regions written since the last flush. A member that fails may have lost any of these writes.
    pub recent: Lock<Bits>,
}

impl RegionMaps {
    pub fn new(array: u128, frame: &Frame) -> core::result::Result<Self, NoMemory> {
        let regions = (frame.regions as usize).next_multiple_of(64);
        Ok(Self {
            checkpoint: StoredMap::new(array, MapKind::Checkpoint, 0, SECTOR_WORDS * 64)?,
            intent: StoredMap::new(array, MapKind::Intent, 0, regions)?,
            changed: StoredMap::new(array, MapKind::Changed, 0, regions)?,
            recent: Lock::new(Bits::new(regions)?)?,
        })
    }

    pub fn stored(&self) -> [&StoredMap; 3] {
        [&self.checkpoint, &self.intent, &self.changed]
    }
}

impl<H: Host> Array<H> {
    /// Notes that a write at `row` has ended.
    #[inline]
    pub(super) fn mark_recent(&self, row: u64) {
        let region = self.frame.region(row);
        self.maps.recent.with(|recent| recent.insert(region));
    }

    /// Whether `map` has the region of any of `rows`.
    pub(super) fn has_region(&self, map: &StoredMap, rows: Range<u64>) -> bool {
        let mut steps = rows.clone().step_by(1 << self.frame.region_shift).chain(rows.last());
        steps.any(|row| map.has(self.frame.region(row)))
    }

    /// Starts to write `pages`, which hold `map` from its page `first` on, to both ends of `device`.
    fn start_map_write(
        &self,
        task: Task<'_, H>,
        device: &Device,
        map: &StoredMap,
        first: usize,
        pages: &[PageId],
    ) {
        let words =
            (map.words.len() + PAGE_WORDS).saturating_sub((first + pages.len()) * PAGE_WORDS);
        let last_bytes = (words.min(PAGE_WORDS).div_ceil(SECTOR_WORDS) * SECTOR_BYTES)
            .next_multiple_of(device.write_bytes);
        for end in End::BOTH {
            let at = self.frame.map_page(map.kind, end, device.pages) + first as u64;
            task.start_bytes(device.disk, IoKind::WriteDurable, at, pages, last_bytes);
        }
    }

    /// Starts to write the same to every member in use.
    pub(super) fn start_map_writes(
        &self,
        task: Task<'_, H>,
        map: &StoredMap,
        first: usize,
        pages: &[PageId],
    ) {
        let disks = self.members.with(|members| members.access.written_disks);
        for device in ones(disks).filter_map(|disk| self.device(disk as DiskId)) {
            self.start_map_write(task, &device, map, first, pages);
        }
    }

    /// Makes the unsaved pages of a small map durable, and evicts members that fail to take them.
    pub(super) async fn save_map(&self, task: Task<'_, H>, desk: &mut Desk, map: &StoredMap) {
        let version = desk.next_version();
        let unsaved =
            core::iter::successors(map.take_unsaved(0), |&page| map.take_unsaved(page + 1));
        for (page, sheet) in unsaved.zip(&SHEETS) {
            map.seal_page(&self.host, page, version, *sheet);
            self.start_map_writes(task, map, page, core::slice::from_ref(sheet));
        }
        self.evict(task.failures().await, "failed a write");
    }

    /// Overwrites whatever `device` holds of `map`. Gives the failures.
    pub(super) async fn copy_map(
        &self,
        task: Task<'_, H>,
        desk: &mut Desk,
        map: &StoredMap,
        device: &Device,
    ) -> DiskMask {
        let version = desk.next_version();
        for first in (0..map.pages()).step_by(CHUNK_PAGES) {
            let sheets = pages::first(&SHEETS, map.pages() - first);
            (first..)
                .zip(sheets)
                .for_each(|(page, &sheet)| map.seal_page(&self.host, page, version, sheet));
            self.start_map_write(task, device, map, first, sheets);
            let failures = task.failures().await;
            if failures != 0 {
                return failures;
            }
        }
        0
    }

    /// Reads `map` from the members in use, and gives the highest version among its sectors.
    pub(super) async fn load_map(&self, task: Task<'_, H>, map: &StoredMap) -> Result<u64> {
        let disks = self.members.with(|members| members.access.written_disks);
        let mut versions = list::filled(CHUNK_PAGES * PAGE_SECTORS, 0)?;
        let mut highest = 0;
        for first in (0..map.pages()).step_by(CHUNK_PAGES) {
            let sheets = pages::first(&SHEETS, map.pages() - first);
            let mut copies = 0;
            versions.fill(0);
            for device in ones(disks).filter_map(|disk| self.device(disk as DiskId)) {
                for end in End::BOTH {
                    let at = self.frame.map_page(map.kind, end, device.pages) + first as u64;
                    task.start(device.disk, IoKind::Read, at, sheets);
                    if task.failures().await != 0 {
                        map.unsaved_pages.with(|unsaved| {
                            (first..first + sheets.len()).for_each(|page| unsaved.insert(page))
                        });
                        continue;
                    }
                    for ((page, &sheet), versions) in
                        (first..).zip(sheets).zip(versions.chunks_mut(PAGE_SECTORS))
                    {
                        map.merge(&self.host, page, sheet, versions, copies == 0);
                    }
                    copies += 1;
                }
            }
            ensure!(copies > 0, Io, "no member can read the array's maps");
            highest = versions.iter().copied().fold(highest, u64::max);
        }
        Ok(highest)
    }
}
