//! `recant revocation`: bulk revocations that have been drafted or started.

use std::time::Duration;

use anyhow::{Result, bail};
use recant_api::wire::{Bulk, Paging, Remark, Unmatched};
use recant_pki::CRL_ONLY;
use recant_pki::text::printable;

use crate::client::{Client, NO_QUERY, Payload, Remote, json};
use crate::exit::Done;
use crate::terminal::{confirm, count, progress, say};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List bulk revocations, newest first
    List {
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// Show one, with its unmatched lines
    Show(One),
    /// Start a dry run's draft, or carry on with one that was interrupted
    Start(Step),
    /// Approve another operator's
    Approve(Step),
    /// Stop one. What it has revoked stays revoked
    Cancel(One),
}

#[derive(clap::Args)]
pub struct One {
    /// Its number
    id: i64,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Args)]
pub struct Step {
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    one: One,
}

impl Command {
    pub fn remote(&self) -> &Remote {
        match self {
            Self::List { remote, .. } => remote,
            Self::Show(one)
            | Self::Cancel(one)
            | Self::Start(Step { one, .. })
            | Self::Approve(Step { one, .. }) => &one.remote,
        }
    }
}

fn route(id: i64) -> String {
    format!("/v1/revocations/{id}")
}

fn summary(bulk: &Bulk) -> String {
    let Bulk {
        id,
        state,
        revoked,
        matched,
        what,
        reason,
        created_by,
        created_at,
        ..
    } = bulk;
    format!(
        "{id}\t{state}\t{revoked}/{matched}\t{reason}\t{}\t{created_at}\tby {}",
        printable(created_by),
        printable(what)
    )
}

/// What matched, in lines.
pub fn findings(bulk: &Bulk) -> String {
    let sample = bulk.sample.iter().map(|one| {
        format!(
            "  {} {} {}\n",
            one.issuer,
            one.serial,
            printable(one.subject.as_deref().unwrap_or("-"))
        )
    });
    let mut text: String = sample.collect();
    if bulk.matched > bulk.sample.len() as u64 {
        text += &format!("  and {} more\n", bulk.matched - bulk.sample.len() as u64);
    }
    text += &format!(
        "{} to revoke, {} already revoked, {} not matched\n",
        count(bulk.matched, "certificate"),
        bulk.already_revoked,
        count(bulk.unmatched, "line")
    );
    if bulk.unjudged > 0 {
        text += &format!(
            "{} could not be judged: only the serial or subject is on record. Import the certificates to include them.\n",
            count(bulk.unjudged, "record")
        );
    }
    if bulk.crl_only > 0 {
        text += &format!(
            "warning: of {} that matched, this is true: {CRL_ONLY}\n",
            bulk.crl_only
        );
    }
    text
}

/// A record that could not be judged may be one that was meant, so not all that was asked is done.
pub fn outcome(bulk: &Bulk) -> Done {
    Done::unless(bulk.unmatched + bulk.unjudged > 0)
}

pub async fn name_unmatched(client: &Client, bulk: &Bulk, place: &str) -> Result<()> {
    let name = |misses: Vec<Unmatched>| {
        for Unmatched { line, problem } in misses {
            tracing::warn!(
                "{place}{}{problem}",
                line.map(|line| format!("line {line}: "))
                    .unwrap_or_default()
            );
        }
        Ok(())
    };
    client
        .pages(
            &(route(bulk.id) + "/unmatched"),
            |cursor, limit| Paging { cursor, limit },
            name,
        )
        .await
}

/// Follows a job to its end. On the database itself, this process does the work too.
pub async fn see_through(client: &Client, mut bulk: Bulk) -> Result<Done> {
    let id = bulk.id;
    let bar = progress(&format!("bulk revocation {id}"), Some(bulk.matched));
    let working = async {
        while let Client::Local(_, store) = client {
            store.finish_bulks().await?;
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        std::future::pending::<Result<()>>().await
    };
    let watching = async {
        while bulk.state == "running" {
            bar.set_position(bulk.processed);
            tokio::time::sleep(Duration::from_millis(100)).await;
            bulk = client.get(&route(id), NO_QUERY).await?;
        }
        Ok(())
    };
    if let Err(error) = tokio::select! { failed = working => failed, ended = watching => ended } {
        bail!(
            "{error:#}\n  help: the job is on record; `recant revocation start {id}` carries on with it"
        );
    }
    drop(bar);
    match &*bulk.state {
        "done" => say!(
            "{} revoked, {} already revoked, {} not matched",
            bulk.revoked,
            bulk.already_revoked,
            count(bulk.unmatched, "line")
        )?,
        "awaiting_approval" => bail!(
            "nothing is revoked yet: this is more than one operator may revoke in an hour\n  help: have another operator run `recant revocation approve {id}`"
        ),
        state => {
            bail!(
                "bulk revocation {id} is {state}, after revoking {}",
                count(bulk.revoked, "certificate")
            )
        }
    }
    if bulk.unjudged > 0 {
        say!(
            "{} could not be judged, and may still need revoking",
            count(bulk.unjudged, "record")
        )?;
    }
    Ok(outcome(&bulk))
}

pub async fn run(command: &Command, client: &Client) -> Result<Done> {
    match command {
        Command::List { json, .. } => {
            let show = |bulk: &Bulk| {
                say!(
                    "{}",
                    if *json {
                        serde_json::to_string(bulk)?
                    } else {
                        summary(bulk)
                    }
                )
            };
            client
                .pages(
                    "/v1/revocations",
                    |cursor, limit| Paging { cursor, limit },
                    |page| page.iter().try_for_each(show),
                )
                .await?;
        }
        Command::Show(One { id, .. }) => {
            let bulk = client.get(&route(*id), NO_QUERY).await?;
            say!("{}\n{}", summary(&bulk), findings(&bulk).trim_end())?;
            name_unmatched(client, &bulk, "").await?;
        }
        Command::Cancel(One { id, .. }) => say!(
            "{}",
            summary(
                &client
                    .post(&(route(*id) + "/cancel"), NO_QUERY, Payload::Nothing)
                    .await?
            )
        )?,
        Command::Start(Step { yes, one }) | Command::Approve(Step { yes, one }) => {
            let mut bulk: Bulk = client.get(&route(one.id), NO_QUERY).await?;
            if bulk.state != "running" {
                eprint!("{}\n{}", summary(&bulk), findings(&bulk));
                confirm(
                    &format!(
                        "Revoke {} ({})?",
                        count(bulk.matched, "certificate"),
                        bulk.reason
                    ),
                    *yes,
                )?;
                let step = if matches!(command, Command::Start(_)) {
                    "/start"
                } else {
                    "/approve"
                };
                bulk = client
                    .post(&(route(one.id) + step), NO_QUERY, json(Remark::default())?)
                    .await?;
            }
            return see_through(client, bulk).await;
        }
    }
    Ok(Done::Fully)
}
