//! An issuer's policy, and the times that follow from it. Durations are in seconds.
//!
//! The policy is stored with the issuer as JSON, so every field has a default and unknown ones are
//! passed over: an older binary can read what a newer one wrote.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::crl::Scope;
pub use crate::time::CLOCK_SKEW;
use crate::{Hash, IssuerName, Timestamp};

const DAY: i64 = 86_400;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Policy {
    pub ocsp: OcspPolicy,
    pub crl: CrlPolicy,
    /// How many certificates one operator may revoke in an hour without a second one's approval.
    pub approval_above: Option<u64>,
    /// Whether the rules of [`crate::webpki`] bind.
    pub webpki: bool,
}

impl Policy {
    /// The earliest thisUpdate for a CRL. `previous` is the thisUpdate of the one before it, and
    /// `last_change` the latest revocation or release that it reports.
    ///
    /// Only the Web PKI's CRLs give up their backdating for a change. Under the private profile that
    /// would have every server with a slow clock refuse all of its clients after each revocation.
    pub fn crl_floor(
        &self,
        previous: Option<Timestamp>,
        last_change: Option<Timestamp>,
    ) -> Option<Timestamp> {
        previous.max(last_change.filter(|_| self.webpki))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct OcspPolicy {
    pub schedule: Schedule,
    pub hashes: BTreeSet<Hash>,
    /// Whether requests that no stored answer fits are signed as they come.
    pub live: bool,
    /// How long after a certificate's expiry its status is still given.
    pub retention: i64,
    /// Whether a serial that the CA's own CRLs do not list is answered `good`.
    pub assume_good: bool,
    /// How many shards those CRLs come in.
    pub assume_good_shards: u16,
}

impl OcspPolicy {
    pub fn archive_cutoff(&self, now: Timestamp) -> Option<Timestamp> {
        (self.retention > 0).then(|| now - self.retention)
    }
}

impl Default for OcspPolicy {
    fn default() -> Self {
        Self {
            schedule: Schedule {
                validity: 4 * DAY,
                refresh: DAY,
                backdate: 60,
            },
            hashes: Hash::ALL.into(),
            live: false,
            retention: 0,
            assume_good: false,
            assume_good_shards: 0,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CrlPolicy {
    pub schedule: Schedule,
    /// Further URL paths that serve the CRL, for certificates already in the field.
    pub paths: Vec<String>,
    pub base_url: Option<String>,
    pub shards: u16,
    /// How often a delta is reissued, if there is one.
    pub delta: Option<i64>,
    /// With shards or a delta, how soon the full CRL follows a change.
    pub full_interval: i64,
}

impl Default for CrlPolicy {
    fn default() -> Self {
        Self {
            schedule: Schedule {
                validity: 7 * DAY,
                refresh: DAY,
                backdate: 60,
            },
            paths: Vec::new(),
            base_url: None,
            shards: 0,
            delta: None,
            full_interval: 3600,
        }
    }
}

impl CrlPolicy {
    /// Those that are issued, in the order to build them.
    pub fn scopes(&self) -> impl Iterator<Item = Scope> + use<> {
        (1..=self.shards)
            .map(Scope::Shard)
            .chain([Scope::Full])
            .chain(self.delta.map(|_| Scope::Delta))
    }

    pub fn schedule_of(&self, scope: Scope) -> Schedule {
        let Schedule {
            validity, backdate, ..
        } = self.schedule;
        match self.delta.filter(|_| scope == Scope::Delta) {
            // It outlasts two missed reissues.
            Some(refresh) => Schedule {
                validity: validity.min(3 * refresh + backdate),
                refresh,
                backdate,
            },
            None => self.schedule,
        }
    }

    /// With no `base_url`, only its path.
    pub fn url(&self, issuer: &IssuerName, scope: Scope) -> String {
        format!(
            "{}{}",
            self.base_url
                .as_deref()
                .unwrap_or_default()
                .trim_end_matches('/'),
            scope.path(issuer)
        )
    }
}

/// How long a response or a CRL lasts, and how often it is replaced.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    pub validity: i64,
    pub refresh: i64,
    pub backdate: i64,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ScheduleError {
    #[error("refresh must be at least 1s")]
    NoRefresh,
    #[error(
        "refresh ({}s) plus backdate ({}s) must be shorter than validity ({}s), or what is signed expires before it is replaced",
        .0.refresh, .0.backdate, .0.validity
    )]
    ExpiresFirst(Schedule),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ValidityWindow {
    pub this_update: Timestamp,
    pub next_update: Timestamp,
}

impl Schedule {
    pub fn check(&self) -> Result<(), ScheduleError> {
        if self.refresh < 1 {
            Err(ScheduleError::NoRefresh)
        } else if self.refresh.saturating_add(self.backdate) >= self.validity {
            Err(ScheduleError::ExpiresFirst(*self))
        } else {
            Ok(())
        }
    }

    /// The window for something signed `now`; `None` once the signer has expired.
    ///
    /// Backdating stops at `floor`. For an OCSP response that is the change of status that it reports;
    /// for a CRL, see [`Policy::crl_floor`].
    pub fn window(
        &self,
        now: Timestamp,
        floor: Option<Timestamp>,
        signer_expiry: Timestamp,
    ) -> Option<ValidityWindow> {
        let this_update = (now - self.backdate)
            .max(floor.unwrap_or(Timestamp::MIN))
            .min(now);
        let next_update = (this_update + self.validity).min(signer_expiry);
        (next_update > now).then_some(ValidityWindow {
            this_update,
            next_update,
        })
    }

    /// How long before its planned replacement something is re-signed, so that the new one is in
    /// place when HTTP caches come back for it.
    pub fn lead(&self) -> i64 {
        (self.refresh / 10).min(300)
    }

    /// When a response signed `now` is to be replaced.
    ///
    /// One that was re-signed on time keeps its place in the cycle. Any other is put where
    /// `spread` (0 to 1) says, so that a million signed together do not fall due together.
    pub fn next_refresh(
        &self,
        now: Timestamp,
        planned: Option<Timestamp>,
        spread: f64,
    ) -> Timestamp {
        let (lead, refresh) = (self.lead(), self.refresh);
        match planned {
            Some(planned) if (-lead..=refresh / 8).contains(&(now - planned)) => {
                planned + (refresh - lead)
            }
            _ => now + (refresh - (spread * 0.75 * refresh as f64) as i64),
        }
    }
}
