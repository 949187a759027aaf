// SPDX-License-Identifier: GPL-2.0
//! Owns the window of a reshape in place while it is planned: it gives each unit's cells their
//! memory, and gathers their I/O into lots and into batches for the journal. Nothing here waits.

use super::course::Unit;
use crate::array::state::member_io::IoList;
use crate::array::state::members::access::Access;
use crate::array::stripe::lot::{Lot, FETCHED};
use crate::error::Result;
use crate::host::{IoFailed, PageId};
use crate::ids::Role;
use crate::layout::{Layout, Tiers};
use crate::list::{self, List};
use crate::pages::ZERO;
use crate::reshape::{Output, Term, UnitPlanner};
use core::mem::take;
use core::ops::Range;
use ecraid_base::{Shared, Word};

/// Consecutive member pages in consecutive memory, or all of them zeroes.
#[derive(Clone, Copy)]
struct Extent {
    role: u8,
    member_page: u64,
    memory: PageId,
    pages: u32,
}

/// I/O in the order in which it is planned.
#[derive(Default)]
struct Extents(List<Extent>);

impl Extents {
    fn push(&mut self, next: Extent) -> Result<()> {
        let leads_there = |last: &&mut Extent| {
            let memory = if last.memory == ZERO { ZERO } else { last.memory + last.pages };
            (last.role, last.member_page + u64::from(last.pages), memory)
                == (next.role, next.member_page, next.memory)
        };
        match self.0.last_mut().filter(leads_there) {
            Some(last) => last.pages += next.pages,
            None => self.0.push(next)?,
        }
        Ok(())
    }

    /// Takes it all, in the order of each member, where neighbours become one request.
    fn take_sorted(&mut self) -> Result<IoList> {
        list::sort_by_key(&mut self.0, |extent| (extent.role, extent.member_page));
        let mut io_list = IoList::default();
        for &Extent { role, member_page, memory, pages } in self.0.iter() {
            let pages = (0..pages).map(|at| if memory == ZERO { ZERO } else { memory + at });
            io_list.push(Role::from_stored(role), member_page, pages)?;
        }
        self.0.truncate(0);
        Ok(io_list)
    }
}

/// Copies a page of the array to memory and tells so, if it has what the members hold of that.
pub type Lender<'a> = &'a (dyn Fn(u64, PageId) -> bool + Sync);

/// The outputs of some units that overwrite live cells.
pub struct Batch {
    pub writes: IoList,
    /// The cursor once they are in place.
    pub cursor: u32,
}

/// How much one batch may hold.
#[derive(Clone, Copy)]
pub struct BatchLimits {
    pub record_pages: usize,
    /// How far it may move the cursor.
    pub stripes: u32,
}

pub struct InPlaceWindow<'a> {
    source: &'a Layout,
    access: Access,
    limits: BatchLimits,
    /// Pages that no cell has yet.
    free: Range<PageId>,
    /// The stripes that it makes, and their tiers that hold data.
    pub made: List<(u32, Tiers)>,
    pub lots: List<Shared<Lot>>,
    pub batches: List<Batch>,
    pub traffic_pages: u64,
    /// The lot that is being gathered, and where its memory starts.
    terms: List<Term>,
    sources: List<PageId>,
    computed: List<PageId>,
    reads: Extents,
    unjournaled: Extents,
    lot_start: PageId,
    /// The batch that is being gathered, how much of each role's record it takes, and the cursor
    /// before and after it.
    journaled: Extents,
    record_use: [u16; 64],
    batch_span: Option<(u32, u32)>,
    /// For each output of the unit at hand, its first page and its number of terms.
    outputs: List<(PageId, u32)>,
    /// For each cell of the stripe at hand, the first page that it is read to.
    cells: List<PageId>,
}

impl<'a> InPlaceWindow<'a> {
    pub fn new(
        source: &'a Layout,
        access: Access,
        limits: BatchLimits,
        memory: Range<PageId>,
    ) -> Result<Self> {
        Ok(Self {
            source,
            access,
            limits,
            lot_start: memory.start,
            free: memory,
            made: List::new(),
            lots: List::new(),
            batches: List::new(),
            traffic_pages: 0,
            terms: List::new(),
            sources: List::new(),
            computed: List::new(),
            reads: Extents::default(),
            unjournaled: Extents::default(),
            journaled: Extents::default(),
            record_use: [0; 64],
            batch_span: None,
            outputs: List::new(),
            cells: list::filled(source.code.cells(), FETCHED)?,
        })
    }

    /// The memory of the lot that is being gathered.
    pub fn lot_pages(&self) -> u32 {
        self.free.start - self.lot_start
    }

    /// Takes in the `unit` after `cursor`, which `planner` holds, unless there is no room for it.
    #[inline(never)]
    pub fn admit(
        &mut self,
        planner: &UnitPlanner,
        cursor: u32,
        unit: &Unit,
        lender: Option<Lender<'_>>,
    ) -> Result<bool> {
        let planes = self.source.element_pages as usize;
        let outputs = planner.outputs().iter().filter(|output| !output.zero).count();
        let has_room = |cells: usize| cells * planes <= self.free.len();
        // A unit that reads more than a whole window holds is read a stripe at a time.
        let merges = has_room(outputs + planner.cells_read() as usize);
        let fits = merges || self.made.is_empty() && has_room(outputs);
        if !fits || !self.join_batch(planner.outputs(), cursor, unit.after)? {
            return Ok(false);
        }
        self.place_outputs(planner.outputs())?;
        for term in planner.terms() {
            self.outputs.get_mut(term.output as usize).ok_or(IoFailed)?.1 += 1;
        }
        for terms in planner.terms().chunk_by(|one, next| one.stripe == next.stripe) {
            self.place_terms(terms, merges, lender)?;
        }
        for &(first, _) in self.outputs.iter().filter(|&&(first, terms)| first != ZERO && terms > 0)
        {
            self.computed.push(first)?;
        }
        planner.tiers().try_for_each(|stripe| self.made.push(stripe))?;
        Ok(true)
    }

    /// Finds a unit's outputs room in the open batch or else in a new one, if any batch has it.
    fn join_batch(&mut self, outputs: &[Output], before: u32, after: u32) -> Result<bool> {
        let (planes, limits) = (self.source.element_pages, self.limits);
        let used = |mut record_use: [u16; 64]| {
            let mut zeroes_end = None;
            for output in outputs.iter().filter(|output| output.logged) {
                // Zeroes take one entry for each stretch.
                let is_more_zeroes = output.zero && zeroes_end == Some((output.role, output.row));
                zeroes_end = output.zero.then_some((output.role, output.row + u64::from(planes)));
                let size = if output.zero { u16::from(!is_more_zeroes) } else { planes as u16 };
                let used = record_use.get_mut(usize::from(output.role))?;
                *used = used.checked_add(size)?;
                (usize::from(*used) <= limits.record_pages).then_some(())?;
            }
            Some(record_use)
        };
        let start = self.batch_span.map(|(start, _)| start);
        let open = start.filter(|start| start.abs_diff(after) <= limits.stripes);
        let joined = open.and_then(|start| Some((start, used(self.record_use)?)));
        let Some((start, record_use)) = joined.or_else(|| Some((before, used([0; 64])?))) else {
            return Ok(false);
        };
        if start == before {
            self.close_batch()?;
        }
        (self.record_use, self.batch_span) = (record_use, Some((start, after)));
        Ok(true)
    }

    fn take_cell(&mut self) -> PageId {
        let first = self.free.start;
        self.free.start += self.source.element_pages;
        first
    }

    fn place_outputs(&mut self, outputs: &[Output]) -> Result<()> {
        let pages = self.source.element_pages;
        self.outputs.truncate(0);
        for output in outputs {
            let memory = if output.zero { ZERO } else { self.take_cell() };
            self.outputs.push((memory, 0))?;
            let extents = if output.logged { &mut self.journaled } else { &mut self.unjournaled };
            extents.push(Extent { role: output.role, member_page: output.row, memory, pages })?;
            self.traffic_pages += u64::from(pages) << u8::from(output.logged);
        }
        Ok(())
    }

    /// Has the cells of one stripe's `terms` read with the lot's, if it `merges` and they can be.
    fn place_terms(
        &mut self,
        terms: &[Term],
        merges: bool,
        lender: Option<Lender<'_>>,
    ) -> Result<()> {
        let (source, pages) = (self.source, self.source.element_pages);
        let spot = |term: &Term| source.spot(term.stripe, term.cell, 0);
        let is_there = |(role, _)| self.access.is_trusted(Role::from_stored(role));
        let is_whole = self.access.is_all_trusted();
        let merges =
            merges && (is_whole || terms.iter().all(|term| spot(term).is_some_and(is_there)));
        self.cells.fill(FETCHED);
        for term in terms {
            let cell = usize::from(term.cell);
            let output = self.outputs.get_mut(term.output as usize).ok_or(IoFailed)?;
            let (first, mut memory) = (output.0, *self.cells.get(cell).ok_or(IoFailed)?);
            if merges && memory == FETCHED {
                // A plain copy is read to where it is written from, and needs no computing.
                let is_copy = output.1 == 1;
                output.1 -= u32::from(is_copy);
                memory = if is_copy { first } else { self.take_cell() };
                *self.cells.get_mut(cell).ok_or(IoFailed)? = memory;
                let (role, member_page) = spot(term).ok_or(IoFailed)?;
                self.place_read(term, Extent { role, member_page, memory, pages }, lender)?;
            }
            self.terms.push(Term { output: first, ..*term })?;
            self.sources.push(memory)?;
        }
        Ok(())
    }

    /// Has the cell of `term` read from `whole`, but for the pages that `lender` has.
    fn place_read(&mut self, term: &Term, whole: Extent, lender: Option<Lender<'_>>) -> Result<()> {
        let source = self.source;
        let ordinal =
            || source.code.data_cells(source.order).iter().position(|&at| at == term.cell);
        let Some((copy, ordinal)) = lender.and_then(|copy| Some((copy, ordinal()? as u32))) else {
            self.traffic_pages += u64::from(whole.pages);
            return self.reads.push(whole);
        };
        for plane in 0..whole.pages {
            let (member_page, memory) =
                (whole.member_page + u64::from(plane), whole.memory + plane);
            let page = source.address(term.stripe, ordinal * whole.pages + plane);
            if !page.is_some_and(|page| copy(page, memory)) {
                self.traffic_pages += 1;
                self.reads.push(Extent { member_page, memory, pages: 1, ..whole })?;
            }
        }
        Ok(())
    }

    /// Ends the lot that is being gathered, and gives it.
    #[inline(never)]
    pub fn close_lot(&mut self) -> Result<Shared<Lot>> {
        let lot = Shared::new(Lot {
            side: self.source.side(),
            terms: take(&mut self.terms),
            sources: take(&mut self.sources),
            computed: take(&mut self.computed),
            reads: self.reads.take_sorted()?,
            writes: self.unjournaled.take_sorted()?,
            is_read: Word::new(0),
        })?;
        self.lot_start = self.free.start;
        self.lots.push(lot.clone())?;
        Ok(lot)
    }

    /// Ends the batch that is being gathered, if there is one.
    pub fn close_batch(&mut self) -> Result<()> {
        if let Some((_, cursor)) = self.batch_span.take() {
            self.batches.push(Batch { writes: self.journaled.take_sorted()?, cursor })?;
        }
        Ok(())
    }
}
