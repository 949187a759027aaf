//! `reshape`.

use super::claim::Claim;
use super::create::code_words;
use super::jobs::take_up_growth;
use super::members::{find_member, guard_other_half};
use crate::cli::Reshape;
use crate::report::Report;
use crate::running::{decode, Running};
use crate::system::block::Device;
use crate::system::mapper::Mapper;
use crate::system::reach;
use crate::terminal::{confirm, is_interactive, note, print, print_json, say, size, table};
use anyhow::{bail, ensure, Context, Result};
use ecraid_engine::control::Keyword;
use ecraid_engine::host::SECTOR_BYTES;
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

pub fn reshape(mapper: &Mapper, array: &Running, options: &Reshape) -> Result<()> {
    let report = array.report()?;
    let added = Device::distinct(&options.add)?;
    let message = message(&report, &added, options)?;
    if !options.force && !options.dry_run {
        added.iter().try_for_each(|device| guard_other_half(&report, device))?;
    }
    let new: Vec<_> =
        added.into_iter().filter(|device| report.member(device.number).is_none()).collect();
    let claim = Claim::for_array(&new, &report)?;
    let answer = array.ask(&format!("{message} dry_run"))?;
    let plan: Plan = decode(&answer)?;
    let new_bytes = plan.chosen.new_size_bytes;
    let shrinks = new_bytes < report.device_bytes;
    if shrinks {
        check_contents(mapper, array, &report, new_bytes)?;
    }
    if options.json {
        print_json(&answer)?;
    } else {
        print(describe(&report, &plan))?;
    }
    if options.dry_run {
        claim.obstacles().for_each(|obstacle| note!("{obstacle}, which --force would overwrite"));
        return Ok(());
    }
    claim.authorise(options.force)?;
    if !options.yes {
        ask(&report, new_bytes)?;
    }
    if shrinks {
        shrink(mapper, array, new_bytes, || start(array, &claim, &message))?;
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

/// Shortens the table for `start`, and restores it if that fails.
fn shrink(
    mapper: &Mapper,
    array: &Running,
    new_bytes: u64,
    start: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let _exclusion = mapper.exclude_others()?;
    let report = array.report()?;
    // A reload freezes the filesystem, and only then does XFS write a grown size in place.
    array.resize(report.device_bytes)?;
    check_contents(mapper, array, &report, new_bytes)?;
    array.resize(new_bytes)?;
    start().inspect_err(|_| {
        if let Err(error) = array.resize(report.device_bytes) {
            note!("cannot give {} its old size back: {error:#}", array.name);
        }
    })
}

/// Refuses to cut the array short of anything on it.
fn check_contents(mapper: &Mapper, array: &Running, report: &Report, new_bytes: u64) -> Result<()> {
    let refusal = format!("cannot shrink {} to {new_bytes} bytes", array.name);
    let mut mapped_end_bytes = None;
    for holder in array.number.holders() {
        let table = holder.mapper_name().map(|name| mapper.find(&name)).transpose()?;
        let table = table.flatten().and_then(|mapped| mapped.table);
        let end =
            table.and_then(|table| mapping_end(&table.target, &table.parameters, table.sectors));
        if let Some(end) = end.filter(|&end| end > new_bytes) {
            bail!("{refusal}: {} reaches to byte {end}; shrink that first", holder.path());
        }
        mapped_end_bytes = mapped_end_bytes.max(end);
    }
    let path = array.number.path();
    let contents = reach::contents(path.as_ref(), report.block_bytes, mapped_end_bytes);
    for content in contents.with_context(|| refusal.clone())? {
        let reach = match content.end_bytes {
            Some(end) if end <= new_bytes => continue,
            Some(end) => format!("reaches to byte {end} ({})", size(end)),
            None => "may reach to its end".into(),
        };
        bail!("{refusal}: it holds {} that {reach}; {}", content.what, content.remedy);
    }
    Ok(())
}

/// Where a linear or encrypted mapping of `sectors` ends on the device below it.
fn mapping_end(target: &str, parameters: &str, sectors: u64) -> Option<u64> {
    let offset_word = match target {
        "linear" => 1,
        "crypt" => 4,
        _ => return None,
    };
    let offset: u64 = parameters.split(' ').nth(offset_word)?.parse().ok()?;
    offset.checked_add(sectors)?.checked_mul(SECTOR_BYTES as u64)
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

#[cfg(test)]
mod tests {
    use super::mapping_end;

    #[test]
    fn a_mapping_ends_after_its_offset() {
        let crypt = "aes-xts-plain64 :64:logon:key 0 253:0 32768 1 sector_size:4096";
        assert_eq!(mapping_end("crypt", crypt, 2048), Some(17 << 20));
        assert_eq!(mapping_end("linear", "253:0 2048", 2048), Some(2 << 20));
        assert_eq!(mapping_end("striped", "2 128 253:0 0 253:1 0", 2048), None);
    }
}
