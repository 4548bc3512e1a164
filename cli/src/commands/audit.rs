//! `recant audit`.

use anyhow::Result;
use recant_api::wire::{AuditEntry, AuditQuery};
use recant_pki::text::printable;
use recant_pki::{Serial, Timestamp};

use crate::client::{Client, Remote};
use crate::exit::Done;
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
    pub remote: Remote,
}

pub async fn run(args: &Args, client: &Client) -> Result<Done> {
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
    let line = |entry: &AuditEntry| match args.json {
        true => Ok(serde_json::to_string(entry)? + "\n"),
        false => Ok(entry.cells().map(|cell| {
            if cell.is_empty() {
                "-".into()
            } else {
                printable(&cell).into_owned()
            }
        })[1..]
            .join("\t")
            + "\n"),
    };
    let mut header = AuditEntry::CSV_HEADER;
    let show = |page: Vec<AuditEntry>| match args.csv {
        true => print(format_args!(
            "{}{}",
            std::mem::take(&mut header),
            AuditEntry::csv(&page)
        )),
        false => print(format_args!(
            "{}",
            page.iter().map(line).collect::<Result<String>>()?
        )),
    };
    client
        .pages("/v1/audit", query, show)
        .await
        .map(|()| Done::Fully)
}
