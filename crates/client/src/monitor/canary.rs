//! Holds and releases a certificate that is kept for the purpose, and times how long each takes to
//! show.

use std::time::{Duration, Instant};

use recant_pki::{Certificate, Diagnostic, Help, Serial};
use tokio_util::sync::CancellationToken;

use super::Monitor;
use super::round::{MonitorRule, Round};
use crate::metrics::METRICS;
use crate::ocsp::ReportedStatus;

const MIN_POLL_PAUSE: Duration = Duration::from_millis(50);
/// Each source gets this long, even if the one before it used up the timeout.
const MIN_WAIT: Duration = Duration::from_secs(1);

/// A certificate that nothing relies on, and the means to change its status.
pub struct Canary<F> {
    pub certificate: Certificate,
    /// An async function that makes a [`CanaryChange`].
    pub make_change: F,
    /// How long each change may take to show.
    pub timeout: Duration,
    /// Ends the waiting, so that the release is made at once.
    pub stopping: CancellationToken,
}

/// A change to the canary's status.
#[derive(Clone, Copy, PartialEq)]
pub enum CanaryChange {
    Hold,
    Release,
}

impl CanaryChange {
    fn name(self) -> &'static str {
        match self {
            Self::Hold => "hold",
            Self::Release => "release",
        }
    }

    fn is_shown_by(self, status: ReportedStatus) -> bool {
        match self {
            Self::Hold => status.revocation().is_some(),
            Self::Release => status == ReportedStatus::Good,
        }
    }
}

/// Where a change is looked for.
enum CanarySource {
    Responder(String),
    /// A complete CRL's URL, and then those of any deltas that were given.
    Crl(Vec<String>),
}

impl CanarySource {
    fn name(&self) -> &'static str {
        match self {
            Self::Responder(_) => "ocsp",
            Self::Crl(_) => "crl",
        }
    }
}

impl Monitor {
    /// Holds the canary and releases it, and applies the rule `canary` to each change.
    ///
    /// The release is made even if the hold never showed. It is not made if the hold failed, since
    /// the certificate may then be on someone else's hold.
    pub async fn try_canary(
        &self,
        canary: &Canary<impl AsyncFn(CanaryChange) -> Result<(), Diagnostic>>,
        round: &mut Round,
    ) {
        let serial = canary.certificate.serial();
        let sources = self.canary_sources(&canary.certificate, &round.delta_urls);
        for change in [CanaryChange::Hold, CanaryChange::Release] {
            let started = Instant::now();
            if let Err(error) = (canary.make_change)(change).await {
                let breach = format!("the {} failed: {}", change.name(), error.one_line());
                return round.fail(MonitorRule::Canary, breach);
            }
            for source in &sources {
                let time_left = canary.timeout.saturating_sub(started.elapsed());
                let polling = self.poll_until_shown(source, serial, change, started);
                let waiting = tokio::time::timeout(time_left.max(MIN_WAIT), polling);
                let Some(outcome) = canary.stopping.run_until_cancelled(waiting).await else {
                    break;
                };
                let seconds = started.elapsed().as_secs_f64();
                let change = change.name();
                let source = source.name();
                if outcome.is_ok() {
                    round.pass(MonitorRule::Canary);
                    round
                        .canary
                        .insert(format!("{change} by {source}"), seconds);
                } else {
                    let breach = format!("the {change} did not show by {source} in {seconds:.0} s");
                    round.fail(MonitorRule::Canary, breach);
                }
                METRICS
                    .monitor_canary
                    .with_label_values(&[change, source])
                    .set(seconds);
            }
        }
    }

    /// The first responder; and the complete CRL that the canary names, or else the first.
    fn canary_sources(&self, canary: &Certificate, delta_urls: &[String]) -> Vec<CanarySource> {
        let mut sources = Vec::new();
        if let Some(url) = self.ocsp_urls.first() {
            sources.push(CanarySource::Responder(url.clone()));
        }
        let own_urls = canary.crl_urls();
        let mut complete_urls = self.crl_urls.clone();
        complete_urls.retain(|url| !delta_urls.contains(url));
        let named = complete_urls.iter().find(|url| own_urls.contains(url));
        if let Some(url) = named.or(complete_urls.first()) {
            let mut urls = vec![url.clone()];
            urls.extend_from_slice(delta_urls);
            sources.push(CanarySource::Crl(urls));
        }
        sources
    }

    async fn poll_until_shown(
        &self,
        source: &CanarySource,
        serial: Serial,
        change: CanaryChange,
        started: Instant,
    ) {
        loop {
            let status = self.current_status(source, serial).await;
            if status.is_some_and(|status| change.is_shown_by(status)) {
                return;
            }
            // The pause grows, so a slow CRL is fetched seldom, and timed to within a fifth.
            tokio::time::sleep((started.elapsed() / 5).max(MIN_POLL_PAUSE)).await;
        }
    }

    /// `None` if the source gives nothing valid.
    async fn current_status(
        &self,
        source: &CanarySource,
        serial: Serial,
    ) -> Option<ReportedStatus> {
        match source {
            CanarySource::Responder(url) => Some(self.query(url, serial).await.ok()?.status),
            CanarySource::Crl(urls) => {
                let crls = self.fetch_crls(urls, &mut Round::default()).await;
                Some(crls.first()?.crl.status(serial).into())
            }
        }
    }
}
