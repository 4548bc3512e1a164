//! Encodes OCSP responses with rasn-ocsp, in the lightweight profile (RFC 5019 §2.2).

use der::Tag;
use der::asn1::AnyRef;
use der::oid::db::rfc6960::{ID_PKIX_OCSP_ARCHIVE_CUTOFF, ID_PKIX_OCSP_BASIC, ID_PKIX_OCSP_NONCE};
use rasn_ocsp::{
    OcspResponse, OcspResponseStatus, ResponseBytes, ResponseData, RevokedInfo, SingleResponse,
};
use rasn_pkix::CrlReason;

use crate::asn1::{self, Verbatim};
use crate::nonce::Nonce;
use crate::policy::ValidityWindow;
use crate::rasn_values::{self, generalized_time, one_extension};
use crate::{CertStatus, PublicKey, Reason, Timestamp};

/// An unsigned refusal that Recant sends (RFC 6960 §2.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorStatus {
    MalformedRequest,
    TryLater,
    Unauthorized,
}

impl ErrorStatus {
    /// The whole OCSPResponse, which holds nothing but the status.
    pub fn der(self) -> &'static [u8] {
        match self {
            Self::MalformedRequest => b"\x30\x03\x0A\x01\x01",
            Self::TryLater => b"\x30\x03\x0A\x01\x03",
            Self::Unauthorized => b"\x30\x03\x0A\x01\x06",
        }
    }
}

/// Names a response's signer by the SHA-1 of its key, whatever its certificate's key identifier
/// says (RFC 6960 §4.2.1).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ResponderId(pub [u8; 20]);

impl ResponderId {
    /// The ID of the signer that has this key.
    pub fn of(signer: &PublicKey) -> Self {
        Self(signer.sha1())
    }
}

/// The DER ResponseData, which is what a signer signs.
pub(crate) fn response_data(
    responder: ResponderId,
    produced_at: Timestamp,
    responses: Vec<SingleResponse>,
    nonce: Option<&Nonce>,
) -> Vec<u8> {
    rasn_values::encode(&ResponseData {
        version: Default::default(),
        responder_id: rasn_ocsp::ResponderId::ByKey(responder.0.to_vec().into()),
        produced_at: generalized_time(produced_at),
        responses,
        response_extensions: nonce.map(|nonce| one_extension(ID_PKIX_OCSP_NONCE, nonce.0.clone())),
    })
}

/// What a response says about one certificate.
pub(crate) fn single_response(
    cert_id: rasn_ocsp::CertId,
    status: CertStatus,
    window: ValidityWindow,
    archive_cutoff: Option<Timestamp>,
) -> SingleResponse {
    let cert_status = match status {
        CertStatus::Good => rasn_ocsp::CertStatus::Good,
        CertStatus::Revoked(revocation) => rasn_ocsp::CertStatus::Revoked(RevokedInfo {
            revocation_time: generalized_time(revocation.at),
            revocation_reason: stated_reason(revocation.reason),
        }),
        CertStatus::Unknown => rasn_ocsp::CertStatus::Unknown(()),
    };
    let single_extensions = archive_cutoff.map(|cutoff| {
        let value = rasn_values::encode(&generalized_time(cutoff));
        one_extension(ID_PKIX_OCSP_ARCHIVE_CUTOFF, value)
    });
    SingleResponse {
        cert_id,
        cert_status,
        this_update: generalized_time(window.this_update),
        next_update: Some(generalized_time(window.next_update)),
        single_extensions,
    }
}

/// `unspecified` is left out, as it is on a CRL (RFC 5280 §5.3.1), so that the two agree.
fn stated_reason(reason: Reason) -> Option<CrlReason> {
    match reason {
        Reason::Unspecified => None,
        Reason::KeyCompromise => Some(CrlReason::KeyCompromise),
        Reason::CaCompromise => Some(CrlReason::CaCompromise),
        Reason::AffiliationChanged => Some(CrlReason::AffiliationChanged),
        Reason::Superseded => Some(CrlReason::Superseded),
        Reason::CessationOfOperation => Some(CrlReason::CessationOfOperation),
        Reason::CertificateHold => Some(CrlReason::CertificateHold),
        Reason::PrivilegeWithdrawn => Some(CrlReason::PrivilegeWithdrawn),
        Reason::AaCompromise => Some(CrlReason::AaCompromise),
    }
}

/// The DER OCSPResponse for a signed part. `delegate` is the signer's DER certificate, unless the
/// CA itself signed.
///
/// A delegate embeds only itself and a CA embeds nothing, because Go takes the first embedded
/// certificate for the signer's.
pub fn assemble(signed_part: &[u8], delegate: Option<&[u8]>) -> Vec<u8> {
    let mut der = rasn_values::encode(&OcspResponse {
        status: OcspResponseStatus::Successful,
        bytes: Some(ResponseBytes {
            r#type: rasn_values::oid(ID_PKIX_OCSP_BASIC),
            response: basic_response(signed_part, delegate).into(),
        }),
    });
    // Responders cache millions of these, so spare capacity would add up.
    der.shrink_to_fit();
    der
}

/// The DER BasicOCSPResponse. rasn's type for it would decode and re-encode the signed part and
/// the certificate, and what is served must be byte for byte what was signed.
pub(super) fn basic_response(signed_part: &[u8], delegate: Option<&[u8]>) -> Vec<u8> {
    let mut fields = signed_part.to_vec();
    if let Some(certificate) = delegate {
        let certs = asn1::encode_small(&[Verbatim(certificate)]);
        fields.extend(wrap(asn1::field_tag(0), &certs));
    }
    wrap(Tag::Sequence, &fields)
}

fn wrap(tag: Tag, contents: &[u8]) -> Vec<u8> {
    let value = AnyRef::new(tag, contents).expect("a response is far shorter than der's limit");
    asn1::encode_small(&value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_refusal_is_what_rasn_writes() {
        for (ours, status) in [
            (
                ErrorStatus::MalformedRequest,
                OcspResponseStatus::MalformedRequest,
            ),
            (ErrorStatus::TryLater, OcspResponseStatus::TryLater),
            (ErrorStatus::Unauthorized, OcspResponseStatus::Unauthorized),
        ] {
            let response = OcspResponse {
                status,
                bytes: None,
            };
            assert_eq!(ours.der(), rasn_values::encode(&response));
        }
    }
}
