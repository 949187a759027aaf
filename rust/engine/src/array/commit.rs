//! Writes the shape and the roster to the members.

use super::members::{Device, Members};
use super::{Array, Outcome};
use crate::assemble::is_overwritten;
use crate::bits::{bit, ones, Bits};
use crate::format::{Absence, End, Header, Roster, Seat, SeatState, Shape};
use crate::host::{DiskId, DiskMask, Host, IoFailed, IoKind, Level, PageId};
use crate::host::{PAGE_BYTES, PAGE_SECTORS};
use crate::list::{self, List, NoMemory};
use crate::pages::{self, CHUNK_PAGES, HEADERS, SHEETS};
use crate::sync::Task;
use crate::wire::Writer;
use ecraid_base::xxh64;

/// A metadata body: an encoded shape, and room for any roster after it.
#[derive(Default)]
pub struct Body {
    bytes: List<u8>,
    shape_bytes: usize,
    len: usize,
    hash: u64,
    features: u32,
}

impl Body {
    pub fn new(shape: &Shape) -> Result<Self, NoMemory> {
        let shape_bytes = shape.encoded_bytes();
        let mut bytes = list::filled(shape_bytes + Roster::MAX_BYTES, 0)?;
        shape.encode(&mut Writer::new(&mut bytes));
        Ok(Self { bytes, shape_bytes, len: shape_bytes, hash: 0, features: 0 })
    }

    fn set_roster(&mut self, roster: &Roster) {
        let mut out = Writer::new(self.bytes.get_mut(self.shape_bytes..).unwrap_or_default());
        roster.encode(&mut out);
        self.len = self.shape_bytes + out.position();
        self.features = roster.features();
    }

    pub fn bytes(&self) -> &[u8] {
        self.bytes.get(..self.len).unwrap_or_default()
    }
}

/// What the one task that writes metadata needs. With it go the fixed pages for metadata.
#[derive(Default)]
pub struct Desk {
    pub body: Body,
    pub generation: u64,
    pub floor: u64,
    /// The last version given to a sealed sector.
    pub version: u64,
    /// Regions written before the flush that is under way.
    pub flushing: Bits,
    /// Regions written since the floor last rose, which a copy of a member may lack although its
    /// generation is in step.
    pub since_floor: Bits,
    /// Scratch space.
    pub regions: Bits,
}

impl Desk {
    /// That of a member that leaves now.
    pub fn absence(&self) -> Absence {
        Absence { floor: self.floor, left: self.generation + 1 }
    }

    pub fn next_version(&mut self) -> u64 {
        self.version += 1;
        self.version
    }
}

impl<H: Host> Array<H> {
    pub(super) async fn run_recorder(&self, task: Task<'_, H>) {
        loop {
            let has_work = |members: &mut Members| {
                (!members.access.failed && (!members.is_recorded() || members.intent.has_wanted()))
                    .then_some(())
            };
            self.members.until(task.id, has_work).await;
            let mut desk = self.desk.take(task).await;
            if self.record(task, &mut desk).await.is_ok() {
                // Whoever waits for this learns of a failure from the array's state.
                let _ = self.save_intent(task, &mut desk).await;
            }
        }
    }

    /// Makes every write that has ended durable, or has its region marked as changed and the
    /// member that missed it recorded as failed.
    pub(super) async fn flush_members(&self, task: Task<'_, H>, desk: &mut Desk) -> Outcome {
        self.try_flush(task, desk).await;
        self.record(task, desk).await
    }

    async fn try_flush(&self, task: Task<'_, H>, desk: &mut Desk) {
        self.maps.recent.with(|recent| {
            desk.flushing.union_with(recent);
            recent.clear();
        });
        let (disks, whole) =
            self.members.with(|members| (members.access.written_disks, members.is_whole()));
        desk.since_floor.union_with(&desk.flushing);
        if !whole {
            self.maps.changed.add_all(&desk.since_floor);
        }
        if self.maps.changed.has_unsaved() {
            self.save_map(task, desk, &self.maps.changed).await;
        }
        self.maps.shows_changes.set((!whole && !self.maps.changed.is_empty()).into());
        task.start_flush(disks);
        self.evict(task.failures().await, "failed a flush");
        if self.members.with(|members| members.access.written_disks) == disks {
            desk.flushing.clear();
        }
    }

    /// Puts the roster on the members if it has changed, and again if that loses a member.
    pub(super) async fn record(&self, task: Task<'_, H>, desk: &mut Desk) -> Outcome {
        loop {
            // The roster may say that all writes are logged, so the last unlogged ones must end.
            let pending = |members: &mut Members| match members.access.failed {
                true => Some(Err(IoFailed)),
                false if members.is_recorded() => Some(Ok(None)),
                false => members.intent.is_quiet().then_some(Ok(Some(members.changes))),
            };
            let Some(changes) = self.members.until(task.id, pending).await? else { return Ok(()) };
            self.call_roll(task).await;
            self.look_for_tampering(task, desk).await;
            self.follow_growth();
            self.try_flush(task, desk).await;
            let unchanged = |members: &mut Members| {
                (members.changes == changes).then(|| snapshot(members, desk))
            };
            let Some(disks) = self.members.with(unchanged) else { continue };
            // Two rounds, one for each end, so that a whole copy always remains. The second raises
            // the floor, which an interrupted commit on a member that is now absent cannot have.
            let floor = desk.generation + 1;
            if self.write_round(task, desk, disks, desk.floor).await
                && self.write_round(task, desk, disks, floor).await
            {
                desk.floor = floor;
                desk.since_floor.clear();
                self.members.update(&self.host, |members| {
                    members.recorded = changes;
                    let devices = members.devices.iter_mut().flatten();
                    let reached = devices.filter(|device| disks & bit(device.disk) != 0);
                    reached.for_each(|device| device.committed_pages = Some(device.pages));
                    members.changes += u64::from(welcome_back(members, disks));
                    members.refresh(&self.hints);
                });
            }
        }
    }

    /// The members that are larger than when they were last looked at.
    #[inline(never)]
    pub(super) fn grown_disks(&self) -> DiskMask {
        let disks =
            self.members.with(|members| members.disks_where(|seat| seat.state.is_written()));
        let grown =
            self.seated(disks).filter(|(_, device)| self.disk_pages(device.disk) > device.pages);
        grown.fold(0, |disks, (_, device)| disks | bit(device.disk))
    }

    fn disk_pages(&self, disk: DiskId) -> u64 {
        self.host.disk(disk).sectors / PAGE_SECTORS
    }

    /// Moves the back area of each grown member to its new end. Only the front header leads to the
    /// old one, so a cut that garbled the front would leave nothing. The back is written first.
    #[inline(never)]
    fn follow_growth(&self) {
        let grown = self.grown_disks();
        if grown == 0 {
            return;
        }
        for disk in ones(grown).map(|disk| disk as DiskId) {
            let pages = self.disk_pages(disk);
            self.members.with(|members| {
                let device =
                    members.devices.iter_mut().flatten().find(|device| device.disk == disk);
                device
                    .into_iter()
                    .for_each(|device| (device.pages, device.older_end) = (pages, End::Back));
            });
        }
        let view = self.view();
        for map in self.maps.stored().into_iter().chain(view.sides().map(|side| &side.written)) {
            map.set_first_end(End::Back);
            (0..map.pages()).for_each(|page| map.mark_unsaved(page));
        }
        self.stir();
    }

    /// Before a failure is recorded, finds the members that went with it. If they are too many,
    /// nothing is recorded, and none of them is stale when they return.
    async fn call_roll(&self, task: Task<'_, H>) {
        let disks = self.members.with(|members| {
            let is_new = |seat: &Seat| seat.state == SeatState::Failed && !seat.absence.is_dated();
            if members.disks_where(is_new) == 0 {
                0
            } else {
                members.access.written_disks
            }
        });
        for disk in ones(disks) {
            if !self.answers(task, disk as DiskId).await {
                self.evict(bit(disk), "stopped answering");
            }
        }
    }

    /// A commit would wipe out the signs that a member was overwritten while the array ran.
    pub(super) async fn look_for_tampering(&self, task: Task<'_, H>, desk: &Desk) {
        for disk in ones(self.members.with(|members| members.access.written_disks)) {
            let disk = disk as DiskId;
            let device =
                self.device(disk).filter(|device| device.committed_pages == Some(device.pages));
            let Some(Device { pages, .. }) = device else { continue };
            for at in End::BOTH.map(|end| end.body_page(pages, self.frame.area_pages)) {
                if is_overwritten(task, disk, at, desk.body.bytes()).await {
                    self.doubt_overwritten(disk);
                    break;
                }
            }
        }
    }

    #[cold]
    fn doubt_overwritten(&self, disk: DiskId) {
        self.change(|members| {
            if let Some((number, seat, mut device)) = members.find(disk) {
                device.committed_pages = None;
                members.put(number, Some(seat), Some(device));
                members.roster.trust.doubt(bit(number), true);
            }
        });
        let name = self.host.disk(disk).name;
        self.host.log(
            Level::Warning,
            format_args!(
                "{name} has been overwritten, so its data is checked against parity before use"
            ),
        );
    }

    /// Writes the next generation to the older end of `disks`. Tells whether all took it.
    async fn write_round(
        &self,
        task: Task<'_, H>,
        desk: &mut Desk,
        disks: DiskMask,
        floor: u64,
    ) -> bool {
        desk.generation += 1;
        let failures = self.write_copies(task, desk, floor, self.seated(disks)).await;
        self.end_round(disks, failures)
    }

    /// The identity and the device of each of `disks`.
    pub(super) fn seated(
        &self,
        disks: DiskMask,
    ) -> impl Iterator<Item = (u64, Device)> + Clone + '_ {
        let seats = ones(disks)
            .filter_map(|disk| self.members.with(|members| members.find(disk as DiskId)));
        seats.map(|(_, seat, device)| (seat.member, device))
    }

    /// Turns to the other end of `disks`, and evicts the `failures`. Tells whether there were none.
    pub(super) fn end_round(&self, disks: DiskMask, failures: DiskMask) -> bool {
        self.members.with(|members| {
            let written =
                members.devices.iter_mut().flatten().filter(|device| disks & bit(device.disk) != 0);
            written.for_each(|device| device.older_end = device.older_end.other());
        });
        self.evict(failures, "failed a write");
        failures == 0
    }

    /// Writes the desk's body to the older end of each member's device. Gives the failures.
    pub(super) async fn write_copies(
        &self,
        task: Task<'_, H>,
        desk: &mut Desk,
        floor: u64,
        targets: impl Iterator<Item = (u64, Device)> + Clone,
    ) -> DiskMask {
        desk.body.hash = xxh64(desk.body.bytes(), 0);
        let (body, area_pages) = (desk.body.bytes(), self.frame.area_pages);
        let mut failures = 0;
        for (first, chunk) in (0..).step_by(CHUNK_PAGES).zip(body.chunks(CHUNK_PAGES * PAGE_BYTES))
        {
            let sheets = pages::first(&SHEETS, chunk.len().div_ceil(PAGE_BYTES));
            self.fill_pages(sheets, chunk);
            for (_, device) in targets.clone() {
                let at = device.older_end.body_page(device.pages, area_pages) + first;
                task.start(device.disk, IoKind::WriteDurable, at, sheets);
            }
            failures |= task.failures().await;
        }
        // Headers go last: an old one at the front alone tells where a grown member's back area is.
        for (member, device) in targets.filter(|(_, device)| failures & bit(device.disk) == 0) {
            self.start_header(task, desk, floor, member, &device);
            let at = device.older_end.spare_header_page(device.pages, area_pages);
            task.start(
                device.disk,
                IoKind::WriteDurable,
                at,
                pages::of_disk(&HEADERS, device.disk),
            );
        }
        failures | task.failures().await
    }

    /// Starts to write the header of the desk's generation to the older end of `device`, which must
    /// hold the desk's body.
    #[inline(never)]
    pub(super) fn start_header(
        &self,
        task: Task<'_, H>,
        desk: &Desk,
        floor: u64,
        member: u64,
        device: &Device,
    ) {
        let header = Header {
            array: self.id,
            member,
            generation: desk.generation,
            floor,
            disk_pages: device.pages,
            area_pages: self.frame.area_pages,
            body_bytes: desk.body.bytes().len() as u32,
            body_hash: desk.body.hash,
        };
        let pages = pages::of_disk(&HEADERS, device.disk);
        self.fill_pages(pages, &header.encode_with(desk.body.features));
        let at = device.older_end.header_page(device.pages);
        task.start(device.disk, IoKind::WriteDurable, at, pages);
    }

    /// Copies `bytes` to `pages`, with zeroes after them.
    fn fill_pages(&self, pages: &[PageId], bytes: &[u8]) {
        for (&page, bytes) in pages.iter().zip(bytes.chunks(PAGE_BYTES)) {
            self.host.xor(&[page, 0]);
            self.host.store(page, 0, bytes);
        }
    }
}

/// Dates the absence of newly failed members, and encodes the roster. Gives the disks that it counts
/// on: all must take it, even one that is evicted meanwhile, or the floor would pass that by.
fn snapshot(members: &mut Members, desk: &mut Desk) -> DiskMask {
    for seat in members.roster.seats.iter_mut().flatten() {
        if seat.state == SeatState::Failed && !seat.absence.is_dated() {
            seat.absence = desk.absence();
        }
    }
    desk.body.set_roster(&members.roster);
    members.disks_where(|seat| seat.state != SeatState::Failed)
}

/// Drops the absence of members that have returned, now that a commit has reached `disks`. Tells
/// whether there were any.
fn welcome_back(members: &mut Members, disks: DiskMask) -> bool {
    let seats = members.roster.seats.iter_mut().zip(members.devices.iter());
    let reached =
        seats.filter(|(_, device)| device.is_some_and(|device| disks & bit(device.disk) != 0));
    let returned = reached
        .filter_map(|(seat, _)| seat.as_mut())
        .filter(|seat| seat.state.is_written() && seat.absence.is_dated());
    returned.map(|seat| seat.absence = Absence::UNDATED).count() > 0
}
