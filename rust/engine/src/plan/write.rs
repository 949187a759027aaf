// SPDX-License-Identifier: GPL-2.0
//! Plans new parity for a write, by read-modify-write or by reconstruct-write.

use super::{Decoder, Planner, Steps, Undecodable};
use crate::bits::{ones, Bits};
use crate::code::{set_bits, Code, EquationSet, Order};
use crate::list::{self, List, NoMemory};

/// What a write changes.
#[derive(Clone, Copy)]
pub struct WriteShape<'a> {
    /// The data cells that change. May be empty.
    pub dirty: &'a Bits,
    /// Those of them whose old content the caller needs.
    pub partial: &'a Bits,
    /// Cells that will not be stored. A parity among them is left out.
    pub absent: &'a Bits,
    /// What the stripe holds now.
    pub basis: Basis,
}

impl WriteShape<'_> {
    fn is_whole(&self, code: &Code) -> bool {
        self.dirty.count() == code.data_cells(Order::Strip).len()
    }
}

/// What may be assumed of a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basis {
    /// Its parity is right. The write takes whichever way reads less.
    Consistent,
    /// It is all zero. Nothing is read, and only the parities that change are written.
    Zero,
    /// Only its data counts. All of that is fetched, and every parity is computed and written.
    Recompute,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ParityUpdate {
    /// Adds the change of the dirty cells to the old parity.
    Modify,
    /// The same, where everything old is zero.
    FromZero,
    /// Sums the new content of every source.
    Reconstruct,
}

/// One way to compute the parities of a write.
#[derive(Clone, Copy)]
struct Encoding<'a> {
    code: &'a Code,
    dirty: &'a Bits,
    method: ParityUpdate,
    /// The equations whose parity is to be stored.
    stored: EquationSet,
    /// The equations whose old parity does not stand for the new.
    stale: EquationSet,
    /// The shared sums that take part.
    live_sums: u64,
}

/// The equations and shared sums that an encoding has to evaluate.
#[derive(Clone, Copy)]
struct Work {
    equations: EquationSet,
    sums: u64,
}

/// Which contents of a source go into a step.
#[derive(Clone, Copy)]
struct Contents {
    old: bool,
    new: bool,
}

impl Encoding<'_> {
    /// A parity that is computed but not stored holds only its change under `Modify`.
    #[inline]
    fn term(&self, cell: usize) -> Contents {
        let (changes, has_old) = match self.code.equation_of(cell) {
            Some(equation) => (self.stale.has(equation), self.stored.has(equation)),
            None => (self.dirty.has(cell), true),
        };
        let old = match self.method {
            ParityUpdate::Modify => changes && has_old,
            ParityUpdate::FromZero => false,
            ParityUpdate::Reconstruct => !changes,
        };
        Contents { old, new: changes }
    }

    /// Walks back from the stored parities, adding the old cells that they need to `wanted`.
    fn trace(&self, wanted: &mut Bits) -> Work {
        let sharing = self.code.sharing();
        let mut work = Work { equations: EquationSet::EMPTY, sums: 0 };
        let mut pending = self.stored;
        while let Some(equation) = pending.take_last() {
            work.equations.insert(equation);
            work.sums |= sharing.sums_used(equation) & self.live_sums;
            if self.method == ParityUpdate::Modify && self.stored.has(equation) {
                wanted.insert(self.code.parity_of(equation));
            }
            for cell in sharing.rest(equation).iter().map(|&cell| usize::from(cell)) {
                let term = self.term(cell);
                if term.old {
                    wanted.insert(cell);
                }
                if let Some(earlier) = self.code.equation_of(cell).filter(|_| term.new) {
                    pending.insert(earlier);
                }
            }
        }
        let summed = ones(work.sums).flat_map(|sum| sharing.sum(sum)).map(|&c| usize::from(c));
        summed.filter(|&cell| self.term(cell).old).for_each(|cell| wanted.insert(cell));
        work
    }

    fn emit(&self, work: &Work, whole_order: &[u8], steps: &mut Steps) {
        for sum in ones(work.sums) {
            self.emit_terms(self.code.sharing().sum(sum), steps);
            steps.store(2 * self.code.cells() + sum);
        }
        let emit = |equation| self.emit_equation(equation, work.sums, steps);
        if work.equations == EquationSet::below(whole_order.len()) {
            whole_order.iter().map(|&equation| equation.into()).for_each(emit);
        } else {
            work.equations.iter().for_each(emit);
        }
    }

    #[inline]
    fn emit_equation(&self, equation: usize, sums: u64, steps: &mut Steps) {
        let (sharing, cells) = (self.code.sharing(), self.code.cells());
        let parity = self.code.parity_of(equation);
        if self.method == ParityUpdate::Modify && self.stored.has(equation) {
            steps.source(parity);
        }
        self.emit_terms(sharing.rest(equation), steps);
        for sum in ones(sharing.sums_used(equation) & sums) {
            steps.source(2 * cells + sum);
        }
        steps.store(cells + parity);
    }

    #[inline]
    fn emit_terms(&self, cells: &[u16], steps: &mut Steps) {
        for cell in cells.iter().map(|&cell| usize::from(cell)) {
            let term = self.term(cell);
            if term.old {
                steps.source(cell);
            }
            if term.new {
                steps.source(self.code.cells() + cell);
            }
        }
    }

    /// Every parity from the data, trusting no old parity.
    fn everything<'a>(code: &'a Code, dirty: &'a Bits) -> Encoding<'a> {
        let all = EquationSet::below(code.equation_count());
        let method = ParityUpdate::Reconstruct;
        Encoding { code, dirty, method, stored: all, stale: all, live_sums: u64::MAX }
    }

    /// The parities that `shape` changes, from the change alone.
    fn of_change<'a>(code: &'a Code, shape: &WriteShape<'a>, method: ParityUpdate) -> Encoding<'a> {
        let (mut stale, mut live_sums) = (EquationSet::EMPTY, 0);
        if shape.is_whole(code) {
            // Even a parity with no sources, so that the result owes nothing to what was there.
            (stale, live_sums) = (EquationSet::below(code.equation_count()), u64::MAX);
        } else {
            for cell in set_bits(shape.dirty.words()) {
                stale |= code.feeds(cell);
                live_sums |= code.sharing().sums_holding(cell);
            }
        }
        let mut stored = stale;
        if !shape.absent.is_empty() {
            let absent = stale.iter().filter(|&e| shape.absent.has(code.parity_of(e)));
            absent.for_each(|equation| stored.remove(equation));
        }
        Encoding { code, dirty: shape.dirty, method, stored, stale, live_sums }
    }

    /// The same parities from all their sources. A lost parity among those is summed again.
    fn reconstructing(mut self, lost: &Bits) -> Self {
        let lost_parities = set_bits(lost.words()).filter_map(|cell| self.code.equation_of(cell));
        lost_parities.for_each(|equation| self.stale.insert(equation));
        Self { method: ParityUpdate::Reconstruct, live_sums: u64::MAX, ..self }
    }
}

/// Takes the equations row by row, where none needs another's parity. Steps that load data from
/// memory then alternate with those that find it in the cache, and the two overlap.
pub(super) fn whole_order(code: &Code) -> Result<List<u8>, NoMemory> {
    let mut order = list::collect((0..code.equation_count()).map(|equation| equation as u8))?;
    if !code.equations().flat_map(|(_, sources)| sources).any(|cell| code.is_parity(cell)) {
        order.sort_unstable_by_key(|&equation| code.place(code.parity_of(equation.into()) as u16));
    }
    Ok(order)
}

impl Planner {
    /// Plans a write to one stripe.
    pub fn write(
        &mut self,
        code: &Code,
        decoder: &Decoder,
        shape: &WriteShape<'_>,
    ) -> Result<(), Undecodable> {
        self.program.clear();
        let encoding = match shape.basis {
            Basis::Consistent => self.encode_cheaper(code, decoder, shape)?,
            Basis::Zero => {
                let encoding = Encoding::of_change(code, shape, ParityUpdate::FromZero);
                self.fetches[0].wanted.clear();
                self.encode_with(&encoding, decoder)?;
                encoding
            }
            Basis::Recompute => {
                let encoding = Encoding::everything(code, shape.dirty);
                self.fetches[0].wanted.copy_from(shape.partial);
                self.encode_with(&encoding, decoder)?;
                encoding
            }
        };
        let program = &mut self.program;
        program.writes.copy_from(shape.dirty);
        encoding.stored.iter().for_each(|equation| program.writes.insert(code.parity_of(equation)));
        set_bits(shape.dirty.words()).for_each(|cell| program.used.insert(code.cells() + cell));
        program.seal()
    }

    /// Plans to bring every cell into its old buffer, and every parity, summed from the old data,
    /// into its new buffer.
    pub fn verify(&mut self, code: &Code, decoder: &Decoder) -> Result<(), Undecodable> {
        self.program.clear();
        (0..code.cells()).for_each(|cell| self.fetches[0].wanted.insert(cell));
        self.encode_with(&Encoding::everything(code, &Bits::default()), decoder)?;
        self.program.seal()
    }

    /// Emits `encoding`, fetching what it needs besides what the first fetch wants already.
    fn encode_with(
        &mut self,
        encoding: &Encoding<'_>,
        decoder: &Decoder,
    ) -> Result<(), Undecodable> {
        let [fetch, _] = &mut self.fetches;
        let work = encoding.trace(&mut fetch.wanted);
        fetch.choose(encoding.code, decoder)?;
        fetch.emit(encoding.code, decoder, &mut self.program);
        encoding.emit(&work, &self.whole_order, &mut self.program.encode);
        Ok(())
    }

    fn encode_cheaper<'a>(
        &mut self,
        code: &'a Code,
        decoder: &Decoder,
        shape: &WriteShape<'a>,
    ) -> Result<Encoding<'a>, Undecodable> {
        let modify = Encoding::of_change(code, shape, ParityUpdate::Modify);
        let reconstruct = modify.reconstructing(&decoder.lost);
        let whole = shape.is_whole(code);
        let ways = [reconstruct, modify];
        let costed = ways.iter().zip(&mut self.fetches).take(if whole { 1 } else { 2 });
        let costed = costed.filter_map(|(encoding, fetch)| {
            fetch.wanted.copy_from(shape.partial);
            let work = encoding.trace(&mut fetch.wanted);
            let free = self.free.iter().filter(|&cell| fetch.wanted.has(cell)).count();
            Some((fetch.choose(code, decoder).ok()?.saturating_sub(free), encoding, work, fetch))
        });
        // A tie goes to the first way, which takes fewer XORs.
        let (_, encoding, work, fetch) = costed.min_by_key(|way| way.0).ok_or(Undecodable)?;
        fetch.emit(code, decoder, &mut self.program);
        encoding.emit(&work, &self.whole_order, &mut self.program.encode);
        Ok(*encoding)
    }
}
