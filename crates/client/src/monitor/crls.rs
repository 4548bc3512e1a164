//! Fetches the monitor's CRLs, and compares each with the last one at its URL.

use std::collections::BTreeMap;
use std::fmt::Display;

use recant_pki::{Certificate, Serial, Timestamp};
use recant_service::fetch::redacted;
use recant_service::now;

use super::history::{CrlSnapshot, Departure};
use super::round::{MonitorRule, Round};
use super::{Monitor, MonitorState, SAMPLE_SIZE, agreement};
use crate::crl::{CrlAtUrl, DeltaOutcome, FetchedCrls, apply_newest_delta};

fn fail_crl(round: &mut Round, url: &str, why: impl Display) {
    round.fail(MonitorRule::Crl, format!("{}: {why}", redacted(url)));
}

impl Monitor {
    /// The valid complete CRLs at `urls`, each with its delta applied.
    /// The others break the rule `crl`.
    pub(super) async fn fetch_crls(&self, urls: &[String], round: &mut Round) -> Vec<CrlAtUrl> {
        let FetchedCrls {
            complete,
            deltas,
            failures,
        } = FetchedCrls::fetch(&self.fetcher, urls, &self.issuer).await;
        if !urls.is_empty() {
            round.pass(MonitorRule::Crl);
        }
        for (url, error) in failures {
            fail_crl(round, &url, error);
        }
        for delta in &deltas {
            if !complete
                .iter()
                .any(|base| base.crl.coverage == delta.crl.coverage)
            {
                let why = "it is a delta, and no complete CRL of its scope was read";
                fail_crl(round, &delta.url, why);
            } else if !complete.iter().any(|base| base.url == delta.url) {
                round.delta_urls.push(delta.url.clone());
            }
        }
        let mut usable = Vec::new();
        for served in complete {
            usable.extend(self.with_delta_applied(served, &deltas, round).await);
        }
        for delta in &deltas {
            for certificate in &self.certificates {
                agreement::compare_delta(certificate, delta, &usable, now(), round);
            }
        }
        usable
    }

    /// Returns `None` if the CRL leaves out a certificate that names its URL, or lacks its delta.
    async fn with_delta_applied(
        &self,
        mut served: CrlAtUrl,
        deltas: &[CrlAtUrl],
        round: &mut Round,
    ) -> Option<CrlAtUrl> {
        let names_this_url = |one: &&Certificate| one.crl_urls().contains(&served.url);
        let certificates: Vec<_> = self.certificates.iter().filter(names_this_url).collect();
        let crl = &mut served.crl;
        let delta =
            apply_newest_delta(crl, &self.fetcher, &self.issuer, deltas, &certificates).await;
        for certificate in certificates {
            if let Err(error) = crl.check_scope(certificate) {
                fail_crl(
                    round,
                    &served.url,
                    format!("{}: {error}", certificate.subject()),
                );
                return None;
            }
        }
        if let DeltaOutcome::Missing { url, cause } = delta {
            fail_crl(
                round,
                &url.unwrap_or(served.url),
                format!("the delta: {cause}"),
            );
            return None;
        }
        Some(served)
    }

    /// Applies the rules `crl_number` and `early_exit`, and remembers the CRL for the next round.
    pub(super) async fn check_history(
        &self,
        served: &CrlAtUrl,
        state: &mut MonitorState,
        round: &mut Round,
    ) {
        let key = hex::encode(recant_pki::sha256(served.url.as_bytes()));
        let mut snapshot = CrlSnapshot::of(&served.crl);
        if let Some(previous) = state.crls.get(&key) {
            let url = redacted(&served.url);
            round.pass(MonitorRule::CrlNumber);
            if let Err(breach) = snapshot.check_follows(previous) {
                round.fail(MonitorRule::CrlNumber, format!("{url}: {breach}"));
                // The CRL with the higher number stays as the one to compare with.
                if !snapshot.has_number_of(previous) {
                    return;
                }
            }
            snapshot.track_departures(previous, &served.crl);
            self.check_departures(&mut snapshot.departed, &url, round)
                .await;
        }
        state.crls.insert(key, snapshot);
    }

    /// Judges a sample of `departed`, and every watched certificate in it.
    async fn check_departures(
        &self,
        departed: &mut BTreeMap<Serial, Timestamp>,
        url: &str,
        round: &mut Round,
    ) {
        round.pass(MonitorRule::EarlyExit);
        let mut chosen =
            BTreeMap::from_iter(fastrand::choose_multiple(departed.clone(), SAMPLE_SIZE));
        for serial in self.certificates.iter().map(Certificate::serial) {
            if let Some(left_at) = departed.get(&serial) {
                chosen.insert(serial, *left_at);
            }
        }
        for (serial, left_at) in chosen {
            match self.judge_departure(serial, left_at).await {
                Departure::Early => {
                    let breach = format!("{serial} left {url} before its certificate expired");
                    round.fail(MonitorRule::EarlyExit, breach);
                }
                Departure::Accepted => {
                    departed.remove(&serial);
                }
                Departure::Undecided => {}
            }
        }
    }

    async fn judge_departure(&self, serial: Serial, left_at: Timestamp) -> Departure {
        if let Some(watched) = self.certificates.iter().find(|one| one.serial() == serial) {
            return Departure::by_expiry(watched.not_after(), left_at, now());
        }
        match self.ocsp_urls.first() {
            Some(url) => Departure::by_response(&self.query(url, serial).await, left_at),
            None => Departure::Accepted,
        }
    }
}
