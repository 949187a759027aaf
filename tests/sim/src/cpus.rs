// SPDX-License-Identifier: GPL-2.0
//! Runs the engine's tasks, the users' submissions and the disks' I/O in random order.
//!
//! Now and then one of them is stopped at a lock or an atomic word while others run, as happens
//! with more than one CPU.

use crate::host::{Piece, SimHost};
use crate::world::{Owner, Volatile};
use ecraid_base::{limit_allocations, plan_preemption};
use ecraid_engine::array::{Array, Digest, Expected, Leg, Route};
use ecraid_engine::error::Result;
use ecraid_engine::host::{DiskId, Extent, IoKind, RequestKind, TaskId, Ticket, CALLER, TASKS};
use std::cell::{Cell, RefCell};
use std::future::Future;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::{Context, Waker};

/// The task that runs the jobs. No other but the caller gets any memory.
const FOREMAN: TaskId = 4;
/// How many can be stopped in the middle at once.
const MAX_PREEMPTED: u8 = 3;

thread_local! {
    static RUNNING: RefCell<Weak<Cpus>> = const { RefCell::new(Weak::new()) };
}

type Work = Pin<Box<dyn Future<Output = Option<Result<Answer>>>>>;

/// How a call ended.
pub enum Answer {
    Opened(Box<Array<SimHost>>),
    Text(String),
    Closed,
}

enum Choice {
    Task(TaskId),
    Flight(usize),
    Offer(usize),
}

pub struct Cpus {
    pub host: SimHost,
    array: RefCell<Option<Arc<Array<SimHost>>>>,
    /// Each is borrowed while it is polled.
    tasks: Vec<RefCell<Option<Work>>>,
    /// What is left of each request that the engine has not been given in full.
    offers: RefCell<Vec<Piece>>,
    preempted: Cell<u8>,
    pub answer: Cell<Option<Result<Answer>>>,
    /// Whether any work is stopped in the middle.
    pub preempts: Cell<bool>,
    /// The disk and the task that seldom get their turn.
    pub slow: Cell<(DiskId, TaskId)>,
    pub starves_direct_reads: Cell<bool>,
    pub is_short_of_memory: Cell<bool>,
}

impl Cpus {
    pub fn new(host: SimHost) -> Self {
        Self {
            host,
            array: RefCell::default(),
            tasks: (0..TASKS).map(|_| RefCell::default()).collect(),
            offers: RefCell::default(),
            preempted: Cell::new(0),
            answer: Cell::new(None),
            preempts: Cell::new(false),
            slow: Cell::new((DiskId::MAX, TaskId::MAX)),
            starves_direct_reads: Cell::new(false),
            is_short_of_memory: Cell::new(false),
        }
    }

    pub fn array(&self) -> Option<Arc<Array<SimHost>>> {
        self.array.borrow().clone()
    }

    pub fn is_idle(&self) -> bool {
        let Volatile { awake, flights, stalled, .. } = &self.host.world().volatile;
        let is_awaited = stalled.iter().any(|(_, flight)| matches!(flight.owner, Owner::Task(..)));
        awake.is_empty() && flights.is_empty() && !is_awaited && self.offers.borrow().is_empty()
    }

    pub fn call(&self, call: impl Future<Output = Result<Answer>> + 'static) {
        self.spawn(CALLER, Box::pin(async move { Some(call.await) }));
    }

    pub fn spawn_tasks(&self, array: Arc<Array<SimHost>>) {
        for task in 1..TASKS as TaskId {
            let array = array.clone();
            let work = async move {
                array.task(task).await;
                None
            };
            self.spawn(task, Box::pin(work));
        }
        self.array.replace(Some(array));
    }

    fn spawn(&self, task: TaskId, work: Work) {
        self.tasks[usize::from(task)].replace(Some(work));
        self.host.world().wake(task);
    }

    pub fn offer(&self, request: Piece) {
        self.offers.borrow_mut().push(request);
    }

    pub fn halt(&self) {
        self.tasks.iter().for_each(|work| drop(work.take()));
        drop((self.array.take(), self.offers.take(), self.answer.take()));
    }

    /// Does one bit of work. False if there is none.
    pub fn step(self: &Rc<Self>) -> bool {
        let Some(choice) = self.choose() else { return false };
        let mut world = self.host.world();
        let allowance = match choice {
            Choice::Task(CALLER | FOREMAN) => {
                self.is_short_of_memory.get().then(|| world.random.spread(4000) - 1)
            }
            _ => Some(0),
        };
        if self.preempts.get() && self.preempted.get() < MAX_PREEMPTED && world.random.one_in(8) {
            let most = world.random.pick(&[8, 24, 200]);
            RUNNING.set(Rc::downgrade(self));
            plan_preemption(Some((world.random.below(most) as u32, preempt)));
        }
        drop(world);
        let before = limit_allocations(allowance);
        match choice {
            Choice::Task(task) => self.poll(task),
            Choice::Flight(index) => self.advance(index),
            Choice::Offer(index) => self.submit(index),
        }
        plan_preemption(None);
        limit_allocations(before);
        true
    }

    fn choose(&self) -> Option<Choice> {
        let world = &mut *self.host.world();
        world.release_due();
        if world.random.one_in(16) {
            let delay_ms = if world.random.one_in(100) { world.random.spread(8000) } else { 1 };
            world.pass_time(delay_ms);
        }
        let offers = self.offers.borrow().len();
        if offers > 0 && world.random.one_in(2) {
            let most = if world.random.one_in(4) { offers } else { 1 };
            return Some(Choice::Offer(world.random.index(most)));
        }
        let Volatile { awake, flights, tasks, .. } = &mut world.volatile;
        let count = awake.len() + flights.len();
        if count == 0 {
            return (offers > 0).then_some(Choice::Offer(0));
        }
        let (slow_disk, slow_task) = self.slow.get();
        let is_slow = |&index: &usize| match awake.get(index) {
            Some(&task) => task == slow_task,
            None => flights[index - awake.len()].disk == slow_disk,
        };
        let prompt = (0..12).map(|_| world.random.index(count)).find(|index| !is_slow(index));
        let mut index = prompt.unwrap_or_else(|| world.random.index(count));
        if self.starves_direct_reads.get() {
            let is_fed = |&index: &usize| {
                index < awake.len() || matches!(flights[index - awake.len()].owner, Owner::Task(..))
            };
            index = (index..count).chain(0..index).find(is_fed).unwrap_or(index);
        }
        let Some(&task) = awake.get(index) else {
            return Some(Choice::Flight(index - awake.len()));
        };
        self.tasks[usize::from(task)].try_borrow_mut().ok()?;
        // Left awake now and then, as a task may be woken for no reason.
        if !world.random.one_in(200) {
            awake.swap_remove(index);
            tasks[usize::from(task)].is_awake = false;
        }
        Some(Choice::Task(task))
    }

    fn poll(&self, task: TaskId) {
        let mut entry = self.tasks[usize::from(task)].borrow_mut();
        let Some(work) = &mut *entry else { return };
        if let std::task::Poll::Ready(answer) =
            work.as_mut().poll(&mut Context::from_waker(Waker::noop()))
        {
            *entry = None;
            if answer.is_some() {
                self.answer.set(answer);
            }
        }
    }

    fn advance(&self, index: usize) {
        let Some((piece, pass, succeeded)) = self.host.world().advance(index) else { return };
        let array = self.array().expect("a running array");
        let succeeded = succeeded && !array.is_recalling();
        Arc::into_inner(pass).into_iter().for_each(|pass| array.direct_done(pass));
        match succeeded && is_as_expected(&piece) {
            true => self.host.world().volatile.completed.push((piece, Ok(()))),
            false => array.submit(piece),
        }
    }

    /// Gives the engine as much of a request as it takes, as the kernel does.
    fn submit(&self, index: usize) {
        let array = self.array().expect("a running array");
        let mut rest = self.offers.borrow_mut().remove(index);
        let queued = match array.admit(rest.extent) {
            Route::Direct { leg, pass } => {
                let more = self.host.world().random.pick(&[0, 1, 3, usize::MAX]);
                let legs: Vec<_> = [leg]
                    .into_iter()
                    .chain(array.legs_after(rest.extent, leg).take(more))
                    .collect();
                let pass = Arc::new(pass);
                let mut refused = Vec::new();
                for leg @ Leg { disk, sector, sectors } in legs {
                    let piece = cut(&mut rest, sectors, Ticket::default());
                    let Some(expected) = array.expect(std::iter::once(leg)) else {
                        refused.push(piece);
                        continue;
                    };
                    let owner = Owner::Direct(Piece { expected, ..piece }, pass.clone());
                    let sectors = sector..sector + u64::from(sectors);
                    self.host.world().launch(disk, IoKind::Read, sectors, owner);
                }
                Arc::into_inner(pass).into_iter().for_each(|pass| array.direct_done(pass));
                refused
            }
            Route::Queued { sectors, ticket } => {
                let all = self.host.world().random.one_in(32).then_some(rest.extent.sectors);
                vec![cut(&mut rest, all.unwrap_or(sectors), ticket)]
            }
        };
        if rest.extent.sectors > 0 {
            self.offers.borrow_mut().insert(0, rest);
        }
        queued.into_iter().for_each(|piece| array.submit(piece));
    }
}

fn is_as_expected(read: &Piece) -> bool {
    let mut digest = Digest::default();
    let pages = read.data.chunks_exact(8).filter_map(|page| page.first_chunk());
    pages.for_each(|page| digest.add(crate::content::checksum(page)));
    [Expected::Anything, Expected::Digest(digest)].contains(&read.expected)
}

/// Takes `sectors` off the front of `rest`.
fn cut(rest: &mut Piece, sectors: u32, ticket: Ticket) -> Piece {
    let extent = Extent { sectors, ..rest.extent };
    assert!(sectors > 0 || extent.kind == RequestKind::Flush, "nothing is admitted");
    let data = rest.data.drain(..rest.data.len().min(sectors as usize)).collect();
    rest.extent.sector += u64::from(sectors);
    rest.extent.sectors -= sectors;
    Piece {
        request: rest.request,
        extent,
        ticket,
        data,
        no_unmap: rest.no_unmap,
        expected: Expected::Anything,
    }
}

fn preempt() {
    let cpus = RUNNING.with_borrow(Weak::upgrade).expect("a running machine");
    let most = if cpus.preempted.replace(cpus.preempted.get() + 1) == 0 { 128 } else { 8 };
    let steps = cpus.host.world().random.spread(most);
    (0..steps).for_each(|_| _ = cpus.step());
    cpus.preempted.set(cpus.preempted.get() - 1);
}

impl Drop for Cpus {
    fn drop(&mut self) {
        if std::thread::panicking() {
            // The tasks' destructors take locks that the panic may have left held.
            std::mem::forget(std::mem::take(&mut self.tasks));
        }
    }
}
