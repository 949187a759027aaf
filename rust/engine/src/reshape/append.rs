// SPDX-License-Identifier: GPL-2.0
//! Growth that leaves the old stripes as they are, and makes new ones beside them.
//!
//! Each old member hands some whole strips to the added ones. The shelves that those leave, and the
//! rest of the added members, become new, unwritten stripes. Old stripes lack the added columns, so
//! no parity changes, and nothing that holds data is overwritten.

use super::lookup::{planner_fault, Lookup};
use super::outline::Outline;
use super::space::Space;
use super::Problem;
use crate::bits::{bit, ones};
use crate::code::{Cell, Code, Order};
use crate::error::Result;
use crate::layout::{Layout, Method, Migration, Pattern, Placement, NO_SHELF};
use crate::list::{self, List};
use crate::role::Role;
use crate::{ensure, error};

const CANNOT: &str = "cannot append";
/// How much dearer than in the array's first stripes a long write may be in a new one, in percent.
const NARROW_PERCENT: u32 = 5;

#[inline(never)]
pub fn propose(problem: &Problem<'_>) -> Result<Migration> {
    let Problem { old, goal, .. } = *problem;
    let (before, after) = (old.placement.role_mask(), goal.role_mask());
    let only_adds = before & !after == 0 && after != before;
    ensure!(only_adds, Invalid, CANNOT, "it only adds disks; use another strategy");
    check_code(old, goal.code)?;
    let mut band = Band::of(old, goal.code)?;
    let addition = band.best_addition().ok_or_else(|| {
        error!(Invalid, CANNOT, "the members are too small for a new stripe in each band")
    })?;
    band.make_room(addition)?;
    band.add_stripes(addition)?;
    let pattern = band.pattern()?;
    let pages = goal.pages(old, pattern.indexes())?;
    ensure!(pages >= old.runs.pages(), Invalid, CANNOT, "it cannot lower the size");
    let outline = Outline {
        element_pages: old.element_pages,
        slots: old.slots.moved(Method::InPlace)?,
        runs: Space::holding(old, pages, pattern.indexes())?.filled_to(pages)?,
        pattern,
        placement: band.placement(after & !before)?,
        map_key: goal.map_key,
    };
    Ok(problem.migration(outline.with_code(goal.code, old)?, Method::InPlace))
}

/// The column of `to` that continues `column` of `from`.
pub(super) fn same_column(from: &Code, column: usize, to: &Code) -> Option<usize> {
    (0..to.columns()).find(|&other| to.column_label(other) == from.column_label(column))
}

/// Refuses a `new` code that is not the old one with more columns of data at its end.
fn check_code(old: &Layout, new: &Code) -> Result<()> {
    let (code, rows) = (&old.code, old.code.rows());
    let same_cell = |&cell: &Cell| {
        let (row, column) = code.place(cell);
        same_column(code, column, new).map_or(Cell::MAX, |column| (column * rows + row) as Cell)
    };
    let is_old = |&cell: &Cell| same_column(new, new.place(cell).1, code).is_some();
    let keeps_parity = |parity: &Cell| {
        ecraid_base::breathe();
        let sources = new.support(same_cell(parity)).iter().copied().filter(is_old);
        new.is_parity(same_cell(parity)) && sources.eq(code.support(*parity).iter().map(same_cell))
    };
    let extends = new.rows() == rows
        && new.parity_cells().len() == code.parity_cells().len()
        && code.parity_cells().iter().all(keeps_parity);
    let (name, disks) = (code.name(), new.columns());
    ensure!(extends, Invalid, CANNOT, "{name} would change its parity on {disks} disks");
    let data = code.data_cells(old.order);
    let first = new.data_cells(old.order).iter().copied().take(data.len());
    let order = if old.order == Order::Row { " in row order" } else { "" };
    ensure!(
        first.eq(data.iter().map(same_cell)),
        Invalid,
        CANNOT,
        "{name}{order} puts new columns amid the old data"
    );
    Ok(())
}

/// The new stripes of a band. Where the strips are too few, some lack their last columns of data.
#[derive(Clone, Copy)]
struct Addition {
    stripes: u32,
    strips: u32,
}

impl Addition {
    /// How many of `tracks` the stripes before `stripe` leave out between them.
    fn gaps_before(self, stripe: u32, tracks: u32) -> u32 {
        let gaps = self.stripes * tracks - self.strips;
        gaps * stripe / self.stripes
    }

    /// The tracks that `stripe` uses. They take turns at being left out.
    fn tracks_of(self, stripe: u32, tracks: u32) -> u64 {
        let gaps = self.gaps_before(stripe, tracks)..self.gaps_before(stripe + 1, tracks);
        gaps.fold(bit(tracks as usize) - 1, |used, gap| used & !bit((gap % tracks) as usize))
    }

    /// How many of the strips lie on `track`.
    fn strips_on(self, track: u32, tracks: u32) -> u32 {
        self.stripes - self.gaps_before(self.stripes, tracks).saturating_sub(track).div_ceil(tracks)
    }
}

/// One band of the new layout. The added tracks follow the old ones.
struct Band<'a> {
    old: &'a Layout,
    code: &'a Code,
    /// The shelves of a track.
    height: u32,
    /// By stripe and column.
    tracks: List<u8>,
    shelves: List<u16>,
    /// By track and shelf.
    is_taken: Lookup<bool>,
    /// By track: how many of its shelves are not.
    free: Lookup<u32>,
}

impl<'a> Band<'a> {
    /// The old stripes, each on its old shelves.
    #[inline(never)]
    fn of(old: &'a Layout, code: &'a Code) -> Result<Self> {
        let (width, height) = (code.columns() as u32, old.slot_pages / old.strip_pages());
        let mut band = Self {
            old,
            code,
            height,
            tracks: List::new(),
            shelves: List::new(),
            is_taken: Lookup::new(width * height, false)?,
            free: Lookup::new(width, height)?,
        };
        let origins = (0..code.columns()).map(|column| same_column(code, column, &old.code));
        let origins = list::collect(origins)?;
        for stripe in 0..old.band_stripes() {
            let shelves = old.placement.shelves().map(|shelves| shelves.of(stripe));
            let mut added = old.code.columns() as u8..;
            for &origin in origins.iter() {
                let track = origin.and_then(|at| old.placement.tracks(stripe).get(at).copied());
                let shelf = origin.and_then(|at| match shelves {
                    Some(shelves) => shelves.get(at).copied(),
                    None => Some(stripe as u16),
                });
                band.push(track.or_else(|| added.next()), shelf)?;
            }
            ecraid_base::breathe();
        }
        Ok(band)
    }

    fn width(&self) -> u32 {
        self.code.columns() as u32
    }

    /// Adds the next column.
    fn push(&mut self, track: Option<u8>, shelf: Option<u16>) -> Result<()> {
        let (track, shelf) = (track.ok_or_else(planner_fault)?, shelf.unwrap_or(NO_SHELF));
        self.tracks.push(track)?;
        self.shelves.push(shelf)?;
        if shelf != NO_SHELF {
            self.mark(track, shelf, true);
        }
        Ok(())
    }

    fn mark(&mut self, track: u8, shelf: u16, is_taken: bool) {
        self.is_taken.set(u32::from(track) * self.height + u32::from(shelf), is_taken);
        let change = if is_taken { -1 } else { 1 };
        self.free.update(track.into(), |free| free.saturating_add_signed(change));
    }

    fn lowest_free(&self, track: u8) -> Result<u16> {
        let is_free = |shelf: &u32| !self.is_taken.at(u32::from(track) * self.height + shelf);
        (0..self.height).find(is_free).map(|shelf| shelf as u16).ok_or_else(planner_fault)
    }

    /// The columns that a stripe may lack, the last of its data first.
    fn spare_columns(&self) -> impl Iterator<Item = usize> + '_ {
        let code = self.code;
        let strips = code.data_cells(self.old.order).rchunks_exact(code.rows());
        strips.map_while(|cells| {
            let column = code.place(*cells.first()?).1;
            cells.iter().all(|&cell| code.place(cell).1 == column).then_some(column)
        })
    }

    /// The fewest columns of a new stripe.
    fn least_width(&self) -> u32 {
        let parity = self.code.parity_disks() as u32;
        let data = self.old.data_pages(0) / self.old.strip_pages();
        let is_cheap = |width: &u32| {
            width * data * 100 <= (width - parity) * (data + parity) * (100 + NARROW_PERCENT)
        };
        let least = self.width().saturating_sub(self.spare_columns().count() as u32);
        (least.max(parity + 1)..self.width()).find(is_cheap).unwrap_or(self.width())
    }

    /// How many strips `track` must give up for `addition`, or if negative can take.
    fn excess(&self, track: u32, addition: Addition) -> i64 {
        i64::from(addition.strips_on(track, self.width())) - i64::from(self.free.at(track))
    }

    /// The addition with the most data, and then with the fewest stripes.
    fn best_addition(&self) -> Option<Addition> {
        let (width, least_width) = (self.width(), self.least_width());
        let fits = |&addition: &Addition| {
            let excess = |track| self.excess(track, addition);
            let (old, added) =
                (0..self.old.code.columns() as u32, self.old.code.columns() as u32..width);
            addition.strips >= addition.stripes * least_width
                && added.clone().all(|track| excess(track) <= 0)
                && old.map(|track| excess(track).max(0)).chain(added.map(excess)).sum::<i64>() <= 0
        };
        let free: u32 = self.free.entries().iter().sum();
        let counts = (1..=free).rev().take((width * width) as usize);
        let additions = counts.map(|strips| Addition { stripes: strips.div_ceil(width), strips });
        // Of equals, this takes the last.
        additions
            .filter(fits)
            .max_by_key(|it| it.strips - it.stripes * self.code.parity_disks() as u32)
    }

    /// Moves strips to the added tracks. Each old track gives up those of consecutive stripes, so
    /// that the new stripes lie side by side on it.
    fn make_room(&mut self, addition: Addition) -> Result<()> {
        let (stripes, mut next) = (self.old.band_stripes(), 0);
        for track in 0..self.old.code.columns() as u8 {
            while self.excess(track.into(), addition) > 0 {
                let mut lap = (next..next + stripes).map(|stripe| stripe % stripes);
                let found = lap.find_map(|at| Some((at, self.find_move(at, track, addition)?)));
                let (stripe, (strip, gap)) = found.ok_or_else(|| {
                    error!(Invalid, CANNOT, "too few stripes have strips to give")
                })?;
                self.tracks.swap(strip, gap);
                let to = self.tracks.get(strip).copied().ok_or_else(planner_fault)?;
                let shelf = self.lowest_free(to)?;
                let place = self.shelves.get_mut(strip).ok_or_else(planner_fault)?;
                let left = core::mem::replace(place, shelf);
                self.mark(track, left, false);
                self.mark(to, shelf, true);
                next = stripe + 1;
                ecraid_base::breathe();
            }
        }
        Ok(())
    }

    /// The strip that `stripe` has on `track`, and a column that it lacks on an added track with room.
    fn find_move(&self, stripe: u32, track: u8, addition: Addition) -> Option<(usize, usize)> {
        let strips = (stripe * self.width()) as usize..((stripe + 1) * self.width()) as usize;
        let on = |track: u8, is_there: bool| {
            let strip = strips.clone().find(|&strip| self.tracks.get(strip) == Some(&track))?;
            ((self.shelves.get(strip) != Some(&NO_SHELF)) == is_there).then_some(strip)
        };
        let added = self.old.code.columns() as u8..self.width() as u8;
        let mut roomy = added.filter(|&track| self.excess(track.into(), addition) < 0);
        on(track, true).zip(roomy.find_map(|track| on(track, false)))
    }

    fn add_stripes(&mut self, addition: Addition) -> Result<()> {
        let width = self.width();
        for stripe in 0..addition.stripes {
            let used = addition.tracks_of(stripe, width);
            let count = used.count_ones() as usize;
            let lacking = self.spare_columns().take(width as usize - count);
            let lacking = lacking.fold(0, |columns, column| columns | bit(column));
            // As in a fresh layout, each stripe is turned back by two tracks or one.
            let turn = stripe as usize * (count - 1 - count % 2) % count;
            let (mut used, mut unused) = (ones(used).cycle().skip(turn), ones(!used));
            for column in 0..width as usize {
                let is_there = lacking & bit(column) == 0;
                let track = if is_there { used.next() } else { unused.next() };
                let track = track.map(|track| track as u8);
                let shelf = track.filter(|_| is_there).map(|track| self.lowest_free(track));
                self.push(track, shelf.transpose()?)?;
            }
            ecraid_base::breathe();
        }
        self.is_taken.check()?;
        self.free.check()
    }

    /// The old indexes where they were in their stripes, and then the new stripes' data.
    #[inline(never)]
    fn pattern(&self) -> Result<Pattern> {
        let (old, narrow) = (self.old, self.old.stripe_data_pages());
        let wide = self.code.data_cells(old.order).len() as u32 * old.element_pages;
        let kept = old.pattern.spans().iter().flat_map(|span| {
            let end = span.position + span.pages;
            (span.position / narrow..end.div_ceil(narrow)).map(move |stripe| {
                let first = span.position.max(stripe * narrow);
                (stripe * wide + first % narrow, end.min((stripe + 1) * narrow) - first)
            })
        });
        let stripes = (0..).zip(self.shelves.chunks(self.width() as usize));
        let added = stripes.skip(old.band_stripes() as usize).map(|(stripe, shelves)| {
            let lacking = shelves.iter().filter(|&&shelf| shelf == NO_SHELF).count() as u32;
            (stripe * wide, wide - lacking * old.strip_pages())
        });
        Pattern::new(kept.chain(added))?.with_tiers(old.pattern.tier_starts())
    }

    /// The placement in which the `added` roles keep the added tracks in every band.
    #[inline(never)]
    fn placement(self, added: u64) -> Result<Placement> {
        let placement = &self.old.placement;
        let turns = (0..placement.turn_count() as u32).flat_map(|band| {
            placement.turn(band).iter().copied().chain(ones(added).map(|role| role as Role))
        });
        Placement::new(self.code.columns(), self.tracks, list::collect(turns)?)
            .with_shelves(self.shelves)
    }
}
