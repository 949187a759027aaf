// SPDX-License-Identifier: GPL-2.0
//! The on-disk format. `Documentation/format.md` describes it.
#![deny(clippy::arithmetic_side_effects)]

mod flush_record;
mod frame;
mod header;
mod lost;
mod mbr;
mod notes;
mod oversight;
mod record;
mod roster;
mod sector;
mod sums;
mod trust;

pub use crate::role::Role;
pub(crate) use flush_record::FlushHeader;
pub use frame::{End, Frame, MapKind};
pub use header::{Header, HeaderError, FORMAT_VERSION};
pub use lost::LostRanges;
pub(crate) use lost::{role_pages, Mark};
pub use notes::{Home, Label, Notes};
pub use oversight::{Oversight, DEFAULT_DEADLINE_SECONDS};
pub use record::{Entry, Trailer, MAX_ENTRIES};
pub use roster::{
    Absence, Consistency, JobEnd, JobKind, RebuildReads, Roster, Scrub, ScrubTally, Seat,
    SeatState, Settings,
};
pub use sector::{Checkpoint, Payload, Seal, PAGE_BITS, PAGE_WORDS, SECTOR_WORDS};
pub(crate) use sums::{
    Checksums, SumBlock, SumSector, SumTable, BLOCK_SECTORS, INDEX_LEAVES, MAX_RUN_LEAVES,
    SECTOR_SUMS, SHADOW_BLOCKS,
};
pub use trust::Trust;

use crate::ensure;
use crate::error::Result;
use crate::host::{DiskInfo, PAGE_BYTES};
use crate::layout::Layouts;
use crate::text::Text;
use crate::wire::{absurd, Reader, Writer};

/// The longest name of an array, which is device-mapper's limit.
pub const NAME_BYTES: usize = 127;

/// The part of the metadata's body that only a reshape changes. The roster follows it.
#[derive(Clone)]
pub struct Shape {
    /// The name given at creation.
    pub name: Text<NAME_BYTES>,
    /// What lies where on each member.
    pub frame: Frame,
    /// Where the data lies.
    pub layouts: Layouts,
}

impl Shape {
    /// Writes the stored form, with its length first.
    pub fn encode(&self, out: &mut Writer<'_>) {
        out.u32(self.encoded_bytes().saturating_sub(4) as u32);
        self.encode_fields(out);
    }

    /// How many bytes [`encode`](Self::encode) writes.
    pub fn encoded_bytes(&self) -> usize {
        let mut measure = Writer::new(&mut []);
        self.encode_fields(&mut measure);
        measure.position().saturating_add(4)
    }

    /// Reads and checks the shape in a metadata body.
    pub fn decode(body: &[u8]) -> Result<Self> {
        let input = &mut Reader::new(split_body(body)?.0);
        let name_bytes = input.u8()?.into();
        let name = core::str::from_utf8(input.bytes(name_bytes)?).map_err(|_| absurd("name"))?;
        let frame = Frame::decode(input)?;
        let shape = Self { name: Text::of(name), frame, layouts: Layouts::decode(input)? };
        shape.check()?;
        Ok(shape)
    }

    /// Refuses layouts that the frame has no room for.
    pub fn check(&self) -> Result<()> {
        self.layouts.iter().try_for_each(|layout| self.frame.check_layout(layout))?;
        let fits = self.encoded_bytes() <= self.frame.shape_room_bytes();
        ensure!(fits, Invalid, "the layout does not fit in the metadata area");
        Ok(())
    }

    /// Refuses layouts whose stored form would reach into the shadow of the checksums.
    pub(crate) fn check_room_for_shadow(&self) -> Result<()> {
        let room = self.frame.shape_room_bytes().saturating_sub((1 + SHADOW_BLOCKS) * PAGE_BYTES);
        ensure!(
            self.encoded_bytes() <= room,
            Invalid,
            "the layout does not fit in the metadata area",
            "choose a smaller code, or turn checksums off"
        );
        Ok(())
    }

    /// The header's feature bits that the layouts need.
    pub fn features(&self) -> u32 {
        self.layouts.iter().fold(0, |features, layout| {
            features
                | if layout.is_appended() { header::FEATURE_APPENDED } else { 0 }
                | if layout.is_tiered() { header::FEATURE_TIERS } else { 0 }
        })
    }

    /// The pages that a member needs.
    pub fn member_pages(&self) -> u64 {
        self.frame.member_pages(&self.layouts.current)
    }

    /// Refuses a device that is too small to be a member, or whose sectors are too large.
    pub fn check_fits(&self, disk: &DiskInfo) -> Result<()> {
        check_size(disk, self.member_pages())?;
        let (name, block_bytes) = (disk.name, self.frame.block_bytes);
        ensure!(
            disk.logical_block_bytes <= block_bytes,
            Invalid,
            "device would change the array's sector size",
            "{name} has sectors of {} bytes, and the array of {block_bytes}",
            disk.logical_block_bytes
        );
        Ok(())
    }

    fn encode_fields(&self, out: &mut Writer<'_>) {
        out.u8(self.name.as_str().len() as u8);
        out.bytes(self.name.as_str().as_bytes());
        self.frame.encode(out);
        self.layouts.encode(out);
    }
}

/// Refuses a device that has fewer than `pages`.
pub(crate) fn check_size(disk: &DiskInfo, pages: u64) -> Result<()> {
    let (needed, has) = (pages.saturating_mul(PAGE_BYTES as u64), disk.sectors.saturating_mul(512));
    let name = disk.name;
    ensure!(
        has >= needed,
        Invalid,
        "device too small",
        "{name} has {has} bytes, and a member needs {needed}"
    );
    Ok(())
}

/// The bytes of a metadata body's shape and of its roster.
fn split_body(body: &[u8]) -> Result<(&[u8], &[u8])> {
    let mut input = Reader::new(body);
    let shape_bytes = input.u32()? as usize;
    let shape = input.bytes(shape_bytes)?;
    Ok((shape, body.get(shape_bytes.saturating_add(4)..).unwrap_or_default()))
}

/// The bytes that every body of an array starts with, after their length: its name and its frame.
/// A torn body still has them, and one that was overwritten does not.
pub(crate) fn body_signature(body: &[u8]) -> &[u8] {
    let name_bytes = body.get(4).map_or(0, |&bytes| usize::from(bytes));
    body.get(4..name_bytes.saturating_add(5 + Frame::BYTES)).unwrap_or_default()
}
