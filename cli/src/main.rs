//! The binary `recant`: configuration, commands and wiring.

mod commands;
mod config;
mod context;
mod exit;
mod keys;
mod signing;
mod target;
mod terminal;

use std::process::ExitCode;

use clap::Parser;
use recant_responder::Location;
use recant_service::logging::LogArgs;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// OCSP and CRLs for any certificate authority.
#[derive(Parser)]
#[command(name = "recant", version)]
#[command(
    after_help = "Exit codes: 0 done; 1 failed; 2 bad usage or configuration; 3 partly done, the failures named."
)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
    #[command(flatten)]
    location: Location,
    #[command(flatten)]
    log: LogArgs,
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    cli.log.install();
    match cli.command.run(cli.location) {
        Ok(done) => done.into(),
        // `recant list | head` is not a failure.
        Err(error) if error.is::<terminal::OutputClosed>() => ExitCode::SUCCESS,
        Err(error) => {
            cli.log.fatal(&format!("{error:#}"));
            exit::code_for(&error)
        }
    }
}
