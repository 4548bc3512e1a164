//! `recant-loadtest run`.

mod engine;
mod requests;
mod summary;

use std::net::ToSocketAddrs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};

pub use summary::{Latency, Summary};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Method {
    Get,
    Post,
}

#[derive(clap::Args)]
pub struct Args {
    /// The responder, such as http://127.0.0.1:8888
    url: String,
    /// The folder that `seed` made
    #[arg(long, default_value = ".")]
    dir: PathBuf,
    /// In place of a seeded folder: a real CA's certificate
    #[arg(long, value_name = "CERT", requires = "index", conflicts_with = "dir")]
    ca: Option<PathBuf>,
    /// Its index.txt, which says what to ask about and what is right
    #[arg(long, value_name = "FILE", requires = "ca")]
    index: Option<PathBuf>,
    /// How long to run
    #[arg(long, default_value = "10", value_parser = clap::value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// Requests a second, sent on schedule however slow the answers [default: a closed loop, as fast as they come]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=10_000_000))]
    rate: Option<u64>,
    /// Requests in flight at most
    #[arg(long, default_value = "64", value_parser = clap::value_parser!(u16).range(1..=10_000))]
    connections: u16,
    #[arg(long, default_value = "get")]
    method: Method,
    /// Open a connection for each request
    #[arg(long)]
    no_keep_alive: bool,
    /// Ask by SHA-256 CertIDs, and not SHA-1
    #[arg(long)]
    sha256: bool,
    /// Send a nonce, and require it back
    #[arg(long)]
    nonce: bool,
    /// Choose certificates by Zipf's law with this exponent [default: uniformly]
    #[arg(long, value_name = "EXPONENT")]
    zipf: Option<f64>,
    /// Ask about only the first N certificates
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    first: Option<u64>,
    /// The share of requests for serials never issued, from 0 to 1
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = crate::seed::share)]
    unknown: f64,
    /// Check the signature of one answer in this many
    #[arg(long, value_name = "N", default_value = "1000", value_parser = clap::value_parser!(u64).range(1..))]
    verify_every: u64,
    /// Require only HTTP 200, for a server that returns a constant
    #[arg(long)]
    unchecked: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let rest = args
        .url
        .strip_prefix("http://")
        .context("the URL must start with http://")?;
    let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let addresses = host
        .to_socket_addrs()
        .or_else(|_| format!("{host}:80").to_socket_addrs());
    let address = addresses
        .ok()
        .and_then(Iterator::min)
        .with_context(|| format!("cannot resolve {host}"))?;
    let summary = engine::drive(args, address, requests::Questions::new(args, host, path)?)?;
    println!(
        "{}",
        if args.json {
            serde_json::to_string(&summary)?
        } else {
            summary.to_string()
        }
    );
    Ok(ExitCode::from(match summary {
        Summary { wrong: 1.., .. } | Summary { right: 0, .. } => 1,
        Summary {
            try_later: 0,
            unanswered: 0,
            ..
        } => 0,
        _ => 3,
    }))
}
