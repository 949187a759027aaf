// SPDX-License-Identifier: GPL-2.0
//! What lies where on a member, fixed when the array is made.
//!
//! ```text
//! | front area | log | slots … | checksums | slack | back area |
//! area: header (front), checkpoint, intent map, changed map, body, 2 written maps, header (back)
//! ```

use super::{Roster, MAX_ENTRIES, PAGE_BITS, SHADOW_BLOCKS};
use crate::ensure;
use crate::error::Result;
use crate::host::PAGE_BYTES;
use crate::layout::Layout;
use crate::wire::{absurd, Reader, Writer};

const MIN_AREA_PAGES: u64 = 256;
const MAX_AREA_PAGES: u64 = 1 << 18;
const MIN_LOG_PAGES: u64 = 384;
const MAX_LOG_PAGES: u64 = 8192;
const MAX_FLUSH_LOG_PAGES: u64 = 4096;
/// The pages of the intent map, and of the changed map.
const REGION_MAP_PAGES: u64 = 4;
const MAX_REGIONS: u64 = REGION_MAP_PAGES * PAGE_BITS as u64;
const CHECKPOINT_PAGE: u64 = 1;
const BODY_PAGE: u64 = CHECKPOINT_PAGE + 1 + 2 * REGION_MAP_PAGES;
/// Members from this size on leave 1% unused, so that a slightly smaller disk can replace them.
const SLACK_FROM_PAGES: u64 = 1 << 16;

/// One of a member's two metadata areas.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// At sector 0.
    Front,
    /// At the end of the device, whatever its size.
    Back,
}

impl End {
    /// Both ends.
    pub const BOTH: [Self; 2] = [Self::Front, Self::Back];

    /// The other end.
    pub fn other(self) -> Self {
        match self {
            Self::Front => Self::Back,
            Self::Back => Self::Front,
        }
    }

    /// The page of this end's header on a device of `disk_pages`.
    pub fn header_page(self, disk_pages: u64) -> u64 {
        match self {
            Self::Front => 0,
            Self::Back => disk_pages.saturating_sub(1),
        }
    }

    /// The page of this end's spare header, at the inner edge of its area, where no partition
    /// table reaches. Only a rescue reads it.
    pub fn spare_header_page(self, disk_pages: u64, area_pages: u32) -> u64 {
        match self {
            Self::Front => u64::from(area_pages).saturating_sub(1),
            Self::Back => self.first_page(disk_pages, area_pages),
        }
    }

    /// The first page of this end's body.
    pub fn body_page(self, disk_pages: u64, area_pages: u32) -> u64 {
        self.first_page(disk_pages, area_pages).saturating_add(BODY_PAGE)
    }

    /// The first page of this end's area.
    pub fn first_page(self, disk_pages: u64, area_pages: u32) -> u64 {
        match self {
            Self::Front => 0,
            Self::Back => disk_pages.saturating_sub(area_pages.into()),
        }
    }
}

/// What is kept in sealed sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MapKind {
    /// The log's tail and the jobs' cursors.
    Checkpoint,
    /// Regions whose parity may be wrong after a crash in bitmap mode.
    Intent,
    /// Regions written while a member was away.
    Changed,
    /// Stripes that were ever written, of the layout on this side.
    Written(u8),
}

/// The sizes that every member of an array shares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    /// The array's logical block: 512 or 4096.
    pub block_bytes: u32,
    /// The size of each metadata area.
    pub area_pages: u32,
    /// The size of the log.
    pub log_pages: u32,
    /// A region of the intent and changed maps is `1 << region_shift` member pages.
    pub region_shift: u8,
    /// The bits of those maps. Pages that later enlargements add share them.
    pub regions: u32,
}

impl Frame {
    /// The most pages in a metadata body.
    pub const MAX_BODY_PAGES: u64 = 256;

    /// The length of the stored form.
    pub(super) const BYTES: usize = 17;

    /// The frame for members of `disk_pages` and blocks of `block_bytes`.
    pub fn new(disk_pages: u64, block_bytes: u32) -> Self {
        let log_pages = (disk_pages / 32).saturating_sub(128).clamp(MIN_LOG_PAGES, MAX_LOG_PAGES);
        let region_pages = disk_pages.div_ceil(MAX_REGIONS).max(128);
        let region_shift = region_pages.next_power_of_two().trailing_zeros() as u8;
        Self {
            block_bytes,
            area_pages: (disk_pages / 8192).clamp(MIN_AREA_PAGES, MAX_AREA_PAGES) as u32,
            log_pages: log_pages as u32 & !1,
            region_shift,
            regions: (disk_pages >> region_shift).max(1024) as u32,
        }
    }

    /// This frame with so many `pages` less of log, if that leaves at least half.
    pub(crate) fn with_shorter_log(&self, pages: u64) -> Option<Self> {
        let left = u64::from(self.log_pages).checked_sub(pages)? & !1;
        let is_enough = left >= MIN_LOG_PAGES.max((self.log_pages / 2).into());
        is_enough.then_some(Self { log_pages: left as u32, ..*self })
    }

    /// Where member page 0 lies on the device.
    pub fn data_page(&self) -> u64 {
        u64::from(self.area_pages).saturating_add(self.log_pages.into())
    }

    /// The pages that members of `disk_pages` offer for slots.
    pub fn usable_pages(&self, disk_pages: u64) -> u64 {
        let slack = if disk_pages >= SLACK_FROM_PAGES {
            disk_pages.div_ceil(100).saturating_add(1)
        } else {
            0
        };
        disk_pages.saturating_sub(slack).saturating_sub(self.overhead_pages())
    }

    #[doc(hidden)]
    pub fn usable_rows(&self, disk_pages: u64) -> u64 {
        self.usable_pages(disk_pages)
    }

    /// The pages that a member needs under `layout`.
    pub fn member_pages(&self, layout: &Layout) -> u64 {
        self.overhead_pages().saturating_add(layout.end_member_page())
    }

    /// The most entries in one member's log record, and the most pages of data unless its batch
    /// writes only whole stripes.
    pub fn record_pages(&self) -> usize {
        (self.log_pages as usize / 2).saturating_sub(1).min(MAX_ENTRIES)
    }

    /// The region of `member_page`.
    #[inline]
    pub fn region(&self, member_page: u64) -> usize {
        (member_page >> self.region_shift).checked_rem(self.regions.into()).unwrap_or(0) as usize
    }

    /// The first page of `map` at one end of a device of `disk_pages`.
    pub fn map_page(&self, map: MapKind, end: End, disk_pages: u64) -> u64 {
        let within = match map {
            MapKind::Checkpoint => CHECKPOINT_PAGE,
            MapKind::Intent => CHECKPOINT_PAGE + 1,
            MapKind::Changed => CHECKPOINT_PAGE + 1 + REGION_MAP_PAGES,
            MapKind::Written(side) => {
                let before = self.written_map_pages().saturating_mul(side.into());
                self.body_end_page().saturating_add(before)
            }
        };
        end.first_page(disk_pages, self.area_pages).saturating_add(within)
    }

    /// Where on a device the shadow of the checksums starts. It ends with the front body's room.
    pub(crate) fn shadow_page(&self) -> u64 {
        self.body_end_page().saturating_sub(SHADOW_BLOCKS as u64).saturating_sub(1)
    }

    /// The flush log: the end of the room for side 1's written map in the front area, unless a map
    /// of `map_pages` needs that. Its length is even.
    pub(crate) fn flush_log(&self, map_pages: u64) -> Option<core::ops::Range<u64>> {
        let room = self.written_map_pages();
        let unused = room.saturating_sub((room / 2).min(MAX_FLUSH_LOG_PAGES) & !1);
        let map = self.map_page(MapKind::Written(1), End::Front, 0);
        (map_pages <= unused).then(|| map.saturating_add(unused)..map.saturating_add(room))
    }

    /// The most stripes that a written map has room for.
    pub fn max_stripes(&self) -> u64 {
        self.written_map_pages().saturating_mul(PAGE_BITS as u64).min(crate::layout::MAX_STRIPES)
    }

    /// The bytes of the body that the roster can never need.
    pub fn shape_room_bytes(&self) -> usize {
        (self.body_pages() as usize).saturating_mul(PAGE_BYTES).saturating_sub(Roster::MAX_BYTES)
    }

    /// Refuses a layout that the written map or the log has no room for.
    pub fn check_layout(&self, layout: &Layout) -> Result<()> {
        let (stripes, limit) = (layout.stripes(), self.max_stripes() >> layout.map_shift());
        let fits = u64::from(stripes) <= limit;
        ensure!(fits, Invalid, "too many stripes", "{stripes}, and the written map holds {limit}");
        (layout.code.rows() <= self.record_pages()).then_some(()).ok_or_else(|| absurd("log size"))
    }

    pub(super) fn encode(&self, out: &mut Writer<'_>) {
        [self.block_bytes, self.area_pages, self.log_pages]
            .into_iter()
            .for_each(|field| out.u32(field));
        out.u8(self.region_shift);
        out.u32(self.regions);
    }

    pub(super) fn decode(input: &mut Reader<'_>) -> Result<Self> {
        let frame = Self {
            block_bytes: input.u32()?,
            area_pages: input.u32()?,
            log_pages: input.u32()?,
            region_shift: input.u8()?,
            regions: input.u32()?,
        };
        let sound = matches!(frame.block_bytes, 512 | 4096)
            && (MIN_AREA_PAGES..=MAX_AREA_PAGES).contains(&frame.area_pages.into())
            && (MIN_LOG_PAGES..=MAX_LOG_PAGES).contains(&frame.log_pages.into())
            && frame.region_shift < 48
            && (1..=MAX_REGIONS).contains(&frame.regions.into());
        sound.then_some(frame).ok_or_else(|| absurd("frame"))
    }

    /// Both areas and the log.
    pub(crate) fn overhead_pages(&self) -> u64 {
        self.data_page().saturating_add(self.area_pages.into())
    }

    fn body_pages(&self) -> u64 {
        u64::from(self.area_pages / 2).min(Self::MAX_BODY_PAGES)
    }

    fn body_end_page(&self) -> u64 {
        BODY_PAGE.saturating_add(self.body_pages())
    }

    /// The two maps share what the body and the area's last page, a header, leave.
    fn written_map_pages(&self) -> u64 {
        u64::from(self.area_pages).saturating_sub(self.body_end_page()).saturating_sub(1) / 2
    }
}
