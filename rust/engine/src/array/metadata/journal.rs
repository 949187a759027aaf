// SPDX-License-Identifier: GPL-2.0
//! Owns the journal, which closes the write hole.
//!
//! Writes join the open batch. Its first writer seals it once the batch before is durable and the
//! prereads are in, and puts one record on each member involved. So only the last batch can be
//! incomplete, and none of its writes has begun in place. The journal has two halves, and one is reused
//! only after a checkpoint has passed all its batches.
//!
//! A record has at most as many pages as its trailer has entries, so that a recovery can make it anew
//! from any of them. A batch that writes only whole stripes needs one entry for each, and may fill a half.

use super::gathering::Gathering;
use super::prereads::Prereads;
use super::Metadata;
use crate::array::state::member_io::IoList;
use crate::array::state::members::access::Access;
use crate::array::state::members::Member;
use crate::array::sums::pages::hash_of_checksum;
use crate::array::sums::Sums;
use crate::array::Outcome;
use crate::format::{Entry, Frame, Trailer};
use crate::host::{DiskId, Host, IoFailed, IoKind, PageId, TaskId, MAX_DISKS, PAGE_BYTES, TASKS};
use crate::ids::{DiskSet, Id, RoleSet, SeatId, Set};
use crate::list::{self, List, NoMemory};
use crate::pages::{self, TRAILERS, ZERO};
use crate::sync::{until, Monitor, Task, Waiters};
use ecraid_base::Word;

const NO_BATCH: u64 = u64::MAX;

/// One member's part of a batch.
struct Record {
    entries: List<Entry>,
    /// The pages of data, and then the trailer.
    pages: List<PageId>,
    data_hash: u64,
    /// Where in the journal it goes.
    journal_page: u32,
    seat: SeatId,
    write_bytes: usize,
}

#[derive(Default)]
struct Batch {
    /// By disk.
    records: List<Record>,
    disks: DiskSet,
    cursor: u32,
    has_leader: bool,
    /// The writes that have joined, and those that have found no room.
    writers: u64,
    /// Whether one of them is not of a whole stripe.
    has_parts: bool,
    /// Whether a record has more pages than such a write allows.
    is_long: bool,
    /// Whether a record has had no room for a page.
    has_overflowed: bool,
    followers: Waiters,
    /// Where trailers are encoded.
    buffer: List<u8>,
}

struct JournalState {
    open: Batch,
    /// The other batch, unless it is being written.
    idle: Option<Batch>,
    /// The number of the open batch.
    number: u64,
    /// The batch that each task has joined and not yet applied.
    held: List<u64>,
    /// Whether a checkpoint waits for `held` to change.
    watched: bool,
    in_second_half: bool,
    /// The first batch in this half.
    half_first: u64,
    /// The pages of this half that each disk has used.
    used: List<u32>,
    tail: u64,
    broken: bool,
}

pub struct Journal {
    state: Monitor<JournalState>,
    /// Batches before this one are durable in the journal.
    logged: Word,
    /// 1 once the array has failed.
    broken: Word,
    pub prereads: Prereads,
    pub gathering: Gathering,
    record_pages: usize,
    /// The most pages of a record in a batch of whole stripes.
    most_pages: usize,
    half_pages: u32,
}

/// What one write adds to the record of each role.
struct RecordSizes {
    hashes: [u64; 64],
    /// The greater of its pages and its entries.
    pages: [u16; 64],
    roles: RoleSet,
}

impl Batch {
    fn new(record_pages: usize, most_pages: usize) -> core::result::Result<Self, NoMemory> {
        let record = |_| {
            let (entries, pages) =
                (List::with_capacity(record_pages)?, List::with_capacity(most_pages + 1)?);
            Ok::<_, NoMemory>(Record {
                entries,
                pages,
                data_hash: 0,
                journal_page: 0,
                seat: SeatId::at(0),
                write_bytes: 0,
            })
        };
        let records = list::try_collect((0..MAX_DISKS).map(record))?;
        Ok(Self { records, buffer: list::filled(PAGE_BYTES, 0)?, ..Self::default() })
    }

    fn involved(&mut self) -> impl Iterator<Item = (DiskId, &mut Record)> {
        let disks = self.disks;
        let records =
            (0..).zip(self.records.iter_mut()).take(64 - disks.bits().leading_zeros() as usize);
        records.filter(move |(disk, _)| disks.has(*disk))
    }

    fn has_room(
        &self,
        sizes: &RecordSizes,
        access: &Access,
        is_whole: bool,
        journal: &Journal,
    ) -> bool {
        let limit = journal.record_pages;
        let is_long = is_whole && !self.has_parts;
        if !is_long && self.is_long {
            return false;
        }
        sizes.roles.iter().all(|role| {
            let size = sizes.pages.get(role.index()).map_or(0, |&size| usize::from(size));
            let mut records =
                access.writers(role).iter().filter_map(|disk| self.records.get(disk.index()));
            records.all(|Record { entries, pages, .. }| match is_long {
                true => entries.len() < limit && pages.len() + size <= journal.most_pages,
                false => entries.len().max(pages.len()) + size <= limit,
            })
        })
    }

    fn add(&mut self, io_list: &IoList, sizes: &RecordSizes, access: &Access, limit: usize) {
        for (role, member_page, pages) in io_list.iter() {
            for disk in access.writers(role).iter() {
                if let Some(record) = self.records.get_mut(disk.index()) {
                    self.has_overflowed |=
                        !entries(member_page, pages).all(|(entry, pages)| record.add(entry, pages));
                }
            }
        }
        for (role, &hash) in
            sizes.roles.iter().filter_map(|role| Some((role, sizes.hashes.get(role.index())?)))
        {
            let disks = access.writers(role);
            self.disks |= disks;
            for disk in disks.iter() {
                if let Some(record) = self.records.get_mut(disk.index()) {
                    record.data_hash = record.data_hash.wrapping_add(hash);
                    self.is_long |= record.pages.len() > limit;
                }
            }
        }
    }

    fn clear(&mut self) {
        for (_, record) in self.involved() {
            record.entries.truncate(0);
            record.pages.truncate(0);
            record.data_hash = 0;
        }
        (self.disks, self.cursor, self.has_leader) = (Set::EMPTY, 0, false);
        (self.writers, self.has_parts, self.is_long) = (0, false, false);
    }
}

impl Record {
    /// Tells whether there was room, as the batch was found to have.
    fn add(&mut self, entry: Entry, pages: &[PageId]) -> bool {
        let mut data = pages.iter().filter(|_| !entry.zero);
        self.entries.push_within_capacity(entry).is_ok()
            && data.all(|&page| self.pages.push_within_capacity(page).is_ok())
    }
}

/// Splits `pages`, which start at `member_page`, into entries of data and of zeroes.
fn entries(mut member_page: u64, pages: &[PageId]) -> impl Iterator<Item = (Entry, &[PageId])> {
    let alike = pages.chunk_by(|&first, &second| (first == ZERO) == (second == ZERO));
    alike.flat_map(|pages| pages.chunks(Entry::MAX_PAGES.into())).map(move |pages| {
        let entry = Entry {
            row: member_page,
            pages: pages.len() as u16,
            zero: pages.first() == Some(&ZERO),
        };
        member_page += pages.len() as u64;
        (entry, pages)
    })
}

impl RecordSizes {
    fn of(sums: &Sums<impl Host>, io_list: &IoList) -> Self {
        let mut sizes = Self { hashes: [0; 64], pages: [0; 64], roles: Set::EMPTY };
        let mut later = io_list.checksums();
        for (role, member_page, pages) in io_list.iter() {
            let (at, noted) = (role.index(), later);
            later = later.get(pages.len()..).unwrap_or_default();
            let Some((hash, size)) = sizes.hashes.get_mut(at).zip(sizes.pages.get_mut(at)) else {
                continue;
            };
            sizes.roles |= Set::of(role);
            for (entry, pages) in entries(member_page, pages) {
                *size = size.saturating_add(if entry.zero { 1 } else { entry.pages });
                for (row, &page) in (entry.row..).zip(pages).filter(|_| !entry.zero) {
                    *hash = hash.wrapping_add(match noted.get((row - member_page) as usize) {
                        Some(&checksum) => hash_of_checksum(checksum, row),
                        None => sums.journal_hash(page, row),
                    });
                }
            }
        }
        sizes
    }
}

impl JournalState {
    fn hold(&mut self, task: TaskId, batch: u64) {
        if let Some(held) = self.held.get_mut(usize::from(task)) {
            *held = batch;
        }
    }

    /// Finds the open batch a place and takes it, if the one before is durable and there is space.
    /// Tells whether that began a new half while the other is still in use.
    fn seal(&mut self, half_pages: u32) -> Option<(Batch, bool)> {
        self.idle.as_ref()?;
        let used = |disk: DiskId| self.used.get(usize::from(disk)).copied().unwrap_or(half_pages);
        let full = self
            .open
            .involved()
            .any(|(disk, record)| used(disk) + record.pages.len() as u32 >= half_pages);
        if full {
            (self.tail >= self.half_first).then_some(())?;
            (self.in_second_half, self.half_first) = (!self.in_second_half, self.number);
            self.used.fill(0);
        }
        let mut batch = core::mem::replace(&mut self.open, self.idle.take()?);
        for (disk, record) in batch.involved() {
            if let Some(used) = self.used.get_mut(usize::from(disk)) {
                record.journal_page = u32::from(self.in_second_half) * half_pages + *used;
                *used += record.pages.len() as u32 + 1;
            }
        }
        self.number += 1;
        Some((batch, full && self.tail < self.half_first))
    }
}

impl Journal {
    pub fn new(frame: &Frame, is_rotational: bool) -> core::result::Result<Self, NoMemory> {
        let (record_pages, half_pages) = (frame.record_pages(), frame.log_pages / 2);
        let most_pages = if is_rotational { half_pages as usize - 1 } else { record_pages };
        let state = JournalState {
            open: Batch::new(record_pages, most_pages)?,
            idle: Some(Batch::new(record_pages, most_pages)?),
            number: 0,
            held: list::filled(TASKS, NO_BATCH)?,
            watched: false,
            in_second_half: false,
            half_first: 0,
            used: list::filled(MAX_DISKS, 0)?,
            tail: 0,
            broken: false,
        };
        let (logged, broken) = (Word::new(0), Word::new(0));
        Ok(Self {
            state: Monitor::new(state)?,
            logged,
            broken,
            prereads: Prereads::new(),
            gathering: Gathering::new(),
            record_pages,
            most_pages,
            half_pages,
        })
    }

    /// Starts the empty journal at batch `number`.
    pub fn start_at(&self, number: u64) {
        self.state
            .with(|state| (state.number, state.half_first, state.tail) = (number, number, number));
        self.logged.set(number);
    }

    /// Notes that the writes that `task` journaled have ended in place.
    pub fn apply(&self, task: Task<'_, impl Host>) {
        let watched = self.state.with(|state| {
            state.hold(task.id, NO_BATCH);
            state.watched
        });
        if watched {
            self.state.update(task.host, |_| ());
        }
    }

    /// Waits until all batches sealed so far are applied, and gives the number after theirs.
    pub async fn applied(&self, task: Task<'_, impl Host>) -> u64 {
        let number = self.state.with(|state| state.number);
        let passed = |state: &mut JournalState| {
            state.watched = state.held.iter().any(|&batch| batch < number);
            (!state.watched).then_some(number)
        };
        self.state.until(task.id, passed).await
    }

    /// Frees the batches before `tail`, or gives up if the checkpoint failed.
    pub fn free_up_to(&self, host: &impl Host, tail: Outcome<u64>) {
        match tail {
            Ok(tail) => self.state.update(host, |state| state.tail = tail),
            Err(IoFailed) => self.give_up(host),
        }
    }

    fn give_up(&self, host: &impl Host) {
        self.broken.set(1);
        let followers = self.state.update(host, |state| {
            state.broken = true;
            core::mem::take(&mut state.open.followers)
        });
        followers.wake(host);
    }
}

impl<H: Host> Metadata<H> {
    /// Makes `io_list` durable in the journal, with the migration's `cursor` if that is not 0. Whatever
    /// the outcome, [`Journal::apply`] must follow.
    pub async fn write_to_journal(
        &self,
        task: Task<'_, H>,
        io_list: &IoList,
        access: &Access,
        cursor: u32,
    ) -> Outcome {
        self.join_batch(task, io_list, access, cursor, false).await
    }

    /// The same. A write `is_whole` if it gives every member of one stripe all of its strip.
    pub async fn join_batch(
        &self,
        task: Task<'_, H>,
        io_list: &IoList,
        access: &Access,
        cursor: u32,
        is_whole: bool,
    ) -> Outcome {
        let journal = &self.journal;
        io_list.check(&self.host);
        let sizes = RecordSizes::of(self, io_list);
        // Members that are away are taken back if no survivor knows of a write, so all must.
        let is_first_missed = self.cached.is_degraded() && !self.maps.shows_changes();
        let mut counted_in = NO_BATCH;
        let join = |state: &mut JournalState| {
            if state.broken {
                return Some(Err(IoFailed));
            }
            if core::mem::replace(&mut counted_in, state.number) != state.number {
                state.open.writers += 1;
                journal.gathering.arrive(&self.host);
            }
            // An empty batch takes anything that the callers make, so this wait ends.
            state.open.has_room(&sizes, access, is_whole, journal).then_some(())?;
            state.open.add(io_list, &sizes, access, journal.record_pages);
            state.open.has_parts |= !is_whole;
            if cursor != 0 {
                // Every member gets a record, so that any survivor can tell where the cursor is.
                (state.open.cursor, state.open.disks) =
                    (cursor, state.open.disks | access.writable_disks);
            } else if is_first_missed {
                state.open.disks |= access.writable_disks;
            }
            state.hold(task.id, state.number);
            let leads = !core::mem::replace(&mut state.open.has_leader, true);
            if !leads {
                state.open.followers.add(task.id);
            }
            Some(Ok((state.number, leads)))
        };
        let (number, leads) = journal.state.until(task.id, join).await?;
        if leads {
            return self.lead(task, number).await;
        }
        until(|| match journal.logged.get() > number {
            true => Some(Ok(())),
            false => (journal.broken.get() != 0).then_some(Err(IoFailed)),
        })
        .await
    }

    async fn lead(&self, task: Task<'_, H>, number: u64) -> Outcome {
        let journal = &self.journal;
        journal
            .state
            .until(task.id, |state| (state.idle.is_some() || state.broken).then_some(()))
            .await;
        if self.budget.is_rotational {
            let writers = || journal.state.with(|state| state.open.writers);
            journal.gathering.wait(task, || writers() + self.pool.waiters() as u64).await;
        }
        journal.prereads.wait(task).await;
        let seal = |state: &mut JournalState| match state.broken {
            true => Some(Err(IoFailed)),
            false => state.seal(journal.half_pages).map(Ok),
        };
        let (mut batch, needs_checkpoint) = journal.state.until(task.id, seal).await?;
        // Writers that found no room can join the new open batch.
        journal.state.update(&self.host, |_| ());
        if needs_checkpoint {
            self.request_checkpoint();
        }
        self.start_records(task, &mut batch, number);
        let mut outcome = Ok(());
        let failures = task.wait_io().await;
        if failures.any() {
            // Until that is recorded, a crash would drop the batch for this member's lack of it.
            self.evict(failures, "failed a write");
            // And the members that have no record of it must know that it has missed a write.
            for (_, record) in batch.involved().filter(|(disk, _)| failures.has(*disk)) {
                record.entries.iter().for_each(|entry| self.mark_recent(entry.row));
            }
            outcome = apart!(self.lock_and_flush(task));
        }
        match outcome {
            Ok(()) => journal.logged.set(number + 1),
            Err(IoFailed) => journal.give_up(&self.host),
        }
        core::mem::take(&mut batch.followers).wake(&self.host);
        batch.clear();
        journal.state.update(&self.host, |state| state.idle = Some(batch));
        outcome
    }

    fn start_records(&self, task: Task<'_, H>, batch: &mut Batch, number: u64) {
        invariant!(
            &self.host,
            !batch.has_overflowed,
            "a batch has room for the writes that joined it"
        );
        let mut seats = Set::EMPTY;
        let log_key = self.members.with(|members| {
            let mut seated = Set::EMPTY;
            for Member { id: number, device, .. } in
                batch.disks.iter().filter_map(|disk| members.find(disk))
            {
                if let Some(record) = batch.records.get_mut(usize::from(device.disk)) {
                    (record.seat, record.write_bytes) = (number, device.write_bytes);
                }
                (seats, seated) = (seats | Set::of(number), seated | Set::of(device.disk));
            }
            // A member that has lost its seat since, as a replaced one does, gets no record.
            batch
                .involved()
                .filter(|(disk, _)| !seated.has(*disk))
                .for_each(|(_, record)| record.write_bytes = 0);
            members.roster().log_key
        });
        let (cursor, mut buffer) = (batch.cursor, core::mem::take(&mut batch.buffer));
        for (disk, record) in batch.involved().filter(|(_, record)| record.write_bytes > 0) {
            let (entries, pages) = (record.entries.len() as u16, record.pages.len() as u16);
            let trailer = Trailer {
                batch: number,
                seats: seats.bits(),
                data_hash: record.data_hash,
                cursor,
                entries,
                pages,
            };
            let seed =
                Trailer::seed(log_key, record.seat.index(), record.journal_page + u32::from(pages));
            let bytes = trailer.encode(&record.entries, seed, &mut buffer);
            for &page in pages::of_disk(&TRAILERS, disk) {
                self.host.store(page, 0, buffer.get(..bytes).unwrap_or_default());
                invariant!(
                    &self.host,
                    record.pages.push_within_capacity(page).is_ok(),
                    "a record has room for its trailer"
                );
            }
            let at = self.journal_page(record.journal_page);
            task.start_bytes(
                disk,
                IoKind::WriteDurable,
                at,
                &record.pages,
                bytes.next_multiple_of(record.write_bytes),
            );
        }
        batch.buffer = buffer;
    }
}
