// SPDX-License-Identifier: GPL-2.0
//! Linear equations over GF(2), taken one at a time and taken back in reverse.

use ecraid_engine::bits::ones;

/// The XOR of some unknowns is zero. The unknown after the last stands for the constant 1.
#[derive(Clone)]
pub struct Equation(Vec<u64>);

impl Equation {
    pub fn flip(&mut self, unknown: usize) {
        self.0[unknown / 64] ^= 1 << (unknown % 64);
    }

    pub fn unknowns(&self) -> impl Iterator<Item = usize> + '_ {
        let words = self.0.iter().enumerate();
        words.flat_map(|(index, &word)| ones(word).map(move |low| index * 64 + low))
    }
}

/// Equations in echelon form.
pub struct System {
    /// For each unknown, the equation in which it is the lowest.
    by_pivot: Vec<Option<Equation>>,
    pivots: Vec<usize>,
}

impl System {
    pub fn new(unknowns: usize) -> Self {
        Self { by_pivot: vec![None; unknowns], pivots: Vec::new() }
    }

    /// The number that stands for the constant 1.
    pub fn one(&self) -> usize {
        self.by_pivot.len()
    }

    pub fn equation(&self, unknowns: impl IntoIterator<Item = usize>) -> Equation {
        let mut equation = Equation(vec![0; self.one() / 64 + 1]);
        unknowns.into_iter().for_each(|unknown| equation.flip(unknown));
        equation
    }

    /// Takes `equation`, unless it contradicts the others. Tells whether it did.
    pub fn add(&mut self, mut equation: Equation) -> bool {
        for index in 0..equation.0.len() {
            while let Some(low) = ones(equation.0[index]).next() {
                let pivot = index * 64 + low;
                match self.by_pivot.get_mut(pivot) {
                    None => return false,
                    Some(Some(known)) => {
                        let words = equation.0[index..].iter_mut().zip(&known.0[index..]);
                        words.for_each(|(word, other)| *word ^= other);
                    }
                    Some(free) => {
                        *free = Some(equation);
                        self.pivots.push(pivot);
                        return true;
                    }
                }
            }
        }
        true
    }

    pub fn rank(&self) -> usize {
        self.pivots.len()
    }

    /// Forgets what was added since the rank was `rank`.
    pub fn go_back(&mut self, rank: usize) {
        self.pivots.drain(rank..).for_each(|pivot| self.by_pivot[pivot] = None);
    }

    /// A basis of all that follows about the unknowns from `first` on, without those before.
    pub fn about(&self, first: usize) -> impl Iterator<Item = &Equation> {
        self.by_pivot[first..].iter().flatten()
    }
}
