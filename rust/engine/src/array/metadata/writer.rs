// SPDX-License-Identifier: GPL-2.0
//! Owns [`MetadataWriter`]: the generations, the versions and the encoded body. Holding it is the
//! right to write metadata, and to use the fixed pages for that.

use crate::array::state::maps::region_bits;
use crate::bits::Bits;
use crate::error::Result;
use crate::format::{Absence, Header, Roster, Shape};
use crate::host::{Host, SECTOR_BYTES};
use crate::list::{self, List, NoMemory};
use crate::wire::Writer;
use ecraid_base::xxh64;

/// Each run's sector versions start this far past any found, and so past any that were not.
const VERSION_GAP: u64 = 1 << 20;

/// A metadata body: an encoded shape, and room for any roster after it.
#[derive(Default)]
pub struct Body {
    bytes: List<u8>,
    shape_bytes: usize,
    len: usize,
    hash: u64,
    shape_features: u32,
    features: u32,
}

impl Body {
    pub fn new(shape: &Shape) -> core::result::Result<Self, NoMemory> {
        let shape_bytes = shape.encoded_bytes();
        let mut bytes = list::filled(shape_bytes + Roster::MAX_BYTES, 0)?;
        shape.encode(&mut Writer::new(&mut bytes));
        Ok(Self {
            bytes,
            shape_bytes,
            len: shape_bytes,
            hash: 0,
            shape_features: shape.features(),
            features: 0,
        })
    }
}

#[derive(Default)]
pub struct MetadataWriter {
    body: Body,
    generation: u64,
    floor: u64,
    /// The last version given to a sealed sector.
    version: u64,
    /// Regions written before the flush that is under way.
    flushing: Bits,
    /// Regions written since the floor last rose, which a copy of a member may lack although its
    /// generation is in step.
    since_floor: Bits,
    scratch: Bits,
}

impl MetadataWriter {
    pub fn new(shape: &Shape, generation: u64, floor: u64) -> Result<Self> {
        let regions = || Bits::new(region_bits(&shape.frame));
        let (body, flushing, since_floor, scratch) =
            (Body::new(shape)?, regions()?, regions()?, regions()?);
        Ok(Self { body, generation, floor, version: 0, flushing, since_floor, scratch })
    }

    pub fn body(&self) -> &[u8] {
        self.body.bytes.get(..self.body.len).unwrap_or_default()
    }

    /// Has the next commit write another shape.
    pub fn set_body(&mut self, body: Body) {
        self.body = body;
    }

    pub fn set_roster(&mut self, roster: &Roster) {
        let body = &mut self.body;
        let mut out = Writer::new(body.bytes.get_mut(body.shape_bytes..).unwrap_or_default());
        roster.encode(&mut out);
        (body.len, body.features) =
            (body.shape_bytes + out.position(), body.shape_features | roster.features());
    }

    /// To be called before the body is written, outside any spin lock.
    pub fn seal_body(&mut self, host: &impl Host) {
        invariant!(host, self.body.len <= self.body.bytes.len(), "the roster fits in its body");
        self.body.hash = xxh64(self.body(), 0);
    }

    /// The header that vouches for the body on one member, in this generation.
    pub fn header(
        &self,
        array: u128,
        member: u64,
        floor: u64,
        disk_pages: u64,
        area_pages: u32,
    ) -> [u8; SECTOR_BYTES] {
        let (generation, body_bytes, body_hash) =
            (self.generation, self.body.len as u32, self.body.hash);
        Header { array, member, generation, floor, disk_pages, area_pages, body_bytes, body_hash }
            .encode_with(self.body.features)
    }

    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn next_generation(&mut self) {
        self.generation += 1;
    }

    pub fn floor(&self) -> u64 {
        self.floor
    }

    /// The floors that the next two rounds carry. The second is the first's generation, which an
    /// interrupted commit on a member that is now absent cannot have reached.
    pub fn next_floors(&self) -> [u64; 2] {
        [self.floor, self.generation + 1]
    }

    /// Notes that both rounds have reached every member in use.
    pub fn raise_floor(&mut self, floor: u64) {
        self.floor = floor;
        self.since_floor.clear();
    }

    /// That of a member that leaves now.
    pub fn absence(&self) -> Absence {
        Absence { floor: self.floor, left: self.generation + 1 }
    }

    pub fn start_versions_after(&mut self, highest_found: u64) {
        self.version = highest_found + VERSION_GAP;
    }

    pub fn next_version(&mut self) -> u64 {
        self.version += 1;
        self.version
    }

    /// Takes over the `recent` regions, whose writes a flush is about to make durable.
    pub fn begin_flush(&mut self, recent: &mut Bits) {
        self.flushing.union_with(recent);
        self.since_floor.union_with(&self.flushing);
        recent.clear();
    }

    /// Notes that the flush has reached every member that it was sent to.
    pub fn end_flush(&mut self) {
        self.flushing.clear();
    }

    /// The regions written since the floor last rose.
    pub fn since_floor(&self) -> &Bits {
        &self.since_floor
    }

    /// A set of regions for the holder's own use.
    pub fn scratch(&mut self) -> &mut Bits {
        &mut self.scratch
    }
}
