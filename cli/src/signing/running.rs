//! Runs the sources and the refresher, and reloads them.

use std::collections::BTreeSet;

use anyhow::Result;
use recant_pki::IssuerName;
use recant_refresher::LiveSigner;
use recant_service::metrics;
use recant_sources::PassError;
use recant_store::Store;
use tokio::signal::unix::Signal;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::{Opened, Signing};
use crate::context::Context;
use crate::keys::Keyring;
use crate::terminal;

impl Signing {
    /// Reads every source once. This comes before any signing, so that a first CRL is not an empty
    /// one. Returns whether any had a problem.
    pub async fn read_sources(&mut self) -> Result<bool> {
        let mut problems = false;
        for follower in &mut self.followers {
            let bar = terminal::progress(&format!("reading {}", follower.source().place()), None);
            match follower
                .read(&mut |tally| bar.set_message(terminal::count(tally.records, "record")))
                .await
            {
                Ok(tally) => problems |= tally.problems > 0,
                Err(PassError::Unreadable(..) | PassError::Doubtful(..)) => problems = true,
                Err(PassError::Store(error)) => return Err(error.into()),
            }
        }
        Ok(problems)
    }

    /// Follows the sources and signs until `stop`. At each hangup or renewed certificate, `reload` gives the configuration
    /// afresh; if that breaks anything that was working, the old one stays.
    pub async fn keep_on(
        mut self,
        store: &Store,
        mut keyring: Keyring,
        reload: impl Fn() -> Result<Context>,
        mut hangups: Signal,
        live: Option<&LiveSigner>,
        stop: CancellationToken,
    ) -> Result<()> {
        keyring.may_ask = false;
        loop {
            let (round, mut tasks) = (stop.child_token(), JoinSet::new());
            for follower in self.followers {
                tasks.spawn(round.clone().run_until_cancelled_owned(follower.follow()));
            }
            live.inspect(|live| live.answer_for(self.refresher.live_issuers()));
            let watch = self.refresher.watch(round.clone());
            tasks.spawn(async {
                watch.await;
                Some(())
            });
            // A token may come back, and a renewed delegate come into date, with no file changing.
            let (mut retries, mut last_failure) = (keyring.token_is_away, String::new());
            let next = loop {
                let is_asked = tokio::select! {
                    biased;
                    () = stop.cancelled() => break None,
                    never = store.keep_finishing_bulks() => match never {},
                    Some(Err(panic)) = tasks.join_next() => return Err(panic.into()),
                    () = self.watched.changed_or(&mut hangups) => true,
                    () = tokio::time::sleep(std::time::Duration::from_secs(10)), if retries => false,
                };
                match Self::reloaded(&self.troubled, is_asked, store, &mut keyring, &reload).await {
                    Ok(next) => break Some(next),
                    Err(error) => {
                        metrics::count_error("", "reload");
                        if std::mem::replace(&mut last_failure, error.to_string()) != last_failure
                            || is_asked
                        {
                            tracing::error!("keeping the old configuration: {error:#}");
                        }
                        retries = true;
                    }
                }
            };
            round.cancel();
            tasks.join_all().await;
            let Some(next) = next else { return Ok(()) };
            tracing::info!("reloaded the issuers and their keys");
            self = next;
        }
    }

    async fn reloaded(
        troubled: &BTreeSet<IssuerName>,
        is_asked: bool,
        store: &Store,
        keyring: &mut Keyring,
        reload: impl Fn() -> Result<Context>,
    ) -> Result<Self> {
        let context = reload()?;
        anyhow::ensure!(
            context.config.issuers().next().is_some(),
            "the new one has no issuer"
        );
        let opened = Opened::open(&context.config, keyring);
        if let Some((_, problem)) = opened
            .problems
            .iter()
            .find(|(issuer, _)| !troubled.contains(issuer) || (opened.token_is_away && !is_asked))
        {
            anyhow::bail!("{problem}");
        }
        let mut next = opened.usable()?.attach(&context, store).await?;
        if let Some(issuer) = next.troubled.difference(troubled).next() {
            anyhow::bail!("the issuer \"{issuer}\" could not be registered");
        }
        next.read_sources().await?;
        Ok(next)
    }
}
