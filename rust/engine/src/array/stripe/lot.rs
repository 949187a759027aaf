// SPDX-License-Identifier: GPL-2.0
//! Owns a *lot*: units of a reshape in place whose cells are read together, in one list of long
//! requests for each member. Its stripes are behind the fence, so that takes none of their locks.

use super::context::StripeContext;
use super::Stripes;
use crate::array::state::member_io::IoList;
use crate::array::state::members::access::Access;
use crate::array::Outcome;
use crate::host::{Host, PageId};
use crate::ids::{DiskSet, Role};
use crate::layout::Layout;
use crate::list::List;
use crate::reshape::Term;
use crate::sync::Task;
use ecraid_base::Word;

/// Stands for the memory of a cell that only the fetch of its stripe can get.
pub const FETCHED: PageId = PageId::MAX;

pub struct Lot {
    /// The side that is read.
    pub side: u8,
    /// By stripe. Each names its output by the first page of that.
    pub terms: List<Term>,
    /// For each term, the first page that its cell is read to. That of a plain copy is its output.
    pub sources: List<PageId>,
    /// The first pages of the outputs that no cell is read to.
    pub computed: List<PageId>,
    pub reads: IoList,
    /// The outputs that overwrite nothing.
    pub writes: IoList,
    /// 1 once `reads` are in memory.
    pub is_read: Word,
}

impl Lot {
    /// The memory of the array's `page`, if it is among the cells that have been read from `source`.
    pub fn page(&self, source: &Layout, page: u64) -> Option<PageId> {
        let place = source.locate(page).filter(|_| self.is_read.get() != 0)?;
        let (cell, plane) = source.cell(place.position)?;
        let (role, member_page) = source.spot(place.stripe, cell, plane)?;
        self.reads.find(Role::from_stored(role), member_page)
    }
}

impl<H: Host> Stripes<H> {
    pub async fn read_lot(&self, task: Task<'_, H>, lot: &Lot) {
        let access = self.access();
        lot.is_read.set(apart!(self.read_merged(task, &lot.reads, &access)).into());
    }

    /// Then computes the outputs of `lot`, and writes those that overwrite nothing. `fetched` is shown
    /// what is read a stripe at a time. Gives the pages that were read so.
    pub async fn move_lot(
        &self,
        task: Task<'_, H>,
        lot: &Lot,
        fetched: impl Fn(&StripeContext) + Copy,
    ) -> Outcome<u64> {
        let is_read = lot.is_read.get() != 0;
        self.add_sources(lot, is_read);
        let (mut first, mut traffic_pages) = (0, 0);
        for terms in lot.terms.chunk_by(|one, next| one.stripe == next.stripe) {
            let is_added = is_read && lot.sources.get(first) != Some(&FETCHED);
            first += terms.len();
            let Some(term) = terms.first().filter(|_| !is_added) else { continue };
            let mut guard = self.lock_stripe(task, term.stripe).await?;
            let context = guard.context(lot.side, term.stripe)?;
            self.add_terms(task, context, terms, fetched).await?;
            traffic_pages += context.traffic_pages();
        }
        let access = self.access();
        self.begin_write(task, None).await?;
        self.write_in_place(task, &lot.writes, &access, DiskSet::ALL).await;
        Ok(traffic_pages)
    }

    /// Reads `io_list`, and tells whether all of it can be believed. It neither repairs nor blames:
    /// that is left to the fetch of each stripe, which must then follow.
    async fn read_merged(&self, task: Task<'_, H>, io_list: &IoList, access: &Access) -> bool {
        io_list.check(&self.host);
        if io_list.iter().any(|(role, ..)| !access.is_trusted(role)) {
            return false;
        }
        for (role, member_page, pages) in io_list.iter() {
            if let Some(disk) = access.reader(role) {
                self.start_read(task, disk, member_page, pages);
            }
        }
        task.wait_io().await.is_empty() && self.sums_match(task, io_list).await
    }

    /// Makes each output the XOR of its cells that were read, which are none unless `is_read`.
    #[inline(never)]
    fn add_sources(&self, lot: &Lot, is_read: bool) {
        let planes = self.view().side(lot.side).layout.element_pages;
        let pairs = lot.terms.iter().map(|term| term.output).zip(lot.sources.iter().copied());
        let copies = pairs.clone().filter(|&(output, source)| output == source && !is_read);
        let blank = lot.computed.iter().copied().chain(copies.map(|(output, _)| output));
        self.run_xors(blank.flat_map(|first| first..first + planes).map(|page| [page, 0]));
        let added =
            pairs.filter(|&(output, source)| is_read && ![output, FETCHED].contains(&source));
        self.run_xors(added.flat_map(|(output, source)| {
            (0..planes).map(move |plane| [output + plane, 2, output + plane, source + plane])
        }));
    }

    fn run_xors<const WORDS: usize>(&self, mut steps: impl Iterator<Item = [u32; WORDS]>) {
        let mut batch = [[0; WORDS]; 16];
        loop {
            let count = batch.iter_mut().zip(&mut steps).map(|(place, step)| *place = step).count();
            let Some(batch @ [_, ..]) = batch.get(..count) else { return };
            self.host.xor(batch.as_flattened());
            ecraid_base::breathe();
        }
    }
}
