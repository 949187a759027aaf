// SPDX-License-Identifier: GPL-2.0
//! What a power cut does to the sectors that a disk is writing at that moment.

use crate::content::garbage;
use crate::world::{Owner, World};
use ecraid_engine::host::{DiskId, IoKind, PAGE_SECTORS};
use std::ops::Range;

/// What becomes of a sector that was being written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    /// It reads as noise.
    Garbled,
    /// It fails reads until it is written.
    Unreadable,
}

/// A page of a disk that a write in flight covers.
#[derive(Clone, Debug)]
pub struct Exposed {
    pub disk: DiskId,
    pub page: u64,
    /// Within the page.
    pub sectors: Range<usize>,
    /// Whether the write only puts back what the page holds, or should hold.
    pub is_rewrite: bool,
    /// Whether it writes metadata, such as checksums, and not users' data or parity.
    pub is_metadata: bool,
}

impl World {
    /// What a cut could harm now.
    pub fn exposed(&self) -> Vec<Exposed> {
        let mut exposed = Vec::new();
        for flight in &self.volatile.flights {
            let disk = &self.disks[usize::from(flight.disk)];
            let (IoKind::Write | IoKind::WriteDurable, Owner::Task(_, memory), false) =
                (flight.kind, &flight.owner, disk.faults.pulled)
            else {
                continue;
            };
            for (page, &memory) in flight.pages().zip(memory) {
                let sectors = (flight.sectors.end - page * PAGE_SECTORS).min(PAGE_SECTORS) as usize;
                let is_rewrite = disk.peek_stable(page) == self.volatile.pages[memory as usize]
                    || !disk.is_readable(page..page + 1);
                let is_metadata = self.texts.has(self.volatile.pages[memory as usize][0]);
                exposed.push(Exposed {
                    disk: flight.disk,
                    page,
                    sectors: 0..sectors,
                    is_rewrite,
                    is_metadata,
                });
            }
        }
        exposed
    }

    /// Harms one block of `place`, or all of it. The power must have been cut.
    pub fn harm(&mut self, place: &Exposed, harm: Harm) {
        let disk = &mut self.disks[usize::from(place.disk)];
        let block = disk.physical_block_bytes as usize / 512;
        let mut sectors = place.sectors.clone();
        if self.random.one_in(2) {
            sectors.start = self.random.index(sectors.end) / block * block;
            sectors.end = sectors.end.min(sectors.start + block);
        }
        match harm {
            Harm::Garbled => {
                let (mut content, noise) = (disk.peek(place.page), garbage(self.random.word()));
                content[sectors.clone()].copy_from_slice(&noise[sectors.clone()]);
                disk.poke(place.page, content);
            }
            Harm::Unreadable => disk.tear(place.page, sectors.clone()),
        }
        self.trace(1, format_args!("d{} page {} {sectors:?}: {harm:?}", place.disk, place.page));
    }
}
