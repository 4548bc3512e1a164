//! Live signing, for the requests that no stored response fits: those with a nonce, several
//! certificates or a longer hash.
//!
//! A responder has no keys. It reduces such a request to a [`LiveRequest`] and sends that, as JSON,
//! to a signer. The two may be of different releases, so the JSON must not change.

use aws_lc_rs::digest;
use der::oid::ObjectIdentifier;
use der::oid::db::rfc5912 as oid;
use serde::{Deserialize, Serialize};

pub use crate::nonce::Nonce;
use crate::policy::ValidityWindow;
use crate::response::{self, ResponderId};
use crate::{CertId, CertStatus, Certificate, Serial, SignatureAlgorithm, Timestamp, rasn_values};

/// The most certificates that one request may ask about and still be answered.
pub const MAX_CERTIFICATES: usize = 16;

/// The CertID hashes that are answered live. No two have digests of the same length.
static HASHES: [(ObjectIdentifier, &digest::Algorithm); 4] = [
    (oid::ID_SHA_1, &digest::SHA1_FOR_LEGACY_USE_ONLY),
    (oid::ID_SHA_256, &digest::SHA256),
    (oid::ID_SHA_384, &digest::SHA384),
    (oid::ID_SHA_512, &digest::SHA512),
];

/// An issuer as a live request names it: the hash of its name, followed by the hash of its key.
///
/// The length tells which algorithm made them.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct IssuerDigests(#[serde(with = "hex")] Vec<u8>);

impl IssuerDigests {
    /// The issuer's digests by SHA-1, SHA-256, SHA-384 and SHA-512.
    pub fn of(issuer: &Certificate) -> [Self; 4] {
        HASHES.map(|(_, algorithm)| {
            let name_hash = digest::digest(algorithm, issuer.subject_der());
            let key_hash = digest::digest(algorithm, &issuer.key().bits);
            Self([name_hash.as_ref(), key_hash.as_ref()].concat())
        })
    }

    /// `None` if the CertID uses another hash, or has a digest of the wrong length.
    pub(crate) fn in_cert_id(id: &rasn_ocsp::CertId) -> Option<Self> {
        let (_, algorithm) = HASHES
            .iter()
            .find(|(oid, _)| rasn_values::is_oid(&id.hash_algorithm.algorithm, *oid))?;
        let name_hash: &[u8] = &id.issuer_name_hash;
        let key_hash: &[u8] = &id.issuer_key_hash;
        let len = algorithm.output_len();
        if name_hash.len() != len || key_hash.len() != len {
            return None;
        }
        Some(Self([name_hash, key_hash].concat()))
    }

    fn to_cert_id(&self, serial: &Serial) -> rasn_ocsp::CertId {
        let (name_hash, key_hash) = self.0.split_at(self.0.len() / 2);
        // `LiveRequest::is_for` has ruled out any other length before a request is signed.
        let hash = HASHES
            .iter()
            .find(|(_, algorithm)| algorithm.output_len() == name_hash.len())
            .map_or(oid::ID_SHA_1, |(oid, _)| *oid);
        rasn_values::cert_id(hash, name_hash, key_hash, serial)
    }
}

/// All that a signer is told about a request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LiveRequest {
    /// The certificates, in the order that the client listed them.
    pub certificates: Vec<(IssuerDigests, Serial)>,
    pub nonce: Option<Nonce>,
}

/// What a signer says about one certificate.
pub struct LiveStatus {
    pub status: CertStatus,
    pub window: ValidityWindow,
    /// Certificates that expired after this are still answered for (RFC 6960 §4.4.4).
    pub archive_cutoff: Option<Timestamp>,
}

impl From<CertId> for LiveRequest {
    fn from(id: CertId) -> Self {
        let issuer = IssuerDigests(id.issuer.digests().concat());
        Self {
            certificates: vec![(issuer, id.serial)],
            nonce: None,
        }
    }
}

impl LiveRequest {
    /// Whether the issuer with these digests may answer: every certificate is its own, and the
    /// nonce and the number of certificates are within their limits.
    pub fn is_for(&self, issuer: &[IssuerDigests]) -> bool {
        (1..=MAX_CERTIFICATES).contains(&self.certificates.len())
            && self.nonce.as_ref().is_none_or(Nonce::is_valid)
            && self
                .certificates
                .iter()
                .all(|(digests, _)| issuer.contains(digests))
    }

    /// Returns the signed part of the response, for [`response::assemble`].
    ///
    /// `statuses` has one for each certificate, in order. `sign` is given the DER ResponseData.
    pub fn sign<E>(
        &self,
        statuses: &[LiveStatus],
        responder: ResponderId,
        algorithm: SignatureAlgorithm,
        now: Timestamp,
        sign: impl FnOnce(&[u8]) -> Result<Vec<u8>, E>,
    ) -> Result<Vec<u8>, E> {
        let mut singles = Vec::with_capacity(statuses.len());
        for ((issuer, serial), live) in self.certificates.iter().zip(statuses) {
            singles.push(response::single_response(
                issuer.to_cert_id(serial),
                live.status,
                live.window,
                live.archive_cutoff,
            ));
        }
        let mut signed_part = response::response_data(responder, now, singles, self.nonce.as_ref());
        let signature = sign(&signed_part)?;
        algorithm.put_signature(&mut signed_part, &signature);
        Ok(signed_part)
    }
}
