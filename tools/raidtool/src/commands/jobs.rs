// SPDX-License-Identifier: GPL-2.0
//! Background jobs and settings: `scrub`, `pause`, `resume`, `throttle`, `set` and `wait`.

use crate::advice;
use crate::cli::{Rate, Set};
use crate::report::{Report, State};
use crate::running::Running;
use crate::system::mapper::Mapper;
use crate::system::udev;
use crate::terminal::{note, say, size, Progress};
use anyhow::{bail, ensure, Result};
use ecraid_engine::control::Keyword;
use std::time::Duration;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);
/// A bare number below this is more likely meant in KiB.
const MOST_MD_RATE: u64 = 10 << 20;

/// What a scrub may write.
#[derive(Clone, Copy)]
pub enum ScrubMode {
    Check,
    Repair,
    RecomputeParity,
}

pub fn scrub(array: &Running, mode: ScrubMode) -> Result<()> {
    array.send(match mode {
        ScrubMode::Check => "scrub",
        ScrubMode::Repair => "scrub repair",
        ScrubMode::RecomputeParity => "scrub repair recompute_parity",
    })?;
    say!("Scrubbing {0}. Follow it with: raidtool wait {0}", array.name);
    Ok(())
}

/// Starts a scrub unless the array has something more urgent to do, as a timer wants.
pub fn scrub_if_idle(array: &Running, mode: ScrubMode) -> Result<()> {
    let report = array.report()?;
    let reason = match &report.job {
        Some(job) => format!("a {} is under way", job.kind),
        None if report.read_only => "it is read-only".into(),
        None if report.state != State::Healthy => format!("it is {}", report.state.word()),
        None => return scrub(array, mode),
    };
    say!("Not scrubbing {}: {reason}.", array.name);
    Ok(())
}

pub fn cancel_scrub(array: &Running) -> Result<()> {
    array.send("cancel")?;
    say!("Cancelled the scrub of {}.", array.name);
    Ok(())
}

pub fn cancel_scrub_if_any(array: &Running) -> Result<()> {
    match array.report()?.job {
        Some(job) if job.kind == "scrub" => cancel_scrub(array),
        _ => Ok(()),
    }
}

pub fn cancel_replace(array: &Running) -> Result<()> {
    array.send("replace cancel")?;
    say!("Cancelled the replacement in {}. The old member stays.", array.name);
    Ok(())
}

pub fn cancel_reshape(array: &Running) -> Result<()> {
    array.send("reshape cancel")?;
    let (name, report) = (&array.name, array.report()?);
    match &report.job {
        Some(job) if job.paused => {
            say!("The data of {name} moves back after: raidtool resume {name}")
        }
        Some(_) => say!("Moving the data of {name} back. Follow it with: raidtool wait {name}"),
        None => say!("Cancelled the reshape of {name}."),
    }
    take_up_growth(array)
}

pub fn pause(array: &Running) -> Result<()> {
    array.send("pause")?;
    say!("Jobs on {0} are paused, rebuilds too, until: raidtool resume {0}", array.name);
    Ok(())
}

pub fn resume(array: &Running) -> Result<()> {
    array.send("resume")?;
    say!("Jobs on {} may run.", array.name);
    Ok(())
}

pub fn throttle(array: &Running, rate: Rate) -> Result<()> {
    let name = &array.name;
    let Rate::Fixed { bytes, has_unit } = rate else {
        array.send("throttle auto")?;
        say!("Jobs on {name} use what the foreground leaves.");
        return Ok(());
    };
    array.send(&format!("throttle {bytes}"))?;
    say!("Jobs on {name} are limited to {}/s.", size(bytes));
    if !has_unit && bytes < MOST_MD_RATE {
        note!(
            "warning: that is bytes a second. For KiB, as in md: raidtool throttle {name} {bytes}k"
        );
    }
    Ok(())
}

pub fn set(array: &Running, options: &Set) -> Result<()> {
    let settings = [
        ("consistency", options.consistency.map(Keyword::word)),
        ("rebuild_reads", options.rebuild_reads.map(Keyword::word)),
        ("checksums", options.checksums.as_deref()),
        ("write_cache", options.write_cache.as_deref()),
        ("deadline", options.deadline.as_deref()),
    ];
    for (setting, value) in settings {
        if let Some(value) = value {
            array.send(&format!("{setting} {value}"))?;
            say!("Set {} of {} to {value}.", setting.replace('_', " "), array.name);
        }
    }
    if options.checksums.is_some() && array.report()?.adding_checksums {
        say!("A scrub is adding them. To wait for it: raidtool wait {}", array.name);
    }
    Ok(())
}

pub fn wait(mapper: &Mapper, array: &Running) -> Result<()> {
    let (first, report) = follow_jobs(mapper, array)?;
    udev::refresh(first.leavers(&report));
    take_up_growth(array)?;
    let name = &array.name;
    match &report.last_job {
        Some(last) if last.lost_data() => {
            let lost = size(report.lost_bytes());
            bail!("the {} of {name} lost data: {lost}; see raidtool status {name}", last.kind)
        }
        Some(last) if last.is_taken_back() && !first.is_changing(&last.kind) => {
            say!("The {} of {name} is cancelled.", last.kind)
        }
        Some(last) if !last.succeeded => {
            bail!("the {} of {name} {}", last.kind, advice::failure(last))
        }
        // Another job may have followed the one that lost it.
        Some(_) if report.lost_bytes() > first.lost_bytes() => {
            bail!("{name} lost data while its jobs ran; see raidtool status {name}")
        }
        Some(last) => match report.last_scrub.as_ref().filter(|_| last.kind == "scrub") {
            Some(scrub) => say!("The scrub of {name} is done: {}.", advice::scrub(scrub)),
            None => say!("The {} of {name} is done.", last.kind),
        },
        None => say!("No job runs on {name}."),
    }
    say!("{name}: {}", advice::verdict(&report));
    advice::next_steps(&report).iter().for_each(|step| say!("  {step}"));
    Ok(())
}

/// Resizes the device of an array that has grown, and tells the user.
pub fn take_up_growth(array: &Running) -> Result<()> {
    if let Some(bytes) = array.take_up_growth()? {
        say!("{} now holds {}. Grow what is on it to use the space.", array.name, size(bytes));
    }
    Ok(())
}

/// Shows progress until no job is left, and returns the first state and the last.
pub(super) fn follow_jobs(mapper: &Mapper, array: &Running) -> Result<(Report, Report)> {
    let mut first = None;
    let name = &array.name;
    let mut shown: Option<(String, Progress)> = None;
    loop {
        mapper.forget_events()?;
        let Some(report) = report_unless_suspended(array)? else {
            mapper.await_event(PROGRESS_INTERVAL)?;
            continue;
        };
        ensure!(report.state != State::Failed, "{name} has failed; see raidtool status {name}");
        let first = first.get_or_insert_with(|| report.clone());
        let Some(job) = &report.job else { return Ok((first.clone(), report)) };
        if let Some(reason) = &job.blocked {
            bail!("the {} of {name} cannot go on: {reason}", job.kind);
        }
        shown.take_if(|(kind, _)| *kind != job.label());
        let (_, progress) =
            shown.get_or_insert_with(|| (job.label(), Progress::new(job.done_bytes)));
        let label = job.label() + if job.paused { " (paused)" } else { "" };
        if let Some(line) = progress.update(&label, job.done_bytes, job.total_bytes) {
            say!("{line}");
        }
        mapper.await_event(PROGRESS_INTERVAL)?;
    }
}

/// A reload may end between the refusal and the question why, so one refusal proves nothing.
fn report_unless_suspended(array: &Running) -> Result<Option<Report>> {
    let attempt = || match array.report() {
        Err(_) if array.is_suspended() => Ok(None),
        report => report.map(Some),
    };
    attempt().or_else(|_| attempt()).or_else(|_| attempt())
}
