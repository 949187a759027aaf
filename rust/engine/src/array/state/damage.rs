// SPDX-License-Identifier: GPL-2.0
//! Changes the roster's list of damage. What a range stands for in a stripe is left to
//! `stripe/marks.rs`.

use super::State;
use crate::array::Outcome;
use crate::format::{role_pages, Mark};
use crate::host::{Host, IoFailed, PAGE_SECTORS};
use crate::ids::Role;
use crate::sync::Task;
use core::ops::Range;

/// How `pages` of the member that holds `role` are numbered in the list.
pub fn pages_of_role(role: Role, pages: Range<u64>) -> Range<u64> {
    role_pages(role.stored(), pages)
}

impl<H: Host> State<H> {
    /// Whether any of `range` has `mark`.
    pub fn has_mark(&self, mark: Mark, range: &Range<u64>) -> bool {
        self.members.with(|members| members.damage().has(mark, range))
    }

    /// Whether all of `range` has `mark`.
    pub fn is_all_marked(&self, mark: Mark, range: &Range<u64>) -> bool {
        self.members.with(|members| members.damage().covers(mark, range))
    }

    /// Whether status lists any of `sectors` as lost, for now or for good.
    pub fn is_listed_as_lost(&self, sectors: &Range<u64>) -> bool {
        self.has_mark(Mark::Lost, sectors) || self.has_mark(Mark::Unreadable, sectors)
    }

    /// Puts `mark` on `range`. Fails, and stops the job, if the list is full.
    pub fn mark(&self, mark: Mark, range: &Range<u64>) -> Outcome {
        if self.is_all_marked(mark, range)
            || self.change(|members| members.damage_mut().mark(mark, range))
        {
            return Ok(());
        }
        self.hold_job("too many ranges are lost; overwrite or discard some");
        Err(IoFailed)
    }

    /// Takes `mark` off `range`. The commit flushes the members first, so writes that have ended
    /// are durable before it.
    pub fn unmark(&self, mark: Mark, range: &Range<u64>) -> Outcome {
        let is_unmarked = !self.has_mark(mark, range)
            || self.change(|members| members.damage_mut().unmark(mark, range));
        is_unmarked.then_some(()).ok_or(IoFailed)
    }

    /// Notes that `sectors` can be read again. If the list has no room for that, they are only
    /// listed for longer.
    pub fn forget_unreadable(&self, sectors: &Range<u64>) {
        let _stays_listed = self.unmark(Mark::Unreadable, sectors);
    }

    /// Records that any of the array's data may be wrong.
    pub fn doubt_everything(&self, why: &str) -> Outcome {
        self.warn(format_args!("{why}; all data is in doubt"));
        self.mark(Mark::Doubtful, &(0..self.view().layouts.capacity_pages() * PAGE_SECTORS))
    }

    /// Takes `sectors`, which have been overwritten, off the list of lost ones.
    pub async fn heal(&self, task: Task<'_, H>, sectors: Range<u64>) -> Outcome {
        if !self.is_listed_as_lost(&sectors) {
            return Ok(());
        }
        self.change(|members| members.damage_mut().heal(&sectors)).then_some(()).ok_or(IoFailed)?;
        self.wait_committed(task).await
    }
}
