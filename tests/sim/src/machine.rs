//! The computer: runs the engine's tasks and the disks' I/O in random order, one step at a time.

use crate::content::Tag;
use crate::disk::Disk;
use crate::host::{Piece, SimHost};
use crate::world::{Owner, Volatile, World};
use ecraid_base::limit_allocations;
use ecraid_engine::array::{Array, Route};
use ecraid_engine::bits::bit;
use ecraid_engine::control::{Message, Setup, Status, TableLine};
use ecraid_engine::error::Result;
use ecraid_engine::host::{DiskId, DiskMask, Extent, IoKind, RequestKind, TaskId, Ticket};
use ecraid_engine::host::{CALLER, TASKS};
use std::collections::BTreeMap;
use std::future::Future;
use std::pin::Pin;
use std::sync::{Arc, MutexGuard};
use std::task::{Context, Poll, Waker};

/// Work that takes more steps than this is a livelock.
const MAX_STEPS: u64 = 20_000_000;
/// No request has a reason to wait this long for a timer.
const MAX_IDLE_MS: u64 = 100;
/// The task that runs the jobs. No other but the caller gets any memory.
const FOREMAN: TaskId = 4;
/// What a read's buffer holds before it is filled.
const UNFILLED: Tag = 0xdead_beef_dead_beef;

type Work<T> = Pin<Box<dyn Future<Output = T>>>;

enum Answer {
    Opened(Box<Array<SimHost>>),
    Text(String),
    Closed,
}

/// A user's request that has ended.
pub struct Ended {
    pub number: u64,
    pub extent: Extent,
    pub data: Vec<Tag>,
    pub failed: bool,
}

enum Choice {
    Task(TaskId),
    Flight(usize),
}

pub struct Machine {
    host: SimHost,
    array: Option<Arc<Array<SimHost>>>,
    tasks: Vec<Option<Work<()>>>,
    call: Option<Work<Result<Answer>>>,
    answer: Option<Result<String>>,
    /// Requests in flight, and how many pieces of each are.
    requests: BTreeMap<u64, (Ended, usize)>,
    next_request: u64,
    ended: Vec<Ended>,
    /// The disk and the task that seldom get their turn.
    slow: (DiskId, TaskId),
    /// If set, the caller and the jobs get only a few allocations in each step.
    pub is_short_of_memory: bool,
}

impl Machine {
    pub fn new(seed: u64) -> Self {
        Self {
            host: SimHost::new(World::new(seed)),
            array: None,
            tasks: Vec::new(),
            call: None,
            answer: None,
            requests: BTreeMap::new(),
            next_request: 0,
            ended: Vec::new(),
            slow: (DiskId::MAX, TaskId::MAX),
            is_short_of_memory: false,
        }
    }

    /// The guard must be gone before any other call.
    pub fn world(&self) -> MutexGuard<'_, World> {
        self.host.world()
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
        self.slow = (disk, task);
    }

    pub fn is_running(&self) -> bool {
        self.array.is_some()
    }

    /// Whether an open, a command or a close is under way.
    pub fn is_calling(&self) -> bool {
        self.call.is_some()
    }

    /// Whether only a timer or a user can make anything happen.
    pub fn is_idle(&self) -> bool {
        let world = self.world();
        world.volatile.awake.is_empty() && world.volatile.flights.is_empty()
    }

    pub fn status(&self) -> Status {
        self.array().status().expect("status")
    }

    /// The devices that the array holds.
    pub fn held_disks(&self) -> DiskMask {
        self.array().disks()
    }

    fn array(&self) -> &Arc<Array<SimHost>> {
        self.array.as_ref().expect("the array is not running")
    }

    /// Begins to open the array that a table line names.
    pub fn begin_open(&mut self, line: &str, read_only: bool) {
        self.world().trace(1, format_args!("open {line}, read-only: {read_only}"));
        match self.parse_table(line) {
            Ok((disks, mut setup)) => {
                setup.read_only = read_only;
                let host = self.host.clone();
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
        let array = self.array().clone();
        self.begin_call(async move {
            let mut text = String::new();
            array.command(message?, &mut text).await?;
            Ok(Answer::Text(text))
        });
    }

    pub fn begin_close(&mut self) {
        assert!(self.requests.is_empty(), "close with requests in flight");
        self.world().trace(1, format_args!("close"));
        let array = self.array().clone();
        self.begin_call(async move {
            array.close().await;
            Ok(Answer::Closed)
        });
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
        (self.call, self.answer, self.array) = (None, None, None);
        self.tasks.clear();
        self.requests.clear();
        self.ended.clear();
        self.world().volatile = Volatile::default();
    }

    /// Starts a request, in pieces as the kernel does, and gives its number. Only a write has `data`.
    pub fn issue(&mut self, extent: Extent, mut data: Vec<Tag>) -> u64 {
        let (number, array) = (self.next_request, self.array().clone());
        self.next_request += 1;
        self.world().trace(1, format_args!("request {number}: {extent:?}"));
        if extent.kind == RequestKind::Read {
            data = vec![UNFILLED; extent.sectors as usize];
        }
        let (mut done, mut pieces) = (0, 0);
        while pieces == 0 || done < extent.sectors {
            let sector = extent.sector + u64::from(done);
            let rest = Extent { sector, sectors: extent.sectors - done, ..extent };
            let rest_data = data.get(done as usize..).unwrap_or_default();
            done += without_memory(|| self.offer(&array, number, rest, rest_data));
            pieces += 1;
        }
        self.requests.insert(number, (Ended { number, extent, data, failed: false }, pieces));
        self.collect();
        number
    }

    /// Gives the engine as much of `rest` as it takes, and tells how much that is.
    fn offer(&self, array: &Array<SimHost>, request: u64, rest: Extent, data: &[Tag]) -> u32 {
        let piece = |sectors: u32, ticket| {
            assert!(sectors <= rest.sectors && (sectors > 0 || rest.kind == RequestKind::Flush));
            let data = data.get(..sectors as usize).unwrap_or_default().to_vec();
            Piece { request, extent: Extent { sectors, ..rest }, ticket, data }
        };
        match array.admit(rest) {
            Route::Direct { disk, sector, sectors, pass } => {
                let owner = Owner::Direct(piece(sectors, Ticket::default()), pass);
                self.world().launch(disk, IoKind::Read, sector..sector + u64::from(sectors), owner);
                sectors
            }
            Route::Queued { sectors, ticket } => {
                let sectors = if self.world().random.one_in(32) { rest.sectors } else { sectors };
                array.submit(piece(sectors, ticket));
                sectors
            }
        }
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

    /// Polls a task, moves an I/O on or waits for a timer. False if there is none of these.
    pub fn step(&mut self) -> bool {
        match self.choose() {
            Some(Choice::Task(task)) => self.poll(task),
            Some(Choice::Flight(index)) => self.advance(index),
            None => return self.sleep(),
        }
        self.collect();
        true
    }

    fn choose(&self) -> Option<Choice> {
        let world = &mut *self.world();
        if world.random.one_in(16) {
            let delay_ms = if world.random.one_in(100) { world.random.spread(8000) } else { 1 };
            world.pass_time(delay_ms);
        }
        let Volatile { awake, flights, tasks, .. } = &mut world.volatile;
        let count = Some(awake.len() + flights.len()).filter(|&count| count > 0)?;
        let is_slow = |&index: &usize| match awake.get(index) {
            Some(&task) => task == self.slow.1,
            None => flights[index - awake.len()].disk == self.slow.0,
        };
        let prompt = (0..12).map(|_| world.random.index(count)).find(|index| !is_slow(index));
        let index = prompt.unwrap_or_else(|| world.random.index(count));
        if index >= awake.len() {
            return Some(Choice::Flight(index - awake.len()));
        }
        let task = awake.swap_remove(index);
        tasks[usize::from(task)].is_awake = false;
        Some(Choice::Task(task))
    }

    fn sleep(&mut self) -> bool {
        let mut world = self.world();
        let delay_ms = world.next_alarm_ms().map(|alarm_ms| alarm_ms.saturating_sub(world.now_ms));
        if let Some((request, _)) = self.requests.values().next() {
            let extent = request.extent;
            assert!(delay_ms.is_some_and(|ms| ms <= MAX_IDLE_MS), "deadlock: {extent:?} hangs");
        }
        assert!(delay_ms.is_some() || self.call.is_none(), "deadlock: a call hangs");
        delay_ms.map(|delay_ms| world.pass_time(delay_ms)).is_some()
    }

    fn advance(&mut self, index: usize) {
        let Some((piece, pass, succeeded)) = self.world().advance(index) else { return };
        without_memory(|| self.array().direct_done(pass));
        if succeeded {
            self.world().volatile.completed.push((piece, Ok(())));
        } else {
            without_memory(|| self.array().submit(piece));
        }
    }

    fn poll(&mut self, task: TaskId) {
        let context = &mut Context::from_waker(Waker::noop());
        let allowance = match task {
            CALLER | FOREMAN => {
                self.is_short_of_memory.then(|| self.world().random.spread(4000) - 1)
            }
            _ => Some(0),
        };
        limit_allocations(allowance);
        let call = self.call.as_mut().filter(|_| task == CALLER);
        let answer = call.map(|call| call.as_mut().poll(context));
        if let Some(slot) = self.tasks.get_mut(usize::from(task)) {
            slot.take_if(|work| work.as_mut().poll(context).is_ready());
        }
        limit_allocations(None);
        if let Some(Poll::Ready(answer)) = answer {
            self.end_call(answer);
        }
        let has_event = std::mem::take(&mut self.world().volatile.has_event);
        if has_event && self.call.is_none() {
            self.close_unheld_disks();
        }
    }

    fn begin_call(&mut self, call: impl Future<Output = Result<Answer>> + 'static) {
        assert!(self.call.replace(Box::pin(call)).is_none(), "two calls at once");
        self.answer = None;
        self.world().wake(CALLER);
    }

    fn end_call(&mut self, answer: Result<Answer>) {
        self.call = None;
        let flights = self.world().volatile.tasks[usize::from(CALLER)].flights;
        assert_eq!(flights, 0, "a call ended with I/O under way");
        let answer = answer.map(|answer| match answer {
            Answer::Text(text) => text,
            Answer::Opened(array) => {
                self.spawn_tasks(array.into());
                String::new()
            }
            Answer::Closed => {
                assert!(self.world().volatile.flights.is_empty(), "I/O is under way after close");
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

    fn spawn_tasks(&mut self, array: Arc<Array<SimHost>>) {
        self.tasks = vec![];
        self.tasks.push(None);
        for task in 1..TASKS as TaskId {
            let array = array.clone();
            self.tasks.push(Some(Box::pin(async move { array.task(task).await })));
            self.world().wake(task);
        }
        self.array = Some(array);
    }

    fn close_unheld_disks(&self) {
        let held = self.array.as_ref().map_or(0, |array| array.disks());
        let volatile = &mut self.world().volatile;
        volatile.open_disks &= held;
        if let Some(flight) = volatile.flights.iter().find(|flight| held & bit(flight.disk) == 0) {
            panic!("{flight} is under way on a device that was let go");
        }
    }

    fn collect(&mut self) {
        let completed = std::mem::take(&mut self.world().volatile.completed);
        for (piece, outcome) in completed {
            let (request, pieces) = self.requests.get_mut(&piece.request).expect("a request");
            request.failed |= outcome.is_err();
            if request.extent.kind == RequestKind::Read {
                let first = (piece.extent.sector - request.extent.sector) as usize;
                request.data[first..][..piece.data.len()].copy_from_slice(&piece.data);
            }
            *pieces -= 1;
            if *pieces == 0 {
                let (request, _) = self.requests.remove(&piece.request).expect("a request");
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

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            // The tasks' destructors take locks that the panic may have left held.
            std::mem::forget((self.call.take(), std::mem::take(&mut self.tasks)));
        }
    }
}

fn without_memory<T>(action: impl FnOnce() -> T) -> T {
    limit_allocations(Some(0));
    let result = action();
    limit_allocations(None);
    result
}

/// A table line, after the target's name.
pub fn table_line(code: &str, options: &str, disks: DiskMask) -> String {
    let (words, count) = (options.split_whitespace().count(), disks.count_ones());
    let names: Vec<_> = ecraid_engine::bits::ones(disks).map(|disk| format!("d{disk}")).collect();
    format!("{code} {words} {options} {count} {}", names.join(" "))
}
