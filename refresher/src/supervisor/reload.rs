//! Keeps the sources and the refresher running, and replaces them when the configuration changes.

use std::time::Duration;

use recant_pki::{Diagnostic, Help};
use recant_service::metrics;
use recant_store::Store;
use tokio::signal::unix::Signal;
use tokio::task::{JoinError, JoinSet};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::attach::{Supervisor, SupervisorConfig};
use super::error::SupervisorError;
use super::heartbeat::withdraw_offers;
use super::opened::{IssuersInUse, OpenedIssuers};
use super::register::check_registration;
use super::watch::watch;
use crate::keys::Keyring;
use crate::live::LiveSigner;

/// How often what failed to load is tried again. An HSM may come back, and a renewed delegate may
/// become valid, with no file changing.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
enum Trigger {
    /// A SIGHUP, or a changed certificate or key.
    Operator,
    Retry,
}

/// Why the old configuration stays for every issuer.
#[derive(Debug, thiserror::Error)]
enum ConfigReloadError {
    #[error(transparent)]
    Config(Diagnostic),
    #[error("the new one has no issuer")]
    NoIssuer,
    #[error(transparent)]
    Start(#[from] SupervisorError),
}

impl Help for ConfigReloadError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Config(error) => error.help(),
            Self::Start(error) => error.help(),
            Self::NoIssuer => None,
        }
    }
}

impl Supervisor {
    /// Follows the sources and signs until `stop`. It fails only if one of its tasks panics.
    ///
    /// At each of `hangups`, and when a certificate or a delegate's key changes, it calls
    /// `load_config` and starts over. An issuer that would lose anything by that keeps its old
    /// configuration, and the others take their new ones. `live`, if given, is kept answering for
    /// the issuers in use.
    pub async fn run_until(
        mut self,
        stop: CancellationToken,
        mut hangups: Signal,
        mut keyring: Keyring,
        load_config: impl Fn() -> Result<SupervisorConfig, Diagnostic>,
        live: Option<&LiveSigner>,
    ) -> Result<(), JoinError> {
        keyring.stop_prompting();
        let id = self.refresher.id.clone();
        // Replicas go by this one, so it beats on through a reload.
        let store = self.store.clone();
        let beating = tokio::spawn(async move { store.keep_heartbeat().await });
        let _beating = AbortOnDropHandle::new(beating);
        loop {
            if let Some(live) = live {
                live.set_issuers(self.refresher.live_issuers());
            }
            let stop_these = stop.child_token();
            let mut tasks = JoinSet::new();
            let following = stop_these
                .clone()
                .run_until_cancelled_owned(self.followers.follow());
            tasks.spawn(async move { following.await.unwrap_or_default() });
            tasks.spawn(watch(self.refresher, stop_these.clone()));

            let mut last_failure = None;
            let successor = loop {
                let should_retry = last_failure.is_some() || self.in_use.has_failures();
                let trigger = tokio::select! {
                    biased;
                    () = stop.cancelled() => break None,
                    never = self.store.keep_finishing_bulks() => match never {},
                    Some(Err(panic)) = tasks.join_next() => return Err(panic),
                    () = self.key_files.changed_or(&mut hangups) => Trigger::Operator,
                    () = tokio::time::sleep(RETRY_INTERVAL), if should_retry => Trigger::Retry,
                };
                let in_use = &self.in_use;
                if trigger == Trigger::Retry
                    && last_failure.is_none()
                    && !has_any_recovered(in_use, &self.store, &mut keyring).await
                {
                    continue;
                }
                match reload(&load_config, &self.store, &mut keyring, in_use).await {
                    Ok(successor) => break Some(successor),
                    Err(error) => {
                        metrics::count_error("", "reload");
                        let failure = error.one_line();
                        if trigger == Trigger::Operator || last_failure.as_ref() != Some(&failure) {
                            tracing::error!("keeping the old configuration: {failure}");
                        }
                        last_failure = Some(failure);
                    }
                }
            };
            stop_these.cancel();
            tasks.join_all().await;
            let Some(successor) = successor else {
                withdraw_offers(&self.store, &id).await;
                return Ok(());
            };
            self = successor;
            // Its offers hold through the reload, or a stale refresher could slip in between.
            self.refresher.id = id.clone();
            id.note_reload();
            tracing::info!("reloaded the issuers and their keys");
        }
    }
}

/// Tries only the issuers that failed, so that one that stays broken never restarts the others.
async fn has_any_recovered(in_use: &IssuersInUse, store: &Store, keyring: &mut Keyring) -> bool {
    for failed in in_use.failed() {
        let opened = OpenedIssuers::open_one(&failed.config, keyring);
        if let Ok(opened) = opened
            && opened.keys.errors.len() < failed.problems
            && check_registration(store, &opened).await.is_ok()
        {
            return true;
        }
    }
    false
}

/// Makes a supervisor from the configuration as it is now.
async fn reload(
    load_config: impl Fn() -> Result<SupervisorConfig, Diagnostic>,
    store: &Store,
    keyring: &mut Keyring,
    in_use: &IssuersInUse,
) -> Result<Supervisor, ConfigReloadError> {
    let config = load_config().map_err(ConfigReloadError::Config)?;
    if config.issuers.is_empty() {
        return Err(ConfigReloadError::NoIssuer);
    }
    let mut opened = OpenedIssuers::open(&config.issuers, keyring);
    opened.fall_back_on(in_use);
    opened.require_usable()?;
    let mut successor = Supervisor::attach(opened, &config, store, in_use).await?;
    let read = successor.read_sources(config.progress).await;
    read.map_err(SupervisorError::Store)?;
    Ok(successor)
}
