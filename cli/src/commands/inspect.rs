//! `recant inspect`.

use std::fs::File;

use anyhow::{Context as _, Result};
use recant_client::inspect::explain;
use recant_pki::crl;
use recant_service::fetch::is_url;
use recant_settings::bounded;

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
    let opened = if input == "-" {
        bounded::stdin()
    } else {
        File::open(&input)
    };
    let explained = match opened {
        Ok(file) => {
            let bytes = bounded::read_open(&file, crl::MAX_FILE).with_context(|| format!("cannot read {input}"))?;
            explain(&bytes, all).context(input)?
        }
        Err(error) => explain(input.as_bytes(), all).ok().with_context(|| match is_url(&input) {
            true => format!("{input} has no OCSP request in it\n  help: inspect fetches nothing; pipe `curl -s` into `recant inspect -`"),
            false => format!("{input} has no OCSP request in it, and cannot be read: {error}"),
        })?,
    };
    print(format_args!("{explained}")).map(|()| Done::Fully)
}
