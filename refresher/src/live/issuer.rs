//! Decides what a live response says about a certificate.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use recant_pki::crl::Coverage;
use recant_pki::live::{IssuerDigests, LiveRequest, LiveStatus};
use recant_pki::policy::OcspPolicy;
use recant_pki::{CertStatus, Status, Timestamp};
use recant_store::{Issuer, IssuerId, Store, StoreError, ToSign, TrustLimit};

use crate::keys::Signer;
use crate::ocsp::earliest_this_update;
use crate::tasks::lock;

/// How long [`GoodLimits`] are reused. They carry their own deadlines, so reuse extends nothing.
const LIMITS_CACHE_TIME: Duration = Duration::from_secs(1);

/// Until when the issuer's sources allow `good` to be said.
#[derive(Clone, Copy)]
pub(super) struct GoodLimits {
    trust: TrustLimit,
    /// With `assume_good`, until when the CA's own CRLs list every revocation.
    covered_until: Timestamp,
}

/// An issuer that is answered live.
pub(crate) struct LiveIssuer {
    issuer: Issuer,
    digests: [IssuerDigests; 4],
    /// The issuer's policy, with the validity of a live response.
    policy: OcspPolicy,
    /// Whoever renews the delegate stores it here, so that no request ever causes a renewal.
    signer: Arc<ArcSwapOption<Signer>>,
    cached_limits: Mutex<Option<(Instant, GoodLimits)>>,
}

impl LiveIssuer {
    /// Each response lasts for `validity` seconds from when it is signed.
    pub fn new(
        issuer: Issuer,
        mut policy: OcspPolicy,
        validity: i64,
        signer: Arc<ArcSwapOption<Signer>>,
    ) -> Arc<Self> {
        policy.schedule.validity = validity + policy.schedule.backdate;
        Arc::new(Self {
            digests: IssuerDigests::of(&issuer.certificate),
            issuer,
            policy,
            signer,
            cached_limits: Mutex::default(),
        })
    }

    pub(super) fn id(&self) -> IssuerId {
        self.issuer.id
    }

    pub(super) fn name(&self) -> &str {
        self.issuer.name.as_str()
    }

    pub(super) fn policy(&self) -> &OcspPolicy {
        &self.policy
    }

    pub(super) fn is_asked_by(&self, request: &LiveRequest) -> bool {
        request.is_for(&self.digests)
    }

    /// The current signer, unless that is the CA itself, which no request may reach.
    pub(super) fn delegate(&self) -> Option<Arc<Signer>> {
        let signer = self.signer.load_full()?;
        signer.is_delegate().then_some(signer)
    }

    pub(super) async fn good_limits(&self, store: &Store) -> Result<GoodLimits, StoreError> {
        if let Some((read_at, limits)) = *lock(&self.cached_limits)
            && read_at.elapsed() < LIMITS_CACHE_TIME
        {
            return Ok(limits);
        }
        let limits = GoodLimits {
            covered_until: self.covered_until(store).await?,
            trust: store.trust_limit(self.id()).await?,
        };
        *lock(&self.cached_limits) = Some((Instant::now(), limits));
        Ok(limits)
    }

    async fn covered_until(&self, store: &Store) -> Result<Timestamp, StoreError> {
        // This process may not have heard that it has been turned off.
        if !self.policy.assume_good || !store.policy(self.id()).await?.ocsp.assume_good {
            return Ok(Timestamp::MIN);
        }
        let mut crls = store.source_crls(self.id()).await?;
        crls.retain(|crl| !crl.is_delta && crl.next_update > Some(store.now()));
        let coverages: Vec<_> = crls.iter().map(|crl| &crl.coverage).collect();
        let may_issue_cas = self.issuer.certificate.may_issue_cas();
        if !Coverage::is_complete(&coverages, self.policy.assume_good_shards, may_issue_cas) {
            return Ok(Timestamp::MIN);
        }
        let first_to_lapse = crls.iter().filter_map(|crl| crl.next_update).min();
        Ok(first_to_lapse.unwrap_or(Timestamp::MIN))
    }
}

/// What to say of a certificate, given its record if it has one. `None` if nothing can be vouched
/// for, because a source has lapsed or the signer has expired.
pub(super) fn live_status(
    record: Option<&ToSign>,
    policy: &OcspPolicy,
    limits: GoodLimits,
    signer_expiry: Timestamp,
    now: Timestamp,
) -> Option<LiveStatus> {
    let GoodLimits {
        trust,
        covered_until,
    } = limits;
    let (status, valid_until) = match record.map(|record| record.status) {
        Some(Status::Good) if trust.has_lapsed(now) => return None,
        Some(Status::Good) => (CertStatus::Good, trust.limit()),
        Some(revoked) => (revoked.into(), Timestamp::MAX),
        None if covered_until > now && !trust.has_lapsed(now) => {
            (CertStatus::Good, covered_until.min(trust.limit()))
        }
        None => (CertStatus::Unknown, Timestamp::MAX),
    };
    let floor = record.and_then(earliest_this_update);
    let expiry = signer_expiry.min(valid_until);
    Some(LiveStatus {
        status,
        window: policy.schedule.window(now, floor, expiry)?,
        archive_cutoff: policy.archive_cutoff(now),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{at, record, revoked};

    #[test]
    fn good_is_said_only_while_the_sources_vouch_for_it() {
        const SIGNER_EXPIRY: i64 = 900;
        let good = Some(Status::Good);
        let revoked = Some(revoked(-100));
        for (on_record, trusted_until, covered_until, expected) in [
            (good, 1, 0, Some((good, SIGNER_EXPIRY))),
            (good, 0, 0, None),
            (revoked, 0, 0, Some((revoked, SIGNER_EXPIRY))),
            (None, 1, 0, Some((None, SIGNER_EXPIRY))),
            (None, 1, 300, Some((good, 300))),
            (None, 0, 300, Some((None, SIGNER_EXPIRY))),
        ] {
            let limits = GoodLimits {
                trust: TrustLimit {
                    trusted_until: Some(at(trusted_until)),
                    good_until: None,
                },
                covered_until: at(covered_until),
            };
            let record = on_record.map(record);
            let policy = OcspPolicy::default();
            let found = live_status(record.as_ref(), &policy, limits, at(SIGNER_EXPIRY), at(0));
            let found = found.map(|live| (live.status.known(), live.window.next_update - at(0)));
            assert_eq!(found, expected, "{on_record:?}, {trusted_until}");
        }
    }
}
