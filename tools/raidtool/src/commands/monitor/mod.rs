// SPDX-License-Identifier: GPL-2.0
//! `monitor`.

mod events;
mod mail;
mod metrics;
mod stuck;

use crate::cli::Monitor;
use crate::report::Report;
use crate::running::Running;
use crate::system::mapper::Mapper;
use crate::terminal::{note, say, size};
use anyhow::{bail, ensure, Context, Result};
use events::{Event, Severity};
use std::collections::BTreeMap;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// Progress and read errors raise no event.
const REFRESH_INTERVAL: Duration = Duration::from_secs(15);
const HOOK_TIME_LIMIT: Duration = Duration::from_secs(60);

/// The last report of each array, by name.
type Known = BTreeMap<String, Report>;

pub fn monitor(options: &Monitor) -> Result<()> {
    // An environment file may set these to nothing.
    let hook = options.hook.as_deref().filter(|hook| !hook.is_empty());
    let metrics_file = options.metrics.as_deref().filter(|file| !file.is_empty());
    let address = Some(options.mail.as_str()).filter(|address| !matches!(*address, "" | "none"));
    address.map(mail::check_address).transpose()?;
    if options.test {
        return test(hook, address);
    }
    let mapper = Mapper::open()?;
    let mut known = Known::new();
    let mut watch = stuck::Watch::new(!options.once);
    loop {
        mapper.forget_events()?;
        let mut events = look(&mapper, &mut known)?;
        events.extend(watch.look());
        let write = |file: &str| metrics::write(file.as_ref(), known.values(), watch.stopped());
        let written = metrics_file.map_or(Ok(()), write);
        announce(&events, hook, address);
        if options.once {
            return written;
        }
        if let Err(error) = written {
            note!("{error:#}");
        }
        mapper.await_event(REFRESH_INTERVAL)?;
    }
}

fn announce(events: &[Event], hook: Option<&str>, address: Option<&str>) {
    events.iter().for_each(log);
    let alarms: Vec<_> = events.iter().filter(|event| event.severity != Severity::Notice).collect();
    if let Some(address) = address.filter(|_| !alarms.is_empty() && mail::is_possible()) {
        if let Err(error) = mail::send(address, &alarms) {
            note!("cannot mail {address}: {error:#}");
        }
    }
    for (hook, event) in hook.into_iter().cycle().zip(events) {
        if let Err(error) = run_hook(hook, event, HOOK_TIME_LIMIT) {
            note!("the hook {hook} failed on {}: {error:#}", event.kind);
        }
    }
}

/// Sends a test event, and fails unless it has reached someone.
fn test(hook: Option<&str>, address: Option<&str>) -> Result<()> {
    let event = Event::new("test", Severity::Warning, "-", "a test of raidtool's alerts");
    if let Some(hook) = hook {
        run_hook(hook, &event, HOOK_TIME_LIMIT)
            .with_context(|| format!("the hook {hook} failed"))?;
        say!("Ran the hook {hook}.");
    }
    match address {
        Some(_) if hook.is_some() && !mail::is_possible() => say!("This machine sends no mail."),
        Some(address) => {
            mail::send(address, &[&event]).with_context(|| format!("cannot mail {address}"))?;
            say!("Sent a test mail to {address}.");
        }
        None => ensure!(hook.is_some(), "alerts go only to the log: there is no mail and no hook"),
    }
    Ok(())
}

/// Brings `known` up to date, and returns what has changed.
fn look(mapper: &Mapper, known: &mut Known) -> Result<Vec<Event>> {
    let arrays = Running::all(mapper)?;
    let mut events = Vec::new();
    known.retain(|name, _| {
        let running = arrays.iter().any(|array| array.name == *name);
        if !running {
            events.push(Event::new("stopped", Severity::Notice, name, "stopped"));
        }
        running
    });
    for array in arrays.iter().filter(|array| !array.is_suspended()) {
        match array.report() {
            Ok(report) => {
                let old = known.get(&array.name).filter(|old| old.id == report.id);
                events.extend(events::between(old, &report));
                events.extend(grow(array, &report));
                known.insert(array.name.clone(), report);
            }
            Err(error) => note!("{error:#}"),
        }
    }
    Ok(events)
}

fn grow(array: &Running, report: &Report) -> Option<Event> {
    if report.size_bytes <= report.device_bytes {
        return None;
    }
    let grown = array.take_up_growth().inspect_err(|error| note!("{error:#}")).ok()??;
    Some(Event::new("grown", Severity::Notice, &array.name, format!("now holds {}", size(grown))))
}

fn log(event: &Event) {
    // The journal takes a line's priority from this prefix.
    let priority =
        std::env::var_os("JOURNAL_STREAM").map(|_| format!("<{}>", event.severity as u8));
    say!("{}{event}", priority.unwrap_or_default());
}

fn run_hook(program: &str, event: &Event, time_limit: Duration) -> Result<()> {
    let child = Command::new(program)
        .args([event.kind, &event.array])
        .args(&event.device)
        .env("RAIDTOOL_MESSAGE", event.to_string())
        .stdin(Stdio::null())
        .spawn()?;
    finish_within(child, time_limit)
}

/// Waits for `child` to succeed, and kills it if that takes too long.
fn finish_within(mut child: Child, time_limit: Duration) -> Result<()> {
    let deadline = Instant::now() + time_limit;
    while Instant::now() < deadline {
        if let Some(status) = child.try_wait()? {
            ensure!(status.success(), status);
            return Ok(());
        }
        sleep(Duration::from_millis(20));
    }
    child.kill()?;
    child.wait()?;
    bail!("it was killed after {} seconds", time_limit.as_secs())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hook_gets_names_as_data() {
        // `test A = B` succeeds only if it gets the name untouched, as one word.
        let name = "$(false); a b";
        let mut event = Event::new(name, Severity::Notice, "=", "");
        event.device = Some(name.into());
        run_hook("test", &event, HOOK_TIME_LIMIT).unwrap();
        event.device = Some("another".into());
        assert!(run_hook("test", &event, HOOK_TIME_LIMIT).is_err());
    }

    #[test]
    fn a_hook_that_hangs_is_killed() {
        let event = Event::new("1000", Severity::Notice, "1000", "");
        let error = run_hook("sleep", &event, Duration::ZERO).unwrap_err();
        assert!(error.to_string().contains("killed"));
    }
}
