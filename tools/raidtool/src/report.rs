// SPDX-License-Identifier: GPL-2.0
//! What a running array says of itself.

use crate::names;
use crate::system::block::{Device, Number};
use crate::system::home::Origin;
use crate::system::identity::LINKS;
use crate::terminal::listed;
use ecraid_engine::format::Home;
use serde::Deserialize;
use serde_json::Value;
use std::path::Path;

/// The answer to the message `report`, with devices as paths.
#[derive(Clone, Debug, Deserialize)]
pub struct Report {
    pub name: String,
    /// The name in its metadata.
    pub stored_name: String,
    pub id: String,
    /// Its machine, as the message `home` takes it. The first release has none.
    pub home: Option<String>,
    pub state: State,
    pub code: String,
    pub prime: Option<u8>,
    pub disks: usize,
    pub order: String,
    pub element_bytes: u64,
    pub block_bytes: u64,
    pub size_bytes: u64,
    /// The length of the table, which follows `size_bytes` only when it is reloaded.
    pub device_bytes: u64,
    pub member_bytes: u64,
    pub tolerance: usize,
    pub failures_left: usize,
    pub xor_engine: String,
    pub consistency: String,
    /// The first release has none.
    #[serde(default)]
    pub write_cache: bool,
    pub journalling: bool,
    #[serde(default)]
    pub checksums: bool,
    /// Whether some pages lack them until a scrub has ended.
    #[serde(default)]
    pub adding_checksums: bool,
    pub read_only: bool,
    pub shared_stripes: bool,
    pub throttle_bytes: Option<u64>,
    pub members: Vec<Member>,
    /// The identities of the members that were failed or removed by hand, and not added since.
    #[serde(default)]
    pub dismissed: Vec<String>,
    pub job: Option<Job>,
    pub last_job: Option<LastJob>,
    pub last_scrub: Option<Scrub>,
    pub lost: Vec<Range>,
    /// Stripes with a mismatch outstanding. The first release leaves that to `last_scrub`.
    pub mismatches: Option<u64>,
    /// What reads, but may be wrong.
    #[serde(default)]
    pub in_doubt: Vec<Range>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Healthy,
    Degraded,
    Failed,
}

#[derive(Clone, Debug, Default, Deserialize)]
pub struct Member {
    pub device: Option<String>,
    pub id: Option<String>,
    /// Its disk's serial number and its name in `/dev/disk/by-id`, as last seen.
    pub serial: Option<String>,
    pub by_id: Option<String>,
    pub state: String,
    pub role: Option<u8>,
    pub read_errors: u64,
    /// The pages that it gave with the wrong checksum.
    #[serde(default)]
    pub checksum_errors: u64,
    /// Whether its metadata was overwritten, and its data has not all been checked since.
    #[serde(default)]
    pub unverified: bool,
    /// The stripes that were put right on it.
    #[serde(default)]
    pub corrected: u64,
    /// Whether it reads far more slowly than its peers.
    #[serde(default)]
    pub slow: bool,
    /// Whether it owes an answer that is overdue.
    #[serde(default)]
    pub hung: bool,
    /// Whether it has been unplugged.
    #[serde(default)]
    pub gone: bool,
    pub read_latency_us: Option<u64>,
    pub write_latency_us: Option<u64>,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Job {
    pub kind: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// How fast it passes written space, and how long the rest of that takes.
    pub bytes_per_second: Option<u64>,
    pub seconds_left: Option<u64>,
    pub paused: bool,
    pub blocked: Option<String>,
    /// The first release's module does not say.
    #[serde(default)]
    pub cancelling: bool,
}

impl Job {
    pub fn label(&self) -> String {
        self.kind.clone() + if self.cancelling { " (going back)" } else { "" }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
pub struct LastJob {
    pub kind: String,
    pub succeeded: bool,
    pub outcome: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
pub struct Scrub {
    pub mismatches: u64,
    pub repaired: u64,
    pub unexplained: u64,
    pub suspects: Vec<String>,
    /// In seconds since 1970.
    pub finished: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub struct Range {
    pub offset: u64,
    pub length: u64,
}

impl State {
    pub const ALL: [Self; 3] = [Self::Healthy, Self::Degraded, Self::Failed];

    pub fn word(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Failed => "failed",
        }
    }
}

impl Report {
    /// Its identity as a number.
    pub fn id_number(&self) -> u128 {
        u128::from_str_radix(&self.id, 16).unwrap_or(0)
    }

    /// The name that it starts under on its own machine.
    pub fn own_name(&self) -> String {
        names::usable(&self.stored_name, self.id_number())
    }

    /// Its machine, if the module keeps that.
    pub fn home(&self) -> Option<Home> {
        let (machine, host) = self.home.as_ref()?.split_once(' ')?;
        let number = |digits| u64::from_str_radix(digits, 16).ok();
        Some(Home { machine: number(machine)?, host: number(host)? })
    }

    /// Whether it belongs to another machine.
    pub fn is_foreign(&self) -> bool {
        self.home().map(Origin::of) == Some(Origin::Foreign)
    }

    /// Whether a job of this `kind` is on its way to the end that it was started for.
    pub fn is_changing(&self, kind: &str) -> bool {
        self.job.as_ref().is_some_and(|job| job.kind == kind && !job.cancelling)
    }

    /// The member that is the device `number`.
    pub fn member(&self, number: Number) -> Option<&Member> {
        let path = number.path();
        self.members.iter().find(|member| member.device.as_ref() == Some(&path))
    }

    /// The members whose devices exist.
    pub fn devices(&self) -> impl Iterator<Item = (&Member, Device)> {
        let device = |member: &Member| Device::at(member.device.as_ref()?.as_ref()).ok();
        self.members.iter().filter_map(move |member| Some((member, device(member)?)))
    }

    /// The member whose header has the identity `id`, if its device exists.
    pub fn holder_of(&self, id: u64) -> Option<(&Member, Device)> {
        let id = Some(format!("{id:016x}"));
        self.devices().find(|(member, _)| member.id == id)
    }

    /// The devices that hold a share of the data, or may come to.
    pub fn devices_in_use(&self) -> Vec<Device> {
        self.devices().filter(|(member, _)| !member.is_out()).map(|(_, device)| device).collect()
    }

    /// The devices that were in use here, and that the array has let go by `later`.
    pub fn leavers(&self, later: &Self) -> Vec<Number> {
        let numbers = self.devices_in_use().into_iter().map(|device| device.number);
        numbers.filter(|&number| later.member(number).is_none()).collect()
    }

    /// The bytes that are beyond repair.
    pub fn lost_bytes(&self) -> u64 {
        self.lost.iter().map(|range| range.length).sum()
    }

    /// The bytes that may be wrong.
    pub fn doubtful_bytes(&self) -> u64 {
        self.in_doubt.iter().map(|range| range.length).sum()
    }

    /// The stripes whose data and parity are known to disagree.
    pub fn outstanding_mismatches(&self) -> u64 {
        let left = |scrub: &Scrub| scrub.mismatches.saturating_sub(scrub.repaired);
        self.mismatches.or(self.last_scrub.as_ref().map(left)).unwrap_or(0)
    }

    /// The devices in use whose data is not yet trusted.
    pub fn unverified(&self) -> Vec<&str> {
        let members = self.members.iter().filter(|member| member.unverified && !member.is_out());
        members.filter_map(|member| member.device.as_deref()).collect()
    }

    /// Whether every member is in place, and nothing is lost or open to doubt.
    pub fn is_sound(&self) -> bool {
        self.state == State::Healthy
            && self.lost.is_empty()
            && self.in_doubt.is_empty()
            && self.outstanding_mismatches() == 0
            && self.unverified().is_empty()
            && self.members.iter().all(|member| !member.hung || member.is_out())
    }

    /// The members that are out, and whose share no other holds or is being given.
    pub fn vacancies(&self) -> impl Iterator<Item = &Member> {
        let held = |role| self.members.iter().any(|other| other.role == role && !other.is_out());
        self.members.iter().filter(move |member| member.role.is_some() && !held(member.role))
    }
}

impl LastJob {
    /// Whether it was cancelled, which has left the array as it was before.
    pub fn is_taken_back(&self) -> bool {
        self.outcome == "cancelled" && self.kind != "scrub"
    }

    /// Whether it ran to its end, but could not recover everything.
    pub fn lost_data(&self) -> bool {
        self.outcome == "data lost"
    }
}

impl Member {
    /// What is known of its disk, for whoever has to find it.
    pub fn label(&self) -> Option<String> {
        label(self.serial.as_deref(), self.by_id.as_deref())
    }

    /// Whether `word` is its serial number or its by-id name, with or without the directory.
    pub fn is_labelled(&self, word: &Path) -> bool {
        let word = word.strip_prefix(LINKS).unwrap_or(word);
        [&self.serial, &self.by_id].into_iter().flatten().any(|known| word == Path::new(known))
    }

    /// How it holds up the array, if it does.
    pub fn hindrance(&self) -> Option<String> {
        let device = self.device.as_ref().filter(|_| !self.is_out())?;
        match (self.hung, self.slow) {
            (true, _) => Some(format!("{device} is HUNG")),
            (_, true) => Some(format!("{device} is slow")),
            _ => None,
        }
    }

    /// Whether the array does not use it.
    pub fn is_out(&self) -> bool {
        matches!(self.state.as_str(), "failed" | "missing" | "stale")
    }
}

/// A disk's serial number and by-id name, in words.
pub fn label(serial: Option<&str>, by_id: Option<&str>) -> Option<String> {
    let serial = serial.map(|serial| format!("serial {}", serial.escape_debug()));
    let link = by_id.map(|link| format!("{LINKS}/{}", link.escape_debug()));
    Some(listed(serial.into_iter().chain(link))).filter(|text| !text.is_empty())
}

/// Turns each `major:minor` in the kernel's JSON into a path.
pub fn name_devices(json: &mut Value) {
    let name = |value: &mut Value| {
        if let Some(number) = value.as_str().and_then(Number::parse) {
            *value = number.path().into();
        }
    };
    match json {
        Value::Array(items) => items.iter_mut().for_each(name_devices),
        Value::Object(fields) => {
            for (key, value) in fields {
                match (key.as_str(), value) {
                    ("device", value) => name(value),
                    ("suspects", Value::Array(devices)) => devices.iter_mut().for_each(name),
                    (_, value) => name_devices(value),
                }
            }
        }
        _ => {}
    }
}

#[cfg(test)]
pub mod samples {
    use super::*;

    /// A healthy array `r` on /dev/vda to /dev/vdd.
    pub fn healthy() -> Report {
        let member = |(role, letter)| Member {
            device: Some(format!("/dev/vd{letter}")),
            id: Some(format!("{role:016x}")),
            state: "active".into(),
            role: Some(role),
            ..Member::default()
        };
        Report {
            name: "r".into(),
            stored_name: "r".into(),
            id: "1".repeat(32),
            home: None,
            state: State::Healthy,
            code: "rdp".into(),
            prime: Some(5),
            disks: 4,
            order: "strip".into(),
            element_bytes: 4096,
            block_bytes: 512,
            size_bytes: 200 << 20,
            device_bytes: 200 << 20,
            member_bytes: 110 << 20,
            tolerance: 2,
            failures_left: 2,
            xor_engine: "avx2".into(),
            consistency: "journal".into(),
            write_cache: true,
            journalling: true,
            checksums: true,
            adding_checksums: false,
            read_only: false,
            shared_stripes: false,
            throttle_bytes: None,
            members: (0..).zip('a'..='d').map(member).collect(),
            dismissed: Vec::new(),
            job: None,
            last_job: None,
            last_scrub: None,
            lost: Vec::new(),
            mismatches: None,
            in_doubt: Vec::new(),
        }
    }

    /// The same once /dev/vdb has failed.
    pub fn degraded() -> Report {
        let mut report = Report { state: State::Degraded, failures_left: 1, ..healthy() };
        report.members[1].state = "failed".into();
        report
    }

    /// A job that is a quarter done.
    pub fn job(kind: &str) -> Option<Job> {
        let (done_bytes, total_bytes) = (1 << 20, 4 << 20);
        Some(Job {
            kind: kind.into(),
            done_bytes,
            total_bytes,
            bytes_per_second: None,
            seconds_left: None,
            paused: false,
            blocked: None,
            cancelling: false,
        })
    }
}
