//! `monitor`.

mod events;
mod metrics;

use crate::cli::Monitor;
use crate::report::Report;
use crate::running::Running;
use crate::system::mapper::Mapper;
use crate::terminal::{note, say, size};
use anyhow::{bail, ensure, Result};
use events::{Event, Severity};
use std::collections::BTreeMap;
use std::process::{Command, Stdio};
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
    let mapper = Mapper::open()?;
    let mut known = Known::new();
    loop {
        mapper.forget_events()?;
        let events = look(&mapper, &mut known)?;
        let written =
            metrics_file.map_or(Ok(()), |file| metrics::write(file.as_ref(), known.values()));
        events.iter().for_each(log);
        for (hook, event) in hook.into_iter().cycle().zip(&events) {
            if let Err(error) = run_hook(hook, event, HOOK_TIME_LIMIT) {
                note!("the hook {hook} failed on {}: {error:#}", event.kind);
            }
        }
        if options.once {
            return written;
        }
        if let Err(error) = written {
            note!("{error:#}");
        }
        mapper.await_event(REFRESH_INTERVAL)?;
    }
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
    let mut child = Command::new(program)
        .args([event.kind, &event.array])
        .args(&event.device)
        .env("RAIDTOOL_MESSAGE", event.to_string())
        .stdin(Stdio::null())
        .spawn()?;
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
