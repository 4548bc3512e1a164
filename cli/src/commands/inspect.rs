//! `recant inspect`.

use std::fs::File;

use anyhow::{Context as _, Result, bail};
use recant_client::inspect::{EntriesShown, explain};
use recant_pki::crl;
use recant_service::fetch::is_url;
use recant_settings::bounded;

use crate::exit::{Exit, failure};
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

pub fn run(Args { input, all }: Args) -> Result<Exit> {
    let entries = if all {
        EntriesShown::All
    } else {
        EntriesShown::FirstFew
    };
    let opened = if input == "-" {
        bounded::stdin()
    } else {
        File::open(&input)
    };
    let explanation = match opened {
        Ok(file) => {
            let bytes = bounded::read_open(&file, crl::MAX_FILE)
                .with_context(|| format!("cannot read {input}"))?;
            explain(&bytes, entries).context(input)?
        }
        // What is no file may be a GET's URL, or a line of a log.
        Err(open_error) => match explain(input.as_bytes(), entries) {
            Ok(explanation) => explanation,
            Err(_) if is_url(&input) => bail!(
                failure!("{input} has no OCSP request in it")
                    .with_help("inspect fetches nothing; pipe `curl -s` into `recant inspect -`")
            ),
            Err(_) => bail!("{input} has no OCSP request in it, and cannot be read: {open_error}"),
        },
    };
    print(explanation)?;
    Ok(Exit::Success)
}
