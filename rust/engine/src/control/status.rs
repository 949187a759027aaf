// SPDX-License-Identifier: GPL-2.0
//! A snapshot of an array, and its three forms: status line, table line and JSON.

use crate::code::{Family, Order};
use crate::format::{Home, JobEnd, JobKind, Label, Role, ScrubTally, Settings, NAME_BYTES};
use crate::host::{DiskId, SECTOR_BYTES};
use crate::keyword::{keywords, Keyword};
use crate::list::List;
use crate::text::{shown, Json, JsonList, Text};
use core::fmt::{self, Display};
use core::ops::Range;

keywords! {
    /// Whether the data is safe.
    Health {
        /// Every member is in place.
        Healthy = "healthy",
        /// All data is there, with less redundancy.
        Degraded = "degraded",
        /// More members are gone than the code tolerates.
        Failed = "failed",
    }
}

keywords! {
    /// What a member is doing.
    MemberState {
        /// It holds its share of the data.
        Active = "active",
        /// It is being filled.
        Rebuilding = "rebuilding",
        /// It was evicted while the array ran.
        Failed = "failed",
        /// It is not there.
        Missing = "missing",
        /// It is there, but missed writes.
        Stale = "stale",
        /// It waits for another to fail.
        Spare = "spare",
    }
}

/// One member in a [`Status`].
#[derive(Clone, Debug)]
pub struct MemberStatus {
    /// The device and its name, unless it is missing.
    pub device: Option<(DiskId, Text<64>)>,
    /// The identity in its header, unless it is missing.
    pub id: Option<u64>,
    /// The same, or that of the member which last had its role.
    pub last_id: Option<u64>,
    /// What it is doing.
    pub state: MemberState,
    /// Whose share it holds. A member and its replacement have the same.
    pub role: Option<Role>,
    /// Reads that it failed since the array started.
    pub read_errors: u32,
    /// Pages that it gave with the wrong checksum, since the array started.
    pub checksum_errors: u32,
    /// Whether the last scrub found it wrong.
    pub suspect: bool,
    /// Whether its metadata was damaged, so that it is checked against parity before each use.
    pub unverified: bool,
    /// Stripes in which it was wrong and has been put right, since the array started.
    pub corrected: u32,
    /// How its device has been answering.
    pub conduct: Conduct,
}

/// How a member's device has been answering, as of the last second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Conduct {
    /// Whether it reads far more slowly than its peers.
    pub slow: bool,
    /// Whether it owes an answer that is past the deadline, or that nothing waits for any more.
    pub hung: bool,
    /// Whether it has been unplugged.
    pub gone: bool,
    /// How long its recent reads took, if it has had any.
    pub read_latency_us: Option<u32>,
    /// The same for writes and flushes.
    pub write_latency_us: Option<u32>,
}

/// The background job in a [`Status`].
#[derive(Clone, Copy, Debug)]
pub struct JobStatus {
    /// Which job.
    pub kind: JobKind,
    /// How far its last checkpoint is.
    pub done_bytes: u64,
    /// Where it ends.
    pub total_bytes: u64,
    /// Why it cannot go on, if it cannot.
    pub blocked: Option<&'static str>,
    /// Whether it is a reshape that was cancelled, and is moving the data back.
    pub cancelling: bool,
}

/// What is left of a job, counting only written space.
#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    /// What it has yet to pass.
    pub left_bytes: u64,
    /// How fast it has been of late, once that is known.
    pub bytes_per_second: Option<u64>,
}

/// A snapshot of an array. It displays as the `dmsetup status` line.
#[derive(Debug)]
pub struct Status {
    /// The array's identity.
    pub id: u128,
    /// The name in its metadata.
    pub name: Text<NAME_BYTES>,
    /// The machine that it belongs to.
    pub home: Home,
    /// The members' labels.
    pub labels: List<Label>,
    /// Whether the data is safe.
    pub health: Health,
    /// The code's family.
    pub family: Family,
    /// The code's name.
    pub code: Text<32>,
    /// The code's prime.
    pub prime: Option<u8>,
    /// The number of columns.
    pub disks: usize,
    /// The width up to which growth changes no parity.
    pub max_disks: usize,
    /// The data order.
    pub order: Order,
    /// The size of a cell.
    pub element_bytes: u64,
    /// The array's logical block.
    pub block_bytes: u32,
    /// The capacity.
    pub size_bytes: u64,
    /// The smallest disk that can replace a member.
    pub member_bytes: u64,
    /// How many members of a healthy array may fail.
    pub tolerance: usize,
    /// How many more may fail now.
    pub failures_left: usize,
    /// The XOR loop in use.
    pub xor_engine: &'static str,
    /// What the administrator has set.
    pub settings: Settings,
    /// How long a member may leave a request unanswered, if not for ever.
    pub deadline_seconds: Option<u32>,
    /// The identities of the members that were failed or removed by hand, and not added since.
    pub dismissed: List<u64>,
    /// Whether writes go through the journal now.
    pub journalling: bool,
    /// Whether pages have checksums.
    pub checksums: bool,
    /// Whether some may still lack them, until a scrub has ended.
    pub adding_checksums: bool,
    /// Whether nothing is written.
    pub read_only: bool,
    /// Whether minimal growth has left old and new capacity in the same stripes.
    pub shared_stripes: bool,
    /// The table line's `memory` option.
    pub memory_bytes: Option<u64>,
    /// The members, by role, then the others.
    pub members: List<MemberStatus>,
    /// The job that runs or is next to.
    pub job: Option<JobStatus>,
    /// What is left of it. That takes a pass over the written map, so only a report has it.
    pub outlook: Option<Outlook>,
    /// When a scrub last ran to its end, in seconds since 1970.
    pub scrub_finished: Option<u64>,
    /// How the last job ended.
    pub last_job: Option<(JobKind, JobEnd)>,
    /// What the last finished scrub found.
    pub last_scrub: Option<ScrubTally>,
    /// Sectors that are beyond repair, for now or for good.
    pub lost_sectors: List<Range<u64>>,
    /// Sectors that can be read, but may be wrong in a way that no scrub can see.
    pub doubtful_sectors: List<Range<u64>>,
    /// Stripes that a scrub has found wrong, and that are not repaired.
    pub mismatches: u64,
    /// Whether the last job lost data that is still lost.
    pub job_lost_data: bool,
}

impl Status {
    /// A table line, after the target's name, that opens this array as it is now.
    pub fn table_line(&self) -> impl Display + '_ {
        shown(|out| {
            let code = if self.family == Family::Custom { "custom" } else { self.family.name() };
            match self.memory_bytes {
                Some(bytes) => write!(out, "{code} 4 memory {bytes}"),
                None => write!(out, "{code} 2"),
            }?;
            write!(out, " id {:032x} {}", self.id, self.members.len())?;
            self.members.iter().try_for_each(|member| {
                write!(out, " {}", member.name().filter(|_| !member.conduct.gone).unwrap_or("-"))
            })
        })
    }

    /// The answer to the message `report`.
    pub fn json(&self) -> impl Display + '_ {
        shown(|out| {
            Json::new(out)
                .text("name", self.name)
                .text("id", format_args!("{:032x}", self.id))
                .text("home", format_args!("{:016x} {:016x}", self.home.machine, self.home.host))
                .text("state", self.health.word())
                .text("code", self.code)
                .maybe("prime", self.prime)
                .raw("disks", self.disks)
                .raw("max_disks", self.max_disks)
                .text("order", self.order.word())
                .raw("element_bytes", self.element_bytes)
                .raw("block_bytes", self.block_bytes)
                .raw("size_bytes", self.size_bytes)
                .raw("member_bytes", self.member_bytes)
                .raw("tolerance", self.tolerance)
                .raw("failures_left", self.failures_left)
                .text("xor_engine", self.xor_engine)
                .text("consistency", self.settings.consistency.word())
                .raw("write_cache", self.settings.write_cache)
                .raw("journalling", self.journalling)
                .raw("checksums", self.checksums)
                .raw("adding_checksums", self.adding_checksums)
                .raw("read_only", self.read_only)
                .raw("shared_stripes", self.shared_stripes)
                .maybe("throttle_bytes", self.settings.throttle_bytes)
                .text("rebuild_reads", self.settings.rebuild_reads.word())
                .maybe("deadline_seconds", self.deadline_seconds)
                .raw(
                    "members",
                    JsonList(self.members.iter().map(|member| member.json(&self.labels))),
                )
                .raw("dismissed", JsonList(self.dismissed.iter().copied().map(id_json)))
                .maybe("job", self.job.map(|job| job.json(self.settings.paused, self.outlook)))
                .maybe("last_job", self.last_job.map(|job| job_end_json(job, self.job_lost_data)))
                .maybe("last_scrub", self.last_scrub.map(|tally| self.scrub_json(tally)))
                .raw("lost", JsonList(self.lost_sectors.iter().map(lost_json)))
                .raw("in_doubt", JsonList(self.doubtful_sectors.iter().map(lost_json)))
                .raw("mismatches", self.mismatches)
                .end()
        })
    }

    fn scrub_json(&self, tally: ScrubTally) -> impl Display + '_ {
        shown(move |out| {
            let suspects = self.members.iter().filter(|member| member.suspect);
            Json::new(out)
                .raw("mismatches", tally.mismatches)
                .raw("repaired", tally.repaired)
                .raw("unexplained", tally.unexplained)
                .maybe("finished", self.scrub_finished)
                .raw(
                    "suspects",
                    JsonList(suspects.filter_map(MemberStatus::name).map(Json::quoted)),
                )
                .end()
        })
    }
}

impl Display for Status {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {} ", self.code, self.members.len())?;
        for member in self.members.iter() {
            out.write_str(match member.state {
                MemberState::Active => "A",
                MemberState::Rebuilding => "a",
                MemberState::Spare => "S",
                MemberState::Failed | MemberState::Stale | MemberState::Missing => "D",
            })?;
        }
        let sectors = |bytes: u64| bytes >> SECTOR_BYTES.ilog2();
        let (done, total) = self.job.map_or((0, 0), |job| (job.done_bytes, job.total_bytes));
        write!(
            out,
            " {}/{} {} {} {} {} {}",
            sectors(done),
            sectors(total),
            self.job.map_or("idle", |job| job.kind.word()),
            self.last_scrub.map_or(0, |tally| tally.mismatches),
            self.health.word(),
            self.failures_left,
            sectors(self.size_bytes),
        )
    }
}

impl MemberStatus {
    fn name(&self) -> Option<&str> {
        self.device.as_ref().map(|(_, name)| name.as_str())
    }

    fn json<'a>(&'a self, labels: &'a [Label]) -> impl Display + 'a {
        let label = labels.iter().find(|label| Some(label.member) == self.last_id);
        let known = |text: Option<&'a str>| text.filter(|text| !text.is_empty()).map(Json::quoted);
        shown(move |out| {
            Json::new(out)
                .maybe("device", self.name().map(Json::quoted))
                .maybe("serial", known(label.map(|label| label.serial.as_str())))
                .maybe("by_id", known(label.map(|label| label.link.as_str())))
                .maybe("id", self.id.map(id_json))
                .text("state", self.state.word())
                .maybe("role", self.role)
                .raw("read_errors", self.read_errors)
                .raw("checksum_errors", self.checksum_errors)
                .raw("unverified", self.unverified)
                .raw("corrected", self.corrected)
                .raw("slow", self.conduct.slow)
                .raw("hung", self.conduct.hung)
                .raw("gone", self.conduct.gone)
                .maybe("read_latency_us", self.conduct.read_latency_us)
                .maybe("write_latency_us", self.conduct.write_latency_us)
                .end()
        })
    }
}

impl JobStatus {
    fn json(self, paused: bool, outlook: Option<Outlook>) -> impl Display {
        let left_bytes = outlook.map(|outlook| outlook.left_bytes);
        let is_moving = !paused && self.blocked.is_none();
        let rate = outlook.and_then(|outlook| outlook.bytes_per_second).filter(|_| is_moving);
        shown(move |out| {
            Json::new(out)
                .text("kind", self.kind.word())
                .raw("done_bytes", self.done_bytes)
                .raw("total_bytes", self.total_bytes)
                .maybe("left_bytes", left_bytes)
                .maybe("bytes_per_second", rate)
                .maybe(
                    "seconds_left",
                    left_bytes.zip(rate).and_then(|(left, rate)| left.checked_div(rate)),
                )
                .raw("paused", paused)
                .raw("cancelling", self.cancelling)
                .maybe("blocked", self.blocked.map(Json::quoted))
                .end()
        })
    }
}

fn id_json(member: u64) -> impl Display {
    shown(move |out| write!(out, "\"{member:016x}\""))
}

fn job_end_json((kind, end): (JobKind, JobEnd), lost_data: bool) -> impl Display {
    shown(move |out| {
        let outcome = if end == JobEnd::Done && lost_data { "data lost" } else { end.word() };
        Json::new(out)
            .text("kind", kind.word())
            .raw("succeeded", end == JobEnd::Done && !lost_data)
            .text("outcome", outcome)
            .end()
    })
}

fn lost_json(sectors: &Range<u64>) -> impl Display + '_ {
    shown(|out| {
        let bytes = |sectors: u64| sectors.saturating_mul(SECTOR_BYTES as u64);
        let length = bytes(sectors.end.saturating_sub(sectors.start));
        Json::new(out).raw("offset", bytes(sectors.start)).raw("length", length).end()
    })
}
