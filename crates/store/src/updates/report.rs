//! What an operator or a source says about a certificate, and what comes of it.

use recant_pki::{Certificate, Change, RefusedChange, Serial, StatusWithHolds, Timestamp};

use crate::records::{DETAIL_CERTIFICATE, DETAIL_PRECERTIFICATE, DETAIL_SUBJECT};

/// What an operator or a source says about one certificate.
#[derive(Clone, Debug)]
pub struct StatusReport {
    pub serial: Serial,
    /// The certificate's expiry. It replaces only an earlier one.
    pub expires_at: Option<Timestamp>,
    /// Its subject, or the certificate itself. They replace only details that say less.
    pub details: Option<CertificateDetails>,
    /// A revocation, a hold or a release. `None` leaves the status as it is.
    pub change: Option<Change>,
    /// Whether to add the certificate if it is not on record.
    pub register: bool,
}

impl StatusReport {
    /// Says that a certificate with this serial exists, which puts it on record.
    pub fn registering(serial: Serial) -> Self {
        Self {
            serial,
            expires_at: None,
            details: None,
            change: None,
            register: true,
        }
    }

    /// Says that this certificate exists, and nothing about its status.
    pub fn of(certificate: Certificate) -> Self {
        Self {
            serial: certificate.serial(),
            expires_at: Some(certificate.not_after()),
            details: Some(CertificateDetails::Certificate(certificate.into())),
            change: None,
            register: true,
        }
    }

    /// Changes the status of a certificate that is on record. It registers none.
    pub fn if_on_record(serial: Serial, change: Change) -> Self {
        Self {
            change: Some(change),
            register: false,
            ..Self::registering(serial)
        }
    }

    /// The certificate, if the report has it in full.
    pub fn certificate(&self) -> Option<&Certificate> {
        match &self.details {
            Some(CertificateDetails::Certificate(certificate)) => Some(certificate),
            _ => None,
        }
    }
}

/// What a report knows of a certificate beyond its serial and its expiry.
#[derive(Clone, Debug)]
pub enum CertificateDetails {
    /// Only its subject, as an OpenSSL index has it.
    Subject(String),
    /// The certificate itself, or its precertificate.
    Certificate(Box<Certificate>),
}

impl CertificateDetails {
    /// The column `detail`. More replaces less, so a final certificate replaces its precertificate.
    pub(super) fn level(&self) -> i64 {
        match self {
            Self::Subject(_) => DETAIL_SUBJECT,
            Self::Certificate(certificate) if certificate.is_precertificate() => {
                DETAIL_PRECERTIFICATE
            }
            Self::Certificate(_) => DETAIL_CERTIFICATE,
        }
    }
}

/// What a report did to a certificate's status.
#[derive(Clone, Debug, PartialEq)]
pub enum UpdateOutcome {
    /// The status is as it was. For a new record, it is good.
    Unchanged,
    /// The status changed, or the owners of its hold did.
    Changed,
    /// The certificate is not on record, and the report did not ask to register it.
    NotOnRecord,
    /// The change is not allowed. A certificate that was not on record is still not.
    Refused(RefusedChange),
    /// The stored row cannot be read, for this reason, and was left alone.
    Unreadable(String),
}

/// What came of one [`StatusReport`].
#[derive(Clone, Debug, PartialEq)]
pub struct AppliedReport {
    pub outcome: UpdateOutcome,
    /// Whether this report put the certificate on record.
    pub registered: bool,
    /// Its status after the report. It means nothing if there is no record that can be read.
    pub status_with_holds: StatusWithHolds,
    /// Its expiry as it was on record before the batch.
    pub expires_at: Option<Timestamp>,
}

impl AppliedReport {
    /// For a report that reached no record.
    pub(super) fn skipped(outcome: UpdateOutcome) -> Self {
        Self {
            outcome,
            registered: false,
            status_with_holds: StatusWithHolds::default(),
            expires_at: None,
        }
    }
}
