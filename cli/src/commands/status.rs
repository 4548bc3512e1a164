//! `recant status`.

use anyhow::{Result, bail};
use recant_api::wire::{CountsView, HealthView, when};
use recant_pki::text::printable;
use recant_service::now;

use crate::api_client::{ApiClient, NO_QUERY, ServerArgs};
use crate::exit::{Exit, failure};
use crate::target::{Target, Unrecorded};
use crate::terminal::{count, say};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pub remote: ServerArgs,
}

pub async fn run(args: &Args, client: &ApiClient) -> Result<Exit> {
    if args.target.is_given() {
        print_certificate(args, client).await?;
        return Ok(Exit::Success);
    }
    let mut issuers: Vec<HealthView> = Vec::new();
    for issuer in client.issuers(args.target.issuer.as_deref()).await? {
        let path = format!("/v1/issuers/{}", issuer.name);
        issuers.push(client.get(&path, NO_QUERY).await?);
    }
    if args.json {
        say!("{}", serde_json::json!({ "issuers": issuers }))?;
    } else {
        issuers.iter().try_for_each(print_issuer)?;
    }
    Ok(Exit::Success)
}

fn row(label: &str, value: impl std::fmt::Display) -> Result<()> {
    say!("  {label:<13} {}", printable(&value.to_string()))
}

async fn print_certificate(args: &Args, client: &ApiClient) -> Result<()> {
    let located = args.target.locate(client, Unrecorded::Refuse).await?;
    let Some(record) = &located.record else {
        bail!(
            failure!("the serial {} is not on record", located.serial)
                .with_help("`recant import` registers a certificate")
        );
    };
    if args.json {
        return say!("{}", serde_json::to_string(record)?);
    }
    say!(
        "{} {}: {}",
        record.issuer,
        record.serial,
        record.to_status()
    )?;
    if let Some(subject) = &record.subject {
        row("subject", subject)?;
    }
    for (key, value) in &record.labels {
        row("label", format!("{key}={value}"))?;
    }
    for holder in &record.held_by {
        row("held by", holder)?;
    }
    row("expiry", record.expires_at.map_or("not known".into(), when))?;
    row("OCSP answer", record.answer())
}

fn print_issuer(health: &HealthView) -> Result<()> {
    let CountsView {
        total,
        good,
        revoked,
        held,
        expired,
        ..
    } = health.counts;
    let retired = if health.retired { " (retired)" } else { "" };
    say!("{}: {}{retired}", health.name, printable(&health.subject))?;
    row(
        "certificates",
        format!("{total}: {good} good, {revoked} revoked ({held} on hold), {expired} expired"),
    )?;
    print_responses(health)?;
    print_crl(health)?;
    if let Some(expiry) = health.signer_expires_at {
        row("signer expiry", when(expiry))?;
    }
    let last_refresh = health.refreshed_at.map(when);
    row(
        "last refresh",
        last_refresh.unwrap_or("never; run `recant refresh`".into()),
    )?;
    if let Some(problem) = &health.problem {
        row("PROBLEM", problem)?;
    }
    print_check(health)?;
    print_sources(health)
}

fn print_check(health: &HealthView) -> Result<()> {
    if let Some(time) = health.checked_at {
        row("last check", when(time))?;
    }
    for (number, noun, what) in [
        (
            health.unserved_certificates,
            "certificate",
            "with no answer fit to serve",
        ),
        (
            health.unlisted_revocations,
            "revocation",
            "missing from a CRL",
        ),
    ] {
        if number > 0 {
            let found = count(number, noun);
            row("PROBLEM", format!("{found} {what}; run `recant doctor`"))?;
        }
    }
    Ok(())
}

fn print_responses(health: &HealthView) -> Result<()> {
    let revocations = count(health.unsigned_revocations, "revocation");
    let mut backlog = format!("{} to sign, with {revocations}", health.backlog);
    if health.resigning {
        backlog += "; everything is being signed again";
    }
    row("backlog", backlog)?;
    if let Some(time) = health.soonest_next_update {
        row("answers", format!("the first runs out at {}", when(time)))?;
    }
    Ok(())
}

fn print_crl(health: &HealthView) -> Result<()> {
    let Some(crl) = &health.crl else {
        let reason = health.no_crl.as_deref().unwrap_or("not signed yet");
        return row("CRL", format!("none: {reason}"));
    };
    let dated = when(crl.this_update);
    row(
        "CRL",
        format!(
            "number {}, listing {}, dated {dated}",
            crl.number, crl.entries
        ),
    )?;
    if crl.next_update <= now() {
        row(
            "",
            format!("OVERDUE: it ran out at {}", when(crl.next_update)),
        )
    } else {
        row("", format!("it runs out at {}", when(crl.next_update)))
    }
}

fn print_sources(health: &HealthView) -> Result<()> {
    for source in &health.sources {
        let read_at = source.read_at.map_or("never".into(), when);
        row("source", format!("{}, read {read_at}", source.name))?;
        if let Some(problem) = &source.problem {
            row("PROBLEM", problem)?;
        }
    }
    let missing = health.counts.missing_from_source;
    if missing > 0 {
        let serials: Vec<_> = health
            .missing_from_source
            .iter()
            .map(ToString::to_string)
            .collect();
        let mut line = format!("{}: {}", count(missing, "revocation"), serials.join(" "));
        if missing as usize > serials.len() {
            line += " ...";
        }
        row("source lacks", line)?;
        row(
            "",
            "a CRL made by the CA's own tool would leave them out; revoke them there too",
        )?;
    }
    Ok(())
}
