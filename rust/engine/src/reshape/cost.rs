//! What a reshape reads and writes, and what long writes cost afterwards.

use super::diff::stripe_terms;
use super::table::Table;
use super::unit::data_cells;
use super::{space, Proposal, UnitPlanner};
use crate::code::{Cell, Code};
use crate::error::Result;
use crate::layout::{Layout, Method, Migration};
use crate::list::{self, List};

/// Log trailers, checkpoints and written maps, in pages for each thousand others.
const METADATA_PER_MILLE: u64 = 15;
/// The planning steps that one estimate may take.
const SAMPLE_STEPS: usize = 1 << 16;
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

/// Estimates from samples, taking the written stripes of `old` to be its first `written_stripes`.
pub fn cost(old: &Layout, proposal: &Proposal, written_stripes: u64) -> Result<Cost> {
    let traffic = match proposal {
        Proposal::Now(_) => Traffic::default(),
        Proposal::Migrate(migration) => traffic(old, migration, written_stripes)?,
    };
    let new = proposal.layout();
    let data_cells = new.code.data_cells(new.order).len();
    Ok(Cost {
        read_pages: traffic.read,
        written_pages: traffic.written + traffic.total() * METADATA_PER_MILLE / 1000,
        sequential_write_percent: sequential_write_percent(new)?,
        fresh_sequential_write_percent: percent(new.code.cells(), data_cells),
    })
}

pub(super) fn traffic(old: &Layout, migration: &Migration, written: u64) -> Result<Traffic> {
    match written.min(old.stripes().into()) as u32 {
        0 => Ok(Traffic::default()),
        stripes if migration.method == Method::InPlace => in_place(old, migration, stripes),
        stripes => Ok(gathered(old, migration, stripes)),
    }
}

fn gathered(old: &Layout, migration: &Migration, written_stripes: u32) -> Traffic {
    let (bands, stripes) =
        (written_stripes / old.band_stripes(), written_stripes % old.band_stripes());
    let runs = space::cut(old, migration.kept_pages);
    let whole_bands = runs
        .clone()
        .map(|run| run.pages.min(u64::from(bands.saturating_sub(run.band)) * u64::from(run.width)));
    let last_band = runs
        .flat_map(space::rectangles)
        .filter(|run| (u64::from(run.band)..run.end_band()).contains(&bands.into()));
    let last_band_pages = last_band.map(|run| run.width).sum::<u32>();
    let read = whole_bands.sum::<u64>()
        + u64::from(last_band_pages.min(stripes * old.stripe_data_pages()));
    let new = &migration.layout;
    let stripe_pages = new.code.cells() as u64 * u64::from(new.element_pages);
    Traffic { read, written: read.div_ceil(new.stripe_data_pages().into()) * stripe_pages }
}

fn in_place(old: &Layout, migration: &Migration, written_stripes: u32) -> Result<Traffic> {
    let new = &*migration.layout;
    let mut planner = UnitPlanner::new(old, migration)?;
    let bands = written_stripes.div_ceil(old.band_stripes());
    let (band_stripes, samples) = (new.band_stripes(), sample_stripes(new));
    let (mut sample, mut number) = (Traffic::default(), 0);
    let (mut old_sampled, mut new_sampled, mut stripe) = (0u64, 0, 0);
    while new_sampled < samples {
        let band = spread(number, bands);
        let (old_stripes, new_stripes) = UnitPlanner::unit(old, new, band * band_stripes + stripe);
        planner.plan(old, migration, new_stripes.start, &|_| true)?;
        let writes = planner.outputs().iter().map(|cell| 1 + u64::from(cell.logged && !cell.zero));
        sample.written += writes.sum::<u64>();
        sample.read += u64::from(planner.cells_read());
        old_sampled += old_stripes.len() as u64;
        new_sampled += new_stripes.len() as u32;
        let due = new_sampled / BURST_STRIPES * BURST_STRIPES * band_stripes / samples;
        stripe = new_stripes.end % band_stripes;
        if samples < band_stripes {
            stripe = stripe.max(due).min(band_stripes - 1);
        }
        number += 1;
        ecraid_base::breathe();
    }
    let scale = u64::from(old.element_pages) * u64::from(written_stripes);
    let scaled = |cells: u64| cells.saturating_mul(scale) / old_sampled.max(1);
    Ok(Traffic { read: scaled(sample.read), written: scaled(sample.written) })
}

/// Roughly how many steps it takes to plan one stripe of `code`.
pub(super) fn work(code: &Code) -> usize {
    let terms = stripe_terms(code);
    terms * (terms / code.cells() / 4).max(1)
}

/// How many stripes an estimate looks at: whole bands, unless one is too much work.
fn sample_stripes(layout: &Layout) -> u32 {
    let most = LEAST_SAMPLES.max((SAMPLE_STEPS / work(&layout.code).max(1)) as u32);
    let whole_bands = (2 * LEAST_SAMPLES).next_multiple_of(layout.band_stripes());
    if layout.band_stripes() > most {
        return most;
    }
    whole_bands.min(most.next_multiple_of(layout.band_stripes()))
}

/// Steps through `0..bands` by the golden ratio, which keeps in time with no rotation.
fn spread(number: u32, bands: u32) -> u32 {
    ((u64::from(number.wrapping_mul(0x9e37_79b9)) * u64::from(bands)) >> 32) as u32
}

fn percent(part: usize, whole: usize) -> u32 {
    ((part * 100 + whole / 2) / whole.max(1)) as u32
}

/// A long write reaches a stripe once for each run that has addresses in it.
fn sequential_write_percent(layout: &Layout) -> Result<u32> {
    let (code, runs) = (&layout.code, layout.runs.list());
    let bands = runs.iter().map(|(_, run)| run.end_band() as u32).max().unwrap_or(0);
    let samples = LEAST_SAMPLES.next_multiple_of(layout.band_stripes());
    let mut touched = Table::new(code.cells() as u32, false)?;
    let mut cells: List<(usize, Cell)> = List::with_capacity(code.cells())?;
    let (mut transfers, mut written) = (0, 0);
    for number in 0..samples {
        let stripe = spread(number, bands) * layout.band_stripes() + number % layout.band_stripes();
        cells.truncate(0);
        for (position, cell) in data_cells(layout) {
            if let Some(page) = layout.address(stripe, position) {
                cells.push((runs.partition_point(|(start, _)| *start <= page), cell as Cell))?;
            }
        }
        list::sort_by_key(&mut cells, |&(run, _)| run);
        for write in cells.chunk_by(|one, next| one.0 == next.0) {
            transfers += write_transfers(code, write.iter().map(|&(_, cell)| cell), &mut touched);
        }
        written += cells.len();
        ecraid_base::breathe();
    }
    Ok(percent(transfers, written))
}

/// The cells read and written to change `cells`, in the cheaper of the two ways.
fn write_transfers(
    code: &Code,
    cells: impl Iterator<Item = Cell>,
    touched: &mut Table<bool>,
) -> usize {
    let count = |touched: &Table<bool>| touched.entries().iter().filter(|&&is| is).count();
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
    count(touched).min(2 * writes)
}
