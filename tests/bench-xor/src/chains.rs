// SPDX-License-Identifier: GPL-2.0
//! Times two ways to recover two lost disks of HDP on two CPUs: the independent chains of one stripe
//! side by side, or whole stripes side by side.
//!
//! The chains are favoured. Their second thread spins while it waits, and has its own copy of the
//! stripe, so no cache line moves but that of the hand-over.

use crate::work::{decoding_of, failed, Schedule};
use anyhow::{Context, Result};
use ecraid_engine::code::{Code, CodeRequest, Family};
use ecraid_xor::user::Supported;
use ecraid_xor::{Reader, PAGE_BYTES};
use memmap2::MmapMut;
use rustix::thread::{sched_getaffinity, sched_setaffinity, CpuSet};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

const DISKS: [usize; 2] = [6, 12];
/// The stripes of one timing. It is short, so that the best of many has both CPUs to itself.
const STRIPES: usize = 240;
const REPEATS: usize = 60;

/// A list of steps for each pair of lost disks.
type Lists = Vec<Vec<u32>>;

/// Cuts `schedule` into the most parts that use none of each other's results.
fn chains(schedule: &Schedule) -> Vec<Schedule> {
    let mut chains: Vec<Schedule> = Vec::new();
    for (target, sources) in schedule {
        let feeds = |chain: &Schedule| {
            chain.iter().any(|(made, _)| made == target || sources.contains(made))
        };
        let (joined, mut others): (Vec<_>, Vec<_>) = chains.into_iter().partition(feeds);
        others.push(joined.into_iter().flatten().chain([(*target, sources.clone())]).collect());
        chains = others;
    }
    chains
}

fn words(schedule: &Schedule) -> Vec<u32> {
    let step = |(target, sources): &(usize, Vec<usize>)| {
        [&[*target, sources.len()], &sources[..]].concat()
    };
    schedule.iter().flat_map(step).map(|word| word as u32).collect()
}

/// Deals the chains out to two CPUs, the longest first.
fn halves(mut chains: Vec<Schedule>) -> [Vec<u32>; 2] {
    chains.sort_by_key(|chain| std::cmp::Reverse(words(chain).len()));
    let mut halves = [Vec::new(), Vec::new()];
    for chain in &chains {
        let lighter = usize::from(halves[1].len() < halves[0].len());
        halves[lighter].extend(words(chain));
    }
    halves
}

/// The least microseconds that it takes for each of `threads` to run one of its lists. They meet after
/// each if they run `in_step`.
fn time(path: Supported, threads: &[&Lists], in_step: bool) -> Result<f64> {
    let pages = threads.iter().copied().flatten().flatten().max().map_or(0, |&page| page as usize);
    let arrivals = AtomicUsize::new(0);
    let allowed = sched_getaffinity(None)?;
    let cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
    let run = |lists: &Lists, memory: &mut MmapMut, cpu: usize| -> Result<f64> {
        // On one CPU each would spin away a whole time slice for the other.
        let mut own = CpuSet::new();
        own.set(cpu);
        let mut outcome = sched_setaffinity(None, &own).map_err(failed);
        let (mut meetings, mut least) = (0, f64::MAX);
        let mut meet = || {
            meetings += threads.len();
            arrivals.fetch_add(1, Ordering::AcqRel);
            while arrivals.load(Ordering::Acquire) < meetings {
                std::hint::spin_loop();
            }
        };
        for _ in 0..REPEATS {
            meet();
            let start = Instant::now();
            for list in lists.iter().cycle().take(STRIPES) {
                outcome = outcome.and(path.run(memory, list, Reader::Cpu).map_err(failed));
                in_step.then(&mut meet);
            }
            meet();
            least = least.min(start.elapsed().as_secs_f64() * 1e6 / STRIPES as f64);
        }
        outcome.map(|()| least)
    };
    let memories = threads.iter().map(|_| MmapMut::map_anon((pages + 1) * PAGE_BYTES));
    let mut memories = memories.collect::<Result<Vec<_>, _>>()?;
    memories.iter_mut().for_each(|memory| memory.fill(1));
    let run = &run;
    std::thread::scope(|scope| {
        let work = threads.iter().zip(&mut memories).zip(cpus);
        let running: Vec<_> = work
            .map(|((lists, memory), cpu)| scope.spawn(move || run(lists, memory, cpu)))
            .collect();
        let mut times = running.into_iter().map(|thread| thread.join().map_err(failed)?);
        times.try_fold(0.0, |most, time| Ok(time?.max(most)))
    })
}

pub fn compare() -> Result<()> {
    anyhow::ensure!(std::thread::available_parallelism()?.get() > 1, "this needs two CPUs");
    let path = Supported::all().next().context("no XOR loop runs on this CPU")?;
    for disks in DISKS {
        let code = Code::build(&CodeRequest::new(Family::Hdp, disks)).map_err(failed)?;
        let pairs = (0..1u32 << disks).filter(|lost| lost.count_ones() == 2);
        let schedules = pairs.map(|lost| decoding_of(&code, lost, 0..code.cells()));
        let schedules = schedules.collect::<Result<Vec<_>>>()?;
        let whole: Lists = schedules.iter().map(words).collect();
        let (first, second): (Lists, Lists) =
            schedules.iter().map(|schedule| halves(chains(schedule)).into()).unzip();
        let count: usize = schedules.iter().map(|schedule| chains(schedule).len()).sum();
        let alone = time(path, &[&whole], false)?;
        println!(
            "hdp on {disks} disks: {:.1} chains and {alone:.1} us a stripe; on two CPUs, chains are {:.2} times as fast and stripes {:.2}",
            count as f64 / schedules.len() as f64,
            alone / time(path, &[&first, &second], true)?,
            2.0 * alone / time(path, &[&whole, &whole], false)?,
        );
    }
    Ok(())
}
