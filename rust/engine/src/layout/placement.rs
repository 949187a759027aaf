// SPDX-License-Identifier: GPL-2.0
//! Which role holds each column of each stripe.

use super::Shelves;
use crate::bits::bit;
use crate::error::Result;
use crate::list::{self, List};
use crate::role::Role;
use crate::wire::{absurd, Reader, Writer};

/// In the stored number of columns: a list of shelves follows.
const HAS_SHELVES: u8 = 0x80;

/// Two tables of permutations, each used round and round. A stripe's number in its band picks
/// one of `columns`, which gives each column a track. The band's number picks one of `turns`, which
/// gives each track a role. The turns even out what one band is too small to.
pub struct Placement {
    width: usize,
    columns: List<u8>,
    turns: List<Role>,
    shelves: Option<Shelves>,
}

impl Placement {
    /// Tables whose permutations, each `width` long, lie end to end.
    pub fn new(width: usize, columns: List<u8>, turns: List<Role>) -> Self {
        Self { width, columns, turns, shelves: None }
    }

    /// The same with each strip on its own shelf. The tracks must be listed for every stripe.
    pub(crate) fn with_shelves(self, shelves: List<u16>) -> Result<Self> {
        Ok(Self { shelves: Some(Shelves::new(self.width, shelves, &self.columns)?), ..self })
    }

    #[inline]
    pub(crate) fn shelves(&self) -> Option<&Shelves> {
        self.shelves.as_ref()
    }

    /// Each stripe turned back by two roles or one from the stripe before, through all bands.
    pub fn rotating(roles: &[Role], band_stripes: u32) -> Result<Self> {
        let width = roles.len();
        let shifted = |step: usize| {
            (0..width * width).map(move |at| (at % width + at / width * step) % width)
        };
        // With two parity columns last, a step of two starts each stripe's data where the one
        // before ended, so long reads use all members. It reaches every role only if they are odd.
        let step = width.saturating_sub(1 + width % 2);
        let columns = list::collect(shifted(step).map(|track| track as u8))?;
        // The turns take each track to every role, which evens out what a later growth leaves over.
        let reaches_all = |shift: &usize| (1..width).all(|turn| shift * turn % width != 0);
        let shift = (step * band_stripes as usize..).find(reaches_all).unwrap_or(1);
        let turns = shifted(shift).filter_map(|track| roles.get(track).copied());
        Ok(Self::new(width, columns, list::collect(turns)?))
    }

    /// A copy.
    pub fn try_clone(&self) -> Result<Self> {
        let (columns, turns) = (list::copied(&self.columns)?, list::copied(&self.turns)?);
        let shelves = self.shelves.as_ref().map(Shelves::try_clone).transpose()?;
        Ok(Self { width: self.width, columns, turns, shelves })
    }

    /// The track of each column in stripe `stripe` of any band.
    #[inline]
    pub fn tracks(&self, stripe: u32) -> &[u8] {
        permutation(&self.columns, self.width, stripe)
    }

    /// The role of each track in `band`.
    #[inline]
    pub fn turn(&self, band: u32) -> &[Role] {
        permutation(&self.turns, self.width, band)
    }

    /// After how many bands the turns repeat.
    pub fn turn_count(&self) -> usize {
        self.turns.len().checked_div(self.width).unwrap_or(0)
    }

    /// The roles in use, one bit each.
    pub fn role_mask(&self) -> u64 {
        mask(self.turn(0))
    }

    #[inline]
    pub(super) fn roles(&self, band: u32, stripe: u32) -> impl Iterator<Item = Role> + Clone + '_ {
        let turn = self.turn(band);
        self.tracks(stripe).iter().filter_map(|&track| turn.get(usize::from(track)).copied())
    }

    #[deny(clippy::arithmetic_side_effects)]
    pub(super) fn check(&self, columns: usize) -> Result<()> {
        let all_permute = |table: &[u8], wanted: u64| {
            !table.is_empty()
                && wanted.count_ones() as usize == columns
                && table.chunks(columns).all(|one| one.len() == columns && mask(one) == wanted)
        };
        let sound = self.width == columns
            && (1..64).contains(&columns)
            && all_permute(&self.columns, bit(columns).wrapping_sub(1))
            && all_permute(&self.turns, self.role_mask());
        sound.then_some(()).ok_or_else(|| absurd("placement"))
    }

    pub(super) fn encode(&self, out: &mut Writer<'_>) {
        out.u8(self.width as u8 | if self.shelves.is_some() { HAS_SHELVES } else { 0 });
        for table in [&self.columns, &self.turns] {
            out.u32(table.len() as u32);
            out.bytes(table);
        }
        self.shelves.iter().for_each(|shelves| shelves.encode(out));
    }

    #[deny(clippy::arithmetic_side_effects)]
    pub(super) fn decode(input: &mut Reader<'_>) -> Result<Self> {
        let first = input.u8()?;
        let width = usize::from(first & !HAS_SHELVES);
        let (columns, turns) = (input.list(1, Reader::u8)?, input.list(1, Reader::u8)?);
        let shelves = (first & HAS_SHELVES != 0).then(|| Shelves::decode(input, width, &columns));
        Ok(Self { width, shelves: shelves.transpose()?, columns, turns })
    }
}

#[inline]
fn permutation(table: &[u8], width: usize, number: u32) -> &[u8] {
    let start = (number as usize * width).checked_rem(table.len()).unwrap_or(0);
    table.get(start..start + width).unwrap_or_default()
}

fn mask(permutation: &[u8]) -> u64 {
    permutation.iter().fold(0, |mask, &entry| mask | bit(entry))
}
