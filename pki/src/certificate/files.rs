//! Finds certificates and keys in files: DER, PEM and PKCS#7.

use der::Reader;
use der::oid::db::rfc5911::ID_SIGNED_DATA;

use super::{Certificate, CertificateError};
use crate::signature::Signed;
use crate::{PublicKey, pem, tlv};

/// Each distinct SubjectPublicKeyInfo in a file of public keys, certificates or requests. CA
/// certificates after the first thing in it are its chain, and are passed over.
pub fn public_keys_in(file: &[u8]) -> Vec<Vec<u8>> {
    let read = |(index, der): (usize, &[u8])| {
        if let Ok(whole) = Certificate::from_der(der) {
            return (index == 0 || !whole.is_ca()).then_some(whole.spki);
        }
        let of_request = || Some(tlv::first::<3>(Signed::split(der).ok()?.body).ok()?[2]);
        [Some(der), of_request()]
            .into_iter()
            .flatten()
            .find(|spki| PublicKey::from_spki(spki).is_ok())
            .map(<[u8]>::to_vec)
    };
    let blocks = pem::blocks(file);
    let in_pem = blocks.iter().filter_map(|block| block.der.as_deref().ok()).enumerate();
    let keys: std::collections::BTreeSet<_> = in_pem.chain([(0, file)]).filter_map(read).collect();
    keys.into_iter().collect()
}

impl Certificate {
    /// Whether this is the start of a PKCS#7 SignedData.
    pub fn is_bundle(start: &[u8]) -> bool {
        let oid = ID_SIGNED_DATA.as_bytes();
        start.first() == Some(&tlv::SEQUENCE) && start.windows(oid.len()).take(9).any(|bytes| bytes == oid)
    }

    /// The certificates of a PKCS#7 bundle (RFC 5652 §5.1).
    fn in_bundle(der: &[u8]) -> Result<Vec<Self>, CertificateError> {
        let [_type, content] = tlv::first(der)?;
        let [signed_data] = tlv::first(content)?;
        match tlv::first(signed_data)? {
            [_version, _digests, _content, list @ [0xA0, _, _, ..]] => {
                tlv::elements(list)?.map(|der| Self::from_der(der?)).collect()
            }
            _ => Err(CertificateError::SomethingElse("PKCS#7 structure with none in it".into())),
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
        match block.der.as_ref().map_err(|error| CertificateError::Pem(block.line, *error))? {
            der if Self::is_bundle(der) => Self::in_bundle(der),
            der => Ok(vec![Self::from_der(der::SliceReader::new(der)?.tlv_bytes()?)?]),
        }
    }

    /// The certificates in a file, in order: at least one.
    pub fn all_in(file: &[u8]) -> Result<Vec<Self>, CertificateError> {
        let as_der = (file.first() == Some(&tlv::SEQUENCE)).then(|| Self::from_der(file));
        if let Some(Ok(certificate)) = as_der {
            return Ok(vec![certificate]);
        } else if Self::is_bundle(file) {
            return Self::in_bundle(file);
        }
        let blocks = pem::blocks(file);
        let found = blocks.iter().map(Self::in_block).collect::<Result<Vec<_>, _>>()?.concat();
        match (blocks.first(), as_der) {
            _ if !found.is_empty() => Ok(found),
            (Some(block), _) => Err(CertificateError::SomethingElse(crate::text::excerpt(&block.label))),
            (None, Some(Err(error))) => Err(error),
            (None, _) => Err(CertificateError::None),
        }
    }

    /// The first certificate in a file. In a chain, that is the one the file is about.
    pub fn first_in(file: &[u8]) -> Result<Self, CertificateError> {
        Self::all_in(file)?.into_iter().next().ok_or(CertificateError::None)
    }
}
