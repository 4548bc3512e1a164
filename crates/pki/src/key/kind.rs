//! The kinds of public key, and which of them Recant supports.

use std::fmt;

use der::Encode;
use der::oid::ObjectIdentifier;
use der::oid::db::{fips204, rfc5912 as oid, rfc8410::ID_ED_25519};
use x509_cert::spki::AlgorithmIdentifierRef;

use super::curves::Curve;
use crate::asn1::oid_name;

/// The kinds that Recant signs and verifies with, for messages.
pub const SUPPORTED_KEYS: &str =
    "RSA of 2048 to 8192 bits, P-256, P-384, P-521, Ed25519 and ML-DSA";

/// A key's algorithm, with its size or curve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyKind {
    Rsa {
        bits: usize,
    },
    P256,
    P384,
    P521,
    Ed25519,
    MlDsa(MlDsa),
    /// A kind that Recant does not support, with the OID of its curve, or else of its algorithm.
    Other(ObjectIdentifier),
}

/// The parameter sets of FIPS 204. Each has the last arc of its OID (RFC 9881 §2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MlDsa {
    L44 = 17,
    L65 = 18,
    L87 = 19,
}

impl MlDsa {
    /// Every parameter set.
    pub const ALL: [Self; 3] = [Self::L44, Self::L65, Self::L87];

    pub(crate) fn from_oid(oid: ObjectIdentifier) -> Option<Self> {
        match oid {
            fips204::ID_ML_DSA_44 => Some(Self::L44),
            fips204::ID_ML_DSA_65 => Some(Self::L65),
            fips204::ID_ML_DSA_87 => Some(Self::L87),
            _ => None,
        }
    }
}

/// Kinds of key that CAs have and Recant does not support, by the names that OpenSSL gives them.
const UNSUPPORTED: [(&str, &str); 13] = [
    ("1.3.36.3.3.2.8.1.1.5", "brainpoolP224r1"),
    ("1.3.36.3.3.2.8.1.1.7", "brainpoolP256r1"),
    ("1.3.36.3.3.2.8.1.1.8", "brainpoolP256t1"),
    ("1.3.36.3.3.2.8.1.1.9", "brainpoolP320r1"),
    ("1.3.36.3.3.2.8.1.1.11", "brainpoolP384r1"),
    ("1.3.36.3.3.2.8.1.1.12", "brainpoolP384t1"),
    ("1.3.36.3.3.2.8.1.1.13", "brainpoolP512r1"),
    ("1.3.36.3.3.2.8.1.1.14", "brainpoolP512t1"),
    ("1.3.132.0.10", "secp256k1"),
    ("1.3.101.113", "Ed448"),
    ("1.2.156.10197.1.301", "SM2"),
    ("1.2.840.10040.4.1", "DSA"),
    ("1.2.840.10045.2.1", "EC on an unnamed curve"),
];

impl fmt::Display for KeyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rsa { bits } => write!(f, "RSA {bits}"),
            Self::P256 => f.write_str("P-256"),
            Self::P384 => f.write_str("P-384"),
            Self::P521 => f.write_str("P-521"),
            Self::Ed25519 => f.write_str("Ed25519"),
            Self::MlDsa(MlDsa::L44) => f.write_str("ML-DSA-44"),
            Self::MlDsa(MlDsa::L65) => f.write_str("ML-DSA-65"),
            Self::MlDsa(MlDsa::L87) => f.write_str("ML-DSA-87"),
            Self::Other(oid) => {
                let dotted = oid.to_string();
                match UNSUPPORTED.iter().find(|(known, _)| *known == dotted) {
                    Some((_, name)) => f.write_str(name),
                    None => f.write_str(&oid_name(oid)),
                }
            }
        }
    }
}

impl KeyKind {
    /// The kind of a key with this algorithm. `rsa_bits` is called for the size of an RSA key,
    /// which the algorithm does not give.
    pub fn of(
        algorithm: AlgorithmIdentifierRef,
        rsa_bits: impl FnOnce() -> der::Result<usize>,
    ) -> der::Result<Self> {
        Ok(match (algorithm.oid, algorithm.parameters) {
            (oid::RSA_ENCRYPTION | oid::ID_RSASSA_PSS, _) => Self::Rsa { bits: rsa_bits()? },
            (oid::ID_EC_PUBLIC_KEY, Some(parameters)) => match algorithm.parameters_oid() {
                Ok(name) => Curve::named(name).map_or(Self::Other(name), Self::on_curve),
                Err(_) => Curve::defined_by(&parameters.to_der()?)
                    .map_or(Self::Other(algorithm.oid), Self::on_curve),
            },
            (ID_ED_25519, _) => Self::Ed25519,
            (other, _) => MlDsa::from_oid(other).map_or(Self::Other(other), Self::MlDsa),
        })
    }

    fn on_curve(curve: Curve) -> Self {
        match curve {
            Curve::P256 => Self::P256,
            Curve::P384 => Self::P384,
            Curve::P521 => Self::P521,
        }
    }

    /// The curve, for an EC key of a supported kind.
    pub(super) fn curve(self) -> Option<Curve> {
        Curve::ALL
            .into_iter()
            .find(|curve| Self::on_curve(*curve) == self)
    }

    /// Whether Recant signs with a key of this kind.
    pub fn is_supported(self) -> bool {
        match self {
            Self::Rsa { bits } => (2048..=8192).contains(&bits),
            Self::Other(_) => false,
            _ => true,
        }
    }
}
