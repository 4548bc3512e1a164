//! What Recant needs to know about an X.509 certificate.

use std::net::IpAddr;

use der::oid::AssociatedOid;
use der::oid::db::rfc5280::ID_KP_OCSP_SIGNING;
use der::{Decode, Reader};
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::ext::pkix::name::{DirectoryString, GeneralName};
use x509_cert::ext::pkix::{
    BasicConstraints, CrlDistributionPoints, ExtendedKeyUsage, KeyUsage, SubjectAltName, SubjectKeyIdentifier,
};

use crate::pem::{self, PemError};
use crate::signature::Signed;
use crate::{PublicKey, Serial, SerialError, Timestamp, VerifyError, tlv};

/// A parsed certificate. Names are kept as they were encoded, since re-encoding can reorder them.
#[derive(Clone, Debug)]
pub struct Certificate {
    der: Vec<u8>,
    parsed: CertificateInner<Raw>,
    issuer_der: Vec<u8>,
    subject_der: Vec<u8>,
    spki: Vec<u8>,
    key: PublicKey,
    serial: Serial,
}

#[derive(Debug, thiserror::Error)]
pub enum CertificateError {
    #[error("not an X.509 certificate ({0})")]
    Der(der::Error),
    #[error(transparent)]
    Serial(#[from] SerialError),
    #[error("line {0}: {1}")]
    Pem(usize, PemError),
    #[error("it holds no certificate, only a {0}")]
    SomethingElse(String),
    #[error("it holds no certificate, in PEM or DER")]
    None,
}

impl From<der::Error> for CertificateError {
    fn from(error: der::Error) -> Self {
        Self::Der(error)
    }
}

/// Why a certificate may not sign an issuer's OCSP responses (RFC 6960 §4.2.2.2).
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum DelegateError {
    #[error("it was not issued by this CA's name and key")]
    Foreign,
    #[error("it lacks the extended key usage OCSPSigning")]
    NotForOcsp,
    #[error("its key usage lacks digitalSignature")]
    NotForSigning,
}

/// A subject alternative name of a kind that can be searched for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AltName {
    Dns(String),
    Ip(IpAddr),
    Email(String),
    Uri(String),
}

impl std::fmt::Display for AltName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Dns(text) | Self::Email(text) | Self::Uri(text) => f.write_str(text),
            Self::Ip(address) => address.fmt(f),
        }
    }
}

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
    pub fn from_der(der: &[u8]) -> Result<Self, CertificateError> {
        let parsed = CertificateInner::<Raw>::from_der(der)?;
        let fields = tlv::children(Signed::split(der)?.body)?;
        let versioned = fields.first().is_some_and(|field| field[0] == tlv::field(0));
        let [_serial, _algorithm, issuer, _validity, subject, spki, ..] = fields[usize::from(versioned)..]
        else {
            return Err(tlv::misshapen().into());
        };
        Ok(Self {
            der: der.to_vec(),
            issuer_der: issuer.to_vec(),
            subject_der: subject.to_vec(),
            spki: spki.to_vec(),
            key: PublicKey::from_spki(spki)?,
            serial: Serial::from_signed_bytes(parsed.tbs_certificate().serial_number().as_bytes())?,
            parsed,
        })
    }

    /// The certificate in a PEM block; `None` if the block is of another kind.
    pub fn from_block(block: &pem::Block) -> Option<Result<Self, CertificateError>> {
        let read = || {
            let der = block.der.as_ref().map_err(|error| CertificateError::Pem(block.line, *error))?;
            // OpenSSL's TRUSTED CERTIFICATE has its trust settings after the certificate.
            Self::from_der(der::SliceReader::new(der)?.tlv_bytes()?)
        };
        matches!(&*block.label, "CERTIFICATE" | "X509 CERTIFICATE" | "TRUSTED CERTIFICATE").then(read)
    }

    /// The certificates in a PEM or DER file, in order: at least one.
    pub fn all_in(file: &[u8]) -> Result<Vec<Self>, CertificateError> {
        let as_der = (file.first() == Some(&tlv::SEQUENCE)).then(|| Self::from_der(file));
        if let Some(Ok(certificate)) = as_der {
            return Ok(vec![certificate]);
        }
        let blocks = pem::blocks(file);
        let found = blocks.iter().filter_map(Self::from_block).collect::<Result<Vec<_>, _>>()?;
        match (blocks.first(), as_der) {
            _ if !found.is_empty() => Ok(found),
            (Some(block), _) => Err(CertificateError::SomethingElse(crate::text::excerpt(&block.label))),
            (None, Some(Err(error))) => Err(error),
            (None, _) => Err(CertificateError::None),
        }
    }

    /// The first certificate in a PEM or DER file. In a chain, that is the one the file is about.
    pub fn first_in(file: &[u8]) -> Result<Self, CertificateError> {
        Self::all_in(file)?.into_iter().next().ok_or(CertificateError::None)
    }

    pub fn der(&self) -> &[u8] {
        &self.der
    }

    pub fn serial(&self) -> Serial {
        self.serial
    }

    pub fn key(&self) -> &PublicKey {
        &self.key
    }

    /// The DER SubjectPublicKeyInfo.
    pub fn spki(&self) -> &[u8] {
        &self.spki
    }

    /// The SHA-256 of [`Self::spki`], by which a key is searched for.
    pub fn key_hash(&self) -> [u8; 32] {
        crate::sha256(&self.spki)
    }

    pub fn to_pem(&self) -> String {
        pem::encode("CERTIFICATE", &self.der)
    }

    pub fn subject_der(&self) -> &[u8] {
        &self.subject_der
    }

    /// The subject in the form of RFC 4514.
    pub fn subject(&self) -> String {
        self.parsed.tbs_certificate().subject().to_string()
    }

    pub fn common_names(&self) -> Vec<String> {
        let attributes =
            self.parsed.tbs_certificate().subject().iter().filter(|one| one.oid == der::oid::db::rfc4519::CN);
        attributes
            .filter_map(|one| DirectoryString::try_from(&one.value).ok())
            .map(|text| text.value().into_owned())
            .collect()
    }

    /// The issuer's name in the form of RFC 4514.
    pub fn issuer(&self) -> String {
        self.parsed.tbs_certificate().issuer().to_string()
    }

    pub fn not_before(&self) -> Timestamp {
        self.parsed.tbs_certificate().validity().not_before.to_system_time().into()
    }

    pub fn not_after(&self) -> Timestamp {
        self.parsed.tbs_certificate().validity().not_after.to_system_time().into()
    }

    /// The outer `Option` is `None` when the extension is absent, the inner when it is unreadable.
    fn extension<'a, T: Decode<'a> + AssociatedOid>(&'a self) -> Option<Option<T>> {
        let found = self.parsed.tbs_certificate().get_extension().transpose()?;
        Some(found.ok().map(|(_critical, value)| value))
    }

    /// The subject key identifier, or else the SHA-1 of the key (RFC 5280 §4.2.1.2).
    pub fn key_identifier(&self) -> Vec<u8> {
        match self.extension::<SubjectKeyIdentifier>().flatten() {
            Some(identifier) => identifier.0.as_bytes().to_vec(),
            None => crate::Hash::Sha1.digest(&self.key.bits).as_ref().to_vec(),
        }
    }

    pub fn alt_names(&self) -> Vec<AltName> {
        let names = self.extension::<SubjectAltName>().flatten().map_or_else(Vec::new, |names| names.0);
        let read = |name: GeneralName| match name {
            GeneralName::DnsName(name) => Some(AltName::Dns(name.to_string())),
            GeneralName::Rfc822Name(name) => Some(AltName::Email(name.to_string())),
            GeneralName::UniformResourceIdentifier(name) => Some(AltName::Uri(name.to_string())),
            GeneralName::IpAddress(bytes) => <[u8; 4]>::try_from(bytes.as_bytes())
                .map(IpAddr::from)
                .or_else(|_| <[u8; 16]>::try_from(bytes.as_bytes()).map(IpAddr::from))
                .map(AltName::Ip)
                .ok(),
            _ => None,
        };
        names.into_iter().filter_map(read).collect()
    }

    /// The URLs of its CRL distribution points, exactly as they are written.
    pub fn crl_urls(&self) -> Vec<String> {
        self.extension::<CrlDistributionPoints>()
            .flatten()
            .map(|points| crate::crl::urls_of(&points.0))
            .unwrap_or_default()
    }

    /// The extension with this OID: whether it is critical, and its value.
    pub(crate) fn raw_extension(&self, id: der::oid::ObjectIdentifier) -> Option<(bool, &[u8])> {
        let found =
            self.parsed.tbs_certificate().extensions()?.iter().find(|extension| extension.extn_id == id)?;
        Some((found.critical, found.extn_value.as_bytes()))
    }

    /// Old roots have no basic constraints, so their absence counts for a self-issued certificate.
    pub fn is_ca(&self) -> bool {
        match self.extension::<BasicConstraints>() {
            Some(constraints) => constraints.is_some_and(|constraints| constraints.ca),
            None => self.is_self_issued(),
        }
    }

    /// Whether it carries the poison extension (RFC 6962 §3.1).
    pub fn is_precertificate(&self) -> bool {
        self.raw_extension(der::oid::db::rfc6962::CT_PRECERT_POISON).is_some()
    }

    pub fn is_self_issued(&self) -> bool {
        self.issuer_der == self.subject_der
    }

    fn allows(&self, usage: fn(&KeyUsage) -> bool) -> bool {
        self.extension::<KeyUsage>().is_none_or(|usages| usages.as_ref().is_some_and(usage))
    }

    /// RFC 5280 §6.3.3 (f).
    pub fn may_sign_crls(&self) -> bool {
        self.allows(KeyUsage::crl_sign)
    }

    /// Whether both stand for one issuer: the same name and the same key.
    pub fn is_same_issuer(&self, other: &Self) -> bool {
        self.subject_der == other.subject_der && self.key == other.key
    }

    /// Whether this certificate gives `issuer`'s subject as its issuer.
    ///
    /// A CA that was re-issued may have changed string types, so equal text counts (RFC 5280 §7.1).
    pub fn names_issuer(&self, issuer: &Self) -> bool {
        self.issuer_der == issuer.subject_der || self.issuer().eq_ignore_ascii_case(&issuer.subject())
    }

    /// Checks that `issuer` issued this certificate, by name and by signature.
    pub fn verify_under(&self, issuer: &Self) -> Result<(), VerifyError> {
        if !self.names_issuer(issuer) {
            return Err(VerifyError::Mismatch);
        }
        Signed::split(&self.der).map_err(|_| VerifyError::Mismatch)?.verify(&issuer.key)
    }

    /// Checks that this certificate may sign OCSP responses for `issuer`, its dates apart.
    pub fn check_delegate_of(&self, issuer: &Self) -> Result<(), DelegateError> {
        self.verify_under(issuer).map_err(|_| DelegateError::Foreign)?;
        let usages = self.extension::<ExtendedKeyUsage>().flatten();
        if !usages.is_some_and(|usages| usages.0.contains(&ID_KP_OCSP_SIGNING)) {
            return Err(DelegateError::NotForOcsp);
        }
        if !self.allows(|usage| usage.digital_signature() || usage.non_repudiation()) {
            return Err(DelegateError::NotForSigning);
        }
        Ok(())
    }
}
