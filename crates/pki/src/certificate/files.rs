//! Finds certificates and keys in files: DER, PEM and PKCS#7.

use std::collections::HashSet;

use der::Decode;

use super::{Certificate, CertificateError};
use crate::asn1::{self, IgnoredFields, Verbatim};
use crate::signature::SignedParts;
use crate::{PublicKey, VerifyError, pem, pkcs7};

/// The labels of the PEM blocks that hold certificates.
const LABELS: [&str; 5] = [
    "CERTIFICATE",
    "X509 CERTIFICATE",
    "TRUSTED CERTIFICATE",
    "PKCS7",
    "CMS",
];

/// Each distinct key in a file of public keys, certificates or certificate requests.
///
/// CA certificates beside anything else are taken for its chain, and skipped. In a file of nothing
/// but CA certificates, only the lowest count.
pub fn public_keys_in(file: &[u8]) -> Vec<PublicKey> {
    let blocks = pem::blocks(file);
    let in_blocks = blocks.iter().filter_map(|block| block.der.as_deref().ok());
    let mut certificates = Vec::new();
    let mut keys = Vec::new();
    // The file itself may be DER.
    for der in in_blocks.chain([file]) {
        match Certificate::from_der(der) {
            Ok(certificate) => certificates.push(certificate),
            Err(_) if Certificate::is_bundle(der) => {
                certificates.extend(Certificate::in_bundle(der).unwrap_or_default())
            }
            Err(_) => keys.extend(key_in(der)),
        }
    }
    let leaves = certificates
        .iter()
        .filter(|certificate| !certificate.is_ca());
    keys.extend(leaves.map(|leaf| leaf.key.clone()));
    if keys.is_empty() {
        let lowest = Certificate::lowest_in(&certificates);
        keys.extend(lowest.into_iter().map(|ca| ca.key.clone()));
    }
    let mut seen = HashSet::new();
    keys.retain(|key| seen.insert(key.canonical_spki()));
    keys
}

/// The key in a SubjectPublicKeyInfo, a PKCS#1 public key or a certificate request.
fn key_in(der: &[u8]) -> Option<PublicKey> {
    PublicKey::from_spki(der)
        .or_else(|_| PublicKey::from_pkcs1(der))
        .or_else(|_| key_in_request(der))
        .ok()
}

/// A CertificationRequestInfo (RFC 2986 §4.1). Only the key has to be readable.
#[derive(der::DecodeValue)]
struct CertificationRequestInfo<'a> {
    _version: Verbatim<'a>,
    _subject: Verbatim<'a>,
    spki: Verbatim<'a>,
    _attributes: IgnoredFields,
}

impl<'a> der::Sequence<'a> for CertificationRequestInfo<'a> {}

fn key_in_request(der: &[u8]) -> der::Result<PublicKey> {
    let info: CertificationRequestInfo = asn1::decode_sequence(SignedParts::of_x509(der)?.tbs())?;
    PublicKey::from_spki(info.spki.0)
}

impl Certificate {
    /// Whether these bytes are the start of a PKCS#7 bundle of certificates or CRLs.
    pub fn is_bundle(start: &[u8]) -> bool {
        pkcs7::is_signed_data(start)
    }

    fn in_bundle(der: &[u8]) -> Result<Vec<Self>, CertificateError> {
        let mut certificates = Vec::new();
        for certificate in pkcs7::certificates(der)? {
            certificates.push(Self::from_der(certificate?.0)?);
        }
        if certificates.is_empty() {
            let found = "PKCS#7 structure with none in it";
            return Err(CertificateError::SomethingElse(found.into()));
        }
        Ok(certificates)
    }

    /// The certificates in a PEM block: none if the block is of another kind.
    pub fn in_block(block: &pem::Block) -> Result<Vec<Self>, CertificateError> {
        if !LABELS.contains(&block.label.as_str()) {
            return Ok(Vec::new());
        }
        let der = match &block.der {
            Ok(der) => der,
            Err(error) => return Err(CertificateError::Pem(block.line, *error)),
        };
        // The label does not tell, since Windows labels a bundle CERTIFICATE.
        if Self::is_bundle(der) {
            return Self::in_bundle(der);
        }
        // OpenSSL puts trust settings after a TRUSTED CERTIFICATE.
        let (Verbatim(certificate), _trust_settings) = Verbatim::from_der_partial(der)?;
        Ok(vec![Self::from_der(certificate)?])
    }

    /// The certificates in a file, in order: at least one.
    pub fn all_in(file: &[u8]) -> Result<Vec<Self>, CertificateError> {
        // A file that looks like DER but is not may still be text that begins with "0".
        let mut error_as_der = None;
        if asn1::starts_sequence(file) {
            match Self::from_der(file) {
                Ok(certificate) => return Ok(vec![certificate]),
                Err(error) => error_as_der = Some(error),
            }
        }
        if Self::is_bundle(file) {
            return Self::in_bundle(file);
        }
        if pkcs7::is_pkcs12(file) {
            return Err(CertificateError::Pkcs12);
        }

        let blocks = pem::blocks(file);
        let Some(first_block) = blocks.first() else {
            return Err(error_as_der.unwrap_or(CertificateError::None));
        };
        let mut certificates = Vec::new();
        for block in &blocks {
            certificates.extend(Self::in_block(block)?);
        }
        if certificates.is_empty() {
            let label = crate::text::excerpt(&first_block.label);
            return Err(CertificateError::SomethingElse(label));
        }
        Ok(certificates)
    }

    /// The first certificate in a file. In a chain, that is the one the file is about.
    pub fn first_in(file: &[u8]) -> Result<Self, CertificateError> {
        let all = Self::all_in(file)?;
        all.into_iter().next().ok_or(CertificateError::None)
    }

    /// The certificates of a chain, given in any order, that issued none of the others.
    ///
    /// Where several have one name and key, as with cross-signing, only the first is returned.
    pub fn lowest_in(chain: &[Self]) -> Vec<&Self> {
        let mut lowest: Vec<&Self> = Vec::new();
        for candidate in chain {
            let issued_another = chain
                .iter()
                .any(|other| !other.is_same_issuer(candidate) && other.is_issued_by(candidate));
            let is_repeat = lowest.iter().any(|kept| kept.is_same_issuer(candidate));
            if !issued_another && !is_repeat {
                lowest.push(candidate);
            }
        }
        lowest
    }

    /// Whether `issuer` appears to have issued it. Use this only to order a chain: where the
    /// signature cannot be checked, the name alone counts.
    pub fn is_issued_by(&self, issuer: &Self) -> bool {
        self.verify_under(issuer) != Err(VerifyError::Mismatch)
    }
}
