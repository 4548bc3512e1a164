//! `recant crl`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};
use recant_pki::Serial;
use recant_pki::crl::{Scope, ShardKey, to_pem};
use recant_refresher::crl::{UrlKind, urls_in_certificates};
use recant_refresher::publish::check_overwrite;
use recant_service::files;
use recant_store::{Access, Issuer, Store};

use crate::context::Context;
use crate::exit::{Exit, usage};
use crate::issuers::{only_issuer, select_issuers};
use crate::terminal::say;

#[derive(clap::Args)]
pub struct IssuerArg {
    /// Needed when there are several
    #[arg(long, value_name = "NAME")]
    issuer: Option<String>,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write the stored CRL, in PEM
    Export {
        #[command(flatten)]
        issuer_arg: IssuerArg,
        /// This shard, and not the full CRL
        #[arg(long, value_name = "N")]
        shard: Option<u16>,
        /// The delta, and not the full CRL
        #[arg(long, conflicts_with = "shard")]
        delta: bool,
        /// In DER
        #[arg(long)]
        der: bool,
        /// To this file [default: stdout]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Print the shard URLs in unexpired certificates, as the JSON array that CCADB wants
    Urls {
        #[command(flatten)]
        issuer_arg: IssuerArg,
        /// The URLs of full CRLs, and not of shards
        #[arg(long)]
        full: bool,
    },
    /// Print the CRL URL to put into a new certificate with this serial
    Url {
        #[command(flatten)]
        issuer_arg: IssuerArg,
        /// In hex
        serial: Serial,
    },
}

pub async fn run(command: Command, context: Context) -> Result<Exit> {
    let (Command::Export { issuer_arg, .. }
    | Command::Urls { issuer_arg, .. }
    | Command::Url { issuer_arg, .. }) = &command;
    let store = context.open(Access::Read).await?;
    let issuers = select_issuers(store.issuers().await?, issuer_arg.issuer.as_deref())?;
    let issuer = only_issuer(&issuers, "there are several issuers")?;
    match command {
        Command::Urls { full: true, .. } => print_urls(&store, issuer, UrlKind::Full).await?,
        Command::Urls { full: false, .. } => print_urls(&store, issuer, UrlKind::Shard).await?,
        Command::Url { serial, .. } => print_url(issuer, serial)?,
        Command::Export {
            shard,
            delta,
            der,
            out,
            ..
        } => {
            let scope = match shard {
                Some(shard) => Scope::Shard(shard),
                None if delta => Scope::Delta,
                None => Scope::Full,
            };
            let crl = read_for_export(&store, issuer, scope, out.as_deref()).await?;
            let bytes = if der { crl } else { to_pem(&crl).into_bytes() };
            match out {
                Some(path) => write_file(&path, bytes)
                    .with_context(|| format!("cannot write {}", path.display()))?,
                None => std::io::stdout().write_all(&bytes)?,
            }
        }
    }
    Ok(Exit::Success)
}

async fn print_urls(store: &Store, issuer: &Issuer, kind: UrlKind) -> Result<()> {
    let mut urls = urls_in_certificates(store, issuer, kind).await?;
    // CCADB takes an array of one empty string to mean that there are no shards.
    if urls.is_empty() && kind == UrlKind::Shard {
        urls.insert(String::new());
    }
    say!("{}", serde_json::to_string(&urls)?)
}

fn print_url(issuer: &Issuer, serial: Serial) -> Result<()> {
    let policy = &issuer.policy.crl;
    if policy.base_url.is_none() {
        bail!(usage!("the issuer \"{}\" has no base_url", issuer.name));
    }
    let scope = match policy.shards {
        0 => Scope::Full,
        count => Scope::Shard(ShardKey::by_serial(&serial).shard(count)),
    };
    say!("{}", policy.url(&issuer.name, scope))
}

/// The stored CRL's DER, once it is clear that writing it to `out` loses no revocation.
async fn read_for_export(
    store: &Store,
    issuer: &Issuer,
    scope: Scope,
    out: Option<&Path>,
) -> Result<Vec<u8>> {
    let head = store
        .crl_head(issuer.id, scope)
        .await?
        .with_context(|| format!("the issuer \"{}\" has no such CRL ({scope})", issuer.name))?;
    let der = store.crl_bytes(issuer.id, &head).await?;
    if let Some(path) = out.filter(|path| path.is_file()) {
        check_overwrite(path, store, issuer, &head, &der).await?;
    }
    Ok(der)
}

/// A file is replaced in one step. A device such as `/dev/stdout` cannot be, and is written to.
fn write_file(path: &Path, bytes: Vec<u8>) -> std::io::Result<()> {
    if path.starts_with("/dev") {
        std::fs::write(path, bytes)
    } else {
        files::replace(path, &[bytes], Default::default())
    }
}
