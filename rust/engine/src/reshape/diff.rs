// SPDX-License-Identifier: GPL-2.0
//! Finds the new cells of a unit that differ from what is there, and the cheapest way to make them.
//!
//! A cell's content is a set of old data cells, whose XOR it is. Cells are numbered through the
//! unit's stripes: `stripe * cells + cell`.

use super::lookup::{planner_fault, Lookup, NO_CELL};
use crate::code::{Cell, Code};
use crate::error::Result;
use crate::list::List;

/// An old cell that is XORed into an output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Term {
    /// The old stripe.
    pub stripe: u32,
    /// The cell in it, data or parity.
    pub cell: Cell,
    /// The output's number.
    pub output: u32,
}

/// The codes before and after.
#[derive(Clone, Copy)]
pub struct Codes<'a> {
    pub old: &'a Code,
    pub new: &'a Code,
}

/// What has to be written to a new cell.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Nothing,
    Zeroes,
    Content,
}

/// How the parities that no old cell equals are made. The value is a flag of `Diff::read`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    /// From the most similar old parities, and the data that they differ by.
    Modify = 2,
    /// From data alone.
    Reconstruct = 4,
    /// Each from old parities only where they spare data that nothing else reads.
    Mixed = 8,
}

/// The flag of cells that are read whichever way is taken.
const COPIED: u8 = 1;
/// With more terms than this for each cell, any move changes most parities, wherever it goes.
const DENSE_TERMS: usize = 6;

/// Working memory for one unit after another. Only `new` allocates.
pub struct Diff {
    /// By old cell: whether it is data that may be other than zero.
    pub held: Lookup<bool>,
    /// By new cell: the held cell that it gets, if it is data.
    pub source: Lookup<u32>,
    /// The terms of the outputs so far.
    pub terms: List<Term>,
    first_stripe: u32,
    outputs: u32,
    /// By old parity: how many held cells it covers.
    weight: Lookup<i16>,
    /// By old parity: how many of `content` it covers.
    overlap: Lookup<i16>,
    read: Lookup<u8>,
    reads: u32,
    content: List<u32>,
    in_content: Lookup<bool>,
    /// Old parities that stand in for cells taken out of `content`.
    substitutes: List<u32>,
    /// The new parities to compute, each with its output's number.
    pending: List<(u32, u32)>,
}

/// The stripe's first number, and the cell, of a cell's number.
#[inline]
pub fn split(code: &Code, number: u32) -> (u32, Cell) {
    let cell = number % code.cells() as u32;
    (number - cell, cell as Cell)
}

/// The numbers of the parities that cover the data cell `number`.
#[inline]
pub fn parities_of(code: &Code, number: u32) -> impl Iterator<Item = u32> + Clone + '_ {
    let (base, cell) = split(code, number);
    code.parities_of(cell).iter().map(move |&parity| base + u32::from(parity))
}

/// The numbers of the data cells whose XOR cell `number` is: itself, if it is data.
#[inline]
pub fn support(code: &Code, number: u32) -> impl Iterator<Item = u32> + Clone + '_ {
    let (base, cell) = split(code, number);
    let covered = code.support(cell).iter().map(move |&data| base + u32::from(data));
    covered.chain((!code.is_parity(cell)).then_some(number))
}

/// How many terms it takes to make every cell of a stripe from data.
pub fn stripe_terms(code: &Code) -> usize {
    code.cells() + code.parity_cells().iter().map(|&cell| code.support(cell).len()).sum::<usize>()
}

impl Codes<'_> {
    /// Whether the chains are too long for a search among them to pay.
    pub fn are_dense(self) -> bool {
        [self.old, self.new].iter().any(|code| stripe_terms(code) > DENSE_TERMS * code.cells())
    }
}

fn push<T>(list: &mut List<T>, item: T) -> Result<()> {
    list.push_within_capacity(item).map_err(|_| planner_fault())
}

impl Diff {
    /// Room for units of up to so many stripes.
    pub fn new(codes: Codes<'_>, old_stripes: u32, new_stripes: u32) -> Result<Self> {
        let old_cells = old_stripes * codes.old.cells() as u32;
        Ok(Self {
            held: Lookup::new(old_cells, false)?,
            source: Lookup::new(new_stripes * codes.new.cells() as u32, NO_CELL)?,
            terms: List::with_capacity(new_stripes as usize * stripe_terms(codes.new))?,
            first_stripe: 0,
            outputs: 0,
            weight: Lookup::new(old_cells, 0)?,
            overlap: Lookup::new(old_cells, 0)?,
            read: Lookup::new(old_cells, 0)?,
            reads: 0,
            content: List::with_capacity(old_cells as usize)?,
            in_content: Lookup::new(old_cells, false)?,
            substitutes: List::with_capacity(old_cells as usize)?,
            pending: List::with_capacity(new_stripes as usize * codes.new.parity_cells().len())?,
        })
    }

    /// Starts the unit whose `held` and `source` have been filled in.
    pub fn begin(&mut self, codes: Codes<'_>, first_stripe: u32) {
        (self.first_stripe, self.outputs, self.reads) = (first_stripe, 0, 0);
        self.terms.truncate(0);
        self.pending.truncate(0);
        self.read.clear();
        self.weight.clear();
        for (number, _) in (0..).zip(self.held.entries()).filter(|(_, &held)| held) {
            self.weight.set(number, 1);
            parities_of(codes.old, number).for_each(|at| self.weight.update(at, |was| was + 1));
        }
    }

    /// Compares the new `cell` with the old cell `under` it, or with garbage if that is `None`.
    /// Each change is the next output.
    pub fn compare(&mut self, codes: Codes<'_>, cell: u32, under: Option<u32>) -> Result<Change> {
        self.load(codes, cell)?;
        if under.is_some_and(|under| self.equals(codes, under)) {
            return Ok(Change::Nothing);
        }
        let output = self.outputs;
        self.outputs += 1;
        let Some(&first) = self.content.first() else { return Ok(Change::Zeroes) };
        let mut similar = core::iter::once(first).chain(parities_of(codes.old, first));
        match similar.find(|&old| self.equals(codes, old)) {
            Some(old) => self.add_term(codes, old, output, COPIED)?,
            None => push(&mut self.pending, (cell, output))?,
        }
        Ok(Change::Content)
    }

    /// Makes the changed parities in the way that reads less. Returns how many cells the unit reads.
    pub fn finish(&mut self, codes: Codes<'_>) -> Result<u32> {
        let reads = self.compute_cheaper(codes)?;
        self.held.check()?;
        self.source.check()?;
        self.weight.check()?;
        self.overlap.check()?;
        self.read.check()?;
        self.in_content.check()?;
        Ok(reads)
    }

    fn compute_cheaper(&mut self, codes: Codes<'_>) -> Result<u32> {
        let (copies, copy_reads) = (self.terms.len(), self.reads);
        let mut best = (Way::Reconstruct, self.compute(codes, Way::Reconstruct, u32::MAX)?);
        let mut last = best.0;
        for way in [Way::Mixed, Way::Modify] {
            if best.1 == 0 || way == Way::Mixed && codes.are_dense() {
                continue;
            }
            self.terms.truncate(copies);
            let reads = self.compute(codes, way, best.1)?;
            last = way;
            if reads < best.1 {
                best = (way, reads);
            }
        }
        if last != best.0 {
            self.terms.truncate(copies);
            self.compute(codes, best.0, u32::MAX)?;
        }
        Ok(copy_reads + best.1)
    }

    /// Adds the pending parities' terms, and counts the further reads. Gives up at `limit` of them.
    fn compute(&mut self, codes: Codes<'_>, way: Way, limit: u32) -> Result<u32> {
        let before = self.reads;
        self.read.update_all(|flags| flags & COPIED);
        if way == Way::Mixed {
            self.read_lone_cells(codes)?;
        }
        let mut next = 0;
        while let Some(&(cell, output)) = self.pending.get(next) {
            if self.reads - before >= limit {
                break;
            }
            self.load(codes, cell)?;
            match way {
                Way::Modify => self.substitute_parities(codes, cell)?,
                Way::Mixed => self.substitute_for_unread(codes, cell)?,
                Way::Reconstruct => {}
            }
            while let Some(parity) = self.substitutes.pop() {
                self.add_term(codes, parity, output, way as u8)?;
            }
            while let Some(data) = self.content.pop() {
                self.in_content.set(data, false);
                self.add_term(codes, data, output, way as u8)?;
            }
            next += 1;
        }
        Ok(self.reads - before)
    }

    fn load(&mut self, codes: Codes<'_>, cell: u32) -> Result<()> {
        while let Some(data) = self.content.pop() {
            self.in_content.set(data, false);
        }
        for data in support(codes.new, cell).map(|data| self.source.at(data)) {
            if data != NO_CELL {
                self.in_content.set(data, true);
                push(&mut self.content, data)?;
            }
        }
        Ok(())
    }

    fn equals(&self, codes: Codes<'_>, old: u32) -> bool {
        self.weight.at(old) as usize == self.content.len()
            && support(codes.old, old).all(|data| self.in_content.at(data) == self.held.at(data))
    }

    /// Replaces parts of the `content` of `cell` with old parities, where that makes fewer terms.
    fn substitute_parities(&mut self, codes: Codes<'_>, cell: u32) -> Result<()> {
        let terms = self.content.len();
        let Some(closest) = self.closest_parity(codes, |overlap, _| overlap) else { return Ok(()) };
        self.substitute_while_shorter(codes)?;
        if self.substitutes.is_empty() {
            // Where one parity covers another, the first step adds terms and the second takes them.
            self.substitute(codes, closest)?;
            self.substitute_while_shorter(codes)?;
        }
        if self.substitutes.len() + self.content.len() >= terms {
            self.substitutes.truncate(0);
            self.load(codes, cell)?;
        }
        Ok(())
    }

    fn substitute_while_shorter(&mut self, codes: Codes<'_>) -> Result<()> {
        while let Some(parity) = self.closest_parity(codes, |overlap, weight| 2 * overlap - weight)
        {
            self.substitute(codes, parity)?;
        }
        Ok(())
    }

    /// The old parity with the highest score above 1, unless all of `content` is read anyway.
    fn closest_parity(&mut self, codes: Codes<'_>, score: impl Fn(i16, i16) -> i16) -> Option<u32> {
        if self.content.iter().all(|&data| self.read.at(data) & (COPIED | Way::Modify as u8) != 0) {
            return None;
        }
        let (mut best, mut highest) = (None, 1);
        self.overlap.clear();
        for &data in self.content.iter() {
            for parity in parities_of(codes.old, data) {
                self.overlap.update(parity, |was| was + 1);
                let score = score(self.overlap.at(parity), self.weight.at(parity));
                if score > highest {
                    (best, highest) = (Some(parity), score);
                }
            }
        }
        best
    }

    /// Counts as read the data that no old parity can stand in for, in some pending parity.
    fn read_lone_cells(&mut self, codes: Codes<'_>) -> Result<()> {
        for number in 0..self.pending.len() {
            let &(cell, _) = self.pending.get(number).ok_or_else(planner_fault)?;
            self.load(codes, cell)?;
            self.overlap.clear();
            for parity in self.content.iter().flat_map(|&data| parities_of(codes.old, data)) {
                self.overlap.update(parity, |was| was + 1);
            }
            while let Some(data) = self.content.pop() {
                self.in_content.set(data, false);
                if parities_of(codes.old, data).all(|parity| self.overlap.at(parity) < 2) {
                    self.count_read(data, Way::Mixed as u8);
                }
            }
        }
        Ok(())
    }

    /// Replaces parts of the `content` of `cell` with old parities, where that adds no reads.
    fn substitute_for_unread(&mut self, codes: Codes<'_>, cell: u32) -> Result<()> {
        while let Some(parity) = self.most_sparing_parity(codes) {
            self.substitute(codes, parity)?;
        }
        // The list of terms has room for no more.
        if self.substitutes.len() + self.content.len() > support(codes.new, cell).count() + 1 {
            self.substitutes.truncate(0);
            self.load(codes, cell)?;
        }
        Ok(())
    }

    fn most_sparing_parity(&self, codes: Codes<'_>) -> Option<u32> {
        let is_unread = |&old: &u32| self.read.at(old) & (COPIED | Way::Mixed as u8) == 0;
        let spared = |parity: u32| {
            let unread =
                support(codes.old, parity).filter(|&at| self.held.at(at)).filter(is_unread);
            let (inside, outside) = unread.fold((0, 0), |(inside, outside), data| {
                let is_inside = self.in_content.at(data);
                (inside + u32::from(is_inside), outside + u32::from(!is_inside))
            });
            let cost = outside + u32::from(is_unread(&parity));
            inside.checked_sub(cost).filter(|&spared| spared > 0 || inside > 1)
        };
        let unread = self.content.iter().copied().filter(is_unread);
        let parities = unread.flat_map(|data| parities_of(codes.old, data));
        let unused = parities.filter(|parity| !self.substitutes.contains(parity));
        unused.filter_map(|parity| Some((spared(parity)?, parity))).max().map(|(_, parity)| parity)
    }

    /// XORs the old `parity` into `content`.
    fn substitute(&mut self, codes: Codes<'_>, parity: u32) -> Result<()> {
        push(&mut self.substitutes, parity)?;
        for data in support(codes.old, parity).filter(|&data| self.held.at(data)) {
            self.in_content.update(data, |was| !was);
            if self.in_content.at(data) {
                push(&mut self.content, data)?;
            }
        }
        self.content.retain(|data| self.in_content.at(*data));
        Ok(())
    }

    fn count_read(&mut self, old: u32, flag: u8) {
        self.reads += u32::from(self.read.at(old) & (COPIED | flag) == 0);
        self.read.update(old, |flags| flags | flag);
    }

    fn add_term(&mut self, codes: Codes<'_>, old: u32, output: u32, flag: u8) -> Result<()> {
        self.count_read(old, flag);
        let stripe = self.first_stripe + old / codes.old.cells() as u32;
        push(&mut self.terms, Term { stripe, cell: split(codes.old, old).1, output })
    }
}

#[cfg(test)]
mod tests;
