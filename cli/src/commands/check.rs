//! `recant check`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use recant_client::check::{Check, CheckVerdict};
use recant_client::{ServerChain, read_certificates, read_chain};
use recant_pki::Certificate;
use recant_service::fetch::{Fetcher, is_url};
use recant_settings::Seconds;

use crate::exit::{Exit, usage};
use crate::terminal::say;

#[derive(clap::Args)]
#[command(
    after_help = "Exit codes: 0 good; 4 revoked; 5 no trustworthy answer; \
        1 the certificate could not be had."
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
    fetch: FetchArgs,
}

/// Where a certificate's issuer and status are found.
#[derive(clap::Args)]
pub struct FetchArgs {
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

#[derive(Debug, thiserror::Error)]
#[error("only http:// and https:// are fetched")]
struct NotHttp;

fn http_url(text: &str) -> Result<String, NotHttp> {
    if is_url(text) {
        Ok(text.into())
    } else {
        Err(NotHttp)
    }
}

fn read_if_given(path: Option<&Path>) -> Result<Vec<Certificate>> {
    Ok(path.map(read_certificates).transpose()?.unwrap_or_default())
}

impl FetchArgs {
    pub fn issuers(&self) -> Result<Vec<Certificate>> {
        read_if_given(self.issuer_cert.as_deref())
    }

    pub fn fetcher(&self) -> Result<Fetcher> {
        Ok(Fetcher::new(self.timeout.duration())?)
    }
}

/// A TLS server to check.
struct TlsServer<'a> {
    /// `HOST:PORT`.
    address: String,
    /// The host alone, with no brackets.
    host: &'a str,
}

impl<'a> TlsServer<'a> {
    /// Reads `HOST:PORT`, or an `https://` URL.
    fn parse(text: &'a str) -> Option<Self> {
        let (authority, default_port) = match text.strip_prefix("https://") {
            Some(rest) => (rest.split('/').next()?, Some(443)),
            None => (text, None),
        };
        let with_port = authority
            .rsplit_once(':')
            .and_then(|(host, port)| Some((host, port.parse::<u16>().ok()?)));
        let (host, port) = match with_port {
            Some(given) => given,
            None => (authority, default_port?),
        };
        Some(Self {
            address: format!("{host}:{port}"),
            host: host.trim_matches(['[', ']']),
        })
    }
}

pub async fn run(args: Args) -> Result<Exit> {
    let subject = &args.subject;
    let ServerChain {
        mut certificates,
        staple,
    } = if Path::new(subject).exists() {
        ServerChain {
            certificates: read_chain(subject.as_ref())?,
            staple: None,
        }
    } else if let Some(server) = TlsServer::parse(subject) {
        let name = args.server_name.as_deref().unwrap_or(server.host);
        recant_client::fetch_server_chain(&server.address, name, args.fetch.timeout.duration())
            .await?
    } else {
        bail!(usage!(
            "there is no file {subject:?}; a server is HOST:PORT"
        ));
    };
    certificates.extend(args.fetch.issuers()?);
    let check = Check {
        fetcher: args.fetch.fetcher()?,
        certificates,
        staple,
        anchors: read_if_given(args.ca_file.as_deref())?,
        ocsp_urls: args.fetch.ocsp_url,
        crl_urls: args.fetch.crl_url,
    };
    let report = check.run().await;
    let text = if args.json {
        serde_json::to_string(&report)?
    } else {
        report.to_string()
    };
    // The exit code must give the verdict even if stdout is closed.
    let _ = say!("{text}");
    Ok(match report.status {
        CheckVerdict::Good => Exit::Success,
        CheckVerdict::Unknown if args.soft_fail => Exit::Success,
        CheckVerdict::Unknown => Exit::NoAnswer,
        CheckVerdict::Revoked => Exit::Revoked,
    })
}

#[cfg(test)]
mod tests {
    use super::TlsServer;

    #[test]
    fn a_server_needs_a_port_unless_it_is_a_url() {
        for (text, expected) in [
            ("a.example:8443", Some(("a.example:8443", "a.example"))),
            (
                "https://a.example/x:1",
                Some(("a.example:443", "a.example")),
            ),
            ("[::1]:443", Some(("[::1]:443", "::1"))),
            ("https://[::1]", Some(("[::1]:443", "::1"))),
            ("cert.pem", None),
        ] {
            let server = TlsServer::parse(text);
            let found = server
                .as_ref()
                .map(|server| (&*server.address, server.host));
            assert_eq!(found, expected, "{text}");
        }
    }
}
