//! `recant revoke` and `recant release`.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};
use recant_api::Problem;
use recant_api::wire::{Bulk, Order, Remark, Revoke, Wait, Written};
use recant_pki::{Reason, Timestamp};
use recant_settings::{Secret, bounded};

use super::revocation;
use crate::client::{Client, NO_QUERY, Payload, Remote, json};
use crate::exit::Done;
use crate::leaked_key::LeakedKey;
use crate::table_flags::{TableFlags, columns_parameter};
use crate::target::{Target, route};
use crate::terminal::{confirm, count, progress, say};

const MANY: [&str; 5] = [
    "from_file",
    "public_key",
    "name",
    "issued_after",
    "issued_before",
];

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("target").conflicts_with_all(MANY))]
#[command(group = clap::ArgGroup::new("what").args(MANY).args(["cert", "serial"]).multiple(true).required(true))]
pub struct RevokeArgs {
    #[command(flatten)]
    target: Target,
    /// A list: a serial a line; CSV, .xlsx or .ods with a serial column; or PEM certificates. - is stdin
    #[arg(long, value_name = "FILE")]
    from_file: Option<PathBuf>,
    #[command(flatten)]
    table: TableFlags,
    /// Every certificate with this key, now or later: a key, a certificate, a request, or the SHA-256 that the console shows. A private key is never sent
    #[arg(long, value_name = "KEY")]
    public_key: Option<PathBuf>,
    /// That key's password: env:NAME, file:PATH or exec:COMMAND [default: ask]
    #[arg(long, value_name = "SECRET", requires = "public_key")]
    key_password: Option<Secret>,
    /// Every certificate with this alternative or common name; .example.com is all under that domain
    #[arg(long)]
    name: Option<String>,
    /// Every certificate valid from this time or later
    #[arg(long, value_name = "TIME")]
    issued_after: Option<Timestamp>,
    /// Every certificate valid from before this time
    #[arg(long, value_name = "TIME")]
    issued_before: Option<Timestamp>,
    /// An RFC 5280 reason, by name or number; certificateHold can be released later
    #[arg(long, default_value = "unspecified")]
    reason: Reason,
    /// When it counts as revoked from, in RFC 3339 [default: now]
    #[arg(long, value_name = "TIME")]
    at: Option<Timestamp>,
    /// For one certificate: when its key is believed to have been compromised
    #[arg(long, value_name = "TIME", conflicts_with_all = MANY)]
    invalid_since: Option<Timestamp>,
    /// Revoke a serial even though it is not on record
    #[arg(long)]
    unrecorded: bool,
    /// Show what matches, and revoke nothing
    #[arg(long)]
    dry_run: bool,
    /// Do not ask before revoking several
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    pub common: Common,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("target").required(true))]
pub struct ReleaseArgs {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    pub common: Common,
}

#[derive(clap::Args)]
pub struct Common {
    /// For the audit trail
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
    /// For one certificate: wait up to 10 s for its answer to be signed, and exit with 3 if it is not
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    pub remote: Remote,
}

impl Common {
    async fn write(
        &self,
        client: &Client,
        path: String,
        body: Payload,
        outcome: impl Fn(&Written) -> String,
    ) -> Result<Done> {
        let written: Written =
            client.post(&path, &Wait { wait: Some(self.wait) }, body).await.map_err(|error| {
                match error.downcast_ref().and_then(|problem: &Problem| problem.revocation) {
                    Some(id) => anyhow::anyhow!(
                        "{error}\n  help: have another operator run `recant revocation approve {id}`"
                    ),
                    None => error,
                }
            })?;
        let certificate = &written.certificate;
        let outcome = if written.changed {
            outcome(&written)
        } else {
            format!("already {}; nothing changed", certificate.standing())
        };
        say!("{} {}: {outcome}", certificate.issuer, certificate.serial)?;
        for warning in &written.warnings {
            tracing::warn!("{} {}: {warning}", certificate.issuer, certificate.serial);
        }
        if self.wait {
            say!("  OCSP answer: {}", written.answer)?;
        }
        Ok(Done::unless(self.wait && !written.signed))
    }
}

pub async fn revoke(args: &RevokeArgs, client: &Client) -> Result<Done> {
    if args.target.cert.is_none() && args.target.serial.is_none() {
        return revoke_many(args, client).await;
    }
    let located = args.target.locate(client, args.unrecorded).await?;
    if args.dry_run {
        let now = located.record.map_or("not on record".into(), |record| {
            record.standing().to_string()
        });
        return say!(
            "{} {} is {now}; a dry run changes nothing",
            located.issuer,
            located.serial
        )
        .map(|()| Done::Fully);
    }
    let asked = Revoke {
        reason: Some(args.reason),
        at: args.at,
        comment: args.common.comment.clone(),
        invalid_since: args.invalid_since,
        certificate: located.certificate.map(|certificate| certificate.to_pem()),
        unrecorded: args.unrecorded,
    };
    let path = route(&located.issuer, located.serial) + "/revoke";
    args.common
        .write(client, path, json(asked)?, |written| {
            written.certificate.standing().to_string()
        })
        .await
}

pub async fn release(args: &ReleaseArgs, client: &Client) -> Result<Done> {
    let located = args.target.locate(client, false).await?;
    let (path, remark) = (
        route(&located.issuer, located.serial) + "/release",
        Remark {
            comment: args.common.comment.clone(),
        },
    );
    let outcome = |written: &Written| match written.certificate.held_by.first() {
        Some(holder) => format!("released, but still held by {holder}"),
        None => "released; it is good again".into(),
    };
    args.common
        .write(client, path, json(remark)?, outcome)
        .await
}

async fn revoke_many(args: &RevokeArgs, client: &Client) -> Result<Done> {
    client.issuers(args.target.issuer.as_deref()).await?;
    let key = args
        .public_key
        .as_deref()
        .map(|given| LeakedKey::read(given, args.key_password.as_ref()))
        .transpose()?;
    let order = Order {
        issuer: args.target.issuer.clone(),
        reason: Some(args.reason),
        at: args.at,
        comment: args.common.comment.clone(),
        dry_run: Some(true),
        serial_format: args.target.serial_format,
        columns: columns_parameter(&args.table.column.iter().cloned().collect()),
        sheet: args.table.sheet.clone(),
        unrecorded: Some(args.unrecorded),
        key: key.as_ref().map(LeakedKey::parameter),
        name: args.name.clone(),
        issued_after: args.issued_after,
        issued_before: args.issued_before,
        ..Order::default()
    };
    let list = args.from_file.as_deref().map(|path| {
        let file = if path == Path::new("-") {
            bounded::stdin()
        } else {
            File::open(path)
        };
        file.and_then(|file| bounded::check_size(&file, recant_api::MAX_LIST).map(|_| file))
            .with_context(|| format!("cannot read {}", path.display()))
    });
    let matching = progress("matching", None);
    let draft: Bulk = client
        .post(
            "/v1/revocations",
            &order,
            list.transpose()?.map_or(Payload::Nothing, Payload::File),
        )
        .await?;
    drop(matching);
    let place = args
        .from_file
        .as_ref()
        .map(|path| format!("{}, ", path.display()))
        .unwrap_or_default();
    revocation::name_unmatched(client, &draft, &place).await?;
    if args.dry_run {
        say!(
            "{}A dry run changes nothing. `recant revocation start {}` revokes these.",
            revocation::findings(&draft),
            draft.id
        )?;
        return Ok(revocation::outcome(&draft));
    }
    eprint!("{}", revocation::findings(&draft));
    let is_unmatched = draft.matched + draft.already_revoked == 0;
    if is_unmatched && key.is_none() {
        bail!("no certificate matches, and nothing was changed");
    } else if is_unmatched && draft.unjudged == 0 && matches!(key, Some(LeakedKey::Hash(_))) {
        // A certificate's fingerprint looks just the same.
        bail!(
            "no certificate has a key with this SHA-256, and nothing was changed\n  \
             help: to block a key that none has yet, give the key itself, or run `recant revocation start {}`",
            draft.id
        );
    } else if draft.matched > 1 || args.from_file.is_none() {
        let later = if order.key.is_some() {
            ", and any registered later with this key"
        } else {
            ""
        };
        confirm(
            &format!(
                "Revoke {}{later} ({})?",
                count(draft.matched, "certificate"),
                args.reason
            ),
            args.yes,
        )?;
    }
    revocation::see_through(
        client,
        client
            .post(
                &format!("/v1/revocations/{}/start", draft.id),
                NO_QUERY,
                Payload::Nothing,
            )
            .await?,
    )
    .await
}
