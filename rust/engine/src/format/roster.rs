// SPDX-License-Identifier: GPL-2.0
//! The part of the metadata that changes as the array runs: members, settings and jobs.

use super::header::{
    FEATURE_CANCEL, FEATURE_CHECKSUMS, FEATURE_DAMAGE, FEATURE_FLUSH_LOG, FEATURE_RENAMED,
};
use super::{Checksums, LostRanges, Notes, Oversight, Trust};
use crate::bits::bit;
use crate::error::Result;
use crate::host::MAX_DISKS;
use crate::keyword::{keywords, Keyword};
use crate::list::{self, List};
use crate::role::Role;
use crate::wire::{absurd, Reader, Writer};
use ecraid_base::Owned;

const NO_ROLE: u8 = u8::MAX;
const FLAG_NO_WRITE_CACHE: u32 = 1 << 16;
const FLAG_FLUSH_LOG: u32 = 1 << 17;
const FLAG_RESHAPE_UNMOVED: u32 = 1 << 19;
const FLAG_RESHAPE_CANCELLED: u32 = 1 << 20;
const FLAG_OVERSIGHT: u32 = 1 << 21;
const FLAG_NOTES: u32 = 1 << 24;

keywords! {
    /// How a crash is kept from corrupting parity.
    Consistency {
        /// Every overwrite is logged first.
        Journal = "journal",
        /// Regions being written are marked, and resynced after a crash.
        Bitmap = "bitmap",
    }
}

keywords! {
    /// What a rebuild reads.
    RebuildReads {
        /// Sequential if any member is rotational, else the fewest.
        Auto = "auto",
        /// The fewest cells.
        Fewest = "fewest",
        /// Whole strips.
        Sequential = "sequential",
    }
}

keywords! {
    /// A background job. Of those that are due, the first named here runs.
    JobKind {
        /// Recomputes parity after a crash in bitmap mode.
        Resync = "resync",
        /// Fills members that hold a vacant role.
        Rebuild = "rebuild",
        /// Fills members whose role another still holds.
        Replace = "replace",
        /// Moves to a new layout.
        Reshape = "reshape",
        /// Checks parity.
        Scrub = "scrub",
    }
}

keywords! {
    /// How a job ended.
    JobEnd {
        /// It did all its work.
        Done = "done",
        /// The disk that it was filling failed.
        TargetFailed = "new disk failed",
        /// The administrator or a reshape ended it.
        Cancelled = "cancelled",
    }
}

keywords! {
    /// What a member may be used for.
    SeatState {
        /// It is read and written.
        Active = "active",
        /// It is only written, and all of it has to be filled.
        Rebuilding = "rebuilding",
        /// It is only written, and the changed regions have to be filled.
        CatchingUp = "catching up",
        /// It is not used.
        Failed = "failed",
        /// It gets only metadata.
        Spare = "spare",
    }
}

impl SeatState {
    /// Whether the member is being filled.
    pub fn is_filling(self) -> bool {
        matches!(self, Self::Rebuilding | Self::CatchingUp)
    }

    /// Whether the member gets every write to its role.
    pub fn is_written(self) -> bool {
        self == Self::Active || self.is_filling()
    }
}

/// What a failed member must show to catch up: a generation in `floor..left`. A lower one is an
/// old clone, and a higher one was written apart from this array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Absence {
    /// The floor when it left.
    pub floor: u64,
    /// The first generation that was written without it.
    pub left: u64,
}

impl Absence {
    /// That of a member that is in use, or whose failure is still to be recorded.
    pub(crate) const UNDATED: Self = Self { floor: 0, left: 0 };

    pub(crate) fn is_dated(self) -> bool {
        self.left != 0
    }
}

/// One member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat {
    /// The identity in its header.
    pub member: u64,
    /// Its share, if it has one.
    pub role: Option<Role>,
    /// What it may be used for.
    pub state: SeatState,
    /// When it failed. One that returns keeps this until its own metadata is current.
    pub absence: Absence,
    /// Whether the changed map holds all that it has missed since.
    pub may_catch_up: bool,
}

impl Seat {
    /// A member that has never failed.
    pub fn new(member: u64, role: Option<Role>, state: SeatState) -> Self {
        Self { member, role, state, absence: Absence::UNDATED, may_catch_up: false }
    }

    /// Takes the member out of use. The next commit fills in its absence.
    pub fn fail(&mut self) {
        let may_catch_up = matches!(self.state, SeatState::Active | SeatState::CatchingUp);
        *self = Self { may_catch_up, ..Self::new(self.member, self.role, SeatState::Failed) };
    }
}

/// What the administrator has set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The protection against the write hole.
    pub consistency: Consistency,
    /// What rebuilds read.
    pub rebuild_reads: RebuildReads,
    /// The cap on background work, a second and summed over the members.
    pub throttle_bytes: Option<u64>,
    /// Whether jobs are paused.
    pub paused: bool,
    /// Whether a write may end once it is in memory.
    pub write_cache: bool,
}

/// What a scrub has found, in stripes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ScrubTally {
    /// Stripes that were wrong or could not be read whole.
    pub mismatches: u64,
    /// Those that were corrected.
    pub repaired: u64,
    /// Those that no single member explains.
    pub unexplained: u64,
    /// The seats that were wrong, one bit each.
    pub suspects: u64,
}

/// A scrub under way. Its cursor and tally are in the checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scrub {
    /// Whether it corrects what it finds.
    pub repair: bool,
}

/// Members, settings and jobs.
pub struct Roster {
    /// [`MAX_DISKS`] seats. Log records and checkpoints name members by their place here.
    pub seats: List<Option<Seat>>,
    /// Whether the array was running, so that the log may hold work.
    pub dirty: bool,
    /// Whether writes may bypass the log, so that the intent map counts after a crash.
    pub unlogged: bool,
    /// Whether the regions of the intent map still need a resync.
    pub resync: bool,
    /// Whether the administrator has accepted that those may hold wrong data.
    pub forced: bool,
    /// Seeds the checksums of this run's log records.
    pub log_key: u64,
    /// What the administrator has set.
    pub settings: Settings,
    /// The scrub under way.
    pub scrub: Option<Scrub>,
    /// What the last finished scrub found.
    pub last_scrub: Option<ScrubTally>,
    /// How the last job ended.
    pub last_job: Option<(JobKind, JobEnd)>,
    /// Sectors that are beyond repair.
    pub lost: LostRanges,
    /// The members that parity has yet to vouch for.
    pub trust: Trust,
    /// Names and dates.
    pub notes: Owned<Notes>,
    /// The deadline for hung members, and the members that were sent away.
    pub oversight: Owned<Oversight>,
    /// Whether the checkpoint and the region maps were all written, so that each has a valid copy.
    pub(crate) maps_exist: bool,
    /// Whether the scrub under way also rewrites parity where no member explains a mismatch.
    pub(crate) recomputes: bool,
    /// Whether the running or the last job found data beyond repair.
    pub(crate) job_lost_data: bool,
    /// Whether a reshape has started and has not yet moved anything.
    pub(crate) reshape_unmoved: bool,
    /// Whether the reshape under way is moving the data back.
    pub(crate) reshape_cancelled: bool,
    /// Where the checksums are, if there are any.
    pub(crate) checksums: Option<Checksums>,
    /// Whether the flush log counts after a crash.
    pub(crate) has_flush_log: bool,
}

impl Roster {
    /// The most bytes that [`encode`](Self::encode) writes.
    pub const MAX_BYTES: usize = 128 + 32 * MAX_DISKS + LostRanges::MAX_BYTES;

    /// A roster with no members.
    pub fn new(consistency: Consistency) -> Result<Self> {
        let rebuild_reads = RebuildReads::Auto;
        Ok(Self {
            seats: list::filled(MAX_DISKS, None)?,
            dirty: false,
            unlogged: false,
            resync: false,
            forced: false,
            log_key: 0,
            settings: Settings {
                consistency,
                rebuild_reads,
                throttle_bytes: None,
                paused: false,
                write_cache: true,
            },
            scrub: None,
            last_scrub: None,
            last_job: None,
            lost: LostRanges::new()?,
            trust: Trust::default(),
            notes: Notes::new()?,
            oversight: Oversight::new()?,
            maps_exist: false,
            recomputes: false,
            job_lost_data: false,
            reshape_unmoved: false,
            reshape_cancelled: false,
            checksums: None,
            has_flush_log: false,
        })
    }

    /// The feature bits that its headers must carry.
    pub fn features(&self) -> u32 {
        let is_plain = self.lost.len() == self.lost.list().len()
            && self.trust == Trust::default()
            && !self.recomputes;
        chosen([
            (!is_plain, FEATURE_DAMAGE),
            (self.has_flush_log, FEATURE_FLUSH_LOG),
            (self.reshape_cancelled, FEATURE_CANCEL),
            (self.checksums.is_some(), FEATURE_CHECKSUMS),
            (self.notes.is_renamed(), FEATURE_RENAMED),
        ])
    }

    /// The name of the array, if it has `shape`.
    pub fn name<'a>(&'a self, shape: &'a super::Shape) -> &'a str {
        if self.notes.is_renamed() { &self.notes.name } else { &shape.name }.as_str()
    }

    /// Whether the array has checksums.
    pub fn has_checksums(&self) -> bool {
        self.checksums.is_some()
    }

    /// The pages that a member of this array needs, if it has `shape`.
    pub fn member_pages(&self, shape: &super::Shape) -> u64 {
        let slots_end = shape.layouts.current.end_member_page();
        let end =
            self.checksums.map_or(slots_end, |checksums| checksums.reserved_end_page(slots_end));
        end.saturating_add(shape.frame.overhead_pages())
    }

    /// The members, each with the number of its seat.
    pub fn members(&self) -> impl Iterator<Item = (usize, &Seat)> + Clone {
        self.seats.iter().enumerate().filter_map(|(number, seat)| Some((number, seat.as_ref()?)))
    }

    /// The seat of the member with this identity.
    pub fn find(&self, member: u64) -> Option<(usize, &Seat)> {
        self.members().find(|(_, seat)| seat.member == member)
    }

    /// The seats that `test` picks, one bit each.
    pub fn seats_where(&self, test: impl Fn(&Seat) -> bool) -> u64 {
        self.members()
            .filter(|(_, seat)| test(seat))
            .fold(0, |mask, (number, _)| mask | bit(number))
    }

    /// The roles of the members whose state `test` picks, one bit each.
    pub fn roles_where(&self, test: impl Fn(SeatState) -> bool) -> u64 {
        let roles =
            self.members().filter(|(_, seat)| test(seat.state)).filter_map(|(_, seat)| seat.role);
        roles.fold(0, |mask, role| mask | bit(role))
    }

    /// Writes the stored form.
    pub fn encode(&self, out: &mut Writer<'_>) {
        let end_position = out.position().saturating_add(Self::MAX_BYTES);
        out.u64(self.seats_where(|_| true));
        for (_, seat) in self.members() {
            out.u64(seat.member);
            out.bytes(&[
                seat.role.unwrap_or(NO_ROLE),
                seat.state.number(),
                seat.may_catch_up.into(),
            ]);
            out.u64(seat.absence.floor);
            out.u64(seat.absence.left);
        }
        let Settings { consistency, rebuild_reads, throttle_bytes, paused, write_cache } =
            self.settings;
        let repair = self.scrub.is_some_and(|scrub| scrub.repair);
        let (scrubbing, scrubbed) = (self.scrub.is_some(), self.last_scrub.is_some());
        let flags =
            [self.dirty, self.unlogged, self.resync, self.forced, paused, scrubbing, repair];
        let flags = flags.into_iter().chain([scrubbed, self.last_job.is_some()]);
        let has_trust = self.trust != Trust::default();
        let flags = flags.chain([self.maps_exist, self.recomputes, self.job_lost_data, has_trust]);
        let flags = flags.chain([self.checksums.is_some()]);
        let later = chosen([
            (!write_cache, FLAG_NO_WRITE_CACHE),
            (self.has_flush_log, FLAG_FLUSH_LOG),
            (self.reshape_unmoved, FLAG_RESHAPE_UNMOVED),
            (self.reshape_cancelled, FLAG_RESHAPE_CANCELLED),
            (!self.notes.is_empty(), FLAG_NOTES),
            (!self.oversight.is_default(), FLAG_OVERSIGHT),
        ]);
        out.u32(flags.rev().fold(0, |word, flag| word << 1 | u32::from(flag)) | later);
        out.u64(self.log_key);
        let (kind, end) = self.last_job.unwrap_or((JobKind::Resync, JobEnd::Done));
        out.bytes(&[consistency.number(), rebuild_reads.number(), kind.number(), end.number()]);
        out.u64(throttle_bytes.unwrap_or(0));
        self.last_scrub.unwrap_or_default().encode(out);
        self.lost.encode(out);
        if has_trust {
            self.trust.encode(out);
        }
        self.checksums.inspect(|checksums| checksums.encode(out));
        if !self.oversight.is_default() {
            self.oversight.encode(out);
        }
        if !self.notes.is_empty() {
            self.notes.encode(out, end_position);
        }
    }

    /// Reads and checks the roster in a metadata body.
    pub fn decode(body: &[u8]) -> Result<Self> {
        let input = &mut Reader::new(super::split_body(body)?.1);
        let taken = input.u64()?;
        let seats =
            (0..MAX_DISKS).map(|number| (taken & bit(number) != 0).then(|| decode_seat(input)));
        let seats = list::try_collect(seats.map(Option::transpose))?;
        let flags = input.u32()?;
        let [dirty, unlogged, resync, forced, paused, scrubbing, repair, scrubbed, job_ended] =
            core::array::from_fn(|position| flags >> position & 1 != 0);
        let [maps_exist, recomputes, job_lost_data, has_trust, has_checksums] =
            core::array::from_fn(|position| flags >> 9 >> position & 1 != 0);
        let write_cache = flags & FLAG_NO_WRITE_CACHE == 0;
        let log_key = input.u64()?;
        let consistency = Consistency::from_number(input.u8()?)?;
        let rebuild_reads = RebuildReads::from_number(input.u8()?)?;
        let last_job = (JobKind::from_number(input.u8()?)?, JobEnd::from_number(input.u8()?)?);
        let throttle_bytes = Some(input.u64()?).filter(|&rate| rate > 0);
        let roster = Self {
            seats,
            dirty,
            unlogged,
            resync,
            forced,
            log_key,
            settings: Settings { consistency, rebuild_reads, throttle_bytes, paused, write_cache },
            scrub: scrubbing.then_some(Scrub { repair }),
            last_scrub: scrubbed.then_some(ScrubTally::decode(input)?),
            last_job: job_ended.then_some(last_job),
            lost: LostRanges::decode(input)?,
            trust: if has_trust { Trust::decode(input)? } else { Trust::default() },
            maps_exist,
            recomputes,
            job_lost_data,
            reshape_unmoved: flags & FLAG_RESHAPE_UNMOVED != 0,
            reshape_cancelled: flags & FLAG_RESHAPE_CANCELLED != 0,
            checksums: has_checksums.then(|| Checksums::decode(input)).transpose()?,
            oversight: match flags & FLAG_OVERSIGHT {
                0 => Oversight::new()?,
                _ => Oversight::decode(input)?,
            },
            has_flush_log: flags & FLAG_FLUSH_LOG != 0,
            notes: if flags & FLAG_NOTES != 0 { Notes::decode(input) } else { Notes::new() }?,
        };
        roster.is_sound().then_some(roster).ok_or_else(|| absurd("list of members"))
    }

    /// Identities are unique, and a role has at most one active and one filling member.
    fn is_sound(&self) -> bool {
        let once = |test: fn(SeatState) -> bool| {
            self.roles_where(test).count_ones()
                == self.seats_where(|seat| test(seat.state)).count_ones()
        };
        once(|state| state == SeatState::Active)
            && once(SeatState::is_filling)
            && self.roles_where(|state| state == SeatState::Spare) == 0
            && self.members().all(|(number, seat)| {
                self.find(seat.member).is_some_and(|(first, _)| first == number)
            })
    }
}

impl ScrubTally {
    /// The stripes that it found wrong and left so.
    pub(crate) fn outstanding(&self) -> u64 {
        self.mismatches.saturating_sub(self.repaired)
    }

    pub(super) fn encode(&self, out: &mut Writer<'_>) {
        let fields = [self.mismatches, self.repaired, self.unexplained, self.suspects];
        fields.into_iter().for_each(|field| out.u64(field));
    }

    pub(super) fn decode(input: &mut Reader<'_>) -> Result<Self> {
        Ok(Self {
            mismatches: input.u64()?,
            repaired: input.u64()?,
            unexplained: input.u64()?,
            suspects: input.u64()?,
        })
    }
}

/// Those of the bits that are to be set.
fn chosen<const N: usize>(bits: [(bool, u32); N]) -> u32 {
    bits.into_iter().filter(|&(is_set, _)| is_set).fold(0, |word, (_, bit)| word | bit)
}

fn decode_seat(input: &mut Reader<'_>) -> Result<Seat> {
    let member = input.u64()?;
    let role = match input.u8()? {
        NO_ROLE => None,
        role @ 0..64 => Some(role),
        _ => return Err(absurd("list of members")),
    };
    let (state, may_catch_up) = (SeatState::from_number(input.u8()?)?, input.u8()? != 0);
    let absence = Absence { floor: input.u64()?, left: input.u64()? };
    Ok(Seat { member, role, state, absence, may_catch_up })
}
