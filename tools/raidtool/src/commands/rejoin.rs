// SPDX-License-Identifier: GPL-2.0
//! A member appears while its array runs, and nobody is there to ask.

use super::search::Findings;
use super::{members, overlap};
use crate::offline;
use crate::report::Report;
use crate::running::Running;
use crate::system::block::Device;
use crate::terminal::say;
use anyhow::{bail, ensure, Result};
use ecraid_engine::assemble::Probe;
use ecraid_engine::format::Header;

/// Gives a running array a member that has come late or missed writes, if it lacks one.
pub fn rejoin(array: &Running, device: &Device, others: &Findings) -> Result<()> {
    let (name, report) = (&array.name, array.report()?);
    if report.member(device.number).is_some_and(|member| member.state != "stale") {
        say!("{device} is in the running array {name}.");
        return Ok(());
    }
    let Probe::Member(found) = offline::probe(&device.path)? else {
        bail!("{device} has lost its ecraid metadata");
    };
    let lacks_one = report.vacancies().next().is_some()
        || report.members.iter().any(|member| member.state == "missing");
    let holder = report.holder_of(found.header.member);
    if let Some((_, held)) = holder.filter(|(member, _)| !member.is_out()) {
        say!("{name} runs without {device}, which is a copy of its member {held} or a path to it.");
    } else if report.read_only || !lacks_one {
        say!("{name} runs without {device}.");
    } else if report.dismissed.contains(&format!("{:016x}", found.header.member)) {
        say!("{name} runs without {device}, which was failed or removed by hand.");
        say!("To take it back: raidtool add {name} {device}");
    } else if device.number.is_read_only() {
        say!("{name} runs without {device}, which is write-protected.");
    } else if let Some(rival) = rival(&report, device, &found.header, others) {
        bail!("{device} and {rival} are copies of one member; give the right one to raidtool add");
    } else {
        ensure!(
            !members::ran_apart(&found, &report),
            "{device} was written apart from {name}; to overwrite it: raidtool add {name} {device} --force"
        );
        members::add(array, std::slice::from_ref(&device.path), false)?;
    }
    Ok(())
}

/// Another device that has as good a claim to be this member.
fn rival(report: &Report, device: &Device, header: &Header, others: &Findings) -> Option<Device> {
    let held = report.holder_of(header.member).map(|(_, held)| held);
    let held = held.filter(|held| held.number != device.number);
    let held = held.and_then(|held| Some((overlap::header(&held)?, held)));
    let free = others.twins(device, header).map(|(twin, its)| (*its, twin.clone()));
    free.chain(held).find(|(its, _)| its.generation >= header.generation).map(|(_, twin)| twin)
}
