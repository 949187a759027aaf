// SPDX-License-Identifier: GPL-2.0
//! Watching for arrays that cannot start.

use super::events::{Event, Severity};
use crate::commands::stopped::{Scout, Stopped};
use crate::terminal::note;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

/// While members appear one by one, their array cannot start yet.
const GRACE: Duration = Duration::from_secs(10);

pub struct Watch {
    grace: Duration,
    scout: Scout,
    stopped: Vec<Stopped>,
    /// By identity, since when each array has been stuck on the same devices.
    since: BTreeMap<String, (Vec<String>, Instant)>,
    told: BTreeSet<String>,
    has_complained: bool,
}

impl Watch {
    /// One that is not `patient` tells at the first look.
    pub fn new(patient: bool) -> Self {
        Self {
            grace: if patient { GRACE } else { Duration::ZERO },
            scout: Scout::new(!patient),
            stopped: Vec::new(),
            since: BTreeMap::new(),
            told: BTreeSet::new(),
            has_complained: false,
        }
    }

    /// The arrays that do not run, as last seen.
    pub fn stopped(&self) -> &[Stopped] {
        &self.stopped
    }

    /// Tells of each array once, until it can start again.
    pub fn look(&mut self) -> Vec<Event> {
        match self.scout.look() {
            Ok(stopped) => (self.stopped, self.has_complained) = (stopped.into(), false),
            Err(error) => {
                if !std::mem::replace(&mut self.has_complained, true) {
                    note!("{error:#}");
                }
                return Vec::new();
            }
        }
        let stuck: Vec<_> = self.stopped.iter().filter(|array| array.needs.is_some()).collect();
        self.told.retain(|id| stuck.iter().any(|array| array.id == *id));
        self.since.retain(|id, (devices, _)| {
            stuck.iter().any(|array| array.id == *id && array.devices == *devices)
        });
        let mut events = Vec::new();
        for array in stuck {
            let entry = self.since.entry(array.id.clone());
            let (_, since) = entry.or_insert_with(|| (array.devices.clone(), Instant::now()));
            if since.elapsed() >= self.grace && self.told.insert(array.id.clone()) {
                events.push(Event::new(
                    "cannot-start",
                    Severity::Critical,
                    &array.name,
                    array.verdict(),
                ));
            }
        }
        events
    }
}
