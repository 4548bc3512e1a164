//! `recant-loadtest`: makes CAs of any size, and measures what serves them.
//!
//! `population` computes a CA's certificates from their indexes, so that `seed`, which writes their
//! records, and `load`, which asks a responder about them, agree without sharing a list. `bench`
//! uses both to measure Recant beside its peers, and writes the manual's performance page. `probe`
//! sends single requests, `http` parses replies, and `database` is for writing to Recant's store.

mod bench;
mod database;
mod http;
mod load;
mod population;
mod probe;
mod seed;

use std::process::ExitCode;

use clap::Parser;
use recant_pki::CertificateError;
use recant_pki::diagnostic::help_if;
use recant_store::StoreError;

/// Seeds CAs, loads any OCSP responder, and benchmarks Recant against its peers.
#[derive(Parser)]
#[command(name = "recant-loadtest", version)]
enum LoadtestCommand {
    /// Make a CA and the records of its certificates
    Seed(seed::Args),
    /// Load an OCSP responder, and check its answers. Exits with 1 if any is wrong, and 3 if any is
    /// missing
    Run(load::Args),
    /// Start Recant and its peers on loopback, and measure them
    Bench(bench::Args),
    /// Put a benchmark's tables and plots on the manual's performance page
    UpdatePage(bench::page::Args),
}

fn main() -> ExitCode {
    let outcome = match LoadtestCommand::parse() {
        LoadtestCommand::Seed(args) => seed::run(&args).map(|()| ExitCode::SUCCESS),
        LoadtestCommand::Run(args) => load::run(&args),
        LoadtestCommand::Bench(args) => bench::run(&args).map(|()| ExitCode::SUCCESS),
        LoadtestCommand::UpdatePage(args) => bench::page::run(&args).map(|()| ExitCode::SUCCESS),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        let help = error.chain().find_map(|cause| {
            help_if::<StoreError>(cause).or_else(|| help_if::<CertificateError>(cause))
        });
        if let Some(help) = help {
            eprintln!("  help: {help}");
        }
        ExitCode::FAILURE
    })
}
