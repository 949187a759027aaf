// SPDX-License-Identifier: GPL-2.0
//! A code is data: a grid of cells, one column per disk, and the equations of its parity cells.

mod arrays;
mod build;
mod cauchy;
mod draft;
mod equation_set;
mod family;
mod prove;
mod random;
mod sharing;
mod stored;
mod tables;
mod woven;

pub use build::CodeRequest;
pub use draft::Draft;
pub(crate) use equation_set::{EquationSet, Memo};
pub(crate) use family::is_prime;
pub use family::Family;
pub(crate) use random::Random;
pub(crate) use sharing::Sharing;
pub(crate) use tables::{count_ones, or_into, set_bits, xor_into};

use crate::error::Result;
use crate::keyword::Keyword;
use crate::list::List;
use crate::text::Text;
use core::fmt;
use core::ops::Deref;
use ecraid_base::Owned;
use tables::{Matrix, Ragged};

/// A place in the stripe: `column * rows + row`.
pub type Cell = u16;

/// The most disks in a code.
pub const MAX_COLUMNS: usize = 48;
/// The most cells in a strip.
pub const MAX_ROWS: usize = 64;
/// The most parity cells, and so equations, in a code.
pub const MAX_PARITY_CELLS: usize = 256;
/// The most parity disks of `crs` and `rbec`.
pub const MAX_PARITY_DISKS: usize = 6;
/// The longest name of a code.
pub const MAX_NAME_BYTES: usize = 32;
/// The most that [`Code::encode`] writes.
pub const MAX_ENCODED_BYTES: usize = 12 * 1024;

/// How consecutive blocks of the array run through a stripe.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Order {
    /// Down each column.
    Strip,
    /// Along each row.
    Row,
}

impl Keyword for Order {
    const ALL: &'static [(Self, &'static str)] = &[(Self::Strip, "strip"), (Self::Row, "row")];
}

/// All that is stored of a code besides its equations.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Identity {
    family: Family,
    name: Text<MAX_NAME_BYTES>,
    prime: Option<u8>,
    max_disks: usize,
    tolerance: usize,
}

/// The part that one cell plays in the equations.
#[derive(Clone, Copy, Default)]
pub(crate) struct CellUse {
    /// The equation that defines it, if it is a parity.
    pub equation: Option<u8>,
    /// The equations that name it, on either side.
    pub named_in: EquationSet,
    /// The equations whose parity changes with it, if it is data.
    pub feeds: EquationSet,
}

/// A validated XOR code, with the tables that planning looks things up in.
///
/// Equations are numbered so that each comes after those that define its sources.
pub struct Code(Owned<Tables>);

impl Deref for Code {
    type Target = Tables;
    #[inline]
    fn deref(&self) -> &Tables {
        &self.0
    }
}

/// What a [`Code`] keeps on the heap.
pub struct Tables {
    identity: Identity,
    rows: usize,
    labels: List<u16>,
    /// By equation: the cell it defines.
    parities: List<Cell>,
    /// By equation: its parity and its sources, whose XOR is zero.
    members: Matrix,
    /// The equations, those within one row first, then the short ones.
    preferred: List<u8>,
    uses: List<CellUse>,
    data_by_strip: List<Cell>,
    data_by_row: List<Cell>,
    rising_parities: List<Cell>,
    supports: Ragged,
    dependents: Ragged,
    sharing: Sharing,
    rebuild_memo: Memo,
}

impl Code {
    /// A copy.
    pub fn try_clone(&self) -> Result<Code> {
        let mut draft = Draft::labelled(self.rows, &self.labels)?;
        for (parity, sources) in self.equations() {
            draft.add(self.place(parity), sources.map(|source| self.place(source)))?;
        }
        draft.finish(self.identity)
    }

    /// Which construction made it.
    pub fn family(&self) -> Family {
        self.identity.family
    }

    /// The family's name, or the name in the code file.
    pub fn name(&self) -> &str {
        self.identity.name.as_str()
    }

    /// The prime that it is built on, if any.
    pub fn prime(&self) -> Option<u8> {
        self.identity.prime
    }

    /// The width up to which it takes more disks with no change to its parity.
    pub fn max_disks(&self) -> usize {
        self.identity.max_disks
    }

    /// How many disks may fail, whichever they are.
    pub fn tolerance(&self) -> usize {
        self.identity.tolerance
    }

    /// Cells in a strip.
    #[inline]
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Disks.
    #[inline]
    pub fn columns(&self) -> usize {
        self.labels.len()
    }

    /// Cells in a stripe.
    #[inline]
    pub fn cells(&self) -> usize {
        self.uses.len()
    }

    /// How many whole disks' worth of parity it has.
    pub fn parity_disks(&self) -> usize {
        self.parities.len() / self.rows
    }

    /// The row and the column of `cell`.
    pub fn place(&self, cell: Cell) -> (usize, usize) {
        (usize::from(cell) % self.rows, usize::from(cell) / self.rows)
    }

    /// The place of `column` in the unshortened code. [`Code::resized`] keeps it with the prime.
    pub fn column_label(&self, column: usize) -> u16 {
        self.labels.get(column).copied().unwrap_or(u16::MAX)
    }

    /// The data cells, in the order in which the array's blocks fill them.
    #[inline]
    pub fn data_cells(&self, order: Order) -> &[Cell] {
        match order {
            Order::Strip => &self.data_by_strip,
            Order::Row => &self.data_by_row,
        }
    }

    /// The parity cells, rising.
    #[inline]
    pub fn parity_cells(&self) -> &[Cell] {
        &self.rising_parities
    }

    /// Whether an equation defines `cell`.
    #[inline]
    pub fn is_parity(&self, cell: Cell) -> bool {
        self.equation_of(cell.into()).is_some()
    }

    /// The data cells whose XOR `parity` is, rising.
    #[inline]
    pub fn support(&self, parity: Cell) -> &[Cell] {
        self.equation_of(parity.into()).map_or(&[], |equation| self.supports.row(equation))
    }

    /// The parity cells that change with `data`, rising.
    #[inline]
    pub fn parities_of(&self, data: Cell) -> &[Cell] {
        self.dependents.row(data.into())
    }

    /// Each parity cell with its sources as they were defined, which may be earlier parities.
    pub fn equations(&self) -> impl Iterator<Item = (Cell, impl Iterator<Item = Cell> + '_)> {
        self.parities.iter().enumerate().map(|(equation, &parity)| {
            let members = set_bits(self.members(equation)).map(|cell| cell as Cell);
            (parity, members.filter(move |&cell| cell != parity))
        })
    }

    /// Whether `other` has the same grid, column labels and equations.
    pub fn same_equations(&self, other: &Code) -> bool {
        (self.rows, &*self.labels, &*self.parities)
            == (other.rows, &*other.labels, &*other.parities)
            && self.members == other.members
    }

    #[inline]
    pub(crate) fn equation_count(&self) -> usize {
        self.parities.len()
    }

    #[inline]
    pub(crate) fn equation_of(&self, cell: usize) -> Option<usize> {
        self.uses.get(cell)?.equation.map(usize::from)
    }

    #[inline]
    pub(crate) fn parity_of(&self, equation: usize) -> usize {
        self.parities.get(equation).map_or(usize::MAX, |&cell| cell.into())
    }

    /// The cells of `equation` as a bit mask.
    #[inline]
    pub(crate) fn members(&self, equation: usize) -> &[u64] {
        self.members.row(equation)
    }

    #[inline]
    pub(crate) fn named_in(&self, cell: usize) -> EquationSet {
        self.uses.get(cell).map_or(EquationSet::EMPTY, |cell_use| cell_use.named_in)
    }

    #[inline]
    pub(crate) fn feeds(&self, cell: usize) -> EquationSet {
        self.uses.get(cell).map_or(EquationSet::EMPTY, |cell_use| cell_use.feeds)
    }

    pub(crate) fn rebuild_memo(&self) -> &Memo {
        &self.rebuild_memo
    }

    pub(crate) fn preferred_equations(&self) -> impl Iterator<Item = usize> + '_ {
        self.preferred.iter().map(|&equation| equation.into())
    }

    #[inline]
    pub(crate) fn sharing(&self) -> &Sharing {
        &self.sharing
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} ({} rows x {} disks)", self.name(), self.rows, self.columns())
    }
}
