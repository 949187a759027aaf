// SPDX-License-Identifier: GPL-2.0
//! `extract`.

use super::foreign;
use super::search::{first_member, without_spoilt};
use crate::cli::Extract;
use crate::offline::{self, FileHost, Session};
use crate::recover::Recovery;
use crate::system::block::{Device, Number};
use crate::terminal::{confirm, count, is_interactive, note, size, Progress};
use anyhow::{bail, ensure, Context, Result};
use ecraid_engine::array::Array;
use ecraid_engine::assemble::Probe;
use ecraid_engine::control::{Health, Setup, Status};
use ecraid_engine::host::{RequestKind, PAGE_BYTES, SECTOR_BYTES};
use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const CHUNK_BYTES: u64 = 4 << 20;

pub fn extract(options: &Extract) -> Result<()> {
    for path in &options.members {
        let holders = Number::at(path).map(Number::holders).unwrap_or_default();
        if let Some(array) = holders.into_iter().find(|holder| holder.runs_array()) {
            bail!("{} is in the running array {}; stop it first", path.display(), array.path());
        }
    }
    let (array, is_forced) = open(options)?;
    let status = array.status()?;
    let (total_bytes, shown) = (status.size_bytes, options.output.display());
    let mut output = Output::open(options, total_bytes)?;
    let mut reader = Reader {
        array: &array,
        session: Session::new(&array),
        block_bytes: status.block_bytes.into(),
        lost: Vec::new(),
    };
    let mut progress = Progress::new(0);
    for start in (0..total_bytes).step_by(CHUNK_BYTES as usize) {
        let end = total_bytes.min(start + CHUNK_BYTES);
        let sectors = start / SECTOR_BYTES as u64..end / SECTOR_BYTES as u64;
        if !(matches!(output, Output::Sparse(_)) && array.is_blank(sectors)) {
            let data = reader.read(start..end)?;
            output.put(start, &data).with_context(|| format!("cannot write to {shown}"))?;
        }
        if let Some(line) = progress.update("extract", end, total_bytes) {
            note!("{line}");
        }
    }
    drop(progress);
    output.finish().with_context(|| format!("cannot write to {shown}"))?;
    for range in &reader.lost {
        note!("lost: offset {}, length {}", range.start, range.end - range.start);
    }
    // Reading may have added to these.
    let Status { doubtful_sectors, mismatches, .. } = array.status()?;
    let bytes = |sectors: u64| sectors * SECTOR_BYTES as u64;
    for range in doubtful_sectors.iter() {
        note!(
            "may be wrong: offset {}, length {}",
            bytes(range.start),
            bytes(range.end - range.start)
        );
    }
    if mismatches > 0 {
        note!("a scrub left {} with mismatches", count(mismatches, "stripe"));
    }
    let lost_bytes = reader.lost.iter().map(|range| range.end - range.start).sum();
    ensure!(lost_bytes == 0, "{} is beyond repair, and {shown} has zeroes there", size(lost_bytes));
    ensure!(
        doubtful_sectors.is_empty() || options.force,
        "{shown} is complete, but those ranges may be wrong"
    );
    let is_doubtful = is_forced || mismatches > 0 || !doubtful_sectors.is_empty();
    let doubt = if is_doubtful { ", but some of it may be wrong; check it" } else { "" };
    note!("extracted all {} to {shown}{doubt}", size(total_bytes));
    Ok(())
}

/// Opens the array and says what it lacks. Tells whether that took force.
fn open(options: &Extract) -> Result<(Array<FileHost>, bool)> {
    if let Some(recovery) = Recovery::offer(&options.members, None, &options.roles)? {
        note!("reading without their headers: {}", recovery.summary());
        return open_host(options, recovery.preview()?);
    }
    match sound_members(&options.members).and_then(|paths| open_members(options, paths)) {
        Err(refusal) if options.force && are_any_reused(&options.members) => {
            let opened = open_members(options, options.members.clone());
            let (array, _) = opened.map_err(|_| refusal)?;
            note!("--force takes the former members after all");
            Ok((array, true))
        }
        outcome => outcome,
    }
}

fn sound_members(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    first_member(paths)?;
    let paths = without_spoilt(paths)?;
    ensure!(!paths.is_empty(), "no whole member is left");
    Ok(paths)
}

fn are_any_reused(paths: &[PathBuf]) -> bool {
    paths.iter().any(|path| match offline::probe(path) {
        Ok(Probe::Member(found)) => matches!(foreign::content(path, &found), Ok(Some(_))),
        _ => false,
    })
}

fn open_members(options: &Extract, paths: Vec<PathBuf>) -> Result<(Array<FileHost>, bool)> {
    open_host(options, FileHost::read_only(paths)?)
}

fn open_host(options: &Extract, host: FileHost) -> Result<(Array<FileHost>, bool)> {
    let strict = Setup { read_only: true, ..Setup::default() };
    // The flag may have been given only to overwrite the output.
    let overridden = options.force.then(|| host.open_array(&strict).err()).flatten();
    let setup = Setup { force: overridden.is_some(), ..strict };
    host.show_warnings();
    let array = host.open_array(&setup)?;
    for (disk, why) in host.survey(&setup)?.ignored.iter() {
        note!("leaving out {}: {why}", host.path(*disk).display());
    }
    let status = array.status()?;
    for member in status.members.iter().filter(|member| member.unverified) {
        let Some((disk, _)) = member.device else { continue };
        note!("{} is unverified, so parity checks what is read from it", host.path(disk).display());
    }
    if status.health == Health::Degraded {
        note!("members are missing, so their data comes from parity");
    }
    if let Some(reason) = overridden {
        note!("--force overrides this: {reason:#}");
    }
    Ok((array, setup.force))
}

struct Reader<'a> {
    array: &'a Array<FileHost>,
    session: Session<'a>,
    block_bytes: u64,
    lost: Vec<Range<u64>>,
}

impl Reader<'_> {
    /// Reads `range`. What fails is halved until only the lost blocks are left, which give zeroes.
    fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>> {
        let bytes = range.end - range.start;
        let zeroes = || vec![0; bytes as usize];
        if let Ok(data) = self.session.request(RequestKind::Read, range.start, zeroes())? {
            return Ok(data);
        }
        if bytes > self.block_bytes {
            let middle = range.start + (bytes / 2).next_multiple_of(self.block_bytes);
            return Ok([self.read(range.start..middle)?, self.read(middle..range.end)?].concat());
        }
        let failed = self.array.status()?.health == Health::Failed;
        ensure!(!failed, "too many members fail reads at byte {}; image them first", range.start);
        match self.lost.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.lost.push(range),
        }
        Ok(zeroes())
    }
}

enum Output {
    /// A file in which zeroes become holes.
    Sparse(File),
    /// A device or a pipe, which gets every byte.
    Stream(File),
}

impl Output {
    fn open(options: &Extract, total_bytes: u64) -> Result<Self> {
        let path = &options.output;
        if path == Path::new("-") {
            ensure!(!io::stdout().is_terminal(), "will not write the array to a terminal");
            check_not_a_member("/proc/self/fd/1".as_ref(), &options.members)?;
            return Ok(Self::Stream(io::stdout().as_fd().try_clone_to_owned()?.into()));
        }
        let shown = path.display();
        let existing = fs::metadata(path).ok();
        if let Some(existing) = &existing {
            ensure!(!existing.is_dir(), "{shown} is a directory; name a file");
            check_not_a_member(path, &options.members)?;
            let holds_data = existing.file_type().is_block_device() || existing.len() > 0;
            if let Ok(device) = Device::at(path) {
                device.check_available()?;
                let (room, needed) = (device.number.bytes(), size(total_bytes));
                ensure!(room >= total_bytes, "{shown} has {}, and needs {needed}", size(room));
            }
            if holds_data && !options.force {
                ensure!(is_interactive(), "{shown} exists; to overwrite it, use --force");
                confirm(format_args!("Overwrite {shown}?"))?;
            }
        }
        // The array holds everyone's files.
        let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path);
        let file = file.with_context(|| format!("cannot write to {shown}"))?;
        if existing.is_some_and(|existing| !existing.is_file()) {
            return Ok(Self::Stream(file));
        }
        file.set_len(total_bytes).with_context(|| format!("cannot make {shown} large enough"))?;
        Ok(Self::Sparse(file))
    }

    fn put(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        let file = match self {
            Self::Stream(file) => return file.write_all(data),
            Self::Sparse(file) => file,
        };
        let is_hole: Vec<_> = data.chunks(PAGE_BYTES).map(|page| page == [0; PAGE_BYTES]).collect();
        let mut start = 0;
        for run in is_hole.chunk_by(|a, b| a == b) {
            let end = data.len().min(start + run.len() * PAGE_BYTES);
            if !run[0] {
                file.write_all_at(&data[start..end], offset + start as u64)?;
            }
            start = end;
        }
        Ok(())
    }

    fn finish(self) -> io::Result<()> {
        let (Self::Sparse(file) | Self::Stream(file)) = self;
        match file.sync_all() {
            // A pipe has nothing to make durable.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
            result => result,
        }
    }
}

/// Refuses an output that is one of `members`, overlaps one, or is a member that was left out.
fn check_not_a_member(output: &Path, members: &[PathBuf]) -> Result<()> {
    let inode = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    let overlaps = |member: &&PathBuf| match (Number::at(output), Number::at(member)) {
        (Some(a), Some(b)) => a == b || a.partitions().contains(&b) || b.partitions().contains(&a),
        _ => inode(output) == inode(member),
    };
    if let Some(member) = members.iter().find(overlaps) {
        bail!("the output would overwrite the member {}", member.display());
    }
    let is_member = matches!(offline::probe(output), Ok(Probe::Member(_) | Probe::Newer(_)));
    ensure!(!is_member, "the output {} is a member of an ecraid array", output.display());
    Ok(())
}
