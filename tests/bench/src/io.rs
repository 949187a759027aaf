// SPDX-License-Identifier: GPL-2.0
//! Reads and writes on eight members: whole, and with one and two lost.

use crate::fio::Load;
use crate::peers::{Array, Mode};
use crate::row::{Case, Target};
use crate::{shell, Options};
use anyhow::Result;

/// Eight for each array, and md's journal.
pub const DISKS: usize = 17;
const PATTERNS: [(&str, &str); 6] = [
    ("randread", "4k"),
    ("randread", "64k"),
    ("read", "1m"),
    ("randwrite", "4k"),
    ("randwrite", "64k"),
    ("write", "1m"),
];
const STATES: [&str; 3] = ["whole", "one lost", "two lost"];

pub fn measure(options: &Options) -> Result<()> {
    for mode in [Mode::Bitmap, Mode::Journal] {
        if STATES.iter().all(|state| cases(mode, state, options).is_empty()) {
            continue;
        }
        let ours = Array::ecraid(&shell::disks(0..8)?, 8, mode, "")?;
        let md = Array::md(&shell::disks(8..DISKS)?, 8, mode)?;
        let arrays = [&ours, &md];
        arrays.iter().try_for_each(|array| array.fill(None))?;
        for (lost, state) in STATES.iter().enumerate() {
            if lost > 0 {
                arrays.iter().try_for_each(|array| array.lose(3 * lost - 2))?;
            }
            for (section, name, load) in cases(mode, state, options) {
                let (case, samples) =
                    (Case { section, name: &name }, load.compare(arrays, options)?);
                let goal = if load.writes() && load.block == "4k" { 1.5 } else { 1.0 };
                let each = || samples.iter();
                case.report(
                    "MiB/s",
                    each().map(|pair| pair.map(|one| one.mib_per_second)),
                    Some(Target::AtLeast(goal)),
                );
                case.report("p99 ms", each().map(|pair| pair.map(|one| one.p99_ms)), None);
                case.report(
                    "sectors",
                    each().map(|pair| pair.map(|one| one.cost)),
                    Some(Target::AtMost(1.1)),
                );
            }
        }
        ours.destroy()?;
        md.destroy()?;
    }
    Ok(())
}

/// The section, name and load of each chosen case. Reads are alike in both modes, so they run once.
fn cases(mode: Mode, state: &str, options: &Options) -> Vec<(&'static str, String, Load)> {
    let loads = PATTERNS.iter().flat_map(|&(pattern, block)| {
        [1, 16].map(|depth| Load { pattern, block, depth, bytes: None })
    });
    let named = loads.filter_map(|load| {
        let section = match (load.writes(), mode) {
            (false, Mode::Bitmap) => "Reads",
            (false, Mode::Journal) => return None,
            (true, Mode::Bitmap) => "Writes, bitmap mode",
            (true, Mode::Journal) => "Writes, journal mode",
        };
        Some((section, format!("{}, {state}", load.name()), load))
    });
    named
        .filter(|(section, name, _)| {
            options.only.iter().all(|word| format!("{section} {name}").contains(word))
        })
        .collect()
}
