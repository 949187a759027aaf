// SPDX-License-Identifier: GPL-2.0
//! Cauchy Reed-Solomon: a Cauchy matrix over GF(2^w), each entry expanded to w by w bits.
//!
//! Parity `i` stands for the field element `i`, and the data columns for the other elements in a
//! fixed order, so an entry does not depend on how many others there are. Scaling rows and columns
//! keeps every square submatrix regular; here it makes the first parity a plain row parity and the
//! others sparse.

use super::{Code, Draft, Family, Identity, MAX_COLUMNS, MAX_PARITY_DISKS};
use crate::error::Result;
use crate::list::{self, List};

/// The matrix is made sparsest for this many data columns, whatever its width.
const TYPICAL_COLUMNS: usize = 8;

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

    /// The ones in the bit matrix of `element`.
    fn weight(self, element: usize) -> u32 {
        (0..self.bits).map(|position| self.times(element, 1 << position).count_ones()).sum()
    }

    /// The Cauchy entry, in a column scaled to start with one.
    fn entry(self, parity: usize, element: usize) -> usize {
        let is_quotient = |&quotient: &usize| self.times(quotient, element ^ parity) == element;
        (1..self.size()).find(is_quotient).unwrap_or(0)
    }

    /// The data columns' elements: the sparse ones first, and last those that a parity could have.
    fn data_elements(self) -> Result<List<usize>> {
        let weight = |element| (1..3).map(|i| self.weight(self.entry(i, element))).sum::<u32>();
        let mut ranked = list::collect((MAX_PARITY_DISKS..self.size()).map(|e| (weight(e), e)))?;
        ranked.sort_unstable();
        let sparse_first = ranked.iter().map(|&(_, element)| element);
        Ok(list::collect(sparse_first.chain((1..MAX_PARITY_DISKS).rev()))?)
    }

    fn matrix_row(self, parity: usize, elements: &[usize]) -> Result<List<usize>> {
        let mut row = list::collect(elements.iter().map(|&element| self.entry(parity, element)))?;
        let weight = |&scale: &usize| -> u32 {
            row.iter().take(TYPICAL_COLUMNS).map(|&e| self.weight(self.times(e, scale))).sum()
        };
        let scale = (1..self.size()).min_by_key(weight).unwrap_or(1);
        row.iter_mut().for_each(|entry| *entry = self.times(*entry, scale));
        Ok(row)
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
    let elements = field.data_elements()?;
    for i in 0..parity {
        let entries = field.matrix_row(i, &elements)?;
        for row in 0..field.bits {
            let sources = entries.iter().take(data).enumerate().flat_map(|(column, &entry)| {
                let feeds = move |source: &usize| (field.times(entry, 1 << source) >> row) & 1 == 1;
                (0..field.bits).filter(feeds).map(move |source| (source, column))
            });
            draft.add((row, data + i), sources)?;
        }
    }
    draft.finish(Identity::built_in(Family::Crs, field.size().min(MAX_COLUMNS), parity))
}
