// SPDX-License-Identifier: GPL-2.0
//! `create`.

use super::claim::Claim;
use super::overlap;
use super::stopped::Scout;
use crate::cli::{CodeOptions, Create};
use crate::codes::read_code_file;
use crate::offline::FileHost;
use crate::running;
use crate::system::block::{Device, Number};
use crate::system::mapper::{await_udev, check_name, node, Mapper};
use crate::terminal::{count, note, say, size};
use anyhow::{ensure, Result};
use ecraid_engine::assemble::plan_creation;
use ecraid_engine::code::{Code, Family};
use ecraid_engine::control::{Keyword, TableLine};
use ecraid_engine::format::Shape;
use ecraid_engine::host::{PAGE_BYTES, PAGE_SECTORS};
use ecraid_engine::wire::Writer;
use rustix::rand::{getrandom, GetRandomFlags};

pub fn create(options: &Create) -> Result<()> {
    let name = &options.name;
    check_name(name)?;
    let id = new_id()?;
    let (family, words) = table_options(options, id)?;
    let devices = Device::distinct(&options.devices)?;
    let mapper = Mapper::open()?;
    let mut table = running::table(family, &words, &devices);
    let setup = TableLine::parse(&table.parameters.split(' ').collect::<Vec<_>>())?.setup;
    let claim = Claim::for_new_array(&mapper, &devices)?;
    mapper.check_free(name)?;
    let host = FileHost::read_only(&options.devices)?;
    let shape = plan_creation(&host, host.all_disks(), &setup)?;
    table.sectors = shape.layouts.capacity_pages() * PAGE_SECTORS;
    note_namesakes(name, &devices);
    if options.dry_run {
        describe("Would create", name, &shape, &mapper, &devices);
        claim.obstacles().for_each(|obstacle| note!("{obstacle}, which --force would overwrite"));
        return Ok(());
    }
    mapper.load_target()?;
    claim.authorise(options.force)?;

    // Device-mapper would let two arrays take the same disk.
    let exclusion = mapper.exclude_others()?;
    devices.iter().try_for_each(Device::check_unused)?;
    overlap::test_apart(&devices)?;
    mapper.create(name, &running::uuid(id), &table, || claim.wipe())?;
    drop(exclusion);
    await_udev();
    describe("Created", name, &shape, &mapper, &devices);
    Ok(())
}

fn describe(verb: &str, name: &str, shape: &Shape, mapper: &Mapper, devices: &[Device]) {
    let code = &shape.layouts.current.code;
    let (disks, tolerance) = (code.columns(), code.tolerance());
    let shared = overlap::shared_disks(mapper, devices);
    let members = match shared.is_empty() {
        true => format!("{disks} disks, survives the loss of any {}", count(tolerance, "disk")),
        false => format!("{disks} members, of which {tolerance} may fail"),
    };
    let size = size(shape.layouts.capacity_pages() * PAGE_BYTES as u64);
    say!("{verb} {}: {size}, {} on {members}.", node(name).display(), code.name());
    for shared in shared {
        let outcome = if shared.members.len() > tolerance { " and all data" } else { "" };
        note!("warning: {shared}{outcome}");
    }
    note_unused_space(devices);
}

/// Warns of a stopped array that has this name, unless it is the one being overwritten.
fn note_namesakes(name: &str, devices: &[Device]) {
    let is_taken =
        |path: &String| devices.iter().any(|it| Number::at(path.as_ref()) == Some(it.number));
    let mut scout = Scout::default();
    let stopped = scout.look().inspect_err(|error| note!("{error:#}")).unwrap_or_default();
    for other in stopped.iter().filter(|it| it.name == name && !it.devices.iter().any(is_taken)) {
        let other = other.whereabouts();
        note!(
            "warning: the stopped array {other} has the same name, so assemble will need devices"
        );
    }
}

/// The code's word and the options of the table line.
fn table_options(options: &Create, id: u128) -> Result<(&'static str, Vec<String>)> {
    let (family, mut words) = code_words(&options.code)?;
    words.push(format!("create id {id:032x} name {}", options.name));
    words.extend(options.element_size.map(|bytes| format!("element_size {bytes}")));
    words.extend(options.order.map(|order| format!("order {}", order.word())));
    words.extend(options.consistency.map(|mode| format!("consistency {}", mode.word())));
    words.extend(options.checksums.iter().map(|word| format!("checksums {word}")));
    let fitting = match options.code.parity {
        None | Some(2) => Family::DEFAULT,
        Some(_) => Family::Crs,
    };
    Ok((family.unwrap_or(fitting.name()), words))
}

/// The word for the code, if one is asked for, and the options that describe it.
pub fn code_words(options: &CodeOptions) -> Result<(Option<&'static str>, Vec<String>)> {
    if let Some(path) = &options.code_file {
        let equations = format!("equations {}", hexadecimal(&read_code_file(path)?));
        return Ok((Some(Family::Custom.name()), vec![equations]));
    }
    let family = options.code.as_deref().map(Family::parse).transpose()?;
    let numbers =
        [("parity", options.parity), ("prime", options.prime), ("max_disks", options.max_disks)];
    let words = numbers.iter().filter_map(|&(word, value)| Some(format!("{word} {}", value?)));
    Ok((family.map(Family::name), words.collect()))
}

fn hexadecimal(code: &Code) -> String {
    let mut measure = Writer::new(&mut []);
    code.encode(&mut measure);
    let mut bytes = vec![0; measure.position()];
    code.encode(&mut Writer::new(&mut bytes));
    bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().concat()
}

fn new_id() -> Result<u128> {
    let mut bytes = [0; 16];
    ensure!(getrandom(&mut bytes, GetRandomFlags::empty())? == 16, "the kernel gave no randomness");
    Ok(u128::from_le_bytes(bytes))
}

fn note_unused_space(devices: &[Device]) {
    let sizes = devices.iter().map(|device| (device.number.bytes(), device));
    let Some((least, smallest)) = sizes.clone().min_by_key(|&(bytes, _)| bytes) else { return };
    let unused: u64 = sizes.map(|(bytes, _)| bytes - least).sum();
    if unused > least / 10 {
        note!("{smallest} is the smallest member, so {} of the others stay unused", size(unused));
    }
}
