//! Finds certificates and keys in files: DER, PEM and PKCS#7.

use der::Reader;
use der::oid::db::rfc5911::{ID_DATA, ID_SIGNED_DATA};

use super::{Certificate, CertificateError};
use crate::signature::Signed;
use crate::{PublicKey, pem, tlv};

/// Each distinct key in a file of public keys, certificates or requests. CA certificates beside
/// something else are its chain, and are passed over.
pub fn public_keys_in(file: &[u8]) -> Vec<PublicKey> {
    let blocks = pem::blocks(file);
    let values = blocks
        .iter()
        .filter_map(|block| block.der.as_deref().ok())
        .chain([file]);
    let mut certificates = Vec::new();
    let mut keys = Vec::new();
    for der in values {
        match Certificate::from_der(der) {
            Ok(certificate) => certificates.push(certificate),
            Err(_) if Certificate::is_bundle(der) => {
                certificates.extend(Certificate::in_bundle(der).unwrap_or_default())
            }
            Err(_) => keys.extend(key_in(der)),
        }
    }
    keys.extend(
        certificates
            .iter()
            .filter(|one| !one.is_ca())
            .map(|one| one.key.clone()),
    );
    if keys.is_empty() {
        keys.extend(
            Certificate::lowest_in(&certificates)
                .into_iter()
                .map(|one| one.key.clone()),
        );
    }
    let mut seen = std::collections::HashSet::new();
    keys.retain(|key| seen.insert(key.canonical_spki()));
    keys
}

/// From a SubjectPublicKeyInfo, a PKCS#1 public key or a request.
fn key_in(der: &[u8]) -> Option<PublicKey> {
    let of_request =
        || PublicKey::from_spki(tlv::first::<3>(Signed::split(der).ok()?.body).ok()?[2]).ok();
    PublicKey::from_spki(der)
        .ok()
        .or_else(|| PublicKey::from_pkcs1(der).ok())
        .or_else(of_request)
}

/// Whether this is the start of a PKCS#12 file, in DER or BER: version 3, and then PKCS#7 data.
pub fn is_pkcs12(start: &[u8]) -> bool {
    let has_within = |bytes: &[u8], places| {
        start
            .windows(bytes.len())
            .take(places)
            .any(|own| own == bytes)
    };
    start.first() == Some(&tlv::SEQUENCE)
        && has_within(&[tlv::INTEGER, 1, 3, tlv::SEQUENCE], 7)
        && has_within(ID_DATA.as_bytes(), 18)
}

/// The field of a PKCS#7 SignedData that has this number: 0 for its certificates, 1 for its CRLs (RFC 5652 §5.1).
pub(crate) fn bundle_field(der: &[u8], number: u8) -> der::Result<Option<&[u8]>> {
    let [_type, content] = tlv::first(der)?;
    let fields: [_; 6] = tlv::first(tlv::contents(tlv::field(0), content)?)?;
    Ok(fields
        .into_iter()
        .find(|field| field.first() == Some(&tlv::field(number))))
}

impl Certificate {
    /// Whether this is the start of a PKCS#7 SignedData.
    pub fn is_bundle(start: &[u8]) -> bool {
        let oid = ID_SIGNED_DATA.as_bytes();
        start.first() == Some(&tlv::SEQUENCE)
            && start.windows(oid.len()).take(9).any(|bytes| bytes == oid)
    }

    /// The certificates of a PKCS#7 bundle (RFC 5652 §5.1).
    fn in_bundle(der: &[u8]) -> Result<Vec<Self>, CertificateError> {
        match bundle_field(der, 0)? {
            Some(list @ [_, _, _, ..]) => tlv::elements_of(tlv::field(0), list)?
                .map(|der| Self::from_der(der?))
                .collect(),
            _ => Err(CertificateError::SomethingElse(
                "PKCS#7 structure with none in it".into(),
            )),
        }
    }

    /// The certificates in a PEM block: none if the block is of another kind.
    pub fn in_block(block: &pem::Block) -> Result<Vec<Self>, CertificateError> {
        if !matches!(
            &*block.label,
            "CERTIFICATE" | "X509 CERTIFICATE" | "TRUSTED CERTIFICATE" | "PKCS7" | "CMS"
        ) {
            return Ok(Vec::new());
        }
        // Windows labels a bundle CERTIFICATE, and OpenSSL puts trust settings after a TRUSTED one.
        match block
            .der
            .as_ref()
            .map_err(|error| CertificateError::Pem(block.line, *error))?
        {
            der if Self::is_bundle(der) => Self::in_bundle(der),
            der => Ok(vec![Self::from_der(
                der::SliceReader::new(der)?.tlv_bytes()?,
            )?]),
        }
    }

    /// The certificates in a file, in order: at least one.
    pub fn all_in(file: &[u8]) -> Result<Vec<Self>, CertificateError> {
        let as_der = (file.first() == Some(&tlv::SEQUENCE)).then(|| Self::from_der(file));
        if let Some(Ok(certificate)) = as_der {
            return Ok(vec![certificate]);
        } else if Self::is_bundle(file) {
            return Self::in_bundle(file);
        } else if is_pkcs12(file) {
            return Err(CertificateError::Pkcs12);
        }
        let blocks = pem::blocks(file);
        let found = blocks
            .iter()
            .map(Self::in_block)
            .collect::<Result<Vec<_>, _>>()?
            .concat();
        match (blocks.first(), as_der) {
            _ if !found.is_empty() => Ok(found),
            (Some(block), _) => Err(CertificateError::SomethingElse(crate::text::excerpt(
                &block.label,
            ))),
            (None, Some(Err(error))) => Err(error),
            (None, _) => Err(CertificateError::None),
        }
    }

    /// Those of a chain, in any order, that issued no other. Of several for one
    /// name and key, as with cross-signing, it is the first.
    pub fn lowest_in(chain: &[Self]) -> Vec<&Self> {
        let is_above =
            |one: &Self, other: &Self| !other.is_same_issuer(one) && other.is_issued_by(one);
        let mut lowest: Vec<&Self> = Vec::new();
        for one in chain
            .iter()
            .filter(|one| !chain.iter().any(|other| is_above(one, other)))
        {
            if !lowest.iter().any(|twin| twin.is_same_issuer(one)) {
                lowest.push(one);
            }
        }
        lowest
    }

    /// For ordering a chain only: where the signature cannot be checked, the name alone counts.
    pub fn is_issued_by(&self, issuer: &Self) -> bool {
        self.verify_under(issuer) != Err(crate::VerifyError::Mismatch)
    }

    /// The first certificate in a file. In a chain, that is the one the file is about.
    pub fn first_in(file: &[u8]) -> Result<Self, CertificateError> {
        Self::all_in(file)?
            .into_iter()
            .next()
            .ok_or(CertificateError::None)
    }
}
