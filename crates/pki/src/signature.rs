//! Signature algorithms, and checking signatures.

use std::borrow::Cow;

use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{
    self as aws, RsaParameters, RsaPssSaltLength, RsaSignaturePadding, VerificationAlgorithm,
};
use der::Decode;
use der::oid::ObjectIdentifier;
use der::oid::db::{rfc5912 as oid, rfc8410::ID_ED_25519};
use x509_cert::spki::AlgorithmIdentifierRef;

use crate::{KeyKind, MlDsa, Pss, PssRestriction, PublicKey, SUPPORTED_KEYS, tlv};

const ECDSA_WITH_SHA_1: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.4.1");

pub(crate) fn name_of(oid: &ObjectIdentifier) -> String {
    der::oid::db::DB
        .by_oid(oid)
        .map_or_else(|| oid.to_string(), str::to_owned)
}

/// Only `Mismatch` says that a signature is wrong. The others say that it could not be checked.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum VerifyError {
    #[error("the signature does not verify")]
    Mismatch,
    #[error("the signer's key is {0}, which Recant does not support; it supports {SUPPORTED_KEYS}")]
    UnsupportedKey(KeyKind),
    #[error("signatures of type {0} by a key of type {1} are not supported")]
    Unsupported(String, KeyKind),
}

impl PublicKey {
    /// Checks a signature made by the algorithm that the DER AlgorithmIdentifier names.
    pub fn verify(
        &self,
        algorithm: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), VerifyError> {
        let algorithm =
            AlgorithmIdentifierRef::from_der(algorithm).map_err(|_| VerifyError::Mismatch)?;
        let checked = match self.kind {
            KeyKind::Other(_) => return Err(VerifyError::UnsupportedKey(self.kind)),
            KeyKind::Rsa { .. } if algorithm.oid == oid::ID_RSASSA_PSS => self
                .pss_verifier(algorithm)?
                .verify_sig(&self.bits, message, signature),
            _ if self.pss_restriction() != PssRestriction::None => {
                return Err(VerifyError::Mismatch);
            }
            _ => self
                .verifier(algorithm)?
                .verify_sig(&self.bits, message, signature),
        };
        checked.map_err(|_| VerifyError::Mismatch)
    }

    /// A signature that the key's own parameters rule out is wrong, as it is to OpenSSL (RFC 4055 §3.3).
    fn pss_verifier(
        &self,
        algorithm: AlgorithmIdentifierRef,
    ) -> Result<RsaParameters, VerifyError> {
        let unsupported = |what| VerifyError::Unsupported(what, self.kind);
        let pss =
            Pss::read(algorithm.parameters.ok_or(VerifyError::Mismatch)?).map_err(unsupported)?;
        match self.pss_restriction() {
            PssRestriction::None | PssRestriction::AnyPss => {}
            PssRestriction::Only(least) if least.hash == pss.hash && least.salt <= pss.salt => {}
            _ => return Err(VerifyError::Mismatch),
        }
        let usual = RsaParameters::get(
            RsaSignaturePadding::PSS,
            pss.hash.digest(),
            KeySize::Rsa2048,
        );
        let usual = usual
            .filter(|_| self.kind.is_supported())
            .ok_or_else(|| unsupported("RSA-PSS".into()))?;
        Ok(usual.copy_with_pss_salt_length(RsaPssSaltLength::Custom(pss.salt)))
    }

    /// SHA-1 is here because old CAs issued with it. Recant never signs with it.
    fn verifier(
        &self,
        algorithm: AlgorithmIdentifierRef,
    ) -> Result<&'static dyn VerificationAlgorithm, VerifyError> {
        use KeyKind::{Ed25519, P256, P384, P521, Rsa};
        Ok(match (self.kind, algorithm.oid) {
            (Rsa { bits: 1024..=8192 }, oid::SHA_1_WITH_RSA_ENCRYPTION) => {
                &aws::RSA_PKCS1_1024_8192_SHA1_FOR_LEGACY_USE_ONLY
            }
            (Rsa { bits: 1024..=8192 }, oid::SHA_256_WITH_RSA_ENCRYPTION) => {
                &aws::RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY
            }
            (Rsa { bits: 2048..=8192 }, oid::SHA_384_WITH_RSA_ENCRYPTION) => {
                &aws::RSA_PKCS1_2048_8192_SHA384
            }
            (Rsa { bits: 2048..=8192 }, oid::SHA_512_WITH_RSA_ENCRYPTION) => {
                &aws::RSA_PKCS1_2048_8192_SHA512
            }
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
            _ => return Err(VerifyError::Unsupported(name_of(&algorithm.oid), self.kind)),
        })
    }
}

/// An algorithm that Recant signs with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SignatureAlgorithm {
    RsaSha256,
    RsaPss(Pss),
    MlDsa(MlDsa),
    EcdsaSha256,
    EcdsaSha384,
    EcdsaSha512,
    Ed25519,
}

impl SignatureAlgorithm {
    /// The DER AlgorithmIdentifier (RFC 4055 §5, RFC 5758 §3.2, RFC 8410 §3).
    pub fn identifier(self) -> Cow<'static, [u8]> {
        Cow::Borrowed(match self {
            Self::RsaSha256 => b"\x30\x0d\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0b\x05\x00",
            Self::RsaPss(pss) => return pss.identifier().into(),
            Self::MlDsa(MlDsa::L44) => b"\x30\x0b\x06\x09\x60\x86\x48\x01\x65\x03\x04\x03\x11",
            Self::MlDsa(MlDsa::L65) => b"\x30\x0b\x06\x09\x60\x86\x48\x01\x65\x03\x04\x03\x12",
            Self::MlDsa(MlDsa::L87) => b"\x30\x0b\x06\x09\x60\x86\x48\x01\x65\x03\x04\x03\x13",
            Self::EcdsaSha256 => b"\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x02",
            Self::EcdsaSha384 => b"\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x03",
            Self::EcdsaSha512 => b"\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x04",
            Self::Ed25519 => b"\x30\x05\x06\x03\x2b\x65\x70",
        })
    }

    /// Appends the algorithm and the signature, as they follow every signed structure.
    pub(crate) fn put_signature(self, out: &mut Vec<u8>, signature: &[u8]) {
        out.extend_from_slice(&self.identifier());
        tlv::header(out, tlv::BIT_STRING, signature.len() + 1);
        out.push(0);
        out.extend_from_slice(signature);
    }
}

/// An ECDSA signature in DER, from the two halves that PKCS#11 gives.
pub fn ecdsa_from_halves(both: &[u8]) -> Vec<u8> {
    let (mut out, (r, s)) = (Vec::new(), both.split_at(both.len() / 2));
    let integer =
        |half| num_bigint::BigInt::from_bytes_be(num_bigint::Sign::Plus, half).to_signed_bytes_be();
    tlv::nest(&mut out, tlv::SEQUENCE, |out| {
        [r, s]
            .into_iter()
            .for_each(|half| tlv::put(out, tlv::INTEGER, &integer(half)))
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
    /// For a certificate, a CRL or a request, in which nothing follows the signature.
    pub fn split(encoded: &'a [u8]) -> der::Result<Self> {
        match Self::split_with_next(encoded)? {
            (signed, []) => Ok(signed),
            _ => Err(tlv::misshapen()),
        }
    }

    /// With the one field that may follow the signature, or an empty slice.
    pub fn split_with_next(encoded: &'a [u8]) -> der::Result<(Self, &'a [u8])> {
        let [
            body @ [tlv::SEQUENCE, ..],
            algorithm @ [tlv::SEQUENCE, ..],
            signature,
            next,
            [],
        ] = tlv::first(encoded)?
        else {
            return Err(tlv::misshapen());
        };
        let signature = der::asn1::BitStringRef::from_der(signature)?.raw_bytes();
        Ok((
            Self {
                body,
                algorithm,
                signature,
            },
            next,
        ))
    }

    pub fn algorithm_name(&self) -> String {
        AlgorithmIdentifierRef::from_der(self.algorithm)
            .map_or("unreadable".into(), |named| name_of(&named.oid))
    }

    pub fn verify(&self, key: &PublicKey) -> Result<(), VerifyError> {
        key.verify(self.algorithm, self.body, self.signature)
    }
}
