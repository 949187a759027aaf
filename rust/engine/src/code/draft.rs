// SPDX-License-Identifier: GPL-2.0
//! The one way to make a [`Code`]: collect equations, validate them and derive the tables.

use super::tables::{Matrix, Ragged};
use super::{count_ones, set_bits, xor_into, Cell, CellUse, Code, EquationSet, Family, Identity};
use super::{
    Memo, Sharing, MAX_COLUMNS, MAX_ENCODED_BYTES, MAX_NAME_BYTES, MAX_PARITY_CELLS, MAX_ROWS,
};
use crate::bits::Bits;
use crate::error::Result;
use crate::list::{self, List};
use crate::text::Text;
use crate::wire::Writer;
use crate::{ensure, error};
use ecraid_base::Owned;

const TOO_LARGE: &str = "the code is too large";

/// A code in the making. Cells are `(row, column)`, and errors count equations from zero.
pub struct Draft {
    rows: usize,
    labels: List<u16>,
    parities: List<Cell>,
    members: Matrix,
}

impl Draft {
    /// A grid with no equations yet.
    pub fn new(rows: usize, disks: usize) -> Result<Draft> {
        check_grid(rows, disks)?;
        Self::labelled(rows, &list::collect(0..disks as u16)?)
    }

    pub(super) fn labelled(rows: usize, labels: &[u16]) -> Result<Draft> {
        check_grid(rows, labels.len())?;
        let members = Matrix::new(0, rows * labels.len())?;
        Ok(Draft { rows, labels: list::copied(labels)?, parities: List::new(), members })
    }

    /// Defines `parity` as the XOR of `sources`.
    pub fn add(
        &mut self,
        parity: (usize, usize),
        sources: impl IntoIterator<Item = (usize, usize)>,
    ) -> Result<()> {
        let number = self.parities.len();
        ensure!(
            number < MAX_PARITY_CELLS,
            Invalid,
            TOO_LARGE,
            "equations[{number}] is past the limit of {MAX_PARITY_CELLS} equations"
        );
        let cell = self.cell("parity", parity)?;
        if let Some(earlier) = self.equation_of(cell) {
            let (row, column) = parity;
            return Err(error!(
                Invalid,
                "a cell is defined twice",
                "equations[{earlier}] and equations[{number}] both define [{row}, {column}]"
            ));
        }
        let mut members = Bits::new(self.cells())?;
        for (row, column) in sources {
            let source = self.cell("source", (row, column))?;
            ensure!(
                source != cell,
                Invalid,
                "the equations form a cycle",
                "equations[{number}] has its own parity [{row}, {column}] as a source"
            );
            ensure!(
                !members.has(source),
                Invalid,
                "a source is listed twice",
                "equations[{number}] repeats [{row}, {column}], which would cancel out"
            );
            members.insert(source);
        }
        members.insert(cell);
        self.members.push(members.words())?;
        Ok(self.parities.push(cell as Cell)?)
    }

    /// Whether a code's name may hold `character`. It goes into table and status lines as a word.
    pub fn allows_in_name(character: char) -> bool {
        character.is_ascii_alphanumeric() || matches!(character, '-' | '_' | '.' | '+')
    }

    /// The user's code of this `name`, with its tolerance proved.
    pub fn prove(self, name: &str) -> Result<Code> {
        let identity = Identity {
            family: Family::Custom,
            name: checked_name(name)?,
            prime: None,
            max_disks: self.labels.len(),
            tolerance: 0,
        };
        self.finish(identity)?.proved()
    }

    pub(super) fn finish(self, identity: Identity) -> Result<Code> {
        let sorted = self.sorted()?;
        let (uses, supports) = sorted.trace()?;
        let Draft { rows, labels, parities, members } = sorted;
        let is_data =
            |cell: &usize| uses.get(*cell).is_some_and(|cell_use| cell_use.equation.is_none());
        let by_row = (0..rows).flat_map(|row| (row..uses.len()).step_by(rows));
        let mut rising_parities = list::copied(&parities)?;
        rising_parities.sort_unstable();
        let code = Code(Owned::new(super::Tables {
            identity,
            rebuild_memo: Memo::new(labels.len())?,
            rows,
            labels,
            preferred: preference(rows, &members, parities.len())?,
            data_by_strip: list::collect((0..uses.len()).filter(is_data).map(|c| c as Cell))?,
            data_by_row: list::collect(by_row.filter(is_data).map(|cell| cell as Cell))?,
            dependents: dependents(&uses, &rising_parities)?,
            sharing: Sharing::find(&members, &parities, uses.len())?,
            rising_parities,
            supports,
            parities,
            members,
            uses,
        })?);
        check_whole(&code)?;
        Ok(code)
    }

    fn cells(&self) -> usize {
        self.rows * self.labels.len()
    }

    fn cell(&self, side: &str, (row, column): (usize, usize)) -> Result<usize> {
        let (number, rows, disks) = (self.parities.len(), self.rows, self.labels.len());
        ensure!(
            row < rows && column < disks,
            Invalid,
            "a cell is off the grid",
            "equations[{number}] has the {side} [{row}, {column}], but the last cell is [{}, {}]",
            rows - 1,
            disks - 1
        );
        Ok(column * rows + row)
    }

    fn equation_of(&self, cell: usize) -> Option<usize> {
        self.parities.iter().position(|&parity| usize::from(parity) == cell)
    }

    /// The same equations, each after those that define its sources.
    fn sorted(self) -> Result<Draft> {
        let mut sorted = Draft::labelled(self.rows, &self.labels)?;
        let mut waiting = Bits::new(self.cells())?;
        self.parities.iter().for_each(|&parity| waiting.insert(parity.into()));
        while !waiting.is_empty() {
            let before = sorted.parities.len();
            for (equation, &parity) in self.parities.iter().enumerate() {
                if waiting.has(parity.into()) && self.awaited(equation, &waiting).is_none() {
                    waiting.remove(parity.into());
                    sorted.parities.push(parity)?;
                    sorted.members.push(self.members.row(equation))?;
                }
            }
            if sorted.parities.len() == before {
                return Err(self.cycle(&waiting));
            }
        }
        Ok(sorted)
    }

    /// A source of `equation` that is among `waiting`.
    fn awaited(&self, equation: usize, waiting: &Bits) -> Option<usize> {
        let parity = usize::from(*self.parities.get(equation)?);
        waiting.iter().find(|&cell| cell != parity && self.members.has(equation, cell))
    }

    /// Names a cell on a cycle. Every waiting cell waits for another, so a long walk ends on one.
    fn cycle(&self, waiting: &Bits) -> crate::error::Error {
        let next = |cell| self.awaited(self.equation_of(cell)?, waiting);
        let walk = core::iter::successors(waiting.iter().next(), |&cell| next(cell));
        let cell = walk.take(self.parities.len() + 1).last().unwrap_or(0);
        let (number, source) = (self.equation_of(cell).unwrap_or(0), next(cell).unwrap_or(0));
        error!(
            Invalid,
            "the equations form a cycle",
            "equations[{number}] defines [{}, {}] from [{}, {}], which depends on it in turn",
            cell % self.rows,
            cell / self.rows,
            source % self.rows,
            source / self.rows
        )
    }

    /// The use of each cell, and each equation in terms of data alone.
    fn trace(&self) -> Result<(List<CellUse>, Ragged)> {
        let mut uses = list::filled(self.cells(), CellUse::default())?;
        let (mut flat, mut supports) = (Matrix::new(0, self.cells())?, Ragged::default());
        let mut support = Bits::new(self.cells())?;
        for (equation, &parity) in self.parities.iter().enumerate() {
            support.clear();
            xor_into(support.words_mut(), self.members.row(equation));
            for cell in set_bits(self.members.row(equation)) {
                let cell_use = use_of(&mut uses, cell)?;
                cell_use.named_in.insert(equation);
                if let Some(earlier) = cell_use.equation {
                    xor_into(support.words_mut(), flat.row(earlier.into()));
                }
            }
            flat.push(support.words())?;
            support.remove(parity.into());
            supports.push(support.iter())?;
            for cell in support.iter() {
                use_of(&mut uses, cell)?.feeds.insert(equation);
            }
            use_of(&mut uses, parity.into())?.equation = Some(equation as u8);
        }
        Ok((uses, supports))
    }
}

fn use_of(uses: &mut [CellUse], cell: usize) -> Result<&mut CellUse> {
    uses.get_mut(cell).ok_or_else(|| error!(Invalid, "a cell is off the grid"))
}

fn check_grid(rows: usize, disks: usize) -> Result<()> {
    let summary = "the code's grid is out of range";
    let (rows_fit, disks_fit) =
        ((1..=MAX_ROWS).contains(&rows), (2..=MAX_COLUMNS).contains(&disks));
    ensure!(rows_fit, Invalid, summary, "rows is {rows}, and must be 1 to {MAX_ROWS}");
    ensure!(disks_fit, Invalid, summary, "disks is {disks}, and must be 2 to {MAX_COLUMNS}");
    Ok(())
}

pub(super) fn checked_name(name: &str) -> Result<Text<MAX_NAME_BYTES>> {
    ensure!(
        (1..=MAX_NAME_BYTES).contains(&name.len()) && name.chars().all(Draft::allows_in_name),
        Invalid,
        "the code's name is unusable",
        "name must be 1 to {MAX_NAME_BYTES} ASCII letters, digits or any of - _ . +"
    );
    Ok(Text::of(name))
}

fn check_whole(code: &Code) -> Result<()> {
    ensure!(
        !code.data_by_strip.is_empty(),
        Invalid,
        "the code has no data",
        "every cell is parity"
    );
    for &cell in code.data_by_row.iter() {
        let (row, column) = code.place(cell);
        ensure!(
            code.feeds(cell.into()) != EquationSet::EMPTY,
            Invalid,
            "a data cell is unprotected",
            "no parity depends on [{row}, {column}]"
        );
    }
    let mut measure = Writer::new(&mut []);
    code.encode(&mut measure);
    let bytes = measure.position();
    ensure!(
        bytes <= MAX_ENCODED_BYTES,
        Invalid,
        TOO_LARGE,
        "its equations take {bytes} bytes to store, and the limit is {MAX_ENCODED_BYTES}"
    );
    Ok(())
}

/// Equations within a row come first: a run of them reads each disk in one piece.
fn preference(rows: usize, members: &Matrix, count: usize) -> Result<List<u8>> {
    let mut ranked = list::collect((0..count).map(|equation| {
        let mut cell_rows = set_bits(members.row(equation)).map(|cell| cell % rows);
        let first = cell_rows.next();
        let spans_rows = cell_rows.any(|row| Some(row) != first);
        (u32::from(spans_rows) << 24) | (count_ones(members.row(equation)) << 8 | equation) as u32
    }))?;
    ranked.sort_unstable();
    Ok(list::collect(ranked.iter().map(|&rank| rank as u8))?)
}

fn dependents(uses: &[CellUse], rising_parities: &[Cell]) -> Result<Ragged> {
    let mut table = Ragged::default();
    let equation = |parity: usize| uses.get(parity).and_then(|cell_use| cell_use.equation);
    for cell_use in uses {
        let fed = |parity: &usize| equation(*parity).is_some_and(|e| cell_use.feeds.has(e.into()));
        table.push(rising_parities.iter().map(|&parity| usize::from(parity)).filter(fed))?;
    }
    Ok(table)
}
