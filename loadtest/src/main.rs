//! `recant-loadtest`: makes CAs of any size, and measures what serves them.

mod bench;
mod population;
mod probe;
mod seed;

use std::process::ExitCode;

use clap::Parser;

/// Seeds CAs and benchmarks Recant.
#[derive(Parser)]
#[command(name = "recant-loadtest", version)]
enum Command {
    /// Make a CA and the records of its certificates
    Seed(seed::Args),
    /// Start Recant on loopback, and measure it
    Bench(bench::Args),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Seed(args) => seed::run(&args),
        Command::Bench(args) => bench::run(args),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
