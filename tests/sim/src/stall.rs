// SPDX-License-Identifier: GPL-2.0
//! Disks that keep I/O waiting, and what the host does about it.
//!
//! Simulated time jumps at random, so only a disk's faults count as waiting or as latency.

use crate::world::{Flight, Owner, World};
use ecraid_engine::bits::bit;
use ecraid_engine::host::{DiskId, IoKind, Pulse, JOB_TASKS};

/// What a disk without faults takes.
const USUAL_US: u32 = 100;

impl World {
    /// Has `disk` answer nothing for `duration_ms`, not even what it has already carried out.
    pub fn hang(&mut self, disk: DiskId, duration_ms: u64) {
        self.disk(disk).faults.hung_until_ms = self.now_ms + duration_ms;
        self.is_watched = true;
        let (stalled, flights): (Vec<_>, _) =
            self.volatile.flights.drain(..).partition(|flight| flight.disk == disk);
        self.volatile.flights = flights;
        self.volatile.stalled.extend(stalled.into_iter().map(|flight| (self.now_ms, flight)));
    }

    /// Has `disk` take `delay_ms` for each request.
    pub fn delay(&mut self, disk: DiskId, delay_ms: u64) {
        self.disk(disk).faults.delay_ms = delay_ms;
        self.is_watched = true;
    }

    /// Pulls `disk`, in a way that the host knows of.
    pub fn unplug(&mut self, disk: DiskId) {
        self.pull(disk);
        self.disk(disk).faults.is_unplugged = true;
        self.is_watched = true;
    }

    /// Whether I/O that no task waits for is under way on `disk`.
    pub fn has_orphans(&self, disk: DiskId) -> bool {
        self.flights_on(disk).any(|flight| matches!(flight.owner, Owner::Nobody(_)))
    }

    fn flights_on(&self, disk: DiskId) -> impl Iterator<Item = &Flight> {
        let stalled = self.volatile.stalled.iter().map(|(_, flight)| flight);
        self.volatile.flights.iter().chain(stalled).filter(move |flight| flight.disk == disk)
    }

    /// Has all I/O on `disk` fail, and take no more effect.
    pub(crate) fn fail_flights(&mut self, disk: DiskId) {
        let stalled = self.volatile.stalled.iter_mut().map(|(_, flight)| flight);
        let flights = self.volatile.flights.iter_mut().chain(stalled);
        flights.filter(|it| it.disk == disk).for_each(|flight| flight.outcome = Some(false));
    }

    /// When I/O that reached `disk` at `since_ms` may go on.
    pub(crate) fn due_ms(&self, disk: DiskId, since_ms: u64) -> u64 {
        let faults = &self.disks[usize::from(disk)].faults;
        if faults.pulled {
            return since_ms;
        }
        faults.hung_until_ms.max(since_ms + faults.delay_ms)
    }

    pub(crate) fn release_due(&mut self) {
        for (since_ms, flight) in std::mem::take(&mut self.volatile.stalled) {
            match self.due_ms(flight.disk, since_ms) <= self.now_ms {
                true => self.volatile.flights.push(flight),
                false => self.volatile.stalled.push((since_ms, flight)),
            }
        }
    }

    /// Notes how long `flight`, which has ended, took.
    pub(crate) fn time(&mut self, flight: &Flight) {
        let is_jobs = matches!(flight.owner, Owner::Task(task, _) if JOB_TASKS.contains(&task));
        if flight.kind == IoKind::Read && !is_jobs {
            let us = USUAL_US + 1000 * self.disk(flight.disk).faults.delay_ms as u32;
            self.volatile.read_us.insert(flight.disk, us);
        }
    }

    pub(crate) fn pulse(&mut self, disk: DiskId) -> Option<Pulse> {
        (self.volatile.open_disks & bit(disk) != 0).then_some(())?;
        let awaited =
            self.volatile.stalled.iter().filter(|(_, flight)| {
                flight.disk == disk && !matches!(flight.owner, Owner::Nobody(_))
            });
        Some(Pulse {
            waited_ms: awaited.map(|(since_ms, _)| self.now_ms - since_ms).max().unwrap_or(0),
            is_draining: self.is_draining(disk),
            is_gone: self.disk(disk).faults.is_unplugged,
            read_us: self.volatile.read_us.remove(&disk),
            write_us: None,
        })
    }

    fn is_draining(&self, disk: DiskId) -> bool {
        let is_late = |flight: &Flight| !matches!(flight.owner, Owner::Task(..));
        self.volatile.abandoned & bit(disk) != 0 && self.flights_on(disk).any(is_late)
    }

    /// The tasks' I/O on `disk` fails for them, and goes on with the content that their pages had.
    pub(crate) fn abandon(&mut self, disk: DiskId) {
        self.volatile.abandoned |= bit(disk);
        let mut stalled = std::mem::take(&mut self.volatile.stalled);
        let mut flights = std::mem::take(&mut self.volatile.flights);
        let all = flights.iter_mut().chain(stalled.iter_mut().map(|(_, flight)| flight));
        for flight in all.filter(|flight| flight.disk == disk) {
            let Owner::Task(_, pages) = &flight.owner else { continue };
            let content = pages.iter().map(|&page| self.volatile.pages[page as usize]).collect();
            self.trace(2, format_args!("  {flight} is abandoned"));
            self.lend_memory(flight, false);
            self.end_for_task(flight, false);
            flight.owner = Owner::Nobody(content);
        }
        (self.volatile.stalled, self.volatile.flights) = (stalled, flights);
    }

    pub(crate) fn reclaim(&mut self, disk: DiskId) -> bool {
        let is_drained = !self.is_draining(disk);
        self.volatile.abandoned &= if is_drained { !bit(disk) } else { u64::MAX };
        is_drained
    }

    /// Lets all abandoned I/O end, as the kernel does before it opens such a disk again.
    pub(crate) fn land_orphans(&mut self) {
        let stalled = std::mem::take(&mut self.volatile.stalled);
        self.volatile.flights.extend(stalled.into_iter().map(|(_, flight)| flight));
        while let Some(flight) = self.volatile.flights.first() {
            assert!(matches!(flight.owner, Owner::Nobody(_)), "I/O is under way after close");
            let index = self.random.index(self.volatile.flights.len());
            self.advance(index);
        }
    }
}
