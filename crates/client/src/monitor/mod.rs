//! Watches an issuer's OCSP responders and CRLs from outside.
//!
//! [`Monitor::round`] fetches everything once, and records in a [`Round`] which rules held. `crls`,
//! `responders` and `canary` do the fetching. The judgements have no I/O, and take the time as an
//! argument:
//!
//! - `agreement`: whether responders and CRLs say the same of a certificate.
//! - `shards`: whether an issuer's CRLs divide its certificates properly.
//! - `history`: whether a CRL follows properly from the last one at its URL.

mod agreement;
mod canary;
mod crls;
mod history;
mod responders;
mod round;
mod shards;

use std::collections::{BTreeMap, BTreeSet};

use recant_pki::{Certificate, Serial};
use recant_service::fetch::Fetcher;
use recant_service::now;
use serde::{Deserialize, Serialize};

pub use canary::{Canary, CanaryChange};
pub use round::Round;

use crate::chain::{self, IssuerLookupError, UnsupportedIssuer};
use crate::download::fetchable;
use crate::ocsp::{self, OcspError, VerifiedResponse};
use agreement::{CrlLags, Tolerance};
use history::CrlSnapshot;
use round::MonitorRule;

/// How many of a CRL's entries a responder is asked about in a round.
const SAMPLE_SIZE: usize = 8;

/// Watches one issuer.
pub struct Monitor {
    fetcher: Fetcher,
    issuer: Certificate,
    /// The certificates that are asked about in every round.
    certificates: Vec<Certificate>,
    ocsp_urls: Vec<String>,
    crl_urls: Vec<String>,
    /// How many seconds a CRL may take to follow a change.
    crl_delay: i64,
}

/// The URLs to watch. For a list that is empty, the certificates' own URLs are used.
pub struct MonitorUrls {
    /// Of responders.
    pub ocsp: Vec<String>,
    /// Of complete CRLs and deltas.
    pub crl: Vec<String>,
}

/// What a monitor remembers from one round to the next. Its JSON is the `--state` file.
#[derive(Default, Serialize, Deserialize)]
pub struct MonitorState {
    /// The last CRL at each URL. The key is a digest of the URL, whose query may be a secret.
    crls: BTreeMap<String, CrlSnapshot>,
    lags: CrlLags,
}

/// Why a monitor cannot start with what it was given.
#[derive(Debug, thiserror::Error)]
pub enum MonitorSetupError {
    #[error("give a certificate, or --issuer-cert")]
    NoIssuer,
    #[error("{0}; give --issuer-cert")]
    IssuerNotFound(IssuerLookupError),
    #[error(transparent)]
    Unsupported(#[from] UnsupportedIssuer),
    #[error("{subject} was not issued by {issuer}; a monitor watches one issuer")]
    OtherIssuer { subject: String, issuer: String },
    #[error("there is no URL to watch; give --ocsp-url or --crl-url")]
    NoUrl,
}

impl Monitor {
    /// Makes a monitor of the CA that issued `certificates`.
    ///
    /// That CA is looked for in `issuers`, or fetched if there are none. `crl_delay` is how many
    /// seconds a CRL may take to follow a change.
    pub async fn new(
        fetcher: Fetcher,
        issuers: Vec<Certificate>,
        certificates: Vec<Certificate>,
        urls: MonitorUrls,
        crl_delay: i64,
    ) -> Result<Self, MonitorSetupError> {
        let issuer = find_issuer(&fetcher, &issuers, certificates.first()).await?;
        for certificate in &certificates {
            if certificate.verify_under(&issuer).is_err() {
                chain::check_supported(certificate, [&issuer])?;
                return Err(MonitorSetupError::OtherIssuer {
                    subject: certificate.subject(),
                    issuer: issuer.subject(),
                });
            }
        }
        let ocsp_urls = given_or_own(urls.ocsp, &certificates, Certificate::ocsp_urls);
        let crl_urls = given_or_own(urls.crl, &certificates, Certificate::crl_urls);
        if ocsp_urls.is_empty() && crl_urls.is_empty() {
            return Err(MonitorSetupError::NoUrl);
        }
        Ok(Self {
            fetcher,
            issuer,
            certificates,
            ocsp_urls,
            crl_urls,
            crl_delay,
        })
    }

    /// Fetches every CRL, asks every responder, and applies every rule but the canary's.
    pub async fn round(&self, state: &mut MonitorState) -> Round {
        let mut round = Round::default();
        let crls = self.fetch_crls(&self.crl_urls, &mut round).await;
        shards::check(&crls, self.crl_delay, &mut round);
        if !round.is_broken(MonitorRule::Crl) {
            state.lags.forget_unlisted(&crls);
        }
        // A bundle is remembered by its first CRL.
        for bundle in crls.chunk_by(|one, other| one.url == other.url) {
            self.check_history(&bundle[0], state, &mut round).await;
        }
        for certificate in &self.certificates {
            agreement::compare_crls(certificate, &crls, self.tolerance(), &mut round);
        }
        self.check_responders(&crls, &mut state.lags, &mut round)
            .await;
        round
    }

    fn tolerance(&self) -> Tolerance {
        Tolerance {
            crl_delay: self.crl_delay,
            now: now(),
        }
    }

    async fn query(&self, url: &str, serial: Serial) -> Result<VerifiedResponse, OcspError> {
        ocsp::query(&self.fetcher, url, &self.issuer, serial).await
    }
}

/// If none of `issuers` signed `certificate`, this is the first of them, and the caller says so.
async fn find_issuer(
    fetcher: &Fetcher,
    issuers: &[Certificate],
    certificate: Option<&Certificate>,
) -> Result<Certificate, MonitorSetupError> {
    match (certificate, issuers.first()) {
        (Some(certificate), Some(first)) => Ok(chain::issuer_among(certificate, issuers)
            .unwrap_or(first)
            .clone()),
        (Some(certificate), None) => match chain::fetch_issuer(fetcher, certificate).await {
            Ok((issuer, _url)) => Ok(issuer),
            Err(error) => Err(MonitorSetupError::IssuerNotFound(error)),
        },
        (None, Some(first)) => Ok(first.clone()),
        (None, None) => Err(MonitorSetupError::NoIssuer),
    }
}

/// The URLs that were given, or else the certificates' own; sorted, and each only once.
fn given_or_own(
    given: Vec<String>,
    certificates: &[Certificate],
    urls_of: fn(&Certificate) -> Vec<String>,
) -> Vec<String> {
    let mut urls = BTreeSet::from_iter(given);
    if urls.is_empty() {
        urls.extend(certificates.iter().map(urls_of).flat_map(fetchable));
    }
    urls.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_released_state_file_is_read_and_written_unchanged() {
        let file = serde_json::json!({
            "crls": {"ab12": {
                "number": "0000000000000000000000000000000000000007",
                "this_update": "2026-01-31T09:30:00Z",
                "digest": "cd34",
                "entries": ["0A"],
                "departed": {"0B": "2026-01-30T09:30:00Z"},
            }},
            "lags": {"0C": ["2026-01-01T00:00:00Z", "2026-01-02T00:00:00Z"]},
        });
        let state: MonitorState = serde_json::from_str(&file.to_string()).unwrap();
        assert_eq!(serde_json::to_value(&state).unwrap(), file);
    }
}
