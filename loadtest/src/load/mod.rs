//! `recant-loadtest run`: loads an OCSP responder, and checks every answer.
//!
//! `requests` chooses what to ask, `engine` sends it on schedule, `checker` judges each reply, and
//! `summary` is the result.

mod args;
mod checker;
mod engine;
mod requests;
mod summary;

use std::net::{SocketAddr, ToSocketAddrs};
use std::process::ExitCode;

use anyhow::{Context, Result};
use recant_pki::{Hash, IssuerHash};

use crate::population::read_certificate;
pub use args::Args;
use checker::ReplyChecker;
use requests::{IssuedCertificates, RequestGenerator};
pub use summary::{Latency, LoadSummary};

/// Runs the load, and prints its summary.
pub fn run(args: &Args) -> Result<ExitCode> {
    let (host, path) = split_url(&args.url)?;
    let address = resolve(host)?;
    let issued = IssuedCertificates::read(args)?;
    let ca = read_certificate(args.ca.as_ref().unwrap_or(&args.dir.join("ca.pem")))?;
    let hash = if args.sha256 {
        Hash::Sha256
    } else {
        Hash::Sha1
    };
    let issuer = IssuerHash::of(&ca, hash);
    let generator = RequestGenerator::new(args, issued, issuer, host, path)?;
    let checker = ReplyChecker::new(args, ca, issuer);

    let summary = engine::run(args, address, generator, checker)?;
    if args.json {
        println!("{}", serde_json::to_string(&summary)?);
    } else {
        println!("{summary}");
    }
    Ok(summary.exit_code().into())
}

/// The host with its port, and the path.
fn split_url(url: &str) -> Result<(&str, &str)> {
    let rest = url
        .strip_prefix("http://")
        .context("the URL must start with http://")?;
    Ok(rest.split_at(rest.find('/').unwrap_or(rest.len())))
}

/// The host's lowest address, which is an IPv4 one if it has any.
fn resolve(host: &str) -> Result<SocketAddr> {
    let addresses = host
        .to_socket_addrs()
        .or_else(|_| format!("{host}:80").to_socket_addrs());
    addresses
        .ok()
        .and_then(Iterator::min)
        .with_context(|| format!("cannot resolve {host}"))
}
