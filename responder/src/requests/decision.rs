//! Decides what a request is told, from facts that are passed in.
//!
//! Three promises are kept here: never `good` after a revocation, never `unauthorized` for a
//! certificate that may be on record, and never a response past its nextUpdate.

use bytes::Bytes;
use recant_pki::live::{LiveRequest, MAX_CERTIFICATES};
use recant_pki::request::{Malformation, ParsedRequest, Rejection};
use recant_pki::response::ErrorStatus;
use recant_pki::{CertId, Hash, Timestamp};

use crate::state::cache::Cached;
use crate::state::catalog::OcspIssuer;
use crate::state::entry::StoredAnswer;
use crate::state::freshness::Confidence;
use crate::state::lookup_queue::LookupError;

/// What an OCSP request is answered with.
pub enum Reply {
    /// Pre-signed, and cacheable.
    Stored(StoredAnswer),
    /// Signed for this request alone.
    Live(Bytes),
    Refused(Refusal),
}

/// Why an OCSP request gets an unsigned error (RFC 6960 §2.3).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    /// The request is malformed, or of a kind for which no response is stored.
    Rejected(Rejection),
    UnknownIssuer,
    UnknownSerial,
    /// The certificate expired too long ago to be answered for.
    Expired,
    /// The certificate is on record, but has no current response.
    NotSigned,
    /// The database has not confirmed recently enough what would have been said.
    Unconfirmed,
    Lookup(LookupError),
    /// Only the live signer can answer, and it has not.
    NeedsSigner,
}

impl Refusal {
    pub fn status(self) -> ErrorStatus {
        match self {
            Self::Rejected(rejection) => rejection.status(),
            Self::UnknownIssuer | Self::UnknownSerial | Self::Expired => ErrorStatus::Unauthorized,
            Self::NotSigned | Self::Unconfirmed | Self::Lookup(_) | Self::NeedsSigner => {
                ErrorStatus::TryLater
            }
        }
    }

    /// Its `cause` in `recant_ocsp_refusals_total` and in the log, if it is counted there.
    pub fn cause(self) -> Option<&'static str> {
        Some(match self {
            Self::Rejected(Rejection::Malformed(_)) => "malformed",
            Self::Rejected(Rejection::Several) => "several_certificates",
            Self::Rejected(Rejection::OtherHash) => "other_hash",
            Self::Rejected(Rejection::HashLength) => "hash_length",
            Self::Rejected(Rejection::LongSerial) => "long_serial",
            Self::UnknownIssuer => "unknown_issuer",
            Self::UnknownSerial => "unknown_serial",
            Self::Expired => "expired_certificate",
            Self::NotSigned => "not_signed",
            Self::Unconfirmed => "unconfirmed",
            Self::Lookup(LookupError::Overloaded) => "overloaded",
            Self::Lookup(LookupError::Database) => "database",
            Self::NeedsSigner => return None,
        })
    }
}

/// Where the answer to an OCSP request is to come from.
#[derive(Debug, PartialEq)]
pub enum OcspRoute {
    Stored(CertId),
    /// From the live signer; or if that fails, from the stored response for `fallback`.
    Live {
        request: Box<LiveRequest>,
        fallback: Option<CertId>,
    },
    Reject(Rejection),
}

impl OcspRoute {
    /// `can_sign_live` says whether there is a signer that may answer for the request's issuer.
    pub fn new(parsed: ParsedRequest, can_sign_live: impl FnOnce(&LiveRequest) -> bool) -> Self {
        if let Some(request) = parsed.live
            && can_sign_live(&request)
        {
            // RFC 9654 §2.1. A nonce that is not going to be echoed is not checked.
            let nonce = request.nonce.as_ref();
            if nonce.is_some_and(|nonce| !nonce.is_valid()) {
                return Self::Reject(Rejection::Malformed(Malformation::NonceLength));
            }
            if request.certificates.len() <= MAX_CERTIFICATES {
                let fallback = parsed.id.ok();
                return Self::Live { request, fallback };
            }
        }
        match parsed.id {
            Ok(id) => Self::Stored(id),
            Err(rejection) => Self::Reject(rejection),
        }
    }

    /// The certificate asked about, if there is just one and a response could be stored for it.
    pub fn cert_id(&self) -> Option<CertId> {
        match self {
            Self::Stored(id) => Some(*id),
            Self::Live { fallback, .. } => *fallback,
            Self::Reject(_) => None,
        }
    }
}

/// The reply for an issuer that is not in the catalog.
pub fn for_unknown_issuer(confidence: Confidence) -> Reply {
    Reply::Refused(if confidence.is_current {
        Refusal::UnknownIssuer
    } else {
        Refusal::Unconfirmed
    })
}

/// The reply for a certificate of a known issuer, whose CertID uses `hash`.
pub fn for_certificate(
    cached: &Cached,
    issuer: OcspIssuer,
    hash: Hash,
    confidence: Confidence,
    now: Timestamp,
) -> Reply {
    let Cached::Known(entry) = cached else {
        return Reply::Refused(if !confidence.is_current {
            // The certificate may have been registered since the log was last read.
            Refusal::Unconfirmed
        } else if issuer.assume_good {
            Refusal::NeedsSigner
        } else {
            Refusal::UnknownSerial
        });
    };
    let Some(answer) = entry.answer(hash, now) else {
        let cutoff = now - issuer.retention;
        let has_expired = entry.expires_at.is_some_and(|expiry| expiry < cutoff);
        return Reply::Refused(if has_expired {
            Refusal::Expired
        } else {
            Refusal::NotSigned
        });
    };
    // A stale `revoked` endangers no one. A stale `good` may hide a revocation.
    if answer.revoked || confidence.is_within_max_staleness {
        Reply::Stored(answer)
    } else {
        Reply::Refused(Refusal::Unconfirmed)
    }
}

/// What came of looking for a CRL in memory.
#[derive(Clone, Copy, Debug)]
pub enum CrlSearch<C> {
    Found(C),
    Missing,
    /// The issuer's CRLs are being read.
    StillLoading,
}

/// Why a CRL's path gets no CRL.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CrlRefusal {
    NeverSigned,
    /// The database may have one.
    NotRead,
    /// The database may have a newer one than that in memory.
    Unconfirmed,
}

/// The CRL, if it may be served. One that is past its nextUpdate may be.
pub fn for_crl<C>(search: CrlSearch<C>, confidence: Confidence) -> Result<C, CrlRefusal> {
    match search {
        CrlSearch::Found(crl) if confidence.is_within_max_staleness => Ok(crl),
        CrlSearch::Found(_) => Err(CrlRefusal::Unconfirmed),
        CrlSearch::Missing if confidence.is_current => Err(CrlRefusal::NeverSigned),
        CrlSearch::Missing | CrlSearch::StillLoading => Err(CrlRefusal::NotRead),
    }
}

#[cfg(test)]
mod tests {
    use recant_pki::live::Nonce;
    use recant_pki::response::ErrorStatus::{MalformedRequest, TryLater, Unauthorized};
    use recant_pki::{Certificate, IssuerHash};
    use recant_store::{IssuerId, StoredResponse};
    use recant_testkit::Ca;

    use super::*;
    use crate::state::entry::samples::{at, entry, good, revoked, unsigned};

    const CURRENT: Confidence = Confidence {
        is_current: true,
        is_within_max_staleness: true,
    };
    const SHORT_OUTAGE: Confidence = Confidence {
        is_current: false,
        is_within_max_staleness: true,
    };
    const LONG_OUTAGE: Confidence = Confidence {
        is_current: false,
        is_within_max_staleness: false,
    };

    fn issuer() -> OcspIssuer {
        OcspIssuer {
            id: IssuerId::default(),
            retention: 100,
            assume_good: false,
        }
    }

    fn told(reply: Reply) -> Result<&'static str, Refusal> {
        match reply {
            Reply::Stored(answer) if answer.revoked => Ok("revoked"),
            Reply::Stored(_) => Ok("good"),
            Reply::Live(_) => Ok("live"),
            Reply::Refused(refusal) => Err(refusal),
        }
    }

    #[test]
    fn a_known_certificate_gets_only_a_response_that_can_be_trusted() {
        use Refusal::{Expired, NotSigned, Unconfirmed};
        let expiring_at_500 = |stored| StoredResponse {
            expires_at: Some(at(500)),
            ..stored
        };
        let cases = [
            (good(), CURRENT, 0, Ok("good")),
            (good(), SHORT_OUTAGE, 0, Ok("good")),
            (good(), LONG_OUTAGE, 0, Err(Unconfirmed)),
            (revoked(), CURRENT, 0, Ok("revoked")),
            (revoked(), LONG_OUTAGE, 0, Ok("revoked")),
            // nextUpdate is at 10,000.
            (good(), CURRENT, 9999, Ok("good")),
            (good(), CURRENT, 10_000, Err(NotSigned)),
            (revoked(), CURRENT, 10_000, Err(NotSigned)),
            (unsigned(), CURRENT, 0, Err(NotSigned)),
            // The issuer answers for 100 seconds after a certificate expires.
            (expiring_at_500(unsigned()), CURRENT, 600, Err(NotSigned)),
            (expiring_at_500(unsigned()), CURRENT, 601, Err(Expired)),
            (expiring_at_500(good()), CURRENT, 601, Ok("good")),
        ];
        for (row, (stored, confidence, now, expected)) in cases.into_iter().enumerate() {
            let cached = Cached::Known(entry(stored));
            let reply = for_certificate(&cached, issuer(), Hash::Sha1, confidence, at(now));
            assert_eq!(told(reply), expected, "row {row}");
        }
    }

    #[test]
    fn a_response_for_one_hash_is_not_given_for_another() {
        let cached = Cached::Known(entry(good()));
        let reply = for_certificate(&cached, issuer(), Hash::Sha256, CURRENT, at(0));
        assert_eq!(told(reply), Err(Refusal::NotSigned));
    }

    #[test]
    fn not_on_record_is_said_only_while_the_database_confirms_it() {
        for (assume_good, confidence, expected) in [
            (false, CURRENT, Refusal::UnknownSerial),
            (false, SHORT_OUTAGE, Refusal::Unconfirmed),
            (true, CURRENT, Refusal::NeedsSigner),
            (true, SHORT_OUTAGE, Refusal::Unconfirmed),
        ] {
            let issuer = OcspIssuer {
                assume_good,
                ..issuer()
            };
            let cached = Cached::UnknownSerial;
            let reply = for_certificate(&cached, issuer, Hash::Sha1, confidence, at(0));
            assert_eq!(told(reply), Err(expected));
        }
        for (confidence, expected) in [
            (CURRENT, Refusal::UnknownIssuer),
            (SHORT_OUTAGE, Refusal::Unconfirmed),
        ] {
            assert_eq!(told(for_unknown_issuer(confidence)), Err(expected));
        }
    }

    #[test]
    fn a_refusal_that_may_pass_is_try_later() {
        for (refusal, status) in [
            (Refusal::Rejected(Rejection::Several), Unauthorized),
            (Refusal::UnknownIssuer, Unauthorized),
            (Refusal::UnknownSerial, Unauthorized),
            (Refusal::Expired, Unauthorized),
            (Refusal::NotSigned, TryLater),
            (Refusal::Unconfirmed, TryLater),
            (Refusal::Lookup(LookupError::Overloaded), TryLater),
            (Refusal::Lookup(LookupError::Database), TryLater),
            (Refusal::NeedsSigner, TryLater),
        ] {
            assert_eq!(refusal.status(), status, "{refusal:?}");
        }
    }

    /// A request for one certificate `count` times, with a nonce of `nonce_len` bytes.
    fn parsed(count: usize, nonce_len: Option<usize>) -> ParsedRequest {
        let ca = Certificate::from_der(&Ca::new("ca").der).unwrap();
        let id = CertId {
            issuer: IssuerHash::of(&ca, Hash::Sha1),
            serial: 1.into(),
        };
        let mut live = LiveRequest::from(id);
        live.certificates = vec![live.certificates[0].clone(); count];
        live.nonce = nonce_len.map(|len| Nonce(vec![0xAA; len]));
        let is_plain = count == 1 && nonce_len.is_none();
        ParsedRequest {
            id: (count == 1).then_some(id).ok_or(Rejection::Several),
            live: (!is_plain).then(|| Box::new(live)),
        }
    }

    #[test]
    fn the_signer_gets_only_what_no_stored_response_fits() {
        for (count, nonce_len, has_signer, expected) in [
            (1, None, true, Ok("stored")),
            (1, Some(16), false, Ok("stored")),
            (1, Some(129), false, Ok("stored")),
            (1, Some(128), true, Ok("live, or else stored")),
            (1, Some(129), true, Err(MalformedRequest)),
            (1, Some(0), true, Err(MalformedRequest)),
            (2, None, false, Err(Unauthorized)),
            (16, None, true, Ok("live only")),
            (17, None, true, Err(Unauthorized)),
        ] {
            let route = match OcspRoute::new(parsed(count, nonce_len), |_| has_signer) {
                OcspRoute::Stored(_) => Ok("stored"),
                OcspRoute::Live { fallback: None, .. } => Ok("live only"),
                OcspRoute::Live { .. } => Ok("live, or else stored"),
                OcspRoute::Reject(rejection) => Err(rejection.status()),
            };
            assert_eq!(route, expected, "{count} {nonce_len:?} {has_signer}");
        }
    }

    #[test]
    fn a_crl_is_neither_served_nor_denied_without_confirmation() {
        use CrlSearch::{Found, Missing, StillLoading};
        for (search, confidence, expected) in [
            (Found(()), CURRENT, Ok(())),
            (Found(()), SHORT_OUTAGE, Ok(())),
            (Found(()), LONG_OUTAGE, Err(CrlRefusal::Unconfirmed)),
            (Missing, CURRENT, Err(CrlRefusal::NeverSigned)),
            (Missing, SHORT_OUTAGE, Err(CrlRefusal::NotRead)),
            (StillLoading, CURRENT, Err(CrlRefusal::NotRead)),
        ] {
            let decision = for_crl(search, confidence);
            assert_eq!(decision, expected, "{search:?} {confidence:?}");
        }
    }
}
