// SPDX-License-Identifier: GPL-2.0
//! A code as bytes, in the members' metadata and in the table line.
//!
//! | Bytes | Field |
//! |---|---|
//! | 1 each | family, prime or 0, rows, columns, most disks, tolerance, length of the name |
//! | | the name |
//! | 1 a column | its label |
//! | 2 | number of equations |
//!
//! An equation is its parity cell (2 bytes), its number of sources (2) and the gaps between its
//! rising sources (1 byte below 128, else 2). Where a bitmap of the cells is shorter, the number is
//! 0xffff and the bitmap follows.
#![deny(clippy::arithmetic_side_effects)]

use super::draft::checked_name;
use super::{Cell, Code, Draft, Family, Identity};
use crate::bits::ones;
use crate::error::Result;
use crate::list::{self, List};
use crate::wire::{absurd, Reader, Writer};

const BITMAP: u16 = u16::MAX;
const LONG_GAP: u8 = 0x80;

impl Code {
    /// Appends the code, equations and all.
    pub fn encode(&self, out: &mut Writer<'_>) {
        let Identity { family, name, prime, max_disks, tolerance } = self.identity;
        out.bytes(&[family as u8, prime.unwrap_or(0)]);
        let sizes = [self.rows, self.columns(), max_disks, tolerance, name.as_str().len()];
        out.bytes(&sizes.map(|size| size as u8));
        out.bytes(name.as_str().as_bytes());
        self.labels.iter().for_each(|&label| out.u8(label as u8));
        out.u16(self.parities.len() as u16);
        for (equation, &parity) in self.parities.iter().enumerate() {
            out.u16(parity);
            self.encode_sources(equation, parity.into(), out);
        }
    }

    fn encode_sources(&self, equation: usize, parity: usize, out: &mut Writer<'_>) {
        let sources = super::set_bits(self.members(equation)).filter(|&cell| cell != parity);
        let mut measure = Writer::new(&mut []);
        encode_gaps(sources.clone(), &mut measure);
        let bitmap_bytes = self.cells().div_ceil(8);
        if measure.position() <= bitmap_bytes {
            out.u16(sources.clone().count() as u16);
            return encode_gaps(sources, out);
        }
        out.u16(BITMAP);
        let bytes = self.members(equation).iter().flat_map(|word| word.to_le_bytes());
        for (index, byte) in bytes.take(bitmap_bytes).enumerate() {
            out.u8(byte & !(u8::from(index == parity / 8) << (parity % 8)));
        }
    }

    /// Takes a code off `input` and validates all but the truth of its tolerance.
    pub fn decode(input: &mut Reader<'_>) -> Result<Code> {
        let (family, prime) = (input.u8()?, input.u8()?);
        let mut families = Family::BUILT_IN.into_iter().chain([Family::Custom]);
        let family = families.find(|&known| known as u8 == family).ok_or_else(|| absurd("code"))?;
        let mut size = || input.u8().map(usize::from);
        let (rows, columns, max_disks, tolerance) = (size()?, size()?, size()?, size()?);
        let name_bytes = size()?;
        let name = checked_name(core::str::from_utf8(input.bytes(name_bytes)?).unwrap_or(""))?;
        let labels = list::collect(input.bytes(columns)?.iter().map(|&label| u16::from(label)))?;
        let mut draft = Draft::labelled(rows, &labels)?;
        #[allow(clippy::arithmetic_side_effects, reason = "the draft has 1 to MAX_ROWS rows")]
        let place = |cell: usize| (cell % rows, cell / rows);
        for _ in 0..input.u16()? {
            let parity: Cell = input.u16()?;
            let sources = decode_sources(input, rows.saturating_mul(columns))?;
            draft.add(place(parity.into()), sources.iter().map(|&cell| place(cell)))?;
        }
        let prime = (prime != 0).then_some(prime);
        let code = draft.finish(Identity { family, name, prime, max_disks, tolerance })?;
        if !(1..=code.parity_disks()).contains(&tolerance) {
            return Err(absurd("code's tolerance"));
        }
        let labels_rise = labels.is_sorted_by(|left, right| left < right);
        if !labels_rise || !(columns..=super::MAX_COLUMNS).contains(&max_disks) {
            return Err(absurd("code's width"));
        }
        Ok(code)
    }
}

fn encode_gaps(sources: impl Iterator<Item = usize>, out: &mut Writer<'_>) {
    let mut next = 0;
    for source in sources {
        match source.saturating_sub(next) {
            gap @ 0..0x80 => out.u8(gap as u8),
            gap => out.bytes(&[LONG_GAP | (gap >> 8) as u8, gap as u8]),
        }
        next = source.saturating_add(1);
    }
}

fn decode_sources(input: &mut Reader<'_>, cells: usize) -> Result<List<usize>> {
    let count = input.u16()?;
    if count == BITMAP {
        let bytes = input.bytes(cells.div_ceil(8))?.iter().enumerate();
        let bits = bytes.flat_map(|(at, &byte)| ones(byte.into()).map(move |low| (at << 3) | low));
        return Ok(list::collect(bits)?);
    }
    if usize::from(count) > cells {
        return Err(absurd("code's number of sources"));
    }
    let mut next = 0usize;
    list::try_collect((0..count).map(|_| {
        let gap = match input.u8()? {
            short @ 0..LONG_GAP => usize::from(short),
            high => usize::from(u16::from_be_bytes([high & !LONG_GAP, input.u8()?])),
        };
        let source = next.saturating_add(gap);
        next = source.saturating_add(1);
        Ok(source)
    }))
}
