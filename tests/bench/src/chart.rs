// SPDX-License-Identifier: GPL-2.0
//! A bar for each ratio that has a target, turned so that longer is better.

use crate::row::{Row, Target};
use crate::tables::distinct;
use svg::node::element::{Rectangle, Text};
use svg::Document;

const LINE: f64 = 15.0;
/// Where the bars start, and their length for a ratio of 1. Longer ones are cut at `MAX_RATIO`.
const LEFT: f64 = 290.0;
const UNIT: f64 = 120.0;
const MAX_RATIO: f64 = 4.0;

fn rectangle(x: f64, y: f64, width: f64, height: f64, colour: &str) -> Rectangle {
    Rectangle::new()
        .set("x", x)
        .set("y", y)
        .set("width", width.round())
        .set("height", height)
        .set("fill", colour)
}

fn text(x: f64, y: f64, content: &str) -> Text {
    Text::new(content).set("x", x.round()).set("y", y + 10.0)
}

pub fn draw(rows: &[Row]) -> Document {
    let bar = |row: &Row| match row.target? {
        Target::AtLeast(goal) => Some((row.ratio, goal)),
        Target::AtMost(goal) => Some((row.ratio.recip(), goal.recip())),
    };
    let rows: Vec<_> = rows.iter().filter_map(|row| Some((row, bar(row)?))).collect();
    let sections = distinct(rows.iter().map(|(row, _)| &row.section));
    let (width, height) =
        (LEFT + UNIT * MAX_RATIO + 50.0, LINE * (rows.len() + 2 * sections.len() + 2) as f64);
    let mut chart = Document::new()
        .set("viewBox", (0, 0, width, height))
        .set("font-family", "sans-serif")
        .set("font-size", 11)
        .add(rectangle(0.0, 0.0, width, height, "white"))
        .add(text(
            5.0,
            3.0,
            "How many times as fast or as cheap as the peer. The tick is the target; an orange bar misses it.",
        ));
    let mut y = 0.0;
    for section in sections {
        y += 2.0 * LINE;
        chart = chart.add(text(5.0, y, section).set("font-weight", "bold"));
        for (row, (gain, goal)) in rows.iter().filter(|(row, _)| row.section == *section) {
            y += LINE;
            let length = UNIT * gain.min(MAX_RATIO);
            chart = chart
                .add(text(15.0, y, &row.name))
                .add(rectangle(
                    LEFT,
                    y + 1.0,
                    length,
                    LINE - 4.0,
                    if row.is_missed() { "#e08214" } else { "#4477aa" },
                ))
                .add(rectangle(LEFT + UNIT * goal, y - 1.0, 1.0, LINE, "black"))
                .add(text(LEFT + length.max(UNIT * goal) + 5.0, y, &format!("{gain:.2}")));
        }
    }
    chart
}
