//! Cauchy Reed-Solomon: a Cauchy matrix over GF(2^w), each entry expanded to w by w bits.
//!
//! Parity `i` stands for the field element `i` and data column `j` for `2^w - 1 - j`, so an entry
//! does not depend on how many others there are. Scaling rows and columns keeps every square
//! submatrix regular; here it makes the first parity a plain row parity.

use super::{Code, Draft, Family, Identity, MAX_COLUMNS};
use crate::error::Result;
use crate::list;

#[derive(Clone, Copy)]
struct Field {
    bits: usize,
    polynomial: usize,
}

const LARGEST: Field = Field { bits: 6, polynomial: 0b100_0011 };
const FIELDS: [Field; 3] =
    [Field { bits: 4, polynomial: 0b1_0011 }, Field { bits: 5, polynomial: 0b10_0101 }, LARGEST];

impl Field {
    fn size(self) -> usize {
        1 << self.bits
    }

    fn times(self, a: usize, b: usize) -> usize {
        (0..self.bits).rev().fold(0, |product, position| {
            let doubled = product << 1;
            let reduced = if doubled < self.size() { doubled } else { doubled ^ self.polynomial };
            reduced ^ (a * ((b >> position) & 1))
        })
    }

    fn over(self, a: usize, b: usize) -> usize {
        (1..self.size()).find(|&quotient| self.times(quotient, b) == a).unwrap_or(0)
    }

    fn entry(self, parity: usize, data: usize) -> usize {
        let scaled = |data: usize| {
            let element = self.size() - 1 - data;
            self.over(element, element ^ parity)
        };
        self.over(scaled(data), scaled(0))
    }
}

/// A matrix code's grid: data columns, then parity columns with labels that no data column has.
pub(super) fn matrix_draft(rows: usize, data: usize, parity: usize) -> Result<Draft> {
    let labels = (0..data).chain(MAX_COLUMNS..MAX_COLUMNS + parity);
    Draft::labelled(rows, &list::collect(labels.map(|label| label as u16))?)
}

/// The code over the smallest field of at least `least_bits` that has `room` for so many disks.
pub(super) fn build(data: usize, parity: usize, room: usize, least_bits: usize) -> Result<Code> {
    let fits = |field: &Field| field.size() >= room && field.bits >= least_bits;
    let field = FIELDS.into_iter().find(fits).unwrap_or(LARGEST);
    let mut draft = matrix_draft(field.bits, data, parity)?;
    for i in 0..parity {
        let entries = list::collect((0..data).map(|j| field.entry(i, j)))?;
        for row in 0..field.bits {
            let sources = entries.iter().enumerate().flat_map(|(column, &entry)| {
                let feeds = move |source: &usize| (field.times(entry, 1 << source) >> row) & 1 == 1;
                (0..field.bits).filter(feeds).map(move |source| (source, column))
            });
            draft.add((row, data + i), sources)?;
        }
    }
    draft.finish(Identity::built_in(Family::Crs, field.size().min(MAX_COLUMNS), parity))
}
