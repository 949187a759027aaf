// SPDX-License-Identifier: GPL-2.0
//! What a reshape reads and writes, and what long writes cost afterwards.

use super::diff::stripe_terms;
use super::lookup::Lookup;
use super::unit::data_cells;
use super::{Proposal, UnitPlanner, UNIT_PAGES};
use crate::code::{Cell, Code};
use crate::error::Result;
use crate::layout::{Layout, Method, Migration, Place, Tiers};
use crate::list::{self, List};
use core::ops::Range;

/// Log trailers, checkpoints and written maps, in pages for each thousand others.
const METADATA_PER_MILLE: u64 = 15;
/// The planning steps that one estimate may take.
const SAMPLE_STEPS: usize = 1 << 16;
/// The most places at which an estimate looks for written data.
const PROBES: u32 = 1 << 16;
/// One page, in the fixed-point numbers that shares of a stripe are counted in.
const SHARE_ONE: u64 = 1 << 12;
/// The fewest stripes in an estimate.
const LEAST_SAMPLES: u32 = 64;
/// Where a band is sampled in part, so many neighbours are taken together, since added disks
/// take their strips in short cycles.
const BURST_STRIPES: u32 = 16;

/// The price of a [`Proposal`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cost {
    /// The pages read from all members.
    pub read_pages: u64,
    /// The pages written to all members, with zeroing, log and metadata.
    pub written_pages: u64,
    /// Pages read and written for 100 pages of long sequential writes afterwards, log aside.
    pub sequential_write_percent: u32,
    /// The same for a fresh array of the new shape.
    pub fresh_sequential_write_percent: u32,
}

/// Pages to and from the members.
#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    read: u64,
    written: u64,
}

impl Traffic {
    pub fn total(self) -> u64 {
        self.read + self.written
    }
}

/// The price if the written stripes of `old` are its first `written_stripes`.
pub fn cost(old: &Layout, proposal: &Proposal, written_stripes: u64) -> Result<Cost> {
    cost_where(old, proposal, written_stripes, &|stripe| u64::from(stripe) < written_stripes)
}

/// The price if `written` holds for `written_stripes` of `old`, from a bounded number of samples.
pub fn cost_where(
    old: &Layout,
    proposal: &Proposal,
    written_stripes: u64,
    written: &dyn Fn(u32) -> bool,
) -> Result<Cost> {
    let tiers = |stripe| if written(stripe) { Tiers::MAX } else { 0 };
    cost_by_tiers(old, proposal, written_stripes, &tiers)
}

/// The same, given the `written` tiers of each stripe.
pub fn cost_by_tiers(
    old: &Layout,
    proposal: &Proposal,
    written_stripes: u64,
    written: &dyn Fn(u32) -> Tiers,
) -> Result<Cost> {
    cost_in_windows(old, proposal, written_stripes, written, UNIT_PAGES as u32)
}

/// The same, where a restripe gathers `window_pages` of data at once.
pub(crate) fn cost_in_windows(
    old: &Layout,
    proposal: &Proposal,
    written_stripes: u64,
    written: &dyn Fn(u32) -> Tiers,
    window_pages: u32,
) -> Result<Cost> {
    let traffic = match proposal {
        Proposal::Now(_) => Traffic::default(),
        Proposal::Migrate(migration) => {
            traffic(old, migration, written_stripes, written, window_pages)?
        }
    };
    let new = proposal.layout();
    let data_cells = new.code.data_cells(new.order).len();
    Ok(Cost {
        read_pages: traffic.read,
        written_pages: traffic.written + traffic.total() * METADATA_PER_MILLE / 1000,
        sequential_write_percent: long_write_percent(new, 0..u64::MAX)?.unwrap_or(0),
        fresh_sequential_write_percent: percent(new.code.cells(), data_cells),
    })
}

pub(super) fn traffic(
    old: &Layout,
    migration: &Migration,
    written_stripes: u64,
    written: &dyn Fn(u32) -> Tiers,
    window_pages: u32,
) -> Result<Traffic> {
    match written_stripes.min(old.stripes().into()) {
        0 => Ok(Traffic::default()),
        stripes if migration.method == Method::InPlace => {
            in_place(old, migration, stripes, written)
        }
        stripes => Ok(gathered(old, migration, stripes, written, window_pages)),
    }
}

/// Each written page that is kept bears its share of what is read from its old stripe, and of the
/// new stripe that it goes to.
fn gathered(
    old: &Layout,
    migration: &Migration,
    written_stripes: u64,
    written: &dyn Fn(u32) -> Tiers,
    window_pages: u32,
) -> Traffic {
    let (new, kept) = (&*migration.layout, migration.kept_pages);
    let is_written = |at: Place| written(at.stripe) & old.tier(at.stripe, at.position) != 0;
    let moves = |page| page < kept && old.locate(page).is_some_and(is_written);
    let write_share = |sources: usize| share(new.code.cells(), sources);
    let cells = new.code.cells().max(old.code.cells());
    let wanted = (SAMPLE_STEPS / cells).clamp(LEAST_SAMPLES as usize, 1024) as u64;
    let (mut probes, mut hits, mut shares) = (0, 0, Traffic::default());
    while probes < PROBES && hits < wanted {
        let page = spread(probes, kept);
        if let Some(place) = moves(page).then(|| new.locate(page)).flatten() {
            let pages = data_cells(new).filter_map(|(at, _)| new.address(place.stripe, at));
            shares.written += write_share(pages.filter(|&page| moves(page)).count());
            shares.read += read_share(old, migration, page, written, window_pages);
            hits += 1;
        }
        probes += 1;
    }
    let mut pages = kept * hits / u64::from(probes);
    let mut mean = Traffic {
        read: shares.read / hits.max(1),
        written: shares.written.checked_div(hits).unwrap_or(write_share(data_cells(new).count())),
    };
    let probes_each_stripe = u64::from(PROBES) * u64::from(old.stripe_data_pages()) / kept.max(1);
    if hits < LEAST_SAMPLES.into() && probes_each_stripe < 8 {
        // So little is written that the count says more than the probes.
        let most = kept * u64::from(LEAST_SAMPLES) / u64::from(PROBES);
        pages = most.min(written_stripes * u64::from(old.stripe_data_pages()));
        let share_at =
            |probe| read_share(old, migration, spread(probe, kept), &|_| Tiers::MAX, window_pages);
        let any = (0..LEAST_SAMPLES).map(share_at);
        mean.read = any.sum::<u64>() / u64::from(LEAST_SAMPLES);
    }
    let scaled = |share: u64| pages.saturating_mul(share) / SHARE_ONE;
    Traffic { read: scaled(mean.read), written: scaled(mean.written) }
}

/// What a restripe reads from the old stripe of `page`, for each page that it keeps of it. The
/// first window to take any reads it whole, to check it; later ones read their own pages again.
fn read_share(
    old: &Layout,
    migration: &Migration,
    page: u64,
    written: &dyn Fn(u32) -> Tiers,
    window_pages: u32,
) -> u64 {
    let Some(Place { stripe, .. }) = old.locate(page) else { return 0 };
    let held = data_cells(old).filter(|&(at, _)| old.tier(stripe, at) & written(stripe) != 0);
    let pages = held.filter_map(|(at, _)| old.address(stripe, at));
    let (mut first_window, mut kept, mut in_first) = (u32::MAX, 0, 0);
    for window in pages.filter_map(|page| window(migration, page, window_pages)) {
        if window < first_window {
            (first_window, in_first) = (window, 0);
        }
        in_first += usize::from(window == first_window);
        kept += 1;
    }
    ecraid_base::breathe();
    let cells = old.code.cells() - old.blank_cells(stripe, written(stripe)).count();
    share(cells + kept - in_first, kept)
}

/// The cursor at the start of the window that moves `page`, if that is kept. Windows are taken to
/// be as long as memory and the band allow, though the end of a job's step cuts one short.
fn window(migration: &Migration, page: u64, window_pages: u32) -> Option<u32> {
    let new = &*migration.layout;
    let stripe = new.locate(page).filter(|_| page < migration.kept_pages)?.stripe;
    // Steps and stripes are in the same order or in the reverse, so this maps both ways.
    let step = migration.stripes(stripe..stripe + 1).start;
    let window_stripes = (window_pages / new.stripe_data_pages()).max(1);
    Some(step - step % new.band_stripes() % window_stripes)
}

/// What each of `bearers` bears of `cells`, in units of [`SHARE_ONE`].
fn share(cells: usize, bearers: usize) -> u64 {
    cells as u64 * SHARE_ONE / bearers.max(1) as u64
}

fn in_place(
    old: &Layout,
    migration: &Migration,
    written_stripes: u64,
    written: &dyn Fn(u32) -> Tiers,
) -> Result<Traffic> {
    let mut planner = UnitPlanner::new(old, migration)?;
    let (mut sample, mut stripes) = sample_units(old, migration, &mut planner, written)?;
    if stripes < written_stripes.min(LEAST_SAMPLES.into()).div_ceil(2) {
        // The probes missed most of what little is written.
        (sample, stripes) = sample_units(old, migration, &mut planner, &|_| Tiers::MAX)?;
    }
    let scale = u64::from(old.element_pages) * written_stripes;
    let scaled = |cells: u64| cells.saturating_mul(scale) / stripes.max(1);
    Ok(Traffic { read: scaled(sample.read), written: scaled(sample.written) })
}

/// Walks through the units of a band, taking each from another band where it holds data.
/// Returns their traffic in cells, and how many written old stripes they have.
fn sample_units(
    old: &Layout,
    migration: &Migration,
    planner: &mut UnitPlanner,
    written: &dyn Fn(u32) -> Tiers,
) -> Result<(Traffic, u64)> {
    let new = &*migration.layout;
    let (bands, band_stripes) = (new.slots.bands(), new.band_stripes());
    let (samples, is_written) = (sample_stripes(new), |stripe| written(stripe) != 0);
    let (mut sample, mut written_stripes) = (Traffic::default(), 0);
    let (mut probes, mut walked, mut stripe) = (0.., 0, 0);
    while walked < samples {
        let tried = probes.by_ref().take((2 * bands).min(PROBES / samples) as usize);
        let starts = tried.map(|probe| spread(probe, bands.into()) as u32 * band_stripes + stripe);
        let mut units = starts.map(|start| UnitPlanner::unit(old, new, start));
        if let Some((old_stripes, new_stripes)) = units.find(|unit| unit.0.clone().any(is_written))
        {
            planner.plan_tiers(old, migration, new_stripes.start, written)?;
            let outputs = planner.outputs().iter();
            sample.written += outputs.map(|at| 1 + u64::from(at.logged && !at.zero)).sum::<u64>();
            sample.read += u64::from(planner.cells_read());
            written_stripes += old_stripes.filter(|&stripe| is_written(stripe)).count() as u64;
        }
        let passed = UnitPlanner::unit(old, new, stripe).1;
        walked += passed.len() as u32;
        stripe = passed.end % band_stripes;
        if samples < band_stripes {
            let due = walked / BURST_STRIPES * BURST_STRIPES * band_stripes / samples;
            stripe = stripe.max(due).min(band_stripes - 1);
        }
        ecraid_base::breathe();
    }
    Ok((sample, written_stripes))
}

/// Roughly how many steps it takes to plan one stripe of `code`.
pub(super) fn work(code: &Code) -> usize {
    let terms = stripe_terms(code);
    terms * (terms / code.cells() / 4).max(1)
}

/// How many stripes an estimate looks at: whole bands, unless one is too much work.
fn sample_stripes(layout: &Layout) -> u32 {
    if layout.is_appended() {
        return layout.band_stripes();
    }
    let most = LEAST_SAMPLES.max((SAMPLE_STEPS / work(&layout.code).max(1)) as u32);
    let whole_bands = (2 * LEAST_SAMPLES).next_multiple_of(layout.band_stripes());
    if layout.band_stripes() > most {
        return most;
    }
    whole_bands.min(most.next_multiple_of(layout.band_stripes()))
}

/// Steps through `0..bound` by the golden ratio, which keeps in time with no rotation.
fn spread(number: u32, bound: u64) -> u64 {
    let fraction = u64::from(number).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((u128::from(fraction) * u128::from(bound)) >> 64) as u64
}

fn percent(part: usize, whole: usize) -> u32 {
    ((part * 100 + whole / 2) / whole.max(1)) as u32
}

/// Whether long writes cost over `margin_percent` more than on a fresh array.
pub(super) fn is_dearer(layout: &Layout, margin_percent: u32) -> Result<bool> {
    let fresh = percent(layout.code.cells(), layout.code.data_cells(layout.order).len());
    Ok(long_write_percent(layout, 0..u64::MAX)?.unwrap_or(0) * 100 > fresh * (100 + margin_percent))
}

/// The pages read and written for 100 of long writes among the addresses `pages`, log aside, unless
/// there are too few of those. A long write reaches a stripe once for each run that has addresses in it.
pub fn long_write_percent(layout: &Layout, pages: Range<u64>) -> Result<Option<u32>> {
    let (code, runs) = (&layout.code, layout.runs.list());
    let bands = runs.iter().map(|(_, run)| run.end_band()).max().unwrap_or(0);
    let samples = LEAST_SAMPLES.next_multiple_of(layout.band_stripes());
    let mut touched = Lookup::new(code.cells() as u32, false)?;
    let mut cells: List<(usize, Cell)> = List::with_capacity(code.cells())?;
    let (mut transfers, mut written) = (0, 0);
    for number in 0..samples {
        let stripe =
            spread(number, bands) as u32 * layout.band_stripes() + number % layout.band_stripes();
        cells.truncate(0);
        for (position, cell) in data_cells(layout) {
            if let Some(page) = layout.address(stripe, position).filter(|at| pages.contains(at)) {
                cells.push((runs.partition_point(|(start, _)| *start <= page), cell as Cell))?;
            }
        }
        list::sort_by_key(&mut cells, |&(run, _)| run);
        for write in cells.chunk_by(|one, next| one.0 == next.0) {
            let (cells, absent) =
                (write.iter().map(|&(_, cell)| cell), layout.blank_cells(stripe, Tiers::MAX));
            transfers += write_transfers(code, cells, absent, &mut touched);
        }
        written += cells.len();
        ecraid_base::breathe();
    }
    touched.check()?;
    Ok((written > 0).then(|| percent(transfers, written)))
}

/// The cells read and written to change `cells`, in the cheaper of the two ways.
fn write_transfers(
    code: &Code,
    cells: impl Iterator<Item = Cell>,
    absent: impl Iterator<Item = Cell>,
    touched: &mut Lookup<bool>,
) -> usize {
    let count = |touched: &Lookup<bool>| touched.entries().iter().filter(|&&is| is).count();
    touched.clear();
    for cell in cells {
        touched.set(cell.into(), true);
        code.parities_of(cell).iter().for_each(|&parity| touched.set(parity.into(), true));
    }
    let writes = count(touched);
    for &parity in code.parity_cells() {
        if touched.at(parity.into()) {
            code.support(parity).iter().for_each(|&data| touched.set(data.into(), true));
        }
    }
    absent.for_each(|cell| touched.set(cell.into(), false));
    count(touched).min(2 * writes)
}
