//! Decides what the evidence about a certificate comes to. There is no I/O here.
//!
//! The evidence is already verified, and current: see `validity`.

use std::fmt;

use recant_pki::{Revocation, Serial, Status, Timestamp};
use serde::Serialize;

use crate::crl::{DeltaOutcome, ValidCrl};
use crate::ocsp::ReportedStatus;

/// The result of a check, for one certificate or for a chain. A worse verdict is greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum CheckVerdict {
    Good,
    /// There is no trustworthy answer.
    Unknown,
    Revoked,
}

impl CheckVerdict {
    /// A chain is as bad as the worst of its certificates.
    pub(super) fn of_chain(verdicts: impl IntoIterator<Item = Self>) -> Self {
        verdicts.into_iter().max().unwrap_or(Self::Unknown)
    }
}

impl fmt::Display for CheckVerdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Good => "good",
            Self::Unknown => "no trustworthy answer",
            Self::Revoked => "revoked",
        })
    }
}

/// What several statuses of one certificate come to.
pub struct Conclusion {
    pub verdict: CheckVerdict,
    /// The first revocation that was reported.
    pub revocation: Option<Revocation>,
    /// Whether the statuses differ among good, revoked and unknown.
    pub has_disagreement: bool,
}

/// Any `revoked` wins. Then `unknown` beats `good`, because absence from a CRL does not outweigh
/// the CA's statement that it never issued the certificate.
pub fn conclude(statuses: &[ReportedStatus]) -> Conclusion {
    let verdict_of = |status: &ReportedStatus| match status {
        ReportedStatus::Good => CheckVerdict::Good,
        ReportedStatus::Unknown => CheckVerdict::Unknown,
        ReportedStatus::Revoked(_) => CheckVerdict::Revoked,
    };
    let best = statuses.iter().map(verdict_of).min();
    let worst = statuses.iter().map(verdict_of).max();
    Conclusion {
        verdict: worst.unwrap_or(CheckVerdict::Unknown),
        revocation: statuses.iter().find_map(|status| status.revocation()),
        has_disagreement: best != worst,
    }
}

/// Why a certificate's absence from CRLs does not show that it is good.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum InconclusiveCrl {
    /// RFC 5280 §3.3 lets an expired certificate leave the CRL.
    #[error("the certificate has expired, and may have left the CRL")]
    CertificateExpired,
    #[error("it is not listed, but may be on the delta")]
    DeltaMissing,
    #[error("these CRLs do not cover every reason")]
    ReasonsNotCovered,
}

/// What a complete CRL shows of a certificate in its scope, which expires at `not_after`.
pub fn status_by_crl(
    crl: &ValidCrl,
    delta: &DeltaOutcome,
    serial: Serial,
    not_after: Timestamp,
) -> Result<Status, InconclusiveCrl> {
    match (crl.status(serial), delta) {
        (Status::Good, _) if not_after < crl.this_update => {
            Err(InconclusiveCrl::CertificateExpired)
        }
        (Status::Good, DeltaOutcome::Missing { .. }) => Err(InconclusiveCrl::DeltaMissing),
        (status, _) => Ok(status),
    }
}

/// Why a valid delta was applied to no complete CRL.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum UnappliedDelta {
    #[error("it is a delta, and no complete CRL that it fits was read")]
    NoBase,
    #[error("another delta was applied in its place")]
    Superseded,
}

impl UnappliedDelta {
    /// Whether the status that such a delta gives is evidence all the same.
    ///
    /// It cannot show that a certificate is good. Its revocations count, except for a hold that the
    /// other delta may have released.
    pub fn still_counts(self, status: Status) -> bool {
        match (status, self) {
            (Status::Good, _) => false,
            (Status::Revoked(_), Self::NoBase) => true,
            (Status::Revoked(revocation), Self::Superseded) => !revocation.is_hold(),
        }
    }
}

#[cfg(test)]
mod tests {
    use recant_pki::Reason;

    use super::*;
    use crate::crl::UnusableDelta;

    fn revocation(reason: Reason) -> Revocation {
        Revocation::new(Timestamp::MIN, reason)
    }

    #[test]
    fn revoked_beats_unknown_and_unknown_beats_good() {
        use ReportedStatus::{Good, Unknown};
        let revoked = ReportedStatus::Revoked(revocation(Reason::Superseded));
        let held = ReportedStatus::Revoked(revocation(Reason::CertificateHold));
        let cases: [(&[_], _, _); 7] = [
            (&[], CheckVerdict::Unknown, false),
            (&[Good, Good], CheckVerdict::Good, false),
            (&[Unknown], CheckVerdict::Unknown, false),
            (&[Good, Unknown], CheckVerdict::Unknown, true),
            (&[Good, revoked, Good], CheckVerdict::Revoked, true),
            (&[Unknown, held], CheckVerdict::Revoked, true),
            (&[held, revoked], CheckVerdict::Revoked, false),
        ];
        for (statuses, verdict, has_disagreement) in cases {
            let conclusion = conclude(statuses);
            assert_eq!(conclusion.verdict, verdict, "{statuses:?}");
            assert_eq!(
                conclusion.has_disagreement, has_disagreement,
                "{statuses:?}"
            );
        }
    }

    #[test]
    fn a_chain_is_as_bad_as_its_worst_certificate() {
        use CheckVerdict::*;
        assert_eq!(CheckVerdict::of_chain([]), Unknown);
        assert_eq!(CheckVerdict::of_chain([Good, Unknown]), Unknown);
        assert_eq!(CheckVerdict::of_chain([Unknown, Revoked, Good]), Revoked);
    }

    #[test]
    fn absence_from_a_crl_is_good_only_if_the_crl_would_have_listed_it() {
        let signed_at = Timestamp::saturating_from_unix(1_000_000);
        let entry = revocation(Reason::Superseded);
        let crl = ValidCrl::example(1, signed_at, &[(7, entry)]);
        let no_delta = DeltaOutcome::NotNeeded;
        let lost_delta = DeltaOutcome::Missing {
            url: None,
            cause: UnusableDelta::NoUrl,
        };
        let cases = [
            (8, signed_at, &no_delta, Ok(Status::Good)),
            (
                8,
                signed_at - 1,
                &no_delta,
                Err(InconclusiveCrl::CertificateExpired),
            ),
            (
                8,
                signed_at,
                &lost_delta,
                Err(InconclusiveCrl::DeltaMissing),
            ),
            (7, signed_at - 1, &lost_delta, Ok(Status::Revoked(entry))),
        ];
        for (serial, not_after, delta, expected) in cases {
            assert_eq!(
                status_by_crl(&crl, delta, serial.into(), not_after),
                expected
            );
        }
    }

    #[test]
    fn an_unapplied_delta_can_revoke_but_cannot_clear() {
        use UnappliedDelta::*;
        let revoked = Status::Revoked(revocation(Reason::KeyCompromise));
        let held = Status::Revoked(revocation(Reason::CertificateHold));
        let cases = [
            (NoBase, Status::Good, false),
            (NoBase, held, true),
            (Superseded, held, false),
            (Superseded, revoked, true),
        ];
        for (delta, status, counts) in cases {
            assert_eq!(delta.still_counts(status), counts, "{delta:?}, {status}");
        }
    }
}
