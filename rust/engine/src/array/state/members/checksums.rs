// SPDX-License-Identifier: GPL-2.0
//! The part of [`Members`] that says whether there are checksums, and what they wait for.

use super::Members;
use crate::array::state::State;
use crate::format::Checksums;
use crate::host::{DiskId, Host};

impl Members {
    pub fn set_checksums(&mut self, checksums: Option<Checksums>) {
        self.roster.checksums = checksums;
    }

    pub(super) fn edit_checksums(&mut self, edit: impl FnOnce(&mut Checksums)) {
        if let Some(checksums) = &mut self.roster.checksums {
            edit(checksums);
        }
    }

    /// Has the sums made again from the members, since writes may have ended that they do not know.
    pub fn doubt_checksums(&mut self) {
        self.edit_checksums(|sums| (sums.is_adding, sums.is_covered) = (true, false));
    }

    /// Whether sums are to be added, and no scrub has been started for that.
    pub(super) fn has_sums_to_add(&self) -> bool {
        self.roster.checksums.is_some_and(|sums| sums.is_adding && !sums.is_covered)
    }

    /// Whether the table is on its way, or should be.
    pub(super) fn has_sums_to_move(&self) -> bool {
        let tolerance = self.needs.iter().flatten().map(|&(_, lost)| lost).max().unwrap_or(0);
        let is_due = |sums: Checksums| {
            sums.moving.is_some() || !sums.table.serves(self.roles().bits(), tolerance)
        };
        self.roster.checksums.is_some_and(is_due)
    }
}

impl<H: Host> State<H> {
    /// Counts a page that `disk` has given without an error, and that is not what was written.
    #[cold]
    pub fn count_checksum_error(&self, disk: DiskId) {
        let count = self.members.with(|members| {
            let device = members.device_mut(disk)?;
            device.checksum_errors = device.checksum_errors.saturating_add(1);
            Some(device.checksum_errors)
        });
        if count == Some(1) {
            self.warn(format_args!("{} holds data that fails its checksum", self.disk_name(disk)));
        }
    }
}
