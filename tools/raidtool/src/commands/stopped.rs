// SPDX-License-Identifier: GPL-2.0
//! The arrays that are on this machine's disks, but do not run.

use super::search::{search, Group};
use crate::offline::FileHost;
use crate::running::Running;
use crate::system::block::{Device, Number};
use crate::system::home::Origin;
use crate::system::mapper::Mapper;
use crate::terminal::{listed, note, print_json};
use anyhow::{bail, ensure, Context, Result};
use ecraid_engine::control::Setup;
use ecraid_engine::host::PAGE_BYTES;
use serde::{Deserialize, Serialize};
use std::io::Read;
use std::process::{Command, Stdio};
use std::sync::mpsc::{channel, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

/// How long a command waits that has other work than this search.
const SHORT_WAIT: Duration = Duration::from_secs(20);
/// Enough for many disks to spin up in turn.
const LONG_WAIT: Duration = Duration::from_secs(180);
const NO_MODULE: &str = "this kernel has no module dm-ecraid";

/// An array that does not run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stopped {
    pub name: String,
    pub id: String,
    /// Whether it belongs to another machine.
    pub foreign: bool,
    pub code: Option<String>,
    pub disks: Option<usize>,
    pub size_bytes: Option<u64>,
    pub devices: Vec<String>,
    /// Why it cannot start, if it cannot.
    pub needs: Option<String>,
    /// A name that it can start under.
    pub start_name: String,
}

impl Stopped {
    fn of(group: &Group, start_name: String) -> Self {
        let setup = Setup { id: Some(group.id), read_only: true, ..Setup::default() };
        let host = || FileHost::read_only(group.devices.iter().map(|device| &device.path));
        let needs = host().and_then(|host| host.open_array(&setup)).err();
        let layouts = group.shape.as_ref().map(|shape| &shape.layouts);
        Self {
            name: group.name.clone(),
            id: format!("{:032x}", group.id),
            foreign: group.origin == Origin::Foreign,
            start_name,
            code: layouts.map(|layouts| layouts.current.code.name().escape_debug().to_string()),
            disks: layouts.map(|layouts| layouts.current.code.columns()),
            size_bytes: layouts.map(|layouts| layouts.capacity_pages() * PAGE_BYTES as u64),
            devices: group.devices.iter().map(Device::to_string).collect(),
            needs: needs.map(|error| format!("{error:#}")),
        }
    }

    /// Its state, in a sentence.
    pub fn verdict(&self) -> String {
        match &self.needs {
            Some(needs) => format!("stopped, and CANNOT START: {needs}."),
            None if self.foreign => "stopped, and from another machine.".into(),
            None => "stopped.".into(),
        }
    }

    /// What the administrator can do.
    pub fn next_steps(&self) -> Vec<String> {
        let (name, devices) = (&self.start_name, self.devices.join(" "));
        let is_protected =
            |path: &String| Number::at(path.as_ref()).is_some_and(Number::is_read_only);
        match self.needs.as_deref() {
            Some(NO_MODULE) => vec!["Install the module for this kernel, or boot one that has it.".into()],
            None if self.devices.iter().any(is_protected) => vec![format!(
                "Some members are write-protected. To read it: raidtool assemble {name} {devices} --read-only"
            )],
            Some(_) => vec![format!("See what it needs: raidtool examine {devices}")],
            None => vec![format!("Start it: raidtool assemble {name} {devices}")],
        }
    }

    /// Which array it is, in words.
    pub fn whereabouts(&self) -> String {
        format!("{} on {}", self.name, listed(&self.devices))
    }
}

/// Warns of a stopped array that has this name, unless it is being overwritten by way of `devices`.
pub fn note_namesakes(name: &str, devices: &[Device]) {
    let is_taken =
        |path: &String| devices.iter().any(|it| Number::at(path.as_ref()) == Some(it.number));
    let mut scout = Scout::default();
    let stopped = scout.look().inspect_err(|error| note!("{error:#}")).unwrap_or_default();
    for other in stopped.iter().filter(|it| it.name == name && !it.devices.iter().any(is_taken)) {
        let outcome = match other.foreign {
            true => format!("and starts as {}", other.start_name),
            false => "so assemble will need devices".into(),
        };
        note!("warning: the stopped array {} has the same name, {outcome}", other.whereabouts());
    }
}

/// The hidden command that a [`Scout`] runs.
pub fn scout() -> Result<()> {
    let mapper = Mapper::open()?;
    let mut stopped = Vec::new();
    let found = search(candidates());
    for group in &found.groups {
        if Running::with_id(&mapper, group.id)?.is_none() {
            let name = found.start_name(group);
            let is_taken = mapper.find(&name)?.is_some();
            stopped.push(Stopped::of(group, if is_taken { group.name_with_id() } else { name }));
        }
    }
    if !stopped.is_empty() && mapper.lacks_module()? {
        stopped.iter_mut().for_each(|array| _ = array.needs.get_or_insert(NO_MODULE.into()));
    }
    stopped.sort_by(|a, b| (&a.name, &a.id).cmp(&(&b.name, &b.id)));
    print_json(&stopped)
}

fn candidates() -> Vec<Device> {
    let mut devices = Device::unclaimed();
    devices.retain(|device| device.number.user().is_none());
    devices
}

/// Looks for stopped arrays in a process of its own, since one that reads a hung disk cannot exit.
#[derive(Default)]
pub struct Scout {
    is_patient: bool,
    pending: Option<Receiver<Result<Vec<Stopped>>>>,
    found: Vec<Stopped>,
    /// The devices when the last look began, unless it failed.
    seen: Option<Vec<Sighting>>,
}

#[derive(PartialEq, Eq)]
struct Sighting {
    number: Number,
    sequence: Option<String>,
    /// Of a member only: any other disk may be written all day.
    writes: Option<u64>,
}

impl Scout {
    /// One that waits long if the answer `is_needed`.
    pub fn new(is_needed: bool) -> Self {
        Self { is_patient: is_needed, ..Self::default() }
    }

    /// The stopped arrays. Disks are read again only after a change, so that they can sleep.
    pub fn look(&mut self) -> Result<&[Stopped]> {
        let devices = candidates();
        let now = self.sightings(&devices);
        if self.pending.is_none() && self.seen.as_ref() == Some(&now) {
            return Ok(&self.found);
        }
        let is_late = self.pending.is_some();
        let pending = self.pending.take().map_or_else(send_out, Ok)?;
        self.seen = None;
        let wait = if self.is_patient { LONG_WAIT } else { SHORT_WAIT };
        match pending.recv_timeout(if is_late { Duration::ZERO } else { wait }) {
            Err(RecvTimeoutError::Timeout) => {
                self.pending = Some(pending);
                bail!("cannot look for stopped arrays: a disk does not answer");
            }
            answer => self.found = answer?.context("cannot look for stopped arrays")?,
        }
        self.seen = (!is_late).then_some(now);
        Ok(&self.found)
    }

    fn sightings(&self, devices: &[Device]) -> Vec<Sighting> {
        let is_member =
            |it: &Device| self.found.iter().any(|a| a.devices.contains(&it.to_string()));
        let sighting = |device: &Device| Sighting {
            number: device.number,
            sequence: device.number.sequence(),
            writes: device.number.writes().filter(|_| is_member(device)),
        };
        devices.iter().map(sighting).collect()
    }
}

fn send_out() -> Result<Receiver<Result<Vec<Stopped>>>> {
    let mut command = Command::new("/proc/self/exe");
    command.arg("scout").stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn().context("cannot look for stopped arrays")?;
    let (sender, receiver) = channel();
    let mut answer = move || {
        let mut json = Vec::new();
        child.stdout.take().context("no pipe")?.read_to_end(&mut json)?;
        let status = child.wait()?;
        ensure!(status.success(), "raidtool scout ended with {status}");
        Ok(serde_json::from_slice(&json)?)
    };
    thread::spawn(move || sender.send(answer()).is_ok());
    Ok(receiver)
}
