//! Public keys: what kind each is, and telling that two encodings are of one key.

mod curves;

use std::fmt;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::ParsedPublicKey;
use der::asn1::UintRef;
use der::oid::ObjectIdentifier;
use der::oid::db::{rfc5912 as oid, rfc8410::ID_ED_25519};
use der::{Decode, Encode};
use x509_cert::spki::{AlgorithmIdentifierRef, SubjectPublicKeyInfoRef};

use crate::signature::{Signed, name_of};
use crate::{Pss, PssHash, SignatureAlgorithm, tlv};
use curves::{CURVES, Curve};

/// The kinds that Recant signs and verifies with, for messages.
pub const SUPPORTED_KEYS: &str =
    "RSA of 2048 to 8192 bits, P-256, P-384, P-521, Ed25519 and ML-DSA";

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
    /// With the OID of its curve, or else of its algorithm.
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
    pub const ALL: [Self; 3] = [Self::L44, Self::L65, Self::L87];

    pub(crate) fn named(oid: ObjectIdentifier) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|set| oid.as_bytes() == &SignatureAlgorithm::MlDsa(*set).identifier()[4..])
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
            Self::MlDsa(set) => write!(f, "ML-DSA-{}", &format!("{set:?}")[1..]),
            Self::Other(oid) => match UNSUPPORTED
                .iter()
                .find(|(dotted, _)| *dotted == oid.to_string())
            {
                Some((_, name)) => f.write_str(name),
                None => f.write_str(&name_of(oid)),
            },
        }
    }
}

impl KeyKind {
    /// Of a key with this algorithm. `rsa_bits` gives the size, which the algorithm does not.
    pub fn of(
        algorithm: AlgorithmIdentifierRef,
        rsa_bits: impl FnOnce() -> der::Result<usize>,
    ) -> der::Result<Self> {
        Ok(match (algorithm.oid, algorithm.parameters) {
            (oid::RSA_ENCRYPTION | oid::ID_RSASSA_PSS, _) => Self::Rsa { bits: rsa_bits()? },
            (oid::ID_EC_PUBLIC_KEY, Some(parameters)) => {
                let name = algorithm.parameters_oid().ok();
                let encoded = parameters.to_der()?;
                let is_it = |curve: &&Curve| {
                    name.map_or_else(|| curve.is_defined_by(&encoded), |name| name == curve.oid)
                };
                CURVES
                    .iter()
                    .find(is_it)
                    .map_or(Self::Other(name.unwrap_or(algorithm.oid)), |curve| {
                        curve.kind
                    })
            }
            (ID_ED_25519, _) => Self::Ed25519,
            (other, _) => MlDsa::named(other).map_or(Self::Other(other), Self::MlDsa),
        })
    }

    /// Whether Recant signs with a key of this kind.
    pub fn is_supported(self) -> bool {
        !matches!(self, Self::Other(_) | Self::Rsa { bits: ..2048 | 8193.. })
    }
}

#[derive(Clone, Debug)]
pub struct PublicKey {
    pub kind: KeyKind,
    /// The contents of the BIT STRING, less its unused-bits byte: what a CertID hashes.
    pub bits: Vec<u8>,
    /// The AlgorithmIdentifier, as it was encoded.
    algorithm: Vec<u8>,
}

/// Equal keys give the same CertID. [`PublicKey::is_same_key`] sees through encodings.
impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.kind == other.kind && self.bits == other.bits
    }
}

/// What an RSA key's own parameters let it sign with (RFC 4055 §3.3).
#[derive(Clone, Debug, PartialEq)]
pub enum PssRestriction {
    /// Any padding.
    None,
    /// PSS, with any parameters.
    AnyPss,
    Only(Pss),
    /// Only parameters that Recant does not support, in words.
    Unsupported(String),
}

/// Reads the SHA-256 of a key as the console and `inspect` show it: in hex, with or without what precedes it.
pub fn key_hash_in(text: &str) -> Option<[u8; 32]> {
    let digits = text
        .rsplit_once("SHA-256")
        .map_or(text, |(_, digits)| digits);
    hex::decode(crate::text::trim(digits).replace([':', ' '], ""))
        .ok()?
        .try_into()
        .ok()
}

/// An EC point as its x and the parity of its y (SEC 1 §2.3.3), whichever form it came in.
fn compressed(point: &[u8]) -> Vec<u8> {
    match point {
        [4 | 6 | 7, both @ ..] if !both.is_empty() => {
            let parity = both[both.len() - 1] & 1;
            [&[2 + parity], &both[..both.len() / 2]].concat()
        }
        other => other.to_vec(),
    }
}

fn identifier(algorithm: ObjectIdentifier, parameters: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    tlv::nest(&mut out, tlv::SEQUENCE, |out| {
        tlv::put(out, tlv::OID, algorithm.as_bytes());
        out.extend_from_slice(parameters);
    });
    out
}

fn spki(algorithm: &[u8], bits: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    tlv::nest(&mut out, tlv::SEQUENCE, |out| {
        out.extend_from_slice(algorithm);
        tlv::put(out, tlv::BIT_STRING, &[&[0], bits].concat());
    });
    out
}

impl PublicKey {
    /// Reads a DER SubjectPublicKeyInfo.
    pub fn from_spki(spki: &[u8]) -> der::Result<Self> {
        let spki = SubjectPublicKeyInfoRef::from_der(spki)?;
        Self::from_parts(spki.algorithm, spki.subject_public_key.raw_bytes())
    }

    /// From the two fields of a SubjectPublicKeyInfo.
    pub fn from_parts(algorithm: AlgorithmIdentifierRef, bits: &[u8]) -> der::Result<Self> {
        let rsa_bits = || {
            let [modulus, exponent, []] = tlv::first(bits)? else {
                return Err(tlv::misshapen());
            };
            tlv::contents(tlv::INTEGER, exponent)?;
            let modulus = UintRef::from_der(modulus)?.as_bytes();
            let spare = modulus
                .first()
                .map_or(0, |byte| byte.leading_zeros() as usize);
            Ok(modulus.len() * 8 - spare)
        };
        Ok(Self {
            kind: KeyKind::of(algorithm, rsa_bits)?,
            bits: bits.to_vec(),
            algorithm: algorithm.to_der()?,
        })
    }

    /// The key of a DER certificate, of which nothing else is read.
    pub fn of_certificate(der: &[u8]) -> der::Result<Self> {
        let fields: [_; 7] = tlv::first(Signed::split(der)?.body)?;
        let is_versioned = fields[0].first() == Some(&tlv::field(0));
        Self::from_spki(fields[5 + usize::from(is_versioned)])
    }

    /// Reads a DER RSAPublicKey (RFC 8017 §A.1.1).
    pub fn from_pkcs1(der: &[u8]) -> der::Result<Self> {
        Self::from_spki(&spki(&identifier(oid::RSA_ENCRYPTION, tlv::NULL), der))
    }

    /// The SubjectPublicKeyInfo, in the encoding that this key came in.
    pub fn spki(&self) -> Vec<u8> {
        spki(&self.algorithm, &self.bits)
    }

    fn algorithm(&self) -> AlgorithmIdentifierRef<'_> {
        AlgorithmIdentifierRef::from_der(&self.algorithm).expect("it was encoded from one")
    }

    pub fn pss_restriction(&self) -> PssRestriction {
        match self.algorithm() {
            AlgorithmIdentifierRef {
                oid: oid::ID_RSASSA_PSS,
                parameters: None,
            } => PssRestriction::AnyPss,
            AlgorithmIdentifierRef {
                oid: oid::ID_RSASSA_PSS,
                parameters: Some(parameters),
            } => {
                Pss::read(parameters).map_or_else(PssRestriction::Unsupported, PssRestriction::Only)
            }
            _ => PssRestriction::None,
        }
    }

    fn is_ec(&self) -> bool {
        self.algorithm().oid == oid::ID_EC_PUBLIC_KEY
    }

    /// Bytes that every encoding of this key has in it, by which certificates can be sifted.
    pub fn invariant_bytes(&self) -> Vec<u8> {
        if self.is_ec() {
            compressed(&self.bits).into_iter().skip(1).collect()
        } else {
            self.bits.clone()
        }
    }

    /// Whether one private key is behind both, however each is encoded.
    pub fn is_same_key(&self, other: &Self) -> bool {
        if self.is_ec() && other.is_ec() {
            // An unsupported curve may be named in one and spelled out in the other, so the point decides.
            compressed(&self.bits) == compressed(&other.bits)
        } else {
            self == other
        }
    }

    /// The point with both coordinates. Recovering y takes a curve that is supported.
    pub(crate) fn uncompressed(&self) -> Option<Vec<u8>> {
        if let [4 | 6 | 7, both @ ..] = &self.bits[..] {
            return Some([&[4], both].concat());
        }
        let curve = CURVES.iter().find(|curve| curve.kind == self.kind)?;
        let der = ParsedPublicKey::new(curve.algorithm, &self.bits)
            .ok()?
            .as_der()
            .ok()?;
        Some(
            SubjectPublicKeyInfoRef::from_der(der.as_ref())
                .ok()?
                .subject_public_key
                .raw_bytes()
                .to_vec(),
        )
    }

    /// One SubjectPublicKeyInfo for all encodings of a key. For a supported kind it is the usual one.
    pub fn canonical_spki(&self) -> Vec<u8> {
        self.encodings().swap_remove(0)
    }

    /// The SHA-256 of each of [`Self::encodings`].
    pub fn hashes(&self) -> Vec<[u8; 32]> {
        self.encodings()
            .iter()
            .map(|spki| crate::sha256(spki))
            .collect()
    }

    /// The SubjectPublicKeyInfos that tools write for this key: the canonical one first, and its own among them.
    pub fn encodings(&self) -> Vec<Vec<u8>> {
        let mut algorithms = Vec::new();
        let mut values = Vec::new();
        if let KeyKind::Rsa { .. } = self.kind {
            algorithms.push(identifier(oid::RSA_ENCRYPTION, tlv::NULL));
            algorithms
                .extend([oid::RSA_ENCRYPTION, oid::ID_RSASSA_PSS].map(|oid| identifier(oid, &[])));
            algorithms.extend(PssHash::ALL.map(|hash| Pss::usual(hash).identifier()));
        } else if let Some(curve) = CURVES.iter().find(|curve| curve.kind == self.kind) {
            let name = curve.oid.to_der().expect("an OID can be encoded");
            let parameters = [name, curve.explicit_parameters()];
            algorithms.extend(
                parameters.map(|parameters| identifier(oid::ID_EC_PUBLIC_KEY, &parameters)),
            );
            values.extend(self.uncompressed());
        }
        if self.is_ec() {
            values.push(compressed(&self.bits));
        }
        if !algorithms.contains(&self.algorithm) {
            algorithms.push(self.algorithm.clone());
        }
        if !values.contains(&self.bits) {
            values.push(self.bits.clone());
        }
        algorithms
            .iter()
            .flat_map(|algorithm| values.iter().map(|bits| spki(algorithm, bits)))
            .collect()
    }
}
