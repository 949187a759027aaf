//! `status` and `locate`.

use super::overlap::shared_disks;
use crate::advice;
use crate::report::{Member, Range, Report};
use crate::running::{decode, Running};
use crate::system::mapper::{node, Mapper};
use crate::terminal::{count, listed, note, print, print_json, size, table};
use anyhow::{ensure, Result};
use serde::Deserialize;
use serde_json::{json, Value};

const MAX_RANGES_SHOWN: usize = 20;

pub fn status(name: Option<&str>, json: bool, check: bool) -> Result<()> {
    let mapper = Mapper::open()?;
    let (reports, expected) = match name {
        Some(name) => (vec![Running::open(&mapper, name)?.report_with_json()?], 1),
        None => {
            let arrays = Running::all(&mapper)?;
            let report =
                |array: &Running| array.report_with_json().inspect_err(|why| note!("{why:#}")).ok();
            (arrays.iter().filter_map(report).collect(), arrays.len())
        }
    };
    if json {
        let all: Vec<_> = reports
            .iter()
            .map(|(report, fields)| advised(&mapper, report, fields.clone()))
            .collect();
        if name.is_some() { print_json(&all[0]) } else { print_json(&all) }?;
    } else if expected == 0 {
        print("No array is running. raidtool assemble --scan starts those that exist.")?;
    } else {
        let texts = reports.iter().map(|(report, _)| describe(&mapper, report));
        print(texts.collect::<Vec<_>>().join("\n\n"))?;
    }
    if check {
        let unsound = reports.iter().filter(|(report, _)| !report.is_sound()).count();
        let troubled = unsound + expected - reports.len();
        ensure!(expected > 0, "no array is running");
        ensure!(troubled == 0, "{} in need of attention", count(troubled, "array"));
    }
    Ok(())
}

fn advised(mapper: &Mapper, report: &Report, mut fields: Value) -> Value {
    fields["shared_disks"] = json!(shared_disks(mapper, &report.devices_in_use()));
    fields["next_steps"] = json!(advice::next_steps(report));
    fields
}

fn describe(mapper: &Mapper, report: &Report) -> String {
    let headline = format!("{}: {}", report.name, advice::verdict(report));
    let members: Vec<_> = report.members.iter().map(member_row).collect();
    let mut parts = vec![headline, table(&facts(report)), table(&members)];
    let shared = shared_disks(mapper, &report.devices_in_use());
    parts.extend(shared.iter().map(|shared| format!("Warning: {shared}.")));
    parts.extend(ranges("Lost", &report.lost));
    parts.extend(ranges("In doubt", &report.in_doubt));
    let steps = advice::next_steps(report);
    if !steps.is_empty() {
        parts.push(format!("Next:\n  {}", steps.join("\n  ")));
    }
    parts.join("\n\n")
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
    let failed = report.last_job.as_ref().filter(|last| !last.succeeded);
    let rows = [
        ("Device", Some(device)),
        ("Code", Some(code)),
        ("Consistency", Some(consistency)),
        ("Stripes", report.shared_stripes.then(|| shared.into())),
        ("Job", Some(report.job.as_ref().map_or("none".into(), advice::job))),
        ("Throttle", report.throttle_bytes.map(|rate| format!("{}/s", size(rate)))),
        ("Last job", failed.map(|last| format!("{} {}", last.kind, advice::failure(last)))),
        ("Last scrub", Some(report.last_scrub.as_ref().map_or("never".into(), advice::scrub))),
    ];
    rows.into_iter().filter_map(|(label, text)| Some(vec![label.into(), text?])).collect()
}

fn member_row(member: &Member) -> Vec<String> {
    let role = member.role.map_or("-".into(), |role| role.to_string());
    let remarks = [
        member.unverified.then(|| "unverified".into()),
        (member.read_errors > 0).then(|| count(member.read_errors, "read error")),
        (member.corrected > 0).then(|| count(member.corrected, "stripe") + " corrected"),
    ];
    let remarks = listed(remarks.into_iter().flatten());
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
