// SPDX-License-Identifier: GPL-2.0
//! Written stripes with each cell shrunk to a word, and whether their parity holds in some order.

use super::linear::System;
use super::remains::Remains;
use ecraid_engine::bits::bit;
use ecraid_engine::code::Code;
use ecraid_engine::format::{Frame, Role};
use ecraid_engine::host::PAGE_BYTES;
use ecraid_engine::layout::{Layout, Tiers};
use std::cell::RefCell;
use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

/// The device, by its number, of each role that has one.
pub type Order = BTreeMap<Role, usize>;

/// Sets of cells, as (column, row), whose XOR is zero.
type Checks = Rc<Vec<Vec<(usize, usize)>>>;

/// The stripes of one layout, on some devices.
pub struct Sampler<'a> {
    layout: &'a Layout,
    frame: Frame,
    devices: &'a [&'a Remains],
    /// For each set of absent columns.
    checks: RefCell<HashMap<u64, Checks>>,
}

/// One stripe.
pub struct Sample<'a> {
    sampler: &'a Sampler<'a>,
    /// By column.
    roles: Vec<Role>,
    /// By device and cell: what the device has where the cell lies, or 0 if that is blank.
    cells: Vec<Vec<u64>>,
}

/// What a stripe says of an order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Parity {
    Holds,
    Fails,
    /// It is all zeroes, or too many of its columns are absent.
    Silent,
}

impl<'a> Sampler<'a> {
    pub fn new(layout: &'a Layout, frame: Frame, devices: &'a [&'a Remains]) -> Self {
        Self { layout, frame, devices, checks: RefCell::default() }
    }

    /// About `count` of `stripes`, from all over. The first few are among them, since a filesystem
    /// puts something there. Those that fail reads are left out.
    pub fn take(
        &self,
        stripes: impl Iterator<Item = (u32, Tiers)> + Clone,
        count: usize,
    ) -> Vec<Sample<'_>> {
        const MOST_PAGES: usize = 16384;
        let count = count.min(MOST_PAGES / self.layout.strip_pages() as usize).max(8);
        let (first, step) = (count / 8, stripes.clone().count().div_ceil(count).max(1));
        let picked = stripes.clone().take(first).chain(stripes.skip(first).step_by(step));
        picked.filter_map(|(stripe, tiers)| self.read(stripe, tiers)).collect()
    }

    fn read(&self, stripe: u32, tiers: Tiers) -> Option<Sample<'_>> {
        let layout = self.layout;
        let cells = |device: &&Remains| {
            let (mut strips, mut cells) = (HashMap::<u64, Vec<u64>>::new(), Vec::new());
            for strip in layout.strips(stripe) {
                let Some((_, first)) = strip else {
                    cells.resize(cells.len() + layout.code.rows(), 0);
                    continue;
                };
                if let Entry::Vacant(unread) = strips.entry(first) {
                    let at = self.frame.data_page() + first;
                    let bytes = device.disk.read_pages(at, layout.strip_pages().into()).ok()?;
                    let cell_bytes = layout.element_pages as usize * PAGE_BYTES;
                    unread.insert(bytes.chunks(cell_bytes).map(shrink).collect());
                }
                cells.extend(&strips[&first]);
            }
            layout.blank_cells(stripe, tiers).for_each(|cell| cells[usize::from(cell)] = 0);
            Some(cells)
        };
        let cells = self.devices.iter().map(cells).collect::<Option<_>>()?;
        Some(Sample { sampler: self, roles: layout.roles(stripe).collect(), cells })
    }
}

impl Sample<'_> {
    pub fn cell(&self, device: usize, column: usize, row: usize) -> u64 {
        self.cells[device][column * self.sampler.layout.code.rows() + row]
    }

    pub fn role(&self, column: usize) -> Role {
        self.roles[column]
    }

    /// Whether `role` has a column here, in which `device` holds more than zeroes.
    pub fn shows(&self, role: Role, device: usize) -> bool {
        let mut strips =
            self.cells[device].chunks(self.sampler.layout.code.rows()).zip(&self.roles);
        strips.any(|(cells, &other)| other == role && cells.iter().any(|&cell| cell != 0))
    }

    /// What can be checked with only the roles that `is_there` picks.
    pub fn checks(&self, is_there: impl Fn(Role) -> bool) -> Checks {
        let absent = self.roles.iter().enumerate().filter(|&(_, &role)| !is_there(role));
        let absent = absent.map(|(column, _)| bit(column)).sum();
        let mut known = self.sampler.checks.borrow_mut();
        known.entry(absent).or_insert_with(|| eliminate(&self.sampler.layout.code, absent)).clone()
    }

    pub fn judge(&self, order: &Order) -> Parity {
        let mut parity = Parity::Silent;
        for check in self.checks(|role| order.contains_key(&role)).iter() {
            let cells = check
                .iter()
                .map(|&(column, row)| self.cell(order[&self.role(column)], column, row));
            match cells.fold((0, 0), |(sum, any), cell| (sum ^ cell, any | cell)) {
                (0, 0) => {}
                (0, _) => parity = Parity::Holds,
                _ => return Parity::Fails,
            }
        }
        parity
    }
}

/// A hash that is linear, so that the words of an equation's cells XOR to zero as the cells do.
fn shrink(cell: &[u8]) -> u64 {
    cell.chunks(8).filter_map(<[u8]>::first_chunk).fold(0, |hash: u64, &bytes| {
        // Xorshift.
        let hash = hash ^ u64::from_le_bytes(bytes);
        let hash = hash ^ (hash << 13);
        let hash = hash ^ (hash >> 7);
        hash ^ (hash << 17)
    })
}

/// The sums of the code's equations in which no cell of the `absent` columns is left.
fn eliminate(code: &Code, absent: u64) -> Checks {
    // The cells of absent columns get the lower numbers, so that elimination takes them first.
    let cells = code.cells();
    let number = |cell: u16| {
        usize::from(cell) + if absent & bit(code.place(cell).1) == 0 { cells } else { 0 }
    };
    let mut system = System::new(2 * cells);
    for (parity, sources) in code.equations() {
        system.add(system.equation(sources.chain([parity]).map(number)));
    }
    let place = |number: usize| ((number - cells) / code.rows(), number % code.rows());
    Rc::new(system.about(cells).map(|check| check.unknowns().map(place).collect()).collect())
}
