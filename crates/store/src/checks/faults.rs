//! What can be wrong with a stored response, and the SQL that tests for it.

use recant_pki::policy::OcspPolicy;
use recant_pki::{Hash, Timestamp};

use crate::{DelegateId, IssuerId};

/// A response that is dated more than so many seconds ahead was signed by a wrong clock.
const FUTURE_TOLERANCE: i64 = 10;
/// By how many seconds a response's refresh time may exceed the refresh interval. A retry can.
const SCHEDULE_TOLERANCE: i64 = 600;

/// Who should have signed an issuer's responses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ExpectedSigner {
    Ca,
    Delegate(DelegateId),
    /// Each refresher issues its own delegates.
    AnyDelegate,
    /// The caller does not have the configuration in force.
    Unknown,
}

/// What is wrong with a certificate's stored response.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ResponseFault {
    Missing,
    /// It was signed for another status than the current one.
    OtherStatus,
    /// It lacks one of the configured hashes.
    MissingHash,
    /// It is past its nextUpdate.
    Lapsed,
    /// Its delegate is retired, or not on record.
    RetiredSigner,
    /// Its thisUpdate is in the future, so clients refuse it.
    DatedAhead,
    /// It is served, but its signer or its schedule is not the one in force, and no sweep is
    /// replacing it.
    Superseded,
    /// Its bytes are cut short or garbled, or do not say that a revoked certificate is revoked.
    Damaged,
    /// It was signed for a revocation that the record no longer has, as after a restore of only some
    /// tables. It is kept, unserved, so that `good` is not signed until an operator has decided.
    LostRevocation,
}

/// What an issuer's responses are held to.
#[derive(Clone, Copy)]
pub struct ResponseCheck<'a> {
    pub issuer: IssuerId,
    pub policy: &'a OcspPolicy,
    pub signer: ExpectedSigner,
    pub now: Timestamp,
}

impl ResponseCheck<'_> {
    /// The faults that SQL can tell, each with its condition on the certificate `c`, the response `r`
    /// and the delegate `d`. The first that holds counts.
    pub(super) fn sql_conditions(&self) -> [(ResponseFault, String); 7] {
        let now = self.now.unix();
        let latest = now + FUTURE_TOLERANCE;
        [
            (ResponseFault::Missing, "r.next_update IS NULL".into()),
            (ResponseFault::OtherStatus, "r.version <> c.version".into()),
            (ResponseFault::MissingHash, self.lacks_a_hash()),
            (ResponseFault::Lapsed, format!("r.next_update <= {now}")),
            (
                ResponseFault::RetiredSigner,
                "r.delegate_id IS NOT NULL AND (d.id IS NULL OR d.retired_at IS NOT NULL)".into(),
            ),
            (
                ResponseFault::DatedAhead,
                format!("r.this_update IS NULL OR r.this_update > {latest}"),
            ),
            (ResponseFault::Superseded, self.is_superseded()),
        ]
    }

    fn lacks_a_hash(&self) -> String {
        let tests = self.policy.hashes.iter().map(|hash| match hash {
            Hash::Sha1 => " OR r.sha1 IS NULL",
            Hash::Sha256 => " OR r.sha256 IS NULL",
        });
        format!("FALSE{}", tests.collect::<String>())
    }

    fn is_superseded(&self) -> String {
        let other_signer = match self.signer {
            ExpectedSigner::Ca => "r.delegate_id IS NOT NULL".into(),
            ExpectedSigner::Delegate(DelegateId(id)) => {
                format!("r.delegate_id IS DISTINCT FROM {id}")
            }
            ExpectedSigner::AnyDelegate => "r.delegate_id IS NULL".into(),
            ExpectedSigner::Unknown => "FALSE".into(),
        };
        let schedule = self.policy.schedule;
        format!(
            "{other_signer} OR r.next_update > r.this_update + {} OR r.refresh_at > {}",
            schedule.validity,
            self.now.unix() + schedule.refresh + SCHEDULE_TOLERANCE
        )
    }
}
