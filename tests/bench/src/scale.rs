// SPDX-License-Identifier: GPL-2.0
//! How cost follows the array's size and width and the number of CPUs.

use crate::fio::{Load, SMALL_WRITES};
use crate::peers::{Array, Mode};
use crate::row::Case;
use crate::shell::{self, run};
use crate::Options;
use anyhow::Result;

pub const DISKS: usize = 32;
const SMALL_MIB: u64 = 64;
const LARGE_MIB: u64 = 10 * SMALL_MIB;
/// Room for a member of each array, and a partition table.
pub const DISK_MIB: u64 = 2 * LARGE_MIB + 2;
/// Where size is not the subject, the loads cover this much of each array, so that filling it is quick.
pub const COVERED_BYTES: Option<u64> = Some(256 << 20);
const SECOND_CPU: &str = "/sys/devices/system/cpu/cpu1/online";

pub fn measure(options: &Options) -> Result<()> {
    run("modprobe raid456")?;
    for (members, mib) in [(8, SMALL_MIB), (8, LARGE_MIB), (DISKS, SMALL_MIB)] {
        let disks = shell::disks(0..members)?;
        for disk in &disks {
            let two_parts = format!(",{mib}M\n,{mib}M\n");
            shell::run_with_input(&format!("sfdisk --quiet /dev/{disk}"), &two_parts)?;
        }
        compare(&disks, &format!("{members} members of {mib} MiB"), options)?;
        let paths: Vec<_> = disks.iter().map(|disk| format!("/dev/{disk}")).collect();
        run(&format!("wipefs --all {}", paths.join(" ")))?;
    }
    second_cpu(options)
}

/// Ours on the first partition of each of `disks`, and md on the second.
fn compare(disks: &[String], name: &str, options: &Options) -> Result<()> {
    let parts = |number: u8| disks.iter().map(|disk| format!("{disk}{number}")).collect::<Vec<_>>();
    let at_first = shell::free_mib()?;
    let ours = Array::ecraid(&parts(1), disks.len(), Mode::Bitmap, "")?;
    let between = shell::free_mib()?;
    let md = Array::md(&parts(2), disks.len(), Mode::Bitmap)?;
    let memory = [at_first - between, between - shell::free_mib()?];
    [&ours, &md].iter().try_for_each(|array| array.fill(None))?;
    let samples = SMALL_WRITES.compare([&ours, &md], options)?;
    let case = Case { section: "Size and width, 4k random write, depth 16", name };
    case.report("memory MiB", [memory], None);
    case.report_costs(&samples);
    ours.destroy()?;
    md.destroy()
}

fn second_cpu(options: &Options) -> Result<()> {
    let ours = Array::ecraid(&shell::disks(0..8)?, 8, Mode::Bitmap, "")?;
    let md = Array::md(&shell::disks(8..16)?, 8, Mode::Bitmap)?;
    [&ours, &md].iter().try_for_each(|array| array.fill(COVERED_BYTES))?;
    for (pattern, block) in [("randwrite", "4k"), ("write", "1m")] {
        let load = Load { pattern, block, depth: 16, bytes: COVERED_BYTES };
        shell::write(SECOND_CPU, "0")?;
        let one = load.compare([&ours, &md], options)?;
        shell::write(SECOND_CPU, "1")?;
        let two = load.compare([&ours, &md], options)?;
        let gains = one.iter().zip(&two).map(|(one, two)| {
            [0, 1].map(|side| two[side].mib_per_second / one[side].mib_per_second)
        });
        Case { section: "From one CPU to two", name: &load.name() }.report("gain", gains, None);
    }
    ours.destroy()?;
    md.destroy()
}
