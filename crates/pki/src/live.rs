//! Requests that no stored response fits: those with a nonce, several certificates or a longer hash.

use aws_lc_rs::digest;
use der::Decode;
use der::asn1::OctetStringRef;
use der::oid::ObjectIdentifier;
use der::oid::db::rfc5912 as oid;
use serde::{Deserialize, Serialize};

use crate::policy::ValidityWindow;
use crate::response::{ResponderId, put_single, seal};
use crate::{Certificate, Serial, SignatureAlgorithm, Status, Timestamp};

pub const MAX_CERTIFICATES: usize = 16;

static HASHES: [(ObjectIdentifier, &digest::Algorithm); 4] = [
    (oid::ID_SHA_1, &digest::SHA1_FOR_LEGACY_USE_ONLY),
    (oid::ID_SHA_256, &digest::SHA256),
    (oid::ID_SHA_384, &digest::SHA384),
    (oid::ID_SHA_512, &digest::SHA512),
];

/// The hash of an issuer's name, then that of its key. The length tells the algorithm.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct IssuerDigests(#[serde(with = "hex")] Vec<u8>);

impl IssuerDigests {
    /// By each hash that is answered.
    pub fn of(issuer: &Certificate) -> [Self; 4] {
        HASHES.map(|(_, hash)| {
            Self(
                [issuer.subject_der(), &issuer.key().bits]
                    .map(|part| digest::digest(hash, part).as_ref().to_vec())
                    .concat(),
            )
        })
    }

    pub(crate) fn new(arcs: &[u32], name: &[u8], key: &[u8]) -> Option<Self> {
        let (_, hash) = HASHES
            .iter()
            .find(|(oid, _)| oid.arcs().eq(arcs.iter().copied()))?;
        ([name.len(), key.len()] == [hash.output_len(); 2]).then(|| Self([name, key].concat()))
    }

    fn put_with(&self, serial: &Serial, out: &mut Vec<u8>) {
        let (name, key) = self.0.split_at(self.0.len() / 2);
        let known = HASHES
            .iter()
            .find(|(_, hash)| hash.output_len() == name.len());
        crate::issuer::put_cert_id(out, known.unwrap_or(&HASHES[0]).0, name, key, serial);
    }
}

/// All that a signer is told of a request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LiveRequest {
    pub certificates: Vec<(IssuerDigests, Serial)>,
    pub nonce: Option<Nonce>,
}

/// The extension's value, to be sent back unchanged.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Nonce(#[serde(with = "hex")] pub Vec<u8>);

impl Nonce {
    /// RFC 9654 §2.1. It should be wrapped in an OCTET STRING, but old clients send it bare.
    pub fn inner(&self) -> &[u8] {
        <&OctetStringRef>::from_der(&self.0).map_or(&self.0[..], OctetStringRef::as_bytes)
    }

    pub fn is_valid(&self) -> bool {
        (1..=128).contains(&self.inner().len())
    }
}

/// What a signer says of one certificate. A status of `None` is `unknown`.
pub struct LiveStatus {
    pub status: Option<Status>,
    pub window: ValidityWindow,
    pub archive_cutoff: Option<Timestamp>,
}

impl From<crate::CertId> for LiveRequest {
    fn from(id: crate::CertId) -> Self {
        Self {
            certificates: vec![(IssuerDigests(id.issuer.digests().concat()), id.serial)],
            nonce: None,
        }
    }
}

impl LiveRequest {
    /// Whether it is within the limits, and every certificate is of the issuer with these digests.
    pub fn is_for(&self, issuer: &[IssuerDigests]) -> bool {
        (1..=MAX_CERTIFICATES).contains(&self.certificates.len())
            && self.nonce.as_ref().is_none_or(Nonce::is_valid)
            && self
                .certificates
                .iter()
                .all(|(digests, _)| issuer.contains(digests))
    }

    /// Returns the signed part of a response, with a finding for each certificate.
    pub fn answer<E>(
        &self,
        findings: &[LiveStatus],
        (responder, algorithm): (ResponderId, SignatureAlgorithm),
        now: Timestamp,
        sign: impl FnOnce(&[u8]) -> Result<Vec<u8>, E>,
    ) -> Result<Vec<u8>, E> {
        let singles = |out: &mut Vec<u8>| {
            for ((digests, serial), finding) in self.certificates.iter().zip(findings) {
                put_single(
                    out,
                    |out| digests.put_with(serial, out),
                    finding.status,
                    finding.window,
                    finding.archive_cutoff,
                );
            }
        };
        seal(
            responder,
            now,
            singles,
            self.nonce.as_ref().map(|nonce| &nonce.0[..]),
            algorithm,
            sign,
        )
    }
}
