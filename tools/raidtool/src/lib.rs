//! The commands of `raidtool`.

pub mod cli;

/// Carries out `command`.
pub fn run(command: cli::Command) -> anyhow::Result<()> {
    match command {
        cli::Command::Completions { shell } => {
            let mut definition = <cli::Cli as clap::CommandFactory>::command();
            clap_complete::generate(shell, &mut definition, "raidtool", &mut std::io::stdout());
            Ok(())
        }
    }
}
