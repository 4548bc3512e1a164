//! `recant status`.

use anyhow::{Result, bail};
use recant_api::wire::{Counts, Health, when};
use recant_pki::text::printable;
use recant_service::now;

use crate::client::{Client, NO_QUERY, Remote};
use crate::exit::Done;
use crate::target::Target;
use crate::terminal::{count, say};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pub remote: Remote,
}

pub async fn run(args: &Args, client: &Client) -> Result<Done> {
    if args.target.cert.is_some() || args.target.serial.is_some() {
        return certificate(args, client).await.map(|()| Done::Fully);
    }
    let mut all: Vec<Health> = Vec::new();
    for issuer in client.issuers(args.target.issuer.as_deref()).await? {
        all.push(
            client
                .get(&format!("/v1/issuers/{}", issuer.name), NO_QUERY)
                .await?,
        );
    }
    if args.json {
        say!("{}", serde_json::json!({ "issuers": all }))
    } else {
        all.iter().try_for_each(overview)
    }?;
    Ok(Done::Fully)
}

fn row(label: &str, value: impl std::fmt::Display) -> Result<()> {
    say!("  {label:<13} {}", printable(&value.to_string()))
}

async fn certificate(args: &Args, client: &Client) -> Result<()> {
    let located = args.target.locate(client, false).await?;
    let Some(record) = &located.record else {
        bail!(
            "the serial {} is not on record\n  help: `recant import` registers a certificate",
            located.serial
        );
    };
    if args.json {
        return say!("{}", serde_json::to_string(record)?);
    }
    say!("{} {}: {}", record.issuer, record.serial, record.standing())?;
    record
        .subject
        .iter()
        .try_for_each(|subject| row("subject", subject))?;
    record
        .labels
        .iter()
        .try_for_each(|(key, value)| row("label", format!("{key}={value}")))?;
    record
        .held_by
        .iter()
        .try_for_each(|holder| row("held by", holder))?;
    row("expiry", record.expires_at.map_or("not known".into(), when))?;
    row("OCSP answer", record.answer())
}

fn overview(health: &Health) -> Result<()> {
    let Counts {
        total,
        good,
        revoked,
        held,
        expired,
        missing_from_source,
    } = health.counts;
    say!(
        "{}: {}{}",
        health.name,
        printable(&health.subject),
        if health.retired { " (retired)" } else { "" }
    )?;
    row(
        "certificates",
        format!("{total}: {good} good, {revoked} revoked ({held} on hold), {expired} expired"),
    )?;
    let resigning = if health.resigning {
        "; everything is being signed again"
    } else {
        ""
    };
    row(
        "backlog",
        format!(
            "{} to sign, with {}{resigning}",
            health.backlog,
            count(health.unsigned_revocations, "revocation")
        ),
    )?;
    health
        .soonest_next_update
        .iter()
        .try_for_each(|time| row("answers", format!("the first runs out at {}", when(*time))))?;
    match (&health.crl, &health.no_crl) {
        (Some(crl), _) => {
            row(
                "CRL",
                format!(
                    "number {}, listing {}, dated {}",
                    crl.number,
                    crl.entries,
                    when(crl.this_update)
                ),
            )?;
            let overdue = if crl.next_update <= now() {
                "OVERDUE: it ran"
            } else {
                "it runs"
            };
            row("", format!("{overdue} out at {}", when(crl.next_update)))?;
        }
        (None, why) => row(
            "CRL",
            format!("none: {}", why.as_deref().unwrap_or("not signed yet")),
        )?,
    }
    health
        .signer_expires_at
        .iter()
        .try_for_each(|time| row("signer expiry", when(*time)))?;
    row(
        "last refresh",
        health
            .refreshed_at
            .map_or("never; run `recant refresh`".into(), when),
    )?;
    health
        .problem
        .iter()
        .try_for_each(|problem| row("PROBLEM", problem))?;
    for source in &health.sources {
        row(
            "source",
            format!(
                "{}, read {}",
                source.name,
                source.read_at.map_or("never".into(), when)
            ),
        )?;
        source
            .problem
            .iter()
            .try_for_each(|problem| row("PROBLEM", problem))?;
    }
    if missing_from_source > 0 {
        let named: Vec<_> = health
            .missing_from_source
            .iter()
            .map(ToString::to_string)
            .collect();
        let more = if missing_from_source as usize > named.len() {
            " ..."
        } else {
            ""
        };
        row(
            "source lacks",
            format!(
                "{}: {}{more}",
                count(missing_from_source, "revocation"),
                named.join(" ")
            ),
        )?;
        row(
            "",
            "a CRL made by the CA's own tool would leave them out; revoke them there too",
        )?;
    }
    Ok(())
}
