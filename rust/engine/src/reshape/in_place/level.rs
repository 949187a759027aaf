// SPDX-License-Identifier: GPL-2.0
//! Moves single cells from the fullest tracks to the emptiest.

use super::band::BandDraft;
use crate::error::Result;
use crate::host::MAX_DISKS;
use crate::reshape::lookup::{planner_fault, Lookup};

/// How far from the mean a member's share of the old data may be, in thousandths.
const TOLERANCE_PER_MILLE: u64 = 20;
/// How near to the mean cells are moved to bring each track.
const AIM_PER_MILLE: u64 = 10;

/// Returns whether the old data is then even over the members.
pub fn level(draft: &mut BandDraft<'_>) -> Result<bool> {
    let mut loads = Lookup::new(draft.columns, 0u64)?;
    for strip in 0..draft.stripes * draft.columns {
        let taken = draft.strip_cells(strip).filter(|&cell| draft.is_taken(cell)).count();
        loads.update(draft.homes.at(strip).into(), |load| load + taken as u64);
    }
    if members_are_even(draft, &loads)? {
        return Ok(true);
    }
    let mut traced_stripes = 0;
    for stripe in 0..draft.stripes {
        while let Some((from, to)) = uneven_strips(draft, stripe, &loads) {
            if stripe >= traced_stripes {
                let unit = draft.unit(stripe);
                draft.find_heirs(&unit);
                traced_stripes = unit.1.end;
            }
            move_cheapest(draft, from, to).ok_or_else(planner_fault)?;
            loads.update(draft.homes.at(from).into(), |load| load - 1);
            loads.update(draft.homes.at(to).into(), |load| load + 1);
        }
        ecraid_base::breathe();
    }
    members_are_even(draft, &loads)
}

/// A strip with data on a full track, and one with room on an empty track.
fn uneven_strips(draft: &BandDraft<'_>, stripe: u32, loads: &Lookup<u64>) -> Option<(u32, u32)> {
    let strips = stripe * draft.columns..(stripe + 1) * draft.columns;
    let load = |strip: &u32| loads.at(draft.homes.at(*strip).into());
    let has_data = |strip: &u32| draft.strip_cells(*strip).any(|cell| draft.is_taken(cell));
    let has_room = |strip: &u32| draft.strip_cells(*strip).any(|cell| draft.is_free(cell));
    let (total, tracks) = (loads.entries().iter().sum::<u64>(), u64::from(draft.columns));
    let is_over = |strip: &u32| load(strip) * tracks > total;
    let from = strips.clone().filter(is_over).filter(has_data).max_by_key(load)?;
    let to = strips.filter(|strip| !is_over(strip)).filter(has_room).min_by_key(load)?;
    let is_off = |strip| !is_near(load(strip) * tracks, total, AIM_PER_MILLE);
    (load(&from) > load(&to) + 1 && (is_off(&from) || is_off(&to))).then_some((from, to))
}

/// Prefers data that has to move anyway, and then the move that touches the fewest parities.
fn move_cheapest(draft: &mut BandDraft<'_>, from: u32, to: u32) -> Option<()> {
    let view = &*draft;
    let free = view.strip_cells(to).filter(|&cell| view.is_free(cell));
    let taken = view.strip_cells(from).filter(|&cell| view.is_taken(cell));
    let stays = |cell: &u32| view.origin(*cell) == Some(view.sources.at(*cell));
    let old = view.sources.at(taken.min_by_key(stays)?);
    let cell = free.min_by_key(|&cell| view.parities_touched(old, cell))?;
    draft.assign(old, cell);
    Some(())
}

fn members_are_even(draft: &BandDraft<'_>, track_loads: &Lookup<u64>) -> Result<bool> {
    let (bands, turns) = (draft.old.slots.bands(), draft.old.placement.turn_count() as u32);
    let mut loads = Lookup::new(MAX_DISKS as u32, 0u64)?;
    for (turn, roles) in (0..).zip(draft.tracks.turns.chunks(draft.columns as usize)) {
        let times = u64::from(bands.saturating_sub(turn).div_ceil(turns));
        for (&role, load) in roles.iter().zip(track_loads.entries()) {
            loads.update(role.into(), |sum| sum + times * load);
        }
    }
    track_loads.check()?;
    loads.check()?;
    let (total, members) = (loads.entries().iter().sum(), u64::from(draft.columns));
    let is_even = |&role: &u8| is_near(loads.at(role.into()) * members, total, TOLERANCE_PER_MILLE);
    Ok(draft.tracks.turns.iter().take(members as usize).all(is_even))
}

fn is_near(value: u64, wanted: u64, per_mille: u64) -> bool {
    value.abs_diff(wanted) * 1000 <= wanted * per_mille
}
