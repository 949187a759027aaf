// SPDX-License-Identifier: GPL-2.0
//! The part of [`Members`] that keeps names and dates.

use super::Members;
use crate::format::{Label, Notes, Roster};
use crate::host::DiskId;

impl Members {
    pub fn notes_mut(&mut self) -> &mut Notes {
        &mut self.roster.notes
    }

    /// Gives the member that `disk` is its `label`.
    pub fn set_label(&mut self, disk: DiskId, label: &Label) {
        let Some(member) = self.find(disk) else { return };
        let Roster { seats, notes, .. } = &mut self.roster;
        let is_seated = |id| seats.iter().flatten().any(|seat| seat.member == id);
        notes.set_label(member.seat.member, label, is_seated);
    }
}
