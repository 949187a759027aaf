//! `create`.

use super::claim::Claim;
use super::overlap;
use crate::cli::{CodeOptions, Create};
use crate::codes::read_code_file;
use crate::offline::FileHost;
use crate::running::{self, Running};
use crate::system::block::Device;
use crate::system::mapper::{await_udev, check_name, node, Mapper};
use crate::terminal::{count, note, say, size};
use anyhow::{ensure, Result};
use ecraid_engine::assemble::plan_creation;
use ecraid_engine::code::{Code, Family};
use ecraid_engine::control::{Keyword, TableLine};
use ecraid_engine::host::PAGE_SECTORS;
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
    mapper.load_target()?;
    claim.authorise(options.force)?;

    // Device-mapper would let two arrays take the same disk.
    let exclusion = mapper.exclude_others()?;
    devices.iter().try_for_each(Device::check_unused)?;
    overlap::test_apart(&devices)?;
    mapper.create(name, &running::uuid(id), &table, || claim.wipe())?;
    drop(exclusion);
    await_udev();
    let report = Running::open(&mapper, name)?.report()?;
    let shared = overlap::shared_disks(&mapper, &devices);
    let (disks, tolerance) = (report.disks, count(report.tolerance, "disk"));
    let members = match shared.is_empty() {
        true => format!("{disks} disks, survives the loss of any {tolerance}"),
        false => format!("{disks} members, of which {} may fail", report.tolerance),
    };
    let (node, size) = (node(name), size(report.size_bytes));
    say!("Created {}: {size}, {} on {members}.", node.display(), report.code);
    for shared in shared {
        let outcome = if shared.members.len() > report.tolerance { " and all data" } else { "" };
        note!("warning: {shared}{outcome}");
    }
    note_unused_space(&devices);
    Ok(())
}

/// The code's word and the options of the table line.
fn table_options(options: &Create, id: u128) -> Result<(&'static str, Vec<String>)> {
    let (family, mut words) = code_words(&options.code)?;
    words.push(format!("create id {id:032x} name {}", options.name));
    words.extend(options.element_size.map(|bytes| format!("element_size {bytes}")));
    words.extend(options.order.map(|order| format!("order {}", order.word())));
    words.extend(options.consistency.map(|mode| format!("consistency {}", mode.word())));
    Ok((family.unwrap_or(Family::DEFAULT.name()), words))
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
