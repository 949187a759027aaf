// SPDX-License-Identifier: GPL-2.0
//! Boots the VMs, and keeps their results in `build/bench`.

use crate::figures::{key, Boot, Figures, Rig, Side};
use crate::row::Row;
use crate::sections::{Section, SECTIONS};
use crate::{chart, tables, Options, Part};
use anyhow::{ensure, Context, Result};
use serde::de::DeserializeOwned;
use std::fs;
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::sync::Mutex;

const OUT: &str = "build/bench";
const FIGURES: &str = "build/bench/figures.json";
const XOR_ROWS: &str = "build/bench/xor.json";
const PAGE: &str = "Documentation/performance.md";
/// The part of the page between these lines is generated.
const MARKS: [&str; 2] = ["<!-- make bench: begin -->\n", "<!-- make bench: end -->\n"];
/// Brings the tools into the guest's memory, since its clock leaps while it waits for a host's file.
const PREPARE: &str = r#"set -e
cp /run/vm/bin/raidtool /usr/local/bin
PATH=/usr/local/bin:$PATH
tools=$(type -P raidtool mdadm fio)
touch -c $tools /etc/ld.so.cache $(ldd $tools | grep -o '/\S*\.so\S*')"#;

impl Options {
    fn has(&self, part: Part) -> bool {
        self.parts.is_empty() || self.parts.contains(&part)
    }

    fn picks(&self, section: &Section, case: &str) -> bool {
        let is_named = self.only.is_empty() || self.only.iter().any(|word| case.contains(word));
        self.has(section.part) && is_named
    }
}

pub fn run(options: &Options) -> Result<()> {
    fs::create_dir_all(OUT)?;
    let mut figures: Figures = load(FIGURES)?;
    let outcome = if options.reuse { Ok(()) } else { measure(options, &mut figures) };
    let (mut rows, mut picked) = (Vec::new(), Vec::new());
    for section in SECTIONS {
        for case in section.cases {
            rows.extend(section.rows(case, &figures));
            if options.picks(section, case.0) {
                picked.extend(section.rows(case, &figures));
            }
        }
    }
    let xor_rows: Vec<Row> = load(XOR_ROWS)?;
    picked.extend(xor_rows.iter().filter(|_| options.has(Part::Xor)).cloned());
    rows.extend(xor_rows);
    let (tables, chart) = (tables::markdown(&rows), chart::draw(&rows).to_string());
    fs::write(format!("{OUT}/results.json"), serde_json::to_string_pretty(&rows)?)?;
    fs::write(format!("{OUT}/results.md"), &tables)?;
    fs::write(format!("{OUT}/results.svg"), &chart)?;
    println!(
        "{}\n{} of {} targets missed; all results are in {OUT}/results.{{json,md,svg}}",
        tables::markdown(&picked),
        picked.iter().filter(|row| row.is_missed()).count(),
        picked.iter().filter(|row| row.target.is_some()).count()
    );
    outcome?;
    if options.publish {
        publish(&tables, &chart)?;
    }
    Ok(())
}

fn load<T: DeserializeOwned + Default>(path: &str) -> Result<T> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(T::default()),
        bytes => serde_json::from_slice(&bytes?).with_context(|| path.to_owned()),
    }
}

fn publish(tables: &str, chart: &str) -> Result<()> {
    let page = fs::read_to_string(PAGE)?;
    let [begin, end] = MARKS;
    let around =
        page.split_once(begin).zip(page.split_once(end)).context("the page has lost its marks")?;
    fs::write(PAGE, [around.0 .0, begin, tables, end, around.1 .1].concat())?;
    Ok(fs::write("Documentation/performance.svg", chart)?)
}

/// The VMs that the picked cases need. Their old figures go, so that a failure leaves none behind.
fn plan(options: &Options, figures: &mut Figures) -> Vec<Boot> {
    let mut boots: Vec<Boot> = Vec::new();
    for section @ &Section { rig, peer, .. } in SECTIONS {
        for &(case, _) in section.cases.iter().filter(|case| options.picks(section, case.0)) {
            for (side, case) in [(Side::Ecraid, case), (peer, section.peer_case(case))] {
                let key = key(rig, side, case);
                if side == Side::Md && !options.md && figures.contains_key(&key) {
                    continue;
                }
                figures.remove(&key);
                match boots.iter_mut().find(|boot| (boot.rig, boot.side) == (rig, side)) {
                    Some(boot) => boot.cases.push(case.into()),
                    None => boots.push(Boot { rig, side, cases: vec![case.into()] }),
                }
            }
        }
    }
    boots
}

fn measure(options: &Options, figures: &mut Figures) -> Result<()> {
    let has_xor = options.has(Part::Xor) && options.only.is_empty();
    let is_known =
        |section: &Section| section.cases.iter().any(|case| options.picks(section, case.0));
    ensure!(
        has_xor || SECTIONS.iter().any(is_known),
        "no case of these parts matches; they have {}",
        keys(options)
    );
    // The guest reads the checkout, which the build's directory may be outside of.
    fs::copy(std::env::current_exe()?, format!("{OUT}/guest"))?;
    let (timed, counted) =
        plan(options, figures).into_iter().partition(|boot| boot.rig == Rig::Cpus);
    let failures = boot_all(counted, options.jobs.get(), figures)? + boot_all(timed, 1, figures)?;
    if has_xor {
        let mut rows: Vec<Row> = Vec::new();
        each_line(&mut Command::new("scripts/bench-xor"), "", |row| rows.push(row))?;
        fs::write(XOR_ROWS, serde_json::to_string_pretty(&rows)?)?;
    }
    ensure!(failures == 0, "{failures} of the VMs failed, and some results are missing");
    Ok(())
}

fn keys(options: &Options) -> String {
    let sections = SECTIONS.iter().filter(|section| options.has(section.part));
    let mut keys: Vec<_> = sections.flat_map(|section| section.cases).map(|case| case.0).collect();
    keys.sort_unstable();
    keys.dedup();
    keys.join(", ")
}

/// Runs `at_once` VMs at a time, saves each figure as it comes, and counts the VMs that fail.
fn boot_all(boots: Vec<Boot>, at_once: usize, figures: &mut Figures) -> Result<usize> {
    let (waiting, (sender, results)) = (Mutex::new(boots.into_iter()), mpsc::channel());
    let next = || waiting.lock().ok()?.next();
    std::thread::scope(|scope| {
        for sender in vec![sender; at_once] {
            scope.spawn(move || {
                while let Some(boot) = next() {
                    if let Err(error) = boot_one(&boot, |new| drop(sender.send(Ok(new)))) {
                        drop(sender.send(Err(error)));
                    }
                }
            });
        }
        let mut failures = 0;
        for result in results {
            match result {
                Ok(new) => {
                    new.iter().for_each(|(key, quantities)| println!("{key}: {quantities:.2?}"));
                    figures.extend(new);
                }
                Err(error) => {
                    eprintln!("{error:#}");
                    failures += 1;
                }
            }
            fs::write(FIGURES, serde_json::to_string_pretty(figures)?)?;
        }
        Ok(failures)
    })
}

fn boot_one(boot: &Boot, keep: impl FnMut(Figures)) -> Result<()> {
    let clock = if boot.rig == Rig::Cpus { "host" } else { "instructions" };
    let mut vm = Command::new("scripts/vm");
    vm.args(["--disks", "0", "--memory", "7G", "--clock", clock]);
    // Huge pages keep the model's own work small.
    vm.args(["--append", "transparent_hugepage=always"]);
    let drivers = if boot.side == Side::Md { "raid456" } else { "dm-mod" };
    let script = format!(
        "{PREPARE}\nmodprobe {drivers}\ncp \"$CHECKOUT/{OUT}/guest\" .\n./guest --guest '{}' || {{ dmesg | tail >&2; false; }}",
        serde_json::to_string(boot)?
    );
    each_line(&mut vm, &script, keep).with_context(|| format!("{:?} on {:?}", boot.side, boot.rig))
}

/// Runs `command` on `input`, and hands each line of JSON that it prints to `keep`.
fn each_line<T: DeserializeOwned>(
    command: &mut Command,
    input: &str,
    mut keep: impl FnMut(T),
) -> Result<()> {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    child.stdin.take().context("no pipe")?.write_all(input.as_bytes())?;
    for line in BufReader::new(child.stdout.take().context("no pipe")?).lines() {
        let line = line?;
        keep(serde_json::from_str(&line).with_context(|| format!("not a result: {line}"))?);
    }
    ensure!(child.wait()?.success(), "{:?} failed", command.get_program());
    Ok(())
}
