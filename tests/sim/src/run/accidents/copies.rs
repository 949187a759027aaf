// SPDX-License-Identifier: GPL-2.0
//! A member is copied while the array runs, and the copy turns up later.

use super::super::users::Appetite;
use super::super::Run;
use super::PATIENCE_MS;
use ecraid_engine::bits::bit;
use ecraid_engine::control::MemberState;
use ecraid_engine::host::DiskId;

impl Run {
    pub(super) fn meet_copy(&mut self) {
        let consistency = self.random.pick(&["journal", "journal", "bitmap"]);
        self.settle_in(consistency);
        let (original, copy) = (self.pick_members(1).trailing_zeros() as DiskId, self.new_disk());
        self.attached &= !bit(copy);
        if self.random.one_in(6) {
            return self.meet_twin(original, copy);
        }
        self.bustle(Appetite::Anything);
        self.take_snapshot(original, copy);
        if self.random.one_in(2) {
            self.smear(original, copy);
        }
        self.bustle(Appetite::Anything);
        self.write_something();
        match self.random.one_in(2) {
            true => self.add_copy(original, copy),
            false => self.assemble_copy(original, copy),
        }
        self.bustle(Appetite::Anything);
    }

    fn take_snapshot(&mut self, original: DiskId, copy: DiskId) {
        let mut world = self.machine.world();
        *world.disk(copy) = world.disk(original).clone();
        world.trace(1, format_args!("d{copy} is a snapshot of d{original}"));
    }

    /// As `dd` does, takes each later part of the disk at a later time.
    fn smear(&mut self, original: DiskId, copy: DiskId) {
        self.count("copies smeared over time");
        let mut first = 0;
        for _ in 0..self.random.within(1..4) {
            self.bustle(Appetite::Anything);
            if self.random.one_in(3) {
                self.machine.wait(PATIENCE_MS);
            }
            let mut world = self.machine.world();
            let source = world.disk(original).clone();
            first = first.max(source.pick_page(&mut self.random));
            world.disk(copy).copy_rest(&source, first);
            world.trace(1, format_args!("d{copy} is copied from page {first} on"));
        }
    }

    fn add_copy(&mut self, original: DiskId, copy: DiskId) {
        self.note("copies offered at add", bit(copy));
        match self.random.one_in(2) {
            true => self.fail_all(bit(original)),
            false => {
                self.machine.world().pull(original);
                self.order("resume");
            }
        }
        self.attached |= bit(copy);
        self.order(&format!("add d{copy}"));
    }

    fn assemble_copy(&mut self, original: DiskId, copy: DiskId) {
        self.note("copies offered at assembly", bit(copy));
        if self.ledger.is_unlogged || self.random.one_in(2) {
            self.stop_cleanly();
        } else {
            // Until the next checkpoint, a copy looks like a member that a crash has cut short.
            self.machine.wait(PATIENCE_MS);
            self.crash();
        }
        let has_original = self.random.one_in(2);
        self.attached =
            self.attached & !bit(original) | bit(copy) | u64::from(has_original) << original;
        self.boot(false);
        assert_ne!(self.state(copy), Some(MemberState::Active), "an old copy is in use");
        assert_eq!(self.state(original) == Some(MemberState::Active), has_original);
    }

    /// Nothing tells the two apart, so the administrator must.
    fn meet_twin(&mut self, original: DiskId, copy: DiskId) {
        self.note("twins refused", bit(copy));
        self.stop_cleanly();
        self.take_snapshot(original, copy);
        self.attached |= bit(copy);
        let force = self.random.one_in(2);
        let refusal = self.try_boot(false, force).expect_err("one of two twins is chosen");
        assert_eq!(refusal.summary, "two devices are copies of one member");
        self.attached &= !bit(self.random.pick(&[original, copy]));
        self.boot(false);
    }
}
