//! What is said about a certificate, and what comes of it.

use recant_pki::{Certificate, Change, RefusedChange, Serial, StatusWithHolds, Timestamp};

/// What someone says about one certificate.
#[derive(Clone, Debug)]
pub struct StatusReport {
    pub serial: Serial,
    pub expires_at: Option<Timestamp>,
    pub details: Option<CertificateDetails>,
    pub change: Option<Change>,
    /// Whether to add the certificate if it is not on record.
    pub register: bool,
}

impl StatusReport {
    /// A change to a certificate that is on record.
    pub fn change(serial: Serial, change: Change) -> Self {
        Self {
            serial,
            expires_at: None,
            details: None,
            change: Some(change),
            register: false,
        }
    }

    pub fn certificate(&self) -> Option<&Certificate> {
        match &self.details {
            Some(CertificateDetails::Certificate(certificate)) => Some(certificate),
            _ => None,
        }
    }

    /// Says that a certificate with this serial exists.
    pub fn bare(serial: Serial) -> Self {
        Self {
            serial,
            expires_at: None,
            details: None,
            change: None,
            register: true,
        }
    }

    /// Says that the certificate exists, and nothing about its status.
    pub fn of(certificate: Certificate) -> Self {
        let (serial, expires_at) = (certificate.serial(), Some(certificate.not_after()));
        Self {
            serial,
            expires_at,
            details: Some(CertificateDetails::Certificate(certificate.into())),
            change: None,
            register: true,
        }
    }
}

#[derive(Clone, Debug)]
pub enum CertificateDetails {
    Subject(String),
    Certificate(Box<Certificate>),
}

impl CertificateDetails {
    /// The column `detail`. More replaces less, so a final certificate replaces its precertificate.
    pub(super) fn level(&self) -> i64 {
        match self {
            Self::Subject(_) => 1,
            Self::Certificate(certificate) if certificate.is_precertificate() => 2,
            Self::Certificate(_) => 3,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum UpdateOutcome {
    /// The status is as it was; for a new record, good.
    Unchanged,
    /// The status changed, or who holds the certificate did.
    Changed,
    NotOnRecord,
    Refused(RefusedChange),
    /// The stored row cannot be read, and was left alone.
    Unreadable(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct AppliedReport {
    pub outcome: UpdateOutcome,
    pub registered: bool,
    pub standing: StatusWithHolds,
    /// As it was on record before.
    pub expires_at: Option<Timestamp>,
}
