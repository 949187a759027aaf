// SPDX-License-Identifier: GPL-2.0
//! Plans a reshape: the layout to reach, how to get there, and what that costs.
//!
//! The steps are kept from being inlined into each other, so that their frames do not add up on the
//! kernel's stack. Nothing here does I/O. `Documentation/reshape.md` describes the kinds of change.

mod append;
mod cost;
mod diff;
mod in_place;
mod lookup;
mod outline;
mod restripe;
mod route;
mod space;
mod unit;

pub(crate) use cost::cost_in_windows;
pub use cost::{cost, cost_by_tiers, cost_where, long_write_percent, Cost};
pub use diff::Term;
pub(crate) use route::{next_codes, propose_cheapest, Route};
pub use unit::{Output, UnitPlanner, UNIT_PAGES};

use crate::bits::bit;
use crate::code::Code;
use crate::control::Strategy;
use crate::ensure;
use crate::error::{Cause, Result};
use crate::format::{Frame, Role};
use crate::host::PAGE_BYTES;
use crate::layout::{Layout, Method, Migration, Tiers, MAX_TIERS};
use crate::list;
use ecraid_base::Shared;
use outline::{with_capacity, Outline};

/// What the shape holds besides its layouts: the name, the frame and the migration's fields.
const SHAPE_OVERHEAD_BYTES: usize = 200;

/// What a plan in place must save of a restripe's cost, in percent, if it leaves long writes dearer
/// by more than so many.
const REAL_SAVING_PERCENT: u64 = 10;
const DEARER_PERCENT: u32 = 10;

/// What the array is to become.
pub struct Goal<'a> {
    /// The code.
    pub code: &'a Code,
    /// The roles afterwards, kept and new.
    pub roles: &'a [Role],
    /// The capacity, or `None` for all there is, which must then be no less than now.
    pub size_pages: Option<u64>,
    /// The new layout's [map key](crate::layout::Parts::map_key), whose side differs from the old layout's.
    pub map_key: u64,
}

/// A way to reach a [`Goal`].
pub enum Proposal {
    /// The same stripes and written map, with runs added or lengthened over zeroes, if any.
    Now(Shared<Layout>),
    /// Data or parity has to move.
    Migrate(Migration),
}

impl Proposal {
    /// The layout afterwards.
    pub fn layout(&self) -> &Shared<Layout> {
        match self {
            Self::Now(layout) => layout,
            Self::Migrate(migration) => &migration.layout,
        }
    }
}

/// The layout on larger members, which hold `bands` bands. The capacity stays as it is.
pub fn enlarge(old: &Layout, bands: u32) -> Result<Shared<Layout>> {
    Outline { slots: old.slots.extended(bands)?, ..Outline::of(old)? }.with_code(&old.code, old)
}

/// Finds the way to `goal` that `strategy` prefers.
pub fn propose(
    old: &Layout,
    frame: &Frame,
    goal: &Goal<'_>,
    strategy: Strategy,
) -> Result<Proposal> {
    goal.check(old)?;
    let stays = goal.keeps_stripes(old) && frame.check_layout(old).is_ok();
    if stays && (strategy != Strategy::Restripe || restripe::is_done(old)?) {
        let pages = goal.pages(old, old.pattern.indexes())?;
        if pages >= old.runs.pages() {
            return with_capacity(old, pages, old.map_key).map(Proposal::Now);
        }
    }
    let problem = Problem { old, frame, goal };
    if strategy == Strategy::Append {
        return problem.admit(append::propose(&problem)?).map(Proposal::Migrate);
    }
    let restriped = restripe::propose(&problem).and_then(|migration| problem.admit(migration));
    let mut best = restriped.and_then(|migration| problem.priced(migration));
    if strategy == Strategy::Minimal && !old.is_appended() {
        let restripe_pages = best.as_ref().map_or(u64::MAX, |&(_, pages)| pages);
        in_place::propose(&problem, &mut |candidate| {
            problem.keep_cheaper(&mut best, problem.tiered(candidate)?, restripe_pages)?;
            Ok(best.as_ref().map_or(u64::MAX, |&(_, pages)| pages))
        })?;
    }
    best.map(|(migration, _)| Proposal::Migrate(migration))
}

impl Goal<'_> {
    fn role_mask(&self) -> u64 {
        self.roles.iter().fold(0, |mask, &role| mask | bit(role))
    }

    fn check(&self, old: &Layout) -> Result<()> {
        let (columns, roles) = (self.code.columns(), self.role_mask().count_ones() as usize);
        ensure!(
            roles == columns && self.roles.len() == columns,
            Invalid,
            "the code does not fit this many disks",
            "it has {columns} columns, for {roles} disks"
        );
        let side = (self.map_key & 1) as u8;
        ensure!(side != old.side(), Invalid, "both layouts would share a written map");
        Ok(())
    }

    fn keeps_stripes(&self, old: &Layout) -> bool {
        let (new_code, old_code) = (self.code, &old.code);
        self.role_mask() == old.placement.role_mask()
            && new_code.same_equations(old_code)
            && (new_code.family(), new_code.name()) == (old_code.family(), old_code.name())
    }

    /// The capacity afterwards, if each band holds `band_pages`.
    fn pages(&self, old: &Layout, band_pages: u32) -> Result<u64> {
        let most = u64::from(band_pages) * u64::from(old.slots.bands());
        let (most_kib, now_kib) = (kib(most), kib(old.runs.pages()));
        let Some(pages) = self.size_pages else {
            ensure!(
                most_kib >= now_kib,
                Invalid,
                "the array would shrink",
                "from {now_kib}K; shrink what is on it first, then ask for --size {most_kib}K or less"
            );
            return Ok(most);
        };
        ensure!(pages > 0, Invalid, "the size is too small", "the least is {}K", kib(1));
        ensure!(pages <= most, Invalid, "the size is too large", "the most is {most_kib}K");
        Ok(pages)
    }
}

/// The arguments that every way of planning needs.
#[derive(Clone, Copy)]
struct Problem<'a> {
    old: &'a Layout,
    frame: &'a Frame,
    goal: &'a Goal<'a>,
}

impl Problem<'_> {
    fn migration(&self, layout: Shared<Layout>, method: Method) -> Migration {
        let kept_pages = layout.runs.pages().min(self.old.runs.pages());
        Migration { layout, method, kept_pages }
    }

    /// Gives a plan in place the old layout's tiers, and one more for the capacity that it adds,
    /// as far as the written map has room.
    #[inline(never)]
    fn tiered(&self, migration: Migration) -> Result<Migration> {
        let (old, new) = (self.old, &*migration.layout);
        let height = space::height(old, migration.kept_pages).next_multiple_of(old.element_pages);
        let kept = old.pattern.tier_starts().iter().copied().filter(|&start| start < height);
        let mut starts = list::collect(kept)?;
        let bits = u64::from(new.stripes()) * (starts.len() as u64 + 2).next_power_of_two();
        let grows = new.pattern.indexes() > old.pattern.indexes().max(height);
        if grows && starts.len() + 2 <= MAX_TIERS && bits <= self.frame.max_stripes() {
            starts.push(height)?;
        }
        if *starts == *new.pattern.tier_starts() {
            return Ok(migration);
        }
        let outline = Outline { pattern: new.pattern.with_tiers(&starts)?, ..Outline::of(new)? };
        Ok(Migration { layout: outline.with_code(&new.code, old)?, ..migration })
    }

    /// Refuses a migration that the metadata or the log has no room for.
    #[inline(never)]
    fn admit(&self, migration: Migration) -> Result<Migration> {
        self.frame.check_layout(&migration.layout)?;
        let room = self.frame.shape_room_bytes().saturating_sub(SHAPE_OVERHEAD_BYTES);
        let (old_bytes, new_bytes) = (self.old.encoded_bytes(), migration.layout.encoded_bytes());
        // Half stays free, so that the next reshape fits too.
        let fits = old_bytes + new_bytes <= room && new_bytes <= room / 2;
        ensure!(fits, Invalid, "the layout does not fit in the metadata area");
        if migration.method == Method::InPlace {
            UnitPlanner::new(self.old, &migration)?.check_log(self.old, &migration, self.frame)?;
        }
        Ok(migration)
    }

    /// Adds the pages that `migration` reads and writes on a full array.
    fn priced(&self, migration: Migration) -> Result<(Migration, u64)> {
        let traffic =
            cost::traffic(self.old, &migration, u64::MAX, &|_| Tiers::MAX, UNIT_PAGES as u32)?;
        Ok((migration, traffic.total()))
    }

    /// A candidate that is past some limit is no failure, since restriping remains.
    fn keep_cheaper(
        &self,
        best: &mut Result<(Migration, u64)>,
        candidate: Migration,
        restripe_pages: u64,
    ) -> Result<()> {
        let candidate = match self.admit(candidate) {
            Err(error) if error.cause == Cause::Invalid => return Ok(()),
            admitted => self.priced(admitted?)?,
        };
        let cheaper = match &*best {
            Ok((_, pages)) => candidate.1 < *pages,
            Err(error) => error.cause == Cause::Invalid,
        };
        let saves = candidate.1 <= restripe_pages - restripe_pages / 100 * REAL_SAVING_PERCENT;
        if cheaper && (saves || !cost::is_dearer(&candidate.0.layout, DEARER_PERCENT)?) {
            *best = Ok(candidate);
        }
        Ok(())
    }
}

fn kib(pages: u64) -> u64 {
    pages.saturating_mul(PAGE_BYTES as u64 / 1024)
}
