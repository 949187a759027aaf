// SPDX-License-Identifier: GPL-2.0
//! What the planner hands back.

use super::{fetch, Buffer, Undecodable};
use crate::bits::Bits;
use crate::code::Code;
use crate::list::{List, NoMemory};

/// XORs to run in order.
pub struct Steps {
    /// Each step's target, and where its sources end.
    steps: List<(Buffer, u32)>,
    sources: List<Buffer>,
    overflowed: bool,
}

impl Steps {
    fn new(steps: usize, sources: usize) -> Result<Self, NoMemory> {
        let (steps, sources) = (List::with_capacity(steps)?, List::with_capacity(sources)?);
        Ok(Self { steps, sources, overflowed: false })
    }

    /// Whether there is nothing to do.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    /// Each target with the sources whose XOR it becomes. No sources give zero.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (Buffer, &[Buffer])> + Clone {
        let mut start = 0;
        self.steps.iter().map(move |&(target, end)| {
            let span = core::mem::replace(&mut start, end as usize)..end as usize;
            (target, self.sources.get(span).unwrap_or_default())
        })
    }

    /// How many sources all the steps have together.
    pub fn source_count(&self) -> usize {
        self.sources.len()
    }

    /// Adds a source to the step under way.
    #[inline]
    pub(super) fn source(&mut self, buffer: usize) {
        self.overflowed |= self.sources.push_within_capacity(buffer as Buffer).is_err();
    }

    /// Ends the step under way.
    #[inline]
    pub(super) fn store(&mut self, target: usize) {
        let step = (target as Buffer, self.sources.len() as u32);
        self.overflowed |= self.steps.push_within_capacity(step).is_err();
    }

    fn clear(&mut self) {
        self.steps.truncate(0);
        self.sources.truncate(0);
        self.overflowed = false;
    }
}

/// The work on one stripe: read, decode, take the new data, encode, write.
pub struct Program {
    pub(super) used: Bits,
    pub(super) reads: Bits,
    pub(super) decode: Steps,
    pub(super) encode: Steps,
    pub(super) writes: Bits,
}

impl Program {
    pub(super) fn new(code: &Code, buffers: usize) -> Result<Self, NoMemory> {
        let (equations, sums) = (code.equation_count(), code.sharing().sum_count());
        Ok(Self {
            used: Bits::new(buffers)?,
            reads: Bits::new(code.cells())?,
            decode: Steps::new(2 * equations + sums, fetch::source_room(code) + sums)?,
            encode: Steps::new(equations + sums, 2 * code.sharing().term_count() + equations)?,
            writes: Bits::new(code.cells())?,
        })
    }

    /// The buffers that need a page.
    #[inline]
    pub fn used(&self) -> &Bits {
        &self.used
    }

    /// The cells to read into their old buffers. None is lost.
    #[inline]
    pub fn reads(&self) -> &Bits {
        &self.reads
    }

    /// What to run after the reads. Empty if no lost cell is needed.
    #[inline]
    pub fn decode(&self) -> &Steps {
        &self.decode
    }

    /// What to run once the dirty cells' new buffers are filled. It changes no old or dirty buffer.
    #[inline]
    pub fn encode(&self) -> &Steps {
        &self.encode
    }

    /// The cells whose new buffers are to be stored: every dirty cell, absent or not, and the
    /// parities computed for storing.
    #[inline]
    pub fn writes(&self) -> &Bits {
        &self.writes
    }

    pub(super) fn clear(&mut self) {
        self.used.clear();
        self.reads.clear();
        self.writes.clear();
        self.decode.clear();
        self.encode.clear();
    }

    /// Completes `used`. Only a planner made for another code can have run out of room, and then
    /// a refusal is better than half a program.
    pub(super) fn seal(&mut self) -> Result<(), Undecodable> {
        self.used.union_with(&self.reads);
        for &(target, _) in self.decode.steps.iter().chain(self.encode.steps.iter()) {
            self.used.insert(target.into());
        }
        let lacks_cells = self.used.has_overflowed() || self.writes.has_overflowed();
        match lacks_cells || self.decode.overflowed || self.encode.overflowed {
            true => Err(Undecodable),
            false => Ok(()),
        }
    }
}
