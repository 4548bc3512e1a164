//! `recant refresh`.

use std::time::Duration;

use anyhow::Result;
use recant_refresher::Summary;
use recant_service::http::listen;
use recant_service::{admin, now, signals};
use recant_store::{Access, Store};

use crate::context::Context;
use crate::exit::{Done, usage};
use crate::keys::Keyring;
use crate::signing::{Opened, Signing, record_problems};
use crate::terminal::{count, progress, say};

#[derive(clap::Args)]
pub struct Args {
    /// Keep on: follow the sources, and sign each change as it comes
    #[arg(long)]
    watch: bool,
    /// Sign every answer and CRL again, due or not
    #[arg(long)]
    all: bool,
    /// Show what reading the sources would change, and change and sign nothing
    #[arg(long, conflicts_with_all = ["watch", "all"])]
    dry_run: bool,
    /// Where --watch serves /metrics, /healthz and /readyz [default: 127.0.0.1:9889]
    #[arg(long, value_name = "ADDR", env = "RECANT_REFRESHER_ADMIN_LISTEN")]
    admin_listen: Option<String>,
}

pub async fn run(args: Args, context: Context) -> Result<Done> {
    if context.config.issuers().next().is_none() {
        return Err(usage!(
            "no issuer is configured, so there is no key to sign with\n  help: `recant init` writes a recant.toml; --config names one elsewhere"
        ));
    }
    if args.dry_run {
        return super::import::run(super::import::Args::rehearsal_of(&context), || {
            Context::load(context.location.clone())
        })
        .await;
    }
    let mut keyring = Keyring::new();
    let opened = Opened::open(&context.config, &mut keyring);
    let problems = opened.problems.clone();
    let opened = match opened.usable() {
        Ok(opened) => opened,
        Err(error) => {
            // Under cron nobody reads the message, so it goes where the alerts will find it.
            if let Ok(store) = context.open(Access::Write).await {
                let _ = record_problems(&store, problems.iter()).await;
            }
            return Err(error);
        }
    };
    let address = args
        .admin_listen
        .as_ref()
        .unwrap_or(&context.config.refresher.admin_listen);
    let listener = args
        .watch
        .then(|| listen("admin", address, "--admin-listen"))
        .transpose()?;
    let hangups = args.watch.then(signals::hangups).transpose()?;
    let store = context.prepare(false).await?;
    let mut signing = opened.attach(&context, &store).await?;
    let source_problems = signing.read_sources().await?;
    if !args.watch {
        store.finish_bulks().await?;
    }
    let done = match listener.zip(hangups) {
        None => once(&signing, &store, args.all)
            .await
            .map(|problems| Done::unless(problems || source_problems))?,
        Some((listener, hangups)) => {
            if args.all {
                once(&signing, &store, true).await?;
            }
            let stopping = signals::shutdown()?;
            admin::spawn(listener, Vec::new(), stopping.clone());
            signing
                .keep_on(
                    &store,
                    keyring,
                    || Context::load(context.location.clone()),
                    hangups,
                    None,
                    stopping,
                )
                .await?;
            Done::Fully
        }
    };
    store.close().await;
    Ok(done)
}

/// Returns whether there were problems.
async fn once(signing: &Signing, store: &Store, all: bool) -> Result<bool> {
    let showing = async {
        tokio::time::sleep(Duration::from_millis(500)).await;
        let bar = progress(
            "signing",
            Some(expected(store, all).await.unwrap_or(0) + signing.refresher.signed()),
        );
        loop {
            bar.set_position(signing.refresher.signed());
            bar.set_message(count(bar.position(), "certificate"));
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    };
    let summaries = tokio::select! {
        summaries = signing.refresher.once(all) => summaries?,
        never = showing, if crate::terminal::is_interactive() => never,
    };
    for (
        issuer,
        Summary {
            signed,
            purged,
            crls,
            problems,
        },
    ) in &summaries
    {
        let purged = if *purged > 0 {
            format!(", purged {purged} expired")
        } else {
            String::new()
        };
        let failed = if problems.is_empty() {
            String::new()
        } else {
            format!("; {}", count(problems.len(), "problem"))
        };
        say!(
            "{issuer}: signed {} and {}{purged}{failed}",
            count(*signed, "certificate"),
            count(*crls, "CRL")
        )?;
    }
    Ok(!signing.troubled.is_empty()
        || summaries
            .iter()
            .any(|(_, summary)| !summary.problems.is_empty()))
}

async fn expected(store: &Store, all: bool) -> Result<u64> {
    let mut total = 0;
    for issuer in store.issuers().await? {
        let health = store.health(issuer.id, now()).await?;
        total += match all || health.sweeping {
            true => store
                .counts(issuer.id, now())
                .await
                .map(|counts| counts.good + counts.revoked)?,
            false => health.backlog,
        };
    }
    Ok(total)
}
