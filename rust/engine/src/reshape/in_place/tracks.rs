// SPDX-License-Identifier: GPL-2.0
//! The tracks of the new layout, and the roles that hold them.

use crate::bits::{bit, ones};
use crate::error::Result;
use crate::layout::Layout;
use crate::list::{self, List};
use crate::reshape::Goal;
use crate::role::Role;

/// The old tracks that stay, in order, and then one for each added role.
pub struct Tracks {
    /// For each track that stays, its old number.
    staying: List<u8>,
    /// A permutation of the roles for each of the old layout's turns.
    pub turns: List<Role>,
}

impl Tracks {
    pub fn new(old: &Layout, goal: &Goal<'_>) -> Result<Self> {
        let (before, after) = (old.placement.role_mask(), goal.role_mask());
        let stays = |role: Role| after & bit(role) != 0;
        let first_turn = (0..).zip(old.placement.turn(0));
        let staying = list::collect(first_turn.filter(|(_, &role)| stays(role)).map(|(at, _)| at))?;
        let mut turns = List::new();
        for turn in (0..old.placement.turn_count() as u32).map(|band| old.placement.turn(band)) {
            let roles = staying.iter().filter_map(|&track: &u8| turn.get(usize::from(track)));
            // Where a leaving role has a track that stays, a role whose track goes takes it over.
            let busy = roles.clone().fold(0, |mask, &role| mask | bit(role));
            let mut idle = ones(before & after & !busy).map(|role| role as Role);
            let kept = roles.filter_map(|&role| if stays(role) { Some(role) } else { idle.next() });
            let added = ones(after & !before).map(|role| role as Role);
            kept.chain(added).try_for_each(|role| turns.push(role))?;
        }
        Ok(Self { staying, turns })
    }

    /// The number of the first added track.
    pub fn first_added(&self) -> u8 {
        self.staying.len() as u8
    }

    /// The old number of `track`, unless it is added.
    pub fn before(&self, track: u8) -> Option<u8> {
        self.staying.get(usize::from(track)).copied()
    }

    /// The new number of `old_track`, unless it goes.
    pub fn after(&self, old_track: u8) -> Option<u8> {
        self.staying.binary_search(&old_track).ok().map(|track| track as u8)
    }
}
