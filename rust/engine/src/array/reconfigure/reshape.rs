// SPDX-License-Identifier: GPL-2.0
//! Owns the switch of layouts that begins and that ends a reshape. Between the two, a job moves
//! the data.

use super::join::Newcomer;
use super::Reconfigure;
use crate::array::cache::Hold;
use crate::array::metadata::writer::{Body, MetadataWriter};
use crate::array::request::admission::Fence;
use crate::array::request::ControlGuard;
use crate::array::state::view::LayoutView;
use crate::array::stripe::lock::{lane_contexts, LaneContexts};
use crate::control::{Reshape, Strategy};
use crate::ensure;
use crate::error::Result;
use crate::format::{Mark, Seat, SeatState, Shape};
use crate::host::{Host, PAGE_BYTES, PAGE_SECTORS};
use crate::ids::{DiskSet, SeatId, Set};
use crate::layout::{Layouts, Method};
use crate::list::{self, List};
use crate::reshape::Proposal;
use crate::sync::Task;
use ecraid_base::Shared;

impl<H: Host> Reconfigure<H> {
    pub async fn start_reshape(&self, task: Task<'_, H>, request: &Reshape) -> Result<()> {
        let mut control = self.lock_control(task).await;
        let draft = self.draft(request)?;
        let layouts = match self.propose(&draft, request.strategy.unwrap_or(Strategy::Minimal))? {
            Proposal::Now(layout) => Layouts { current: layout, next: None },
            Proposal::Migrate(next) => Layouts { current: draft.old.clone(), next: Some(next) },
        };
        self.check_undamaged(&layouts)?;
        let sectors = layouts.capacity_pages() * PAGE_SECTORS;
        let shorter = self.table_sectors <= sectors;
        ensure!(
            shorter,
            Busy,
            "the table is longer than the new size",
            "reload it with at most {sectors} sectors first"
        );
        let (mut newcomers, mut taken) = (List::new(), Set::EMPTY);
        for (disk, role) in DiskSet::from_bits(request.add).iter().zip(draft.added_roles.iter()) {
            let newcomer = Newcomer {
                returning: None,
                ..self.validate_device(task, &control, disk, request.force).await?
            };
            let id = self.free_seat(disk, taken)?;
            taken |= Set::of(id);
            newcomers.push((
                newcomer,
                id,
                Seat::new(newcomer.member, Some(role.stored()), SeatState::Active),
            ))?;
        }
        for (newcomer, ..) in newcomers.iter().filter(|(newcomer, ..)| !newcomer.is_fresh) {
            self.prepare_journal(task, newcomer.device.disk).await?;
        }
        let added = DiskSet::from_bits(request.add);
        apart!(self.make_way_for(task, &control, &layouts, added))?;
        let migrates = layouts.next.is_some();
        self.progress.set_reshape(0);
        self.adopt(task, &mut control, layouts, &newcomers).await?;
        self.notice(format_args!(
            "reshape {}",
            if migrates { "started" } else { "done: no data had to move" }
        ));
        Ok(())
    }

    /// Refuses to move data over damage that is known, and that the move would make permanent.
    fn check_undamaged(&self, layouts: &Layouts) -> Result<()> {
        let Some(migration) = &layouts.next else { return Ok(()) };
        let may_return = self.members.with(|members| {
            members.damage().count(Mark::Unreadable) + members.damage().count(Mark::Excluded)
        });
        ensure!(
            may_return == 0,
            Busy,
            "some data cannot be read",
            "scrub the array to see whether it is back, or overwrite the lost ranges"
        );
        // A restripe checks all that it moves.
        let mismatches = self.outstanding_mismatches();
        ensure!(
            mismatches == 0 || migration.method != Method::InPlace,
            Busy,
            "the last scrub left mismatches",
            "{mismatches} stripes are wrong, and moving them would hide that; repair them first"
        );
        Ok(())
    }

    /// Makes the layout that holds all data the only one, and lets go of the members that it does
    /// not use.
    pub async fn finish_reshape(
        &self,
        task: Task<'_, H>,
        control: &mut ControlGuard<'_, H>,
    ) -> Result<()> {
        let Layouts { current: old, next: Some(next) } = self.view().layouts.clone() else {
            return Ok(());
        };
        let (current, end) = match self.members.with(|members| members.roster().reshape_cancelled) {
            true => (old, "cancelled"),
            false => (next.layout, "done"),
        };
        let bytes = current.runs.pages() * PAGE_BYTES as u64;
        self.adopt(task, control, Layouts { current, next: None }, &[]).await?;
        self.notice(format_args!("reshape {end}: the array holds {bytes} bytes"));
        Ok(self.release_leavers(task, control, DiskSet::ALL).await?)
    }

    /// Replaces the layouts and seats `newcomers`, in one commit. All memory is allocated first.
    async fn adopt(
        &self,
        task: Task<'_, H>,
        control: &mut ControlGuard<'_, H>,
        layouts: Layouts,
        newcomers: &[(Newcomer, SeatId, Seat)],
    ) -> Result<()> {
        let shape = Shape { layouts, ..self.shape() };
        shape.check()?;
        let view = LayoutView::new(self.id, &self.frame, &shape.layouts)?;
        let mut all_contexts =
            list::try_collect(self.lanes().iter().map(|_| lane_contexts(&view)))?;
        let body = Body::new(&shape)?;
        self.provide_for(&view, control)?;
        drop(shape);
        // The array may shrink, and its written map may grow over the flush log.
        self.empty_cache(task, Hold::Change).await;
        self.fence(task, control, Fence::All).await;
        let adopted = self.switch(task, control, &view, &mut all_contexts, body, newcomers).await;
        self.is_finishing.set(0);
        self.resume_cache(control);
        self.lift_fence(control);
        adopted
    }

    async fn switch(
        &self,
        task: Task<'_, H>,
        control: &ControlGuard<'_, H>,
        view: &Shared<LayoutView>,
        all_contexts: &mut [LaneContexts],
        body: Body,
        newcomers: &[(Newcomer, SeatId, Seat)],
    ) -> Result<()> {
        self.checkpoint(task).await?;
        let mut writer = self.lock_writer(task).await;
        let old = self.view();
        for side in view.sides() {
            let same = old.sides().find(|old| old.layout.map_key == side.layout.map_key);
            same.into_iter().for_each(|old| side.written.inherit(&old.written));
        }
        for (newcomer, ..) in newcomers {
            self.init_metadata(task, &mut writer, view, *newcomer).await?;
        }
        if view.layouts.current.end_member_page() > old.layouts.current.end_member_page() {
            self.move_back_areas(task, &mut writer, view).await;
        }
        // Against the order of locks, which is safe behind the fence: with no request in flight and no
        // job running, nobody holds a stripe lock or waits for one.
        for (stripe, contexts) in (0..).zip(all_contexts) {
            self.lock_stripe(task, stripe).await?.swap(contexts);
        }
        self.is_finishing.set(old.next.is_some().into());
        self.set_view(control, view);
        writer.set_body(body);
        self.change(|members| {
            newcomers
                .iter()
                .for_each(|&(newcomer, id, seat)| members.take_seat(id, seat, newcomer.device));
            members.follow(&view.layouts);
        });
        self.publish_roles(control);
        Ok(self.commit(task, &mut writer).await?)
    }

    /// Members may have grown since they were opened, and their back areas lie in the new bands.
    async fn move_back_areas(
        &self,
        task: Task<'_, H>,
        writer: &mut MetadataWriter,
        view: &LayoutView,
    ) {
        for disk in self.writable_disks().iter() {
            let pages = self.disk_pages(disk);
            let moved = self.members.with(|members| members.follow_growth(disk, pages));
            if let Some(device) = moved {
                self.evict(self.copy_maps(task, writer, view, &device).await, "failed a write");
            }
        }
    }
}
