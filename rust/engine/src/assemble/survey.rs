// SPDX-License-Identifier: GPL-2.0
//! Decides, from what all devices say, which metadata is true and who sits where.

use super::probe::{probe, Found, Probe, Tampering};
use crate::bits::{bit, ones};
use crate::control::Setup;
use crate::error::{Error, Result};
use crate::format::{
    check_size, End, Header, JobEnd, JobKind, Roster, Seat, SeatState, Shape, FORMAT_VERSION,
};
use crate::host::{DiskId, DiskMask, Host, MAX_DISKS};
use crate::list::{self, List};
use crate::text::shown;
use crate::wire::absurd;
use crate::{ensure, error};
use core::fmt::Display;
use ecraid_base::Owned;

/// A device in a seat.
#[derive(Clone, Copy, Debug)]
pub struct Seated {
    /// The device.
    pub disk: DiskId,
    /// The end that the next commit may overwrite first.
    pub(crate) older_end: End,
    /// The size that it had when its back area was last written, if it has one.
    pub(crate) back_pages: Option<u64>,
}

/// What the members of an array say together.
pub struct Survey {
    /// The array's identity.
    pub id: u128,
    /// Its shape.
    pub shape: Shape,
    /// Its roster, in which members that are absent or outdated have been failed.
    pub roster: Roster,
    /// The device in each seat of the roster. One in a failed seat is stale.
    pub seated: List<Option<Seated>>,
    /// Devices that are no members, and why.
    pub ignored: List<(DiskId, &'static str)>,
    /// Whether a member in use has lost one of its two copies of the metadata.
    pub needs_repair: bool,
    /// Whether a member that the metadata counts on is absent or outdated.
    pub lost_members: bool,
    /// The highest generation on any member.
    pub generation: u64,
    pub(crate) floor: u64,
    pub(crate) is_new: bool,
    /// The seats that lack only what the changed map marks.
    pub(crate) in_step: u64,
    /// Those of them that are active again, since that is nothing and the array needs them.
    pub(crate) reinstated: u64,
}

/// Reads `disks` and seats the members of the array that `setup` names, or that most belong to.
/// Whether enough of them are there is left to the caller.
pub async fn survey<H: Host>(host: &H, disks: DiskMask, setup: &Setup) -> Result<Survey> {
    Ok(survey_on_heap(host, disks, setup).await?.into_inner())
}

/// A [`Survey`] is too large to be handed up the kernel's stack.
pub(super) async fn survey_on_heap<H: Host>(
    host: &H,
    disks: DiskMask,
    setup: &Setup,
) -> Result<Owned<Survey>> {
    let (found, ignored) = apart!(probe_all(host, disks))?;
    let mut survey = judge(host, found, ignored, setup)?;
    apart!(survey.reinstate(host))?;
    Ok(survey)
}

/// The members among `disks`, and why each of the others is none.
async fn probe_all<H: Host>(
    host: &H,
    disks: DiskMask,
) -> Result<(Probed, List<(DiskId, &'static str)>)> {
    let (mut found, mut ignored) = (List::new(), List::new());
    let mut damaged = None;
    for disk in ones(disks).map(|disk| disk as DiskId) {
        match probe(host, disk).await? {
            Probe::Member(member) => found.push((disk, member))?,
            Probe::Newer(version) => return Err(newer_format(host, disk, version)),
            Probe::Blank => ignored.push((disk, "it has no ecraid metadata"))?,
            Probe::Unreadable => ignored.push((disk, "it cannot be read"))?,
            Probe::Damaged => {
                damaged = Some(disk);
                ignored.push((disk, "its metadata is damaged at both ends"))?;
            }
        }
    }
    if let Some(disk) = damaged.filter(|_| found.is_empty()) {
        return Err(error!(
            Invalid,
            "metadata is damaged",
            "at both ends of {}",
            host.disk(disk).name
        ));
    }
    allow_for_progress(host, &mut found).await?;
    Ok((found, ignored))
}

/// A running array raises its floor at each checkpoint, so while its table is reloaded the members
/// that were read first seem outdated. A second look tells them from those that are.
async fn allow_for_progress<H: Host>(host: &H, found: &mut Probed) -> Result<()> {
    for index in 0..found.len() {
        let Some((disk, array)) = found.get(index).map(|(disk, one)| (*disk, one.header.array))
        else {
            continue;
        };
        let fellows = found.iter().filter(|(_, other)| other.header.array == array);
        let floor = fellows.map(|(_, other)| other.header.floor).max().unwrap_or(0);
        let behind = found.get_mut(index).filter(|(_, member)| member.content_generation < floor);
        let Some((_, member)) = behind else { continue };
        if matches!(probe(host, disk).await?, Probe::Member(again) if again.content_generation >= floor)
        {
            member.content_generation = floor;
        }
    }
    Ok(())
}

fn newer_format(host: &impl Host, disk: DiskId, version: u32) -> Error {
    error!(
        Invalid,
        "metadata is from a newer format",
        "{} has version {version} or unknown features, and this ecraid reads version {FORMAT_VERSION}; upgrade it",
        host.disk(disk).name
    )
}

type Probed = List<(DiskId, Found)>;

#[inline(never)]
fn judge(
    host: &impl Host,
    mut found: Probed,
    mut ignored: List<(DiskId, &'static str)>,
    setup: &Setup,
) -> Result<Owned<Survey>> {
    let id = choose_array(host, &found, setup)?;
    for (disk, _) in found.iter().filter(|(_, member)| member.header.array != id) {
        ignored.push((*disk, "it belongs to another array"))?;
    }
    found.retain(|(_, member)| member.header.array == id);
    // Interrupted commits can raise one member's generation without limit, but not its floor.
    list::sort_by_key(&mut found, |(disk, member)| {
        let Header { floor, generation, .. } = member.header;
        (core::cmp::Reverse((floor, generation, member.content_generation)), *disk)
    });
    let (_, newest) = found.first().ok_or_else(no_metadata)?;
    if !setup.force {
        check_not_split(host, &found, newest)?;
    }
    let mut survey = Survey {
        id,
        shape: newest.shape()?,
        roster: newest.roster_copy()?,
        seated: list::filled(MAX_DISKS, None)?,
        ignored,
        needs_repair: false,
        lost_members: false,
        generation: found.iter().map(|(_, member)| member.header.generation).max().unwrap_or(0),
        floor: newest.header.floor,
        is_new: false,
        in_step: 0,
        reinstated: 0,
    };
    for (index, (disk, member)) in found.iter().enumerate() {
        let claims = (0..).zip(found.iter());
        let mut claims =
            claims.filter(|(_, (_, other))| other.header.member == member.header.member);
        let rank = |&(at, (_, other)): &(usize, &(DiskId, Found))| {
            (other.content_generation, core::cmp::Reverse(at))
        };
        if claims.clone().max_by_key(rank).is_some_and(|(best, _)| best != index) {
            survey.ignored.push((*disk, "it is a clone of a member"))?;
            continue;
        }
        let twin = claims.find(|(at, (_, other))| *at != index && survey.is_current(other));
        survey.seat(host, *disk, member, twin.map(|(_, (twin, _))| *twin))?;
    }
    survey.fail_the_absent();
    survey.drop_unmoved_reshape();
    let known =
        survey.roster.roles_where(SeatState::is_written) & !survey.shape.layouts.roles() == 0;
    Ok(Owned::new(known.then_some(survey).ok_or_else(|| absurd("list of members"))?)?)
}

fn no_metadata() -> Error {
    error!(
        Invalid,
        "no member carries this array's metadata", "to format blank disks, create the array"
    )
}

fn choose_array(host: &impl Host, found: &Probed, setup: &Setup) -> Result<u128> {
    if let Some(id) = setup.id {
        return Ok(id);
    }
    let ids = found.iter().map(|(_, member)| member.header.array);
    let votes = |id| ids.clone().filter(|&other| other == id).count();
    let id = ids.clone().max_by_key(|&id| votes(id)).ok_or_else(no_metadata)?;
    let clear = ids.clone().all(|other| other == id || votes(other) < votes(id));
    let own = found.iter().filter(|(_, member)| member.header.array == id);
    ensure!(
        clear,
        Invalid,
        "the devices belong to different arrays",
        "give the members of one, such as{}",
        names(host, own.fold(0, |mask, (disk, _)| mask | bit(*disk)))
    );
    Ok(id)
}

/// A member that has newer metadata than when it left, and no active member in common with the
/// newest, was part of a half that ran apart. With one in common, its commit merely never ended.
fn check_not_split(host: &impl Host, found: &Probed, newest: &Found) -> Result<()> {
    let is_active = |roster: &Roster, member| {
        roster.find(member).is_some_and(|(_, seat)| seat.state == SeatState::Active)
    };
    let is_rival = |other: &Found| {
        let seat = newest.roster.find(other.header.member).map(|(_, seat)| seat);
        seat.is_some_and(|seat| {
            seat.state == SeatState::Failed && other.header.generation >= seat.absence.left
        }) && !other.roster.members().any(|(_, seat)| {
            seat.state == SeatState::Active && is_active(&newest.roster, seat.member)
        })
    };
    let rivals = found.iter().filter(|(_, other)| is_rival(other));
    let rivals = rivals.fold(0, |mask, (disk, _)| mask | bit(*disk));
    ensure!(
        rivals == 0,
        Invalid,
        "two halves of the array were written apart",
        "assemble only the half to keep, then add the others; one half is{}",
        names(host, rivals)
    );
    Ok(())
}

fn names(host: &impl Host, disks: DiskMask) -> impl Display + '_ {
    shown(move |out| {
        ones(disks).try_for_each(|disk| write!(out, " {}", host.disk(disk as DiskId).name))
    })
}

impl Survey {
    /// Refuses an array that lacks more members than its code tolerates.
    pub fn check_enough_members(&self, host: &impl Host) -> Result<()> {
        let active = self.roster.roles_where(|state| state == SeatState::Active);
        for layout in self.shape.layouts.iter() {
            let (roles, tolerance) = (layout.placement.role_mask(), layout.code.tolerance());
            let lacking = (roles & !active).count_ones() as usize;
            let reasons = shown(|out| {
                if self.stale_disks() != 0 {
                    write!(out, "; stale:{}", names(host, self.stale_disks()))?;
                }
                self.ignored
                    .iter()
                    .try_for_each(|&(disk, why)| write!(out, "; {}: {why}", host.disk(disk).name))
            });
            ensure!(
                lacking <= tolerance,
                Io,
                "too many members are missing",
                "{lacking} of {}, and the code tolerates {tolerance}{reasons}",
                roles.count_ones()
            );
        }
        Ok(())
    }

    /// Whether either layout lacks more members than its code tolerates.
    pub(super) fn lacks_members(&self) -> bool {
        let active = self.roster.roles_where(|state| state == SeatState::Active);
        self.shape.layouts.iter().any(|layout| {
            (layout.placement.role_mask() & !active).count_ones() as usize > layout.code.tolerance()
        })
    }

    /// The members that are there but have missed writes.
    pub fn stale_disks(&self) -> DiskMask {
        let failed = ones(self.roster.seats_where(|seat| seat.state == SeatState::Failed));
        failed
            .filter_map(|number| *self.seated.get(number)?)
            .fold(0, |mask, seated| mask | bit(seated.disk))
    }

    /// Whether `member` has all that the roster counts on it for.
    fn is_current(&self, member: &Found) -> bool {
        let Some((_, seat)) = self.roster.find(member.header.member) else { return false };
        let floor = if seat.absence.is_dated() { seat.absence.floor } else { self.floor };
        seat.state == SeatState::Spare || member.content_generation >= floor
    }

    /// `twin` is another device that could just as well be this member.
    fn seat(
        &mut self,
        host: &impl Host,
        disk: DiskId,
        member: &Found,
        twin: Option<DiskId>,
    ) -> Result<()> {
        let known = self.roster.find(member.header.member).map(|(number, seat)| (number, *seat));
        let is_current = self.is_current(member);
        let in_step = known.is_some_and(|(_, seat)| match seat.state {
            SeatState::Failed => seat.may_catch_up && member.is_in_step(seat.absence, &self.roster),
            state => state == SeatState::CatchingUp && is_current,
        });
        let free = || self.roster.seats.iter().rposition(Option::is_none);
        let number = known.map(|(number, _)| number).or_else(free);
        let places =
            number.and_then(|at| self.roster.seats.get_mut(at).zip(self.seated.get_mut(at)));
        let Some((number, (seat, seated))) = number.zip(places) else {
            return Ok(self.ignored.push((disk, "it is no longer a member"))?);
        };
        let back_pages = Some(member.back_pages);
        *seated = Some(Seated { disk, older_end: member.older_end, back_pages });
        let seat = seat.get_or_insert(Seat::new(member.header.member, None, SeatState::Failed));
        if seat.state.is_written() && !is_current {
            seat.fail();
            self.lost_members = true;
        }
        if in_step && twin.is_none() && member.tampering == Tampering::None {
            self.in_step |= bit(number);
        }
        if seat.state == SeatState::Failed {
            return Ok(());
        }
        self.needs_repair |= member.good_ends != [true; 2];
        if seat.state == SeatState::Spare {
            return Ok(());
        }
        ensure!(
            twin.is_none(),
            Invalid,
            "two devices are copies of one member",
            "leave out the clone among{}",
            names(host, bit(disk) | twin.map_or(0, bit))
        );
        if member.tampering != Tampering::None {
            self.roster.trust.doubt(bit(number), member.tampering == Tampering::Certain);
        }
        let sums_end = self.roster.checksums.map_or(0, |checksums| checksums.end_page());
        check_size(&host.disk(disk), sums_end.saturating_add(self.shape.frame.overhead_pages()))?;
        self.shape.check_fits(&host.disk(disk))
    }

    /// A reshape that has moved nothing is given up rather than begun without a disk that it adds.
    /// The others that it adds are then stale.
    fn drop_unmoved_reshape(&mut self) {
        let (layouts, roster) = (&mut self.shape.layouts, &mut self.roster);
        let added = layouts.roles() & !layouts.current.placement.role_mask();
        let active = roster.roles_where(|state| state == SeatState::Active);
        if !roster.reshape_unmoved || added & !active == 0 {
            return;
        }
        layouts.next = None;
        (roster.reshape_unmoved, roster.reshape_cancelled) = (false, false);
        roster.last_job = Some((JobKind::Reshape, JobEnd::Cancelled));
        for (place, seated) in roster.seats.iter_mut().zip(self.seated.iter()) {
            let is_added = |seat: &Seat| seat.role.is_some_and(|role| added & bit(role) != 0);
            if let Some(seat) = place.filter(is_added) {
                *place = seated.map(|_| Seat::new(seat.member, None, SeatState::Failed));
            }
        }
    }

    fn fail_the_absent(&mut self) {
        for (place, _) in self
            .roster
            .seats
            .iter_mut()
            .zip(self.seated.iter())
            .filter(|(_, seated)| seated.is_none())
        {
            match place {
                Some(seat) if seat.state.is_written() => {
                    seat.fail();
                    self.lost_members = true;
                }
                Some(Seat { state: SeatState::Failed, role: None, .. }) => *place = None,
                _ => {}
            }
        }
    }
}
