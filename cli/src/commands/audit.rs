//! `recant audit`.

use anyhow::Result;
use recant_api::wire::{AuditEntry, AuditQuery};
use recant_pki::text::printable;
use recant_pki::{Serial, Timestamp};

use crate::api_client::{ApiClient, ServerArgs};
use crate::exit::Exit;
use crate::terminal::print;

#[derive(clap::Args)]
pub struct Args {
    /// Only this issuer's
    #[arg(long, value_name = "NAME")]
    issuer: Option<String>,
    /// Only this certificate's
    #[arg(long)]
    serial: Option<Serial>,
    /// Only by those with this in their name
    #[arg(long, value_name = "TEXT")]
    actor: Option<String>,
    /// Only this kind, such as revoke, hold, release, register or bulk_approve
    #[arg(long)]
    action: Option<String>,
    /// Only from this time on
    #[arg(long, value_name = "TIME")]
    since: Option<Timestamp>,
    /// Only before this time
    #[arg(long, value_name = "TIME")]
    until: Option<Timestamp>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    /// Print CSV that is safe to open in a spreadsheet
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    pub remote: ServerArgs,
}

pub async fn run(args: &Args, client: &ApiClient) -> Result<Exit> {
    let query = |cursor, limit| AuditQuery {
        issuer: args.issuer.clone(),
        serial: args.serial,
        actor: args.actor.clone(),
        action: args.action.clone(),
        since: args.since,
        until: args.until,
        oldest_first: Some(true),
        cursor,
        limit,
    };
    let mut csv_header = AuditEntry::CSV_HEADER;
    let print_page = |page: Vec<AuditEntry>| {
        let mut text = String::new();
        if args.csv {
            // The header goes before the first page only.
            text += std::mem::take(&mut csv_header);
            text += &AuditEntry::csv(&page);
        } else {
            for entry in &page {
                text += &if args.json {
                    serde_json::to_string(entry)?
                } else {
                    line(entry)
                };
                text.push('\n');
            }
        }
        print(text)
    };
    client.each_page("/v1/audit", query, print_page).await?;
    Ok(Exit::Success)
}

/// An entry's cells between tabs, less the first, which is its number.
fn line(entry: &AuditEntry) -> String {
    let cells = entry.cells().map(|cell| match cell.as_ref() {
        "" => "-".to_owned(),
        text => printable(text).into_owned(),
    });
    cells[1..].join("\t")
}
