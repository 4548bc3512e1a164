//! The requests and responses about single certificates.

use std::collections::BTreeMap;

use recant_pki::{IssuerName, Reason, Revocation, Serial, Status, Timestamp};
use recant_service::now;
use recant_store::Record;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::schema::{ReasonText, SerialText, TimeText};
use super::time::when;

/// What is on record of a certificate.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Certificate)]
pub struct CertificateView {
    #[schema(value_type = String)]
    pub issuer: IssuerName,
    #[schema(value_type = SerialText)]
    pub serial: Serial,
    /// `good` or `revoked`.
    pub status: String,
    #[schema(value_type = Option<ReasonText>)]
    pub reason: Option<Reason>,
    #[schema(value_type = Option<TimeText>)]
    pub revoked_at: Option<Timestamp>,
    #[schema(value_type = Option<TimeText>)]
    pub expires_at: Option<Timestamp>,
    pub subject: Option<String>,
    /// From cfssl: `ca_label`, and its metadata.
    pub labels: BTreeMap<String, String>,
    /// The owners of its hold.
    pub held_by: Vec<String>,
    /// When the signed answer for this status runs out; null while there is none.
    #[schema(value_type = Option<TimeText>)]
    pub signed_until: Option<Timestamp>,
}

impl CertificateView {
    pub(crate) fn new(issuer: &IssuerName, record: Record) -> Self {
        let status = record.status_with_holds.status;
        let revocation = status.revocation();
        let holders = record.status_with_holds.holders.iter();
        Self {
            issuer: issuer.clone(),
            serial: record.serial,
            status: status.name().into(),
            reason: revocation.map(|revocation| revocation.reason),
            revoked_at: revocation.map(|revocation| revocation.at),
            expires_at: record.expires_at,
            subject: record.subject,
            labels: record.labels,
            held_by: holders.map(ToString::to_string).collect(),
            signed_until: record.signed_until,
        }
    }

    /// Its status, with the date and the reason of any revocation.
    pub fn to_status(&self) -> Status {
        match (self.revoked_at, self.reason) {
            (Some(at), Some(reason)) => Status::Revoked(Revocation::new(at, reason)),
            _ => Status::Good,
        }
    }

    /// Whether it is known to have expired by `now`.
    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.expires_at.is_some_and(|expiry| expiry < now)
    }

    /// The state of its OCSP answer, in words.
    pub fn answer(&self) -> String {
        match self.signed_until {
            Some(until) => format!("signed, valid until {}", when(until)),
            None if self.has_expired(now()) => "none, since the certificate has expired".into(),
            None => "recorded but not yet signed; clients are told tryLater until a refresher runs"
                .into(),
        }
    }
}

/// A certificate after a write.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Written)]
pub struct WriteResponse {
    #[serde(flatten)]
    pub certificate: CertificateView,
    /// False for a repeat.
    pub changed: bool,
    /// Whether the answer for this status is signed and stored.
    pub signed: bool,
    /// The same, in words.
    pub answer: String,
    /// What else to know of this certificate.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// A status to search for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = Wanted)]
pub enum StatusParam {
    Good,
    Revoked,
    Held,
}

/// The query of a search for certificates. A certificate must match every parameter that is given.
#[derive(Clone, Debug, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct SearchQuery {
    /// `revoked` includes holds.
    #[param(inline)]
    pub status: Option<StatusParam>,
    /// Any part of the subject, of an alternative name or of a label.
    pub q: Option<String>,
    /// `key=value`, or any part of a label.
    pub label: Option<String>,
    /// Any part of the subject.
    pub subject: Option<String>,
    /// An alternative name of any kind, or the common name. With a leading dot, those that end so.
    pub name: Option<String>,
    /// A DNS name. With a leading dot, those that end so.
    pub dns: Option<String>,
    pub ip: Option<String>,
    pub email: Option<String>,
    pub uri: Option<String>,
    #[param(value_type = Option<TimeText>)]
    pub expires_after: Option<Timestamp>,
    #[param(value_type = Option<TimeText>)]
    pub expires_before: Option<Timestamp>,
    /// Only revocations that no source has.
    pub missing_from_source: Option<bool>,
    /// The `next` of the page before.
    pub cursor: Option<String>,
    /// How many items a page may have.
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub limit: Option<usize>,
}

/// The query of a write to one certificate.
#[derive(Debug, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct WaitQuery {
    /// Wait up to 10 s for the signed answer. If it does not come, the status is 202.
    pub wait: Option<bool>,
}

/// How to revoke one certificate.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(as = Revoke)]
pub struct RevokeRequest {
    /// `certificateHold` can be released. The default is `unspecified`.
    #[schema(value_type = Option<ReasonText>)]
    pub reason: Option<Reason>,
    /// When it counts as revoked from. The default is now.
    #[schema(value_type = Option<TimeText>)]
    pub at: Option<Timestamp>,
    #[schema(max_length = 1000)]
    pub comment: Option<String>,
    /// When its key is believed to have been compromised, for the CRL's invalidity date.
    #[schema(value_type = Option<TimeText>)]
    pub invalid_since: Option<Timestamp>,
    /// The certificate in PEM, to register it if it is not on record.
    pub certificate: Option<String>,
    /// Revoke the serial even if it is not on record.
    pub unrecorded: bool,
}

/// A body that has only a comment, for the audit trail.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(as = Remark)]
pub struct CommentRequest {
    #[schema(max_length = 1000)]
    pub comment: Option<String>,
}
