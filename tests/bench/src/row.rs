// SPDX-License-Identifier: GPL-2.0
//! One result.

use crate::fio::Sample;
use serde::{Deserialize, Serialize};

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
    /// The median of the repeats' ratios, which need not be the ratio of the medians.
    pub ratio: f64,
    pub target: Option<Target>,
}

impl Row {
    pub fn is_missed(&self) -> bool {
        self.target.is_some_and(|target| match target {
            Target::AtLeast(bound) => self.ratio < bound,
            Target::AtMost(bound) => self.ratio > bound,
        })
    }
}

/// Where the rows of one case go.
pub struct Case<'a> {
    pub section: &'a str,
    pub name: &'a str,
}

impl Case<'_> {
    /// Sends the host the medians of `pairs`, which are ours and the peer's from each repeat.
    pub fn report(
        &self,
        quantity: &str,
        pairs: impl IntoIterator<Item = [f64; 2]>,
        target: Option<Target>,
    ) {
        let pairs: Vec<_> = pairs.into_iter().collect();
        let of = |value: fn(&[f64; 2]) -> f64| median(pairs.iter().map(value).collect());
        let row = Row {
            section: self.section.into(),
            name: self.name.into(),
            quantity: quantity.into(),
            ours: of(|pair| pair[0]),
            peer: of(|pair| pair[1]),
            ratio: of(|pair| pair[0] / pair[1].max(1e-9)),
            target,
        };
        println!("{}", serde_json::json!(row));
    }

    /// Reports throughput and member sectors, with no target.
    pub fn report_costs(&self, samples: &[[Sample; 2]]) {
        self.report("MiB/s", samples.iter().map(|pair| pair.map(|one| one.mib_per_second)), None);
        self.report("sectors", samples.iter().map(|pair| pair.map(|one| one.cost)), None);
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn median_of_odd_and_even_counts() {
        assert_eq!(median(vec![9.0, 1.0, 2.0]), 2.0);
        assert_eq!(median(vec![9.0, 1.0, 2.0, 4.0]), 3.0);
    }
}
