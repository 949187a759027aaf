// SPDX-License-Identifier: GPL-2.0
//! Reads and writes on eight modelled disks of 4 TB.

use super::fio::{fill, fio, Load, MIB};
use super::fio::{LONG_READ, LONG_WRITE, MEDIUM_WRITE, SMALL_READ, SMALL_WRITE};
use super::peers::{Array, MEMBERS};
use super::shell;
use crate::figures::{Boot, CAPACITY, CPU, MEMORY, SECTORS, SETTLED_SPEED, SPEED};
use crate::model::{Disks, Kind};
use anyhow::Result;
use std::ops::Range;

const DISK_BYTES: u64 = 4_000_000 * MIB;
/// Most cases work on one file in the middle of the array, several times as large as any cache.
const FILE_START: u64 = 9 << 40;
/// So wide that each request meets another stripe.
const NEW_SPACE: Range<u64> = 3 << 40..4 << 40;
const WHOLE_ARRAY: Range<u64> = 0..22 << 40;
/// Less than the data that one index of checksums covers.
const INDEX_STRIDE: &str = "--rw=write:5g --bs=4k --iodepth=16";

/// What a case finds.
#[derive(Clone, Copy, PartialEq)]
enum Ground {
    BlankFile,
    /// The file, written, with so many members lost.
    File(usize),
    NewSpace,
    /// The pages that [`NEW_WRITES`] wrote, after a restart.
    ColdPages,
    /// Pages all over an array that has run for a while, and has none of their sums in memory.
    ColdArray,
}

struct Case {
    key: &'static str,
    load: Load,
    ground: Ground,
    /// For spinning disks, then for flash.
    limits: [&'static str; 2],
    /// For spinning disks: enough that the guest keeps up.
    stretch: f64,
}

const FLASH_STRETCH: f64 = 32.0;
/// Four times what our write cache writes back at once, so that it cannot hide the work.
const TIMED: &str = "--runtime=20 --number_ios=8192";
const SCATTERED: &str = "--number_ios=2700";

const fn case(
    key: &'static str,
    load: Load,
    ground: Ground,
    limits: [&'static str; 2],
    stretch: f64,
) -> Case {
    Case { key, load, ground, limits, stretch }
}

const NEW_WRITES: Case = case("4k-new", SMALL_WRITE, Ground::NewSpace, [SCATTERED; 2], 1.0);

/// In the order in which each leaves what the next needs.
#[rustfmt::skip]
const CASES: &[Case] = &[
    NEW_WRITES,
    case("4k-read-restarted", SMALL_READ, Ground::ColdPages, [SCATTERED; 2], 2.0),
    case("4k-read-cold", SMALL_READ, Ground::ColdArray, [SCATTERED; 2], 2.0),
    case("long-new", LONG_WRITE, Ground::BlankFile, ["", ""], 6.0),
    case("long-overwrite", LONG_WRITE, Ground::File(0), ["--io_size=1g", "--io_size=384m"], 6.0),
    case("long-read", LONG_READ, Ground::File(0), ["", ""], 6.0),
    case("4k-read", SMALL_READ, Ground::File(0), ["--number_ios=6000"; 2], 2.0),
    case("4k-depth1", "--rw=randwrite --bs=4k", Ground::File(0), [TIMED, "--number_ios=2000"], 1.0),
    case("4k-write", SMALL_WRITE, Ground::File(0), [TIMED, "--number_ios=4000"], 1.0),
    case("4k-fsync", "--rw=randwrite --bs=4k --fsync=1", Ground::File(0), [TIMED, "--number_ios=1000"], 1.0),
    case("64k-write", MEDIUM_WRITE, Ground::File(0), ["--number_ios=4096", "--number_ios=1000"], 1.0),
    case("long-degraded", LONG_WRITE, Ground::File(1), ["--io_size=1g", "--io_size=384m"], 6.0),
    case("4k-read-two-lost", SMALL_READ, Ground::File(2), ["--number_ios=1000"; 2], 1.0),
    case("4k-write-two-lost", SMALL_WRITE, Ground::File(2), ["--number_ios=1000"; 2], 1.0),
];

pub fn measure(boot: &Boot, kind: Kind) -> Result<()> {
    let (disks, paths) = Disks::start(kind, MEMBERS, DISK_BYTES)?;
    let free_mib = boot.wants("memory").then(shell::free_mib).transpose()?;
    let array = Array::create(boot.side, &paths)?;
    if let Some(before) = free_mib {
        boot.report("memory", &[(MEMORY, before - shell::free_mib()?)]);
    }
    if boot.wants("capacity") {
        boot.report("capacity", &[(CAPACITY, array.bytes()? as f64 / 1e9)]);
    }
    let mut bench = Bench { disks, kind, array, has_file: false, has_pages: false, lost: 0 };
    for case in CASES.iter().filter(|case| boot.wants(case.key)) {
        bench.prepare(case.ground)?;
        boot.report(case.key, &bench.run(case)?);
        if case.ground == Ground::ColdArray {
            // Its pages leave the model no room for the file.
            bench.array.stop()?;
            bench.disks.blank();
            bench.array = Array::create(boot.side, &paths)?;
        }
    }
    bench.array.stop()
}

struct Bench {
    disks: Disks,
    kind: Kind,
    array: Array,
    has_file: bool,
    has_pages: bool,
    lost: usize,
}

impl Bench {
    fn file(&self) -> Range<u64> {
        let mib = if self.kind == Kind::Spinning { 1536 } else { 768 };
        FILE_START..FILE_START + mib * MIB
    }

    fn prepare(&mut self, ground: Ground) -> Result<()> {
        match ground {
            Ground::BlankFile => self.has_file = true,
            Ground::NewSpace => self.has_pages = true,
            Ground::File(lost) => {
                if !std::mem::replace(&mut self.has_file, true) {
                    fill(&self.array, self.file())?;
                }
                (self.lost..lost).try_for_each(|count| self.array.lose(2 + 3 * count))?;
                self.lost = lost;
            }
            Ground::ColdPages => {
                if !self.has_pages {
                    self.run(&NEW_WRITES)?;
                }
                self.array.restart()?;
            }
            Ground::ColdArray => {
                let marks = format!("{INDEX_STRIDE} --number_ios={}", WHOLE_ARRAY.end / (5 << 30));
                fio(&self.array, SMALL_WRITE, WHOLE_ARRAY, &format!("{SCATTERED} --randseed=1"))?;
                fio(&self.array, "", WHOLE_ARRAY, &marks)?;
                self.array.restart()?;
                fio(&self.array, "", WHOLE_ARRAY, &marks.replace("write", "read"))?;
            }
        }
        Ok(())
    }

    fn run(&self, case: &Case) -> Result<[(&'static str, f64); 4]> {
        let (limits, stretch) = match self.kind {
            Kind::Spinning => (case.limits[0], case.stretch),
            Kind::Flash => (case.limits[1], FLASH_STRETCH),
        };
        // One seed gives the same places to the writes and the cold reads. In the file each case
        // has its own, so that it does not find the last one's pages in a cache.
        let (range, seed) = match case.ground {
            Ground::NewSpace | Ground::ColdPages => (NEW_SPACE, 1),
            Ground::ColdArray => (WHOLE_ARRAY, 1),
            _ => (self.file(), case.key.bytes().map(u32::from).sum()),
        };
        let before = self.disks.settle()?;
        self.disks.set_stretch(stretch);
        let busy_s = shell::busy_s()?;
        let outcome = fio(&self.array, case.load, range, &format!("{limits} --randseed={seed}"))?;
        let cpu = (shell::busy_s()? - busy_s) / outcome.seconds;
        let (ended, settled) = (self.disks.totals(), self.disks.settle()?);
        self.disks.set_stretch(1.0);
        let seconds = outcome.seconds / stretch;
        Ok([
            (SPEED, outcome.bytes / 1e6 / seconds),
            (SETTLED_SPEED, outcome.bytes / 1e6 / (seconds + settled.busy_s - ended.busy_s)),
            (SECTORS, (settled.bytes - before.bytes) as f64 / outcome.bytes),
            (CPU, cpu),
        ])
    }
}
