// SPDX-License-Identifier: GPL-2.0
//! Opening devices by name, with refusals that say why.

use ecraid_engine::control::Setup;
use ecraid_engine::error;
use ecraid_engine::error::{Error, Result};
use ecraid_engine::host::{DiskId, MAX_DISKS};
use ecraid_wrappers::disks::{Disks, Number, OpenError};
use ecraid_wrappers::table::Table;

/// Opens the members that a table line names. One that is write-protected counts as absent, unless
/// the array is to be made. Gives the last such.
#[inline(never)]
pub(crate) fn open_all<'a>(
    table: &Table,
    names: &[&'a str],
    setup: &mut Setup,
) -> Result<Option<&'a str>> {
    let mut protected = None;
    for &name in names {
        match table.disks.open(number(name)?) {
            Ok(_) => {}
            Err(OpenError::ReadOnly) if !setup.create => {
                table.log(true, format_args!("{name} is left out: it is write-protected"));
                setup.absent_members += 1;
                protected = Some(name);
            }
            Err(cause) => return Err(refusal(name, cause)),
        }
    }
    Ok(protected)
}

/// The refusal of a table that cannot do without the member `name`.
pub(crate) fn write_protected(name: &str) -> Error {
    refusal(name, OpenError::ReadOnly)
}

/// Finds a device among those held.
pub(crate) fn find(disks: &Disks, name: &str) -> Option<DiskId> {
    disks.find(Number::of(name).ok()?)
}

/// Finds a device that a message names among those held, or opens it.
pub(crate) fn find_or_open(disks: &Disks, name: &str) -> Result<DiskId> {
    match disks.open(number(name)?) {
        Ok(disk) | Err(OpenError::Duplicate(disk)) => Ok(disk),
        Err(cause) => Err(refusal(name, cause)),
    }
}

fn number(name: &str) -> Result<Number> {
    Number::of(name).map_err(|code| error!(Invalid, "not a block device", "{name} ({code:?})"))
}

fn refusal(name: &str, cause: OpenError) -> Error {
    match cause {
        OpenError::Duplicate(_) => error!(Invalid, "device given twice", "{name}"),
        OpenError::Itself => error!(Invalid, "an array cannot be its own member", "{name}"),
        OpenError::Busy => error!(
            Busy,
            "device is in use",
            "{name} is mounted, or belongs to a running array or another mapping"
        ),
        OpenError::Zoned => error!(Invalid, "zoned devices are not supported", "{name}"),
        OpenError::ReadOnly => {
            error!(ReadOnly, "device is read-only", "{name}; load the table read-only")
        }
        OpenError::Full => error!(Invalid, "too many devices", "the limit is {MAX_DISKS}"),
        OpenError::Other(code) => error!(Invalid, "cannot open device", "{name} ({code:?})"),
    }
}
