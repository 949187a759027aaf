// SPDX-License-Identifier: GPL-2.0
//! Where the lines of other device-mapper targets put their data.

use super::block::Number;
use ecraid_engine::host::SECTOR_BYTES;
use std::ops::Range;

/// One line of a table.
pub struct Line {
    pub start_sector: u64,
    pub sectors: u64,
    pub target: String,
    pub parameters: String,
}

/// The part of a lower device that a line uses.
#[derive(Debug, PartialEq, Eq)]
pub struct Segment {
    pub device: Number,
    pub bytes: Range<u64>,
}

impl Line {
    /// The bytes of the mapped device that it serves.
    pub fn bytes(&self) -> Option<Range<u64>> {
        bytes(self.start_sector, self.sectors)
    }

    /// What it uses, unless the target is unknown here.
    pub fn segments(&self) -> Option<Vec<Segment>> {
        let words: Vec<_> = self.parameters.split(' ').collect();
        let segment = |at: usize, sectors| {
            let device = Number::parse(words.get(at)?)?;
            Some(Segment { device, bytes: bytes(words.get(at + 1)?.parse().ok()?, sectors)? })
        };
        match self.target.as_str() {
            "error" | "zero" => Some(Vec::new()),
            "linear" | "flakey" => Some(vec![segment(0, self.sectors)?]),
            "crypt" => Some(vec![segment(3, self.sectors)?]),
            "striped" => {
                let stripes: usize = words.first()?.parse().ok()?;
                let sectors = self.sectors.checked_div(stripes as u64)?;
                (0..stripes).map(|stripe| segment(2 + 2 * stripe, sectors)).collect()
            }
            _ => None,
        }
    }
}

fn bytes(start_sector: u64, sectors: u64) -> Option<Range<u64>> {
    let bytes = |sectors: u64| sectors.checked_mul(SECTOR_BYTES as u64);
    Some(bytes(start_sector)?..bytes(start_sector.checked_add(sectors)?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ends_mib(target: &str, parameters: &str) -> Option<Vec<u64>> {
        let (target, parameters) = (target.into(), parameters.into());
        let segments = Line { start_sector: 0, sectors: 4096, target, parameters }.segments()?;
        Some(segments.iter().map(|segment| segment.bytes.end >> 20).collect())
    }

    #[test]
    fn a_mapping_ends_after_its_offset() {
        let crypt = "aes-xts-plain64 :64:logon:key 0 253:0 32768 1 sector_size:4096";
        assert_eq!(ends_mib("crypt", crypt), Some(vec![18]));
        assert_eq!(ends_mib("linear", "253:0 2048"), Some(vec![3]));
        assert_eq!(ends_mib("striped", "2 128 253:0 0 253:1 2048"), Some(vec![1, 2]));
        assert_eq!(ends_mib("snapshot-origin", "253:0"), None);
    }
}
