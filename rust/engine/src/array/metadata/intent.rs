// SPDX-License-Identifier: GPL-2.0
//! Lets a write begin: through the journal, or past it once its region's intent bit is durable.
//! Owns the order in which those bits are set and cleared on the members.

use super::writer::MetadataWriter;
use super::Metadata;
use crate::array::state::intent::Period;
use crate::array::state::members::Members;
use crate::array::{Outcome, COMMITTER};
use crate::host::{Host, IoFailed};
use crate::sync::Task;

/// How a write may go ahead.
#[derive(Clone, Copy)]
pub enum WriteMode {
    Journaled,
    /// Counted in this period until [`Metadata::end_unjournaled`].
    Unjournaled(Period),
}

impl<H: Host> Metadata<H> {
    /// Waits until the roster is committed and, for an overwrite at this member page, until that
    /// is safe from a crash.
    pub async fn begin_write(
        &self,
        task: Task<'_, H>,
        overwrites: Option<u64>,
    ) -> Outcome<WriteMode> {
        self.schedule_checkpoint();
        if self.cached.is_journaling() {
            return Ok(WriteMode::Journaled);
        }
        let region = overwrites.map(|member_page| self.frame.region(member_page));
        loop {
            match self.members.until(task.id, |members| self.try_begin_write(members, region)).await
            {
                Some(outcome) => return outcome,
                None => self.activate(),
            }
        }
    }

    /// `None` to wait, and `Some(None)` if the array must first be activated.
    fn try_begin_write(
        &self,
        members: &mut Members,
        region: Option<usize>,
    ) -> Option<Option<Outcome<WriteMode>>> {
        if members.access().failed {
            return Some(Some(Err(IoFailed)));
        }
        if !members.roster().dirty {
            return Some(None);
        }
        members.is_committed().then_some(())?;
        let Some(region) = region.filter(|_| members.roster().unlogged) else {
            return Some(Some(Ok(WriteMode::Journaled)));
        };
        let period = members.intent().begin_write(region);
        if period.is_none() {
            self.host.wake(COMMITTER);
        }
        Some(Some(Ok(WriteMode::Unjournaled(period?))))
    }

    pub fn end_unjournaled(&self, period: Period) {
        let is_awaited = self.members.with(|members| {
            members.intent().end_write(period);
            members.intent().is_quiet() && !members.is_committed()
        });
        if is_awaited {
            self.members.update(&self.host, |_| ());
        }
    }

    /// Puts the wanted bits on the members.
    pub(super) async fn save_intent(
        &self,
        task: Task<'_, H>,
        writer: &mut MetadataWriter,
    ) -> Outcome {
        self.members.with(|members| members.intent().take_wanted(writer.scratch()));
        self.maps.intent.add_all(writer.scratch());
        self.save_map(task, writer, &self.maps.intent).await;
        // An eviction while saving holds writes back until it is committed, so this is safe.
        self.members.update(&self.host, |members| members.intent().set_durable(writer.scratch()));
        self.commit(task, writer).await
    }

    /// Ends the period, and clears the bits of regions that it left alone. Tells if any remain.
    pub(super) async fn sweep_intent(&self, task: Task<'_, H>, everything: bool) -> Outcome<bool> {
        if self.maps.intent.is_empty() {
            return Ok(false);
        }
        let mut writer = self.lock_writer(task).await;
        let (resync, has_late_writes) = self
            .members
            .with(|members| (members.roster().resync, members.intent().has_late_writes()));
        if resync || has_late_writes {
            return Ok(!resync);
        }
        self.flush_members(task, &mut writer).await?;
        self.members.with(|members| members.intent().end_period(everything, writer.scratch()));
        self.maps.intent.keep_only(writer.scratch());
        self.save_map(task, &mut writer, &self.maps.intent).await;
        self.commit(task, &mut writer).await?;
        Ok(!self.maps.intent.is_empty())
    }
}
