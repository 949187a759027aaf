// SPDX-License-Identifier: GPL-2.0
//! `examine`.

use super::search::{first_member, search, without_spoilt};
use crate::names;
use crate::offline::FileHost;
use crate::recover::Recovery;
use crate::report;
use crate::system::block::{Device, Number};
use crate::terminal::{count, print, print_json, size, table};
use anyhow::{bail, Result};
use ecraid_engine::assemble::{probe, Found, Probe, Survey};
use ecraid_engine::bits::{bit, ones};
use ecraid_engine::control::{Keyword, Setup};
use ecraid_engine::format::{Seat, SeatState};
use ecraid_engine::host::{PAGE_BYTES, SECTOR_BYTES};
use serde::Serialize;
use std::path::{Path, PathBuf};

#[derive(Serialize)]
struct Examination {
    device: String,
    name: String,
    id: String,
    generation: u64,
    /// Whether this device's copies of the metadata are whole, at the front and at the back.
    metadata_copies: [bool; 2],
    code: String,
    prime: Option<u8>,
    disks: usize,
    tolerance: usize,
    order: &'static str,
    element_bytes: u64,
    size_bytes: u64,
    member_bytes: u64,
    consistency: &'static str,
    /// Whether it was stopped in good order.
    clean: bool,
    reshape: Option<Target>,
    lost_bytes: u64,
    members: Vec<Member>,
    ignored: Vec<Ignored>,
    /// The device that it runs as.
    running: Option<String>,
    can_start: bool,
    /// Why it cannot start, and what would help.
    needs: Option<String>,
    /// How many of the missing members must come back before it can.
    members_needed: usize,
}

#[derive(Serialize)]
struct Target {
    code: String,
    disks: usize,
}

#[derive(Serialize)]
struct Member {
    device: Option<String>,
    state: &'static str,
    role: Option<u8>,
    /// Whether its metadata was overwritten, so that its data is checked before use.
    unverified: bool,
    /// Its disk's serial number and by-id name, as last seen.
    serial: Option<String>,
    by_id: Option<String>,
}

#[derive(Serialize)]
struct Ignored {
    device: String,
    reason: &'static str,
}

pub fn examine(paths: &[PathBuf], json: bool) -> Result<()> {
    let examination = match Recovery::offer(paths, None, &[])? {
        Some(recovery) => of_recovery(&recovery)?,
        None => of_members(paths)?,
    };
    if json {
        print_json(&examination)
    } else {
        print(examination.describe())
    }
}

/// The array as it would be with its headers restored.
fn of_recovery(recovery: &Recovery) -> Result<Examination> {
    let host = recovery.preview()?;
    let Probe::Member(found) = host.block_on(probe(&host, 0))?? else {
        bail!("{} fails reads", host.path(0).display());
    };
    let setup = Setup { id: Some(recovery.id), force: true, ..Setup::default() };
    Ok(Examination {
        metadata_copies: [false; 2],
        needs: Some(recovery.advice()),
        ..Examination::of(host.path(0), &found, &host.survey(&setup)?, &host)
    })
}

fn of_members(paths: &[PathBuf]) -> Result<Examination> {
    let (path, found) = first_member(paths)?;
    let holder = Number::at(path).and_then(|number| number.holders().first().copied());
    let running = holder.filter(|holder| holder.runs_array());
    let host = FileHost::read_only(without_spoilt(&with_siblings(paths, &found, running))?)?;
    let setup = Setup { id: Some(found.header.array), read_only: true, ..Setup::default() };
    let needs = running.is_none().then(|| host.open_array(&setup).err()).flatten();
    // Forced, or alone, so that an array that is refused is described all the same.
    let setup = Setup { force: true, ..setup };
    let (survey, host) = match host.survey(&setup) {
        Ok(survey) => (survey, host),
        Err(_) => FileHost::read_only([path]).and_then(|host| Ok((host.survey(&setup)?, host)))?,
    };
    Ok(Examination {
        running: running.map(Number::path),
        can_start: running.is_none() && needs.is_none(),
        needs: needs.map(|error| format!("{error:#}")),
        ..Examination::of(path, &found, &survey, &host)
    })
}

/// `paths`, and if that is one block device, the other devices of its array.
fn with_siblings(paths: &[PathBuf], found: &Found, running: Option<Number>) -> Vec<PathBuf> {
    let [path] = paths else { return paths.into() };
    let Some(own) = Number::at(path) else { return paths.into() };
    let numbers = running.map(Number::slaves).unwrap_or_else(|| {
        let groups = search(Device::unclaimed()).groups.into_iter();
        let devices = groups.filter(|group| group.id == found.header.array).flat_map(|g| g.devices);
        devices.map(|device| device.number).collect()
    });
    let others = numbers.into_iter().filter(|&number| number != own);
    paths.iter().cloned().chain(others.map(|number| number.path().into())).collect()
}

impl Examination {
    fn of(path: &Path, found: &Found, survey: &Survey, host: &FileHost) -> Self {
        let (layouts, roster) = (&survey.shape.layouts, &survey.roster);
        let layout = &layouts.current;
        let lost_sectors = roster.lost.list().iter().map(|range| range.end - range.start);
        let ignored = survey.ignored.iter().map(|&(disk, reason)| Ignored {
            device: host.path(disk).display().to_string(),
            reason,
        });
        Self {
            device: path.display().to_string(),
            name: names::usable(roster.name(&survey.shape), survey.id),
            id: format!("{:032x}", survey.id),
            generation: found.header.generation,
            metadata_copies: found.good_ends,
            code: layout.code.name().escape_debug().to_string(),
            prime: layout.code.prime(),
            disks: layout.code.columns(),
            tolerance: layouts.iter().map(|layout| layout.code.tolerance()).min().unwrap_or(0),
            order: layout.order.word(),
            element_bytes: u64::from(layout.element_pages) * PAGE_BYTES as u64,
            size_bytes: layouts.capacity_pages() * PAGE_BYTES as u64,
            member_bytes: survey.roster.member_pages(&survey.shape) * PAGE_BYTES as u64,
            consistency: roster.settings.consistency.word(),
            clean: !roster.dirty,
            reshape: layouts.next.as_ref().map(|next| Target {
                code: next.layout.code.name().escape_debug().to_string(),
                disks: next.layout.code.columns(),
            }),
            lost_bytes: lost_sectors.sum::<u64>().saturating_mul(SECTOR_BYTES as u64),
            members: members(survey, host),
            ignored: ignored.collect(),
            running: None,
            can_start: false,
            needs: None,
            members_needed: members_needed(survey),
        }
    }

    fn describe(&self) -> String {
        let role = |role: Option<u8>| role.map_or("-".into(), |role| role.to_string());
        let members = self.members.iter().map(|member| {
            vec![
                role(member.role),
                member.device.clone().unwrap_or("-".into()),
                member.state.to_owned() + if member.unverified { ", unverified" } else { "" },
                report::label(member.serial.as_deref(), member.by_id.as_deref())
                    .unwrap_or_default(),
            ]
        });
        let ignored = self.ignored.iter().map(|Ignored { device, reason }| {
            vec![role(None), device.clone(), format!("left out: {reason}")]
        });
        let members = table(&members.chain(ignored).collect::<Vec<_>>());
        let (Self { device, name, .. }, facts) = (self, table(&self.facts()));
        format!(
            "{device} belongs to the array {name}.\n\n{facts}\n\n{members}\n\n{}",
            self.verdict()
        )
    }

    fn facts(&self) -> Vec<Vec<String>> {
        let Self { code, disks, order, tolerance, .. } = self;
        let prime = self.prime.map_or(String::new(), |prime| format!(" (p = {prime})"));
        let cell = size(self.element_bytes);
        let stop = match (self.clean, self.consistency) {
            (true, _) => "clean",
            (false, "journal") => "unclean; starting replays the log",
            (false, _) => "unclean; starting resyncs what was being written",
        };
        let copies = match self.metadata_copies {
            [true, true] => "whole at both ends",
            [true, false] => "lost at the back; starting repairs it",
            [false, true] => "lost at the front; starting repairs it",
            [false, false] => "lost at both ends",
        };
        let unverified = "metadata was overwritten, and data may be; parity checks it before use";
        let reshape = |to: &Target| format!("under way, to {} on {} disks", to.code, to.disks);
        let rows = [
            ("Identity", Some(self.id.clone())),
            (
                "Size",
                Some(format!(
                    "{}, on members of {}",
                    size(self.size_bytes),
                    size(self.member_bytes)
                )),
            ),
            (
                "Code",
                Some(format!("{code}{prime} on {disks} disks, {cell} cells in {order} order")),
            ),
            ("Tolerance", Some(count(*tolerance, "member"))),
            ("Consistency", Some(self.consistency.into())),
            ("Last stop", self.running.is_none().then(|| stop.into())),
            ("Reshape", self.reshape.as_ref().map(reshape)),
            ("Lost data", (self.lost_bytes > 0).then(|| size(self.lost_bytes))),
            (
                "Unverified",
                self.members.iter().any(|member| member.unverified).then(|| unverified.into()),
            ),
            ("Metadata", Some(format!("generation {}, {copies}", self.generation))),
        ];
        rows.into_iter().filter_map(|(label, text)| Some(vec![label.into(), text?])).collect()
    }

    fn verdict(&self) -> String {
        let name = &self.name;
        let active = self.members.iter().filter(|member| member.state == "active").count();
        let is_device = Number::at(self.device.as_ref()).is_some();
        match (&self.running, &self.needs) {
            (Some(device), _) => format!("It is running as {device}; see raidtool status."),
            (_, Some(needs)) if self.members_needed > 0 => format!(
                "It cannot start: {needs}.\nIt needs {} of those that are missing.{}",
                count(self.members_needed, "more member"),
                if is_device { "" } else { " Only the images that were named count." }
            ),
            (_, Some(needs)) if self.metadata_copies == [false; 2] => {
                format!("It cannot start with all of them, as {needs}")
            }
            (_, Some(needs)) => format!("It cannot start: {needs}."),
            _ => {
                let how = if active < self.disks { " degraded" } else { "" };
                match is_device {
                    true => format!("It can start{how}: raidtool assemble {name}"),
                    false => format!("It can start{how}, and raidtool extract can read it."),
                }
            }
        }
    }
}

/// In the middle of a reshape, both layouts must be readable.
fn members_needed(survey: &Survey) -> usize {
    let active = survey.roster.roles_where(|state| state == SeatState::Active);
    let shortfalls = survey.shape.layouts.iter().map(|layout| {
        let lacking = (layout.placement.role_mask() & !active).count_ones() as usize;
        lacking.saturating_sub(layout.code.tolerance())
    });
    shortfalls.max().unwrap_or(0)
}

/// The members by role, a missing one for each role that has none, then those without a role.
fn members(survey: &Survey, host: &FileHost) -> Vec<Member> {
    let label = |seat: Option<&Seat>| {
        let label = seat.and_then(|seat| survey.roster.notes.label(seat.member));
        let known = |text: &str| (!text.is_empty()).then(|| text.to_owned());
        (
            label.and_then(|it| known(it.serial.as_str())),
            label.and_then(|it| known(it.link.as_str())),
        )
    };
    let mut members = Vec::new();
    let mut absent_roles = survey.shape.layouts.roles();
    for (number, seat) in survey.roster.members() {
        let Some(seated) = survey.seated[number] else { continue };
        absent_roles &= !seat.role.map_or(0, bit);
        let state = match seat.state {
            SeatState::Active => "active",
            SeatState::Rebuilding | SeatState::CatchingUp => "rebuilding",
            SeatState::Failed => "stale",
            SeatState::Spare => "spare",
        };
        let device = Some(host.path(seated.disk).display().to_string());
        let unverified = state != "stale" && survey.roster.trust.unverified & bit(number) != 0;
        let (serial, by_id) = label(Some(seat));
        members.push(Member { device, state, role: seat.role, unverified, serial, by_id });
    }
    let missing = |role| {
        let (role, mut seats) = (Some(role as u8), survey.roster.members().map(|(_, seat)| seat));
        let (serial, by_id) = label(seats.find(|seat| seat.role == role));
        Member { device: None, state: "missing", role, unverified: false, serial, by_id }
    };
    members.extend(ones(absent_roles).map(missing));
    members.sort_by_key(|member| (member.role.is_none(), member.role));
    members
}
