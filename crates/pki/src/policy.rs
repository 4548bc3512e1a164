//! An issuer's policy, and the times that follow from it. Durations are in seconds.
//!
//! The policy is stored with the issuer as JSON. Every field has a default and unknown ones are
//! ignored, so that an older binary can read what a newer one wrote.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::crl::Scope;
pub use crate::time::CLOCK_SKEW;
use crate::{Hash, IssuerName, Profile, Timestamp};

const MINUTE: i64 = 60;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;

/// The most by which something is re-signed ahead of its planned replacement.
const MAX_LEAD: i64 = 5 * MINUTE;
/// The part of the refresh period over which responses that were signed together are spread.
const SPREAD_OVER: f64 = 0.75;

/// The part of an issuer's configuration that every process needs, and so is stored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Policy {
    pub ocsp: OcspPolicy,
    pub crl: CrlPolicy,
    /// How many certificates one operator may revoke in an hour without a second one's approval.
    pub approval_above: Option<u64>,
    /// Whether the rules of [`crate::webpki`] apply.
    pub webpki: bool,
}

impl Policy {
    /// The profile that [`Self::webpki`] stands for.
    pub fn profile(&self) -> Profile {
        if self.webpki {
            Profile::Webpki
        } else {
            Profile::Private
        }
    }

    /// The earliest thisUpdate for a CRL. `previous` is the thisUpdate of the one before it, and
    /// `last_change` is the latest revocation or release that it reports.
    ///
    /// Only under the webpki profile does a change limit the backdating. Under the private profile,
    /// that would make every server with a slow clock refuse all of its clients after each
    /// revocation.
    pub fn crl_floor(
        &self,
        previous: Option<Timestamp>,
        last_change: Option<Timestamp>,
    ) -> Option<Timestamp> {
        if self.webpki {
            previous.max(last_change)
        } else {
            previous
        }
    }
}

/// How an issuer's OCSP responses are signed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct OcspPolicy {
    pub schedule: Schedule,
    /// The CertID hashes for which responses are pre-signed.
    pub hashes: BTreeSet<Hash>,
    /// Whether requests that no stored answer fits are signed as they come.
    pub live: bool,
    /// How long after a certificate's expiry its status is still given.
    pub retention: i64,
    /// Whether a serial that the CA's own CRLs do not list is answered `good`.
    pub assume_good: bool,
    /// How many shards the CA's own CRLs come in, or 0 if they are not sharded.
    pub assume_good_shards: u16,
}

impl OcspPolicy {
    /// The archive cutoff for a response signed `now` (RFC 6960 §4.4.4), if there is a retention.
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
                backdate: MINUTE,
            },
            hashes: Hash::ALL.into(),
            live: false,
            retention: 0,
            assume_good: false,
            assume_good_shards: 0,
        }
    }
}

/// Which CRLs an issuer has, and how they are signed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CrlPolicy {
    pub schedule: Schedule,
    /// Further URL paths that serve the CRL, for certificates already in the field.
    pub paths: Vec<String>,
    /// Where clients fetch the CRLs: the start of the URLs that are written into them.
    pub base_url: Option<String>,
    /// How many shards are issued besides the full CRL.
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
                backdate: MINUTE,
            },
            paths: Vec::new(),
            base_url: None,
            shards: 0,
            delta: None,
            full_interval: HOUR,
        }
    }
}

impl CrlPolicy {
    /// The CRLs that are issued, in the order to build them.
    pub fn scopes(&self) -> impl Iterator<Item = Scope> + use<> {
        (1..=self.shards)
            .map(Scope::Shard)
            .chain([Scope::Full])
            .chain(self.delta.map(|_| Scope::Delta))
    }

    /// Whether this CRL is one of [`Self::scopes`].
    pub fn has(&self, scope: Scope) -> bool {
        match scope {
            Scope::Full => true,
            Scope::Delta => self.delta.is_some(),
            Scope::Shard(number) => (1..=self.shards).contains(&number),
        }
    }

    /// The schedule of one CRL. Only a delta has one of its own.
    pub fn schedule_of(&self, scope: Scope) -> Schedule {
        match (scope, self.delta) {
            (Scope::Delta, Some(refresh)) => {
                let backdate = self.schedule.backdate;
                let outlasts_two_missed_reissues = 3 * refresh + backdate;
                Schedule {
                    validity: self.schedule.validity.min(outlasts_two_missed_reissues),
                    refresh,
                    backdate,
                }
            }
            _ => self.schedule,
        }
    }

    /// The URL of one CRL or, with no `base_url`, only its path.
    pub fn url(&self, issuer: &IssuerName, scope: Scope) -> String {
        let base_url = self.base_url.as_deref().unwrap_or_default();
        format!("{}{}", base_url.trim_end_matches('/'), scope.path(issuer))
    }
}

/// How long a response or a CRL lasts, and how often it is replaced.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    /// The time from thisUpdate to nextUpdate.
    pub validity: i64,
    /// The time from one signing to the next.
    pub refresh: i64,
    /// How far thisUpdate is set before the signing, for clients whose clocks are slow.
    pub backdate: i64,
}

/// Why a schedule cannot be kept.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ScheduleError {
    #[error("refresh must be at least 1s")]
    NoRefresh,
    #[error(
        "refresh ({}s) plus backdate ({}s) must be shorter than validity ({}s), \
         or what is signed expires before it is replaced",
        .0.refresh, .0.backdate, .0.validity
    )]
    ExpiresFirst(Schedule),
}

/// The time for which a response or a CRL is current.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ValidityWindow {
    pub this_update: Timestamp,
    pub next_update: Timestamp,
}

impl Schedule {
    /// Checks that what is signed will be replaced before it expires.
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
    /// Backdating stops at `floor`. For an OCSP response that is the change of status that it
    /// reports; for a CRL, see [`Policy::crl_floor`].
    pub fn window(
        &self,
        now: Timestamp,
        floor: Option<Timestamp>,
        signer_expiry: Timestamp,
    ) -> Option<ValidityWindow> {
        let backdated = now - self.backdate;
        let this_update = backdated.max(floor.unwrap_or(Timestamp::MIN)).min(now);
        let next_update = (this_update + self.validity).min(signer_expiry);
        (next_update > now).then_some(ValidityWindow {
            this_update,
            next_update,
        })
    }

    /// How long before its planned replacement something is re-signed, so that the new one is in
    /// place when HTTP caches come back for it.
    pub fn lead(&self) -> i64 {
        (self.refresh / 10).min(MAX_LEAD)
    }

    /// When a response signed `now` is to be replaced. `planned` is that time for its predecessor.
    ///
    /// A response that is re-signed on time keeps its turn in the cycle. Any other is moved earlier
    /// by `spread`, from 0 to 1, so that a million signed together do not fall due together.
    pub fn next_refresh(
        &self,
        now: Timestamp,
        planned: Option<Timestamp>,
        spread: f64,
    ) -> Timestamp {
        if let Some(planned) = planned
            && self.is_on_time(now, planned)
        {
            return planned + (self.refresh - self.lead());
        }
        let earlier_by = (spread * SPREAD_OVER * self.refresh as f64) as i64;
        now + (self.refresh - earlier_by)
    }

    /// Whether `now` is no more than the lead before `planned`, or an eighth of a period after it.
    fn is_on_time(&self, now: Timestamp, planned: Timestamp) -> bool {
        let lateness = now - planned;
        (-self.lead()..=self.refresh / 8).contains(&lateness)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Its lead is 80 seconds.
    const SCHEDULE: Schedule = Schedule {
        validity: 3000,
        refresh: 800,
        backdate: 60,
    };

    fn at(seconds: i64) -> Timestamp {
        Timestamp::saturating_from_unix(seconds)
    }

    #[test]
    fn a_schedule_must_replace_what_it_signs_before_that_expires() {
        let with_refresh = |refresh| Schedule {
            refresh,
            ..SCHEDULE
        };
        let expires_first = |refresh| Err(ScheduleError::ExpiresFirst(with_refresh(refresh)));
        for (refresh, expected) in [
            (0, Err(ScheduleError::NoRefresh)),
            (1, Ok(())),
            (2939, Ok(())),
            (2940, expires_first(2940)),
            (i64::MAX, expires_first(i64::MAX)),
        ] {
            assert_eq!(with_refresh(refresh).check(), expected, "{refresh}");
        }
    }

    #[test]
    fn a_window_is_backdated_down_to_its_floor_and_ends_with_its_signer() {
        let now = at(1000);
        for (floor, signer_expiry, expected) in [
            (None, 9000, Some((940, 3940))),
            (Some(900), 9000, Some((940, 3940))),
            (Some(990), 9000, Some((990, 3990))),
            (Some(1100), 9000, Some((1000, 4000))),
            (None, 1001, Some((940, 1001))),
            (None, 1000, None),
        ] {
            let window = SCHEDULE.window(now, floor.map(at), at(signer_expiry));
            let ends = window.map(|window| (window.this_update.unix(), window.next_update.unix()));
            assert_eq!(
                ends, expected,
                "floor {floor:?}, signer until {signer_expiry}"
            );
        }
    }

    #[test]
    fn the_lead_is_a_tenth_of_the_period_and_at_most_five_minutes() {
        for (refresh, lead) in [(9, 0), (800, 80), (DAY, 300)] {
            assert_eq!(
                Schedule {
                    refresh,
                    ..SCHEDULE
                }
                .lead(),
                lead,
                "{refresh}"
            );
        }
    }

    #[test]
    fn only_a_response_that_is_re_signed_on_time_keeps_its_turn() {
        for (now, planned, spread, expected) in [
            // On time, from the lead before the plan to an eighth of the period after it.
            (920, Some(1000), 0.5, 1720),
            (1100, Some(1000), 0.5, 1720),
            // Early, late or new.
            (919, Some(1000), 0.0, 919 + 800),
            (1101, Some(1000), 0.5, 1101 + 500),
            (1000, None, 0.0, 1000 + 800),
            (1000, None, 1.0, 1000 + 200),
        ] {
            let next = SCHEDULE.next_refresh(at(now), planned.map(at), spread);
            assert_eq!(next, at(expected), "at {now}, planned for {planned:?}");
        }
    }

    #[test]
    fn only_under_webpki_does_a_change_stop_a_crls_backdating() {
        for (webpki, previous, last_change, expected) in [
            (false, Some(10), Some(20), Some(10)),
            (false, None, Some(20), None),
            (true, Some(10), Some(20), Some(20)),
            (true, Some(30), Some(20), Some(30)),
            (true, None, Some(20), Some(20)),
        ] {
            let policy = Policy {
                webpki,
                ..Policy::default()
            };
            let floor = policy.crl_floor(previous.map(at), last_change.map(at));
            assert_eq!(
                floor,
                expected.map(at),
                "webpki: {webpki}, after {previous:?}"
            );
        }
    }

    #[test]
    fn shards_are_built_first_and_the_delta_last() {
        use Scope::{Delta, Full, Shard};
        for (shards, delta, expected) in [
            (0, None, vec![Full]),
            (0, Some(HOUR), vec![Full, Delta]),
            (2, Some(HOUR), vec![Shard(1), Shard(2), Full, Delta]),
        ] {
            let policy = CrlPolicy {
                shards,
                delta,
                ..CrlPolicy::default()
            };
            assert_eq!(policy.scopes().collect::<Vec<_>>(), expected);
        }
    }

    #[test]
    fn a_delta_outlasts_two_missed_reissues_but_never_a_full_crl() {
        for (refresh, validity) in [(100, 360), (2000, SCHEDULE.validity)] {
            let policy = CrlPolicy {
                schedule: SCHEDULE,
                delta: Some(refresh),
                ..CrlPolicy::default()
            };
            assert_eq!(
                policy.schedule_of(Scope::Delta),
                Schedule {
                    validity,
                    refresh,
                    ..SCHEDULE
                }
            );
            assert_eq!(policy.schedule_of(Scope::Full), SCHEDULE);
        }
    }

    #[test]
    fn an_archive_cutoff_is_stated_only_with_a_retention() {
        for (retention, expected) in [(0, None), (100, Some(at(900)))] {
            let policy = OcspPolicy {
                retention,
                ..OcspPolicy::default()
            };
            assert_eq!(policy.archive_cutoff(at(1000)), expected);
        }
    }
}
