// SPDX-License-Identifier: GPL-2.0
//! The hardware: disks, memory, the clock, and the I/O that is under way.

use crate::content::{garbage, Page, Texts};
use crate::disk::{Disk, Lie};
use crate::host::Piece;
use crate::random::{mix, Random};
use ecraid_engine::array::Pass;
use ecraid_engine::bits::bit;
use ecraid_engine::host::{DiskId, DiskMask, IoFailed, IoKind, PageId, TaskId};
use ecraid_engine::host::{PAGE_BYTES, PAGE_SECTORS, TASKS, WATCHER};
use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

/// A way for the host to break its promises, which the simulator must notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// Flushes do nothing.
    DropFlushes,
    /// Durable writes to the log are plain ones.
    DropFua,
    /// A crash wipes the log, so that nothing is replayed.
    LoseLog,
}

/// Who waits for a member's I/O.
pub(crate) enum Owner {
    Task(TaskId, Vec<PageId>),
    /// The legs of one read share their pass.
    Direct(Piece, Arc<Pass>),
    /// It is abandoned, and has memory of its own.
    Nobody(Vec<Page>),
}

/// I/O under way. It takes effect at one moment and ends at a later one.
pub(crate) struct Flight {
    pub number: u64,
    pub disk: DiskId,
    pub kind: IoKind,
    pub sectors: Range<u64>,
    pub owner: Owner,
    /// Whether it succeeded, once it has taken effect.
    pub outcome: Option<bool>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct TaskState {
    pub is_awake: bool,
    pub flights: usize,
    pub failures: DiskMask,
    pub alarm_ms: Option<u64>,
}

/// What a crash destroys.
pub(crate) struct Volatile {
    pub pages: Vec<Page>,
    /// For each page, whether a read into it is under way.
    pub is_filling: Vec<bool>,
    /// For each page, how many writes from it are.
    pub writers: Vec<u32>,
    pub tasks: [TaskState; TASKS],
    pub awake: Vec<TaskId>,
    pub flights: Vec<Flight>,
    /// Those that a hung or slow disk holds back, and since when.
    pub stalled: Vec<(u64, Flight)>,
    pub abandoned: DiskMask,
    /// What each disk took for its last read, until the engine has asked.
    pub read_us: BTreeMap<DiskId, u32>,
    pub completed: Vec<(Piece, Result<(), IoFailed>)>,
    /// The devices that the engine may use, and whether it may write to them.
    pub open_disks: DiskMask,
    pub read_only: bool,
    pub has_event: bool,
    /// The users' requests in flight that may free space on the members.
    pub unmapping: Vec<u64>,
}

impl Default for Volatile {
    fn default() -> Self {
        Self {
            pages: Vec::new(),
            is_filling: Vec::new(),
            writers: Vec::new(),
            tasks: [TaskState::default(); TASKS],
            awake: Vec::new(),
            flights: Vec::new(),
            stalled: Vec::new(),
            abandoned: 0,
            read_us: BTreeMap::new(),
            completed: Vec::new(),
            open_disks: 0,
            read_only: false,
            has_event: false,
            unmapping: Vec::new(),
        }
    }
}

pub struct World {
    pub disks: Vec<Disk>,
    pub random: Random,
    pub texts: Texts,
    pub now_ms: u64,
    /// What the host offers an array for its write cache.
    pub cache_bytes: u64,
    /// Every line that the engine has logged.
    pub log: Vec<String>,
    /// Those that raise no event, until a random life has looked at them.
    pub(crate) details: Vec<String>,
    pub sabotage: Option<Sabotage>,
    /// 1 to print events, 2 to print member I/O too.
    pub verbosity: u8,
    /// A hash of all member I/O so far.
    pub fingerprint: u64,
    /// While it is set, the pages of each write to a member are added.
    pub history: Option<Vec<(DiskId, Range<u64>)>>,
    /// Whether the watcher gets its timer. Until a disk has given it cause, it would only cost time.
    pub(crate) is_watched: bool,
    next_io: u64,
    pub(crate) volatile: Volatile,
}

impl Flight {
    pub fn pages(&self) -> Range<u64> {
        self.sectors.start / PAGE_SECTORS..self.sectors.end.div_ceil(PAGE_SECTORS)
    }
}

impl World {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            disks: Vec::new(),
            random: Random::new(seed),
            texts: Texts::default(),
            now_ms: 0,
            cache_bytes: 128 << 20,
            log: Vec::new(),
            details: Vec::new(),
            sabotage: None,
            verbosity: 0,
            fingerprint: 0,
            history: None,
            is_watched: false,
            next_io: 0,
            volatile: Volatile::default(),
        }
    }

    pub fn disk(&mut self, disk: DiskId) -> &mut Disk {
        &mut self.disks[usize::from(disk)]
    }

    /// Cuts the power of `disk`, and fails its I/O until its faults are cleared.
    pub fn pull(&mut self, disk: DiskId) {
        self.disks[usize::from(disk)].pull(&mut self.random);
        self.fail_flights(disk);
    }

    /// The bytes of `count` pages of `disk`.
    pub fn peek_bytes(&self, disk: DiskId, first_page: u64, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count * PAGE_BYTES];
        for (page, bytes) in (first_page..).zip(bytes.chunks_mut(PAGE_BYTES)) {
            self.texts.load(&self.disks[usize::from(disk)].peek(page), 0, bytes);
        }
        bytes
    }

    /// Overwrites bytes of `disk` behind the array's back.
    pub fn poke_bytes(&mut self, disk: DiskId, first_page: u64, bytes: &[u8]) {
        for (page, bytes) in (first_page..).zip(bytes.chunks(PAGE_BYTES)) {
            let mut content = self.disk(disk).peek(page);
            self.texts.store(&mut content, 0, bytes);
            self.disk(disk).poke(page, content);
        }
    }

    pub(crate) fn trace(&self, verbosity: u8, line: fmt::Arguments<'_>) {
        if self.verbosity >= verbosity {
            println!("{:>8} ms  {line}", self.now_ms);
        }
    }

    pub(crate) fn wake(&mut self, task: TaskId) {
        if !std::mem::replace(&mut self.volatile.tasks[usize::from(task)].is_awake, true) {
            self.volatile.awake.push(task);
        }
    }

    /// The watcher's timer never rests, so it counts only while I/O is stalled.
    pub(crate) fn next_alarm_ms(&self) -> Option<u64> {
        let Volatile { tasks, stalled, .. } = &self.volatile;
        let tasks =
            (0..=u8::MAX).zip(tasks).filter(|&(id, _)| id != WATCHER || !stalled.is_empty());
        let due = stalled.iter().map(|(since_ms, flight)| self.due_ms(flight.disk, *since_ms));
        tasks.filter_map(|(_, task)| task.alarm_ms).chain(due).min()
    }

    pub(crate) fn pass_time(&mut self, delay_ms: u64) {
        self.now_ms += delay_ms;
        self.release_due();
        let is_watched = self.is_watched;
        for task in (0..TASKS).filter(|&task| is_watched || task != WATCHER.into()) {
            if self.volatile.tasks[task].alarm_ms.take_if(|&mut ms| ms <= self.now_ms).is_some() {
                self.wake(task as TaskId);
            }
        }
    }

    pub(crate) fn launch(&mut self, id: DiskId, kind: IoKind, sectors: Range<u64>, owner: Owner) {
        assert!(self.volatile.open_disks & bit(id) != 0, "{kind:?} on d{id}, which is closed");
        assert!(kind == IoKind::Read || !self.volatile.read_only, "{kind:?} while read-only");
        let may_unmap = !self.volatile.unmapping.is_empty();
        assert!(kind != IoKind::Discard || may_unmap, "d{id} is unmapped unasked");
        let is_abandoned = self.volatile.abandoned & bit(id) != 0;
        let disk = self.disk(id);
        let block_sectors = u64::from(disk.logical_block_bytes / 512);
        assert!(
            sectors.end <= disk.pages * PAGE_SECTORS
                && (sectors.start | sectors.end) % block_sectors == 0
                && sectors.is_empty() == (kind == IoKind::Flush),
            "d{id} cannot take a {kind:?} of sectors {sectors:?}"
        );
        match kind {
            IoKind::Read => disk.traffic.read_sectors += sectors.end - sectors.start,
            IoKind::Write | IoKind::WriteDurable => {
                disk.traffic.written_sectors += sectors.end - sectors.start;
            }
            IoKind::Discard => disk.traffic.discarded_sectors += sectors.end - sectors.start,
            IoKind::Flush => disk.traffic.flushes += 1,
        }
        disk.traffic.reads += u64::from(kind == IoKind::Read);
        if let Some(left) = disk.faults.reads_left.as_mut().filter(|_| kind == IoKind::Read) {
            disk.faults.pulled |= *left == 0;
            *left = left.saturating_sub(1);
        }
        let outcome = (disk.faults.pulled || is_abandoned).then_some(false);
        let facts = [id.into(), kind as u64, sectors.start, sectors.end, self.now_ms];
        self.fingerprint = facts.into_iter().fold(self.fingerprint, |hash, fact| mix(hash ^ fact));
        let flight = Flight { number: self.next_io, disk: id, kind, sectors, owner, outcome };
        self.trace(2, format_args!("  {flight} begins"));
        self.lend_memory(&flight, true);
        if matches!(kind, IoKind::Write | IoKind::WriteDurable) {
            self.history.iter_mut().for_each(|history| history.push((id, flight.pages())));
        }
        match outcome.is_none() && self.due_ms(id, self.now_ms) > self.now_ms {
            true => self.volatile.stalled.push((self.now_ms, flight)),
            false => self.volatile.flights.push(flight),
        }
        self.next_io += 1;
    }

    /// For a page that changes. The host may swap that of a write for a copy at any time.
    pub(crate) fn check_unlent(&self, page: PageId) {
        let writers = self.volatile.writers.get(page as usize).copied().unwrap_or(0);
        assert_eq!(writers, 0, "page {page} changes under a write");
    }

    /// A disk with protection information checks the memory of a request, so no other I/O may use
    /// a page while it is read into.
    pub(crate) fn lend_memory(&mut self, flight: &Flight, begins: bool) {
        let Owner::Task(_, pages) = &flight.owner else { return };
        let Volatile { is_filling, writers, pages: memory, .. } = &mut self.volatile;
        writers.resize(memory.len(), 0);
        is_filling.resize(memory.len(), false);
        for &page in pages {
            assert!(!begins || !is_filling[page as usize], "{flight} shares memory with a read");
            is_filling[page as usize] = begins && flight.kind == IoKind::Read;
            let writers = &mut writers[page as usize];
            match flight.kind {
                IoKind::Read => assert_eq!(*writers, 0, "{flight} shares memory with a write"),
                _ if begins => *writers += 1,
                _ => *writers -= 1,
            }
        }
    }

    /// Moves the I/O at `index` on by one stage. Gives a direct read that has ended.
    pub(crate) fn advance(&mut self, index: usize) -> Option<(Piece, Arc<Pass>, bool)> {
        let mut flight = self.volatile.flights.swap_remove(index);
        let Some(succeeded) = flight.outcome else {
            flight.outcome = Some(self.take_effect(&mut flight));
            self.volatile.flights.push(flight);
            return None;
        };
        self.trace(2, format_args!("  {flight} {}", if succeeded { "ends" } else { "fails" }));
        self.lend_memory(&flight, false);
        if succeeded {
            self.keep_promise(&flight);
            self.time(&flight);
        }
        self.end_for_task(&flight, succeeded);
        let Owner::Direct(piece, pass) = flight.owner else { return None };
        Some((piece, pass, succeeded))
    }

    pub(crate) fn end_for_task(&mut self, flight: &Flight, succeeded: bool) {
        let Owner::Task(task, ref pages) = flight.owner else { return };
        for &page in pages.iter().filter(|_| flight.kind == IoKind::Read && !succeeded) {
            self.volatile.pages[page as usize] = garbage(self.random.word());
        }
        let state = &mut self.volatile.tasks[usize::from(task)];
        if !succeeded && flight.kind != IoKind::Discard {
            state.failures |= bit(flight.disk);
        }
        state.flights -= 1;
        if state.flights == 0 {
            self.wake(task);
        }
    }

    fn take_effect(&mut self, flight: &mut Flight) -> bool {
        let disk = &mut self.disks[usize::from(flight.disk)];
        let (range, sectors) = (flight.pages(), flight.sectors.clone());
        let countdown = match flight.kind {
            IoKind::Read => &mut disk.faults.reads,
            IoKind::Write | IoKind::WriteDurable => &mut disk.faults.writes,
            IoKind::Flush => &mut disk.faults.flushes,
            IoKind::Discard => &mut 0,
        };
        let succeeds = *countdown == 0;
        *countdown = countdown.saturating_sub(1);
        let is_write = matches!(flight.kind, IoKind::Write | IoKind::WriteDurable);
        let lie = disk.faults.lie.as_mut();
        let lie = lie.filter(|lie| is_write && lie.count > 0 && lie.pages.contains(&range.start));
        let lie =
            lie.map(|lie| std::mem::replace(lie, Lie { count: lie.count - 1, ..lie.clone() }));
        match (flight.kind, &mut flight.owner) {
            (IoKind::Read, _) if !disk.is_readable(range.clone()) => return false,
            (_, Owner::Direct(piece, _)) => {
                let tags = range.flat_map(|page| disk.peek(page));
                let tags = tags.skip((sectors.start % PAGE_SECTORS) as usize);
                piece.data.iter_mut().zip(tags).for_each(|(to, tag)| *to = tag);
            }
            (IoKind::Read, Owner::Task(_, pages)) => {
                for (at, &page) in range.zip(&*pages) {
                    self.volatile.pages[page as usize] = disk.peek(at);
                }
            }
            (IoKind::Write | IoKind::WriteDurable, Owner::Task(_, pages)) if lie.is_some() => {
                for (lie, &page) in lie.iter().filter(|lie| lie.misplaces).cycle().zip(&*pages) {
                    disk.poke(
                        self.random.within(lie.pages.clone()),
                        self.volatile.pages[page as usize],
                    );
                }
            }
            (IoKind::Write | IoKind::WriteDurable, Owner::Task(_, pages)) => {
                for (at, &page) in range.zip(&*pages).filter(|_| succeeds || self.random.one_in(2))
                {
                    let count = (sectors.end - at * PAGE_SECTORS).min(PAGE_SECTORS) as usize;
                    disk.write(flight.number, at, self.volatile.pages[page as usize], count);
                }
            }
            (IoKind::Discard, _) => {
                range.for_each(|at| disk.write(flight.number, at, garbage(self.random.word()), 8));
            }
            (IoKind::Write | IoKind::WriteDurable, Owner::Nobody(pages)) => {
                for (at, &page) in range.zip(&*pages) {
                    let count = (sectors.end - at * PAGE_SECTORS).min(PAGE_SECTORS) as usize;
                    disk.write(flight.number, at, page, count);
                }
            }
            (IoKind::Flush, _) | (IoKind::Read, Owner::Nobody(_)) => {}
        }
        succeeds
    }

    fn keep_promise(&mut self, flight: &Flight) {
        let disk = &mut self.disks[usize::from(flight.disk)];
        match (flight.kind, self.sabotage) {
            (IoKind::Read, _) | (IoKind::Flush, Some(Sabotage::DropFlushes)) => {}
            (IoKind::Flush, _) => disk.flush(flight.number),
            (_, Some(Sabotage::DropFua)) if disk.log_pages().contains(&flight.pages().start) => {
                disk.end_write(flight.number, flight.pages(), self.next_io);
            }
            (IoKind::Write | IoKind::Discard, _) => {
                disk.end_write(flight.number, flight.pages(), self.next_io);
            }
            (IoKind::WriteDurable, _) => disk.harden(flight.number, flight.pages()),
        }
    }
}

impl fmt::Display for Flight {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:?} of d{} pages {:?}", self.kind, self.disk, self.pages())?;
        match self.owner {
            Owner::Task(task, _) => write!(out, " by task {task}"),
            Owner::Direct(..) | Owner::Nobody(_) => Ok(()),
        }
    }
}
