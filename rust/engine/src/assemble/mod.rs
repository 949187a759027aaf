// SPDX-License-Identifier: GPL-2.0
//! From a set of devices to an array: reading metadata, judging it, and planning a new array.
//! Nothing here writes. All of it runs as [`CALLER`](crate::host::CALLER).
#![deny(clippy::arithmetic_side_effects)]

mod create;
mod probe;
mod reinstate;
mod room;
mod survey;

pub use create::{plan_creation, MIN_MEMBER_BYTES};
pub use probe::{probe, Found, Probe};
pub use survey::{survey, Seated, Survey};

pub(crate) use probe::{is_overwritten, loaded_header, probe_with, Tampering};

use crate::bits::ones;
use crate::code::{Family, Order};
use crate::control::Setup;
use crate::ensure;
use crate::error::Result;
use crate::format::Shape;
use crate::host::{DiskId, DiskMask, Host, PAGE_BYTES, PAGE_SECTORS};
use ecraid_base::Owned;

/// What device-mapper must know of an array before it starts.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    /// The array's identity, unless it is still to be made.
    pub id: Option<u128>,
    /// Its code.
    pub family: Family,
    /// Its capacity.
    pub capacity_sectors: u64,
    /// Its logical block.
    pub block_bytes: u32,
    /// The bytes of a stripe that follow each other on one member.
    pub io_min: u32,
    /// The bytes of a full stripe.
    pub io_opt: u32,
}

/// Judges, without writing, whether `disks` can start as the array that `setup` asks for. Only
/// [`Array::open`](crate::array::Array::open) reads the log and the maps, which may still refuse.
pub async fn inspect<H: Host>(host: &H, disks: DiskMask, setup: &Setup) -> Result<Summary> {
    // While a table is reloaded the old one may be committing, so that members seem to disagree.
    let mut retries = 0..2;
    let survey = loop {
        match prepare(host, disks, setup).await {
            Err(error) if error.cause == crate::error::Cause::Io && retries.next().is_some() => {}
            outcome => break outcome?,
        }
    };
    let layouts = &survey.shape.layouts;
    let layout = layouts.iter().last().unwrap_or(&layouts.current);
    let in_strips = layout.order == Order::Strip
        && layout.stripe_data_pages().checked_rem(layout.strip_pages()) == Some(0);
    let min_pages = if in_strips { layout.strip_pages() } else { layout.element_pages };
    Ok(Summary {
        id: (!survey.is_new).then_some(survey.id),
        family: layout.code.family(),
        capacity_sectors: layouts.capacity_pages().saturating_mul(PAGE_SECTORS),
        block_bytes: survey.shape.frame.block_bytes,
        io_min: min_pages.saturating_mul(PAGE_BYTES as u32),
        io_opt: layout.stripe_data_pages().saturating_mul(PAGE_BYTES as u32),
    })
}

/// The array on `disks`, or the one to be made on them, if it can start.
pub(crate) async fn prepare<H: Host>(
    host: &H,
    disks: DiskMask,
    setup: &Setup,
) -> Result<Owned<Survey>> {
    let survey = if setup.create && apart!(are_blank(host, disks))? {
        create::found_new(host, disks, setup)?
    } else {
        survey::survey_on_heap(host, disks, setup).await?
    };
    check_code(&survey.shape, disks, setup, survey.is_new)?;
    survey.check_enough_members(host)?;
    let (wanted, capacity) =
        (setup.table_sectors, survey.shape.layouts.capacity_pages().saturating_mul(PAGE_SECTORS));
    ensure!(
        wanted <= capacity,
        Invalid,
        "the table is longer than the array",
        "{wanted} sectors, but the array holds {capacity}"
    );
    Ok(survey)
}

async fn are_blank<H: Host>(host: &H, disks: DiskMask) -> Result<bool> {
    for disk in ones(disks) {
        match probe(host, disk as DiskId).await? {
            Probe::Blank => {}
            _ => return Ok(false),
        }
    }
    Ok(true)
}

fn check_code(shape: &Shape, disks: DiskMask, setup: &Setup, is_new: bool) -> Result<()> {
    let held = shape.layouts.current.code.name();
    let is_named = |family| shape.layouts.iter().any(|layout| layout.code.family() == family);
    ensure!(
        is_new || setup.code.family.is_none_or(is_named),
        Invalid,
        "the members hold another code",
        "it is {held}; name that in the table, or wipe the members to start anew"
    );
    let named = setup.absent_members.saturating_add(disks.count_ones() as usize);
    let roles = shape.layouts.roles().count_ones();
    ensure!(
        !setup.create || named >= roles as usize,
        Invalid,
        "the members hold another array",
        "it has {roles} members, not {named}; wipe them to start anew"
    );
    Ok(())
}
