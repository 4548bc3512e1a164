//! `recant monitor`.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use recant_api::wire::{AuditEntry, AuditQuery, Page, Remark, Revoke, Written};
use recant_client::monitor::{Canary, Memory, Monitor};
use recant_pki::{Certificate, Reason};
use recant_service::http::listen;
use recant_service::{admin, files, signals};
use recant_settings::Seconds;
use recant_store::Access;

use super::check::Places;
use crate::client::{Client, NO_QUERY, Remote, json};
use crate::context::Context;
use crate::exit::{Done, usage};
use crate::target::{Target, read_certificate, route};
use crate::terminal::print;

#[derive(clap::Args)]
pub struct Args {
    /// Certificates of one issuer to ask about; best, a good one and a revoked one
    #[arg(value_name = "CERT")]
    certificates: Vec<PathBuf>,
    #[command(flatten)]
    places: Places,
    /// A JSON array of further CRL URLs, as `recant crl urls` prints
    #[arg(long, value_name = "FILE")]
    crl_urls: Option<PathBuf>,
    /// How long a CRL may take to follow a change
    #[arg(long, value_name = "DURATION", default_value = "5m")]
    crl_delay: Seconds,
    /// Remember the CRLs here, to compare them from one run to the next
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// Keep on, with metrics
    #[arg(long)]
    watch: bool,
    /// The pause between rounds
    #[arg(long, value_name = "DURATION", default_value = "5m")]
    interval: Seconds,
    /// Where --watch serves /metrics, /healthz and /readyz
    #[arg(
        long,
        value_name = "ADDR",
        env = "RECANT_MONITOR_ADMIN_LISTEN",
        default_value = "127.0.0.1:9893"
    )]
    admin_listen: String,
    /// A certificate that nothing relies on, to hold and release in each round
    #[arg(long, value_name = "CERT", requires = "server")]
    canary: Option<PathBuf>,
    /// How long each of those may take to show
    #[arg(long, value_name = "DURATION", default_value = "1m")]
    canary_timeout: Seconds,
    /// Print JSON, one line a round
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

const COMMENT: &str = "the monitor's canary";

/// Fails if it was revoked already, unless by a round that was cut off.
async fn set_hold(client: &Client, path: &Path, is_held: bool) -> Result<()> {
    let target = Target {
        cert: Some(path.into()),
        serial: None,
        serial_format: Default::default(),
        issuer: None,
    };
    let (located, comment) = (
        target.locate(client, false).await?,
        Some(COMMENT.to_owned()),
    );
    let certificate = located.certificate.as_ref().map(Certificate::to_pem);
    let (step, body) = match is_held {
        true => (
            "/revoke",
            json(Revoke {
                reason: Some(Reason::CertificateHold),
                comment,
                certificate,
                ..Revoke::default()
            })?,
        ),
        false => ("/release", json(Remark { comment })?),
    };
    let written: Written = client
        .post(
            &(route(&located.issuer, located.serial) + step),
            NO_QUERY,
            body,
        )
        .await?;
    if is_held && !written.changed {
        let query = AuditQuery {
            issuer: Some(located.issuer.to_string()),
            serial: Some(located.serial),
            limit: Some(1),
            ..AuditQuery::default()
        };
        let last = client
            .get::<Page<AuditEntry>>("/v1/audit", &query)
            .await?
            .items
            .pop();
        ensure!(
            last.is_some_and(
                |last| last.action == "hold" && last.comment.as_deref() == Some(COMMENT)
            ),
            "{} is already revoked or on hold, and not by a monitor",
            path.display()
        );
    }
    Ok(())
}

fn read_json<T: serde::de::DeserializeOwned>(path: &Path, meant: &str) -> Result<T> {
    let file = recant_settings::bounded::read_up_to(path, recant_pki::crl::MAX_FILE)
        .map_err(|error| usage!("cannot read {}: {error}", path.display()))?;
    serde_json::from_str(&recant_pki::text::decode(&file))
        .map_err(|error| usage!("{} is not {meant}: {error}", path.display()))
}

pub async fn run(args: Args, context: impl FnOnce() -> Result<Context>) -> Result<Done> {
    let certificates = args
        .certificates
        .iter()
        .chain(&args.canary)
        .map(|path| read_certificate(path))
        .collect::<Result<Vec<_>>>()?;
    let mut crls = args
        .crl_urls
        .as_deref()
        .map(|path| read_json::<Vec<String>>(path, "a JSON array of URLs"))
        .transpose()?
        .unwrap_or_default();
    crls.retain(|url| !url.is_empty());
    let urls = [
        args.places.ocsp_url.clone(),
        [crls, args.places.crl_url.clone()].concat(),
    ];
    let monitor = Monitor::new(
        args.places.fetcher()?,
        args.places.issuers()?,
        certificates.clone(),
        urls,
        args.crl_delay.0.into(),
    );
    let monitor = monitor.await.map_err(|why| usage!("{why}"))?;
    let api = match &args.canary {
        Some(path) => Some((args.remote.connect(context, Access::Write).await?, path)),
        None => None,
    };
    // A round is finished after the first signal, so that the canary is not left on hold.
    let stopping = signals::shutdown()?;
    let canary = api
        .as_ref()
        .zip(certificates.last())
        .map(|((client, path), certificate)| Canary {
            certificate: certificate.clone(),
            set_hold: async move |is_held| set_hold(client, path, is_held).await,
            patience: args.canary_timeout.duration(),
            stopping: stopping.clone(),
        });
    let mut memory: Memory = args
        .state
        .as_deref()
        .filter(|path| path.exists())
        .map(|path| read_json(path, "a monitor's state"))
        .transpose()?
        .unwrap_or_default();
    if args.watch {
        admin::spawn(
            listen("admin", &args.admin_listen, "--admin-listen")?,
            Vec::new(),
            stopping.clone(),
        );
    }
    loop {
        let mut round = monitor.round(&mut memory).await;
        if let Some(canary) = &canary {
            monitor.try_canary(canary, &mut round).await;
        }
        let round = round.close();
        if let Some(path) = &args.state {
            files::replace(path, &[serde_json::to_vec(&memory)?], Default::default())
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        let _ = match (args.json, args.watch) {
            (true, _) => print(format_args!("{}\n", serde_json::to_string(&round)?)),
            (false, false) => print(format_args!("{round}")),
            (false, true) => {
                round
                    .statuses()
                    .for_each(|status| tracing::info!("{status}"));
                round
                    .breaches()
                    .for_each(|breach| tracing::error!("{breach}"));
                Ok(())
            }
        };
        if !args.watch && !round.ok {
            bail!("a rule is broken");
        } else if !args.watch
            || stopping
                .run_until_cancelled(tokio::time::sleep(
                    args.interval.duration().max(Seconds(1).duration()),
                ))
                .await
                .is_none()
        {
            return Ok(Done::Fully);
        }
    }
}
