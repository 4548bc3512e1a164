//! The flags of `recant-loadtest run`.

use std::path::PathBuf;

use crate::population::parse_share;

/// How OCSP requests are sent (RFC 6960 §A.1).
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum HttpMethod {
    Get,
    Post,
}

#[derive(clap::Args)]
pub struct Args {
    /// The responder, such as http://127.0.0.1:8888
    pub url: String,
    /// The folder that `seed` made
    #[arg(long, default_value = ".")]
    pub dir: PathBuf,
    /// In place of a seeded folder: a real CA's certificate
    #[arg(long, value_name = "CERT", requires = "index", conflicts_with = "dir")]
    pub ca: Option<PathBuf>,
    /// Its index.txt, which says what to ask about and what is right
    #[arg(long, value_name = "FILE", requires = "ca")]
    pub index: Option<PathBuf>,
    /// How long to run
    #[arg(long, default_value = "10", value_parser = clap::value_parser!(u64).range(1..=86_400))]
    pub seconds: u64,
    /// Requests a second, sent on schedule however slow the answers [default: a closed loop, as
    /// fast as they come]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=10_000_000))]
    pub rate: Option<u64>,
    /// Requests in flight at most
    #[arg(long, default_value = "64", value_parser = clap::value_parser!(u16).range(1..=10_000))]
    pub connections: u16,
    #[arg(long, default_value = "get")]
    pub method: HttpMethod,
    /// Open a connection for each request
    #[arg(long)]
    pub no_keep_alive: bool,
    /// Ask by SHA-256 CertIDs, and not SHA-1
    #[arg(long)]
    pub sha256: bool,
    /// Send a nonce, and require it back
    #[arg(long)]
    pub nonce: bool,
    /// Choose certificates by Zipf's law with this exponent [default: uniformly]
    #[arg(long, value_name = "EXPONENT")]
    pub zipf: Option<f64>,
    /// Ask about only the first N certificates
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub first: Option<u64>,
    /// The share of requests for serials never issued, from 0 to 1
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = parse_share)]
    pub unknown: f64,
    /// Check the signature of one answer in this many
    #[arg(long, value_name = "N", default_value = "1000")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    pub verify_every: u64,
    /// Require only HTTP 200, for a server that returns a constant
    #[arg(long)]
    pub unchecked: bool,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}
