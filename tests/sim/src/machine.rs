// SPDX-License-Identifier: GPL-2.0
//! The computer, as a test sees it: it opens an array, commands it, uses it and crashes.

use crate::content::Tag;
use crate::cpus::{Answer, Cpus};
use crate::disk::Disk;
use crate::host::{Piece, SimHost};
use crate::world::{Owner, Volatile, World};
use ecraid_engine::array::{Array, Route};
use ecraid_engine::bits::bit;
use ecraid_engine::control::{Message, Setup, Status, TableLine};
use ecraid_engine::error::Result;
use ecraid_engine::host::{DiskId, DiskMask, Extent, RequestKind, TaskId, Ticket, CALLER};
use std::collections::BTreeMap;
use std::future::Future;
use std::rc::Rc;
use std::sync::{Arc, MutexGuard};

/// Work that takes more steps than this is a livelock.
const MAX_STEPS: u64 = 20_000_000;
/// No request has a reason to wait this long for a timer.
const MAX_IDLE_MS: u64 = 100;
const WATCH_STEP_MS: u64 = 100;
/// What a read's buffer holds before it is filled.
const UNFILLED: Tag = 0xdead_beef_dead_beef;

/// A user's request that has ended.
pub struct Ended {
    pub number: u64,
    pub extent: Extent,
    pub data: Vec<Tag>,
    pub failed: bool,
}

pub struct Machine {
    cpus: Rc<Cpus>,
    is_calling: bool,
    answer: Option<Result<String>>,
    /// Requests in flight, and how many sectors of each are.
    requests: BTreeMap<u64, (Ended, u32)>,
    next_request: u64,
    ended: Vec<Ended>,
}

impl Machine {
    pub fn new(seed: u64) -> Self {
        Self {
            cpus: Rc::new(Cpus::new(SimHost::new(World::new(seed)))),
            is_calling: false,
            answer: None,
            requests: BTreeMap::new(),
            next_request: 0,
            ended: Vec::new(),
        }
    }

    /// The guard must be gone before any other call.
    pub fn world(&self) -> MutexGuard<'_, World> {
        self.cpus.host.world()
    }

    /// Installs a disk full of garbage. Its name is `d` and its number.
    pub fn add_disk(&self, bytes: u64) -> DiskId {
        let mut world = self.world();
        let disk = Disk::new(bytes, world.random.word());
        world.disks.push(disk);
        (world.disks.len() - 1) as DiskId
    }

    /// Holds back one disk's I/O and one task, which makes long races likely.
    pub fn slow_down(&mut self, disk: DiskId, task: TaskId) {
        self.cpus.slow.set((disk, task));
    }

    /// From now on, a read that goes straight to a member moves only when nothing else can.
    pub fn starve_direct_reads(&mut self) {
        self.cpus.starves_direct_reads.set(true);
    }

    /// While set, work is also interleaved within steps, which makes them larger.
    pub fn set_preemptive(&mut self, preempts: bool) {
        self.cpus.preempts.set(preempts);
    }

    /// While set, the caller and the jobs get only a few allocations in each step.
    pub fn set_short_of_memory(&mut self, is_short: bool) {
        self.cpus.is_short_of_memory.set(is_short);
    }

    /// Whether an open, a command or a close is under way.
    pub fn is_calling(&self) -> bool {
        self.is_calling
    }

    /// Whether only a timer or a user can make anything happen.
    pub fn is_idle(&self) -> bool {
        self.cpus.is_idle()
    }

    pub fn status(&self) -> Status {
        self.array().status().expect("status")
    }

    /// The devices that the array holds.
    pub fn held_disks(&self) -> DiskMask {
        self.array().disks()
    }

    fn array(&self) -> Arc<Array<SimHost>> {
        self.cpus.array().expect("the array is not running")
    }

    /// Begins to open the array that a table line names.
    pub fn begin_open(&mut self, line: &str, read_only: bool) {
        self.world().trace(1, format_args!("open {line}, read-only: {read_only}"));
        match self.parse_table(line) {
            Ok((disks, mut setup)) => {
                setup.read_only = read_only;
                let host = self.cpus.host.clone();
                self.world().volatile =
                    Volatile { open_disks: disks, read_only, ..Volatile::default() };
                self.begin_call(async move {
                    let array = Array::open(host, disks, &setup).await?;
                    Ok(Answer::Opened(Box::new(array)))
                });
            }
            Err(error) => self.answer = Some(Err(error)),
        }
    }

    pub fn begin_command(&mut self, line: &str) {
        self.world().trace(1, format_args!("message {line}"));
        let words: Vec<_> = line.split_whitespace().collect();
        let message = Message::parse(&words, &mut |name| {
            self.find_disk(name).inspect(|&disk| self.world().volatile.open_disks |= bit(disk))
        });
        let array = self.array();
        self.begin_call(async move {
            let mut text = String::new();
            array.command(message?, &mut text).await?;
            Ok(Answer::Text(text))
        });
    }

    pub fn begin_close(&mut self) {
        assert!(self.requests.is_empty(), "close with requests in flight");
        self.world().trace(1, format_args!("close"));
        let array = self.array();
        self.begin_call(async move {
            array.close().await;
            Ok(Answer::Closed)
        });
    }

    /// Begins to stop the jobs, as before sleep.
    pub fn begin_freeze(&mut self) {
        self.world().trace(1, format_args!("freeze"));
        let array = self.array();
        self.begin_call(async move {
            array.freeze().await;
            Ok(Answer::Text(String::new()))
        });
    }

    pub fn freeze(&mut self) {
        self.begin_freeze();
        self.await_answer().expect("freeze");
    }

    pub fn thaw(&mut self) {
        self.world().trace(1, format_args!("thaw"));
        let array = self.array();
        self.begin_call(async move {
            array.thaw().await;
            Ok(Answer::Text(String::new()))
        });
        self.await_answer().expect("thaw");
    }

    /// How the last open, command or close ended, once.
    pub fn take_answer(&mut self) -> Option<Result<String>> {
        self.answer.take()
    }

    pub fn await_answer(&mut self) -> Result<String> {
        self.run_until("a call", |machine| machine.answer.is_some());
        self.answer.take().expect("an answer")
    }

    pub fn open(&mut self, line: &str) -> Result<()> {
        self.begin_open(line, false);
        self.await_answer().map(drop)
    }

    pub fn command(&mut self, line: &str) -> Result<String> {
        self.begin_command(line);
        self.await_answer()
    }

    pub fn close(&mut self) {
        self.begin_close();
        self.await_answer().expect("close");
    }

    /// Cuts the power.
    pub fn crash(&mut self) {
        self.halt();
        let world = &mut *self.world();
        world.trace(1, format_args!("crash"));
        world.disks.iter_mut().for_each(|disk| disk.lose_power(&mut world.random));
    }

    fn halt(&mut self) {
        self.cpus.halt();
        (self.is_calling, self.answer) = (false, None);
        self.requests.clear();
        self.ended.clear();
        let mut world = self.world();
        world.volatile = Volatile::default();
        world.disks.iter_mut().for_each(|disk| disk.faults.hung_until_ms = 0);
    }

    /// Starts a request, and gives its number. Only a write has `data`.
    pub fn issue(&mut self, extent: Extent, data: Vec<Tag>) -> u64 {
        self.offer(extent, data, false)
    }

    /// Starts a write of zeroes that must leave the members' space allocated.
    pub fn issue_no_unmap(&mut self, extent: Extent) -> u64 {
        self.offer(extent, Vec::new(), true)
    }

    /// Whether a read would go straight to a member.
    pub fn is_direct(&self, extent: Extent) -> bool {
        let Route::Direct { pass, .. } = self.array().admit(extent) else { return false };
        self.array().direct_done(pass);
        true
    }

    fn offer(&mut self, extent: Extent, mut data: Vec<Tag>, no_unmap: bool) -> u64 {
        let number = self.next_request;
        self.next_request += 1;
        self.world().trace(1, format_args!("request {number}: {extent:?}"));
        if extent.kind == RequestKind::Read {
            data = vec![UNFILLED; extent.sectors as usize];
        }
        if matches!(extent.kind, RequestKind::Discard | RequestKind::WriteZeroes) && !no_unmap {
            self.world().volatile.unmapping.push(number);
        }
        let ticket = Ticket::default();
        self.cpus.offer(Piece {
            request: number,
            extent,
            ticket,
            data: data.clone(),
            no_unmap,
            expected: Default::default(),
        });
        let request = Ended { number, extent, data, failed: false };
        self.requests.insert(number, (request, extent.sectors));
        number
    }

    pub fn requests_in_flight(&self) -> usize {
        self.requests.len()
    }

    /// The requests that have ended since the last call.
    pub fn take_ended(&mut self) -> Vec<Ended> {
        std::mem::take(&mut self.ended)
    }

    /// Steps until `is_done`, and panics on a deadlock or a livelock.
    pub fn run_until(&mut self, what: &str, mut is_done: impl FnMut(&mut Self) -> bool) {
        for _ in 0..MAX_STEPS {
            if is_done(self) {
                return;
            }
            assert!(self.step(), "deadlock: {what} never ends");
        }
        panic!("livelock: {what} never ends");
    }

    /// Runs until no job is left and nothing is under way.
    pub fn finish_jobs(&mut self) {
        self.run_until("a job", |machine| {
            let job = machine.is_idle().then(|| machine.status().job);
            let blocked = job.flatten().and_then(|job| job.blocked);
            assert_eq!(blocked, None, "a job is blocked");
            job.is_some_and(|job| job.is_none())
        });
    }

    /// Lets `delay_ms` go by, and the work end that is then under way.
    pub fn wait(&mut self, delay_ms: u64) {
        let end_ms = self.world().now_ms + delay_ms;
        while self.world().now_ms < end_ms && self.step() {}
        self.run_until("work", |machine| machine.is_idle());
    }

    /// Lets `delay_ms` go by under the eyes of the watcher, whatever is then under way.
    pub fn watch_for(&mut self, delay_ms: u64) {
        let end_ms = self.world().now_ms + delay_ms;
        self.world().is_watched = true;
        while self.world().now_ms < end_ms {
            if !self.work() {
                self.world().pass_time(WATCH_STEP_MS);
            }
        }
    }

    /// Does one bit of work, or waits for a timer. False if there is neither.
    pub fn step(&mut self) -> bool {
        self.work() || self.sleep()
    }

    fn work(&mut self) -> bool {
        if !self.cpus.step() {
            return false;
        }
        self.collect();
        if let Some(answer) = self.cpus.answer.take() {
            self.end_call(answer);
        }
        if !self.is_calling && std::mem::take(&mut self.world().volatile.has_event) {
            self.close_unheld_disks();
        }
        true
    }

    fn sleep(&mut self) -> bool {
        let mut world = self.world();
        let delay_ms = world.next_alarm_ms().map(|alarm_ms| alarm_ms.saturating_sub(world.now_ms));
        let request = self.requests.values().next();
        if let Some((request, _)) = request.filter(|_| world.volatile.stalled.is_empty()) {
            let extent = request.extent;
            assert!(delay_ms.is_some_and(|ms| ms <= MAX_IDLE_MS), "deadlock: {extent:?} hangs");
        }
        assert!(delay_ms.is_some() || !self.is_calling(), "deadlock: a call hangs");
        delay_ms.map(|delay_ms| world.pass_time(delay_ms)).is_some()
    }

    fn begin_call(&mut self, call: impl Future<Output = Result<Answer>> + 'static) {
        assert!(!self.is_calling, "two calls at once");
        (self.is_calling, self.answer) = (true, None);
        self.cpus.call(call);
    }

    fn end_call(&mut self, answer: Result<Answer>) {
        self.is_calling = false;
        let flights = self.world().volatile.tasks[usize::from(CALLER)].flights;
        assert_eq!(flights, 0, "a call ended with I/O under way");
        let answer = answer.map(|answer| match answer {
            Answer::Text(text) => text,
            Answer::Opened(array) => {
                self.cpus.spawn_tasks(array.into());
                String::new()
            }
            Answer::Closed => {
                self.world().land_orphans();
                self.halt();
                String::new()
            }
        });
        match &answer {
            Ok(text) => self.world().trace(1, format_args!("done {text}")),
            Err(error) => self.world().trace(1, format_args!("refused: {error}")),
        }
        self.answer = Some(answer);
        self.close_unheld_disks();
    }

    /// As the kernel does after each event and each message.
    fn close_unheld_disks(&self) {
        let held = self.cpus.array().map_or(0, |array| array.disks());
        let is_recalling = self.cpus.array().is_some_and(|array| array.is_recalling());
        let Volatile { open_disks, flights, stalled, .. } = &mut self.world().volatile;
        *open_disks &= held;
        let flights = flights.iter().chain(stalled.iter().map(|(_, flight)| flight));
        let mut awaited = flights.filter(|flight| match flight.owner {
            Owner::Task(..) => true,
            Owner::Direct(..) => !is_recalling,
            Owner::Nobody(_) => false,
        });
        if let Some(flight) = awaited.find(|flight| held & bit(flight.disk) == 0) {
            panic!("{flight} is under way on a device that was let go");
        }
    }

    fn collect(&mut self) {
        let completed = std::mem::take(&mut self.world().volatile.completed);
        for (piece, outcome) in completed {
            let (request, left_sectors) = self.requests.get_mut(&piece.request).expect("a request");
            request.failed |= outcome.is_err();
            if request.extent.kind == RequestKind::Read {
                let first = (piece.extent.sector - request.extent.sector) as usize;
                request.data[first..][..piece.data.len()].copy_from_slice(&piece.data);
            }
            *left_sectors -= piece.extent.sectors;
            if *left_sectors == 0 {
                let (request, _) = self.requests.remove(&piece.request).expect("a request");
                self.world().volatile.unmapping.retain(|&number| number != request.number);
                let how = if request.failed { "fails" } else { "ends" };
                self.world().trace(1, format_args!("request {} {how}", request.number));
                self.ended.push(request);
            }
        }
    }

    fn parse_table(&self, line: &str) -> Result<(DiskMask, Setup)> {
        let words: Vec<_> = line.split_whitespace().collect();
        let TableLine { setup, members } = TableLine::parse(&words)?;
        let disks = members.iter().map(|name| self.find_disk(name).map(bit));
        Ok((disks.collect::<Result<Vec<_>>>()?.into_iter().fold(0, |all, one| all | one), setup))
    }

    fn find_disk(&self, name: &str) -> Result<DiskId> {
        let number = name.strip_prefix('d').and_then(|number| number.parse::<DiskId>().ok());
        let disk = number.filter(|&disk| usize::from(disk) < self.world().disks.len());
        disk.ok_or_else(|| ecraid_engine::error!(Invalid, "no such device", "{name}"))
    }
}

/// A table line, after the target's name.
pub fn table_line(code: &str, options: &str, disks: DiskMask) -> String {
    let (words, count) = (options.split_whitespace().count(), disks.count_ones());
    let names: Vec<_> = ecraid_engine::bits::ones(disks).map(|disk| format!("d{disk}")).collect();
    format!("{code} {words} {options} {count} {}", names.join(" "))
}
