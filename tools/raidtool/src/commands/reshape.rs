// SPDX-License-Identifier: GPL-2.0
//! `reshape`.

use super::claim::Claim;
use super::create::code_words;
use super::jobs::take_up_growth;
use super::members::{find_member, guard_other_half};
use super::shrink;
use crate::cli::Reshape;
use crate::report::Report;
use crate::running::{decode, Running};
use crate::system::block::{Device, Number};
use crate::terminal::{confirm, is_interactive, note, print, print_json, say, size, table};
use anyhow::{ensure, Result};
use ecraid_engine::control::Keyword;
use serde::Deserialize;

/// What one strategy would do.
#[derive(Deserialize)]
struct Cost {
    strategy: String,
    route: String,
    read_bytes: u64,
    written_bytes: u64,
    new_size_bytes: u64,
    /// Member I/O for a long write afterwards, in percent of its length.
    sequential_write_percent: u64,
    /// The same on a new array of that shape.
    fresh_sequential_write_percent: u64,
}

#[derive(Deserialize)]
struct Plan {
    #[serde(flatten)]
    chosen: Cost,
    strategies: Vec<Cost>,
}

pub fn reshape(array: &Running, options: &Reshape) -> Result<()> {
    let report = array.report()?;
    let added = Device::distinct(&options.add)?;
    let message = message(&report, &added, options)?;
    if !options.force && !options.dry_run {
        added.iter().try_for_each(|device| guard_other_half(&report, device))?;
    }
    let new: Vec<_> =
        added.into_iter().filter(|device| report.member(device.number).is_none()).collect();
    let claim = Claim::for_array(&new, array, &report)?;
    let answer = array.ask(&format!("{message} dry_run"))?;
    let plan: Plan = decode(&answer)?;
    let new_bytes = plan.chosen.new_size_bytes;
    let shrinks = new_bytes < report.device_bytes;
    if shrinks {
        shrink::check(array, &report, new_bytes)?;
    }
    if options.json {
        print_json(&answer)?;
    } else {
        print(describe(&report, &plan))?;
    }
    let leaving: Vec<_> = options.remove.iter().filter_map(|path| Number::at(path)).collect();
    claim.warn_of_shared_disks(array, &report, &leaving);
    if options.dry_run {
        claim.obstacles().for_each(|obstacle| note!("{obstacle}, which --force would overwrite"));
        return Ok(());
    }
    claim.authorise(options.force)?;
    if !options.yes {
        ask(&report, new_bytes)?;
    }
    claim.test_apart_from(array, &report)?;
    if shrinks {
        shrink::shrink(array, new_bytes, || start(array, &claim, &message))?;
    } else {
        start(array, &claim, &message)?;
    }
    if options.json {
        return array.take_up_growth().map(drop);
    }
    say!("Reshaping {0}. Follow it with: raidtool wait {0}", array.name);
    take_up_growth(array)
}

fn message(report: &Report, added: &[Device], options: &Reshape) -> Result<String> {
    // A claim checks the added disks, and a dry run must pass before they are wiped.
    let mut words = vec!["reshape force".to_owned()];
    words.extend(added.iter().map(|device| format!("add {}", device.number)));
    for path in &options.remove {
        words.push(format!("remove {}", find_member(report, path)?.0.number));
    }
    let (family, code_options) = code_words(&options.code)?;
    words.extend(family.map(|family| format!("code {family}")));
    words.extend(code_options);
    words.extend(options.size.map(|bytes| format!("size {bytes}")));
    words.extend(options.strategy.map(|strategy| format!("strategy {}", strategy.word())));
    Ok(words.join(" "))
}

fn ask(report: &Report, new_bytes: u64) -> Result<()> {
    let name = &report.name;
    let Some(cut @ 1..) = report.device_bytes.checked_sub(new_bytes) else {
        return if is_interactive() { confirm(format_args!("Reshape {name}?")) } else { Ok(()) };
    };
    let loss = format!("the last {} of {name} will be lost for good", size(cut));
    ensure!(is_interactive(), "{loss}; pass --yes to go on");
    confirm(format_args!("If you go on, {loss}. Shrink it?"))
}

fn start(array: &Running, claim: &Claim, message: &str) -> Result<()> {
    claim.wipe()?;
    array.send(message).map(drop)
}

fn describe(report: &Report, plan: &Plan) -> String {
    let heading = ["Strategy", "New size", "Reads", "Writes", "Long writes afterwards", "Route"];
    let mut rows = vec![heading.map(String::from).to_vec()];
    for cost in &plan.strategies {
        let mark = if cost.strategy == plan.chosen.strategy { " (chosen)" } else { "" };
        rows.push(vec![
            format!("{}{mark}", cost.strategy),
            size(cost.new_size_bytes),
            size(cost.read_bytes),
            size(cost.written_bytes),
            format!("{:.2}x a new array's I/O", cost.write_penalty()),
            cost.route.clone(),
        ]);
    }
    let name = &report.name;
    let mut text = format!("{name} holds {} now.\n\n{}\n", size(report.size_bytes), table(&rows));
    if plan.chosen.write_penalty() > 1.1 {
        text += &format!(
            "\nLong writes will no longer fill whole stripes, and will cost {:.1} times the I/O.\n\
             To undo that at any later time: raidtool reshape {name} --strategy restripe\n",
            plan.chosen.write_penalty()
        );
    }
    text
}

impl Cost {
    fn write_penalty(&self) -> f64 {
        self.sequential_write_percent as f64 / self.fresh_sequential_write_percent.max(1) as f64
    }
}
