// SPDX-License-Identifier: GPL-2.0
//! `create`.

use super::claim::Claim;
use super::stopped::note_namesakes;
use super::{notes, overlap};
use crate::cli::{CodeOptions, Create};
use crate::codes::read_code_file;
use crate::offline::FileHost;
use crate::running::{self, Running};
use crate::system::block::Device;
use crate::system::mapper::{await_udev, check_name, node, Mapper};
use crate::system::udev;
use crate::terminal::{count, note, say, size};
use anyhow::{ensure, Result};
use ecraid_engine::assemble::plan_creation;
use ecraid_engine::code::{Code, Family};
use ecraid_engine::control::{Keyword, TableLine};
use ecraid_engine::format::Shape;
use ecraid_engine::host::{PAGE_BYTES, PAGE_SECTORS};
use ecraid_engine::wire::Writer;
use rustix::rand::{getrandom, GetRandomFlags};
use std::path::{Path, PathBuf};

/// Stands for a member that is added later, both to us and to the module.
const MISSING: &str = "missing";

pub fn create(options: &Create) -> Result<()> {
    let name = &options.name;
    check_name(name)?;
    let id = new_id()?;
    let (family, words) = table_options(options, id)?;
    let paths: Vec<_> =
        options.devices.iter().filter(|path| *path != Path::new(MISSING)).cloned().collect();
    ensure!(!paths.is_empty(), "give at least one disk");
    let devices = Device::distinct(&paths)?;
    let word = |path: &PathBuf| {
        let device = devices.iter().find(|device| device.path == *path);
        device.map_or(MISSING.into(), |device| device.number.to_string())
    };
    let members: Vec<_> = options.devices.iter().map(word).collect();
    let mapper = Mapper::open()?;
    let mut table = running::table(family, &words, &members);
    let setup = TableLine::parse(&table.parameters.split(' ').collect::<Vec<_>>())?.setup;
    let claim = Claim::for_new_array(&mapper, &devices)?;
    mapper.check_free(name)?;
    let host = FileHost::read_only(&paths)?;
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
    notes::update(&Running::open(&mapper, name)?);
    drop(exclusion);
    udev::refresh(devices.iter().map(|device| device.number));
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
    let capacity = size(shape.layouts.capacity_pages() * PAGE_BYTES as u64);
    say!("{verb} {}: {capacity}, {} on {members}.", node(name).display(), code.name());
    let missing = disks.saturating_sub(devices.len());
    let left = tolerance.saturating_sub(missing);
    if missing > 0 {
        let margin =
            if left == 0 { "NO disk".into() } else { format!("only {}", count(left, "disk")) };
        let least = size(devices.iter().map(|it| it.number.bytes()).min().unwrap_or(0));
        say!("  With {missing} missing, {margin} may fail. Add disks of {least}: raidtool add {name} DEV");
    }
    for shared in shared {
        let outcome = if shared.members.len() > left { " and all data" } else { "" };
        note!("warning: {shared}{outcome}");
    }
    note_unused_space(devices);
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
