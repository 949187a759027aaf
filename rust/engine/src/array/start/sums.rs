// SPDX-License-Identifier: GPL-2.0
//! Brings the checksums in line with a replay. The journal has the pages of the members that are
//! here, so their sums are made again. Those of the other members are forgotten.

use crate::array::state::overlay::{JournaledPage, Plane, Source};
use crate::array::{Admin, Outcome};
use crate::error::Result;
use crate::host::{Host, PageId};
use crate::pages::ZERO;
use crate::sync::Task;
use crate::wire::absurd;

impl<H: Host> Admin<H> {
    /// Takes up the table that the roster names, if any.
    pub async fn open_sums(&self, task: Task<'_, H>, crashed: bool) -> Result<()> {
        let Some(checksums) = self.checksums() else { return Ok(()) };
        if !checksums.suits(self.view().layouts.current.end_member_page()) {
            return Err(absurd("table of checksums"));
        }
        self.shape().check_room_for_shadow()?;
        self.provide_for_sums(task).await?;
        self.set_sums_behind(crashed);
        self.follow_checksums(task).await;
        if crashed && !self.read_only {
            self.restore_from_shadows(task).await;
        }
        Ok(())
    }

    /// Sets the sums of `pages`, whose content is in `buffers`.
    pub async fn replay_sums(
        &self,
        task: Task<'_, H>,
        pages: &[JournaledPage],
        buffers: &[PageId],
    ) {
        for (page, &buffer) in pages.iter().zip(buffers).filter(|_| self.has_sums()) {
            // A replacement may lack the last batch, so the member that it replaces counts.
            let role = self.members.with(|members| {
                let (access, role) = (members.access(), members.find(page.disk)?.role()?);
                let is_own = access.reader(role).is_none_or(|reader| reader == page.disk);
                (is_own && access.writable_disks.has(page.disk)).then_some(role)
            });
            let Some(role) = role else { continue };
            let content = if page.source == Source::Zeroes { ZERO } else { buffer };
            self.set_sums(task, role, page.member_page, &[content], &[]).await;
        }
    }

    /// Ends the replay, which has written to `planes`.
    pub async fn end_replay_of_sums(&self, task: Task<'_, H>, planes: &[Plane]) -> Outcome {
        for &(side, stripe, plane) in planes.iter().filter(|_| self.cached.is_degraded()) {
            let mut guard = self.lock_stripe(task, stripe).await?;
            let context = guard.context(side, stripe)?;
            context.select_plane(plane);
            self.forget_unreplayed(task, context).await;
        }
        self.set_sums_behind(false);
        Ok(())
    }
}
