//! Asks an OCSP responder, and verifies its response (RFC 6960 §3.2).

use std::fmt;

use recant_pki::response::{ParsedResponse, ResponseSignerError, refusal_name};
use recant_pki::{
    CertId, Certificate, Hash, IssuerHash, Revocation, Serial, Status, Timestamp, request,
};
use recant_service::fetch::{FetchError, Fetcher};

use crate::download::WrongContent;
use crate::validity::{NotCurrent, valid_until};

const MAX_RESPONSE_BYTES: usize = 256 * 1024;
/// Two values of OCSPResponseStatus (RFC 6960 §4.2.1).
const TRY_LATER: u8 = 3;
const UNAUTHORIZED: u8 = 6;

/// What a responder or a CRL says of a certificate. Only a responder can say `Unknown`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReportedStatus {
    Good,
    Revoked(Revocation),
    Unknown,
}

impl ReportedStatus {
    pub fn revocation(self) -> Option<Revocation> {
        match self {
            Self::Revoked(revocation) => Some(revocation),
            Self::Good | Self::Unknown => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Good => "good",
            Self::Revoked(_) => "revoked",
            Self::Unknown => "unknown",
        }
    }
}

impl From<Status> for ReportedStatus {
    fn from(status: Status) -> Self {
        match status {
            Status::Good => Self::Good,
            Status::Revoked(revocation) => Self::Revoked(revocation),
        }
    }
}

impl fmt::Display for ReportedStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Revoked(revocation) => Status::Revoked(*revocation).fmt(f),
            Self::Good | Self::Unknown => f.write_str(self.name()),
        }
    }
}

/// An OCSP response whose signature, signer, CertID and dates have all been checked.
#[derive(Clone)]
pub struct VerifiedResponse {
    pub status: ReportedStatus,
    pub this_update: Timestamp,
    /// Its nextUpdate, or its delegate's expiry if that is sooner.
    pub valid_until: Timestamp,
    /// The subject of the delegate that signed it, if the CA did not.
    pub delegate: Option<String>,
    pub der: Vec<u8>,
}

/// Why there is no response that can be trusted.
#[derive(Debug, thiserror::Error)]
pub enum OcspError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error(transparent)]
    Content(#[from] WrongContent),
    /// An unsigned response, with this OCSPResponseStatus.
    #[error("the responder said {}", refusal_name(*.0))]
    Refused(u8),
    #[error(transparent)]
    Signer(#[from] ResponseSignerError),
    #[error("it is about another certificate")]
    OtherCertificate,
    #[error(transparent)]
    NotCurrent(#[from] NotCurrent),
}

impl OcspError {
    /// Whether the responder says that it has no record of the certificate (RFC 5019 §2.2.3).
    pub fn is_unauthorized(&self) -> bool {
        matches!(self, Self::Refused(UNAUTHORIZED))
    }

    pub fn is_try_later(&self) -> bool {
        matches!(self, Self::Refused(TRY_LATER))
    }
}

impl VerifiedResponse {
    /// Checks that `der` is a response about this certificate that can be trusted at `now`.
    pub fn verify(
        der: &[u8],
        issuer: &Certificate,
        serial: Serial,
        now: Timestamp,
    ) -> Result<Self, OcspError> {
        let response = match ParsedResponse::from_der(der) {
            Ok(ParsedResponse::Signed(response)) => response,
            Ok(ParsedResponse::Refused(status)) => return Err(OcspError::Refused(status)),
            Err(_) => return Err(WrongContent::new("an OCSP response", der).into()),
        };
        let delegate = response.verify(issuer, now)?;
        // If it answers under both hashes and the answers differ, `good` loses.
        let single = Hash::ALL
            .into_iter()
            .filter_map(|hash| response.about(&cert_id(issuer, serial, hash)))
            .min_by_key(|single| single.status.known() == Some(Status::Good))
            .ok_or(OcspError::OtherCertificate)?;
        let mut valid_until = valid_until(single.this_update, single.next_update, now)?;
        if let Some(delegate) = &delegate {
            valid_until = valid_until.min(delegate.not_after());
        }
        Ok(Self {
            status: single
                .status
                .known()
                .map_or(ReportedStatus::Unknown, ReportedStatus::from),
            this_update: single.this_update,
            valid_until,
            delegate: delegate.map(|delegate| delegate.subject()),
            der: der.to_vec(),
        })
    }

    /// What was verified, in words.
    pub fn summary(&self) -> String {
        let signer = match &self.delegate {
            Some(name) => format!("its delegate {name}"),
            None => "the CA".into(),
        };
        format!(
            "signed by {signer}, for this certificate, valid from {} to {}",
            self.this_update, self.valid_until
        )
    }
}

fn cert_id(issuer: &Certificate, serial: Serial, hash: Hash) -> CertId {
    CertId {
        issuer: IssuerHash::of(issuer, hash),
        serial,
    }
}

/// Asks the responder at `url`, by POST so that no cache answers.
///
/// The CertID uses SHA-1. If the responder says `unauthorized` to that, SHA-256 is tried.
pub async fn query(
    fetcher: &Fetcher,
    url: &str,
    issuer: &Certificate,
    serial: Serial,
) -> Result<VerifiedResponse, OcspError> {
    let query_with = async |hash| {
        let request = request::encode(&cert_id(issuer, serial, hash));
        let der = fetcher
            .post(url, "application/ocsp-request", request, MAX_RESPONSE_BYTES)
            .await?;
        VerifiedResponse::verify(&der, issuer, serial, recant_service::now())
    };
    match query_with(Hash::Sha1).await {
        Err(error) if error.is_unauthorized() => query_with(Hash::Sha256).await.or(Err(error)),
        result => result,
    }
}
