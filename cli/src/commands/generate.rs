//! `recant generate`.

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use clap::CommandFactory;

use crate::exit::Exit;
use crate::terminal::print;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a shell's completion script
    Completions {
        /// bash, zsh, fish, elvish or powershell
        shell: clap_complete::Shell,
    },
    /// Write the man pages
    Man {
        /// The folder for them
        dir: PathBuf,
    },
}

pub fn run(command: Command) -> Result<Exit> {
    let mut cli = crate::Cli::command();
    match command {
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut cli, "recant", &mut script);
            print(String::from_utf8_lossy(&script))?;
        }
        Command::Man { dir } => std::fs::create_dir_all(&dir)
            .and_then(|()| clap_mangen::generate_to(cli, &dir))
            .with_context(|| format!("cannot write to {}", dir.display()))?,
    }
    Ok(Exit::Success)
}
