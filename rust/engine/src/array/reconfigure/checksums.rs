// SPDX-License-Identifier: GPL-2.0
//! Owns the order in which checksums are turned on and off, and in which their table moves when the
//! members or the slots change.
//!
//! The table moves a chunk at a time, behind a fence, into room that no chunk needs any more. The
//! commit that counts a chunk as moved saves it first.

use super::Reconfigure;
use crate::array::request::admission::Fence;
use crate::array::request::ControlGuard;
use crate::array::Outcome;
use crate::error::Result;
use crate::format::{check_size, Checksums, SeatState, Shape, SumTable};
use crate::host::{DiskId, Host, PAGE_BYTES};
use crate::ids::DiskSet;
use crate::layout::Layouts;
use crate::sync::Task;
use crate::{ensure, error};
use core::ops::Range;

/// The most chunks with no sums that one step passes.
const BLANK_CHUNKS: u32 = 256;
/// How long a command moves the table before it leaves the rest to the job.
const COMMAND_MS: u64 = 20_000;

fn tolerance(layouts: &Layouts) -> usize {
    layouts.iter().map(|layout| layout.code.tolerance()).max().unwrap_or(0)
}

impl<H: Host> Reconfigure<H> {
    pub async fn turn_checksums_on(&self, task: Task<'_, H>) -> Result<()> {
        let control = self.lock_control(task).await;
        if self.has_sums() {
            return Ok(());
        }
        self.check_idle()?;
        let is_whole = self.members.with(|members| members.is_whole());
        ensure!(is_whole, Busy, "the array is degraded", "replace its missing members first");
        let table = self.first_table()?;
        self.provide_for_sums(task).await?;
        self.switch_sums(task, &control, Some(Checksums::new(table, true))).await?;
        self.notice(format_args!("checksums are on; a scrub adds them"));
        Ok(())
    }

    #[inline(never)]
    fn first_table(&self) -> Result<SumTable> {
        self.shape().check_room_for_shadow()?;
        let layouts = &self.view().layouts;
        let room = self.room_for_sums(layouts, DiskSet::EMPTY);
        let table =
            SumTable::new(self.host.random(), room.start, layouts.roles(), tolerance(layouts));
        let bytes =
            (room.start + table.reserved_pages() + self.frame.overhead_pages()) * PAGE_BYTES as u64;
        ensure!(
            table.reserved_pages() <= room.end.saturating_sub(room.start),
            Invalid,
            "no room for checksums",
            "each member needs {bytes} bytes; enlarge the smaller ones, or replace them with larger disks"
        );
        Ok(table)
    }

    pub async fn turn_checksums_off(&self, task: Task<'_, H>) -> Result<()> {
        let control = self.lock_control(task).await;
        let Some(checksums) = self.checksums() else { return Ok(()) };
        self.switch_sums(task, &control, None).await?;
        if checksums.is_covered && self.access().unverified_roles.is_empty() {
            let tally = self.progress.tally();
            self.change(|members| members.cancel_scrub(tally));
        }
        self.notice(format_args!("checksums are off"));
        Ok(())
    }

    async fn switch_sums(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        checksums: Option<Checksums>,
    ) -> Outcome {
        self.fence(task, control, Fence::All).await;
        // The journal's records are checked in one way with sums, and in another without.
        let recorded = match apart!(self.checkpoint(task)) {
            Ok(()) => self.record_sums(task, checksums).await,
            failed => failed,
        };
        self.lift_fence(control);
        recorded
    }

    /// All requests must be fenced out.
    async fn record_sums(&self, task: Task<'_, H>, checksums: Option<Checksums>) -> Outcome {
        self.change(|members| members.set_checksums(checksums));
        let committed = self.wait_committed(task).await;
        self.follow_checksums(task).await;
        committed
    }

    /// The member pages between the slots of `layouts` and the back area of the smallest member.
    fn room_for_sums(&self, layouts: &Layouts, added: DiskSet) -> Range<u64> {
        let disks = self.members.with(|members| members.disks_where(SeatState::is_written)) | added;
        let pages = disks.iter().map(|disk| self.disk_pages(disk)).min().unwrap_or(0);
        layouts.current.end_member_page()..pages.saturating_sub(self.frame.overhead_pages())
    }

    /// The table for `roles` under `layouts`.
    #[inline(never)]
    fn next_table(
        &self,
        table: &SumTable,
        layouts: &Layouts,
        roles: u64,
        added: DiskSet,
    ) -> Result<SumTable> {
        let (room, random) = (self.room_for_sums(layouts, added), self.host.random());
        table.successor(random, &room, roles, tolerance(layouts)).ok_or_else(|| {
            error!(
                Invalid,
                "no room to move the checksums", "use larger members, or turn checksums off"
            )
        })
    }

    /// Refuses a device that cannot be a member, as one that has no room for the checksums.
    #[inline(never)]
    pub(super) fn check_fits(&self, disk: DiskId) -> Result<()> {
        let (shape, info) = (self.shape(), self.host.disk(disk));
        check_size(&info, self.members.with(|members| members.roster().member_pages(&shape)))?;
        shape.check_fits(&info)
    }

    /// The pages after `slots_end` that the table would need if the slots ended there.
    pub(super) fn pages_for_sums(&self, slots_end: u64) -> u64 {
        self.checksums().map_or(0, |sums| {
            let (table, copies) = (sums.table, usize::from(sums.table.copies));
            table.changed(slots_end, table.roles, copies - 1).reserved_pages()
        })
    }

    /// About how many pages the sums add to the reads and to the writes of a migration to `roles`.
    pub(super) fn cost_of_sums(&self, roles: u64) -> (u64, u64) {
        let Some(table) = self.checksums().map(|sums| sums.table) else { return (0, 0) };
        let current = &self.view().current;
        let pages = current.written.count() * u64::from(current.layout.strip_pages());
        let leaves = |roles: u64| SumTable::leaves_for(pages, roles);
        let (all, copies) = (table.roles | roles, u64::from(table.copies));
        let (mut read, mut written) = (leaves(all), copies * leaves(roles));
        for (_, to) in
            [(table.roles, all), (all, roles)].into_iter().filter(|(from, to)| from != to)
        {
            let commits = (2 + pages.div_ceil(table.chunk_span())) * u64::from(all.count_ones());
            (read, written) = (read + 2 * commits, written + copies * leaves(to) + 6 * commits);
        }
        (read, written)
    }

    /// Makes sure that the table can follow a change to `layouts`, and moves it from under new slots.
    pub(super) async fn make_way_for(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        layouts: &Layouts,
        added: DiskSet,
    ) -> Result<()> {
        let Some(checksums) = self.checksums() else { return Ok(()) };
        let table = checksums.table;
        Shape { layouts: layouts.clone(), ..self.shape() }.check_room_for_shadow()?;
        self.next_table(&table, layouts, layouts.roles(), added)?;
        if checksums.suits(layouts.current.end_member_page()) {
            return Ok(());
        }
        let next = self.next_table(&table, layouts, table.roles, added)?;
        self.begin_move(task, control, checksums, next).await?;
        let deadline_ms = self.host.now_ms() + COMMAND_MS;
        while self.checksums().is_some_and(|sums| sums.moving.is_some()) {
            ensure!(
                self.host.now_ms() < deadline_ms,
                Busy,
                "the checksums are moving out of the way",
                "repeat the command when that job has ended"
            );
            self.move_chunks(task, control).await?;
        }
        Ok(())
    }

    /// Does a step of bringing the table to `roles`, and gives its traffic. `None` once it is there.
    pub async fn move_sums(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        roles: u64,
    ) -> Result<Option<u64>> {
        let Some(checksums) = self.checksums() else { return Ok(None) };
        if checksums.moving.is_none() {
            if checksums.table.serves(roles, tolerance(&self.view().layouts)) {
                return Ok(None);
            }
            let next =
                self.next_table(&checksums.table, &self.view().layouts, roles, DiskSet::EMPTY)?;
            self.begin_move(task, control, checksums, next).await?;
        }
        Ok(Some(self.move_chunks(task, control).await?))
    }

    async fn begin_move(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        checksums: Checksums,
        next: SumTable,
    ) -> Outcome {
        // Its checkpoint takes the back areas of members that have grown to their new ends.
        self.switch_sums(task, control, Some(Checksums { moving: Some((next, 0)), ..checksums }))
            .await
    }

    async fn move_chunks(&self, task: Task<'_, H>, control: &ControlGuard<'_, H>) -> Outcome<u64> {
        self.fence(task, control, Fence::All).await;
        let moved = self.move_fenced(task).await;
        self.lift_fence(control);
        moved
    }

    async fn move_fenced(&self, task: Task<'_, H>) -> Outcome<u64> {
        apart!(self.lock_and_flush(task))?;
        let Some(mut sums) = self.checksums() else { return Ok(0) };
        let (table, mut traffic_pages) = (sums.table, 0);
        for _ in 0..BLANK_CHUNKS {
            let Some((next, moved)) = sums.moving.filter(|&(_, moved)| moved < table.chunks) else {
                break;
            };
            let is_backward = next.first_page > table.first_page;
            let chunk = if is_backward { table.chunks - 1 - moved } else { moved };
            sums.moving = Some((next, moved + 1));
            if self.copy_chunk(task, &table, &next, chunk).await {
                traffic_pages = next.leaves(0).end * (1 + u64::from(next.copies));
                break;
            }
        }
        if let Some((table, _)) = sums.moving.filter(|&(_, moved)| moved == table.chunks) {
            (sums.table, sums.moving) = (table, None);
        }
        self.record_sums(task, Some(sums)).await.map(|()| traffic_pages)
    }
}
