// SPDX-License-Identifier: GPL-2.0
//! Owns the order in which a reshape or a replacement is taken back.
//!
//! A cancelled reshape keeps both layouts, and its cursor goes back to 0. Data is found as on the
//! way forward, so requests, sweeps and rescues need not know of it.

use super::Reconfigure;
use crate::array::request::ControlGuard;
use crate::array::state::members::Members;
use crate::array::Outcome;
use crate::error::{Cause, Result};
use crate::format::JobKind;
use crate::host::Host;
use crate::ids::{DiskSet, RoleSet};
use crate::layout::Method;
use crate::reshape::UnitPlanner;
use crate::sync::Task;
use crate::{ensure, error};

impl<H: Host> Reconfigure<H> {
    pub async fn cancel_reshape(&self, task: Task<'_, H>) -> Result<()> {
        let mut control = self.lock_control(task).await;
        ensure!(self.view().next.is_some(), Invalid, "no reshape is running");
        if !self.members.with(|members| members.roster().reshape_cancelled) {
            self.check_way_back()?;
            apart!(self.turn_back(task, &control))?;
        }
        // With neither data nor checksums to move, not even a pause is a reason to wait.
        let is_over = |members: &mut Members| {
            members.job() == Some(JobKind::Reshape) && members.roster().reshape_unmoved
        };
        if self.members.with(is_over) {
            apart!(self.finish_reshape(task, &mut control))?;
        }
        Ok(())
    }

    /// What was written to added disks needed no room in the journal, but its way back may.
    #[inline(never)]
    fn check_way_back(&self) -> Result<()> {
        let (view, has_moved) = (self.view(), self.progress.reshape() > 0);
        let in_place = view.layouts.next.as_ref().filter(|next| next.method == Method::InPlace);
        let Some(migration) = in_place.filter(|_| has_moved) else { return Ok(()) };
        let old = &view.layouts.current;
        let checked = UnitPlanner::going(old, migration, true)
            .and_then(|mut planner| planner.check_log(old, migration, &self.frame));
        checked.map_err(|error| match error.cause {
            Cause::Invalid => error!(
                Invalid,
                "this reshape cannot be cancelled",
                "its stripes are too large to move back through the log; let it end, then reshape back"
            ),
            _ => error,
        })
    }

    async fn turn_back(&self, task: Task<'_, H>, _control: &ControlGuard<'_, H>) -> Outcome {
        // After this no batch in the journal moves the cursor forward.
        self.checkpoint(task).await?;
        self.change(Members::cancel_reshape);
        self.forget_vacant_stripes();
        self.notice(format_args!("reshape is being cancelled"));
        self.wait_committed(task).await
    }

    /// Comes before a reshape's first move, and cancels it instead if a disk that it adds is gone.
    pub async fn begin_moving(&self, task: Task<'_, H>, control: &ControlGuard<'_, H>) -> Outcome {
        let old_roles = RoleSet::from_bits(self.view().layouts.current.placement.role_mask());
        let (is_cancelled, missing) = self.members.with(|members| {
            (members.roster().reshape_cancelled, members.roles() & !members.access().readable_roles)
        });
        if is_cancelled {
            return Ok(());
        }
        if (missing & !old_roles).any() {
            self.warn(format_args!("a disk that the reshape adds is gone"));
            return self.turn_back(task, control).await;
        }
        self.change(Members::note_reshape_moves);
        self.wait_committed(task).await
    }

    /// Clears the written bits of the stripes that data has yet to move to. An interrupted window may
    /// have left some, and a cancelled reshape finds all those of the data that it moved away.
    pub fn forget_vacant_stripes(&self) {
        let (view, cursor) = (self.view(), self.progress.reshape());
        let Some((migration, new)) = view.layouts.next.as_ref().zip(view.next.as_ref()) else {
            return;
        };
        if self.members.with(|members| members.roster().reshape_cancelled) {
            self.progress.set_reshape(cursor.min(new.layout.stripes()));
            let old = &view.current;
            let live = migration.old_stripes(&old.layout, cursor);
            old.written.remove_all(0..live.start);
            old.written.remove_all(live.end..old.layout.stripes());
        } else {
            new.written.remove_all(migration.stripes(cursor..u32::MAX));
        }
    }

    pub async fn cancel_replace(&self, task: Task<'_, H>) -> Result<()> {
        let control = self.lock_control(task).await;
        let (replaced, filling) =
            self.members.with(|members| (members.replaced_roles(), members.filling_roles()));
        ensure!(filling.any(), Invalid, "no replacement is running");
        // Asked again in the same breath as the change, since the old member may just have failed.
        ensure!(
            replaced.any() && self.change(Members::cancel_replacements),
            Busy,
            "there is no old member to keep",
            "this is a rebuild; to stop that, fail the disk that is being filled"
        );
        self.publish_roles(&control);
        self.notice(format_args!("replace cancelled"));
        Ok(self.release_leavers(task, &control, DiskSet::ALL).await?)
    }
}
