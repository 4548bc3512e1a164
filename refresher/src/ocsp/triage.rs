//! Decides what a certificate in a signing job needs.

use recant_pki::{Status, Timestamp};
use recant_store::{ToSign, TrustLimit};

/// What to do with one certificate of a job.
#[derive(Debug, PartialEq)]
pub(super) enum Treatment {
    /// Sign its responses.
    Sign,
    /// Sign nothing for now: it is `good`, and a source that could say otherwise is out of date.
    Withhold,
    /// Delete its responses: it expired longer ago than the retention.
    Purge,
    /// Do nothing: it has expired, and its responses are gone already.
    Ignore,
}

/// `retention` is how many seconds after its expiry a certificate is still answered for.
pub(super) fn treatment(
    record: &ToSign,
    retention: i64,
    trust: &TrustLimit,
    now: Timestamp,
) -> Treatment {
    let is_past_retention = record
        .expires_at
        .is_some_and(|expiry| expiry < now - retention);
    if is_past_retention && record.refresh_at.is_some() {
        Treatment::Purge
    } else if is_past_retention {
        Treatment::Ignore
    } else if record.status == Status::Good && trust.has_lapsed(now) {
        Treatment::Withhold
    } else {
        Treatment::Sign
    }
}

#[cfg(test)]
mod tests {
    use super::Treatment::*;
    use super::*;
    use crate::fixtures::{at, record, revoked};

    #[test]
    fn responses_are_purged_only_after_the_retention() {
        for (expires_at, retention, refresh_at, expected) in [
            (None, 0, Some(0), Sign),
            (Some(0), 0, Some(0), Sign),
            (Some(-1), 0, Some(0), Purge),
            (Some(-1), 0, None, Ignore),
            (Some(-100), 100, Some(0), Sign),
            (Some(-101), 100, Some(0), Purge),
        ] {
            let record = ToSign {
                expires_at: expires_at.map(at),
                refresh_at: refresh_at.map(at),
                ..record(Status::Good)
            };
            let found = treatment(&record, retention, &TrustLimit::default(), at(0));
            assert_eq!(found, expected, "expiry {expires_at:?}, kept {retention}");
        }
    }

    #[test]
    fn a_lapsed_source_withholds_good_and_never_a_revocation() {
        for (status, trusted_until, expected) in [
            (Status::Good, 1, Sign),
            (Status::Good, 0, Withhold),
            (revoked(-10), 0, Sign),
        ] {
            let trust = TrustLimit {
                trusted_until: Some(at(trusted_until)),
                good_until: None,
            };
            assert_eq!(treatment(&record(status), 0, &trust, at(0)), expected);
        }
    }
}
