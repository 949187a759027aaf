// SPDX-License-Identifier: GPL-2.0
//! The part of [`Members`] that says whose data parity has yet to vouch for.

use super::Members;
use crate::format::{ScrubTally, SeatState};
use crate::host::DiskId;
use crate::ids::{SeatSet, Set};

impl Members {
    pub fn unverified_seats(&self) -> SeatSet {
        Set::from_bits(self.roster.trust.unverified)
    }

    pub fn overwritten_seats(&self) -> SeatSet {
        Set::from_bits(self.roster.trust.overwritten)
    }

    /// The seats that the last scrub found wrong.
    pub fn suspects(&self) -> SeatSet {
        Set::from_bits(self.roster.last_scrub.map_or(0, |tally| tally.suspects))
    }

    /// Has `seats` checked against parity before each use, until a scrub has passed them.
    pub fn doubt(&mut self, seats: SeatSet, is_overwritten: bool) {
        self.roster.trust.doubt(seats.bits(), is_overwritten);
    }

    /// The same for a member that was overwritten while the array ran.
    pub fn doubt_overwritten(&mut self, disk: DiskId) {
        self.doubt(Set::maybe(self.find(disk).map(|member| member.id)), true);
        self.device_mut(disk).into_iter().for_each(|device| device.committed_pages = None);
    }

    /// Whether `tally` leaves a mismatch that the loss of a member has not done away with.
    pub fn stands_by(&self, tally: &ScrubTally) -> bool {
        tally.outstanding() > 0
            && (tally.unexplained > 0 || self.active_roles(Set::from_bits(tally.suspects)).any())
    }

    /// Serves overwritten members even where nothing can check them, as the administrator has asked.
    pub fn accept_overwritten(&mut self) {
        self.roster.trust.overwritten = 0;
    }

    /// Whether a member was overwritten, and no parity is left to check it with.
    pub fn is_uncheckable(&self) -> bool {
        self.access.overwritten_roles.any() && self.margin() == Some(0)
    }

    /// Whether an unverified member is left that no scrub has been started for.
    pub(super) fn has_unchecked(&self) -> bool {
        self.active_roles(self.unverified_seats() & !Set::from_bits(self.roster.trust.checked))
            .any()
    }

    /// The seats that are being filled, and whose content may be read where it is known to be current.
    pub fn sound_filling_seats(&self) -> SeatSet {
        let seats = self.seats_where(SeatState::is_filling) & !self.unverified_seats();
        if self.is_joining {
            Set::EMPTY
        } else {
            seats
        }
    }

    /// The seats that were rebuilt from unverified reads since the last clean scrub.
    pub fn rebuilt_seats(&self) -> SeatSet {
        Set::from_bits(self.roster.trust.rebuilt)
    }

    pub fn note_unverified_rebuild(&mut self, seats: SeatSet) {
        self.roster.trust.rebuilt |= seats.bits();
    }
}
