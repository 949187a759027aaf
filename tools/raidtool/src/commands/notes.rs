// SPDX-License-Identifier: GPL-2.0
//! Tells a running array what only user space knows: its disks' names, and its machine.

use crate::report::{Member, Report, State};
use crate::running::Running;
use crate::system::block::Device;
use crate::system::home::{self, Origin};
use crate::system::identity;
use crate::terminal::note;
use anyhow::Result;
use ecraid_engine::format::{Home, Label};

/// Stores whatever has changed. The array works without, so a failure is only told.
pub fn update(array: &Running) {
    if let Err(error) = array.report().and_then(|report| store(array, &report)) {
        note!("warning: serial numbers were not stored: {error:#}");
    }
}

fn store(array: &Running, report: &Report) -> Result<()> {
    // The first release's module keeps none of this.
    let Some(stored) = report.home() else { return Ok(()) };
    if report.read_only || report.state == State::Failed {
        return Ok(());
    }
    let in_use = report.devices().filter(|(member, _)| !member.is_out());
    let labels: Vec<_> = in_use.filter_map(|(member, device)| new_label(member, &device)).collect();
    if !labels.is_empty() {
        array.send(&format!("label {}", labels.join(" ")))?;
    }
    let here = home::here();
    let is_ours = match Origin::of(stored) {
        // An early boot may lack the machine id, and must not erase it.
        Origin::Own => here.machine != 0,
        Origin::Unknown => stored == Home::default() && report.name == report.own_name(),
        Origin::Foreign => false,
    };
    if is_ours && here != stored {
        adopt(array)?;
    }
    Ok(())
}

/// Makes the array this machine's own.
pub fn adopt(array: &Running) -> Result<()> {
    let Home { machine, host } = home::here();
    array.send(&format!("home {machine:x} {host:x}")).map(drop)
}

/// The words that label `member`, unless it has that label already.
fn new_label(member: &Member, device: &Device) -> Option<String> {
    let serial = identity::serial(device.number).map(|it| format!("{it:.*}", Label::SERIAL_BYTES));
    let serial = serial.or(member.serial.clone());
    let link = identity::link(device.number).filter(|link| link.len() <= Label::LINK_BYTES);
    // At boot, udev may not have made the link yet.
    let link = link.or(member.by_id.clone().filter(|_| serial == member.serial));
    let word = |text: &Option<String>| text.clone().unwrap_or("-".into());
    let words = format!("{} {} {}", device.number, word(&serial), word(&link));
    (serial != member.serial || link != member.by_id).then_some(words)
}
