// SPDX-License-Identifier: GPL-2.0
//! Boots the VMs, and keeps their results in `build/bench`.

use crate::row::Row;
use crate::{chart, io, jobs, scale, tables, Options, Part};
use anyhow::{ensure, Context, Result};
use clap::ValueEnum;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

const OUT: &str = "build/bench";
const PAGE: &str = "Documentation/performance.md";
/// The part of the page between these lines is generated.
const MARKS: [&str; 2] = ["<!-- make bench: begin -->\n", "<!-- make bench: end -->\n"];

fn word(part: Part) -> String {
    part.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

fn file(part: Part) -> PathBuf {
    Path::new(OUT).join(format!("{}.json", word(part)))
}

pub fn run(options: &Options) -> Result<()> {
    fs::create_dir_all(OUT)?;
    let parts = if options.parts.is_empty() { Part::value_variants() } else { &options.parts };
    for &part in parts.iter().filter(|_| !options.reuse) {
        fs::write(file(part), serde_json::to_string_pretty(&measure(part, options)?)?)?;
    }
    let mut rows: Vec<Row> = Vec::new();
    for file in Part::value_variants().iter().map(|&part| file(part)).filter(|file| file.exists()) {
        rows.extend(serde_json::from_slice::<Vec<Row>>(&fs::read(file)?)?);
    }
    let (tables, chart) = (tables::markdown(&rows), chart::draw(&rows).to_string());
    fs::write(format!("{OUT}/results.json"), serde_json::to_string_pretty(&rows)?)?;
    fs::write(format!("{OUT}/results.md"), &tables)?;
    fs::write(format!("{OUT}/results.svg"), &chart)?;
    if options.publish {
        publish(&tables, &chart)?;
    }
    let (judged, missed) =
        (rows.iter().filter(|row| row.target.is_some()), rows.iter().filter(|row| row.is_missed()));
    println!(
        "{} of {} targets missed; results are in {OUT}/results.{{json,md,svg}}",
        missed.count(),
        judged.count()
    );
    Ok(())
}

fn publish(tables: &str, chart: &str) -> Result<()> {
    let page = fs::read_to_string(PAGE)?;
    let [begin, end] = MARKS;
    let around =
        page.split_once(begin).zip(page.split_once(end)).context("the page has lost its marks")?;
    fs::write(PAGE, [around.0 .0, begin, tables, end, around.1 .1].concat())?;
    Ok(fs::write("Documentation/performance.svg", chart)?)
}

fn measure(part: Part, options: &Options) -> Result<Vec<Row>> {
    let vm = match part {
        Part::Xor => return rows_from(&mut Command::new("scripts/bench-xor"), ""),
        Part::Io | Part::Defaults => format!("--disks {}", io::DISKS),
        Part::Jobs => format!(
            "--disks {} --drive-opts throttling.group=all,throttling.bps-total={}",
            jobs::DISKS,
            jobs::LIMIT_BYTES
        ),
        Part::Scale => format!("--disks {} --disk-size {}M", scale::DISKS, scale::DISK_MIB),
    };
    fs::copy(std::env::current_exe()?, format!("{OUT}/guest"))?;
    let only: String =
        options.only.iter().map(|word| format!(" --only '{}'", word.replace('\'', ""))).collect();
    let script = format!(
        "cp \"$CHECKOUT/{OUT}/guest\" /tmp && /tmp/guest --guest --repeats {} --run-ms {}{only} {}",
        options.repeats,
        options.run_ms,
        word(part)
    );
    rows_from(Command::new("scripts/vm").args(vm.split(' ')).args(["--memory", "2G"]), &script)
}

/// Runs `command` on `input`, and shows and collects the rows that it prints.
fn rows_from(command: &mut Command, input: &str) -> Result<Vec<Row>> {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    child.stdin.take().context("no pipe")?.write_all(input.as_bytes())?;
    let mut rows = Vec::new();
    for line in BufReader::new(child.stdout.take().context("no pipe")?).lines() {
        let line = line?;
        let row: Row = serde_json::from_str(&line).with_context(|| format!("not a row: {line}"))?;
        let Row { section, name, quantity, ours, peer, ratio, .. } = &row;
        let verdict = if row.is_missed() { "  MISSED" } else { "" };
        println!("{section}: {name}: {quantity} {ours:.2} / {peer:.2} = {ratio:.2}{verdict}");
        rows.push(row);
    }
    ensure!(child.wait()?.success(), "{:?} failed", command.get_program());
    Ok(rows)
}
