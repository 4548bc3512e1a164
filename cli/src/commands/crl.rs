//! `recant crl`.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use recant_pki::Serial;
use recant_pki::crl::{self, Crl, Entry, Scope, ShardKey, to_pem};
use recant_service::now;
use recant_settings::bounded;
use recant_store::{Access, CrlHead, Issuer, Store};

use crate::context::{Context, select, the_one};
use crate::exit::{Done, usage};
use crate::terminal::say;

#[derive(clap::Args)]
pub struct Whose {
    /// Needed when there are several
    #[arg(long, value_name = "NAME")]
    issuer: Option<String>,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write the stored CRL, in PEM
    Export {
        #[command(flatten)]
        whose: Whose,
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
        whose: Whose,
        /// The URLs of full CRLs, and not of shards
        #[arg(long)]
        full: bool,
    },
    /// Print the CRL URL to put into a new certificate with this serial
    Url {
        #[command(flatten)]
        whose: Whose,
        /// In hex
        serial: Serial,
    },
}

async fn urls(store: &Store, issuer: &Issuer, full: bool) -> Result<BTreeSet<String>> {
    let (policy, mut urls) = (&issuer.policy.crl, BTreeSet::new());
    let mut page = store.certificates(issuer.id, None).await?;
    while let Some(last) = page.last() {
        let unexpired = page
            .iter()
            .filter(|certificate| certificate.not_after() >= now());
        let all = unexpired
            .flat_map(|certificate| certificate.crl_urls())
            .filter(|url| url.starts_with("http://"));
        urls.extend(all.filter(|url| Scope::shard_in(url).is_none() == full));
        page = store.certificates(issuer.id, Some(&last.serial())).await?;
    }
    let (beyond, unknown) = store.beyond_shards(issuer.id, policy.shards, now()).await?;
    if beyond > 0 {
        tracing::warn!("{beyond} certificates name a shard that is not served; raise `shards`");
    }
    if unknown > 0 && policy.base_url.is_some() {
        tracing::warn!(
            "{unknown} certificates are on record only by serial, so the configured URLs are listed for them"
        );
        let wanted = policy.scopes().filter(|scope| {
            if full {
                *scope == Scope::Full
            } else {
                matches!(scope, Scope::Shard(_))
            }
        });
        urls.extend(wanted.map(|scope| policy.url(&issuer.name, scope)));
    }
    Ok(if urls.is_empty() && !full {
        [String::new()].into()
    } else {
        urls
    })
}

/// Every entry of a CRL that revokes or holds.
fn revocations(crl: &Crl) -> impl Iterator<Item = Entry> {
    let entries = crl
        .entries()
        .flatten()
        .filter_map(|listing| listing.entry(crl.this_update));
    entries.filter(|entry| !entry.removed)
}

/// Refuses to write `new`, the stored CRL `head`, over a CRL of this issuer whose entries would be lost.
async fn check_nothing_is_lost(
    path: &Path,
    store: &Store,
    issuer: &Issuer,
    head: &CrlHead,
    new: &[u8],
) -> Result<()> {
    let file = bounded::read_up_to(path, crl::MAX_FILE).unwrap_or_default();
    let existing = match crl::existing_in(&file) {
        Ok(crls) => crls,
        // Such a file may have CRLs too, as a PKCS#7 bundle does.
        Err(crl::ExistingCrlError::NotCrls) => crl::all_in(file).unwrap_or_default(),
        Err(damaged) => anyhow::bail!("{}: {damaged}", path.display()),
    };
    let new = Crl::unverified(new)?;
    let mut dropped = BTreeMap::new();
    let mut replaces_full_crl = false;
    for der in existing {
        let Ok(old) = Crl::verified(&der, &issuer.certificate) else {
            continue;
        };
        replaces_full_crl |= old.links.base.is_none() && old.coverage == new.coverage;
        dropped.extend(revocations(&old).map(|entry| (entry.serial, entry.revocation)));
    }
    for entry in revocations(&new) {
        dropped.remove(&entry.serial);
    }
    let is_behind = replaces_full_crl
        && head.scope == Scope::Full
        && head.as_of < store.crl_state(&[issuer.id]).await?.last_change;
    let path = path.display();
    // With also_lists, a CRL has the revocations of the CA's other keys too.
    let mut namesakes = store.issuers().await?;
    namesakes.retain(|other| other.certificate.has_subject_of(&issuer.certificate));
    for namesake in &namesakes {
        for (known, _) in store
            .delta_entries(namesake.id, &dropped.keys().copied().collect())
            .await?
        {
            let serial = known.serial;
            if known.removed && !dropped[&serial].is_hold() {
                continue;
            } else if is_behind && !known.removed && namesake.id == issuer.id {
                let expiry = store
                    .record(issuer.id, &serial)
                    .await?
                    .and_then(|record| record.expires_at);
                ensure!(
                    expiry.is_some_and(|expiry| expiry < head.heading.this_update),
                    "{path} lists {serial}, and the stored CRL does not yet, so it is left alone\n  \
                     help: `recant refresh --all` signs a CRL that does"
                );
            }
            dropped.remove(&serial);
        }
    }
    match dropped.keys().next() {
        None => Ok(()),
        Some(first) => bail!(
            "{path} has a CRL with revocations that are not on record, such as {first}, so it is left alone\n  \
             help: `recant import {path}` takes them in"
        ),
    }
}

pub async fn run(command: Command, context: Context) -> Result<Done> {
    let (Command::Export { whose, .. } | Command::Urls { whose, .. } | Command::Url { whose, .. }) =
        &command;
    let store = context.open(Access::Read).await?;
    let issuers = select(store.issuers().await?, whose.issuer.as_deref())?;
    let issuer = the_one(&issuers, "there are several issuers")?;
    let policy = &issuer.policy.crl;
    match command {
        Command::Urls { full, .. } => say!(
            "{}",
            serde_json::to_string(&urls(&store, issuer, full).await?)?
        )?,
        Command::Url { .. } if policy.base_url.is_none() => {
            return Err(usage!("the issuer \"{}\" has no base_url", issuer.name));
        }
        Command::Url { serial, .. } => {
            let scope = if policy.shards == 0 {
                Scope::Full
            } else {
                Scope::Shard(ShardKey::by_serial(&serial).shard(policy.shards))
            };
            say!("{}", policy.url(&issuer.name, scope))?;
        }
        Command::Export {
            shard,
            delta,
            der,
            out,
            ..
        } => {
            let scope = shard.map_or(if delta { Scope::Delta } else { Scope::Full }, Scope::Shard);
            let head = store.crl_head(issuer.id, scope).await?.with_context(|| {
                format!("the issuer \"{}\" has no such CRL ({scope})", issuer.name)
            })?;
            let bytes = store.crl_bytes(issuer.id, &head).await?;
            if let Some(path) = out.as_ref().filter(|path| path.is_file()) {
                check_nothing_is_lost(path, &store, issuer, &head, &bytes).await?;
            }
            let bytes = if der {
                bytes
            } else {
                to_pem(&bytes).into_bytes()
            };
            match out {
                Some(path) => if path.starts_with("/dev") {
                    std::fs::write(&path, bytes)
                } else {
                    recant_service::files::replace(&path, &[bytes], Default::default())
                }
                .with_context(|| format!("cannot write {}", path.display()))?,
                None => std::io::stdout().write_all(&bytes)?,
            }
        }
    }
    Ok(Done::Fully)
}
