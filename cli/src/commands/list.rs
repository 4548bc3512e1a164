//! `recant list`.

use anyhow::Result;
use recant_api::wire::{CertificateView, SearchQuery, StatusParam};
use recant_pki::Timestamp;
use recant_pki::text::printable;

use crate::api_client::{ApiClient, ServerArgs};
use crate::exit::Exit;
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
    pub remote: ServerArgs,
}

pub async fn run(args: &Args, client: &ApiClient) -> Result<Exit> {
    let search = SearchQuery {
        status: args
            .status
            .clone()
            .map(|word| serde_json::from_value::<StatusParam>(word.into()))
            .transpose()?,
        name: args.name.clone(),
        subject: args.subject.clone(),
        label: args.label.clone(),
        expires_before: args.expires_before,
        missing_from_source: Some(args.missing_from_source),
        ..SearchQuery::default()
    };
    let print_page = |page: Vec<CertificateView>| {
        let mut text = String::new();
        for certificate in &page {
            text += &if args.json {
                serde_json::to_string(certificate)?
            } else {
                line(certificate)
            };
            text.push('\n');
        }
        print(text)
    };
    let query = |cursor, limit| SearchQuery {
        cursor,
        limit,
        ..search.clone()
    };
    for issuer in client.issuers(args.issuer.as_deref()).await? {
        let path = format!("/v1/issuers/{}/certificates", issuer.name);
        client.each_page(&path, query, print_page).await?;
    }
    Ok(Exit::Success)
}

fn line(certificate: &CertificateView) -> String {
    let CertificateView { issuer, serial, .. } = certificate;
    let status = certificate.to_status();
    let expiry = certificate
        .expires_at
        .map_or("-".into(), |expiry| expiry.to_string());
    let subject = printable(certificate.subject.as_deref().unwrap_or("-"));
    format!("{issuer}\t{serial}\t{status}\t{expiry}\t{subject}")
}
