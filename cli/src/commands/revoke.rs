//! `recant revoke` and `recant release`, for one certificate.

use std::path::PathBuf;

use anyhow::{Result, bail};
use recant_pki::{Change, Reason, Refusal, Revocation, Status, Timestamp};
use recant_service::now;
use recant_store::{Access, Actor, Outcome, Report, Store};

use crate::context::{Context, operator, select};
use crate::exit::{Done, usage};
use crate::target::{Located, Target};
use crate::terminal::say;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("target").required(true))]
pub struct RevokeArgs {
    #[command(flatten)]
    pub target: Target,
    /// A list: a serial a line, CSV with a serial column, or PEM certificates; - is stdin
    #[arg(long, value_name = "FILE", group = "target")]
    pub from_file: Option<PathBuf>,
    /// An RFC 5280 reason, by name or number; certificateHold can be released later
    #[arg(long, default_value = "unspecified")]
    reason: Reason,
    /// When it counts as revoked from, in RFC 3339 [default: now]
    #[arg(long, value_name = "TIME")]
    at: Option<Timestamp>,
    /// Revoke a serial even though it is not on record
    #[arg(long)]
    pub unrecorded: bool,
    /// For the audit trail
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
    /// Do not ask before revoking several
    #[arg(long, short)]
    pub yes: bool,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("target").required(true))]
pub struct ReleaseArgs {
    #[command(flatten)]
    target: Target,
    /// For the audit trail
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
}

pub async fn revoke(args: RevokeArgs, context: Context) -> Result<Done> {
    let revocation = Revocation::new(args.at.unwrap_or_else(now), args.reason);
    if revocation.at > now() {
        return Err(usage!("{}", Refusal::InTheFuture(revocation.at)));
    }
    let store = context.prepare(false).await?;
    let issuers = select(context.issuers_with_configured(&store).await?, args.target.issuer.as_deref())?;
    let actor = operator(args.comment.clone());
    if let Some(path) = &args.from_file {
        return super::revoke_list::run(&args, path, &store, &issuers, revocation, &actor).await;
    }
    let located = args.target.locate(&store, &issuers, args.unrecorded).await?;
    apply(&store, located, Change::Revoke(revocation), &actor).await
}

pub async fn release(args: ReleaseArgs, context: Context) -> Result<Done> {
    let store = context.open(Access::Write).await?;
    let issuers = select(store.issuers().await?, args.target.issuer.as_deref())?;
    let located = args.target.locate(&store, &issuers, false).await?;
    apply(&store, located, Change::Release, &operator(args.comment)).await
}

async fn apply(store: &Store, located: Located, change: Change, actor: &Actor) -> Result<Done> {
    let Located { issuer, serial, certificate, .. } = located;
    let report = certificate.map_or(Report::change(serial, change), Report::of);
    let report = Report { change: Some(change), register: change != Change::Release, ..report };
    let name = format!("{} {serial}", issuer.name);
    for applied in store.apply(issuer.id, &[report], actor, now()).await? {
        let status = applied.standing.status;
        match (applied.outcome, applied.standing.holders.first()) {
            (Outcome::Changed, Some(holder)) if change == Change::Release => {
                say!("{name}: released, but still held by {holder}")?
            }
            (Outcome::Changed, _) if status == Status::Good => say!("{name}: released; it is good again")?,
            (Outcome::Changed, _) => say!("{name}: {status}")?,
            (Outcome::Unchanged, _) => say!("{name}: already {status}; nothing changed")?,
            (Outcome::NotOnRecord, _) => bail!("{name} is not on record"),
            (Outcome::Refused(refusal), _) => bail!("{name}: {refusal}"),
            (Outcome::Unreadable(error), _) => bail!("{name}: {error}"),
        }
    }
    store.close().await;
    Ok(Done::Fully)
}
