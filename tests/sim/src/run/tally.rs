// SPDX-License-Identifier: GPL-2.0
//! Counts what happens, so that a test can tell that it does.

use std::collections::BTreeMap;
use std::fmt;

/// What happened in one or more runs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// How often each kind of event did.
    pub events: BTreeMap<&'static str, u64>,
    /// The crashes under each code.
    pub crashes: BTreeMap<&'static str, u64>,
    /// A hash of all member I/O.
    pub fingerprint: u64,
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        for (mine, theirs) in
            [(&mut self.events, &other.events), (&mut self.crashes, &other.crashes)]
        {
            theirs.iter().for_each(|(name, count)| *mine.entry(name).or_default() += count);
        }
        self.fingerprint ^= other.fingerprint;
    }

    pub fn all_crashes(&self) -> u64 {
        self.crashes.values().sum()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} crashes:", self.all_crashes())?;
        self.crashes.iter().try_for_each(|(code, count)| write!(out, " {code} {count}"))?;
        self.events.iter().try_for_each(|(event, count)| write!(out, "\n{count:>10} {event}"))
    }
}
