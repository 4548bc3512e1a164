//! Values for the unit tests.

use recant_pki::crl::{CrlHeader, CrlNumber, Scope};
use recant_pki::{Reason, Revocation, Status, Timestamp};
use recant_store::{CrlHead, CrlState, ToSign};

/// The fingerprint that [`crl`] gives its CRLs.
pub const FINGERPRINT: &str = "ours";

/// So many seconds from the moment that the tests call now.
pub fn at(seconds: i64) -> Timestamp {
    "2030-01-01T00:00:00Z".parse::<Timestamp>().unwrap() + seconds
}

pub fn revoked(seconds: i64) -> Status {
    Status::Revoked(Revocation {
        at: at(seconds),
        reason: Reason::KeyCompromise,
        invalid_since: None,
    })
}

/// A certificate that has never been signed for.
pub fn record(status: Status) -> ToSign {
    ToSign {
        version: 1,
        status,
        expires_at: None,
        released_at: None,
        this_update: None,
        refresh_at: None,
    }
}

pub fn crl_number(number: u64) -> CrlNumber {
    CrlNumber::from_hex(&format!("{number:x}")).unwrap()
}

/// A CRL that was signed at `signed_at` under the default schedule, as of entry 10 of the log.
pub fn crl(scope: Scope, number: u64, signed_at: i64) -> CrlHead {
    CrlHead {
        scope,
        header: CrlHeader {
            number: crl_number(number),
            this_update: at(signed_at - 60),
            next_update: at(signed_at - 60 + 7 * 86_400),
        },
        refresh_at: at(signed_at + 86_400),
        entries: 0,
        size: 0,
        as_of: 10,
        config: FINGERPRINT.into(),
    }
}

/// An issuer with these CRLs, whose last change of status is entry 10 of the log.
pub fn crl_state(heads: impl IntoIterator<Item = CrlHead>) -> CrlState {
    CrlState {
        current: heads.into_iter().map(|head| (head.scope, head)).collect(),
        log_head: 10,
        last_change: 10,
        ..CrlState::default()
    }
}
