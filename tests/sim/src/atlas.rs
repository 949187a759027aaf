// SPDX-License-Identifier: GPL-2.0
//! Where everything lies on the members, and what the equations can bring back.

use crate::machine::Machine;
use ecraid_engine::code::{Cell, Code};
use ecraid_engine::control::MemberState;
use ecraid_engine::format::{End, Frame, Header, Role, Shape};
use ecraid_engine::host::{DiskId, PAGE_BYTES, SECTOR_BYTES};
use ecraid_engine::layout::{Layout, Method};
use std::collections::{BTreeMap, BTreeSet};

/// The same page of each cell of a stripe. No equation reaches beyond one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slice {
    pub stripe: u32,
    pub plane: u32,
}

/// An array as it was when this was made.
pub struct Atlas {
    shape: Shape,
    disks: BTreeMap<Role, DiskId>,
}

impl Atlas {
    /// Reads the metadata of the running array, which must not be writing any.
    pub fn of(machine: &Machine) -> Self {
        let status = machine.status();
        let active = status.members.iter().filter(|member| member.state == MemberState::Active);
        let disks: BTreeMap<_, _> =
            active.filter_map(|one| Some((one.role?, one.device?.0))).collect();
        let (world, disk) = (machine.world(), *disks.values().next().expect("a member"));
        let page = world.peek_bytes(disk, 0, 1);
        let header = Header::decode(page.first_chunk::<SECTOR_BYTES>().expect("a sector"));
        let Header { disk_pages, area_pages, body_bytes, .. } = header.expect("a header");
        let first = End::Front.body_page(disk_pages, area_pages);
        let body = world.peek_bytes(disk, first, (body_bytes as usize).div_ceil(PAGE_BYTES));
        Self { shape: Shape::decode(&body).expect("a shape"), disks }
    }

    pub fn frame(&self) -> Frame {
        self.shape.frame
    }

    /// During a reshape, the old one.
    pub fn layout(&self) -> &Layout {
        &self.shape.layouts.current
    }

    pub fn code(&self) -> &Code {
        &self.layout().code
    }

    /// How the reshape under way moves data.
    pub fn method(&self) -> Option<Method> {
        self.shape.layouts.next.as_ref().map(|next| next.method)
    }

    /// Where the array's `page` lies.
    pub fn locate(&self, page: u64) -> (Slice, Cell) {
        let place = self.layout().locate(page).expect("a page of the array");
        let (cell, plane) = self.layout().cell(place.position).expect("a cell");
        (Slice { stripe: place.stripe, plane }, cell)
    }

    /// The cells of `slice` that have a place on a member.
    pub fn cells(&self, slice: Slice) -> impl Iterator<Item = Cell> + '_ {
        let cells = 0..self.code().cells() as Cell;
        cells.filter(move |&cell| self.layout().spot(slice.stripe, cell, 0).is_some())
    }

    /// Those of them that are sure to be read, once every address of `slice` is written.
    pub fn stored_cells(&self, slice: Slice) -> Vec<Cell> {
        let may_be_blank = |&cell: &Cell| {
            self.layout().is_tiered()
                && !self.code().is_parity(cell)
                && self.address(slice, cell).is_none()
        };
        self.cells(slice).filter(|cell| !may_be_blank(cell)).collect()
    }

    /// The member that holds `cell` of `slice`, and the page there.
    pub fn spot(&self, slice: Slice, cell: Cell) -> (DiskId, u64) {
        let (role, row) = self.layout().spot(slice.stripe, cell, slice.plane).expect("a cell");
        (self.disks[&role], self.frame().data_page() + row)
    }

    /// The array's page in `cell` of `slice`, unless that holds parity or nothing.
    pub fn address(&self, slice: Slice, cell: Cell) -> Option<u64> {
        let layout = self.layout();
        let index = self.code().data_cells(layout.order).iter().position(|&other| other == cell)?;
        layout.address(slice.stripe, index as u32 * layout.element_pages + slice.plane)
    }

    /// The array's pages in `slice`.
    pub fn addresses(&self, slice: Slice) -> impl Iterator<Item = u64> + '_ {
        self.cells(slice).filter_map(move |cell| self.address(slice, cell))
    }

    /// Whether an address reaches each data page of `slice`.
    pub fn is_full(&self, slice: Slice) -> bool {
        self.addresses(slice).count() == self.code().data_cells(self.layout().order).len()
    }

    /// Those of the `erased` cells that no sum of equations gives. It shares nothing with the
    /// engine's decoder, which it judges.
    pub fn beyond_repair(&self, erased: &BTreeSet<Cell>) -> BTreeSet<Cell> {
        let unknowns = self.code().equations().map(|(parity, sources)| {
            sources.chain([parity]).filter(|cell| erased.contains(cell)).collect::<BTreeSet<_>>()
        });
        let mut reduced: Vec<(Cell, BTreeSet<Cell>)> = Vec::new();
        for mut row in unknowns {
            for (pivot, other) in &reduced {
                if row.contains(pivot) {
                    row = &row ^ other;
                }
            }
            let Some(&pivot) = row.first() else { continue };
            for (_, other) in reduced.iter_mut().filter(|(_, other)| other.contains(&pivot)) {
                *other = &*other ^ &row;
            }
            reduced.push((pivot, row));
        }
        let solved = reduced.iter().filter(|(_, row)| row.len() == 1).map(|&(pivot, _)| pivot);
        erased - &solved.collect()
    }
}
