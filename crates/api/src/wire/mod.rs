//! What the API sends and receives. Field comments become the OpenAPI descriptions.

mod audit;
mod bulks;
mod imports;
mod issuers;

pub use audit::*;
pub use bulks::*;
pub use imports::*;
pub use issuers::*;

// The former names, until the command line has moved to the new ones.
pub use self::{
    BulkRevokeRequest as Order, BulkView as Bulk, CertificateView as Certificate,
    CommentRequest as Remark, CountsView as Counts, CrlView as Crl, HealthView as Health,
    ImportQuery as Import, ImportResponse as Imported, IssuerList as Issuers, IssuerView as Issuer,
    LineProblem as Unmatched, PageQuery as Paging, RevokeRequest as Revoke,
    SampledCertificate as Sample, SearchQuery as Search, SourceView as Source,
    StatusParam as Wanted, WaitQuery as Wait, WriteResponse as Written,
};

use recant_pki::{IssuerName, Reason, Serial, Timestamp};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

/// A serial, in upper-case hex of even length.
#[derive(ToSchema)]
#[schema(as = Serial, example = "0A1B")]
pub struct SerialText(pub String);

/// A time, in RFC 3339.
#[derive(ToSchema)]
#[schema(as = Time, value_type = String, format = DateTime)]
pub struct TimeText(pub String);

/// An RFC 5280 reason. Requests may give it in any letter case, or as its number.
#[derive(ToSchema)]
#[schema(as = Reason, example = "keyCompromise")]
pub struct ReasonText(pub String);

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
    pub labels: std::collections::BTreeMap<String, String>,
    /// The owners of its hold.
    pub held_by: Vec<String>,
    /// When the signed answer for this status runs out; null while there is none.
    #[schema(value_type = Option<TimeText>)]
    pub signed_until: Option<Timestamp>,
}

impl CertificateView {
    pub(crate) fn new(issuer: &IssuerName, record: recant_store::Record) -> Self {
        let (status, revocation) = (record.standing.status, record.standing.status.revocation());
        Self {
            issuer: issuer.clone(),
            serial: record.serial,
            status: status.word().into(),
            reason: revocation.map(|revocation| revocation.reason),
            revoked_at: revocation.map(|revocation| revocation.at),
            expires_at: record.expires_at,
            subject: record.subject,
            labels: record.labels,
            held_by: record
                .standing
                .holders
                .iter()
                .map(ToString::to_string)
                .collect(),
            signed_until: record.signed_until,
        }
    }

    pub fn standing(&self) -> recant_pki::Status {
        let revocation = self
            .revoked_at
            .zip(self.reason)
            .map(|(at, reason)| recant_pki::Revocation::new(at, reason));
        revocation.map_or(recant_pki::Status::Good, recant_pki::Status::Revoked)
    }

    /// Whether it is known to have expired by `now`.
    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.expires_at.is_some_and(|expiry| expiry < now)
    }

    /// The state of its OCSP answer, in words.
    pub fn answer(&self) -> String {
        match self.signed_until {
            Some(until) => format!("signed, valid until {}", when(until)),
            None if self
                .expires_at
                .is_some_and(|expiry| expiry < recant_service::now()) =>
            {
                "none, since the certificate has expired".into()
            }
            None => "recorded but not yet signed; clients are told tryLater until a refresher runs"
                .into(),
        }
    }
}

/// How far off a time is, in round figures.
pub fn distance(time: Timestamp) -> String {
    let ahead = time - recant_service::now();
    let units = [
        (31_557_600, "year"),
        (86_400, "day"),
        (3600, "hour"),
        (60, "minute"),
    ];
    let (unit, name) = units
        .into_iter()
        .find(|(unit, _)| ahead.abs() >= 2 * unit)
        .unwrap_or((1, "second"));
    let count = (ahead.abs() + unit / 2) / unit;
    let span = format!("{count} {name}{}", if count == 1 { "" } else { "s" });
    if ahead > 0 {
        format!("in {span}")
    } else {
        format!("{span} ago")
    }
}

pub fn when(time: Timestamp) -> String {
    format!("{time} ({})", distance(time))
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

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// The `cursor` for the next page; null on the last.
    pub next: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = Wanted)]
pub enum StatusParam {
    Good,
    Revoked,
    Held,
}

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
    pub cursor: Option<String>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub limit: Option<usize>,
}

#[derive(Debug, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct WaitQuery {
    /// Wait up to 10 s for the signed answer. If it does not come, the status is 202.
    pub wait: Option<bool>,
}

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

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(as = Remark)]
pub struct CommentRequest {
    #[schema(max_length = 1000)]
    pub comment: Option<String>,
}
