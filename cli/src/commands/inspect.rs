//! `recant inspect`.

use std::io::Read;

use anyhow::{Context as _, Result};
use recant_client::inspect::explain;
use recant_service::fetch::is_url;

use crate::exit::Done;
use crate::terminal::print;

#[derive(clap::Args)]
pub struct Args {
    /// In DER, PEM, base64 or hex; - is stdin. Or an OCSP GET's URL, or a log's line that has one
    #[arg(value_name = "FILE")]
    input: String,
    /// Show every entry of a CRL
    #[arg(long)]
    all: bool,
}

pub fn run(Args { input, all }: Args) -> Result<Done> {
    let mut piped = Vec::new();
    let file = if input == "-" {
        std::io::stdin().read_to_end(&mut piped).map(|_| piped)
    } else {
        std::fs::read(&input)
    };
    let explained = match file {
        Ok(file) => explain(&file, all).context(input)?,
        Err(error) => explain(input.as_bytes(), all).ok().with_context(|| match is_url(&input) {
            true => format!("{input} has no OCSP request in it\n  help: inspect fetches nothing; pipe `curl -s` into `recant inspect -`"),
            false => format!("{input} has no OCSP request in it, and cannot be read: {error}"),
        })?,
    };
    print(format_args!("{explained}")).map(|()| Done::Fully)
}
