// SPDX-License-Identifier: GPL-2.0
//! Man pages and shell completions.

use crate::cli::Cli;
use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use std::fs;
use std::path::Path;

pub fn manpages(directory: &Path) -> Result<()> {
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    fs::create_dir_all(directory)
        .and_then(|()| write_pages(&command, directory))
        .with_context(|| format!("cannot write the man pages into {}", directory.display()))
}

fn write_pages(command: &Command, directory: &Path) -> std::io::Result<()> {
    let source = concat!("ecraid ", env!("CARGO_PKG_VERSION"));
    let page =
        Man::new(command.clone()).section("8").source(source).manual("System Administration");
    page.generate_to(directory)?;
    let mut shown = command.get_subcommands().filter(|command| !command.is_hide_set());
    shown.try_for_each(|command| write_pages(command, directory))
}

pub fn completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "raidtool", &mut script);
    crate::terminal::print(String::from_utf8(script)?)
}
