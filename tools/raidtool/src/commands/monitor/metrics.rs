// SPDX-License-Identifier: GPL-2.0
//! Metrics in the text format of Prometheus.

use crate::commands::stopped::Stopped;
use crate::report::{Member, Report, State};
use anyhow::{Context, Result};
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

/// Labels besides the array's name, and a value.
type Sample = (String, u64);

struct Gauge {
    name: &'static str,
    help: &'static str,
    samples: fn(&Report) -> Vec<Sample>,
}

const GAUGES: &[Gauge] = &[
    Gauge {
        name: "state",
        help: "1 for the state that the array is in.",
        samples: |report| {
            let sample =
                |state: State| (label("state", state.word()), (state == report.state).into());
            State::ALL.map(sample).to_vec()
        },
    },
    Gauge { name: "size_bytes", help: "The capacity.", samples: |report| one(report.size_bytes) },
    Gauge {
        name: "tolerance",
        help: "How many members of the healthy array may fail.",
        samples: |report| one(report.tolerance as u64),
    },
    Gauge {
        name: "failures_left",
        help: "How many more members may fail.",
        samples: |report| one(report.failures_left as u64),
    },
    Gauge { name: "members", help: "Members in each state.", samples: members },
    Gauge {
        name: "member_read_errors",
        help: "Reads that the member has failed since the array started.",
        samples: |report| each_member(report, |member| member.read_errors),
    },
    Gauge {
        name: "member_checksum_errors",
        help: "Pages that the member has given with the wrong checksum since the array started.",
        samples: |report| each_member(report, |member| member.checksum_errors),
    },
    Gauge {
        name: "member_slow",
        help: "1 if the member reads far more slowly than its peers.",
        samples: |report| each_member(report, |member| u64::from(member.slow)),
    },
    Gauge {
        name: "member_hung",
        help: "1 if the member owes an answer that is overdue.",
        samples: |report| each_member(report, |member| u64::from(member.hung)),
    },
    Gauge {
        name: "member_read_latency_microseconds",
        help: "How long the member's recent reads took.",
        samples: |report| each_member(report, |member| member.read_latency_us),
    },
    Gauge {
        name: "member_write_latency_microseconds",
        help: "How long the member's recent writes and flushes took.",
        samples: |report| each_member(report, |member| member.write_latency_us),
    },
    Gauge {
        name: "checksums",
        help: "1 if every page has a checksum.",
        samples: |report| one((report.checksums && !report.adding_checksums).into()),
    },
    Gauge {
        name: "job_done_bytes",
        help: "How far the background job is.",
        samples: |report| {
            report.job.iter().map(|j| (label("kind", &j.kind), j.done_bytes)).collect()
        },
    },
    Gauge {
        name: "job_total_bytes",
        help: "Where the background job ends.",
        samples: |report| {
            report.job.iter().map(|j| (label("kind", &j.kind), j.total_bytes)).collect()
        },
    },
    Gauge {
        name: "job_left_seconds",
        help: "How long the background job will take at its present rate.",
        samples: |report| {
            report
                .job
                .iter()
                .filter_map(|j| Some((label("kind", &j.kind), j.seconds_left?)))
                .collect()
        },
    },
    Gauge {
        name: "scrub_finished_timestamp_seconds",
        help: "When a scrub last ran to its end.",
        samples: |report| {
            report.last_scrub.iter().flat_map(|scrub| scrub.finished).flat_map(one).collect()
        },
    },
    Gauge {
        name: "scrub_mismatches",
        help: "Stripes that the last scrub found wrong.",
        samples: |report| {
            report.last_scrub.iter().flat_map(|scrub| one(scrub.mismatches)).collect()
        },
    },
    Gauge {
        name: "scrub_repaired",
        help: "Stripes that the last scrub corrected.",
        samples: |report| report.last_scrub.iter().flat_map(|scrub| one(scrub.repaired)).collect(),
    },
    Gauge {
        name: "lost_bytes",
        help: "Data that is beyond repair.",
        samples: |report| one(report.lost_bytes()),
    },
    Gauge {
        name: "in_doubt_bytes",
        help: "Data that reads, but may be wrong.",
        samples: |report| one(report.doubtful_bytes()),
    },
    Gauge {
        name: "mismatches",
        help: "Stripes with a mismatch outstanding.",
        samples: |report| one(report.outstanding_mismatches()),
    },
    Gauge {
        name: "unverified_members",
        help: "Members whose metadata was overwritten, and whose data is still being checked.",
        samples: |report| one(report.unverified().len() as u64),
    },
];

/// Replaces the file at `path` in one step, so that a collector never reads half of it.
pub fn write<'a>(
    path: &Path,
    reports: impl Iterator<Item = &'a Report> + Clone,
    stopped: &[Stopped],
) -> Result<()> {
    let mut partial = path.as_os_str().to_owned();
    partial.push(".part");
    fs::write(&partial, render(reports.clone()) + &render_stuck(reports, stopped))
        .and_then(|()| fs::rename(&partial, path))
        .with_context(|| format!("cannot write the metrics to {}", path.display()))
}

fn render<'a>(reports: impl Iterator<Item = &'a Report> + Clone) -> String {
    let mut text = String::new();
    for Gauge { name, help, samples } in GAUGES {
        text += &format!("# HELP ecraid_{name} {help}\n# TYPE ecraid_{name} gauge\n");
        for report in reports.clone() {
            let array = escaped(&report.name);
            for (labels, value) in samples(report) {
                text += &format!("ecraid_{name}{{array=\"{array}\"{labels}}} {value}\n");
            }
        }
    }
    text
}

/// One sample for each name, which a running array and stopped ones may share.
fn render_stuck<'a>(reports: impl Iterator<Item = &'a Report>, stopped: &[Stopped]) -> String {
    let mut stuck: BTreeMap<_, _> = reports.map(|report| (escaped(&report.name), 0)).collect();
    for array in stopped {
        *stuck.entry(escaped(&array.name)).or_default() |= u8::from(array.needs.is_some());
    }
    let mut text = String::from(
        "# HELP ecraid_cannot_start 1 for a stopped array that cannot start.\n\
         # TYPE ecraid_cannot_start gauge\n",
    );
    for (array, value) in stuck {
        text += &format!("ecraid_cannot_start{{array=\"{array}\"}} {value}\n");
    }
    text
}

fn each_member<T: Into<Option<u64>>>(report: &Report, value: fn(&Member) -> T) -> Vec<Sample> {
    let sample =
        |member: &Member| Some((label("device", member.device.as_ref()?), value(member).into()?));
    report.members.iter().filter_map(sample).collect()
}

fn members(report: &Report) -> Vec<Sample> {
    let sample = |state| {
        let members = report.members.iter().filter(|member| member.state == state);
        (label("state", state), members.count() as u64)
    };
    ["active", "rebuilding", "failed", "missing", "stale", "spare"].map(sample).to_vec()
}

fn one(value: u64) -> Vec<Sample> {
    vec![(String::new(), value)]
}

fn label(name: &str, value: &str) -> String {
    format!(",{name}=\"{}\"", escaped(value))
}

fn escaped(value: &str) -> String {
    value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::samples::{degraded, healthy};

    #[test]
    fn arrays_share_one_heading_and_names_are_escaped() {
        let text = render([degraded(), Report { name: "a\"\\\n".into(), ..healthy() }].iter());
        let expected = "# TYPE ecraid_failures_left gauge\n\
            ecraid_failures_left{array=\"r\"} 1\n\
            ecraid_failures_left{array=\"a\\\"\\\\\\n\"} 2\n";
        assert!(text.contains(expected), "{text}");
        assert!(text.contains("ecraid_state{array=\"r\",state=\"degraded\"} 1\n"));
        assert!(text.contains("ecraid_members{array=\"r\",state=\"failed\"} 1\n"));
    }
}
