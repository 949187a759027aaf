// SPDX-License-Identifier: GPL-2.0
//! `erase`.

use super::foreign;
use super::search::stored_name;
use crate::offline::{self, Disk};
use crate::recover;
use crate::system::block::Device;
use crate::system::mapper::{await_udev, Mapper};
use crate::system::{signatures, udev};
use crate::terminal::{confirm, is_interactive, say};
use anyhow::{bail, ensure, Result};
use ecraid_engine::assemble::Probe;
use ecraid_engine::format::{End, Frame, Header, HeaderError};
use ecraid_engine::host::{PAGE_BYTES, PAGE_SECTORS, SECTOR_BYTES};
use std::path::PathBuf;

/// A disk with metadata on it.
struct Target {
    device: Device,
    /// What that is, in words.
    metadata: String,
    /// What the disk has become since, which must survive.
    content: Option<String>,
    area_pages: u32,
    /// Its size now, and its size before it grew and left a back area behind.
    sizes_pages: Vec<u64>,
}

pub fn erase(paths: &[PathBuf], force: bool) -> Result<()> {
    let devices = Device::distinct(paths)?;
    let mapper = Mapper::open()?;
    let targets: Vec<_> = devices.into_iter().map(Target::of).collect::<Result<_>>()?;
    if !force {
        let line = |target: &Target| format!("{} holds {}", target.device, target.metadata);
        let list = targets.iter().map(line).collect::<Vec<_>>().join("\n");
        ensure!(is_interactive(), "{list}\nNothing was changed. To erase that, use --force.");
        confirm(format_args!("{list}\nAn erased member can never be read again. Erase?"))?;
    }
    // Udev may be about to start the array.
    let exclusion = mapper.exclude_others()?;
    targets.iter().try_for_each(|target| target.device.check_available())?;
    let outcome = targets.iter().try_for_each(Target::erase);
    drop(exclusion);
    udev::refresh(targets.iter().map(|target| target.device.number));
    await_udev();
    outcome
}

impl Target {
    fn of(device: Device) -> Result<Self> {
        device.check_available()?;
        let pages = device.number.bytes() / PAGE_BYTES as u64;
        // The smallest member decided on the areas, so none is larger than this.
        let (mut area_pages, mut sizes_pages) = (Frame::new(pages, 512).area_pages, vec![pages]);
        let probe = offline::probe(&device.path)?;
        let metadata = match &probe {
            Probe::Member(found) => {
                area_pages = found.header.area_pages;
                sizes_pages.extend(Some(found.header.disk_pages).filter(|&old| old < pages));
                format!("a member of the ecraid array {}", stored_name(found))
            }
            Probe::Newer(_) => "ecraid metadata of a newer format".into(),
            Probe::Damaged => "damaged ecraid metadata".into(),
            Probe::Blank if recover::has_remains(&device.path)? => {
                "ecraid metadata without headers".into()
            }
            Probe::Blank => bail!("{device} has no ecraid metadata"),
            Probe::Unreadable => bail!("{device} is empty or fails reads"),
        };
        let content = match &probe {
            Probe::Member(found) => foreign::content(&device.path, found)?,
            _ => {
                let found = signatures::list(&[&device.path])?.concat();
                found.iter().find(|it| !it.is_void(&device.path)).map(|it| it.describe())
            }
        };
        Ok(Self { device, metadata, content, area_pages, sizes_pages })
    }

    fn erase(&self) -> Result<()> {
        let (device, disk) = (&self.device, Disk::writable(&self.device.path)?);
        let backs = self.sizes_pages.iter().map(|&pages| (End::Back, pages));
        let ends: Vec<_> = backs.chain([(End::Front, self.sizes_pages[0])]).collect();
        let area_pages = u64::from(self.area_pages);
        let areas = ends.iter().map(|&(end, pages)| {
            let first = end.first_page(pages, self.area_pages);
            first..(first + area_pages).min(disk.info.sectors / PAGE_SECTORS)
        });
        if let Some(content) = &self.content {
            // Each area has a header in its first page and in its last.
            let mut pages = areas.flat_map(|area| [area.start, area.end.saturating_sub(1)]);
            pages.try_for_each(|page| erase_header(&disk, page))?;
            say!("Erased only the ecraid headers of {device}, since it now holds {content}.");
            return Ok(());
        }
        // With the headers last, a run that is cut short can be repeated.
        for (area, (end, _)) in areas.zip(&ends) {
            disk.zero(match end {
                End::Front => area.start + 1..area.end,
                End::Back => area.start..area.end.saturating_sub(1),
            })?;
        }
        for (end, pages) in ends {
            disk.zero(end.header_page(pages)..end.header_page(pages) + 1)?;
        }
        say!("Erased the metadata of {device}.");
        Ok(())
    }
}

/// Zeroes the first sector of `page` if that is a whole header, and so belongs to nothing else.
fn erase_header(disk: &Disk, page: u64) -> Result<()> {
    let mut contents = disk.read_page(page)?;
    let Some(sector) = contents.first_chunk_mut::<SECTOR_BYTES>() else { return Ok(()) };
    if matches!(Header::decode(sector), Err(HeaderError::Blank | HeaderError::Damaged)) {
        return Ok(());
    }
    sector.fill(0);
    disk.write_page(page, &contents)
}
