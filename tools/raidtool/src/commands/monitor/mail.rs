// SPDX-License-Identifier: GPL-2.0
//! Alerts by mail, through whatever provides sendmail.

use super::events::Event;
use super::finish_within;
use crate::system::find_program;
use anyhow::{ensure, Context, Result};
use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fs, thread};

const TIME_LIMIT: Duration = Duration::from_secs(60);

/// Refuses what sendmail would take for an option, or a header for more than one line.
pub fn check_address(address: &str) -> Result<()> {
    let is_plain = !address.starts_with('-') && !address.contains(char::is_control);
    ensure!(is_plain, "{address:?} is not a mail address");
    Ok(())
}

/// Whether this machine has a way to send mail.
pub fn is_possible() -> bool {
    find_program("sendmail").is_some()
}

/// Sends one mail about `events`.
pub fn send(address: &str, events: &[&Event]) -> Result<()> {
    let program =
        find_program("sendmail").context("there is no sendmail; install a mail transport agent")?;
    let host = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let text = compose(address, host.trim(), events);
    let mut child = Command::new(program).args(["-i", "-t"]).stdin(Stdio::piped()).spawn()?;
    let mut input = child.stdin.take().context("no pipe")?;
    // A sendmail that does not read must not hold up the monitor. Its status tells of a failure.
    thread::spawn(move || input.write_all(text.as_bytes()).is_ok());
    finish_within(child, TIME_LIMIT)
}

fn compose(address: &str, host: &str, events: &[&Event]) -> String {
    let worst = events.iter().min_by_key(|event| event.severity as u8);
    let subject = worst.map(|event| format!("{} on {}", event.kind, event.array));
    let subject = subject.unwrap_or_default().replace(char::is_control, " ");
    let lines: Vec<_> = events.iter().map(|event| event.to_string()).collect();
    format!(
        "To: {address}\nSubject: ecraid at {host}: {subject}\nAuto-Submitted: auto-generated\n\
         MIME-Version: 1.0\nContent-Type: text/plain; charset=utf-8\n\n\
         {}\n\nraidtool status says what to do.\n",
        lines.join("\n")
    )
}

#[cfg(test)]
mod tests {
    use super::super::events::Severity;
    use super::*;

    #[test]
    fn the_worst_event_is_the_subject_and_a_name_adds_no_header() {
        let mild = Event::new("degraded", Severity::Warning, "a", "one");
        let grave = Event::new("failed", Severity::Critical, "b\nCc: x", "two");
        let text = compose("root", "box", &[&mild, &grave]);
        assert!(text.starts_with("To: root\nSubject: ecraid at box: failed on b Cc: x\n"));
        assert!(text.contains("\n\na: one\n"));
        assert!(check_address("root\nCc: x").is_err() && check_address("-bs").is_err());
    }
}
