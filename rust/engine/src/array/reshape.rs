//! Begins and ends a reshape. Between the two, a job migrates the data.

use super::bench::Kit;
use super::commit::Body;
use super::gate::Fence;
use super::join::Newcomer;
use super::members::{self, Members};
use super::view::{Reserve, View};
use super::Array;
use crate::bits::{bit, ones};
use crate::code::Code;
use crate::control::{CodeChoice, Keyword, Reshape, Size, Strategy};
use crate::error::Result;
use crate::format::{role_pages, JobEnd, JobKind, Mark, Role, Seat, SeatState, Shape};
use crate::host::{DiskId, DiskMask, Host, Level, PAGE_BYTES, PAGE_SECTORS};
use crate::layout::{Layout, Layouts, Method};
use crate::list::{self, List};
use crate::pages::ZEROES;
use crate::reshape::{self, Cost, Goal, Proposal};
use crate::sync::Task;
use crate::text::{shown, Json, JsonList};
use crate::{ensure, error};
use core::fmt::Write;
use ecraid_base::Shared;

/// What a request comes to, before a strategy is chosen.
struct Draft {
    /// The present layout, over all the space that the members have now.
    old: Shared<Layout>,
    code: Code,
    roles: List<Role>,
    /// The role of each added disk, in their order.
    added_roles: u64,
    size_pages: Option<u64>,
    map_key: u64,
}

/// One strategy's result.
struct Estimate {
    strategy: Strategy,
    method: Option<Method>,
    size_pages: u64,
    cost: Cost,
}

impl<H: Host> Array<H> {
    fn draft(&self, request: &Reshape) -> Result<Draft> {
        self.check_idle()?;
        let whole = self.members.with(|members| members.is_whole());
        ensure!(
            whole,
            Busy,
            "the array is degraded",
            "replace its missing members before a reshape"
        );
        let mut old = self.view().layouts.current.clone();
        let mut kept = old.placement.role_mask();
        for disk in ones(request.remove).map(|disk| disk as DiskId) {
            let role = self.member(disk)?.1.role.filter(|_| self.is_in_use(disk));
            let name = self.host.disk(disk).name;
            kept &= !bit(role.ok_or_else(|| {
                error!(Invalid, "it holds no data", "remove {name} without a reshape")
            })?);
        }
        for disk in ones(request.add).map(|disk| disk as DiskId) {
            ensure!(
                !self.is_in_use(disk),
                Invalid,
                "already a member",
                "{} is in use in this array",
                self.host.disk(disk).name
            );
            self.shape().check_fits(&self.host.disk(disk))?;
        }
        let added = request.add.count_ones() as usize;
        let added_roles =
            ones(!old.placement.role_mask()).take(added).fold(0, |roles, role| roles | bit(role));
        let roles = list::collect(ones(kept | added_roles).map(|role| role as Role))?;
        let code = next_code(
            &old.code,
            &request.code,
            kept.count_ones() as usize + added,
            self.host.random(),
        )?;
        let bands = self.bands_on(
            self.members.with(|members| members.access.written_disks) | request.add,
            &old,
        );
        if bands > old.slots.bands() {
            old = reshape::enlarge(&old, bands)?;
        }
        let size_pages = match request.size {
            Size::Max => None,
            Size::Bytes(bytes) => Some(bytes / PAGE_BYTES as u64),
        };
        ensure!(
            size_pages != Some(0),
            Invalid,
            "size too small",
            "the least is {PAGE_BYTES} bytes"
        );
        let map_key = self.host.random() << 1 | u64::from(1 - old.side());
        Ok(Draft { old, code, roles, added_roles, size_pages, map_key })
    }

    fn is_in_use(&self, disk: DiskId) -> bool {
        self.members.with(|members| members.access.written_disks) & bit(disk) != 0
    }

    /// The bands of `layout` that the smallest of `disks` and the written map have room for.
    fn bands_on(&self, disks: DiskMask, layout: &Layout) -> u32 {
        let pages =
            ones(disks).map(|disk| self.host.disk(disk as DiskId).sectors / PAGE_SECTORS).min();
        let slots = self.frame.usable_rows(pages.unwrap_or(0)) / u64::from(layout.slot_pages);
        slots.saturating_sub(1).min(self.frame.max_stripes() / u64::from(layout.band_stripes()))
            as u32
    }

    fn propose(&self, draft: &Draft, strategy: Strategy) -> Result<Proposal> {
        let goal = Goal {
            code: &draft.code,
            roles: &draft.roles,
            size_pages: draft.size_pages,
            map_key: draft.map_key,
        };
        reshape::propose(&draft.old, &self.frame, &goal, strategy)
    }

    fn estimate(&self, draft: &Draft, strategy: Strategy) -> Result<Estimate> {
        let proposal = self.propose(draft, strategy)?;
        let view = self.view();
        let written = |stripe| view.current.is_written(stripe);
        let mut cost =
            reshape::cost_where(&draft.old, &proposal, view.current.written.count(), &written)?;
        // Both ends of each added disk are wiped.
        cost.written_pages += u64::from(draft.added_roles.count_ones()) * 2 * ZEROES.len() as u64;
        Ok(match proposal {
            Proposal::Now(layout) => {
                Estimate { strategy, method: None, size_pages: layout.runs.pages(), cost }
            }
            Proposal::Migrate(next) => Estimate {
                strategy,
                method: Some(next.method),
                size_pages: next.layout.runs.pages(),
                cost,
            },
        })
    }

    pub(super) fn dry_run(&self, request: &Reshape, out: &mut dyn Write) -> Result<()> {
        let draft = self.draft(request)?;
        let chosen = self.estimate(&draft, request.strategy.unwrap_or(Strategy::Minimal))?;
        let other = Strategy::ALL.iter().find(|(strategy, _)| *strategy != chosen.strategy);
        let other = other.and_then(|&(strategy, _)| self.estimate(&draft, strategy).ok());
        let draft = &draft;
        let all = core::iter::once(&chosen)
            .chain(&other)
            .map(|estimate| shown(move |out| estimate.fields(draft, &mut Json::new(out)).end()));
        let _ = chosen.fields(draft, &mut Json::new(out)).raw("strategies", JsonList(all)).end();
        Ok(())
    }

    pub(super) async fn start_reshape(&self, task: Task<'_, H>, request: &Reshape) -> Result<()> {
        let mut reserve = self.control.take(task).await;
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
        let (mut newcomers, mut taken) = (List::new(), 0);
        for (disk, role) in ones(request.add).zip(ones(draft.added_roles)) {
            let newcomer = Newcomer {
                returning: None,
                ..self.vet(task, disk as DiskId, request.force).await?
            };
            let number = self.free_seat(disk as DiskId, taken)?;
            taken |= bit(number);
            newcomers.push((
                newcomer,
                number,
                Seat::new(newcomer.member, Some(role as Role), SeatState::Active),
            ))?;
        }
        let migrates = layouts.next.is_some();
        self.progress.with(|progress| progress.reshape = 0);
        self.adopt(task, &mut reserve, layouts, &newcomers).await?;
        self.host.log(
            Level::Notice,
            format_args!(
                "reshape {}",
                if migrates { "started" } else { "done: no data had to move" }
            ),
        );
        Ok(())
    }

    /// Refuses to move data over damage that is known, and that the move would make permanent.
    fn check_undamaged(&self, layouts: &Layouts) -> Result<()> {
        let Some(migration) = &layouts.next else { return Ok(()) };
        let may_return = self.members.with(|members| {
            members.roster.lost.count(Mark::Unreadable) + members.roster.lost.count(Mark::Excluded)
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

    /// Makes the migration's layout the only one, and lets go of the members that it does not use.
    pub(super) async fn finish_reshape(
        &self,
        task: Task<'_, H>,
        reserve: &mut Reserve,
    ) -> Result<()> {
        let Some(next) = self.view().layouts.next.clone() else { return Ok(()) };
        let bytes = next.layout.runs.pages() * PAGE_BYTES as u64;
        self.adopt(task, reserve, Layouts { current: next.layout, next: None }, &[]).await?;
        self.host.log(Level::Notice, format_args!("reshape done: the array holds {bytes} bytes"));
        Ok(self.release_leavers(task, DiskMask::MAX).await?)
    }

    /// Replaces the layouts and seats `newcomers`, in one commit. All memory is allocated first.
    async fn adopt(
        &self,
        task: Task<'_, H>,
        reserve: &mut Reserve,
        layouts: Layouts,
        newcomers: &[(Newcomer, usize, Seat)],
    ) -> Result<()> {
        let shape = Shape { layouts, ..self.shape() };
        shape.check()?;
        let view = View::new(self.id, &self.frame, &shape.layouts)?;
        let mut kits = list::try_collect(self.lanes.iter().map(|_| view.kit()))?;
        let body = Body::new(&shape)?;
        self.provide_for(&view, reserve)?;
        drop(shape);
        self.fence(task, Fence::All).await;
        let adopted = self.switch(task, &view, &mut kits, body, newcomers).await;
        self.lift_fence();
        adopted
    }

    async fn switch(
        &self,
        task: Task<'_, H>,
        view: &Shared<View>,
        kits: &mut [Kit],
        body: Body,
        newcomers: &[(Newcomer, usize, Seat)],
    ) -> Result<()> {
        self.checkpoint(task).await?;
        let mut desk = self.desk.take(task).await;
        let old = self.view();
        for side in view.sides() {
            let same = old.sides().find(|old| old.layout.map_key == side.layout.map_key);
            same.into_iter().for_each(|old| side.written.inherit(&old.written));
        }
        for (newcomer, ..) in newcomers {
            self.equip(task, &mut desk, view, *newcomer).await?;
        }
        if view.layouts.current.rows() > old.layouts.current.rows() {
            self.move_back_areas(task, &mut desk, view).await;
        }
        for (stripe, kit) in (0..).zip(kits) {
            self.borrow(task, stripe).await?.swap(kit);
        }
        self.set_view(view);
        desk.body = body;
        self.change(|members| {
            newcomers.iter().for_each(|&(newcomer, number, seat)| {
                members.take_seat(number, seat, newcomer.device)
            });
            members.follow(&view.layouts);
        });
        self.publish_roles();
        Ok(self.record(task, &mut desk).await?)
    }

    /// Members may have grown since they were opened, and their back areas lie in the new bands.
    async fn move_back_areas(
        &self,
        task: Task<'_, H>,
        desk: &mut super::commit::Desk,
        view: &View,
    ) {
        for disk in ones(self.members.with(|members| members.access.written_disks))
            .map(|disk| disk as DiskId)
        {
            let pages = self.host.disk(disk).sectors / PAGE_SECTORS;
            let moved = self.members.with(|members| {
                let (number, seat, mut device) = members.find(disk)?;
                if device.pages != pages {
                    (device.pages, device.older_end) = (pages, crate::format::End::Back);
                }
                members.put(number, Some(seat), Some(device));
                Some(device)
            });
            if let Some(device) = moved {
                self.evict(self.copy_maps(task, desk, view, &device).await, "failed a write");
            }
        }
    }
}

impl Members {
    /// Brings the roster in line with new layouts.
    fn follow(&mut self, layouts: &Layouts) {
        self.needs = members::needs(layouts);
        let roles = layouts.roles();
        self.dismiss(|seat| seat.role.is_some_and(|role| roles & bit(role) == 0));
        for mark in [Mark::Lost, Mark::Unreadable, Mark::Doubtful] {
            self.roster.lost.unmark_all(mark, &(layouts.capacity_pages() * PAGE_SECTORS..u64::MAX));
        }
        for role in ones(!roles) {
            self.roster.lost.unmark_all(Mark::Hole, &role_pages(role as Role, 0..u64::MAX));
        }
        self.roster.job_lost_data = false;
        if layouts.next.is_none() {
            self.roster.last_job = Some((JobKind::Reshape, JobEnd::Done));
        }
    }
}

/// The code for `disks` disks: the old one resized, unless another is asked for.
fn next_code(old: &Code, choice: &CodeChoice, disks: usize, seed: u64) -> Result<Code> {
    let same_family = choice.family.is_none_or(|family| family == old.family());
    if same_family
        && choice.equations.is_empty()
        && choice.prime.is_none()
        && choice.max_disks.is_none()
    {
        let unchanged = disks == old.columns() && choice.parity.is_none();
        return if unchanged { old.try_clone() } else { old.resized(disks, choice.parity, seed) };
    }
    let family = choice.family.or(Some(old.family()));
    CodeChoice { family, equations: list::copied(&choice.equations)?, ..*choice }.build(disks, seed)
}

impl Estimate {
    fn fields<'j, 'o>(&self, draft: &Draft, json: &'j mut Json<'o>) -> &'j mut Json<'o> {
        let (old, new) = (&draft.old.code, &draft.code);
        let how = match self.method {
            None => "nothing moves",
            Some(Method::InPlace) => "in place",
            Some(Method::Forward | Method::Backward) => "by restriping",
        };
        let route = shown(|out| {
            write!(
                out,
                "{} on {} disks to {} on {}, {how}",
                old.name(),
                old.columns(),
                new.name(),
                new.columns()
            )
        });
        json.text("strategy", self.strategy.word())
            .text("route", route)
            .raw("read_bytes", self.cost.read_pages * PAGE_BYTES as u64)
            .raw("written_bytes", self.cost.written_pages * PAGE_BYTES as u64)
            .raw("new_size_bytes", self.size_pages * PAGE_BYTES as u64)
            .raw("sequential_write_percent", self.cost.sequential_write_percent)
            .raw("fresh_sequential_write_percent", self.cost.fresh_sequential_write_percent)
    }
}
