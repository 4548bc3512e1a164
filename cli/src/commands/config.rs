//! `recant config`.

use std::net::ToSocketAddrs;

use anyhow::Result;
use recant_api::Api;
use recant_pki::Help;
use recant_refresher::keys::{CrlKey, Keyring};
use recant_refresher::supervisor::{OpenedIssuer, OpenedIssuers};
use recant_sources::{Detected, Format, detect, unavailable_deltas};

use crate::context::Context;
use crate::exit::{Done, usage};
use crate::terminal::say;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check the file, and every certificate, key and source it names, fetching CRLs and their deltas. The database is not contacted
    Check,
    /// Print the configuration with its defaults filled in and its secrets hidden
    Show,
}

pub fn run(command: Command, context: Context) -> Result<Done> {
    match command {
        Command::Check => check(&context),
        Command::Show => show(context),
    }
    .map(|()| Done::Fully)
}

fn check(context: &Context) -> Result<()> {
    let path = context
        .file
        .path()
        .ok_or_else(|| usage!("there is no recant.toml here\n  help: name one with --config"))?;
    say!("database: {}", context.database()?)?;
    let opened = OpenedIssuers::open(context.config.issuers(), &mut Keyring::new());
    let mut problems: Vec<_> = opened.problems().map(Help::one_line).collect();
    for OpenedIssuer {
        config,
        keys: signers,
    } in opened.issuers()
    {
        let ocsp = match &signers.ocsp {
            Some(signer) => format!(
                "signed by {} until {}",
                if signer.is_delegate() || config.ocsp.delegate.is_some() {
                    "a delegate"
                } else {
                    "the CA"
                },
                signer.expiry()
            ),
            None => "not signed here".into(),
        };
        let crl = match &signers.crl {
            CrlKey::Usable(_) => "CRL signed by the CA".into(),
            CrlKey::Unavailable(why) => format!("no CRL: {why}"),
        };
        say!("{}: OCSP {ocsp}; {crl}", config.name)?;
        let folders = config
            .crl
            .out
            .iter()
            .filter_map(|file| file.parent())
            .filter(|folder| !folder.as_os_str().is_empty());
        for path in config
            .sources
            .iter()
            .filter(|source| !source.is_url())
            .map(|source| &*source.path)
            .chain(folders)
        {
            let error = std::fs::File::open(path).err();
            problems.extend(error.map(|error| {
                format!(
                    "issuer \"{}\": cannot read {}: {error}",
                    config.name,
                    path.display()
                )
            }));
        }
        // These may mend themselves, and none stops Recant from starting.
        let deltas = super::block_on(1, async {
            Ok(unavailable_deltas(config.followed_sources(), &signers.ca).await)
        })?;
        deltas
            .iter()
            .for_each(|problem| tracing::warn!(issuer = %config.name, "{problem}"));
        for source in config
            .sources
            .iter()
            .filter(|source| source.format == Format::Cfssl)
        {
            let fault = recant_settings::bounded::read(&source.path)
                .ok()
                .and_then(|file| recant_sources::cfssl::Location::parse(&file).err());
            problems.extend(fault.map(|fault| {
                format!(
                    "issuer \"{}\": {}: {fault}",
                    config.name,
                    source.path.display()
                )
            }));
        }
        for source in config
            .sources
            .iter()
            .filter(|source| source.format == Format::OpensslIndex)
        {
            if detect(&source.path).is_ok_and(|found| found != Detected::Records(source.format)) {
                problems.push(format!(
                    "issuer \"{}\": {} is not an index.txt",
                    config.name,
                    source.path.display()
                ));
            }
        }
    }
    let address = context
        .config
        .api
        .listen
        .to_socket_addrs()
        .ok()
        .and_then(|mut found| found.next());
    problems.extend(
        address
            .and_then(|address| Api::new(context.config.api.clone(), address).err())
            .map(|error| error.to_string()),
    );
    let last = problems.pop();
    problems
        .iter()
        .for_each(|problem| tracing::error!("{problem}"));
    let remark = if context.config.issuers().next().is_none() {
        ", but names no issuer"
    } else {
        ""
    };
    last.map_or_else(
        || say!("{} is good{remark}", path.display()),
        |problem| Err(usage!("{problem}")),
    )
}

fn show(context: Context) -> Result<()> {
    let mut shown = toml::Table::try_from(&context.config)?;
    let database = match context
        .location
        .database
        .as_ref()
        .or(context.config.database.as_ref())
    {
        None | Some(recant_settings::Secret::Plain(_)) => context.database()?.to_string(),
        Some(reference) => reference.to_string(),
    };
    shown.remove("database");
    say!(
        "database = {}\n\n{}",
        toml::Value::from(database),
        toml::to_string(&shown)?.trim_end()
    )
}
