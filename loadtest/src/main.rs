//! `recant-loadtest`: makes CAs of any size, and measures what serves them.

mod bench;
mod load;
mod population;
mod probe;
mod seed;

use std::process::ExitCode;

use clap::Parser;

/// Seeds CAs, loads any OCSP responder, and benchmarks Recant against its peers.
#[derive(Parser)]
#[command(name = "recant-loadtest", version)]
enum Command {
    /// Make a CA and the records of its certificates
    Seed(seed::Args),
    /// Load an OCSP responder, and check its answers. Exits with 1 if any is wrong, and 3 if any is missing
    Run(load::Args),
    /// Start Recant and its peers on loopback, and measure them
    Bench(bench::Args),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Seed(args) => seed::run(&args).map(|()| ExitCode::SUCCESS),
        Command::Run(args) => load::run(&args),
        Command::Bench(args) => bench::run(args).map(|()| ExitCode::SUCCESS),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(work)
}
