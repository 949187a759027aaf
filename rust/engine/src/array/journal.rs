//! The log that closes the write hole.
//!
//! Writes join the open batch. Its first writer seals it once the batch before is durable and the
//! stragglers are in, and puts one record on each member involved. So only the last batch can be
//! incomplete, and none of its writes has begun in place. The log has two halves, and one is reused
//! only after a checkpoint has passed all its batches.

use super::members::Access;
use super::puts::Puts;
use super::stragglers::Stragglers;
use super::{Array, Outcome};
use crate::bits::{bit, ones};
use crate::format::{Entry, Frame, Trailer};
use crate::host::{
    DiskId, DiskMask, Host, IoFailed, IoKind, PageId, TaskId, MAX_DISKS, PAGE_BYTES, TASKS,
};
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
    /// Where in the log it goes.
    log_page: u32,
    seat: usize,
    write_bytes: usize,
}

#[derive(Default)]
struct Batch {
    /// By disk.
    records: List<Record>,
    disks: DiskMask,
    cursor: u32,
    has_leader: bool,
    followers: Waiters,
    /// Where trailers are encoded.
    sheet: List<u8>,
}

struct Log {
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
    log: Monitor<Log>,
    /// Batches before this one are durable in the log.
    logged: Word,
    /// 1 once the array has failed.
    broken: Word,
    pub stragglers: Stragglers,
    record_pages: usize,
    half_pages: u32,
}

/// What one write adds to the record of each role.
struct Load {
    hashes: [u64; 64],
    /// The greater of its pages and its entries.
    sizes: [u16; 64],
    roles: u64,
}

impl Batch {
    fn new(record_pages: usize) -> Result<Self, NoMemory> {
        let record = |_| {
            let (entries, pages) =
                (List::with_capacity(record_pages)?, List::with_capacity(record_pages + 1)?);
            Ok::<_, NoMemory>(Record {
                entries,
                pages,
                data_hash: 0,
                log_page: 0,
                seat: 0,
                write_bytes: 0,
            })
        };
        let records = list::try_collect((0..MAX_DISKS).map(record))?;
        Ok(Self { records, sheet: list::filled(PAGE_BYTES, 0)?, ..Self::default() })
    }

    fn involved(&mut self) -> impl Iterator<Item = (DiskId, &mut Record)> {
        let disks = self.disks;
        let records = (0..).zip(self.records.iter_mut()).take(64 - disks.leading_zeros() as usize);
        records.filter(move |(disk, _)| disks & bit(*disk) != 0)
    }

    fn has_room(&self, load: &Load, access: &Access, limit: usize) -> bool {
        ones(load.roles).all(|role| {
            let size = load.sizes.get(role).map_or(0, |&size| usize::from(size));
            let mut records =
                ones(access.writers(role as u8)).filter_map(|disk| self.records.get(disk));
            records.all(|record| record.entries.len().max(record.pages.len()) + size <= limit)
        })
    }

    fn add(&mut self, puts: &Puts, load: &Load, access: &Access) {
        for (role, row, pages) in puts.iter() {
            for disk in ones(access.writers(role)) {
                if let Some(record) = self.records.get_mut(disk) {
                    entries(row, pages).for_each(|(entry, pages)| record.add(entry, pages));
                }
            }
        }
        for (role, &hash) in
            ones(load.roles).filter_map(|role| Some((role, load.hashes.get(role)?)))
        {
            let disks = access.writers(role as u8);
            self.disks |= disks;
            for disk in ones(disks) {
                if let Some(record) = self.records.get_mut(disk) {
                    record.data_hash = record.data_hash.wrapping_add(hash);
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
        (self.disks, self.cursor, self.has_leader) = (0, 0, false);
    }
}

impl Record {
    /// The batch was found to have room.
    fn add(&mut self, entry: Entry, pages: &[PageId]) {
        let _ = self.entries.push_within_capacity(entry);
        for &page in pages.iter().filter(|_| !entry.zero) {
            let _ = self.pages.push_within_capacity(page);
        }
    }
}

/// Splits `pages`, which start at `row`, into entries of data and of zeroes.
fn entries(mut row: u64, pages: &[PageId]) -> impl Iterator<Item = (Entry, &[PageId])> {
    let alike = pages.chunk_by(|&first, &second| (first == ZERO) == (second == ZERO));
    alike.flat_map(|pages| pages.chunks(Entry::MAX_PAGES.into())).map(move |pages| {
        let entry = Entry { row, pages: pages.len() as u16, zero: pages.first() == Some(&ZERO) };
        row += pages.len() as u64;
        (entry, pages)
    })
}

impl Load {
    fn of(host: &impl Host, puts: &Puts) -> Self {
        let mut load = Self { hashes: [0; 64], sizes: [0; 64], roles: 0 };
        for (role, row, pages) in puts.iter() {
            let at = usize::from(role);
            let Some((hash, size)) = load.hashes.get_mut(at).zip(load.sizes.get_mut(at)) else {
                continue;
            };
            load.roles |= bit(role);
            for (entry, pages) in entries(row, pages) {
                *size = size.saturating_add(if entry.zero { 1 } else { entry.pages });
                for (row, &page) in (entry.row..).zip(pages).filter(|_| !entry.zero) {
                    *hash = hash.wrapping_add(host.hash(page, row));
                }
            }
        }
        load
    }
}

impl Log {
    fn hold(&mut self, task: TaskId, batch: u64) {
        if let Some(held) = self.held.get_mut(usize::from(task)) {
            *held = batch;
        }
    }

    /// Finds the open batch a place and takes it, if the one before is durable and there is space.
    /// Tells whether that began a new half.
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
                record.log_page = u32::from(self.in_second_half) * half_pages + *used;
                *used += record.pages.len() as u32 + 1;
            }
        }
        self.number += 1;
        Some((batch, full))
    }
}

impl Journal {
    pub fn new(frame: &Frame) -> Result<Self, NoMemory> {
        let record_pages = frame.record_pages();
        let log = Log {
            open: Batch::new(record_pages)?,
            idle: Some(Batch::new(record_pages)?),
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
            log: Monitor::new(log)?,
            logged,
            broken,
            stragglers: Stragglers::new(),
            record_pages,
            half_pages: frame.log_pages / 2,
        })
    }

    /// Starts the empty log at batch `number`.
    pub fn start_at(&self, number: u64) {
        self.log.with(|log| (log.number, log.half_first, log.tail) = (number, number, number));
        self.logged.set(number);
    }

    /// Notes that the writes that `task` logged have ended in place.
    pub fn apply(&self, task: Task<'_, impl Host>) {
        let watched = self.log.with(|log| {
            log.hold(task.id, NO_BATCH);
            log.watched
        });
        if watched {
            self.log.update(task.host, |_| ());
        }
    }

    /// Waits until all batches sealed so far are applied, and gives the number after theirs.
    pub async fn applied(&self, task: Task<'_, impl Host>) -> u64 {
        let number = self.log.with(|log| log.number);
        let passed = |log: &mut Log| {
            log.watched = log.held.iter().any(|&batch| batch < number);
            (!log.watched).then_some(number)
        };
        self.log.until(task.id, passed).await
    }

    /// Frees the batches before `tail`, or gives up if the checkpoint failed.
    pub fn trim(&self, host: &impl Host, tail: Outcome<u64>) {
        match tail {
            Ok(tail) => self.log.update(host, |log| log.tail = tail),
            Err(IoFailed) => self.give_up(host),
        }
    }

    fn give_up(&self, host: &impl Host) {
        self.broken.set(1);
        let followers = self.log.update(host, |log| {
            log.broken = true;
            core::mem::take(&mut log.open.followers)
        });
        followers.wake(host);
    }
}

impl<H: Host> Array<H> {
    /// Makes `puts` durable in the log, with the migration's `cursor` if that is not 0. Whatever
    /// the outcome, [`Journal::apply`] must follow.
    pub(super) async fn log(
        &self,
        task: Task<'_, H>,
        puts: &Puts,
        access: &Access,
        cursor: u32,
    ) -> Outcome {
        let journal = &self.journal;
        let load = Load::of(&self.host, puts);
        // Members that are away are taken back if no survivor knows of a write, so all must.
        let is_first_missed = self.hints.degraded.get() != 0 && self.maps.shows_changes.get() == 0;
        let join = |log: &mut Log| {
            if log.broken {
                return Some(Err(IoFailed));
            }
            // An empty batch takes anything that the callers make, so this wait ends.
            log.open.has_room(&load, access, journal.record_pages).then_some(())?;
            log.open.add(puts, &load, access);
            if cursor != 0 {
                // Every member gets a record, so that any survivor can tell where the cursor is.
                (log.open.cursor, log.open.disks) = (cursor, log.open.disks | access.written_disks);
            } else if is_first_missed {
                log.open.disks |= access.written_disks;
            }
            log.hold(task.id, log.number);
            let leads = !core::mem::replace(&mut log.open.has_leader, true);
            if !leads {
                log.open.followers.add(task.id);
            }
            Some(Ok((log.number, leads)))
        };
        let (number, leads) = journal.log.until(task.id, join).await?;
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
        journal.log.until(task.id, |log| (log.idle.is_some() || log.broken).then_some(())).await;
        journal.stragglers.wait(task).await;
        let seal = |log: &mut Log| match log.broken {
            true => Some(Err(IoFailed)),
            false => log.seal(journal.half_pages).map(Ok),
        };
        let (mut batch, new_half) = journal.log.until(task.id, seal).await?;
        // Writers that found no room can join the new open batch.
        journal.log.update(&self.host, |_| ());
        if new_half {
            self.wish_checkpoint();
        }
        self.start_records(task, &mut batch, number);
        let mut outcome = Ok(());
        let failures = task.failures().await;
        if failures != 0 {
            // Until that is recorded, a crash would drop the batch for this member's lack of it.
            self.evict(failures, "failed a write");
            // And the members that have no record of it must know that it has missed a write.
            for (_, record) in batch.involved().filter(|(disk, _)| failures & bit(*disk) != 0) {
                record.entries.iter().for_each(|entry| self.mark_recent(entry.row));
            }
            outcome = self.flush_members(task, &mut *self.desk.take(task).await).await;
        }
        match outcome {
            Ok(()) => journal.logged.set(number + 1),
            Err(IoFailed) => journal.give_up(&self.host),
        }
        core::mem::take(&mut batch.followers).wake(&self.host);
        batch.clear();
        journal.log.update(&self.host, |log| log.idle = Some(batch));
        outcome
    }

    fn start_records(&self, task: Task<'_, H>, batch: &mut Batch, number: u64) {
        let mut seats = 0;
        let log_key = self.members.with(|members| {
            let mut seated = 0;
            for (number, _, device) in
                members.present().filter(|(_, _, device)| batch.disks & bit(device.disk) != 0)
            {
                if let Some(record) = batch.records.get_mut(usize::from(device.disk)) {
                    (record.seat, record.write_bytes) = (number, device.write_bytes);
                }
                (seats, seated) = (seats | bit(number), seated | bit(device.disk));
            }
            // A member that has lost its seat since, as a replaced one does, gets no record.
            batch
                .involved()
                .filter(|(disk, _)| seated & bit(*disk) == 0)
                .for_each(|(_, record)| record.write_bytes = 0);
            members.roster.log_key
        });
        let (cursor, mut sheet) = (batch.cursor, core::mem::take(&mut batch.sheet));
        for (disk, record) in batch.involved().filter(|(_, record)| record.write_bytes > 0) {
            let (entries, pages) = (record.entries.len() as u16, record.pages.len() as u16);
            let trailer = Trailer {
                batch: number,
                seats,
                data_hash: record.data_hash,
                cursor,
                entries,
                pages,
            };
            let seed = Trailer::seed(log_key, record.seat, record.log_page + u32::from(pages));
            let bytes = trailer.encode(&record.entries, seed, &mut sheet);
            for &page in pages::of_disk(&TRAILERS, disk) {
                self.host.store(page, 0, sheet.get(..bytes).unwrap_or_default());
                // The list has room for one page more than the data.
                let _ = record.pages.push_within_capacity(page);
            }
            let at = u64::from(self.frame.area_pages) + u64::from(record.log_page);
            task.start_bytes(
                disk,
                IoKind::WriteDurable,
                at,
                &record.pages,
                bytes.next_multiple_of(record.write_bytes),
            );
        }
        batch.sheet = sheet;
    }
}
