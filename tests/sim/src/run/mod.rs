//! The random life of one array: it is made, used, administered, hurt and crashed, over and over.

mod admin;
mod audit;
mod faults;
mod users;

pub use audit::places;

use crate::machine::{table_line, Machine};
use crate::model::Model;
use crate::random::Random;
use crate::world::Sabotage;
use ecraid_engine::bits::{bit, ones};
use ecraid_engine::code::Family;
use ecraid_engine::control::Health;
use ecraid_engine::error::Cause;
use ecraid_engine::format::JobKind;
use ecraid_engine::host::{DiskId, DiskMask};
use faults::Ledger;
use std::collections::BTreeMap;
use std::fmt;
use users::Users;

/// How often the array of one seed is started.
const BOOTS: usize = 24;
/// The disks of the machine, in use or not.
const DISKS: DiskId = 40;
const MEMBER_BYTES: u64 = 8 << 20;
/// Some runs need members with several sectors of written map and clusters of the intent map.
const LARGE_MEMBER_BYTES: u64 = 40 << 20;

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub sabotage: Option<Sabotage>,
    /// 1 prints events, and 2 member I/O too.
    pub verbosity: u8,
}

/// What happened in one or more runs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// How often each kind of event did.
    pub events: BTreeMap<&'static str, u64>,
    /// The crashes under each code.
    pub crashes: BTreeMap<&'static str, u64>,
    /// A hash of all member I/O.
    pub fingerprint: u64,
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        for (mine, theirs) in
            [(&mut self.events, &other.events), (&mut self.crashes, &other.crashes)]
        {
            theirs.iter().for_each(|(name, count)| *mine.entry(name).or_default() += count);
        }
        self.fingerprint ^= other.fingerprint;
    }

    pub fn all_crashes(&self) -> u64 {
        self.crashes.values().sum()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} crashes:", self.all_crashes())?;
        self.crashes.iter().try_for_each(|(code, count)| write!(out, " {code} {count}"))?;
        self.events.iter().try_for_each(|(event, count)| write!(out, "\n{count:>10} {event}"))
    }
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
    std::thread::spawn(move || Run::new(seed, options).live()).join().map_err(|panic| {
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
    /// The size of new disks.
    member_bytes: u64,
    memory: &'static str,
    /// The devices that the next table names.
    attached: DiskMask,
    read_only: bool,
    /// Whether bad sectors may go past what the code tolerates, so that requests may fail.
    is_lossy: bool,
    /// Whether each run starts a job and soon crashes, which makes crashes in jobs common.
    is_restless: bool,
    /// Whether more members are gone than the code tolerates.
    has_outage: bool,
    /// The command under way.
    command: String,
    progress: Option<audit::Progress>,
}

impl Run {
    fn new(seed: u64, options: Options) -> Self {
        let (machine, mut random) = (Machine::new(seed), Random::new(!seed));
        machine.world().sabotage = options.sabotage;
        machine.world().verbosity = options.verbosity;
        Self {
            machine,
            model: Model::default(),
            users: Users::new(&mut random),
            ledger: Ledger::default(),
            tally: Tally::default(),
            family: Family::BUILT_IN[(seed % Family::BUILT_IN.len() as u64) as usize],
            block_bytes: random.pick(&[512, 512, 4096]),
            member_bytes: if random.one_in(16) { LARGE_MEMBER_BYTES } else { MEMBER_BYTES },
            memory: random.pick(&["4k", "400k", "1m", "2m", "6m"]),
            attached: 0,
            read_only: false,
            is_lossy: random.one_in(8),
            is_restless: random.one_in(3),
            has_outage: false,
            command: String::new(),
            progress: None,
            random,
        }
    }

    fn live(mut self) -> Tally {
        self.create();
        for _ in 1..BOOTS {
            self.work();
            self.count(match self.machine.status().job.map(|job| job.kind) {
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
            if self.random.one_in(if self.is_restless { 2 } else { 5 }) {
                self.audit();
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

    fn create(&mut self) {
        for disk in 0..DISKS {
            self.machine.add_disk(MEMBER_BYTES);
            self.renew(disk);
        }
        loop {
            let most = if self.random.one_in(30) { 34 } else { self.random.pick(&[7, 9, 13]) };
            self.attached = bit(self.random.within(3..most) as usize) - 1;
            let code = self.code_options(self.family);
            let element = match self.random.one_in(2) {
                true => format!("element_size {}k", self.random.pick(&[4, 8, 8, 32, 64, 256])),
                false => String::new(),
            };
            let options = format!(
                "create memory {} order {} consistency {} {element} {code}",
                self.memory,
                self.random.pick(&["strip", "row"]),
                self.random.pick(&["journal", "journal", "bitmap"]),
            );
            match self.machine.open(&table_line(self.family.name(), &options, self.attached)) {
                Ok(()) => return self.take_stock(),
                Err(error) => assert_eq!(error.cause, Cause::Invalid, "{error}"),
            }
        }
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

    fn stop(&mut self) {
        self.drain();
        self.attached |= self.machine.held_disks();
        let has_failed = self.machine.status().health == Health::Failed;
        assert!(!has_failed || self.has_outage, "the array failed within its tolerance");
        self.machine.begin_close();
        if self.random.one_in(3) && !self.finishes_within(200) {
            self.count("crashes in a stop");
            return self.crash();
        }
        self.machine.await_answer().expect("close");
        self.count("stops");
        match self.has_outage {
            true => self.model.crash(),
            false => self.model.stop(),
        }
        if self.random.one_in(2) {
            self.machine.crash();
        }
    }

    /// Runs the call under way for up to `most` steps.
    fn finishes_within(&mut self, most: u64) -> bool {
        for _ in 0..self.random.below(most) {
            if !self.machine.is_calling() {
                break;
            }
            self.machine.step();
        }
        !self.machine.is_calling()
    }

    fn crash(&mut self) {
        self.machine.crash();
        self.model.crash();
        self.command.clear();
        *self.tally.crashes.entry(self.family.name()).or_default() += 1;
        let mut world = self.machine.world();
        if world.sabotage == Some(Sabotage::LoseLog) {
            for disk in &mut world.disks {
                disk.log_pages().for_each(|at| disk.poke(at, [0; 8]));
            }
        }
    }

    /// Starts the array without force, through any number of crashes and losses on the way.
    fn boot(&mut self, read_only: bool) {
        self.read_only = read_only;
        loop {
            self.shuffle_members();
            self.machine.set_preemptive(false);
            let is_short_of_memory = self.random.one_in(10);
            self.machine.set_short_of_memory(is_short_of_memory);
            let left_out = self.pulled() & self.random.word();
            let options = format!("memory {}", self.memory);
            let line = table_line(self.family.name(), &options, self.attached & !left_out);
            self.machine.begin_open(&line, read_only);
            let steps = 220 * u64::from(self.attached.count_ones());
            if !read_only && self.random.one_in(2) && !self.finishes_within(steps) {
                self.count("crashes in a start");
                self.crash();
                continue;
            }
            let Err(error) = self.machine.await_answer() else { break };
            match error.summary {
                _ if error.cause == Cause::NoMemory && is_short_of_memory => {
                    self.count("starts without memory");
                }
                "the array is dirty and degraded" if self.may_be_torn() => {
                    self.count("dirty and degraded starts refused");
                    self.restore_all();
                }
                "the members hold another code" => {
                    self.family = self.random.pick(&Family::BUILT_IN)
                }
                _ => panic!("the array does not start: {error}"),
            }
        }
        self.machine.set_short_of_memory(false);
        self.count(if read_only { "read-only starts" } else { "starts" });
        self.has_outage &= read_only;
        self.take_stock();
    }
}
