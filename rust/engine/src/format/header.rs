// SPDX-License-Identifier: GPL-2.0
//! The sector at each end of a member that says what it is.

use super::mbr;
use crate::host::SECTOR_BYTES;
use crate::wire::{Reader, Writer};
use ecraid_base::xxh64;

/// The version of the format that this code writes, and the newest that it reads.
pub const FORMAT_VERSION: u32 = 1;
const MAGIC: &[u8; 8] = b"ECRAIDv\n";
/// The roster tells of damage in ways that the first release does not know.
pub(super) const FEATURE_DAMAGE: u32 = 1;
/// The flush log may hold writes that are nowhere else.
pub(super) const FEATURE_FLUSH_LOG: u32 = 1 << 2;
/// A reshape was cancelled, and its cursor is going back.
pub(super) const FEATURE_CANCEL: u32 = 1 << 5;
/// Every write must keep the checksums in step.
pub(super) const FEATURE_CHECKSUMS: u32 = 1 << 1;
/// A layout has shelves.
pub(super) const FEATURE_APPENDED: u32 = 1 << 3;
/// A layout has more than one tier.
pub(super) const FEATURE_TIERS: u32 = 1 << 4;
/// The roster has a name, which counts in place of the shape's.
pub(super) const FEATURE_RENAMED: u32 = 1 << 8;
/// Features that a reader must know.
const KNOWN_FEATURES: u32 = FEATURE_DAMAGE
    | FEATURE_CHECKSUMS
    | FEATURE_RENAMED
    | FEATURE_FLUSH_LOG
    | FEATURE_APPENDED
    | FEATURE_TIERS
    | FEATURE_CANCEL;
const HASHED_BYTES: usize = SECTOR_BYTES - 8;

/// Identifies a member, and vouches for the body that goes with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The array.
    pub array: u128,
    /// The member.
    pub member: u64,
    /// Rises with each copy of the metadata that is written.
    pub generation: u64,
    /// A generation that every member in use is known to have. One with less is an old clone.
    pub floor: u64,
    /// The device's size, which tells a partition's back header from the whole disk's.
    pub disk_pages: u64,
    /// The size of the metadata area.
    pub area_pages: u32,
    /// The length of the body.
    pub body_bytes: u32,
    /// XXH64 of the body.
    pub body_hash: u64,
}

/// Why a sector is not a usable header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeaderError {
    /// It is not ecraid's.
    Blank,
    /// Its checksum is wrong.
    Damaged,
    /// It has this later version, or features unknown here.
    Newer(u32),
}

impl Header {
    /// The stored form, for a body that uses no feature.
    pub fn encode(&self) -> [u8; SECTOR_BYTES] {
        self.encode_with(0)
    }

    /// The stored form, for a body with these [features](super::Roster::features).
    pub fn encode_with(&self, features: u32) -> [u8; SECTOR_BYTES] {
        let mut sector = [0; SECTOR_BYTES];
        let mut out = Writer::new(&mut sector);
        out.bytes(MAGIC);
        out.u32(FORMAT_VERSION);
        out.u32(features);
        out.u128(self.array);
        let fields = [self.member, self.generation, self.floor, self.disk_pages];
        fields.into_iter().for_each(|field| out.u64(field));
        out.u32(self.area_pages);
        out.u32(self.body_bytes);
        out.u64(self.body_hash);
        mbr::seal(&mut sector);
        sector
    }

    /// Whether `sector` is a header from which `wipefs` has erased the mark that other tools see.
    /// At the front of a device, that says that the device is no member any more.
    pub fn is_wiped(sector: &[u8; SECTOR_BYTES]) -> bool {
        sector.starts_with(MAGIC) && mbr::is_wiped(sector)
    }

    /// Reads the stored form. Magic, version and checksum keep their places in every version.
    pub fn decode(sector: &[u8; SECTOR_BYTES]) -> Result<Self, HeaderError> {
        let (hashed, hash) = sector.split_at(HASHED_BYTES);
        let mut input = Reader::new(hashed.strip_prefix(MAGIC).ok_or(HeaderError::Blank)?);
        if hash != xxh64(hashed, 0).to_le_bytes() {
            return Err(HeaderError::Damaged);
        }
        let (version, features) = (input.u32().unwrap_or(0), input.u32().unwrap_or(0));
        if version > FORMAT_VERSION || features & !KNOWN_FEATURES != 0 {
            return Err(HeaderError::Newer(version));
        }
        let sound = |header: &Self| {
            version > 0 && header.floor <= header.generation && header.generation < 1 << 62
        };
        Self::fields(&mut input).ok().filter(sound).ok_or(HeaderError::Damaged)
    }

    fn fields(input: &mut Reader<'_>) -> crate::error::Result<Self> {
        Ok(Self {
            array: input.u128()?,
            member: input.u64()?,
            generation: input.u64()?,
            floor: input.u64()?,
            disk_pages: input.u64()?,
            area_pages: input.u32()?,
            body_bytes: input.u32()?,
            body_hash: input.u64()?,
        })
    }
}
