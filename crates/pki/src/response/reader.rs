//! Reads and verifies any responder's OCSP response (RFC 6960 §4.2.1).

use der::Decode;
use der::oid::db::rfc6960::{ID_PKIX_OCSP_BASIC, ID_PKIX_OCSP_NONCE};
use rasn::types::OctetString;
use rasn_ocsp::{OcspResponse, OcspResponseStatus, ResponseData, SingleResponse};

use super::leniency;
use crate::asn1::{self, Verbatim};
use crate::rasn_values::{self, timestamp};
use crate::signature::SignedParts;
use crate::{
    CertId, CertStatus, Certificate, DelegateError, Hash, IssuerHash, Reason, Revocation, Serial,
    Timestamp, VerifyError, nonce,
};

/// An OCSPResponse that has been decoded.
pub enum ParsedResponse {
    /// An unsigned error, with its OCSPResponseStatus. [`refusal_name`] names it.
    Refused(u8),
    /// A successful response.
    Signed(Box<UnverifiedResponse>),
}

/// A BasicOCSPResponse whose signature has not been checked.
pub struct UnverifiedResponse {
    pub produced_at: Timestamp,
    data: ResponseData,
    /// The signature is checked over these bytes, as received, and never over a re-encoding.
    der: OctetString,
}

/// What a response says about one certificate: a SingleResponse.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SingleStatus {
    /// `None` for a hash other than SHA-1 and SHA-256.
    pub issuer: Option<IssuerHash>,
    pub serial: Serial,
    pub status: CertStatus,
    pub this_update: Timestamp,
    pub next_update: Option<Timestamp>,
}

/// Why a response's signature does not count for an issuer (RFC 6960 §4.2.2.2).
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ResponseSignerError {
    #[error(transparent)]
    Signature(#[from] VerifyError),
    #[error("its signer may not speak for this CA: {0}")]
    Delegate(#[from] DelegateError),
    #[error("its signer is valid only from {0} to {1}")]
    OutOfDate(Timestamp, Timestamp),
}

/// The `certs` field of a BasicOCSPResponse.
const CERTS: der::Tag = asn1::field_tag(0);

impl ParsedResponse {
    /// Decodes an OCSPResponse. A successful one must be of the basic type.
    pub fn from_der(der: &[u8]) -> der::Result<Self> {
        let response: OcspResponse = decode_exactly(der)?;
        if response.status != OcspResponseStatus::Successful {
            return Ok(Self::Refused(response.status as u8));
        }
        let basic = match response.bytes {
            Some(bytes) if rasn_values::is_oid(&bytes.r#type, ID_PKIX_OCSP_BASIC) => bytes.response,
            _ => return Err(asn1::wrong_fields()),
        };
        let parts = SignedParts::of_basic_response(&basic)?;
        embedded_certificates(&parts)?;
        let data: ResponseData = decode_exactly(&leniency::normalize_response_data(parts.tbs())?)?;
        Ok(Self::Signed(Box::new(UnverifiedResponse {
            produced_at: timestamp(&data.produced_at),
            data,
            der: basic,
        })))
    }
}

/// Decodes a value that is all of `der`.
fn decode_exactly<T: rasn::Decode>(der: &[u8]) -> der::Result<T> {
    leniency::check_tag_forms(der)?;
    match rasn::der::decode_with_remainder(der) {
        Ok((value, [])) => Ok(value),
        _ => Err(asn1::wrong_fields()),
    }
}

fn embedded_certificates<'a>(parts: &SignedParts<'a>) -> der::Result<Vec<Verbatim<'a>>> {
    match parts.after_signature {
        None => Ok(Vec::new()),
        Some(field) if der::Tagged::tag(&field) == CERTS => asn1::decode_sequence(field.value()),
        Some(_) => Err(asn1::wrong_fields()),
    }
}

/// The name that RFC 6960 §4.2.1 gives to an OCSPResponseStatus.
pub fn refusal_name(status: u8) -> &'static str {
    match status {
        0 => "successful",
        1 => "malformedRequest",
        2 => "internalError",
        3 => "tryLater",
        5 => "sigRequired",
        6 => "unauthorized",
        _ => "an undefined status",
    }
}

impl UnverifiedResponse {
    fn parts(&self) -> SignedParts<'_> {
        SignedParts::of_basic_response(&self.der).expect("the same call succeeded on decoding")
    }

    /// Each SingleResponse, except any whose serial is too long to be a [`Serial`].
    pub fn singles(&self) -> impl Iterator<Item = SingleStatus> {
        self.data.responses.iter().filter_map(single_status)
    }

    /// What the response says about this certificate. If it lists the certificate twice, any other
    /// status wins over `good`.
    pub fn about(&self, id: &CertId) -> Option<SingleStatus> {
        self.singles()
            .filter(|single| single.issuer == Some(id.issuer) && single.serial == id.serial)
            .min_by_key(|single| single.status == CertStatus::Good)
    }

    /// The ResponderID, for display. `None` if it is a name that cannot be read.
    pub fn responder(&self) -> Option<String> {
        match &self.data.responder_id {
            rasn_ocsp::ResponderId::ByName(name) => {
                let der = rasn::der::encode(name).ok()?;
                let name = x509_cert::name::Name::from_der(&der).ok()?;
                Some(name.to_string())
            }
            rasn_ocsp::ResponderId::ByKey(hash) => {
                Some(format!("the key with SHA-1 {}", hex::encode_upper(hash)))
            }
        }
    }

    /// The name of the signature algorithm.
    pub fn signed_with(&self) -> String {
        self.parts().algorithm_name()
    }

    /// The nonce, without the OCTET STRING that may wrap it.
    pub fn nonce(&self) -> Option<&[u8]> {
        let extensions = self.data.response_extensions.as_ref();
        rasn_values::extension_value(extensions, ID_PKIX_OCSP_NONCE).map(nonce::unwrap)
    }

    /// The embedded certificates, except any that cannot be read.
    pub fn certificates(&self) -> Vec<Certificate> {
        embedded_certificates(&self.parts())
            .unwrap_or_default()
            .into_iter()
            .filter_map(|Verbatim(der)| Certificate::from_der(der).ok())
            .collect()
    }

    /// Checks that `issuer` or one of its delegates signed the response (RFC 6960 §4.2.2.2).
    /// Returns the delegate, if it was one.
    pub fn verify(
        &self,
        issuer: &Certificate,
        now: Timestamp,
    ) -> Result<Option<Certificate>, ResponseSignerError> {
        let parts = self.parts();
        let Err(issuer_error) = parts.verify(issuer.key()) else {
            return Ok(None);
        };
        let signer = self
            .certificates()
            .into_iter()
            .find(|embedded| parts.verify(embedded.key()).is_ok())
            .ok_or(issuer_error)?;
        signer.check_delegate_of(issuer)?;
        if now < signer.not_before() || now > signer.not_after() {
            return Err(ResponseSignerError::OutOfDate(
                signer.not_before(),
                signer.not_after(),
            ));
        }
        Ok(Some(signer))
    }
}

/// `None` if the serial is too long.
fn single_status(response: &SingleResponse) -> Option<SingleStatus> {
    let id = &response.cert_id;
    let issuer = Hash::used_by(id)
        .and_then(|hash| IssuerHash::new(hash, &id.issuer_name_hash, &id.issuer_key_hash));
    Some(SingleStatus {
        issuer,
        serial: rasn_values::serial(id).ok()?,
        status: cert_status(&response.cert_status),
        this_update: timestamp(&response.this_update),
        next_update: response.next_update.as_ref().map(timestamp),
    })
}

fn cert_status(status: &rasn_ocsp::CertStatus) -> CertStatus {
    match status {
        rasn_ocsp::CertStatus::Good => CertStatus::Good,
        rasn_ocsp::CertStatus::Unknown(()) => CertStatus::Unknown,
        rasn_ocsp::CertStatus::Revoked(info) => {
            let reason = info
                .revocation_reason
                .and_then(|reason| Reason::from_code(reason as i64).ok())
                .unwrap_or(Reason::Unspecified);
            CertStatus::Revoked(Revocation::new(timestamp(&info.revocation_time), reason))
        }
    }
}
