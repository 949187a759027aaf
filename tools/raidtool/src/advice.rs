//! What a report means, in words.

use crate::report::{Job, Report, Scrub, State};
use crate::terminal::{count, fraction, listed, size};

/// Whether the data is safe, and how many more members may fail.
pub fn verdict(report: &Report) -> String {
    let margin = match (report.state, report.failures_left) {
        (State::Failed, _) => {
            return "FAILED. More members are out than the code tolerates, so I/O fails.".into()
        }
        (_, 0) => "NO further member may fail".into(),
        (State::Healthy, left) => format!("{} may fail", count(left, "member")),
        (State::Degraded, left) => format!("{} may fail", count(left, "more member")),
    };
    let state = if report.state == State::Healthy { "healthy" } else { "DEGRADED" };
    let data = match report.lost_bytes() {
        0 if has_mismatches(report) => "The last scrub found mismatches".into(),
        0 if report.state == State::Healthy => "The data is safe".into(),
        0 => "All data is there".into(),
        lost => format!("{} of data is LOST", size(lost)),
    };
    format!("{state}. {data}; {margin}.")
}

/// What a job is doing.
pub fn job(job: &Job) -> String {
    let held = match &job.blocked {
        Some(reason) => format!(", blocked: {reason}"),
        None if job.paused => ", paused".into(),
        None => String::new(),
    };
    format!("{}, {}{held}", job.kind, fraction(job.done_bytes, job.total_bytes))
}

/// What a scrub found.
pub fn scrub(scrub: &Scrub) -> String {
    if scrub.mismatches == 0 {
        return "no mismatches".into();
    }
    let found = count(scrub.mismatches, "stripe");
    let mut text = format!("{found} with mismatches, {} repaired", scrub.repaired);
    if !scrub.suspects.is_empty() {
        text += &format!("; wrong data on {}", listed(&scrub.suspects));
    }
    if scrub.unexplained > 0 {
        text += &format!("; {} that no single member explains", scrub.unexplained);
    }
    text
}

/// What the administrator should do, the most urgent first.
pub fn next_steps(report: &Report) -> Vec<String> {
    let name = &report.name;
    if report.state == State::Failed {
        let restart = format!("raidtool stop {name}; raidtool assemble {name}");
        return vec![format!("Reconnect the members, unmount the array, then: {restart}")];
    }
    let mut steps = member_steps(report);
    if !report.lost.is_empty() {
        steps.push("Restore the lost ranges from a backup; writing to them heals them.".into());
    }
    let scrub = report.last_scrub.as_ref();
    if scrub
        .is_some_and(|scrub| scrub.mismatches > scrub.repaired.saturating_add(scrub.unexplained))
    {
        steps.push(format!("Restore the wrong bytes from parity: raidtool scrub {name} --repair"));
    }
    if scrub.is_some_and(|scrub| scrub.unexplained > 0) {
        steps.push("Check your files against a backup; dmesg lists the stripes in doubt.".into());
    }
    match &report.job {
        Some(job) if job.paused => {
            steps.push(format!("Let the {} go on: raidtool resume {name}", job.kind))
        }
        Some(job) if job.blocked.is_none() => {
            steps.push(format!("Follow the {}: raidtool wait {name}", job.kind))
        }
        None if report.size_bytes > report.device_bytes => {
            steps.push(format!("Give the device its full size: raidtool wait {name}"))
        }
        _ => {}
    }
    steps
}

fn member_steps(report: &Report) -> Vec<String> {
    let name = &report.name;
    let vacancies: Vec<_> = report.vacancies().collect();
    if report.read_only && !vacancies.is_empty() {
        return vec![format!("To rebuild, stop {name} and assemble it without --read-only.")];
    }
    let mut steps = Vec::new();
    if !vacancies.is_empty() {
        let needed = size(report.member_bytes);
        steps.push(format!(
            "Add a disk of at least {needed} for each member that is out: raidtool add {name} DEV"
        ));
    }
    for member in &report.members {
        let Some(device) = &member.device else { continue };
        let vacant = vacancies.iter().any(|vacant| vacant.device == member.device);
        if vacant {
            steps.push(format!("If {device} is sound, take it back: raidtool add {name} {device}"));
        } else if member.is_out() && !report.read_only {
            steps.push(format!("Release {device}: raidtool remove {name} {device}"));
        } else if member.read_errors > 0 {
            let command = format!("raidtool replace {name} {device} NEW");
            steps.push(format!("{device} has failed reads; consider: {command}"));
        }
    }
    steps
}

fn has_mismatches(report: &Report) -> bool {
    report.last_scrub.as_ref().is_some_and(|scrub| scrub.mismatches > scrub.repaired)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::samples::{self, degraded, healthy};
    use crate::report::{Lost, Member};

    #[test]
    fn a_healthy_array_needs_nothing() {
        assert_eq!(verdict(&healthy()), "healthy. The data is safe; 2 members may fail.");
        assert!(next_steps(&healthy()).is_empty());
    }

    #[test]
    fn damaged_data_is_never_called_safe() {
        let lost = Report { lost: vec![Lost { offset: 0, length: 8192 }], ..healthy() };
        assert!(verdict(&lost).contains("8 KiB of data is LOST"));
        let tally = Scrub { mismatches: 2, repaired: 0, unexplained: 0, suspects: Vec::new() };
        let wrong = Report { last_scrub: Some(tally), ..healthy() };
        assert!(!verdict(&wrong).contains("safe"));
        assert!(next_steps(&wrong)[0].ends_with("raidtool scrub r --repair"));
    }

    #[test]
    fn a_disk_is_asked_for_only_until_one_is_being_filled() {
        let mut report = degraded();
        assert!(next_steps(&report)[0].ends_with("raidtool add r DEV"));
        let (device, state) = (Some("/dev/vde".into()), "rebuilding".into());
        report.members.push(Member { device, id: None, state, role: Some(1), read_errors: 0 });
        report.job = samples::job("rebuild");
        let steps =
            ["Release /dev/vdb: raidtool remove r /dev/vdb", "Follow the rebuild: raidtool wait r"];
        assert_eq!(next_steps(&report), steps);
    }
}
