//! What Recant needs to know about an X.509 certificate.

mod files;
mod pointers;

use std::net::IpAddr;

use der::Decode;
use der::oid::AssociatedOid;
use der::oid::db::rfc5280::ID_KP_OCSP_SIGNING;
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::ext::pkix::name::{DirectoryString, GeneralName};
use x509_cert::ext::pkix::{
    BasicConstraints, ExtendedKeyUsage, KeyUsage, SubjectAltName, SubjectKeyIdentifier,
};

pub use files::public_keys_in;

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

    pub(crate) fn issuer_der(&self) -> &[u8] {
        &self.issuer_der
    }

    /// The subject in the form of RFC 4514.
    pub fn subject(&self) -> String {
        self.parsed.tbs_certificate().subject().to_string()
    }

    pub fn common_names(&self) -> Vec<String> {
        let [subject, _] = self.name_parts();
        subject.into_iter().filter(|(kind, _)| kind == "2.5.4.3").map(|(_, text)| text).collect()
    }

    /// The parts of its subject and of its issuer that are text, each with its OID.
    pub fn name_parts(&self) -> [Vec<(String, String)>; 2] {
        let fields = self.parsed.tbs_certificate();
        [fields.subject(), fields.issuer()].map(|name| {
            let text = |value: &der::Any| match DirectoryString::try_from(value) {
                Ok(text) => Some(text.value().into_owned()),
                Err(_) => Some(value.decode_as::<der::asn1::Ia5StringRef>().ok()?.to_string()),
            };
            name.iter().filter_map(|part| Some((part.oid.to_string(), text(&part.value)?))).collect()
        })
    }

    /// The name of the algorithm that it was signed with.
    pub fn signed_with(&self) -> String {
        crate::signature::name_of(&self.parsed.signature_algorithm().oid)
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
        self.subject_key_identifier()
            .unwrap_or_else(|| crate::Hash::Sha1.digest(&self.key.bits).as_ref().to_vec())
    }

    pub fn subject_key_identifier(&self) -> Option<Vec<u8>> {
        Some(self.extension::<SubjectKeyIdentifier>()??.0.as_bytes().to_vec())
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

    pub fn may_issue_cas(&self) -> bool {
        self.extension::<BasicConstraints>()
            .flatten()
            .is_none_or(|constraints| constraints.path_len_constraint != Some(0))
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
