//! Keeps the sources and the refresher running, and replaces them when the configuration changes.

use std::collections::BTreeSet;
use std::time::Duration;

use recant_pki::{Diagnostic, Help, IssuerName};
use recant_service::metrics;
use recant_store::Store;
use tokio::signal::unix::Signal;
use tokio::task::{JoinError, JoinSet};
use tokio_util::sync::CancellationToken;

use super::attach::{Supervisor, SupervisorConfig};
use super::error::SupervisorError;
use super::opened::OpenedIssuers;
use super::watch::watch;
use crate::keys::Keyring;
use crate::live::LiveSigner;

/// How often a failed reload is tried again. An HSM may come back, and a renewed delegate may
/// become valid, with no file changing.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
enum Trigger {
    /// A SIGHUP, or a changed certificate or key.
    Operator,
    Retry,
}

/// Why the old configuration stays.
#[derive(Debug, thiserror::Error)]
enum ConfigReloadError {
    #[error(transparent)]
    Config(Diagnostic),
    #[error("the new one has no issuer")]
    NoIssuer,
    #[error(transparent)]
    Keys(Diagnostic),
    #[error("the issuer \"{0}\" could not be registered")]
    NotRegistered(IssuerName),
    #[error(transparent)]
    Start(#[from] SupervisorError),
}

impl Help for ConfigReloadError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Config(error) | Self::Keys(error) => error.help(),
            Self::Start(error) => error.help(),
            Self::NoIssuer | Self::NotRegistered(_) => None,
        }
    }
}

impl Supervisor {
    /// Follows the sources and signs until `stop`. It fails only if one of its tasks panics.
    ///
    /// At each of `hangups`, and when a certificate or a delegate's key changes, it calls
    /// `load_config` and starts over. If that would break anything that works, the old
    /// configuration stays. `live`, if given, is kept answering for the issuers in use.
    pub async fn run_until(
        mut self,
        stop: CancellationToken,
        mut hangups: Signal,
        mut keyring: Keyring,
        load_config: impl Fn() -> Result<SupervisorConfig, Diagnostic>,
        live: Option<&LiveSigner>,
    ) -> Result<(), JoinError> {
        keyring.stop_prompting();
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

            let mut should_retry = keyring.hsm_failed;
            let mut last_failure = String::new();
            let successor = loop {
                let trigger = tokio::select! {
                    biased;
                    () = stop.cancelled() => break None,
                    never = self.store.keep_finishing_bulks() => match never {},
                    never = self.store.keep_heartbeat() => match never {},
                    Some(Err(panic)) = tasks.join_next() => return Err(panic),
                    () = self.key_files.changed_or(&mut hangups) => Trigger::Operator,
                    () = tokio::time::sleep(RETRY_INTERVAL), if should_retry => Trigger::Retry,
                };
                let failed = &self.failed_issuers;
                match reload(&load_config, &self.store, &mut keyring, failed, trigger).await {
                    Ok(successor) => break Some(successor),
                    Err(error) => {
                        metrics::count_error("", "reload");
                        let failure = error.one_line();
                        if trigger == Trigger::Operator || failure != last_failure {
                            tracing::error!("keeping the old configuration: {failure}");
                        }
                        last_failure = failure;
                        should_retry = true;
                    }
                }
            };
            stop_these.cancel();
            tasks.join_all().await;
            match successor {
                Some(successor) => self = successor,
                None => return Ok(()),
            }
            tracing::info!("reloaded the issuers and their keys");
        }
    }
}

/// Makes a supervisor from the configuration as it is now. Only the issuers in `already_failed` may
/// have problems in it.
async fn reload(
    load_config: impl Fn() -> Result<SupervisorConfig, Diagnostic>,
    store: &Store,
    keyring: &mut Keyring,
    already_failed: &BTreeSet<IssuerName>,
    trigger: Trigger,
) -> Result<Supervisor, ConfigReloadError> {
    let config = load_config().map_err(ConfigReloadError::Config)?;
    if config.issuers.is_empty() {
        return Err(ConfigReloadError::NoIssuer);
    }
    let opened = OpenedIssuers::open(&config.issuers, keyring);
    // A retry while the HSM is still away would restart everything, and gain nothing.
    let is_pointless = trigger == Trigger::Retry && opened.hsm_failed;
    for problem in &opened.problems {
        if is_pointless || !already_failed.contains(&problem.issuer) {
            return Err(ConfigReloadError::Keys(problem.diagnostic.clone()));
        }
    }
    opened.require_usable()?;
    let mut successor = Supervisor::attach(opened, &config, store).await?;
    if let Some(issuer) = successor.failed_issuers.difference(already_failed).next() {
        return Err(ConfigReloadError::NotRegistered(issuer.clone()));
    }
    let read = successor.read_sources(config.progress).await;
    read.map_err(SupervisorError::Store)?;
    Ok(successor)
}
