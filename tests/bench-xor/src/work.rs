// SPDX-License-Identifier: GPL-2.0
//! Our side: the planner's programs, as the step lists that the module would run.

use anyhow::{anyhow, ensure, Result};
use ecraid_engine::bits::Bits;
use ecraid_engine::code::{Code, CodeRequest, Family, Order};
use ecraid_engine::plan::{Basis, Decoder, Planner, Steps, WriteShape};
use ecraid_xor::user::Supported;
use ecraid_xor::{Reader, PAGE_BYTES};
use memmap2::{Advice, MmapMut};
use rustix::time::{clock_gettime, ClockId};
use std::fmt::Debug;

/// What one disk holds of the peer's stripe. A code with shorter strips takes several for one.
pub const STRIP_BYTES: usize = 64 << 10;
const STRIP_PAGES: usize = STRIP_BYTES / PAGE_BYTES;
/// Pages at the start of memory for temporaries, which all stripes share.
const SCRATCH_PAGES: usize = 512;

/// Numbers of disks.
#[derive(Clone, Copy)]
pub struct Shape {
    pub data: usize,
    pub parity: usize,
}

impl Shape {
    pub fn data_bytes(self) -> usize {
        self.data * STRIP_BYTES
    }

    pub fn stripe_bytes(self) -> usize {
        (self.data + self.parity) * STRIP_BYTES
    }

    pub fn family(self) -> Family {
        match self.parity {
            2 => Family::DEFAULT,
            _ => Family::Crs,
        }
    }

    /// Every way to lose as many data disks as there are parities, with a bit for each disk.
    fn losses(self) -> impl Iterator<Item = u32> {
        (0..1u32 << self.data).filter(move |lost| lost.count_ones() as usize == self.parity)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Job {
    Encode,
    Decode,
}

/// Steps over slots.
pub type Schedule = Vec<(usize, Vec<usize>)>;

/// Stripes of random data with their parity, and the schedules for them.
pub struct Stripes {
    shape: Shape,
    code: Code,
    path: Supported,
    memory: MmapMut,
    encoding: Schedule,
    decodings: Vec<Schedule>,
}

impl Stripes {
    pub fn new(shape: Shape, path: Supported, count: usize) -> Result<Self> {
        let request = CodeRequest::new(shape.family(), shape.data + shape.parity);
        let code = Code::build(&CodeRequest { parity: Some(shape.parity as u8), ..request });
        let code = code.map_err(failed)?;
        ensure!(STRIP_PAGES % code.rows() == 0, "{code:?} does not fit a strip");
        let mut memory =
            MmapMut::map_anon(SCRATCH_PAGES * PAGE_BYTES + count * shape.stripe_bytes())?;
        // The kernel maps its memory with huge pages. Without them both sides are slower alike.
        let _ = memory.advise(Advice::HugePage);
        let mut state = 1u64;
        for word in memory.chunks_exact_mut(8) {
            state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            word.copy_from_slice(&state.to_le_bytes());
        }
        let encoding = encoding(&code)?;
        let decodings = shape.losses().map(|lost| decoding(&code, lost)).collect::<Result<_>>()?;
        let mut stripes = Self { shape, code, path, memory, encoding, decodings };
        stripes.check()?;
        Ok(stripes)
    }

    /// Makes sure that what is timed really encodes and decodes.
    fn check(&mut self) -> Result<()> {
        let (start, strip_bytes) = (SCRATCH_PAGES * PAGE_BYTES, self.code.rows() * PAGE_BYTES);
        let data = start..start + self.shape.data * strip_bytes;
        let original = self.memory[data.clone()].to_vec();
        self.run(Job::Encode, &self.list(&self.encoding, 0))?;
        for (index, lost) in self.shape.losses().enumerate() {
            let strips = self.memory[data.clone()].chunks_mut(strip_bytes).enumerate();
            strips.filter(|(disk, _)| lost >> disk & 1 == 1).for_each(|(_, strip)| strip.fill(7));
            self.run(Job::Decode, &self.list(&self.decodings[index], 0))?;
            ensure!(self.memory[data.clone()] == original, "decoding disks {lost:#b} went wrong");
        }
        Ok(())
    }

    fn schedules(&self, job: Job) -> &[Schedule] {
        match job {
            Job::Encode => std::slice::from_ref(&self.encoding),
            Job::Decode => &self.decodings,
        }
    }

    /// Pages that the schedules for `job` read and write, for each page of data.
    pub fn traffic(&self, job: Job) -> (f64, f64) {
        let steps = self.schedules(job).iter().flatten();
        let cells = (self.schedules(job).len() * self.shape.data * self.code.rows()) as f64;
        let reads: usize = steps.clone().map(|(_, sources)| sources.len()).sum();
        (reads as f64 / cells, steps.count() as f64 / cells)
    }

    /// The lists for `rounds` rounds of as much data as `stripes` of the peer's stripes hold.
    /// Every loss gets an equal share.
    pub fn lists(&self, job: Job, stripes: usize, rounds: usize) -> Vec<Vec<u32>> {
        let stripes = stripes * STRIP_PAGES / self.code.rows();
        let (schedules, count) = (self.schedules(job), stripes * rounds);
        let list = |at| self.list(&schedules[at * schedules.len() / count], at % stripes);
        (0..count).map(list).collect()
    }

    /// `schedule` on `stripe`, with a page for each cell, as an array has by default.
    fn list(&self, schedule: &Schedule, stripe: usize) -> Vec<u32> {
        let cells = self.code.cells();
        let page = |slot: usize| {
            slot.checked_sub(2 * cells).unwrap_or(SCRATCH_PAGES + stripe * cells + slot % cells)
        };
        let mut words = Vec::new();
        for (target, sources) in schedule {
            words.extend([page(*target) as u32, sources.len() as u32]);
            words.extend(sources.iter().map(|&source| page(source) as u32));
        }
        words
    }

    fn run(&mut self, job: Job, list: &[u32]) -> Result<()> {
        // As in the engine, parity goes to a disk and decoded data is copied to a request.
        let reader = if job == Job::Encode { Reader::Disk } else { Reader::Cpu };
        self.path.run(&mut self.memory, list, reader).map_err(failed)
    }

    /// GB of data a second, where each of `lists` is one stripe's.
    pub fn speed(&mut self, job: Job, lists: &[Vec<u32>]) -> Result<f64> {
        let start_ns = cpu_ns();
        lists.iter().try_for_each(|list| self.run(job, list))?;
        let bytes = lists.len() * self.shape.data * self.code.rows() * PAGE_BYTES;
        Ok(bytes as f64 / (cpu_ns() - start_ns) as f64)
    }
}

fn cpu_ns() -> i64 {
    let now = clock_gettime(ClockId::ThreadCPUTime);
    now.tv_sec * 1_000_000_000 + now.tv_nsec
}

pub fn failed(error: impl Debug) -> anyhow::Error {
    anyhow!("{error:?}")
}

fn cells(code: &Code, members: impl Iterator<Item = usize>) -> Result<Bits> {
    let mut cells = Bits::new(code.cells()).map_err(failed)?;
    members.for_each(|cell| cells.insert(cell));
    Ok(cells)
}

fn data_cells(code: &Code) -> Result<Bits> {
    cells(code, code.data_cells(Order::Strip).iter().map(|&cell| cell.into()))
}

fn schedule(steps: &Steps) -> Schedule {
    let slots = |sources: &[u16]| sources.iter().map(|&slot| slot.into()).collect();
    steps.iter().map(|(target, sources)| (target.into(), slots(sources))).collect()
}

/// The program of a write of a whole stripe.
fn encoding(code: &Code) -> Result<Schedule> {
    let (dirty, none) = (data_cells(code)?, cells(code, 0..0)?);
    let shape =
        WriteShape { dirty: &dirty, partial: &none, absent: &none, basis: Basis::Consistent };
    let mut planner = Planner::new(code).map_err(failed)?;
    planner.write(code, &Decoder::new(code).map_err(failed)?, &shape).map_err(failed)?;
    Ok(schedule(planner.program().encode()))
}

/// The program of a read of a whole stripe without the `lost` disks.
fn decoding(code: &Code, lost: u32) -> Result<Schedule> {
    decoding_of(code, lost, data_cells(code)?.iter())
}

/// The same for the `wanted` cells.
pub fn decoding_of(
    code: &Code,
    lost: u32,
    wanted: impl Iterator<Item = usize>,
) -> Result<Schedule> {
    let lost = cells(code, (0..code.cells()).filter(|cell| lost >> (cell / code.rows()) & 1 == 1))?;
    let mut planner = Planner::new(code).map_err(failed)?;
    let mut decoder = Decoder::new(code).map_err(failed)?;
    planner.solve_thoroughly(code, &lost, &mut decoder);
    planner.read(code, &decoder, &cells(code, wanted)?).map_err(failed)?;
    Ok(schedule(planner.program().decode()))
}
