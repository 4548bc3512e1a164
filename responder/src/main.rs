//! `recant-responder`: the responder alone, with no code that could open a key.

use std::process::ExitCode;

use clap::Parser;
use recant_responder::{ConfigLocation, Overrides};
use recant_service::logging::LogArgs;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Serves OCSP and CRLs from a Recant database. It holds no keys and writes nothing.
#[derive(Parser)]
#[command(name = "recant-responder", version)]
struct Args {
    #[command(flatten)]
    responder: Overrides,
    #[command(flatten)]
    location: ConfigLocation,
    #[command(flatten)]
    log: LogArgs,
}

fn main() -> ExitCode {
    let args = Args::parse();
    args.log.install();
    match recant_responder::respond(&args.location, args.responder) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            args.log.fatal(&failure);
            ExitCode::from(failure.exit_code())
        }
    }
}
