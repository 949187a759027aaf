// SPDX-License-Identifier: GPL-2.0
//! The random life of one array: it is made, used, administered, hurt and crashed, over and over.

mod accidents;
mod admin;
mod audit;
mod codes;
mod faults;
mod power;
mod silent;
mod tally;
mod users;

pub use audit::places;
pub use tally::Tally;

use crate::atlas::Atlas;
use crate::machine::{table_line, Machine};
use crate::model::Model;
use crate::random::Random;
use crate::world::Sabotage;
use ecraid_engine::bits::{bit, ones};
use ecraid_engine::code::Family;
use ecraid_engine::error::Cause;
use ecraid_engine::format::{Frame, JobKind};
use ecraid_engine::host::{DiskId, DiskMask};
use faults::Ledger;
use std::fmt;
use users::Users;

/// How often the array of one seed is started.
const BOOTS: usize = 24;
/// The disks of the machine, in use or not.
const DISKS: DiskId = 40;
const MEMBER_BYTES: u64 = 8 << 20;
/// Some runs need members with several sectors of written map and clusters of the intent map.
const LARGE_MEMBER_BYTES: u64 = 40 << 20;
/// Each map of such members has several pages.
const HUGE_MEMBER_BYTES: u64 = 20 << 30;

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub sabotage: Option<Sabotage>,
    /// 1 prints events, and 2 member I/O too.
    pub verbosity: u8,
}

/// A promise that the engine broke.
#[derive(Debug, PartialEq, Eq)]
pub struct Failure {
    pub seed: u64,
    pub message: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "seed {}: {}", self.seed, self.message)
    }
}

/// Runs the life that follows from `seed`.
pub fn simulate(seed: u64, options: Options) -> Result<Tally, Failure> {
    // A thread of its own, since a panic leaves the thread's lock and memory checks in any state.
    std::thread::spawn(move || Run::new(seed, options).live(seed)).join().map_err(|panic| {
        let text = panic.downcast_ref::<&str>().map(|text| text.to_string());
        let message = text.or_else(|| panic.downcast_ref::<String>().cloned()).unwrap_or_default();
        Failure { seed, message }
    })
}

struct Run {
    machine: Machine,
    random: Random,
    model: Model,
    users: Users,
    ledger: Ledger,
    tally: Tally,
    family: Family,
    block_bytes: u32,
    frame: Frame,
    /// The size of new disks.
    member_bytes: u64,
    memory: &'static str,
    /// Whether all disks have slow seeks.
    spins: bool,
    /// If a cached write has been lost since the start: the next request at that time.
    lost_from: Option<u64>,
    /// The devices that the next table names.
    attached: DiskMask,
    read_only: bool,
    /// Whether bad sectors may go past what the code tolerates, so that requests may fail.
    is_lossy: bool,
    /// Whether each run starts a job and soon crashes, which makes crashes in jobs common.
    is_restless: bool,
    /// Whether more members are gone than the code tolerates.
    has_outage: bool,
    accident: Option<accidents::Accident>,
    /// The command under way.
    command: String,
    progress: Option<audit::Progress>,
}

impl Run {
    fn new(seed: u64, options: Options) -> Self {
        let (machine, mut random) = (Machine::new(seed), Random::new(!seed));
        machine.world().sabotage = options.sabotage;
        machine.world().verbosity = options.verbosity;
        machine.world().cache_bytes = random.pick(&[1 << 20, 2 << 20, 128 << 20]);
        let family = Family::BUILT_IN.get((seed % (Family::BUILT_IN.len() as u64 + 1)) as usize);
        Self {
            machine,
            model: Model::default(),
            users: Users::new(&mut random),
            ledger: Ledger::default(),
            tally: Tally::default(),
            family: family.copied().unwrap_or(Family::Custom),
            block_bytes: random.pick(&[512, 512, 4096]),
            member_bytes: match random.below(32) {
                0 => HUGE_MEMBER_BYTES,
                1 | 2 => LARGE_MEMBER_BYTES,
                _ => MEMBER_BYTES,
            },
            frame: Frame::new(0, 512),
            memory: random.pick(&["4k", "400k", "1m", "2m", "6m"]),
            spins: random.one_in(3),
            lost_from: None,
            attached: 0,
            read_only: false,
            is_lossy: random.one_in(8),
            is_restless: random.one_in(3),
            has_outage: false,
            accident: None,
            command: String::new(),
            progress: None,
            random,
        }
    }

    fn live(mut self, seed: u64) -> Tally {
        // Every code tolerates one loss, and has the first two roles.
        self.create(if seed % 7 == 5 { bit(seed as usize / 7 % 2) } else { 0 });
        self.frame = Atlas::of(&self.machine).frame();
        if self.member_bytes == HUGE_MEMBER_BYTES {
            self.count("lives with maps of several pages");
        }
        for _ in 1..BOOTS {
            self.work();
            let job = self.machine.status().job;
            self.count(match job.map(|job| job.kind) {
                _ if job.is_some_and(|job| job.cancelling) => "runs cut short in a cancel",
                Some(JobKind::Rebuild | JobKind::Replace) => "runs cut short in a rebuild",
                Some(JobKind::Reshape) => "runs cut short in a reshape",
                Some(JobKind::Resync | JobKind::Scrub) => "runs cut short in a resync or scrub",
                None => "runs cut short with no job",
            });
            match self.random.below(16) {
                0 | 1 => self.stop(),
                2 => self.suffer_outage(),
                _ => self.crash(),
            }
            while self.random.one_in(12) {
                self.boot(true);
                self.read_back();
                self.stop();
            }
            self.boot(false);
            if self.random.one_in(2) {
                self.read_back();
            }
            if self.random.one_in(if self.is_restless { 3 } else { 6 }) {
                self.audit();
                if self.random.one_in(2) {
                    self.suffer_accident();
                }
            }
        }
        self.audit();
        self.tally.fingerprint = self.machine.world().fingerprint;
        self.tally
    }

    fn count(&mut self, event: &'static str) {
        *self.tally.events.entry(event).or_default() += 1;
    }

    fn note(&mut self, event: &'static str, disks: DiskMask) {
        let disks: Vec<_> = ones(disks).collect();
        self.machine.world().trace(1, format_args!("{event}: {disks:?}"));
        self.count(event);
    }

    /// Makes the array without the disks in `missing`.
    fn create(&mut self, missing: DiskMask) {
        for disk in 0..DISKS {
            self.machine.add_disk(MEMBER_BYTES);
            self.renew(disk);
        }
        loop {
            let most = if self.random.one_in(30) { 34 } else { self.random.pick(&[7, 9, 13]) };
            let disks = self.random.within(2..most) as usize;
            self.attached = bit(disks) - 1;
            let code = codes::options(&mut self.random, self.family, disks);
            let element = match self.random.one_in(2) {
                true => format!("element_size {}k", self.random.pick(&[4, 8, 8, 32, 64, 256])),
                false => String::new(),
            };
            let options = format!(
                "create memory {} order {} consistency {} checksums {} {element} {code}",
                self.memory,
                self.random.pick(&["strip", "row"]),
                self.random.pick(&["journal", "journal", "bitmap"]),
                self.random.pick(&["on", "on", "off"]),
            );
            let mut line = table_line(self.family.name(), &options, self.attached);
            for disk in ones(self.attached & missing) {
                line = (line + " ").replace(&format!(" d{disk} "), " missing ");
            }
            match self.machine.open(&line) {
                Ok(()) => break,
                Err(error) => assert_eq!(error.cause, Cause::Invalid, "{error}"),
            }
        }
        if self.attached & missing != 0 {
            self.note("arrays made with members missing", self.attached & missing);
            self.ledger.begin_without(self.attached & missing);
            self.attached &= !missing;
        }
        if self.random.one_in(4) {
            self.order("write_cache off");
        }
        self.take_stock();
    }

    /// Uses the array for a while, and leaves all that is under way as it is.
    fn work(&mut self) {
        let (disk, task) = (self.random.below(16) as u8, self.random.below(24) as u8);
        self.machine.slow_down(disk, task);
        self.machine.set_preemptive(!self.random.one_in(4));
        self.users.change_habits(&mut self.random);
        let calm_steps = self.random.pick(&[10, 20, 40, 100]);
        let mut steps = self.random.spread(40) * 100 + self.random.below(100);
        if self.is_restless && self.machine.status().job.is_none() {
            self.start_job();
            steps = self.random.below(600);
        } else if self.is_restless && self.random.one_in(3) {
            let line = self.cancel(&self.machine.status());
            line.into_iter().for_each(|line| self.begin_command(line));
            steps = self.random.below(1500);
        }
        while steps > 0 {
            steps -= 1;
            self.use_array();
            if self.random.one_in(calm_steps) {
                self.meddle();
                if self.random.one_in(12) {
                    steps = steps.min(self.random.spread(300));
                }
            }
            self.step();
        }
    }

    fn meddle(&mut self) {
        self.check_progress();
        match self.random.below(16) {
            0 => self.hurt(),
            1 => self.machine.set_short_of_memory(self.random.one_in(4)),
            _ if self.machine.is_calling() => {}
            2 if self.random.one_in(4) => self.sleep(),
            _ => self.administer(),
        }
    }

    fn step(&mut self) {
        self.machine.step();
        self.end_requests();
        if let Some(answer) = self.machine.take_answer() {
            self.judge_answer(answer);
        }
        if self.machine.is_idle() && !self.machine.is_calling() && self.random.one_in(4) {
            self.take_stock();
        }
    }

    /// Waits for the requests and the command under way.
    fn drain(&mut self) {
        self.machine.run_until("a request", |machine| machine.requests_in_flight() == 0);
        self.end_requests();
        if !self.command.is_empty() {
            let answer = self.machine.await_answer();
            self.judge_answer(answer);
        }
    }
}
