// SPDX-License-Identifier: GPL-2.0
//! Draws a stripe once for each set of chains that run side by side.

use ecraid_engine::code::{Cell, Code};

/// A cell on more chains than this is drawn as a star.
const MAX_LABELS: usize = 4;

const KEY: &str = "\
Disks run across and rows down. The parity [n] is the XOR of the cells marked n
in the same drawing; . is on none of its chains.";

struct Chain {
    parity: Cell,
    sources: Vec<Cell>,
}

impl Chain {
    fn crosses(&self, other: &Chain) -> bool {
        let holds = |cell: &Cell| *cell == other.parity || other.sources.contains(cell);
        holds(&self.parity) || self.sources.iter().any(holds)
    }
}

pub fn chains(code: &Code) -> String {
    let drawings: Vec<_> = sets(code).iter().map(|set| draw(code, set)).collect();
    let mut text = format!("{}\n\n{KEY}", drawings.join("\n\n"));
    if drawings.iter().any(|drawing| drawing.contains('*')) {
        text += &format!("\n* is on more than {MAX_LABELS} chains; --json lists them all.");
    }
    text
}

/// A set for each column of nothing but parity. Every other chain joins one that it does not cross.
fn sets(code: &Code) -> Vec<Vec<Chain>> {
    let chain = |(parity, sources)| Chain { parity, sources: Vec::from_iter(sources) };
    let mut rest: Vec<_> = code.equations().map(chain).collect();
    let mut sets: Vec<Vec<Chain>> = Vec::new();
    for column in 0..code.columns() {
        let in_column = |chain: &Chain| code.place(chain.parity).1 == column;
        if rest.iter().filter(|chain| in_column(chain)).count() == code.rows() {
            let set;
            (set, rest) = rest.into_iter().partition(in_column);
            sets.push(set);
        }
    }
    for chain in rest {
        match sets.iter_mut().find(|set| !set.iter().any(|other| chain.crosses(other))) {
            Some(set) => set.push(chain),
            None => sets.push(vec![chain]),
        }
    }
    sets
}

fn label(set: &[Chain], cell: Cell) -> String {
    let numbered = || set.iter().enumerate();
    let defined =
        numbered().filter(|(_, chain)| chain.parity == cell).map(|(n, _)| format!("[{n}]"));
    let summed = numbered().filter(|(_, chain)| chain.sources.contains(&cell));
    let mut labels: Vec<_> = summed.map(|(number, _)| number.to_string()).collect();
    if labels.len() > MAX_LABELS {
        labels = vec!["*".into()];
    }
    let labels: Vec<_> = defined.chain(labels).collect();
    if labels.is_empty() {
        return ".".into();
    }
    labels.join(",")
}

fn draw(code: &Code, set: &[Chain]) -> String {
    let labels: Vec<_> = (0..code.cells()).map(|cell| label(set, cell as Cell)).collect();
    let mut lines = vec![String::from("     ")];
    lines.extend((0..code.rows()).map(|row| format!("{row:3} |")));
    for (column, strip) in labels.chunks(code.rows()).enumerate() {
        let heading = format!("d{column}");
        let texts = || std::iter::once(&heading).chain(strip);
        let width = texts().map(String::len).max().unwrap_or(0).max(3);
        lines.iter_mut().zip(texts()).for_each(|(line, text)| *line += &format!(" {text:>width$}"));
    }
    lines.join("\n")
}
