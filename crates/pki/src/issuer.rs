//! How an issuer is named: by operators, and by OCSP clients.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::digest;
use der::oid::db::rfc5912::{ID_SHA_1, ID_SHA_256};

use crate::{Certificate, Serial, tlv};

/// An issuer's short name. It ends up in URLs, so it is `[a-z0-9][a-z0-9_-]*`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IssuerName(String);

#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} cannot name an issuer; use up to 64 lower-case letters, digits, - and _, starting with a letter or digit"
)]
pub struct IssuerNameError(String);

impl IssuerName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for IssuerName {
    type Err = IssuerNameError;

    fn from_str(text: &str) -> Result<Self, IssuerNameError> {
        let valid = (1..=64).contains(&text.len())
            && !text.starts_with(['-', '_'])
            && text
                .bytes()
                .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_'));
        valid
            .then(|| Self(text.to_owned()))
            .ok_or_else(|| IssuerNameError(crate::text::excerpt(text)))
    }
}

impl fmt::Display for IssuerName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

crate::serde_as_text!(IssuerName);

/// A CertID hash for which responses are pre-signed.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Hash {
    Sha1,
    Sha256,
}

impl Hash {
    /// In the order of `hash as usize`.
    pub const ALL: [Self; 2] = [Self::Sha1, Self::Sha256];

    pub fn name(self) -> &'static str {
        match self {
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
        }
    }

    fn algorithm(self) -> &'static digest::Algorithm {
        match self {
            Self::Sha1 => &digest::SHA1_FOR_LEGACY_USE_ONLY,
            Self::Sha256 => &digest::SHA256,
        }
    }

    pub(crate) fn oid(self) -> der::oid::ObjectIdentifier {
        match self {
            Self::Sha1 => ID_SHA_1,
            Self::Sha256 => ID_SHA_256,
        }
    }

    pub(crate) fn digest(self, bytes: &[u8]) -> digest::Digest {
        digest::digest(self.algorithm(), bytes)
    }
}

/// An issuer as a CertID names it: the hashes of its name and of its key (RFC 6960 §4.1.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct IssuerHash {
    hash: Hash,
    name: [u8; 32],
    key: [u8; 32],
}

impl IssuerHash {
    pub fn of(issuer: &Certificate, hash: Hash) -> Self {
        Self::new(
            hash,
            hash.digest(issuer.subject_der()).as_ref(),
            hash.digest(&issuer.key().bits).as_ref(),
        )
        .expect("a digest has the length of its algorithm")
    }

    /// `None` if either digest has the wrong length.
    pub(crate) fn new(hash: Hash, name: &[u8], key: &[u8]) -> Option<Self> {
        let len = hash.algorithm().output_len();
        (name.len() == len && key.len() == len).then(|| {
            let mut this = Self {
                hash,
                name: [0; 32],
                key: [0; 32],
            };
            this.name[..len].copy_from_slice(name);
            this.key[..len].copy_from_slice(key);
            this
        })
    }

    pub fn hash(&self) -> Hash {
        self.hash
    }

    /// The hash of the name, and that of the key.
    pub fn digests(&self) -> [&[u8]; 2] {
        [&self.name, &self.key].map(|digest| &digest[..self.hash.algorithm().output_len()])
    }

    /// Whether the certificate gives this name as its issuer's. The key cannot be told from it.
    pub fn is_named_by(&self, certificate: &Certificate) -> bool {
        self.hash.digest(certificate.issuer_der()).as_ref() == self.digests()[0]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CertId {
    pub issuer: IssuerHash,
    pub serial: Serial,
}

impl CertId {
    pub(crate) fn put(&self, out: &mut Vec<u8>) {
        let [name, key] = self.issuer.digests();
        put_cert_id(out, self.issuer.hash.oid(), name, key, &self.serial);
    }
}

/// The hash parameters are NULL, the form that OpenSSL and mozilla::pkix send.
pub(crate) fn put_cert_id(
    out: &mut Vec<u8>,
    hash: der::oid::ObjectIdentifier,
    name: &[u8],
    key: &[u8],
    serial: &Serial,
) {
    tlv::nest(out, tlv::SEQUENCE, |out| {
        tlv::nest(out, tlv::SEQUENCE, |out| {
            tlv::put(out, tlv::OID, hash.as_bytes());
            out.extend([0x05, 0x00]);
        });
        tlv::put(out, tlv::OCTET_STRING, name);
        tlv::put(out, tlv::OCTET_STRING, key);
        tlv::put(out, tlv::INTEGER, serial.signed_bytes());
    });
}
