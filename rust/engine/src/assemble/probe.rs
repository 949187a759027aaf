//! Reads the metadata at both ends of one device.

use crate::error::{Cause, Result};
use crate::format::{End, Frame, Header, HeaderError, Roster, Shape};
use crate::host::{DiskId, Host, IoKind, CALLER, PAGE_BYTES, PAGE_SECTORS, SECTOR_BYTES};
use crate::list::{self, List};
use crate::pages::{self, CHUNK_PAGES, SHEETS};
use crate::sync::Task;
use ecraid_base::xxh64;

/// What a device holds.
#[allow(clippy::large_enum_variant, reason = "one exists at a time, and a box could fail")]
pub enum Probe {
    /// No ecraid metadata.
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
    body: List<u8>,
}

impl Found {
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

/// The same, for the task that holds [`SHEETS`].
pub(crate) async fn probe_with<H: Host>(task: Task<'_, H>, disk: DiskId) -> Result<Probe> {
    let disk_pages = task.host.disk(disk).sectors / PAGE_SECTORS;
    if disk_pages == 0 {
        return Ok(Probe::Unreadable);
    }
    let (front, written_pages) = read_end(task, disk, disk_pages, End::Front).await?;
    let (back, _) = read_end(task, disk, disk_pages, End::Back).await?;
    let old_pages = written_pages.filter(|pages| (1..disk_pages).contains(pages));
    let Some(old_pages) = old_pages.filter(|_| matches!(back, Probe::Blank | Probe::Damaged))
    else {
        return Ok(weigh(front, back));
    };
    // The device has grown and left its back area behind, which may hold the newer copy.
    let has_front = matches!(front, Probe::Member(_));
    let mut probe = weigh(front, read_end(task, disk, old_pages, End::Back).await?.0);
    if let Probe::Member(found) = &mut probe {
        found.good_ends = [has_front, false];
        found.older_end = if has_front { End::Back } else { End::Front };
    }
    Ok(probe)
}

fn weigh(front: Probe, back: Probe) -> Probe {
    match (front, back) {
        (Probe::Newer(version), _) | (_, Probe::Newer(version)) => Probe::Newer(version),
        (Probe::Member(front), Probe::Member(back)) => {
            let (first, second) = (front.header, back.header);
            let alike = (first.array, first.member) == (second.array, second.member);
            let newer = if alike && second.generation > first.generation { back } else { front };
            Probe::Member(Found { good_ends: [true, alike], ..newer })
        }
        (Probe::Member(found), _) | (_, Probe::Member(found)) => Probe::Member(found),
        (Probe::Damaged, _) | (_, Probe::Damaged) => Probe::Damaged,
        (Probe::Blank, Probe::Blank) => Probe::Blank,
        _ => Probe::Unreadable,
    }
}

/// What `end` holds, and the size that its header gives the device.
async fn read_end<H: Host>(
    task: Task<'_, H>,
    disk: DiskId,
    disk_pages: u64,
    end: End,
) -> Result<(Probe, Option<u64>)> {
    task.start(disk, IoKind::Read, end.header_page(disk_pages), pages::first(&SHEETS, 1));
    if task.failures().await != 0 {
        return Ok((Probe::Unreadable, None));
    }
    Ok(match loaded_header(task.host) {
        Ok(header) if end == End::Back && header.disk_pages != disk_pages => (Probe::Blank, None),
        Ok(header) => {
            (read_body(task, disk, disk_pages, end, header).await?, Some(header.disk_pages))
        }
        Err(HeaderError::Blank) => (Probe::Blank, None),
        Err(HeaderError::Damaged) => (Probe::Damaged, None),
        Err(HeaderError::Newer(version)) => (Probe::Newer(version), None),
    })
}

async fn read_body<H: Host>(
    task: Task<'_, H>,
    disk: DiskId,
    disk_pages: u64,
    end: End,
    header: Header,
) -> Result<Probe> {
    let mut at = end.body_page(disk_pages, header.area_pages);
    let body_pages = u64::from(header.body_bytes).div_ceil(PAGE_BYTES as u64);
    if body_pages > Frame::MAX_BODY_PAGES || at + body_pages > disk_pages {
        return Ok(Probe::Damaged);
    }
    let mut body = list::filled(header.body_bytes as usize, 0)?;
    for chunk in body.chunks_mut(CHUNK_PAGES * PAGE_BYTES) {
        task.start(disk, IoKind::Read, at, pages::first(&SHEETS, chunk.len().div_ceil(PAGE_BYTES)));
        if task.failures().await != 0 {
            return Ok(Probe::Damaged);
        }
        chunk
            .chunks_mut(PAGE_BYTES)
            .zip(&SHEETS)
            .for_each(|(bytes, &page)| task.host.load(page, 0, bytes));
        at += CHUNK_PAGES as u64;
    }
    if xxh64(&body, 0) != header.body_hash {
        return Ok(Probe::Damaged);
    }
    let good_ends = End::BOTH.map(|each| each == end);
    match Roster::decode(&body) {
        Ok(roster) => {
            Ok(Probe::Member(Found { header, roster, good_ends, older_end: end.other(), body }))
        }
        Err(error) if error.cause == Cause::NoMemory => Err(error),
        Err(_) => Ok(Probe::Damaged),
    }
}

fn loaded_header(host: &impl Host) -> core::result::Result<Header, HeaderError> {
    let [page, ..] = SHEETS;
    let mut sector = [0; SECTOR_BYTES];
    host.load(page, 0, &mut sector);
    Header::decode(&sector)
}
