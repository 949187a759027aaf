// SPDX-License-Identifier: GPL-2.0
//! Arrays on image files, made by the engine itself.

use ecraid_base::xxh64;
use ecraid_engine::array::Array;
use ecraid_engine::assemble::Probe;
use ecraid_engine::control::{Message, TableLine};
use ecraid_engine::format::{End, Header};
use ecraid_engine::host::RequestKind;
use ecraid_engine::wire::Writer;
use raidtool::offline::{probe, Disk, FileHost, Session};
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Output;
use tempfile::{tempdir, TempDir};

pub const MEMBER_BYTES: u64 = 12 << 20;

/// The members of the array `r`, and what it should hold.
pub struct Images {
    pub directory: TempDir,
    pub paths: Vec<PathBuf>,
    pub content: Vec<u8>,
}

/// The array while it runs. Dropping it is a crash.
pub struct Live<'a> {
    pub array: &'a Array<FileHost>,
    pub session: Session<'a>,
    content: &'a mut Vec<u8>,
}

impl Images {
    /// A cleanly stopped array on `disks` images, with some data and much that was never written.
    pub fn new(code: &str, disks: usize) -> Self {
        let mut images =
            Self { directory: tempdir().unwrap(), paths: Vec::new(), content: Vec::new() };
        (0..disks).for_each(|_| images.add_blank());
        images.run(&format!("{code} 3 create name r"), disks, |live| {
            live.write(0, 3 << 20, 1);
            live.write((9 << 20) + 512, 70 << 10, 2);
            live.close();
        });
        images
    }

    pub fn add_blank(&mut self) {
        let path = self.directory.path().join(format!("disk{}", self.paths.len()));
        File::create(&path).unwrap().set_len(MEMBER_BYTES).unwrap();
        self.paths.push(path);
    }

    /// Runs the array on the first `disks` images. `table` is the line up to its members.
    pub fn run(&mut self, table: &str, disks: usize, work: impl FnOnce(&mut Live)) {
        let words: Vec<_> = table.split(' ').chain(["1", "any"]).collect();
        let setup = TableLine::parse(&words).unwrap().setup;
        let open = self.paths.iter().map(|path| Disk::writable(path).unwrap());
        let host = FileHost::new(open.collect()).unwrap();
        let array = host.block_on(Array::open(host.clone(), (1 << disks) - 1, &setup));
        let array = array.unwrap().unwrap();
        self.content.resize(array.status().unwrap().size_bytes as usize, 0);
        work(&mut Live {
            array: &array,
            session: Session::new(&array),
            content: &mut self.content,
        });
    }

    pub fn overwrite(&self, disk: usize, offset: u64, bytes: &[u8]) {
        let file = File::options().write(true).open(&self.paths[disk]).unwrap();
        file.write_all_at(bytes, offset).unwrap();
    }

    /// Edits the metadata as a rebuild does that finds `sectors` beyond repair.
    pub fn record_lost(&self, sectors: Range<u64>) {
        for (disk, path) in self.paths.iter().enumerate() {
            let Probe::Member(mut found) = probe(path).unwrap() else { panic!("not a member") };
            assert!(found.roster.lost.add(sectors.clone()));
            let mut buffer = vec![0; 1 << 16];
            let mut out = Writer::new(&mut buffer);
            found.shape().unwrap().encode(&mut out);
            found.roster.encode(&mut out);
            let body_bytes = out.position();
            let body = &buffer[..body_bytes];
            let header =
                Header { body_bytes: body_bytes as u32, body_hash: xxh64(body, 0), ..found.header };
            for end in End::BOTH {
                let Header { disk_pages, area_pages, .. } = header;
                self.overwrite(disk, end.body_page(disk_pages, area_pages) * 4096, body);
                self.overwrite(disk, end.header_page(disk_pages) * 4096, &header.encode());
            }
        }
    }

    pub fn snapshot(&self) -> Vec<Vec<u8>> {
        self.paths.iter().map(|path| fs::read(path).unwrap()).collect()
    }

    /// Runs `raidtool WORDS… MEMBER…` with the members numbered in `disks`.
    pub fn raidtool(&self, words: &[&str], disks: impl IntoIterator<Item = usize>) -> Output {
        let members = disks.into_iter().map(|disk| self.paths[disk].to_str().unwrap());
        crate::raidtool(words.iter().copied().chain(members))
    }
}

impl Live<'_> {
    /// Writes bytes that differ with `seed` and from page to page, and flushes them.
    pub fn write(&mut self, offset: usize, bytes: usize, seed: u64) {
        let byte = |at: usize| {
            ((at as u64 ^ (seed << 40)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8
        };
        let data: Vec<_> = (offset..offset + bytes).map(byte).collect();
        self.content[offset..][..bytes].copy_from_slice(&data);
        self.session.request(RequestKind::Write, offset as u64, data).unwrap().unwrap();
        self.session.request(RequestKind::Flush, 0, Vec::new()).unwrap().unwrap();
    }

    /// Sends a message in which devices are numbers, and returns the answer.
    pub fn send(&mut self, message: &str) -> String {
        let words: Vec<_> = message.split(' ').collect();
        let message = Message::parse(&words, &mut |disk| Ok(disk.parse().unwrap())).unwrap();
        let mut answer = String::new();
        self.session.run(self.array.command(message, &mut answer)).unwrap().unwrap();
        answer
    }

    pub fn close(&mut self) {
        self.session.run(self.array.close()).unwrap();
    }
}
