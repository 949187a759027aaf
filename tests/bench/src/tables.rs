// SPDX-License-Identifier: GPL-2.0
//! The results as Markdown: a table for each section, a line for each case.

use crate::row::Row;

/// Each value once, in the order of its first appearance.
pub fn distinct<'a>(values: impl Iterator<Item = &'a String>) -> Vec<&'a String> {
    values.fold(Vec::new(), |mut seen, value| {
        if !seen.contains(&value) {
            seen.push(value);
        }
        seen
    })
}

pub fn markdown(rows: &[Row]) -> String {
    let section = |section: &String| {
        table(section, &rows.iter().filter(|row| row.section == *section).collect::<Vec<_>>())
    };
    distinct(rows.iter().map(|row| &row.section)).into_iter().map(section).collect()
}

fn table(section: &str, rows: &[&Row]) -> String {
    let quantities = distinct(rows.iter().map(|row| &row.quantity));
    let heads: String =
        quantities.iter().map(|quantity| format!(" {quantity} | ratio |")).collect();
    let mut text = format!(
        "\n### {section}\n\n| Case |{heads}\n|---|{}\n",
        "--:|--:|".repeat(quantities.len())
    );
    for name in distinct(rows.iter().map(|row| &row.name)) {
        let find = |quantity: &String| {
            rows.iter().find(|row| row.name == *name && row.quantity == *quantity)
        };
        let cells: String = quantities
            .iter()
            .map(|quantity| find(quantity).map_or(" | |".into(), |row| cells(row)))
            .collect();
        text += &format!("| {name} |{cells}\n");
    }
    text
}

fn cells(row: &Row) -> String {
    let decimals = if (row.ratio - 1.0).abs() < 0.005 && row.ratio != 1.0 && row.target.is_some() {
        3
    } else {
        2
    };
    let mut ratio = format!("{:.decimals$}", row.ratio);
    if row.is_missed() {
        ratio = format!("**{ratio}** ✗");
    }
    if let Some(target) = row.target {
        ratio += &format!(" ({target})");
    }
    if row.cpu_bound {
        ratio += " CPU-bound";
    }
    format!(" {} / {} | {ratio} |", figure(row.ours), figure(row.peer))
}

/// Three significant digits or more.
fn figure(value: f64) -> String {
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{value:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::row::Target;

    #[test]
    fn a_missed_target_is_marked() {
        let row = |quantity: &str, ratio, target| Row {
            section: "Reads".into(),
            name: "4k".into(),
            quantity: quantity.into(),
            ours: 120.0 * ratio,
            peer: 120.0,
            ratio,
            target: Some(target),
            cpu_bound: false,
        };
        let rows =
            [row("MiB/s", 0.5, Target::AtLeast(1.0)), row("sectors", 1.0, Target::AtMost(1.1))];
        assert!(markdown(&rows)
            .ends_with("| 4k | 60.0 / 120 | **0.50** ✗ (≥ 1.0) | 120 / 120 | 1.00 (≤ 1.1) |\n"));
    }
}
