//! `recant list`.

use anyhow::Result;
use recant_api::wire::{Certificate, Search, Wanted};
use recant_pki::Timestamp;
use recant_pki::text::printable;

use crate::client::{Client, Remote};
use crate::exit::Done;
use crate::terminal::print;

#[derive(clap::Args)]
pub struct Args {
    /// Only this issuer's
    #[arg(long, value_name = "NAME")]
    issuer: Option<String>,
    /// Only those that are good, revoked (holds too) or held
    #[arg(long, value_parser = ["good", "revoked", "held"], hide_possible_values = true)]
    status: Option<String>,
    /// Only those with this alternative or common name; .example.com is all under that domain
    #[arg(long)]
    name: Option<String>,
    /// Only those with this in their subject
    #[arg(long, value_name = "TEXT")]
    subject: Option<String>,
    /// Only those with this label from cfssl: KEY=VALUE, or any part of one
    #[arg(long)]
    label: Option<String>,
    /// Only those that expire before this time
    #[arg(long, value_name = "TIME")]
    expires_before: Option<Timestamp>,
    /// Only revocations that no source has
    #[arg(long)]
    missing_from_source: bool,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pub remote: Remote,
}

pub async fn run(args: &Args, client: &Client) -> Result<Done> {
    let search = Search {
        status: args
            .status
            .clone()
            .map(|word| serde_json::from_value::<Wanted>(word.into()))
            .transpose()?,
        name: args.name.clone(),
        subject: args.subject.clone(),
        label: args.label.clone(),
        expires_before: args.expires_before,
        missing_from_source: Some(args.missing_from_source),
        ..Search::default()
    };
    let line = |certificate: &Certificate| {
        if args.json {
            return Ok(serde_json::to_string(certificate)? + "\n");
        }
        let expiry = certificate
            .expires_at
            .map_or("-".into(), |expiry| expiry.to_string());
        let subject = printable(certificate.subject.as_deref().unwrap_or("-"));
        Ok(format!(
            "{}\t{}\t{}\t{expiry}\t{subject}\n",
            certificate.issuer,
            certificate.serial,
            certificate.standing()
        ))
    };
    for issuer in client.issuers(args.issuer.as_deref()).await? {
        let show = |page: Vec<_>| {
            print(format_args!(
                "{}",
                page.iter().map(line).collect::<Result<String>>()?
            ))
        };
        let query = |cursor, limit| Search {
            cursor,
            limit,
            ..search.clone()
        };
        client
            .pages(
                &format!("/v1/issuers/{}/certificates", issuer.name),
                query,
                show,
            )
            .await?;
    }
    Ok(Done::Fully)
}
