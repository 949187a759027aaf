// SPDX-License-Identifier: GPL-2.0
//! Times the module's XOR loops and schedules beside ISA-L, and prints a line of JSON a row.
//!
//! Speeds count the data of a stripe, not its parity, against the CPU time of the thread.
#![forbid(unsafe_code)]

mod chains;
mod peer;
mod work;

use anyhow::{bail, Context, Result};
use ecraid_xor::user::Supported;
use peer::{Call, Peer};
use rustix::thread::{sched_getcpu, sched_setaffinity, CpuSet};
use serde_json::{json, Value};
use work::{Job, Shape, Stripes};

const SHAPES: [Shape; 3] =
    [Shape { data: 6, parity: 2 }, Shape { data: 10, parity: 2 }, Shape { data: 8, parity: 3 }];
/// What one timing covers. It is several times what a core can keep in any cache.
const BURST_BYTES: usize = 384 << 20;
/// Probes that move a stripe's bytes and compute nothing.
const LIMITS: [(Place, &str, &str); 3] = [
    (Place::Memory, "read", "reading the data"),
    (Place::Memory, "traffic", "that and storing parity"),
    (Place::Cache, "read", "reading the data"),
];
const REPEATS: usize = 11;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    /// Every stripe once.
    Memory,
    /// One stripe, as many times.
    Cache,
}

#[derive(Clone, Copy)]
struct Case {
    shape: Shape,
    job: Job,
    place: Place,
}

impl Case {
    fn name(self) -> String {
        let Shape { data, parity } = self.shape;
        let job = if self.job == Job::Encode { "encode" } else { "decode" };
        let place = if self.place == Place::Memory { "memory" } else { "cache" };
        format!("{data}+{parity} {job}, in {place}")
    }

    fn target(self) -> Option<f64> {
        match (self.shape.parity, self.place) {
            (2, Place::Memory) => Some(1.0),
            (2, Place::Cache) => Some(0.8),
            (_, Place::Memory) => Some(0.9),
            (_, Place::Cache) => None,
        }
    }

    fn peer_job(self) -> &'static str {
        match (self.shape.parity, self.job) {
            (2, Job::Encode) => "pq_gen",
            _ => "ec_encode_data",
        }
    }

    fn stripes_and_rounds(self) -> (usize, usize) {
        let count = BURST_BYTES / self.shape.stripe_bytes();
        match self.place {
            Place::Memory => (count, 1),
            Place::Cache => (1, count),
        }
    }

    /// Times us and each way to call the peer's `job` in turn, and keeps the peer's best way.
    fn measure(self, stripes: &mut Stripes, peer: &mut Peer, job: &'static str) -> Result<Value> {
        let (count, rounds) = self.stripes_and_rounds();
        let lists = stripes.lists(self.job, count, rounds);
        let mut calls: Vec<_> = Call::all(job).map(|call| (call, Vec::new())).collect();
        for _ in 0..REPEATS {
            let ours = stripes.speed(self.job, &lists)?;
            for (call, pairs) in &mut calls {
                pairs.push((ours, peer.speed(*call, self.shape, count, rounds)?));
            }
        }
        let ratio = |pairs: &[(f64, f64)]| median(pairs.iter().map(|(ours, theirs)| ours / theirs));
        let best = calls.iter().min_by(|a, b| ratio(&a.1).total_cmp(&ratio(&b.1)));
        let (call, pairs) = best.context("the peer has no call")?;
        let (reads, writes) = stripes.traffic(self.job);
        Ok(json!({
            "name": self.name(),
            "quantity": "GB/s",
            "ours": rounded(median(pairs.iter().map(|pair| pair.0))),
            "peer": rounded(median(pairs.iter().map(|pair| pair.1))),
            "ratio": rounded(ratio(pairs)),
            "target": null,
            "code": self.shape.family().name(),
            "reads_per_data_page": rounded(reads),
            "writes_per_data_page": rounded(writes),
            "peer_call": { "function": job, "bytes": call.bytes, "gap_bytes": call.gap_bytes },
        }))
    }
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn rounded(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}

fn cpu_model() -> Result<String> {
    let info = std::fs::read_to_string("/proc/cpuinfo")?;
    let field = |name| {
        let mut fields = info.lines().filter_map(|line| line.split_once(':'));
        fields.find(|(key, _)| key.trim() == name).map_or("unknown", |(_, value)| value.trim())
    };
    Ok(format!(
        "{} (family {}, model {})",
        field("model name"),
        field("cpu family"),
        field("model")
    ))
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [program] = &arguments[..] else {
        bail!("usage: bench-xor PEER|chains; run scripts/bench-xor")
    };
    if program == "chains" {
        return chains::compare();
    }
    // The peer inherits this, so both sides have the same core and the same neighbours.
    let mut cpus = CpuSet::new();
    cpus.set(sched_getcpu());
    sched_setaffinity(None, &cpus).context("cannot keep to one CPU")?;
    let mut peer = Peer::start(program)?;
    let path = Supported::all().next().context("no XOR loop runs on this CPU")?;

    let host = format!("{} on {}", path.name(), cpu_model()?);
    let mut limits = Vec::new();
    for shape in SHAPES {
        let mut stripes = Stripes::new(shape, path, BURST_BYTES / shape.stripe_bytes())?;
        for place in [Place::Memory, Place::Cache] {
            for job in [Job::Encode, Job::Decode] {
                let case = Case { shape, job, place };
                let mut row = case.measure(&mut stripes, &mut peer, case.peer_job())?;
                row["section"] = json!(format!("XOR beside ISA-L: {host}"));
                row["target"] = json!(case.target().map(|ratio| json!({ "at_least": ratio })));
                println!("{row}");
            }
        }
        for (place, job, limit) in LIMITS {
            let case = Case { shape, job: Job::Encode, place };
            let mut row = case.measure(&mut stripes, &mut peer, job)?;
            row["section"] = json!(format!("XOR beside one core's bandwidth: {host}"));
            row["name"] = json!(format!("{}, beside {limit}", case.name()));
            limits.push(row);
        }
    }
    limits.iter().for_each(|row| println!("{row}"));
    Ok(())
}
