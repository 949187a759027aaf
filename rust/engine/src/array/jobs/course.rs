// SPDX-License-Identifier: GPL-2.0
//! The way that a reshape's cursor takes. It counts the stripes of the new layout that are in place,
//! so it rises, and falls again once the reshape is cancelled.

use crate::array::state::view::{LayoutState, LayoutView};
use crate::error::Result;
use crate::layout::Migration;
use crate::reshape::UnitPlanner;
use core::ops::Range;

#[derive(Clone, Copy)]
pub struct Course<'a> {
    pub migration: &'a Migration,
    old: &'a LayoutState,
    new: &'a LayoutState,
    pub is_back: bool,
}

/// What the cursor of a reshape in place passes at once.
pub struct Unit {
    /// The stripes that it reads.
    pub source: Range<u32>,
    /// The cursor afterwards.
    pub after: u32,
}

/// The stripes between two values of the cursor.
pub fn between(one: u32, other: u32) -> Range<u32> {
    one.min(other)..one.max(other)
}

impl<'a> Course<'a> {
    pub fn new(view: &'a LayoutView, is_back: bool) -> Option<Self> {
        let (migration, new) = view.layouts.next.as_ref().zip(view.next.as_ref())?;
        Some(Self { migration, old: &view.current, new, is_back })
    }

    /// The side that data leaves.
    pub fn source(&self) -> &'a LayoutState {
        if self.is_back {
            self.new
        } else {
            self.old
        }
    }

    /// The side that it goes to.
    pub fn target(&self) -> &'a LayoutState {
        if self.is_back {
            self.old
        } else {
            self.new
        }
    }

    pub fn is_over(&self, cursor: u32) -> bool {
        if self.is_back {
            cursor == 0
        } else {
            cursor >= self.new.layout.stripes()
        }
    }

    pub fn planner(&self) -> Result<UnitPlanner> {
        UnitPlanner::going(&self.old.layout, self.migration, self.is_back)
    }

    /// Plans the unit that the cursor passes next.
    pub fn plan(&self, planner: &mut UnitPlanner, cursor: u32) -> Result<Unit> {
        let unit = self.unit(cursor);
        let (first, source) = (cursor.min(unit.after), self.source());
        planner.plan_tiers(&self.old.layout, self.migration, first, &|at| source.tiers(at))?;
        Ok(unit)
    }

    /// The unit that the cursor passes next.
    pub fn unit(&self, cursor: u32) -> Unit {
        let (old, new) = self.unit_at(self.next_stripe(cursor));
        match self.is_back {
            true => Unit { after: new.start, source: new },
            false => Unit { after: new.end, source: old },
        }
    }

    /// The first end of a unit that is at least `stripes` further on, or the end of the course.
    pub fn ahead(&self, cursor: u32, stripes: u32) -> u32 {
        let all = self.new.layout.stripes();
        match self.is_back {
            true => self.unit_at(cursor.saturating_sub(stripes)).1.start,
            false => self.unit_at(all.min(cursor.saturating_add(stripes)) - 1).1.end,
        }
    }

    /// How far towards `limit` the cursor can pass units that have no written stripe to read.
    pub fn skip_empty(&self, mut cursor: u32, limit: u32) -> u32 {
        let (source, band_stripes) = (self.source(), self.new.layout.band_stripes());
        while cursor != limit {
            let band = self.next_stripe(cursor) / band_stripes;
            let edge = (band + u32::from(!self.is_back)) * band_stripes;
            let read = source.layout.band_stripes();
            if cursor.abs_diff(edge) <= cursor.abs_diff(limit)
                && source.written.first_in(band * read..(band + 1) * read).is_none()
            {
                cursor = edge;
                continue;
            }
            let unit = self.unit(cursor);
            if source.written.first_in(unit.source).is_some() {
                break;
            }
            cursor = unit.after;
        }
        cursor
    }

    /// The stripes that are made while the cursor goes from `before` to `after`.
    pub fn targets(&self, before: u32, after: u32) -> Range<u32> {
        let passed = between(before, after);
        match self.is_back {
            true => {
                let first_old = |cursor| match cursor < self.new.layout.stripes() {
                    true => self.unit_at(cursor).0.start,
                    false => self.old.layout.stripes(),
                };
                first_old(passed.start)..first_old(passed.end)
            }
            false => passed.start..passed.end.min(self.new.layout.stripes()),
        }
    }

    fn next_stripe(&self, cursor: u32) -> u32 {
        cursor.saturating_sub(self.is_back.into())
    }

    fn unit_at(&self, new_stripe: u32) -> (Range<u32>, Range<u32>) {
        UnitPlanner::unit(&self.old.layout, &self.new.layout, new_stripe)
    }
}
