// SPDX-License-Identifier: GPL-2.0
//! Plans an in-place migration, one unit at a time.

use super::append::same_column;
use super::diff::{Change, Codes, Diff, Term};
use super::lookup::{planner_fault, Lookup, NO_CELL};
use super::space;
use crate::bits::ones;
use crate::code::{Cell, Code};
use crate::ensure;
use crate::error::Result;
use crate::format::{Frame, Role};
use crate::layout::{Layout, Method, Migration, Tiers};
use crate::list::{self, List};
use crate::wire::absurd;
use core::ops::Range;

/// The most pages of memory that the outputs of one unit take.
pub const UNIT_PAGES: usize = 2048;
const TOO_LARGE: &str = "too much would change at once";

/// A cell to write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Output {
    /// The member.
    pub role: Role,
    /// The cell's first member page, as [`Layout::first_member_page`] counts.
    pub row: u64,
    /// Whether it has no terms.
    pub zero: bool,
    /// Whether it overwrites part of a written old stripe, and so must go through the log.
    pub logged: bool,
}

/// Turns units into the cells to write and the old cells to make them from.
///
/// A unit is the shortest range of a band's member pages that starts and ends on stripe boundaries of both
/// layouts. The pages left over at a band's end are a unit if their new stripes have room for the
/// data of their old ones. Otherwise the unit before takes them. Where stripes are appended, each
/// stripe is a unit.
pub struct UnitPlanner {
    diff: Diff,
    /// By old stripe of the unit.
    written: Lookup<Tiers>,
    /// By new stripe of the unit, from `first_stripe` on: the tiers that hold data.
    tiers: List<Tiers>,
    first_stripe: u32,
    /// By old cell, and by new cell: whether it counts as zeroes whatever lies there.
    was_blank: Lookup<bool>,
    is_blank: Lookup<bool>,
    outputs: List<Output>,
    reads: u32,
    max_output_pages: usize,
    /// Whether it makes the old cells from the new, for a migration that was cancelled.
    is_back: bool,
}

/// The old and the new stripes of a unit.
pub(super) type Unit = (Range<u32>, Range<u32>);

/// The unit that holds a band's new `stripe` of `code`, counted within the band.
pub(super) fn unit_in_band(old: &Layout, code: &Code, stripe: u32) -> Unit {
    let (old_strip, new_strip) = (old.strip_pages(), code.rows() as u32 * old.element_pages);
    let height = old_strip / gcd(old_strip, new_strip) * new_strip;
    let (whole, rest) = (old.slot_pages / height, old.slot_pages % height);
    let room = |code: &Code, strip| rest / strip * code.data_cells(old.order).len() as u32;
    let rest_stands_alone = room(code, new_strip) >= room(&old.code, old_strip).max(1);
    let last = if rest_stands_alone { whole } else { whole.saturating_sub(1) };
    let number = (stripe.saturating_mul(new_strip) / height).min(last);
    let start = number * height;
    let end = if number == last { old.slot_pages } else { start + height };
    (start / old_strip..end / old_strip, start / new_strip..end / new_strip)
}

/// What belongs to the layout that data leaves, and then what belongs to the one that it goes to.
fn in_order<T>(is_back: bool, old: T, new: T) -> (T, T) {
    if is_back {
        (new, old)
    } else {
        (old, new)
    }
}

pub(super) fn gcd(mut first: u32, mut second: u32) -> u32 {
    while second != 0 {
        (first, second) = (second, first % second);
    }
    first
}

/// The old and the new stripes of a band's largest unit.
pub(super) fn largest_unit(old: &Layout, code: &Code) -> (u32, u32) {
    let (first, last) = (unit_in_band(old, code, 0), unit_in_band(old, code, u32::MAX));
    (first.0.len().max(last.0.len()) as u32, first.1.len().max(last.1.len()) as u32)
}

impl UnitPlanner {
    /// Takes all the memory that planning `migration` needs.
    pub fn new(old: &Layout, migration: &Migration) -> Result<Self> {
        Self::going(old, migration, false)
    }

    /// The same, and if it `is_back`, to undo `migration`. Each method still takes the layouts and
    /// the units as they are forward, but reads the new stripes and makes the old.
    pub(crate) fn going(old: &Layout, migration: &Migration, is_back: bool) -> Result<Self> {
        let (new, mut planner) = (&*migration.layout, Self::allocate(old, migration, is_back)?);
        if new.is_appended() {
            let added = new.placement.role_mask() & !old.placement.role_mask();
            planner.max_output_pages = (added.count_ones() * new.strip_pages()) as usize;
        } else if planner.max_output_pages > UNIT_PAGES {
            let pages = planner.most_pages(old, migration, |outputs| count(outputs, |_| true))?;
            planner.max_output_pages = pages.unwrap_or(usize::MAX);
        }
        ensure!(planner.max_output_pages <= UNIT_PAGES, Invalid, TOO_LARGE);
        Ok(planner)
    }

    /// Apart, so that its large frame is gone when a unit is planned.
    #[inline(never)]
    fn allocate(old: &Layout, migration: &Migration, is_back: bool) -> Result<Self> {
        let new = &*migration.layout;
        let same_pages = (old.element_pages, old.slot_pages) == (new.element_pages, new.slot_pages);
        if migration.method != Method::InPlace || !same_pages || old.slots != new.slots {
            return Err(absurd("reshape"));
        }
        let (old_stripes, new_stripes) = largest_unit(old, &new.code);
        let ((from, from_stripes), (to, to_stripes)) =
            in_order(is_back, (old, old_stripes), (new, new_stripes));
        let cells = to_stripes as usize * to.code.cells();
        ensure!(is_back || new_stripes == 1 || cells <= UNIT_PAGES, Invalid, TOO_LARGE);
        Ok(Self {
            diff: Diff::new(Codes { old: &from.code, new: &to.code }, from_stripes, to_stripes)?,
            written: Lookup::new(from_stripes, 0)?,
            tiers: List::with_capacity(to_stripes as usize)?,
            first_stripe: 0,
            was_blank: Lookup::new(from_stripes * from.code.cells() as u32, false)?,
            is_blank: Lookup::new(cells as u32, false)?,
            outputs: List::with_capacity(cells)?,
            reads: 0,
            max_output_pages: cells * new.element_pages as usize,
            is_back,
        })
    }

    /// The old and the new stripes of the unit that starts at `first_new_stripe`.
    pub fn unit(old: &Layout, new: &Layout, first_new_stripe: u32) -> (Range<u32>, Range<u32>) {
        let band = first_new_stripe / new.band_stripes();
        let (within, most) = (first_new_stripe % new.band_stripes(), old.band_stripes());
        let (old_stripes, new_stripes) = match new.is_appended() {
            true => (within.min(most)..most.min(within + 1), within..within + 1),
            false => unit_in_band(old, &new.code, within),
        };
        let shifted = |stripes: Range<u32>, by: u32| stripes.start + by..stripes.end + by;
        (
            shifted(old_stripes, band * old.band_stripes()),
            shifted(new_stripes, band * new.band_stripes()),
        )
    }

    /// Plans the unit that starts at `first_new_stripe`, given which old stripes were `written`.
    pub fn plan(
        &mut self,
        old: &Layout,
        migration: &Migration,
        first_new_stripe: u32,
        written: &dyn Fn(u32) -> bool,
    ) -> Result<()> {
        let tiers = |stripe| if written(stripe) { Tiers::MAX } else { 0 };
        self.plan_tiers(old, migration, first_new_stripe, &tiers)
    }

    /// The same, given the `written` tiers of each old stripe.
    pub fn plan_tiers(
        &mut self,
        old: &Layout,
        migration: &Migration,
        first_new_stripe: u32,
        written: &dyn Fn(u32) -> Tiers,
    ) -> Result<()> {
        let new = &*migration.layout;
        let (old_stripes, new_stripes) = Self::unit(old, new, first_new_stripe);
        let ((old, old_stripes), (new, new_stripes)) =
            in_order(self.is_back, (old, old_stripes), (new, new_stripes));
        let codes = Codes { old: &old.code, new: &new.code };
        // No user has yet reached the capacity that a migration adds.
        let held_pages = if self.is_back { migration.kept_pages } else { u64::MAX };
        self.find_held(old, old_stripes.clone(), held_pages, written);
        self.find_sources(old, new, migration.kept_pages, &old_stripes, new_stripes.clone())?;
        self.find_blanks(new, new_stripes.clone())?;
        self.written.check()?;
        self.was_blank.check()?;
        self.diff.begin(codes, old_stripes.start);
        self.outputs.truncate(0);
        let (unit, copies) = ((old_stripes.clone(), new_stripes), migration.layout.is_appended());
        for role in ones(new.placement.role_mask()).map(|role| role as Role) {
            for (number, stripe) in unit.1.clone().enumerate() {
                match self.tiers.get(number) {
                    None | Some(0) => {}
                    Some(_) if copies => self.copy_strip(old, new, role, &unit)?,
                    Some(_) => {
                        self.compare_strip(old, new, role, stripe, (unit.0.start, unit.1.start))?
                    }
                }
            }
        }
        let reads = self.diff.finish(codes)?;
        self.reads = if copies { self.diff.terms.len() as u32 } else { reads };
        if old_stripes.len() > 1 {
            list::sort_by_key(&mut self.diff.terms, |term| term.stripe);
        }
        let pages = count(&self.outputs, |_| true) * new.element_pages as usize;
        (pages <= self.max_output_pages).then_some(()).ok_or_else(|| absurd("reshape"))
    }

    /// Each new stripe with the tiers that are written once the outputs are. There may be none.
    pub fn tiers(&self) -> impl Iterator<Item = (u32, Tiers)> + '_ {
        (self.first_stripe..).zip(self.tiers.iter().copied())
    }

    /// The cells to write, sorted by role and member page.
    pub fn outputs(&self) -> &[Output] {
        &self.outputs
    }

    /// What the outputs are made from, sorted by old stripe.
    pub fn terms(&self) -> &[Term] {
        &self.diff.terms
    }

    /// No unit has more pages of outputs that are not zero. At most [`UNIT_PAGES`].
    pub fn max_output_pages(&self) -> usize {
        self.max_output_pages
    }

    /// How many different cells the terms name.
    pub(crate) fn cells_read(&self) -> u32 {
        self.reads
    }

    /// Refuses a migration in which a unit may not fit in one log record for each member.
    pub(crate) fn check_log(
        &mut self,
        old: &Layout,
        migration: &Migration,
        frame: &Frame,
    ) -> Result<()> {
        let new = &*migration.layout;
        if new.is_appended() {
            return Ok(());
        }
        let (old_stripes, new_stripes) = largest_unit(old, &new.code);
        let (_, (to, stripes)) = in_order(self.is_back, (old, old_stripes), (new, new_stripes));
        let entries = stripes as usize * to.code.rows();
        let mut pages = entries * new.element_pages as usize;
        if pages > frame.record_pages() {
            let fullest = |outputs: &[Output]| {
                let members = outputs.chunk_by(|one, next| one.role == next.role);
                members.map(|outputs| count(outputs, |output| output.logged)).max().unwrap_or(0)
            };
            pages = self.most_pages(old, migration, fullest)?.unwrap_or(pages);
        }
        ensure!(pages.max(entries) <= frame.record_pages(), Invalid, "the log is too small");
        Ok(())
    }

    /// The greatest `cells` of any unit's outputs, as pages, if the first band is sure to show it.
    fn most_pages(
        &mut self,
        old: &Layout,
        migration: &Migration,
        cells: impl Fn(&[Output]) -> usize,
    ) -> Result<Option<usize>> {
        let new = &*migration.layout;
        let runs = space::cut(old, u64::MAX).flat_map(space::rectangles);
        let first_band_pages: u32 = runs.filter(|run| run.band == 0).map(|run| run.width).sum();
        // Then every other band changes in the same cells, or in some of them.
        let is_worst = old.strip_pages() == new.strip_pages()
            && old.placement.role_mask() & !new.placement.role_mask() == 0
            && migration.kept_pages == old.runs.pages()
            && first_band_pages == space::height(old, u64::MAX);
        if !is_worst {
            return Ok(None);
        }
        let mut most = 0;
        for stripe in 0..new.band_stripes() {
            self.plan(old, migration, stripe, &|_| true)?;
            most = most.max(cells(&self.outputs));
            ecraid_base::breathe();
        }
        Ok(Some(most * new.element_pages as usize))
    }

    fn find_held(
        &mut self,
        old: &Layout,
        stripes: Range<u32>,
        held_pages: u64,
        written: &dyn Fn(u32) -> Tiers,
    ) {
        self.written.clear();
        self.diff.held.clear();
        self.was_blank.clear();
        for (number, stripe) in (0..).zip(stripes) {
            let (tiers, first) = (written(stripe), number * old.code.cells() as u32);
            if tiers == 0 {
                continue;
            }
            self.written.set(number, tiers);
            for cell in old.blank_cells(stripe, tiers) {
                self.was_blank.set(first + u32::from(cell), true);
            }
            for (position, cell) in data_cells(old) {
                let held = old.address(stripe, position).is_some_and(|page| page < held_pages);
                self.diff.held.set(first + cell, held && !self.was_blank.at(first + cell));
            }
        }
    }

    fn find_sources(
        &mut self,
        old: &Layout,
        new: &Layout,
        kept_pages: u64,
        old_stripes: &Range<u32>,
        new_stripes: Range<u32>,
    ) -> Result<()> {
        let old_cell = |page| {
            let place = old.locate(page).filter(|place| old_stripes.contains(&place.stripe))?;
            let (cell, _) = old.cell(place.position).filter(|&(_, plane)| plane == 0)?;
            Some((place.stripe - old_stripes.start) * old.code.cells() as u32 + u32::from(cell))
        };
        self.diff.source.clear();
        for (number, stripe) in (0..).zip(new_stripes) {
            for (position, cell) in data_cells(new) {
                let kept = new.address(stripe, position).filter(|&at| at < kept_pages);
                let Some(page) = kept else { continue };
                let source = old_cell(page).ok_or_else(|| absurd("reshape"))?;
                if self.diff.held.at(source) {
                    self.diff.source.set(number * new.code.cells() as u32 + cell, source);
                }
            }
        }
        Ok(())
    }

    /// A tier of a new stripe is written if it gets any data, and the others are left as they lie.
    fn find_blanks(&mut self, new: &Layout, stripes: Range<u32>) -> Result<()> {
        self.is_blank.clear();
        self.tiers.truncate(0);
        self.first_stripe = stripes.start;
        for (number, stripe) in (0..).zip(stripes) {
            let first = number * new.code.cells() as u32;
            let fed =
                data_cells(new).filter(|(_, cell)| self.diff.source.at(first + cell) != NO_CELL);
            let tiers = fed.fold(0, |tiers, (position, _)| tiers | new.tier(stripe, position));
            self.tiers.push_within_capacity(tiers).map_err(|_| planner_fault())?;
            for cell in new.blank_cells(stripe, tiers) {
                self.is_blank.set(first + u32::from(cell), true);
            }
        }
        self.is_blank.check()
    }

    /// Copies the strip that `role` has of the new stripe, if that lay elsewhere in the old. Its
    /// place holds nothing, since it is on an added member or was left for one.
    fn copy_strip(&mut self, old: &Layout, new: &Layout, role: Role, unit: &Unit) -> Result<()> {
        let (old_stripe, stripe) = (unit.0.start, unit.1.start);
        let mut strips = new.strips(stripe).enumerate();
        let Some((column, strip)) = strips.find(|(_, strip)| strip.is_some_and(|at| at.0 == role))
        else {
            return Ok(());
        };
        let origin = same_column(&new.code, column, &old.code).ok_or_else(|| absurd("reshape"))?;
        let old_strip = old.strips(old_stripe).nth(origin).flatten();
        let (Some((_, first_page)), true) = (strip, old_strip != strip) else { return Ok(()) };
        let rows = new.code.rows();
        for row in (0..rows).filter(|row| !self.is_blank.at((column * rows + row) as u32)) {
            let (cell, output) = ((origin * rows + row) as Cell, self.outputs.len() as u32);
            let zero = self.was_blank.at(cell.into());
            let row = first_page + row as u64 * u64::from(new.element_pages);
            let pushed =
                self.outputs.push_within_capacity(Output { role, row, zero, logged: false });
            pushed.map_err(|_| planner_fault())?;
            if !zero {
                let term = Term { stripe: old_stripe, cell, output };
                self.diff.terms.push_within_capacity(term).map_err(|_| planner_fault())?;
            }
        }
        Ok(())
    }

    fn compare_strip(
        &mut self,
        old: &Layout,
        new: &Layout,
        role: Role,
        stripe: u32,
        (first_old_stripe, first_stripe): (u32, u32),
    ) -> Result<()> {
        let codes = Codes { old: &old.code, new: &new.code };
        let (old_rows, rows) = (old.code.rows() as u32, new.code.rows() as u32);
        let column_in = |layout: &Layout, stripe| layout.roles(stripe).position(|at| at == role);
        let column = column_in(new, stripe).ok_or_else(|| absurd("placement"))? as u32;
        let (number, first_member_page) = (stripe - first_stripe, new.first_member_page(stripe));
        let mut old_strip = None;
        for row in 0..rows {
            let unit_row = number * rows + row;
            let (old_number, old_row) = (unit_row / old_rows, unit_row % old_rows);
            if row == 0 || old_row == 0 {
                old_strip = column_in(old, first_old_stripe + old_number)
                    .filter(|_| self.written.at(old_number) != 0)
                    .map(|column| old_number * old.code.cells() as u32 + column as u32 * old_rows);
            }
            let cell = number * new.code.cells() as u32 + column * rows + row;
            if self.is_blank.at(cell) {
                continue;
            }
            let under = old_strip.map(|first| first + old_row).filter(|&at| !self.was_blank.at(at));
            let change = self.diff.compare(codes, cell, under)?;
            if change != Change::Nothing {
                let member_page = first_member_page + u64::from(row * new.element_pages);
                let (zero, logged) = (change == Change::Zeroes, under.is_some());
                let output = Output { role, row: member_page, zero, logged };
                self.outputs.push_within_capacity(output).map_err(|_| planner_fault())?;
            }
        }
        Ok(())
    }
}

/// Each data cell of a stripe, after the position of its first page.
pub(super) fn data_cells(layout: &Layout) -> impl Iterator<Item = (u32, u32)> + '_ {
    let cells = (0..).zip(layout.code.data_cells(layout.order));
    cells.map(|(ordinal, &cell)| (ordinal * layout.element_pages, cell.into()))
}

/// How many of the outputs that are not zero are `wanted`.
fn count(outputs: &[Output], wanted: impl Fn(&Output) -> bool) -> usize {
    outputs.iter().filter(|output| !output.zero && wanted(output)).count()
}
