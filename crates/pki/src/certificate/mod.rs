//! What Recant needs to know about an X.509 certificate.

mod files;
mod urls;

use std::borrow::Cow;
use std::net::IpAddr;

use der::Decode;
use der::oid::AssociatedOid;
use der::oid::db::rfc5280::ID_KP_OCSP_SIGNING;
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{
    BasicConstraints, ExtendedKeyUsage, KeyUsage, SubjectAltName, SubjectKeyIdentifier,
};

pub(crate) use files::bundle_field;
pub use files::{is_pkcs12, public_keys_in};

use crate::pem::{self, PemError};
use crate::signature::Signed;
use crate::{PublicKey, Serial, SerialError, Timestamp, VerifyError, name, tlv};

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
    not_before: Timestamp,
    not_after: Timestamp,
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
    #[error(
        "it is a PKCS#12 file, which is read only as an issuer's certificate or key\n  help: `openssl pkcs12 -nokeys` takes its certificates out"
    )]
    Pkcs12,
    #[error("it holds no certificate, in PEM or DER")]
    None,
}

impl crate::Help for CertificateError {}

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
    #[error("the CA's signature on it cannot be checked: {0}")]
    Unverifiable(VerifyError),
    #[error("it lacks the extended key usage OCSPSigning")]
    NotForOcsp,
    #[error("its key usage lacks digitalSignature")]
    NotForSigning,
}

/// The warning for a certificate that fails [`Certificate::is_covered_by_ocsp`].
pub const CRL_ONLY: &str = "it spells its issuer's name in other bytes than the CA's certificate does, \
    so OCSP clients get `unauthorized`, and only the CRL covers it";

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

/// x509-cert cannot hold a date before 1970, so it is given a copy in which such dates are later ones.
fn with_dates_from_1970<'a>(der: &'a [u8], validity: &[u8]) -> der::Result<Cow<'a, [u8]>> {
    let mut readable = Cow::Borrowed(der);
    for time in tlv::first::<2>(validity)? {
        if Timestamp::from_der(time)?.unix() < 0 {
            let stand_in: &[u8] = if time[0] == tlv::UTC_TIME {
                b"700101000000Z"
            } else {
                b"19700101000000Z"
            };
            // `time` is a part of `der`, and its text follows a tag and a length.
            let start = time.as_ptr().addr() - der.as_ptr().addr() + 2;
            readable.to_mut()[start..start + stand_in.len()].copy_from_slice(stand_in);
        }
    }
    Ok(readable)
}

impl Certificate {
    pub fn from_der(der: &[u8]) -> Result<Self, CertificateError> {
        let fields: [_; 7] = tlv::first(Signed::split(der)?.body)?;
        let versioned = fields[0].first() == Some(&tlv::field(0));
        let [_serial, _algorithm, issuer, validity, subject, spki, ..] =
            fields[usize::from(versioned)..]
        else {
            return Err(tlv::misshapen().into());
        };
        let parsed = CertificateInner::<Raw>::from_der(&with_dates_from_1970(der, validity)?)?;
        let [not_before, not_after] = tlv::first(validity)?;
        Ok(Self {
            der: der.to_vec(),
            issuer_der: issuer.to_vec(),
            subject_der: subject.to_vec(),
            spki: spki.to_vec(),
            key: PublicKey::from_spki(spki)?,
            serial: Serial::from_signed_bytes(parsed.tbs_certificate().serial_number().as_bytes())?,
            not_before: Timestamp::from_der(not_before)?,
            not_after: Timestamp::from_der(not_after)?,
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
        subject
            .into_iter()
            .filter(|(kind, _)| kind == "2.5.4.3")
            .map(|(_, text)| text)
            .collect()
    }

    /// The parts of its subject and of its issuer that are text, each with its OID.
    pub fn name_parts(&self) -> [Vec<(String, String)>; 2] {
        let fields = self.parsed.tbs_certificate();
        [fields.subject(), fields.issuer()].map(|name| {
            let text = |value: &der::Any| name::text(value.into());
            name.iter()
                .filter_map(|part| Some((part.oid.to_string(), text(&part.value)?)))
                .collect()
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
        self.not_before
    }

    pub fn not_after(&self) -> Timestamp {
        self.not_after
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
        Some(
            self.extension::<SubjectKeyIdentifier>()??
                .0
                .as_bytes()
                .to_vec(),
        )
    }

    pub fn alt_names(&self) -> Vec<AltName> {
        let names = self
            .extension::<SubjectAltName>()
            .flatten()
            .map_or_else(Vec::new, |names| names.0);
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
        let found = self
            .parsed
            .tbs_certificate()
            .extensions()?
            .iter()
            .find(|extension| extension.extn_id == id)?;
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
        self.raw_extension(der::oid::db::rfc6962::CT_PRECERT_POISON)
            .is_some()
    }

    pub fn is_self_issued(&self) -> bool {
        self.names_issuer(self)
    }

    fn allows(&self, usage: fn(&KeyUsage) -> bool) -> bool {
        self.extension::<KeyUsage>()
            .is_none_or(|usages| usages.as_ref().is_some_and(usage))
    }

    /// RFC 5280 §6.3.3 (f).
    pub fn may_sign_crls(&self) -> bool {
        self.allows(KeyUsage::crl_sign)
    }

    /// Whether both stand for one issuer: the same name and the same key.
    pub fn is_same_issuer(&self, other: &Self) -> bool {
        self.subject_der == other.subject_der && self.key == other.key
    }

    /// Whether both have the same subject, however each spells it (RFC 5280 §7.1).
    pub fn has_subject_of(&self, other: &Self) -> bool {
        name::is_same(&self.subject_der, &other.subject_der)
    }

    /// Whether this certificate gives `issuer`'s subject as its issuer, however each spells it.
    pub fn names_issuer(&self, issuer: &Self) -> bool {
        name::is_same(&self.issuer_der, &issuer.subject_der)
    }

    /// Whether an OCSP client can ask about it. The client hashes the issuer's name as this certificate
    /// spells it (RFC 6960 §4.1.1), and answers are signed only for the spelling in `issuer`.
    pub fn is_covered_by_ocsp(&self, issuer: &Self) -> bool {
        self.issuer_der == issuer.subject_der
    }

    /// Checks that `issuer` issued this certificate, by name and by signature.
    pub fn verify_under(&self, issuer: &Self) -> Result<(), VerifyError> {
        if !self.names_issuer(issuer) {
            return Err(VerifyError::Mismatch);
        }
        Signed::split(&self.der)
            .map_err(|_| VerifyError::Mismatch)?
            .verify(&issuer.key)
    }

    /// Checks that this certificate may sign OCSP responses for `issuer`, its dates apart.
    pub fn check_delegate_of(&self, issuer: &Self) -> Result<(), DelegateError> {
        self.verify_under(issuer).map_err(|error| match error {
            VerifyError::Mismatch => DelegateError::Foreign,
            other => DelegateError::Unverifiable(other),
        })?;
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
