//! `recant list`.

use std::fmt::Write;

use anyhow::Result;
use recant_pki::text::printable;
use recant_store::{Access, BATCH, RecordFilter};

use crate::context::{Context, select};
use crate::exit::Done;
use crate::target::Shown;
use crate::terminal::print;

#[derive(clap::Args)]
pub struct Args {
    /// Only this issuer's
    #[arg(long, value_name = "NAME")]
    issuer: Option<String>,
    /// Only those with this status
    #[arg(long, value_parser = ["good", "revoked"])]
    status: Option<String>,
    /// Only revocations that no source has
    #[arg(long)]
    missing_from_source: bool,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args, context: Context) -> Result<Done> {
    let store = context.open(Access::Read).await?;
    let filter = RecordFilter {
        revoked: args.status.map(|status| status == "revoked"),
        missing_from_source: args.missing_from_source,
    };
    for issuer in select(store.issuers().await?, args.issuer.as_deref())? {
        let mut page = store.records(issuer.id, &filter, None, BATCH).await?;
        while let Some(last) = page.last() {
            let mut text = String::new();
            for record in &page {
                if args.json {
                    writeln!(text, "{}", serde_json::to_string(&Shown::new(&issuer.name, record))?)?;
                } else {
                    let expiry = record.expires_at.map_or("-".into(), |expiry| expiry.to_string());
                    let subject = printable(record.subject.as_deref().unwrap_or("-"));
                    writeln!(
                        text,
                        "{}\t{}\t{}\t{expiry}\t{subject}",
                        issuer.name, record.serial, record.standing.status
                    )?;
                }
            }
            print(format_args!("{text}"))?;
            page = store.records(issuer.id, &filter, Some(&last.serial), BATCH).await?;
        }
    }
    Ok(Done::Fully)
}
