// SPDX-License-Identifier: GPL-2.0
//! RBEC: each parity cell takes each data cell with probability one half.

use super::cauchy::matrix_draft;
use super::prove::{Proof, Survival};
use super::{Cell, Code, Family, Identity, MAX_COLUMNS};
use crate::error::Result;
use crate::{ensure, error};

/// A loss of one disk fewer than there are parities defeats a matrix with probability 2^-ROWS.
const ROWS: usize = 16;
/// With this many failure patterns, about one random matrix in five survives them all.
const MAX_PATTERNS: u64 = 100_000;
const ATTEMPTS: usize = 100;

/// SplitMix64.
pub(crate) struct Random(pub u64);

impl Random {
    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    /// A number below `bound`, which is under 2^32, or zero if that is zero.
    pub fn below(&mut self, bound: usize) -> usize {
        (((self.next() >> 32) * bound as u64) >> 32) as usize
    }
}

/// Searches for a matrix that survives `parity - 1` failures and keeps the entries of `earlier`.
pub(super) fn build(
    data: usize,
    parity: usize,
    room: usize,
    seed: u64,
    earlier: Option<&Code>,
) -> Result<Code> {
    let provable = |&disks: &usize| patterns(disks, parity - 1) <= MAX_PATTERNS;
    let max_disks = (parity..=MAX_COLUMNS).rfind(provable).unwrap_or(0);
    ensure!(
        room <= max_disks,
        Invalid,
        "the code is too large to prove",
        "rbec with {parity} parity disks takes at most {max_disks} disks; crs takes {MAX_COLUMNS}"
    );
    // A seed that is used again for a new row or column must not repeat an old one.
    let mut random = Random(Random(seed).next() ^ (data << 8 | parity) as u64);
    for _ in 0..ATTEMPTS {
        let identity = Identity::built_in(Family::Rbec, max_disks, parity - 1);
        let mut code = draw(data, parity, earlier, &mut random, identity)?;
        let mut proof = Proof::new(&code)?;
        if proof.survives(parity - 1)? == Survival::Survives {
            code.0.identity.tolerance += usize::from(proof.survives(parity)? == Survival::Survives);
            return Ok(code);
        }
    }
    Err(error!(
        Invalid,
        "no rbec matrix was found",
        "none of {ATTEMPTS} survived every loss of {} disks; try again, or use crs",
        parity - 1
    ))
}

fn draw(
    data: usize,
    parity: usize,
    earlier: Option<&Code>,
    random: &mut Random,
    identity: Identity,
) -> Result<Code> {
    let mut draft = matrix_draft(ROWS, data, parity)?;
    for equation in 0..parity * ROWS {
        let takes = |&cell: &usize| {
            let kept = earlier.and_then(|code| entry(code, equation, cell));
            kept.unwrap_or_else(|| random.next() & 1 == 1)
        };
        let sources = (0..data * ROWS).filter(takes).map(|cell| (cell % ROWS, cell / ROWS));
        draft.add((equation % ROWS, data + equation / ROWS), sources)?;
    }
    draft.finish(identity)
}

/// Whether `equation` of `code` takes the data cell `cell`, if it has both.
fn entry(code: &Code, equation: usize, cell: usize) -> Option<bool> {
    let has_both =
        equation < code.equation_count() && cell < code.cells() && !code.is_parity(cell as Cell);
    has_both.then(|| code.members.has(equation, cell))
}

/// The number of ways to lose `lost` of `disks`.
fn patterns(disks: usize, lost: usize) -> u64 {
    (0..lost as u64).fold(1, |ways, taken| ways * (disks as u64 - taken) / (taken + 1))
}
