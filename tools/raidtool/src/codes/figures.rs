// SPDX-License-Identifier: GPL-2.0
//! What a code costs, as the planner would run it.

use anyhow::{anyhow, Result};
use ecraid_engine::bits::Bits;
use ecraid_engine::code::{Cell, Code, Order};
use ecraid_engine::error::Error;
use ecraid_engine::plan::{Basis, Decoder, Planner, WriteShape};
use serde::Serialize;

#[derive(Serialize)]
pub struct Figures {
    pub tolerance: usize,
    pub prime: Option<u8>,
    pub max_disks: usize,
    pub data_cells: usize,
    pub usable_percent: f64,
    /// Cells read and written to change one cell.
    pub write_cost: f64,
    /// Cells read and written for each cell changed, when a disk's whole strip changes.
    pub strip_write_cost: f64,
    /// Writes to the busiest column over those to the idlest, when every cell changes in turn.
    pub load_balance: f64,
    /// Cells read, by lost column.
    pub rebuild_reads: Vec<usize>,
}

impl Figures {
    pub fn of(code: &Code) -> Result<Self> {
        let mut planner = Planner::new(code).map_err(Error::from)?;
        let data = code.data_cells(Order::Strip);
        let (write_cost, loads) = write_cost(code, &mut planner, data.chunks(1))?;
        let strips = data.chunk_by(|&left, &right| code.place(left).1 == code.place(right).1);
        let busy = loads.iter().filter(|&&load| load > 0).map(|&load| load as f64);
        Ok(Self {
            tolerance: code.tolerance(),
            prime: code.prime(),
            max_disks: code.max_disks(),
            data_cells: data.len(),
            usable_percent: 100.0 * data.len() as f64 / code.cells() as f64,
            write_cost,
            strip_write_cost: self::write_cost(code, &mut planner, strips)?.0,
            load_balance: busy.clone().fold(0.0, f64::max) / busy.fold(f64::INFINITY, f64::min),
            rebuild_reads: (0..code.columns())
                .map(|column| rebuild_reads(code, &mut planner, column))
                .collect::<Result<_>>()?,
        })
    }
}

/// The cost per data cell of `writes`, which cover the stripe, and the cells written by column.
fn write_cost<'a>(
    code: &Code,
    planner: &mut Planner,
    writes: impl Iterator<Item = &'a [Cell]>,
) -> Result<(f64, Vec<usize>)> {
    let healthy = Decoder::new(code).map_err(Error::from)?;
    let (mut dirty, none) = (Bits::new(code.cells()).map_err(Error::from)?, Bits::default());
    let (mut total, mut loads) = (0, vec![0; code.columns()]);
    for cells in writes {
        dirty.clear();
        cells.iter().for_each(|&cell| dirty.insert(cell.into()));
        let shape =
            WriteShape { dirty: &dirty, partial: &none, absent: &none, basis: Basis::Consistent };
        planner.write(code, &healthy, &shape).map_err(|_| anyhow!("a write cannot be planned"))?;
        let program = planner.program();
        total += program.reads().count() + program.writes().count();
        program.writes().iter().for_each(|cell| loads[cell / code.rows()] += 1);
    }
    Ok((total as f64 / code.data_cells(Order::Strip).len() as f64, loads))
}

fn rebuild_reads(code: &Code, planner: &mut Planner, column: usize) -> Result<usize> {
    let decoder = Decoder::for_rebuild(code, column)?;
    let planned = planner.read(code, &decoder, decoder.lost());
    planned.map_err(|_| anyhow!("disk {column} cannot be rebuilt"))?;
    Ok(planner.program().reads().count())
}
