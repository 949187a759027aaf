//! The command line.

use clap::{Parser, Subcommand};

/// Creates, runs and repairs ecraid arrays
#[derive(Parser)]
#[command(name = "raidtool", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Print completions for a shell
    #[command(hide = true)]
    Completions { shell: clap_complete::Shell },
}
