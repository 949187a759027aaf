// SPDX-License-Identifier: GPL-2.0
//! Talking to the user.

use anyhow::{bail, Context, Result};
use indicatif::{HumanDuration, ProgressBar, ProgressStyle};
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

/// Prints a line about what was done. A closed pipe must not stop a command halfway.
macro_rules! say {
    ($($text:tt)+) => {{
        let _ = std::io::Write::write_fmt(&mut std::io::stdout(), format_args!("{}\n", format_args!($($text)+)));
    }};
}

/// Like [`say!`], on standard error.
macro_rules! note {
    ($($text:tt)+) => {{
        let line = format!("raidtool: {}\n", format_args!($($text)+));
        let _ = std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes());
    }};
}
pub(crate) use {note, say};

/// Prints what a command was asked for.
pub fn print(text: impl Display) -> Result<()> {
    match io::stdout().write_all(format!("{text}\n").as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

/// Prints `value` as JSON.
pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value)?)
}

/// Whether there is someone to answer a question.
pub fn is_interactive() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// Asks `question`, and fails unless the answer is yes.
pub fn confirm(question: impl Display) -> Result<()> {
    confirm_or_choose(question, &[]).map(drop)
}

/// The same, but the answer may also be one of `others`, which is then returned.
pub fn confirm_or_choose<'a>(
    question: impl Display,
    others: &[&'a str],
) -> Result<Option<&'a str>> {
    let listed: String = others.iter().flat_map(|word| ["/", word]).collect();
    write!(io::stderr(), "{question} [y/N{listed}] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(None),
        answer => match others.iter().find(|&&word| word == answer) {
            Some(word) => Ok(Some(word)),
            None => bail!("nothing was changed"),
        },
    }
}

/// `bytes` in the largest binary unit that it fills.
pub fn size(bytes: u64) -> String {
    let power = bytes.checked_ilog(1024).unwrap_or(0);
    let unit = ["bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
    match 1024u64.pow(power) {
        scale if bytes % scale == 0 => format!("{} {unit}", bytes / scale),
        scale => format!("{:.1} {unit}", bytes as f64 / scale as f64),
    }
}

/// The minute that began `seconds` after 1970, as `2026-03-01 04:05 UTC`.
pub fn date(seconds: u64) -> String {
    const DAYS_IN_400_YEARS: u64 = 146_097;
    let days = seconds / 86_400;
    let (mut year, mut month) = (1970 + days / DAYS_IN_400_YEARS * 400, 1);
    let mut day = days % DAYS_IN_400_YEARS;
    loop {
        let length = match month {
            2 => 28 + u64::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        };
        let Some(later) = day.checked_sub(length) else { break };
        (year, month, day) = (year + month / 12, month % 12 + 1, later);
    }
    format!(
        "{year}-{month:02}-{:02} {:02}:{:02} UTC",
        day + 1,
        seconds / 3600 % 24,
        seconds / 60 % 60
    )
}

/// About so many `seconds`, as `3 hours`.
pub fn duration(seconds: u64) -> String {
    HumanDuration(Duration::from_secs(seconds.min(u32::MAX.into()))).to_string()
}

/// `number` and `noun`, which gets an s unless there is one.
pub fn count(number: impl TryInto<u8> + Display + Copy, noun: &str) -> String {
    let plural = if matches!(number.try_into(), Ok(1)) { "" } else { "s" };
    format!("{number} {noun}{plural}")
}

/// `items` with commas between them.
pub fn listed(items: impl IntoIterator<Item: Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// `rows` as indented lines whose columns line up.
pub fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max().unwrap_or(0)
    };
    let line = |row: &Vec<String>| {
        let cells = row.iter().enumerate().map(|(at, cell)| format!("  {cell:0$}", width(at)));
        cells.collect::<Vec<_>>().concat().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// A bar on a terminal, and elsewhere a plain line now and then.
pub struct Progress {
    bar: ProgressBar,
    last_line: Option<Instant>,
}

impl Progress {
    const LINE_INTERVAL: Duration = Duration::from_secs(5);
    const TEMPLATE: &str =
        "{msg} [{wide_bar}] {percent:>3}% of {total_bytes}, {bytes_per_sec}, {eta} left";

    /// Progress on a job of which `done_bytes` were done before.
    pub fn new(done_bytes: u64) -> Self {
        let style = ProgressStyle::with_template(Self::TEMPLATE).expect("the template is fixed");
        let bar = ProgressBar::no_length().with_style(style.progress_chars("=> "));
        bar.set_position(done_bytes);
        bar.reset_eta();
        Self { bar, last_line: None }
    }

    /// Moves the bar, or returns a line to print if there is no terminal and one is due.
    pub fn update(&mut self, label: &str, done_bytes: u64, total_bytes: u64) -> Option<String> {
        let relabelled = self.bar.message() != label;
        self.bar.set_message(label.to_owned());
        self.bar.set_length(total_bytes);
        self.bar.set_position(done_bytes);
        let due = self.last_line.is_none_or(|last| last.elapsed() >= Self::LINE_INTERVAL);
        if !self.bar.is_hidden() || !(due || relabelled) {
            return None;
        }
        let mut line = format!("{label}: {}", fraction(done_bytes, total_bytes));
        let rate = self.bar.per_sec() as u64;
        if self.last_line.replace(Instant::now()).is_some() && rate > 0 {
            line += &format!(", {}/s, {} left", size(rate), HumanDuration(self.bar.eta()));
        }
        Some(line)
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

/// How far a job is, as `12% of 3 GiB`.
pub fn fraction(done_bytes: u64, total_bytes: u64) -> String {
    let percent = u128::from(done_bytes) * 100 / u128::from(total_bytes.max(1));
    format!("{percent}% of {}", size(total_bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_the_largest_unit() {
        let shown = [0, 1023, 1024, 3 << 19, 8 << 40, u64::MAX].map(size);
        assert_eq!(shown, ["0 bytes", "1023 bytes", "1 KiB", "1.5 MiB", "8 TiB", "16.0 EiB"]);
    }

    #[test]
    fn dates_follow_the_leap_years() {
        let shown = [0, 951_868_799, 4_107_542_400].map(date);
        assert_eq!(shown, ["1970-01-01 00:00 UTC", "2000-02-29 23:59 UTC", "2100-03-01 00:00 UTC"]);
    }

    #[test]
    fn a_job_is_whole_only_at_its_end() {
        assert_eq!(fraction((1 << 62) - 1, 1 << 62), "99% of 4 EiB");
        assert_eq!(fraction(0, 0), "0% of 0 bytes");
    }
}
