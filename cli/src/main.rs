//! The binary `recant`. It parses flags, wires the other crates together, and prints.
//!
//! Each command has a module in `commands`. One that works on the database starts from a `context`,
//! which has the `config`. One that an operator runs, such as `revoke`, goes through `api_client`,
//! so that it takes the API's routes whether or not `--server` is given. `target`, `issuers`,
//! `leaked_key` and `table_flags` interpret arguments that several commands share. `terminal`
//! prints, and `exit` turns an outcome into an exit code.

mod api_client;
mod commands;
mod config;
mod context;
mod exit;
mod issuers;
mod leaked_key;
#[cfg(test)]
mod reference;
mod runtime;
mod table_flags;
mod target;
mod terminal;

use std::process::ExitCode;

use clap::Parser;
use recant_responder::ConfigLocation;
use recant_service::logging::LogArgs;
use recant_settings::Seconds;

use crate::context::GlobalArgs;
use crate::exit::Exit;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// OCSP and CRLs for any certificate authority.
#[derive(Parser)]
#[command(name = "recant", version)]
#[command(
    after_help = "Exit codes: 0 done; 1 failed; 2 bad usage or configuration; \
    3 partly done, the failures named; from a check, 4 revoked and 5 no trustworthy answer."
)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
    #[command(flatten)]
    location: ConfigLocation,
    #[command(flatten)]
    log: LogArgs,
    /// Keep trying for this long if the database is not there, or not yet migrated
    #[arg(
        long,
        global = true,
        env = "RECANT_WAIT_FOR_DATABASE",
        value_name = "DURATION",
        help_heading = "Configuration"
    )]
    wait_for_database: Option<Seconds>,
}

fn main() -> ExitCode {
    let mut cli = Cli::parse();
    if let commands::Command::Cfssl(args) = &cli.command {
        cli.log.log_level = args.log_level().unwrap_or(cli.log.log_level);
    }
    cli.log.install();
    let global = GlobalArgs {
        location: cli.location,
        wait_for_database: cli
            .wait_for_database
            .map(Seconds::duration)
            .unwrap_or_default(),
    };
    let exit = match cli.command.run(&global) {
        Ok(exit) => exit,
        // `recant list | head` is not a failure.
        Err(error) if error.is::<terminal::OutputClosed>() => Exit::Success,
        Err(error) => {
            cli.log.fatal(&exit::diagnostic(&error));
            Exit::for_error(&error)
        }
    };
    exit.finish()
}
