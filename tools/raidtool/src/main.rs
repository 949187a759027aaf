// SPDX-License-Identifier: GPL-2.0
//! The admin tool of ecraid.

use clap::Parser;
use raidtool::cli::Cli;
use std::process::ExitCode;

fn main() -> ExitCode {
    match raidtool::run(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("raidtool: {error:#}");
            ExitCode::FAILURE
        }
    }
}
