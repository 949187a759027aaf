// SPDX-License-Identifier: GPL-2.0
//! The engine's view of the [`World`].

use crate::content::{self, garbage, Tag};
use crate::world::{Owner, Volatile, World};
use ecraid_engine::array::Expected;
use ecraid_engine::host::{DiskId, DiskInfo, DiskMask, Extent, Host, Io, IoFailed, IoKind, Level};
use ecraid_engine::host::{PageId, Pulse, Queue, Request, TaskId, Ticket, Transfer};
use ecraid_engine::host::{MAX_IO_PAGES, PAGE_SECTORS, SECTOR_BYTES};
use ecraid_engine::list::NoMemory;
use ecraid_engine::text::Text;
use std::collections::VecDeque;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// The part of a user's request that the engine gets at once.
pub struct Piece {
    pub(crate) request: u64,
    pub(crate) extent: Extent,
    pub(crate) ticket: Ticket,
    pub(crate) data: Vec<Tag>,
    pub(crate) no_unmap: bool,
    /// What it must give, if it goes straight to a member.
    pub(crate) expected: Expected,
}

impl Request for Piece {
    fn extent(&self) -> Extent {
        self.extent
    }

    fn ticket(&self) -> Ticket {
        self.ticket
    }

    fn set_ticket(&mut self, ticket: Ticket) {
        self.ticket = ticket;
    }

    fn no_unmap(&self) -> bool {
        self.no_unmap
    }
}

#[derive(Default)]
pub struct Pieces(VecDeque<Piece>);

impl Queue<Piece> for Pieces {
    fn push(&mut self, piece: Piece) {
        self.0.push_back(piece);
    }

    fn pop(&mut self) -> Option<Piece> {
        self.0.pop_front()
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[derive(Clone)]
pub struct SimHost(Arc<Mutex<World>>);

impl SimHost {
    pub(crate) fn new(world: World) -> Self {
        Self(Arc::new(Mutex::new(world)))
    }

    /// The guard must be gone before the engine runs again.
    pub(crate) fn world(&self) -> MutexGuard<'_, World> {
        match self.0.try_lock() {
            Err(std::sync::TryLockError::WouldBlock) => panic!("the world is borrowed twice"),
            Err(std::sync::TryLockError::Poisoned(error)) => PoisonError::into_inner(error),
            Ok(world) => world,
        }
    }
}

/// Each sector of `transfer`: its place in the request, its page, and its place in that.
fn sectors(transfer: Transfer<'_>) -> impl Iterator<Item = (usize, usize, usize)> + '_ {
    let Transfer { request_offset, pages, page_offset, bytes } = transfer;
    assert_eq!((request_offset | page_offset | bytes) % SECTOR_BYTES, 0, "a part of a sector");
    (0..bytes / SECTOR_BYTES).map(move |index| {
        let sector = page_offset / SECTOR_BYTES + index;
        (request_offset / SECTOR_BYTES + index, pages[sector / 8] as usize, sector % 8)
    })
}

impl Host for SimHost {
    type Request = Piece;
    type Queue = Pieces;

    fn disk(&self, id: DiskId) -> DiskInfo {
        let mut world = self.world();
        let disk = world.disk(id);
        DiskInfo {
            name: Text::of(format!("d{id}").as_str()),
            sectors: disk.pages * PAGE_SECTORS,
            logical_block_bytes: disk.logical_block_bytes,
            physical_block_bytes: disk.physical_block_bytes,
            rotational: disk.rotational,
        }
    }

    fn submit(&self, task: TaskId, io: Io<'_>) {
        let pages = if io.kind == IoKind::Discard { 0 } else { io.sectors.div_ceil(8) as usize };
        assert!(
            io.sector % PAGE_SECTORS == 0 && io.pages.len() == pages && pages <= MAX_IO_PAGES,
            "malformed {io:?}"
        );
        let mut world = self.world();
        world.volatile.tasks[usize::from(task)].flights += 1;
        let sectors = io.sector..io.sector + u64::from(io.sectors);
        world.launch(io.disk, io.kind, sectors, Owner::Task(task, io.pages.to_vec()));
    }

    fn can_zero(&self, disk: DiskId) -> bool {
        self.world().disk(disk).can_zero
    }

    fn submit_zeroes(&self, task: TaskId, disk: DiskId, sector: u64, sectors: u32) {
        let mut world = self.world();
        assert!(world.disk(disk).can_zero && sectors % 8 == 0, "d{disk} cannot zero that");
        world.volatile.tasks[usize::from(task)].flights += 1;
        // Page 0 always holds zeroes.
        let owner = Owner::Task(task, vec![0; sectors as usize / 8]);
        world.launch(disk, IoKind::Write, sector..sector + u64::from(sectors), owner);
        world.disk(disk).traffic.written_sectors -= u64::from(sectors);
        if world.disk(disk).faults.refuses_zeroes {
            let Volatile { flights, stalled, .. } = &mut world.volatile;
            let last = flights.last_mut().into_iter().chain(stalled.last_mut().map(|it| &mut it.1));
            last.max_by_key(|flight| flight.number).expect("a flight").outcome = Some(false);
        }
    }

    fn take_failures(&self, task: TaskId) -> Option<DiskMask> {
        let state = &mut self.world().volatile.tasks[usize::from(task)];
        (state.flights == 0).then(|| std::mem::take(&mut state.failures))
    }

    fn pulse(&self, disk: DiskId) -> Option<Pulse> {
        self.world().pulse(disk)
    }

    fn abandon(&self, disk: DiskId) {
        self.world().abandon(disk);
    }

    fn reclaim(&self, disk: DiskId) -> bool {
        self.world().reclaim(disk)
    }

    fn wake(&self, task: TaskId) {
        self.world().wake(task);
    }

    fn wake_after(&self, task: TaskId, delay_ms: u64) {
        let mut world = self.world();
        world.volatile.tasks[usize::from(task)].alarm_ms = Some(world.now_ms + delay_ms);
    }

    fn now_ms(&self) -> u64 {
        self.world().now_ms
    }

    fn random(&self) -> u64 {
        self.world().random.word()
    }

    fn log(&self, level: Level, line: fmt::Arguments<'_>) {
        let line = line.to_string();
        let mut world = self.world();
        world.trace(1, format_args!("ecraid: {line}"));
        world.volatile.has_event |= level != Level::Detail;
        world.details.extend((level == Level::Detail).then(|| line.clone()));
        world.log.push(line);
    }

    fn cache_bytes(&self) -> u64 {
        self.world().cache_bytes
    }

    fn reserve_pages(&self, count: usize) -> Result<(), NoMemory> {
        // Counts against the limit on allocations.
        ecraid_base::Shared::new(())?;
        let mut world = self.world();
        let (noise, pages) = (world.random.word(), &mut world.volatile.pages);
        pages.extend((pages.len()..count).map(|page| garbage(noise ^ page as u64)));
        Ok(())
    }

    fn store(&self, page: PageId, offset: usize, bytes: &[u8]) {
        let world = &mut *self.world();
        world.check_unlent(page);
        world.texts.store(&mut world.volatile.pages[page as usize], offset, bytes);
    }

    fn load(&self, page: PageId, offset: usize, bytes: &mut [u8]) {
        let world = self.world();
        world.texts.load(&world.volatile.pages[page as usize], offset, bytes);
    }

    fn copy_sector(&self, target: PageId, source: PageId, offset: usize) {
        self.world().check_unlent(target);
        let (pages, sector) = (&mut self.world().volatile.pages, offset / SECTOR_BYTES);
        pages[target as usize][sector] = pages[source as usize][sector];
    }

    fn hash(&self, page: PageId, seed: u64) -> u64 {
        content::hash(&self.world().volatile.pages[page as usize], seed)
    }

    fn checksum(&self, page: PageId) -> u32 {
        content::checksum(&self.world().volatile.pages[page as usize])
    }

    fn is_zero(&self, page: PageId) -> bool {
        self.world().volatile.pages[page as usize] == [0; 8]
    }

    fn xor(&self, mut steps: &[u32]) {
        let mut world = self.world();
        while let [target, count, rest @ ..] = steps {
            world.check_unlent(*target);
            let pages = &mut world.volatile.pages;
            let (sources, later) = rest.split_at(*count as usize);
            assert!(!sources.iter().skip(1).any(|source| source == target), "XOR into a source");
            pages[*target as usize] = sources.iter().fold([0; 8], |sum, &source| {
                std::array::from_fn(|sector| sum[sector] ^ pages[source as usize][sector])
            });
            steps = later;
        }
    }

    fn xor_engine(&self) -> &'static str {
        "simulated"
    }

    fn copy_from_request(&self, piece: &Piece, transfer: Transfer<'_>) {
        let mut world = self.world();
        for (at, page, sector) in sectors(transfer) {
            world.check_unlent(page as PageId);
            world.volatile.pages[page][sector] = piece.data[at];
        }
    }

    fn copy_to_request(&self, piece: &mut Piece, transfer: Transfer<'_>) {
        let pages = &self.world().volatile.pages;
        sectors(transfer).for_each(|(at, page, sector)| piece.data[at] = pages[page][sector]);
    }

    fn complete(&self, piece: Piece, outcome: Result<(), IoFailed>) {
        self.world().volatile.completed.push((piece, outcome));
    }
}
