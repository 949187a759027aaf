//! How cost follows the array's size and width and the number of CPUs, and the choice of defaults.

use crate::fio::{Load, Sample, SMALL_WRITES};
use crate::peers::{Array, Mode};
use crate::row::Case;
use crate::shell::{self, run};
use crate::Options;
use anyhow::Result;

pub const DISKS: usize = 32;
pub const DISK_MIB: u64 = 1280;
/// The loads cover this much of each array, so that filling it is quick.
const COVERED_BYTES: Option<u64> = Some(256 << 20);
const SECOND_CPU: &str = "/sys/devices/system/cpu/cpu1/online";

/// Disks `range`, cut to `mib` by a partition.
fn partitions(range: std::ops::Range<usize>, mib: u64) -> Result<Vec<String>> {
    let cut = |disk: String| {
        run(&format!("addpart /dev/{disk} 1 0 {}", mib * 2048))?;
        Ok(format!("{disk}1"))
    };
    shell::disks(range)?.into_iter().map(cut).collect()
}

pub fn measure(options: &Options) -> Result<()> {
    run("modprobe raid456")?;
    let load = Load { bytes: COVERED_BYTES, ..SMALL_WRITES };
    for (members, mib) in [(8, 128), (8, DISK_MIB), (32, 128)] {
        let disks = partitions(0..members, mib)?;
        let one = |ours: bool| -> Result<(f64, Vec<Sample>)> {
            let free = shell::free_mib()?;
            let array = if ours {
                Array::ecraid(&disks, members, Mode::Bitmap, "")?
            } else {
                Array::md(&disks, members, Mode::Bitmap)?
            };
            let memory = free - shell::free_mib()?;
            array.fill(COVERED_BYTES)?;
            let samples = load.run([&array], options.run_ms, options.repeats as usize)?.concat();
            array.destroy()?;
            Ok((memory, samples))
        };
        let (ours, md) = (one(true)?, one(false)?);
        let case = Case {
            section: "Size and width, 4k random write",
            name: &format!("{members} members of {mib} MiB"),
        };
        let pairs = || ours.1.iter().zip(&md.1);
        case.report("memory MiB", [[ours.0, md.0]], None);
        case.report(
            "MiB/s",
            pairs().map(|(ours, md)| [ours.mib_per_second, md.mib_per_second]),
            None,
        );
        case.report("sectors", pairs().map(|(ours, md)| [ours.cost, md.cost]), None);
        shell::disks(0..members)?
            .iter()
            .try_for_each(|disk| run(&format!("delpart /dev/{disk} 1")).map(drop))?;
    }
    second_cpu(options)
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

/// Each candidate's throughput and cost, beside md's in the same boot.
pub fn compare_defaults(options: &Options) -> Result<()> {
    let md = Array::md(&shell::disks(8..16)?, 8, Mode::Bitmap)?;
    md.fill(COVERED_BYTES)?;
    let candidates = [
        "",
        "--order row",
        "--element-size 16k",
        "--code gevenodd --prime 17",
        "--code rdp --prime 17",
        "--code hcode",
    ];
    for candidate in candidates {
        let ours = Array::ecraid(&shell::disks(0..8)?, 8, Mode::Bitmap, candidate)?;
        ours.fill(COVERED_BYTES)?;
        let name =
            if candidate.is_empty() { "the default".to_owned() } else { format!("`{candidate}`") };
        for (pattern, block) in
            [("randread", "64k"), ("randwrite", "4k"), ("randwrite", "64k"), ("write", "1m")]
        {
            let load = Load { pattern, block, depth: 16, bytes: COVERED_BYTES };
            let samples = load.compare([&ours, &md], options)?;
            let case = Case {
                section: "Candidates for the default",
                name: &format!("{name}: {}", load.name()),
            };
            case.report(
                "MiB/s",
                samples.iter().map(|pair| pair.map(|one| one.mib_per_second)),
                None,
            );
            case.report("sectors", samples.iter().map(|pair| pair.map(|one| one.cost)), None);
        }
        ours.destroy()?;
    }
    md.destroy()
}
