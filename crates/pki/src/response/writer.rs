//! OCSP responses (RFC 6960 §4.2), in the lightweight profile (RFC 5019 §2.2).
//!
//! A response is made in two steps. The signer makes its *signed part*: the response data, the
//! algorithm and the signature. That is what is stored. [`assemble`] adds the envelope, and the
//! delegate's certificate, when it is served.

use der::oid::db::rfc6960::{ID_PKIX_OCSP_ARCHIVE_CUTOFF, ID_PKIX_OCSP_BASIC, ID_PKIX_OCSP_NONCE};

use crate::policy::ValidityWindow;
use crate::{CertId, Hash, PublicKey, Reason, SignatureAlgorithm, Status, Timestamp, tlv};

/// An unsigned refusal (RFC 6960 §2.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorStatus {
    MalformedRequest,
    TryLater,
    Unauthorized,
}

impl ErrorStatus {
    pub fn der(self) -> &'static [u8] {
        match self {
            Self::MalformedRequest => b"\x30\x03\x0A\x01\x01",
            Self::TryLater => b"\x30\x03\x0A\x01\x03",
            Self::Unauthorized => b"\x30\x03\x0A\x01\x06",
        }
    }
}

/// A ResponderID by key: the SHA-1 of the signer's key, whatever its key identifier says.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ResponderId(pub [u8; 20]);

impl ResponderId {
    pub fn of(signer: &PublicKey) -> Self {
        let mut id = [0; 20];
        id.copy_from_slice(Hash::Sha1.digest(&signer.bits).as_ref());
        Self(id)
    }
}

/// What one stored response says. It has exactly one SingleResponse, since Go, HAProxy and Envoy
/// refuse two.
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
    /// Returns the signed part. `sign` is given the DER ResponseData.
    pub fn sign<E>(
        &self,
        algorithm: SignatureAlgorithm,
        sign: impl FnOnce(&[u8]) -> Result<Vec<u8>, E>,
    ) -> Result<Vec<u8>, E> {
        let window = ValidityWindow {
            this_update: self.this_update,
            next_update: self.next_update,
        };
        let single = |out: &mut Vec<u8>| {
            put_single(
                out,
                |out| self.id.put(out),
                Some(self.status),
                window,
                self.archive_cutoff,
            )
        };
        seal(
            self.responder,
            self.produced_at,
            single,
            None,
            algorithm,
            sign,
        )
    }
}

/// Writes ResponseData around the SingleResponses that `singles` appends, and signs it.
pub(crate) fn seal<E>(
    responder: ResponderId,
    produced_at: Timestamp,
    singles: impl FnOnce(&mut Vec<u8>),
    nonce: Option<&[u8]>,
    algorithm: SignatureAlgorithm,
    sign: impl FnOnce(&[u8]) -> Result<Vec<u8>, E>,
) -> Result<Vec<u8>, E> {
    let mut out = Vec::with_capacity(320);
    tlv::nest(&mut out, tlv::SEQUENCE, |out| {
        tlv::nest(out, tlv::field(2), |out| {
            tlv::put(out, tlv::OCTET_STRING, &responder.0)
        });
        produced_at.put_generalized(out);
        tlv::nest(out, tlv::SEQUENCE, singles);
        if let Some(nonce) = nonce {
            tlv::extensions(out, 1, |out| {
                tlv::extension(out, ID_PKIX_OCSP_NONCE, |out| out.extend_from_slice(nonce))
            });
        }
    });
    let signature = sign(&out)?;
    algorithm.put_signature(&mut out, &signature);
    Ok(out)
}

/// A status of `None` is `unknown`.
pub(crate) fn put_single(
    out: &mut Vec<u8>,
    id: impl FnOnce(&mut Vec<u8>),
    status: Option<Status>,
    window: ValidityWindow,
    archive_cutoff: Option<Timestamp>,
) {
    tlv::nest(out, tlv::SEQUENCE, |out| {
        id(out);
        match status {
            Some(Status::Good) => out.extend([0x80, 0x00]),
            None => out.extend([0x82, 0x00]),
            Some(Status::Revoked(revocation)) => tlv::nest(out, tlv::field(1), |out| {
                revocation.at.put_generalized(out);
                // Left out as it is on the CRL, so that the two agree.
                if revocation.reason != Reason::Unspecified {
                    tlv::put(
                        out,
                        tlv::field(0),
                        &[tlv::ENUMERATED, 1, revocation.reason.code()],
                    );
                }
            }),
        }
        window.this_update.put_generalized(out);
        tlv::nest(out, tlv::field(0), |out| {
            window.next_update.put_generalized(out)
        });
        if let Some(cutoff) = archive_cutoff {
            tlv::extensions(out, 1, |out| {
                tlv::extension(out, ID_PKIX_OCSP_ARCHIVE_CUTOFF, |out| {
                    cutoff.put_generalized(out)
                })
            });
        }
    });
}

/// The OCSPResponse for a signed part. A delegate embeds itself alone and a CA embeds nothing,
/// because Go takes the first embedded certificate for the signer.
pub fn assemble(signed_part: &[u8], delegate: Option<&[u8]>) -> Vec<u8> {
    let basic = |out: &mut Vec<u8>| {
        out.extend_from_slice(signed_part);
        if let Some(certificate) = delegate {
            tlv::nest(out, tlv::field(0), |out| {
                tlv::put(out, tlv::SEQUENCE, certificate)
            });
        }
    };
    let mut out =
        Vec::with_capacity(signed_part.len() + delegate.map_or(0, |der| der.len() + 8) + 34);
    tlv::nest(&mut out, tlv::SEQUENCE, |out| {
        tlv::put(out, tlv::ENUMERATED, &[0]);
        tlv::nest(out, tlv::field(0), |out| {
            tlv::nest(out, tlv::SEQUENCE, |out| {
                tlv::put(out, tlv::OID, ID_PKIX_OCSP_BASIC.as_bytes());
                tlv::nest(out, tlv::OCTET_STRING, |out| {
                    tlv::nest(out, tlv::SEQUENCE, basic)
                });
            });
        });
    });
    out
}
