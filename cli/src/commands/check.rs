//! `recant check`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use recant_client::check::{Check, Verdict};
use recant_client::{read_certificates, read_chain};
use recant_pki::Certificate;
use recant_service::fetch::{Fetcher, is_url};
use recant_settings::Seconds;

use crate::exit::{Done, usage};
use crate::terminal::say;

#[derive(clap::Args)]
#[command(
    after_help = "Exit codes: 0 good; 4 revoked; 5 no trustworthy answer; 1 the certificate could not be had."
)]
pub struct Args {
    /// A certificate, with or without its chain; or a TLS server
    #[arg(value_name = "FILE|HOST:PORT")]
    subject: String,
    /// Trust only these CAs, and check no further up than them [default: up to a root]
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// The name to ask the server for [default: HOST]
    #[arg(long, value_name = "NAME")]
    server_name: Option<String>,
    /// Exit with 0 when there is no trustworthy answer
    #[arg(long)]
    soft_fail: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    places: Places,
}

/// Where a certificate's issuer and status are found.
#[derive(clap::Args)]
pub struct Places {
    /// The issuer's certificate [default: fetched from the certificate's URL]
    #[arg(long, value_name = "FILE")]
    issuer_cert: Option<PathBuf>,
    /// Ask this responder, and not the certificate's own; may be repeated, and each is asked
    #[arg(long, value_name = "URL", value_parser = http_url)]
    pub ocsp_url: Vec<String>,
    /// Read this CRL or delta, and not the certificate's own; may be repeated, and each is read
    #[arg(long, value_name = "URL", value_parser = http_url)]
    pub crl_url: Vec<String>,
    /// How long each fetch may take
    #[arg(long, value_name = "DURATION", default_value = "10s")]
    timeout: Seconds,
}

fn http_url(text: &str) -> Result<String, &'static str> {
    is_url(text)
        .then(|| text.into())
        .ok_or("only http:// and https:// are fetched")
}

fn read_any(path: Option<&Path>) -> Result<Vec<Certificate>> {
    Ok(path.map(read_certificates).transpose()?.unwrap_or_default())
}

impl Places {
    pub fn issuers(&self) -> Result<Vec<Certificate>> {
        read_any(self.issuer_cert.as_deref())
    }

    pub fn fetcher(&self) -> Result<Fetcher> {
        Ok(Fetcher::new(self.timeout.duration())?)
    }
}

/// `HOST:PORT` and the host, from that or from an `https://` URL.
fn server(subject: &str) -> Option<(String, &str)> {
    let authority = subject
        .strip_prefix("https://")
        .map_or(Some(subject), |rest| rest.split('/').next())?;
    let (host, port) = match authority
        .rsplit_once(':')
        .and_then(|(host, port)| Some((host, port.parse::<u16>().ok()?)))
    {
        None if authority != subject => (authority, 443),
        split => split?,
    };
    Some((format!("{host}:{port}"), host.trim_matches(['[', ']'])))
}

pub async fn run(args: Args) -> Result<Done> {
    let unsure = if args.soft_fail {
        Done::Fully
    } else {
        Done::Unsure
    };
    let (mut certificates, staple) = match server(&args.subject) {
        _ if Path::new(&args.subject).exists() => (read_chain(args.subject.as_ref())?, None),
        Some((address, host)) => {
            recant_client::presented(
                &address,
                args.server_name.as_deref().unwrap_or(host),
                args.places.timeout.duration(),
            )
            .await?
        }
        None => {
            return Err(usage!(
                "there is no file {:?}; a server is HOST:PORT",
                args.subject
            ));
        }
    };
    certificates.extend(args.places.issuers()?);
    let (fetcher, anchors) = (args.places.fetcher()?, read_any(args.ca_file.as_deref())?);
    let report = Check {
        fetcher,
        certificates,
        staple,
        anchors,
        ocsp_urls: args.places.ocsp_url,
        crl_urls: args.places.crl_url,
    }
    .run()
    .await;
    // The verdict stands even if nobody reads it.
    let _ = say!(
        "{}",
        if args.json {
            serde_json::to_string(&report)?
        } else {
            report.to_string()
        }
    );
    Ok(match report.status {
        Verdict::Good => Done::Fully,
        Verdict::Unknown => unsure,
        Verdict::Revoked => Done::Revoked,
    })
}
