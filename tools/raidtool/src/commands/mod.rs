// SPDX-License-Identifier: GPL-2.0
//! The commands.

mod assemble;
mod claim;
mod create;
mod erase;
mod examine;
mod extract;
mod foreign;
mod jobs;
mod list;
mod manual;
mod members;
mod monitor;
mod notes;
mod overlap;
mod quiesce;
mod rejoin;
mod rename;
mod reshape;
mod restore;
mod search;
mod shrink;
mod status;
mod stopped;

use crate::cli::{Command, Member, Named, Selection};
use crate::running::Running;
use crate::system::mapper::{await_udev, Mapper};
use crate::terminal::{count, note, say};
use anyhow::{ensure, Result};
use jobs::ScrubMode;

/// Carries out `command`.
pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Create(options) => create::create(&options),
        Command::Assemble(options) => assemble::assemble(&options),
        Command::Stop(arrays) => on_selected(&arrays, stop),
        Command::Status { name, json, check } => status::status(name.as_deref(), json, check),
        Command::List { json } => list::list(json),
        Command::Rename { name, new } => {
            on(&name, |mapper, array| rename::rename(mapper, array, &new))
        }
        Command::Erase { devices, force } => erase::erase(&devices, force),
        Command::Examine { devices, json } => examine::examine(&devices, json),
        Command::Fail { member: Member { name, device }, yes } => {
            on(&name, |_, array| members::fail(array, &device, yes))
        }
        Command::Remove(Member { name, device }) => {
            on(&name, |_, array| members::remove(array, &device))
        }
        Command::Add { name, devices, force } => {
            on(&name, |_, array| members::add(array, &devices, force)).inspect(|()| await_udev())
        }
        Command::Replace { name, old, new, force, .. } => {
            on(&name, |_, array| match old.as_ref().zip(new.as_ref()) {
                Some((old, new)) => members::replace(array, old, new, force),
                None => jobs::cancel_replace(array),
            })
        }
        Command::Scrub { arrays, repair, recompute_parity, cancel } => {
            let mode = match (repair, recompute_parity) {
                (false, _) => ScrubMode::Check,
                (true, false) => ScrubMode::Repair,
                (true, true) => ScrubMode::RecomputeParity,
            };
            on_selected(&arrays, |array| match (cancel, arrays.all) {
                (false, false) => jobs::scrub(array, mode),
                (false, true) => jobs::scrub_if_idle(array, mode),
                (true, false) => jobs::cancel_scrub(array),
                (true, true) => jobs::cancel_scrub_if_any(array),
            })
        }
        Command::Locate { name, offset, json } => {
            on(&name, |_, array| status::locate(array, offset, json))
        }
        Command::Reshape(options) if options.cancel => {
            on(&options.name, |_, array| jobs::cancel_reshape(array))
        }
        Command::Reshape(options) => {
            on(&options.name, |_, array| reshape::reshape(array, &options))
        }
        Command::Pause(Named { name }) => on(&name, |_, array| jobs::pause(array)),
        Command::Resume(Named { name }) => on(&name, |_, array| jobs::resume(array)),
        Command::Wait(Named { name }) => on(&name, jobs::wait),
        Command::Throttle { name, rate } => on(&name, |_, array| jobs::throttle(array, rate)),
        Command::Set(options) => on(&options.name, |_, array| jobs::set(array, &options)),
        Command::Monitor(options) => monitor::monitor(&options),
        Command::Extract(options) => extract::extract(&options),
        Command::Code(command) => crate::codes::run(command),
        Command::Quiesce => on_selected(&Selection { name: None, all: true }, quiesce::quiesce),
        Command::Scout => stopped::scout(),
        Command::Manpages { directory } => manual::manpages(&directory),
        Command::Completions { shell } => manual::completions(shell),
    }
}

fn on(name: &str, action: impl FnOnce(&Mapper, &Running) -> Result<()>) -> Result<()> {
    let mapper = Mapper::open()?;
    action(&mapper, &Running::open(&mapper, name)?)
}

/// Acts on one array or on all. A failure on one does not spare the others.
fn on_selected(selection: &Selection, action: impl Fn(&Running) -> Result<()>) -> Result<()> {
    if let Some(name) = &selection.name {
        return on(name, |_, array| action(array));
    }
    let mapper = Mapper::open()?;
    let mut arrays = Running::all(&mapper)?;
    // An array that is a member of another can stop only after that one.
    arrays.sort_by_key(|array| !array.number.holders().is_empty());
    let errors = arrays.iter().filter_map(|array| action(array).err());
    let failures = errors.inspect(|error| note!("{error:#}")).count();
    ensure!(failures == 0, "failed on {}", count(failures, "array"));
    Ok(())
}

fn stop(array: &Running) -> Result<()> {
    array.stop()?;
    say!("Stopped {}.", array.name);
    Ok(())
}
