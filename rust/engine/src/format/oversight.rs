// SPDX-License-Identifier: GPL-2.0
//! The part of the roster that says when a member counts as hung, and which members were sent away.

use crate::error::Result;
use crate::wire::{Reader, Writer};
use ecraid_base::Owned;

/// How long a member may leave a request unanswered, unless that is set. It is twice what SCSI
/// allows a command, and so far more than a disk takes to spin up.
pub const DEFAULT_DEADLINE_SECONDS: u32 = 60;
/// How many dismissed members are remembered.
const DISMISSED: usize = 12;

/// What the administrator has said about members that misbehave.
pub struct Oversight {
    /// How long a member may leave a request unanswered, if not for ever.
    pub deadline_seconds: Option<u32>,
    /// The latest first, and zeroes in the places that are free.
    dismissed: [u64; DISMISSED],
}

impl Oversight {
    #[inline(never)]
    pub(super) fn new() -> Result<Owned<Self>> {
        let deadline_seconds = Some(DEFAULT_DEADLINE_SECONDS);
        Ok(Owned::new(Self { deadline_seconds, dismissed: [0; DISMISSED] })?)
    }

    /// The identities of the members that were failed or removed by hand, and not added since.
    pub fn dismissed(&self) -> impl Iterator<Item = u64> + '_ {
        self.dismissed.iter().copied().filter(|&member| member != 0)
    }

    /// Remembers `member`, if need be in place of the oldest.
    pub(crate) fn dismiss(&mut self, member: u64) {
        self.forgive(member);
        self.dismissed.iter_mut().fold(member, |newer, place| core::mem::replace(place, newer));
    }

    pub(crate) fn forgive(&mut self, member: u64) {
        let at = self.dismissed.iter().position(|&other| other == member);
        let rest = at.and_then(|at| self.dismissed.get_mut(at..)).unwrap_or_default();
        rest.iter_mut().rev().fold(0, |older, place| core::mem::replace(place, older));
    }

    /// Whether there is nothing to store.
    pub(super) fn is_default(&self) -> bool {
        self.deadline_seconds == Some(DEFAULT_DEADLINE_SECONDS) && self.dismissed().count() == 0
    }

    pub(super) fn encode(&self, out: &mut Writer<'_>) {
        out.u32(self.deadline_seconds.unwrap_or(0));
        self.dismissed.iter().for_each(|&member| out.u64(member));
    }

    #[inline(never)]
    pub(super) fn decode(input: &mut Reader<'_>) -> Result<Owned<Self>> {
        let mut this = Self::new()?;
        this.deadline_seconds = Some(input.u32()?).filter(|&seconds| seconds > 0);
        for member in &mut this.dismissed {
            *member = input.u64()?;
        }
        Ok(this)
    }
}
