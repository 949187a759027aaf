// SPDX-License-Identifier: GPL-2.0
//! Owns the cursors of the jobs and the journal's tail: as they are now, and as the last checkpoint
//! saved them.

use super::State;
use crate::error::Result;
use crate::format::{Checkpoint, ScrubTally};
use crate::host::Host;
use crate::ids::{Id, SeatId, SeatSet};
use ecraid_base::Lock;

pub struct Progress {
    now: Lock<Checkpoint>,
    saved: Lock<Checkpoint>,
}

impl Progress {
    pub fn new() -> Result<Self> {
        let start = Checkpoint::decode(&[])?;
        Ok(Self { now: Lock::new(start)?, saved: Lock::new(start)? })
    }

    /// Goes on from a checkpoint that the members hold.
    pub fn resume(&self, checkpoint: &Checkpoint) {
        self.now.with(|now| *now = *checkpoint);
        self.set_saved(checkpoint);
    }

    pub fn snapshot(&self) -> Checkpoint {
        self.now.with(|now| *now)
    }

    pub fn saved(&self) -> Checkpoint {
        self.saved.with(|saved| *saved)
    }

    pub fn set_saved(&self, checkpoint: &Checkpoint) {
        self.saved.with(|saved| *saved = *checkpoint);
    }

    /// The first batch that a start must replay. A running journal keeps its own.
    pub fn journal_tail(&self) -> u64 {
        self.now.with(|now| now.log_tail)
    }

    pub fn set_journal_tail(&self, batch: u64) {
        self.now.with(|now| now.log_tail = batch);
    }

    pub fn reshape(&self) -> u32 {
        self.now.with(|now| now.reshape)
    }

    pub fn set_reshape(&self, cursor: u32) {
        self.now.with(|now| now.reshape = cursor);
    }

    pub fn resync(&self) -> u32 {
        self.now.with(|now| now.resync)
    }

    pub fn set_resync(&self, cursor: u32) {
        self.now.with(|now| now.resync = cursor);
    }

    pub fn scrub(&self) -> u32 {
        self.now.with(|now| now.scrub)
    }

    /// What the scrub has found behind its cursor.
    pub fn tally(&self) -> ScrubTally {
        self.now.with(|now| now.tally)
    }

    pub fn restart_scrub(&self) {
        self.now.with(|now| (now.scrub, now.tally) = (0, ScrubTally::default()));
    }

    /// Moves the scrub on to `cursor`, and gives all that it has found.
    pub fn advance_scrub(&self, cursor: u32, found: &ScrubTally) -> ScrubTally {
        self.now.with(|now| {
            now.scrub = cursor;
            now.tally.add(found);
            now.tally
        })
    }

    /// Whether the scrub has passed `stripe`, and has left nothing unexplained so far.
    pub fn has_scrubbed(&self, stripe: u32) -> bool {
        self.now.with(|now| stripe < now.scrub && now.tally.unexplained == 0)
    }

    /// How many stripes the member in `seat` has got, while it is being filled.
    pub fn filled(&self, seat: SeatId) -> u32 {
        self.now.with(|now| now.filled.get(seat.index()).copied().unwrap_or(0))
    }

    pub fn set_filled(&self, seats: SeatSet, cursor: u32) {
        self.now.with(|now| {
            let cursors = now.filled.iter_mut().enumerate();
            cursors
                .filter(|&(at, _)| seats.has(SeatId::at(at)))
                .for_each(|(_, filled)| *filled = cursor);
        });
    }
}

impl ScrubTally {
    pub(crate) fn add(&mut self, other: &Self) {
        self.mismatches = self.mismatches.saturating_add(other.mismatches);
        self.repaired = self.repaired.saturating_add(other.repaired);
        self.unexplained = self.unexplained.saturating_add(other.unexplained);
        self.suspects |= other.suspects;
    }
}

impl<H: Host> State<H> {
    /// The stripes that the last scrub, or the one under way, has found wrong and left so.
    pub fn outstanding_mismatches(&self) -> u64 {
        let (last, is_running) = self
            .members
            .with(|members| (members.roster().last_scrub, members.roster().scrub.is_some()));
        let running = is_running.then(|| self.progress.tally());
        [last, running].iter().flatten().map(ScrubTally::outstanding).max().unwrap_or(0)
    }
}
