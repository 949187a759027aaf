// SPDX-License-Identifier: GPL-2.0
//! `raidtool code`: compares, draws and checks codes. It needs neither root nor the module.

mod drawing;
mod figures;
mod file;
mod list;

pub use file::read_code_file;

use crate::terminal::{count, print, table};
use anyhow::Result;
use ecraid_engine::code::{Code, CodeRequest, Family};
use figures::Figures;
use std::path::PathBuf;

/// What to do with codes.
#[derive(clap::Subcommand)]
pub enum CodeCommand {
    /// Compare the codes for a number of disks
    List {
        /// How many disks
        #[arg(long, value_name = "N", default_value_t = 8)]
        disks: usize,
        /// Only codes with this many parity disks
        #[arg(long, value_name = "M")]
        parity: Option<u8>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Draw a code's stripe and its chains
    Show {
        /// The code, as `raidtool code list` names it
        code: String,
        /// How many disks
        #[arg(long, value_name = "N")]
        disks: usize,
        /// Parity disks, for crs and rbec
        #[arg(long, value_name = "M")]
        parity: Option<u8>,
        /// The code's prime
        #[arg(long, value_name = "P")]
        prime: Option<u8>,
        /// Leave room to grow to this many disks
        #[arg(long, value_name = "N")]
        max_disks: Option<u8>,
        /// Print it as a code file
        #[arg(long)]
        json: bool,
    },
    /// Validate a code file and prove its tolerance
    Check {
        /// The code, as JSON
        file: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

/// Carries out `command`.
pub fn run(command: CodeCommand) -> Result<()> {
    print(match command {
        CodeCommand::List { disks, parity, json } => list::compare(disks, parity, json)?,
        CodeCommand::Show { code, disks, parity, prime, max_disks, json } => {
            let family = Family::parse(&code)?;
            let request = CodeRequest { family, disks, parity, prime, max_disks, seed: 0 };
            describe(&Code::build(&request)?, json)?
        }
        CodeCommand::Check { file, json } => describe(&read_code_file(&file)?, json)?,
    })
}

fn describe(code: &Code, json: bool) -> Result<String> {
    let figures = Figures::of(code)?;
    match json {
        true => file::to_json(code, &figures),
        false => Ok(format!("{}\n\n{}", summary(code, &figures), drawing::chains(code))),
    }
}

fn summary(code: &Code, figures: &Figures) -> String {
    let prime = code.prime().map(|prime| format!(", prime {prime}")).unwrap_or_default();
    let reads = figures.rebuild_reads.iter().map(usize::to_string).collect::<Vec<_>>().join(" ");
    let mut facts = vec![
        ("Tolerance", format!("any {}", count(code.tolerance(), "disk"))),
        (
            "Usable",
            format!(
                "{:.1}%, {} of {} cells",
                figures.usable_percent,
                figures.data_cells,
                code.cells()
            ),
        ),
        ("Write cost", format!("{:.2} cells read and written to change one", figures.write_cost)),
        ("Rebuild reads", format!("{reads} cells, by lost disk")),
    ];
    if code.max_disks() > code.columns() {
        facts.push(("Room to grow", format!("{} disks, with no new parity", code.max_disks())));
    }
    if code.family() == Family::Rbec {
        facts.push(("Matrix", "an example; each array draws and proves its own".into()));
    }
    let rows: Vec<_> = facts.into_iter().map(|(label, text)| vec![label.into(), text]).collect();
    let shape = format!("{} x {}", count(code.rows(), "row"), count(code.columns(), "disk"));
    format!("{}: {shape}{prime}\n{}", code.name(), table(&rows))
}
