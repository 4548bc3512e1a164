//! Public keys, signature algorithms, and checking signatures.

use std::fmt;

use aws_lc_rs::signature::{self as aws, UnparsedPublicKey, VerificationAlgorithm};
use der::asn1::UintRef;
use der::oid::ObjectIdentifier;
use der::oid::db::{rfc5912 as oid, rfc8410::ID_ED_25519};
use der::{Decode, Encode};
use x509_cert::spki::{AlgorithmIdentifierRef, SubjectPublicKeyInfoRef};

use crate::tlv;

const ECDSA_WITH_SHA_1: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.4.1");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyKind {
    Rsa { bits: usize },
    P256,
    P384,
    P521,
    Ed25519,
    MlDsa(MlDsa),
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

    fn named(oid: ObjectIdentifier) -> Option<Self> {
        Self::ALL.into_iter().find(|set| oid.as_bytes() == &SignatureAlgorithm::MlDsa(*set).identifier()[4..])
    }
}

impl fmt::Display for KeyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rsa { bits } => write!(f, "RSA {bits}"),
            Self::P256 => f.write_str("P-256"),
            Self::P384 => f.write_str("P-384"),
            Self::P521 => f.write_str("P-521"),
            Self::Ed25519 => f.write_str("Ed25519"),
            Self::MlDsa(set) => write!(f, "ML-DSA-{}", &format!("{set:?}")[1..]),
            Self::Other(oid) => write!(f, "of type {}", name_of(oid)),
        }
    }
}

pub(crate) fn name_of(oid: &ObjectIdentifier) -> String {
    der::oid::db::DB.by_oid(oid).map_or_else(|| oid.to_string(), str::to_owned)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey {
    pub kind: KeyKind,
    /// The contents of the BIT STRING, less its unused-bits byte: what a CertID hashes.
    pub bits: Vec<u8>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum VerifyError {
    #[error("the signature does not verify")]
    Mismatch,
    #[error("signatures of type {0} by a key {1} are not supported")]
    Unsupported(String, KeyKind),
}

impl PublicKey {
    /// Reads a DER SubjectPublicKeyInfo.
    pub fn from_spki(spki: &[u8]) -> der::Result<Self> {
        let spki = SubjectPublicKeyInfoRef::from_der(spki)?;
        let bits = spki.subject_public_key.raw_bytes();
        let kind = match (spki.algorithm.oid, spki.algorithm.parameters_oid().ok()) {
            (oid::RSA_ENCRYPTION | oid::ID_RSASSA_PSS, _) => {
                let modulus = UintRef::from_der(tlv::first::<1>(bits)?[0])?;
                let modulus = modulus.as_bytes();
                let spare = modulus.first().map_or(0, |byte| byte.leading_zeros() as usize);
                KeyKind::Rsa { bits: modulus.len() * 8 - spare }
            }
            (oid::ID_EC_PUBLIC_KEY, Some(oid::SECP_256_R_1)) => KeyKind::P256,
            (oid::ID_EC_PUBLIC_KEY, Some(oid::SECP_384_R_1)) => KeyKind::P384,
            (oid::ID_EC_PUBLIC_KEY, Some(oid::SECP_521_R_1)) => KeyKind::P521,
            (ID_ED_25519, _) => KeyKind::Ed25519,
            (algorithm, curve) => {
                MlDsa::named(algorithm).map_or(KeyKind::Other(curve.unwrap_or(algorithm)), KeyKind::MlDsa)
            }
        };
        Ok(Self { kind, bits: bits.to_vec() })
    }

    /// Checks a signature made by the algorithm that the DER AlgorithmIdentifier names.
    pub fn verify(&self, algorithm: &[u8], message: &[u8], signature: &[u8]) -> Result<(), VerifyError> {
        let algorithm = AlgorithmIdentifierRef::from_der(algorithm).map_err(|_| VerifyError::Mismatch)?;
        let verifier = self.verifier(algorithm)?;
        UnparsedPublicKey::new(verifier, &self.bits)
            .verify(message, signature)
            .map_err(|_| VerifyError::Mismatch)
    }

    /// SHA-1 is here because old CAs issued with it. Recant never signs with it.
    fn verifier(
        &self,
        algorithm: AlgorithmIdentifierRef,
    ) -> Result<&'static dyn VerificationAlgorithm, VerifyError> {
        use KeyKind::{Ed25519, P256, P384, P521, Rsa};
        let unsupported = || VerifyError::Unsupported(name_of(&algorithm.oid), self.kind);
        Ok(match (self.kind, algorithm.oid) {
            (Rsa { .. }, oid::SHA_1_WITH_RSA_ENCRYPTION) => {
                &aws::RSA_PKCS1_1024_8192_SHA1_FOR_LEGACY_USE_ONLY
            }
            (Rsa { .. }, oid::SHA_256_WITH_RSA_ENCRYPTION) => {
                &aws::RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY
            }
            (Rsa { .. }, oid::SHA_384_WITH_RSA_ENCRYPTION) => &aws::RSA_PKCS1_2048_8192_SHA384,
            (Rsa { .. }, oid::SHA_512_WITH_RSA_ENCRYPTION) => &aws::RSA_PKCS1_2048_8192_SHA512,
            (Rsa { .. }, oid::ID_RSASSA_PSS) => match pss_parameters(algorithm).ok_or_else(unsupported)? {
                (oid::ID_SHA_256, 32) => &aws::RSA_PSS_2048_8192_SHA256,
                (oid::ID_SHA_384, 48) => &aws::RSA_PSS_2048_8192_SHA384,
                (oid::ID_SHA_512, 64) => &aws::RSA_PSS_2048_8192_SHA512,
                (hash, salt) => {
                    let name = format!("RSA-PSS, with {} and a salt of {salt} bytes,", name_of(&hash));
                    return Err(VerifyError::Unsupported(name, self.kind));
                }
            },
            (P256, ECDSA_WITH_SHA_1) => &aws::ECDSA_P256_SHA1_ASN1,
            (P256, oid::ECDSA_WITH_SHA_256) => &aws::ECDSA_P256_SHA256_ASN1,
            (P256, oid::ECDSA_WITH_SHA_384) => &aws::ECDSA_P256_SHA384_ASN1,
            (P256, oid::ECDSA_WITH_SHA_512) => &aws::ECDSA_P256_SHA512_ASN1,
            (P384, oid::ECDSA_WITH_SHA_256) => &aws::ECDSA_P384_SHA256_ASN1,
            (P384, oid::ECDSA_WITH_SHA_384) => &aws::ECDSA_P384_SHA384_ASN1,
            (P384, oid::ECDSA_WITH_SHA_512) => &aws::ECDSA_P384_SHA512_ASN1,
            (P521, ECDSA_WITH_SHA_1) => &aws::ECDSA_P521_SHA1_ASN1,
            (P521, oid::ECDSA_WITH_SHA_256) => &aws::ECDSA_P521_SHA256_ASN1,
            (P521, oid::ECDSA_WITH_SHA_384) => &aws::ECDSA_P521_SHA384_ASN1,
            (P521, oid::ECDSA_WITH_SHA_512) => &aws::ECDSA_P521_SHA512_ASN1,
            (Ed25519, ID_ED_25519) => &aws::ED25519,
            (KeyKind::MlDsa(set), oid) if MlDsa::named(oid) == Some(set) => match set {
                MlDsa::L44 => &aws::ML_DSA_44,
                MlDsa::L65 => &aws::ML_DSA_65,
                MlDsa::L87 => &aws::ML_DSA_87,
            },
            _ => return Err(unsupported()),
        })
    }
}

/// The hash and the salt's length in RSASSA-PSS-params (RFC 4055 §3.1). aws-lc-rs takes only a salt
/// as long as the hash.
fn pss_parameters(algorithm: AlgorithmIdentifierRef) -> Option<(ObjectIdentifier, u32)> {
    let parameters = algorithm.parameters?.to_der().ok()?;
    let fields: [_; 4] = tlv::first(&parameters).ok()?;
    let field = |number| {
        let field = fields.iter().find(|field| field.first() == Some(&tlv::field(number)))?;
        Some(tlv::first::<1>(field).ok()?[0])
    };
    let salt = field(2).map_or(Ok(20), u32::from_der).ok()?;
    Some((AlgorithmIdentifierRef::from_der(field(0)?).ok()?.oid, salt))
}

/// An algorithm that Recant signs with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SignatureAlgorithm {
    RsaSha256,
    RsaPssSha256,
    MlDsa(MlDsa),
    EcdsaSha256,
    EcdsaSha384,
    EcdsaSha512,
    Ed25519,
}

impl SignatureAlgorithm {
    /// The DER AlgorithmIdentifier (RFC 4055 §5, RFC 5758 §3.2, RFC 8410 §3).
    pub fn identifier(self) -> &'static [u8] {
        match self {
            Self::RsaSha256 => b"\x30\x0d\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0b\x05\x00",
            Self::RsaPssSha256 => {
                b"\x30\x41\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0a\x30\x34\
                  \xa0\x0f\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\
                  \xa1\x1c\x30\x1a\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x08\
                  \x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\xa2\x03\x02\x01\x20"
            }
            Self::MlDsa(MlDsa::L44) => b"\x30\x0b\x06\x09\x60\x86\x48\x01\x65\x03\x04\x03\x11",
            Self::MlDsa(MlDsa::L65) => b"\x30\x0b\x06\x09\x60\x86\x48\x01\x65\x03\x04\x03\x12",
            Self::MlDsa(MlDsa::L87) => b"\x30\x0b\x06\x09\x60\x86\x48\x01\x65\x03\x04\x03\x13",
            Self::EcdsaSha256 => b"\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x02",
            Self::EcdsaSha384 => b"\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x03",
            Self::EcdsaSha512 => b"\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x04",
            Self::Ed25519 => b"\x30\x05\x06\x03\x2b\x65\x70",
        }
    }

    /// Appends the algorithm and the signature, as they follow every signed structure.
    pub(crate) fn put_signature(self, out: &mut Vec<u8>, signature: &[u8]) {
        out.extend_from_slice(self.identifier());
        tlv::header(out, tlv::BIT_STRING, signature.len() + 1);
        out.push(0);
        out.extend_from_slice(signature);
    }
}

/// An ECDSA signature in DER, from the two halves that PKCS#11 gives.
pub fn ecdsa_from_halves(both: &[u8]) -> Vec<u8> {
    let (mut out, (r, s)) = (Vec::new(), both.split_at(both.len() / 2));
    let integer = |half| num_bigint::BigInt::from_bytes_be(num_bigint::Sign::Plus, half).to_signed_bytes_be();
    tlv::nest(&mut out, tlv::SEQUENCE, |out| {
        [r, s].into_iter().for_each(|half| tlv::put(out, tlv::INTEGER, &integer(half)))
    });
    out
}

/// The three parts that begin a certificate, a CRL or a basic OCSP response, as they were encoded.
#[derive(Clone, Copy)]
pub(crate) struct Signed<'a> {
    pub body: &'a [u8],
    algorithm: &'a [u8],
    signature: &'a [u8],
}

impl<'a> Signed<'a> {
    pub fn split(encoded: &'a [u8]) -> der::Result<Self> {
        let [body, algorithm, signature] = tlv::first(encoded)?;
        Ok(Self { body, algorithm, signature: der::asn1::BitStringRef::from_der(signature)?.raw_bytes() })
    }

    pub fn algorithm_name(&self) -> String {
        AlgorithmIdentifierRef::from_der(self.algorithm)
            .map_or("unreadable".into(), |named| name_of(&named.oid))
    }

    pub fn verify(&self, key: &PublicKey) -> Result<(), VerifyError> {
        key.verify(self.algorithm, self.body, self.signature)
    }
}
