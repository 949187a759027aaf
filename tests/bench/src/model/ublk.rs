// SPDX-License-Identifier: GPL-2.0
//! The kernel's interface for disks that a process serves: `linux/ublk_cmd.h`.

use super::{Action, Command, Kind};
use anyhow::{bail, ensure, Context, Result};
use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{opcode, squeue, IoUring};
use memmap2::{MmapOptions, MmapRaw};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

/// As with NCQ.
const DEPTH: u16 = 32;
const MAX_SECTORS: u32 = 2560;

const fn operation(number: u32, bytes: u32) -> u32 {
    3 << 30 | bytes << 16 | (b'u' as u32) << 8 | number
}
const ADD_DEV: u32 = operation(0x04, 32);
const START_DEV: u32 = operation(0x06, 32);
const SET_PARAMS: u32 = operation(0x08, 32);
const FETCH_REQ: u32 = operation(0x20, 16);
const COMMIT_AND_FETCH_REQ: u32 = operation(0x21, 16);
const F_USER_COPY: u64 = 1 << 7;
const ATTR_ROTATIONAL: u64 = 1 << 1;
const ATTR_VOLATILE_CACHE: u64 = 1 << 2;
const ATTR_FUA: u64 = 1 << 3;
const PARAM_BASIC_AND_DISCARD: u64 = 3;
const IO_F_FUA: u64 = 1 << 13;
const IO_BUF_OFFSET: u64 = 1 << 31;
const IO_BUF_BITS: u32 = 25;
const ETIME: i32 = 62;

/// A structure of `N` bytes, from the offset, width and value of each field that is not zero.
fn structure<const N: usize>(fields: &[(usize, usize, u64)]) -> [u8; N] {
    let mut bytes = [0; N];
    for &(offset, width, value) in fields {
        bytes[offset..][..width].copy_from_slice(&value.to_le_bytes()[..width]);
    }
    bytes
}

fn open(path: &str) -> Result<File> {
    File::options().read(true).write(true).open(path).with_context(|| path.to_owned())
}

fn outcome(result: i32) -> io::Result<()> {
    (result >= 0).then_some(()).ok_or_else(|| io::Error::from_raw_os_error(-result))
}

pub struct Control {
    file: File,
    ring: IoUring<squeue::Entry128>,
}

impl Control {
    pub fn open() -> Result<Self> {
        Ok(Self { file: open("/dev/ublk-control")?, ring: IoUring::builder().build(2)? })
    }

    pub fn add(&mut self, disk: usize, kind: Kind, bytes: u64) -> Result<()> {
        let max_sectors = u64::from(MAX_SECTORS);
        let mut info: [u8; 64] = structure(&[
            (0, 2, 1),                // nr_hw_queues
            (2, 2, DEPTH.into()),     // queue_depth
            (8, 4, max_sectors << 9), // max_io_buf_bytes
            (12, 4, disk as u64),     // dev_id
            (24, 8, F_USER_COPY),     // flags
        ]);
        self.ask(ADD_DEV, disk, &mut info, 0).context("adding a disk")?;
        let (rotational, discards) =
            if kind == Kind::Spinning { (ATTR_ROTATIONAL, 0) } else { (0, 1) };
        let mut params: [u8; 64] = structure(&[
            (0, 4, 64),                                          // len
            (4, 4, PARAM_BASIC_AND_DISCARD),                     // types
            (8, 4, rotational | ATTR_VOLATILE_CACHE | ATTR_FUA), // attrs
            (12, 1, 9),                                          // logical_bs_shift
            (13, 1, 12),                                         // physical_bs_shift
            (15, 1, 12),                                         // io_min_shift
            (16, 4, max_sectors),                                // max_sectors
            (24, 8, bytes >> 9),                                 // dev_sectors
            (44, 4, 4096),                                       // discard_granularity
            (48, 4, discards << 21),                             // max_discard_sectors
            (52, 4, 1 << 16),                                    // max_write_zeroes_sectors
            (56, 2, discards),                                   // max_discard_segments
        ]);
        self.ask(SET_PARAMS, disk, &mut params, 0).context("describing a disk")
    }

    /// Waits until another thread has opened the disk's [`Queues`].
    pub fn start(&mut self, disk: usize) -> Result<()> {
        self.ask(START_DEV, disk, &mut [], std::process::id().into()).context("starting a disk")
    }

    fn ask(&mut self, operation: u32, disk: usize, buffer: &mut [u8], data: u64) -> Result<()> {
        let command = structure(&[
            (0, 4, disk as u64),                // dev_id
            (4, 2, u16::MAX.into()),            // queue_id
            (6, 2, buffer.len() as u64),        // len
            (8, 8, buffer.as_mut_ptr() as u64), // addr
            (16, 8, data),                      // data
        ]);
        let entry = opcode::UringCmd80::new(Fd(self.file.as_raw_fd()), operation).cmd(command);
        // SAFETY: The command names only `buffer`, which is borrowed until it has ended.
        unsafe { self.ring.submission().push(&entry.build()) }?;
        loop {
            match self.ring.submit_and_wait(1) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error.into()),
                _ => {}
            }
            if let Some(ended) = self.ring.completion().next() {
                return Ok(outcome(ended.result())?);
            }
        }
    }
}

/// The requests of all disks. Only the thread that opens them may use them.
pub struct Queues {
    ring: IoUring,
    /// Each disk's file, and the kernel's descriptions of its requests.
    disks: Vec<(File, MmapRaw)>,
}

impl Queues {
    pub fn open(count: usize) -> Result<Self> {
        let disk = |disk| {
            let file = open(&format!("/dev/ublkc{disk}"))?;
            let descriptions = MmapOptions::new().len(4096).map_raw_read_only(&file)?;
            Ok((file, descriptions))
        };
        let disks = (0..count).map(disk).collect::<Result<_>>()?;
        let mut queues = Self { ring: IoUring::new(count as u32 * u32::from(DEPTH))?, disks };
        for disk in 0..count {
            (0..DEPTH).try_for_each(|tag| queues.send(FETCH_REQ, disk, tag, 0))?;
        }
        Ok(queues)
    }

    fn send(&mut self, operation: u32, disk: usize, tag: u16, result: u64) -> Result<()> {
        let entry = opcode::UringCmd16::new(Fd(self.disks[disk].0.as_raw_fd()), operation)
            .cmd(structure(&[(2, 2, tag.into()), (4, 4, result)]))
            .build()
            .user_data((disk as u64) << 16 | u64::from(tag));
        // SAFETY: The command names no memory, and the file lives as long as the ring.
        Ok(unsafe { self.ring.submission().push(&entry) }?)
    }

    /// Ends `command` at the next [`wait`](Self::wait).
    pub fn end(&mut self, disk: usize, command: Command) -> Result<()> {
        let has_data = matches!(command.action, Action::Read | Action::Write);
        self.send(COMMIT_AND_FETCH_REQ, disk, command.tag, if has_data { command.len } else { 0 })
    }

    /// Waits for at most `limit`, and adds each new request and its disk to `arrived`.
    pub fn wait(
        &mut self,
        limit: Option<Duration>,
        arrived: &mut Vec<(usize, Command)>,
    ) -> Result<()> {
        let limit = limit.map(Timespec::from);
        let arguments =
            limit.as_ref().map_or(SubmitArgs::new(), |limit| SubmitArgs::new().timespec(limit));
        if let Err(error) = self.ring.submitter().submit_with_args(1, &arguments) {
            ensure!(
                error.raw_os_error() == Some(ETIME) || error.kind() == ErrorKind::Interrupted,
                error
            );
        }
        for fetched in self.ring.completion() {
            outcome(fetched.result()).context("fetching a request")?;
            let (disk, tag) = ((fetched.user_data() >> 16) as usize, fetched.user_data() as u16);
            let descriptions = self.disks[disk].1.as_ptr().cast::<[u64; 3]>();
            // SAFETY: The tag is below `DEPTH`, and so many descriptions fit the mapped page.
            let [head, sector, _] = unsafe { descriptions.add(tag.into()).read_volatile() };
            let action = match head as u8 {
                0 => Action::Read,
                1 => Action::Write,
                2 => Action::Flush,
                3 => Action::Discard,
                5 => Action::Zero,
                other => bail!("a request of the unknown kind {other}"),
            };
            let (at, len) =
                if action == Action::Flush { (0, 0) } else { (sector << 9, head >> 32 << 9) };
            arrived.push((disk, Command { tag, action, fua: head & IO_F_FUA != 0, at, len }));
        }
        Ok(())
    }

    pub fn data(&self, disk: usize, command: Command) -> Data<'_> {
        let start = IO_BUF_OFFSET + (u64::from(command.tag) << IO_BUF_BITS);
        Data { file: &self.disks[disk].0, start }
    }
}

/// The pages of one request.
pub struct Data<'a> {
    file: &'a File,
    start: u64,
}

impl Data<'_> {
    pub fn take(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(bytes, self.start + offset)
    }

    pub fn give(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, self.start + offset)
    }
}
