// SPDX-License-Identifier: GPL-2.0
//! Chooses the shape of a new array.

use super::room::Room;
use super::survey::{Seated, Survey};
use crate::bits::{bit, ones};
use crate::code::{Code, Family, Order};
use crate::control::Setup;
use crate::error::Result;
use crate::format::{
    Checksums, Consistency, End, Frame, Role, Roster, Seat, SeatState, Shape, SumTable,
};
use crate::host::{DiskId, DiskMask, Host, MAX_DISKS, PAGE_BYTES, PAGE_SECTORS};
use crate::layout::{Layout, Layouts, Parts, MAX_ELEMENT_PAGES};
use crate::list::{self, List};
use crate::{ensure, error};
use ecraid_base::Owned;
use ecraid_base::Shared;

/// The smallest member.
pub const MIN_MEMBER_BYTES: u64 = 8 << 20;
/// Unless told otherwise, elements grow until the written map takes at most 32 MiB.
const DEFAULT_MAX_STRIPES: u64 = 1 << 28;

/// The shape that a new array on `disks` gets, whatever they hold now.
pub fn plan_creation(host: &impl Host, disks: DiskMask, setup: &Setup) -> Result<Shape> {
    plan(host, disks, setup).map(|(shape, _)| shape)
}

/// The shape, and whether it leaves room for checksums that are wanted.
fn plan(host: &impl Host, disks: DiskMask, setup: &Setup) -> Result<(Shape, bool)> {
    let (missing, count) = (
        setup.missing_roles.count_ones() as usize,
        setup.absent_members.saturating_add(disks.count_ones() as usize),
    );
    ensure!(count <= MAX_DISKS, Invalid, "too many members", "the limit is {MAX_DISKS}");
    ensure!(
        setup.absent_members == missing,
        Invalid,
        "a new array needs all its members",
        "write missing for one that is to be added later"
    );
    ensure!(!setup.read_only, ReadOnly, "a read-only table cannot create an array");
    let code = setup.code.build(count, host.random())?;
    ensure!(
        missing <= code.tolerance(),
        Invalid,
        "too many members are missing",
        "{missing} of {count}, and the code tolerates {}",
        code.tolerance()
    );
    let (disk_pages, block_bytes) = common_size(host, disks)?;
    let frame = Frame::new(disk_pages, block_bytes);
    let usable_pages = frame.usable_pages(disk_pages);
    let element_pages = match setup.element_bytes {
        Some(bytes) => checked_element_pages(bytes)?,
        None => default_element_pages(&code, usable_pages),
    };
    let strip_pages = (code.rows() as u64).saturating_mul(element_pages.into());
    let fits = usable_pages / 2 >= strip_pages;
    ensure!(
        fits,
        Invalid,
        "device too small",
        "it holds no two strips of {} KiB; use a smaller element size",
        strip_pages.saturating_mul(4)
    );
    let preferred = slot_pages(usable_pages, band_step_pages(&code, usable_pages, strip_pages));
    // A table that is already written for the other height may need all that that holds.
    let needed = least_bands(&code, element_pages, preferred, setup.table_sectors);
    let slot_pages = match needed <= bands(usable_pages, preferred) {
        true => preferred,
        false => slot_pages(usable_pages, strip_pages),
    };
    let most = bands(usable_pages, slot_pages);
    let roles = (0..count).fold(0, |roles, role| roles | bit(role));
    let room = Room { frame, disk_pages, slot_pages, roles, tolerance: code.tolerance() };
    let least = least_bands(&code, element_pages, slot_pages, setup.table_sectors).min(most);
    let divided = room.divide(least, most).filter(|_| setup.checksums != Some(false));
    ensure!(
        divided.is_some() || setup.checksums != Some(true),
        Invalid,
        "no room for checksums",
        "make the table shorter, use larger members, or turn checksums off"
    );
    let (frame, bands) = divided.unwrap_or((frame, most));
    let bands = u32::try_from(bands).map_err(|_| error!(Invalid, "device too large"))?;
    let (order, roles) = (setup.order.unwrap_or(Order::Strip), list::collect(0..count as Role)?);
    let parts =
        Parts::fresh(code, order, element_pages, slot_pages as u32, bands, &roles, host.random())?;
    let layouts = Layouts { current: Shared::new(Layout::new(parts)?)?, next: None };
    let shape = Shape { name: setup.name, frame, layouts };
    shape.check()?;
    if setup.checksums == Some(true) {
        shape.check_room_for_shadow()?;
    }
    let has_room = divided.is_some() && shape.check_room_for_shadow().is_ok();
    Ok((shape, has_room))
}

/// The bands that a table of `sectors` needs.
fn least_bands(code: &Code, element_pages: u32, slot_pages: u64, sectors: u64) -> u64 {
    let pages = |cells: usize| (cells as u64).saturating_mul(element_pages.into());
    let stripes = slot_pages.checked_div(pages(code.rows())).unwrap_or(0);
    let band_pages = stripes.saturating_mul(pages(code.data_cells(Order::Strip).len()));
    (sectors / PAGE_SECTORS).div_ceil(band_pages.max(1))
}

/// A new array on `disks`, as a survey would find it.
#[inline(never)]
pub(super) fn found_new(host: &impl Host, disks: DiskMask, setup: &Setup) -> Result<Owned<Survey>> {
    let (shape, has_checksums) = plan(host, disks, setup)?;
    let mut roster = Roster::new(setup.consistency.unwrap_or(Consistency::Journal))?;
    roster.checksums = has_checksums.then(|| {
        let (layout, roles) = (&shape.layouts.current, shape.layouts.roles());
        let table =
            SumTable::new(host.random(), layout.end_member_page(), roles, layout.code.tolerance());
        Checksums::new(table, false)
    });
    let mut seated = list::filled(MAX_DISKS, None)?;
    // A missing role has no seat, so that no start waits for it.
    for ((role, disk), (seat, seated)) in ones(!setup.missing_roles)
        .zip(ones(disks))
        .zip(roster.seats.iter_mut().zip(seated.iter_mut()))
    {
        *seat = Some(Seat::new(host.random(), Some(role as Role), SeatState::Active));
        *seated = Some(Seated { disk: disk as DiskId, older_end: End::Front, back_pages: None });
    }
    Ok(Owned::new(Survey {
        id: setup.id.unwrap_or_else(|| u128::from(host.random()) << 64 | u128::from(host.random())),
        shape,
        roster,
        seated,
        ignored: List::new(),
        needs_repair: false,
        lost_members: false,
        generation: 0,
        floor: 0,
        is_new: true,
        in_step: 0,
        reinstated: 0,
    })?)
}

/// The pages of the smallest of `disks`, and the largest of their logical blocks.
fn common_size(host: &impl Host, disks: DiskMask) -> Result<(u64, u32)> {
    ones(disks).try_fold((u64::MAX, 512), |(pages, block_bytes), disk| {
        let disk = host.disk(disk as DiskId);
        let (name, bytes, block) =
            (disk.name, disk.sectors.saturating_mul(512), disk.logical_block_bytes);
        let large = bytes >= MIN_MEMBER_BYTES;
        ensure!(
            large,
            Invalid,
            "device too small",
            "{name} has {bytes} bytes, and a member needs {MIN_MEMBER_BYTES}"
        );
        ensure!(
            block <= 4096,
            Invalid,
            "sectors too large",
            "{name} has {block} bytes, and the limit is 4096"
        );
        Ok((pages.min(disk.sectors / PAGE_SECTORS), if block > 512 { 4096 } else { block_bytes }))
    })
}

fn checked_element_pages(bytes: u64) -> Result<u32> {
    let pages = bytes >> PAGE_BYTES.ilog2();
    let fits = bytes.is_power_of_two() && (1..=MAX_ELEMENT_PAGES.into()).contains(&pages);
    ensure!(fits, Invalid, "bad element size", "{bytes} is not a power of two from 4 KiB to 1 MiB");
    Ok(pages as u32)
}

/// One page, unless the code is so flat that strips would be tiny or the members are huge.
fn default_element_pages(code: &Code, usable_pages: u64) -> u32 {
    let height = code.rows() as u64;
    let for_long_strips = 16u64.checked_div(height).filter(|_| height < 3).unwrap_or(1);
    let for_small_map =
        usable_pages.div_ceil(DEFAULT_MAX_STRIPES).div_ceil(height).next_power_of_two();
    for_long_strips.max(for_small_map).min(MAX_ELEMENT_PAGES.into()) as u32
}

/// What a band's height is a multiple of. X-Code's next height after 5 is 7, which divides none of
/// the usual ones, and it grows cheaply only where units of 35 rows fill a band.
fn band_step_pages(code: &Code, usable_pages: u64, strip_pages: u64) -> u64 {
    let unit_pages = strip_pages.saturating_mul(7);
    let is_wanted = code.family() == Family::Xcode && code.rows() == 5;
    if is_wanted && unit_pages <= band_target_pages(usable_pages) {
        return unit_pages;
    }
    strip_pages
}

/// About 1/32 of the pages, as one slot is spare, and at most 16 MiB.
fn band_target_pages(usable_pages: u64) -> u64 {
    (usable_pages / 32).clamp(96, 4096)
}

/// All slots but the spare.
fn bands(usable_pages: u64, slot_pages: u64) -> u64 {
    usable_pages.checked_div(slot_pages).unwrap_or(0).saturating_sub(1)
}

/// Near the target, a multiple of the strip and of as many other heights as it can be, so that
/// another code later wastes no pages.
#[allow(
    clippy::arithmetic_side_effects,
    reason = "a strip has 1 to MAX_ROWS * MAX_ELEMENT_PAGES pages, and bands fit in the usable pages"
)]
fn slot_pages(usable_pages: u64, strip_pages: u64) -> u64 {
    let target = band_target_pages(usable_pages).max(strip_pages);
    let unit = [240, 48, 12]
        .into_iter()
        .filter_map(|heights| {
            (1..=heights).map(|times| times * strip_pages).find(|pages| pages % heights == 0)
        })
        .find(|&unit| unit <= target)
        .unwrap_or(strip_pages);
    let most = target / unit;
    let heights = (most - most / 4..=most).map(|times| times * unit);
    // Of heights that leave about as many pages for data, the tallest.
    heights
        .max_by_key(|height| bands(usable_pages, *height) * height / (usable_pages / 1000 + 1))
        .unwrap_or(unit)
}
