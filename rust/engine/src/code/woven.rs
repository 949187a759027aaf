// SPDX-License-Identifier: GPL-2.0
//! Several stripes of an array code as one taller code, with their cells in any order of rows.
//!
//! Each column of each copy still lies on one disk, and no two of a copy on the same. So a woven
//! code survives the same failures, and a write changes as many parities. It is stored like any
//! other. Its equations are those of the plain code, in order, for one copy after another.

use super::{arrays, Cell, Code, Draft, Identity};
use crate::bits::{bit, Bits};
use crate::error::Result;
use crate::list::{self, List};
use crate::wire::absurd;

impl Code {
    /// How many stripes of the plain code one of its own holds.
    pub(crate) fn copies(&self) -> usize {
        let plain_rows = self.prime().map_or(0, |p| arrays::rows(self.family(), p.into()));
        let copies = self.rows.checked_div(plain_rows).unwrap_or(1);
        copies.max(1)
    }

    /// The plain code that it was woven from, or else a copy.
    pub(crate) fn unwoven(&self) -> Result<Code> {
        match self.copies() {
            1 => self.try_clone(),
            _ => self.resized(self.columns(), None, 0),
        }
    }

    /// Copies of this code, whose cells go to `places` in turn.
    pub(crate) fn woven(&self, places: &[Cell]) -> Result<Code> {
        let (rows, columns) = (places.len() / self.columns(), self.columns());
        let mut draft = Draft::new(rows, columns)?;
        self.check_places(places)?;
        for copy in places.chunks(self.cells()) {
            let place = |cell: Cell| {
                let woven = copy.get(usize::from(cell)).map_or(usize::MAX, |&at| at.into());
                (woven % rows, woven / rows)
            };
            for (parity, sources) in self.equations() {
                draft.add(place(parity), sources.map(place))?;
            }
        }
        draft.finish(Identity { max_disks: columns, ..self.identity })
    }

    /// Where the cells of each copy of `plain` lie in this code.
    pub(crate) fn places(&self, plain: &Code) -> Result<List<Cell>> {
        let equations = plain.equation_count();
        let places = list::try_collect((0..self.cells()).map(|number| {
            let (first, cell) = (number / plain.cells() * equations, number % plain.cells());
            // Where any two disks may fail, no two cells are named by the same equations.
            let named_in = plain.named_in(cell);
            let wanted = || named_in.iter().map(|equation| first + equation);
            let mut near = super::set_bits(self.members(wanted().next().unwrap_or(usize::MAX)));
            let found = near.find(|&woven| self.named_in(woven).iter().eq(wanted()));
            found.map(|woven| woven as Cell).ok_or_else(|| absurd("woven code"))
        }))?;
        plain.check_places(&places).map(|()| places)
    }

    /// The tolerance rests on this.
    fn check_places(&self, places: &[Cell]) -> Result<()> {
        let rows = (places.len() / self.columns()).max(1);
        let mut taken = Bits::new(places.len())?;
        let mut is_sound = places.len() % self.cells() == 0;
        for copy in places.chunks(self.cells()) {
            let mut disks = 0;
            for strip in copy.chunks(self.rows) {
                disks ^= strip.iter().fold(0, |on, &cell| on | bit(usize::from(cell) / rows));
                is_sound &= strip.windows(2).all(|pair| {
                    matches!(*pair, [one, next] if usize::from(one) / rows == usize::from(next) / rows)
                });
            }
            is_sound &= disks == bit(self.columns()) - 1;
        }
        for cell in places.iter().map(|&cell| usize::from(cell)) {
            is_sound &= cell < places.len() && !taken.has(cell);
            taken.insert(cell);
        }
        is_sound.then_some(()).ok_or_else(|| absurd("woven code"))
    }
}

#[cfg(test)]
mod tests {
    use crate::code::{Cell, Code, CodeRequest, Family, Random};

    /// Three copies, each turned by one more disk, with each disk's cells shuffled.
    fn shuffled(plain: &Code) -> Vec<Cell> {
        let (rows, columns, mut random) = (3 * plain.rows(), plain.columns(), Random(1));
        let mut free: Vec<Vec<usize>> = vec![(0..rows).collect(); columns];
        let place = |number: usize| {
            let disk = (number / plain.rows() + number / plain.cells()) % columns;
            let pick = random.below(free[disk].len());
            (disk * rows + free[disk].swap_remove(pick)) as Cell
        };
        (0..3 * plain.cells()).map(place).collect()
    }

    #[test]
    fn a_woven_code_survives_two_failures_and_comes_apart_again() {
        for family in Family::BUILT_IN {
            let build = |disks| Code::build(&CodeRequest::new(family, disks)).ok();
            for plain in (4..=9).filter_map(build).filter(|code| code.prime().is_some()) {
                let places = shuffled(&plain);
                let woven = plain.woven(&places).unwrap().try_clone().unwrap();
                assert_eq!((plain.copies(), woven.copies()), (1, 3));
                assert!(woven.unwoven().unwrap().same_equations(&plain), "{plain:?}");
                assert_eq!(*woven.places(&plain).unwrap(), *places, "{plain:?}");
                assert_eq!(woven.proved().unwrap().tolerance(), 2, "{plain:?}");
            }
        }
    }

    #[test]
    fn places_that_would_lower_the_tolerance_are_refused() {
        let plain = Code::build(&CodeRequest::new(Family::Rdp, 6)).unwrap();
        let slips: [fn(&mut [Cell]); 3] = [
            |places| places.swap(0, 4),
            |places| places[0] = places[1],
            |places| (0..4).for_each(|row| places.swap(row, 24 + row)),
        ];
        for slip in slips {
            let mut places = shuffled(&plain);
            slip(&mut places);
            plain.woven(&places).unwrap_err();
        }
    }
}
