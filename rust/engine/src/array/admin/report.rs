// SPDX-License-Identifier: GPL-2.0
//! Owns the answers that change nothing: status, and where a byte lies.

use crate::array::state::members::{Member, Members};
use crate::array::Admin;
use crate::code::Cell;
use crate::control::{Conduct, Health, MemberState, MemberStatus, Reshape, Status};
use crate::error;
use crate::error::Result;
use crate::format::{Home, Mark, Notes, SeatState};
use crate::host::{Host, MAX_DISKS, PAGE_BYTES};
use crate::ids::{Role, Set};
use crate::list::{self, List};
use crate::text::{shown, Json, JsonList, Text};
use core::fmt::Write;
use core::ops::Range;

impl<H: Host> Admin<H> {
    #[inline(never)]
    pub fn status(&self) -> Result<Status> {
        let shape = self.shape();
        let (layouts, layout) = (&shape.layouts, &shape.layouts.current);
        // With room for those that are added meanwhile.
        let ranges = self.members.with(|members| members.damage().len()) + 64;
        let mut status = Status {
            id: self.id,
            name: self.name,
            home: Home::default(),
            labels: List::with_capacity(MAX_DISKS)?,
            health: Health::Failed,
            family: layout.code.family(),
            code: Text::of(layout.code.name()),
            prime: layout.code.prime(),
            disks: layout.code.columns(),
            max_disks: layout.code.max_disks(),
            order: layout.order,
            element_bytes: u64::from(layout.element_pages) * PAGE_BYTES as u64,
            block_bytes: self.frame.block_bytes,
            size_bytes: layouts.capacity_pages() * PAGE_BYTES as u64,
            member_bytes: self.members.with(|members| members.roster().member_pages(&shape))
                * PAGE_BYTES as u64,
            tolerance: layouts.iter().map(|layout| layout.code.tolerance()).min().unwrap_or(0),
            failures_left: 0,
            xor_engine: self.host.xor_engine(),
            settings: self.members.with(|members| members.roster().settings),
            deadline_seconds: None,
            dismissed: List::with_capacity(MAX_DISKS)?,
            journalling: true,
            checksums: self.has_sums(),
            adding_checksums: self.cached.is_adding_sums(),
            read_only: self.read_only,
            shared_stripes: layout.shares_stripes(),
            memory_bytes: self.memory_bytes,
            members: List::with_capacity(2 * MAX_DISKS)?,
            job: self.job_status(),
            outlook: None,
            scrub_finished: None,
            last_job: None,
            last_scrub: None,
            lost_sectors: List::with_capacity(ranges)?,
            doubtful_sectors: List::with_capacity(ranges)?,
            mismatches: self.outstanding_mismatches(),
            job_lost_data: false,
        };
        self.members.with(|members| {
            describe(members, &mut status);
            copy_notes(&members.roster().notes, &mut status);
        });
        merge(&mut status.lost_sectors);
        for MemberStatus { device, conduct, .. } in status.members.iter_mut() {
            let Some((disk, name)) = device else { continue };
            *name = self.host.disk(*disk).name;
            *conduct = self.watch.with(|watch| watch.conduct(*disk));
        }
        let rank = |member: &MemberStatus| {
            (
                member.role.unwrap_or(u8::MAX),
                member.state as u8,
                member.device.map(|(disk, _)| disk),
            )
        };
        list::sort_by_key(&mut status.members, rank);
        Ok(status)
    }

    #[inline(never)]
    pub fn report(&self, out: &mut dyn Write) -> Result<()> {
        let mut status = self.status()?;
        status.outlook = self.outlook();
        let _ = write!(out, "{}", status.json());
        Ok(())
    }

    #[inline(never)]
    pub fn room(&self, out: &mut dyn Write) -> Result<()> {
        self.dry_run(&Reshape { dry_run: true, ..Reshape::default() }, out)
    }

    #[inline(never)]
    pub fn locate(&self, offset: u64, out: &mut dyn Write) -> Result<()> {
        let (view, within) = (self.view(), offset % PAGE_BYTES as u64);
        let cursor = self.progress.reshape();
        let found = view.layouts.locate(offset / PAGE_BYTES as u64, cursor);
        let found =
            found.and_then(|(layout, place)| Some((layout, place, layout.cell(place.position)?)));
        let (layout, place, (cell, plane)) = found.ok_or_else(|| {
            error!(
                Invalid,
                "offset past the end",
                "the array has {} bytes",
                view.layouts.capacity_pages() * PAGE_BYTES as u64
            )
        })?;
        let access = self.access();
        let fields = |json: &mut Json<'_>, cell: Cell| {
            let spot = layout.spot(place.stripe, cell, plane);
            let disk = spot.and_then(|(role, _)| access.reader(Role::from_stored(role)));
            json.maybe("device", disk.map(|disk| Json::quoted(self.disk_name(disk)))).maybe(
                "offset",
                spot.map(|(_, member_page)| {
                    (self.frame.data_page() + member_page) * PAGE_BYTES as u64 + within
                }),
            );
        };
        let parity = layout.code.parities_of(cell).iter().map(|&parity| {
            shown(move |out| {
                let mut json = Json::new(out);
                fields(&mut json, parity);
                json.end()
            })
        });
        let mut json = Json::new(out);
        fields(&mut json, cell);
        let _ = json
            .raw("parity", JsonList(parity))
            .raw("written", view.side(layout.side()).is_written_at(place))
            .end();
        Ok(())
    }
}

/// Fills in what the roster says, within the lists' room.
fn describe(members: &Members, status: &mut Status) {
    let (roster, margin) = (members.roster(), members.margin());
    status.health = match (members.access().failed, members.is_degraded()) {
        (true, _) => Health::Failed,
        (false, true) => Health::Degraded,
        (false, false) => Health::Healthy,
    };
    status.failures_left = margin.unwrap_or(0);
    status.deadline_seconds = roster.oversight.deadline_seconds;
    for member in roster.oversight.dismissed() {
        let _ = status.dismissed.push_within_capacity(member);
    }
    (status.journalling, status.last_job, status.last_scrub) =
        (!roster.unlogged, roster.last_job, roster.last_scrub);
    for lost in roster.lost.ranges(Mark::Lost).chain(roster.lost.ranges(Mark::Unreadable)) {
        let _ = status.lost_sectors.push_within_capacity(lost);
    }
    for doubtful in roster.lost.ranges(Mark::Doubtful) {
        let _ = status.doubtful_sectors.push_within_capacity(doubtful);
    }
    status.job_lost_data = roster.job_lost_data && !status.lost_sectors.is_empty();
    let mut shown_roles = Set::EMPTY;
    for member in members.present() {
        let Member { id, seat, device } = member;
        let state = match seat.state {
            SeatState::Active => MemberState::Active,
            SeatState::Rebuilding | SeatState::CatchingUp => MemberState::Rebuilding,
            SeatState::Spare => MemberState::Spare,
            SeatState::Failed if device.stale => MemberState::Stale,
            SeatState::Failed => MemberState::Failed,
        };
        shown_roles |= Set::maybe(member.role());
        let _ = status.members.push_within_capacity(MemberStatus {
            device: Some((device.disk, Text::default())),
            id: Some(seat.member),
            last_id: Some(seat.member),
            state,
            role: seat.role,
            read_errors: device.read_errors,
            checksum_errors: device.checksum_errors,
            suspect: members.suspects().has(id),
            unverified: seat.state.is_written() && members.unverified_seats().has(id),
            corrected: device.corrected,
            conduct: Conduct::default(),
        });
    }
    for role in (members.roles() & !shown_roles).iter().map(|role| Some(role.stored())) {
        let missing = MemberStatus {
            device: None,
            id: None,
            last_id: roster
                .members()
                .find(|(_, seat)| seat.role == role)
                .map(|(_, seat)| seat.member),
            state: MemberState::Missing,
            role,
            read_errors: 0,
            checksum_errors: 0,
            suspect: false,
            unverified: false,
            corrected: 0,
            conduct: Conduct::default(),
        };
        let _ = status.members.push_within_capacity(missing);
    }
}

#[inline(never)]
fn copy_notes(notes: &Notes, status: &mut Status) {
    if !notes.name.as_str().is_empty() {
        status.name = notes.name;
    }
    status.home = notes.home;
    status.scrub_finished = Some(notes.scrub_finished).filter(|&seconds| seconds > 0);
    for label in notes.labels() {
        let _ = status.labels.push_within_capacity(*label);
    }
}

/// Sorts `ranges`, and joins those that touch.
fn merge(ranges: &mut List<Range<u64>>) {
    list::sort_by_key(ranges, |range| range.start);
    // Each range takes in the one before it if they touch, which leaves that empty.
    let mut before: Option<&mut Range<u64>> = None;
    for range in ranges.iter_mut() {
        if let Some(before) = before.filter(|before| range.start <= before.end) {
            *range = before.start..before.end.max(range.end);
            before.end = before.start;
        }
        before = Some(range);
    }
    ranges.retain(|range| !range.is_empty());
}
