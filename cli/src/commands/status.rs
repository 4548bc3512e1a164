//! `recant status`.

use anyhow::{Result, bail};
use recant_pki::Timestamp;
use recant_pki::text::printable;
use recant_service::now;
use recant_settings::Seconds;
use recant_store::{Access, Counts, Issuer, RecordFilter, Store};
use serde_json::json;

use crate::context::{Context, select};
use crate::exit::Done;
use crate::target::{Shown, Target};
use crate::terminal::{count, say};

/// How many of the revocations that a source lacks are named.
const NAMED: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args, context: Context) -> Result<Done> {
    let store = context.open(Access::Read).await?;
    let issuers = select(store.issuers().await?, args.target.issuer.as_deref())?;
    if args.target.cert.is_some() || args.target.serial.is_some() {
        certificate(&args, &store, &issuers).await?;
        return Ok(Done::Fully);
    }
    let mut all = Vec::new();
    for issuer in &issuers {
        all.extend(overview(&store, issuer, args.json).await?);
    }
    if args.json {
        say!("{}", json!({ "issuers": all }))?;
    }
    Ok(Done::Fully)
}

fn row(label: &str, value: impl std::fmt::Display) -> Result<()> {
    say!("  {label:<13} {}", printable(&value.to_string()))
}

/// A time, and how far off it is in round figures.
fn when(time: Timestamp) -> String {
    let span = (time - now()).unsigned_abs();
    let unit = [86_400, 3600, 60].into_iter().find(|unit| span >= 2 * unit).unwrap_or(1);
    let span = Seconds(u32::try_from(span / unit * unit).unwrap_or(u32::MAX / 86_400 * 86_400));
    if time > now() { format!("{time} (in {span})") } else { format!("{time} ({span} ago)") }
}

async fn certificate(args: &Args, store: &Store, issuers: &[Issuer]) -> Result<()> {
    let located = args.target.locate(store, issuers, false).await?;
    let Some(record) = &located.record else {
        bail!(
            "the serial {} is not on record\n  help: `recant import` registers a certificate",
            located.serial
        );
    };
    if args.json {
        return say!("{}", serde_json::to_string(&Shown::new(&located.issuer.name, record))?);
    }
    say!("{} {}: {}", located.issuer.name, record.serial, record.standing.status)?;
    record.subject.iter().try_for_each(|subject| row("subject", subject))?;
    record.standing.holders.iter().try_for_each(|holder| row("held by", holder))?;
    row("expiry", record.expires_at.map_or("not known".into(), when))?;
    match record.signed_until {
        Some(until) => row("OCSP answer", format!("signed, valid until {}", when(until))),
        None if record.expires_at.is_some_and(|expiry| expiry < now()) => {
            row("OCSP answer", "none, since the certificate has expired")
        }
        None => row("OCSP answer", "not signed yet; clients are told tryLater until a refresher runs"),
    }
}

/// Prints an issuer's health, or returns it as JSON.
async fn overview(store: &Store, issuer: &Issuer, as_json: bool) -> Result<Option<serde_json::Value>> {
    let (health, sources) = (store.health(issuer.id, now()).await?, store.sources(issuer.id).await?);
    let mut counts = store.counts(issuer.id, now()).await?;
    let mut lacking = Vec::new();
    if sources.iter().any(|source| source.revokes) {
        let filter = RecordFilter { missing_from_source: true, ..RecordFilter::default() };
        lacking.extend(
            store
                .records(issuer.id, &filter, None, NAMED)
                .await?
                .iter()
                .map(|record| record.serial.to_string()),
        );
    } else {
        counts.missing_from_source = 0;
    }
    if as_json {
        let crl = health.crl.map(|crl| {
            let recant_pki::crl::Heading { number, this_update, next_update } = crl.heading;
            json!({ "number": number.to_string(), "this_update": this_update, "next_update": next_update, "entries": crl.entries, "size": crl.size })
        });
        let sources = sources.iter().map(
            |source| json!({ "name": source.name, "read_at": source.read_at, "problem": source.problem }),
        );
        return Ok(Some(json!({
            "name": issuer.name, "subject": issuer.certificate.subject(), "retired": issuer.retired, "counts": counts,
            "backlog": health.backlog, "unsigned_revocations": health.unsigned_revocations,
            "soonest_next_update": health.soonest_next_update, "signer_expires_at": health.refresh.signer_expiry,
            "refreshed_at": health.refreshed_at, "problem": health.refresh.problem, "crl": crl, "no_crl": health.refresh.no_crl,
            "sources": sources.collect::<Vec<_>>(), "missing_from_source": lacking,
        })));
    }
    let Counts { total, good, revoked, held, expired, missing_from_source } = counts;
    say!(
        "{}: {}{}",
        issuer.name,
        printable(&issuer.certificate.subject()),
        if issuer.retired { " (retired)" } else { "" }
    )?;
    row(
        "certificates",
        format!("{total}: {good} good, {revoked} revoked ({held} on hold), {expired} expired"),
    )?;
    let sweeping = if health.sweeping { "; everything is being signed again" } else { "" };
    row(
        "backlog",
        format!(
            "{} to sign, with {}{sweeping}",
            health.backlog,
            count(health.unsigned_revocations, "revocation")
        ),
    )?;
    health
        .soonest_next_update
        .iter()
        .try_for_each(|time| row("answers", format!("the first runs out at {}", when(*time))))?;
    match (&health.crl, &health.refresh.no_crl) {
        (Some(crl), _) => {
            row(
                "CRL",
                format!(
                    "number {}, listing {}, dated {}",
                    crl.heading.number,
                    crl.entries,
                    when(crl.heading.this_update)
                ),
            )?;
            let overdue = if crl.heading.next_update <= now() { "OVERDUE: it ran" } else { "it runs" };
            row("", format!("{overdue} out at {}", when(crl.heading.next_update)))?;
        }
        (None, why) => row("CRL", format!("none: {}", why.as_deref().unwrap_or("not signed yet")))?,
    }
    health.refresh.signer_expiry.iter().try_for_each(|time| row("signer expiry", when(*time)))?;
    row("last refresh", health.refreshed_at.map_or("never; run `recant refresh`".into(), when))?;
    health.refresh.problem.iter().try_for_each(|problem| row("PROBLEM", problem))?;
    for source in &sources {
        row("source", format!("{}, read {}", source.name, source.read_at.map_or("never".into(), when)))?;
        source.problem.iter().try_for_each(|problem| row("PROBLEM", problem))?;
    }
    if missing_from_source > 0 {
        let more = if missing_from_source as usize > lacking.len() { " ..." } else { "" };
        row(
            "source lacks",
            format!("{}: {}{more}", count(missing_from_source, "revocation"), lacking.join(" ")),
        )?;
        row("", "a CRL made by the CA's own tool would leave them out; revoke them there too")?;
    }
    Ok(None)
}
