// SPDX-License-Identifier: GPL-2.0
//! Plans an in-place migration, one unit at a time.

use super::diff::{Change, Codes, Diff, Term};
use super::lookup::{planner_fault, Lookup};
use super::space;
use crate::bits::ones;
use crate::code::Code;
use crate::ensure;
use crate::error::Result;
use crate::format::{Frame, Role};
use crate::layout::{Layout, Method, Migration};
use crate::list::{self, List};
use crate::wire::absurd;
use core::ops::Range;

/// The most pages of memory that the outputs of one unit take.
pub const UNIT_PAGES: usize = 2048;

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
/// data of their old ones. Otherwise the unit before takes them.
pub struct UnitPlanner {
    diff: Diff,
    /// By old stripe of the unit.
    written: Lookup<bool>,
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

fn gcd(mut first: u32, mut second: u32) -> u32 {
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
        let new = &*migration.layout;
        let same_pages = (old.element_pages, old.slot_pages) == (new.element_pages, new.slot_pages);
        if migration.method != Method::InPlace || !same_pages || old.slots != new.slots {
            return Err(absurd("reshape"));
        }
        let (old_stripes, new_stripes) = largest_unit(old, &new.code);
        let ((from, from_stripes), (to, to_stripes)) =
            in_order(is_back, (old, old_stripes), (new, new_stripes));
        let cells = to_stripes as usize * to.code.cells();
        let too_large = "too much would change at once";
        ensure!(is_back || new_stripes == 1 || cells <= UNIT_PAGES, Invalid, too_large);
        let mut planner = Self {
            diff: Diff::new(Codes { old: &from.code, new: &to.code }, from_stripes, to_stripes)?,
            written: Lookup::new(from_stripes, false)?,
            outputs: List::with_capacity(cells)?,
            reads: 0,
            max_output_pages: cells * new.element_pages as usize,
            is_back,
        };
        if planner.max_output_pages > UNIT_PAGES {
            let pages = planner.most_pages(old, migration, |outputs| count(outputs, |_| true))?;
            planner.max_output_pages = pages.unwrap_or(usize::MAX);
        }
        ensure!(planner.max_output_pages <= UNIT_PAGES, Invalid, too_large);
        Ok(planner)
    }

    /// The old and the new stripes of the unit that starts at `first_new_stripe`.
    pub fn unit(old: &Layout, new: &Layout, first_new_stripe: u32) -> (Range<u32>, Range<u32>) {
        let band = first_new_stripe / new.band_stripes();
        let (old_stripes, new_stripes) =
            unit_in_band(old, &new.code, first_new_stripe % new.band_stripes());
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
        let new = &*migration.layout;
        let (old_stripes, new_stripes) = Self::unit(old, new, first_new_stripe);
        let ((old, old_stripes), (new, new_stripes)) =
            in_order(self.is_back, (old, old_stripes), (new, new_stripes));
        let codes = Codes { old: &old.code, new: &new.code };
        // No user has yet reached the capacity that a migration adds.
        let held_pages = if self.is_back { migration.kept_pages } else { u64::MAX };
        self.find_held(old, old_stripes.clone(), held_pages, written);
        self.find_sources(old, new, migration.kept_pages, &old_stripes, new_stripes.clone())?;
        self.written.check()?;
        self.diff.begin(codes, old_stripes.start);
        self.outputs.truncate(0);
        for role in ones(new.placement.role_mask()) {
            for stripe in new_stripes.clone() {
                self.compare_strip(
                    old,
                    new,
                    role as Role,
                    stripe,
                    (old_stripes.start, new_stripes.start),
                )?;
            }
        }
        self.reads = self.diff.finish(codes)?;
        if old_stripes.len() > 1 {
            list::sort_by_key(&mut self.diff.terms, |term| term.stripe);
        }
        let pages = count(&self.outputs, |_| true) * new.element_pages as usize;
        (pages <= self.max_output_pages).then_some(()).ok_or_else(|| absurd("reshape"))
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
        written: &dyn Fn(u32) -> bool,
    ) {
        self.written.clear();
        self.diff.held.clear();
        for (number, stripe) in (0..).zip(stripes).filter(|&(_, stripe)| written(stripe)) {
            self.written.set(number, true);
            for (position, cell) in data_cells(old) {
                let held = old.address(stripe, position).is_some_and(|page| page < held_pages);
                self.diff.held.set(number * old.code.cells() as u32 + cell, held);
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
                    .filter(|_| self.written.at(old_number))
                    .map(|column| old_number * old.code.cells() as u32 + column as u32 * old_rows);
            }
            let cell = number * new.code.cells() as u32 + column * rows + row;
            let change = self.diff.compare(codes, cell, old_strip.map(|first| first + old_row))?;
            if change != Change::Nothing {
                let member_page = first_member_page + u64::from(row * new.element_pages);
                let (zero, logged) = (change == Change::Zeroes, old_strip.is_some());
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
