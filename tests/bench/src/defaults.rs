// SPDX-License-Identifier: GPL-2.0
//! The candidates for the default code, order and element size, each beside md in the same boot.

use crate::fio::Load;
use crate::peers::{Array, Mode};
use crate::row::Case;
use crate::scale::COVERED_BYTES;
use crate::{shell, Options};
use anyhow::Result;

/// Options for `raidtool create`.
const CANDIDATES: [&str; 6] = [
    "",
    "--order row",
    "--element-size 16k",
    "--code gevenodd --prime 17",
    "--code rdp --prime 17",
    "--code hcode",
];
const LOST: [usize; 2] = [1, 4];

pub fn measure(options: &Options) -> Result<()> {
    let md = Array::md(&shell::disks(8..16)?, 8, Mode::Bitmap)?;
    md.fill(COVERED_BYTES)?;
    let whole = [("randread", "64k"), ("randwrite", "4k"), ("randwrite", "64k"), ("write", "1m")];
    compare(&md, &[], &whole, options)?;
    LOST.iter().try_for_each(|&index| md.lose(index))?;
    compare(&md, &LOST, &[("randread", "4k")], options)?;
    md.destroy()
}

fn compare(
    md: &Array,
    lost: &[usize],
    loads: &[(&'static str, &'static str)],
    options: &Options,
) -> Result<()> {
    for candidate in CANDIDATES {
        let ours = Array::ecraid(&shell::disks(0..8)?, 8, Mode::Bitmap, candidate)?;
        ours.fill(COVERED_BYTES)?;
        lost.iter().try_for_each(|&index| ours.lose(index))?;
        let name =
            if candidate.is_empty() { "the default".to_owned() } else { format!("`{candidate}`") };
        for &(pattern, block) in loads {
            let load = Load { pattern, block, depth: 16, bytes: COVERED_BYTES };
            let samples = load.compare([&ours, md], options)?;
            let state = if lost.is_empty() { "" } else { ", two lost" };
            let section = format!("Candidates for the default: {}{state}", load.name());
            Case { section: &section, name: &name }.report_costs(&samples);
        }
        ours.destroy()?;
    }
    Ok(())
}
