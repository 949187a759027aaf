// SPDX-License-Identifier: GPL-2.0
//! Searches for a cheap embedding. Where it starts decides most, so all starts are annealed a
//! little, and each round drops the dearer half. The seed is fixed: a dry run shows the real plan.

use super::embedding::{Embedding, Start, TRANSFER};
use super::grids::{members, Grids};
use crate::code::Random;
use crate::error::Result;
use crate::list::{self, List};
use crate::reshape::diff::{parities_of, support};
use crate::reshape::lookup::{planner_fault, NO_CELL};

/// The changes tried for each data cell of a unit, and in all: some tens of milliseconds.
const STEPS_PER_CELL: usize = 600;
const MOST_STEPS: usize = 1 << 17;
const BREATH_STEPS: usize = 1 << 10;

/// How freely a search wanders.
#[derive(Clone, Copy)]
struct Stage {
    /// A change that worsens the score by this much is taken half as often.
    heat: i32,
    /// The score of a data cell by which the added disks miss their share.
    uneven_data: i32,
}

/// Cells may come and go between old and added disks.
const ROUGH: Stage = Stage { heat: TRANSFER / 8, uneven_data: TRANSFER * 3 / 2 };
/// No saving is worth an uneven share.
const FINE: Stage = Stage { heat: TRANSFER / 16, uneven_data: TRANSFER * 5 };

/// A change that can be taken back.
#[derive(Clone, Copy)]
enum Change {
    Cells(u32, u32),
    /// Two strips exchange their disks, and with `true` their data too, which so stays put.
    Disks(u32, u32, bool),
    /// The parity takes the parent `to` in place of `from`, and its `rival` loses it.
    Parent {
        parity: u32,
        from: u32,
        to: u32,
        rival: u32,
    },
}

#[inline(never)]
pub fn search<'a>(grids: &'a Grids<'a>) -> Result<Embedding<'a>> {
    let mut field = List::new();
    for column in 0..=grids.old.columns() as u32 {
        for row in 0..=(grids.new.rows() - grids.old.rows()) as u32 {
            field.push(Embedding::new(grids, Start { column, row })?)?;
            ecraid_base::breathe();
        }
    }
    let steps = (STEPS_PER_CELL * grids.data.len()).min(MOST_STEPS);
    let rounds = field.len().next_power_of_two().ilog2() as usize + 1;
    let mut random = Random(0);
    for _ in 0..rounds {
        let (each, survivors) = (steps / rounds / field.len(), field.len().div_ceil(2));
        field.iter_mut().for_each(|entrant| anneal(entrant, ROUGH, each, &mut random));
        list::sort_by_key(&mut field, |entrant| entrant.score(ROUGH.uneven_data));
        field.truncate(survivors);
    }
    let mut best = field.pop().ok_or_else(planner_fault)?;
    anneal(&mut best, FINE, steps / 8, &mut random);
    best.check().map(|()| best)
}

fn anneal(embedding: &mut Embedding<'_>, stage: Stage, steps: usize, random: &mut Random) {
    let heat = stage.heat * embedding.grids.new.columns() as i32;
    let mut score = embedding.score(stage.uneven_data);
    for step in 0..steps {
        if step % BREATH_STEPS == 0 {
            ecraid_base::breathe();
        }
        let Some(change) = Change::draw(embedding, random) else { continue };
        change.make(embedding);
        let after = embedding.score(stage.uneven_data);
        if after <= score + heat * random.next().trailing_zeros() as i32 {
            score = after;
        } else {
            change.take_back(embedding);
        }
    }
}

fn below(random: &mut Random, bound: u32) -> u32 {
    random.below(bound as usize) as u32
}

fn any(random: &mut Random, mut items: impl Iterator<Item = u32> + Clone) -> Option<u32> {
    items.nth(random.below(items.clone().count()))
}

impl Change {
    fn draw(embedding: &Embedding<'_>, random: &mut Random) -> Option<Self> {
        let grids = embedding.grids;
        match random.below(32) {
            0 => {
                let columns = grids.new.columns() as u32;
                let base = below(random, grids.new_stripes) * columns;
                let [first, second] = [(); 2].map(|()| base + below(random, columns));
                (first != second).then(|| Self::Disks(first, second, random.below(2) == 0))
            }
            1..4 => {
                let parity = below(random, grids.parity_count());
                let covered = any(random, support(grids.new, grids.parities.at(parity)))?;
                let to = match embedding.source(covered) {
                    NO_CELL => NO_CELL,
                    old => any(random, parities_of(&grids.old, old))?,
                };
                let (from, rival) = (embedding.parent(parity), embedding.heir(to));
                (from != to).then_some(Self::Parent { parity, from, to, rival })
            }
            _ => {
                let old = *grids.data.get(random.below(grids.data.len()))?;
                let (from, to) = (embedding.target(old), likely_cell(embedding, old, random)?);
                (from != to && !grids.is_new_parity(to)).then_some(Self::Cells(from, to))
            }
        }
    }

    fn make(self, embedding: &mut Embedding<'_>) {
        match self {
            Self::Cells(first, second) => embedding.swap_cells(first, second),
            Self::Disks(first, second, with_data) => {
                embedding.swap_disks(first, second);
                let grids = embedding.grids;
                for (one, other) in embedding.strip_cells(first).zip(embedding.strip_cells(second))
                {
                    if with_data && !grids.is_new_parity(one) && !grids.is_new_parity(other) {
                        embedding.swap_cells(one, other);
                    }
                }
            }
            Self::Parent { parity, to, rival, .. } => {
                if rival != NO_CELL {
                    embedding.set_parent(rival, NO_CELL);
                }
                embedding.set_parent(parity, to);
            }
        }
    }

    fn take_back(self, embedding: &mut Embedding<'_>) {
        let Self::Parent { parity, from, to, rival } = self else { return self.make(embedding) };
        embedding.set_parent(parity, from);
        if rival != NO_CELL {
            embedding.set_parent(rival, to);
        }
    }
}

/// A new cell for `old`: in a chain that it was in, on its own disk, or anywhere.
fn likely_cell(embedding: &Embedding<'_>, old: u32, random: &mut Random) -> Option<u32> {
    let grids = embedding.grids;
    let (cells, rows) = (grids.new.cells() as u32, grids.new.rows() as u32);
    let stripe = match random.below(2) {
        0 => embedding.target(old) / cells,
        _ => below(random, grids.new_stripes),
    };
    match random.below(7) {
        0..2 if embedding.inherited(old) != 0 => {
            let parity = any(random, members(embedding.inherited(old)))?;
            any(random, support(grids.new, grids.parities.at(parity)))
        }
        0..4 => {
            let mut tops = (stripe * cells..(stripe + 1) * cells).step_by(rows as usize);
            Some(
                tops.find(|&top| embedding.disk(top) == grids.old_disk(old))? + below(random, rows),
            )
        }
        _ => Some(stripe * cells + below(random, cells)),
    }
}
