// SPDX-License-Identifier: GPL-2.0
//! One planner for every code: which cells to read and what to XOR, from the equations alone.
//!
//! A [`Decoder`] is worked out when the set of lost cells changes. A [`Planner`] then turns each
//! request into a [`Program`] without allocating.

mod decoder;
mod fetch;
mod program;
mod rebuild;
mod solve;
mod write;

pub use decoder::Decoder;
pub use program::{Program, Steps};
pub use write::{Basis, WriteShape};

use crate::bits::Bits;
use crate::code::Code;
use crate::list::{List, NoMemory};
use fetch::Fetch;
use solve::Solver;

/// A page of a stripe in memory. The old content of cell `c` is buffer `c`, its new content is
/// `cells + c`, and temporaries start at `2 * cells`.
pub type Buffer = u16;

#[doc(hidden)]
pub type Slot = Buffer;

/// The request needs a lost cell that nothing recovers, or the planner was made for another code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Undecodable;

/// The workspace for planning with one code.
pub struct Planner {
    program: Program,
    solver: Solver,
    /// The two ways to make a write, costed side by side. Reads use the first.
    fetches: [Fetch; 2],
    /// The order in which to encode a whole stripe's equations.
    whole_order: List<u8>,
    buffers: usize,
    /// Cells whose old content takes no read.
    free: Bits,
}

impl Planner {
    /// A workspace for `code`.
    pub fn new(code: &Code) -> Result<Planner, NoMemory> {
        let buffers = fetch::first_temporary(code) + fetch::temporaries(code);
        Ok(Planner {
            program: Program::new(code, buffers)?,
            solver: Solver::new(code)?,
            fetches: [Fetch::new(code)?, Fetch::new(code)?],
            whole_order: write::whole_order(code)?,
            buffers,
            free: Bits::new(code.cells())?,
        })
    }

    /// Has writes choose their way as if reading `cells` cost nothing.
    pub(crate) fn set_free(&mut self, cells: &Bits) {
        self.free.copy_from(cells);
    }

    /// A bound on the buffers of its programs.
    pub fn buffers(&self) -> usize {
        self.buffers
    }

    #[doc(hidden)]
    pub fn slots(&self) -> usize {
        self.buffers()
    }

    /// The result of the last read, write or verify, if that succeeded.
    pub fn program(&self) -> &Program {
        &self.program
    }

    /// Works out how to recover as many of the `lost` cells as can be.
    pub fn solve(&mut self, code: &Code, lost: &Bits, into: &mut Decoder) {
        self.solver.solve(code, lost, crate::code::EquationSet::below(code.equation_count()), into);
    }

    /// The same, for a decoder that is kept: it may take far longer, to find one with fewer XORs.
    pub fn solve_thoroughly(&mut self, code: &Code, lost: &Bits, into: &mut Decoder) {
        self.solver.solve_thoroughly(code, lost, into);
    }

    /// Plans to bring every `wanted` cell into its old buffer.
    pub fn read(
        &mut self,
        code: &Code,
        decoder: &Decoder,
        wanted: &Bits,
    ) -> Result<(), Undecodable> {
        let [fetch, _] = &mut self.fetches;
        self.program.clear();
        fetch.wanted.copy_from(wanted);
        fetch.choose(code, decoder)?;
        fetch.emit(code, decoder, &mut self.program);
        self.program.seal()
    }
}
