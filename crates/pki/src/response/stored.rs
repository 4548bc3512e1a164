//! Encodes the responses that are signed ahead of time and stored.
//!
//! An issuer signs millions of these in each cycle, so they are written straight into one buffer.
//! A test holds this encoder to the bytes that rasn-ocsp writes.

use der::oid::db::rfc6960::ID_PKIX_OCSP_ARCHIVE_CUTOFF;

use super::writer::ResponderId;
use crate::{CertId, Reason, SignatureAlgorithm, Status, Timestamp, tlv};

/// Enough for the signed part of a usual response with an ECDSA signature.
const USUAL_LEN: usize = 320;
/// The CertStatus `good`: `[0] IMPLICIT NULL`.
const GOOD: [u8; 2] = [0x80, 0];

/// What one stored response says.
///
/// It has exactly one SingleResponse, since Go, HAProxy and Envoy refuse two.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ResponseContent {
    pub responder: ResponderId,
    pub id: CertId,
    pub status: Status,
    pub produced_at: Timestamp,
    pub this_update: Timestamp,
    pub next_update: Timestamp,
    /// Certificates that expired after this are still answered for (RFC 6960 §4.4.4).
    pub archive_cutoff: Option<Timestamp>,
}

impl ResponseContent {
    /// Returns the response's signed part. `sign` is given the DER ResponseData.
    pub fn sign<E>(
        &self,
        algorithm: SignatureAlgorithm,
        sign: impl FnOnce(&[u8]) -> Result<Vec<u8>, E>,
    ) -> Result<Vec<u8>, E> {
        let mut out = Vec::with_capacity(USUAL_LEN);
        self.put_response_data(&mut out);
        let signature = sign(&out)?;
        algorithm.put_signature(&mut out, &signature);
        Ok(out)
    }

    fn put_response_data(&self, out: &mut Vec<u8>) {
        tlv::nest(out, tlv::SEQUENCE, |out| {
            // responderID: byKey
            tlv::nest(out, tlv::field(2), |out| {
                tlv::put(out, tlv::OCTET_STRING, &self.responder.0)
            });
            self.produced_at.put_generalized(out);
            tlv::nest(out, tlv::SEQUENCE, |out| self.put_single_response(out));
        });
    }

    fn put_single_response(&self, out: &mut Vec<u8>) {
        tlv::nest(out, tlv::SEQUENCE, |out| {
            put_cert_id(out, &self.id);
            put_cert_status(out, self.status);
            self.this_update.put_generalized(out);
            tlv::nest(out, tlv::field(0), |out| {
                self.next_update.put_generalized(out)
            });
            if let Some(cutoff) = self.archive_cutoff {
                put_single_extensions(out, cutoff);
            }
        });
    }
}

fn put_cert_id(out: &mut Vec<u8>, id: &CertId) {
    let [name_hash, key_hash] = id.issuer.digests();
    tlv::nest(out, tlv::SEQUENCE, |out| {
        tlv::nest(out, tlv::SEQUENCE, |out| {
            tlv::put(out, tlv::OID, id.issuer.hash().oid().as_bytes());
            out.extend_from_slice(tlv::NULL);
        });
        tlv::put(out, tlv::OCTET_STRING, name_hash);
        tlv::put(out, tlv::OCTET_STRING, key_hash);
        tlv::put(out, tlv::INTEGER, id.serial.signed_bytes());
    });
}

fn put_cert_status(out: &mut Vec<u8>, status: Status) {
    match status {
        Status::Good => out.extend(GOOD),
        Status::Revoked(revocation) => tlv::nest(out, tlv::field(1), |out| {
            revocation.at.put_generalized(out);
            if revocation.reason != Reason::Unspecified {
                tlv::nest(out, tlv::field(0), |out| {
                    tlv::put(out, tlv::ENUMERATED, &[revocation.reason.code()])
                });
            }
        }),
    }
}

fn put_single_extensions(out: &mut Vec<u8>, archive_cutoff: Timestamp) {
    tlv::nest(out, tlv::field(1), |out| {
        tlv::nest(out, tlv::SEQUENCE, |out| {
            tlv::extension(out, ID_PKIX_OCSP_ARCHIVE_CUTOFF, |out| {
                archive_cutoff.put_generalized(out)
            })
        })
    });
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::ValidityWindow;
    use crate::response::{response_data, single_response};
    use crate::{Hash, IssuerHash, Revocation, Serial};

    fn any_time() -> impl Strategy<Value = Timestamp> {
        (Timestamp::MIN.unix()..=Timestamp::MAX.unix()).prop_map(Timestamp::saturating_from_unix)
    }

    fn any_id() -> impl Strategy<Value = CertId> {
        let issuers = vec![
            IssuerHash::new(Hash::Sha1, &[1; 20], &[2; 20]).unwrap(),
            IssuerHash::new(Hash::Sha256, &[1; 32], &[2; 32]).unwrap(),
        ];
        let serials = prop::collection::vec(any::<u8>(), 1..=32);
        (prop::sample::select(issuers), serials).prop_map(|(issuer, serial)| CertId {
            issuer,
            serial: Serial::from_signed_bytes(&serial).unwrap(),
        })
    }

    fn any_status() -> impl Strategy<Value = Status> {
        let revoked = (any_time(), prop::sample::select(Reason::ALL.to_vec()))
            .prop_map(|(at, reason)| Status::Revoked(Revocation::new(at, reason)));
        prop_oneof![Just(Status::Good), revoked]
    }

    #[test]
    fn the_batch_encoder_writes_the_same_bytes_as_rasn() {
        let inputs = (
            any_id(),
            any_status(),
            any_time(),
            prop::option::of(any_time()),
        );
        recant_testkit::seeded(inputs, |(id, status, now, archive_cutoff)| {
            let responder = ResponderId([3; 20]);
            let window = ValidityWindow {
                this_update: now - 60,
                next_update: now + 3600,
            };
            let content = ResponseContent {
                responder,
                id,
                status,
                produced_at: now,
                this_update: window.this_update,
                next_update: window.next_update,
                archive_cutoff,
            };
            let mut by_hand = Vec::new();
            content.put_response_data(&mut by_hand);

            let single = single_response(id.to_rasn(), status.into(), window, archive_cutoff);
            assert_eq!(by_hand, response_data(responder, now, vec![single], None));
        });
    }
}
