// SPDX-License-Identifier: GPL-2.0
//! `reshape`.

use super::claim::Claim;
use super::create::code_words;
use super::jobs::take_up_growth;
use super::members::{find_member, guard_other_half, welcome};
use super::shrink;
use crate::cli::Reshape;
use crate::report::Report;
use crate::running::{decode, Running};
use crate::system::block::{Device, Number};
use crate::terminal::{
    confirm, confirm_or_choose, is_interactive, note, print, print_json, say, size, table,
};
use anyhow::{ensure, Result};
use ecraid_engine::control::{Keyword, Strategy};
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
    /// The same in the space that there is now, and in what is added, if any is.
    old_space_write_percent: Option<u64>,
    new_space_write_percent: Option<u64>,
}

/// A code that the array could take.
#[derive(Deserialize)]
struct Route {
    code: String,
    prime: Option<u8>,
    in_place: bool,
    full_array_bytes: u64,
}

#[derive(Deserialize)]
struct Plan {
    #[serde(flatten)]
    chosen: Cost,
    strategies: Vec<Cost>,
    /// The first is taken. There are none unless the request left a choice of codes.
    #[serde(default)]
    routes: Vec<Route>,
}

pub fn reshape(array: &Running, options: &Reshape) -> Result<()> {
    let report = array.report()?;
    let added = Device::distinct(&options.add)?;
    let mut message = message(&report, &added, options)?;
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
    let is_open = options.strategy.is_none() && !options.add.is_empty() && !shrinks;
    let recommended = is_open.then(|| plan.recommended());
    let offers = recommended
        .filter(|_| is_interactive() && !options.yes && !options.dry_run && !options.json);
    if options.json {
        print_json(&answer)?;
    } else {
        print(describe(&report, &plan, recommended, offers.is_none()))?;
    }
    let only_adds = options.remove.is_empty() && !options.json;
    if recommended.is_some_and(|cost| !cost.appends()) && only_adds {
        if let Err(refusal) = array.ask(&format!("{message} strategy append dry_run")) {
            say!("\nThe strategy append is not on offer: {refusal:#}");
        }
    }
    let leaving: Vec<_> = options.remove.iter().filter_map(|path| Number::at(path)).collect();
    claim.warn_of_shared_disks(array, &report, &leaving);
    if options.dry_run {
        claim.obstacles().for_each(|obstacle| note!("{obstacle}, which --force would overwrite"));
        return Ok(());
    }
    claim.authorise(options.force)?;
    if let Some(recommended) = offers {
        message += &format!(" strategy {}", choose(&report, &plan, recommended)?);
    } else if !options.yes {
        ask(&report, new_bytes)?;
    }
    claim.test_apart_from(array, &report)?;
    if shrinks {
        shrink::shrink(array, new_bytes, || start(array, &claim, &message))?;
    } else {
        start(array, &claim, &message)?;
    }
    welcome(array, &new);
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

fn choose<'a>(report: &Report, plan: &'a Plan, recommended: &'a Cost) -> Result<&'a str> {
    let words: Vec<_> = plan.strategies.iter().map(|cost| cost.strategy.as_str()).collect();
    let question = format!("Reshape {} by {}?", report.name, recommended.strategy);
    Ok(confirm_or_choose(question, &words)?.unwrap_or(&recommended.strategy))
}

fn start(array: &Running, claim: &Claim, message: &str) -> Result<()> {
    claim.wipe()?;
    match array.send(message) {
        Err(error) if format!("{error:#}").contains("the checksums are moving out of the way") => {
            note!("The checksums move first, to make way for the new space.");
            super::jobs::follow_jobs(array.mapper, array)?;
            array.send(message).map(drop)
        }
        answer => answer.map(drop),
    }
}

/// Unless the plan `is_settled`, the user is about to choose.
fn describe(report: &Report, plan: &Plan, recommended: Option<&Cost>, is_settled: bool) -> String {
    let heading = ["Strategy", "New size", "Reads", "Writes", "Long writes afterwards", "Route"];
    let mut rows = vec![heading.map(String::from).to_vec()];
    let mut costs: Vec<_> = plan.strategies.iter().collect();
    costs.sort_by_key(|cost| !cost.appends());
    for cost in costs {
        let mark = match recommended {
            _ if is_settled && cost.strategy == plan.chosen.strategy => " (chosen)",
            Some(best) if best.strategy == cost.strategy => " (recommended)",
            _ => "",
        };
        rows.push(vec![
            format!("{}{mark}", cost.strategy),
            size(cost.new_size_bytes),
            size(cost.read_bytes),
            size(cost.written_bytes),
            cost.later_writes(),
            cost.route.clone(),
        ]);
    }
    let name = &report.name;
    let mut text = format!("{name} holds {} now.\n\n{}\n", size(report.size_bytes), table(&rows));
    text += "\nLong writes are given in times the I/O of a new array of that shape.\n";
    let restripe = format!("raidtool reshape {name} --strategy restripe");
    let is_shown = |cost: &&Cost| !is_settled || cost.strategy == plan.chosen.strategy;
    for cost in plan.strategies.iter().filter(is_shown) {
        let (strategy, penalty) = (&cost.strategy, cost.worst_write_penalty());
        if cost.appends() {
            text += &format!(
                "After append, writes cost what they do now, and old data keeps its share of parity.\n\
                 To gain the rest of the space at any later time: {restripe}\n"
            );
        } else if penalty > 1.1 {
            text += &format!(
                "Long writes will no longer fill whole stripes after {strategy}, and will cost up to \
                 {penalty:.1} times the I/O.\nTo undo that at any later time: {restripe}\n"
            );
        }
    }
    text + &describe_routes(&plan.routes)
}

fn describe_routes(routes: &[Route]) -> String {
    if routes.len() < 2 {
        return String::new();
    }
    let mut rows = vec![["Code", "Prime", "I/O when full", "Moves"].map(String::from).to_vec()];
    for (rank, route) in routes.iter().enumerate() {
        rows.push(vec![
            format!("{}{}", route.code, if rank == 0 { " (taken)" } else { "" }),
            route.prime.map(|prime| prime.to_string()).unwrap_or_default(),
            size(route.full_array_bytes),
            if route.in_place { "some cells" } else { "everything" }.to_owned(),
        ]);
    }
    format!("\nSeveral codes fit. To take another, give --code and --prime.\n\n{}\n", table(&rows))
}

impl Plan {
    fn recommended(&self) -> &Cost {
        self.strategies.iter().find(|cost| cost.appends()).unwrap_or(&self.chosen)
    }
}

impl Cost {
    fn appends(&self) -> bool {
        self.strategy == Strategy::Append.word()
    }

    /// How many times a new array's I/O `percent` is.
    fn penalty(&self, percent: u64) -> f64 {
        percent as f64 / self.fresh_sequential_write_percent.max(1) as f64
    }

    fn worst_write_penalty(&self) -> f64 {
        let worst = self.old_space_write_percent.max(self.new_space_write_percent);
        self.penalty(worst.unwrap_or(self.sequential_write_percent))
    }

    fn later_writes(&self) -> String {
        match self.old_space_write_percent.zip(self.new_space_write_percent) {
            Some((old, new)) => {
                format!("old space {:.2}x, new {:.2}x", self.penalty(old), self.penalty(new))
            }
            None => format!("{:.2}x", self.penalty(self.sequential_write_percent)),
        }
    }
}
