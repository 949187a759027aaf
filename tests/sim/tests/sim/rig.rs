// SPDX-License-Identifier: GPL-2.0
//! An array on a machine, and what it should hold.

use ecraid_engine::bits::{bit, ones};
use ecraid_engine::control::{MemberState, Status};
use ecraid_engine::error::Result;
use ecraid_engine::format::Frame;
use ecraid_engine::host::{DiskId, DiskMask, Extent, RequestKind};
use ecraid_sim::atlas::Atlas;
use ecraid_sim::content::Tag;
use ecraid_sim::disk::Traffic;
use ecraid_sim::{places, table_line, Machine};
use std::ops::Range;

pub const MIB: u64 = 1 << 20;
pub const DEFAULT_CODE: &str = "blaumroth";
const REQUEST_SECTORS: u64 = 16384;

pub struct Rig {
    pub machine: Machine,
    pub code: &'static str,
    /// The members that it was made with.
    pub all: DiskMask,
    pub frame: Frame,
    member_bytes: u64,
    /// From sector 0 to the last one written.
    expected: Vec<Tag>,
}

impl Rig {
    /// The default code on the smallest members.
    pub fn small(seed: u64, disks: u8) -> Self {
        Self::new(seed, DEFAULT_CODE, "", disks, 8 * MIB)
    }

    /// The same without checksums, as the first release made it.
    pub fn plain(seed: u64, disks: u8) -> Self {
        Self::new(seed, DEFAULT_CODE, "checksums off", disks, 8 * MIB)
    }

    pub fn new(seed: u64, code: &'static str, options: &str, disks: u8, member_bytes: u64) -> Self {
        let machine = Machine::new(seed);
        let all = (0..disks).fold(0, |all, _| all | bit(machine.add_disk(member_bytes)));
        let frame = Frame::new(member_bytes >> 12, 512);
        let mut rig = Self { machine, code, all, frame, member_bytes, expected: Vec::new() };
        rig.open_with(&format!("create {options}"), all).unwrap();
        rig.frame = Atlas::of(&rig.machine).frame();
        rig
    }

    /// The same, written from end to end.
    pub fn filled(mut self) -> Self {
        self.write(0..self.size_sectors());
        self
    }

    pub fn new_disk(&self) -> DiskId {
        self.machine.add_disk(self.member_bytes)
    }

    pub fn open_with(&mut self, options: &str, disks: DiskMask) -> Result<()> {
        self.machine.open(&table_line(self.code, &format!("memory 2m {options}"), disks))
    }

    pub fn open(&mut self, disks: DiskMask) {
        self.open_with("", disks).unwrap();
    }

    /// Stops the array and starts it on `disks`.
    pub fn restart(&mut self, disks: DiskMask) {
        self.machine.close();
        self.open(disks);
    }

    pub fn refusal(&mut self, options: &str, disks: DiskMask) -> String {
        self.open_with(options, disks).unwrap_err().to_string()
    }

    pub fn command(&mut self, line: &str) -> String {
        self.machine.command(line).unwrap()
    }

    /// Gives a command, and waits for the job that it starts.
    pub fn run(&mut self, line: &str) {
        self.command(line);
        self.machine.finish_jobs();
    }

    pub fn status(&self) -> Status {
        self.machine.status()
    }

    pub fn state(&self, disk: DiskId) -> Option<MemberState> {
        let status = self.status();
        let member = status.members.iter().find(|one| one.device.is_some_and(|(id, _)| id == disk));
        member.map(|member| member.state)
    }

    pub fn size_sectors(&self) -> u64 {
        self.status().size_bytes / 512
    }

    /// The disk and the page of `sector`, and then those of its parities.
    pub fn places(&mut self, sector: u64) -> Vec<(DiskId, u64)> {
        places(&self.command(&format!("locate {}", sector * 512)))
    }

    pub fn has_logged(&self, text: &str) -> bool {
        self.machine.world().log.iter().any(|line| line.contains(text))
    }

    /// Serves one request, and gives its data unless it fails.
    pub fn request(&mut self, kind: RequestKind, at: Range<u64>, data: &[Tag]) -> Option<Vec<Tag>> {
        let sectors = (at.end - at.start) as u32;
        self.machine.issue(Extent { kind, sector: at.start, sectors, durable: false }, data.into());
        self.machine.run_until("a request", |machine| machine.requests_in_flight() == 0);
        self.machine.take_ended().pop().filter(|ended| !ended.failed).map(|ended| ended.data)
    }

    /// Writes new data, and flushes.
    pub fn write(&mut self, sectors: Range<u64>) {
        self.write_unflushed(sectors);
        self.request(RequestKind::Flush, 0..0, &[]).expect("a flush");
    }

    pub fn write_unflushed(&mut self, sectors: Range<u64>) {
        self.expected.resize(self.expected.len().max(sectors.end as usize), 0);
        for part in parts(sectors) {
            let data: Vec<_> = part.clone().map(|_| self.machine.world().random.word()).collect();
            self.expected[part.start as usize..part.end as usize].copy_from_slice(&data);
            self.request(RequestKind::Write, part, &data).expect("a write");
        }
    }

    /// Whether a read of `sectors` succeeds. If so, it must be right.
    pub fn reads_right(&mut self, sectors: Range<u64>) -> bool {
        let data = self.request(RequestKind::Read, sectors.clone(), &[]);
        for (sector, &found) in sectors.zip(data.iter().flatten()) {
            let expected = self.expected.get(sector as usize).copied().unwrap_or(0);
            assert_eq!(found, expected, "sector {sector}");
        }
        data.is_some()
    }

    /// Discards `sectors`, which must then read as zeroes.
    pub fn discard(&mut self, sectors: Range<u64>) {
        self.expected.resize(self.expected.len().max(sectors.end as usize), 0);
        self.expected[sectors.start as usize..sectors.end as usize].fill(0);
        self.request(RequestKind::Discard, sectors, &[]).expect("a discard");
    }

    pub fn check_range(&mut self, sectors: Range<u64>) {
        parts(sectors).for_each(|part| assert!(self.reads_right(part.clone()), "{part:?} fails"));
    }

    pub fn check(&mut self) {
        self.check_range(0..self.size_sectors());
    }

    /// Checks all data and all parity.
    pub fn audit(&mut self) {
        self.check();
        self.run("scrub");
        assert_eq!(self.status().last_scrub.unwrap().mismatches, 0);
    }

    /// Each disk's traffic since the last call.
    pub fn take_traffic(&mut self) -> Vec<Traffic> {
        let disks = &mut self.machine.world().disks;
        disks.iter_mut().map(|disk| std::mem::take(&mut disk.traffic)).collect()
    }

    /// Makes `pages` of `disks` fail reads until they are written.
    pub fn spoil(&mut self, disks: DiskMask, pages: Range<u64>) {
        for disk in ones(disks) {
            let bad = pages.clone().map(|page| (page, true));
            self.machine.world().disks[disk].faults.bad_pages.extend(bad);
        }
    }

    pub fn steps(&mut self, count: u64) {
        (0..count).for_each(|_| _ = self.machine.step());
    }
}

fn parts(sectors: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let starts = sectors.clone().step_by(REQUEST_SECTORS as usize);
    starts.map(move |start| start..sectors.end.min(start + REQUEST_SECTORS))
}
