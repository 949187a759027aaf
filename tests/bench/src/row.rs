// SPDX-License-Identifier: GPL-2.0
//! One result.

use serde::{Deserialize, Serialize};
use std::fmt;

/// What the ratio of ours to the peer's should be.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

/// One quantity of one case, for ecraid and for its peer.
#[derive(Clone, Serialize, Deserialize)]
pub struct Row {
    pub section: String,
    pub name: String,
    pub quantity: String,
    pub ours: f64,
    pub peer: f64,
    /// With repeats, the median of their ratios, which need not be the ratio of the medians.
    pub ratio: f64,
    pub target: Option<Target>,
    /// Whether the guest's CPU, and not the modelled disks, set the pace of either side.
    #[serde(default)]
    pub cpu_bound: bool,
}

impl fmt::Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtLeast(bound) => write!(out, "≥ {bound:?}"),
            Self::AtMost(bound) => write!(out, "≤ {bound:?}"),
        }
    }
}

impl Row {
    pub fn is_missed(&self) -> bool {
        self.target.is_some_and(|target| match target {
            Target::AtLeast(bound) => self.ratio < bound,
            Target::AtMost(bound) => self.ratio > bound,
        })
    }
}
