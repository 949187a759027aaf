// SPDX-License-Identifier: GPL-2.0
//! `assemble`.

use super::jobs::{self, ScrubMode};
use super::notes;
use super::rejoin::rejoin;
use super::restore;
use super::search::{search, Findings, Group, Reused};
use crate::advice;
use crate::cli::Assemble;
use crate::offline::{self, FileHost};
use crate::running::{self, Running};
use crate::system::block::Device;
use crate::system::mapper::{await_udev, check_name, node, Mapper};
use crate::system::signatures;
use crate::terminal::{count, listed, note, say, size};
use anyhow::{bail, ensure, Context, Result};
use ecraid_engine::assemble::{Probe, Survey};
use ecraid_engine::control::Setup;
use ecraid_engine::format::SeatState;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

const LOOK_INTERVAL: Duration = Duration::from_millis(250);

/// How an attempt ended.
#[derive(PartialEq, Eq)]
enum Attempt {
    Done,
    MembersAbsent,
}

struct Assembler<'a> {
    mapper: Mapper,
    options: &'a Assemble,
}

pub fn assemble(options: &Assemble) -> Result<()> {
    options.name.as_deref().map(check_name).transpose()?;
    let given = Device::distinct(&options.devices)?;
    let assembler = Assembler { mapper: Mapper::open()?, options };
    let outcome = match (&options.name, &options.incremental) {
        (Some(name), _) if !given.is_empty() => assembler.of_devices(name, given),
        (Some(name), _) => assembler.retry(|found, patient| assembler.named(name, found, patient)),
        // Udev asked for this one, and nothing waits for it to end.
        (None, Some(path)) => return assembler.incremental(path),
        (None, None) => assembler.retry(|found, patient| assembler.all(found, patient)),
    };
    await_udev();
    outcome
}

impl Assembler<'_> {
    /// Makes an attempt whenever the block devices change, and a last one when the time is up.
    fn retry(&self, attempt: impl Fn(Findings, bool) -> Result<Attempt>) -> Result<()> {
        let deadline = Instant::now() + Duration::from_secs(self.options.wait.unwrap_or(0).into());
        loop {
            let exclusion = self.mapper.exclude_others()?;
            let (devices, patient) = (Device::unclaimed(), Instant::now() < deadline);
            if attempt(search(devices.clone()), patient)? == Attempt::Done || !patient {
                return Ok(());
            }
            drop(exclusion);
            while Instant::now() < deadline && Device::unclaimed() == devices {
                sleep(LOOK_INTERVAL);
            }
        }
    }

    fn of_devices(&self, name: &str, devices: Vec<Device>) -> Result<()> {
        let _exclusion = self.mapper.exclude_others()?;
        self.mapper.check_free(name)?;
        restore::headers(&self.mapper, name, self.options)?;
        let found = search(devices.clone());
        if let Some(outcome) = self.take_back(name, &found, &devices) {
            return outcome;
        }
        let Findings { groups, unusable, .. } = &found;
        if groups.is_empty() {
            unusable.iter().for_each(|(device, why)| note!("{device}: {why}"));
            bail!("no usable ecraid metadata on {}", listed(&devices));
        }
        let is_usable = |device: &&Device| unusable.iter().all(|(other, _)| other != *device);
        // The engine refuses a newer format outright, since that disk may know of later changes.
        let is_newer = |it: &&Device| matches!(offline::probe(&it.path), Ok(Probe::Newer(_)));
        let judged = devices.iter().filter(|device| is_usable(device) || is_newer(device));
        let all = FileHost::read_only(judged.map(|device| &device.path))?;
        let named: Vec<_> = groups.iter().filter(|group| group.name == name).collect();
        let id = if named.is_empty() {
            all.survey(&self.setup(None))?.id
        } else {
            self.choose(&named)?.id
        };
        all.survey(&self.setup(Some(id)))?;
        found.note_unusable();
        self.start(name, id, &devices.iter().filter(is_usable).cloned().collect::<Vec<_>>())
    }

    /// Starts with named members that have become something else, if the array needs them and the
    /// user insists. Force given for another reason must not cost a disk's new contents.
    fn take_back(&self, name: &str, found: &Findings, devices: &[Device]) -> Option<Result<()>> {
        let first = found.reused.iter().find(|it| it.name == name).or(found.reused.first())?;
        let wanted = |group: &&Group| group.id == first.id || group.name == name;
        if found.groups.iter().filter(wanted).any(|group| self.can_start(group)) {
            return None;
        }
        let reused: Vec<_> = found.reused.iter().filter(|it| it.id == first.id).collect();
        let is_taken = |device: &&Device| {
            reused.iter().any(|it| it.device == **device)
                || found.unusable.iter().all(|(other, _)| other != *device)
        };
        let taken: Vec<_> = devices.iter().filter(is_taken).cloned().collect();
        if !self.options.force {
            let setup = self.setup(Some(first.id));
            if host(&taken).and_then(|host| host.inspect(&setup)).is_ok() {
                note!("--force takes back former members, and destroys what they hold now");
            }
            return None;
        }
        Some(self.start_over(name, first.id, &taken, &reused))
    }

    fn named(&self, name: &str, found: Findings, patient: bool) -> Result<Attempt> {
        self.mapper.check_free(name)?;
        let id = self.options.id.as_ref();
        let has_id =
            |group: &&Group| id.is_some_and(|id| format!("{:032x}", group.id).starts_with(id));
        let named =
            id.map_or_else(|| found.called(name), |_| found.groups.iter().filter(has_id).collect());
        // An array from elsewhere gets the bare name only if this machine's own has not come.
        let is_ready = |group: &&Group| {
            (id.is_some() || found.start_name(group) == name) && self.is_complete(group)
        };
        if patient && !named.iter().any(is_ready) {
            return Ok(Attempt::MembersAbsent);
        }
        found.note_unusable();
        if named.is_empty() {
            let wanted = id.map_or(format!("called {name}"), |id| format!("with the id {id}"));
            let others = listed(found.groups.iter().map(|group| &group.name));
            let hint = if others.is_empty() { others } else { format!("; found: {others}") };
            bail!("no free block device is a member of an array {wanted}{hint}");
        }
        let group = self.choose(&named)?;
        self.start(name, group.id, &group.devices).map(|()| Attempt::Done)
    }

    fn all(&self, found: Findings, patient: bool) -> Result<Attempt> {
        let mut names = Vec::new();
        for group in &found.groups {
            let name = found.start_name(group);
            if !names.contains(&name) && Running::with_id(&self.mapper, group.id)?.is_none() {
                names.push(name);
            }
        }
        let (mut attempt, mut failures) = (Attempt::Done, 0);
        for name in &names {
            let named: Vec<_> =
                found.groups.iter().filter(|group| found.start_name(group) == *name).collect();
            if self.mapper.find(name)?.is_some() && !named.iter().any(|group| self.can_start(group))
            {
                continue;
            }
            if patient && !named.iter().any(|group| self.is_complete(group)) {
                attempt = Attempt::MembersAbsent;
                continue;
            }
            let group = self.choose(&named);
            if let Err(error) = group.and_then(|group| self.start(name, group.id, &group.devices)) {
                note!("{error:#}");
                failures += 1;
            }
        }
        if attempt == Attempt::Done {
            found.note_unusable();
            ensure!(failures == 0, "{} did not start", count(failures, "array"));
            if names.is_empty() {
                say!("No stopped array was found.");
            }
        }
        Ok(attempt)
    }

    fn incremental(&self, path: &Path) -> Result<()> {
        let device = Device::at(path)?;
        let Findings { groups, unusable, .. } = search(vec![device.clone()]);
        if let Some((_, why)) = unusable.first() {
            bail!("leaving out {device}: {why}");
        }
        let Group { id, .. } =
            groups.first().with_context(|| format!("{device} has no ecraid metadata"))?;
        self.retry(|found, patient| {
            if let Some(array) = Running::with_id(&self.mapper, *id)? {
                return rejoin(&array, &device, &found).map(|()| Attempt::Done);
            }
            let Some(group) = found.groups.iter().find(|group| group.id == *id) else {
                say!("{device} has gone or is in use.");
                return Ok(Attempt::Done);
            };
            let name = &found.start_name(group);
            // More members would not settle two copies of one.
            let survey = host(&group.devices)?.survey(&self.setup(Some(*id)));
            let survey = survey.with_context(|| format!("cannot start {name}"))?;
            if survey.lost_members && (patient || self.options.wait.is_none()) {
                say!("{name} has {} so far.", count(group.devices.len(), "member"));
                return Ok(Attempt::MembersAbsent);
            }
            self.start(name, *id, &group.devices)?;
            rejoin(&Running::open(&self.mapper, name)?, &device, &found).map(|()| Attempt::Done)
        })
    }

    /// Of arrays with one name, the one that can start. Former members of an older one cannot.
    fn choose<'g>(&self, named: &[&'g Group]) -> Result<&'g Group> {
        let mut able = named.iter().filter(|group| named.len() == 1 || self.can_start(group));
        match (able.next().or(named.first()), able.next()) {
            (Some(first), Some(second)) => bail!(
                "two arrays are called {}, on {} and on {}; give the devices of one",
                first.name,
                listed(&first.devices),
                listed(&second.devices)
            ),
            (first, _) => first.copied().context("no array was found"),
        }
    }

    fn can_start(&self, group: &Group) -> bool {
        host(&group.devices).and_then(|host| host.inspect(&self.setup(Some(group.id)))).is_ok()
    }

    /// Whether every member that was in use when the array last ran is there.
    fn is_complete(&self, group: &Group) -> bool {
        let survey = host(&group.devices).and_then(|host| host.survey(&self.setup(Some(group.id))));
        survey.is_ok_and(|survey| !survey.lost_members)
    }

    fn setup(&self, id: Option<u128>) -> Setup {
        Setup {
            id,
            force: self.options.force,
            read_only: self.options.read_only,
            ..Setup::default()
        }
    }

    fn start(&self, name: &str, id: u128, devices: &[Device]) -> Result<()> {
        self.start_over(name, id, devices, &[])
    }

    /// Starts on `devices`, of which those in `reused` lose what they have become.
    fn start_over(
        &self,
        name: &str,
        id: u128,
        devices: &[Device],
        reused: &[&Reused],
    ) -> Result<()> {
        self.activate(name, id, devices, reused).with_context(|| format!("cannot start {name}"))?;
        let array = Running::open(&self.mapper, name)?;
        notes::update(&array);
        if !reused.is_empty() {
            note!("warning: whatever was written to those disks has replaced data of {name}");
            // Whole headers give the engine no cause to check for itself.
            jobs::scrub_if_idle(&array, ScrubMode::Check)
                .unwrap_or_else(|error| note!("{error:#}"));
        }
        let report = array.report()?;
        let (node, size) = (node(name), size(report.size_bytes));
        say!("Started {}, {size}: {}", node.display(), advice::verdict(&report));
        advice::next_steps(&report).iter().for_each(|step| say!("  {step}"));
        Ok(())
    }

    /// Device-mapper would refuse the whole table for one device that it cannot open for writing.
    fn without_protected(&self, name: &str, id: u128, devices: &[Device]) -> Result<Vec<Device>> {
        let is_protected =
            |device: &Device| !self.options.read_only && device.number.is_read_only();
        let (protected, others): (Vec<_>, Vec<_>) = devices.iter().cloned().partition(is_protected);
        if protected.is_empty() {
            return Ok(others);
        }
        // A protected member may be the only one to know that the others are outdated.
        let setup = self.setup(Some(id));
        let all = host(devices)?;
        all.inspect(&setup)?;
        let active = |survey: Survey| survey.roster.roles_where(|state| state == SeatState::Active);
        let (rest, current) = (host(&others)?, active(all.survey(&setup)?));
        ensure!(
            rest.inspect(&setup).is_ok() && active(rest.survey(&setup)?) & !current == 0,
            "it needs the write-protected {}; to read it: raidtool assemble {name} --read-only",
            listed(&protected)
        );
        protected.iter().for_each(|device| note!("leaving out {device}: it is write-protected"));
        Ok(others)
    }

    fn activate(&self, name: &str, id: u128, devices: &[Device], reused: &[&Reused]) -> Result<()> {
        if let Some(array) = Running::with_id(&self.mapper, id)? {
            bail!("these members belong to the running array {}", array.name);
        }
        self.mapper.check_free(name)?;
        let devices = &self.without_protected(name, id, devices)?;
        let (host, setup) = (host(devices)?, self.setup(Some(id)));
        let (summary, survey) = (host.inspect(&setup)?, host.survey(&setup)?);
        let mut members = Vec::new();
        for (disk, device) in (0..).zip(devices) {
            match survey.ignored.iter().find(|(ignored, _)| *ignored == disk) {
                Some((_, why)) => note!("leaving out {device}: {why}"),
                None => members.push(device.clone()),
            }
        }
        members.iter().try_for_each(Device::check_unused)?;
        let mut words = vec![format!("id {id:032x}")];
        words.extend(setup.force.then(|| "force".into()));
        let numbers: Vec<_> = members.iter().map(|member| member.number).collect();
        let mut table = running::table(summary.family.name(), &words, &numbers);
        (table.sectors, table.read_only) = (summary.capacity_sectors, setup.read_only);
        self.mapper.load_target()?;
        let dry = Setup { read_only: true, ..setup };
        let wipe = || {
            for Reused { device, foreign, .. } in reused {
                note!("taking {device}, which holds {}", foreign.content);
                if !setup.read_only && members.contains(device) {
                    signatures::wipe_only(&device.path, &foreign.signatures)?;
                }
            }
            Ok(())
        };
        self.mapper.create(name, &running::uuid(id), &table, wipe).map_err(|refusal| {
            // Only opening reads the log and the maps, and the kernel answers with a bare errno.
            host.open_array(&dry).err().unwrap_or(refusal)
        })
    }
}

fn host(devices: &[Device]) -> Result<FileHost> {
    FileHost::read_only(devices.iter().map(|device| &device.path))
}
