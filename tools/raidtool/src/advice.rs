// SPDX-License-Identifier: GPL-2.0
//! What a report means, in words.

use crate::names;
use crate::report::{Job, LastJob, Member, Report, Scrub, State};
use crate::system::block::Number;
use crate::terminal::{count, duration, fraction, listed, size};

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
    let data = match troubles(report) {
        none if none.is_empty() && report.state == State::Healthy => "The data is safe".into(),
        none if none.is_empty() => "All data is there".into(),
        troubles => listed(troubles),
    };
    let hindrances = report.members.iter().filter_map(Member::hindrance);
    hindrances.fold(format!("{state}. {data}; {margin}."), |text, more| format!("{text} {more}."))
}

/// What is or may be wrong with the data, the worst first.
pub fn troubles(report: &Report) -> Vec<String> {
    let amounts = [
        (report.lost_bytes(), format!("{} of data is LOST", size(report.lost_bytes()))),
        (
            report.doubtful_bytes(),
            format!("{} of data MAY BE WRONG", size(report.doubtful_bytes())),
        ),
        (
            report.outstanding_mismatches(),
            format!("{} with MISMATCHES", count(report.outstanding_mismatches(), "stripe")),
        ),
        (
            report.unverified().len() as u64,
            format!("{} UNVERIFIED", count(report.unverified().len(), "member")),
        ),
    ];
    amounts.into_iter().filter(|(amount, _)| *amount > 0).map(|(_, text)| text).collect()
}

/// How a job went wrong.
pub fn failure(last: &LastJob) -> String {
    match last.lost_data() {
        true => "lost data".into(),
        false => format!("did not finish: {}", last.outcome),
    }
}

/// What a job is doing.
pub fn job(job: &Job) -> String {
    let held = match &job.blocked {
        Some(reason) => format!(", blocked: {reason}"),
        None if job.paused => ", paused".into(),
        None => job.bytes_per_second.zip(job.seconds_left).map_or(String::new(), |(rate, left)| {
            format!(", {}/s, about {} left", size(rate), duration(left))
        }),
    };
    format!("{}, {}{held}", job.label(), fraction(job.done_bytes, job.total_bytes))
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
    // It may run under another name than its own, or a stopped array may have the same.
    let id = names::short_id(report.id_number());
    let restart = format!("raidtool stop {name}; raidtool assemble {name} --id {id}");
    if report.state == State::Failed {
        return vec![format!("Reconnect the members, unmount the array, then: {restart}")];
    }
    let (members, data) = (member_steps(report), data_steps(report));
    if report.read_only && (report.vacancies().next().is_some() || !data.is_empty()) {
        return vec![format!("It is read-only. To rebuild or repair, unmount it, then: {restart}")];
    }
    match report.read_only {
        true => Vec::new(),
        false => members
            .into_iter()
            .chain(job_step(report))
            .chain(data)
            .chain(adoption(report))
            .collect(),
    }
}

fn adoption(report: &Report) -> Option<String> {
    let name = &report.name;
    let new = if *name == report.own_name() { name } else { "NEW" };
    let command = format!("raidtool rename {name} {new}");
    report
        .is_foreign()
        .then(|| format!("It is from another machine. To make it this one's: {command}"))
}

fn member_steps(report: &Report) -> Vec<String> {
    let name = &report.name;
    let vacancies: Vec<_> = report.vacancies().collect();
    let mut steps = Vec::new();
    if !vacancies.is_empty() {
        let needed = size(report.member_bytes);
        steps.push(format!(
            "Add a disk of at least {needed} for each member that is out: raidtool add {name} DEV"
        ));
    }
    for member in &report.members {
        let Some(device) = &member.device else { continue };
        let is_vacant = vacancies.iter().any(|vacant| vacant.device == member.device);
        let has_a_double =
            |other: &Member| other.role == member.role && other.state == "rebuilding";
        if is_vacant && !member.hung && !member.gone && can_return(device) {
            steps.push(format!("If {device} is sound, take it back: raidtool add {name} {device}"));
        } else if member.is_out() {
            steps.push(format!("Release {device}: raidtool remove {name} {device}"));
        } else if member.hung {
            steps.push(format!("I/O waits for {device}. Check its cable, power and controller."));
        } else if (member.slow || member.read_errors + member.checksum_errors > 0)
            && member.role.is_some()
            && !report.members.iter().any(has_a_double)
        {
            let command = format!("raidtool replace {name} {device} NEW");
            steps.push(match member.checksum_errors {
                0 if member.slow => format!("{device} holds up writes; consider: {command}"),
                0 => format!("{device} has failed reads; consider: {command}"),
                _ => {
                    format!("{device} has held wrong data; if scrubs keep finding more: {command}")
                }
            });
        }
    }
    steps
}

/// A device that has gone is known only by its number.
fn can_return(device: &str) -> bool {
    Number::parse(device).is_none()
        && !Number::at(device.as_ref()).is_some_and(Number::is_read_only)
}

fn job_step(report: &Report) -> Option<String> {
    let name = &report.name;
    match &report.job {
        Some(job) if job.paused => {
            Some(format!("Let the {} go on: raidtool resume {name}", job.kind))
        }
        Some(job) if job.blocked.is_none() => {
            Some(format!("Follow the {}: raidtool wait {name}", job.kind))
        }
        None if report.size_bytes > report.device_bytes => {
            Some(format!("Give the device its full size: raidtool wait {name}"))
        }
        _ => None,
    }
}

fn data_steps(report: &Report) -> Vec<String> {
    let mut steps = Vec::new();
    let unverified = report.unverified();
    if !unverified.is_empty() {
        steps.push(format!(
            "Find out what overwrote the metadata of {}. Until a scrub, which starts by itself, \
             has checked all data there, each read is checked against parity.",
            listed(unverified)
        ));
    }
    if !report.lost.is_empty() {
        steps.push("Restore the lost ranges from a backup; writing to them heals them.".into());
    }
    let scrubs = scrub_steps(report);
    if report.job.is_none() && report.failures_left > 0 {
        steps.extend(scrubs);
    } else if !scrubs.is_empty() {
        steps.push("Once no job runs and there is redundancy, status says how to scrub.".into());
    }
    steps
}

fn scrub_steps(report: &Report) -> Vec<String> {
    let repair = format!("raidtool scrub {} --repair", report.name);
    let mut steps = Vec::new();
    if !report.lost.is_empty() {
        steps.push(format!("If disks only failed reads for a while, get the data back: {repair}"));
    }
    let mismatches = report.outstanding_mismatches();
    let unexplained =
        report.last_scrub.as_ref().map_or(0, |scrub| scrub.unexplained.min(mismatches));
    if mismatches > unexplained {
        steps.push(format!("Restore the wrong bytes from parity: {repair}"));
    }
    if unexplained > 0 || !report.in_doubt.is_empty() {
        let which =
            if report.in_doubt.is_empty() { "; dmesg lists the stripes" } else { " in doubt" };
        steps.push(format!(
            "Parity cannot tell what is right. Compare a backup with the data{which}."
        ));
        steps.push(format!("Then accept the data as it is: {repair} --recompute-parity"));
    }
    steps
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::samples::{self, degraded, healthy};
    use crate::report::Range;

    #[test]
    fn a_healthy_array_needs_nothing() {
        assert_eq!(verdict(&healthy()), "healthy. The data is safe; 2 members may fail.");
        assert!(next_steps(&healthy()).is_empty());
    }

    #[test]
    fn damaged_data_is_never_called_safe() {
        let lost = Report { lost: vec![Range { offset: 0, length: 8192 }], ..healthy() };
        assert!(verdict(&lost).contains("8 KiB of data is LOST"));
        let tally = Scrub {
            mismatches: 2,
            repaired: 0,
            unexplained: 0,
            suspects: Vec::new(),
            finished: None,
        };
        let wrong = Report { last_scrub: Some(tally), ..healthy() };
        assert!(!verdict(&wrong).contains("safe"));
        assert!(next_steps(&wrong)[0].ends_with("raidtool scrub r --repair"));
    }

    #[test]
    fn nothing_in_doubt_is_called_safe_or_whole() {
        for sound in [healthy(), degraded()] {
            let in_doubt = vec![Range { offset: 0, length: 4096 }];
            let mut unverified = sound.clone();
            unverified.members[0].unverified = true;
            for (report, word, step) in [
                (Report { in_doubt, ..sound.clone() }, "4 KiB of data MAY", "--recompute-parity"),
                (Report { mismatches: Some(1), ..sound.clone() }, "1 stripe with", "--repair"),
                (unverified, "1 member UNVERIFIED", "against parity."),
            ] {
                let verdict = verdict(&report);
                assert!(verdict.contains(word), "{verdict}");
                assert!(!verdict.contains("safe") && !verdict.contains("All data"), "{verdict}");
                assert!(next_steps(&report).last().unwrap().ends_with(step));
                assert!(!report.is_sound());
            }
        }
    }

    #[test]
    fn no_scrub_is_advised_that_would_be_refused() {
        let wrong = Report { mismatches: Some(1), ..healthy() };
        let busy = Report { job: samples::job("reshape"), ..wrong.clone() };
        let bare = Report { failures_left: 0, ..wrong.clone() };
        for report in [busy, bare, Report { read_only: true, ..wrong }] {
            assert!(!next_steps(&report).concat().contains("raidtool scrub"));
        }
    }

    #[test]
    fn a_member_that_holds_up_the_array_is_named() {
        let mut report = healthy();
        report.members[2].slow = true;
        assert!(verdict(&report).ends_with("may fail. /dev/vdc is slow.") && report.is_sound());
        assert!(next_steps(&report)[0].ends_with("raidtool replace r /dev/vdc NEW"));
        report.members[2].hung = true;
        assert!(verdict(&report).ends_with("/dev/vdc is HUNG.") && !report.is_sound());
    }

    #[test]
    fn a_hung_device_is_not_asked_back() {
        let mut report = degraded();
        report.members[1].hung = true;
        assert_eq!(next_steps(&report)[1..], ["Release /dev/vdb: raidtool remove r /dev/vdb"]);
    }

    #[test]
    fn a_device_that_has_gone_is_not_asked_back() {
        let mut report = degraded();
        report.members[1].device = Some("8:0".into());
        assert_eq!(next_steps(&report)[1..], ["Release 8:0: raidtool remove r 8:0"]);
    }

    #[test]
    fn a_disk_is_asked_for_only_until_one_is_being_filled() {
        let mut report = degraded();
        assert!(next_steps(&report)[0].ends_with("raidtool add r DEV"));
        let (device, state) = (Some("/dev/vde".into()), "rebuilding".into());
        report.members.push(Member { device, state, role: Some(1), ..Member::default() });
        report.job = samples::job("rebuild");
        let steps =
            ["Release /dev/vdb: raidtool remove r /dev/vdb", "Follow the rebuild: raidtool wait r"];
        assert_eq!(next_steps(&report), steps);
    }
}
