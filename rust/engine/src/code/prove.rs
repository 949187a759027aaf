// SPDX-License-Identifier: GPL-2.0
//! Proves tolerance over every failure pattern.
//!
//! Lost cells can be recovered exactly if their columns of the parity-check matrix are
//! independent. Patterns are walked as a tree, so those that begin alike share their elimination.

use super::{Code, EquationSet, Family, Identity};
use crate::error::Result;
use crate::list::{self, List};
use crate::{ensure, error};

/// Row operations in one proof: a fraction of a second.
const BUDGET: usize = 100_000_000;
const BREATH: usize = 1 << 18;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Survival {
    Survives,
    /// Losing the columns whose bits are set loses data.
    Fails(u64),
    TooLarge,
}

pub(super) struct Proof {
    vectors: List<EquationSet>,
    walk: Walk,
}

struct Walk {
    rows: usize,
    columns: usize,
    spent: usize,
}

impl Proof {
    pub fn new(code: &Code) -> Result<Proof> {
        let vectors = list::collect((0..code.cells()).map(|cell| code.named_in(cell)))?;
        Ok(Proof { vectors, walk: Walk { rows: code.rows(), columns: code.columns(), spent: 0 } })
    }

    /// Tries every loss of `lost` disks.
    pub fn survives(&mut self, lost: usize) -> Result<Survival> {
        let mut room = list::filled(lost * self.vectors.len(), EquationSet::EMPTY)?;
        Ok(self.walk.lose(lost, &self.vectors, &mut room))
    }
}

impl Walk {
    /// Tries every loss of `lost` among the last columns, whose `vectors` are reduced by the
    /// columns lost so far. The budget keeps the recursion under 25 small frames.
    fn lose(&mut self, lost: usize, vectors: &[EquationSet], room: &mut [EquationSet]) -> Survival {
        let left = vectors.len() / self.rows;
        for skipped in 0..(left + 1).saturating_sub(lost) {
            let end = if lost == 1 { skipped + 1 } else { left };
            let Some(from) = vectors.get(skipped * self.rows..end * self.rows) else {
                return Survival::TooLarge;
            };
            let Some((work, deeper)) = room.split_at_mut_checked(from.len()) else {
                return Survival::TooLarge;
            };
            if !self.spend(work.len() * (self.rows + 1)) {
                return Survival::TooLarge;
            }
            work.copy_from_slice(from);
            let verdict = match eliminate(work, self.rows) {
                None => Survival::Fails(0),
                Some(_) if lost == 1 => Survival::Survives,
                Some(rest) => self.lose(lost - 1, rest, deeper),
            };
            match verdict {
                Survival::Survives => {}
                Survival::Fails(others) => {
                    return Survival::Fails(others | 1 << (self.columns - left + skipped));
                }
                Survival::TooLarge => return verdict,
            }
        }
        Survival::Survives
    }

    fn spend(&mut self, operations: usize) -> bool {
        // A visit costs something even when its vectors are few.
        let spent = self.spent + operations + 16;
        if spent / BREATH != self.spent / BREATH {
            ecraid_base::breathe();
        }
        self.spent = spent;
        spent <= BUDGET
    }
}

/// The vectors after the first `count`, reduced by those, or none if those are dependent.
fn eliminate(mut vectors: &mut [EquationSet], count: usize) -> Option<&[EquationSet]> {
    for _ in 0..count {
        let (pivot, rest) = vectors.split_first_mut()?;
        let position = pivot.first()?;
        rest.iter_mut().for_each(|vector| vector.eliminate(pivot, position));
        vectors = rest;
    }
    Some(vectors)
}

impl Code {
    /// This code with the tolerance that it has over every failure pattern.
    ///
    /// Equations that are not those of the family they claim become a custom code.
    pub fn proved(mut self) -> Result<Code> {
        let mut proof = Proof::new(&self)?;
        let mut tolerance = 0;
        // One more than the parity can cover is only tried to name a disk that is not covered.
        while tolerance < self.parity_disks().max(1) {
            match proof.survives(tolerance + 1)? {
                Survival::Survives => tolerance += 1,
                Survival::Fails(columns) => {
                    let (summary, disk) =
                        ("the code survives no failure", columns.trailing_zeros());
                    ensure!(tolerance > 0, Invalid, summary, "losing disk {disk} alone loses data");
                    break;
                }
                Survival::TooLarge => {
                    return Err(error!(
                        Invalid,
                        "the code is too large to prove",
                        "there are too many ways to lose {} of {} disks; use fewer disks or rows",
                        tolerance + 1,
                        self.columns()
                    ));
                }
            }
        }
        self.0.identity = Identity { tolerance, ..self.true_identity()? };
        Ok(self)
    }

    /// Reshaping trusts a family's column labels and spare columns, so a claim to one is checked.
    fn true_identity(&self) -> Result<Identity> {
        let (family, max_disks) = (Family::Custom, self.columns());
        let custom = Identity { family, prime: None, max_disks, ..self.identity };
        if self.family() == Family::Custom {
            return Ok(custom);
        }
        match self.resized(self.columns(), None, 0) {
            Ok(twin) if twin.same_equations(self) => Ok(twin.identity),
            Err(error) if error.cause == crate::error::Cause::NoMemory => Err(error),
            _ => Ok(custom),
        }
    }
}
