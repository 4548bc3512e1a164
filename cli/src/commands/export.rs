//! `recant export`.

use std::io::{BufWriter, Write};

use anyhow::Result;
use recant_sources::export::ExportError;
use recant_sources::{export, index};
use recant_store::Access;

use crate::context::Context;
use crate::exit::Exit;
use crate::issuers::{only_issuer, select_issuers};
use crate::terminal::check_write;

#[derive(clap::Args)]
pub struct Args {
    /// Only this issuer. An index needs it when there are several
    #[arg(long, value_name = "NAME")]
    issuer: Option<String>,
    /// jsonl, which `recant import` reads back whole, or openssl-index
    #[arg(long, default_value = "jsonl")]
    #[arg(value_parser = ["jsonl", "openssl-index"], hide_possible_values = true)]
    format: String,
}

pub async fn run(args: Args, context: Context) -> Result<Exit> {
    let store = context.open(Access::Read).await?;
    let mut issuers = store.issuers().await?;
    let is_jsonl = args.format == "jsonl";
    // A full export has the retired issuers too.
    if !is_jsonl || args.issuer.is_some() {
        issuers = select_issuers(issuers, args.issuer.as_deref())?;
    }
    let mut out = BufWriter::new(std::io::stdout());
    let written = if is_jsonl {
        export::write(&store, &issuers, &mut out).await
    } else {
        let issuer = only_issuer(&issuers, "an index is of one issuer")?;
        export::each_record(&store, issuer.id, |exported| {
            out.write_all(index::format_line(&exported.record).as_bytes())
        })
        .await
    };
    match written {
        Ok(()) => check_write(out.flush())?,
        Err(ExportError::Output(error)) => check_write(Err(error))?,
        Err(error) => return Err(error.into()),
    }
    Ok(Exit::Success)
}
