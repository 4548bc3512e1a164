//! How OCSP names a certificate: by hashes of its issuer, and by its serial (RFC 6960 §4.1.1).

use aws_lc_rs::digest;
use der::oid::ObjectIdentifier;
use der::oid::db::rfc5912::{ID_SHA_1, ID_SHA_256};

use crate::{Certificate, Serial, rasn_values};

/// The length of the longest digest of any [`enum@Hash`].
const MAX_DIGEST_LEN: usize = digest::SHA256_OUTPUT_LEN;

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
    /// Every hash, in the order of `hash as usize`.
    pub const ALL: [Self; 2] = [Self::Sha1, Self::Sha256];

    /// Its name in the configuration and in metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
        }
    }

    /// The hash that a CertID uses, if it is one of these.
    pub(crate) fn used_by(id: &rasn_ocsp::CertId) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|hash| rasn_values::is_oid(&id.hash_algorithm.algorithm, hash.oid()))
    }

    pub(crate) fn oid(self) -> ObjectIdentifier {
        match self {
            Self::Sha1 => ID_SHA_1,
            Self::Sha256 => ID_SHA_256,
        }
    }

    fn algorithm(self) -> &'static digest::Algorithm {
        match self {
            Self::Sha1 => &digest::SHA1_FOR_LEGACY_USE_ONLY,
            Self::Sha256 => &digest::SHA256,
        }
    }

    fn digest(self, bytes: &[u8]) -> digest::Digest {
        digest::digest(self.algorithm(), bytes)
    }
}

/// An issuer as a CertID names it: the hashes of its name and of its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct IssuerHash {
    hash: Hash,
    // A shorter digest is padded with zeros.
    name: [u8; MAX_DIGEST_LEN],
    key: [u8; MAX_DIGEST_LEN],
}

impl IssuerHash {
    /// Hashes the subject and the key of a CA's certificate.
    pub fn of(issuer: &Certificate, hash: Hash) -> Self {
        let name = hash.digest(issuer.subject_der());
        let key = hash.digest(&issuer.key().bits);
        Self::new(hash, name.as_ref(), key.as_ref())
            .expect("a digest has the length of its algorithm")
    }

    /// `None` if either digest has the wrong length.
    pub(crate) fn new(hash: Hash, name: &[u8], key: &[u8]) -> Option<Self> {
        let len = hash.algorithm().output_len();
        if name.len() != len || key.len() != len {
            return None;
        }
        let mut padded = Self {
            hash,
            name: [0; MAX_DIGEST_LEN],
            key: [0; MAX_DIGEST_LEN],
        };
        padded.name[..len].copy_from_slice(name);
        padded.key[..len].copy_from_slice(key);
        Some(padded)
    }

    /// The algorithm of both digests.
    pub fn hash(&self) -> Hash {
        self.hash
    }

    /// The issuerNameHash, and then the issuerKeyHash.
    pub fn digests(&self) -> [&[u8]; 2] {
        let len = self.hash.algorithm().output_len();
        [&self.name[..len], &self.key[..len]]
    }

    /// Whether the certificate's issuer has this name. A certificate does not hold its issuer's
    /// key, so the key's hash is not compared.
    pub fn is_named_by(&self, certificate: &Certificate) -> bool {
        let [name_hash, _key_hash] = self.digests();
        self.hash.digest(certificate.issuer_der()).as_ref() == name_hash
    }
}

/// The certificate that a request or a stored response is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CertId {
    pub issuer: IssuerHash,
    pub serial: Serial,
}

impl CertId {
    pub(crate) fn to_rasn(self) -> rasn_ocsp::CertId {
        let [name_hash, key_hash] = self.issuer.digests();
        rasn_values::cert_id(self.issuer.hash.oid(), name_hash, key_hash, &self.serial)
    }
}
