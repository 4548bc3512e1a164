//! `recant export`.

use std::io::{BufWriter, Write};

use anyhow::Result;
use recant_sources::{export, index};
use recant_store::Access;

use crate::context::{Context, select, the_one};
use crate::exit::Done;

#[derive(clap::Args)]
pub struct Args {
    /// Only this issuer. An index needs it when there are several
    #[arg(long, value_name = "NAME")]
    issuer: Option<String>,
    /// jsonl, which `recant import` reads back whole, or openssl-index
    #[arg(long, default_value = "jsonl", value_parser = ["jsonl", "openssl-index"], hide_possible_values = true)]
    format: String,
}

pub async fn run(args: Args, context: Context) -> Result<Done> {
    let (store, mut out) = (
        context.open(Access::Read).await?,
        BufWriter::new(std::io::stdout()),
    );
    let issuers = match (store.issuers().await?, args.issuer.as_deref()) {
        (all, None) if args.format == "jsonl" => all,
        (all, name) => select(all, name)?,
    };
    let written = if args.format == "jsonl" {
        export::write(&store, &issuers, &mut out).await
    } else {
        let issuer = the_one(&issuers, "an index is of one issuer")?.id;
        export::each_record(&store, issuer, |whole| {
            out.write_all(index::line(&whole.record).as_bytes())
        })
        .await
    };
    crate::terminal::written(written.and_then(|()| out.flush())).map(|()| Done::Fully)
}
