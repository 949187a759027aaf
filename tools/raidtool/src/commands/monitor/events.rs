// SPDX-License-Identifier: GPL-2.0
//! The changes between two reports of an array.

use crate::advice;
use crate::report::{Member, Report, State};
use crate::terminal::{count, size};
use std::fmt;

/// A priority of syslog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Critical = 2,
    Warning = 4,
    Notice = 5,
}

/// A change. It displays as its line in the log.
#[derive(Debug)]
pub struct Event {
    /// The word that a hook gets.
    pub kind: &'static str,
    pub severity: Severity,
    pub array: String,
    pub device: Option<String>,
    text: String,
}

impl Event {
    pub fn new(
        kind: &'static str,
        severity: Severity,
        array: &str,
        text: impl Into<String>,
    ) -> Self {
        Self { kind, severity, array: array.into(), device: None, text: text.into() }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}", self.array, self.text)
    }
}

/// What has changed since `old`. Without one, all that is amiss counts as new.
pub fn between(old: Option<&Report>, new: &Report) -> Vec<Event> {
    let mut events = Vec::new();
    if old.is_none() {
        let text = format!("running, {} on {} disks", new.code, new.disks);
        events.push(Event::new("started", Severity::Notice, &new.name, text));
    }
    events.extend(new.members.iter().filter_map(|member| member_event(old, new, member)));
    events.extend(new.members.iter().filter_map(|member| pace_event(old, new, member)));
    events.extend(state_event(old, new));
    events.extend(job_events(old, new));
    events.extend(damage_events(old, new));
    events
}

fn member_event(old: Option<&Report>, new: &Report, member: &Member) -> Option<Event> {
    let same = |other: &&Member| {
        other.device == member.device && (member.device.is_some() || other.role == member.role)
    };
    let before = old.and_then(|old| old.members.iter().find(same));
    let changed = before.is_none_or(|before| before.state != member.state);
    let name = member.device.as_deref().unwrap_or("a member");
    let (kind, severity, text) = if changed && member.is_out() {
        let kind = if member.device.is_some() { "member-failed" } else { "member-missing" };
        (kind, Severity::Warning, format!("{name} is {}", member.state))
    } else if changed && old.is_some() {
        ("member-changed", Severity::Notice, format!("{name} is now {}", member.state))
    } else if member.checksum_errors > before.map_or(0, |before| before.checksum_errors) {
        let errors = count(member.checksum_errors, "checksum error");
        ("checksum-errors", Severity::Warning, format!("{name} has had {errors}"))
    } else if member.read_errors > before.map_or(0, |before| before.read_errors) {
        let errors = count(member.read_errors, "read error");
        ("read-errors", Severity::Warning, format!("{name} has had {errors}"))
    } else {
        return None;
    };
    let label = member.label().filter(|_| severity != Severity::Notice);
    let text = text + &label.map_or(String::new(), |label| format!(" ({label})"));
    Some(Event { device: member.device.clone(), ..Event::new(kind, severity, &new.name, text) })
}

fn pace_event(old: Option<&Report>, new: &Report, member: &Member) -> Option<Event> {
    let device = member.device.as_ref().filter(|_| !member.is_out())?;
    let before = old.and_then(|old| old.members.iter().find(|it| it.device == member.device));
    let (kind, severity, text) = match member.hindrance() {
        now if now == before.and_then(Member::hindrance) => return None,
        Some(text) if member.hung => ("member-hung", Severity::Critical, text),
        Some(text) => ("member-slow", Severity::Warning, text),
        None => ("member-recovered", Severity::Notice, format!("{device} answers in time again")),
    };
    let text = text + &member.label().map_or(String::new(), |label| format!(" ({label})"));
    Some(Event { device: member.device.clone(), ..Event::new(kind, severity, &new.name, text) })
}

fn state_event(old: Option<&Report>, new: &Report) -> Option<Event> {
    let before = old.map(|old| (old.state, old.failures_left));
    if before.map_or(new.state == State::Healthy, |old| old == (new.state, new.failures_left)) {
        return None;
    }
    let severity = match (new.state, new.failures_left) {
        (State::Healthy, _) => Severity::Notice,
        (State::Degraded, 1..) => Severity::Warning,
        _ => Severity::Critical,
    };
    Some(Event::new(new.state.word(), severity, &new.name, advice::verdict(new)))
}

fn job_events(old: Option<&Report>, new: &Report) -> Vec<Event> {
    let mut events = Vec::new();
    let mut add = |kind, severity, text| events.push(Event::new(kind, severity, &new.name, text));
    let before = old.and_then(|old| old.job.as_ref());
    if let (Some(old), Some(last)) = (old, &new.last_job) {
        let is_last =
            |report: &Report| report.job.as_ref().is_some_and(|job| job.kind == last.kind);
        // A short job may begin and end between two reports.
        let ended = old.last_job != new.last_job || (is_last(old) && new.job.is_none());
        if ended && last.succeeded {
            add("job-finished", Severity::Notice, format!("the {} is done", last.kind));
        } else if ended {
            let text = format!("the {} {}", last.kind, advice::failure(last));
            add("job-failed", Severity::Warning, text);
        }
    }
    if let Some(job) = &new.job {
        let before = before.filter(|before| before.kind == job.kind);
        if before.is_none() {
            add("job-started", Severity::Notice, advice::job(job));
        }
        if job.blocked.is_some() && before.is_none_or(|before| before.blocked != job.blocked) {
            add("job-blocked", Severity::Warning, advice::job(job));
        }
    }
    events
}

fn damage_events(old: Option<&Report>, new: &Report) -> Vec<Event> {
    let mut events = Vec::new();
    let was_scrubbing = old.and_then(|old| old.job.as_ref()).is_some_and(|job| job.kind == "scrub");
    let scrubbed = old.is_none_or(|old| old.last_scrub != new.last_scrub)
        || (was_scrubbing && new.job.is_none());
    if let Some(scrub) = new.last_scrub.as_ref().filter(|scrub| scrubbed && scrub.mismatches > 0) {
        let text = format!("the last scrub found {}", advice::scrub(scrub));
        let event = Event::new("mismatches", Severity::Warning, &new.name, text);
        events.push(Event { device: scrub.suspects.first().cloned(), ..event });
    }
    for device in new.unverified() {
        if old.is_none_or(|old| !old.unverified().contains(&device)) {
            let text =
                format!("the metadata of {device} was overwritten; its data is being checked");
            let event = Event::new("member-unverified", Severity::Warning, &new.name, text);
            events.push(Event { device: Some(device.into()), ..event });
        }
    }
    if new.doubtful_bytes() > old.map_or(0, Report::doubtful_bytes) {
        let amount = size(new.doubtful_bytes());
        let text = format!("{amount} of data may be wrong; raidtool status lists it");
        events.push(Event::new("data-in-doubt", Severity::Critical, &new.name, text));
    }
    if new.lost_bytes() > old.map_or(0, Report::lost_bytes) {
        let text = format!("{} of data is lost; raidtool status lists it", size(new.lost_bytes()));
        events.push(Event::new("data-lost", Severity::Critical, &new.name, text));
    }
    events
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::samples::{degraded, healthy, job};
    use crate::report::{LastJob, Range};

    fn kinds(old: Option<&Report>, new: &Report) -> Vec<&'static str> {
        between(old, new).iter().map(|event| event.kind).collect()
    }

    #[test]
    fn a_failure_is_told_once_with_its_device() {
        let events = between(Some(&healthy()), &degraded());
        assert_eq!(events[0].device.as_deref(), Some("/dev/vdb"));
        assert_eq!(kinds(Some(&healthy()), &degraded()), ["member-failed", "degraded"]);
        assert!(kinds(Some(&degraded()), &degraded()).is_empty());
    }

    #[test]
    fn what_was_amiss_before_the_monitor_began_is_told() {
        assert_eq!(kinds(None, &healthy()), ["started"]);
        let report = Report { lost: vec![Range { offset: 0, length: 512 }], ..degraded() };
        assert_eq!(kinds(None, &report), ["started", "member-failed", "degraded", "data-lost"]);
    }

    #[test]
    fn a_slow_member_is_told_once_and_so_is_its_recovery() {
        let mut report = healthy();
        report.members[2].slow = true;
        assert_eq!(kinds(Some(&healthy()), &report), ["member-slow"]);
        assert!(kinds(Some(&report), &report).is_empty());
        assert_eq!(kinds(Some(&report), &healthy()), ["member-recovered"]);
        report.members[2].hung = true;
        assert_eq!(kinds(Some(&healthy()), &report), ["member-hung"]);
    }

    #[test]
    fn doubts_are_told_once() {
        let mut report = Report { in_doubt: vec![Range { offset: 0, length: 512 }], ..healthy() };
        report.members[2].unverified = true;
        assert_eq!(kinds(Some(&healthy()), &report), ["member-unverified", "data-in-doubt"]);
        assert!(kinds(Some(&report), &report).is_empty());
    }

    #[test]
    fn a_repeated_job_is_told_again() {
        let last = LastJob { kind: "scrub".into(), succeeded: true, outcome: "done".into() };
        let idle = Report { last_job: Some(last), ..healthy() };
        let busy = Report { job: job("scrub"), ..idle.clone() };
        assert_eq!(kinds(Some(&healthy()), &idle), ["job-finished"]);
        assert_eq!(kinds(Some(&idle), &busy), ["job-started"]);
        assert_eq!(kinds(Some(&busy), &idle), ["job-finished"]);
    }
}
