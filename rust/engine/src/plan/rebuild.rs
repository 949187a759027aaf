//! Chooses the equations that rebuild one column.

use super::solve::Solver;
use super::Decoder;
use crate::bits::Bits;
use crate::code::{Code, EquationSet};
use crate::error::Result;

impl Decoder {
    /// The recovery of all of `column`.
    pub fn for_rebuild(code: &Code, column: usize) -> Result<Decoder> {
        crate::ensure!(column < code.columns(), Invalid, "the code has no such column");
        let mut lost = Bits::new(code.cells())?;
        (0..code.rows()).for_each(|row| lost.insert(column * code.rows() + row));
        let mut decoder = Decoder::new(code)?;
        let all = EquationSet::below(code.equation_count());
        Solver::new(code)?.solve(code, &lost, all, &mut decoder);
        Ok(decoder)
    }
}
