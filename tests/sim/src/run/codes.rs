// SPDX-License-Identifier: GPL-2.0
//! The codes that arrays are made with: built-in ones, and ones that a user might put in a file.

use crate::random::Random;
use ecraid_engine::code::{Code, CodeRequest, Draft, Family};
use ecraid_engine::error::Result;
use ecraid_engine::wire::Writer;

/// The options that go with `family` on so many `disks`. The engine may refuse them.
pub fn options(random: &mut Random, family: Family, disks: usize) -> String {
    match family {
        Family::Custom => {
            let code =
                if random.one_in(2) { shuffled(random, disks) } else { drawn(random, disks) };
            code.map(|code| equations_option(&code)).unwrap_or_default()
        }
        Family::Crs | Family::Rbec if !random.one_in(4) => {
            format!("parity {}", random.within(1..5))
        }
        _ if random.one_in(4) => format!("prime {}", random.pick(&[5, 7, 11])),
        _ => String::new(),
    }
}

fn equations_option(code: &Code) -> String {
    let mut measure = Writer::new(&mut []);
    code.encode(&mut measure);
    let mut bytes = vec![0; measure.position()];
    code.encode(&mut Writer::new(&mut bytes));
    bytes.iter().fold("equations ".into(), |text: String, byte| text + &format!("{byte:02x}"))
}

/// A built-in code with its columns, and the rows of each, in another order.
fn shuffled(random: &mut Random, disks: usize) -> Result<Code> {
    let code = Code::build(&CodeRequest::new(random.pick(&Family::BUILT_IN), disks))?;
    let columns = random.shuffled(disks);
    let rows: Vec<_> = (0..disks).map(|_| random.shuffled(code.rows())).collect();
    let place = |cell| {
        let (row, column) = code.place(cell);
        (rows[column][row], columns[column])
    };
    let mut draft = Draft::new(code.rows(), disks)?;
    for (parity, sources) in code.equations() {
        draft.add(place(parity), sources.map(place))?;
    }
    draft.prove("shuffled")
}

/// A parity for each row, on any disk, and a few more over any cells, earlier parities included.
/// Such a code has more redundancy than its tolerance says, and uneven columns.
fn drawn(random: &mut Random, disks: usize) -> Result<Code> {
    let rows = random.within(1..6) as usize;
    let mut draft = Draft::new(rows, disks)?;
    let mut free = Vec::new();
    let mut row_parities = Vec::new();
    for row in 0..rows {
        let column = random.index(disks);
        row_parities.push((row, column));
        free.extend((0..disks).filter(|&other| other != column).map(|other| (row, other)));
    }
    let extras = random.index(free.len().min(2 * rows + 1));
    let extras: Vec<_> = (0..extras).map(|_| free.swap_remove(random.index(free.len()))).collect();
    for &parity in &extras {
        let sources: Vec<_> = free.iter().copied().filter(|_| random.one_in(2)).collect();
        draft.add(parity, sources)?;
        free.push(parity);
    }
    for parity in row_parities {
        draft.add(parity, free.iter().copied().filter(|cell| cell.0 == parity.0))?;
    }
    draft.prove("drawn")
}
