// SPDX-License-Identifier: GPL-2.0
//! Members in memory, with one word standing for each page, and migrations carried out on them.

use ecraid_base::Shared;
use ecraid_engine::bits::ones;
use ecraid_engine::code::{Cell, Code, CodeRequest, Family, Order};
use ecraid_engine::control::Strategy;
use ecraid_engine::error::Result;
use ecraid_engine::format::{Frame, Role};
use ecraid_engine::layout::{Layout, Method, Migration, Parts, Tiers};
use ecraid_engine::reshape::{self, Cost, Goal, Proposal, UnitPlanner, UNIT_PAGES};
use ecraid_engine::wire::{Reader, Writer};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// The most that the engine puts into one step of a job.
const STEP_PAGES: u32 = 8192;
const STEP_STRIPES: u32 = 256;

pub struct Random(pub u64);

impl Random {
    pub fn word(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    pub fn below(&mut self, bound: usize) -> usize {
        (self.word() % bound as u64) as usize
    }

    pub fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())]
    }
}

#[derive(Clone, Copy)]
pub struct Geometry {
    pub order: Order,
    pub element_pages: u32,
    pub slot_pages: u32,
    pub bands: u32,
}

/// What one reshape did.
pub struct Outcome {
    pub method: Option<Method>,
    pub estimate: Cost,
    pub read_pages: u64,
    pub written_pages: u64,
    /// Outputs that overwrote old cells with something other than zeroes.
    pub rewritten_cells: u64,
    pub old_pages: u64,
}

impl Outcome {
    /// Pages moved over the old capacity, with the same allowance for metadata as the estimate.
    pub fn ratio(&self) -> f64 {
        (self.read_pages + self.written_pages) as f64 * 1.015 / self.old_pages as f64
    }

    #[track_caller]
    pub fn assert_in_place(&self, most: f64) {
        assert_eq!(self.method, Some(Method::InPlace));
        assert!(self.ratio() <= most, "it cost {:.3}, and the limit is {most}", self.ratio());
    }

    pub fn assert_estimate_holds(&self, what: &str) {
        let metadata = (self.read_pages + self.written_pages) * 15 / 1000;
        let Cost { read_pages, written_pages, .. } = self.estimate;
        let pairs = [(read_pages, self.read_pages), (written_pages, self.written_pages + metadata)];
        for (told, done) in pairs {
            assert!(told.abs_diff(done) * 10 <= done, "{what}: told {told} pages, did {done}");
        }
    }
}

pub struct Array {
    pub layout: Shared<Layout>,
    pub frame: Frame,
    members: BTreeMap<Role, Vec<u64>>,
    written: Vec<Tiers>,
    expected: Vec<u64>,
    random: Random,
}

pub fn code(family: Family, disks: usize) -> Code {
    Code::build(&CodeRequest::new(family, disks)).unwrap()
}

impl Array {
    pub fn new(code: Code, geometry: Geometry) -> Self {
        let Geometry { order, element_pages, slot_pages, bands } = geometry;
        let roles: Vec<Role> = (0..code.columns() as Role).collect();
        let parts = Parts::fresh(code, order, element_pages, slot_pages, bands, &roles, 0);
        let layout = Shared::new(Layout::new(parts.unwrap()).unwrap()).unwrap();
        let mut array = Self {
            frame: Frame::new(16384, 4096),
            members: BTreeMap::new(),
            written: vec![0; layout.stripes() as usize],
            expected: vec![0; layout.runs.pages() as usize],
            layout,
            random: Random(1),
        };
        array.add_garbage(&roles);
        array
    }

    pub fn full(code: Code, geometry: Geometry) -> Self {
        let mut array = Self::new(code, geometry);
        array.fill();
        array
    }

    pub fn pages(&self) -> u64 {
        self.layout.runs.pages()
    }

    pub fn roles(&self) -> Vec<Role> {
        self.members.keys().copied().collect()
    }

    /// The roles now, with the highest dropped or the lowest unused ones added.
    pub fn roles_for(&self, disks: usize) -> Vec<Role> {
        let unused = (0..64).filter(|role| !self.members.contains_key(role));
        self.roles().into_iter().chain(unused).take(disks).collect()
    }

    pub fn fill(&mut self) {
        self.write(0..self.pages());
    }

    pub fn write(&mut self, pages: Range<u64>) {
        let mut stripes = BTreeSet::new();
        for page in pages {
            self.expected[page as usize] = self.random.word();
            let place = self.layout.locate(page).unwrap();
            self.written[place.stripe as usize] |= self.layout.tier(place.stripe, place.position);
            stripes.insert(place.stripe);
        }
        for stripe in stripes {
            let page = |at| self.layout.address(stripe, at).map(|at| self.expected[at as usize]);
            let data = (0..self.layout.stripe_data_pages()).map(|at| page(at).unwrap_or(0));
            let pages = encode(&self.layout, stripe, self.tiers(stripe), &data.collect::<Vec<_>>());
            self.store(pages);
        }
    }

    fn tiers(&self, stripe: u32) -> Tiers {
        self.written[stripe as usize]
    }

    pub fn enlarge(&mut self, bands: u32) {
        self.layout = reshape::enlarge(&self.layout, bands).unwrap();
        self.written.resize(self.layout.stripes() as usize, 0);
        self.add_garbage(&self.roles());
    }

    pub fn propose(
        &self,
        code: &Code,
        roles: &[Role],
        size_pages: Option<u64>,
        strategy: Strategy,
    ) -> Result<Proposal> {
        let goal = Goal { code, roles, size_pages, map_key: self.layout.map_key + 1 };
        reshape::propose(&self.layout, &self.frame, &goal, strategy)
    }

    /// Changes to `code`, with all the capacity that there then is.
    pub fn change(&mut self, code: &Code, strategy: Strategy) -> Outcome {
        let (roles, size) = (self.roles_for(code.columns()), self.most_pages(code));
        self.carry_out(self.propose(code, &roles, Some(size), strategy).unwrap())
    }

    pub fn resize(&mut self, disks: usize, strategy: Strategy) -> Outcome {
        self.change(&self.layout.code.resized(disks, None, 1).unwrap(), strategy)
    }

    /// The capacity of a fresh array with `code` on these members.
    pub fn most_pages(&self, code: &Code) -> u64 {
        let layout = &self.layout;
        let stripes = layout.slot_pages / (code.rows() as u32 * layout.element_pages);
        let cells = u64::from(stripes) * code.data_cells(layout.order).len() as u64;
        cells * u64::from(layout.element_pages * layout.slots.bands())
    }

    pub fn carry_out(&mut self, proposal: Proposal) -> Outcome {
        let written = self.written.iter().filter(|&&tiers| tiers != 0).count() as u64;
        let tiers = |stripe| self.tiers(stripe);
        let mut outcome = Outcome {
            method: None,
            estimate: reshape::cost_by_tiers(&self.layout, &proposal, written, &tiers).unwrap(),
            read_pages: 0,
            written_pages: 0,
            rewritten_cells: 0,
            old_pages: self.pages(),
        };
        if let Proposal::Migrate(migration) = &proposal {
            let roles = ones(migration.layout.placement.role_mask()).map(|role| role as Role);
            let roles: Vec<Role> = roles.collect();
            assert_eq!(migration.layout.slots, self.layout.slots.moved(migration.method).unwrap());
            self.add_garbage(&roles);
            outcome.method = Some(migration.method);
            self.written = match migration.method {
                Method::InPlace => self.migrate_in_place(migration, &mut outcome),
                _ => self.gather(migration, &mut outcome),
            };
            self.members.retain(|role, _| roles.contains(role));
        }
        self.layout = stored_and_read_back(proposal.layout());
        self.expected.resize(self.pages() as usize, 0);
        self.check();
        outcome
    }

    /// How far the furthest member is from an even share of the addresses below `pages`.
    pub fn unevenness(&self, pages: u64) -> f64 {
        let mut loads = [0u64; 64];
        (0..pages).for_each(|page| loads[usize::from(self.spot(page).0)] += 1);
        let mean = pages as f64 / self.members.len() as f64;
        let off = |role: &Role| (loads[usize::from(*role)] as f64 / mean - 1.0).abs();
        self.members.keys().map(off).fold(0.0, f64::max)
    }

    fn spot(&self, page: u64) -> (Role, u64) {
        let place = self.layout.locate(page).unwrap();
        let (cell, plane) = self.layout.cell(place.position).unwrap();
        self.layout.spot(place.stripe, cell, plane).unwrap()
    }

    fn load(&self, (role, row): (Role, u64)) -> u64 {
        self.members[&role][row as usize]
    }

    fn store(&mut self, pages: Vec<((Role, u64), u64)>) {
        for ((role, row), word) in pages {
            self.members.get_mut(&role).unwrap()[row as usize] = word;
        }
    }

    fn add_garbage(&mut self, roles: &[Role]) {
        let rows = ((self.layout.slots.bands() + 1) * self.layout.slot_pages) as usize;
        for &role in roles {
            self.members.entry(role).or_default().resize_with(rows, || self.random.word());
        }
    }

    /// Every address holds what was written or zero, and so does every other page and parity.
    fn check(&self) {
        let layout = &self.layout;
        let mut reached = 0;
        for stripe in 0..layout.stripes() {
            let addresses = (0..layout.stripe_data_pages()).map(|at| layout.address(stripe, at));
            let data = addresses.inspect(|page| reached += u64::from(page.is_some()));
            let data: Vec<u64> =
                data.map(|at| at.map_or(0, |at| self.expected[at as usize])).collect();
            let tiers = self.tiers(stripe);
            let is_kept = |(at, &word)| word == 0 || layout.tier(stripe, at) & tiers != 0;
            assert!((0..).zip(&data).all(is_kept), "stripe {stripe} lost its data");
            if tiers == 0 {
                continue;
            }
            for (spot, word) in encode(layout, stripe, tiers, &data) {
                assert_eq!(self.load(spot), word, "stripe {stripe} at {spot:?}");
            }
        }
        assert_eq!(reached, self.pages());
    }

    /// The first window to take pages of an old stripe reads all of it, with parity. Later windows
    /// read only what they take.
    fn gather(&mut self, migration: &Migration, outcome: &mut Outcome) -> Vec<Tiers> {
        let (old, new) = (self.layout.clone(), &*migration.layout);
        let mut written = vec![0; new.stripes() as usize];
        let mut first_windows = BTreeMap::new();
        for step in 0..new.stripes() {
            let (stripe, window) = (migration.stripes(step..step + 1).start, window(new, step));
            let source = |position| {
                let page = new.address(stripe, position).filter(|&at| at < migration.kept_pages)?;
                let place = old.locate(page).unwrap();
                let is_written =
                    self.tiers(place.stripe) & old.tier(place.stripe, place.position) != 0;
                is_written.then(|| (place.stripe, self.load(self.spot(page))))
            };
            let sources: Vec<_> = (0..new.stripe_data_pages()).map(source).collect();
            for &(old_stripe, _) in sources.iter().flatten() {
                let first_window = *first_windows.entry(old_stripe).or_insert(window);
                outcome.read_pages += u64::from(window != first_window);
            }
            if sources.iter().any(Option::is_some) {
                let words = sources.iter().map(|source| source.map_or(0, |(_, word)| word));
                let pages = encode(new, stripe, 1, &words.collect::<Vec<_>>());
                outcome.written_pages += pages.len() as u64;
                self.store(pages);
                written[stripe as usize] = 1;
            }
        }
        for &stripe in first_windows.keys() {
            let blank = old.blank_cells(stripe, self.tiers(stripe)).count() as u32;
            outcome.read_pages += u64::from(stripe_pages(&old) - blank * old.element_pages);
        }
        written
    }

    fn migrate_in_place(&mut self, migration: &Migration, outcome: &mut Outcome) -> Vec<Tiers> {
        let new = &*migration.layout;
        let mut planner = UnitPlanner::new(&self.layout, migration).unwrap();
        assert!(planner.max_output_pages() <= UNIT_PAGES);
        let mut written = Vec::new();
        while written.len() < new.stripes() as usize {
            let first = written.len() as u32;
            let (old_stripes, new_stripes) = UnitPlanner::unit(&self.layout, new, first);
            assert_eq!(new_stripes.start, first);
            assert_eq!(old_stripes.start, migration.old_stripes(&self.layout, first).start);
            let tiers = |stripe| self.tiers(stripe);
            written.resize(new_stripes.end as usize, 0);
            if old_stripes.into_iter().any(|stripe| tiers(stripe) != 0) {
                ecraid_base::limit_allocations(Some(0));
                let planned = planner.plan_tiers(&self.layout, migration, first, &tiers);
                ecraid_base::limit_allocations(None);
                planned.unwrap();
                planner.tiers().for_each(|(stripe, tiers)| written[stripe as usize] = tiers);
                self.check_unit(&planner, UnitPlanner::unit(&self.layout, new, first).0);
                self.apply(&planner, outcome);
            }
        }
        written
    }

    fn check_unit(&self, planner: &UnitPlanner, old_stripes: Range<u32>) {
        let (old, outputs, terms) = (&self.layout, planner.outputs(), planner.terms());
        assert!(outputs.is_sorted_by(|a, b| (a.role, a.row) < (b.role, b.row)));
        assert!(terms.is_sorted_by_key(|term| term.stripe));
        let written = old_stripes.filter(|&stripe| self.tiers(stripe) != 0);
        let zeroes = vec![0; old.stripe_data_pages() as usize];
        let live = written.flat_map(|stripe| encode(old, stripe, self.tiers(stripe), &zeroes));
        let live: BTreeSet<_> = live.map(|(spot, _)| spot).collect();
        assert!(terms.iter().all(|at| live.contains(&old.spot(at.stripe, at.cell, 0).unwrap())));
        let fed: BTreeSet<u32> = terms.iter().map(|term| term.output).collect();
        let mut logged_pages = [0; 64];
        for (number, output) in (0..).zip(outputs) {
            assert_eq!(output.zero, !fed.contains(&number));
            assert_eq!(output.logged, live.contains(&(output.role, output.row)));
            if output.logged && !output.zero {
                logged_pages[usize::from(output.role)] += old.element_pages as usize;
            }
        }
        assert!(fed.len() * old.element_pages as usize <= planner.max_output_pages());
        assert!(logged_pages.iter().all(|&pages| pages <= self.frame.record_pages()));
    }

    fn apply(&mut self, planner: &UnitPlanner, outcome: &mut Outcome) {
        let outputs = planner.outputs();
        let read: BTreeSet<(u32, Cell)> =
            planner.terms().iter().map(|at| (at.stripe, at.cell)).collect();
        let rewritten =
            outputs.iter().filter(|output| output.logged && !output.zero).count() as u64;
        outcome.rewritten_cells += rewritten;
        for plane in 0..self.layout.element_pages {
            let spots = outputs.iter().map(|output| (output.role, output.row + u64::from(plane)));
            let mut pages: Vec<_> = spots.map(|spot| (spot, 0)).collect();
            for term in planner.terms() {
                let spot = self.layout.spot(term.stripe, term.cell, plane).unwrap();
                pages[term.output as usize].1 ^= self.load(spot);
            }
            self.store(pages);
            outcome.read_pages += read.len() as u64;
            outcome.written_pages += outputs.len() as u64 + rewritten;
        }
    }
}

fn stripe_pages(layout: &Layout) -> u32 {
    layout.code.cells() as u32 * layout.element_pages
}

/// Where the window that holds `cursor` starts, when an idle array restripes to `new`.
/// A band is cut into the job's steps, and a step into windows.
fn window(new: &Layout, cursor: u32) -> u32 {
    let data_pages = new.stripe_data_pages();
    let step_stripes = (STEP_PAGES / (data_pages + stripe_pages(new))).clamp(1, STEP_STRIPES);
    let window_stripes = (UNIT_PAGES as u32 / data_pages).max(1);
    cursor - cursor % new.band_stripes() % step_stripes % window_stripes
}

/// Every page of `stripe` that is not blank, with its place, if its data pages are `data`.
fn encode(layout: &Layout, stripe: u32, tiers: Tiers, data: &[u64]) -> Vec<((Role, u64), u64)> {
    let (code, planes) = (&layout.code, layout.element_pages as usize);
    let mut words = vec![0; code.cells() * planes];
    for (&cell, pages) in code.data_cells(layout.order).iter().zip(data.chunks(planes)) {
        words[usize::from(cell) * planes..][..planes].copy_from_slice(pages);
    }
    for (parity, plane) in
        code.parity_cells().iter().flat_map(|&at| (0..planes).map(move |p| (at, p)))
    {
        let sources =
            code.support(parity).iter().map(|&at| words[usize::from(at) * planes + plane]);
        words[usize::from(parity) * planes + plane] = sources.fold(0, |sum, word| sum ^ word);
    }
    let blank: BTreeSet<Cell> = layout.blank_cells(stripe, tiers).collect();
    let cells = (0..).zip(words.chunks(planes)).filter(|(cell, _)| !blank.contains(cell));
    let pages = cells.flat_map(|(cell, words)| {
        let (role, first) = layout.spot(stripe, cell, 0).unwrap();
        (first..).zip(words).map(move |(page, &word)| ((role, page), word))
    });
    pages.collect()
}

fn stored_and_read_back(layout: &Layout) -> Shared<Layout> {
    let mut bytes = vec![0; layout.encoded_bytes()];
    layout.encode(&mut Writer::new(&mut bytes));
    Shared::new(Layout::decode(&mut Reader::new(&bytes)).unwrap()).unwrap()
}
