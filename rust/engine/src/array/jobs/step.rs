// SPDX-License-Identifier: GPL-2.0
//! One step of whichever job is due, within the pace, and how far that job has come.

use super::course::Course;
use super::pace::Pace;
use super::sweep;
use super::Jobs;
use crate::array::request::ControlGuard;
use crate::control::JobStatus;
use crate::error::Result;
use crate::format::{JobKind, SeatState};
use crate::host::{Host, PAGE_BYTES};
use crate::ids::Id;
use crate::layout::Method;
use crate::sync::Task;

impl<H: Host> Jobs<H> {
    pub(super) async fn paced_step(
        &self,
        task: Task<'_, H>,
        control: &mut ControlGuard<'_, H>,
        kind: JobKind,
        pace: &mut Pace,
    ) -> Result<()> {
        self.activate();
        self.wait_committed(task).await?;
        let throttle = self.members.with(|members| members.roster().settings.throttle_bytes);
        // Asked each time, since administrators correct this flag on a running system.
        let rotational = self.writable_disks().iter().any(|disk| self.host.disk(disk).rotational);
        self.measure_rate();
        let budget_pages = pace.begin(self.host.now_ms(), self.activity(), throttle, rotational);
        if matches!(kind, JobKind::Rebuild | JobKind::Reshape) {
            self.doubt_unchecked_mismatches()?;
        }
        let pages = match kind {
            JobKind::Resync => self.resync_step(task, budget_pages).await?,
            JobKind::Rebuild | JobKind::Replace => {
                apart!(self.fill_step(task, control, budget_pages, kind, rotational))?
            }
            JobKind::Reshape => self.reshape_step(task, control, budget_pages).await?,
            JobKind::Scrub => apart!(self.scrub_step(task, control, budget_pages))?,
        };
        if pace.end(self.host.now_ms(), self.activity(), pages, rotational) {
            self.checkpoint(task).await?;
        }
        Ok(())
    }

    async fn reshape_step(
        &self,
        task: Task<'_, H>,
        control: &mut ControlGuard<'_, H>,
        budget_pages: u64,
    ) -> Result<u64> {
        if self.members.with(|members| members.roster().reshape_unmoved) {
            apart!(self.begin_moving(task, control))?;
        }
        let is_back = self.members.with(|members| members.roster().reshape_cancelled);
        let (view, cursor) = (self.view(), self.progress.reshape());
        let course = Course::new(&view, is_back).filter(|course| !course.is_over(cursor));
        // The sums cover new roles before the first stripe moves, and leave old ones after the last.
        let last = view.next.as_ref().filter(|_| !is_back).unwrap_or(&view.current);
        let roles = course.map_or(last.layout.placement.role_mask(), |_| view.layouts.roles());
        if let Some(pages) = apart!(self.move_sums(task, control, roles))? {
            return Ok(pages);
        }
        let Some(course) = course else {
            return apart!(self.finish_reshape(task, control)).map(|()| 0);
        };
        match course.migration.method {
            Method::InPlace => {
                apart!(self.migrate_step(task, control, course, budget_pages))
            }
            Method::Forward | Method::Backward if is_back => {
                apart!(self.restripe_back_step(task, control, &view, budget_pages))
            }
            Method::Forward | Method::Backward => {
                apart!(self.restripe_step(task, control, &view, budget_pages))
            }
        }
    }

    /// Progress is that of the last checkpoint, so that not even a crash sets it back.
    pub fn job_status(&self) -> Option<JobStatus> {
        let (kind, blocked, filling, is_check_due, is_cancelled) =
            self.members.with(|members| {
                // Whoever sees the end may load a longer table, which is checked against the members.
                let finishing = (self.is_finishing.get() != 0).then_some(JobKind::Reshape);
                Some((
                    members.job().or(finishing)?,
                    members.obstacle(),
                    members.seats_where(SeatState::is_filling),
                    members.is_check_due(),
                    members.roster().reshape_cancelled,
                ))
            })?;
        let (view, saved) = (self.view(), self.progress.saved());
        let layout = view.next.as_ref().map_or(&view.current.layout, |next| &next.layout);
        let of_layout =
            |cursor: u32| (cursor.into(), layout.stripes().into(), layout.stripe_data_pages());
        let (done, total, stripe_pages) = match kind {
            JobKind::Rebuild | JobKind::Replace => {
                let stripes = u64::from(sweep::length(&view, self.progress.reshape()));
                let cursors = filling.iter().filter_map(|seat| saved.filled.get(seat.index()));
                let done = cursors.map(|&cursor| stripes.min(cursor.into())).sum();
                (done, stripes * filling.len().max(1) as u64, layout.strip_pages())
            }
            JobKind::Resync => of_layout(saved.resync),
            JobKind::Reshape if is_cancelled => {
                of_layout(layout.stripes().saturating_sub(saved.reshape))
            }
            JobKind::Reshape => of_layout(saved.reshape),
            JobKind::Scrub => of_layout(if is_check_due { 0 } else { saved.scrub }),
        };
        let bytes = |stripes: u64| stripes.min(total) * u64::from(stripe_pages) * PAGE_BYTES as u64;
        let blocked = blocked.or(self.read_only.then_some("the array is read-only"));
        let cancelling = is_cancelled && kind == JobKind::Reshape;
        Some(JobStatus {
            kind,
            done_bytes: bytes(done),
            total_bytes: bytes(total),
            blocked,
            cancelling,
        })
    }
}
