// SPDX-License-Identifier: GPL-2.0
//! `status` and `locate`.

use super::overlap::{shared_disks, SharedDisk};
use super::stopped::{Scout, Stopped};
use crate::advice;
use crate::report::{Member, Range, Report, Scrub};
use crate::running::{decode, Running};
use crate::system::mapper::{node, Mapper};
use crate::terminal::{count, date, listed, note, print, print_json, size, table};
use anyhow::{anyhow, ensure, Result};
use serde::Deserialize;
use serde_json::{json, Value};

const MAX_RANGES_SHOWN: usize = 20;

pub fn status(name: Option<&str>, json: bool, check: bool) -> Result<()> {
    let mapper = Mapper::open()?;
    let Some(name) = name else { return status_of_all(&mapper, json, check) };
    let array = Running::open(&mapper, name).map_err(|error| with_cause(error, &mapper, name))?;
    let view = View::of(&array)?;
    if json { print_json(&view.json()) } else { print(view.describe()) }?;
    ensure!(!check || view.report.is_sound(), "{} needs attention", array.name);
    Ok(())
}

/// Adds to the complaint that `name` does not run what is known of it.
fn with_cause(error: anyhow::Error, mapper: &Mapper, name: &str) -> anyhow::Error {
    if !matches!(mapper.find(name), Ok(None)) {
        return error;
    }
    let mut scout = Scout::default();
    let named = scout.look().unwrap_or_default().iter().filter(|array| array.name == name);
    match named.map(describe_stopped).collect::<Vec<_>>() {
        none if none.is_empty() => error,
        texts => anyhow!("no array {name} is running\n{}", texts.join("\n")),
    }
}

fn status_of_all(mapper: &Mapper, json: bool, check: bool) -> Result<()> {
    let arrays = Running::all(mapper)?;
    let view = |array| View::of(array).inspect_err(|why| note!("{why:#}")).ok();
    let views: Vec<_> = arrays.iter().filter_map(view).collect();
    // These come first, as a disk may keep the search for the others waiting.
    if !json && !views.is_empty() {
        print(views.iter().map(View::describe).collect::<Vec<_>>().join("\n\n"))?;
    }
    let mut scout = Scout::new(check || json);
    let stopped = scout.look().inspect_err(|why| note!("{why:#}")).ok();
    let stuck = || stopped.unwrap_or_default().iter().filter(|array| array.needs.is_some());
    if json {
        let all = views.iter().map(View::json).chain(stuck().map(stopped_json));
        print_json(&all.collect::<Vec<_>>())?;
    } else {
        if arrays.is_empty() {
            print("No array is running. raidtool assemble --scan starts those that exist.")?;
        }
        for array in stopped.unwrap_or_default() {
            print(format_args!("\n{}", describe_stopped(array)))?;
        }
    }
    if check {
        let sound = views.iter().filter(|view| view.report.is_sound()).count();
        let troubled = arrays.len() - sound + stuck().count();
        ensure!(troubled == 0, "{} in need of attention", count(troubled, "array"));
        ensure!(!arrays.is_empty(), "no array is running");
        ensure!(stopped.is_some(), "some array may have failed to start");
    }
    Ok(())
}

fn describe_stopped(array: &Stopped) -> String {
    format!("{}: {}\n  {}", array.name, array.verdict(), array.next_steps().join("\n  "))
}

fn stopped_json(array: &Stopped) -> Value {
    let mut fields = json!(array);
    fields["state"] = json!("stopped");
    fields["next_steps"] = json!(array.next_steps());
    // Scripts loop over these for every array.
    fields["members"] = json!([]);
    fields["lost"] = json!([]);
    fields
}

/// A running array's report, and what only the system around it can tell.
struct View {
    report: Report,
    fields: Value,
    shared_disks: Vec<SharedDisk>,
    larger_size_bytes: Option<u64>,
}

impl View {
    fn of(array: &Running) -> Result<Self> {
        let (report, fields) = array.report_with_json()?;
        let shared_disks = shared_disks(array.mapper, &report.devices_in_use());
        let larger_size_bytes = larger_size_bytes(array, &report);
        Ok(Self { report, fields, shared_disks, larger_size_bytes })
    }

    fn next_steps(&self) -> Vec<String> {
        let name = &self.report.name;
        let growth = self.larger_size_bytes.map(|bytes| {
            format!(
                "The members have room for {}. Take it up: raidtool reshape {name}",
                size(bytes)
            )
        });
        advice::next_steps(&self.report).into_iter().chain(growth).collect()
    }

    fn json(&self) -> Value {
        let mut fields = self.fields.clone();
        fields["foreign"] = json!(self.report.is_foreign());
        fields["shared_disks"] = json!(self.shared_disks);
        fields["larger_size_bytes"] = json!(self.larger_size_bytes);
        fields["next_steps"] = json!(self.next_steps());
        fields
    }

    fn describe(&self) -> String {
        let report = &self.report;
        let headline = format!("{}: {}", report.name, advice::verdict(report));
        let members: Vec<_> = report.members.iter().map(member_row).collect();
        let mut parts = vec![headline, table(&facts(report)), table(&members)];
        parts.extend(self.shared_disks.iter().map(|shared| format!("Warning: {shared}.")));
        parts.extend(ranges("Lost", &report.lost));
        parts.extend(ranges("In doubt", &report.in_doubt));
        let steps = self.next_steps();
        if !steps.is_empty() {
            parts.push(format!("Next:\n  {}", steps.join("\n  ")));
        }
        parts.join("\n\n")
    }
}

/// What a bare `reshape` would grow the array to, if every member has more room than its slack.
fn larger_size_bytes(array: &Running, report: &Report) -> Option<u64> {
    let holders = report.devices().filter(|(member, _)| member.state == "active");
    let least_bytes = holders.map(|(_, device)| device.number.bytes()).min()?;
    let may_grow = report.is_sound() && report.job.is_none() && !report.read_only;
    if !may_grow || least_bytes < report.member_bytes + report.member_bytes / 50 {
        return None;
    }
    let bytes = array.ask("room").ok()?["new_size_bytes"].as_u64()?;
    (bytes > report.size_bytes).then_some(bytes)
}

fn facts(report: &Report) -> Vec<Vec<String>> {
    let mut device = format!("{}, {}", node(&report.name).display(), size(report.device_bytes));
    if report.device_bytes != report.size_bytes {
        device += &format!(" of {}", size(report.size_bytes));
    }
    if report.read_only {
        device += ", read-only";
    }
    let prime = report.prime.map_or(String::new(), |prime| format!(" (p = {prime})"));
    let Report { code, disks, order, xor_engine, .. } = report;
    let cell = size(report.element_bytes);
    let code =
        format!("{code}{prime} on {disks} disks, {cell} cells in {order} order, {xor_engine}");
    let switched = report.journalling && report.consistency != "journal";
    let consistency = report.consistency.clone() + if switched { ", journal for now" } else { "" };
    let shared =
        "shared by old and new capacity; reshape --strategy restripe speeds up long writes";
    let checksums = match (report.checksums, report.adding_checksums) {
        (true, true) => "being added",
        (true, false) => "on",
        (false, _) => "off",
    };
    let failed = report.last_job.as_ref().filter(|last| !last.succeeded);
    let rows = [
        ("Device", Some(device)),
        ("Code", Some(code)),
        ("Consistency", Some(consistency)),
        ("Checksums", Some(checksums.into())),
        ("Write cache", (!report.write_cache).then(|| "off".into())),
        ("Stripes", report.shared_stripes.then(|| shared.into())),
        ("Job", Some(report.job.as_ref().map_or("none".into(), advice::job))),
        ("Throttle", report.throttle_bytes.map(|rate| format!("{}/s", size(rate)))),
        ("Last job", failed.map(|last| format!("{} {}", last.kind, advice::failure(last)))),
        ("Last scrub", Some(report.last_scrub.as_ref().map_or("never".into(), dated))),
    ];
    rows.into_iter().filter_map(|(label, text)| Some(vec![label.into(), text?])).collect()
}

fn dated(scrub: &Scrub) -> String {
    listed(
        [advice::scrub(scrub)]
            .into_iter()
            .chain(scrub.finished.map(|at| format!("ended {}", date(at)))),
    )
}

fn member_row(member: &Member) -> Vec<String> {
    let role = member.role.map_or("-".into(), |role| role.to_string());
    let remarks = [
        member.gone.then(|| "unplugged".into()),
        member.hung.then(|| "hung".into()),
        member.slow.then(|| "slow".into()),
        member.unverified.then(|| "unverified".into()),
        (member.read_errors > 0).then(|| count(member.read_errors, "read error")),
        (member.corrected > 0).then(|| count(member.corrected, "stripe") + " corrected"),
        (member.checksum_errors > 0).then(|| count(member.checksum_errors, "checksum error")),
    ];
    let mut remarks: Vec<_> = remarks.into_iter().flatten().collect();
    // A disk that may have to be pulled.
    if member.is_out() || !remarks.is_empty() {
        remarks.extend(member.label());
    }
    for (what, us) in [("read", member.read_latency_us), ("write", member.write_latency_us)] {
        let us = us.filter(|_| !member.is_out());
        remarks.extend(us.map(|us| format!("{what} {:.2} ms", us as f64 / 1000.0)));
    }
    let remarks = listed(remarks);
    vec![role, member.device.clone().unwrap_or("-".into()), member.state.clone(), remarks]
}

fn ranges(label: &str, ranges: &[Range]) -> Option<String> {
    let mut text = format!("{label}, in bytes from the start of the array:");
    for range in ranges.iter().take(MAX_RANGES_SHOWN) {
        text += &format!("\n  offset {}, length {}", range.offset, range.length);
    }
    if let Some(more @ 1..) = ranges.len().checked_sub(MAX_RANGES_SHOWN) {
        text += &format!("\n  and {more} more, which --json lists");
    }
    (!ranges.is_empty()).then_some(text)
}

#[derive(Deserialize)]
struct Place {
    device: Option<String>,
    offset: u64,
    written: Option<bool>,
    #[serde(default)]
    parity: Vec<Place>,
}

pub fn locate(array: &Running, offset: u64, json: bool) -> Result<()> {
    let answer = array.ask(&format!("locate {offset}"))?;
    if json {
        return print_json(&answer);
    }
    let data: Place = decode(&answer)?;
    let row = |label: &str, place: &Place| {
        let device = place.device.clone().unwrap_or("a missing member".into());
        vec![label.into(), device, format!("byte {}", place.offset)]
    };
    let mut rows = vec![row("data", &data)];
    rows.extend(data.parity.iter().map(|place| row("parity", place)));
    let unwritten = if data.written == Some(false) { ", which was never written" } else { "" };
    print(format_args!("Byte {offset} of {}{unwritten}:\n{}", array.name, table(&rows)))
}
