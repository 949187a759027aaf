// SPDX-License-Identifier: GPL-2.0
//! Sleep, stops, crashes and starts.

use super::Run;
use crate::cut::{Exposed, Harm};
use crate::machine::table_line;
use crate::world::Sabotage;
use ecraid_engine::code::Family;
use ecraid_engine::control::Health;
use ecraid_engine::error::{Cause, Result};

impl Run {
    /// Freezes the array under its users' requests. Once those have ended, nothing may be written
    /// until the thaw, since the system may wake with its memory as it is now.
    pub(super) fn sleep(&mut self) {
        self.machine.freeze();
        self.drain();
        self.machine.run_until("work", |machine| machine.is_idle());
        self.machine.world().history = Some(Vec::new());
        self.machine.wait(self.random.spread(30_000));
        let writes = self.machine.world().history.take();
        assert_eq!(writes, Some(Vec::new()), "a frozen array writes");
        self.machine.thaw();
        self.count("freezes");
    }

    pub(super) fn stop(&mut self) {
        self.drain();
        self.attached |= self.machine.held_disks();
        let has_failed = self.machine.status().health == Health::Failed;
        assert!(!has_failed || self.has_outage, "the array failed within its tolerance");
        self.machine.begin_close();
        if self.random.one_in(3) && !self.finishes_within(200) {
            self.count("crashes in a stop");
            return self.crash();
        }
        self.machine.await_answer().expect("close");
        self.count("stops");
        match self.has_outage {
            true => self.model.crash(),
            false => self.model.stop(),
        }
        if self.random.one_in(2) {
            self.machine.crash();
        }
    }

    /// A stop that no crash interrupts.
    pub(super) fn stop_cleanly(&mut self) {
        self.drain();
        self.attached |= self.machine.held_disks();
        self.machine.close();
        self.model.stop();
    }

    /// Runs the call under way for up to `most` steps.
    fn finishes_within(&mut self, most: u64) -> bool {
        for _ in 0..self.random.below(most) {
            if !self.machine.is_calling() {
                break;
            }
            self.machine.step();
        }
        !self.machine.is_calling()
    }

    pub(super) fn crash(&mut self) {
        self.follow_cache();
        let exposed = self.machine.world().exposed();
        self.machine.crash();
        let log = u64::from(self.frame.area_pages)..self.frame.data_page();
        self.ledger.may_doubt |= exposed.iter().any(|place| log.contains(&place.page));
        if self.accident.is_none() && self.random.one_in(3) {
            self.harm(exposed);
        }
        if let Some(accident) = &mut self.accident {
            accident.cut.extend(self.model.unflushed());
        }
        self.model.crash();
        self.command.clear();
        *self.tally.crashes.entry(self.family.name()).or_default() += 1;
        let mut world = self.machine.world();
        if world.sabotage == Some(Sabotage::LoseLog) {
            for disk in &mut world.disks {
                disk.log_pages().for_each(|at| disk.poke(at, [0; 8]));
            }
        }
    }

    /// Garbles sectors that the cut caught being written, or leaves them unreadable. Nothing could
    /// bring back data that was overwritten without the log, so that is spared.
    fn harm(&mut self, mut exposed: Vec<Exposed>) {
        let frame = self.frame;
        exposed.retain(|place| {
            let end = self.machine.world().disk(place.disk).pages - u64::from(frame.area_pages);
            !(frame.data_page()..end).contains(&place.page)
                || place.is_metadata
                || !self.ledger.is_unlogged && !place.is_rewrite
        });
        let harm = self.random.pick(&[Harm::Garbled, Harm::Unreadable]);
        let rarity = self.random.pick(&[1, 1, 2, 8]);
        exposed.retain(|_| self.random.one_in(rarity));
        // A copy of the checksums that is harmed is as much as its member lost.
        exposed.retain(|place| {
            let end = self.machine.world().disk(place.disk).pages - u64::from(frame.area_pages);
            let is_sums = place.is_metadata && (frame.data_page()..end).contains(&place.page);
            !is_sums || self.afford_silent(place.disk)
        });
        exposed.iter().for_each(|place| self.machine.world().harm(place, harm));
        match harm {
            _ if exposed.is_empty() => {}
            Harm::Garbled => self.count("cuts that garble sectors"),
            Harm::Unreadable => self.count("cuts that leave sectors unreadable"),
        }
    }

    /// Starts the array, which needs no force, and takes no harm from it.
    pub(super) fn boot(&mut self, read_only: bool) {
        let force = !self.ledger.is_unlogged && self.random.one_in(8);
        if force {
            self.count("starts forced without need");
        }
        self.try_boot(read_only, force)
            .unwrap_or_else(|error| panic!("the array does not start: {error}"));
    }

    /// Starts the array through any number of crashes and losses on the way.
    pub(super) fn try_boot(&mut self, read_only: bool, force: bool) -> Result<()> {
        self.read_only = read_only;
        loop {
            if self.accident.is_none() {
                self.shuffle_members();
            }
            self.machine.set_preemptive(false);
            let is_short_of_memory = self.random.one_in(10);
            self.machine.set_short_of_memory(is_short_of_memory);
            let left_out = self.pulled() & self.random.word();
            let options = format!("memory {} {}", self.memory, if force { "force" } else { "" });
            let line = table_line(self.family.name(), &options, self.attached & !left_out);
            self.machine.begin_open(&line, read_only);
            let steps = 220 * u64::from(self.attached.count_ones());
            if !read_only && self.random.one_in(2) && !self.finishes_within(steps) {
                self.count("crashes in a start");
                self.crash();
                continue;
            }
            let Err(error) = self.machine.await_answer() else { break };
            match error.summary {
                _ if error.cause == Cause::NoMemory && is_short_of_memory => {
                    self.count("starts without memory");
                }
                "the array is dirty and degraded"
                    if self.accident.is_none() && self.may_be_torn() =>
                {
                    self.count("dirty and degraded starts refused");
                    self.restore_all();
                }
                "the members hold another code" => {
                    let other = self.random.pick(&Family::BUILT_IN);
                    self.family = self.random.pick(&[other, other, Family::Custom]);
                }
                _ => return Err(error),
            }
        }
        self.machine.set_short_of_memory(false);
        self.lost_from = None;
        self.count(if read_only { "read-only starts" } else { "starts" });
        self.has_outage &= read_only;
        self.take_stock();
        Ok(())
    }
}
