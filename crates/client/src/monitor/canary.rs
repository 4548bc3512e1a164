//! Holds and releases a certificate that is kept for the purpose, and times how long each takes to show.

use std::time::{Duration, Instant};

use anyhow::Result;
use recant_pki::{Certificate, Status};
use tokio_util::sync::CancellationToken;

use super::{Monitor, Round};
use crate::metrics::METRICS;

pub struct Canary<F> {
    pub certificate: Certificate,
    /// Places the hold, or with false releases it.
    pub set_hold: F,
    /// For each change to show.
    pub patience: Duration,
    /// Ends the waiting, so that the release is made at once.
    pub stopping: CancellationToken,
}

impl Monitor {
    /// `urls` is a responder, or a complete CRL and then any deltas that were given.
    async fn shows(
        &self,
        source: &str,
        urls: &[String],
        canary: &Certificate,
        is_held: bool,
    ) -> bool {
        let status = match source {
            "ocsp" => self
                .ask(&urls[0], canary.serial())
                .await
                .ok()
                .and_then(|word| word.status),
            _ => self
                .lists(urls, &mut Round::default())
                .await
                .first()
                .map(|(_, list)| list.status(canary.serial())),
        };
        status.is_some_and(|status| (status != Status::Good) == is_held)
    }

    /// The release is made even if the hold never showed, but not if it failed: it may be another's.
    pub async fn try_canary(
        &self,
        canary: &Canary<impl AsyncFn(bool) -> Result<()>>,
        round: &mut Round,
    ) {
        let own = canary.certificate.crl_urls();
        let complete = || {
            self.crls
                .iter()
                .filter(|url| !round.delta_urls.contains(url))
        };
        let crl = complete()
            .find(|url| own.contains(url))
            .or(complete().next());
        let with_deltas = crl.map(|url| [std::slice::from_ref(url), &round.delta_urls].concat());
        let sources: Vec<_> = [
            ("ocsp", self.responders.first().map(|url| vec![url.clone()])),
            ("crl", with_deltas),
        ]
        .into_iter()
        .filter_map(|(source, urls)| Some((source, urls?)))
        .collect();
        for (change, is_held) in [("hold", true), ("release", false)] {
            let began = Instant::now();
            if let Err(error) = (canary.set_hold)(is_held).await {
                return round.judge("canary", Some(format!("the {change} failed: {error:#}")));
            }
            for (source, urls) in &sources {
                let (waiting, left) = (
                    async {
                        while !self.shows(source, urls, &canary.certificate, is_held).await {
                            tokio::time::sleep(
                                (began.elapsed() / 5).max(Duration::from_millis(50)),
                            )
                            .await;
                        }
                    },
                    canary
                        .patience
                        .saturating_sub(began.elapsed())
                        .max(Duration::from_secs(1)),
                );
                let Some(shown) = canary
                    .stopping
                    .run_until_cancelled(tokio::time::timeout(left, waiting))
                    .await
                else {
                    break;
                };
                let is_late = shown.is_err();
                let seconds = began.elapsed().as_secs_f64();
                round.judge(
                    "canary",
                    is_late.then(|| {
                        format!("the {change} did not show by {source} in {seconds:.0} s")
                    }),
                );
                round
                    .canary
                    .extend((!is_late).then(|| (format!("{change} by {source}"), seconds)));
                METRICS
                    .canary
                    .with_label_values(&[change, source])
                    .set(seconds);
            }
        }
    }
}
