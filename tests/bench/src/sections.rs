// SPDX-License-Identifier: GPL-2.0
//! What is compared with what, and the targets.

use crate::figures::{self, key, Figures, Rig, Side};
use crate::figures::{CAPACITY, INSTRUCTIONS, MEMORY, SECONDS, SECTORS, SETTLED_SPEED};
use crate::figures::{SHARE_KEPT, SPEED, TRAFFIC};
use crate::row::Row;
use crate::row::Target::{self, AtLeast, AtMost};
use crate::Part;

/// A guest whose CPU is busier than this may have kept the modelled disks waiting.
const BUSY_CPU: f64 = 0.6;

/// One table of results.
pub struct Section {
    pub part: Part,
    title: &'static str,
    pub rig: Rig,
    pub peer: Side,
    quantities: &'static [&'static str],
    /// Each case's key, and the target for the first of its quantities.
    pub cases: &'static [(&'static str, Option<Target>)],
}

#[rustfmt::skip]
pub const SECTIONS: &[Section] = &[
    Section {
        part: Part::Spinning, title: "Modelled spinning disks, beside md",
        rig: Rig::Spinning, peer: Side::Md, quantities: &[SPEED, SETTLED_SPEED, SECTORS],
        cases: &[
            ("long-new", Some(AtLeast(1.5))),
            ("long-overwrite", Some(AtLeast(0.8))),
            ("long-degraded", Some(AtLeast(0.8))),
            ("4k-depth1", Some(AtLeast(2.0))),
            ("4k-write", Some(AtLeast(1.0))),
            ("4k-fsync", Some(AtLeast(0.8))),
            ("4k-new", Some(AtLeast(1.0))),
            ("64k-write", Some(AtLeast(1.0))),
            ("long-read", Some(AtLeast(0.95))),
            ("4k-read", Some(AtLeast(0.9))),
        ],
    },
    Section {
        part: Part::Jobs, title: "Jobs on modelled spinning disks, beside md",
        rig: Rig::Jobs, peer: Side::Md, quantities: &[SECONDS, TRAFFIC],
        cases: &[
            ("scrub", Some(AtMost(0.7))),
            ("rebuild", Some(AtMost(0.7))),
            ("append", None),
            ("minimal", Some(AtMost(0.5))),
            ("restripe", Some(AtMost(1.0))),
        ],
    },
    Section {
        part: Part::Flash, title: "Modelled flash, beside md",
        rig: Rig::Flash, peer: Side::Md, quantities: &[SPEED, SETTLED_SPEED, SECTORS],
        cases: &[
            ("long-new", None), ("long-overwrite", None), ("long-degraded", None),
            ("4k-depth1", None), ("4k-write", None), ("4k-fsync", None), ("4k-new", None),
            ("64k-write", None), ("long-read", None), ("4k-read", None),
            ("4k-read-two-lost", None), ("4k-write-two-lost", None),
        ],
    },
    Section {
        part: Part::Instructions, title: "Instructions for each request, beside md",
        rig: Rig::Ram, peer: Side::Md, quantities: &[INSTRUCTIONS],
        cases: &[
            ("4k-read", Some(AtMost(1.2))),
            ("long-read", None),
            ("4k-write", Some(AtMost(1.1))),
            ("64k-write", Some(AtMost(0.8))),
            ("long-overwrite", Some(AtMost(0.9))),
        ],
    },
    Section {
        part: Part::Spinning, title: "Memory, beside md",
        rig: Rig::Spinning, peer: Side::Md, quantities: &[MEMORY],
        cases: &[("memory", None)],
    },
    Section {
        part: Part::Cpus, title: "A real-time task on one of two emulated CPUs, beside md",
        rig: Rig::Cpus, peer: Side::Md, quantities: &[SHARE_KEPT],
        cases: &[("4k-write", None), ("long-overwrite", None)],
    },
    Section {
        part: Part::Checksums, title: "Checksums on modelled spinning disks, beside none",
        rig: Rig::Spinning, peer: Side::NoChecksums, quantities: &[SPEED, SECTORS, CAPACITY],
        cases: &[
            ("long-new", Some(AtLeast(0.9))),
            ("long-overwrite", Some(AtLeast(0.9))),
            ("long-read", Some(AtLeast(0.9))),
            ("4k-read", Some(AtLeast(0.9))),
            ("4k-read-cold", Some(AtLeast(0.6))),
            ("4k-read-restarted", None),
            ("capacity", Some(AtLeast(0.997))),
        ],
    },
    Section {
        part: Part::Checksums, title: "Checksums on modelled flash, beside none",
        rig: Rig::Flash, peer: Side::NoChecksums, quantities: &[SPEED, SECTORS],
        cases: &[
            ("long-new", Some(AtLeast(0.9))),
            ("long-overwrite", Some(AtLeast(0.9))),
            ("long-read", Some(AtLeast(0.9))),
            ("4k-read", Some(AtLeast(0.9))),
            ("4k-read-cold", Some(AtLeast(0.6))),
        ],
    },
    Section {
        part: Part::Checksums, title: "Jobs with checksums, beside none",
        rig: Rig::Jobs, peer: Side::NoChecksums, quantities: &[TRAFFIC, SECONDS],
        cases: &[("rebuild", Some(AtMost(1.05))), ("minimal", Some(AtMost(1.05)))],
    },
];

fn name(case: &str) -> &str {
    match case {
        "long-new" => "Long write to new space",
        "long-overwrite" => "Long overwrite",
        "long-degraded" => "Long overwrite, one member lost",
        "long-read" => "Long read",
        "4k-depth1" => "4k random write, depth 1",
        "4k-write" => "4k random write",
        "4k-fsync" => "4k random write, depth 1, fsync each",
        "4k-new" => "4k random write to new space",
        "64k-write" => "64k random write",
        "4k-read" => "4k random read",
        "4k-read-cold" => "4k random read, no sums cached",
        "4k-read-restarted" => "The same just after a start, in 1 TiB far from the sums",
        "4k-read-two-lost" => "4k random read, two members lost",
        "4k-write-two-lost" => "4k random write, two members lost",
        "scrub" => "Scrub",
        "rebuild" => "Rebuild of 1 in 8",
        "append" => "Growth from 8 to 9, append",
        "minimal" => "Growth from 8 to 9, minimal",
        "restripe" => "Restripe of those 9",
        "memory" => "Memory of 8 members",
        "capacity" => "Capacity",
        other => other,
    }
}

impl Section {
    /// md has one way to grow, which stands against each of ours.
    pub fn peer_case(&self, case: &'static str) -> &'static str {
        match (self.peer, case) {
            (Side::Md, "append" | "restripe") => "minimal",
            _ => case,
        }
    }

    /// A row for each quantity of `case` that both sides have.
    pub fn rows(&self, case: &(&'static str, Option<Target>), figures: &Figures) -> Vec<Row> {
        let &(case, mut target) = case;
        let ours = figures.get(&key(self.rig, Side::Ecraid, case));
        let peer = figures.get(&key(self.rig, self.peer, self.peer_case(case)));
        let Some((ours, peer)) = ours.zip(peer) else { return Vec::new() };
        let mut shares = [ours, peer].into_iter().filter_map(|side| side.get(figures::CPU));
        let cpu_bound = shares.any(|&share| share > BUSY_CPU);
        let row = |&quantity: &&str| {
            let (&ours, &peer) = ours.get(quantity).zip(peer.get(quantity))?;
            Some(Row {
                section: self.title.into(),
                name: name(case).into(),
                quantity: quantity.into(),
                ours,
                peer,
                ratio: ours / peer,
                target: target.take(),
                cpu_bound: cpu_bound && [SPEED, SECONDS].contains(&quantity),
            })
        };
        self.quantities.iter().filter_map(row).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restripe_stands_against_mds_growth_and_a_busy_cpu_is_marked() {
        let entry = |side, case, seconds, cpu| {
            let quantities = [(SECONDS.into(), seconds), (figures::CPU.into(), cpu)];
            (key(Rig::Jobs, side, case), quantities.into())
        };
        let figures =
            [entry(Side::Ecraid, "restripe", 30.0, 0.1), entry(Side::Md, "minimal", 15.0, 0.9)];
        let rows = SECTIONS[1].rows(&("restripe", Some(AtMost(1.0))), &figures.into());
        assert_eq!(rows.len(), 1);
        assert!(rows[0].ratio == 2.0 && rows[0].is_missed() && rows[0].cpu_bound);
    }
}
