// SPDX-License-Identifier: GPL-2.0
//! Reads the metadata at both ends of one device.

use crate::bits::bit;
use crate::error::{Cause, Result};
use crate::format::{body_signature, Absence, End, Frame, Header, HeaderError};
use crate::format::{Roster, SeatState, Shape};
use crate::host::{DiskId, Host, CALLER, PAGE_BYTES, PAGE_SECTORS, SECTOR_BYTES};
use crate::list::{self, List};
use crate::pages::{self, CHUNK_PAGES, METADATA_PAGES};
use crate::sync::Task;
use ecraid_base::{xxh64, Owned};

/// What a device holds.
#[allow(clippy::large_enum_variant, reason = "one exists at a time, and a box could fail")]
pub enum Probe {
    /// No ecraid metadata, or none that counts since `wipefs` has erased its mark.
    Blank,
    /// It fails reads.
    Unreadable,
    /// ecraid metadata, but no whole copy.
    Damaged,
    /// ecraid metadata of this later format version.
    Newer(u32),
    /// A member of some array.
    Member(Found),
}

/// The newer of a member's whole copies of the metadata.
pub struct Found {
    /// Its header.
    pub header: Header,
    /// Its roster.
    pub roster: Roster,
    /// Whether the front and the back copy are whole.
    pub good_ends: [bool; 2],
    /// The other end, which the next commit may overwrite first.
    pub(crate) older_end: End,
    /// The generation that all of its content is known to have. That is the header's, except on a
    /// copy of a running member, whose start was read before its end.
    pub(crate) content_generation: u64,
    /// The lower generation of its two ends, if it was active and both are whole.
    pub(crate) older_generation: Option<u64>,
    /// The size that it had when its back area was last written.
    pub(crate) back_pages: u64,
    /// What became of the end that is not whole.
    pub(crate) tampering: Tampering,
    body: List<u8>,
}

/// Signs that something other than the array has written to a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Tampering {
    /// Nothing that a crash does not explain.
    None,
    /// A header or a body is gone, which a power cut may have done.
    Possible,
    /// Both are gone.
    Certain,
}

/// What is left at an end that does not hold the member's metadata.
#[derive(Clone, Copy)]
enum Remains {
    /// That of another member.
    WholeCopy,
    /// A valid header, or one that cannot be read.
    Header,
    NoHeader,
}

/// What one end holds.
struct Reading {
    probe: Probe,
    /// The size that its header gives the device, if that is valid.
    disk_pages: Option<u64>,
    /// Whether its header has been wiped on purpose.
    is_wiped: bool,
}

impl Found {
    /// Whether this is the member that left at `absence` of the array whose roster is `ours`: not
    /// an older copy of it, and not one that has run apart since. A commit that never ended may
    /// have raised its generation, but not its floor.
    pub(crate) fn is_in_step(&self, absence: Absence, ours: &Roster) -> bool {
        let has_evicted_ours = self.roster.members().any(|(_, theirs)| {
            theirs.state == SeatState::Failed
                && ours.find(theirs.member).is_some_and(|(_, seat)| seat.state == SeatState::Active)
        });
        self.content_generation >= absence.floor
            && (self.header.generation < absence.left
                || self.header.floor < absence.left && !has_evicted_ours)
    }

    /// Reads and checks its shape.
    pub fn shape(&self) -> Result<Shape> {
        let shape = Shape::decode(&self.body)?;
        let agrees = shape.frame.area_pages == self.header.area_pages;
        agrees.then_some(shape).ok_or_else(|| crate::wire::absurd("frame"))
    }

    pub(super) fn roster_copy(&self) -> Result<Roster> {
        Roster::decode(&self.body)
    }
}

/// Reads the metadata of `disk`. Not while an array runs on the same host.
pub async fn probe<H: Host>(host: &H, disk: DiskId) -> Result<Probe> {
    pages::reserve_fixed(host)?;
    probe_with(Task { host, id: CALLER }, disk).await
}

/// The same, for the task that holds [`METADATA_PAGES`].
pub(crate) async fn probe_with<H: Host>(task: Task<'_, H>, disk: DiskId) -> Result<Probe> {
    let disk_pages = task.host.disk(disk).sectors / PAGE_SECTORS;
    if disk_pages == 0 {
        return Ok(Probe::Unreadable);
    }
    let front = read_end(task, disk, disk_pages, End::Front).await?;
    if front.is_wiped {
        return Ok(Probe::Blank);
    }
    let mut back = read_end(task, disk, disk_pages, End::Back).await?;
    let old_pages = front.disk_pages.filter(|pages| (1..disk_pages).contains(pages));
    let old_pages = old_pages.filter(|_| matches!(back.probe, Probe::Blank | Probe::Damaged));
    if let Some(old_pages) = old_pages {
        // The device has grown and left its back area behind, which may hold the newer copy.
        back = read_end(task, disk, old_pages, End::Back).await?;
    }
    let has_front = matches!(front.probe, Probe::Member(_));
    let remains = [&front, &back].map(|copy| match copy.probe {
        Probe::Member(_) => Remains::WholeCopy,
        Probe::Unreadable => Remains::Header,
        _ if copy.disk_pages.is_some() => Remains::Header,
        _ => Remains::NoHeader,
    });
    let mut probe = weigh(front, back);
    let Probe::Member(found) = &mut probe else { return Ok(probe) };
    found.back_pages = old_pages.unwrap_or(disk_pages);
    for ((end, remains), is_whole) in End::BOTH.into_iter().zip(remains).zip(found.good_ends) {
        // The first commit writes one end before the other, and so does the move of a back area.
        let is_expected = found.header.floor == 0 || end == End::Back && old_pages.is_some();
        if !is_whole && !is_expected {
            found.tampering = look_for_tampering(task, disk, found, end, remains).await?;
        }
    }
    if old_pages.is_some() {
        found.good_ends = [has_front, false];
        found.older_end = if has_front { End::Back } else { End::Front };
    }
    Ok(probe)
}

async fn look_for_tampering<H: Host>(
    task: Task<'_, H>,
    disk: DiskId,
    found: &Found,
    end: End,
    remains: Remains,
) -> Result<Tampering> {
    let at = end.body_page(found.back_pages, found.header.area_pages);
    Ok(match (remains, is_overwritten(task, disk, at, &found.body).await) {
        (Remains::WholeCopy, _) | (Remains::NoHeader, true) => Tampering::Certain,
        // A checkpoint puts back the header alone.
        (Remains::Header, true) if lacks_spare_header(task, disk, found, end).await => {
            Tampering::Certain
        }
        (Remains::Header, true) => Tampering::Possible,
        // While an array runs, headers are written all the time, and a cut may garble one.
        (Remains::NoHeader, false) if !found.roster.dirty => {
            recall_doubt(task, disk, at, found).await?.max(Tampering::Possible)
        }
        (_, false) => recall_doubt(task, disk, at, found).await?,
    })
}

/// The first release wrote none, and it clears the roster's `maps_exist`.
async fn lacks_spare_header<H: Host>(
    task: Task<'_, H>,
    disk: DiskId,
    found: &Found,
    end: End,
) -> bool {
    let at = end.spare_header_page(found.back_pages, found.header.area_pages);
    found.roster.maps_exist
        && at < task.host.disk(disk).sectors / PAGE_SECTORS
        && task.read(disk, at, pages::first(&METADATA_PAGES, 1)).await
        && !has_header(task.host)
}

#[inline(never)]
fn has_header(host: &impl Host) -> bool {
    loaded_header(host).is_ok()
}

#[inline(never)]
fn is_wiped(host: &impl Host) -> bool {
    Header::is_wiped(&loaded_sector(host))
}

/// The body that repairs an overwritten end wipes out the signs before its header makes it count.
/// If a crash came between the two, only that body, at page `at`, knows of them.
async fn recall_doubt<H: Host>(
    task: Task<'_, H>,
    disk: DiskId,
    at: u64,
    found: &Found,
) -> Result<Tampering> {
    let room_pages = (task.host.disk(disk).sectors / PAGE_SECTORS).saturating_sub(at);
    let room_bytes = (room_pages.min(Frame::MAX_BODY_PAGES) as usize).saturating_mul(PAGE_BYTES);
    let most_bytes = found.body.len().saturating_add(Roster::MAX_BYTES);
    let mut body = list::filled(room_bytes.min(most_bytes), 0)?;
    // What follows the body need not be readable.
    for (at, bytes) in (at..).zip(body.chunks_mut(PAGE_BYTES)) {
        if !load(task, disk, at, bytes).await {
            break;
        }
    }
    doubt_in(&body, found)
}

#[inline(never)]
fn doubt_in(body: &[u8], found: &Found) -> Result<Tampering> {
    let roster = match Roster::decode(body) {
        Ok(roster) => roster,
        Err(error) if error.cause == Cause::NoMemory => return Err(error),
        Err(_) => return Ok(Tampering::None),
    };
    let seat = roster.find(found.header.member).map_or(0, |(number, _)| bit(number));
    Ok(match (roster.trust.overwritten & seat, roster.trust.unverified & seat) {
        (0, 0) => Tampering::None,
        (0, _) => Tampering::Possible,
        _ => Tampering::Certain,
    })
}

/// Fills `bytes` from page `at` of `disk` on. Tells whether they could be read.
async fn load<H: Host>(task: Task<'_, H>, disk: DiskId, at: u64, bytes: &mut [u8]) -> bool {
    for (at, chunk) in (at..).step_by(CHUNK_PAGES).zip(bytes.chunks_mut(CHUNK_PAGES * PAGE_BYTES)) {
        if !task
            .read(disk, at, pages::first(&METADATA_PAGES, chunk.len().div_ceil(PAGE_BYTES)))
            .await
        {
            return false;
        }
        let parts = chunk.chunks_mut(PAGE_BYTES).zip(&METADATA_PAGES);
        parts.for_each(|(bytes, &page)| task.host.load(page, 0, bytes));
    }
    true
}

/// Whether page `at` of `disk` can be read, and starts no body of the array that `body` is of.
pub(crate) async fn is_overwritten<H: Host>(
    task: Task<'_, H>,
    disk: DiskId,
    at: u64,
    body: &[u8],
) -> bool {
    let fits = at < task.host.disk(disk).sectors / PAGE_SECTORS;
    fits && task.read(disk, at, pages::first(&METADATA_PAGES, 1)).await
        && !has_signature(task.host, body_signature(body))
}

#[inline(never)]
fn has_signature(host: &impl Host, signature: &[u8]) -> bool {
    body_signature(&loaded_sector(host)) == signature
}

#[inline(never)]
fn weigh(front: Owned<Reading>, back: Owned<Reading>) -> Probe {
    match (front.into_inner().probe, back.into_inner().probe) {
        (Probe::Newer(version), _) | (_, Probe::Newer(version)) => Probe::Newer(version),
        (Probe::Member(front), Probe::Member(back)) => {
            let (first, second) = (front.header, back.header);
            let alike = (first.array, first.member) == (second.array, second.member);
            let mut newer =
                if alike && second.generation > first.generation { back } else { front };
            // The floor rises only once both ends of an active member have reached it.
            let older = first.generation.min(second.generation);
            let seat = newer.roster.find(first.member).map(|(_, seat)| seat.state);
            if alike && first.disk_pages == second.disk_pages && seat == Some(SeatState::Active) {
                newer.older_generation = Some(older);
                if older < newer.header.floor {
                    newer.content_generation = older;
                }
            }
            Probe::Member(Found { good_ends: [true, alike], ..newer })
        }
        (Probe::Member(found), _) | (_, Probe::Member(found)) => Probe::Member(found),
        (Probe::Damaged, _) | (_, Probe::Damaged) => Probe::Damaged,
        (Probe::Blank, Probe::Blank) => Probe::Blank,
        _ => Probe::Unreadable,
    }
}

async fn read_end<H: Host>(
    task: Task<'_, H>,
    disk: DiskId,
    disk_pages: u64,
    end: End,
) -> Result<Owned<Reading>> {
    let mut reading = Reading::unreadable()?;
    if !task.read(disk, end.header_page(disk_pages), pages::first(&METADATA_PAGES, 1)).await {
        return Ok(reading);
    }
    let Some(header) = reading.take_header(task.host, disk_pages, end) else { return Ok(reading) };
    let at = end.body_page(disk_pages, header.area_pages);
    let body_pages = u64::from(header.body_bytes).div_ceil(PAGE_BYTES as u64);
    if body_pages > Frame::MAX_BODY_PAGES || at.saturating_add(body_pages) > disk_pages {
        return Ok(reading);
    }
    let mut body = list::filled(header.body_bytes as usize, 0)?;
    if load(task, disk, at, &mut body).await && xxh64(&body, 0) == header.body_hash {
        reading.take_body(body, header, disk_pages, end)?;
    }
    Ok(reading)
}

/// It is on the heap and is filled in place, since a roster is large and the kernel's stack is small.
impl Reading {
    #[inline(never)]
    fn unreadable() -> Result<Owned<Self>> {
        Ok(Owned::new(Self { probe: Probe::Unreadable, disk_pages: None, is_wiped: false })?)
    }

    /// Gives the loaded header if it counts. The end is then damaged until its body is taken.
    #[inline(never)]
    fn take_header(&mut self, host: &impl Host, disk_pages: u64, end: End) -> Option<Header> {
        self.probe = Probe::Damaged;
        match loaded_header(host) {
            Ok(header) if end == End::Front || header.disk_pages == disk_pages => {
                self.disk_pages = Some(header.disk_pages);
                return Some(header);
            }
            Ok(_) | Err(HeaderError::Blank) => self.probe = Probe::Blank,
            Err(HeaderError::Damaged) => self.is_wiped = is_wiped(host),
            Err(HeaderError::Newer(version)) => self.probe = Probe::Newer(version),
        }
        None
    }

    #[inline(never)]
    fn take_body(&mut self, body: List<u8>, header: Header, pages: u64, end: End) -> Result<()> {
        match Roster::decode(&body) {
            Ok(roster) => {
                self.probe = Probe::Member(Found {
                    header,
                    roster,
                    good_ends: End::BOTH.map(|each| each == end),
                    older_end: end.other(),
                    content_generation: header.generation,
                    older_generation: None,
                    back_pages: pages,
                    tampering: Tampering::None,
                    body,
                })
            }
            Err(error) if error.cause == Cause::NoMemory => return Err(error),
            Err(_) => {}
        }
        Ok(())
    }
}

/// The header in the first of [`METADATA_PAGES`].
#[inline(never)]
pub(crate) fn loaded_header(host: &impl Host) -> core::result::Result<Header, HeaderError> {
    Header::decode(&loaded_sector(host))
}

fn loaded_sector(host: &impl Host) -> [u8; SECTOR_BYTES] {
    let [page, ..] = METADATA_PAGES;
    let mut sector = [0; SECTOR_BYTES];
    host.load(page, 0, &mut sector);
    sector
}
