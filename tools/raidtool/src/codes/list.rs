// SPDX-License-Identifier: GPL-2.0
//! The codes side by side.

use super::Figures;
use crate::terminal::{count, table};
use anyhow::{bail, Result};
use ecraid_engine::code::{Code, CodeRequest, Family};
use serde::Serialize;

const HEADINGS: [&str; 8] =
    ["Code", "Usable", "Survives", "Write cell", "Write strip", "Rebuild", "Balance", "Grows to"];

const KEY: &str = "\
Survives: disks that may fail, whichever they are.
Write: cells read and written for each one changed, alone or a strip at a time.
Rebuild: disks' worth of reads to replace one disk.
Balance: writes to the busiest column over the idlest. Rotation evens them out.
Grows to: the most disks with no parity recomputed. --max-disks asks for more.";

#[derive(Serialize)]
struct Entry {
    name: &'static str,
    default: bool,
    rows: usize,
    disks: usize,
    #[serde(flatten)]
    figures: Figures,
}

pub fn compare(disks: usize, parity: Option<u8>, json: bool) -> Result<String> {
    let (mut entries, mut refusals) = (Vec::new(), Vec::new());
    for family in Family::BUILT_IN {
        match Code::build(&CodeRequest { parity, ..CodeRequest::new(family, disks) }) {
            Ok(code) => entries.push(Entry {
                name: family.name(),
                default: family == Family::DEFAULT,
                rows: code.rows(),
                disks,
                figures: Figures::of(&code)?,
            }),
            Err(error) => refusals.push(format!("  {}", error.detail)),
        }
    }
    let refusals = refusals.join("\n");
    if entries.is_empty() {
        bail!("no code fits:\n{refusals}");
    }
    if json {
        return Ok(serde_json::to_string_pretty(&entries)?);
    }
    let mut rows = vec![HEADINGS.map(String::from).to_vec()];
    rows.extend(entries.iter().map(row));
    let mut text = format!("Codes for {}:\n{}\n", count(disks, "disk"), table(&rows));
    if entries.iter().any(|entry| entry.default) {
        text += "  * the default\n";
    }
    if !refusals.is_empty() {
        text += &format!("\nThese do not fit:\n{refusals}\n");
    }
    Ok(format!("{text}\n{KEY}"))
}

fn row(entry: &Entry) -> Vec<String> {
    let Entry { name, default, rows, disks, figures } = entry;
    let rebuild_reads: usize = figures.rebuild_reads.iter().sum();
    vec![
        format!("{name}{}", if *default { "*" } else { "" }),
        format!("{:.1}%", figures.usable_percent),
        figures.tolerance.to_string(),
        format!("{:.2}", figures.write_cost),
        format!("{:.2}", figures.strip_write_cost),
        format!("{:.2}", rebuild_reads as f64 / (rows * disks) as f64),
        format!("{:.1}", figures.load_balance),
        if figures.max_disks > *disks { figures.max_disks.to_string() } else { "-".into() },
    ]
}
