// SPDX-License-Identifier: GPL-2.0
//! Owns the messages that name things: the array, its machine and its members' disks.

use crate::array::state::members::Members;
use crate::array::Admin;
use crate::error::Result;
use crate::format::{Home, Label};
use crate::host::{DiskId, Host};
use crate::text::Text;

impl<H: Host> Admin<H> {
    /// The shape keeps the first name, by which a torn body is told from an overwritten one.
    #[inline(never)]
    pub(super) fn rename(&self, name: &[u8]) {
        let name = core::str::from_utf8(name).unwrap_or_default();
        let stored = Text::of(if name == self.name.as_str() { "" } else { name });
        self.change(|members| members.notes_mut().name = stored);
        self.notice(format_args!("is now called {name}"));
    }

    pub(super) fn set_home(&self, home: Home) {
        self.note(|members| members.notes_mut().home = home);
    }

    #[inline(never)]
    pub(super) fn set_labels(&self, labels: &[(DiskId, Label)]) -> Result<()> {
        labels.iter().try_for_each(|&(disk, _)| self.member(disk).map(drop))?;
        self.note(|members| {
            labels.iter().for_each(|(disk, label)| members.set_label(*disk, label))
        });
        Ok(())
    }

    /// An array that has written nothing yet keeps the note for its first commit. To make one now
    /// would leave an absent member stale.
    fn note(&self, edit: impl FnOnce(&mut Members)) {
        self.members.with(edit);
        if self.is_dirty() {
            self.change(|_| ());
        }
    }
}
